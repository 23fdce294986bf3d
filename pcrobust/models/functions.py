"""Calls to a user's model: checked, remembered, and spread over an executor."""

import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import point_text, progress
from pcrobust.chaos.fitting import check_points
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import InputError
from pcrobust.formulas.measured import Seen
from pcrobust.models.libraries import dt_of, names_of, period_of
from pcrobust.models.transfer import written
from pcrobust.models.transfer.numeric import Transfer
from pcrobust.models.transfer.realisation import constant_transfer
from pcrobust.systems.labels import Labels, aligned
from pcrobust.systems.timebase import TimeBase

_CACHE_BYTES = 2**28
"""The memory for the model's values. Once it is full, new ones are not kept."""
_MOST_POINTS = 4096
"""How many values of a model one survey or quadrature rule may ask for."""
_MOST_TRIMS = 512
"""The same for a model that returns an operating point, which costs a trim and a Jacobian."""
_POINTS_PER_CHECK = 16
"""For so many new points, one old point is called again to see that the model has not changed."""
_MOST_CHECKED = 32
"""How many old points take turns at that."""
_SAME = 1e-6
"""A value that moves by less than this fraction between two calls has not changed."""
_ROUNDED_ZERO = 1e-11
"""Nor has one that moves by less than this fraction of the largest: it may be all round-off."""


class TooFewEvaluations(InputError):
    """The user's `max_evaluations` does not pay for building the plant."""


class Member(NamedTuple):
    """[A B; C D] at one point, with what a state-space object says about itself."""

    system: Array
    state_count: int = 0
    dt: Any = None
    names: Labels = Labels()
    """The names that a state-space object gives its signals."""
    headings: Labels = Labels()
    """`names`, or else the labels of pandas tables. They are only checked for their order."""
    error: Array | None = None
    """A linearisation's own error in each entry."""
    is_trim: bool = False
    """Whether the model returned an operating point."""
    transfer: Transfer | None = None
    """What the model returned, if that was a transfer function."""

    @property
    def compared(self) -> Array:
        """What formulas that are read from the model must agree with."""
        if self.transfer is None:
            return self.system
        return self.transfer.response(written.probes(self.transfer.time.dt))

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""
        n, (rows, columns) = self.state_count, self.system.shape
        return n, columns - n, rows - n

    def named(self, given: Labels) -> Labels:
        """The `given` names of each kind of signal, or else the model's own."""
        given.require_order_of(self.headings)
        return Labels(*(b if a is None else a for a, b in zip(given, self.names, strict=True)))


def partition(M: Any, rows: int, columns: int | None = None) -> tuple[Any, Any, Any, Any]:
    """A, B, C and D of [A B; C D], where A is square by default. M may be a stack or a formula."""
    columns = rows if columns is None else columns
    top, bottom = M[..., :rows, :], M[..., rows:, :]
    return top[..., :columns], top[..., columns:], bottom[..., :columns], bottom[..., columns:]


def system_matrix(A: Any, B: Any, C: Any = None, D: Any = None) -> tuple[Array, int]:
    """[A B; C D] and the number of states. B may be None. D is zero by default, and C empty."""
    A, B, C, D = aligned(A, B, C, D)[0]
    A = _checks.real_array(A, "A")
    n = len(A) if A.ndim else 1
    if A.size == 0 or (A.shape != (n, n) and A.size > 1):
        raise InputError(f"A must be square; found shape {A.shape}")
    B = np.zeros((n, 0)) if B is None else _checks.matrix(B, "B", n, None)
    AB, m = np.hstack([A.reshape(n, n), B]), B.shape[1]
    if C is None:
        if D is not None:
            raise InputError("D needs a C; pass zeros for C if the outputs do not see the state")
        return AB, n
    C = _checks.real_array(C, "C")
    C = _checks.matrix(C, "C", None, n) if C.size else np.zeros((0, n))
    D = np.zeros(()) if D is None else _checks.real_array(D, "D")
    is_blank = not D.any() and D.size <= 1
    D = np.zeros((len(C), m)) if is_blank else _checks.matrix(D, "D", len(C), m)
    return np.vstack([AB, np.hstack([C, D])]), n


