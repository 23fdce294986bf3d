"""Reading a function: its formulas equal plain calls, or the trace stops. Nothing else changes."""

import collections
import contextlib
import copy
import dataclasses
import enum
import functools
import logging
import math
import pickle
import random
import sys
import threading
import time
import types
import typing
from concurrent.futures import ThreadPoolExecutor

import control
import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
import scipy.signal
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

import pcrobust as pr
from pcrobust.chaos.parameters import Parameters
from pcrobust.formulas.values import evaluate
from pcrobust.models.functions import as_member
from pcrobust.models.tracing.reading import agrees, trace_function
from pcrobust.plants import engineering
from pcrobust.verifier.formula import nodes, parameter

BOX = Parameters.of({"k": (1, 2), "m": (3, 4)})
GLOBAL = np.array([[0.0, 1.0], [-2.0, -3.0]])
WHOLE = np.array([[0, 1], [-2, -3]])
NOMINAL = control.ss(GLOBAL, [0, 1], [1, 0], 0)
SETTINGS = types.SimpleNamespace(gains=collections.OrderedDict(a=np.ones(2)))
CACHED = functools.cache(abs)
TABLE = scipy.interpolate.interp1d([0, 5], [1, 2])


def points(box, count=12):
    z = np.random.default_rng(0).uniform(-1.2, 1.2, (count, len(box))).clip(-1, 1)
    return box.physical(np.vstack([np.zeros(len(box)), z]))


def plain(f, box, x):
    return np.array([as_member(f(**box.named(point))).system for point in x])


def assert_read(f, box=BOX, rtol=1e-11):
    traced = trace_function(f, box)
    assert not isinstance(traced, str), traced
    system, x = traced.system, points(box)
    (own,), expected = evaluate([system], dict(zip(box.names, x.T, strict=True))), plain(f, box, x)
    own = np.broadcast_to(own, expected.shape)
    np.testing.assert_allclose(own, expected, rtol, 1e-3 * rtol * np.abs(expected).max())
    assert agrees(system, box, x, expected)
    return traced


def as_plant(expression):
    """A function whose outputs are the entries of the expression, which is in k, m and _M."""
    names = {"sin": np.sin, "sqrt": math.sqrt, "inv": np.linalg.inv, "random": random}
    code = f"lambda k, m: (-1, 1, np.reshape(({expression}), (-1, 1)))"
    return eval(code.replace("_M", "np.array([[k, 1], [0.5, m]])"), globals() | names)


