"""Expectations of an affine formula against the basis Φ: E[ΦΦᵀ ⊗ F] and E[Φ ⊗ F].

A polynomial's follow from the moments of its monomials. Anything else takes a Gauss rule.
"""

import math

import numpy as np
import scipy.special

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.basis import orthonormal_values
from pcrobust.chaos.fitting import entry_error
from pcrobust.chaos.polynomial import powers
from pcrobust.chaos.quadrature import gauss
from pcrobust.chaos.resolution import NOTABLE_ERROR, Resolution, resolution
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.formulas.parts import as_fits, parts_of
from pcrobust.lmi.affine import Affine, without_noise
from pcrobust.lmi.domain import Domain
from pcrobust.lmi.remainder import Coverer
from pcrobust.lmi.structure import Structure
from pcrobust.lmi.variables import total_degree
from pcrobust.numerics.stacks import chunks
from pcrobust.verifier.formula import Formula

_HIGHEST_POWER = 10
"""Beyond it monomials cancel too much, and a Gauss rule is used if there is room for one."""
_MOST_POINTS = 2**16
_MOST_NUMBERS = 2e8
"""In the values of F on a Gauss rule."""


def expected(structure: Structure, left: int, right: int) -> tuple[Array, Array]:
    """E[φᵢφⱼF] for two orders, shaped (i, j, unknowns, rows, columns); and those unknowns."""
    structure = fitted(structure, "an expectation")
    domain = structure.domain
    d, probed = len(domain.names), structure.at(domain.probes(1))
    pairs = math.prod(multi.count(d - len(domain.simplices), order) for order in (left, right))
    what = f"a projection with {pairs:,} blocks and {len(probed.unknowns) - 1:,} unknowns"
    _checks.require_memory(4.0 * pairs * probed.sizes.size, what, "Lower the order.")
    bases = total_degree(domain, left), total_degree(domain, right)

    def counts(degrees: Array) -> list[int]:
        return [(int(k) + left + right) // 2 + 1 for k in degrees]

    def is_affordable(degrees: Array) -> bool:
        return math.prod(counts(degrees)) <= min(_MOST_POINTS, _MOST_NUMBERS / probed.sizes.size)

    def values(independent: Array) -> Array:
        stack = structure.at(domain.points(independent)).coefficients
        return np.broadcast_to(stack, (len(independent), *stack.shape[1:]))

    data = structure.ratios()
    if not structure.irrational and all(part.denominator == 1 for part in data.values()):
        polynomial = structure.polynomial(data)
        degrees = polynomial.terms()[0].max(axis=0)
        if (
            degrees.max(initial=0) <= _HIGHEST_POWER
            or domain.simplices
            or not is_affordable(degrees)
        ):
            return _by_moments(polynomial, domain, *bases), probed.unknowns
        found: Resolution | None = Resolution(degrees, 0.0)
    else:
        found = resolution(values, domain.independent, is_affordable)
    if found is None:
        # With too many parameters for a Gauss rule, the data's series stand for them.
        others = [p for p in structure.data if p not in data or data[p].denominator != 1]
        polynomial = structure.polynomial(data | stand_ins(structure, others, "an expectation"))
        return _by_moments(polynomial, domain, *bases), probed.unknowns
    _warn_of(found.error, "an expectation")
    points, weights = gauss(domain.independent, counts(found.degrees))
    total, sizes = np.zeros(()), np.zeros(())
    for part in chunks(len(points), pairs + probed.sizes.size, 2**22):
        first, second = (_basis_values(domain, each, domain.points(points[part])) for each in bases)
        table, stack = first[:, None] * second * weights[part], values(points[part])
        total = total + np.tensordot(table, stack, axes=1)
        sizes = sizes + np.tensordot(np.abs(table).max(axis=(0, 1)), np.abs(stack), axes=1)
    return without_noise(total, sizes), probed.unknowns


def fitted(structure: Structure, purpose: str) -> Structure:
    """With its fit for a measured plant, and a warning if that is poor for a function.

    Samples have no plant but their fit.
    """
    if not (parts := parts_of(structure.whole)):
        return structure
    errors = (entry_error(part.fit) for part in parts if not part.is_bounded_by_data)
    _warn_of(max(errors, default=0), purpose)
    return Structure(as_fits(structure.whole), structure.domain)


def stand_ins(structure: Structure, data: list[Formula], purpose: str) -> dict[Formula, Affine]:
    """Polynomials for some data on the whole domain, with a warning if they are poor."""
    whole = Coverer(data, structure.domain).whole()
    if whole is None:
        raise InputError(
            f"{purpose} needs one polynomial for the plant, and none was found. Narrow the ranges, "
            "or fix some parameters with .at"
        )
    _warn_of(whole[1], purpose)
    return whole[0]


def _warn_of(error: float, purpose: str) -> None:
    if error > NOTABLE_ERROR:
        words = f"{purpose} is inexact, by an estimated {error:.1%} of an entry of the plant"
        warn(f"{words}. Narrow the ranges, or fix some parameters with .at", AccuracyWarning)


def _basis_values(domain: Domain, indices: Array, x: Array) -> Array:
    """Orthonormal polynomials on the intervals, and powers of the weights."""
    on_intervals = orthonormal_values(domain.parameters, indices * ~domain.is_weight, x)
    return np.asarray(on_intervals * powers(indices * domain.is_weight, x).T)


def _by_moments(polynomial: Affine, domain: Domain, left: Array, right: Array) -> Array:
    exponents, coefficients, _ = polynomial.terms()
    floats = 3.0 * len(left) * len(right) * len(exponents)
    _checks.require_memory(floats, "the table of moments", "Lower the order or the degrees.")
    table = np.ones((len(left), len(right), len(exponents)))
    for axis in np.flatnonzero(~domain.is_weight):
        i, j, k = np.ix_(left[:, axis], right[:, axis], exponents[:, axis])
        law, order = domain.parameters.laws[axis], int(max(i.max(), j.max()))
        z, weights = law.gauss(int(i.max() + j.max() + k.max()) // 2 + 1)
        phi, monomials = law.polynomials(z, order), z ** np.arange(k.max() + 1)[:, None]
        own = np.einsum("ip,jp,kp->ijk", phi * weights, phi, monomials)
        bounds = np.einsum("ip,jp,kp->ijk", np.abs(phi) * weights, np.abs(phi), np.abs(monomials))
        table *= np.where(np.abs(own) > 1e-13 * bounds, own, 0.0)[i, j, k]
    for axes in domain.simplex_axes:
        # Dirichlet's integral: E[Π wᵢ^kᵢ] = (n − 1)! Π kᵢ! / (n − 1 + Σ kᵢ)!
        total = np.zeros((), dtype=int)
        for weight in axes:
            power = sum(np.ix_(left[:, weight], right[:, weight], exponents[:, weight]))
            table, total = table * scipy.special.factorial(power), total + power
        table /= scipy.special.poch(len(axes), total)
    result = np.tensordot(table, coefficients, axes=1)
    sizes = np.tensordot(np.abs(table), np.abs(coefficients), axes=1)
    return without_noise(result, sizes)
