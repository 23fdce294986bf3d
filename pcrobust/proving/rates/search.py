"""The decision on a closed family whose parameters move: a proof, a counterexample, or neither.

A Lyapunov matrix is fitted on samples, and its decrease is guessed by the main search. Where that
finds a point at which the decrease fails, the point joins the samples. If no matrix fits, the box
is cut across a constant parameter.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pcrobust._checks import Array, frozen
from pcrobust.numerics.boxes import Boxes
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.stacks import symmetric_part, unit_diagonal
from pcrobust.proving import search
from pcrobust.proving.finding import Finding
from pcrobust.proving.rates.lyapunov import MotionSamples
from pcrobust.proving.rates.pumping import pumping
from pcrobust.proving.supply import Supply
from pcrobust.proving.verification import is_proved
from pcrobust.systems.family import Family, Members
from pcrobust.verifier.claims import Stable, StableInMotion
from pcrobust.verifier.motion import decrease, steps_of
from pcrobust.verifier.proofs import AnyProof, MovingProof, Piece

_log = logging.getLogger(__name__)

_FROZEN = "the loop is proved stable for constant parameters, but "
_NO_MATRIX = "no Lyapunov matrix was found that bears these rates. Lower ones may be proved"
_OUT_OF_TIME = "the time ran out on their motion"
_REFUSED = "the proof for their motion failed its recheck"
_TOO_LARGE = "too little time is left for their motion. Raise time_limit"


@dataclass(frozen=True)
class MotionSettings:
    narrowest: float = 2.0**-6
    """The radius at which a constant parameter is not cut: the pieces would be too many."""
    most_repairs: int = 8
    """Points that may join the samples of one box."""


SETTINGS = MotionSettings()


class Decrease(Supply):
    """The supply of `verifier.motion`: −Gᵀ·weight·G ≻ 0, for the direct term G."""

    def excess(self, members: Members) -> Array:
        form, _ = unit_diagonal(-members.D.mT @ self.weight @ members.D)
        return np.asarray(-np.linalg.eigvalsh(form)[:, 0])

    def solutions(self, members: Members, reserve: Array | None = None) -> Array:
        return np.ones(members.A.shape)


def claim_of(
    family: Family, bound: float, rates: Mapping[str, float] | None
) -> Stable | StableInMotion:
    if rates and any(rates.values()):
        return StableInMotion(family.system, bound, dict(rates))
    return Stable(family.system, bound)


def decide_with_rates(
    family: Family, bound: float, rates: Mapping[str, float] | None, budget: Budget
) -> Finding:
    """Prove that the loop keeps the bound along every motion within the rates, or find a member or
    a motion that does not. A motion has no point, and the finding's reason describes it."""
    still = search.decide(family, bound, budget)
    claim = claim_of(family, bound, rates)
    if isinstance(claim, Stable):
        return still
    if still.verdict != "proved":
        return still._replace(proved=0.0)
    steps = steps_of(family.system, claim.rates)
    hardest = np.zeros(len(family.box))
    # The smallest box goes first, and of two the harder, so that a hopeless search ends early.
    boxes = Boxes(len(hardest), lambda c, r: (2 + (np.abs(c - hardest) <= r).all(1)) / r.prod(1))
    settled: dict[Piece, AnyProof] = {}
    U = None
    while len(boxes):
        if budget.is_over():
            return Finding("unknown", reason=_FROZEN + _OUT_OF_TIME)
        centres, radii = boxes.take(1)
        samples = MotionSamples(family, bound, steps, centres[0], radii[0])
        U = samples.scaling if U is None else U
        outcome = _settled(claim, samples, U, budget)
        if not isinstance(outcome, str):
            settled[outcome[0]] = outcome[1]
            continue
        _log.debug("on %s ± %s: %s", centres[0], radii[0], outcome)
        hardest = centres[0] + radii[0] * samples.hardest[: len(hardest)]
        if outcome == _NO_MATRIX and (widths := _worth_cutting(samples, budget)).any():
            boxes.split(centres, radii, widths[None])
        elif words := pumping(family, bound, steps, hardest, budget):
            return Finding("refuted", reason=words)
        else:
            reason = _OUT_OF_TIME if budget.is_over() else outcome
            return Finding("unknown", reason=_FROZEN + reason)
    assert U is not None
    proof = MovingProof(frozen(U), tuple(settled), tuple(settled.values()))
    if is_proved(claim, proof):
        return Finding("proved", proof=proof, proved=1.0)
    return Finding("unknown", reason=_FROZEN + _REFUSED)


def _settled(
    claim: StableInMotion, samples: MotionSamples, U: Array, budget: Budget
) -> tuple[Piece, AnyProof] | str:
    """A matrix for the samples' box in the coordinates U, and the guess of a proof of its decrease.
    Or else why there is none."""
    change = samples.coordinates @ np.linalg.inv(U)
    for _ in range(SETTINGS.most_repairs):
        if (P := samples.lyapunov(budget)) is None:
            break
        # About the least that a decrease takes to build and verify, which nothing can interrupt.
        if budget.is_over(next_step=1e-5 * len(U) ** 3 * (4 if claim.system.dt else 1)):
            return _TOO_LARGE
        matrices = symmetric_part(change.T @ P.coefficients @ change)
        centre, radius, exponents = map(frozen, (samples.centre, samples.radius, P.exponents))
        piece = Piece(centre, radius, exponents, frozen(matrices), frozen(0 * P.degrees))
        try:
            static, supply = decrease(claim, U, piece)
        except ValueError:
            break
        family = Family.of(static)
        finding = search.Search(family, 0.0).guess(budget, Decrease(supply.weight, 0.0))
        if finding.verdict == "guessed" and finding.guess:
            return piece, finding.guess
        if finding.point is None:
            return f"its decrease along their motion is not: {finding.reason}"
        samples.add(family.box.standard(finding.point[None])[0])
    return _NO_MATRIX


def _worth_cutting(samples: MotionSamples, budget: Budget) -> Array:
    """The radii of the constant parameters. Zeros, if even their hardest values have no matrix."""
    centre, radius = samples.centre, samples.radius
    widths = np.where(np.isin(np.arange(len(centre)), list(samples.steps)), 0, radius)
    if not widths.max() > SETTINGS.narrowest or budget.is_over():
        return 0 * widths
    line = centre + widths * samples.hardest[: len(centre)], radius - widths
    on_line = MotionSamples(samples.family, samples.bound, samples.steps, *line)
    return 0 * widths if on_line.lyapunov(budget) is None else widths
