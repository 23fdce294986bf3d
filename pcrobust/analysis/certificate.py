"""`certify`, and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable, at_least, at_most, point_text, pole_text
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.errors import InputError
from pcrobust.formulas.enclosure import Grounds
from pcrobust.models.arguments import Connection, connect
from pcrobust.models.controller import Controller, Gain
from pcrobust.models.plant import Plant, family_of
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.scaling import state_scales
from pcrobust.proving import cases
from pcrobust.proving.bands.kyp import lyapunov_matrix
from pcrobust.proving.counterexample import confirmed_pole, pole_excess
from pcrobust.proving.finding import Finding
from pcrobust.proving.rates import search as moving
from pcrobust.proving.rates.motion import clean_rates, motion_text
from pcrobust.proving.standing import Standing, becomes, lapse_of, lapsing, members_text
from pcrobust.proving.verification import is_proved
from pcrobust.systems.coordinates import unmixed
from pcrobust.systems.family import Family
from pcrobust.verifier.proofs import (
    AnyProof,
    BandPiece,
    BandProof,
    CaseProof,
    FrequencyPiece,
    FrequencyProof,
    Piece,
    Proof,
)

TIME_LIMIT = 30
_VERDICTS = {"proved": "stable", "refuted": "unstable"}
_SIGN_HINT = "-K is stable there. Check the sign convention: pcrobust uses u = Kx, not -Kx"


@lapsing(
    verdict=becomes("unknown"),
    proof=becomes(None),
    proved=becomes(0.0),
    reason=lambda certificate, stored: stored or lapse_of(certificate),
)
@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Readable):
    """Whether the loop of a plant and K is stable for every Δ in the plant's box.

    Attributes
    ----------
    verdict
        "stable", "unstable" or "unknown". If a later value of your function undoes a proof,
        "stable" turns into "unknown".
    counterexample, pole
        If unstable: each parameter's value, in the user's units, and the offending pole there.
    proof
        If stable: boxes that cover the plant's. Each has a Lyapunov matrix, or multipliers on
        bands of frequency, or boxes on which the characteristic polynomial stays clear of zero.
    proved
        The probability of the parameter values that were proved stable.
    decay
        The bound that the poles were held to, if it was not plain stability.
    reason
        Why the verdict is "unknown", or a likely cause of "unstable"; or the motion that is
        unstable although every member is stable. There is no `counterexample` then.
    rates
        The most that each moving parameter changes in a second, if the verdict is about motion.
    """

    plant: Plant
    K: Array | Controller
    verdict: str
    decay: float | None = None
    counterexample: dict[str, float] | None = None
    pole: complex | None = None
    proof: AnyProof | None = None
    proved: float = 0.0
    reason: str = ""
    rates: dict[str, float] | None = None
    _standing: Standing | None = field(default=None, kw_only=True)

    @property
    def coverage(self) -> float:
        """The probability of the verdict's box: 1 if every distribution is bounded."""
        return self.plant.coverage

    @cached_property
    def _closed(self) -> Family:
        return connect(self.plant, self.K).closed()

    @property
    def grounds(self) -> Grounds:
        """What a proof rests on: "exact" or "enclosed" formulas, or a "measured" allowance."""
        return self._closed.grounds

    @property
    def fit_error(self) -> float:
        """The error of the fit behind measured grounds; 0 if a proof is about the formulas."""
        return self.plant.fit_error if self.grounds == "measured" else 0.0

    def verify(self) -> bool:
        """Whether the verifier accepts the proof of stability. It has done so once already, before
        the verdict was given or when it was read from a file."""
        claim = moving.claim_of(self._closed, self._closed.time.bound(self.decay), self.rates)
        return self.verdict == "stable" and is_proved(claim, self.proof)

    def lyapunov(self, /, **values: float) -> Array:
        """The proof's Lyapunov matrix at one point, in the loop's own coordinates.

        A proof in frequency holds none, so the member's own Lyapunov equation is solved.
        """
        P = self._lyapunov(values)
        if T := unmixed(connect(self.plant, self.K).plant)[1]:
            back = scipy.linalg.block_diag(
                np.linalg.inv(T.array.astype(float)), np.eye(len(P) - len(T.array))
            )
            return np.asarray(back.T @ P @ back)
        return P

    def _lyapunov(self, values: Mapping[str, float]) -> Array:
        family, proof = self._closed, self.proof
        x = family.box.point(values)
        while isinstance(proof, CaseProof):
            name, value, is_rising = proof.switch
            here = x[0, family.box.axis(name)].item()
            is_above = here > value if is_rising else here >= value
            family, proof = cases.sides(family, proof.switch)[is_above], proof.sides[is_above]
        z = family.box.standard(x)

        def covers(piece: Piece | BandPiece | FrequencyPiece) -> bool:
            return bool((np.abs(z - piece.centre) <= piece.radius + 1e-12).all())

        if isinstance(proof, BandProof | FrequencyProof) and any(map(covers, proof.pieces)):
            bound, [A] = family.time.bound(self.decay), family.at(x).A
            sizes = state_scales(A - family.time.edge * np.eye(len(A)))
            return lyapunov_matrix(family.time, bound, A, sizes)
        if isinstance(proof, Proof) and (piece := next(filter(covers, proof.pieces), None)):
            [P] = Polynomial(piece.exponents, piece.P)((z - piece.centre) / piece.radius)
            return np.asarray(proof.coordinates.T @ P @ proof.coordinates)
        raise InputError(f"this certificate holds no proof at {point_text(values)}")

    def __str__(self) -> str:
        time_base = self._closed.time
        measure, bound = time_base.measure, time_base.bound(self.decay)
        limit = at_least(bound) if self.verdict == "unstable" else at_most(bound)
        goal = "" if self.decay is None else f" ({measure} below {limit})"
        if self.proof:
            count = len(self.proof.pieces)
            boxes = "1 box" if count == 1 else f"{count:,} boxes"
            proved = "proved on measured grounds" if self.grounds == "measured" else "proved"
            lines = [f"stable{goal}: {proved} for {members_text(self._closed)}, on {boxes}"]
            if isinstance(self.proof, BandProof):
                count = sum(len(piece.bands) for piece in self.proof.pieces)
                lines.append(f"by multipliers on {count} band{'s' * (count > 1)} of frequency")
            elif isinstance(self.proof, FrequencyProof):
                lines.append("by the characteristic polynomial, at all frequencies")
        elif self.counterexample is not None and self.pole is not None:
            growth = float(time_base.growth(np.array(self.pole)))
            lines = [
                f"unstable{goal} at {point_text(self.counterexample)}",
                f"pole {pole_text(self.pole)}, {measure} {growth:.10g}",
            ]
        elif self.verdict == "unstable":
            lines = [f"unstable{goal} in motion, though every member is stable"]
        elif self.rates and any(self.rates.values()):
            lines = [f"unknown{goal}"]
        else:
            percent = at_least(min(100 * self.proved, 99.9999))
            lines = [f"unknown{goal}: {percent}% of the probability is proved"]
        if self.rates and self.counterexample is None:
            lines += motion_text(self._closed, self.rates)
        lines += [self.reason] if self.reason else []
        lines += self._closed.scope()
        return "\n  ".join(lines + ([f"fit error {self.fit_error:.2g}"] if self.fit_error else []))


