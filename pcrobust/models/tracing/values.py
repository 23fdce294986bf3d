"""The numbers and arrays that the copy of a user's function computes with.

Each reads a listed set of operations, and stops the trace at any other. None gives its value away,
but for a comparison that has one outcome on the whole box.
"""

import numbers
import operator
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
import scipy.special

from pcrobust.models.elementary import ELEMENTARY
from pcrobust.models.tracing import algebra
from pcrobust.models.tracing.tape import Opaque, Tape, leaves, varying
from pcrobust.models.transfer.written import is_transfer
from pcrobust.verifier.formula import Formula, apply, nodes, parameter

_OPERATORS = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "pow": np.power,
    "matmul": np.matmul,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
}
_UNARY = {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}
_COMPARISONS = {
    "gt": np.greater,
    "ge": np.greater_equal,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}
_CONVERSIONS = {
    "bool": "a branch on",
    "float": "float() of",
    "int": "int() of",
    "complex": "complex() of",
    "index": "an index made of",
    "round": "round() of",
    "trunc": "rounding of",
    "floor": "rounding of",
    "ceil": "rounding of",
    "divmod": "divmod() of",
    "rdivmod": "divmod() of",
    "contains": "a search in",
    "format": "text made of",
    "str": "text made of",
    "repr": "text made of",
    "hash": "a key made of",
    "reduce_ex": "pickling of",
}
_MOVING_METHODS = {"reshape", "ravel", "flatten", "transpose", "copy", "squeeze", "swapaxes"}
_MOVING_METHODS |= {"diagonal", "repeat", "take", "astype", "tolist", "item"}
_COMPUTING_METHODS = {"sum", "prod", "mean", "cumsum", "trace", "dot", "clip", "max", "min"}
_VIEWS = {"shape", "ndim", "size", "T", "mT"}
_VIEWS_OF_CONSTANTS = {"dtype", "real", "imag"}
"""Attributes that only a constant has: the root of a Python float that varies may be complex."""
_VALUE = "a value that depends on the parameters"


class StandIn:
    """Takes the place of `boxed` in the copy of the user's code."""

    __slots__ = ("boxed", "tape")

    def __init__(self, tape: Tape, boxed: Any) -> None:
        self.tape, self.boxed = tape, boxed


def unwrap(value: Any) -> Any:
    """`value` with what each stand-in stands for, also inside lists, tuples and dictionaries."""
    if isinstance(value, StandIn):
        return value.boxed
    if type(value) in (list, tuple):
        return type(value)(map(unwrap, value))
    return {key: unwrap(v) for key, v in value.items()} if type(value) is dict else value


def wrap(tape: Tape, boxed: Any) -> Any:
    """The reverse of `unwrap`, for numbers and arrays."""
    if isinstance(boxed, float):
        return Scalar(tape, float(boxed)) if is_varying(boxed) else boxed
    if type(boxed) in (list, tuple):
        return type(boxed)(wrap(tape, item) for item in boxed)
    if not isinstance(boxed, np.ndarray):
        return boxed
    if type(boxed) is not np.ndarray or boxed.dtype.kind not in "biufc":
        tape.stop(f"a {type(boxed).__name__} of {boxed.dtype}")
    if getattr(boxed.base, "dtype", None) == np.float64 != boxed.dtype:
        tape.stop(f"a view of doubles as {boxed.dtype}")
    return Tensor(tape, boxed)


def plain(tape: Tape, value: Any) -> Any:
    """A number, a list or an array as a `Tensor`, as `numpy.asarray` would make it."""
    return Tensor(tape, np.asarray(unwrap(value)))


def variable(tape: Tape, name: str) -> "Scalar":
    return Scalar(tape, tape.box_scalar(parameter(name)))


def is_varying(boxed: Any) -> bool:
    """Whether any part of an unwrapped value depends on the parameters."""
    if isinstance(boxed, float):
        return boxed != boxed and bool(varying(boxed))
    if isinstance(boxed, np.ndarray):
        return bool(varying(boxed).any())
    if isinstance(boxed, list | tuple | dict):
        return any(map(is_varying, boxed.values() if isinstance(boxed, dict) else boxed))
    return isinstance(boxed, Numeric | Opaque)


def moved(tape: Tape, result: Any) -> Any:
    """The result of moving boxed entries about, which only an array of doubles survives."""
    if isinstance(result, np.ndarray | np.generic) and result.dtype != float:
        tape.stop(f"an array of {result.dtype} that holds {_VALUE}")
    for part in result if isinstance(result, list | tuple) else ():
        moved(tape, part)
    return wrap(tape, result)


