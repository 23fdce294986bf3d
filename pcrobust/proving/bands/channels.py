"""An enclosure as A₀ + LΔN + E: a nominal loop, channels of low rank, and a bounded residual.

That is a linear fractional transformation with real, repeated parameters.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.numerics import stacks
from pcrobust.numerics.scaling import state_scales
from pcrobust.proving.bands.kyp import boundary_point, convex_terms
from pcrobust.systems.timebase import TimeBase
from pcrobust.verifier.enclosure import Enclosure

NEGLIGIBLE_GAIN = 1e-4
"""A residual with less gain is left out of the fits, until it is seen to matter."""


@dataclass(frozen=True)
class ChannelSettings:
    most_channels: int = 200
    """A Newton step costs the cube of the channels. What is beyond these joins the residual."""
    minor_gain: float = 0.01
    """Weak channels join the residual while its loop gain is below this: speed against
    sharpness."""
    smallest_state: float = 1e-3
    """No state counts as smaller or less telling than this fraction of the largest, once
    balanced."""
    parallel: float = 1e-12
    """Terms share their channels if the cosine of their angle is this near to 1."""
    balancing_sweeps: int = 12
    """More bring the factors nearer to balance. Each is two products at every probe."""
    most_probes: int = 24
    """The frequencies on which the scalings are chosen."""


SETTINGS = ChannelSettings()


@dataclass(frozen=True, eq=False)
class Channels:
    """The matrices A + LΔN + E with |E| ≤ r, and Δᵢᵢ = Σₖ θₖ shares[k, i], as in `BandPiece`.

    The states are the plant's, divided by `sizes`. A push on state i then moves the loop by about
    `leverage[i]` at most. `resonances` are the frequencies of the poles of A, in rising order.
    """

    time: TimeBase
    bound: float
    A: Array
    exponents: Array
    shares: Array
    L: Array
    N: Array
    r: Array
    sizes: Array
    leverage: Array
    resonances: Array
    residual_gain: float
    """About the highest gain of the loop through E alone."""

    def strengths(self) -> Array:
        """For each parameter, how strong the channels are that it enters."""
        pushes = np.linalg.norm(self.leverage[:, None] * self.L, axis=0)
        gains = pushes * np.linalg.norm(self.N, axis=1)
        return np.asarray(self.exponents.T @ np.abs(self.shares) @ gains)

    def response(self, frequencies: Array, B: Array) -> Array:
        """(λ − A)⁻¹B at points of the boundary."""
        return _response(self.time, self.bound, self.A, frequencies, B)


@np.errstate(all="ignore")
def channels_of(enclosure: Enclosure, time: TimeBase, bound: float) -> Channels | None:
    """The channels of a polynomial enclosure. None if its middle is not within the bound."""
    A, exponents, terms = convex_terms(enclosure)
    radius = enclosure.radius
    n = len(A)
    spread = np.abs(terms).sum(axis=0) + radius
    if not np.isfinite(A + spread).all():
        return None

    sizes = state_scales(np.abs(A - time.edge * np.eye(n)) + spread)
    poles = np.linalg.eigvals(_in_units(A, sizes))
    if not time.growth(poles).max() < bound:
        return None
    resonances, probes = _resonances(time, bound, poles)
    resolvents = _response(time, bound, _in_units(A, sizes), probes, np.eye(n))
    right, left = _perron_vectors(np.abs(resolvents).max(axis=0), _in_units(spread, sizes))
    sizes, resolvents, leverage = sizes * right, _in_units(resolvents, right), left * right
    leverage *= np.linalg.norm(resolvents / leverage, axis=(1, 2)).max()
    A, terms, radius, spread = (_in_units(M, sizes) for M in (A, terms, radius, spread))

    # Room for the rounding of these floats, which also keeps every row of the residual in use.
    radius = radius + 8 * stacks.EPS * (spread + 1 / leverage[:, None])
    shares, directions = _directions(terms, leverage)
    radius += np.abs(terms - np.tensordot(shares, directions, axes=1)).sum(axis=0)
    owners, L, N, r = _factors(directions, radius, leverage, resolvents)
    L, N = _balanced(owners, L, N, resolvents)
    r += 8 * stacks.EPS * np.abs(L) @ np.abs(N)
    used = shares[:, owners].any(axis=1)
    structure = exponents[used], shares[used][:, owners], L, N
    gain = _gain(r, leverage, resolvents)
    return Channels(time, bound, A, *structure, r, sizes, leverage, resonances, gain)


def residual_ports(r: Array, leverage: Array) -> tuple[Array, Array]:
    """b and c such that |Ex/b| ≤ |cx| whenever |E| ≤ r."""
    return np.sqrt(r.sum(axis=1) / leverage), np.sqrt(leverage @ r)


def _in_units(M: Array, sizes: Array) -> Array:
    return np.asarray(M * sizes / sizes[:, None])


def _response(time: TimeBase, bound: float, A: Array, frequencies: Array, B: Array) -> Array:
    points = np.array([boundary_point(time, bound, frequency) for frequency in frequencies])
    top, bottom = points.T[:, :, None, None]
    return np.asarray(np.linalg.solve(top * np.eye(len(A)) - bottom * A, bottom * B))


def _resonances(time: TimeBase, bound: float, poles: Array) -> tuple[Array, Array]:
    """The poles' frequencies, and some of them from all over the range, the sharpest included."""
    a, b, c, d = time.half_plane_map(bound)
    s = (d * poles - b) / (a - c * poles)
    frequencies, first = np.unique(np.abs(s), return_index=True)
    groups = np.array_split(np.arange(len(first)), min(len(first), SETTINGS.most_probes))
    growth = time.growth(poles[first])
    return frequencies, np.append(0, [frequencies[i[growth[i].argmax()]] for i in groups])


