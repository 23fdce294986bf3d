import io
import sys

import chaospy
import numpy as np
import pytest
import scipy.signal
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from tqdm import tqdm

import pcrobust as pr
from pcrobust.models.plant import family_of
from pcrobust.numerics.budget import Budget
from pcrobust.proving import counterexample
from pcrobust.proving.lyapunov import tester
from pcrobust.proving.worst import Score, survey, worst_member

import cases
from support import closed, growth, periods, random_plant, random_point, rngs, scalar


def assert_proved(plant, K=None, **options):
    certificate = pr.certify(plant, K, **options)
    assert certificate.verdict == "stable"
    assert certificate.verify()
    return certificate


@pytest.mark.parametrize(
    "plant",
    [
        lambda: cases.oliveira(0.4619),
        cases.no_common_lyapunov,
        cases.two_state_continuous,
        cases.two_carts,
        lambda: scalar("0.99999999 - (z - 0.3137)**2/2"),
        lambda: scalar("-k/m", dt=0, k=(1e-3, 1), m=(1e-3, 1e3)),
        lambda: scalar("0"),
        lambda: pr.Plant.from_sympy([[0.5, 100], [0, 0.9]], None, {}, dt=1),
        lambda: pr.Plant.from_sympy([["-1e-3*k", 1], [0, "-1e6*k"]], None, {"k": (1, 9)}, dt=0),
    ],
)
def test_stable_plants_are_proved(plant):
    assert_proved(plant())


@pytest.mark.parametrize(
    "plant",
    [
        lambda: cases.oliveira(1),
        lambda: cases.oliveira(0.46201),
        lambda: scalar("0.5 + 0.6*z"),
        lambda: scalar("1.00000001 - (z - 0.3137)**2"),
        lambda: scalar("z", dt=0, z=(-1, 0)),
    ],
)
def test_unstable_plants_get_a_counterexample(plant):
    plant = plant()
    certificate = pr.certify(plant)
    assert (certificate.verdict, certificate.verify()) == ("unstable", False)
    assert growth(plant, None, certificate.counterexample) >= plant.dt
    poles = np.linalg.eigvals(closed(plant, None, certificate.counterexample))
    assert np.abs(poles - certificate.pole).min() < 1e-9


def planted(rng, kind, d, excess, dt):
    """A plant whose worst pole passes the boundary by `excess` at one point, and only near it."""
    z = sympy.symbols(f"z:{d}")
    at = rng.choice([-1, 1], d) if kind == "corner" else rng.integers(-900, 900, d) / sympy.S(1000)
    drop = sum((x - sympy.S(c)) ** 2 for x, c in zip(z, at, strict=True)) / (4 * d)
    top = sympy.S(int(dt)) + excess - drop
    A = sympy.diag(top, sympy.S(int(dt) - 1) / 2 + z[0] / 4, sympy.S(int(dt) - 1) / 2)
    if kind == "pair":
        turn = sympy.Matrix([[3, 4], [-4, 3]]) / 5
        A[:2, :2] = top * turn if dt else sympy.Matrix([[top, 1], [-1, top]])
    T = sympy.eye(3) + sympy.Matrix(np.triu(rng.integers(-3, 4, (3, 3)), 1))
    T = T * T.T
    return pr.Plant.from_sympy(T * A * T.inv(), None, {str(x): (-1, 1) for x in z}, dt=dt)


kinds = st.sampled_from(["interior", "corner", "pair"])
excesses = st.sampled_from([sympy.S(0), sympy.S(10) ** -13, sympy.S(10) ** -8, sympy.S(10) ** -3])


@settings(max_examples=40)
@given(rngs, kinds, st.integers(1, 3), excesses, periods)
def test_a_planted_unstable_point_is_never_stable(rng, kind, d, excess, dt):
    limit = 30 if excess > 1e-9 else 0.3
    verdict = pr.certify(planted(rng, kind, d, excess, dt), time_limit=limit).verdict
    assert verdict == "unstable" if excess > 1e-9 else verdict != "stable"