READ = """
-k + 2 * m / k - k**2 + m**-1.5 + 2**k + k**m + abs(k - 1.5) + np.e**k
np.float64(2) * k - np.float64(1) / m + np.int64(2) ** k + np.sqrt(2) * m + True * k
[sin(k), sqrt(m), math.cos(k), math.tan(k / 4), math.exp(-k), math.log(m), math.log(m, 3)]
[math.atan2(k, m - 3.5), np.arctan2(k - 1.5, m), np.arctan2(-k, -m), math.hypot(k, m, 2)]
[np.arctan2(0, k - 1.4), np.arctan2(k - 1.4, 0), 0 / k, k**0, 1**k, np.hypot(0, -k)]
[np.sinh(1e-9 * k), np.cosh(k), np.tanh(k), np.arcsinh(k), np.arccosh(m), np.arctanh(1 / m)]
[np.log10(k), np.log2(m), np.log1p(k), np.expm1(1e-9 * k), np.exp2(k), np.cbrt(k - 1.4)]
[np.radians(k), math.degrees(k), np.deg2rad(m), np.arcsin(1 / m), math.acos(1 / m), pow(k, 3)]
[math.erf(k), scipy.special.erfc(k), scipy.special.expit(k), math.pow(k, 2), math.fabs(-k)]
[min(k, 1.5), max(k, m - 2, 1.2), max([k, 1.7]), min(x * k for x in (1, -1)), min(k, np.inf)]
[np.clip(k, 1.2, 1.7), np.clip(k, None, m - 2), np.maximum(k, 1.5), np.clip(k, 1.3, np.inf)]
[_M.max(), np.min(_M), _M.sum(), np.trace(_M), _M.mean(), np.prod(_M), math.fsum([k, m])]
[np.interp(k, [1.1, 1.5, 1.8], [3, -1, 2]), np.interp(1.2, [1, 2], [k, m]), sum([k, m])]
np.interp([k, m / 2], np.linspace(0, 3, 7), np.arange(7) ** 2)
[np.where(k > 1.5, k, m), np.where(k >= 1.5, k, m), np.where(1.5 > k, k, m)]
[np.where(k <= 1.5, 1, 2), np.where((k > 1.2) & ~(m > 3.5) | (k >= 2), k, np.sqrt(m))]
[np.select([k < 1.2, k < 1.7, True], [k, m, 1], np.nan), np.trapezoid(_M[0], dx=m)]
scipy.linalg.solve(_M + _M.T, (k, m), assume_a='pos') + np.diff([k, m], prepend=0)
np.where(_M > 1.5, _M, 0) + np.where(GLOBAL > 0, k, m)
_M @ _M.T - 2 * _M / m + _M**2 + 1 / _M + np.exp(_M) + _M * GLOBAL - WHOLE / k + _M / 3
_M @ [1, k] + np.array([m, 0]) @ _M + _M.dot(_M[0]) + np.dot(k, [1, 2]) + _M[0] @ _M[1]
inv(_M) + np.linalg.solve(_M, GLOBAL) + scipy.linalg.solve(GLOBAL, _M) + scipy.linalg.inv(_M)
np.linalg.solve(_M, [1, m]) + np.linalg.det(_M) + np.linalg.norm([k, m])
np.linalg.det(np.diag([k, m, 2]) + np.arange(9).reshape(3, 3) * k)
np.linalg.matrix_power(_M, 5) + np.linalg.matrix_power(_M, -2) + np.linalg.matrix_power(_M, 0)
scipy.linalg.expm(0.1 * _M) + scipy.linalg.expm(np.diag([k, 0])) + inv(np.diag([k, m]))
scipy.linalg.block_diag(_M, k, [[1, m]])
np.block([[_M, np.zeros((2, 1))], [np.ones((1, 2)), k]])
np.hstack([np.vstack([_M, [k, 0]]), np.stack([k, m, 1])[:, None], np.c_[[1, 2, m]]])
np.r_[k, 0, _M[1], np.concatenate([[m], _M.ravel()]), np.append(_M, k), np.diag(_M)]
np.kron(np.eye(2), _M) + np.outer([k, 1, 0, m], [1, 2, 3, k]) + np.diag([k, m, 1], 1)
np.cross([k, m, 1], [0, 1, k]) + np.polyval([1, k, 3], m) + np.convolve([1, k], [1, m])
np.einsum('ij,jk->ik', _M, _M) + np.cumsum(_M, axis=1) + _M.sum(axis=0) + np.diff(_M)
np.full((2, 2), k) + np.zeros_like(_M) + np.ones_like(_M) + np.triu(_M) + np.tile([k, m], (2, 1))
np.array([[k, 1]], dtype=float) + np.asarray([m, 2]).astype(float) + np.array(k)
np.array([[k, 1]], dtype=np.float64).tolist() + [[_M.item(0), _M.shape[0]]]
np.linspace(k, m, 2) + np.array([max(0, k - 1.5), 1.0]) + np.array([min(2, k), 1], dtype=float)
copy.deepcopy(_M) + np.linalg.multi_dot([_M, GLOBAL, _M]) + NOMINAL.A * k + TABLE(2.0)
k * np.linalg.eigh(GLOBAL.T @ GLOBAL)[0] + SETTINGS.gains['a']
k * np.random.default_rng(1).normal(size=2)
[k if isinstance(k, float) else 0, m if np.isscalar(m) else 0, k * hasattr(k, '__len__')]
[k * isinstance(_M, np.ndarray), k * (GLOBAL.dtype == float), k * len(_M), np.ndim(k)]
functools.reduce(np.matmul, [_M, _M, GLOBAL]) + np.add.reduce(GLOBAL)
np.hstack(scipy.signal.cont2discrete((_M, _M[:, :1], np.eye(2), np.zeros((2, 1))), 0.1)[:2])
np.hstack(scipy.signal.cont2discrete((GLOBAL, GLOBAL, np.eye(2), np.eye(2)), 0.1 * k)[:2])
np.pad([k], (1, 0)) + scipy.linalg.toeplitz([k, m]) + np.poly1d([1, 2, 3])(k)
np.polymul([1, k], [1, m]) + np.linalg.solve(np.eye(3) * k, np.ones(3)) + np.sum([k, m])
"""


@pytest.mark.parametrize("expression", READ.strip().splitlines())
def test_what_engineers_write_is_read(expression):
    assert_read(as_plant(expression))


