"""The transfer functions of python-control and scipy.signal, with coefficients that vary."""

import functools
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from pcrobust.chaos.parameters import Parameters
from pcrobust.models.libraries import is_state_space
from pcrobust.models.tracing.tape import Opaque, Tape
from pcrobust.models.tracing.values import unwrap
from pcrobust.models.transfer import written
from pcrobust.models.transfer.written import Written, common_period
from pcrobust.verifier.formula import Formula, power


class TracedTransfer(Opaque):
    """Its arithmetic is that of python-control. A scalar goes with every entry of a matrix."""

    __array_ufunc__ = None
    __array_priority__ = 100

    def __init__(self, tape: Tape, rows: Any, dt: Any) -> None:
        self._tape, self._G = tape, np.array(rows, dtype=object, ndmin=2)
        self.dt = dt
        self.noutputs, self.ninputs = self._G.shape

    @property
    def written(self) -> Written:
        return Written(self._G.tolist(), self.dt)

    @classmethod
    def of(cls, tape: Tape, value: Any) -> "TracedTransfer":
        """From a transfer function, a number or a matrix."""
        boxed = unwrap(value)
        if isinstance(boxed, cls):
            return boxed
        if is_state_space(boxed):
            tape.stop("a state-space system beside a transfer function")
        if written.is_transfer(boxed):
            rows, dt, _ = written.read(boxed, Parameters({}))
            return cls(tape, rows, dt)
        tape.require_listed(boxed)
        return cls(tape, [_scalars(tape, row) for row in np.array(boxed, ndmin=2)], None)

    def _with(self, other: Any, combine: Callable[[Any, Any], Any]) -> "TracedTransfer":
        other = self.of(self._tape, other)
        dt = common_period(self.dt, other.dt)
        return TracedTransfer(self._tape, combine(self._G, other._G), dt)

    def _scalar(self, what: str) -> Formula:
        if self._G.shape != (1, 1):
            self._tape.stop(f"{what} a transfer matrix")
        return self._G[0, 0]

    def __add__(self, other: Any) -> "TracedTransfer":
        return self._with(other, operator.add)

    def __neg__(self) -> "TracedTransfer":
        return TracedTransfer(self._tape, -self._G, self.dt)

    def __sub__(self, other: Any) -> "TracedTransfer":
        return self._with(other, operator.sub)

    def __mul__(self, other: Any) -> "TracedTransfer":
        return self._with(other, _product)

    def __pow__(self, exponent: Any) -> "TracedTransfer":
        entry = power(self._scalar("a power of"), Fraction(operator.index(exponent)))
        return TracedTransfer(self._tape, [[entry]], self.dt)

    def __truediv__(self, other: Any) -> "TracedTransfer":
        return self * self.of(self._tape, other) ** -1

    __radd__ = __add__

    def __rsub__(self, other: Any) -> "TracedTransfer":
        return -self + other

    def __rmul__(self, other: Any) -> "TracedTransfer":
        return self.of(self._tape, other) * self

    def __rtruediv__(self, other: Any) -> "TracedTransfer":
        return self.of(self._tape, other) / self

    def __getitem__(self, key: tuple[int, int]) -> "TracedTransfer":
        return TracedTransfer(self._tape, [[self._G[tuple(map(operator.index, key))]]], self.dt)

    def feedback(self, other: Any = 1, sign: int = -1) -> "TracedTransfer":
        self._scalar("feedback around")
        return self / (1 - self * other * sign)


def _product(left: Any, right: Any) -> Any:
    return left * right if 1 in (left.size, right.size) else left @ right


def _scalars(tape: Tape, boxed: Any) -> list[Formula]:
    return list(map(tape.scalar, np.array(boxed, dtype=float, ndmin=1).tolist()))


def _from_coefficients(tape: Tape, num: Any, den: Any, dt: Any = 0, **names: Any) -> TracedTransfer:
    """The names are taken from a plain call."""
    tops, bottoms = unwrap([num, den])
    tape.require_listed([tops, bottoms])

    def entry(top: Any, bottom: Any) -> Formula:
        return written.ratio(_scalars(tape, top), _scalars(tape, bottom))

    def depth(value: Any) -> int:
        is_nested = isinstance(value, list | tuple) and value
        return 1 + depth(value[0]) if is_nested else int(np.ndim(value))

    if depth(tops) < 3:
        return TracedTransfer(tape, [[entry(tops, bottoms)]], dt)
    if depth(bottoms) < 3:
        bottoms = [[bottoms] * len(row) for row in tops]
    rows = [list(map(entry, *pair)) for pair in zip(tops, bottoms, strict=True)]
    return TracedTransfer(tape, rows, dt)


def _tf(tape: Tape, *arguments: Any, **options: Any) -> TracedTransfer:
    if len(arguments) == 1:
        return TracedTransfer.of(tape, *arguments)
    return _from_coefficients(tape, *arguments, **options)


def _combined(combine: Callable[[Any, Any], Any]) -> Callable[..., TracedTransfer]:
    def rule(tape: Tape, *systems: Any, **names: Any) -> TracedTransfer:
        return functools.reduce(combine, (TracedTransfer.of(tape, each) for each in systems))

    return rule


def _feedback(tape: Tape, sys1: Any, sys2: Any = 1, sign: int = -1, **names: Any) -> TracedTransfer:
    return TracedTransfer.of(tape, sys1).feedback(sys2, sign)


def _matrix(tape: Tape, tf_array: Any, **names: Any) -> TracedTransfer:
    rows = [[TracedTransfer.of(tape, entry).written for entry in row] for row in tf_array]
    dt = functools.reduce(common_period, (entry.dt for row in rows for entry in row))
    blocks = [[np.array(entry.rows, dtype=object) for entry in row] for row in rows]
    return TracedTransfer(tape, np.block(blocks), dt)


RULES: dict[str, Callable[..., TracedTransfer]] = {
    **dict.fromkeys(["control.tf", "control.TransferFunction", "scipy.TransferFunction"], _tf),
    "control.series": _combined(lambda first, second: second * first),
    "control.parallel": _combined(operator.add),
    "control.feedback": _feedback,
    "control.negate": lambda tape, sys: -TracedTransfer.of(tape, sys),
    "control.combine_tf": _matrix,
}
"""By name, since their libraries are imported only by those who use them."""
