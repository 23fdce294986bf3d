"""Stand-ins for the systems of python-control and scipy.signal, and for their conversions."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from pcrobust._checks import Array
from pcrobust.models.tracing.operands import Opaque
from pcrobust.models.tracing.tape import Tape
from pcrobust.models.tracing.values import Tensor, is_varying, matrix_function, plain, unwrap


class Codes:
    """Finite numbers in place of boxed entries, for code that only checks and arranges them."""

    def __init__(self) -> None:
        self._entries = np.zeros(1)

    def encode(self, value: Any) -> Any:
        """An array of new codes. Zero stays itself, since it can stand for a matrix of any size."""
        if value is None:
            return None
        boxed = np.asarray(unwrap(value))
        if boxed.dtype.kind not in "biuf":
            raise TypeError(f"a matrix holds {boxed.dtype}")
        codes = len(self._entries) + np.arange(boxed.size, dtype=float).reshape(boxed.shape)
        self._entries = np.append(self._entries, boxed)
        return np.where(boxed == 0, 0.0, codes)[()]

    def decode(self, codes: Array) -> Array:
        return np.asarray(self._entries[np.asarray(codes).astype(int)])


class TracedSystem(Opaque):
    """A state-space system of a library. Its constructor `kind` checks the shapes, on `Codes`."""

    def __init__(self, tape: Tape, kind: Any, *arguments: Any, **options: Any) -> None:
        if len(arguments) < 4 or is_varying(unwrap([arguments[4:], options])):
            tape.stop("a system that is not built from (A, B, C, D) and a fixed dt")
        codes = Codes()
        encoded = list(map(codes.encode, arguments[:4]))
        system = kind(*encoded, *arguments[4:], **options)

        def held(name: str, given: Any, code: Any) -> Tensor:
            """SciPy keeps the very array that it is given, and so sees a later change to it."""
            M = getattr(system, name)
            is_kept = isinstance(given, Tensor) and np.may_share_memory(M, code)
            return Tensor(tape, np.atleast_2d(given.boxed) if is_kept else codes.decode(M))

        self.A, self.B, self.C, self.D = map(held, "ABCD", arguments, encoded)
        self.nstates, self.ninputs, self.noutputs = len(self.A), self.B.shape[1], len(self.C)
        self.dt, self._tape, self._kind = system.dt, tape, kind

    def sample(self, Ts: float, method: str = "zoh") -> "TracedSystem":
        *matrices, _ = _cont2discrete(self._tape, (self.A, self.B, self.C, self.D), Ts, method)
        return TracedSystem(self._tape, self._kind, *matrices, dt=Ts)

    def to_discrete(self, dt: float, method: str = "zoh") -> "TracedSystem":
        return self.sample(dt, method)


def _cont2discrete(tape: Tape, system: Any, dt: Any, method: str = "zoh") -> tuple[Any, ...]:
    if method != "zoh" or isinstance(system, Opaque) or len(system) != 4:
        tape.stop("sampling, other than the zero-order hold of (A, B, C, D)")
    A, B, C, D = (plain(tape, M) for M in system)
    n, m = B.shape
    M = plain(tape, np.block([unwrap([A, B]), [np.zeros((m, n + m))]]))
    E = matrix_function(tape, "expm", M * dt)
    return E[:n, :n], E[:n, n:], C, D, dt


def _tf2ss(tape: Tape, num: Any, den: Any) -> tuple[Any, ...]:
    """The controller canonical form. A leading coefficient that varies is taken not to vanish."""
    top, bottom = (np.array(unwrap(p), dtype=float, ndmin=1) for p in (num, den))
    if top.ndim > 1 or bottom.ndim > 1 or bottom[0] == 0 or not 1 < len(bottom) >= len(top):
        tape.stop("a transfer function that is not a proper ratio of two polynomials")
    n, leading = len(bottom) - 1, plain(tape, bottom)[0]
    a, b = (plain(tape, p) / leading for p in (bottom, np.r_[np.zeros(n + 1 - len(top)), top]))
    A = plain(tape, np.eye(n, k=-1))
    A[0] = -a[1:]
    return A, plain(tape, np.eye(n, 1)), (b[1:] - b[0] * a[1:])[None], b[None, :1]


def _control_system(tape: Tape, *arguments: Any, **options: Any) -> TracedSystem:
    return TracedSystem(tape, sys.modules["control"].ss, *arguments, **options)


def _scipy_system(tape: Tape, *arguments: Any, **options: Any) -> TracedSystem:
    return TracedSystem(tape, sys.modules["scipy.signal"].StateSpace, *arguments, **options)


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["control.ss", "control.StateSpace"], _control_system),
    **dict.fromkeys(["scipy.StateSpace", "scipy.lti", "scipy.dlti"], _scipy_system),
    "control.sample_system": lambda tape, sysc, Ts, method="zoh": sysc.sample(Ts, method),
    "control.ssdata": lambda tape, system: (system.A, system.B, system.C, system.D),
    "scipy.cont2discrete": _cont2discrete,
    "scipy.tf2ss": _tf2ss,
}
"""By package and name, since these libraries are imported only by those who use them."""
