"""A family's enclosures as the search keeps them: in floats, and in balanced coordinates.

There is one for the whole box at first. Better ones are added where a test needs them: of a higher
order, or on a smaller box. Each box of the search uses the smallest enclosure around it.
"""

import logging
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from pcrobust._checks import Array, frozen
from pcrobust.chaos import indices as multi
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.chaos.quadrature import chebyshev_points
from pcrobust.errors import InputError
from pcrobust.formulas.enclosure import ENCLOSER, enclose, enclosure_work
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.scaling import state_scales
from pcrobust.numerics.stacks import finite, unit_diagonal, whitener
from pcrobust.proving.lyapunov.batch import Batch
from pcrobust.systems.family import Family
from pcrobust.verifier.enclosure import Enclosure
from pcrobust.verifier.factors import factored
from pcrobust.verifier.formula import measurements, nodes
from pcrobust.verifier.numbers import entries, integers, matrices
from pcrobust.verifier.proofs import EnclosureBox

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class EnclosureSettings:
    highest_order: int = 8
    most_terms: int = 130
    """More make an enclosure tighter, and every test on it slower."""
    most_states_to_mix: int = 24
    nearly_singular: float = 1e-7
    """The states are mixed if their correlation matrix has a smaller eigenvalue."""
    worst_cancellation: float = 2.0**16
    """By how much the terms of an exact polynomial may exceed its values on a box inside."""


SETTINGS = EnclosureSettings()


@dataclass(eq=False)
class Rounded:
    """An enclosure in floats: (F + E)/d with |E| ≤ R. If there is none, R is infinite."""

    box: EnclosureBox
    F: Polynomial
    d: Polynomial
    R: Array
    halvings_to_wait: int = 0
    """Before a higher order is worth trying again."""
    is_stalled: bool = False
    """Whether the radius hardly shrank with the box, as at a jump."""
    least_radius: Array | None = None
    """About what is left of it on a tiny box."""
    blame: Array | None = None
    """How much each parameter adds to the radius."""


