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
)
from pcrobust.numerics.semidefinite import diagonal
from pcrobust.numerics.stacks import EPS, chunks


@dataclass(frozen=True)
class RecheckSettings:
    most_steps: int = 12
    """That make the point and the dual feasible. Without an interior, each gains a factor."""
    to_the_edge: float = 0.95
    dual_error: float = 1e-9
    """What is allowed in an equation of the dual, beside its terms."""
    vanishing: float = 1e-7
    """Where a part of Z must vanish, so do its terms. The solver's error must fall by this."""
    certificate_error: float = 1e-14
    """What is allowed in an equation of a certificate of infeasibility, when Σ tr Z = 1."""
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


def rechecked(program: Program, start: Iterate) -> Rechecked:
    """The point and the dual, each made feasible by a few of Newton's steps, and their gap."""
    cones, now = program.cones, start
    has_objective = bool(cones.objective[1:].any())
    allowed = _SETTINGS.dual_error * _dual_terms(cones, now.factors)
    allowed += _SETTINGS.vanishing * np.abs(_dual_residual(cones, now.factors))

    def dual_error(factors: Matrices) -> float:
        """In units of what is allowed."""
        return float(np.max(np.abs(_dual_residual(cones, factors)) / allowed))

    # Without an interior on one side, the other drifts off. So the first that is feasible is kept.
    y, (x, value, violation) = now.y, program.point(now.y)
    factors, least = now.factors, np.inf if has_objective else 0.0
    for _ in range(_SETTINGS.most_steps):
        if violation <= TOLERANCE / 100 and least <= 1:
            break
        try:
            now = _towards_feasible(cones, now)
        except np.linalg.LinAlgError:
            break
        if violation > TOLERANCE / 100 and (found := program.point(now.y))[2] < violation:
            y, (x, value, violation) = now.y, found
        if least > 1 and (left := dual_error(now.factors)) < least:
            factors, least = now.factors, left
    if not has_objective:
        return Rechecked(x, value, violation, 0.0, start)
    if not (feasible := _refined(cones, factors, dual_error, 1)):
        return Rechecked(x, value, violation, np.inf, start)
    # Weak duality. Rounding, and the effect of what is left of each residual, count against it.
    pairs = list(zip(cones.stacks, feasible, strict=True))
    sensitivity = float(sum(np.vdot(F.terms(y), (L**2).sum(axis=2)) for F, L in pairs))
    error = sum(np.abs(np.linalg.eigvalsh(L.mT @ F(y) @ L)).sum() for F, L in pairs)
    error += np.abs(_dual_residual(cones, feasible)) @ np.abs(y[1:])
    error += abs(value - cones.objective @ y) + EPS * sensitivity
    return Rechecked(x, value, violation, float(error), start, sensitivity)


def _towards_feasible(cones: Cones, now: Iterate) -> Iterate:
    """Newton's step to the central path at the present gap, which ends both residuals if it can."""
    newton = Newton(cones, now)
    mean = now.gap / sum(x.size for x in now.levels)
    target = [diagonal(mean / x - x) for x in now.levels]
    right = combination((1, target), (-1, newton.primal_residual))
    dy, dZ = newton.split(right, -newton.dual_residual)
    dS = combination((1, target), (-1, dZ))
    if not np.isfinite(dy).all():
        raise np.linalg.LinAlgError("the Newton equations are singular")
    primal, dual = (_length(now.shrinkage(change)) for change in (dS, dZ))
    return now.moved(primal * dy, combination((primal, dS)), combination((dual, dZ)))


def _length(shrinkage: float) -> float:
    """A full step that ends near the edge shows that there is no interior. It is nearly taken."""
    edge = 1 - np.clip(abs(shrinkage - 1), 1e-4, 1 - _SETTINGS.to_the_edge)
    return float(edge / max(edge, shrinkage))


def _dual_residual(cones: Cones, factors: Matrices) -> Array:
    """cₖ − ⟨Fₖ, Z⟩ for k ≥ 1."""
    residual = cones.objective.copy()
    for stack, L in zip(cones.stacks, factors, strict=True):
        residual[stack.unknowns] -= stack.adjoint(L @ L.mT)
    return residual[1:]


def _dual_terms(cones: Cones, factors: Matrices) -> Array:
    """The sizes of the terms in those equations, for any Z with this diagonal."""
    terms = np.abs(cones.objective)
    for (F, unknowns), L in zip(cones.stacks, factors, strict=True):
        roots = np.linalg.norm(L, axis=2, keepdims=True)
        terms[unknowns] += Pencils(np.abs(F), unknowns).adjoint(roots @ roots.mT)
    return np.asarray(terms[1:])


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
    wanted[1] = -_dual_residual(Cones(stacks, wanted), factors)[0]
    equations = Cones(stacks, wanted)

    def error(factors: Matrices) -> float:
        residual, size = _dual_residual(equations, factors), inner(factors, factors)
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
        U = np.vstack([_qr_factor(F, L, W, len(cones.objective)) for F, L, W in parts])
        if not np.isfinite(U).all():
            return None
        sizes = np.linalg.norm(U, axis=0)
        inverse = np.linalg.pinv(U / np.where(sizes > 0, sizes, np.inf), rtol=1e-13)
        inverse /= np.where(sizes > 0, sizes, np.inf)[:, None]
        u = np.append(0, inverse @ (inverse.T @ _dual_residual(cones, factors)) / 2)
        factors = [L + W**2 * F(u) @ L for F, L, W in parts]
    return factors


def _qr_factor(stack: Pencils, L: Array, W: Array, width: int) -> Array:
    """The R of a QR factorisation of the matrix whose column k ≥ 1 holds W·Fₖ·L."""
    F, unknowns = stack
    R = np.zeros((0, len(unknowns)))
    for part in chunks(len(F), F[0].size, max(2**20, 8 * len(unknowns) ** 2)):
        slopes = W[part, None] * F[part] @ L[part, None]
        rows = np.moveaxis(slopes, 1, -1).reshape(-1, len(unknowns))
        R = np.asarray(np.linalg.qr(np.vstack([R, rows]), mode="r"))
    return Pencils(R[..., None, None], unknowns).on_all(width)[:, 1:, 0, 0]
