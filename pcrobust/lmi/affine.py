"""A formula that is affine in its unknowns, as arrays: at some points, or as a polynomial.

Its *data* are its largest parts that hold no unknowns. The verifier's code makes them exact ratios
or series. Only the few operations that join data to unknowns are done here, in floating point.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np
from flint import fmpq_mpoly_ctx

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.errors import InputError
from pcrobust.formulas.calculus import names_in
from pcrobust.formulas.enclosure import ENCLOSER
from pcrobust.formulas.values import values_at
from pcrobust.lmi.domain import Domain
from pcrobust.lmi.variables import numbers
from pcrobust.verifier import formula
from pcrobust.verifier.formula import Formula, interpret, nodes, placed
from pcrobust.verifier.numbers import Monomials, rational

_ROUNDING = 1e-14
"""A coefficient this small, beside the terms that were added to make it, is taken for zero."""
_TOO_LARGE = "Lower the degrees or the sizes of the variables."


@dataclass(frozen=True, eq=False)
class Affine:
    """Σₖ xₖ(Nₖ + Eₖ)/d, with |Eₖ| ≤ radius[k] entry by entry. The unknown x₀ is 1."""

    coefficients: Array
    """Of the Nₖ, shaped (terms, unknowns, rows, columns)."""
    exponents: Array | None
    """Of the standard coordinates, for each term. Without them, the terms are values at points."""
    unknowns: Array
    """The model's number for each unknown, in rising order from 0."""
    sizes: Array
    """(unknowns, rows, columns): how large each entry was before anything cancelled in it."""
    radius: Array
    denominator: Any = 1
    """A polynomial of FLINT's that is positive on the domain, or the number 1."""

    @classmethod
    def known(cls, stack: Array, exponents: Array | None, radius: Array | float = 0.0) -> "Affine":
        """Without unknowns."""
        sizes = np.abs(stack[:, None])
        sizes = sizes.max(axis=0) if exponents is None else sizes.sum(axis=0)
        return cls(
            stack[:, None], exponents, np.zeros(1, int), sizes, np.zeros(sizes.shape) + radius
        )

    def map(self, function: Callable[[Array], Array]) -> "Affine":
        """Rearrange or add up entries, by a linear function of the last two axes."""
        coefficients, sizes, radius = map(function, (self.coefficients, self.sizes, self.radius))
        return replace(self, coefficients=coefficients, sizes=sizes, radius=radius)

    def without_noise(self, coefficients: Array) -> Array:
        """Rounding errors become zeros. Scaled up, they would pass for a stability margin."""
        return np.where(np.abs(coefficients) > _ROUNDING * self.sizes, coefficients, 0.0)

    def terms(self) -> tuple[Array, Array]:
        """The exponents and the coefficients of the terms that do not vanish, and the constant."""
        if not np.isfinite(self.sizes).all():
            raise InputError("the coefficients overflow; change the units")
        coefficients, exponents = self.without_noise(self.coefficients), cast(Array, self.exponents)
        is_kept = coefficients.any(axis=(1, 2, 3)) | ~exponents.any(axis=1)
        return exponents[is_kept], coefficients[is_kept]


_ON_WHOLE_DOMAINS: WeakKeyDictionary[Formula, dict[Domain, Affine]] = WeakKeyDictionary()
"""Data such as a variable's basis come in many constraints."""


