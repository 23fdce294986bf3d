"""A design in words."""

import math

from pcrobust._checks import Array
from pcrobust._display import at_least, point_text, pole_text
from pcrobust.analysis.certificate import Certificate
from pcrobust.analysis.worst import Bounds
from pcrobust.design.request import Request
from pcrobust.models.controller import heading, tabulated
from pcrobust.proving.extremes import least_damped, lowest_margin
from pcrobust.proving.standing import disk_text
from pcrobust.synthesis.cost import Estimate
from pcrobust.synthesis.knowledge import most_worth_knowing
from pcrobust.synthesis.task import Task

_INDENT = 15
_THIN_MARGIN = 0.1
"""Below this, a tenth more gain or six degrees of phase can destabilise a member."""
_WORTH_SCHEDULING = 0.05
"""The fraction of the cost that knowledge must be able to save before a schedule is suggested."""


def text(
    request: Request,
    K: Array,
    method: str,
    cost: Estimate,
    floor: Estimate,
    certificate: Certificate | None,
    margin: Bounds | None,
) -> str:
    task, feedback = request.task, request.feedback(K)
    rows = {"expected cost": ["infinite"], "floor": [f"{floor.value:.6g}"]}
    if math.isfinite(cost.value):
        rows["expected cost"] = [f"{cost.value:.6g} (estimated error {cost.error:.0e})"]
        rows["floor"] = _floor(task, K, cost.value, floor.value)
        rows["least damped"] = [_damping(task, K)]
        rows["disk margin"] = _margin(task, K, margin)
    # The verdict is read last, since the calls of the user's function above can undo a proof.
    verdict = str(certificate).splitlines() if certificate else ["not checked", *task.plant.scope()]
    rows["verdict"] = [line.strip() for line in verdict]
    lines = [
        f"{'' if i else label:{_INDENT}}{line}"
        for label, group in rows.items()
        for i, line in enumerate(group)
    ]
    return "\n".join([f"{heading(feedback)} ({method})", tabulated(feedback), *lines])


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
