"""The decision on a closed family whose parameters move: a proof, a counterexample, or neither."""

import time
from collections.abc import Mapping

import numpy as np

from pcrobust._checks import Array, frozen
from pcrobust.numerics.stacks import symmetric_part
from pcrobust.proving import search
from pcrobust.proving.proof import AnyProof, Piece
from pcrobust.proving.rates import check
from pcrobust.proving.rates.lyapunov import Samples
from pcrobust.proving.rates.motion import Motion
from pcrobust.proving.rates.pumping import pumping
from pcrobust.proving.search import Finding
from pcrobust.systems.family import Family

_FROZEN = "the loop is proved stable for constant parameters, but "
_NO_MATRIX = "no Lyapunov matrix was found that bears these rates. Lower ones may be proved"
_OUT_OF_TIME = "the time ran out on their motion"
_REFUSED = "the proof for their motion failed its recheck"
_TOO_LARGE = "too little time is left for their motion. Raise time_limit"
_NARROWEST = 2.0**-6
"""The radius below which a constant parameter is not cut: the pieces would be too many."""
_MOST_REPAIRS = 8
_BEFORE_THE_RECHECK = 0.75
"""The share of the time that is left in which a decrease must be proved."""


def decide(
    family: Family, bound: float, rates: Mapping[str, float] | None, deadline: float
) -> Finding:
    """Prove that the loop keeps the bound along every motion within the rates, or find a member or
    a motion that does not. For a motion, "unstable" has no point, and its reason describes it."""
    still, motion = search.decide(family, bound, deadline), Motion.of(family, rates)
    if not motion.steps:
        return still
    if still.verdict != "stable":
        return still._replace(proved=0.0)
    dimension = len(family.box)
    pending, pieces, proofs, U = [(np.zeros(dimension), np.ones(dimension))], [], [], None
    while pending:
        if time.monotonic() > deadline:
            return Finding("unknown", reason=_FROZEN + _OUT_OF_TIME)
        centre, radius = pending.pop()
        samples = Samples(family, bound, motion, centre, radius)
        U = samples.scaling if U is None else U
        settled = _settled(samples, U, deadline)
        if isinstance(settled, tuple):
            pieces.append(settled[0])
            proofs.append(settled[1])
        elif settled == _NO_MATRIX and (halves := _halves(samples, deadline)):
            pending += halves
        else:
            hardest = centre + radius * samples.hardest[:dimension]
            if words := pumping(family, bound, motion, hardest, deadline):
                return Finding("unstable", reason=words)
            reason = _OUT_OF_TIME if time.monotonic() > deadline else settled
            return Finding("unknown", reason=_FROZEN + reason)
    assert U is not None
    proof = check.MovingProof(frozen(U), tuple(pieces), tuple(proofs))
    # A value of the user's function can widen the allowance under an earlier piece.
    is_doubtful = family.grounds == "measured" and len(pieces) > 1
    if is_doubtful and not check.verify(family, bound, rates, proof):
        return Finding("unknown", reason=_FROZEN + _REFUSED)
    return Finding("stable", None, proof, 1.0)


def _settled(samples: Samples, U: Array, deadline: float) -> tuple[Piece, AnyProof] | str:
    """A matrix for the samples' box, in the coordinates U, and its proof; or why there is none."""
    turn = samples.coordinates @ np.linalg.inv(U)
    for _ in range(_MOST_REPAIRS):
        if (P := samples.lyapunov(deadline)) is None:
            break
        matrices = symmetric_part(turn.T @ P.coefficients @ turn)
        centre, radius, exponents = map(frozen, (samples.centre, samples.radius, P.exponents))
        piece = Piece(centre, radius, exponents, frozen(matrices), frozen(0 * P.degrees))
        if (seconds := deadline - time.monotonic() - _recheck_seconds(samples.family)) <= 0:
            return _TOO_LARGE
        until = time.monotonic() + _BEFORE_THE_RECHECK * seconds
        decrease = check.decrease(samples.family, samples.bound, samples.motion, U, piece)
        finding = search.decide(decrease.family, 0.0, until, decrease)
        if finding.proof is not None:
            return (
                (piece, finding.proof) if check.holds(decrease, piece, finding.proof) else _REFUSED
            )
        if finding.point is None:
            return f"its decrease along their motion is not: {finding.reason}"
        samples.add(decrease.family.box.standard(finding.point[None])[0])
    return _NO_MATRIX


def _recheck_seconds(family: Family) -> float:
    """About the least that a decrease takes to build and recheck, which nothing can interrupt."""
    return 1e-5 * len(family.states) ** 3 * (4 if family.time.dt else 1)


def _halves(samples: Samples, deadline: float) -> list[tuple[Array, Array]]:
    """The box cut across its widest constant parameter, the harder half last. Nothing, if even the
    hardest of the constant values has no matrix."""
    centre, radius = samples.centre, samples.radius
    widths = np.where(np.isin(np.arange(len(centre)), samples.motion.axes), 0, radius)
    if not widths.max() > _NARROWEST or time.monotonic() > deadline:
        return []
    hardest = samples.hardest[: len(centre)]
    line = centre + widths * hardest, radius - widths
    if Samples(samples.family, samples.bound, samples.motion, *line).lyapunov(deadline) is None:
        return []
    axis = widths.argmax()
    step = np.eye(len(centre))[axis] * radius / 2
    signs = (-1, 1) if hardest[axis] > 0 else (1, -1)
    return [(centre + sign * step, radius - step) for sign in signs]
