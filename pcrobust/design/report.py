"""A design in words."""

import math

from pcrobust._checks import Array
from pcrobust._display import at_least, point_text, pole_text
from pcrobust.analysis.worst import Bounds
from pcrobust.models.controller import heading, tabulated
from pcrobust.proving.extremes import least_damped, lowest_margin
from pcrobust.proving.standing import disk_text
from pcrobust.synthesis.cost import Estimate
from pcrobust.synthesis.knowledge import most_worth_knowing
from pcrobust.synthesis.task import Task
from pcrobust.systems.feedback import Feedback

_INDENT = 15
_THIN_MARGIN = 0.1
"""Below this, a tenth more gain or six degrees of phase can destabilise a member."""
_WORTH_SCHEDULING = 0.05
"""The fraction of the cost that knowledge must be able to save before a schedule is suggested."""


def figures(
    task: Task, K: Array, cost: Estimate, floor: float, margin: Bounds | None
) -> dict[str, list[str]]:
    """The lines that stand beside each label."""
    if not math.isfinite(cost.value):
        return {"expected cost": ["infinite"], "floor": [f"{floor:.6g}"]}
    return {
        "expected cost": [f"{cost.value:.6g} (estimated error {cost.error:.0e})"],
        "floor": _floor(task, K, cost.value, floor),
        "least damped": [_damping(task, K)],
        "disk margin": _margin(task, K, margin),
    }


def text(feedback: Feedback, method: str, rows: dict[str, list[str]]) -> str:
    lines = [f"{heading(feedback)} ({method})", tabulated(feedback)]
    for label, group in rows.items():
        lines += [f"{'' if i else label:{_INDENT}}{line.strip()}" for i, line in enumerate(group)]
    return "\n".join(lines)


def _floor(task: Task, K: Array, cost: float, floor: float) -> list[str]:
    saving = 1 - floor / cost if cost else 0
    # The floor of a static gain or of a reduced order is for a better informed controller too.
    is_full = task.is_state_feedback or task.wiring.states >= task.plant.own
    known = "knowing the parameters" if is_full else "a full controller for each member"
    lines = [f"{floor:.6g} ({known} could save at most {math.ceil(1000 * saving) / 1000:.1%})"]
    is_fixed = is_full and task.plant.box and not task.wiring.schedule.ranges
    if saving > _WORTH_SCHEDULING and is_fixed and (name := most_worth_knowing(task, K)):
        lines.append(f"most worth knowing is {name}: if it is known, try schedule=[{name!r}]")
    return lines


def _at(task: Task, point: Array) -> str:
    values = task.plant.box.named(point)
    return f" at {point_text(values, digits=4)}" if 0 < len(values) <= 6 else ""


def _damping(task: Task, K: Array) -> str:
    point, pole, ratio = least_damped(task.loop.closed(K))
    return f"ratio {ratio:.3g}, pole {pole_text(pole, 4)}, found{_at(task, point)}"


def _margin(task: Task, K: Array, proved: Bounds | None) -> list[str]:
    if proved and proved.lower > 0:
        value, status = proved.lower, f"at least {at_least(proved.lower, 3)}, proved"
        status += " under the condition below" * (proved.grounds == "measured")
    else:
        point, value, _ = lowest_margin(task.disk.closed(K))
        status = f"{value:.3g}, found{_at(task, point)}"
    low, high, phase = disk_text(value, 3)
    lines = [status, f"allows gain factors from {low} to {high}, or {phase} deg of phase"]
    if value < _THIN_MARGIN and not task.margin:
        lines.append(f"this is under {_THIN_MARGIN:g}, so the loop is fragile: ask for margin=0.3")
    return lines
