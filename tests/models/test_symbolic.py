"""SymPy's expressions as formulas, against SymPy's own values."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import sympy

import pcrobust as pr
from pcrobust.chaos.parameters import Parameters
from pcrobust.formulas.enclosure import grounds_of
from pcrobust.formulas.values import evaluate
from pcrobust.models.symbolic import from_expressions

BOX = Parameters.of({"k": (1, 2)})
POINTS = np.array([1, 1.25, 1.4, 1.5, 1.75, 2])
k = sympy.Symbol("k")


def read(A, box=BOX):
    return from_expressions(A, None, None, None, box)[1]


def values(formula):
    return evaluate([formula], {"k": POINTS})[0]


@pytest.mark.parametrize(
    "text",
    [
        "sin(pi*k/5) + cos(k)*tan(k/2) - cot(k/2) + sec(k/2) + csc(k)",
        "asin(k/3) + acos(k/3) + atan(k) + atan2(k, k - 3/2)",
        "sinh(k) + cosh(k) + tanh(k) + coth(k) + asinh(k) + acosh(1 + k) + atanh(k/3)",
        "exp(-k)*log(k + 1) + log(k, 10) + 2**k + k**k + sqrt(2)*k**(1/3) + k**-0.3 + erfc(k)",
        "Abs(k - 3/2) + Max(k, 3/2, k**2 - 1) + Min(k, 5/4)",
        "sign(k - 3/2) + 10*Heaviside(k - 5/4) + 100*Heaviside(k - 7/4, 1)",
        "Piecewise((1, k < 5/4), (2, k <= 3/2), (3, k >= 2), (4, k > 7/4), (5, True))",
        "Piecewise((7, Eq(k, 3/2)), (1/(k - 3/2), (k < 5/4) | (k > 7/4)), "
        "(k, Ne(k, 5/4)), (9, True))",
        "Piecewise((k, (k > 5/4) & (k**2 < 3)), (2*k, k <= 2))",
    ],
)
def test_functions_and_pieces_are_true_at_their_switches_too(text):
    expression = sympy.sympify(text)
    expected = [float(expression.subs(k, sympy.Rational(x))) for x in POINTS]
    np.testing.assert_allclose(values(read(text).A).ravel(), expected, rtol=1e-13)


@pytest.mark.parametrize("assumptions", [{}, {"positive": True}])
@pytest.mark.parametrize("damping", [0, 1])
def test_a_real_matrix_written_with_complex_parts(assumptions, damping):
    A = sympy.Matrix([[0, 1], [-sympy.Symbol("k", **assumptions), -damping]]) / 10
    expected = [scipy.linalg.expm(np.array([[0, 1], [-x, -damping]]) / 10) for x in POINTS]
    formula = read(A.exp()).A
    np.testing.assert_allclose(values(formula), expected, rtol=1e-12)
    assert grounds_of(formula, BOX) == "enclosed"


@pytest.mark.parametrize("part", ["re", "im"])
@pytest.mark.parametrize(
    "function",
    [sympy.exp, sympy.sin, sympy.cos, sympy.sinh, sympy.cosh, sympy.conjugate, sympy.Abs]
    + [lambda z, n=n: z**n for n in (-3, -1, 2, 5)],
)
@pytest.mark.parametrize("real", [0, 1 / k])
def test_a_function_of_a_complex_value(part, function, real):
    expression = getattr(sympy, part)(function(real + sympy.sqrt(k - 3)), evaluate=False)
    expected = [complex(expression.subs(k, sympy.Rational(x)).evalf()).real for x in POINTS]
    found = np.broadcast_to(values(read(expression).A).ravel(), len(POINTS))
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-13)


def test_a_root_that_turns_from_real_to_imaginary_is_left_to_a_function():
    function, reason = from_expressions("cosh(sqrt(k - 1.3))", None, None, None, BOX)
    assert "not real throughout" in reason
    assert function(k=1.05)[0].item() == pytest.approx(np.cos(0.5), rel=1e-14)


def test_an_unknown_function_is_left_to_one_that_can_be_pickled():
    function, reason = from_expressions("besselj(0, k)", ["k"], [[1], [2]], [0, "1/k"], BOX)
    assert reason == "the function besselj"
    function(k=1)
    A, B, C, D = pickle.loads(pickle.dumps(function))(k=2)
    np.testing.assert_allclose(
        np.block([[A, B], [C, D]]), [[scipy.special.j0(2), 2], [1, 0], [2, 0.5]]
    )


def test_outputs_take_their_shapes():
    _, traced = from_expressions([[0, 1], ["-k", 0]], [0, "1/k"], ["k", 0], 0, BOX)
    assert [M.shape for M in traced] == [(2, 2), (2, 1), (1, 2), (1, 1)]
    assert traced.D.is_zero
    assert grounds_of(traced.B, BOX) == "exact"


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_denominator_is_judged_in_any_units(unit):
    box = Parameters.of({"r": (0.01 * unit, 50 * unit)})
    assert grounds_of(read("1/r", box).A, box) == "exact"
    with pytest.raises(pr.InputError, match="vanishes on the box, at or next to r = "):
        read(f"sin(1/(r - {unit}))", box)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (sympy.I, "complex"),
        (k + sympy.I, "complex"),
        ("sqrt(k - 1.9)", "NaN"),
        ("f(k)", "evaluated"),
    ],
)
def test_what_is_no_real_number_is_named(entry, message):
    with pytest.raises(pr.InputError, match=message):
        pr.Plant.from_sympy([[entry]], None, {"k": (1, 2)}, dt=0)
