"""From a formula that is affine in its unknowns to arrays.

Its *data* are its largest parts that hold no unknowns. The verifier's code makes them exact ratios
or series. Only the few operations that join data to unknowns are done in floating point.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np
from flint import fmpq_mpoly_ctx

from pcrobust._checks import Array
from pcrobust.errors import InputError
from pcrobust.formulas.calculus import names_in
from pcrobust.formulas.enclosure import ENCLOSER
from pcrobust.formulas.values import values_at
from pcrobust.lmi.affine import (
    OVERFLOW,
    Affine,
    combined,
    product,
    times_matrices,
    without_noise,
)
from pcrobust.lmi.domain import Domain
from pcrobust.lmi.variables import numbers
from pcrobust.verifier import formula
from pcrobust.verifier.formula import Formula, interpret, nodes, placed
from pcrobust.verifier.numbers import Monomials, rational

ONLY_CONCAVE = "root_det can only be maximised, or bounded from below with >="
_PROBES = 32
_MOST_CONDITION = 1e8
"""Of a change of basis."""
_WIDE = 10
"""A range is wide if its largest value is so many times its least, in size."""
_MOST_GROWTH = 1e4
"""By which the terms of some data may grow, when they are expanded about an end of a range."""
_ON_WHOLE_DOMAINS: WeakKeyDictionary[Formula, dict[Domain, Affine]] = WeakKeyDictionary()
"""Data such as a variable's basis come in many constraints."""


