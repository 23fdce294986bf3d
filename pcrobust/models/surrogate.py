"""The Galerkin surrogate: the deterministic system that the chaos coefficients obey."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable
from pcrobust.chaos import indices as multi
from pcrobust.chaos.basis import Basis
from pcrobust.chaos.expansion import Expansion
from pcrobust.models.plant import Plant, require_plant


@dataclass(frozen=True, eq=False, repr=False)
class Surrogate(Readable):
    """x_pc⁺ = A_pc x_pc + B_pc u_pc, where x(Δ) ≈ (Φ(Δ) ⊗ I)ᵀ x_pc and Φ is `basis`.

    With G = E[ΦΦᵀ]: A_pc = (G ⊗ I)⁻¹ E[ΦΦᵀ ⊗ A] and B_pc alike; Q_pc = G ⊗ Q, and R_pc and
    N_pc alike. A gain K acts as u_pc = (I ⊗ K) x_pc.
    """

    basis: Basis
    A_pc: Array
    B_pc: Array
    Q_pc: Array
    R_pc: Array
    N_pc: Array
    dt: float

    def closed_loop(self, K: Any) -> Array:
        """A_pc + B_pc (I ⊗ K)."""
        terms = len(self.basis)
        K = _checks.matrix(K, "K", len(self.R_pc) // terms, len(self.Q_pc) // terms)
        return np.asarray(self.A_pc + self.B_pc @ np.kron(np.eye(terms), K))

    def __str__(self) -> str:
        return (
            f"Galerkin surrogate of order {self.basis.order} ({self.basis.normalization}): "
            f"{len(self.basis)} terms, {len(self.Q_pc)} states, {len(self.R_pc)} inputs"
        )


def surrogate(
    plant: Plant, Q: Any, R: Any, *, order: int, N: Any = None, normalization: str = "orthonormal"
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
    n, m = len(require_plant(plant).states), len(plant.inputs)
    weights = plant._weights(Q, R, N)
    terms = multi.count(len(plant.parameters), _checks.integer(order, "order"))
    # A Riccati solve holds about this many matrices of the surrogate's size.
    _checks.require_memory(
        20 * (terms * (n + m)) ** 2,
        f"the surrogate of order {order}, with {terms * n:,} states,",
        "Lower the order.",
    )
    expansion = chaos_expansion(plant)
    basis = Basis(expansion.parameters, order, normalization=normalization)
    norms = basis._norms
    A_pc, B_pc = (
        expansion.with_coefficients(part).galerkin(basis.indices)
        * np.kron(norms / norms[:, None], np.ones(part.shape[1:]))
        for part in plant._split(expansion.coefficients)
    )
    Q_pc, R_pc, N_pc = (np.kron(np.diag(norms**2), W) for W in (weights.Q, weights.R, weights.N))
    return Surrogate(basis, A_pc, B_pc, Q_pc, R_pc, N_pc, plant.dt)


def chaos_expansion(plant: Plant) -> Expansion:
    """[A B] in the orthonormal basis that the paper's methods use.

    A polynomial plant keeps its normal and gamma laws whole, with Hermite and Laguerre bases.
    Any other unbounded law is cut to the plant's box, so that no fit is extrapolated.
    """
    expansion = plant._source.fit.expansion
    laws = zip(plant._parameters.laws, plant._box.laws, strict=True)
    kept = (
        whole if is_polynomial(plant) and whole.family != "other" else cut for whole, cut in laws
    )
    return expansion.over(plant._parameters.with_laws(kept))


def is_polynomial(plant: Plant) -> bool:
    """Whether the plant's expansion is known to hold outside its box too."""
    return plant._source.exact and not plant._source.fit.errors.any()