class Structure:
    """A formula, cut into its data and the `skeleton` that joins them to its unknowns."""

    def __init__(self, whole: Formula, domain: Domain) -> None:
        self.domain = domain.around(whole)
        leaves: dict[Formula, Formula] = {}
        varying: dict[Formula, Formula] = {}

        def cut(node: Formula) -> Formula:
            if node in varying:
                return varying[node]
            return leaves.setdefault(node, Formula("data", node.shape, data=node))

        for node in nodes([whole]):
            if node.operation == "unknowns" or any(part in varying for part in node.operands):
                varying[node] = replace(node, operands=tuple(map(cut, node.operands)))
        self.skeleton = cut(whole)
        self.data = list(leaves)
        self.unknown_leaves = [node for node in varying if node.operation == "unknowns"]

    @functools.cached_property
    def irrational(self) -> list[Formula]:
        """The data that are no ratios of polynomials, or too large ones."""
        ranges = self.domain.box.ranges
        return [part for part in self.data if names_in(part) and not ENCLOSER.ratio(part, ranges)]

    def at(self, x: Array) -> Affine:
        """At points in the user's units. What is constant has a stack of one."""
        stacks = values_at(self.data, self.domain.box, x)
        known = (Affine.known(stack, None) for stack in stacks)
        return self._joined(dict(zip(self.data, known, strict=True)), None)

    def ratios(
        self, centre: Array | None = None, reach: Array | None = None
    ) -> dict[Formula, Affine]:
        """The rational data in w, with z = centre + reach · w. By default w is z.

        On the whole domain, a denominator that vanishes raises an error.
        """
        box, d = self.domain.box, len(self.domain.names)
        fixed = [part for part in self.data if not names_in(part)]
        stacks = values_at(fixed, box, self.domain.probes(1))
        result = {
            p: Affine.known(M, np.zeros((1, d), int)) for p, M in zip(fixed, stacks, strict=True)
        }
        for part in self.data:
            if part in result or not (ratio := ENCLOSER.ratio(part, box.ranges)):
                continue
            if centre is not None and reach is not None and (reach < 1).any():
                result[part] = self._ratio(*ratio.on(centre, reach))
                continue
            known = _ON_WHOLE_DOMAINS.setdefault(part, {})
            if self.domain not in known:
                top, bottom = ratio.on(np.zeros(d), np.ones(d))
                self._require_one_sign(bottom)
                known[self.domain] = self._ratio(top, bottom)
            result[part] = known[self.domain]
        return result

    def polynomial(self, data: Mapping[Formula, Affine]) -> Affine:
        """Over one denominator, given all the data so."""
        return self._joined(data, np.zeros((1, len(self.domain.names)), dtype=int))

    def _require_one_sign(self, bottom: Monomials) -> None:
        if len(used := np.flatnonzero(bottom.exponents.any(axis=0))):
            terms = Monomials(bottom.exponents[:, used], bottom.coefficients[:, None, None])
            z = [formula.standard(*self.domain.box.ranges[axis]) for axis in used]
            self.domain.require_one_sign(formula.polynomial(terms, z))

    def _exact(self, terms: Monomials) -> Any:
        ring = fmpq_mpoly_ctx.get(("z", terms.exponents.shape[1]), "lex")
        keys = map(tuple, terms.exponents.tolist())
        return ring.from_dict(dict(zip(keys, map(rational, terms.coefficients), strict=True)))

    def _ratio(self, top: Monomials, bottom: Monomials) -> Affine:
        try:
            numerator = Affine.known(top.coefficients.astype(float), top.exponents)
        except OverflowError:
            raise InputError("the coefficients overflow; change the units") from None
        if not bottom.exponents.any():
            return numerator
        d = self._exact(bottom)
        scaled = self._times(numerator, d.context().constant(1) / self._size(d))
        return replace(scaled, denominator=d / self._size(d))

    def _size(self, polynomial: Any) -> Any:
        """Its value at a point of the domain: the centre, and a vertex of each simplex."""
        firsts = [axes[0] for axes in self.domain.simplex_axes]
        return polynomial(*(int(axis in firsts) for axis in range(len(self.domain.names))))

    def _times(self, affine: Affine, polynomial: Any) -> Affine:
        """With its numerator multiplied by a polynomial."""
        if polynomial == 1:
            return affine
        exponents, values = zip(*polynomial.terms(), strict=True)
        stack = np.array(list(map(float, values))).reshape(-1, 1, 1)
        factor = Affine.known(stack, np.array([list(map(int, row)) for row in exponents]))
        return _product(factor, affine, _times_entries)

    def _over_one_denominator(self, parts: list[Affine]) -> list[Affine]:
        """Over their least common multiple."""
        common = None
        for d in (part.denominator for part in parts if part.denominator != 1):
            common = d if common is None else common * (d / d.gcd(common))
        if common is None:
            return parts
        common /= self._size(common)
        return [replace(self._times(p, common / p.denominator), denominator=common) for p in parts]

    @np.errstate(all="ignore")
    def _joined(self, data: Mapping[Formula, Affine], origin: Array | None) -> Affine:
        def rule(node: Formula, parts: list[Affine]) -> Affine:
            match node.operation:
                case "data":
                    return data[cast(Formula, node.data)]
                case "unknowns":
                    own = np.append(0, numbers(node))
                    units = np.eye(len(own), len(own) - 1, -1).reshape(-1, *node.shape)
                    return Affine(units[None], origin, own, units, np.zeros(units.shape))
                case "take":
                    return parts[0].map(lambda M: M.reshape(*M.shape[:-2], -1)[..., node.positions])
                case "multiply":
                    return _product(parts[0], parts[1], _times_entries)
                case "matmul":
                    return _product(parts[0], parts[1], _times_matrices)
                case "add":
                    return _combined(self._over_one_denominator(parts), lambda M: M[0] + M[1])
                case "assemble":
                    return _combined(
                        self._over_one_denominator(parts),
                        lambda M: placed(node, M, np.zeros((*M[0].shape[:-2], *node.shape))),
                    )
            raise InputError("root_det can only be maximised, or bounded from below with >=")

        return interpret([self.skeleton], rule)[0]


