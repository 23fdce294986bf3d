"""A family as the search sees it: enclosures on cells, in floats and in balanced coordinates."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from pcrobust._checks import Array, frozen
from pcrobust.chaos import indices as multi
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.chaos.quadrature import chebyshev_points
from pcrobust.errors import InputError
from pcrobust.formulas.enclosure import Enclosure
from pcrobust.formulas.formula import measurements, nodes
from pcrobust.numerics.scaling import state_scales
from pcrobust.numerics.stacks import EPS, finite, unit_diagonal, whitener
from pcrobust.proving.definite import entries, integers, matrix
from pcrobust.proving.factors import factored
from pcrobust.proving.local import Local
from pcrobust.proving.proof import Cell
from pcrobust.systems.family import Family

_MOST_STATES_TO_TURN = 24
_MOST_TERMS = 130
"""Of an enclosure. More terms make it tighter, and every test on it slower."""
_HIGHEST_ORDER = 8
_SLOW_MODEL = 1e-3
"""Seconds a call."""
_UNDERFLOW = 1e-290
"""A size whose rounding error exceeds all that an entry loses by underflow, before it is scaled."""
_WORST_CANCELLATION = 2.0**16
"""By how much the terms of a cell's polynomial may exceed its values on a box inside."""


@dataclass(eq=False)
class Chart:
    """An enclosure in floats: (F + E)/d with |E| ≤ R·|d|. If there is none, R is infinite."""

    cell: Cell
    F: Polynomial
    d: Polynomial
    R: Array
    may_underflow: Array | bool = False
    """Which entries were not zero when they were rounded to floats and scaled."""
    rest: int = 0
    """How often the cell is to shrink before a higher order is worth trying again."""
    is_stalled: bool = False
    """Whether the radius hardly shrank with the cell, as at a jump."""
    floor: Array | None = None
    """About the radius that no smaller cell gets below."""
    blame: Array | None = None
    """How much each parameter adds to the radius."""


