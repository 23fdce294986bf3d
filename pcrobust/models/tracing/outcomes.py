"""Comparisons that have one outcome on the whole box, and how far beyond it they keep that."""

import math
from collections.abc import Collection

from pcrobust.chaos.parameters import Parameters
from pcrobust.formulas.calculus import names_in
from pcrobust.formulas.signs import is_positive
from pcrobust.verifier.formula import Formula

_SCALES = (1, 1.25, 1.5, 2, 3, 4, 8, 16, 2**10, 2**20)
"""Of the box, on which an outcome is checked in turn. A margin stops where it may change."""
_BISECTIONS = 7


class Outcomes:
    """Those that a trace has relied on."""

    def __init__(self, box: Parameters) -> None:
        self._box = box
        self._known: dict[Formula, bool | None] = {}

    def is_positive(self, test: Formula) -> bool | None:
        """The same answer for every member, if that is proved."""
        if test not in self._known:
            self._known[test] = is_positive(test, self._box)
        return self._known[test]

    def limits(self, positive: Collection[str] = ()) -> dict[str, tuple[float, float]]:
        """The ranges beyond which an outcome may change, or a `positive` parameter its sign."""
        scales = dict.fromkeys(positive, float(_SCALES[-1]))
        for test, outcome in self._known.items():
            if outcome is not None:
                scale = self._widest(test, outcome)
                scales |= {name: min(scale, scales.get(name, scale)) for name in names_in(test)}
        limits = {}
        for name, lower, upper in self._box.ranges:
            if name in scales:
                growth = (scales[name] - 1) * (upper - lower) / 2
                least = 0.0 if name in positive else -math.inf
                limits[name] = max(lower - growth, least), upper + growth
        return limits

    def _widest(self, test: Formula, outcome: bool) -> float:
        def holds(scale: float) -> bool:
            return is_positive(test, self._box, scale) == outcome

        good = 1.0
        for bad in map(float, _SCALES[1:]):
            if not holds(bad):
                break
            good = bad
        for _ in range(_BISECTIONS if good < bad else 0):
            middle = math.sqrt(good * bad)
            good, bad = (middle, bad) if holds(middle) else (good, middle)
        return good