def _combined(parts: Sequence[Affine], join: Callable[[list[Array]], Array]) -> Affine:
    """Add or arrange: `join` gets the parts' arrays on common terms and unknowns."""
    unknowns = np.unique(np.concatenate([part.unknowns for part in parts]))
    exponents, count = None, max(len(part.coefficients) for part in parts)
    rows = [np.arange(count)] * len(parts)
    if parts[0].exponents is not None:
        own = [cast(Array, part.exponents) for part in parts]
        exponents, position = multi.distinct(np.vstack(own))
        rows, count = np.split(position, np.cumsum(list(map(len, own)))[:-1]), len(exponents)
    _require_memory(count, len(unknowns), sum(part.sizes[0].size for part in parts))
    coefficients, bounds = [], []
    for part, terms in zip(parts, rows, strict=True):
        places, shape = np.searchsorted(unknowns, part.unknowns), part.sizes.shape[1:]
        coefficients.append(np.zeros((count, len(unknowns), *shape)))
        coefficients[-1][np.ix_(terms, places)] = part.coefficients
        bounds.append(np.zeros((2, len(unknowns), *shape)))
        bounds[-1][:, places] = part.sizes, part.radius
    sizes, radius = join(bounds)
    return Affine(join(coefficients), exponents, unknowns, sizes, radius, parts[0].denominator)


def _product(left: Affine, right: Affine, times: Callable[[Array, Array], Array]) -> Affine:
    """A bilinear product, where only one factor has unknowns."""
    a, b = left.coefficients, right.coefficients
    sizes = times(left.sizes, right.sizes)
    radius = np.zeros(sizes.shape)
    if left.radius.any() or right.radius.any():
        radius = times(left.radius, np.abs(b).sum(axis=0) + right.radius)
        radius += times(np.abs(a).sum(axis=0), right.radius)
    if left.exponents is None or right.exponents is None:
        _require_memory(max(len(a), len(b)), len(sizes), sizes[0].size)
        exponents, total = None, times(a, b)
    else:
        exponents, position = multi.sums(left.exponents, right.exponents)
        _require_memory(len(exponents), len(sizes), sizes[0].size)
        total = np.zeros((len(exponents), *sizes.shape))
        if len(a) <= len(b):
            for term, rows in zip(a, position, strict=True):
                total[rows] += times(term[None], b)
        else:
            for term, rows in zip(b, position.T, strict=True):
                total[rows] += times(a, term[None])
    unknowns = max(left.unknowns, right.unknowns, key=len)
    return Affine(total, exponents, unknowns, sizes, radius, left.denominator * right.denominator)


def _times_entries(a: Array, b: Array) -> Array:
    return np.asarray(a * b)


def _times_matrices(a: Array, b: Array) -> Array:
    """a @ b. As one product where it can be, which is far faster than many small ones."""
    return np.asarray(np.einsum("...ij,...jk->...ik", a, b, optimize=True))


def _require_memory(terms: int, unknowns: int, entries: int) -> None:
    what = f"an expression with {terms:,} terms and {unknowns - 1:,} unknowns"
    _checks.require_memory(3.0 * terms * unknowns * entries, what, _TOO_LARGE)