def guard_memory_order(tape: Tape, name: str, boxed: Any, result: Any) -> None:
    """A traced matrix may lie in memory by rows where a plain one lies by columns.

    That decides whether it is reshaped as a view or as a copy, so neither may be written to.
    """
    if name in ("ravel", "reshape", "flatten"):
        source, *options = leaves(boxed)
        if any(isinstance(option, str) and option.upper() in "AK" for option in options):
            tape.stop(f"{name} in the order of memory")
        if np.squeeze(source).ndim > 1 and name != "flatten":
            for array in source, source.base, unwrap(result):
                if isinstance(array, np.ndarray):
                    array.flags.writeable = False


def marked_as_integer(tape: Tape, result: Any) -> Any:
    """Note that a result is an int for some members, as max(0, x) is.

    An array of such results stops the trace: a plain call would round what is assigned to it.
    """
    if any(isinstance(leaf, Tensor) for leaf in leaves(result)):
        tape.stop("an array that holds integers for some members; write 0.0 for 0")
    if any(isinstance(leaf, float) for leaf in leaves(result)):
        tape.stop("a constant that is an integer for some members; write 0.0 for 0")
    scalars = (leaf for leaf in leaves(result) if isinstance(leaf, Scalar))
    tape.integers.update(tape.key(scalar.boxed) for scalar in scalars)
    return result


def typed(tape: Tape, boxed: Any, result: Any) -> Any:
    """`result`, marked as an integer if all the operands in `boxed` may be integers."""
    if not tape.may_be_integer(boxed):
        return result
    is_of_floats = tape.has_float(boxed) and type(result) not in (list, tuple)
    return result if is_of_floats else marked_as_integer(tape, result)


def compute(tape: Tape, ufunc: Any, *operands: Any) -> Any:
    """A ufunc of NumPy or SciPy, on stand-ins, numbers and arrays."""
    boxed = unwrap(operands)
    if not is_varying(boxed):
        return wrap(tape, ufunc(*boxed))
    tape.require_listed(boxed)
    if any(isinstance(operand, Opaque) for operand in operands):
        tape.stop(f"arithmetic on a system, or on a comparison of {_VALUE}")
    if ufunc in (np.greater, np.greater_equal, np.less, np.less_equal):
        return Condition.comparing(tape, ufunc, *operands)
    if ufunc in (np.equal, np.not_equal):
        apart = Condition.comparing(tape, np.greater, *operands)
        apart |= Condition.comparing(tape, np.less, *operands)
        return apart.outcome() if ufunc is np.not_equal else ~apart.outcome()
    is_number = ufunc in (np.isfinite, np.isnan) and isinstance(boxed[0], float)
    if is_number and tape.scalar(boxed[0]).operation == "parameter":
        return np.bool_(ufunc is np.isfinite)
    name = algebra.operation_of(tape, ufunc)
    is_known = any(getattr(home, ufunc.__name__, None) is ufunc for home in (np, scipy.special))
    if not is_known or name not in (*ELEMENTARY, "matmul"):
        tape.stop(f"numpy.{name} of {_VALUE}")
    if name == "reciprocal" and tape.may_be_integer(boxed):
        tape.stop("numpy.reciprocal of what is an integer for some members")
    result: Any
    if name == "matmul":
        result = algebra.matmul(tape, *boxed)[()]
    elif all(isinstance(operand, float | int) for operand in boxed):
        result = tape.box_scalar(ELEMENTARY[name](*map(tape.scalar, boxed)))
    else:
        result = algebra.entrywise(tape, ufunc, *boxed)[()]
    keeps_integers = "l" * ufunc.nin + "->l" in ufunc.types
    return typed(tape, boxed, wrap(tape, result)) if keeps_integers else wrap(tape, result)


def matrix_function(tape: Tape, operation: str, M: Any) -> Any:
    """The "inverse" or the "expm" of a matrix that depends on the parameters."""
    return wrap(tape, algebra.matrix_function(tape, operation, unwrap(M)))


def type_test(tape: Tape, question: Callable[[Any], bool], thing: Any) -> bool:
    """The answer to a test such as `isinstance`, if it is the same for every member."""
    if isinstance(thing, Opaque | Chosen):
        tape.stop("a test of a type")
    if not isinstance(thing, Scalar):
        return question(thing.boxed if isinstance(thing, StandIn) else thing)
    kinds: list[Any] = [float, np.float64, *[int, np.int64] * tape.may_be_integer(thing.boxed)]
    for node in nodes([tape.scalar(thing.boxed)]):
        # A power of a negative Python float is complex. One whose exponent varies has a logarithm.
        if node.operation == "log" or (node.operation == "power" and node.exponent.denominator > 1):
            kinds.append(complex)
    if len(answers := {question(kind(1)) for kind in kinds}) > 1:
        tape.stop("a test of the type of a value that depends on the parameters")
    return answers.pop()


