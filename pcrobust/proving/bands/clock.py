"""A deadline for work that comes in steps too long to begin blindly."""

import contextlib
import time
from collections.abc import Callable, Iterator


class OutOfTime(Exception):
    """The next step would end after the deadline."""


class Clock:
    """Each step states its cost, in seconds on a typical machine. The pace of this one is learnt.

    `tick` is called before each step, to keep a progress bar alive.
    """

    def __init__(self, deadline: float, tick: Callable[[], object] = lambda: None) -> None:
        self._deadline, self._tick = deadline, tick
        # A first guess that counts for as much as a short step.
        self._stated = self._taken = 0.05

    def allows(self, cost: float) -> bool:
        return time.monotonic() + cost * self._taken / self._stated < self._deadline

    def require(self, cost: float) -> None:
        self._tick()
        if not self.allows(cost):
            raise OutOfTime

    @contextlib.contextmanager
    def step(self, cost: float) -> Iterator[None]:
        self.require(cost)
        start = time.monotonic()
        yield
        # Short steps are mostly overhead, which says nothing of long ones.
        if cost > 0.01:
            self._stated += cost
            self._taken += time.monotonic() - start
