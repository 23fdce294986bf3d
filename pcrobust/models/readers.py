"""From each kind of description to a `Family`. A new kind of plant is one more function here."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import point_text
from pcrobust._types import Names
from pcrobust.chaos import fitting
from pcrobust.chaos import indices as multi
from pcrobust.chaos.expansion import Expansion
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.chaos.quadrature import chebyshev_points, corners
from pcrobust.errors import AccuracyWarning, InputError, located, warn
from pcrobust.formulas.measured import FunctionMatrices, fit_to_samples
from pcrobust.models.functions import Member, ModelFunction, as_member, partition
from pcrobust.models.libraries import dt_of, is_state_space, names_of, period_of
from pcrobust.models.tracing.reading import Traced, Witness
from pcrobust.models.transfer import written
from pcrobust.models.transfer.realisation import realised
from pcrobust.models.trim import RECORDS
from pcrobust.systems.family import Family
from pcrobust.systems.labels import Labels, aligned, axes_of, in_order
from pcrobust.systems.timebase import TimeBase
from pcrobust.verifier import formula
from pcrobust.verifier.formula import Formula

_log = logging.getLogger(__name__)

COVERAGE = 0.9999
_TRACE_CALLS = 1 + RECORDS
"""The most evaluations that a trace makes: one on stand-ins, and the trims to compare it with."""

Tracer = Callable[[Any, Parameters, Array, Array], Traced | str]
"""Reads a model's formulas, given points and its matrices there, or says what stopped it.

