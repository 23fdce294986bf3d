"""`surrogate`, for a user's plant."""

from pcrobust import _checks
from pcrobust._types import Matrix, Weight
from pcrobust.errors import InputError
from pcrobust.models.arguments import connect
from pcrobust.models.plant import Plant
from pcrobust.systems.surrogate import Surrogate, project


def surrogate(
    plant: Plant,
    Q: Weight,
    R: Weight | None,
    *,
    order: int,
    N: Matrix | None = None,
    normalization: str = "orthonormal",
) -> Surrogate:
    """Project the plant and its cost on the polynomials of total degree at most `order`.

    The matrices are contractions of the plant's coefficients with the triple products.

    Examples
    --------
    >>> plant = Plant.from_sympy([["0.5 + 0.3*z"]], [1], {"z": (-1, 1)}, dt=1)
    >>> surrogate(plant, 1, 1, order=1, normalization="classical").A_pc
    array([[0.5, 0.1],
           [0.3, 0.5]])
    """
    loop = connect(plant, None)
    weights = loop.weights(Q, R, N)
    if weights.outputs.any():
        raise InputError("the surrogate takes weights on states and inputs, and none on outputs")
    return project(loop.plant, weights, _checks.integer(order, "order"), normalization)
