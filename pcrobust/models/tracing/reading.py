"""The formulas of a function that returns a plant's matrices, and their check against it."""

import contextlib
import dataclasses
import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pcrobust._checks import Array
from pcrobust._display import point_text
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.quadrature import chebyshev_points
from pcrobust.errors import Error
from pcrobust.formulas.measured import SAFETY
from pcrobust.formulas.switches import beside_switches
from pcrobust.formulas.values import evaluate
from pcrobust.models.functions import (
    Member,
    ModelFunction,
    TooFewEvaluations,
    partition,
    system_matrix,
)
from pcrobust.models.tracing.library import Codes
from pcrobust.models.tracing.sandbox import Sandbox
from pcrobust.models.tracing.tape import Stopped, Tape, is_copy, place
from pcrobust.models.tracing.transfers import TracedTransfer
from pcrobust.models.tracing.values import unwrap, variable
from pcrobust.models.transfer import written
from pcrobust.verifier.formula import Formula, block, constant, interpret, nodes, rewritten, zeros

_ROUND_OFF = 2.0**-44
"""The relative error allowed to each step of a plain call: 256 roundings. More would hide a wrong
formula; less would refuse long sums and ill-conditioned solves."""
_TRIALS = 6
"""Random disturbances of a formula, of which one must explain a difference as round-off."""
_MOST_LOST = 1e-6
"""A larger difference, relative to its row's or column's largest entry, is never round-off."""
_SPREADING = ("inverse", "expm")
"""The operations that spread the round-off of large entries over small ones."""
SLOPES = 1e-4
"""How near differences must come to a derivative. Less would refuse equations that round badly;
more would miss a trim that jumps to another equilibrium."""
_FRESH_POINTS = 16
"""How many points must confirm a second reading, to show that the function itself has changed."""


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A plant's matrices. Without outputs, C and D have no rows."""

    A: Formula
    B: Formula
    C: Formula
    D: Formula
    limits: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    """Ranges around the box, beyond which the formulas may not be the model's."""
    rows: list[list[Formula]] | None = None
    """If the model is a transfer function: its entries. D is then what `Member.compared` is."""

    def __iter__(self) -> Iterator[Formula]:
        return iter((self.A, self.B, self.C, self.D))

    @property
    def system(self) -> Formula:
        """[A B; C D]."""
        return block([[self.A, self.B], [self.C, self.D]])


def read_function(f: Callable[..., Any], box: Parameters, x: Array, values: Array) -> Traced | str:
    """The trace of `f`, if it agrees with `values`, the stack of [A B; C D] at the points x."""
    found = trace_function(f, box)
    if isinstance(found, str) or not len(x) or agrees(found.system, box, x, values):
        return found
    return "its formulas disagree with plain calls of it"


def trace_function(f: Callable[..., Any], box: Parameters) -> Traced | str:
    """The formulas of what `f(**values)` returns, or else what stopped the trace.

    A copy of `f` is called once. Check the formulas with `agrees` before trusting them.
    """
    sandbox = Sandbox(box)
    with tracing(sandbox.tape) as tape:
        result = sandbox.copy(f)(**{name: variable(tape, name) for name in box.names})
        is_transfer = written.is_transfer(unwrap(result))
        traced = _transfer(tape, result) if is_transfer else _matrices(tape, result)
        traced = dataclasses.replace(traced, limits=tape.outcomes.limits())
    return tape.reason or traced


def _matrices(tape: Tape, result: Any) -> Traced:
    is_system = hasattr(result, "A") and hasattr(result, "B")
    given = [getattr(result, name, None) for name in "ABCD"] if is_system else result
    codes = Codes()
    matrices = partition(*system_matrix(*map(codes.encode, given)))
    A, B, C, D = (tape.formula(codes.decode(M)) for M in matrices)
    return Traced(A, B, C, D)


def _transfer(tape: Tape, result: Any) -> Traced:
    def entry(value: Any) -> Any:
        return (
            list(map(entry, value))
            if type(value) in (list, tuple)
            else TracedTransfer.of(tape, value)
        )

    rows, dt, _ = written.read(entry(result), Parameters({}))

    def at(G: Formula, point: float) -> Formula:
        return rewritten(
            [G], lambda node, _: constant(point) if node is written.VARIABLE else None
        )[0]

    D = block([[at(G, point) for G in row for point in written.probes(dt)] for row in rows])
    return Traced(zeros(0, 0), zeros(0, D.shape[1]), zeros(len(rows), 0), D, rows=rows)


@contextlib.contextmanager
def tracing(tape: Tape) -> Iterator[Tape]:
    """Afterwards the tape is closed, and has a reason if what was recorded cannot be trusted."""
    try:
        with np.errstate(all="ignore"):
            yield tape
        tape.require_no_doubt()
    except Stopped:
        pass
    except Exception as error:
        lines = [(f, line) for f, line in traceback.walk_tb(error.__traceback__) if is_copy(f)]
        where = place(lines[-1][0].f_code.co_filename, lines[-1][1]) if lines else ""
        tape.is_open = False
        tape.reason = tape.reason or f"{type(error).__name__}: {error!s:.120}{where}"
    finally:
        tape.is_open = False
    if tape.reason:
        tape.reason = tape.reason.encode("ascii", "backslashreplace").decode()


def agrees(formula: Formula, box: Parameters, x: Array, values: Array) -> bool:
    """Whether the formula gives `values`, a stack of plain results at the points x, to round-off.

    Each entry is allowed what it moves by when every step of the formula is disturbed a little.
    That is free of units, and large only where the user's own arithmetic cancels.
    """
    columns = box.columns(x)
    if not agrees_on(formula, columns, values):
        return False
    sizes = np.abs(values).max(axis=0)
    largest = np.maximum(sizes.max(axis=0), sizes.max(axis=1, keepdims=True))
    is_lost = np.abs(evaluate([formula], columns)[0] - values) > _MOST_LOST * largest
    return not is_lost[~is_round(box, x)].any()