def as_member(result: Any) -> Member:
    """Read (A, B), (A, B, C), (A, B, C, D), a state-space object or a transfer function."""
    if written.is_transfer(result):
        transfer, dt = Transfer.of(result), dt_of(result)
        if transfer is None:
            rows, dt, _ = written.read(result, Parameters({}))
            transfer = constant_transfer(rows, TimeBase.of(dt or 0))
        names = names_of(result)._replace(states=None)
        A, B, C, D = transfer.as_written()
        return Member(np.block([[A, B], [C, D]]), len(A), dt, names, names, transfer=transfer)
    if hasattr(result, "A") and hasattr(result, "B"):
        system, n = system_matrix(*(getattr(result, name, None) for name in "ABCD"))
        names = names_of(result)
        error = getattr(result, "error", None)
        is_trim = hasattr(result, "x") and hasattr(result, "u")
        return Member(system, n, dt_of(result), names, names, error, is_trim)
    if not isinstance(result, tuple | list) or not 2 <= len(result) <= 4:
        raise InputError(
            "the model must return (A, B), (A, B, C), (A, B, C, D), a state-space system or a "
            f"transfer function, with B = None if there is no input; found {type(result).__name__}"
        )
    return Member(*system_matrix(*result), headings=aligned(*[*result, None, None][:4])[1])


def require_arguments(function: Any, names: Iterable[str], leading: int = 0) -> None:
    """Check that `function` takes the parameters by name, after `leading` other arguments."""
    if not callable(function):
        raise InputError(f"the model must be a function; found {type(function).__name__}")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    arguments = list(signature.parameters.values())
    if not any(a.kind is a.VAR_KEYWORD for a in arguments):
        for name in names:
            _checks.one_of(name, "argument of the model", [a.name for a in arguments[leading:]])
    try:
        signature.bind(*range(leading), **dict.fromkeys(names))
    except TypeError as error:
        expected = ", ".join([*["x", "u"][:leading], *names])
        raise InputError(f"the model must take the arguments ({expected}); {error}") from None


def _call(function: Callable[..., Any], values: Mapping[str, float]) -> Member:
    try:
        with np.errstate(all="ignore"):
            return as_member(function(**values))
    except InputError as error:
        raise InputError(f"at {point_text(values)}: {error}") from error.__cause__
    except Exception as error:
        raise InputError(
            f"at {point_text(values)}: the model raised {type(error).__name__}: {error}"
        ) from error


def _key(point: Array) -> bytes:
    return (point + 0.0).tobytes()