@given(rngs, kinds, st.integers(1, 2), excesses, periods)
def test_the_prover_is_sound_without_its_search_for_counterexamples(rng, kind, d, excess, dt):
    plant = planted(rng, kind, d, excess, dt)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(counterexample, "worst_member", lambda _, score, x, *rest: (x[0], -1.0))
        assert pr.certify(plant, time_limit=0.3).verdict == "unknown"


@given(rngs, kinds, st.integers(1, 2), periods)
def test_a_planted_near_miss_is_proved(rng, kind, d, dt):
    assert_proved(planted(rng, kind, d, -(sympy.S(10) ** -3), dt))


@given(rngs, st.integers(1, 3), periods)
def test_the_proofs_matrices_decrease_at_random_points(rng, d, dt):
    plant = random_plant(rng, d=d, order=2, dt=dt, spread=0.01)
    K = pr.lqr(plant, 1, 1, method="nominal", certify=False).K
    certificate = assert_proved(plant, K)
    for values in (random_point(rng, plant) for _ in range(10)):
        P, A = certificate.lyapunov(**values), closed(plant, K, values)
        assert np.linalg.eigvalsh(P)[0] > 0
        assert np.linalg.eigvalsh(P - A.T @ P @ A if dt else -A.T @ P - P @ A)[0] > 0


def test_the_f16_is_proved_open_and_closed(f16):
    assert growth(f16.plant, None, {"V": 400}) == pytest.approx(0.99994, abs=1e-5)
    assert_proved(f16.plant)
    certificate = assert_proved(f16.plant, cases.PAPERS_GAIN)
    assert f"fit error {f16.plant.fit_error:.2g}" in str(certificate)


@settings(max_examples=8)
@given(exponents=st.lists(st.floats(-4, 4), min_size=4, max_size=4))
def test_the_states_units_change_no_verdict(f16, exponents):
    units, speeds = 10.0 ** np.array(exponents), np.linspace(400, 900, 6)
    A, B = map(np.array, zip(*(f16.plant.at(V=V) for V in speeds), strict=True))
    A, B = A * units[:, None] / units, B * units[:, None]
    plant = pr.Plant.from_samples({"V": speeds}, A, B, dt=0.01, degree=5)
    assert_proved(plant)
    assert_proved(plant, cases.PAPERS_GAIN / units)
    assert pr.certify(plant, -cases.PAPERS_GAIN / units).verdict == "unstable"


def test_thirteen_parameters_are_proved():
    assert_proved(pr.plants.load("lateral-aircraft").plant, cases.DESIGNS["aircraft"].K)


def test_many_parameters_near_the_edge_are_proved():
    rng, names = np.random.default_rng(1), [f"p{i}" for i in range(12)]
    A = rng.normal(size=(13, 3, 3)) * np.array([6] + [1] * 12)[:, None, None]
    ends = np.sqrt(3) * (2 * np.indices((2,) * 12).reshape(12, -1).T - 1)
    A *= 0.999 / np.linalg.norm(A[0] + np.tensordot(ends, A[1:], 1), 2, axis=(1, 2)).max()
    assert_proved(pr.Plant.from_coefficients(A, None, dict.fromkeys(names, (-1, 1)), dt=1))


def test_a_flipped_sign_is_pointed_out(f16):
    assert "sign convention" in str(pr.certify(f16.plant, -cases.PAPERS_GAIN))
    assert "sign convention" not in str(pr.certify(scalar("3", 1), 0.1))


def test_rational_entries_are_proved_exactly():
    certificate = assert_proved(scalar("k/m", k=(0, 1), m=(1 + 1e-9, 50)))
    assert certificate.fit_error == 0
    assert pr.certify(scalar("k/m", k=(0, 1), m=(1, 50))).counterexample == {"k": 1, "m": 1}


@pytest.mark.parametrize(("order", "cutoff"), [(5, 0.01), (8, 0.05), (12, 0.2)])
def test_companion_forms_are_proved(order, cutoff):
    A = scipy.signal.tf2ss(*scipy.signal.butter(order, cutoff))[0]
    assert_proved(pr.Plant.from_sympy(A, None, {}, dt=1))


