"""How much a search may do. Work is counted, and the clock can only stop it.

A search that must choose between methods, or share its effort between two, goes by `work`. That is
an estimate from sizes, such as a multiple of n³ for each eigenvalue problem. One unit takes about a
second on a typical machine, but the count is the same in every run.

A time limit has two effects. It is a deadline, and it is the amount of work that `share` divides.
This is the only module of the package that reads a clock.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

_LEAST_SHARE_LEFT = 1 / 8
"""Work is only an estimate of time. So this share of a limit counts as left until the time ends."""


class OverBudget(Exception):
    """The next step does not fit the budget."""


@dataclass
class _Timer:
    """What a budget shares with its parts."""

    deadline: float
    on_step: Callable[[], object]
    paused_at: float | None = None
    has_stopped_work: bool = False

    def now(self) -> float:
        return time.monotonic() if self.paused_at is None else self.paused_at


class Budget:
    """A user's time limit, and the count of the work that was done under it.

    `on_step` is called whenever a search asks whether to go on, to keep a progress bar alive.
    """

    def __init__(
        self, seconds: float = math.inf, on_step: Callable[[], object] = lambda: None
    ) -> None:
        self.work = 0.0
        self._timer = _Timer(time.monotonic() + seconds, on_step)
        self._expected_work = seconds
        self._most_work = math.inf
        self._whole: Budget | None = None

    def spend(self, work: float) -> None:
        """Count work that was done."""
        self.work += work
        if self._whole:
            self._whole.spend(work)

    def is_over(self, next_step: float = 0.0) -> bool:
        """Whether to stop. Ask only with work left to do, since `was_cut_short` remembers a yes.

        That is so once the time is up, or a part is spent. `next_step` is work that cannot be
        interrupted. One that the time limit has no room for is refused, and other work may go on.
        One that is only too late stops everything, so that the clock never chooses between methods.
        """
        timer = self._timer
        timer.on_step()
        is_too_large = next_step > self._root()._work_left()
        timer.has_stopped_work |= timer.now() + (0 if is_too_large else next_step) >= timer.deadline
        return timer.has_stopped_work or is_too_large or self._is_spent()

    def _root(self) -> "Budget":
        return self._whole._root() if self._whole else self

    def require(self, work: float) -> None:
        """Count a step that is about to begin, or raise `OverBudget` if it may not."""
        if self.is_over(next_step=work):
            raise OverBudget
        self.spend(work)

    def _is_spent(self) -> bool:
        return self.work >= self._most_work or bool(self._whole and self._whole._is_spent())

    @property
    def was_cut_short(self) -> bool:
        """Whether the clock has stopped any work. If not, the result is the same in every run."""
        return self._timer.has_stopped_work

    def at_most(self, work: float) -> "Budget":
        """A part of this budget, which is also over once it has counted so much work."""
        part = Budget()
        part._timer = self._timer
        part._whole = self
        part._most_work = work
        part._expected_work = min(work, self._work_left())
        return part

    def within(self, seconds: float) -> "Budget":
        """A budget with a time limit of its own, which ends no later than this one."""
        inner = Budget(min(seconds, self._expected_work))
        inner._timer.deadline = min(inner._timer.deadline, self._timer.deadline)
        return inner

    def share(self, fraction: float) -> "Budget":
        """A part with this fraction of the work that the time limit should leave room for."""
        return self.at_most(fraction * self._work_left())

    def _work_left(self) -> float:
        return max(self._expected_work - self.work, _LEAST_SHARE_LEFT * self._expected_work)

    def pause(self) -> None:
        """Stop the clock, while work goes on under another limit."""
        self._timer.paused_at = self._timer.now()

    def resume(self) -> None:
        """Start the clock again."""
        paused_at = self._timer.now()
        self._timer.paused_at = None
        self._timer.deadline += time.monotonic() - paused_at
