"""From a constraint that depends on the parameters to finitely many that do not."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias, cast

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.errors import InputError
from pcrobust.formulas.calculus import names_in
from pcrobust.lmi.affine import Affine, without_noise
from pcrobust.lmi.bernstein import Layout
from pcrobust.lmi.moments import expected, fitted, stand_ins
from pcrobust.lmi.remainder import Coverer, EnclosedPiece
from pcrobust.lmi.structure import Structure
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
        return np.asarray(np.where(np.isfinite(g) & (g > 1), g, 1) / roots)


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
    """Conditions that imply an inequality on the whole domain: with its denominator cleared, each
    Bernstein coefficient must satisfy it. New unknowns start at `first`."""
    domain = structure.domain
    for part in structure.irrational:
        domain.require_bounded(names_in(part), "for_all", ", or use projected")
    pieces, error, least_splits = _pieces(structure)
    stacks, boxes, radii, count = [], [], [], 0
    for centre, reach, _, enclosed in pieces:
        affine, origin = structure.on_piece(centre, reach, enclosed)
        exponents, terms, sizes = affine.terms()
        used = np.compress(exponents.any(axis=0), domain.names)
        domain.require_bounded(used, "for_all", ", or use projected")
        layout = Layout(domain, exponents, elevation, max(splits, least_splits))
        advice = _advice(structure, layout, elevation, splits)
        _require_size(count := count + layout.count, affine, layout, advice)
        if len(sizes) > 1:
            sizes = layout.coefficients(exponents, sizes, origin, are_sizes=True)
        stacks.append(without_noise(layout.coefficients(exponents, terms, origin), sizes))
        boxes += layout.boxes(centre, reach)
        radii.append(affine.radius)
    blocks, radius = np.concatenate(stacks), _SPARE * np.max(radii, axis=0)
    if kind == "semidefinite":
        blocks, radius = symmetric_part(blocks), symmetric_part(radius)
    result = Relaxation([Pencils(blocks, affine.unknowns)], advice, boxes, error)
    if radius.any():
        result = _covered(result, radius, structure.to_powers(affine.unknowns), kind, first)
    if kind == "entrywise":
        result.stacks[0] = Pencils(_entries(result.stacks[0][0]), result.stacks[0].unknowns)
    return result


def identity(structure: Structure) -> Relaxation:
    """An equality on the whole domain: each coefficient of its numerator must be zero."""
    structure = fitted(structure, "an equality")
    domain, data = structure.domain, structure.ratios()
    if structure.irrational:
        data |= stand_ins(structure, structure.irrational, "an equality")
    affine = structure.polynomial(data)
    exponents, terms, sizes = affine.terms()
    advice = "Lower the degrees of its variables."
    if domain.simplices:
        # The weights are not independent, but their Bernstein polynomials are.
        layout = Layout(domain, exponents, 0, 0)
        _require_size(layout.count, affine, layout, advice)
        terms = without_noise(layout.coefficients(exponents, terms, 0 * domain.is_weight), sizes)
    return Relaxation([Pencils(_entries(terms), affine.unknowns)], advice)


def _pieces(structure: Structure) -> tuple[list[EnclosedPiece], float, int]:
    """The pieces of the box, the size of the remainder on them, and the splits that are cheap.

    A series has a high degree that the user did not ask for. Splits take back the slack of that.
    """
    domain, d = structure.domain, len(structure.domain.names)
    if not structure.irrational:
        return [EnclosedPiece(np.zeros(d), np.ones(d), np.zeros(d), {})], 0.0, 0
    known = {part: cast(Array, x.exponents).max(axis=0) for part, x in structure.ratios().items()}

    def cost(degrees: Array, splits: int = 0) -> float:
        """About the number of blocks, if the series have these degrees."""

        def rule(node: Formula, parts: list[Array]) -> Array:
            if node.operation == "data":
                return np.asarray(known.get(cast(Formula, node.data), degrees))
            join = np.sum if node.operation in ("multiply", "matmul") else np.max
            return np.asarray(join([np.zeros(d, dtype=int), *parts], axis=0))

        return Layout(domain, interpret([structure.skeleton], rule)[0][None], 0, splits).count

    unknowns = 1 + sum(math.prod(leaf.shape) for leaf in structure.unknown_leaves)
    numbers = unknowns * math.prod(structure.skeleton.shape)
    budget = min(_BLOCKS_FOR_REMAINDER, _NUMBERS_FOR_REMAINDER / numbers)
    pieces, error = Coverer(structure.irrational, domain).covers(cost, budget)
    counts = (sum(cost(piece.degrees, splits) for piece in pieces) for splits in (1, 2))
    return pieces, error, sum(count <= budget / 4 for count in counts)


def _advice(structure: Structure, layout: Layout, elevation: int, splits: int) -> str:
    """Only what would make the coefficients fewer."""
    is_curved = max(layout.own.values(), default=0) > 1
    options = {
        "its splits": is_curved and splits,
        "its elevation": is_curved and elevation,
        "the degrees of its variables": any(x.shape[0] > 1 for x in structure.unknown_leaves),
    }
    if lowered := [name for name, helps in options.items() if helps]:
        return f"Lower {', or '.join(lowered)}."
    if layout.count == 1:
        return "Lower the sizes of its matrices."
    return (
        "Fix the parameters that matter least with .at. For a gain or a bound on the whole box, "
        "lqr, certify and worst_gain take far more parameters."
    )


def _require_size(count: int, affine: Affine, layout: Layout, advice: str) -> None:
    degrees = ", ".join(f"{k} in {name}" for name, k in layout.own.items() if k) or "0"
    what = f"it has the degree {degrees}, and with {count:,} Bernstein coefficients it"
    if count > MAX_BLOCKS:
        raise InputError(f"{what} is too large to solve; the limit is {MAX_BLOCKS:,}. {advice}")
    _checks.require_memory(8.0 * count * affine.sizes.size, what, advice)


def _entries(coefficients: Array) -> Array:
    """Each entry as a block of its own."""
    return np.moveaxis(coefficients, 1, -1).reshape(-1, coefficients.shape[1], 1, 1)


def _covered(plain: Relaxation, radius: Array, change: Array, kind: Kind, first: int) -> Relaxation:
    """Conditions that hold for every remainder Σₖ xₖEₖ with |Eₖ| ≤ radius[k].

    Here x is `change` times the stack's unknowns.
    New unknowns tₖ ≥ |xₖ| bound it by R = Σₖ tₖ·radius[k], entry by entry. For a symmetric matrix,
    vᵀEv ≥ −|v|ᵀR|v|. So a new diagonal D ⪰ R covers it, and the solver chooses D's scaling.
    """
    [(F, unknowns)] = plain.stacks
    used = np.flatnonzero(radius.any(axis=(1, 2)))
    t, x = first + np.arange(len(used)), change[used]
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