Given no points, it reads the model afresh and leaves the comparison to its caller."""


class Support(NamedTuple):
    """The user's distributions, the same cut to a bounded box, and that box's probability."""

    parameters: Parameters
    box: Parameters
    coverage: float

    @classmethod
    def of(cls, parameters: Any, coverage: float) -> "Support":
        laws = Parameters.of(parameters)
        return cls(laws, *laws.central_box(coverage))


def assembled(matrices: Iterable[Formula], support: Support, dt: float, labels: Labels) -> Family:
    """The family of A, B, C and D, with default names for the signals that have none."""
    A, B, C, D = matrices
    time = TimeBase.of(dt)
    states = _checks.labels(labels.states, "states", A.shape[0], "x")
    inputs = _checks.labels(labels.inputs, "inputs", B.shape[1], "u")
    outputs = _checks.labels(labels.outputs, "outputs", C.shape[0], "y")
    return Family(*support, time, A, B, C, D, states, inputs, outputs)


def of_function(
    function: ModelFunction, support: Support, labels: Labels, tracer: Tracer | None, degree: Any
) -> Family:
    """The function's formulas if they can be read, and agree with it. Otherwise its values.

    If its evaluations are capped, every call is made here, and the family does not keep it.
    """
    f, box = function.model, support.box
    degree = _optional_degree(degree)
    fitting.require_degree(len(box), degree, function.centre.system.size)
    x = fitting.check_points(box)
    # A cap must pay for these points, for the trace, and for a fit in case the trace fails.
    fit_points = fitting.points_needed(multi.count(len(box), 1 if degree is None else degree))
    trace_calls = _TRACE_CALLS if tracer else 0
    function.require_evaluations(len(x) - 1 + trace_calls + fit_points)
    function(x)
    members = [function.member(point) for point in x]
    values = np.array([member.compared for member in members])

    function.charge(trace_calls)
    found = tracer(f, box, x, values) if tracer else None
    witness = objection = None
    if tracer and isinstance(found, Traced):
        witness = Witness(found.system, function, partial(tracer, f, box, x[:0], values[:0]))
        objection = witness.objection(box, x[-1:])
    if is_capped := function.cap < np.inf:
        # Spend the evaluations that are left, on points of which every fit takes the first few.
        function.require_evaluations(fit_points)
        count = int(min(function.evaluations_left, max(function.most_points, fit_points)))
        survey = box.physical(chebyshev_points(len(box), count))
        function(survey)
        if witness and objection is None:
            objection = witness.objection_among(survey)
        witness = None  # It would call the function again for each proof.
    if objection is not None:
        found = f"its formulas disagree with a plain call at {point_text(box.named(objection))}"

    labels = function.centre.named(labels)
    if isinstance(found, Traced):
        _log.info("the model was traced")
        if found.rows:
            family = _of_rows(found.rows, support, function.dt, labels)
        else:
            family = assembled(found, support, function.dt, labels)
        return replace(family, degree=degree, limits=found.limits, source=witness)
    _log.info("the model was not traced: %s", found or "trace=False")
    function.require_matrices()
    for transfer in (member.transfer for member in members if member.transfer):
        transfer.require_unshared()
    if is_capped:
        measured = formula.measured(FunctionMatrices(function, box, degree, len(survey)).settled())
    else:
        measured = formula.measured(FunctionMatrices(function, box, degree))
    family = assembled(partition(measured, function.state_count), support, function.dt, labels)
    notes = (f"the trace of the model stopped: {found}",) if found else ()
    return replace(family, degree=degree, notes=notes, is_transfer=bool(function.centre.transfer))


def of_expressions(matrices: Sequence[Any], support: Support, dt: float, labels: Labels) -> Family:
    from pcrobust.models.symbolic import from_expressions

    (A, B, C, D), headings = aligned(*matrices)
    labels.require_order_of(headings)
    f, found = from_expressions(A, B, C, D, support.box)
    if isinstance(found, Traced):
        return assembled(found, support, dt, labels)
    return of_function(ModelFunction(f, support.box, dt), support, labels, lambda *_: found, None)


def of_transfer(G: Any, support: Support, dt: float, labels: Labels) -> Family:
    """A state-space system keeps its matrices. Anything else is realised."""
    dt = TimeBase.of(dt).dt
    own = Member(np.zeros(0), names=names_of(G), headings=names_of(G)._replace(states=None))
    if is_state_space(G) and np.size(G.A):
        member, period = as_member(G), period_of(dt_of(G), dt)
        matrices = partition(formula.constant(member.system), member.state_count)
        return replace(assembled(matrices, support, period, own.named(labels)), is_transfer=True)
    is_column = any(np.size(names) > 1 for names in labels[2:] if names is not None)
    rows, found, _ = written.read(G, support.box, dt, is_column)
    return _of_rows(rows, support, period_of(found, dt), own.named(labels))


def _of_rows(rows: list[list[Formula]], support: Support, dt: float, labels: Labels) -> Family:
    time = TimeBase.of(dt)
    matrices, notes = realised(rows, support.box, time).with_a_state(time)
    return replace(assembled(matrices, support, dt, labels), notes=notes, is_transfer=True)


def of_samples(
    points: Any, matrices: Any, laws: Any, coverage: float, dt: Any, labels: Labels, degree: Any
) -> Family:
    """The fit through stacks of A, B, C and D, or through a list of systems."""
    matrices, first = _unpack_systems(*matrices)
    dt = period_of(first.dt, dt)
    laws, x = _sample_points(points, laws)
    support = Support.of(laws, coverage)
    places = [f"at {point_text(laws.named(point))}" for point in x]
    values, n = _stack(_for_each_sample(len(x), *matrices), places, labels)
    fitted = fit_to_samples(x, values, support.box, _optional_degree(degree), n)
    if gaps := _uncovered(x, support.box):
        warn(f"the samples do not cover the support: {gaps}", AccuracyWarning)
    return assembled(partition(formula.measured(fitted), n), support, dt, first.named(labels))


def of_coefficients(matrices: Sequence[Any], support: Support, dt: float, labels: Labels) -> Family:
    """The polynomial with these coefficients. Shorter stacks are padded to the longest's basis."""
    laws, box, _ = support
    dimension = len(laws)
    A, B, C, D = matrices
    given = {"A": _listed(A, "A"), "B": [] if B is None else _listed(B, "B")}
    for name, M in (("C", C), ("D", D)):
        given[name] = [] if M is None else [M] if _is_single(M, name) else list(M)
    if np.ndim(given["A"][0] if given["A"] else 0) != 2:
        raise InputError("A must have shape (terms, n, n), with at least one term")
    terms = max(map(len, given.values()))
    if dimension == 0 and terms > 1:
        raise InputError(f"without parameters there is one term; found {terms}")
    order = 0
    while multi.count(dimension, order) < terms:
        order += 1
    for name, stack in given.items():
        if stack and len(stack) not in [multi.count(dimension, k) for k in range(order + 1)]:
            raise InputError(
                f"{name} has {len(stack)} terms, but a basis in {dimension} parameters has "
                f"{multi.count(dimension, order - 1)} or {multi.count(dimension, order)}, for "
                f"order {order - 1} or {order}. Pad it with zeros"
            )
        stack += [np.zeros(np.shape(stack[0])) if stack else None] * (terms - len(stack))
    values, n = _stack(list(given.values()), [f"in term {i}" for i in range(terms)], labels)
    expansion = Expansion(laws, multi.total_degree(dimension, order), values).trimmed()
    exponents, powers = expansion.over(box.uniform()).monomials()
    matrices = [on_box(Polynomial(exponents, M), box) for M in partition(powers, n)]
    return assembled(matrices, support, dt, labels)