class Enclosures:
    """A list of enclosures of the F in [A B; C D] = F·right, as `factored` writes the system.

    The state is y = `coordinates` · x. As a rule that is a diagonal of powers of two, which removes
    the states' units. A `sensitivity` weighs the entries of a radius.
    """

    def __init__(self, family: Family) -> None:
        self.family = family
        self.n = len(family.states)
        self.dimension = len(family.box)
        self.is_exact = family.grounds == "exact"
        names = {node.name for node in nodes([family.matrix]) if node.operation == "parameter"}
        names |= {name for part in measurements([family.matrix]) for name in part.names}
        self.active = np.array([name in names for name in family.box.names], dtype=bool)
        """Which parameters the system depends on."""
        count = int(self.active.sum())
        orders = range(1, SETTINGS.highest_order + 1)
        affordable = [k for k in orders if multi.count(count, k) <= SETTINGS.most_terms]
        self._highest = max(affordable, default=1)
        self._F, self._gain = factored(family.system, ENCLOSER)
        self._work = 0.0

        order = min(4 if count <= 2 else 3 if count <= 4 else 2, self._highest)
        origin = np.zeros(self.dimension)
        whole = EnclosureBox(frozen(origin), frozen(origin + 1), order)
        self._mixing: Array | None = None
        self._scales = np.ones(self.n)
        root = self._balanced(whole)
        if self.is_exact:
            self.active = (root.F.degrees + root.d.degrees) > 0
        self.coordinates = (np.eye(self.n) if self._mixing is None else self._mixing) / self._scales
        self.may_shorten = not self.is_exact or self._mixing is None
        """Whether F is in the verifier's coordinates, so that its terms can go to the radius."""
        self._right = self._right_factor()
        self._list = [root]
        self._boxes = np.array([[whole.centre, whole.radius]])

    def __len__(self) -> int:
        return len(self._list)

    def __getitem__(self, number: int) -> Rounded:
        return self._list[number]

    def charge(self, budget: Budget) -> None:
        """Count the work of the enclosures that were made since the last time."""
        budget.spend(self._work)
        self._work = 0.0

    def locate(self, centres: Array, radii: Array) -> Array:
        """For each box, the number of the smallest enclosure around it; of several, the newest."""
        if len(self) == 1:
            return np.zeros(len(centres), dtype=int)
        middles, reaches = self._boxes[::-1, 0], self._boxes[::-1, 1]
        sizes = np.log2(reaches).sum(axis=1)
        found = []
        for centre, radius in zip(centres, radii, strict=True):
            is_around = (np.abs(centre - middles) + radius <= reaches).all(axis=1)
            found.append(len(self) - 1 - np.where(is_around, sizes, np.inf).argmin())
        return np.array(found)

    @np.errstate(all="ignore")
    def batch(self, centres: Array, radii: Array, numbers: Array) -> Batch:
        """The system on boxes, from the enclosures with these numbers."""
        groups = {self[k]: np.flatnonzero(numbers == k) for k in np.unique(numbers)}
        loses_digits = np.zeros(len(centres), dtype=bool)

        def moved(part: Polynomial, box: EnclosureBox, rows: Array) -> Polynomial:
            c, r = (centres[rows] - box.centre) / box.radius, radii[rows] / box.radius
            inside = part.on_boxes(c, r)
            if self.is_exact:
                terms = part.map(np.abs)(np.abs(c) + r)
                values = np.abs(inside.coefficients).sum(axis=0)
                is_lost = terms > SETTINGS.worst_cancellation * values
                loses_digits[rows] |= is_lost.reshape(len(rows), -1).any(axis=1)
            return inside

        def gathered(parts: list[Polynomial]) -> Polynomial:
            exponents = multi.distinct(np.vstack([part.exponents for part in parts]))[0]
            stack = np.zeros((len(exponents), len(centres), *parts[0].coefficients.shape[2:]))
            for part, rows in zip(parts, groups.values(), strict=True):
                stack[multi.locate(part.exponents, exponents)[:, None], rows] = part.coefficients
            return Polynomial(exponents, stack)

        F = gathered([moved(each.F, each.box, rows) for each, rows in groups.items()])
        d = gathered([moved(each.d, each.box, rows) for each, rows in groups.items()])
        R = np.array([self[k].R for k in numbers])
        left = None if self.is_exact or self._mixing is None else _padded(self._mixing, R.shape[1])
        return Batch(F, d.map(lambda c: c[:, :, None, None]), R, loses_digits, self._right, left)

    def members(self, centres: Array, radii: Array, w: Array) -> Array:
        """A at the same points of each box, (points, boxes, n, n), to guide a search. They come
        from the enclosures where the plant's own values are calls, or too badly scaled."""
        family, n = self.family, self.n
        if family.most_points < np.inf or (self.is_exact and self._mixing is not None):
            return self.batch(centres, radii, self.locate(centres, radii))(w)[..., :n, :n]
        z = (centres + radii * w[:, None]).reshape(len(w) * len(centres), self.dimension)
        return family.at(family.box.physical(z)).A.reshape(len(w), len(centres), n, n)

    def refine(self, number: int, centre: Array, radius: Array, sensitivity: Array) -> bool:
        """Add a better enclosure around a box, and say whether there is one.

        A higher order is kept if it halves the radius. Otherwise the enclosure's box is halved, so
        that it still serves others. An exact one needs only its digits back, on the box itself.
        """
        if self.is_allowance(number, sensitivity):
            return False
        old = self[number]
        size = _weighed(old.R, sensitivity)
        if not old.halvings_to_wait and old.box.order < self._highest and not self.is_exact:
            order = min(old.box.order + (2 if self.active.sum() <= 2 else 1), self._highest)
            higher = self._enclosed(replace(old.box, order=order))
            if _weighed(higher.R, sensitivity) < size / 2:
                higher.least_radius = old.least_radius
                return self._add(higher)
            old.halvings_to_wait = 2 + int(-np.log2(old.box.radius).sum()) // 2
        is_wider = old.box.radius > radius
        if not is_wider.any():
            return False
        if not self.is_exact:
            radius = np.where(is_wider, old.box.radius / 2, old.box.radius)
            centre = old.box.centre + np.sign(centre - old.box.centre) * (old.box.radius - radius)
        smaller = self._enclosed(EnclosureBox(frozen(centre), frozen(radius), old.box.order))
        smaller.halvings_to_wait = max(smaller.halvings_to_wait, old.halvings_to_wait - 1)
        smaller.is_stalled = _weighed(smaller.R, sensitivity) > 0.9 * size
        smaller.least_radius = None if smaller.is_stalled else old.least_radius
        return self._add(smaller)

    def is_allowance(self, number: int, sensitivity: Array) -> bool:
        """Whether a radius is a measured allowance, which no smaller box would reduce."""
        own = self[number]
        if self.family.grounds != "measured":
            return False
        if own.least_radius is None:
            centres = (own.box.centre + t * own.box.radius for t in (-0.6, 0.3))
            tiny = (EnclosureBox(centre, own.box.radius / 256, 2) for centre in centres)
            own.least_radius = np.minimum(*(self._enclosed(box).R for box in tiny))
        least = _weighed(own.least_radius, sensitivity)
        return _weighed(own.R, sensitivity) <= 1.5 * least < np.inf

    def blame(self, number: int, sensitivity: Array) -> Array:
        """How much each parameter adds to an enclosure's radius."""
        if self.active.sum() <= 1:
            return np.asarray(1.0 * self.active)
        own = self[number]
        size = _weighed(own.R, sensitivity)
        is_last = own.F.exponents.sum(axis=1) >= max(own.box.order - 1, 1)
        last_terms = (np.abs(own.F.coefficients[is_last]) * sensitivity).sum(axis=(1, 2))
        if 4 * last_terms.sum() >= size:
            return np.asarray(last_terms @ own.F.exponents[is_last])
        if own.blame is None:
            # A kink or a narrow peak leaves no trace in the polynomial, so hold each axis still.
            own.blame = 1e-3 * own.box.radius * self.active
            for axis in np.flatnonzero(self.active):
                radius = np.where(np.arange(self.dimension) == axis, 0.0, own.box.radius)
                rest = _weighed(self._enclosed(replace(own.box, radius=radius)).R, sensitivity)
                own.blame[axis] += 1 - rest / size if rest < size else 0
        return own.blame

    def _add(self, new: Rounded) -> bool:
        _log.debug("enclosed to order %d on %s ± %s", new.box.order, new.box.centre, new.box.radius)
        self._list.append(new)
        self._boxes = np.concatenate([self._boxes, [[new.box.centre, new.box.radius]]])
        return True

    def _enclose(self, box: EnclosureBox) -> Enclosure | None:
        self._work += enclosure_work(self._F, self.family.box, box.order)
        return enclose(self._F, self.family.box, box.centre, box.radius, box.order)

    def _enclosed(self, box: EnclosureBox) -> Rounded:
        return self._rounded(box, self._enclose(box))

    @np.errstate(all="ignore")
    def _balanced(self, whole: EnclosureBox) -> Rounded:
        """Choose the coordinates, and return the enclosure of the whole box in them."""
        enclosure = self._enclose(whole)
        root = self._rounded(whole, enclosure)
        z = np.vstack([whole.centre, chebyshev_points(self.dimension, 8)])
        A = self._state_matrices(root, z)
        sizes = np.abs(A[finite(A)] - self.family.time.edge * np.eye(self.n)).max(axis=0, initial=0)
        # Entries that cancel to zero still have a radius, which the scales must keep small.
        is_tight = self.is_exact or (enclosure and self.family.grounds == "measured")
        tight = enclosure if is_tight else self._enclose(EnclosureBox(z[0], whole.radius / 8, 2))
        if tight:
            sizes += (tight.radius @ np.abs(self._right_factor()))[: self.n, : self.n]
        self._scales = state_scales(sizes)
        root = replace(root, F=root.F.map(self._scaled), R=self._scaled(root.R))
        # A high-gain loop works by cancellation between huge entries, which no scaling undoes.
        for _ in range(4 if self.n <= SETTINGS.most_states_to_mix else 0):
            Y = self.family.time.lyapunov(self._state_matrices(root, z).mT, np.eye(self.n))[0]
            Y = Y[finite(Y)]
            if (
                not len(Y)
                or np.linalg.eigvalsh(unit_diagonal(Y[0])[0])[0] > SETTINGS.nearly_singular
            ):
                break
            _log.debug("mixing the states, since they move almost together")
            mixing = whitener((Y / np.einsum("kii->k", Y)[:, None, None]).mean(axis=0)).T
            self._mixing = mixing if self._mixing is None else mixing @ self._mixing
            root = self._rounded(whole, enclosure)
        return root

    def _state_matrices(self, root: Rounded, z: Array) -> Array:
        if self.is_exact:
            return np.asarray(root.F(z)[:, : self.n, : self.n] / root.d(z)[:, None, None])
        A = self.family.at(self.family.box.physical(z)).A * self._scales / self._scales[:, None]
        return A if self._mixing is None else self._mixing @ A @ np.linalg.inv(self._mixing)

    def _scaled(self, F: Array) -> Array:
        """In the scaled states. Unless F is exact, its columns are scaled in `right`."""
        rows = np.append(1 / self._scales, np.ones(len(self.family.outputs)))
        columns = np.append(self._scales, np.ones(len(self.family.inputs)))
        return np.asarray(F * rows[:, None] * (columns if self.is_exact else 1))

    def _right_factor(self) -> Array:
        identity = np.eye(self.family.matrix.shape[1])
        right = identity if self._gain is None else self._gain
        if self.is_exact:
            return identity
        if self._mixing is None:
            return np.asarray(right.astype(float) @ _padded(np.diag(self._scales), len(identity)))
        return self._mixed(right[None], on_both_sides=False)[0]

    @np.errstate(all="ignore")
    def _rounded(self, box: EnclosureBox, enclosure: Enclosure | None) -> Rounded:
        if enclosure is None:
            constant = np.zeros((1, self.dimension), dtype=int)
            F = Polynomial(constant, np.zeros((1, *self._F.shape)))
            d = Polynomial(constant, np.ones(1))
            return Rounded(box, F, d, np.full(self._F.shape, np.inf), halvings_to_wait=1)
        F, d = Polynomial.of(enclosure.numerator), Polynomial.of(enclosure.denominator)
        if not 2.0**-20 < (size := Fraction(np.abs(d.coefficients).max() or 1)) < 2.0**20:
            F, d = F.map(lambda c: c / size), d.map(lambda c: c / size)
        try:
            if self.is_exact and self._mixing is not None:
                F = F.map(self._mixed)
            else:
                F = F.map(lambda c: self._scaled(c.astype(float)))
        except OverflowError:
            raise InputError("the plant's entries overflow on its box; change the units") from None
        return Rounded(box, F, d.map(lambda c: c.astype(float)), self._scaled(enclosure.radius))

    def _mixed(self, stack: Array, on_both_sides: bool = True) -> Array:
        """UXU⁻¹ or XU⁻¹ for the coordinates U. It is formed exactly, and only then rounded."""
        assert self._mixing is not None
        U = self._mixing / self._scales
        left, over = integers(_padded(U if on_both_sides else U[:0, :0], stack.shape[1]))
        right, under = integers(_padded(U, stack.shape[2]))
        back, divisor = matrices(right[None])[0].inv().numer_denom()
        whole, scale = integers(stack)
        mixed = entries(matrices(left[None]) * matrices(whole) * np.fromiter([back], object))
        return np.asarray(mixed * under / (scale * over * int(divisor)), dtype=float)


def _weighed(R: Array, sensitivity: Array) -> float:
    return float((R * sensitivity).sum()) if np.isfinite(R).all() else np.inf


def _padded(U: Array, size: int) -> Array:
    padded = np.eye(size)
    padded[: len(U), : len(U)] = U
    return padded
