"""A copy of the user's code and data, in which libraries and arrays have stand-ins.

The copy runs the same bytecode, but whatever it reaches by a global, a closure, a default, an
attribute or an import is copied first. So it changes nothing of the user's, and patches nothing.
"""

import abc
import builtins
import collections
import enum
import functools
import inspect
import logging
import numbers
import operator
import pathlib
import threading
import time
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pcrobust.chaos.parameters import Parameters
from pcrobust.models.tracing import library, origins
from pcrobust.models.tracing.changes import Changes
from pcrobust.models.tracing.origins import is_users, is_users_class, name_of
from pcrobust.models.tracing.tape import Opaque, Tape
from pcrobust.models.tracing.transfers import TracedTransfer
from pcrobust.models.tracing.values import StandIn, Tensor, is_varying, type_test, unwrap, wrap
from pcrobust.models.transfer.written import is_transfer
from pcrobust.verifier.formula import Formula, constant

_IMMUTABLE: tuple[type, ...] = (str, bytes, range, slice, numbers.Number, np.generic, np.dtype)
_IMMUTABLE += (pathlib.PurePath, types.NoneType, types.EllipsisType, types.CodeType)
_CONTAINERS = (list, dict, set, collections.deque, types.SimpleNamespace)
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_STATELESS: tuple[type, ...] = (types.ModuleType, type, np.ufunc, type(np.r_), type(np.c_))
_STATELESS += (np.errstate, logging.Logger)
_FLOATS = (float, np.float64)
_REPORTS = {"logging.debug", "logging.info", "logging.warning", "warnings.warn"}


class _Globals(dict[str, Any]):
    """A module's globals, each copied when it is first used."""

    def __init__(self, sandbox: "Sandbox", original: dict[str, Any]) -> None:
        names = ("__name__", "__package__", "__spec__")
        super().__init__({name: original[name] for name in names if name in original})
        self["__builtins__"] = sandbox.builtins
        self._sandbox, self._original = sandbox, original

    def __missing__(self, name: str) -> Any:
        value = self._sandbox.copy(self._original[name])
        if name not in self:
            self[name] = value
            self._sandbox.changes.watch_entry(self, name)
        return self[name]


class _Module:
    """A user's module, whose attributes are its copied globals."""

    def __init__(self, names: _Globals) -> None:
        object.__setattr__(self, "__dict__", names)

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)[name]
        except KeyError:
            raise AttributeError(name) from None


class _Foreign(StandIn):
    """A library's module, function or object. It can be read, and called through the rules."""

    __slots__ = ("_sandbox",)

    def __init__(self, sandbox: "Sandbox", original: Any) -> None:
        super().__init__(sandbox.tape, original)
        self._sandbox = sandbox

    def __getattr__(self, name: str) -> Any:
        if name in ("_sandbox", "boxed"):
            raise AttributeError(name)
        value = getattr(self.boxed, name)
        if _has_state(self) and value is not getattr(self.boxed, name):
            self._sandbox.require_current()
        return self._sandbox.copy(value)

    def __call__(self, /, *arguments: Any, **options: Any) -> Any:
        return self._sandbox.call(self.boxed, *arguments, **options)

    def __getitem__(self, key: Any) -> Any:
        return self._sandbox.call(self.boxed.__getitem__, key)

    def __iter__(self) -> Iterator[Any]:
        if iter(self.boxed) is self.boxed:
            self._sandbox.require_steady(self.boxed)
        self._sandbox.require_current()
        return map(self._sandbox.copy, self.boxed)

    def __enter__(self) -> Any:
        return self._sandbox.call(self.boxed.__enter__)

    def __exit__(self, *error: Any) -> None:
        self.boxed.__exit__(*error)


class _Float(_Foreign):
    """A type of doubles. Called with a number that varies, it gives that number."""

    __slots__ = ()
    dtype = np.dtype(float)
    """By this, NumPy takes it for the type itself."""

    def __call__(self, /, *arguments: Any, **options: Any) -> Any:
        if options or len(arguments) != 1 or not is_varying(boxed := unwrap(arguments[0])):
            return wrap(self.tape, self.boxed(*unwrap(arguments), **options))
        if not isinstance(boxed, float | np.ndarray) or np.ndim(boxed):
            self.tape.stop("float() of what is not one number")
        if self.tape.may_be_integer(boxed):
            # A node of its own, since the tape knows the integers by theirs.
            same = Formula("add", (1, 1), (self.tape.scalar(float(boxed)), constant(0.0)))
            boxed = self.tape.box_scalar(same)
        return wrap(self.tape, float(boxed))


