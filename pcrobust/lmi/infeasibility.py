"""The recheck of a solver's claim that no point is feasible.

Matrices Z ⪰ 0 with Σ tr(Z F[k]) = 0 for k ≥ 1 and Σ tr(Z F[0]) < 0 exclude every point. A solver
meets the equations to 1e-8, which excludes only points below 1e8: a hard problem has its solution
there. So Z is refined, and believed only if the equations then hold to rounding.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from pcrobust._checks import Array

_ROUNDING = 1e-14
"""The error that is allowed in the equations, when Σ tr Z = 1."""
_LEAST_GAP = 1e-10
"""The least value of −Σ tr(Z F[0]) that counts, when Σ tr Z = 1."""
_MOST_STEPS = 60
"""Of the Gauss–Newton refinement."""


def is_certificate(stacks: Sequence[Array], duals: Array | None) -> bool:
    """Whether a claim's `duals` for the equilibrated `stacks` can be refined to a certificate.

    Gauss–Newton steps on the factors of Z = LLᵀ keep it semidefinite, also where it is singular.
    """
    if duals is None or not np.isfinite(duals).all():
        return False
    ends = np.cumsum([F[:, 0].size for F in stacks])[:-1]

    def split(flat: Array) -> list[Array]:
        parts = zip(stacks, np.split(flat, ends), strict=True)
        return [part.reshape(F[:, 0].shape) for F, part in parts]

    roots = (V * np.sqrt(np.abs(w))[:, None] for w, V in map(np.linalg.eigh, split(duals)))
    factors = np.concatenate([L.ravel() for L in roots])
    history = [np.inf] * 4
    while factors.any() and len(history) < _MOST_STEPS:
        factors /= np.linalg.norm(factors)
        products = (F @ L[:, None] for F, L in zip(stacks, split(factors), strict=True))
        slopes = np.hstack([FL.swapaxes(0, 1).reshape(FL.shape[1], -1) for FL in products])
        traces = slopes @ factors
        if -traces[0] < _LEAST_GAP:
            return False
        if (left := np.abs(traces[1:]).max()) <= _ROUNDING:
            return True
        if left > history[-4] / 2:
            return False
        history.append(left)
        # The gap is held, or else Z would simply shrink.
        traces[0] = 0
        factors -= scipy.linalg.lstsq(2 * slopes, traces, lapack_driver="gelsy")[0]
    return False
