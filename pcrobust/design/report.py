"""A design in words."""

import math

import numpy as np

from pcrobust._checks import Array
from pcrobust._display import at_least, point_text, pole_text
from pcrobust.analysis.sweeps import frequencies
from pcrobust.analysis.worst import Bounds
from pcrobust.chaos.quadrature import corners
from pcrobust.models.arguments import Connection
from pcrobust.models.controller import heading, tabulated
from pcrobust.proving.extremes import least_damped, lowest_margin
from pcrobust.proving.standing import disk_text
from pcrobust.synthesis.cost import Estimate
from pcrobust.synthesis.knowledge import most_worth_knowing
from pcrobust.synthesis.task import Task
from pcrobust.systems.family import Family
from pcrobust.systems.feedback import Feedback

_INDENT = 15
_THIN_MARGIN = 0.1
"""Below this, a tenth more gain or six degrees of phase can destabilise a member."""
_WORTH_SCHEDULING = 0.05
"""The fraction of the cost that knowledge must be able to save before a schedule is suggested."""
_RANKING = 2**18
"""Members × states³ on which the sensors are ranked. A printout must not keep the user waiting."""
_MOST_CORNERS, _FREQUENCIES, _SEARCHED = 32, 100, 3


def figures(
    task: Task, loop: Connection, cost: Estimate, floor: float, margin: Bounds | None
) -> dict[str, list[str]]:
    """The lines that stand beside each label."""
    if not math.isfinite(cost.value):
        return {"expected cost": ["infinite"], "floor": [f"{floor:.6g}"]}
    K = loop.gain
    return {
        "expected cost": [f"{cost.value:.6g} (estimated error {cost.error:.0e})"],
        "floor": _floor(task, K, cost.value, floor),
        "least damped": [_damping(task, K)],
        "disk margin": _margin(task, K, margin),
        "at one sensor": weakest_sensor(loop),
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


def _at(plant: Family, point: Array) -> str:
    values = plant.box.named(point)
    return f" at {point_text(values, digits=4)}" if 0 < len(values) <= 6 else ""


def _damping(task: Task, K: Array) -> str:
    point, pole, ratio = least_damped(task.loop.closed(K))
    return f"ratio {ratio:.3g}, pole {pole_text(pole, 4)}, found{_at(task.plant, point)}"


def _margin(task: Task, K: Array, proved: Bounds | None) -> list[str]:
    if proved and proved.lower > 0:
        value, status = proved.lower, f"at least {at_least(proved.lower, 3)}, proved"
        status += " under the condition below" * (proved.grounds == "measured")
    else:
        point, value, _ = lowest_margin(task.disk.closed(K))
        status = f"{value:.3g}, found{_at(task.plant, point)}"
    low, high, phase = disk_text(value, 3)
    lines = [status, f"allows gain factors from {low} to {high}, or {phase} deg of phase"]
    if value < _THIN_MARGIN and not task.margin:
        lines.append(f"this is under {_THIN_MARGIN:g}, so the loop is fragile: ask for margin=0.3")
    return lines


@np.errstate(all="ignore")
def weakest_sensor(loop: Connection) -> list[str]:
    """The lowest disk margin found at any one measurement, with all the others closed.

    A loop can have a wide margin at its inputs and none there. All the sensors are ranked on a few
    members and frequencies, and the box is searched for the weakest of them.
    """
    names, box = loop.sensor_names, loop.plant.box
    closed = loop.disk_at_sensors(names).closed(loop.gain)
    count = int(np.clip(_RANKING / len(closed.states) ** 3, 1, _MOST_CORNERS))
    x = np.vstack([box.mean, box.physical(corners(len(box), max(count, 4)))])[: count + 1]
    members, rates = closed.at(x), frequencies(closed, x, _FREQUENCIES)
    responses = (closed.time.response(*members.select([i]), rates) for i in range(len(x)))
    peaks = np.max([np.abs(G.diagonal(0, 2, 3)).max(axis=(0, 1)) for G in responses], axis=0)
    ranked = [names[i] for i in np.argsort(-peaks, kind="stable")[:_SEARCHED]]
    found = {name: lowest_margin(loop.disk_at_sensors([name]).closed(loop.gain)) for name in ranked}
    name = min(found, key=lambda name: found[name].value)
    point, value, _ = found[name]
    lines = [f"{value:.3g} on {name}, found{_at(loop.plant, point)}"]
    if value < _THIN_MARGIN:
        lines.append(
            f"this is under {_THIN_MARGIN:g}, so a small error of that sensor can destabilise it"
        )
    return lines
