"""Timing, checks and tables."""

import inspect
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
ROOT = Path(__file__).parents[1]
VERIFIED = "A proof's time includes its verification, which `verify()` repeats."


@dataclass
class Table:
    """`columns` maps each heading to the format of its numbers."""

    title: str
    method: str
    columns: dict[str, str]
    rows: list[list[Any]]

    def markdown(self) -> str:
        def cell(value: Any, style: str) -> str:
            return value if isinstance(value, str) else format(value, style)

        body = [list(map(cell, row, self.columns.values())) for row in self.rows]
        rule = ["---:" if style else "---" for style in self.columns.values()]
        lines = ["| " + " | ".join(row) + " |" for row in [list(self.columns), rule, *body]]
        return "\n".join([f"## {self.title}", "", inspect.cleandoc(self.method), "", *lines, ""])


def timed(function: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The shortest of some runs, in seconds, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def require(condition: Any, claim: str) -> None:
    """Stop the run unless the condition holds: the time of a wrong answer means nothing."""
    if not condition:
        raise SystemExit(f"benchmark check failed: {claim}")
