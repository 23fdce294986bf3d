"""The user's own function, kept to check the formulas that were read from it.

`verify` rechecks a proof against the formulas, and so cannot see a mistake in reading them. Only a
plain call can.
"""

from collections.abc import Callable

import numpy as np

from pcrobust._checks import Array
from pcrobust._display import point_text
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.quadrature import chebyshev_points
from pcrobust.errors import Error
from pcrobust.formulas.measured import SAFETY
from pcrobust.formulas.switches import beside_switches
from pcrobust.formulas.values import evaluate
from pcrobust.models.functions import Member, ModelFunction, TooFewEvaluations
from pcrobust.models.tracing.equilibria import SLOPES
from pcrobust.models.tracing.reading import Traced, contradicted
from pcrobust.verifier.formula import Formula

_FRESH_POINTS = 16
"""How many points must confirm a second reading, to show that the function itself has changed."""


class Witness:
    """`system` is [A B; C D] as it was read on `box`, and `read` reads the function again."""

    def __init__(
        self,
        system: Formula,
        box: Parameters,
        function: ModelFunction,
        read: Callable[[], Traced | str],
    ) -> None:
        self._system, self._box, self._function, self._read = system, box, function, read
        self._sizes = np.abs(function.seen().values).max(axis=0)
        self._has_changed = False
        self.disagreement = ""

    def objection(self, box: Parameters, x: Array) -> Array | None:
        """A point at which the function contradicts the formulas: one of x, or beside a switch."""
        laws = dict(zip(box.names, box.laws, strict=True))
        own = self._box.with_laws(laws[name] for name in self._box.names)
        x = x[:, [box.axis(name) for name in own.names]]
        return self.objection_among(np.vstack([x, beside_switches(self._system, own, x[0])]))

    def objection_among(self, x: Array) -> Array | None:
        """The first of the points x at which the function contradicts the formulas."""
        return self._contradicted(self._system, x)

    def confront(self, box: Parameters, x: Array) -> str:
        if self.disagreement or self._has_changed or (point := self.objection(box, x)) is None:
            return self.disagreement
        if self._has_changed_since(point):
            # The plant is the function as it was read, so what that has since become says nothing.
            self._has_changed = True
            return ""
        words = (
            f"at {point_text(self._box.named(point))} the function disagrees with the formulas "
            "that were read from it. Build the plant again, with trace=False"
        )
        if self._box.holds(point):
            self.disagreement = words
        return words

    def _has_changed_since(self, point: Array) -> bool:
        """Whether new formulas of the function are right at that point, and at others too."""
        others = self._box.physical(chebyshev_points(len(self._box), _FRESH_POINTS, seed=2))
        again = self._read()
        x = np.vstack([point, others])
        return isinstance(again, Traced) and self._contradicted(again.system, x) is None

    def _contradicted(self, system: Formula, x: Array) -> Array | None:
        """The first point whose call gives other matrices. A point whose call fails is skipped."""
        called = [(point, member) for point in x if (member := self._member(point))]
        if not called:
            return None
        points, members = np.array([p for p, _ in called]), [member for _, member in called]
        values = np.array([member.system for member in members])
        columns = self._box.columns(points)
        if members[0].error is None:
            is_wrong = contradicted(system, columns, values)
        else:
            # These are slopes by differences. A zero has no scale by which to judge their noise.
            [own], stated = evaluate([system], columns), np.array([m.error for m in members])
            allowed = SLOPES * np.maximum(self._sizes, np.abs(values)) + SAFETY * stated
            is_wrong = ((own != 0) & (np.abs(own - values) > allowed)).any(axis=(1, 2))
        return np.asarray(points[is_wrong.argmax()]) if is_wrong.any() else None

    def _member(self, point: Array) -> Member | None:
        try:
            return self._function.member(point)
        except TooFewEvaluations:
            raise
        except Error:
            return None
