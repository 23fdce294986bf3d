"""From a constraint that depends on the parameters to finitely many that do not."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np
import scipy.special

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.chaos.quadrature import grid
from pcrobust.errors import InputError
from pcrobust.lmi.affine import Affine, Structure
from pcrobust.lmi.domain import Domain
from pcrobust.lmi.moments import expected
from pcrobust.lmi.remainder import Coverer, EnclosedPiece
from pcrobust.lmi.variables import homogeneous
from pcrobust.numerics.cones import Pencils
from pcrobust.numerics.stacks import solve, symmetric_part
from pcrobust.verifier.formula import Formula, interpret

Kind: TypeAlias = Literal["semidefinite", "entrywise", "zero"]
"""What a constraint asks of the difference of its sides."""

MAX_BLOCKS = 10_000
"""The most matrices that one constraint may become."""
_BLOCKS_FOR_REMAINDER = 1000
_NUMBERS_FOR_REMAINDER = 2.5e7
"""What may be spent on making a remainder small: blocks, and the numbers in them."""
_SPARE = 1.02
"""A remainder is covered with this to spare, since the verifier encloses it in its own way."""


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Matrices that must all be semidefinite, or for an equality 1 × 1 ones that must be zero."""

    stacks: list[Pencils]
    advice: str
    """How to make them fewer or smaller."""
    boxes: list[tuple[Array, Array, Array]] = field(default_factory=list)
    """The centre, the radius and the Bernstein degrees of each piece."""
    error: float = 0.0
    """The largest remainder in its data, as a part of how far that entry varies."""
    magnitudes: dict[int, int] = field(default_factory=dict)
    """For a remainder: each new unknown that bounds the size of another, and that other."""
    spare: Pencils | None = None
    """For a symmetric remainder: the diagonal D that covers it, less its bound R."""

    def sizes(self, x: Array, side: int) -> Array:
        """A positive g with Rg ≤ Dg to rounding, which shows the verifier how D is scaled.

        D − R is definite and has no positive entry off its diagonal, so its inverse is positive.
        """
        if self.spare is None:
            return np.ones(side)
        terms = self.stacks[0].terms(x).max(axis=0)
        roots = np.sqrt(np.where(terms > 0, terms, 1))
        M = self.spare(x)[0] / np.outer(roots, roots) + 1e-14 * np.eye(side)
        diagonal = np.diag(M.diagonal())
        g = solve(diagonal + (M - diagonal) / _SPARE, M.diagonal()[:, None])[:, 0]
        return np.asarray(np.fmax(g, 1) / roots)


def galerkin(structure: Structure, kind: Kind, order: int) -> Relaxation:
    """E[ΦΦᵀ ⊗ F] ⪰ 0 for an inequality, and E[Φ ⊗ F] = 0 for an equality."""
    moments, unknowns = expected(structure, order, 0 if kind == "zero" else order)
    terms, _, count, rows, _ = moments.shape
    if kind == "semidefinite":
        blocks = moments.transpose(2, 0, 3, 1, 4).reshape(1, count, terms * rows, -1)
    elif kind == "entrywise":
        blocks = moments.transpose(3, 4, 2, 0, 1).reshape(-1, count, terms, terms)
    else:
        blocks = _entries(moments[:, 0])
    return Relaxation([Pencils(symmetric_part(blocks), unknowns)], "Lower its order.")


def bernstein(
    structure: Structure, kind: Kind, elevation: int, splits: int, first: int
) -> Relaxation:
    """Conditions that imply the constraint on the whole domain. New unknowns start at `first`.

    With its denominator cleared, the constraint is a polynomial. A polynomial's values are convex
    combinations of its Bernstein coefficients (Farouki, Computer Aided Geometric Design, 2012).
    """
    domain = structure.domain
    if kind == "zero" and structure.irrational:
        raise InputError(
            "an equality cannot hold everywhere for data that are no ratios of polynomials. Use "
            "projected, or two inequalities with some room between them"
        )
    covers, error, least_splits = _covers(structure)
    splits = max(splits, least_splits)
    stacks, boxes, radii, count = [], [], [], 0
    for centre, reach, _, enclosed in covers:
        affine = structure.polynomial(structure.ratios(centre, reach) | enclosed)
        exponents, coefficients = affine.terms()
        if kind == "zero" and not domain.simplices:
            return Relaxation([Pencils(_entries(coefficients), affine.unknowns)], _LOWER_DEGREES)
        if kind != "zero":
            domain.require_bounded(exponents.any(axis=0), "for_all", ", or use projected")
        layout = _Layout(domain, exponents, *((0, 0) if kind == "zero" else (elevation, splits)))
        advice = layout.advice(structure)
        count += layout.count
        _require_size(count, affine, layout, advice)
        stacks.append(affine.without_noise(layout.coefficients(exponents, coefficients)))
        boxes += layout.boxes(centre, reach)
        radii.append(affine.radius)
    blocks, radius = np.concatenate(stacks), _SPARE * np.max(radii, axis=0)
    if kind == "semidefinite":
        blocks, radius = symmetric_part(blocks), symmetric_part(radius)
    plain = Relaxation([Pencils(blocks, affine.unknowns)], advice, boxes, error)
    if radius.any():
        plain = _covered(plain, radius, kind, first)
    if kind != "semidefinite":
        plain.stacks[0] = Pencils(_entries(plain.stacks[0].coefficients), plain.stacks[0].unknowns)
    return plain


