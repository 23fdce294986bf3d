"""What is left of a solver's claim after a recheck in floating point that no scaling can fool.

A solver stops when its residuals are small in the units that it was given. Here a residual counts
as small only beside the terms of its own equation, at the point itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.lmi.program import TOLERANCE, Program
from pcrobust.numerics.cones import (
    Cones,
    Iterate,
    Matrices,
    Newton,
    Pencils,
    combination,
    inner,
    triangular_factor,
)
from pcrobust.numerics.stacks import EPS


@dataclass(frozen=True)
class RecheckSettings:
    most_steps: int = 10
    """That make the point and the dual feasible. Without an interior, each gains a factor."""
    to_the_edge: float = 0.99
    dual_error: float = 1e-9
    """What is allowed in an equation of the dual, beside its terms."""
    certificate_error: float = 1e-14
    """The same in a certificate of infeasibility, when Σ tr Z = 1."""
    least_gap: float = 1e-10
    """The least value of −⟨F₀, Z⟩ that counts in such a certificate."""
    most_refinements: int = 60


_SETTINGS = RecheckSettings()


class Rechecked(NamedTuple):
    x: Array
    value: float
    violation: float
    """The worst error in a constraint, relative to its terms."""
    error: float
    """How far the optimum can be from the value. It is infinite without a feasible dual."""
    iterate: Iterate | None = None
    sensitivity: float = 0.0
    """How far the optimum would move if each row had to keep all its terms to spare, to first
    order."""

    @property
    def gap(self) -> float:
        return self.error / abs(self.value) if self.value else np.inf if self.error else 0.0


def iterate_of(cones: Cones, y: Array, factors: Matrices) -> Iterate:
    """From a solver's point and its dual Z = LLᵀ. The slack is F(y), lifted where it is too low."""
    values = cones(y)
    products = [np.linalg.eigh(L.mT @ F @ L) for F, L in zip(values, factors, strict=True)]
    mean = np.mean(np.concatenate([np.abs(x).ravel() for x, _ in products])) or 1e-100
    levels = [np.sqrt(np.maximum(np.abs(x), mean * np.where(x > 0, 1e-3, 1))) for x, _ in products]
    parts = zip(factors, products, levels, strict=True)
    return Iterate(y, [L @ U / np.sqrt(x)[:, None] for L, (_, U), x in parts], levels)


@np.errstate(all="ignore")
def rechecked(program: Program, start: Iterate) -> Rechecked:
    """The point and the dual, each moved to the nearest that is feasible, and their gap.

    Nearness is measured in the iterate's own scaling, where a step below one stays in the cone.
    """
    cones, now = program.cones, start
    has_objective = bool(cones.objective[1:].any())
    first_terms = _dual_residual(cones, now.factors)[1]

    def dual_error(factors: Matrices) -> float:
        """Where a part of Z must vanish, so do its terms. Those at the start then count."""
        residual, terms = _dual_residual(cones, factors)
        return float(np.max(np.abs(residual) / np.maximum(terms, first_terms), initial=0))

    for step in range(_SETTINGS.most_steps + 1):
        x, value, violation = program.point(now.y)
        is_dual = not has_objective or (
            step > 0 and dual_error(now.factors) <= _SETTINGS.dual_error
        )
        if (is_dual and violation <= TOLERANCE / 100) or step == _SETTINGS.most_steps:
            break
        try:
            now = _towards_feasible(cones, now, has_objective)
        except np.linalg.LinAlgError:
            break
    if not has_objective:
        return Rechecked(x, value, violation, 0.0, now)
    factors: Matrices | None = now.factors
    if not is_dual:
        factors = _refined(cones, now.factors, dual_error, _SETTINGS.dual_error)
    if factors is None:
        return Rechecked(x, value, violation, np.inf, now)
    # Weak duality. Rounding, and the effect of what is left of each residual, count against it.
    pairs = list(zip(cones.stacks, factors, strict=True))
    sensitivity = float(sum(np.vdot(F.terms(now.y), (L**2).sum(axis=2)) for F, L in pairs))
    error = sum(np.abs(np.linalg.eigvalsh(L.mT @ F(now.y) @ L)).sum() for F, L in pairs)
    error += np.abs(_dual_residual(cones, factors)[0]) @ np.abs(now.y[1:])
    error += abs(value - cones.objective @ now.y) + EPS * sensitivity
    return Rechecked(x, value, violation, float(error), now, sensitivity)