def _held(value: Any, kind: type) -> list[Any]:
    """The stand-ins of one kind in a value, through its lists, tuples and dictionaries."""
    if isinstance(value, list | tuple | dict):
        parts = value.values() if isinstance(value, dict) else value
        return [found for part in parts for found in _held(part, kind)]
    return [value] if isinstance(value, kind) else []


def _has_state(value: Any) -> bool:
    """Whether this is, or holds, a library's object that may have arrays of its own."""
    things = (foreign.boxed for foreign in _held(value, _Foreign))
    owners = (getattr(x, "__self__", None) if inspect.isroutine(x) else x for x in things)
    return not all(x is None or isinstance(x, _STATELESS) or inspect.isroutine(x) for x in owners)


def _forwarded(function: Callable[..., Any], is_reflected: bool = False) -> Callable[..., Any]:
    def method(self: _Foreign, *other: Any) -> Any:
        operands = (*other, self) if is_reflected else (self, *other)
        if other and is_varying(unwrap(operands)) and is_transfer(self.boxed):
            return function(*(TracedTransfer.of(self.tape, operand) for operand in operands))
        if is_varying(unwrap(operands)):
            self.tape.stop(f"arithmetic of a parameter with a {name_of(self.boxed)}")
        if _has_state(operands):
            self._sandbox.require_current()
        return self._sandbox.copy(function(*unwrap(operands)))

    return method


for _name in ("add", "sub", "mul", "truediv", "matmul", "pow", "or"):
    setattr(_Foreign, f"__{_name}__", _forwarded(getattr(operator, f"__{_name}__")))
    setattr(_Foreign, f"__r{_name}__", _forwarded(getattr(operator, f"__{_name}__"), True))
for _function in (operator.eq, operator.ne, operator.neg, bool, len, hash, str, repr, float):
    setattr(_Foreign, f"__{_function.__name__}__", _forwarded(_function))


