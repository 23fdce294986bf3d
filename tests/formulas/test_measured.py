import json
import re
from fractions import Fraction

import control
import numpy as np
import pytest
import scipy.signal

import pcrobust as pr
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.formulas.blame import blame
from pcrobust.formulas.enclosure import enclose, fit, grounds_of, is_bounded_by_data
from pcrobust.formulas.measured import FunctionMatrices, fit_to_samples
from pcrobust.formulas.parts import SavedFit, parts_of
from pcrobust.formulas.values import evaluate
from pcrobust.io.formulas import decode_formulas, encode_formulas
from pcrobust.models import functions
from pcrobust.models.functions import ModelFunction, as_member
from pcrobust.verifier import formula as F

BOX = Parameters({"v": (0, 1)})
LINE = np.linspace(-1, 1, 201)[:, None]
CELLS = [(0, 1), (0.5, 0.5), (0.25, 0.25), (0.125, 0.125), (0.1, 2**-8), (0.6, 2**-5), (0.3, 0)]


def measured(f):
    return F.measured(FunctionMatrices(ModelFunction(lambda v: (f(v), 1), BOX, 0, None), BOX, None))


def sampled(v, values, degree=None):
    values = np.reshape(values, (-1, 1, 1))
    return F.measured(fit_to_samples(np.reshape(v, (-1, 1)), values, BOX, degree, 1))


def on(formula, centre, reach):
    return enclose(formula, BOX, np.array([centre]), np.array([reach]), 4)


def radius_around(f, formula, centre, reach):
    enclosure, v = on(formula, centre, reach), (1 + centre + reach * LINE[:, 0]) / 2
    assert grounds_of(formula, BOX) == "measured"
    assert (
        np.abs(Polynomial.of(enclosure.numerator)(LINE)[:, 0, 0] - f(v)) <= enclosure.radius[0, 0]
    ).all()
    return enclosure.radius[0, 0]


def table(v):
    return np.interp(v, [0, 0.55, 1], [0.3, 0.25, -0.1])


def step(v):
    return 1.0 * (v > 0.55)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
@pytest.mark.parametrize("f", [np.exp, table, step])
def test_a_function_is_fitted_box_by_box(f, unit):
    formula = measured(lambda v: unit * f(v))
    radii = [radius_around(lambda v: unit * f(v), formula, *cell) / unit for cell in CELLS]
    assert max(radii[-2:]) < 1e-9
    assert radii[-3] < (3 if f is step else 2e-3)


def test_a_full_memory_hides_no_error(monkeypatch):
    formula = measured(step)
    monkeypatch.setattr(functions, "_CACHE_BYTES", 0)
    assert radius_around(step, formula, 0.1, 2**-12) >= 1


def test_a_spike_counts_once_it_is_seen():
    formula = measured(lambda v: v + (abs(v - 0.6) < 1e-9))
    assert on(formula, 0, 1).radius[0, 0] < 1e-9
    formula.data(np.array([[0.6]]))
    assert on(formula, 0, 1).radius[0, 0] >= 2 > 1e-9 > on(formula, -0.75, 0.25).radius[0, 0]


def test_only_a_function_is_measured_beyond_its_box():
    formula, samples = measured(lambda v: np.log(1 + v)), sampled([0, 0.5, 1], [1, 2, 3])
    assert radius_around(lambda v: np.log(1 + v), formula, 0, 1.5) < 0.01
    assert on(formula, 0, 4) is on(samples, 0, 1.01) is None
    assert formula.data.observed()[0].min() == 0
    assert is_bounded_by_data(samples)
    assert not is_bounded_by_data(formula)


@pytest.mark.parametrize("degree", [2, 5])
def test_the_allowance_of_samples_is_twice_the_error_of_leaving_one_out(degree):
    v = np.linspace(0, 1, 6)
    misses = []
    for i in range(1, 5):
        rest = np.delete(v, i)
        misses.append(np.polyval(np.polyfit(rest, table(rest), min(degree, 4)), v[i]) - table(v[i]))
    formula = sampled(v, table(v), degree)
    allowance = formula.data.patches[0].allowance.item()
    assert 2 <= allowance / np.abs(misses).max() <= 3
    assert "6 samples" in parts_of(formula)[0].condition()


