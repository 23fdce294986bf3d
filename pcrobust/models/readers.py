"""From each kind of description to a `Family`. A new kind of plant is one more function here."""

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
from pcrobust.errors import AccuracyWarning, warn
from pcrobust.formulas import formula
from pcrobust.formulas.formula import Formula
from pcrobust.formulas.measured import FunctionMatrices, SampledMatrices
from pcrobust.models import stacked
from pcrobust.models.functions import ModelFunction, period_of, system_matrix
from pcrobust.models.tracing.reading import Traced
from pcrobust.models.tracing.witness import Witness
from pcrobust.systems.family import Family
from pcrobust.systems.labels import Labels, aligned, in_order
from pcrobust.systems.timebase import TimeBase

Tracer = Callable[[Any, Parameters, Array, Array], Traced | str]
"""Reads a model's formulas, given points and its matrices there, or says what stopped it.

Given no points, it reads the model afresh and leaves the comparison to its caller."""


class Support(NamedTuple):
    """The user's laws, the same cut to a bounded box, and that box's probability."""

    parameters: Parameters
    box: Parameters
    coverage: float

    @classmethod
    def of(cls, parameters: Any, coverage: float) -> "Support":
        laws = Parameters.of(parameters)
        return cls(laws, *laws.central_box(coverage))


def assembled(matrices: Iterable[Formula], support: Support, dt: float, labels: Labels) -> Family:
    A, B, C, D = matrices
    return Family(
        *support,
        TimeBase.of(dt),
        *(A, B, C, D),
        _checks.labels(labels.states, "states", A.shape[0], "x"),
        _checks.labels(labels.inputs, "inputs", B.shape[1], "u"),
        _checks.labels(labels.outputs, "outputs", C.shape[0], "y"),
    )


def split(system: Formula, n: int) -> tuple[Formula, Formula, Formula, Formula]:
    """A, B, C and D of [A B; C D] with n states."""
    return system[:n, :n], system[:n, n:], system[n:, :n], system[n:, n:]


def of_function(
    f: Callable[..., Any],
    support: Support,
    dt: float | None,
    labels: Labels,
    degree: int | None,
    executor: Executor | None,
    tracer: Tracer | None,
) -> Family:
    """The function's formulas if they can be read, and agree with it. Otherwise its values."""
    box, degree = support.box, _degree(degree)
    function = ModelFunction(f, box, dt, executor)
    fitting.require_degree(len(box), degree, function.centre.system.size)
    x = fitting.check_points(box)
    values = function(x)
    found, source = _read(f, function, box, x, values, tracer) if tracer else (None, None)
    matrices: Iterable[Formula] = (
        found
        if isinstance(found, Traced)
        else split(formula.measured(FunctionMatrices(function, box, degree)), function.state_count)
    )
    family = assembled(matrices, support, function.dt, function.centre.named(labels))
    notes = (f"the trace of the model stopped: {found}",) if isinstance(found, str) else ()
    limits = found.limits if isinstance(found, Traced) else {}
    return replace(family, degree=degree, limits=limits, notes=notes, source=source)


def _read(
    f: Any, function: ModelFunction, box: Parameters, x: Array, values: Array, tracer: Tracer
) -> tuple[Traced | str, Witness | None]:
    """The formulas and their witness, or why there are none."""
    found = tracer(f, box, x, values)
    if isinstance(found, str):
        return found, None
    witness = Witness(found.system, box, function, partial(tracer, f, box, x[:0], values[:0]))
    if (point := witness.objection(box, x[-1:])) is None:
        return found, witness
    return f"its formulas disagree with a plain call at {point_text(box.named(point))}", None


def of_expressions(matrices: Sequence[Any], support: Support, dt: float, labels: Labels) -> Family:
    from pcrobust.models.symbolic import from_expressions

    (A, B, C, D), headings = aligned(*matrices)
    labels.require_order_of(headings)
    found = from_expressions(A, B, C, D, support.box)
    if isinstance(found, Traced):
        return assembled(found, support, dt, labels)
    return of_function(found.function, support, dt, labels, None, None, lambda *_: found.reason)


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
    fitted = SampledMatrices(x, values, support.box, _degree(degree), n)
    if gaps := stacked.uncovered(x, support.box):
        warn(f"the samples do not cover the support: {gaps}", AccuracyWarning)
    return assembled(split(formula.measured(fitted), n), support, dt, first.named(labels))


def of_coefficients(matrices: Sequence[Any], support: Support, dt: float, labels: Labels) -> Family:
    laws, box, _ = support
    terms, n, order = stacked.coefficients(matrices, len(laws), labels)
    expansion = Expansion(laws, multi.total_degree(len(laws), order), terms).trimmed()
    exponents, powers = expansion.over(box.uniform()).monomials()
    blocks = (
        part for rows in np.split(powers, [n], axis=1) for part in np.split(rows, [n], axis=2)
    )
    return assembled([on_box(Polynomial(exponents, M), box) for M in blocks], support, dt, labels)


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
    _, _, C, D = split(formula.constant(system), n)
    return replace(family, C=C, D=D, outputs=_checks.labels(names, "outputs", C.shape[0], "y"))


def _degree(degree: int | None) -> int | None:
    return None if degree is None else _checks.integer(degree, "degree")
