"""Text for terminals and notebooks: tables, parameter values, bounds and progress bars."""

import decimal
import operator
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from tqdm import tqdm

from pcrobust._checks import Array

NO_COUNT = "{l_bar}{bar}| {elapsed}"
"""The `bar_format` of a `progress` whose count would mean nothing to its reader."""


class Readable:
    """A result that shows its `str` at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return self.__str__()

    def __str__(self) -> str:
        raise NotImplementedError


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Aligned columns: so many to the `left`, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = [str.ljust if i < left else str.rjust for i in range(len(widths))]
    lines = (["", *map(operator.call, sides, row, widths)] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def matrix_table(matrix: Array, rows: Sequence[str], columns: Sequence[str]) -> str:
    """A matrix with named rows and columns."""
    body = [[name, *(f"{x + 0:.6g}" for x in row)] for name, row in zip(rows, matrix, strict=True)]
    return table([["", *columns], *body])


def point_text(values: Mapping[str, float], digits: int = 10) -> str:
    """Parameter values, such as "k = 0.5, m = 2"."""
    pairs = (f"{name} = {x + 0:.{digits}g}" for name, x in values.items())
    return ", ".join(pairs) or "the only point"


def at_least(value: float, digits: int = 6) -> str:
    """A lower bound, rounded down, so that what is printed is a lower bound too."""
    return _rounded(value, digits, decimal.ROUND_FLOOR)


def at_most(value: float, digits: int = 6) -> str:
    """An upper bound, rounded up."""
    return _rounded(value, digits, decimal.ROUND_CEILING)


def _rounded(value: float, digits: int, direction: str) -> str:
    # The shortest text that reads back as the float stands for it, so 0.1 stays 0.1.
    rounded = decimal.Context(digits, direction).create_decimal(repr(float(value)))
    return f"{float(rounded) + 0:.{digits}g}"


def outwards(lower: float, upper: float, digits: int = 6) -> tuple[str, str]:
    """The ends of an interval that holds an unknown value."""
    return at_least(lower, digits), at_most(upper, digits)


def inwards(lower: float, upper: float) -> tuple[str, str]:
    """The ends of a range on which something holds, with enough digits to keep most of it."""
    for digits in range(6, sys.float_info.dig + 1):
        low, high = at_most(lower, digits), at_least(upper, digits)
        if float(high) - float(low) >= 0.999 * (upper - lower):
            return low, high
    return repr(lower), repr(upper)


def pole_text(pole: complex, digits: int = 6) -> str:
    """A real pole, or a conjugate pair."""
    pair = f" +/- {abs(pole.imag):.{digits}g}j" if pole.imag else ""
    return f"{pole.real + 0:.{digits}g}{pair}"


def progress(description: str, total: float | None, **options: Any) -> tqdm:
    """A bar that appears, on a terminal or in a notebook, once the work has lasted a second."""
    # A notebook's stream is no terminal, but it too redraws a line after a carriage return.
    is_notebook = type(sys.stderr).__module__.partition(".")[0] in ("ipykernel", "marimo")
    disable = False if is_notebook else None
    return tqdm(desc=description, total=total, disable=disable, delay=1, leave=False, **options)