_LOWER_DEGREES = "Lower the degrees of its variables."


def _covers(structure: Structure) -> tuple[list[EnclosedPiece], float, int]:
    """The pieces of the box, the size of the remainder on them, and the splits that are cheap.

    A series has a high degree that the user did not ask for. Splits take back the slack of that.
    """
    domain = structure.domain
    d = len(domain.names)
    if not structure.irrational:
        return [EnclosedPiece(np.zeros(d), np.ones(d), np.zeros(d), {})], 0.0, 0
    rational = structure.ratios()

    def cost(degrees: Array, splits: int = 0) -> float:
        def rule(node: Formula, parts: list[Array]) -> Array:
            if node.operation == "data":
                known = rational.get(node.data)  # type: ignore[call-overload]
                return degrees if known is None else known.exponents.max(axis=0)
            join = np.sum if node.operation in ("multiply", "matmul") else np.max
            return np.asarray(join([np.zeros(d, dtype=int), *parts], axis=0))

        return _Layout(domain, interpret([structure.skeleton], rule)[0][None], 0, splits).count

    unknowns = 1 + sum(math.prod(leaf.shape) for leaf in structure.unknown_leaves)
    each = unknowns * math.prod(structure.skeleton.shape)
    budget = min(_BLOCKS_FOR_REMAINDER, _NUMBERS_FOR_REMAINDER / each)
    covers, error = Coverer(structure.irrational, domain.box, ~domain.is_weight).covers(
        cost, budget
    )
    counts = (sum(cost(cover.degrees, splits) for cover in covers) for splits in (1, 2))
    return covers, error, sum(count <= budget / 4 for count in counts)


class _Layout:
    """The Bernstein coefficients of a polynomial with some exponents: their degrees and pieces.

    A *factor* of the domain is an interval or a simplex. Along one of degree 1 the vertices decide,
    so only the others are tightened. A simplex is not cut: each split doubles its degree instead.
    """

    def __init__(self, domain: Domain, exponents: Array, elevation: int, splits: int) -> None:
        self._domain, self._elevation, self._splits = domain, elevation, splits
        self._factors = [[axis] for axis in np.flatnonzero(~domain.is_weight).tolist()]
        self._factors += map(list, domain.simplex_axes)
        self._own = [int(exponents[:, axes].sum(axis=1).max()) for axes in self._factors]
        self._degrees, self._pieces, self.count = [], [], 1
        for axes, own in zip(self._factors, self._own, strict=True):
            degree, pieces = (own + elevation, 2 ** min(splits, 64)) if own > 1 else (own, 1)
            if domain.is_weight[axes[0]]:
                degree, pieces = degree * pieces, 1
                self.count *= multi.count(len(axes) - 1, degree)
            else:
                self.count *= degree * pieces + 1
            self._degrees.append(degree)
            self._pieces.append(pieces)

    def coefficients(self, exponents: Array, terms: Array) -> Array:
        """Stacked on the first axis. Those that two pieces share come once."""
        own = [multi.distinct(exponents[:, axes]) for axes in self._factors]
        dense = np.zeros((*(len(powers) for powers, _ in own), *terms.shape[1:]))
        dense[tuple(position for _, position in own)] = terms if own else terms[0]
        done = 1
        for axes, (powers, _), degree, pieces in zip(
            self._factors, own, self._degrees, self._pieces, strict=True
        ):
            if self._domain.is_weight[axes[0]]:
                table = _on_simplex(powers, degree)
            else:
                table = _on_interval(powers, degree, pieces)
            dense = table @ dense.reshape(done, len(powers), -1)
            done *= len(table)
        return dense.reshape(-1, *terms.shape[1:])

    def boxes(self, centre: Array, reach: Array) -> list[tuple[Array, Array, Array]]:
        degrees, pieces = np.zeros(len(centre), dtype=int), np.ones(len(centre), dtype=int)
        for axes, degree, count in zip(self._factors, self._degrees, self._pieces, strict=True):
            degrees[axes], pieces[axes] = degree, count
        offsets = grid([(2 * np.arange(k) + 1) / k - 1 for k in pieces])
        return [(centre + reach * offset, reach / pieces, degrees) for offset in offsets]

    def text(self) -> str:
        """Each factor's degree."""
        names = [*np.compress(~self._domain.is_weight, self._domain.names), *self._domain.simplices]
        return ", ".join(f"{k} in {name}" for name, k in zip(names, self._own, strict=True) if k)

    def advice(self, structure: Structure) -> str:
        """Only what would make the coefficients fewer."""
        is_curved = max(self._own, default=0) > 1
        options = {
            "its splits": is_curved and self._splits,
            "its elevation": is_curved and self._elevation,
            "the degrees of its variables": any(x.shape[0] > 1 for x in structure.unknown_leaves),
        }
        if lowered := [name for name, helps in options.items() if helps]:
            return f"Lower {', or '.join(lowered)}."
        if not any(self._own):
            return "Lower the sizes of its matrices."
        return (
            "Fix the parameters that matter least with .at. For a gain or a bound on the whole "
            "box, lqr, certify and worst_gain take far more parameters."
        )