class Numeric(StandIn):
    """What scalars and arrays share. Their operators are added below."""

    __slots__ = ()

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if method == "__call__" and not options:
            return compute(self.tape, ufunc, *operands)
        if is_varying(unwrap([operands, options])):
            self.tape.stop(f"numpy.{ufunc.__name__}, in place or with options, of {_VALUE}")
        return getattr(ufunc, method)(*unwrap(operands), **unwrap(options))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if is_varying(self.boxed):
            self.tape.stop(f"a library that was handed {_VALUE}")
        return np.array(self.boxed, dtype=dtype, copy=copy)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or not self.tape.is_open:
            raise AttributeError(name)
        array = np.float64(self.boxed) if isinstance(self, Scalar) else self.boxed
        if name in _VIEWS or (name in _VIEWS_OF_CONSTANTS and not is_varying(array)):
            return wrap(self.tape, getattr(array, name))
        if name == "flat" and array.ndim and array.flags.c_contiguous:
            return Flat(self.tape, array.reshape(-1))
        if not callable(method := getattr(array, name)):
            self.tape.stop(f"the attribute {name} of {_VALUE}")

        def call(*arguments: Any, **options: Any) -> Any:
            given, named = unwrap(arguments), unwrap(options)
            if name == "fill":
                return self.__setitem__(..., *arguments)
            if not is_varying([self.boxed, given, named]):
                return wrap(self.tape, method(*given, **named))
            if name in _COMPUTING_METHODS:
                return self.tape.call(getattr(np, name), self, *arguments, **options)
            if name not in _MOVING_METHODS or is_varying([given, named]):
                self.tape.stop(f"the method {name} of {_VALUE}")
            result = moved(self.tape, method(*given, **named))
            guard_memory_order(self.tape, name, [array, given, named], result)
            return typed(self.tape, [self.boxed, given], result)

        return call

    def __copy__(self) -> Any:
        return self if isinstance(self, Scalar) else Tensor(self.tape, self.boxed.copy("K"))

    def __deepcopy__(self, memo: Any) -> Any:
        return self.__copy__()


class Scalar(Numeric):
    """A float that depends on the parameters."""

    __slots__ = ()


class Chosen(Scalar):
    """What `numpy.where` makes of two integers: in a plain call, an array without axes."""

    __slots__ = ()


class Tensor(Numeric):
    """Any array of numbers, since even one of constants may be assigned a `Scalar` later."""

    __slots__ = ()

    def __len__(self) -> int:
        return len(self.boxed)

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        return wrap(self.tape, self.boxed[self._key(key)])

    def __setitem__(self, key: Any, value: Any) -> None:
        boxed = unwrap(value)
        if is_varying(boxed):
            self.tape.require_listed(boxed)
            if self.boxed.dtype != float:
                self.tape.stop(f"an array of {self.boxed.dtype} that is assigned {_VALUE}")
        self.boxed[self._key(key)] = boxed

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "shape":
            self.boxed.shape = value
        else:
            super().__setattr__(name, value)

    def _key(self, key: Any) -> Any:
        if is_varying(key := unwrap(key)):
            self.tape.stop(f"an index made of {_VALUE}")
        return key


class Flat(Tensor):
    """An array's `flat`. Assignments reach the array, and reads are copies."""

    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        return wrap(self.tape, self.boxed[self._key(key)].copy())


_OPERANDS = (StandIn, Opaque, numbers.Number, np.generic, np.ndarray, list, tuple, range)


def _is_system(operand: Any) -> bool:
    """A transfer function does its own arithmetic."""
    return isinstance(operand, StandIn | Opaque) and is_transfer(unwrap(operand))


def _operate(name: str, ufunc: Any, tape: Tape, *operands: Any) -> Any:
    boxed = unwrap(operands)
    if not is_varying(boxed):
        return wrap(tape, getattr(operator, f"__{name}__")(*boxed))
    return compute(tape, ufunc, *operands)


def _operator(name: str, ufunc: Any, is_reflected: bool = False) -> Callable[..., Any]:
    def method(self: Numeric, *other: Any) -> Any:
        if not self.tape.is_open and name in ("eq", "ne"):
            return NotImplemented
        if name in _OPERATORS and (not isinstance(other[0], _OPERANDS) or _is_system(other[0])):
            return NotImplemented
        operands = (*other, self) if is_reflected else (self, *other)
        return _operate(name, ufunc, self.tape, *operands)

    return method


def _in_place(name: str, ufunc: Any) -> Callable[..., Any]:
    def method(self: Tensor, other: Any) -> Tensor:
        if isinstance(self, Chosen):
            self.tape.stop("a change in place to the integer that numpy.where has chosen")
        if is_varying(unwrap([self, other])):
            self[...] = _operate(name, ufunc, self.tape, self, other)
        else:
            getattr(operator, f"__i{name}__")(self.boxed, unwrap(other))
        return self

    return method