class ModelFunction:
    """A user's function as a map from points to stacks of [A B; C D].

    No point is evaluated twice, so a function that changes would be mixed with its earlier values.
    `watch` guards against that.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        box: Parameters,
        dt: float | None,
        executor: Executor | None = None,
        max_evaluations: int | None = None,
    ) -> None:
        if max_evaluations is not None:
            max_evaluations = _checks.integer(max_evaluations, "max_evaluations", least=1)
        require_arguments(function, box.names)
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(f"executor must be a concurrent.futures.Executor; found {executor!r}")
        self.model, self.box, self._executor = function, box, executor
        self._cache: dict[bytes, Member] = {}
        self._noise = np.zeros(())
        self._watched: list[bytes] = []
        self._check_count = 0
        self._needs_matrices, self._misfit = False, ""
        self.cap = self.evaluations_left = np.inf if max_evaluations is None else max_evaluations
        centre = box.physical(np.zeros((1, len(box))))[0]
        self.centre = next(self._members([box.named(centre)]))
        self.dt = period_of(self.centre.dt, dt)
        self._cache[_key(centre)] = self.centre
        self.state_count = self.centre.state_count
        self.most_points = _MOST_TRIMS if self.centre.is_trim else _MOST_POINTS

    def require_evaluations(self, count: int) -> None:
        """Refuse if so many more evaluations would exceed the cap."""
        if count > self.evaluations_left:
            needed = self.cap - self.evaluations_left + count
            raise TooFewEvaluations(
                f"max_evaluations = {self.cap} is too few: this plant needs at least {needed}. "
                "Raise it, or pass your own points to from_samples"
            )

    def require_matrices(self) -> None:
        """Refuse, now and from now on, a transfer function whose order varies or is zero.

        Until then only its response counts, since formulas that are read have their own states.
        """
        self._needs_matrices = True
        if self._misfit or not self.state_count:
            raise InputError(self._misfit or "the model is a static gain, and could not be read")

    def charge(self, count: int) -> None:
        """Count evaluations that are about to be made."""
        self.require_evaluations(count)
        self.evaluations_left -= count

    def seen(self, start: int = 0) -> Seen:
        """What is remembered, in order, from number `start` on."""
        keys = list(itertools.islice(reversed(self._cache), len(self._cache) - start))[::-1]
        members, shape = [self._cache[key] for key in keys], self.centre.system.shape
        errors = np.zeros((len(keys), *shape))
        for error, member in zip(errors, members, strict=True):
            if member.error is not None:
                error[: len(member.error)] = member.error
        x = np.frombuffer(b"".join(keys)).reshape(len(keys), len(self.box))
        return Seen(x, np.reshape([member.system for member in members], errors.shape), errors)

    def __call__(self, x: Array) -> Array:
        keys = [_key(point) for point in x]
        new = {k: self.box.named(p) for k, p in zip(keys, x, strict=True) if k not in self._cache}
        if new:
            self._require_unchanged(1 + len(new) // _POINTS_PER_CHECK)
        fresh = self._evaluate(new) if new else {}
        if (len(self._cache) + len(fresh)) * self.centre.system.nbytes <= _CACHE_BYTES:
            self._cache.update(fresh)
        return np.array([(fresh.get(key) or self._cache[key]).system for key in keys])

    def watch(self, noise: Array) -> None:
        """From now on, give no new value if the function has changed by more than this."""
        self._noise = noise
        inner = check_points(self.box)[-_MOST_CHECKED:] if self.box else ()
        self._watched = [key for key in map(_key, inner) if key in self._cache]

    def _require_unchanged(self, count: int) -> None:
        """Call the function again beside old points. At those very points, a cache could answer."""
        for _ in range(min(count, len(self._watched))):
            rounds, turn = divmod(self._check_count, len(self._watched))
            self._check_count += 1
            key = self._watched[turn]
            old, new = self._cache[key].system, self._beside(key, rounds + 1)
            change = np.abs(new - old)
            size = np.maximum(np.abs(old), np.abs(new))
            is_changed = change > self._noise + _SAME * size + _ROUNDED_ZERO * size.max()
            if not is_changed.any():
                continue
            # A function that is only noisy, or steep, differs as much on the point's other side.
            if (is_changed & (change > 100 * np.abs(self._beside(key, -rounds - 1) - new))).any():
                raise InputError(
                    "the model has changed since the plant was built: at "
                    f"{point_text(self.box.named(np.frombuffer(key)))} it now gives other "
                    "matrices. Build the plant again. In a loop, give each model its own values, "
                    "as in `lambda k, gain=gain: ...`"
                )

    def _beside(self, key: bytes, floats: int) -> Array:
        """The matrices at a point that is moved by so many units in the last place."""
        point = np.frombuffer(key)
        moved = self.box.named(point + floats * np.spacing(point))
        return self._evaluate({key: moved})[key].system

    def member(self, point: Array) -> Member:
        """All that the function says of one point."""
        [system] = self(point[None])
        return self._cache.get(_key(point)) or self.centre._replace(system=system)

    def _evaluate(self, points: dict[bytes, dict[str, float]]) -> dict[bytes, Member]:
        results = {}
        with progress("evaluating the model", len(points)) as bar:
            for key, member in zip(points, self._members(list(points.values())), strict=True):
                period_of(member.dt, self.dt)  # It refuses another period.
                member.headings.require_order_of(self.centre.headings)
                if member.sizes != self.centre.sizes:
                    self._misfit = (
                        f"at {point_text(points[key])}: the model has {member.sizes} states, "
                        f"inputs and outputs, but {self.centre.sizes} at the centre. The sizes "
                        "must not vary"
                    )
                    is_alike = member.transfer and member.sizes[1:] == self.centre.sizes[1:]
                    if self._needs_matrices or not (is_alike and self.centre.transfer):
                        raise InputError(self._misfit)
                    member = member._replace(system=self.centre.system)
                results[key] = member
                bar.update()
        return results

    def _members(self, points: list[dict[str, float]]) -> Iterator[Member]:
        self.charge(len(points))
        call = functools.partial(_call, self.model)
        members: Iterator[Member] = map(call, points)
        if self._executor is not None:
            try:
                # The base class's map needs only `submit`, and cancels what is left after an error.
                members = Executor.map(self._executor, call, points)
            except Exception as error:
                # A plant outlives the `with` block of its executor, and then works alone.
                if not self._cache:
                    raise InputError(f"the executor refused the model: {error}") from error
                self._executor = None
        try:
            yield from members
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"the executor could not run the model ({type(error).__name__}: {error}). "
                "A process pool needs a function defined at the top level of a module"
            ) from error
