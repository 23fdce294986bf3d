"""`certify`, and what it returns."""

import time
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable, point_text, pole_text
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.errors import InputError
from pcrobust.models.plant import Plant, require_plant
from pcrobust.stability import exact
from pcrobust.stability.loop import excess
from pcrobust.stability.prover import Proof
from pcrobust.stability.search import Finding, Search

TIME_LIMIT = 30


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Readable):
    """Whether A(Δ) + B(Δ)K is stable for every Δ in the plant's box.

    Attributes
    ----------
    verdict
        "stable", "unstable" or "unknown".
    counterexample, pole
        If unstable: each parameter's value, in the user's units, and the offending pole there.
    proof
        If stable: boxes that cover the plant's, each with a Lyapunov matrix.
    proved
        The probability of the parameter values that were proved stable.
    decay
        The bound that the poles were held to, if it was not plain stability.
    reason
        Why the verdict is "unknown", or a likely cause of "unstable".
    """

    plant: Plant
    K: Array
    verdict: str
    decay: float | None = None
    counterexample: dict[str, float] | None = None
    pole: complex | None = None
    proof: Proof | None = None
    proved: float = 0.0
    reason: str = ""

    @property
    def coverage(self) -> float:
        """The probability of the box that the verdict is about: 1 if every law is bounded."""
        return self.plant.coverage

    @property
    def fit_error(self) -> float:
        """The error of the polynomial that a proof is about; 0 if it is about the plant itself."""
        return 0.0 if self.plant._source.exact else self.plant.fit_error

    def verify(self) -> bool:
        """Whether this is a valid proof of stability, rechecked in exact rational arithmetic."""
        if self.verdict != "stable" or self.proof is None:
            return False
        time_base = self.plant._time
        form = time_base.form(Fraction(time_base.bound(self.decay)))
        return exact.verify(self.plant._source.rational, self.K, form, self.proof)

    def lyapunov(self, /, **values: float) -> Array:
        """The proof's Lyapunov matrix at one point, in the plant's own coordinates."""
        z = self.plant._box.standard(self.plant._box.point(values))
        if self.proof:
            for piece in self.proof.pieces:
                if (np.abs(z - piece.centre) <= piece.radius + 1e-12).all():
                    [P] = Polynomial(piece.exponents, piece.P)((z - piece.centre) / piece.radius)
                    return np.asarray(self.proof.coordinates.T @ P @ self.proof.coordinates)
        raise InputError(f"this certificate holds no proof at {point_text(values)}")

    def __str__(self) -> str:
        measure = self.plant._time.measure
        bound = self.plant._time.bound(self.decay)
        goal = "" if self.decay is None else f" ({measure} below {bound:g})"
        if self.proof:
            count = len(self.proof.pieces)
            boxes = "1 box" if count == 1 else f"{count:,} boxes"
            lines = [f"stable{goal}: proved for {_ranges(self.plant)}, on {boxes}"]
        elif self.counterexample is not None and self.pole is not None:
            growth = float(self.plant._time.growth(np.array(self.pole)))
            lines = [
                f"unstable{goal} at {point_text(self.counterexample)}",
                f"pole {pole_text(self.pole)}, {measure} {growth:.10g}",
            ]
        else:
            lines = [f"unknown{goal}: {100 * self.proved:.6g}% of the probability is proved"]
        lines += [self.reason] if self.reason else []
        return "\n  ".join(lines + scope(self.plant, self.coverage))


def scope(plant: Plant, coverage: float) -> list[str]:
    """What a result leaves out, in words."""
    lines = []
    if not plant._source.exact:
        lines.append(
            f"proofs are about the plant's polynomial fit (fit error {plant.fit_error:.2g})"
        )
    if coverage < 1:
        lines.append(f"a law is unbounded: coverage is {coverage:.12g} of the probability")
    return lines


def _ranges(plant: Plant) -> str:
    if len(plant.box) > 4:
        return f"the whole range of all {len(plant.box)} parameters"
    ranges = [f"{name} in [{lo:g}, {hi:g}]" for name, (lo, hi) in plant.box.items()]
    return "every " + ", ".join(ranges) if ranges else "the one member"


def certify(
    plant: Plant, K: Any = None, *, time_limit: float = TIME_LIMIT, decay: float | None = None
) -> Certificate:
    """Prove the loop stable for every parameter value, or find a value at which it is not.

    Parameters
    ----------
    K
        The gain of u = Kx. None is the open loop.
    time_limit
        Seconds after which the verdict is "unknown".
    decay
        A stricter bound on the poles, as in `lqr`.

    Examples
    --------
    >>> plant = Plant.from_sympy([["0.5 + 0.6*z"]], [1], {"z": (-1, 1)}, dt=1)
    >>> certify(plant).counterexample
    {'z': 1.0}
    >>> certify(plant, K=-0.5)
    stable: proved for every z in [-1, 1], on 1 box
    """
    K = require_plant(plant)._gain(K)
    return examine(plant, K, decay, _checks.seconds(time_limit, "time_limit"))[0]


def examine(
    plant: Plant, K: Array, decay: float | None, seconds: float, prove: bool = True
) -> tuple[Certificate, Finding]:
    """The certificate and the finding behind it. Without `prove`, only try to refute."""
    deadline, box = time.monotonic() + seconds, plant._box
    search = Search(plant._source, K, plant._time, plant._time.bound(decay))
    whole = np.zeros(len(box)), np.ones(len(box))
    finding = (
        search.decide(*whole, deadline, box.mass) if prove else search.refute(*whole, deadline)
    )
    counterexample, pole, reason = None, None, finding.reason
    if finding.point is not None and finding.verdict == "unstable":
        counterexample, pole = box.named(finding.point), search.pole(finding.point)
        flipped = plant._closed_loop(-K, finding.point[None])
        if K.any() and excess(plant._time, search.loop.bound, flipped)[0] < 0:
            reason = "−K is stable there. Check the sign convention: pcrobust uses u = Kx, not −Kx"
    elif finding.point is not None:
        reason += f", at {point_text(box.named(finding.point))}. Fit it with a higher degree"
    certificate = Certificate(
        plant,
        _checks.frozen(K),
        finding.verdict,
        None if decay is None else search.loop.bound,
        counterexample,
        pole,
        finding.proof,
        finding.proved * plant.coverage,
        reason,
    )
    return certificate, finding