class Sandbox:
    """Makes the copies for one trace, each once, so that what was one object stays one."""

    def __init__(self, box: Parameters, is_for_slopes: bool = False) -> None:
        self.tape = Tape(library.call, box, is_for_slopes)
        self._copies: dict[int, tuple[Any, Any]] = {}
        self.changes = Changes()
        self.builtins = vars(builtins) | {
            "__import__": self._import,
            "isinstance": functools.partial(self._inspect, isinstance),
            "hasattr": functools.partial(self._inspect, hasattr),
            "callable": functools.partial(self._inspect, callable),
            "getattr": self._getattr,
            "print": lambda *_, **__: None,
            "max": functools.partial(self._extreme, max),
            "min": functools.partial(self._extreme, min),
            "type": self._type,
            "float": _Float(self, float),
            "issubclass": lambda *kinds: issubclass(*unwrap(kinds)),
            **{name: self._refusal(name) for name in ("globals", "input", "dir", "id")},
        }

    def copy(self, thing: Any) -> Any:
        """What the copied code gets in place of `thing`."""
        self._require_constant(thing)
        # A user's own kind of number has methods, which would run outside the copy.
        has_code = is_users_class(type(thing)) and not isinstance(thing, enum.Enum | str)
        is_immutable = isinstance(thing, _IMMUTABLE) and not has_code
        if is_immutable or isinstance(thing, StandIn | Opaque | _Module):
            return thing
        if id(thing) not in self._copies:
            self.changes.watch(self._remember(thing, self._new(thing)))
        return self._copies[id(thing)][1]

    def call(self, function: Any, /, *arguments: Any, **options: Any) -> Any:
        """A library's function: by its rule, or as it is if the arguments are constants."""
        boxed, named = unwrap(arguments), unwrap(options)
        if function is time.sleep or name_of(function) in _REPORTS:
            return None
        if _has_state([_Foreign(self, function), arguments, options]):
            self.require_current()
        if is_varying([boxed, named]):
            if name_of(function) == "control.feedback" and inspect.ismethod(function):
                arguments = function.__self__, *arguments
            return self.tape.call(function, *arguments, **options)
        is_seeded = boxed and isinstance(boxed[0], int)
        if is_seeded and name_of(function) in ("numpy.default_rng", "numpy.RandomState"):
            return function(*boxed, **named)
        self.require_steady(function)
        result = function(*boxed, **named)
        if (function is np.empty or function is np.empty_like) and result.dtype == float:
            result.fill(np.nan)
        given = _held([arguments, options], Tensor)
        if _has_state(result := self._result(result, given)):
            self.changes.lent += [tensor.boxed for tensor in given]
        return result

    def require_current(self) -> None:
        """Stop if the trace has changed its copy of any data: libraries hold the originals."""
        if self.changes.found():
            self.tape.stop("a library's object, after a change to data that it may hold")

    def require_steady(self, thing: Any) -> None:
        """Stop unless this part of a library gives the same result in every call."""
        if not origins.is_steady(thing):
            self.tape.stop(f"{name_of(thing)}, whose result may change from call to call")

    def _require_constant(self, thing: Any) -> None:
        if isinstance(thing, float | np.ndarray) and is_varying(thing):
            self.tape.stop("a library that kept an array in which a parameter was stored")

    def _result(self, result: Any, given: list[Tensor]) -> Any:
        """What a library returned, copied. A view of an argument stays a view of it."""
        if type(result) in (list, tuple):
            return type(result)(self._result(part, given) for part in result)
        if type(result) is not np.ndarray or result.dtype.kind not in "biufc":
            return self.copy(result)
        for tensor in given:
            if np.may_share_memory(result, tensor.boxed):
                return tensor if result is tensor.boxed else wrap(self.tape, result)
        self._require_constant(result)
        return wrap(self.tape, result.copy("K"))

    def _remember(self, original: Any, copy: Any) -> Any:
        # Holding the original keeps its id from being used again.
        self._copies[id(original)] = self._copies[id(copy)] = (original, copy)
        return copy

    def _new(self, thing: Any) -> Any:
        kind = type(thing)
        if kind is np.ndarray and thing.dtype.kind in "biufc":
            return self._array(thing)
        if isinstance(thing, types.ModuleType):
            if is_users(thing.__name__):
                return _Module(self._globals(vars(thing)))
            return _Foreign(self, thing)
        if kind is types.FunctionType and is_users(thing.__globals__.get("__name__")):
            return thing if isinstance(thing.__globals__, _Globals) else self._function(thing)
        if kind is types.MethodType and not isinstance(self.copy(thing.__self__), _Foreign):
            return types.MethodType(self.copy(thing.__func__), self.copy(thing.__self__))
        if kind is types.BuiltinMethodType and isinstance(thing.__self__, _CONTAINERS):
            return getattr(self.copy(thing.__self__), thing.__name__)
        if kind is functools.partial:
            return kind(*self.copy((thing.func, *thing.args)), **self.copy(thing.keywords))
        if kind in (staticmethod, classmethod):
            return kind(self.copy(thing.__func__))
        if kind is property:
            return property(*self.copy((thing.fget, thing.fset, thing.fdel)))
        if kind is functools.cached_property:
            copy = kind(self.copy(thing.func))
            copy.attrname = thing.attrname
            return copy
        if kind is types.MappingProxyType:
            return kind(self.copy(dict(thing)))
        if kind in _LOCKS:
            return threading.RLock()
        if hasattr(kind, "cache_info") and hasattr(thing, "__wrapped__"):
            return lambda *arguments, **options: self._cached(thing, *arguments, **options)
        if isinstance(thing, type) and is_users_class(thing):
            return thing if issubclass(thing, BaseException) else self._class(thing)
        if isinstance(thing, (*_CONTAINERS, tuple, frozenset)) or is_users_class(kind):
            return self._instance(thing)
        if getattr(builtins, name := str(getattr(thing, "__name__", "")), None) is thing:
            return self.builtins[name]
        if thing is np.float64:
            return _Float(self, thing)
        return thing if origins.is_transparent(thing) else _Foreign(self, thing)

    def _array(self, array: Any) -> Tensor:
        """A copy. Copies of arrays that overlap are read-only, since they no longer overlap."""
        if any(np.may_share_memory(array, own) for own in self.changes.lent):
            return Tensor(self.tape, array)
        copy = array.copy("K")
        others = self.changes.arrays.setdefault(id(array if array.base is None else array.base), [])
        for original, other in others:
            if np.may_share_memory(array, original):
                if other.tobytes() != original.tobytes():
                    self.tape.stop("an array that is changed through another view of it")
                copy.flags.writeable = other.flags.writeable = False
        others.append((array, copy))
        return Tensor(self.tape, copy)

    def _globals(self, original: dict[str, Any]) -> _Globals:
        if id(original) not in self._copies:
            self.changes.watch(self._remember(original, _Globals(self, original)))
        names = self._copies[id(original)][1]
        if not isinstance(names, _Globals):
            self.tape.stop("a module's globals, used as a dictionary")
        return names

    def _function(self, original: types.FunctionType) -> Any:
        if reason := origins.hidden_branch(original.__code__):
            return lambda *_, **__: self.tape.refuse(reason)
        closure = original.__closure__ or ()
        new = [cell for cell in closure if id(cell) not in self._copies]
        for cell in new:
            self._remember(cell, types.CellType())
        cells = tuple(self._copies[id(cell)][1] for cell in closure)
        names = self._globals(original.__globals__)
        function = types.FunctionType(original.__code__, names, original.__name__, None, cells)
        self._remember(original, function)
        for cell in new:
            if cell != types.CellType():
                self._copies[id(cell)][1].cell_contents = self.copy(cell.cell_contents)
            self.changes.watch(self._copies[id(cell)][1])
        function.__defaults__ = self.copy(original.__defaults__)
        function.__kwdefaults__ = self.copy(original.__kwdefaults__)
        vars(function).update(self.copy(vars(original)))
        return function

    def _cached(self, cache: Any, /, *arguments: Any, **options: Any) -> Any:
        """A copy of what the user's cache holds, which may have changed since it was computed."""
        if is_varying(unwrap([arguments, options])):
            self.tape.stop("a cache that is handed a value that depends on the parameters")
        given = [self._original(argument) for argument in arguments]
        misses = cache.cache_info().misses
        result = cache(*given, **{name: self._original(v) for name, v in options.items()})
        if cache.cache_info().misses != misses:
            self.tape.stop("a cache that did not hold this call's result")
        return self.copy(result)

    def _original(self, thing: Any) -> Any:
        return self._copies.get(id(thing), (thing,))[0]

    def _class(self, original: type) -> Any:
        bases = self.copy(original.__bases__)
        has_hook = any("__init_subclass__" in vars(base) for base in original.__mro__[1:-1])
        is_plain = type(original) in (type, abc.ABCMeta) and not has_hook
        if not is_plain or any(isinstance(base, _Foreign) for base in bases):
            return _Foreign(self, original)
        if id(original) in self._copies:
            return self._copies[id(original)][1]
        # Slots are left out, so that every attribute of a copy lives in its dictionary. So is the
        # finaliser, which would release what the original still holds.
        copy = self._remember(original, type(original)(original.__name__, bases, {}))
        for name, value in vars(original).items():
            is_slot = isinstance(value, types.MemberDescriptorType | types.GetSetDescriptorType)
            if not is_slot and name not in ("__slots__", "__del__", "_abc_impl"):
                is_field = type(value).__name__ == "_tuplegetter"
                setattr(copy, name, value if is_field else self.copy(value))
        copy.__module__ = original.__module__
        return copy

    def _instance(self, original: Any) -> Any:
        kind = self.copy(type(original))
        native: Any = next(base for base in type(original).__mro__ if not is_users_class(base))
        native = object if native is abc.ABC else native
        is_known = native is object or issubclass(native, (*_CONTAINERS, tuple, frozenset))
        if isinstance(kind, _Foreign) or not is_known:
            return _Foreign(self, original)
        if isinstance(original, tuple | frozenset):
            copy = native.__new__(kind, [self.copy(item) for item in original])
        else:
            copy = native.__new__(kind)
        self._remember(original, copy)
        if isinstance(original, collections.defaultdict):
            copy.default_factory = self.copy(original.default_factory)
        if isinstance(original, dict):
            for key, value in list(native.items(original)):
                native.__setitem__(copy, self.copy(key), self.copy(value))
        elif isinstance(original, collections.deque):
            native.__init__(copy, map(self.copy, list(original)), original.maxlen)
        elif isinstance(original, list | set):
            native.__init__(copy, map(self.copy, list(original)))
        state = object.__getstate__(original)
        for part in state if isinstance(state, tuple) else (state,):
            for name, value in dict(part or {}).items():
                vars(copy)[name] = self.copy(value)
        return copy

    def _import(self, *arguments: Any, **options: Any) -> Any:
        return self.copy(builtins.__import__(*arguments, **options))

    def _inspect(self, question: Callable[..., bool], thing: Any, *details: Any) -> bool:
        return type_test(self.tape, lambda x: question(x, *unwrap(details)), thing)

    def _getattr(self, thing: Any, name: str, *default: Any) -> Any:
        if default and isinstance(thing, StandIn) and not self._inspect(hasattr, thing, name):
            return default[0]
        return getattr(thing, name, *(() if isinstance(thing, StandIn) else default))

    def _type(self, thing: Any) -> Any:
        if isinstance(thing, StandIn | Opaque):
            self.tape.stop("a test of a type")
        return self.copy(type(thing)) if type(thing) in _FLOATS else type(thing)

    def _extreme(self, function: Any, *arguments: Any, **options: Any) -> Any:
        values = list(arguments[0]) if len(arguments) == 1 else list(arguments)
        if is_varying(unwrap(values)) and not options:
            return self.tape.call(function, values)
        return function(values, **options)

    def _refusal(self, name: str) -> Callable[..., Any]:
        return lambda *_: self.tape.stop(f"{name}(), which the trace cannot follow")
