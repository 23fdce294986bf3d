"""From the minimum on the coarse rule to that of the expected cost."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.quadrature import Rule, refinements
from pcrobust.numerics.objective import Clock
from pcrobust.numerics.stacks import chunks
from pcrobust.synthesis.cost import Estimate, expectation, is_dear, member_costs, most_points
from pcrobust.synthesis.minimiser import Minimiser

_FINE, _ROUGH = 2e-6, 1e-3
"""Relative accuracies of the gain: the cost's are about their squares. A controller with states has
no one best gain, and a large one is dear."""
_MOST_RULES = 5
_FINER = 2
"""A rule is worth the move if it has more than so many times the points of the last."""
_UNMOVED = 1e-5
"""A descent that saves less than this share of the cost leaves a rule as good as it was."""
_LITTLE = 5e-5
"""Once a finer rule saves less than this share of a large loop's cost, the next would save less."""
_GOOD_RULE = 1e-3
"""A rule with this relative error loses about its square in cost, so a descent of many steps can do
without a finer one: that of an output feedback, or one along the edge of stability."""
_POINTS_AT_ONCE, _CALLS_AT_ONCE = 2500, 64
"""Between two looks at the clock: members of formulas, and of a function that is called."""


def settle(minimiser: Minimiser) -> Estimate | None:
    """Refine the rule and the gain in turn. Return the cost, if it was found on the way."""
    if minimiser.setting.is_large:
        _climb(minimiser)
        return None
    return _adapt(minimiser)


def _climb(minimiser: Minimiser) -> None:
    """Take ever finer rules while that pays. A gain needs far fewer points than its cost does."""
    setting = minimiser.setting
    plant, states = setting.task.plant, setting.task.cost.loop.A.shape[0]
    has_climbed = minimiser.rule is not setting.coarse
    for rule in [] if has_climbed else refinements(plant.box, most_points(plant, states)):
        if _is_finer(rule, minimiser.rule) and not setting.clock.is_over():
            before = minimiser.use(rule)
            if minimiser.refine(_ROUGH) >= (1 - _LITTLE) * before:
                return
    minimiser.refine(_ROUGH)


def _adapt(minimiser: Minimiser) -> Estimate | None:
    """Take the rule that the integration of the cost ends on, until the gain stays where it is."""
    setting, rules = minimiser.setting, 0
    task, states = setting.task, setting.task.cost.loop.A.shape[0]
    tolerance = _ROUGH if task.wiring.states else _FINE
    piece = _POINTS_AT_ONCE if task.plant.most_points == math.inf else _CALLS_AT_ONCE
    value = minimiser.refine(tolerance)
    while not setting.clock.is_over():
        costs, is_rough = partial(member_costs, task.cost, minimiser.K), minimiser.is_held_back
        try:
            found = expectation(_watched(costs, setting.clock, piece), task.plant, states, is_rough)
        except TimeoutError:
            break
        if not math.isfinite(found.value):
            minimiser.guard(found.rule.points[0])
            minimiser.minimise()
            value = minimiser.refine(tolerance)
            continue
        allowed, cheaper = found.error, []
        is_costly = is_dear(len(found.rule.points), states)
        if is_long := is_rough or (is_costly and not task.is_state_feedback):
            allowed = max(allowed, _GOOD_RULE * found.value)
        if is_rough or is_costly:
            ladder = refinements(task.plant.box, max(len(found.rule.points), 128))
            cheaper = [rule for rule in ladder if _is_finer(found.rule, rule)]
        # The coarse rule can give the right cost by luck, and still the wrong gain.
        is_tried = rules > 0 or (is_long and cheaper) or not len(task.plant.box)
        if (is_tried and abs(value - found.value) <= allowed) or rules == _MOST_RULES:
            return Estimate(found.value, found.error)
        for rule in [*cheaper, found.rule]:
            if abs((before := minimiser.use(rule)) - found.value) <= allowed:
                break
        value, rules = minimiser.refine(tolerance), rules + 1
        if abs(saved := before - value) <= _UNMOVED * value and not is_rough:
            return Estimate(found.value - saved, found.error + abs(saved))
    return None


def _is_finer(rule: Rule, other: Rule) -> bool:
    return len(rule.points) > _FINER * len(other.points)


def _watched(
    function: Callable[[Array], Array], clock: Clock, size: int
) -> Callable[[Array], Array]:
    """The function, in pieces, between which it raises TimeoutError once the time is over."""

    def piece(x: Array) -> Array:
        if clock.is_over():
            raise TimeoutError
        return function(x)

    return lambda x: np.concatenate([piece(x[part]) for part in chunks(len(x), 1, size)])
