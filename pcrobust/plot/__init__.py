"""Figures. Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them.

`units` maps names to their units, as `Problem.units` does. `parameter` names the one to vary, by
default the first.
"""

from pcrobust.plot.gains import cost_of_margin, costs, gain_norm, schedule
from pcrobust.plot.members import controllability, poles, regions, sensitivity
from pcrobust.plot.responses import bands, trajectories

__all__ = [
    "bands",
    "controllability",
    "cost_of_margin",
    "costs",
    "gain_norm",
    "poles",
    "regions",
    "schedule",
    "sensitivity",
    "trajectories",
]
