"""How far the box of parameters can be scaled before stability is lost."""

import contextlib
import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable, outwards, point_text
from pcrobust.analysis.certificate import TIME_LIMIT, budget_of
from pcrobust.chaos import distributions
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.formulas.enclosure import Grounds
from pcrobust.models.arguments import Connection, connect
from pcrobust.models.controller import Gain
from pcrobust.models.plant import Plant
from pcrobust.numerics.budget import Budget
from pcrobust.proving.counterexample import Refuter, confirmed_pole
from pcrobust.proving.finding import OUT_OF_TIME, Finding
from pcrobust.proving.search import decide
from pcrobust.proving.standing import Standing, becomes, lapse_of, lapsing
from pcrobust.proving.verification import is_proved
from pcrobust.systems.coordinates import for_floats
from pcrobust.systems.family import Family
from pcrobust.verifier.claims import Stable
from pcrobust.verifier.proofs import AnyProof

_LARGEST_SCALE = 2.0**20


@lapsing(lower=becomes(0.0), notes=lambda margin, _: (lapse_of(margin),))
@dataclass(frozen=True, eq=False, repr=False)
class Margin(Readable):
    """Bounds on the factor by which the plant's box can be scaled about its centre.

    Attributes
    ----------
    lower
        The box scaled by this factor is proved stable.
    upper, counterexample
        The box scaled by this factor holds this unstable point; or infinity and None.
    coverage
        The probability of the unscaled box.
    notes
        What the bounds assume or leave out.
    grounds
        What the lower bound rests on, as for a `Certificate`.
    """

    lower: float
    upper: float
    counterexample: dict[str, float] | None
    coverage: float
    notes: tuple[str, ...]
    grounds: Grounds = "exact"
    _connection: Connection | None = field(default=None, kw_only=True)
    _proof: AnyProof | None = field(default=None, kw_only=True)
    _standing: Standing | None = field(default=None, kw_only=True)

    def verify(self) -> bool:
        """Whether the proof of `lower`, and the counterexample of `upper`, pass their rechecks."""
        if self._connection is None or lapse_of(self):
            return False
        box, edge = self._connection.plant.box, self._connection.plant.time.edge
        if self.lower > 0 and not is_proved(
            Stable(_scaled(self._connection, self.lower).system, edge), self._proof
        ):
            return False
        if self.counterexample is None:
            return self.upper == math.inf
        x = box.point(self.counterexample)
        scale = _scale_of(box.standard(x))
        pole = confirmed_pole(_scaled(self._connection, max(scale, 1)), edge, x[0])
        return pole is not None and (scale <= self.upper or (x == box.physical(0 * x)).all().item())

    def __str__(self) -> str:
        lower, upper = outwards(self.lower, self.upper, 7)
        lines = [f"stability margin between {lower} and {upper} times the box"]
        if self.counterexample is not None:
            lines.append(f"unstable at {point_text(self.counterexample)}")
        return "\n  ".join([*lines, *self.notes])


def stability_margin(
    plant: Plant, K: Gain | None = None, *, tolerance: float = 1e-4, time_limit: float = TIME_LIMIT
) -> Margin:
    """Enclose the largest scale of the box on which the loop of a gain or a controller is stable.

    Formulas hold beyond the box, and a function that cannot be read is measured anew there, while
    samples are never extrapolated. If `time_limit` ends before the bounds are within `tolerance`,
    they still hold, with a warning.

    Examples
    --------
    >>> plant = Plant.from_sympy([["0.5 + 0.6*z"]], None, {"z": (-1, 1)}, dt=1)
    >>> round(stability_margin(plant).upper, 4)
    0.8333
    """
    connection = connect(plant, K)
    tolerance = _checks.positive(tolerance, "tolerance")
    budget = budget_of(time_limit)
    closed = connection.closed()
    box = closed.box
    notes = closed.scope()
    result = Margin(0.0, 0.0, None, closed.coverage, (), closed.grounds, _connection=connection)
    [middle] = box.physical(np.zeros((1, len(box))))
    if _is_refuted(closed, middle):
        return replace(result, counterexample=box.named(middle), notes=tuple(notes))

    bracket = _Bracket(connection, tolerance)
    largest = min(_scale_of_domain(connection.plant), _LARGEST_SCALE)
    fraction = 1 / 2
    while not (bracket.is_closed or bracket.lower >= largest or budget.is_over()):
        bracket.narrow(min(bracket.next_scale(), largest), budget.share(fraction))
        if bracket.is_closed and bracket.cause == OUT_OF_TIME:
            # The shares of work are spent, but the time may not be.
            bracket.reopen()
            fraction *= 4
    lower, upper = bracket.lower, bracket.upper
    if lower >= largest and not bracket.is_closed:
        known = "the plant is known only on its box, so " if largest == 1 else ""
        notes.append(f"{known}no larger scale was tried")
    elif upper - lower > tolerance:
        further = "the proof reaches no further" + (f" ({bracket.cause})" if bracket.cause else "")
        ends = ", ".join(outwards(lower, upper, 7))
        cause = OUT_OF_TIME if budget.is_over() else further
        notes.append(f"the margin is enclosed only in [{ends}]: {cause}")
        warn(notes[-1], AccuracyWarning)
    proof, standing = bracket.proved.get(lower, (None, None))
    return replace(
        result,
        lower=lower,
        upper=upper,
        counterexample=None if bracket.point is None else box.named(bracket.point),
        notes=tuple(notes),
        grounds=_scaled(connection, max(lower, 1)).grounds,
        _proof=proof,
        _standing=standing and standing.confronted(closed.time.edge),
    )


