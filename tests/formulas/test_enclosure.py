"""Enclosures against values of high precision, which mpmath computes with none of their code."""

import warnings
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import pcrobust as pr
from pcrobust.chaos.indices import total_degree
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.formulas.enclosure import as_polynomial, enclose, fit, grounds_of
from pcrobust.verifier import formula as F
from pcrobust.verifier.numbers import fractions

a, b, c = map(F.parameter, "abc")
DIGITS = 80


def precise(value):
    return np.frompyfunc(
        lambda x: mpmath.mpf(Fraction(x).numerator) / Fraction(x).denominator, 1, 1
    )(value)


def is_real(x):
    return isinstance(x, mpmath.mpf) and mpmath.isfinite(x)


def value_at(formula, point):
    def rule(node, values):
        scalars = [value.flat[0] for value in values]
        if node.operation != "select" and not all(map(is_real, scalars)):
            return np.full(node.shape, mpmath.nan)
        match node.operation:
            case "constant":
                return precise(node.data)
            case "parameter":
                return np.array([[point[node.data]]])
            case "polynomial":
                return polynomial_at(node.data, scalars)
            case "add" | "multiply" | "matmul":
                return getattr(np, node.operation)(*values)
            case "take":
                return values[0].ravel()[node.data]
            case "assemble":
                return F.placed(node, values, precise(np.zeros(node.shape)))
            case "inverse" | "expm":
                result = getattr(mpmath, node.operation)(mpmath.matrix(values[0].tolist()))
                return np.array(result.tolist())
            case "power":
                return np.array([[scalars[0] ** precise(node.data)]])
            case "maximum" | "minimum":
                return np.array([[max(scalars) if node.operation == "maximum" else min(scalars)]])
            case "select":
                return values[(1 if scalars[0] > 0 else 2) if is_real(scalars[0]) else 0]
        return np.array([[getattr(mpmath, node.operation, abs)(scalars[0])]])

    return F.interpret([formula], rule)[0]


def polynomial_at(polynomial, w):
    monomials = [mpmath.fprod(map(pow, w, row)) for row in polynomial.exponents.tolist()]
    return np.tensordot(np.array(monomials), precise(polynomial.coefficients), axes=1)


@mpmath.workdps(DIGITS)
def check(formula, box, centre, reach, order, points, **options):
    """The enclosure, once it is seen to hold at each point w."""
    enclosure = enclose(formula, box, np.array(centre), np.array(reach), order, **options)
    for w in precise(np.array(points)) if enclosure else []:
        z, lower, upper = (
            precise(centre) + precise(reach) * w,
            precise(box.lower),
            precise(box.upper),
        )
        x = dict(zip(box.names, (lower + upper + (upper - lower) * z) / 2, strict=True))
        bottom = polynomial_at(enclosure.denominator, w).item()
        if bottom:
            true = value_at(formula, x)
            assert all(map(is_real, true.flat))
            miss = np.abs(true - polynomial_at(enclosure.numerator, w) / bottom)
            assert (miss <= precise(enclosure.radius) + 1e-45 * (1 + np.abs(true).max())).all()
    return enclosure


def random_scalar(rng, depth, is_rational):
    if depth == 0 or rng.random() < 0.1:
        numbers = [F.constant(rng.normal()), F.constant(Fraction(int(rng.integers(1, 9)), 7))]
        return [a, b, c, a, b, *numbers][rng.integers(7)]

    def more():
        return random_scalar(rng, depth - 1, is_rational)

    exponents = [-2, -1, 0, 2, 3] + ([] if is_rational else [0.5, -0.5, 1.5, 0.3])
    match rng.integers(6 if is_rational else 12):
        case 0 | 1:
            return more() + more()
        case 2:
            return more() * more()
        case 3:
            return more() / more()
        case 4:
            return F.power(more(), Fraction(rng.choice(exponents).item()))
        case 5:
            terms = Polynomial(total_degree(2, 2), rng.normal(size=(6, 1, 1)))
            return F.polynomial(terms, [more(), more()])
        case 6:
            return F.apply(str(rng.choice(["maximum", "minimum"])), more(), more())
        case 7:
            return F.apply("select", more(), more(), more())
    return F.apply(str(rng.choice(list(F.FUNCTIONS))), more())