@pytest.mark.parametrize("entry", ["-k**3", "-1/k**3"])
def test_rounding_in_the_polynomials_is_no_counterexample(entry):
    assert pr.certify(scalar(entry, dt=0, k=(1e-3, 1e3)), time_limit=0.5).verdict != "unstable"


def test_a_fast_pole_does_not_make_a_slow_one_unstable():
    assert_proved(pr.Plant.from_sympy([[-1e15, 0], [0, "-k"]], None, {"k": (1, 2)}, dt=0))


def test_decay_is_held_to():
    assert_proved(scalar("z/2"), decay=0.51)
    assert pr.certify(scalar("z/2"), decay=0.49).verdict == "unstable"
    assert_proved(scalar("z - 3", dt=0), decay=1.9)
    assert pr.certify(scalar("z - 3", dt=0), decay=-2.1).verdict == "unstable"


def test_an_unbounded_law_states_its_coverage():
    certificate = assert_proved(scalar("z", z=chaospy.Normal(0, 0.2)))
    assert certificate.coverage == certificate.proved == 0.9999
    assert "0.9999" in str(certificate)


def test_the_true_function_is_searched_where_its_fit_is_blind():
    def spike(z):
        return 0.5 + 0.6 * np.exp(-(((z - 0.3137) / 0.002) ** 2)), None

    plant = pr.Plant.from_function(spike, {"z": (-1, 1)}, dt=1)
    assert plant.fit_error < 1e-6
    assert pr.certify(plant).counterexample["z"] == pytest.approx(0.3137, abs=0.002)


def test_a_value_that_the_fit_saw_refutes_however_little_time_there_is():
    calls = []

    def glitch(z):
        calls.append(z)
        return (1.5 if len(calls) == 30 else 0.5), None

    with pytest.warns(pr.AccuracyWarning):
        plant = pr.Plant.from_function(glitch, {"z": (-1, 1)}, dt=1, degree=1)
    assert pr.certify(plant, time_limit=0).counterexample == {"z": calls[29]}


def test_a_sample_refutes_the_fit_that_smooths_it_away():
    z = np.linspace(0, 1, 21)
    with pytest.warns(pr.AccuracyWarning):
        plant = pr.Plant.from_samples({"z": z}, 0.5 + 0.6 * (z == 0.5), None, dt=1, degree=1)
    certificate = pr.certify(plant)
    assert (certificate.counterexample, certificate.pole) == ({"z": 0.5}, 1.1)


def test_a_poor_fit_of_a_stable_function_is_mended_box_by_box():
    def steep(z):
        return 0.95 * np.tanh(9 * z), None

    with pytest.warns(pr.AccuracyWarning):
        plant = pr.Plant.from_function(steep, {"z": (-1, 1)}, dt=1, degree=1, trace=False)
    assert assert_proved(plant).grounds == "measured"


def test_running_out_of_time_says_how_much_was_proved(monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    # Stable, but so near the edge along a whole circle that no proof ends in time.
    ridge = scalar("1 - 1e-11 - (p**2 + q**2 - 0.5)**2/3", p=(-1, 1), q=(-1, 1))
    certificate = pr.certify(ridge, time_limit=1.5)
    assert (certificate.verdict, certificate.verify()) == ("unknown", False)
    assert 0 < certificate.proved < 1
    assert "proving stability" in stream.getvalue()


def test_an_interrupt_passes_through_and_leaves_no_bar(monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    stream, plant = io.StringIO(), cases.no_common_lyapunov()
    stream.isatty = lambda: True
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        patch.setattr(tester, "judge", interrupted)
        with pytest.raises(KeyboardInterrupt):
            pr.certify(plant)
    assert not tqdm._instances
    assert_proved(plant)


def test_climbing_finds_a_peak_between_the_starts():
    hill = family_of(scalar("1e-9 - (p - 0.123)**2 - (q + 0.456)**2", p=(-1, 1), q=(-1, 1)))
    score = Score(lambda members: members.A[:, 0, 0], work=1e-6)
    z, value, _ = worst_member(hill, score, survey(2, 8), 4, Budget())
    assert value > 0
    assert z == pytest.approx([0.123, -0.456], abs=1e-4)
