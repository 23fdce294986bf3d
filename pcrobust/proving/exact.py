"""The check of a proof by Lyapunov matrices, in integers. It shares no code with the search.

On a piece of the box, the system G = [A B; C D] is (N + ES)/d with polynomials N and d, a constant
S, and |E| ≤ R entry by entry. Every claim has one form, for all such G and some polynomials Θ:

    Θ₁₁ + Θ₁₂G + GᵀΘ₁₂ᵀ − GᵀΘ₂₂G ≻ 0.

Stability takes G = A and (Θ₁₁, Θ₁₂, Θ₂₂) = (aV, bV, −cV), which is the decrease of xᵀVx. For a pole
λ with eigenvector x it is (a + b(λ + λ̄) + c|λ|²)·x*Vx, so no pole lies on the boundary. The pieces
are connected, and so are the E, so all have as many poles beyond it as the centre has: none just
if V ≻ 0 there. Nor can d vanish: where it first did, or V first became singular, the form would
not be positive, given Θ₂₂ ⪰ 0 or a state that G neither reads nor drives.
A supply adds level·wᵀw − zᵀWz to the form.
"""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from flint import fmpz_mat

from pcrobust.proving.definite import (
    Terms,
    entries,
    integers,
    is_definite,
    is_definite_on_box,
    matrix,
    whitener,
)

_BITS: tuple[int | None, ...] = (30, 60, None)
"""The bits to keep of P, and of an N that has a radius anyway. Fewer are faster; None keeps all."""


