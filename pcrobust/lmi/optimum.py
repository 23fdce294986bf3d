"""Solve, recheck, and solve again about the answer until it is good enough."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.errors import SolverError
from pcrobust.lmi import solvers
from pcrobust.lmi.program import TOLERANCE, Program
from pcrobust.lmi.recheck import Rechecked, is_certificate, iterate_of, rechecked
from pcrobust.numerics import self_dual
from pcrobust.numerics.cones import Cones, Iterate, Pencils, congruent
from pcrobust.numerics.self_dual import Answer, PathSettings

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OptimumSettings:
    aim: float = 1e-6
    """A relative gap above this is worth another solve."""
    largest_gap: float = 1e-4
    """That "optimal" may have."""
    further_solves: int = 2
    rough_gap: float = 1e-2
    """An answer with a larger gap is too far off to scale the next solve by."""
    zero: float = 3e-9
    """An optimum that stays this near zero, beside the objective's terms, is taken to be zero."""
    prices: tuple[float, ...] = (2e-7, 3e-6, 5e-5)
    """The parts of the objective that are given up in turn, for a point that can be proved."""


_SETTINGS = OptimumSettings()


class Judgement(NamedTuple):
    status: str
    claimed: str
    point: Rechecked | None = None
    gap: float | None = None
    is_proved: bool = False


@np.errstate(all="ignore")
def optimise(
    program: Program, solver: str, max_iterations: int, proves: Callable[[Array], bool] | None
) -> Judgement:
    """With `proves`, only a point x that it accepts is optimal."""
    if program.is_contradictory:
        return Judgement("infeasible", "infeasible")
    search = _Attempts(program, solver, max_iterations)
    if program.has_free_descent:
        judgement = Judgement("unbounded", "unbounded")
    else:
        judgement = search.optimum()
    if judgement.status == "unbounded":
        # The claim is only that a direction of descent exists. There may be no point to start from.
        start = _Attempts(program.without_objective(), solver, max_iterations).optimum().status
        status = {"optimal": "unbounded", "infeasible": "infeasible"}.get(start, "unknown")
        return judgement._replace(status=status)
    if proves and judgement.point:
        if proved := search.proved(judgement.point, judgement.claimed, proves):
            return proved._replace(is_proved=True)
        if judgement.status == "optimal":
            return judgement._replace(status="inaccurate")
    return judgement


