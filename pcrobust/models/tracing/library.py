"""What the functions of NumPy, SciPy, `math` and python-control do to traced values.

If an argument depends on the parameters, only the functions here are read, and only on the types
that `Tape.require_listed` takes. Anything else stops the trace.
"""

import copy
import inspect
import math
import operator
import sys
from collections.abc import Callable, Hashable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special

from pcrobust._checks import Array
from pcrobust.models.elementary import ELEMENTARY
from pcrobust.models.tracing import algebra, splines, transfers
from pcrobust.models.tracing.origins import name_of
from pcrobust.models.tracing.tape import Opaque, Tape, varying
from pcrobust.models.tracing.values import (
    Condition,
    Scalar,
    Tensor,
    compute,
    guard_memory_order,
    is_varying,
    marked_as_integer,
    matrix_function,
    moved,
    plain,
    type_test,
    typed,
    unwrap,
    wrap,
)

_LARGEST_DETERMINANT = 4096
"""Minors in the expansion of a determinant. More would make a graph too slow to enclose."""


def _named(module: Any, names: str) -> set[Any]:
    return {getattr(module, name) for name in names.split()}


# These only move entries, so NumPy can run them on boxed arrays.
_MOVING = _named(
    np,
    """array asarray asanyarray ascontiguousarray copy atleast_1d atleast_2d block stack hstack
    vstack dstack column_stack concatenate append delete split hsplit vsplit diag diagflat diagonal
    tril triu transpose swapaxes moveaxis reshape ravel squeeze expand_dims broadcast_to tile repeat
    roll flip fliplr flipud rot90 take full zeros_like ones_like shape ndim size""",
)
_MOVING |= _named(scipy.linalg, "block_diag toeplitz hankel circulant")
_MOVING |= {np.r_.__getitem__, np.c_.__getitem__}

# These only add and multiply, so NumPy can run them on arrays of objects.
_ARITHMETIC = _named(
    np,
    """sum prod cumsum cumprod trace diff cross outer inner kron tensordot einsum convolve
    trapezoid""",
)


def _objects(tape: Tape, value: Any) -> Any:
    """An argument with its arrays of floats as arrays of floats and `Scalar`."""
    boxed = unwrap(value)
    if isinstance(boxed, list | tuple | float) and is_varying(boxed):
        boxed = np.asarray(boxed)
    if not isinstance(boxed, np.ndarray):
        return boxed
    if boxed.dtype not in (float, int):
        tape.stop(f"arithmetic in {boxed.dtype} on a parameter")
    objects, is_traced = boxed.astype(object), np.nonzero(varying(boxed).ravel())[0]
    for i in is_traced:
        objects.flat[i] = Scalar(tape, float(boxed.flat[i]))
    return objects


def _on_objects(tape: Tape, function: Any, *arguments: Any, **options: Any) -> Any:
    named = {name: _objects(tape, value) for name, value in options.items()}
    given = [_objects(tape, argument) for argument in arguments]
    result = function(*given, **named)
    if not isinstance(result, np.ndarray):
        return result
    arrays = (value for value in (*given, *named.values()) if isinstance(value, np.ndarray))
    if any(np.may_share_memory(result, array) for array in arrays):
        # A view, such as einsum's diagonal, can be written through, so it must stay one.
        return moved(tape, function(*unwrap(arguments), **unwrap(options)))
    return wrap(tape, np.array(unwrap(result.tolist()), dtype=float))


def _dot(tape: Tape, a: Any, b: Any) -> Any:
    is_scaling = not (np.ndim(unwrap(a)) and np.ndim(unwrap(b)))
    return compute(tape, np.multiply if is_scaling else np.matmul, a, b)


def _solve(tape: Tape, a: Any, b: Any) -> Any:
    return matrix_function(tape, "inverse", a) @ plain(tape, b)