def _conversion(name: str, what: str) -> Callable[..., Any]:
    def method(self: Numeric, *arguments: Any) -> Any:
        if not self.tape.is_open and name in ("hash", "repr"):
            return getattr(object, f"__{name}__")(self)
        if not self.tape.is_open and name in ("str", "format"):
            return repr(self)
        if name == "bool" and is_varying(self.boxed):
            return bool(compute(self.tape, np.not_equal, self, 0))
        if is_varying(unwrap([self, arguments])):
            self.tape.stop(f"{what} {_VALUE}")
        return wrap(self.tape, getattr(self.boxed, f"__{name}__")(*unwrap(arguments)))

    return method


for _name, _ufunc in (_OPERATORS | _UNARY | _COMPARISONS).items():
    setattr(Numeric, f"__{_name}__", _operator(_name, _ufunc))
for _name, _ufunc in _OPERATORS.items():
    setattr(Numeric, f"__r{_name}__", _operator(_name, _ufunc, is_reflected=True))
    for _kind in (Tensor, Chosen):
        setattr(_kind, f"__i{_name}__", _in_place(_name, _ufunc))
for _name, _what in _CONVERSIONS.items():
    setattr(Numeric, f"__{_name}__", _conversion(_name, _what))


class Condition(Opaque):
    """A comparison. The trace fails unless `numpy.where` turns it into a formula, or it is asked
    for its outcome and has only one on the box."""

    __array_ufunc__ = None

    def __init__(
        self, tape: Tape, choose: Callable[[Any, Any], Any], decide: Callable[[], Any]
    ) -> None:
        self._tape, self._choose, self._decide = tape, choose, decide
        self._reason = tape.doubts[choose] = tape.here(f"a comparison of {_VALUE}")

    @classmethod
    def comparing(cls, tape: Tape, ufunc: Any, left: Any, right: Any) -> "Condition":
        # a ≥ b is the opposite of b − a > 0, so the formula is true at the switch as well.
        is_strict = ufunc in (np.greater, np.less)
        sides = (left, right) if ufunc in (np.greater, np.less_equal) else (right, left)
        test = unwrap(compute(tape, np.subtract, *sides))

        def choose(yes: Any, no: Any) -> Any:
            branches = unwrap((yes, no) if is_strict else (no, yes))
            tape.require_listed(branches)
            if all(np.asarray(branch).dtype == bool for branch in branches):
                tape.stop("numpy.where of truth values")
            arrays = np.broadcast_arrays(*(np.asarray(a, dtype=float) for a in (test, *branches)))
            chosen = algebra.each(tape, _select, [array.ravel() for array in arrays])
            result = wrap(tape, chosen.reshape(arrays[0].shape))
            if tape.has_float(branches):
                return result
            is_scalar = not result.ndim and is_varying(chosen)
            return marked_as_integer(tape, Chosen(tape, chosen.item()) if is_scalar else result)

        def decide() -> Any:
            entries = (tape.shared(tape.scalar(x)) for x in np.ravel(test).tolist())
            signs = [tape.outcomes.is_positive(entry) for entry in entries]
            return None if None in signs else np.array(signs).reshape(np.shape(test)) == is_strict

        return cls(tape, choose, decide)

    def outcome(self) -> Any:
        """Plain truth values."""
        if (truth := self._decide()) is None:
            self._refuse()
        self._tape.doubts.pop(self._choose, None)
        return truth

    def __bool__(self) -> bool:
        return bool(self.outcome())

    def all(self) -> bool:
        return bool(self.outcome().all())

    def any(self) -> bool:
        return bool(self.outcome().any())

    def __iter__(self) -> Iterator[bool]:
        return iter(self.outcome())

    def where(self, yes: Any, no: Any) -> Any:
        self._tape.doubts.pop(self._choose, None)
        return self._choose(yes, no)

    def __invert__(self) -> "Condition":
        return Condition(self._tape, lambda yes, no: self.where(no, yes), lambda: ~self.outcome())

    def __and__(self, other: Any) -> "Condition":
        if not isinstance(other, Condition):
            self._refuse()
        return Condition(
            self._tape,
            lambda yes, no: self.where(other.where(yes, no), no),
            lambda: self.outcome() & other.outcome(),
        )

    def __or__(self, other: Any) -> "Condition":
        if not isinstance(other, Condition):
            self._refuse()
        return Condition(
            self._tape,
            lambda yes, no: self.where(yes, other.where(yes, no)),
            lambda: self.outcome() | other.outcome(),
        )

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        self._tape.refuse(self._reason)

    __eq__ = __ne__ = __hash__ = __repr__ = __array__ = __getattr__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __index__ = _refuse


def _select(test: Formula, above: Formula, otherwise: Formula) -> Formula:
    if test.operation == "constant":
        return above if test.array.item() > 0 else otherwise
    return apply("select", test, above, otherwise)