class Atlas:
    """The charts of a family, refined on demand. A box uses the smallest cell around it.

    The state is y = `coordinates` · x. As a rule that is a diagonal of powers of two, which removes
    the states' units.
    """

    def __init__(self, family: Family) -> None:
        self.family, self.n, self.dimension = family, len(family.states), len(family.box)
        names = {node.data for node in nodes([family.system]) if node.operation == "parameter"}
        names |= {name for part in measurements([family.system]) for name in part.box.names}
        self.active = np.array([name in names for name in family.box.names], dtype=bool)
        count = int(self.active.sum())
        affordable = (k for k in range(_HIGHEST_ORDER + 1) if multi.count(count, k) <= _MOST_TERMS)
        self._highest = max(*affordable, 1)

        zeros, ones = frozen(np.zeros(self.dimension)), frozen(np.ones(self.dimension))
        whole = Cell(zeros, ones, min(4 if count <= 2 else 3 if count <= 4 else 2, self._highest))
        self._factors = factored(family)
        self.is_exact = family.grounds == "exact"
        self._turn: Array | None = None
        self._scales = np.ones(self.n)
        root = self._balanced(whole)
        if self.is_exact:
            self.active = (root.F.degrees + root.d.degrees) > 0
        self.coordinates = (np.eye(self.n) if self._turn is None else self._turn) / self._scales
        self.charts, self._right_factor = [root], self._right()
        self.may_shorten = not self.is_exact or self._turn is None
        self._cells = np.array([[zeros, ones]])
        self._stale: set[Cell] = set()

    @np.errstate(all="ignore")
    def _balanced(self, whole: Cell) -> Chart:
        """Choose the coordinates, and return the chart of the whole box in them."""
        enclosure = self._factors.enclose(whole)
        z = np.vstack([whole.centre, chebyshev_points(self.dimension, 8)])
        root = self._chart(whole, enclosure)
        A = self._state_matrices(root, z)
        rates = np.abs(A[finite(A)] - self.family.time.edge * np.eye(self.n)).max(axis=0, initial=0)
        # Entries that cancel to zero still have a radius, which the scales must keep small.
        is_plain = self.is_exact or (enclosure and self.family.grounds == "measured")
        if (
            small := enclosure
            if is_plain
            else self._factors.enclose(Cell(whole.centre, whole.radius / 8, 2))
        ):
            rates += (small.radius @ np.abs(self._right()))[: self.n, : self.n]
        self._scales = state_scales(rates)
        rows, columns = self._scaling()
        root = replace(root, F=root.F.map(lambda c: c * rows * columns), R=root.R * rows * columns)
        for _ in range(4 if self.n <= _MOST_STATES_TO_TURN else 0):
            Y = self.family.time.lyapunov(self._state_matrices(root, z).mT, np.eye(self.n))[0]
            Y = Y[finite(Y)]
            if not len(Y) or np.linalg.eigvalsh(unit_diagonal(Y[0])[0])[0] > 1e-7:
                break
            turn = whitener((Y / np.einsum("kii->k", Y)[:, None, None]).mean(axis=0)).T
            self._turn = turn if self._turn is None else turn @ self._turn
            root = self._chart(whole, enclosure)
        return root

    def _scaling(self) -> tuple[Array, Array]:
        """What scales the rows of a chart, and its columns."""
        rows = np.append(1 / self._scales, np.ones(len(self.family.outputs)))
        columns = np.append(self._scales, np.ones(len(self.family.inputs)))
        return rows[:, None], columns if self.is_exact else np.ones(1)

    def _right(self) -> Array:
        """The factor after a chart. An exact one is in the atlas's coordinates already."""
        identity, right = np.eye(self.family.system.shape[1]), self._factors.right
        right = identity if right is None else right
        if self.is_exact:
            return identity
        if self._turn is None:
            return np.asarray(right.astype(float) @ _padded(np.diag(self._scales), len(identity)))
        return self._turned(right[None], is_square=False)[0]

    def _state_matrices(self, root: Chart, z: Array) -> Array:
        if self.is_exact:
            return np.asarray(root.F(z)[:, : self.n, : self.n] / root.d(z)[:, None, None])
        A = self.family.at(self.family.box.physical(z)).A * self._scales / self._scales[:, None]
        return A if self._turn is None else self._turn @ A @ np.linalg.inv(self._turn)

    def _chart(self, cell: Cell, enclosure: Enclosure | None) -> Chart:
        rows, columns = self._scaling()
        if enclosure is None:
            constant, shape = np.zeros((1, self.dimension), dtype=int), self._factors.F.shape
            N, d = Polynomial(constant, np.zeros((1, *shape))), Polynomial(constant, np.ones(1))
            return Chart(cell, N, d, np.full(shape, np.inf), rest=1)
        N, d = enclosure.numerator, enclosure.denominator
        if not 2.0**-20 < (size := Fraction(np.abs(d.coefficients).max() or 1)) < 2.0**20:
            N, d = N.map(lambda c: c / size), d.map(lambda c: c / size)
        used: Array | bool = False
        try:
            if self._turn is None or not self.is_exact:
                used = N.coefficients.astype(bool).any(axis=0) | (enclosure.radius > 0)
                N = N.map(lambda c: c.astype(float) * rows * columns)
            else:
                N = N.map(self._turned)
        except OverflowError:
            raise InputError("the plant's entries overflow on its box; change the units") from None
        d = d.map(lambda c: c.astype(float))
        return Chart(cell, N, d, enclosure.radius * rows * columns, used)

    def _turned(self, stack: Array, is_square: bool = True) -> Array:
        """A high-gain loop works by cancellation between huge entries, which no scaling undoes. So
        a change that mixes the states is made exactly, and only its result is rounded."""
        assert self._turn is not None
        U = self._turn / self._scales
        left, over = integers(_padded(U if is_square else U[:0, :0], stack.shape[1]))
        right, under = integers(_padded(U, stack.shape[2]))
        back, divisor = matrix(right).inv().numer_denom()
        whole, scale = integers(stack)
        turned = np.array([entries(matrix(left) * matrix(X) * back) for X in whole])
        return np.asarray(turned * under / (scale * over * int(divisor)), dtype=float)

    def locate(self, centres: Array, radii: Array) -> Array:
        """For each box, the number of its chart."""
        middles, reaches = self._cells[::-1, 0], self._cells[::-1, 1]
        sizes, found = np.log2(reaches).sum(axis=1), []
        for centre, radius in zip(centres, radii, strict=True) if len(sizes) > 1 else ():
            is_around = (np.abs(centre - middles) + radius <= reaches).all(axis=1)
            found.append(len(sizes) - 1 - np.where(is_around, sizes, np.inf).argmin())
        return np.array(found) if found else np.zeros(len(centres), dtype=int)

    @np.errstate(all="ignore")
    def local(self, centres: Array, radii: Array, numbers: Array) -> Local:
        """The system on boxes, from the charts with these numbers."""
        groups = [(self.charts[k], np.flatnonzero(numbers == k)) for k in np.unique(numbers)]
        moves = [
            (
                (centres[boxes] - chart.cell.centre) / chart.cell.radius,
                radii[boxes] / chart.cell.radius,
            )
            for chart, boxes in groups
        ]

        def gathered(parts: list[Polynomial]) -> tuple[Polynomial, Array]:
            moved = [part.on_boxes(*move) for part, move in zip(parts, moves, strict=True)]
            exponents = multi.distinct(np.vstack([part.exponents for part in moved]))[0]
            shape = parts[0].coefficients.shape[1:]
            far = np.zeros((len(centres), *shape))
            stack = np.zeros((len(exponents), *far.shape))
            for part, near, (c, r), (_, boxes) in zip(parts, moved, moves, groups, strict=True):
                stack[multi.locate(near.exponents, exponents)[:, None], boxes] = near.coefficients
                far[boxes] = part.map(np.abs)(np.abs(c) + r)
            return Polynomial(exponents, stack), far

        F, F_far = gathered([chart.F for chart, _ in groups])
        rows, columns = (np.maximum(factors, 1) for factors in self._scaling())
        for chart, boxes in groups:
            F_far[boxes] += _UNDERFLOW * chart.may_underflow * rows * columns
        d, d_far = gathered([chart.d for chart, _ in groups])
        d, d_far = d.map(lambda c: c[:, :, None, None]), d_far[:, None, None]
        R = np.array([self.charts[k].R for k in numbers]) * d_far
        rounding = EPS * (16 + 2 * sum(R.shape[1:]) + 3 * (len(F.exponents) + len(d.exponents)))
        local = Local(F, d, R, F_far, d_far, rounding, self._right_factor)
        if self._turn is None or self.is_exact:
            return local
        return replace(local, left=_padded(self._turn, R.shape[1]))

    def members(self, centres: Array, radii: Array, w: Array) -> Array:
        """A at the same points of each box, (points, boxes, n, n), to guide a search. They come
        from the charts where the plant's own values are costly, or too badly scaled."""
        family, n = self.family, self.n
        if family.most_points < np.inf or (self.is_exact and self._turn is not None):
            return self.local(centres, radii, self.locate(centres, radii))(w)[..., :n, :n]
        z = (centres + radii * w[:, None]).reshape(len(w) * len(centres), self.dimension)
        return family.at(family.box.physical(z)).A.reshape(len(w), len(centres), n, n)

    def loses_digits(self, local: Local) -> Array:
        """On which boxes an exact chart is the small difference of large terms."""
        lost = np.zeros(len(local), dtype=bool)
        for part, far in ((local.F, local.F_far), (local.d, local.d_far)) if self.is_exact else ():
            near = np.abs(part.coefficients).sum(axis=0)
            lost |= (far > _WORST_CANCELLATION * near).any(axis=(1, 2))
        return lost

    def refine(self, number: int, centre: Array, radius: Array, sensitivity: Array) -> bool:
        """Add a better chart around a box, and say whether there is one.

        `sensitivity` weighs the radius's entries. A cell shrinks by halves, to serve more boxes.
        """
        chart = self.charts[number]
        cell, size = chart.cell, _weighed(chart.R, sensitivity)
        if self.is_final(number, sensitivity):
            return False
        if not chart.rest and cell.order < self._highest and not self.is_exact:
            step = 2 if self.active.sum() <= 2 else 1
            higher = self._enclosed(replace(cell, order=min(cell.order + step, self._highest)))
            if _weighed(higher.R, sensitivity) < size / 2:
                higher.floor = chart.floor
                return self._add(higher)
            chart.rest = 2 + int(-np.log2(cell.radius).sum()) // 2
        is_wider = cell.radius > radius
        if not is_wider.any():
            return False
        reach = radius if self.is_exact else np.where(is_wider, cell.radius / 2, cell.radius)
        middle = cell.centre + np.sign(centre - cell.centre) * (cell.radius - reach)
        half = Cell(frozen(centre if self.is_exact else middle), frozen(reach), cell.order)
        smaller = self._enclosed(half)
        smaller.rest = max(smaller.rest, chart.rest - 1)
        smaller.is_stalled = _weighed(smaller.R, sensitivity) > 0.9 * size
        smaller.floor = None if smaller.is_stalled else chart.floor
        return self._add(smaller)

    def renew(self) -> set[Cell]:
        """Replace the charts whose allowance has widened, and return all cells ever replaced."""
        is_current = self.family.grounds != "measured"
        while not is_current:
            is_current = True
            for number, chart in enumerate(self.charts):
                new = self._enclosed(replace(chart.cell))
                parts = (new.R, chart.R), (new.F.coefficients, chart.F.coefficients)
                if not all(np.array_equal(*pair) for pair in parts):
                    self.charts[number], is_current = new, False
                    self._stale.add(chart.cell)
        return self._stale

    def is_final(self, number: int, sensitivity: Array) -> bool:
        """Whether a chart's radius is a measured allowance, which no smaller cell would reduce."""
        chart = self.charts[number]
        return self.family.grounds == "measured" and bool(
            _weighed(chart.R, sensitivity) <= 1.5 * self._floor(chart, sensitivity)
        )

    def _floor(self, chart: Chart, sensitivity: Array) -> float:
        if chart.floor is None:
            cell = chart.cell
            tiny = (Cell(cell.centre + t * cell.radius, cell.radius / 256, 2) for t in (-0.6, 0.3))
            chart.floor = np.minimum(*(self._enclosed(each).R for each in tiny))
        return _weighed(chart.floor, sensitivity) if np.isfinite(chart.floor).all() else 0.0

    def blame(self, number: int, sensitivity: Array) -> Array:
        """How much a cut across each axis would reduce a chart's radius."""
        chart, cell = self.charts[number], self.charts[number].cell
        size, exponents = _weighed(chart.R, sensitivity), chart.F.exponents
        is_last = exponents.sum(axis=1) >= max(cell.order - 1, 1)
        masses = (np.abs(chart.F.coefficients[is_last]) * sensitivity).sum(axis=(1, 2))
        if self.active.sum() <= 1:
            return np.asarray(1.0 * self.active)
        if 4 * masses.sum() >= size:
            return np.asarray(masses @ exponents[is_last])
        if chart.blame is None:
            # A kink or a narrow peak leaves no trace in the polynomial, so hold each axis still.
            chart.blame = 1e-3 * cell.radius * self.active
            for axis in np.flatnonzero(self.active):
                radius = np.where(np.arange(self.dimension) == axis, 0.0, cell.radius)
                rest = _weighed(self._enclosed(replace(cell, radius=radius)).R, sensitivity)
                chart.blame[axis] += 1 - rest / size if rest < size else 0
        return chart.blame

    def _enclosed(self, cell: Cell) -> Chart:
        return self._chart(cell, self._factors.enclose(cell))

    def _add(self, chart: Chart) -> bool:
        self.charts.append(chart)
        self._cells = np.concatenate([self._cells, [[chart.cell.centre, chart.cell.radius]]])
        return True


def _weighed(R: Array, sensitivity: Array) -> float:
    return float((R * sensitivity).sum()) if np.isfinite(R).all() else np.inf


def _padded(U: Array, size: int) -> Array:
    padded = np.eye(size)
    padded[: len(U), : len(U)] = U
    return padded
