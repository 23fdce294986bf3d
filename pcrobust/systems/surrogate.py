"""The Galerkin surrogate: the deterministic system that the chaos coefficients obey.

See Fisher and Bhattacharya, "Linear quadratic regulation of systems with stochastic parameter
uncertainties", Automatica 45(12), 2009.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable
from pcrobust._types import Matrix
from pcrobust.chaos import indices as multi
from pcrobust.chaos.basis import Basis, norms_of
from pcrobust.chaos.expansion import Expansion
from pcrobust.chaos.fitting import entry_error
from pcrobust.chaos.resolution import NOTABLE_ERROR, projection
from pcrobust.errors import AccuracyWarning, warn
from pcrobust.formulas.enclosure import as_polynomial, is_bounded_by_data
from pcrobust.formulas.parts import parts_of
from pcrobust.formulas.values import values_at
from pcrobust.numerics.stacks import repeated
from pcrobust.systems.family import Family
from pcrobust.systems.labels import Labels, in_order
from pcrobust.systems.weights import Weights
from pcrobust.verifier.formula import block

_MATRICES_IN_A_RICCATI_SOLVE = 20
_MOST_POINTS = 30_000
_MOST_NUMBERS = 4e6
"""Of a Gauss rule on the plant, and in its values."""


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
    expansion = chaos_expansion(family, 2 * order)
    basis = Basis(expansion.parameters, order, normalization=normalization)
    norms = norms_of(basis)
    blocks = expansion.galerkin(basis.indices).reshape(terms, n, terms, n + m)
    blocks = blocks * (norms / norms[:, None])[:, None, :, None]
    A_pc, B_pc = (part.reshape(terms * n, -1) for part in np.split(blocks, [n], axis=-1))
    Q_pc, R_pc, N_pc = (np.kron(np.diag(norms**2), W) for W in (weights.Q, weights.R, weights.N))
    names = Labels(family.states, family.inputs)
    return Surrogate(basis, A_pc, B_pc, Q_pc, R_pc, N_pc, family.time.dt, _names=names)


def chaos_expansion(family: Family, degree: float = math.inf) -> Expansion:
    """[A B] in the orthonormal basis that the paper's methods use; at least up to a total degree.

    A polynomial keeps its normal and gamma distributions whole, with Hermite and Laguerre bases.
    Any other unbounded one is cut to the box, so that no fit is extrapolated.
    """
    polynomial = as_polynomial(block([[family.A, family.B]]), family.box)
    if polynomial is None:
        return _projected(family, degree)
    laws = zip(family.parameters.laws, family.box.laws, strict=True)
    kept = (cut if whole.family == "other" else whole for whole, cut in laws)
    return polynomial.over(family.parameters.with_laws(kept))


def _projected(family: Family, degree: float) -> Expansion:
    """By a Gauss rule on the plant itself. Its fit stands for it if the user chose that fit's
    degree, if each point would cost a call, or if the rule would be too large."""
    AB = block([[family.A, family.B]])

    def values(x: Array) -> Array:
        return repeated(values_at([AB], family.box, x)[0], len(x))

    found = None
    if family.degree is None and all(part.is_bounded_by_data for part in parts_of(AB)):
        most = min(_MOST_POINTS, _MOST_NUMBERS / math.prod(AB.shape))
        found = projection(values, family.box, degree, most)
    if found is not None:
        expansion, error = found
        words = f"the projection of the plant is inexact, by an estimated {error:.1%} of an entry"
    else:
        expansion = family.fit.expansion.over(family.box)
        # Samples have no plant but their fit.
        error = 0 if is_bounded_by_data(AB) else entry_error(family.fit)
        words = f"the plant's polynomial fit stands for it, and is off by {error:.1%} of an entry"
    if error > NOTABLE_ERROR:
        advice = "Narrow the parameters" if family.degree is None else "Raise the plant's degree"
        warn(f"{words}. {advice}; lqr's default method and certify need no fit", AccuracyWarning)
    return expansion