def random_matrix(rng, is_rational):
    n = int(rng.integers(2, 4))
    entries = [
        [random_scalar(rng, 1, is_rational) * float(rng.random() < 0.7) for _ in range(n)]
        for _ in range(n)
    ]
    M = F.block(entries) + rng.normal(size=(n, n)) * float(rng.random() < 0.5)
    match rng.integers(3 if is_rational else 5):
        case 0:
            return M @ M.T * a + b
        case 1 | 2:
            return F.apply("inverse", M + 3 * np.eye(n))
    return F.apply("expm", M * 10 ** rng.uniform(-4, 0.5))[:, 1:]


@pytest.mark.parametrize("is_rational", [True, False])
@pytest.mark.parametrize(("kind", "count"), [("scalar", 300), ("matrix", 40)])
def test_random_formulas_lie_in_their_enclosures(kind, count, is_rational, seed=0):
    rng, enclosed = np.random.default_rng(seed), 0
    for _ in range(count):
        formula = (
            random_scalar(rng, 3, is_rational)
            if kind == "scalar"
            else random_matrix(rng, is_rational)
        )
        lowers = rng.normal(0.5, 1, 3)
        box = Parameters(
            {n: (x, x + 10 ** rng.uniform(-2, 0.7)) for n, x in zip("abc", lowers, strict=True)}
        )
        reach = 2.0 ** -rng.choice([0, 0, 1, 3, 10, 30, np.inf], 3)
        points = np.vstack([rng.choice([-1.0, 1.0], (3, 3)), rng.uniform(-1, 1, (2, 3))])
        order, divide = int(rng.integers(1, 7)), rng.random() < 0.3
        enclosure = check(formula, box, rng.uniform(-1, 1, 3), reach, order, points, divide=divide)
        enclosed += enclosure is not None
        if is_rational and not divide:
            assert grounds_of(formula, box) == "exact"
            assert not enclosure.radius.any()
    assert enclosed > 0.55 * count


LINE = np.linspace(-1, 1, 41)[:, None]


def on_range(formula, lower, upper, order=4):
    return check(formula, Parameters({"a": (lower, upper)}), [0.0], [1.0], order, LINE, divide=True)


@pytest.mark.parametrize("name", F.FUNCTIONS)
@pytest.mark.parametrize("order", [1, 3, 8])
def test_each_function_is_enclosed_to_its_order(name, order):
    assert (
        on_range(F.apply(name, a), 0.45, 0.55, order).radius < max(0.1 ** (order + 1), 1e-12) * 10
    )


@pytest.mark.parametrize(
    ("formula", "ends", "most"),
    [
        (1 / a, (5, 40), 0.007),
        (1 / a, (-50, -2), 0.09),
        ((a * 9 + 0.1) / a, (1, 6), 0.005),
        (F.power(a * 3, Fraction(1, 2)), (0, 1 / 3), 0.08),
        (F.power(1 - a * a, Fraction(1, 2)), (0, 1), 0.51),
        (F.apply("asin", a), (-1, 1), 1.58),
        (F.apply("sin", a), (-100, 100), 1.01),
        (F.apply("tanh", a), (-900, 2000), 1.01),
        (F.apply("exp", -F.power(a - 2950, Fraction(2))), (0, 6000), 0.51),
        (F.apply("exp", -F.power(a - 2950, Fraction(2))), (2960, 6000), 1e-40),
        (F.apply("abs", a), (-1, 1), 0.51),
        (F.apply("select", a, F.apply("log", a), 0), (-2, 0), 0),
    ],
)
def test_wide_ranges_are_enclosed_usefully(formula, ends, most):
    assert on_range(formula, *ends).radius <= most


@pytest.mark.parametrize(
    "formula",
    [
        1 / F.apply("sin", a),
        F.apply("log", a),
        F.power(a, Fraction(1, 2)),
        F.apply("tan", a),
        F.apply("acos", a),
        F.apply("exp", 1000 * a),
        F.apply("inverse", F.block([[a, 1], [1, F.apply("exp", a)]])),
    ],
)
def test_what_is_undefined_has_no_enclosure(formula):
    assert on_range(formula, -0.1, 2) is None