def test_few_or_distant_samples_get_a_wider_allowance():
    two = sampled([0, 1], [1, 2])
    assert on(two, 0, 1).radius >= 0.2
    assert "two values of v" in parts_of(two)[0].condition()
    assert on(sampled([0, 0.5, 1], [1, 2, 3]), 0, 1).radius < 1e-10
    v = np.linspace(0, 0.4, 6)
    radius_around(np.exp, sampled(v, np.exp(v), 2), 0, 1)


def test_a_grid_does_not_hide_the_error_between_its_levels():
    box = Parameters({"a": (0.1, 2), "b": (1, 2)})
    x = np.array([(a, b) for a in np.linspace(0.1, 2, 4) for b in np.linspace(1, 2, 5)])
    part = fit_to_samples(x, np.sin(2 * x[:, :1, None]) + x[:, 1:, None], box, None, 1)
    between = np.column_stack([np.linspace(0.1, 2, 50), np.ones(50)])
    error = np.abs(part(between)[:, 0, 0] - np.sin(2 * between[:, 0]) - 1).max()
    assert 0.01 < error < part.patches[0].allowance


@pytest.mark.parametrize(("dimension", "count"), [(1, 8), (2, 12), (3, 60)])
def test_scattered_samples_allow_for_their_gaps(dimension, count):
    def f(x):
        return 1 / (0.5 + x.mean(axis=1))[:, None, None]

    rng, box = np.random.default_rng(0), Parameters(dict.fromkeys("abc"[:dimension], (0, 1)))
    everywhere = np.clip(rng.uniform(-0.3, 1.3, (500, dimension)), 0, 1)
    for x in rng.uniform(0, 1, (5, count, dimension)):
        part = fit_to_samples(x, f(x), box, None, 1)
        error = np.abs(part(everywhere) - f(everywhere)).max()
        assert error < part.patches[0].allowance < 200 * error


def test_the_entry_that_moves_a_pole_is_blamed():
    v = np.linspace(0, 1, 7)
    values = np.array([[[-1, 100 * step(x)], [0, table(x) - 1]] for x in v])
    formula = F.measured(fit_to_samples(v[:, None], values, BOX, 2, values.shape[1]))
    words = blame(
        formula, BOX, np.array([-0.5]), np.zeros(1), lambda A: np.linalg.eigvals(A).real.max(axis=1)
    )
    assert "A[1, 1]: add samples near v = 0.25" in words


@pytest.mark.parametrize(("after", "verdict"), [(0.15, "stable"), (0.01, "unknown")])
def test_a_jump_is_borne_or_named(after, verdict):
    def model(v, k):
        return [[0, 1], [-k, -0.3 if v < 0.55 else -after]], None

    with pytest.warns(pr.AccuracyWarning):
        plant = pr.Plant.from_function(model, {"v": (0, 1), "k": (1, 1.2)}, dt=0)
    certificate = pr.certify(plant, time_limit=100)
    assert certificate.verdict == verdict
    if verdict == "stable":
        assert certificate.verify()
    else:
        assert re.search(r"A\[1, 1\]: the model jumps.* v = 0.5[45]", certificate.reason)


def test_a_derived_fit_inherits_the_error_of_samples():
    v = np.linspace(0, 1, 7)
    formula = sampled(v, table(v), 2)
    assert fit(3 * formula, BOX, None).errors == pytest.approx(3 * fit(formula, BOX, None).errors)


def test_a_model_may_give_outputs():
    assert as_member((2, 3, 4)).system.tolist() == [[2, 3], [4, 0]]
    assert as_member((np.eye(2), None, [1, 2], 0)).sizes == (2, 0, 1)
    assert as_member(scipy.signal.StateSpace(2, 3, 4, 5)).dt == 0
    system = as_member(control.ss(2, 3, 4, 5, None, outputs=["level"]))
    assert (system.dt, system.names.outputs, system.system[1, 1]) == (None, ("level",), 5)
    with pytest.raises(pr.InputError, match="C must have shape"):
        as_member((np.eye(2), None, [1, 2, 3]))


def old_fit(has_allowance):
    top = Polynomial(np.array([[0], [1]]), np.array([[[Fraction(1, 3)]], [[Fraction(2)]]]))
    bottom = Polynomial(np.array([[0], [1]]), np.array([1, 0.25]))
    return F.measured(SavedFit(BOX, top, bottom, np.array([[0.1]]), has_allowance))


