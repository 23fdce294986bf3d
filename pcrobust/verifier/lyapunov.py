"""A proof by Lyapunov matrices, checked piece by piece.

With (a, b, c) the bound's `form`, the decrease of xᵀVx is aV + b(AᵀV + VA) + cAᵀVA. For a pole λ
with eigenvector x it is (a + b(λ + λ̄) + c|λ|²)·x*Vx. So where it is definite, no pole lies on the
boundary. A piece is connected, and so is the set of errors of an enclosure. So all its members have
as many poles beyond the bound as the centre has: none just if V ≻ 0 there, by the inertia theorem
(Ostrowski and Schneider, J. Math. Anal. Appl., 1962). Nor can an enclosure's denominator vanish:
where it first did, or V first became singular, the decrease would not be definite, given a
semidefinite weight or a state that the system neither reads nor drives.

With a supply rate, the decrease must exceed it, as in Willems (Arch. Ration. Mech. Anal., 1972).
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pcrobust.verifier.definite import Terms, is_definite, is_definite_on_box, is_indefinite
from pcrobust.verifier.dissipation import IntegerSystem, dissipates, mean_square
from pcrobust.verifier.enclosure import Encloser, Enclosure
from pcrobust.verifier.factors import factored
from pcrobust.verifier.numbers import Exact, Floats, Indices, Numbers, fractions, integers, matrices
from pcrobust.verifier.proofs import EnclosureBox, Piece, Proof
from pcrobust.verifier.system import System, form

_BITS: tuple[int | None, ...] = (27, 60, None)
"""The bits to keep of P, and of a system that has a radius anyway. Fewer are faster."""
_MOST_ENTRIES = 2**13
"""In the matrices P of one stack of pieces. It only bounds the memory."""


class SupplyRate(NamedTuple):
    """What a Lyapunov matrix V shows beyond stability.

    Without `noise`, the decrease exceeds zᵀ·weight·z − level·wᵀw. With the identity as the weight,
    the squared H∞ norm is then below the level: the bounded real lemma. With `noise`, the decrease
    exceeds zᵀ·weight·z at w = 0, and tr(noise·(BᵀVB + Dᵀ·weight·D)) is below the level.
    """

    weight: Floats
    level: Fraction
    noise: Floats | None = None


def holds(
    system: System,
    bound: float,
    proof: Proof,
    encloser: Encloser,
    supply: SupplyRate | None = None,
    stable: bool = True,
) -> bool:
    """Whether on each piece all poles are within the bound; or if not `stable`, one is beyond."""
    if not proof.pieces:
        return True
    F, right = factored(system, encloser)
    checker = PieceChecker(system.dt, proof, system.A.shape[0], system.matrix.shape, right, supply)
    # Pieces of one form are checked together, which saves time and changes nothing else.
    stacks: dict[EnclosureBox | None, dict[str, list[Piece]]] = {}
    for piece in proof.pieces:
        arrays = piece.exponents, piece.degrees, piece.kept
        form_of_piece = str([x is None or x.tolist() for x in arrays])
        stacks.setdefault(piece.cell, {}).setdefault(form_of_piece, []).append(piece)
    for alike in stacks.values():
        cell = _cell(next(iter(alike.values()))[0])
        enclosure = encloser.enclose(F, system.box, cell.centre, cell.radius, cell.order)
        if enclosure is None:
            return False
        systems = checker.systems(enclosure)
        for pieces in alike.values():
            count = 1 + _MOST_ENTRIES // pieces[0].P.size
            parts = (pieces[i : i + count] for i in range(0, len(pieces), count))
            if not all(checker.shows(systems, part, bound, stable) for part in parts):
                return False
    return True


class PieceChecker:
    """Checks the pieces of one proof, for a system G = [A B; C D] with n states and some shape.

    Enclosures are of G, or of F where G = F·right. V is UᵀPU, with U the proof's coordinates. The
    states are scaled by powers of two throughout, which is exact, so that few bits will do.
    """

    def __init__(
        self,
        dt: float,
        proof: Proof,
        n: int,
        shape: tuple[int, ...],
        right: Numbers | None = None,
        supply: SupplyRate | None = None,
    ) -> None:
        if proof.coordinates.shape != (n, n):
            raise ValueError("the proof is for another number of states")
        self._dt = dt
        self._supply = supply
        self._evener = _powers_of_two(np.sqrt(np.abs(proof.pieces[0].P[0].diagonal())))
        coordinates = self._evener[:, None] * proof.coordinates
        scales = _powers_of_two(np.abs(coordinates).max(axis=0))
        U, self._U_scale = integers(coordinates / scales)
        self._U = None if np.array_equal(U, np.eye(n)) else Terms.constant(U)
        self._n = n
        self._bits = _BITS[0]

        # The factors on G's rows and columns. Zero leaves one out, and a cost has two sets.
        ports = float(supply is not None)
        self._rows = np.append(scales, np.full(shape[0] - n, ports))
        columns = np.append(1 / scales, np.full(shape[1] - n, ports))
        is_state = np.arange(shape[1]) < n
        is_cost = supply is not None and supply.noise is not None
        self._columns = [columns * is_state, columns * ~is_state] if is_cost else [columns]
        self._rights: list[Exact] = []
        if right is not None:
            # Those factors then go on `right`, and F's columns take the sizes of its rows.
            for i, factors in enumerate(self._columns):
                S = (fractions(right) * fractions(factors))[:, factors > 0]
                sizes = _powers_of_two(np.abs(S).max(axis=1).astype(float))
                is_used = (S != 0).any(axis=1)
                self._columns[i] = sizes * is_used
                self._rights.append((S / fractions(sizes)[:, None])[is_used])

    def systems(self, enclosure: Enclosure) -> list[IntegerSystem]:
        return [IntegerSystem.of(enclosure, self._rows, columns) for columns in self._columns]

    def shows(
        self, systems: list[IntegerSystem], pieces: Sequence[Piece], bound: float, stable: bool
    ) -> bool:
        """Whether pieces of one form show their claim, given the `systems` of their enclosure."""
        first = pieces[0]
        bounds = [bound if stable or p.beyond is None else p.beyond for p in pieces]
        if min(bounds) < bound:
            return False
        if first.P.shape[1:] != (self._n, self._n) or first.degrees.shape != first.centre.shape:
            return False
        known = {each: form(self._dt, Fraction(each)) for each in set(bounds)}
        forms = np.array([known[each] for each in bounds], dtype=object).T
        centres, radii = np.array([[p.centre, p.radius] for p in pieces]).swapaxes(0, 1)
        on_pieces = [G.on(_cell(first), centres, radii).truncated(first.kept) for G in systems]
        on_pieces = list(map(IntegerSystem.times, on_pieces, self._rights)) or on_pieces
        for bits in _BITS[_BITS.index(self._bits) :]:
            V, scales = self._lyapunov(pieces, bits)
            has_sign = is_definite(V[0]) if stable else is_indefinite(V[0])
            short = [G.rounded(bits) for G in on_pieces]
            if has_sign and self._decreases(short, V, scales, forms, first.degrees):
                # Most likely the next pieces need as many.
                self._bits = bits or _BITS[-2]
                return True
        return False

    def _lyapunov(self, pieces: Sequence[Piece], bits: int | None) -> tuple[Terms, Exact]:
        """V and each piece's divisor. Any V will do, so rounding it needs no account."""
        P = np.stack([piece.P for piece in pieces], axis=1) / np.outer(self._evener, self._evener)
        whole: Indices | Exact
        if bits and np.isfinite(P).all():
            shifts = bits - np.frexp(np.abs(P).max(axis=(0, 2, 3)))[1]
            whole = np.ldexp(P, shifts[:, None, None]).round().astype(np.int64)
            scales = [2**k if k >= 0 else Fraction(1, 2**-k) for k in shifts.tolist()]
        else:
            whole, divisor = integers(P)
            scales = [divisor] * len(pieces)
        V = Terms.of(pieces[0].exponents, whole + whole.mT)
        V = self._U.T @ V @ self._U if self._U else V
        return V, np.array(scales, dtype=object) * (2 * self._U_scale**2)

    def _decreases(
        self, systems: list[IntegerSystem], V: Terms, scales: Exact, forms: Exact, degrees: Indices
    ) -> bool:
        G, supply, n = systems[0], self._supply, self._n
        if supply is None:
            (a, b, c), _ = integers(forms)
            return dissipates(G, V * a, V * b, V * -c, degrees)
        # The supply is multiplied by V's divisor, and then everything by one number.
        weight, divisor = integers(fractions(supply.weight) + fractions(supply.weight.T))
        factors = [*forms, scales * supply.level, scales * Fraction(1, 2 * divisor)]
        (a, b, c, level, on_weight), one = integers(factors)
        rows, columns = G.R.shape[1], G.S.shape[1]
        x_in = Terms.constant(np.eye(n, columns, dtype=int))
        x_out = Terms.constant(np.eye(n, rows, dtype=int))
        on_w = _corner(np.eye(columns - n, dtype=object), n) * level
        on_z = _corner(weight, n) * on_weight
        V_out = x_out.T @ V @ x_out
        Theta11 = x_in.T @ V @ x_in * a + on_w
        if not dissipates(G, Theta11, x_in.T @ V @ x_out * b, V_out * -c + on_z, degrees):
            return False
        if supply.noise is None:
            return True
        X, over = integers(fractions(supply.noise) + fractions(supply.noise.T))
        cost = mean_square(systems[1], V_out * one + on_z, matrices(X[None]))
        limit = systems[1].d * systems[1].d * Terms({0: matrices(2 * over * level[:, None, None])})
        return is_definite_on_box(limit - cost, degrees)


def _cell(piece: Piece) -> EnclosureBox:
    return piece.cell or EnclosureBox(np.zeros(len(piece.centre)), np.ones(len(piece.centre)), 1)


def _powers_of_two(sizes: Floats) -> Floats:
    """Those near the sizes. They are kept within 2^±1000, so that a reciprocal is exact too."""
    return np.ldexp(0.5, np.clip(np.frexp(sizes)[1], -1000, 1000))


def _corner(block: Exact, zeros: int) -> Terms:
    """A constant with the block after so many rows and columns of zeros."""
    padded = np.zeros((zeros + len(block),) * 2, dtype=object)
    padded[zeros:, zeros:] = block
    return Terms.constant(padded)
