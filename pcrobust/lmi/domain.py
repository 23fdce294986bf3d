"""Where a model's parameters lie: in a product of intervals and simplices."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import scipy.optimize

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import at_least, point_text
from pcrobust.chaos.distributions import beta, uniform
from pcrobust.chaos.parameters import Parameters, by_name
from pcrobust.chaos.quadrature import corners, unit_points
from pcrobust.errors import InputError
from pcrobust.formulas.calculus import names_in, varies
from pcrobust.formulas.values import evaluate
from pcrobust.proving.inequality import prove_semidefinite
from pcrobust.verifier.enclosure import Encloser
from pcrobust.verifier.formula import Formula
from pcrobust.verifier.proofs import BernsteinPiece

_STRICT = Fraction(1, 2**100)
"""A denominator that stays above this part of one of its values has one sign."""


@dataclass(frozen=True)
class Simplex:
    """The weights of a polytope's vertices: none is negative, and they add up to one.

    They are uniform on that set.

    Examples
    --------
    >>> from pcrobust import lmi
    >>> model = lmi.Model({"w": lmi.Simplex(3)})
    >>> pole = sum(w * vertex for w, vertex in zip(model.parameter("w"), [-1, -2, -6]))
    >>> round(float(lmi.expectation(pole)), 6)
    -3.0
    """

    vertices: int

    def __post_init__(self) -> None:
        _checks.integer(self.vertices, "the number of a simplex's vertices", least=1)


class Domain:
    """`parameters` has an axis for each interval, and one for each weight, such as "w[0]".

    A weight has the range [−1, 1] there, as the verifier wants it. `simplices` has their names.
    """

    def __init__(
        self, parameters: Parameters, simplices: Mapping[str, tuple[str, ...]], coverage: float = 1
    ) -> None:
        self.parameters, self.simplices, self._coverage = parameters, simplices, coverage
        self.names = parameters.names
        self.simplex_axes = tuple(tuple(map(parameters.axis, w)) for w in simplices.values())
        self.is_weight = np.isin(np.arange(len(self.names)), sum(self.simplex_axes, ()))
        intervals = {n: (i,) for i, n in enumerate(self.names) if not self.is_weight[i]}
        self.factors = intervals | dict(zip(simplices, self.simplex_axes, strict=True))
        """The axes of each interval and each simplex."""
        self._parts: dict[frozenset[str], Domain] = {}

    @classmethod
    def of(cls, given: Mapping[str, Any], coverage: float | None = None) -> "Domain":
        simplices = {}
        if isinstance(given, Mapping) and not isinstance(given, Parameters):
            given = by_name(given)
            for name in [name for name, law in given.items() if isinstance(law, Simplex)]:
                simplices[name] = tuple(f"{name}[{i}]" for i in range(given.pop(name).vertices))
                if taken := sorted(set(simplices[name]) & set(given)):
                    raise InputError(
                        f"{taken[0]!r} names both a parameter and a weight of {name!r}"
                    )
                given |= dict.fromkeys(simplices[name], (-1, 1))
        parameters = Parameters.of(given)
        cut, covered = (parameters, 1.0) if coverage is None else parameters.central_box(coverage)
        return cls(cut, simplices, covered)

    def scope(self) -> list[str]:
        """In words, what the domain leaves out."""
        fraction = at_least(self._coverage, 12)
        return [f"the domain has {fraction} of the probability"] * (self._coverage < 1)

    def axes(self, name: str) -> tuple[int, ...]:
        """The axis of a parameter, or those of a simplex."""
        [name] = by_name({name: None})
        _checks.one_of(name, "parameter", [*self.simplices, *self.names])
        return tuple(map(self.parameters.axis, self.simplices.get(name, [name])))

    def around(self, formula: Formula) -> "Domain":
        """The part that a formula names, with whole simplices."""
        used = names_in(formula)
        simplices = {name: w for name, w in self.simplices.items() if used.intersection(w)}
        key = frozenset(used.union(*simplices.values()))
        if key not in self._parts:
            laws = zip(self.names, self.parameters.laws, strict=True)
            self._parts[key] = Domain(Parameters({n: x for n, x in laws if n in key}), simplices)
        return self._parts[key]

    @cached_property
    def box(self) -> Parameters:
        """Ranges with the parameters' standard coordinates, also for unbounded distributions."""
        return self.parameters.with_laws(
            law if law.bounded else uniform(law.centre - law.scale, law.centre + law.scale)
            for law in self.parameters.laws
        )

    @cached_property
    def independent(self) -> Parameters:
        """Independent coordinates. For a weight, it is its part of what the earlier ones leave."""
        laws = list(self.parameters.laws)
        for axes in self.simplex_axes:
            for later, axis in enumerate(reversed(axes)):
                laws[axis] = beta(1, later, 0, 1) if later else uniform(0, 1)
        return self.parameters.with_laws(laws)

    def points(self, independent: Array) -> Array:
        """From points in those coordinates. The last weight takes all that is left."""
        x = independent.copy()
        for axes in map(list, self.simplex_axes):
            x[:, axes[-1]] = 1
            x[:, axes[1:]] *= np.cumprod(1 - x[:, axes[:-1]], axis=1)
        return x

    def probes(self, count: int) -> Array:
        """Scattered points of the box."""
        return self._at(unit_points(len(self.names), count))

    def _at(self, fractions: Array) -> Array:
        """Points at fractions of each range, or of each independent coordinate of a simplex."""
        return self.points(
            np.where(self.is_weight, fractions, self.box.physical(2 * fractions - 1))
        )

    def values(self, formula: Formula, x: Array) -> Array:
        [stack] = evaluate([formula], self.parameters.columns(x))
        return np.broadcast_to(stack, (len(x), *formula.shape))

    def require_bounded(self, names: Iterable[str], purpose: str, otherwise: str = "") -> None:
        for name in sorted(map(str, names)):
            if not self.parameters.laws[self.parameters.axis(name)].bounded:
                raise InputError(
                    f"{purpose} needs a bounded support, and {name!r} has an unbounded "
                    f"law. Pass coverage=0.9999 to the Model to work on the central box{otherwise}"
                )

    def dependence(self, whole: Formula) -> list[str]:
        """The parameters on which a formula without unknowns may depend."""
        part = self.around(whole)
        names = [name for name in part.names if varies(whole, name)]
        if names and (ratio := Encloser(has_room=True).ratio(whole, part.box.ranges)):
            both = ratio.on(np.zeros(len(part.names)), np.ones(len(part.names)))
            is_used = np.vstack([terms.exponents for terms in both]).max(axis=0)
            return [name for name, used in zip(part.names, is_used, strict=True) if used]
        return names

    def proves(self, matrix: Formula, pieces: Sequence[BernsteinPiece] = ()) -> bool:
        """Whether the verifier accepts that a matrix is semidefinite on the whole domain."""
        laws = dict(zip(self.names, self.parameters.laws, strict=True))
        is_bounded = all(law.bounded for law in laws.values())
        if not (is_bounded or all(laws[name].bounded for name in self.dependence(matrix))):
            return False
        return prove_semidefinite(matrix, self.box, self.simplex_axes, pieces)

    def require_one_sign(self, divisor: Formula) -> None:
        """Raise an error that names the place, unless a scalar is proved not to vanish."""
        self = self.around(divisor)
        d = len(self.names)
        self.require_bounded(self.names, "a denominator")
        fractions = np.vstack([unit_points(d, 256), (corners(d, 256) + 1) / 2])
        values = self.values(divisor, self._at(fractions))[:, 0, 0]
        sign = np.sign(values[0])

        def signed(u: Array) -> float:
            return float(np.nan_to_num(sign * self.values(divisor, self._at(u[None]))[0, 0, 0]))

        start = fractions[np.nan_to_num(sign * values).argmin()]
        if signed(start) > 0:
            strict = divisor * sign - _STRICT * Fraction(signed(start))
            if self.proves(strict):
                return
            scale = signed(fractions[0])
            start = scipy.optimize.minimize(
                lambda u: signed(u) / scale, start, method="Powell", bounds=[(0, 1)] * d
            ).x
        fault = "is zero, or too nearly so,"
        if signed(start) < 0:
            step = start - fractions[0]
            root = scipy.optimize.brentq(lambda t: signed(fractions[0] + t * step), 0, 1)
            start, fault = fractions[0] + root * step, "changes sign"
        place = point_text(self.parameters.named(self._at(start[None])[0]), 6)
        raise InputError(
            f"a denominator must have one sign on the model's domain, but it {fault} at {place}. "
            "Narrow the ranges"
        )
