"""The one inequality behind every Lyapunov matrix, checked in integers.

On a piece, the system G = [A B; C D] is (N + ES)/d with polynomials N and d, a constant S, and
|E| ≤ R entry by entry. The inequality is, for all such G and some polynomials Θ,

    Θ₁₁ + Θ₁₂G + GᵀΘ₁₂ᵀ − GᵀΘ₂₂G ≻ 0.

It is multiplied by d², and the terms in E are bounded by Young's inequality with diagonal weights.
"""

import math
from typing import NamedTuple

import numpy as np

from pcrobust.verifier.definite import Terms, is_definite_on_box, whitener
from pcrobust.verifier.enclosure import Enclosure
from pcrobust.verifier.numbers import (
    Exact,
    Floats,
    Indices,
    Stack,
    diagonals,
    entries,
    integers,
    matrices,
    transposed,
)
from pcrobust.verifier.proofs import EnclosureBox


class IntegerSystem(NamedTuple):
    """G = (N + E·S/over)/d on [−1, 1]ᵈ, with |E| ≤ R, for each piece of a stack."""

    N: Terms
    d: Terms
    R: Exact
    """Shaped (pieces, ·, ·)."""
    S: Exact
    over: int
    dimension: int

    @classmethod
    def of(cls, enclosure: Enclosure, on_rows: Floats, on_columns: Floats) -> "IntegerSystem":
        """An enclosure with its rows and columns multiplied by numbers; zero leaves one out."""
        top, bottom = enclosure.numerator, enclosure.denominator
        rows, columns = np.flatnonzero(on_rows)[:, None], np.flatnonzero(on_columns)
        left, over = integers(on_rows[rows])
        right, under = integers(on_columns[columns])
        stack = np.concatenate([top.coefficients, enclosure.radius[None]])[:, rows, columns]
        stack, scale = integers(stack)
        d, one = integers(bottom.coefficients)
        stack = stack * (left * right)
        used = (stack[:-1] != 0).any(axis=(1, 2)) | ~top.exponents.any(axis=1)
        return cls(
            N=Terms.of(top.exponents[used], stack[:-1][used, None] * one),
            d=Terms.of(bottom.exponents, d[:, None] * (scale * over * under)),
            R=np.abs(stack[-1:]) * np.abs(d).sum(),
            S=np.eye(len(columns), dtype=object),
            over=1,
            dimension=top.exponents.shape[1],
        )

    def on(self, cell: EnclosureBox, centres: Floats, radii: Floats) -> "IntegerSystem":
        """The same on boxes inside its own, which is `cell`; each in its own coordinates."""
        N, d, R, _, _, dimension = self
        degrees = np.vstack([N.exponents(dimension), d.exponents(dimension)]).max(axis=0).tolist()
        for axis, degree in enumerate(degrees):
            ends = [cell.radius[axis], cell.centre[axis], *centres[:, axis], *radii[:, axis]]
            whole = integers(ends)[0]
            one, (c, r) = whole[0], whole[2:].reshape(2, -1)
            c = c - whole[1]
            if one <= 0 or (r < 0).any() or (np.abs(c) + r > one).any():
                raise ValueError("a piece lies outside the box of its enclosure")
            if (r < one).any() and degree:
                common = math.gcd(one, *c, *r)
                c, r, one = c // common, r // common, one // common
                N, d = (terms.substituted(axis, c, r, one, degree) for terms in (N, d))
                R = R * one**degree
        return self._replace(N=N, d=d, R=R)

    def truncated(self, kept: Indices | None) -> "IntegerSystem":
        """With all but the terms of these exponents moved to the radius. S must be the identity."""
        if kept is None:
            return self
        keys = {0, *Terms.of(kept, np.zeros((len(kept), 0), dtype=int))}
        N = Terms({key: X for key, X in self.N.items() if key in keys})
        dropped = (np.abs(entries(X)) for key, X in self.N.items() if key not in keys)
        return self._replace(N=N, R=sum(dropped, self.R))

    def times(self, right: Exact) -> "IntegerSystem":
        """G·right. S must be the identity."""
        S, over = integers(right)
        N = self.N @ Terms.constant(S)
        return IntegerSystem(N, self.d * over, self.R * over, S, over, self.dimension)

    def rounded(self, bits: int | None) -> "IntegerSystem":
        """With the bits of N beyond so many moved to the radius, if there is one already."""
        if not (bits and self.R.any() and list(self.d) == [0] and self.d[0].min() > 0):
            return self
        N = self.N.array()
        d = self.d[0][:, None, None]
        one = 1 << max(bits + d.max().bit_length() - np.abs(N).max().bit_length(), 0)
        lost = (N != 0).sum(axis=0).astype(object)
        R = np.concatenate([-(-self.R * one // d) + 0 * lost[..., :1], lost], axis=2)
        S = np.vstack([self.S, np.eye(N.shape[-1], dtype=object) * self.over])
        short = Terms.of(self.N.exponents(self.dimension), N * one // d)
        return self._replace(N=short, d=Terms({0: np.array([one], dtype=object)}), R=R, S=S)


def dissipates(
    G: IntegerSystem, Theta11: Terms, Theta12: Terms, Theta22: Terms, degrees: Indices
) -> bool:
    """Whether Θ₁₁ + Θ₁₂G + GᵀΘ₁₂ᵀ − GᵀΘ₂₂G ≻ 0 for all G. Θ₂₂ is symmetric; `Terms()` is zero."""
    N, d = G.N, G.d
    square, pushed = _square(N, Theta22 * -1)
    M = d * (d * Theta11 + Theta12 @ N * 2) + square
    if G.R.any():
        W = whitener(M[0])
        M -= _remainder_bound(d * Theta12.T + pushed, Theta22, G, W * transposed(W))
    return is_definite_on_box(M, degrees)


def mean_square(G: IntegerSystem, Theta: Terms, X: Stack) -> Terms:
    """A 1 × 1 polynomial above d²·tr(X·GᵀΘG), for a symmetric X ⪰ 0."""
    M, pushed = _square(G.N, Theta)
    if G.R.any():
        M += _remainder_bound(pushed, Theta, G, X)
    return M.map(lambda term: matrices(diagonals(X * term).sum(axis=1)[:, None, None]))


def _square(N: Terms, Theta: Terms) -> tuple[Terms, Terms]:
    """A polynomial with the symmetric part NᵀΘN, and ΘN. Each pair of N's terms is formed once."""
    square, pushed = Terms(), Terms()
    for key, X in N.items():
        term = Terms({key: X})
        before, pushed = pushed, pushed + Theta @ term
        square += term.T @ (before + pushed)
    return square, pushed


def _remainder_bound(H: Terms, Theta: Terms, G: IntegerSystem, Y: Stack) -> Terms:
    """A bound on ±(XᵀH + HᵀX) + XᵀΘX for the errors X = ES of G, least for v of covariance Y.

    With u = Sv and any positive g and h, 2|(Hv)ᵢuⱼ| ≤ (gⱼ/hᵢ)(Hv)ᵢ² + (hᵢ/gⱼ)uⱼ². Summed over Rᵢⱼ,
    that is HᵀΛH with Λ = diag(Rg/h), and a diagonal in u. The term in Θ adds to that diagonal
    alike. For any positive s, by Cauchy and Schwarz, HᵀΛH ⪯ Σₖ (Σs/sₖ)·HₖᵀΛHₖ over the terms of H.
    Every division rounds up, or is made up for at the end. Vectors are shaped (pieces, ·, 1).
    """
    R, S = G.R, matrices(G.S[None])
    g = _roots(np.abs(diagonals(S * Y * transposed(S))) // G.over**2)[:, :, None]
    reach = R @ g
    second = np.abs(Theta.array()).sum(axis=0) @ reach if Theta else 0 * reach
    spreads = (np.abs(diagonals(X * Y * transposed(X))) for X in H.values())
    squares = np.array(np.broadcast_arrays(*spreads))[..., None]
    h = _roots(squares).sum(axis=0) + second
    one = 1024 * (1 + (h // np.where(reach > 0, reach, h)).max(axis=1, keepdims=True))
    weights = -(-reach * one // h)
    Lambda = matrices(weights * np.eye(h.shape[1], dtype=object))
    s = _roots((squares * weights).sum(axis=(2, 3)))
    s = 1 + (s << 20) // s.max(axis=0)
    factors = -(-1024 * s.sum(axis=0) // s)
    parts = [transposed(X) * (Lambda * X) * k for X, k in zip(H.values(), factors, strict=True)]
    total = entries(sum(parts[1:], parts[0])) // (1024 * one)
    on_u = matrices(G.S * (1 + R.mT @ (h + second) // g))
    total = total + entries(transposed(S) * on_u) // G.over**2
    size = total.shape[-1]
    return Terms({0: matrices(total + 2 * size * np.eye(size, dtype=int))})


def _roots(squares: Exact) -> Exact:
    """Positive, and about their square roots."""
    return np.asarray(1 + np.frompyfunc(math.isqrt, 1, 1)(squares))
