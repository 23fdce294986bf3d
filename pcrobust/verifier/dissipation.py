"""The one inequality behind every Lyapunov matrix, checked in integers.

On a piece, the system G = [A B; C D] is (N + ES)/d with polynomials N and d, a constant S, and
|E| ≤ R entry by entry. The inequality is, for all such G and some polynomials Θ,

    Θ₁₁ + Θ₁₂G + GᵀΘ₁₂ᵀ − GᵀΘ₂₂G ≻ 0.

It is multiplied by d², and the terms in E are bounded by Young's inequality with diagonal weights.
"""

import math
from typing import NamedTuple

import numpy as np
from flint import fmpz, fmpz_mat

from pcrobust.verifier.definite import Terms, is_definite_on_box, whitener
from pcrobust.verifier.enclosure import Enclosure
from pcrobust.verifier.numbers import Exact, Floats, Indices, diagonal, entries, integers, matrix


class IntegerSystem(NamedTuple):
    """G = (N + E·S/over)/d on [−1, 1]ᵈ, with |E| ≤ R."""

    N: Terms
    d: Terms
    R: Exact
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
        N = stack[:-1] * one
        R = np.abs(stack[-1]) * np.abs(d).sum()
        used = (N != 0).any(axis=(1, 2)) | ~top.exponents.any(axis=1)
        terms = Terms.of(bottom.exponents, d * (scale * over * under))
        S = np.eye(len(columns), dtype=int).astype(object)
        return cls(Terms.of(top.exponents[used], N[used]), terms, R, S, 1, top.exponents.shape[1])

    def on(self, centre: Exact, radius: Exact) -> "IntegerSystem":
        """The same on a box inside [−1, 1]ᵈ, in that box's own coordinates."""
        N, d, R, _, _, dimension = self
        degrees = np.vstack([N.exponents(dimension), d.exponents(dimension)]).max(axis=0).tolist()
        for axis, (c, r, degree) in enumerate(zip(centre, radius, degrees, strict=True)):
            if r < 0 or abs(c) + r > 1:
                raise ValueError("a piece lies outside the box of its enclosure")
            if r < 1 and degree:
                ends, one = integers([c, r])
                N, d = (terms.substituted(axis, ends[0], ends[1], one, degree) for terms in (N, d))
                R = R * one**degree
        return self._replace(N=N, d=d, R=R)

    def truncated(self, kept: Indices | None) -> "IntegerSystem":
        """With all but the terms of these exponents moved to the radius. S must be the identity."""
        if kept is None:
            return self
        keys = {0, *Terms.of(kept, np.zeros(len(kept), dtype=int))}
        N = Terms({key: X for key, X in self.N.items() if key in keys})
        dropped = (np.abs(entries(X)) for key, X in self.N.items() if key not in keys)
        return self._replace(N=N, R=sum(dropped, self.R))

    def times(self, right: Exact) -> "IntegerSystem":
        """G·right. S must be the identity."""
        S, over = integers(right)
        N = self.N @ Terms({0: matrix(S)})
        return IntegerSystem(N, self.d * over, self.R * over, S, over, self.dimension)

    def rounded(self, bits: int | None) -> "IntegerSystem":
        """With the bits of N beyond so many moved to the radius, if there is one already."""
        if not (bits and self.R.any() and list(self.d) == [0] and self.d[0] > 0):
            return self
        N, d = self.N.stack(), int(self.d[0])
        one = 1 << max(bits + d.bit_length() - int(np.abs(N).max()).bit_length(), 0)
        R = np.hstack([-(-self.R * one // d), (N != 0).sum(axis=0).astype(object)])
        S = np.vstack([self.S, np.eye(N.shape[-1], dtype=int).astype(object) * self.over])
        short = Terms.of(self.N.exponents(self.dimension), N * one // d)
        return self._replace(N=short, d=Terms({0: fmpz(one)}), R=R, S=S)


def dissipates(
    G: IntegerSystem, Theta11: Terms, Theta12: Terms, Theta22: Terms, degrees: Indices
) -> bool:
    """Whether Θ₁₁ + Θ₁₂G + GᵀΘ₁₂ᵀ − GᵀΘ₂₂G ≻ 0 for all G. Θ₂₂ is symmetric; `Terms()` is zero."""
    N, d = G.N, G.d
    pushed = Theta22 @ N
    M = d * (d * Theta11 + Theta12 @ N * 2) - N.T @ pushed
    if G.R.any():
        W = whitener(M[0])
        M -= _remainder_bound(d * Theta12.T - pushed, Theta22, G, W * W.transpose())
    return is_definite_on_box(M, degrees)


def mean_square(G: IntegerSystem, Theta: Terms, X: fmpz_mat) -> Terms:
    """A 1 × 1 polynomial above d²·tr(X·GᵀΘG), for X ⪰ 0."""
    pushed = Theta @ G.N
    M = G.N.T @ pushed + (_remainder_bound(pushed, Theta, G, X) if G.R.any() else Terms())
    return M.map(lambda term: fmpz_mat([[diagonal(X * term).sum()]]))


def _remainder_bound(H: Terms, Theta: Terms, G: IntegerSystem, Y: fmpz_mat) -> Terms:
    """A bound on ±(XᵀH + HᵀX) + XᵀΘX for the errors X = ES of G, least for v of covariance Y.

    With u = Sv and any positive g and h, 2|(Hv)ᵢuⱼ| ≤ (gⱼ/hᵢ)(Hv)ᵢ² + (hᵢ/gⱼ)uⱼ². Summed over Rᵢⱼ,
    that is HᵀΛH with Λ = diag(Rg/h), and a diagonal in u. The term in Θ adds to that diagonal
    alike. For any positive s, by Cauchy and Schwarz, HᵀΛH ⪯ Σₖ (Σs/sₖ)·HₖᵀΛHₖ over the terms of H.
    Every division rounds up, or is made up for at the end.
    """
    R, S = G.R, matrix(G.S)
    g = _roots(np.abs(diagonal(S * Y * S.transpose())) // G.over**2)
    reach = R @ g
    second = np.abs(Theta.stack()).sum(axis=0) @ reach if Theta else 0 * reach
    spreads = np.array([np.abs(diagonal(X * Y * X.transpose())) for X in H.values()])
    h = sum(map(_roots, spreads)) + second
    one = 1024 * (1 + (h[reach > 0] // reach[reach > 0]).max())
    weights = -(-reach * one // h)
    Lambda = matrix(np.diag(weights))
    squares, s = [X.transpose() * (Lambda * X) for X in H.values()], _roots(spreads @ weights)
    s = 1 + (s << 20) // s.max()
    parts = (X * k for X, k in zip(squares, -(-1024 * s.sum() // s), strict=True))
    total = entries(sum(parts, squares[0] * 0)) // (1024 * one)
    total += (
        entries(S.transpose() * matrix(G.S * (1 + R.T @ (h + second) // g)[:, None])) // G.over**2
    )
    return Terms({0: matrix(total + 2 * len(total) * np.eye(len(total), dtype=int))})


def _roots(squares: Exact) -> Exact:
    return np.array([1 + math.isqrt(x) for x in squares], dtype=object)