def on_box(terms: Polynomial, box: Parameters) -> Formula:
    """A polynomial of the parameters, each mapped from its range to [−1, 1]."""
    used = (terms.coefficients != 0).any(axis=(1, 2)) | ~terms.exponents.any(axis=1)
    z = [formula.standard(*each) for each in zip(box.names, box.lower, box.upper, strict=True)]
    return formula.polynomial(Polynomial(terms.exponents[used], terms.coefficients[used]), z)


def with_outputs(family: Family, C: Any, D: Any, names: Names) -> Family:
    """The family with constant matrices for its outputs."""
    n, m = family.B.shape
    outputs = [names] if isinstance(names, str) else names
    C, D = in_order(C, "C", outputs, family.states), in_order(D, "D", outputs, family.inputs)
    system = as_member((np.zeros((n, n)), np.zeros((n, m)) if m else None, C, D)).system
    _, _, C, D = partition(formula.constant(system), n)
    return replace(family, C=C, D=D, outputs=_checks.labels(names, "outputs", C.shape[0], "y"))


def _optional_degree(degree: Any) -> int | None:
    return None if degree is None else _checks.integer(degree, "degree")


def _sample_points(points: Any, parameters: Any) -> tuple[Parameters, Array]:
    """The parameters, uniform over the samples unless given, and the samples' points."""
    if len(axes_of(points)) == 2:
        points = dict(points.items())
    if not isinstance(points, Mapping) or not points:
        raise InputError("points must map each parameter's name to its values, one for each sample")
    columns = {name: _checks.vector(values, f"points[{name!r}]") for name, values in points.items()}
    for name, column in columns.items():
        if len(np.unique(column)) < 2:
            raise InputError(f"too few samples: {name!r} needs at least two different values")
    if parameters is None:
        parameters = {name: (column.min(), column.max()) for name, column in columns.items()}
    parameters = Parameters.of(parameters)
    return parameters, parameters.points(columns)


def _listed(stack: Any, name: str) -> list[Any]:
    try:
        return list(stack)
    except TypeError:
        raise InputError(f"{name} must be a stack of matrices; found {stack!r:.80}") from None


def _unpack_systems(A: Any, B: Any, C: Any, D: Any) -> tuple[list[Any], Member]:
    """The four stacks of a list of state-space objects, and what the first says about itself."""
    systems = _listed(A, "A")
    if not systems or not all(hasattr(system, "A") and hasattr(system, "B") for system in systems):
        return [systems, B, C, D], Member(np.zeros((0, 0)))
    if B is not None:
        raise InputError("B must be None if A is a list of systems, which bring their own")
    members = [as_member(system) for system in systems]
    if len(periods := {member.dt for member in members}) > 1:
        raise InputError(f"the systems' dt disagree; found {periods}")
    for member in members:
        member.names._replace(outputs=None).require_order_of(members[0].names)
    stacks = [[getattr(system, name, None) for system in systems] for name in "ABCD"]
    # Outputs that differ in number or in meaning cannot be fitted, and the state still can.
    is_shared = len({(member.sizes, member.names.outputs) for member in members}) == 1
    if C is None and D is None and is_shared and members[0].sizes[2]:
        return stacks, members[0]
    names = members[0].names._replace(outputs=None)
    return [*stacks[:2], C, D], members[0]._replace(names=names, headings=names)


