"""From a user's distribution (chaospy, scipy.stats or a pair) to a `Law`."""

from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import chaospy
import numpy as np
import scipy.special
import scipy.stats

from pcrobust._checks import Array, vector
from pcrobust.chaos.laws import Law
from pcrobust.errors import InputError

DEPENDENT = (
    "parameters must be independent, each with a one-dimensional distribution of its own. Rewrite "
    "dependent ones as functions of independent ones inside the model, such as k2 = k1 + offset"
)
_DISCRETE = (
    "a discrete distribution is not supported. Rewrite it as a continuous one that spans its "
    "values, such as (lowest, highest); the proof then covers every one of them"
)
_DISAGREEMENT = 1e-3
"""How far the quantiles, the cdf and the density may differ. Some are computed numerically."""


def uniform(lower: float, upper: float) -> Law:
    return Law.on(lower, upper, NamedReference("uniform", (), lower, upper - lower), "uniform")


def beta(a: float, b: float, lower: float, upper: float) -> Law:
    if a == b == 1:
        return uniform(lower, upper)
    _require_positive(a, b)
    return Law.on(lower, upper, NamedReference("beta", (a, b), lower, upper - lower), "beta", a, b)


def normal(mean: float, deviation: float) -> Law:
    _require_positive(deviation)
    reference = NamedReference("norm", (), mean, deviation)
    return Law("normal", (), -np.inf, np.inf, mean, deviation, reference)


def gamma(shape: float, shift: float, scale: float) -> Law:
    _require_positive(shape, scale)
    reference = NamedReference("gamma", (shape,), shift, scale)
    return Law("gamma", (shape,), shift, np.inf, shift, scale, reference)


def other(reference: Any, lower: float, upper: float) -> Law:
    """Any continuous distribution, cut to [lower, upper]."""
    if np.isfinite(upper - lower) or not lower < upper:
        return Law.on(lower, upper, reference)
    quartiles = Law("other", (), lower, upper, 0.0, 1.0, reference).ppf(np.array([0.25, 0.5, 0.75]))
    spread = float(quartiles[2] - quartiles[0])
    return Law("other", (), lower, upper, float(quartiles[1]), spread, reference)


def _require_positive(*values: float) -> None:
    if not all(0 < value < np.inf for value in values):
        raise InputError(
            f"the distribution's scale and shape must be positive; found {list(values)}"
        )


@np.errstate(all="ignore")
def as_law(distribution: Any) -> Law:
    """Recognise a distribution, and check it."""
    if isinstance(distribution, Law):
        return distribution
    if isinstance(distribution, tuple | list | np.ndarray):
        return uniform(*vector(distribution, "(lower, upper)", 2).tolist())
    try:
        if isinstance(distribution, chaospy.Distribution):
            law = _from_chaospy(distribution)
        elif hasattr(distribution, "icdf") and not isinstance(distribution, type):
            law = _from_random_variable(distribution)
        else:
            law = _from_scipy(distribution)
        if not (np.diff(law.ppf(np.array([0.1, 0.5, 0.9]))) > 0).all():
            raise InputError("the distribution has no spread, or its arguments are out of range")
        if law.family == "other":
            _require_consistent(law)
        return law
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"the distribution {distribution!r} cannot be evaluated: {error}"
        ) from error


def _require_consistent(law: Law) -> None:
    """The quantiles, the cdf and the density must agree, since different results use each."""
    levels = (np.arange(32) + 0.382) / 32
    z = law.ppf(levels)
    fault = "quantiles disagree"
    if (np.abs(law.cdf(z) - levels) <= _DISAGREEMENT).all():
        steps = np.minimum(np.diff(z, prepend=-np.inf), np.diff(z, append=np.inf)) / 256
        slopes = (law.cdf(z + steps) - law.cdf(z - steps)) / (2 * steps)
        # A few of the steps may straddle a jump of the density.
        if np.mean(np.abs(law.pdf(z) / slopes - 1) <= _DISAGREEMENT) >= 0.75:
            return
        fault = "density disagrees"
    raise InputError(
        f"the distribution's {fault} with its cdf, so it has no one meaning. Use another "
        "library's version of it, such as that of scipy.stats"
    )


def are_dependent(first: Any, second: Any) -> bool:
    """Whether two chaospy distributions derive from one. One object used twice does not count."""
    both = isinstance(first, chaospy.Distribution) and isinstance(second, chaospy.Distribution)
    return both and first is not second and bool(first._dependencies[0] & second._dependencies[0])