def is_round(box: Parameters, x: Array) -> Array:
    """The points with a parameter at an end or in the middle. Those are apt to lie on a switch."""
    return np.asarray(np.isin(np.round(box.standard(x), 9), (-1, 0, 1)).any(axis=1))


def agrees_on(formula: Formula, columns: Mapping[str, Array], values: Array) -> bool:
    """Whether the formula is defined and not `contradicted`, given the parameters by name."""
    (own,) = evaluate([formula], columns)
    is_defined = own.shape[1:] == values.shape[1:] and np.isfinite(own).all()
    return bool(is_defined and not contradicted(formula, columns, values).any())


@np.errstate(invalid="ignore")
def contradicted(formula: Formula, columns: Mapping[str, Array], values: Array) -> Array:
    """The points whose values differ from the formula's by more than round-off explains."""
    if formula.shape != values.shape[1:]:
        return np.ones(len(values), dtype=bool)
    (own,) = evaluate([formula], columns)
    error, allowed = np.abs(own - values), _ROUND_OFF * np.abs(own)
    if any(node.operation in _SPREADING for node in nodes([formula])):
        # Pivoting also leaves round-off in entries that the formula knows to be zero.
        allowed = np.maximum(allowed.max(axis=1, keepdims=True), allowed.max(axis=2, keepdims=True))
    generator, is_wrong = np.random.default_rng(0), ~(error <= allowed)
    for _ in range(_TRIALS):
        if not is_wrong.any():
            break
        (disturbed,) = evaluate([_disturbed(formula, generator)], columns)
        # At the edge of a function's domain, round-off decides whether the formula is defined.
        is_on_edge = np.isfinite(own) != np.isfinite(disturbed)
        is_wrong &= ~(is_on_edge | (error <= np.abs(disturbed - own)))
    return np.asarray(is_wrong.any(axis=(1, 2)))


def _disturbed(formula: Formula, generator: np.random.Generator) -> Formula:
    def rule(node: Formula, operands: list[Formula]) -> Formula:
        copy = dataclasses.replace(node, operands=tuple(operands))
        noise = _ROUND_OFF * generator.standard_normal(node.shape)
        if node.operation in _SPREADING:
            return copy * (1 + noise) + np.ones(node.shape) @ copy @ (noise / 64)
        return copy * (1 + noise)

    return interpret([formula], rule)[0]


class Witness:
    """The user's own function, kept to check the formulas that were read from it.

    `verify` rechecks a proof against the formulas, and so cannot see a mistake in reading them.
    Only a plain call can. `system` is [A B; C D] as it was read, and `read` reads the function
    again.
    """

    def __init__(self, system: Formula, function: ModelFunction, read: Callable[[], Any]) -> None:
        self._system = system
        self._function = function
        self._box = function.box
        self._read = read
        self._sizes = np.abs(function.seen().values).max(axis=0)
        self._has_changed = False
        self.disagreement = ""

    def objection(self, box: Parameters, x: Array) -> Array | None:
        """A point at which the function contradicts the formulas: one of x, or beside a switch."""
        laws = dict(zip(box.names, box.laws, strict=True))
        own = self._box.with_laws(laws[name] for name in self._box.names)
        x = x[:, [box.axis(name) for name in own.names]]
        return self.objection_among(np.vstack([x, beside_switches(self._system, own, x[0])]))

    def confront(self, box: Parameters, x: Array) -> str:
        if self.disagreement or self._has_changed or (point := self.objection(box, x)) is None:
            return self.disagreement
        if self._has_changed_since(point):
            # The plant is the function as it was read, so what that has since become says nothing.
            self._has_changed = True
            return ""
        words = (
            f"at {point_text(self._box.named(point))} the function disagrees with the formulas "
            "that were read from it. Build the plant again, with trace=False"
        )
        if self._box.holds(point):
            self.disagreement = words
        return words

    def _has_changed_since(self, point: Array) -> bool:
        """Whether new formulas of the function are right at that point, and at others too."""
        others = self._box.physical(chebyshev_points(len(self._box), _FRESH_POINTS, seed=2))
        again = self._read()
        x = np.vstack([point, others])
        return isinstance(again, Traced) and self.objection_among(x, again.system) is None

    def objection_among(self, x: Array, system: Formula | None = None) -> Array | None:
        """The first point whose call contradicts the formulas, or else `system` if that is given.

        A point whose call fails is skipped.
        """
        system = system or self._system
        called = [(point, member) for point in x if (member := self._member(point))]
        if not called:
            return None
        points, members = np.array([p for p, _ in called]), [member for _, member in called]
        values = np.array([member.compared for member in members])
        columns = self._box.columns(points)
        if members[0].error is None:
            is_wrong = contradicted(system, columns, values)
        else:
            # These are slopes by differences. A zero has no scale by which to judge their noise.
            [own], stated = evaluate([system], columns), np.array([m.error for m in members])
            allowed = SLOPES * np.maximum(self._sizes, np.abs(values)) + SAFETY * stated
            is_wrong = ((own != 0) & (np.abs(own - values) > allowed)).any(axis=(1, 2))
        return np.asarray(points[is_wrong.argmax()]) if is_wrong.any() else None

    def _member(self, point: Array) -> Member | None:
        try:
            return self._function.member(point)
        except TooFewEvaluations:
            raise
        except Error:
            return None