def _matrix_power(tape: Tape, a: Any, n: int) -> Any:
    M = plain(tape, a)
    if operator.index(n) < 0:
        return _matrix_power(tape, matrix_function(tape, "inverse", M), -n)
    if n < 2:
        return M if n else wrap(tape, np.linalg.matrix_power(M.boxed, 0))
    half = _matrix_power(tape, M, n // 2)
    return half @ half @ M if n % 2 else half @ half


def _scipy_solve(tape: Tape, a: Any, b: Any, assume_a: str | None = None) -> Any:
    M = plain(tape, a)
    is_symmetric = M.boxed.tobytes() == M.boxed.T.tobytes()
    if assume_a is not None and not (assume_a in ("pos", "sym") and is_symmetric):
        tape.stop("scipy.linalg.solve with these options")
    return _solve(tape, M, b)


def _determinant(tape: Tape, a: Any) -> Any:
    """By minors, which needs no pivot and so no comparison."""
    M = plain(tape, a)
    minors: dict[frozenset[int], Any] = {frozenset(): 1.0}
    for row in range(len(M)):
        larger: dict[frozenset[int], Any] = {}
        for used, minor in minors.items():
            for column in set(np.flatnonzero(M.boxed[row]).tolist()) - used:
                term = (-1) ** sum(other > column for other in used) * M[row, column] * minor
                larger[used | {column}] = larger.get(used | {column}, 0.0) + term
        minors = larger
        if len(minors) * len(M) > _LARGEST_DETERMINANT:
            tape.stop("the determinant of so large a matrix")
    return minors.get(frozenset(range(len(M))), 0.0)


def _norm(tape: Tape, x: Any) -> Any:
    return compute(tape, np.sqrt, call(tape, np.sum, compute(tape, np.square, x)))


def _clip(tape: Tape, a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    ends = {np.maximum: named.pop("min", a_min), np.minimum: named.pop("max", a_max)}
    if named:
        tape.stop("numpy.clip with options")
    a = copy.copy(a)
    for ufunc, end in ends.items():
        a = a if end is None else _extreme(ufunc, tape, a, end)
    return a


def _extreme(ufunc: Any, tape: Tape, *values: Any) -> Any:
    """The largest or smallest of the values. An infinite one that cannot win is left out."""
    off = -math.inf if ufunc is np.maximum else math.inf
    kept = [value for value in values if not (isinstance(value, float) and value == off)]
    return reduce(partial(compute, tape, ufunc), kept)


def _builtin_extreme(ufunc: Any, tape: Tape, values: list[Any]) -> Any:
    boxed = unwrap(values)
    if not all(isinstance(value, float | int | np.integer) for value in boxed):
        tape.stop("min or max of sequences that depend on the parameters")
    if any(isinstance(value, bool) for value in boxed):
        tape.stop("min or max of a truth value")
    # These return one of their arguments as it is, whatever the types of the others.
    result = _extreme(ufunc, tape, *values)
    are_floats = all(tape.has_float(value) for value in boxed)
    return result if are_floats else marked_as_integer(tape, result)


def _interp(tape: Tape, x: Any, xp: Any, fp: Any) -> Any:
    knots, heights = np.asarray(unwrap(xp), dtype=float), plain(tape, fp)
    if not (np.diff(knots) > 0).all():
        tape.stop("numpy.interp on knots that vary or do not increase")
    points = np.asarray(unwrap(x), dtype=float)
    rule = algebra.table_by_segments if tape.is_for_slopes else algebra.table_by_weights
    found = rule(tape, points.ravel(), knots, heights.boxed.astype(float))
    return wrap(tape, found.reshape(points.shape)[()])


def _where(tape: Tape, condition: Any, x: Any, y: Any) -> Any:
    if isinstance(condition, Condition):
        return condition.where(x, y)
    if is_varying(unwrap(condition)):
        tape.stop("a branch on a value that depends on the parameters")
    result = np.where(*unwrap([condition, x, y]))
    if not is_varying(branches := unwrap([x, y])):
        return wrap(tape, result)
    return typed(tape, branches, moved(tape, result))


def _truths(tape: Tape, a: Any) -> Any:
    return (
        a if isinstance(a, Condition) else np.array([bool(x) for x in np.ravel(_objects(tape, a))])
    )


def _select(tape: Tape, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(tape, condition, choice, default)
    return default


def _fill_diagonal(tape: Tape, a: Any, val: Any) -> None:
    a[np.diag_indices(min(a.shape), a.ndim)] = val


def _mean(tape: Tape, a: Any, axis: int | None = None) -> Any:
    return call(tape, np.sum, a, axis=axis) / np.size(unwrap(a), axis)


def _polyval(tape: Tape, p: Any, x: Any) -> Any:
    at = plain(tape, x)
    return reduce(lambda total, c: total * at + c, plain(tape, p), 0.0)


def _polymul(tape: Tape, a1: Any, a2: Any) -> Any:
    factors = [plain(tape, p).ravel() for p in (a1, a2)]
    if not all(factor[0] for factor in factors):
        tape.stop("numpy.polymul with a leading zero")
    return call(tape, np.convolve, *factors)


def _linspace(tape: Tape, start: Any, stop: Any, num: int = 50) -> Any:
    if np.ndim(unwrap(start)) or np.ndim(unwrap(stop)):
        tape.stop("numpy.linspace between arrays")
    return start + (stop - start) * plain(tape, np.linspace(0, 1, num))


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


def _scipy_system(tape: Tape, *arguments: Any, **options: Any) -> Opaque:
    if len(arguments) == 2:
        return transfers.RULES["scipy.TransferFunction"](tape, *arguments, **options)
    return TracedSystem(tape, sys.modules["scipy.signal"].StateSpace, *arguments, **options)


_RULES: dict[Any, Callable[..., Any]] = {
    np.dot: _dot,
    np.clip: _clip,
    np.interp: _interp,
    np.where: _where,
    np.select: _select,
    np.linspace: _linspace,
    np.mean: _mean,
    np.polyval: _polyval,
    np.polymul: _polymul,
    np.pad: lambda tape, array, pad_width: moved(tape, np.pad(*unwrap([array, pad_width]))),
    np.isscalar: lambda tape, element: type_test(tape, np.isscalar, element),
    np.fill_diagonal: _fill_diagonal,
    np.all: lambda tape, a: _truths(tape, a).all(),
    np.any: lambda tape, a: _truths(tape, a).any(),
    np.logical_and: lambda tape, a, b: Condition.__and__(a, b),
    np.logical_or: lambda tape, a, b: Condition.__or__(a, b),
    np.empty_like: lambda tape, a: moved(tape, np.full_like(unwrap(a), np.nan)),
    np.linalg.inv: lambda tape, a: matrix_function(tape, "inverse", a),
    np.linalg.solve: _solve,
    np.linalg.matrix_power: _matrix_power,
    np.linalg.multi_dot: lambda tape, arrays: reduce(partial(_dot, tape), arrays),
    scipy.linalg.inv: lambda tape, a: matrix_function(tape, "inverse", a),
    scipy.linalg.expm: lambda tape, A: matrix_function(tape, "expm", A),
    scipy.linalg.solve: _scipy_solve,
    math.isfinite: lambda tape, x: bool(compute(tape, np.isfinite, x)),
    math.isnan: lambda tape, x: bool(compute(tape, np.isnan, x)),
    math.fsum: lambda tape, values: sum(values),
    math.prod: lambda tape, values: math.prod(values),
    math.log: lambda tape, x, base=None: (
        compute(tape, np.log, x) / (1 if base is None else compute(tape, np.log, base))
    ),
    math.hypot: lambda tape, *sides: _norm(tape, list(sides)),
    max: partial(_builtin_extreme, np.maximum),
    min: partial(_builtin_extreme, np.minimum),
    **dict.fromkeys([np.linalg.det, scipy.linalg.det], _determinant),
    **dict.fromkeys([np.linalg.norm, scipy.linalg.norm], _norm),
    **dict.fromkeys([np.max, np.amax], lambda t, a: _extreme(np.maximum, t, *plain(t, a).ravel())),
    **dict.fromkeys([np.min, np.amin], lambda t, a: _extreme(np.minimum, t, *plain(t, a).ravel())),
    # These go by name, since their libraries are imported only by those who use them.
    **dict.fromkeys(["control.ss", "control.StateSpace"], _control_system),
    **dict.fromkeys(["scipy.StateSpace", "scipy.lti", "scipy.dlti"], _scipy_system),
    "control.sample_system": lambda tape, sysc, Ts, method="zoh": sysc.sample(Ts, method),
    "control.ssdata": lambda tape, system: (system.A, system.B, system.C, system.D),
    "scipy.cont2discrete": _cont2discrete,
    "scipy.tf2ss": _tf2ss,
}
_UFUNCS = {
    getattr(math, name): getattr(np, name, None) or getattr(scipy.special, name)
    for name in (*ELEMENTARY, "fabs")
    if hasattr(math, name)
}


def call(tape: Tape, function: Any, /, *arguments: Any, **options: Any) -> Any:
    """A library's function, of arguments of which some depend on the parameters."""
    if rule := transfers.RULES.get(name_of(function)):
        return rule(tape, *arguments, **options)
    boxed = unwrap([arguments, options])
    tape.require_listed(boxed)
    key = function if isinstance(function, Hashable) else None
    name, ufunc = name_of(function), _UFUNCS.get(key, function)
    is_ufunc = isinstance(ufunc, np.ufunc) and key not in _RULES
    if is_ufunc and not options and len(arguments) == ufunc.nin:
        return compute(tape, ufunc, *arguments)
    if rule := _RULES.get(key) or _RULES.get(name):
        try:
            inspect.signature(rule).bind(tape, *arguments, **options)
        except TypeError:
            tape.stop(f"{name} with these options")
        result = rule(tape, *arguments, **options)
    elif type(function) is np.poly1d:
        result = _polyval(tape, function.coeffs, *arguments)
    elif splines.is_interpolator(function) and len(arguments) == 1 and not options:
        return splines.interpolated(tape, function, *arguments)
    elif key in _MOVING and "out" not in options:
        result = moved(tape, function(*unwrap(arguments), **unwrap(options)))
        guard_memory_order(tape, function.__name__, boxed, result)
    elif key in _ARITHMETIC and not options.keys() & {"out", "dtype", "where"}:
        result = _on_objects(tape, function, *arguments, **options)
    else:
        tape.stop(f"{name} of a value that depends on the parameters")
    return typed(tape, boxed, result)
