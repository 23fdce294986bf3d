"""A decision variable as a formula: known polynomials of the parameters, times unknowns.

The unknowns are a leaf of the operation "unknowns". Its data is the model's number for its first
entry. The number 0 is kept for the constant one.
"""

import functools
import math
import operator
from collections.abc import Mapping
from fractions import Fraction
from typing import TypeAlias, cast

import numpy as np
from numpy.polynomial import polynomial as series

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.quadrature import grid
from pcrobust.errors import InputError
from pcrobust.lmi.domain import Domain
from pcrobust.verifier import formula
from pcrobust.verifier.formula import Formula, nodes
from pcrobust.verifier.numbers import Monomials

Degree: TypeAlias = int | Mapping[str, int]

MAX_UNKNOWNS = 5000
_ADVICE = "Lower the variable's degree or size."
_HIGHEST_BERNSTEIN_DEGREE = 8
"""Their condition number doubles with each degree. Above this, orthonormal polynomials serve."""


def unknowns(first: int, rows: int, columns: int) -> Formula:
    return Formula("unknowns", (rows, columns), data=first)


def numbers(leaf: Formula) -> Array:
    """The model's number for each entry of a leaf of unknowns."""
    return cast(int, leaf.data) + np.arange(math.prod(leaf.shape)).reshape(leaf.shape)


def count_in(whole: Formula) -> int:
    return sum(math.prod(node.shape) for node in nodes([whole]) if node.operation == "unknowns")


def require_room(name: str, total: int) -> None:
    if total > MAX_UNKNOWNS:
        raise InputError(
            f"with {name!r} the model has {total:,} unknowns and is too large to solve; the "
            f"limit is {MAX_UNKNOWNS:,}. {_ADVICE}"
        )


def variable(name: str, pattern: Array, degree: Degree, domain: Domain, first: int) -> Formula:
    """A matrix whose entries are the polynomials that `pattern` numbers, with new unknowns."""
    free, caps = int(pattern.max()) + 1, _caps(degree, domain)
    if caps is None:
        terms = multi.count(len(domain.names) - len(domain.simplices), cast(int, degree))
    else:
        terms = math.prod(multi.count(max(len(axes) - 1, 1), k) for axes, k in caps.items())
    require_room(name, first - 1 + terms * free)
    _checks.require_memory(3.0 * terms**2 * free * pattern.size, f"the variable {name!r}", _ADVICE)
    indices = total_degree(domain, cast(int, degree)) if caps is None else _tensor(domain, caps)
    factors = (
        _polynomials(domain, axis, int(column.max()), caps is not None).take(column[None])
        for axis, column in enumerate(indices.T)
        if column.any()
    )
    basis = functools.reduce(operator.mul, factors, formula.constant(1))
    return (basis @ unknowns(first, terms, free)).take(pattern)


def _caps(degree: Degree, domain: Domain) -> dict[tuple[int, ...], int] | None:
    """The degree in each interval and simplex, by its axes. None if only their total is given."""
    if not isinstance(degree, Mapping):
        if _checks.integer(degree, "degree") and len(domain.factors) > 1:
            return None
        degree = dict.fromkeys(domain.factors, degree)
    caps = {domain.axes(name): _checks.integer(cap, "degree") for name, cap in degree.items()}
    for axes in caps:
        if domain.is_weight[axes[0]] and axes not in domain.simplex_axes:
            raise InputError(
                f"give the degree of the whole simplex, not of {domain.names[axes[0]]!r}"
            )
    # The one weight of a single vertex is constant.
    return {a: k for a, k in caps.items() if len(a) > 1 or not domain.is_weight[a[0]]}


def total_degree(domain: Domain, degree: int) -> Array:
    """The indices of a basis of total degree. A simplex's last weight follows from the others."""
    caps = np.full(len(domain.names), degree)
    caps[[axes[-1] for axes in domain.simplex_axes]] = 0
    return multi.total_degree(len(caps), degree, caps)


def homogeneous(weights: int, degree: int) -> Array:
    """The exponents of so many weights that add up to the degree."""
    first = multi.total_degree(weights - 1, degree)
    return np.column_stack([first, degree - first.sum(axis=1)])


def _tensor(domain: Domain, caps: dict[tuple[int, ...], int]) -> Array:
    own = [homogeneous(len(a), k) if a[1:] else np.arange(k + 1)[:, None] for a, k in caps.items()]
    choices = grid([np.arange(len(each)) for each in own]).astype(int)
    indices = np.zeros((len(choices), len(domain.names)), dtype=int)
    for axes, each, chosen in zip(caps, own, choices.T, strict=True):
        indices[:, axes] = each[chosen]
    return indices


def _polynomials(domain: Domain, axis: int, degree: int, is_tensor: bool) -> Formula:
    """A row of polynomials along one axis.

    With Bernstein's, each block of a `for_all` holds few unknowns. They have no lower degrees among
    them, so a total degree takes the orthonormal ones.
    """
    law, z = domain.parameters.laws[axis], formula.standard(*domain.box.ranges[axis])
    if domain.is_weight[axis]:
        table = np.eye(degree + 1)
    elif is_tensor and law.bounded and degree <= _HIGHEST_BERNSTEIN_DEGREE:
        roots = ([-1] * i + [1] * (degree - i) for i in range(degree + 1))
        signed = [(-1) ** (degree - i) * math.comb(degree, i) for i in range(degree + 1)]
        table = np.array(list(map(series.polyfromroots, roots))).T * signed / 2**degree
    else:
        means, squares = law.recurrence(degree + 1)
        rows = [formula.zeros(1, 1), formula.constant(1)]
        for a, b, following in zip(means, np.sqrt(squares), np.sqrt(squares[1:]), strict=False):
            rows.append(((z - a) * rows[-1] - rows[-2] * b) * Fraction(1 / following))
        return formula.block([rows[1:]])
    return formula.polynomial(Monomials(np.arange(degree + 1)[:, None], table[:, None]), [z])