class _Attempts:
    def __init__(self, program: Program, solver: str, max_iterations: int) -> None:
        self._program, self._cones = program, program.cones
        self._solver, self._max_iterations = solver, max_iterations

    def optimum(self) -> Judgement:
        cones = self._cones
        if len(cones.objective) == 1:
            return self._judged(self._rechecked(Answer("optimal", np.zeros(0))), "optimal")
        fault = None
        try:
            answer = solvers.solve(cones, self._solver, self._max_iterations)
        except SolverError as error:
            answer, fault = Answer("unknown"), error
        claimed = answer.status
        if claimed == "infeasible" and is_certificate(cones, answer.factors):
            return Judgement("infeasible", claimed)
        best = self._rechecked(answer)
        # Whoever lowers the limit on iterations wants no further ones.
        is_cut_short = claimed == "unknown" and self._max_iterations < solvers.MAX_ITERATIONS
        centre = best and best.iterate
        if self._solver != "builtin" and not is_cut_short and _badness(best) > _SETTINGS.rough_gap:
            # The built-in solver does not mind a poor scaling, so it finds a better one.
            rough = PathSettings(gap=_SETTINGS.rough_gap / 10)
            answer = self_dual.minimise(cones, self._max_iterations, rough)
            if answer.status == "infeasible" and is_certificate(cones, answer.factors):
                return Judgement("infeasible", claimed)
            centre = self._iterate(answer)
        if answer.status == "unbounded":
            return Judgement("unbounded", claimed)
        for _ in range(0 if is_cut_short else _SETTINGS.further_solves):
            if centre is None or _badness(best) <= _SETTINGS.aim:
                break
            answer = self._solved_about(centre, 0.0)
            if (found := self._rechecked(answer)) is None:
                break
            centre = found.iterate
            if _rank(found) < _rank(best):
                best, claimed = found, answer.status
        if best is None and fault:
            raise fault
        return self._judged(best, claimed)

    def proved(
        self, best: Rechecked, claimed: str, proves: Callable[[Array], bool]
    ) -> Judgement | None:
        """Of a point that is proved: the best, or one that lies further inside."""
        if proves(best.x):
            return self._judged(best, claimed)
        if best.iterate is None or best.violation > TOLERANCE:
            return None
        for price in _SETTINGS.prices:
            found = self._rechecked(self._solved_about(best.iterate, self._margin(best, price)))
            if found and proves(found.x):
                error = min(found.error, best.error + abs(found.value - best.value))
                return self._judged(found._replace(error=error), claimed)
        return None

    def _margin(self, best: Rechecked, price: float) -> float:
        """The part of its terms that each row can keep to spare, for a part of the objective."""
        affordable = abs(best.value) / best.sensitivity if best.sensitivity else 1e-2
        return price * min(affordable, 1)

    def _judged(self, point: Rechecked | None, claimed: str) -> Judgement:
        if point is None:
            return Judgement("unknown", claimed)
        gap = point.gap
        if gap > _SETTINGS.largest_gap and abs(point.value) <= 2 * point.error:
            # No relative gap is small at zero. The terms may cancel there, or all vanish.
            size, zero = np.abs(self._cones.objective).sum(), _SETTINGS.zero
            terms = point.sensitivity + abs(self._cones.objective[0])
            if point.error <= zero * min(size, max(terms, zero * size)):
                gap = point.error / size
        is_optimal = point.violation <= TOLERANCE and gap <= _SETTINGS.largest_gap
        status = "optimal" if is_optimal else "inaccurate" if claimed == "optimal" else "unknown"
        return Judgement(status, claimed, point, float(gap))

    def _iterate(self, answer: Answer) -> Iterate | None:
        if answer.point is None or answer.factors is None:
            return None
        if not all(np.isfinite(M).all() for M in (answer.point, *answer.factors)):
            return None
        return iterate_of(self._cones, np.append(1, answer.point), answer.factors)

    def _rechecked(self, answer: Answer) -> Rechecked | None:
        if start := self._iterate(answer):
            found = rechecked(self._program, start)
        elif answer.point is not None and np.isfinite(answer.point).all():
            error = np.inf if self._cones.objective[1:].any() else 0.0
            found = Rechecked(*self._program.point(np.append(1, answer.point)), error)
        else:
            return None
        figures = answer.status, found.value, found.violation, found.gap
        _log.info("claimed %s: value %.9g, violation %.1g, gap %.1g", *figures)
        return found

    def _solved_about(self, centre: Iterate, margin: float) -> Answer:
        """A solve in coordinates where the centre is the origin, and its S and Z are near I.

        Each row is asked to keep `margin` times its terms to spare.
        """
        cones, root = self._cones, np.sqrt(centre.gap / sum(x.size for x in centre.levels))
        scalings = [R / np.sqrt(root) for R in centre.R]
        stacks, squares = [], np.zeros(len(cones.objective))
        for stack, R in zip(cones.stacks, scalings, strict=True):
            F = stack.coefficients.copy()
            F[:, 0] = stack(centre.y) - margin * stack.terms(centre.y)[:, None] * np.eye(R.shape[1])
            G = congruent(F, R)
            stacks.append(Pencils((G + G.mT) / 2, stack.unknowns))
            squares[stack.unknowns] += np.einsum("bkij,bkij->k", G, G)
        scales = np.append(1, squares[1:] ** -0.5)
        for G, unknowns in stacks:
            G *= scales[unknowns, None, None]
        objective = np.append(0, (cones.objective * scales)[1:]) / root**2
        # The new objective is only the change from the centre's, so it needs fewer digits.
        needed = float(solvers.GAP * abs(cones.objective @ centre.y) / centre.gap)
        moved, gap = Cones(stacks, objective), min(max(needed, solvers.GAP), _SETTINGS.rough_gap)
        try:
            answer = solvers.solve(moved, self._solver, self._max_iterations, gap)
        except SolverError:
            return Answer("unknown")
        if answer.point is None:
            return Answer("unknown")
        pairs = zip(scalings, answer.factors or [], strict=False)
        factors = [root * R @ L for R, L in pairs] or None
        return Answer(answer.status, centre.y[1:] + scales[1:] * answer.point, factors)


def _badness(point: Rechecked | None) -> float:
    return point.gap if point and point.violation <= TOLERANCE else np.inf


def _rank(point: Rechecked | None) -> tuple[float, ...]:
    """Lower is better: first feasible, and then near the optimum."""
    return (max(point.violation, TOLERANCE), point.error, point.value) if point else (np.inf,)