@dataclass(frozen=True)
class NamedReference:
    """A scipy.stats distribution by name, which is cheap to make and can be saved."""

    name: str
    shapes: tuple[float, ...]
    loc: float
    scale: float

    def cdf(self, x: Array) -> Array:
        return getattr(scipy.stats, self.name).cdf(x, *self.shapes, self.loc, self.scale)

    def pdf(self, x: Array) -> Array:
        return getattr(scipy.stats, self.name).pdf(x, *self.shapes, self.loc, self.scale)

    def ppf(self, q: Array) -> Array:
        return getattr(scipy.stats, self.name).ppf(q, *self.shapes, self.loc, self.scale)


@dataclass(frozen=True, eq=False)
class TabulatedReference:
    """A distribution whose distribution function is linear between given points."""

    values: Array
    levels: Array

    def cdf(self, x: Array) -> Array:
        return np.asarray(np.interp(x, self.values, self.levels))

    def pdf(self, x: Array) -> Array:
        slopes = np.diff(self.levels) / np.diff(self.values)
        return np.asarray(np.pad(slopes, 1)[np.searchsorted(self.values, x)])

    def ppf(self, q: Array) -> Array:
        return np.asarray(np.interp(q, self.levels, self.values))


def _from_scipy(frozen: Any) -> Law:
    family = frozen.dist if hasattr(frozen, "dist") else frozen
    if isinstance(family, scipy.stats.rv_discrete):
        raise InputError(_DISCRETE)
    if "multivariate" in type(frozen).__module__:
        raise InputError(DEPENDENT)
    if not isinstance(family, scipy.stats.rv_continuous) or (family is frozen and family.numargs):
        raise InputError(
            "expected a chaospy distribution, a frozen scipy.stats one or (lower, upper); "
            f"found {frozen!r:.80}"
        )
    lower, upper = _support(frozen)
    is_named = isinstance(getattr(scipy.stats, str(family.name), None), type(family))
    if family is frozen or not is_named:
        return other(frozen, lower, upper)
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    *shapes, loc, scale = (float(given[name]) for name in names)
    match family.name:
        case "uniform":
            return uniform(lower, upper)
        case "beta":
            return beta(shapes[0], shapes[1], lower, upper)
        case "norm":
            return normal(loc, scale)
        case "gamma" | "expon":
            return gamma(shapes[0] if shapes else 1.0, loc, scale)
    return other(NamedReference(family.name, tuple(shapes), loc, scale), lower, upper)


def _from_random_variable(variable: Any) -> Law:
    """From the newer interface of scipy.stats, which does not name the distribution's family."""
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__):
        raise InputError(_DISCRETE)
    lower, upper = _support(variable)
    reference = SimpleNamespace(cdf=variable.cdf, pdf=variable.pdf, ppf=variable.icdf)
    if np.isfinite([lower, upper]).any():
        classical = uniform(lower, upper) if np.isfinite(upper - lower) else None
    else:
        middle, above = reference.ppf(scipy.special.ndtr([0.0, 1.0])).tolist()
        classical = normal(middle, above - middle)
    if classical and _is_alike(reference, classical):
        return classical
    return other(reference, lower, upper)


def _is_alike(reference: Any, law: Law) -> bool:
    """Whether their quantiles agree to rounding, in the tails too."""
    levels = np.r_[1e-12, 1e-6, np.linspace(0, 1, 17)[1:-1], 1 - 1e-6, 1 - 1e-12]
    misses = np.abs(reference.ppf(levels) - law.physical(law.ppf(levels)))
    return bool(misses.max() <= 1e-13 * law.scale + 1e-14 * abs(law.centre))


def _support(law: Any) -> tuple[float, float]:
    if np.ndim(law.support()) > 1:
        raise InputError(DEPENDENT)
    lower, upper = map(float, law.support())
    if not lower < upper:
        raise InputError(
            "the distribution's arguments are out of range; its scale must be positive"
        )
    return lower, upper


def _chaospy_cdf(distribution: Any, x: Array) -> Array:
    """On the bounds themselves chaospy's formulas can be 0/0."""
    lower, upper = distribution.lower[0], distribution.upper[0]
    inside = distribution.fwd(np.clip(x, lower, upper))
    return np.where(x <= lower, 0.0, np.where(x >= upper, 1.0, inside))


