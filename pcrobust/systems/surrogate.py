"""The Galerkin surrogate: the deterministic system that the chaos coefficients obey.

See Fisher and Bhattacharya, "Linear quadratic regulation of systems with stochastic parameter
uncertainties", Automatica 45(12), 2009.
"""

from dataclasses import dataclass, field

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable
from pcrobust._types import Matrix
from pcrobust.chaos import indices as multi
from pcrobust.chaos.basis import Basis, norms_of
from pcrobust.chaos.expansion import Expansion
from pcrobust.formulas.enclosure import as_polynomial
from pcrobust.systems.family import Family
from pcrobust.systems.labels import Labels, in_order
from pcrobust.systems.weights import Weights
from pcrobust.verifier.formula import block

_MATRICES_IN_A_RICCATI_SOLVE = 20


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
    _names: Labels = field(default=Labels(), kw_only=True)

    def closed_loop(self, K: Matrix) -> Array:
        """A_pc + B_pc (I ⊗ K)."""
        terms = len(self.basis)
        K = in_order(K, "K", self._names.inputs, self._names.states)
        K = _checks.matrix(K, "K", len(self.R_pc) // terms, len(self.Q_pc) // terms)
        return np.asarray(self.A_pc + self.B_pc @ np.kron(np.eye(terms), K))

    def __str__(self) -> str:
        return (
            f"Galerkin surrogate of order {self.basis.order} ({self.basis.normalization}): "
            f"{len(self.basis)} terms, {len(self.Q_pc)} states, {len(self.R_pc)} inputs"
        )


def project(
    family: Family, weights: Weights, order: int, normalization: str = "orthonormal"
) -> Surrogate:
    """Contract the coefficients of [A B] with the triple products of the basis of `order`."""
    (n, m), terms = family.B.shape, multi.count(len(family.box), order)
    _checks.require_memory(
        _MATRICES_IN_A_RICCATI_SOLVE * (terms * (n + m)) ** 2,
        f"the surrogate of order {order}, with {terms * n:,} states,",
        "Lower the order.",
    )
    expansion = chaos_expansion(family)
    basis = Basis(expansion.parameters, order, normalization=normalization)
    norms = norms_of(basis)
    blocks = expansion.galerkin(basis.indices).reshape(terms, n, terms, n + m)
    blocks = blocks * (norms / norms[:, None])[:, None, :, None]
    A_pc, B_pc = (part.reshape(terms * n, -1) for part in np.split(blocks, [n], axis=-1))
    Q_pc, R_pc, N_pc = (np.kron(np.diag(norms**2), W) for W in (weights.Q, weights.R, weights.N))
    names = Labels(family.states, family.inputs)
    return Surrogate(basis, A_pc, B_pc, Q_pc, R_pc, N_pc, family.time.dt, _names=names)


def chaos_expansion(family: Family) -> Expansion:
    """[A B] in the orthonormal basis that the paper's methods use.

    A polynomial keeps its normal and gamma distributions whole, with Hermite and Laguerre bases.
    Any other unbounded one is cut to the box, so that no fit is extrapolated.
    """
    polynomial = as_polynomial(block([[family.A, family.B]]), family.box)
    if polynomial is None:
        return family.fit.expansion.over(family.box)
    laws = zip(family.parameters.laws, family.box.laws, strict=True)
    kept = (cut if whole.family == "other" else whole for whole, cut in laws)
    return polynomial.over(family.parameters.with_laws(kept))