def assigned(k, m):
    A, B = np.zeros((3, 3)), np.empty(3)
    row, other = A[1], A.T
    row[:2] = -k, m
    other[0, 2] += k * m
    A[np.ix_([0, 2], [1, 2])] -= np.array([[1, k], [m, 0]])
    A /= m
    A += np.eye(3)
    A.flat[0] = k
    B.fill(k)
    C = WHOLE.astype(float)
    np.fill_diagonal(C, m)
    return A, B, np.append(C[0], 1), 0


@dataclasses.dataclass(frozen=True, slots=True)
class Constants:
    mass: float = 2.0
    spring: float = 3.0

    @property
    def frequency(self):
        return math.sqrt(self.spring / self.mass)


class Base:
    def stiffness(self, k):
        return np.exp(k)


class Model(Base):
    DAMPING = np.array([0.1, 0.2])

    def __init__(self):
        self.A, self.calls, self.lock = np.zeros((2, 2)), [], threading.Lock()

    def stiffness(self, k):
        return 2 * super().stiffness(k)

    @staticmethod
    def gain(m):
        return math.cos(m)

    def __call__(self, k, m):
        with self.lock:
            self.calls.append(k)
        self.A[1] = -self.stiffness(k), -self.DAMPING[1]
        return self.A, [0, self.gain(m)]


class Pair(typing.NamedTuple):
    A: float
    B: float = 1.0


class Mode(enum.Enum):
    FAST = 2.5


@dataclasses.dataclass
class Vector:
    x: float

    def __rmul__(self, factor):
        return Vector(np.sqrt(factor) * self.x)

    def pair(self, mode):
        logging.getLogger("model").info("x is %s", self.x)
        return self.x, mode.value if mode is Mode.FAST else 0


def imports_inside(k, m):
    from math import exp

    import numpy
    import scipy.linalg as la

    try:
        import no_such_module  # noqa: F401
    except ImportError:
        time.sleep(0)
    with numpy.errstate(all="ignore"):
        return la.expm(numpy.array([[exp(k), 1], [0, m]])), None


def decorated(function):
    @functools.wraps(function)
    def wrapper(**values):
        return function(**values)

    return wrapper


def with_defaults(k, m, base=GLOBAL, *, root=np.sqrt, scale=1):
    return base * root(k) * scale, [0, m]


@pytest.mark.parametrize(
    "f",
    [
        assigned,
        Model(),
        Model().__call__,
        imports_inside,
        decorated(assigned),
        functools.partial(with_defaults, scale=2, root=math.exp),
        lambda k, m: (Constants(k, m).frequency, dataclasses.replace(Constants(), mass=m).mass),
        lambda k, m: Pair(k)._replace(B=m),
        lambda k, m: types.SimpleNamespace(A=k, B=m),
        lambda **p: ([[0, 1], [-p["k"], 0]], None, [1, p["m"]]),
        lambda k, m: (k, [[1, m]], [1, 2], [[0, k], [1, 0]]),
        lambda k, m: control.ss(GLOBAL * k, [0, m], [1, 0], 0, states=["x", "v"]),
        lambda k, m: control.StateSpace([[k]], [[m]], [[1]], [[k]], 0.1),
        lambda k, m: control.c2d(control.ss(GLOBAL * k, [0, m], np.eye(2), 0), 0.1),
        lambda k, m: scipy.signal.StateSpace(GLOBAL * k, [[0], [m]], [1, 0], 0).to_discrete(0.1),
        lambda k, m: scipy.signal.tf2ss([k, 1, 2], [m, 2, k]),
        lambda k, m: NOMINAL,
        lambda k, m: (k * Vector(m)).pair(Mode.FAST),
    ],
)
def test_how_engineers_arrange_it_is_followed(f):
    assert_read(f)