def _on_interval(powers: Array, degree: int, pieces: int) -> Array:
    """Column k holds the Bernstein coefficients of z^powers[k], piece after piece."""
    centres = (2 * np.arange(pieces)[:, None] + 1) / pieces - 1
    local = Polynomial(powers, np.eye(len(powers))).on_boxes(
        centres, np.ones_like(centres) / pieces
    )
    table = local.bernstein(np.array([degree]))
    return np.vstack([table[0, :1], table[1:].swapaxes(0, 1).reshape(-1, len(powers))])


def _on_simplex(powers: Array, degree: int) -> Array:
    """Column k holds the Bernstein coefficients of w^powers[k]."""
    ways = scipy.special.perm(homogeneous(powers.shape[1], degree)[:, None], powers).prod(axis=-1)
    return np.asarray(ways / scipy.special.perm(degree, powers.sum(axis=1)))


def _require_size(count: int, affine: Affine, layout: _Layout, advice: str) -> None:
    what = f"it has the degree {layout.text()}, and with {count:,} Bernstein coefficients it"
    if count > MAX_BLOCKS:
        raise InputError(f"{what} is too large to solve; the limit is {MAX_BLOCKS:,}. {advice}")
    _checks.require_memory(8.0 * count * affine.sizes.size, what, advice)


def _entries(coefficients: Array) -> Array:
    """Each entry as a block of its own."""
    return np.moveaxis(coefficients, 1, -1).reshape(-1, coefficients.shape[1], 1, 1)


def _covered(plain: Relaxation, radius: Array, kind: Kind, first: int) -> Relaxation:
    """Conditions that hold for every remainder Σₖ xₖEₖ with |Eₖ| ≤ radius[k].

    New unknowns tₖ ≥ |xₖ| bound it by R = Σₖ tₖ·radius[k], entry by entry. For a symmetric matrix,
    vᵀEv ≥ −|v|ᵀR|v|. So a new diagonal D ⪰ R covers it, and the solver chooses D's scaling.
    """
    [(F, unknowns)] = plain.stacks
    used = np.flatnonzero(radius.any(axis=(1, 2)))
    t, x = first + np.arange(len(used)), np.eye(len(unknowns))[used]
    signs = np.block([[x, np.eye(len(t))], [-x, np.eye(len(t))]])
    magnitudes = Pencils(signs[:, :, None, None], np.append(unknowns, t))
    plain = replace(plain, magnitudes=dict(zip(t.tolist(), unknowns[used].tolist(), strict=True)))
    if kind == "entrywise":
        lowered = Pencils(_extended(F, -radius[used]), np.append(unknowns, t))
        return replace(plain, stacks=[lowered, magnitudes])
    units = np.eye(radius.shape[1])[radius.any(axis=(0, 1))]
    D, d = units[:, :, None] * units[:, None], first + len(t) + np.arange(len(units))
    lowered = Pencils(_extended(F, -D), np.append(unknowns, d))
    spare = Pencils(
        np.concatenate([0 * D[:1], -radius[used], D])[None], np.concatenate([[0], t, d])
    )
    return replace(plain, stacks=[lowered, spare, magnitudes], spare=spare)


def _extended(coefficients: Array, further: Array) -> Array:
    """With further unknowns, whose coefficients are the same in every block."""
    repeated = np.broadcast_to(further, (len(coefficients), *further.shape))
    return np.concatenate([coefficients, repeated], axis=1)