def _for_each_sample(count: int, A: Any, B: Any, C: Any, D: Any) -> list[list[Any]]:
    """Four lists of `count` matrices. One B, C or D serves all the samples."""
    As = _listed(A, "A")
    if len(As) != count:
        raise InputError(
            f"A must have shape (samples, n, n) with {count} samples; its first axis has "
            f"{len(As)}. For MATLAB's n x n x k order, pass numpy.moveaxis(A, -1, 0)"
        )
    Bs = [B] * count if _serves_all(B, count, np.shape(As[0])[:1]) else _listed(B, "B")
    Cs, Ds = ([M] * count if _is_single(M, n) else list(M) for M, n in ((C, "C"), (D, "D")))
    for name, stack in {"B": Bs, "C": Cs, "D": Ds}.items():
        if len(stack) != count:
            raise InputError(
                f"{name} must have shape (samples, rows, columns) with {count} samples; found "
                f"{len(stack)}"
            )
    return [As, Bs, Cs, Ds]


def _serves_all(B: Any, samples: int, states: tuple[int, ...]) -> bool:
    """Whether B is absent or one matrix. If it can be a vector for each sample, it is that."""
    try:
        shape = np.shape(B)
    except ValueError:
        return False
    [n] = states or [1]
    is_stack = shape[:1] == (samples,) and (n == 1 or shape[1:] == (n,)) and not axes_of(B)
    return B is None or (len(shape) < 3 and (shape[:1] or (1,)) == (n,) and not is_stack)


def _is_single(value: Any, name: str) -> bool:
    """Whether C or D is absent or one matrix, as against a stack."""
    return value is None or _checks.real_array(value, name).ndim < 3


def _stack(stacks: list[list[Any]], places: list[str], labels: Labels) -> tuple[Array, int]:
    """[A B; C D] for each sample or term, and the number of states."""
    members = []
    for place, *parts in zip(places, *stacks, strict=True):
        with located(place):
            members.append(as_member(parts))
            for names in labels, members[0].headings:
                names.require_order_of(members[-1].headings)
            if members[-1].sizes != members[0].sizes:
                raise InputError(
                    f"the shapes give {members[-1].sizes} states, inputs and outputs; the first "
                    f"has {members[0].sizes}"
                )
    return np.array([member.system for member in members]), members[0].state_count


def _uncovered(x: Array, box: Parameters) -> str:
    """Where a fit through the points `x` extrapolates on the box; empty if it hardly does."""
    z = box.standard(x)
    # Gauss nodes and random points stop short of the ends by a fraction of their spacing.
    slack = np.minimum(0.1, 6 / np.array([len(np.unique(column)) for column in z.T]))
    short = (z.min(axis=0) > slack - 1) | (z.max(axis=0) < 1 - slack)
    gaps = [
        f"{box.names[j]} is sampled on [{x[:, j].min():g}, {x[:, j].max():g}] and extrapolated "
        f"to [{box.lower[j]:g}, {box.upper[j]:g}]"
        for j in np.flatnonzero(short)
    ]
    if gaps or not 1 < len(box) <= 3:
        return "; ".join(gaps)
    hull = np.vstack([z.T, np.ones(len(z))])
    for corner in corners(len(box), 8):
        if scipy.optimize.nnls(hull, np.append(0.5 * corner, 1))[1] > 1e-9:
            where = point_text(box.named(box.physical(corner[None])[0]))
            return f"the fit is extrapolated towards the corner {where}"
    return ""