def test_helpers_in_another_module_are_followed(tmp_path, monkeypatch):
    source = (
        "import numpy as np\nSEEN = []\ndef lift(v):\n    SEEN.append(v)\n    return np.tanh(v)"
    )
    (tmp_path / "aerodynamics.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)

    def f(k, m):
        import aerodynamics
        from aerodynamics import lift

        return aerodynamics.lift(k), lift(m)

    assert_read(f)
    assert {type(value) for value in sys.modules.pop("aerodynamics").SEEN} == {float}


def test_the_engineering_plants_are_read_unchanged():
    sheets = [x for x in vars(engineering).values() if isinstance(x, engineering.DataSheet)]
    assert len(sheets) >= 8
    for sheet in sheets:
        assert len(nodes(assert_read(sheet.matrices, Parameters.of(sheet.ranges)))) < 60
    inverter = engineering.LCL_INVERTER
    traced = assert_read(inverter.sampled_matrices, Parameters.of(inverter.ranges))
    assert [node.operation for node in nodes(traced)].count("expm") == 1


def test_a_long_chain_makes_a_small_graph():
    def chain(k, m):
        n, K = 50, np.zeros((51, 51))
        for i in range(n):
            K[i : i + 2, i : i + 2] += k * np.array([[1, -1], [-1, 1]])
        W = np.linalg.inv(m * np.eye(n))
        A = np.block([[np.zeros((n, n)), np.eye(n)], [-W @ K[1:, 1:], -0.01 * W @ K[1:, 1:]]])
        return A, np.vstack([np.zeros((n, 1)), W[:, -1:]])

    assert len(nodes(assert_read(chain))) < 50


def test_entries_of_a_matrix_function_come_out_as_a_take_of_it():
    def f(k, m):
        E = scipy.linalg.expm(np.array([[k, 1], [m, 0]]))
        return [[E[1, 1], E[0, 1]], [E[1, 0], E[0, 0]]], None

    A = assert_read(f).A
    assert (A.operation, A.operands[0].operation) == ("take", "expm")


STOPPED = """
1 if k > 1.5 else 2 | comparison
1 if k == 1.2345 else 2 | comparison
1 if k != 1.2345 else 2 | comparison
1 if np.float64(1.5) < k else 2 | comparison
1 if (k > 1.5) is True else 2 | comparison
1 if k in (1.25, 1.5) else 2 | comparison
1 if (_M > 1.5).all() else 2 | comparison
(k > 1.5) * m | comparison
sorted([k, m - 1.5])[0] | comparison
max(k, m - 1.5, key=abs) | comparison
1 if k - 1.5 else 2 | comparison
np.where(k - 1.5, 1, 2) | branch
float(_M) | float()
np.float32(k) | a value
[1, 2, 3][int(k)] | int()
round(k) | round()
math.floor(k) | floor
k % 1 | remainder
k // 1 | floor_divide
np.sign(k - 1.5) | sign
{1.5: 7}.get(k, 1) | key
len(str(k)) | text
len(f'{k:.3g}') | text
len('%g' % k) | float()
1 if type(k) is float else 2 | type
1 if k.__class__ is float else 2 | type
1 if isinstance(np.sqrt(k), np.floating) else 2 | type
1 if k.is_integer() else 2 | is_integer
1 if np.isclose(k, 1.2345) else 2 | isclose
1 if math.isnan(np.sqrt(k - 1.5)) else 2 | isnan
1 if np.all(_M - 1.25) else 2 | comparison
scipy.linalg.solve(_M, [1, 1], assume_a='sym') | options
sum(np.exp(k * np.arange(20_000))) | too long
np.argmax([k, m]) | argmax
np.linalg.eigvals(_M).real | eigvals
np.linalg.norm(_M, 2) | norm
np.interp(1.5, [k, m], [0, 1]) | interp
np.interp(k, [1, 2], [0, 1], period=1) | interp
TABLE(3 * k) | beyond its table
scipy.optimize.brentq(lambda x: x - k, 0, 5) | a value
np.array([k], dtype=int) | int
np.array([k], dtype=np.float32) | float32
_M.astype(int) | int
np.float32(2) * k | float32
np.ones(2, np.float32) * k | float32
abs(k * 1j + 1) | complex
np.matrix(_M) | matrix
np.array([k], dtype=object) | object
np.sum(Pair(k, m)) | Pair
np.multiply(k, np.ma.masked_equal([1.0, 2.0], 2)) | MaskedArray
((k - 1.5) ** 0.5).imag | imag
np.real(k) | real
_M.dtype == float | dtype
isinstance((k - 1.5) ** 0.5, float) | type
isinstance(max(0, k - 1.5), float) | type
np.array([1, max(0, k - 1.5)]) | integers
np.array([1, 0 * max(0, k - 1.5)]) | integer
np.diag([1, 2 * np.where(k > 1.5, 1, 2) + 1]) | integers
np.where(_M > 1.5, 1, 2) | integers
np.atleast_1d(min(2, k), 0.5) | integers
np.reciprocal(max(2, m)) | reciprocal
max(False, k - 1.5) | truth
np.zeros(2).view(int) * k | view
functools.cache(abs)(k) | key
CACHED(k) | cache
np.empty(2) * k | not set
k + 1e-30 * random.random() | may change
k + 1e-30 * np.random.rand() | may change
k + 1e-30 * np.random.default_rng().normal() | may change
k + 0 * time.time() | may change
"""


@pytest.mark.parametrize("line", STOPPED.strip().splitlines())
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_what_could_hide_a_branch_stops_the_trace(line):
    expression, word = line.split(" | ")
    reason = trace_function(as_plant(expression), BOX)
    assert isinstance(reason, str)
    assert word in reason


def swallows_the_stop(k, m):
    try:
        damping = -1 if abs(k - 1.2345) < 1e-9 else 1
    except BaseException:
        damping = 1
    return -damping, m


def branches_on_an_error(k, m):
    try:
        return -1 - math.sqrt(abs(k - 1.2345) - 1e-9), m
    except ValueError:
        return 1, m


def suppresses_an_error(k, m):
    with contextlib.suppress(ZeroDivisionError):
        return -1 - 1e-30 / (k - 1.25), m
    return 1, m


def matches_the_type(k, m):
    match k:
        case float() if k == 1.2345:
            return 1, m
    return -1, m


@functools.singledispatch
def damping_of(k):
    return 1


def truncates(k, m):
    A = np.array([[0, 1], [0, 0]])
    A[1, 0] = -k
    return A, None


def truncates_a_whole_array(k, m):
    A = WHOLE.copy()
    A[:] = GLOBAL * k
    return A, None


def writes_through_a_view(k, m, A=GLOBAL.copy(), views={}):  # noqa: B006, B008
    views.setdefault("row", A[1])[0] = k
    return A, None


def reads_behind_the_trace(k, m):
    A = np.ones((1, 1))
    entries = np.nditer(A)
    A[0, 0] = k
    return 2 * next(iter(entries)), None


@pytest.mark.parametrize(
    "f",
    [
        swallows_the_stop,
        branches_on_an_error,
        suppresses_an_error,
        matches_the_type,
        lambda k, m: (damping_of(k), m),
        truncates,
        truncates_a_whole_array,
        writes_through_a_view,
        reads_behind_the_trace,
    ],
)
def test_a_hidden_branch_is_never_read_as_the_smooth_one(f):
    before = plain(f, BOX, points(BOX))
    reason = trace_function(f, BOX)
    assert isinstance(reason, str)
    assert "(test_tracing.py, line " in reason
    np.testing.assert_array_equal(plain(f, BOX, points(BOX)), before)


def test_the_reason_is_ascii_and_names_the_line():
    code = compile("def f(k, m):\n    a = k\n    return int(a), m", "/home/zoë/modèle.py", "exec")
    exec(code, names := {})
    assert trace_function(names["f"], BOX).endswith(r"(mod\xe8le.py, line 3)")


BUFFER, LOG, COUNT = np.zeros((1, 1)), collections.deque(), 0


@functools.cache
def workspace():
    return np.zeros(1)


def untidy(k, m, model=Model()):  # noqa: B008
    global COUNT
    COUNT += 1
    LOG.append(k)
    BUFFER[0, 0] = k
    workspace()[0] = m
    model(k, m)
    untidy.last = m
    return BUFFER, workspace()


def test_a_trace_changes_nothing_of_the_users():
    untidy(1.0, 3.0)
    (model,), count, functions = untidy.__defaults__, COUNT, dict(vars(np))
    state = copy.deepcopy((BUFFER, LOG, workspace(), model.A, model.calls, untidy.last))
    assert not isinstance(trace_function(untidy, BOX), str)
    np.testing.assert_equal((BUFFER, LOG, workspace(), model.A, model.calls, untidy.last), state)
    assert count == COUNT
    assert all(vars(np)[name] is function for name, function in functions.items())
    assert_read(untidy)


def test_the_function_runs_once(tmp_path):
    def f(k, m):
        with open(tmp_path / "calls", "a") as file:
            file.write("x")
        return k, m

    assert not isinstance(trace_function(f, BOX), str)
    assert (tmp_path / "calls").read_text() == "x"


def test_a_value_that_outlives_its_trace_is_an_ordinary_object():
    class Leak(Exception):
        seen: typing.ClassVar = []

    trace_function(lambda k, m: Leak.seen.extend([k, m]) or (k, m), BOX)
    k, m = Leak.seen
    assert len({k, m, k}) == 2
    assert (k == k, k == m, k != 1.5) == (True, False, True)


def test_traces_and_plain_calls_share_threads():
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(assert_read, [assigned, with_defaults, imports_inside] * 4))


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_agreement_is_by_entry_and_allows_for_cancellation(unit):
    def f(k, m):
        return [[unit * k, 1 / unit], [((1e6 + k) ** 2 - 1e12) / 1e6, m - m]], None

    A, x = trace_function(f, BOX).A, points(BOX)
    values = plain(f, BOX, x)
    values[:, 1, 0] = 2 * x[:, 0] + 1e-6 * x[:, 0] ** 2
    assert agrees(A, BOX, x, values)
    for entry in [(0, 0), (0, 1), (1, 0)]:
        wrong = values.copy()
        wrong[(3, *entry)] *= 1 + (1e-5 if entry[0] else 1e-11)
        assert not agrees(A, BOX, x, wrong)
    assert not agrees(parameter("k"), BOX, x, values)