def _towards_feasible(cones: Cones, now: Iterate, has_objective: bool) -> Iterate:
    newton = Newton(cones, now)
    nothing = 0 * newton.dual_residual
    dy, lack = newton.split(combination((-1, newton.primal_residual)), nothing)
    dS, dZ = combination((-1, lack)), combination((0, lack))
    if has_objective:
        _, dZ = newton.split(dZ, -newton.dual_residual)
    edge = _SETTINGS.to_the_edge
    primal, dual = (edge / max(edge, now.shrinkage(change)) for change in (dS, dZ))
    if not np.isfinite(dy).all():
        raise np.linalg.LinAlgError("the Newton equations are singular")
    return now.moved(primal * dy, combination((primal, dS)), combination((dual, dZ)))


def _dual_residual(cones: Cones, factors: Matrices) -> tuple[Array, Array]:
    """cₖ − ⟨Fₖ, Z⟩ for k ≥ 1, and the size of its terms."""
    residual, terms = cones.objective.copy(), np.abs(cones.objective)
    for (F, unknowns), L in zip(cones.stacks, factors, strict=True):
        flat, roots = F.reshape(*F.shape[:2], -1), np.linalg.norm(L, axis=2, keepdims=True)
        Z, largest = ((M @ M.mT).reshape(len(L), -1, 1) for M in (L, roots))
        residual[unknowns] -= (flat @ Z).sum(axis=(0, 2))
        terms[unknowns] += (np.abs(flat) @ largest).sum(axis=(0, 2))
    return residual[1:], terms[1:]


@np.errstate(all="ignore")
def is_certificate(cones: Cones, factors: Matrices | None) -> bool:
    """Whether a solver's Z = LLᵀ can be refined to a certificate of infeasibility.

    Matrices Z ⪰ 0 with ⟨Fₖ, Z⟩ = 0 for k ≥ 1 and ⟨F₀, Z⟩ < 0 exclude every point. A solver meets
    the equations to 1e-8, which excludes only points below 1e8: a hard problem has its solution
    there. So Z is refined, and believed only if the equations then hold to rounding.
    """
    if factors is None or not all(np.isfinite(L).all() for L in factors):
        return False
    # With F₀ as one more unknown, the gap is held. Otherwise Z would simply shrink.
    stacks = [Pencils(F, unknowns + 1) for F, unknowns in cones.stacks]
    size = np.sqrt(inner(factors, factors))
    factors, wanted = [L / size for L in factors], np.zeros(len(cones.objective) + 1)
    wanted[1] = -_dual_residual(Cones(stacks, wanted), factors)[0][0]
    equations = Cones(stacks, wanted)

    def error(factors: Matrices) -> float:
        residual, size = _dual_residual(equations, factors)[0], inner(factors, factors)
        has_gap = residual[0] - wanted[1] >= _SETTINGS.least_gap * size
        return float(np.abs(residual[1:]).max() / size) if has_gap else np.inf

    return _refined(equations, factors, error, _SETTINGS.certificate_error, False) is not None


def _refined(
    cones: Cones,
    factors: Matrices,
    error: Callable[[Matrices], float],
    allowed: float,
    is_relative: bool = True,
) -> Matrices | None:
    """Factors of a Z that meets the dual's equations, or None if the error stops falling.

    Gauss–Newton steps on the factors keep Z semidefinite, also where it must be singular. If they
    are relative, each row changes in proportion to its own size.
    """
    history = [np.inf] * 4
    while not (left := error(factors)) <= allowed:
        if not left < history[-4] / 2 or len(history) > _SETTINGS.most_refinements:
            return None
        history.append(left)
        rows = [np.linalg.norm(L, axis=2, keepdims=True) ** is_relative for L in factors]
        parts = list(zip(cones.stacks, factors, rows, strict=True))
        slopes = (
            ((W[:, None] * F @ L[:, None]).reshape(*F.shape[:2], -1), unknowns[None])
            for (F, unknowns), L, W in parts
        )
        U = triangular_factor(slopes, len(cones.objective))[:, 1:]
        if not np.isfinite(U).all():
            return None
        sizes = np.linalg.norm(U, axis=0)
        inverse = np.linalg.pinv(U / np.where(sizes > 0, sizes, np.inf), rtol=1e-13)
        inverse /= np.where(sizes > 0, sizes, np.inf)[:, None]
        u = np.append(0, inverse @ (inverse.T @ _dual_residual(cones, factors)[0]) / 2)
        factors = [L + W**2 * F(u) @ L for F, L, W in parts]
    return factors
