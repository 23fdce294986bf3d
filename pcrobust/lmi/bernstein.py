"""The Bernstein coefficients of a polynomial on a product of intervals and simplices.

Its values there are convex combinations of them (Farouki, Computer Aided Geometric Design, 2012).
"""

import numpy as np
import scipy.special

from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.quadrature import grid
from pcrobust.lmi.domain import Domain
from pcrobust.lmi.variables import homogeneous


class Layout:
    """The degrees and the pieces that a polynomial with some exponents gets.

    A *factor* of the domain is an interval or a simplex. Along one of degree 1 the vertices decide,
    so only the others are tightened. A simplex is not cut: each split doubles its degree instead.
    """

    def __init__(self, domain: Domain, exponents: Array, elevation: int, splits: int) -> None:
        self._domain = domain
        self.own = {
            name: int(exponents[:, axes].sum(axis=1).max()) for name, axes in domain.factors.items()
        }
        """The polynomial's own degree in each factor."""
        self._parts: list[tuple[tuple[int, ...], int, int]] = []
        """Each factor's axes, degree and pieces."""
        self.count = 1
        for axes, own in zip(domain.factors.values(), self.own.values(), strict=True):
            degree, pieces = (own + elevation, 2 ** min(splits, 64)) if own > 1 else (own, 1)
            if domain.is_weight[axes[0]]:
                degree, pieces = degree * pieces, 1
                self.count *= multi.count(len(axes) - 1, degree)
            else:
                self.count *= degree * pieces + 1
            self._parts.append((axes, degree, pieces))

    def coefficients(
        self, exponents: Array, terms: Array, origin: Array, are_sizes: bool = False
    ) -> Array:
        """From the terms in powers of z − origin. Those that two pieces share come once.

        If the terms `are_sizes`, nothing cancels.
        """
        own = [multi.distinct(exponents[:, axes]) for axes, _, _ in self._parts]
        dense = np.zeros((*(len(powers) for powers, _ in own), *terms.shape[1:]))
        dense[tuple(position for _, position in own)] = terms if own else terms[0]
        done = 1
        for (axes, degree, pieces), (powers, _) in zip(self._parts, own, strict=True):
            if self._domain.is_weight[axes[0]]:
                table = _on_simplex(powers, degree)
            else:
                ends = np.linspace(-1, 1, pieces + 1) - origin[axes[0]]
                table = _on_intervals(powers[:, 0], degree, np.abs(ends) if are_sizes else ends)
            dense = table @ dense.reshape(done, len(powers), -1)
            done *= len(table)
        return dense.reshape(-1, *terms.shape[1:])

    def boxes(self, centre: Array, reach: Array) -> list[tuple[Array, Array, Array]]:
        """Within a box: the centre, the radius and the degrees of each piece."""
        degrees, pieces = np.zeros(len(centre), dtype=int), np.ones(len(centre), dtype=int)
        for axes, degree, count in self._parts:
            degrees[list(axes)], pieces[list(axes)] = degree, count
        offsets = grid([(2 * np.arange(k) + 1) / k - 1 for k in pieces])
        return [(centre + reach * offset, reach / pieces, degrees) for offset in offsets]


def _on_intervals(powers: Array, degree: int, ends: Array) -> Array:
    """Column k holds the coefficients of u^powers[k], on one interval after another.

    Coefficient i is the mean of the products of k numbers, drawn from i upper and degree − i lower
    ends.
    """
    i, k, j = np.ix_(np.arange(1, degree + 1), powers, np.arange(powers.max() + 1))
    comb = scipy.special.comb
    chances = comb(i, j) * comb(degree - i, k - j) / comb(degree, k)
    lower, upper = ends[:-1, None, None, None], ends[1:, None, None, None]
    table = (chances * upper**j * lower ** np.maximum(k - j, 0)).sum(axis=-1)
    return np.vstack([ends[0] ** powers, table.reshape(-1, len(powers))])


def _on_simplex(powers: Array, degree: int) -> Array:
    """Column k holds the coefficients of w^powers[k]."""
    ways = scipy.special.perm(homogeneous(powers.shape[1], degree)[:, None], powers).prod(axis=-1)
    return np.asarray(ways / scipy.special.perm(degree, powers.sum(axis=1)))