@pytest.mark.parametrize("function", [np.linalg.inv, scipy.linalg.expm])
def test_round_off_from_pivoting_in_a_zero_entry_is_no_disagreement(function):
    generator, x = np.random.default_rng(1), points(BOX)
    for _ in range(10):
        M = 3 * np.tril(generator.normal(size=(5, 5))) + np.eye(5, k=1) * [0, 1, 0, 0, 0]

        def f(k, m, M=M):
            return function(M * k + np.eye(5) / m), None

        assert agrees(trace_function(f, BOX).A, BOX, x, plain(f, BOX, x))


FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} / (2 + np.sin({})))", "np.maximum({}, {})"]
FORMS += ["np.hypot({}, 1 + np.tanh({}))", "np.where({} > 0.3 * k, {}, m)", "np.dot({}, {})"]
FORMS += ["(np.cos({}) ** 2 - abs({}))", "(np.sum({}) * np.transpose({}))"]
FORMS += ["np.linalg.solve(3 * np.eye(2) + np.tanh({}), np.ones((2, 2)) * {})"]
FORMS += ["(scipy.linalg.expm(GLOBAL * np.arctan({})) + {})"]
LEAVES = ["k", "m", "0", "1", "-0.7", "GLOBAL", "WHOLE", "_M", "np.diag([m, 1])", "_M[::-1]"]


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    st.recursive(
        st.sampled_from(LEAVES),
        lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
        max_leaves=8,
    )
)
def test_a_random_formula_is_read_as_it_computes(expression):
    assert_read(as_plant(f"10 + {expression}"), rtol=1e-9)