class System(NamedTuple):
    """G = (N + E·S/over)/d on [−1, 1]ᵈ, with |E| ≤ R."""

    N: Terms
    d: Terms
    R: Any
    S: Any
    over: int
    dimension: int

    @classmethod
    def of(cls, enclosure: Any, left: Any, right: Any) -> "System":
        """An enclosure with its rows and columns multiplied by numbers; zero leaves one out."""
        top, bottom = enclosure.numerator, enclosure.denominator
        rows, columns = np.flatnonzero(left)[:, None], np.flatnonzero(right)
        (left, over), (right, under) = integers(left[rows]), integers(right[columns])
        stack = np.concatenate([top.coefficients, enclosure.radius[None]])[:, rows, columns]
        (stack, scale), (d, one) = integers(stack), integers(bottom.coefficients)
        stack = stack * (left * right)
        N, R = stack[:-1] * one, np.abs(stack[-1]) * np.abs(d).sum()
        used = (N != 0).any(axis=(1, 2)) | ~top.exponents.any(axis=1)
        terms = Terms.of(bottom.exponents, d * (scale * over * under))
        S = np.eye(len(columns), dtype=int).astype(object)
        return cls(Terms.of(top.exponents[used], N[used]), terms, R, S, 1, top.exponents.shape[1])

    def on(self, centre: Iterable[Fraction], radius: Iterable[Fraction]) -> "System":
        """The same on a box inside [−1, 1]ᵈ, in that box's own coordinates."""
        N, d, R, _, _, dimension = self
        degrees = np.vstack([N.exponents(dimension), d.exponents(dimension)]).max(axis=0).tolist()
        for axis, (c, r, degree) in enumerate(zip(centre, radius, degrees, strict=True)):
            if r < 0 or abs(c) + r > 1:
                raise ValueError("a piece lies outside its cell")
            if r < 1 and degree:
                ends, one = integers([c, r])
                N, d = (terms.substituted(axis, ends[0], ends[1], one, degree) for terms in (N, d))
                R = R * one**degree
        return self._replace(N=N, d=d, R=R)

    def truncated(self, kept: Any) -> "System":
        """With all but the terms of these exponents moved to the radius. S must be the identity."""
        if kept is None:
            return self
        keys = {0, *Terms.of(kept, np.zeros(len(kept)))}
        N = Terms({key: X for key, X in self.N.items() if key in keys})
        dropped = (np.abs(entries(X)) for key, X in self.N.items() if key not in keys)
        return self._replace(N=N, R=sum(dropped, self.R))

    def times(self, right: Any) -> "System":
        """G·right. S must be the identity."""
        S, over = integers(right)
        N = self.N @ Terms({0: matrix(S)})
        return System(N, self.d * over, self.R * over, S, over, self.dimension)

    def rounded(self, bits: int | None) -> "System":
        """With the bits of N beyond so many moved to the radius, if there is one already."""
        if not (bits and self.R.any() and list(self.d) == [0] and self.d[0] > 0):
            return self
        N, d = self.N.stack(), self.d[0]
        one = 1 << max(bits + d.bit_length() - int(np.abs(N).max()).bit_length(), 0)
        R = np.hstack([-(-self.R * one // d), (N != 0).sum(axis=0).astype(object)])
        S = np.vstack([self.S, np.eye(N.shape[-1], dtype=int).astype(object) * self.over])
        N = Terms.of(self.N.exponents(self.dimension), N * one // d)
        return self._replace(N=N, d=Terms({0: one}), R=R, S=S)


class Checker:
    """Checks pieces on which V = UᵀPU, with U the `coordinates`, for a system G of some shape.

    Enclosures are of G, or of F where G = F·right. A supply has `weight` W, `level` and `noise`.
    With a noise X it adds only −zᵀWz, at w = 0, and also claims tr(X(BᵀVB + DᵀWD)) < level.
    """

    def __init__(
        self,
        coordinates: Any,
        P: Any,
        shape: tuple[int, ...],
        right: Any = None,
        supply: Any = None,
    ) -> None:
        # Powers of two even out the diagonal of a typical P, so that few bits will do.
        self._evener = _powers_of_two(np.sqrt(np.abs(P.diagonal())))
        coordinates = self._evener[:, None] * coordinates
        scales = _powers_of_two(np.abs(coordinates).max(axis=0))
        U, self._U_scale = integers(coordinates / scales)
        self._U, self._n, self._supply = Terms({0: matrix(U)}), len(scales), supply
        self._bits = _BITS[0]
        self._systems: dict[Any, list[System]] = {}
        ports = float(supply is not None)
        self._rows = np.append(scales, np.full(shape[0] - self._n, ports))
        self._columns = [np.append(1 / scales, np.full(shape[1] - self._n, ports))]
        if supply is not None and supply.noise is not None:
            is_state = np.arange(shape[1]) < self._n
            self._columns = [self._columns[0] * is_state, self._columns[0] * ~is_state]
        self._rights = []
        for i, factors in enumerate([] if right is None else self._columns):
            S = (_fractions(right) * _fractions(factors))[:, factors > 0]
            sizes = np.abs(S).max(axis=1).astype(float)
            self._columns[i] = _powers_of_two(sizes) * (S != 0).any(axis=1)
            self._rights.append(
                (S / _fractions(_powers_of_two(sizes))[:, None])[self._columns[i] > 0]
            )

    def holds(self, enclosure: Any, piece: Any, form: Sequence[Any], is_stable: bool) -> bool:
        """Whether a piece shows its claim, given the enclosure on its cell.

        `form` is (a, b, c). Without `is_stable`, the claim is a pole beyond that bound everywhere.
        """
        try:
            if enclosure not in self._systems:
                systems = [System.of(enclosure, self._rows, part) for part in self._columns]
                self._systems[enclosure] = systems
            box = _within_cell(piece)
            systems = [G.on(*box).truncated(piece.kept) for G in self._systems[enclosure]]
            systems = list(map(System.times, systems, self._rights)) or systems
            for bits in _BITS[_BITS.index(self._bits) :]:
                V, scale = self._lyapunov(piece, bits)
                short = [G.rounded(bits) for G in systems]
                if (is_definite(V[0]) if is_stable else _is_indefinite(V[0])) and self._dissipates(
                    short, V, scale, form, piece.degrees
                ):
                    # Most likely the next piece needs as many.
                    self._bits = bits or _BITS[-2]
                    return True
        except (ArithmeticError, ValueError, LookupError):
            pass
        return False

    def _lyapunov(self, piece: Any, bits: int | None) -> tuple[Terms, Fraction]:
        """V and its divisor. Any V will do, so rounding it needs no account."""
        P = piece.P / np.outer(self._evener, self._evener)
        if bits and np.isfinite(P).all():
            shift = bits - int(np.frexp(np.abs(P).max())[1])
            P, scale = np.ldexp(P, shift).round().astype(np.int64), Fraction(2) ** shift
        else:
            P, whole = integers(P)
            scale = Fraction(whole)
        V = self._U.T @ Terms.of(piece.exponents, P + P.mT) @ self._U
        return V, 2 * scale * self._U_scale**2

    def _dissipates(
        self, systems: list[System], V: Terms, scale: Fraction, form: Sequence[Any], degrees: Any
    ) -> bool:
        G, supply, n = systems[0], self._supply, self._n
        if supply is None:
            (a, b, c), _ = integers(form)
            return c <= 0 and dissipates(G, V * a, V * b, V * -c, degrees)
        # The supply is multiplied by V's divisor, and then everything by one number.
        weight = _fractions(supply.weight)
        given = [*form, Fraction(supply.level) * scale, *np.ravel(weight + weight.T) * scale / 2]
        (a, b, c, level, *W), one = integers(given)
        rows, columns = len(G.R), G.S.shape[1]
        x_in, x_out = (Terms({0: matrix(np.eye(n, size, dtype=int))}) for size in (columns, rows))
        before, after = (
            _corner(np.eye(columns - n, dtype=int), n),
            _corner(np.array(W, dtype=object).reshape(weight.shape), n),
        )
        Theta11, V_out = x_in.T @ V @ x_in * a + before * level, x_out.T @ V @ x_out
        if c > 0 or not dissipates(G, Theta11, x_in.T @ V @ x_out * b, V_out * -c + after, degrees):
            return False
        if supply.noise is None:
            return True
        X, over = integers(supply.noise)
        cost = mean_square(systems[1], V_out * one + after, matrix(X))
        limit = systems[1].d * systems[1].d * Terms({0: fmpz_mat([[level * over]])})
        return is_definite_on_box(limit - cost, degrees)


def dissipates(G: System, Theta11: Terms, Theta12: Terms, Theta22: Terms, degrees: Any) -> bool:
    """Whether Θ₁₁ + Θ₁₂G + GᵀΘ₁₂ᵀ − GᵀΘ₂₂G ≻ 0 for all G. Θ₂₂ is symmetric; `Terms()` is zero."""
    N, d = G.N, G.d
    pushed = Theta22 @ N
    M = d * (d * Theta11 + Theta12 @ N * 2) - N.T @ pushed
    if G.R.any():
        W = whitener(M[0])
        M -= _room(d * Theta12.T - pushed, Theta22, G, W * W.transpose())
    return is_definite_on_box(M, degrees)


def mean_square(G: System, Theta: Terms, X: fmpz_mat) -> Terms:
    """A 1 × 1 polynomial above d²·tr(X·GᵀΘG), for X ⪰ 0."""
    pushed = Theta @ G.N
    M = G.N.T @ pushed + (_room(pushed, Theta, G, X) if G.R.any() else Terms())
    return M.map(lambda term: fmpz_mat([[_diagonal(X * term).sum()]]))


def _room(H: Terms, Theta: Terms, G: System, Y: fmpz_mat) -> Terms:
    """A bound on ±(XᵀH + HᵀX) + XᵀΘX for the errors X = ES of G, least for v of covariance Y.

    With u = Sv and any positive g and h, 2|(Hv)ᵢuⱼ| ≤ (gⱼ/hᵢ)(Hv)ᵢ² + (hᵢ/gⱼ)uⱼ². Summed over Rᵢⱼ,
    that is HᵀΛH with Λ = diag(Rg/h), and a diagonal in u. The term in Θ adds to that diagonal
    alike. For any positive s, by Cauchy and Schwarz, HᵀΛH ⪯ Σₖ (Σs/sₖ)·HₖᵀΛHₖ over the terms of H.
    Every division rounds up, or is made up for at the end.
    """
    R, S = G.R, matrix(G.S)
    g = _roots(np.abs(_diagonal(S * Y * S.transpose())) // G.over**2)
    reach = R @ g
    second = np.abs(Theta.stack()).sum(axis=0) @ reach if Theta else 0 * reach
    spreads = np.array([np.abs(_diagonal(X * Y * X.transpose())) for X in H.values()])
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


def _powers_of_two(sizes: Any) -> Any:
    return np.ldexp(0.5, np.frexp(sizes)[1])


def _fractions(array: Any) -> Any:
    return np.frompyfunc(Fraction, 1, 1)(array)


def _diagonal(M: fmpz_mat) -> Any:
    return np.array([int(M[i, i]) for i in range(M.nrows())], dtype=object)


def _roots(squares: Any) -> Any:
    return np.array([1 + math.isqrt(x) for x in squares], dtype=object)


def _corner(block: Any, zeros: int) -> Terms:
    """A constant with the block after so many rows and columns of zeros."""
    padded = np.zeros((zeros + len(block),) * 2, dtype=object)
    padded[zeros:, zeros:] = block
    return Terms({0: matrix(padded)})


def _is_indefinite(V: fmpz_mat) -> bool:
    W = whitener(V)
    return bool(_diagonal(W.transpose() * V * W).min() < 0)


def _within_cell(piece: Any) -> tuple[list[Fraction], list[Fraction]]:
    """The piece's centre and radius, in its cell's coordinates. Without a cell, in the box's."""
    centre, radius = (list(map(Fraction, part)) for part in (piece.centre, piece.radius))
    if piece.cell is None:
        return centre, radius
    middle, reach = (list(map(Fraction, part)) for part in (piece.cell.centre, piece.cell.radius))
    inside = [(c - m) / k for c, m, k in zip(centre, middle, reach, strict=True)]
    return inside, [r / k for r, k in zip(radius, reach, strict=True)]


def volume(centres: Any, radii: Any) -> Fraction | None:
    """The share of [−1, 1]ᵈ that some boxes fill. None unless they come from halving it again and
    again, without overlap."""
    if not (np.isfinite(centres).all() and np.isfinite(radii).all()):
        return None
    total, dimension = Fraction(0), centres.shape[1]
    pending = [(np.zeros(dimension), np.ones(dimension), np.arange(len(centres)))]
    while pending:
        centre, radius, inside = pending.pop()
        is_narrower = (radii[inside] < radius).all(axis=0) & (radius > 2.0**-50)
        if len(inside) == 1 and not is_narrower.any():
            if (centres[inside] != centre).any() or (radii[inside] != radius).any():
                return None
            total += math.prod(map(Fraction, radius), start=Fraction(1))
        elif len(inside):
            if not is_narrower.any():
                return None
            axis = is_narrower.argmax()
            step, is_left = (
                np.eye(dimension)[axis] * radius / 2,
                centres[inside, axis] < centre[axis],
            )
            pending.append((centre - step, radius - step, inside[is_left]))
            pending.append((centre + step, radius - step, inside[~is_left]))
    return total