class _Bracket:
    """The scales that are `proved`, and the least that holds an unstable `point`."""

    def __init__(self, connection: Connection, tolerance: float) -> None:
        self._connection = connection
        self._tolerance = tolerance
        self.proved: dict[float, tuple[AnyProof, Standing]] = {}
        self.point: Array | None = None
        self.upper = math.inf
        self._ceiling = math.inf
        """Scales from here on are refuted, or out of reach for this `cause`."""
        self.cause = ""
        self._refuted_in_a_row = 0

    @property
    def lower(self) -> float:
        return max(self.proved, default=0.0)

    @property
    def is_closed(self) -> bool:
        return self._ceiling - self.lower <= self._tolerance

    def reopen(self) -> None:
        self._ceiling, self.cause = self.upper, ""

    def next_scale(self) -> float:
        if self._ceiling == math.inf:
            return 2 * self.lower or 1.0
        # A counterexample is usually near the margin, so aim close to it rather than halfway.
        is_near = self._ceiling == self.upper and self._refuted_in_a_row < 4
        step = 0.0 if is_near else (self._ceiling - self.lower) / 2
        return self._ceiling - max(step, 0.9 * self._tolerance)

    def narrow(self, scale: float, budget: Budget) -> None:
        finding = Finding("unknown")
        # The model may be undefined so far out.
        with contextlib.suppress(InputError):
            scaled = _scaled(self._connection, scale)
            finding = decide(scaled, scaled.time.edge, budget)
        if finding.proof is not None:
            recheck = partial(is_proved, Stable(scaled.system, scaled.time.edge), finding.proof)
            self.proved[scale] = finding.proof, Standing(scaled, recheck)
            self._refuted_in_a_row = 0
        elif finding.verdict == "refuted" and finding.point is not None:
            self.point = _first_unstable(self._connection, scale, finding.point, self._tolerance)
            self.upper = _scale_of(self._connection.plant.box.standard(self.point[None]))
            self._ceiling = min(self._ceiling, self.upper)
            self._refuted_in_a_row += 1
        else:
            self._ceiling, self.cause = scale, finding.reason
        # A function's new values can overrule a proof about an allowance that missed them.
        while self.proved and (self.lower >= self.upper or self.proved[self.lower][1].is_widened):
            del self.proved[self.lower]


def _scaled(connection: Connection, scale: float) -> Family:
    """The loop on the scaled box. It is closed anew, since a schedule clamps beyond its range."""
    box = connection.plant.box
    if scale != 1:
        ends = box.physical(np.outer([-scale, scale], np.ones(len(box))))
        # Rounding must not make the box smaller than is claimed.
        ends += np.outer([-2, 2], np.spacing(np.abs(ends).max(axis=0)))
        if scale < 1:
            ends = np.clip(ends, box.lower, box.upper)
        box = box.with_laws(distributions.uniform(*pair) for pair in ends.T.tolist())
    return replace(connection, plant=replace(connection.plant, box=box)).closed()


def _is_refuted(closed: Family, x: Array) -> bool:
    refuter = Refuter(floats := for_floats(closed), closed.time.edge)
    is_suspect = refuter.is_suspect(x, float(refuter.excess(floats.at(x[None]))[0]))
    return is_suspect and confirmed_pole(closed, closed.time.edge, x) is not None


def _scale_of(z: Array) -> float:
    return float(np.abs(z).max(initial=0))


def _scale_of_domain(plant: Family) -> float:
    """The largest scale of the box on which the plant's formulas are the plant."""
    ends = plant.box.standard(plant.domain())
    return max(float(np.abs(ends).min(initial=math.inf)), 1.0)


def _first_unstable(connection: Connection, scale: float, x: Array, tolerance: float) -> Array:
    """The counterexample nearest to the centre that is found on the ray to the counterexample x."""
    box, closed = connection.plant.box, _scaled(connection, max(scale, 1))
    refuter, z = Refuter(closed, closed.time.edge), box.standard(x[None])
    low, highs = 0.0, [1.0]
    with contextlib.suppress(InputError):
        while (highs[-1] - low) * _scale_of(z) > tolerance / 100 and highs[-1] - low > 1e-14:
            steps = np.linspace(low, highs[-1], 9)
            unstable = (
                refuter.excess(for_floats(closed).at(box.physical(steps[1:-1, None] * z))) >= 0
            )
            first = int(np.append(unstable, True).argmax())
            low, highs = steps[first], [*highs, steps[first + 1]]
    # So near the boundary a point may be impossible to confirm, so fall back on earlier ones.
    for high in sorted(set(highs) - {1.0}):
        [point] = box.physical(high * z)
        if _is_refuted(closed, point):
            return np.asarray(point)
    return x
