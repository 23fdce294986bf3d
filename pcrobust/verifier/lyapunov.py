"""A proof by Lyapunov matrices, checked piece by piece.

With (a, b, c) the bound's `form`, the decrease of xᵀVx is aV + b(AᵀV + VA) + cAᵀVA. For a pole λ
with eigenvector x it is (a + b(λ + λ̄) + c|λ|²)·x*Vx. So where it is definite, no pole lies on the
boundary. A piece is connected, and so is the set of errors of an enclosure. So all its members have
as many poles beyond the bound as the centre has: none just if V ≻ 0 there, by the inertia theorem
(Ostrowski and Schneider, J. Math. Anal. Appl., 1962). Nor can an enclosure's denominator vanish:
where it first did, or V first became singular, the decrease would not be definite, given a
semidefinite weight or a state that the system neither reads nor drives.

A supply is added to the decrease, as in Willems (Arch. Ration. Mech. Anal., 1972).
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from flint import fmpz_mat

from pcrobust.verifier.definite import Terms, is_definite, is_definite_on_box, is_indefinite
from pcrobust.verifier.dissipation import IntegerSystem, dissipates, mean_square
from pcrobust.verifier.enclosure import Encloser, Enclosure
from pcrobust.verifier.factors import factored
from pcrobust.verifier.numbers import Exact, Floats, Indices, Numbers, fractions, integers, matrix
from pcrobust.verifier.proofs import EnclosureBox, Piece, Proof
from pcrobust.verifier.system import System, form

_BITS: tuple[int | None, ...] = (30, 60, None)
"""The bits to keep of P, and of a system that has a radius anyway. Fewer are faster."""


class Supply(NamedTuple):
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
    supply: Supply | None = None,
    stable: bool = True,
) -> bool:
    """Whether on each piece all poles are within the bound; or if not `stable`, one is beyond."""
    if not proof.pieces:
        return True
    if proof.coordinates.shape != system.A.shape:
        return False
    F, right = factored(system, encloser)
    checker = PieceChecker(system.dt, proof, system.matrix.shape, right, supply)
    shows = checker.shows_poles_within if stable else checker.shows_a_pole_beyond
    whole = EnclosureBox(np.zeros(len(system.box)), np.ones(len(system.box)), 1)
    enclosures: dict[EnclosureBox, Enclosure | None] = {}
    for piece in proof.pieces:
        if (cell := piece.cell or whole) not in enclosures:
            enclosures[cell] = encloser.enclose(F, system.box, cell.centre, cell.radius, cell.order)
        if not ((enclosure := enclosures[cell]) and shows(enclosure, piece, bound)):
            return False
    return True


class PieceChecker:
    """Checks the pieces of one proof, for a system G = [A B; C D] of some shape.

    Enclosures are of G, or of F where G = F·right. V is UᵀPU, with U the proof's coordinates. The
    states are scaled by powers of two throughout, which is exact, so that few bits will do.
    """

    def __init__(
        self,
        dt: float,
        proof: Proof,
        shape: tuple[int, ...],
        right: Numbers | None = None,
        supply: Supply | None = None,
    ) -> None:
        self._dt = dt
        self._supply = supply
        self._evener = _powers_of_two(np.sqrt(np.abs(proof.pieces[0].P[0].diagonal())))
        coordinates = self._evener[:, None] * proof.coordinates
        scales = _powers_of_two(np.abs(coordinates).max(axis=0))
        U, self._U_scale = integers(coordinates / scales)
        self._U = Terms({0: matrix(U)})
        self._n = n = len(scales)
        self._bits = _BITS[0]
        self._systems: dict[Enclosure, list[IntegerSystem]] = {}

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

    def shows_poles_within(self, enclosure: Enclosure, piece: Piece, bound: float) -> bool:
        return (bound > 0 or not self._dt) and self._holds(enclosure, piece, bound, True)

    def shows_a_pole_beyond(self, enclosure: Enclosure, piece: Piece, bound: float) -> bool:
        beyond = bound if piece.beyond is None else piece.beyond
        return beyond >= bound and self._holds(enclosure, piece, beyond, False)

    def _holds(self, enclosure: Enclosure, piece: Piece, bound: float, stable: bool) -> bool:
        if piece.P.shape[1:] != (self._n, self._n) or piece.degrees.shape != piece.centre.shape:
            return False
        if enclosure not in self._systems:
            self._systems[enclosure] = [
                IntegerSystem.of(enclosure, self._rows, columns) for columns in self._columns
            ]
        systems = [
            G.on(*_within_cell(piece)).truncated(piece.kept) for G in self._systems[enclosure]
        ]
        systems = list(map(IntegerSystem.times, systems, self._rights)) or systems
        for bits in _BITS[_BITS.index(self._bits) :]:
            V, scale = self._lyapunov(piece, bits)
            has_sign = is_definite(V[0]) if stable else is_indefinite(V[0])
            short = [G.rounded(bits) for G in systems]
            if has_sign and self._decreases(short, V, scale, Fraction(bound), piece.degrees):
                # Most likely the next piece needs as many.
                self._bits = bits or _BITS[-2]
                return True
        return False

    def _lyapunov(self, piece: Piece, bits: int | None) -> tuple[Terms, Fraction]:
        """V and its divisor. Any V will do, so rounding it needs no account."""
        P = piece.P / np.outer(self._evener, self._evener)
        whole: Indices | Exact
        if bits and np.isfinite(P).all():
            shift = bits - int(np.frexp(np.abs(P).max())[1])
            whole = np.ldexp(P, shift).round().astype(np.int64)
            scale = Fraction(2) ** shift
        else:
            whole, divisor = integers(P)
            scale = Fraction(divisor)
        V = self._U.T @ Terms.of(piece.exponents, whole + whole.mT) @ self._U
        return V, 2 * scale * self._U_scale**2

    def _decreases(
        self,
        systems: list[IntegerSystem],
        V: Terms,
        scale: Fraction,
        bound: Fraction,
        degrees: Indices,
    ) -> bool:
        G, supply, n = systems[0], self._supply, self._n
        if supply is None:
            (a, b, c), _ = integers(form(self._dt, bound))
            return dissipates(G, V * a, V * b, V * -c, degrees)
        # The supply is multiplied by V's divisor, and then everything by one number.
        weight = (fractions(supply.weight) + fractions(supply.weight.T)) * scale / 2
        (a, b, c, level, *W), one = integers(
            [*form(self._dt, bound), supply.level * scale, *weight.flat]
        )
        rows, columns = len(G.R), G.S.shape[1]
        x_in = Terms({0: matrix(np.eye(n, columns, dtype=int))})
        x_out = Terms({0: matrix(np.eye(n, rows, dtype=int))})
        on_w = _corner(np.eye(columns - n, dtype=object), n) * level
        on_z = _corner(np.array(W, dtype=object).reshape(weight.shape), n)
        V_out = x_out.T @ V @ x_out
        Theta11 = x_in.T @ V @ x_in * a + on_w
        if not dissipates(G, Theta11, x_in.T @ V @ x_out * b, V_out * -c + on_z, degrees):
            return False
        if supply.noise is None:
            return True
        X, over = integers(fractions(supply.noise) / 2 + fractions(supply.noise.T) / 2)
        cost = mean_square(systems[1], V_out * one + on_z, matrix(X))
        limit = systems[1].d * systems[1].d * Terms({0: fmpz_mat([[level * over]])})
        return is_definite_on_box(limit - cost, degrees)


def _powers_of_two(sizes: Floats) -> Floats:
    """Those near the sizes. They are kept within 2^±1000, so that a reciprocal is exact too."""
    return np.ldexp(0.5, np.clip(np.frexp(sizes)[1], -1000, 1000))


def _corner(block: Exact, zeros: int) -> Terms:
    """A constant with the block after so many rows and columns of zeros."""
    padded = np.zeros((zeros + len(block),) * 2, dtype=object)
    padded[zeros:, zeros:] = block
    return Terms({0: matrix(padded)})


def _within_cell(piece: Piece) -> tuple[Exact, Exact]:
    """The piece's centre and radius, in the coordinates of its enclosure's box."""
    centre, radius = fractions(piece.centre), fractions(piece.radius)
    if piece.cell is None:
        return centre, radius
    if not piece.cell.centre.shape == piece.cell.radius.shape == centre.shape:
        raise ValueError("the enclosure's box has the wrong number of parameters")
    reach = fractions(piece.cell.radius)
    return (centre - fractions(piece.cell.centre)) / reach, radius / reach