def _perron_vectors(resolvent: Array, spread: Array) -> tuple[Array, Array]:
    """How far the uncertainty moves each state, and how much a push on each state feeds it."""
    right = left = np.ones(len(spread))
    if spread.any():
        for _ in range(4):
            right, left = resolvent @ (spread @ right), left @ spread @ resolvent
            right, left = (x / x.max() + SETTINGS.smallest_state for x in (right, left))
    return 2.0 ** np.round(np.log2(right)), left


def _gain(r: Array, leverage: Array, resolvents: Array) -> float:
    b, c = residual_ports(r, leverage)
    return float(np.sqrt((c**2 @ np.abs(resolvents) ** 2 @ b**2).max()))


def _directions(terms: Array, leverage: Array) -> tuple[Array, Array]:
    """Shares and matrices with terms[k] ≈ Σⱼ shares[k, j] · matrices[j].

    The series of 1/m has many terms that are multiples of one matrix, and needs only its channels.
    """
    flat = (leverage[:, None] * terms).reshape(len(terms), leverage.size**2)
    norms = np.linalg.norm(flat, axis=1)
    products = flat @ flat.T
    is_free, columns, leaders = norms > 0, [], []
    for k in np.argsort(-norms):
        if is_free[k]:
            is_parallel = is_free & (
                np.abs(products[k]) >= (1 - SETTINGS.parallel) * norms * norms[k]
            )
            is_free &= ~is_parallel
            columns.append(is_parallel * products[k] / products[k, k])
            leaders.append(k)
    shares = np.reshape(columns, (len(leaders), len(terms))).T
    # The verifier adds the shares exactly, so a sum of several must stay clear of 1.
    totals = np.abs(shares).sum(axis=0) * (1 + 2 * stacks.EPS * np.count_nonzero(shares, axis=0))
    return shares / totals, terms[leaders] * totals[:, None, None]


def _factors(
    terms: Array, radius: Array, leverage: Array, resolvents: Array
) -> tuple[Array, Array, Array, Array]:
    """Each channel's term, L, N and r, from the strongest singular values of the terms."""
    n = len(radius)
    U, values, Vt = np.linalg.svd(leverage[:, None] * terms)
    U = U * np.sqrt(values)[:, None] / leverage[:, None]
    Vt = Vt * np.sqrt(values)[..., None]
    ranked = np.append(np.sort(values, axis=None)[::-1], 0)
    # Below this a singular value is rounding, or is lost in the radius.
    noise = max(n * stacks.EPS * ranked[0], np.linalg.norm(leverage[:, None] * radius) / 100)

    def residual(count: int) -> Array:
        kept = (values > ranked[count])[:, None]
        return np.asarray(radius + np.abs(terms - (U * kept) @ Vt).sum(axis=0))

    low, high = -1, min(int((values > noise).sum()), SETTINGS.most_channels)
    whole, least = high, _gain(residual(high), leverage, resolvents)
    while high - low > 1:
        middle = (low + high) // 2
        is_enough = (
            _gain(residual(middle), leverage, resolvents) < 1.1 * least + SETTINGS.minor_gain
        )
        low, high = (low, middle) if is_enough else (middle, high)
    # A residual that counts is as expensive as n channels, so to shed fewer gains nothing.
    count = whole if least < NEGLIGIBLE_GAIN and whole <= high + n else high
    owners, rank = np.nonzero(values > ranked[count])
    return owners, U[owners, :, rank].T, Vt[owners, rank], residual(count)


def _balanced(owners: Array, L: Array, N: Array, resolvents: Array) -> tuple[Array, Array]:
    """The same terms, in the channels that give N(λ − A)⁻¹L about its least size.

    A term has many factorisations, and a diagonal multiplier suits only some. This one does not
    depend on the states' coordinates, and gives a mechanical structure its symmetric form.
    """
    M = N @ resolvents @ L
    blocks = [np.flatnonzero(owners == term) for term in np.unique(owners)]
    for _ in range(SETTINGS.balancing_sweeps if blocks else 0):
        outputs = np.tensordot(M, M.conj(), axes=([0, 2], [0, 2])).real
        inputs = np.tensordot(M.conj(), M, axes=([0, 1], [0, 1])).real
        # Gains well below 1 are left alone, or channels without a loop would drift for ever.
        floor = (0.1 + 1e-6 * np.trace(inputs) / len(inputs)) * np.eye(len(inputs))
        outputs, inputs = outputs + floor, inputs + floor
        T = scipy.linalg.block_diag(
            *(_half_step(outputs[np.ix_(i, i)], inputs[np.ix_(i, i)]) for i in blocks)
        )
        back = np.linalg.inv(T)
        M, L, N = back @ M @ T, L @ T, back @ N
    return L, N


def _half_step(outputs: Array, inputs: Array) -> Array:
    """T, half of the way to making T⁻¹ · outputs · T⁻ᵀ and Tᵀ · inputs · T equal and diagonal.

    Every term moves at once, so whole steps would overshoot.
    """
    C, B = np.linalg.cholesky(outputs), np.linalg.cholesky(inputs)
    _, values, Vt = np.linalg.svd(B.T @ C)
    U, stretch, Vt = np.linalg.svd(C @ Vt.T / np.sqrt(values))
    return np.asarray(U * np.sqrt(stretch) @ Vt)