def test_an_old_fit_has_an_allowance_only_for_new_proofs():
    alone, allowed = on(old_fit(False), 0, 1), on(old_fit(True), 0, 1)
    grounds = grounds_of(old_fit(False), BOX)
    assert (grounds, alone.radius, alone.denominator.coefficients[1]) == ("measured", 0, 0.25)
    assert allowed.radius >= 0.2
    assert "about the saved fit" in parts_of(old_fit(False))[0].condition()


def everything():
    v, grid = F.parameter("v"), np.linspace(0, 1, 7)
    M = F.block([[v * Fraction(1, 3), F.apply("sin", v)], [F.power(v + 1, Fraction(0.3)), 2]])
    pieces = F.apply("select", v - 0.5, F.apply("maximum", v, 0.7), 1)
    square = F.polynomial(Polynomial(np.array([[0], [2]]), np.ones((2, 1, 1))), [v])
    plain = F.apply("expm", M @ M.T) + F.apply("inverse", M + 5 * np.eye(2)) * pieces * square
    parts = [measured(table), sampled(grid, table(grid)), old_fit(False), old_fit(True)]
    return [plain, M, *parts, F.zeros(0, 2)]


def through_json(formulas, **options):
    return decode_formulas(json.loads(json.dumps(encode_formulas(formulas, **options))), BOX)


def conditions(formula):
    return [part.condition() for part in parts_of(formula)]


def test_a_file_gives_the_same_enclosures_and_saves_again_unchanged():
    formulas = everything()
    before = [on(formula, *cell) for formula in formulas[:-1] for cell in CELLS]
    loaded = through_json(formulas)
    after = [on(formula, *cell) for formula in loaded[:-1] for cell in CELLS]
    for first, second in zip(before, after, strict=True):
        assert np.array_equal(first.radius, second.radius)
        assert np.array_equal(first.numerator.coefficients, second.numerator.coefficients)
    assert encode_formulas(loaded) == encode_formulas(formulas)
    assert list(map(conditions, loaded)) == list(map(conditions, formulas))
    assert loaded[1] in F.nodes(loaded[:1])
    assert loaded[-1].shape == (0, 2)
    assert loaded[2].data(np.array([[0.8]]))[0, 0, 0] == pytest.approx(table(0.8), abs=1e-12)


def test_a_counterexample_survives_among_many_values():
    formula, v = measured(np.exp), np.linspace(0, 1, 12_000)[:, None]
    formula.data(v)
    (loaded,) = through_json([formula], keep=[{"v": v[6000, 0]}])
    x, values = loaded.data.observed()
    assert len(x) < 3000
    assert values[x[:, 0] == v[6000], 0, 0] == np.exp(v[6000])
    assert encode_formulas([loaded]) == encode_formulas([formula], keep=[{"v": v[6000, 0]}])


@pytest.mark.parametrize("index", [2, 3])
def test_an_allowance_that_the_values_contradict_is_refused(index):
    data = encode_formulas([everything()[index]])
    patch = data["nodes"][0]["data"]["patches"][0]
    patch["allowance"] = (np.array(patch["allowance"]) / 3).tolist()
    with pytest.raises(pr.InputError, match="contradicts"):
        decode_formulas(data, BOX)


def test_a_damaged_file_is_refused_or_still_means_something(seed=0):
    rng, text, refused = np.random.default_rng(seed), json.dumps(encode_formulas(everything())), 0
    junk = [None, -1, 0, 1, 3, 400, 10**12, 1e308, float("nan"), "1/0", "expm", "add", [], {}, True]
    for _ in range(200):
        data = json.loads(text)
        parent, key = data, "nodes"
        while isinstance(parent[key], list | dict) and parent[key] and rng.random() < 0.9:
            parent = parent[key]
            keys = list(parent if isinstance(parent, dict) else range(len(parent)))
            key = keys[rng.integers(len(keys))]
        parent[key] = junk[rng.integers(len(junk))]
        try:
            formulas = decode_formulas(data, BOX)
        except pr.InputError:
            refused += 1
            continue
        for formula, value in zip(formulas, evaluate(formulas, {"v": np.ones(1)}), strict=True):
            assert value.shape[1:] == formula.shape
            on(formula, 0, 1)
    assert refused > 150