def certify(
    plant: Plant,
    K: Gain | None = None,
    *,
    time_limit: float = TIME_LIMIT,
    decay: float | None = None,
    rates: Mapping[str, float] | None = None,
) -> Certificate:
    """Prove the loop stable for every parameter value, or find a value at which it is not.

    Parameters
    ----------
    K
        The gain of u = Kx, or a `Controller`. None is the open loop.
    time_limit
        Seconds after which the verdict is "unknown".
    decay
        A stricter bound on the poles, as in `lqr`. With `rates`, every motion decays so fast.
    rates
        The most that some parameters change in a second, in their own units; `inf` for any motion.
        The others are constant. In discrete time a parameter is constant within a sample, and
        steps by at most rate · dt. A scheduled controller follows the motion without lag.

    Examples
    --------
    >>> plant = Plant.from_sympy([["0.5 + 0.6*z"]], [1], {"z": (-1, 1)}, dt=1)
    >>> certify(plant).counterexample
    {'z': 1.0}
    >>> certify(plant, K=-0.5)
    stable: proved for every z in [-1, 1], on 1 box
    """
    return certify_within(budget_of(time_limit), plant, K, decay, rates)


def budget_of(time_limit: float) -> Budget:
    """The budget for a user's time limit. Its clock starts now."""
    return Budget(_checks.seconds(time_limit, "time_limit"))


def certify_within(
    budget: Budget, plant: Plant, K: Gain | None, decay: float | None, rates: Any
) -> Certificate:
    """`certify`, on a budget that other work may share."""
    closed = connect(plant, K).closed()
    family = family_of(plant)
    rates = clean_rates(family, rates)
    finding = moving.decide_with_rates(closed, family.bound(decay), rates, budget)
    return certificate_of(plant, K, decay, finding, rates, is_fresh=True)


def certificate_of(
    plant: Plant,
    K: Gain | None,
    decay: float | None,
    finding: Finding,
    rates: dict[str, float] | None = None,
    is_fresh: bool = False,
) -> Certificate:
    """The certificate for a finding on the closed loop. A counterexample must be confirmed."""
    connection = connect(plant, K)
    closed, bound = connection.closed(), connection.plant.time.bound(decay)
    certificate = Certificate(
        plant,
        connection.given,
        _VERDICTS.get(finding.verdict, "unknown"),
        None if decay is None else bound,
        proof=finding.proof,
        proved=finding.proved * plant.coverage,
        reason=finding.reason,
        rates=rates,
    )
    if finding.proof or finding.proved:
        standing = Standing(closed, certificate.verify, is_fresh).confronted(bound)
        return replace(certificate, _standing=standing)
    if finding.verdict != "refuted" or finding.point is None:
        return certificate
    if closed.source and (words := closed.source.confront(closed.box, finding.point[None])):
        return replace(certificate, verdict="unknown", reason=words)
    point = connection.plant.box.named(finding.point)
    pole = finding.pole
    pole = confirmed_pole(closed, bound, finding.point) if pole is None else pole
    if pole is None:
        reason = f"the loop seems unstable at {point_text(point)}, but that could not be confirmed"
        return replace(certificate, verdict="unknown", reason=reason)
    reason = _SIGN_HINT if _is_stable_if_negated(connection, bound, finding.point) else ""
    return replace(certificate, counterexample=point, pole=pole, reason=reason)


def _is_stable_if_negated(connection: Connection, bound: float, x: Array) -> bool:
    """Whether the member at x, and any sample there, is stable under the opposite input."""
    signs = np.where(np.arange(len(connection.gain)) < len(connection.plant.inputs), -1.0, 1.0)
    closed = replace(connection, gain=signs[:, None] * connection.gain).closed()
    A = np.concatenate([closed.at(x[None]).A, closed.observed_at(x).A])
    return bool(connection.gain[signs < 0].any() and (pole_excess(closed.time, bound, A) < 0).all())