class Structure:
    """A formula, cut into its data and the `skeleton` that joins them to its unknowns."""

    def __init__(self, whole: Formula, domain: Domain) -> None:
        self.whole, self.domain = whole, domain.around(whole)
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

    def varies(self) -> bool:
        """Whether it depends on the parameters."""
        if any(map(self.domain.dependence, self.irrational)):
            return True
        if not (self.irrational or self.domain.simplices):
            polynomial = self.polynomial(self.ratios())
            return bool(polynomial.terms()[0].any() or polynomial.denominator != 1)
        # Terms in the weights of a simplex can add up to a constant.
        probed = self.at(self.domain.probes(_PROBES))
        return bool(without_noise(np.ptp(probed.coefficients, axis=0) / 10, probed.sizes).any())

    def ratios(self) -> dict[Formula, Affine]:
        """The rational data, in powers of z. A denominator that vanishes raises an error."""
        box, d = self.domain.box, len(self.domain.names)
        fixed = [part for part in self.data if not names_in(part)]
        stacks = values_at(fixed, box, self.domain.probes(1))
        constants = (Affine.known(stack, np.zeros((1, d), dtype=int)) for stack in stacks)
        result = dict(zip(fixed, constants, strict=True))
        for part in self.data:
            if part not in result and (ratio := ENCLOSER.ratio(part, box.ranges)):
                known = _ON_WHOLE_DOMAINS.setdefault(part, {})
                if self.domain not in known:
                    top, bottom = ratio.on(np.zeros(d), np.ones(d))
                    self._require_one_sign(bottom)
                    known[self.domain] = self._ratio(top, bottom)
                result[part] = known[self.domain]
        return result

    def _moved(self, centre: Array, reach: Array) -> dict[Formula, Affine]:
        """The same in powers of w, where z = centre + reach · w."""
        result, ranges = self.ratios(), self.domain.box.ranges
        for part in result if centre.any() else ():
            if names_in(part) and (ratio := ENCLOSER.ratio(part, ranges)):
                result[part] = self._ratio(*ratio.on(centre, reach))
        return result

    def polynomial(self, data: Mapping[Formula, Affine]) -> Affine:
        """Over one denominator, given all the data so."""
        return self._joined(data, np.zeros((1, len(self.domain.names)), dtype=int))

    def on_piece(
        self, centre: Array, reach: Array, enclosed: Mapping[Formula, Affine]
    ) -> tuple[Affine, Array]:
        """The polynomial on z = centre + reach · w, in powers of w − origin; and that origin.

        On a wide range, the terms in powers of w cancel where the parameter is small: on [1, 10⁴],
        those of its fourth power leave no digit. So the origin is then at that end, and each term
        has its own size. The radius is for the unknowns `to_powers` · x.
        """
        data, origin = self._moved(centre, reach) | dict(enclosed), 0 * centre
        lower, upper = self.domain.box.lower, self.domain.box.upper
        least = np.maximum(0, np.maximum(lower, -upper))
        is_wide = (_WIDE * least < np.maximum(-lower, upper)) & ~self.domain.is_weight
        is_bounded = np.array([law.bounded for law in self.domain.parameters.laws], dtype=bool)
        constant = np.zeros((1, len(centre)), dtype=int)
        if enclosed and self._in_powers:
            radius = self._joined(data, constant, bases=self._in_powers).radius
            return replace(self.polynomial(data), radius=radius), origin
        if enclosed or not (is_wide | ~is_bounded).any():
            return self.polynomial(data), origin
        ends = (1.0 * (upper <= 0) - (lower >= 0)) * is_wide * is_bounded
        moved = self._moved(ends, reach)
        if all((_norm(moved[p], ends) <= _MOST_GROWTH * x.sizes).all() for p, x in data.items()):
            data, origin = moved, ends
        sizes = {part: replace(x, coefficients=np.abs(x.coefficients)) for part, x in data.items()}
        term_sizes = self._joined(sizes, constant, are_sizes=True)
        return replace(self.polynomial(data), term_sizes=term_sizes.coefficients), origin

    def to_powers(self, unknowns: Array) -> Array:
        """The map from some unknowns to the variables' coefficients of powers of z.

        A remainder is bounded by the sizes of those. In the Bernstein basis a constant has many
        coefficients, so a variable of a higher degree could do worse.
        """
        change = np.eye(len(unknowns))
        for leaf, M in self._in_powers.items():
            own = np.searchsorted(unknowns, numbers(leaf).ravel())
            change[np.ix_(own, own)] = np.kron(M, np.eye(leaf.shape[1]))
        return change

    @functools.cached_property
    def _in_powers(self) -> dict[Formula, Array]:
        """For a leaf of unknowns: its basis in powers of z, a column for each polynomial."""
        known, result = self.ratios(), dict[Formula, Array]()
        for node in nodes([self.skeleton]):
            if node.operation == "matmul" and node.operands[1].operation == "unknowns":
                basis, leaf = known.get(cast(Formula, node.operands[0].data)), node.operands[1]
                if basis is not None and leaf.shape[0] > 1:
                    M = basis.coefficients[basis.coefficients.any(axis=(1, 2, 3)), 0, 0]
                    if M.shape[0] == M.shape[1] and np.linalg.cond(M) < _MOST_CONDITION:
                        result.setdefault(leaf, M)
        return result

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
            raise InputError(OVERFLOW) from None
        if not bottom.exponents.any():
            return numerator
        d = self._exact(bottom)
        scaled = self._times(numerator, d.context().constant(1) / self._at_one_point(d))
        return replace(scaled, denominator=d / self._at_one_point(d))

    def _at_one_point(self, polynomial: Any) -> Any:
        """Its value at a point of the domain: the origin, and a vertex of each simplex."""
        firsts = [axes[0] for axes in self.domain.simplex_axes]
        return polynomial(*(int(axis in firsts) for axis in range(len(self.domain.names))))

    def _times(self, affine: Affine, polynomial: Any, is_size: bool = False) -> Affine:
        """With its numerator multiplied by a polynomial."""
        if polynomial == 1:
            return affine
        exponents, values = zip(*polynomial.terms(), strict=True)
        stack = np.array(list(map(float, values))).reshape(-1, 1, 1)
        factor = Affine.known(
            np.abs(stack) if is_size else stack,
            np.array([list(map(int, row)) for row in exponents]),
        )
        return product(factor, affine, np.multiply)

    def _over_one_denominator(self, parts: list[Affine], are_sizes: bool) -> list[Affine]:
        """Over their least common multiple."""
        common = None
        for d in (part.denominator for part in parts if part.denominator != 1):
            common = d if common is None else common * (d / d.gcd(common))
        if common is None:
            return parts
        common /= self._at_one_point(common)
        return [
            replace(self._times(p, common / p.denominator, are_sizes), denominator=common)
            for p in parts
        ]

    @np.errstate(all="ignore")
    def _joined(
        self,
        data: Mapping[Formula, Affine],
        constant: Array | None,
        are_sizes: bool = False,
        bases: Mapping[Formula, Array] | None = None,
    ) -> Affine:
        """`constant` is the exponents of a constant. If the data `are_sizes`, nothing cancels.

        With `bases`, the unknowns of those leaves are taken as coefficients of powers.
        """

        def rule(node: Formula, parts: list[Affine]) -> Affine:
            match node.operation:
                case "data":
                    return data[cast(Formula, node.data)]
                case "unknowns":
                    own = np.append(0, numbers(node))
                    units = np.eye(len(own), len(own) - 1, -1).reshape(-1, *node.shape)
                    if bases and node in bases:
                        units = np.linalg.inv(bases[node]) @ units
                    return Affine(units[None], constant, own, np.abs(units), np.zeros(units.shape))
                case "take":
                    return parts[0].map(lambda M: M.reshape(*M.shape[:-2], -1)[..., node.positions])
                case "multiply":
                    return product(parts[0], parts[1], np.multiply)
                case "matmul":
                    return product(parts[0], parts[1], times_matrices)
                case "add":
                    return combined(
                        self._over_one_denominator(parts, are_sizes), lambda M: M[0] + M[1]
                    )
                case "assemble":
                    return combined(
                        self._over_one_denominator(parts, are_sizes),
                        lambda M: placed(node, M, np.zeros((*M[0].shape[:-2], *node.shape))),
                    )
            raise InputError(ONLY_CONCAVE)

        return interpret([self.skeleton], rule)[0]


def _norm(data: Affine, origin: Array) -> Array:
    """A bound on a numerator in powers of w − origin, where the denominator is 1 at w = 0."""
    largest = ((1 + np.abs(origin)) ** cast(Array, data.exponents)).prod(axis=1)
    middle = 1 if data.denominator == 1 else abs(float(data.denominator(*map(rational, -origin))))
    return np.asarray(np.tensordot(largest, np.abs(data.coefficients), axes=1) / (middle or 1))
