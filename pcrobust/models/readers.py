"""From each kind of description to a `Family`. A new kind of plant is one more function here."""

import logging
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import point_text
from pcrobust._types import Names
from pcrobust.chaos import fitting
from pcrobust.chaos import indices as multi
from pcrobust.chaos.expansion import Expansion
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.chaos.quadrature import chebyshev_points
from pcrobust.errors import AccuracyWarning, warn
from pcrobust.formulas.measured import FunctionMatrices, SampledMatrices
from pcrobust.models import stacked
from pcrobust.models.functions import ModelFunction, partition, period_of, system_matrix
from pcrobust.models.tracing.reading import Traced
from pcrobust.models.tracing.witness import Witness
from pcrobust.models.trim import RECORDS
from pcrobust.systems.family import Family
from pcrobust.systems.labels import Labels, aligned, in_order
from pcrobust.systems.timebase import TimeBase
from pcrobust.verifier import formula
from pcrobust.verifier.formula import Formula

_log = logging.getLogger(__name__)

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
    f: Callable[..., Any],
    support: Support,
    dt: float | None,
    labels: Labels,
    tracer: Tracer | None,
    degree: int | None = None,
    executor: Executor | None = None,
    max_evaluations: int | None = None,
) -> Family:
    """The function's formulas if they can be read, and agree with it. Otherwise its values.

    With `max_evaluations`, every call is made here, and the family does not keep the function.
    """
    box = support.box
    degree = _optional_integer(degree, "degree")
    max_evaluations = _optional_integer(max_evaluations, "max_evaluations", least=1)
    function = ModelFunction(f, box, dt, executor, max_evaluations)
    fitting.require_degree(len(box), degree, function.centre.system.size)
    x = fitting.check_points(box)
    # A cap must pay for these points, for the trace, and for a fit in case the trace fails.
    fit_points = fitting.points_needed(multi.count(len(box), 1 if degree is None else degree))
    trace_calls = _TRACE_CALLS if tracer else 0
    function.require_evaluations(len(x) - 1 + trace_calls + fit_points)
    values = function(x)

    function.charge(trace_calls)
    found = tracer(f, box, x, values) if tracer else None
    witness = objection = None
    if tracer and isinstance(found, Traced):
        witness = Witness(found.system, box, function, partial(tracer, f, box, x[:0], values[:0]))
        objection = witness.objection(box, x[-1:])
    if max_evaluations is not None:
        survey = _last_survey(function, box, fit_points)
        if witness and objection is None:
            objection = witness.objection_among(survey)
        witness = None  # It would call the function again for each proof.
    if objection is not None:
        found = f"its formulas disagree with a plain call at {point_text(box.named(objection))}"

    labels = function.centre.named(labels)
    if isinstance(found, Traced):
        _log.info("the model was traced")
        family = assembled(found, support, function.dt, labels)
        return replace(family, degree=degree, limits=found.limits, source=witness)
    _log.info("the model was not traced: %s", found or "trace=False")
    if max_evaluations is None:
        measured = formula.measured(FunctionMatrices(function, box, degree))
    else:
        measured = formula.measured(FunctionMatrices(function, box, degree, len(survey)).settled())
    family = assembled(partition(measured, function.state_count), support, function.dt, labels)
    notes = (f"the trace of the model stopped: {found}",) if found else ()
    return replace(family, degree=degree, notes=notes)


def _last_survey(function: ModelFunction, box: Parameters, fit_points: int) -> Array:
    """Spend the evaluations that are left, on points of which every fit takes the first few."""
    function.require_evaluations(fit_points)
    count = min(function.evaluations_left, max(function.most_points, fit_points))
    x = box.physical(chebyshev_points(len(box), int(count)))
    function(x)
    return x


def of_expressions(matrices: Sequence[Any], support: Support, dt: float, labels: Labels) -> Family:
    from pcrobust.models.symbolic import from_expressions

    (A, B, C, D), headings = aligned(*matrices)
    labels.require_order_of(headings)
    found = from_expressions(A, B, C, D, support.box)
    if isinstance(found, Traced):
        return assembled(found, support, dt, labels)
    return of_function(found.function, support, dt, labels, lambda *_: found.reason)


def of_samples(
    points: Any,
    matrices: Sequence[Any],
    parameters: Any,
    coverage: float,
    dt: float | None,
    labels: Labels,
    degree: int | None,
) -> Family:
    matrices, first = stacked.unpack_systems(*matrices)
    dt, (laws, x) = period_of(first.dt, dt), stacked.sample_points(points, parameters)
    support = Support.of(laws, coverage)
    values, n = stacked.matrices(matrices, x, laws, labels)
    fitted = SampledMatrices(x, values, support.box, _optional_integer(degree, "degree"), n)
    if gaps := stacked.uncovered(x, support.box):
        warn(f"the samples do not cover the support: {gaps}", AccuracyWarning)
    return assembled(partition(formula.measured(fitted), n), support, dt, first.named(labels))


def of_coefficients(matrices: Sequence[Any], support: Support, dt: float, labels: Labels) -> Family:
    laws, box, _ = support
    terms, n, order = stacked.coefficients(matrices, len(laws), labels)
    expansion = Expansion(laws, multi.total_degree(len(laws), order), terms).trimmed()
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
    system, _ = system_matrix(np.zeros((n, n)), np.zeros((n, m)) if m else None, C, D)
    _, _, C, D = partition(formula.constant(system), n)
    return replace(family, C=C, D=D, outputs=_checks.labels(names, "outputs", C.shape[0], "y"))


def _optional_integer(value: int | None, name: str, least: int = 0) -> int | None:
    return None if value is None else _checks.integer(value, name, least)
