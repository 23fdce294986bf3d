"""The requirements of a specification, for `check`. Each must hold for every member.

A goal is a frozen value that prints in words. It gives each member an *index*, which is at most 1
where the goal is met, and infinite if the loop is unstable. Frequencies are in rad/s, and times in
seconds. A sampled loop is judged at its samples, and up to the Nyquist frequency.
"""

from pcrobust.goals.cost import Cost
from pcrobust.goals.gain import Gain
from pcrobust.goals.margins import Margins
from pcrobust.goals.poles import Poles
from pcrobust.goals.transients import Overshoot, Peak, Settling

__all__ = ["Cost", "Gain", "Margins", "Overshoot", "Peak", "Poles", "Settling"]