def test_a_switch_on_the_edge_encloses_both_sides():
    assert on_range(F.apply("select", a, 1, 5), 0, 1).radius >= 2


def test_a_hold_keeps_its_zeros_and_ignores_units():
    rates = F.block([[0, 1, 0, 0], [-a, -1 / a, 0, 1], [0, 0, -a, 0], [0, 0, 0, 0]])
    units = 2.0 ** np.array([30, -30, 10, 0])
    for period in (1e-6, 3.0):
        plain = on_range(F.apply("expm", rates * period), 1, 1.2)
        scaled = F.apply("expm", np.diag(units) @ rates @ np.diag(period / units))
        radius = enclose(scaled, Parameters({"a": (1, 1.2)}), np.zeros(1), np.ones(1), 4).radius
        assert np.allclose(radius * units / units[:, None], plain.radius, rtol=0.1, atol=1e-14)
        assert plain.radius.max() < 1e-5 * period
        assert not plain.radius[:2, 2].any()
        assert not plain.numerator.coefficients[:, :2, 2].any()


BOX = Parameters({"a": (1, 2), "b": (-1, 3)})


def whole(formula):
    return enclose(formula, BOX, np.zeros(2), np.ones(2), 2)


def test_a_ratio_does_not_depend_on_how_it_was_written():
    first, second = (
        whole((a * a - b * b) / (a * (a + 4)) + b * b / (a * a + 4 * a)),
        whole(a / (a + 4)),
    )
    for part in ("numerator", "denominator"):
        assert np.array_equal(getattr(first, part).exponents, getattr(second, part).exponents)
        assert np.array_equal(getattr(first, part).coefficients, getattr(second, part).coefficients)
    assert first.denominator.coefficients.tolist() == [1, Fraction(1, 11)]


def test_a_divisor_that_vanishes_is_not_cancelled():
    assert not whole(a * b / a).denominator.exponents.any()
    assert polynomial_at(whole(a * b / b).denominator, [0, -0.5]) == 0


def test_a_large_ratio_gives_way_to_a_series():
    box = Parameters({f"m{i}": (1, 1.1) for i in range(13)})
    total = sum(1 / F.parameter(name) for name in box)
    assert grounds_of(total, box) == "enclosed"
    assert (
        check(total, box, np.zeros(13), np.ones(13), 2, [np.ones(13), -np.ones(13)]).radius < 1e-3
    )


def test_only_a_polynomial_is_fitted_without_error():
    x = np.array([[7.0, -4.0]])
    assert as_polynomial(a * b * b / 3, BOX)(x).item() == pytest.approx(112 / 3)
    assert as_polynomial(b / a, BOX) is as_polynomial(F.apply("abs", a), BOX) is None
    assert not fit(a * b * b, BOX, None).errors.any()
    assert fit(a * b * b, BOX, 1).errors > 1 > 1e-9 > fit(b / a, BOX, None).errors


def test_a_point_may_be_given_in_fractions():
    centre = fractions(np.ones(2)) / 3
    assert check(F.apply("sin", a * b), BOX, centre, [0, 0], 1, [[0, 0]]).radius < 1e-14


@pytest.mark.parametrize("seed", range(8))
def test_a_narrow_unstable_spot_is_never_called_stable(seed):
    rng = np.random.default_rng(seed)
    spot, width = rng.uniform(0.1, 0.9), 10 ** rng.uniform(-7, -3)
    bump = [
        lambda u: np.exp(-(u**2)),
        lambda u: 1 / (1 + u**2),
        lambda u: np.maximum(1 - abs(u), 0),
        lambda u: 1 - np.tanh(u) ** 2,
    ][seed % 4]

    def model(v):
        return [[0, 1], [-4, 0.3 * bump((v - spot) / width) - 0.2]], None

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pr.AccuracyWarning)
        plant = pr.Plant.from_function(model, {"v": (0, 1)}, dt=0)
    certificate = pr.certify(plant.discretize(0.05) if seed >= 4 else plant)
    assert certificate.verdict == "unstable"
    assert abs(certificate.counterexample["v"] - spot) < width
