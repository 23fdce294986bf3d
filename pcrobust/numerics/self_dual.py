"""The built-in solver of semidefinite programs. It treats each stack of blocks as one array.

It follows the central path of the homogeneous self-dual embedding (Ye, Todd and Mizuno, Math. Oper.
Res., 1994) with Mehrotra's predictor and corrector. The embedding multiplies F₀ and c by a scalar
τ, and adds κ for the amount by which the dual's objective passes the primal's. If there is an
optimum, κ vanishes. Otherwise τ does. After each step, everything is divided by τ.
"""

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.cones import Cones, Iterate, Matrices, Newton, combination, inner
from pcrobust.numerics.semidefinite import corrector

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PathSettings:
    gap: float = 3e-8
    """The relative duality gap at which it stops, with the residuals' effect on the objective."""
    first_slack: float = 1e2
    first_dual: float = 1e3
    """S and Z start as these multiples of I. While they are above the optimum's, steps are long."""
    to_the_edge: tuple[float, float] = (0.85, 0.99)
    """The fraction of the longest step that is taken, after the shortest and the longest predictor.
    Where the path bends, it pays to stay well centred."""
    most_centring: float = 0.4
    least_error: float = 1e-22
    """Beside a unit c. This ends a run whose optimum is zero."""
    patience: int = 4
    """The steps that may fail to lower the residuals, before rounding is taken to rule."""
    vanished: float = 1e8
    """If κ/τ ends up grown by this, there is taken to be no optimum. Its square ends the run."""


class Answer(NamedTuple):
    """What a solver says: "optimal", "infeasible", "unbounded" or "unknown", and its last point."""

    status: str
    point: Array | None = None
    """Without y₀."""
    factors: Matrices | None = None
    """L for each dual Z = LLᵀ. For "infeasible", Z is the certificate."""


_SETTINGS = PathSettings()


@np.errstate(all="ignore")
def minimise(cones: Cones, max_iterations: int, settings: PathSettings = _SETTINGS) -> Answer:
    size = np.linalg.norm(cones.objective[1:]) or 1.0
    status, end = _follow(Cones(cones.stacks, cones.objective / size), max_iterations, settings)
    point = end.y[1:] if status in ("optimal", "unknown") else None
    return Answer(status, point, [np.sqrt(size) * L for L in end.factors])


def _follow(cones: Cones, max_iterations: int, settings: PathSettings) -> tuple[str, Iterate]:
    c = cones.objective
    kappa = first = settings.first_dual * settings.first_slack
    root = (settings.first_dual / settings.first_slack) ** 0.25
    R = [np.tile(root * np.eye(F.shape[-1]), (len(F), 1, 1)) for F, _ in cones.stacks]
    now = best = Iterate(np.eye(len(c))[0], R, [np.full(M.shape[:2], first**0.5) for M in R])
    least_error, idle = np.inf, 0
    for iteration in range(max_iterations + 1):
        newton = Newton(cones, now)
        error = now.gap + abs(inner(newton.primal_residual, newton.middle))
        error += np.abs(now.y) @ np.abs(newton.dual_residual)
        _log.debug("step %d: objective %.9g, error %.2g", iteration, c @ now.y, error)
        if not np.isfinite(error):
            break
        if not c[1:].any() and now.shrinkage(newton.primal_residual) < 0.5:
            return "optimal", now
        size = min(abs(c @ now.y), abs(c[1:] @ now.y[1:]))
        if error <= max(settings.gap * size, settings.least_error):
            return "optimal", now
        # The residuals fall with the gap, until rounding stops them.
        if error < least_error or now.gap > 1e-3 * error:
            best, least_error = now, error
        else:
            idle += 1
        has_vanished = kappa > settings.vanished**2 * first
        if has_vanished or idle > settings.patience:
            break
        if iteration == max_iterations:
            # τ also falls for a while on the way to an optimum that is very far off.
            return "unknown", best
        try:
            now, kappa, length = _step(newton, now, kappa, settings)
        except np.linalg.LinAlgError:
            break
        idle += length < 0.01
    if kappa > settings.vanished * first:
        return "unbounded" if -c[1:] @ now.y[1:] > kappa / 2 else "infeasible", now
    return "unknown", best


def _step(
    newton: Newton, now: Iterate, kappa: float, settings: PathSettings
) -> tuple[Iterate, float, float]:
    """The next iterate and κ, and the length of the step.

    The origin is moved to the present y, so that F₀ becomes F(y). That keeps the terms small.
    """
    middle, primal, dual = newton.middle, newton.primal_residual, newton.dual_residual
    mean = (now.gap + kappa) / (sum(x.size for x in now.levels) + 1)
    gap_residual = -inner(primal, middle) - now.gap - kappa
    # The response to a unit change of τ: Z itself, and a correction.
    u_tau, Z_tau = newton.split(combination((-2, middle), (-1, primal)), -dual)
    Z_tau = combination((1, Z_tau), (1, middle))

    def direction(
        target: Matrices, product: float, share: float
    ) -> tuple[Array, Matrices, Matrices, float, float]:
        """The step with ΔS + ΔZ = target and κΔτ + Δκ = product, which ends a share of each
        residual."""
        right = combination((1, target), (-share, primal))
        u, Z = newton.split(right, -share * dual)
        known = 2 * inner(Z_tau, Z) - inner(Z_tau, right) + share * (gap_residual - u_tau @ dual)
        d_tau = (product - known) / (kappa + inner(Z_tau, Z_tau))
        dZ = combination((1, Z), (d_tau, Z_tau))
        dS = combination((1, target), (-1, dZ))
        return u + d_tau * u_tau, dS, dZ, d_tau, product - kappa * d_tau

    def shrinkage(dS: Matrices, dZ: Matrices, d_tau: float, d_kappa: float) -> float:
        return max(now.shrinkage(dS), now.shrinkage(dZ), -d_tau, -d_kappa / kappa)

    _, dS, dZ, d_tau, d_kappa = direction(combination((-1, middle)), -kappa, 1)
    reach = 1 / max(1, shrinkage(dS, dZ, d_tau, d_kappa))
    centring = min((1 - reach) ** 2, settings.most_centring)
    aims = [corrector(x, centring * mean, S, Z) for x, S, Z in zip(now.levels, dS, dZ, strict=True)]
    product = centring * mean - kappa - d_tau * d_kappa
    target = combination((1, aims), (-1, middle))
    dy, dS, dZ, d_tau, d_kappa = direction(target, product, 1 - centring)
    edge = float(np.interp(reach, (0, 1), settings.to_the_edge))
    length = edge / max(edge, shrinkage(dS, dZ, d_tau, d_kappa))
    growth = 1 + length * d_tau
    if not np.isfinite(dy).all():
        raise np.linalg.LinAlgError("the Newton equations are singular")
    dS, dZ = combination((length, dS)), combination((length, dZ))
    following = now.moved(length / growth * dy, dS, dZ, growth)
    return following, (kappa + length * d_kappa) / growth, length
