"""Named, independent parameters."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos.distributions import DEPENDENT, are_dependent, as_law, uniform
from pcrobust.chaos.laws import Law
from pcrobust.errors import InputError, located
from pcrobust.verifier.system import Box, Range

T = TypeVar("T")


class Parameters(Mapping[str, Any]):
    """A read-only map from names to the user's distributions, with the `laws` behind them.

    Points are arrays shaped (points, parameters): x in the user's units, z in standard ones.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        if not isinstance(given, Mapping):
            raise InputError(
                "parameters must map each name to its distribution, such as {'k': (0.5, 10)}; "
                f"found {given!r:.80}. The {DEPENDENT}"
            )
        given = by_name(given)
        for first, second in itertools.combinations(given, 2):
            if are_dependent(given[first], given[second]):
                raise InputError(f"{first!r} and {second!r} are dependent: {DEPENDENT}")
        self.names = tuple(given)
        self.laws = tuple(_law(name, given[name]) for name in given)
        self._given = given

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Parameters":
        return given if isinstance(given, cls) else cls(given)

    def __getitem__(self, name: str) -> Any:
        given = self._given[name := _name(name)]
        if isinstance(given, Law | tuple | list | np.ndarray):
            law = self.laws[self.names.index(name)]
            given = self._given[name] = law.as_distribution()
        return given

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return repr(dict(self))

    @property
    def lower(self) -> Array:
        return np.array([law.lower for law in self.laws])

    @property
    def upper(self) -> Array:
        return np.array([law.upper for law in self.laws])

    @cached_property
    def ranges(self) -> Box:
        """The box alone, as the verifier takes it."""
        return tuple(map(Range, self.names, self.lower.tolist(), self.upper.tolist()))

    @property
    def mean(self) -> Array:
        """The mean as one point, in the user's units."""
        return self.physical(np.array([[law.mean for law in self.laws]]))

    def with_laws(self, laws: Iterable[Law]) -> "Parameters":
        return Parameters(dict(zip(self.names, laws, strict=True)))

    def central_box(self, coverage: float) -> tuple["Parameters", float]:
        """These parameters, conditioned on the central box of `coverage`, and its probability."""
        coverage = _checks.number(coverage, "coverage")
        unbounded = sum(not law.bounded for law in self.laws)
        if not (0 < coverage <= 1 - 1e-12 or (coverage == 1 and not unbounded)):
            raise InputError(f"coverage must lie between 0 and 1 - 1e-12; found {coverage!r}")
        if not unbounded:
            return self, 1.0
        each = coverage ** (1 / unbounded)
        laws = (law if law.bounded else law.central(each) for law in self.laws)
        return self.with_laws(laws), coverage

    def uniform(self) -> "Parameters":
        """Uniform distributions on this box."""
        return self.with_laws(uniform(law.lower, law.upper) for law in self.laws)

    def physical(self, z: Array) -> Array:
        return self._by_column(Law.physical, z)

    def standard(self, x: Array) -> Array:
        return self._by_column(Law.standard, x)

    def cdf(self, z: Array) -> Array:
        return self._by_column(Law.cdf, z)

    def ppf(self, q: Array) -> Array:
        return self._by_column(Law.ppf, q)

    def mass(self, centres: Array, radii: Array) -> Array:
        """The probability of each box in standard coordinates."""
        return np.asarray((self.cdf(centres + radii) - self.cdf(centres - radii)).prod(axis=1))

    def _by_column(self, method: Any, points: Array) -> Array:
        result = np.empty(points.shape)
        for axis, law in enumerate(self.laws):
            result[:, axis] = method(law, points[:, axis])
        return result

    def axis(self, name: str) -> int:
        return self.names.index(_checks.one_of(_name(name), "parameter", self.names))

    def named(self, x: Array) -> dict[str, float]:
        """One point as a map from names to values."""
        return dict(zip(self.names, x.tolist(), strict=True))

    def columns(self, x: Array) -> dict[str, Array]:
        """Many points as a map from names to values."""
        return dict(zip(self.names, x.T, strict=True))

    def holds(self, x: Array) -> Array:
        """Whether a point, or each of many, lies in the box."""
        return np.asarray(((self.lower <= x) & (x <= self.upper)).all(axis=-1))

    def points(self, values: Mapping[str, Any]) -> Array:
        """Points from a value, or a vector of values, for each name."""
        for name in (values := by_name(values)):
            self.axis(name)
        if missing := [name for name in self.names if name not in values]:
            raise InputError(f"every parameter needs a value; missing: {', '.join(missing)}")
        columns = [_checks.vector(values[name], name) for name in self.names]
        if len(lengths := {len(column) for column in columns} - {1}) > 1:
            raise InputError(f"the parameters' values must be equally many; found {lengths}")
        return np.column_stack(np.broadcast_arrays(*columns)) if columns else np.zeros((1, 0))

    def point(self, values: Mapping[str, Any]) -> Array:
        """One point, shaped (1, parameters), from a value for each name."""
        return self.points({name: _checks.number(x, name) for name, x in values.items()})


def _name(key: Any) -> Any:
    return key.name if getattr(key, "is_Symbol", False) else key


def by_name(given: Mapping[Any, T]) -> dict[str, T]:
    """A map whose keys are parameters: their names, or SymPy symbols of those names."""
    named = {_name(key): value for key, value in given.items()}
    if len(named) < len(given) or not all(isinstance(name, str) for name in named):
        raise InputError(
            "each parameter's name must be a string or a SymPy symbol, and given once; "
            f"found {list(given)!r:.80}"
        )
    return named


def _law(name: str, distribution: Any) -> Law:
    with located(f"parameter {name!r}"):
        return as_law(distribution)
