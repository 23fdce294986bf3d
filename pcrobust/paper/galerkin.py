"""The gain of Tadiparthi and Bhattacharya, from a Riccati solve.

The optimum of their first program is the Riccati solution of the surrogate, and their second
program is a weighted least-squares problem.
"""

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.basis import Basis
from pcrobust.errors import DesignError
from pcrobust.numerics.stacks import finite
from pcrobust.systems.family import Family
from pcrobust.systems.surrogate import project
from pcrobust.systems.weights import Weights

_PAPERS_ORDER = 7


def default_order(plant: Family, most_states: int) -> int:
    """The paper's order, or the highest from 1 whose surrogate has at most `most_states`."""
    sizes = [multi.count(len(plant.box), k) * len(plant.states) for k in range(_PAPERS_ORDER + 1)]
    return max(sum(size <= most_states for size in sizes) - 1, 1)


def block_weights(basis: Basis) -> Array:
    """The weight of each term in the second program, for an orthonormal basis.

    The gain depends on how the basis is scaled. The authors scale Legendre's polynomials to
    Pₖ(1) = 1, so that E[Pₖ²] = 1/(2k + 1). Other distributions keep the weight one.
    """
    is_uniform = np.array([law.family == "uniform" for law in basis.parameters.laws], dtype=bool)
    return np.asarray(1 / (2.0 * basis.indices[:, is_uniform] + 1).prod(axis=1))


def galerkin_gain(plant: Family, weights: Weights, bound: float, order: int) -> Array:
    """The gain on the whole state, for the plant shifted by the `bound` on its poles.

    K = −(Σᵢ hᵢSᵢᵢ)⁻¹ Σᵢ hᵢTᵢᵢ, with S = R + BᵀPB and T = Nᵀ + BᵀPA those of the surrogate, and h
    the `block_weights`.
    """
    model = project(plant, weights, order)
    A, B = plant.time.shifted(model.A_pc[None], model.B_pc[None], bound)
    P, _ = plant.time.riccati(A, B, model.Q_pc, model.R_pc, model.N_pc)
    if not finite(P)[0]:
        raise unstabilisable_surrogate(order)
    h = block_weights(model.basis)
    S, T = (
        np.einsum("i,iaib->ab", h, M.reshape(len(h), len(plant.inputs), len(h), -1))
        for M in plant.time.gain_terms(A, B, P, model.R_pc, model.N_pc)
    )
    return np.asarray(-np.linalg.solve(S, T))


def unstabilisable_surrogate(order: int) -> DesignError:
    return DesignError(
        f"no gain was found: the Galerkin surrogate of order {order} has a mode that cannot be "
        "stabilised. It is not proved that none exists. Try another order, or method='optimal'"
    )
