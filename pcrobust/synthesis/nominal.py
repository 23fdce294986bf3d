"""Plain LQR at the mean of the parameters."""

from pcrobust._checks import Array
from pcrobust.linalg.stacks import finite
from pcrobust.models.plant import Plant
from pcrobust.synthesis import obstacles
from pcrobust.systems.weights import Weights


def nominal_solution(plant: Plant, weights: Weights, bound: float) -> tuple[Array, Array]:
    """The Riccati solution P and the gain K that keeps the mean member's poles within the bound."""
    obstacles.require_detectable(plant, weights)
    A, B = plant._time.shifted(*plant._matrices(plant._box.mean), bound)
    P, K = plant._time.riccati(A, B, weights.Q, weights.R, weights.N)
    if not finite(K)[0]:
        raise obstacles.riccati_failure(plant, weights, bound)
    return P[0], K[0]