def _from_chaospy(distribution: Any) -> Law:
    """Recognise the family, from attributes that chaospy has no public way to read."""
    if len(distribution) != 1 or distribution.stochastic_dependent:
        raise InputError(DEPENDENT)
    if distribution.interpret_as_integer:
        raise InputError(_DISCRETE)
    if isinstance(distribution, chaospy.J):
        return _from_chaospy(distribution[0])
    inner: Any = getattr(distribution, "_dist", None)
    own, shape = _arguments(distribution), _arguments(inner)
    if isinstance(distribution, chaospy.Negative):
        return _mapped(_from_chaospy(distribution._parameters["left"]), -1.0, 0.0)
    if isinstance(distribution, chaospy.Add | chaospy.Multiply) and len(own) == 1:
        # chaospy cannot always find the bounds of the result, so the operand is read instead.
        [(side, constant)] = own.items()
        operand = _from_chaospy(distribution._parameters["right" if side == "left" else "left"])
        added = isinstance(distribution, chaospy.Add)
        return _mapped(operand, *((1.0, constant) if added else (constant, 0.0)))
    if isinstance(distribution, chaospy.Trunc):
        # chaospy's own cdf does not reach one if both sides are cut, so it is not used.
        # A side left open arrives as chaospy's finite stand-in for infinity. A bound beyond that
        # stand-in is the user's own.
        whole = _from_chaospy(inner)
        lower = whole.lower if own["lower"] == inner.lower[0] else max(own["lower"], whole.lower)
        upper = whole.upper if own["upper"] == inner.upper[0] else min(own["upper"], whole.upper)
        if whole.family == "uniform":
            return uniform(lower, upper)
        return other(whole.reference, lower, upper)
    match type(inner).__name__:
        case "uniform" if "lower" in own:
            return uniform(own["lower"], own["upper"])
        case "beta_" if "lower" in own:
            return beta(shape["a"], shape["b"], own["lower"], own["upper"])
        case "triangle" if "lower" in own and "a" in shape:
            width = own["upper"] - own["lower"]
            triangle = NamedReference("triang", (shape["a"],), own["lower"], width)
            return other(triangle, own["lower"], own["upper"])
        case "normal" if "shift" in own:
            return normal(own["shift"], own["scale"])
        case "gamma" if "shift" in own:
            return gamma(shape["a"], own["shift"], own["scale"])
        case "trunc_normal":
            return other(normal(shape["mu"], shape["sigma"]).reference, shape["a"], shape["b"])
    if isinstance(distribution, chaospy.LogNormal):
        sigma, scale = _arguments(distribution._dist._dist)["a"], shape["scale"] * own["scale"]
        _require_positive(sigma, scale)
        return other(NamedReference("lognorm", (sigma,), own["shift"], scale), own["shift"], np.inf)
    return _from_quantiles(distribution)


@dataclass(frozen=True)
class _Mapped:
    """The distribution of factor · x + offset."""

    inner: Any
    factor: float
    offset: float

    def cdf(self, x: Array) -> Array:
        below = self.inner.cdf((x - self.offset) / self.factor)
        return below if self.factor > 0 else 1 - below

    def pdf(self, x: Array) -> Array:
        return self.inner.pdf((x - self.offset) / self.factor) / abs(self.factor)

    def ppf(self, q: Array) -> Array:
        return self.factor * self.inner.ppf(q if self.factor > 0 else 1 - q) + self.offset


def _mapped(law: Law, factor: float, offset: float) -> Law:
    _require_positive(abs(factor))
    lower, upper = sorted(factor * end + offset for end in (law.lower, law.upper))
    if law.family in ("uniform", "beta"):
        a, b = (law.shape or (1, 1))[:: 1 if factor > 0 else -1]
        return beta(a, b, lower, upper)
    if law.family == "normal":
        return normal(factor * law.centre + offset, abs(factor) * law.scale)
    if law.family == "gamma" and factor > 0:
        return gamma(law.shape[0], lower, factor * law.scale)
    return other(_Mapped(law.reference, factor, offset), lower, upper)


def _arguments(distribution: Any) -> dict[str, float]:
    given = getattr(distribution, "_parameters", {})
    return {k: float(v[0]) for k, v in given.items() if isinstance(v, np.ndarray) and v.size == 1}


def _from_quantiles(distribution: Any) -> Law:
    """Tell true bounds from the finite ones that chaospy reports for an unbounded distribution.

    Towards a true bound the quantiles 1e-3, 1e-6 and 1e-9 crowd together. In doubt a side is
    taken as unbounded, since results then say what they leave out.
    """
    cdf = partial(_chaospy_cdf, distribution)
    reference = SimpleNamespace(cdf=cdf, pdf=distribution.pdf, ppf=distribution.inv)
    lower, upper = float(distribution.lower[0]), float(distribution.upper[0])
    if not np.diff(reference.ppf(np.linspace(0, 1, 65)[1:-1])).all():
        raise InputError(_DISCRETE)
    if np.isfinite(upper - lower) and _is_alike(reference, flat := uniform(lower, upper)):
        return flat
    tail = np.array([1e-3, 1e-6, 1e-9])
    left, right = (np.abs(np.diff(reference.ppf(q))) for q in (tail, 1 - tail))
    lower = lower if left[1] <= left[0] / 2 else -np.inf
    upper = upper if right[1] <= right[0] / 2 else np.inf
    return other(reference, lower, upper)