def test_a_plant_with_a_deep_formula_can_be_pickled():
    def f(k, m):
        return -np.sum(np.exp(k * np.linspace(0, 1, 500))), m

    plant = pickle.loads(pickle.dumps(pr.Plant.from_function(f, BOX, dt=0)))
    assert plant.at(k=1.2, m=3)[0].item() == pytest.approx(f(1.2, 3)[0], rel=1e-13)


@pytest.mark.parametrize(
    "damping",
    [
        lambda k: 1 - 2 * math.exp(-1e10 * (k - 1.2345) ** 2),
        lambda k: np.interp(k, [1.2345, 1.234501, 1.234502], [1, -0.01, 1]),
        lambda k: np.where(abs(k - 1.2345) < 1e-9, -1, 1),
        lambda k: np.where((k >= 1.25) & (k <= 1.25), -1, 1),
        lambda k: np.interp(k, [1.1, 1.4], [0.7, 0]),
        lambda k: min(1, 1e9 * abs(k - 1.2345) - 1),
    ],
)
def test_a_spot_that_is_not_stable_is_never_called_stable(damping):
    plant = pr.Plant.from_function(lambda k: (-damping(k), None), {"k": (1, 2)}, dt=0)
    certificate = pr.certify(plant, time_limit=2)
    assert certificate.grounds == "enclosed"
    assert certificate.verdict != "stable"


def test_a_result_says_what_stopped_the_trace():
    plant = pr.Plant.from_function(lambda k: (-k if k > 1.5 else -1.5, None), {"k": (1, 2)}, dt=0)
    certificate = pr.certify(plant)
    assert (certificate.verdict, certificate.grounds) == ("stable", "measured")
    assert "a comparison of a value" in " ".join(str(certificate).split())
