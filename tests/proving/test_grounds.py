"""Proofs about formulas that are not rational, and about measured plants."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import pcrobust as pr
from pcrobust.formulas.enclosure import ENCLOSER
from pcrobust.formulas.values import values_at
from pcrobust.io.proofs import decode_proof, encode_proof
from pcrobust.models.arguments import connect
from pcrobust.numerics.budget import Budget
from pcrobust.proving import counterexample
from pcrobust.proving.search import Search
from pcrobust.proving.verification import is_proved
from pcrobust.verifier.claims import Stable
from pcrobust.verifier.factors import factored

from support import growth, periods, rngs, scalar


def oscillator(damping):
    return [[0, 1], [-25, -damping]], [0, 1]


def spotted(rng, shape, excess, dt):
    """A plant whose poles pass the boundary by `excess` at one point, and only very near it."""
    at, width = rng.uniform(-0.9, 0.9), 10 ** rng.uniform(-7, -2)
    bump = {
        "bell": lambda t: np.exp(-t * t),
        "tent": lambda t: np.maximum(1 - abs(t), 0),
        "root": lambda t: 1 / np.sqrt(1 + t**4),
    }[shape]

    def f(z, k):
        worst = -0.2 + (0.2 + excess) * bump((z - at) / width)
        return [[worst, 2 + np.sin(k)], [-2 - np.sin(k), worst]], None

    plant = pr.Plant.from_function(f, {"z": (-1, 1), "k": (0, 1)}, dt=0)
    return (plant.discretize(0.1) if dt else plant), at


shapes = st.sampled_from(["bell", "tent", "root"])


@settings(max_examples=6)
@given(rngs, shapes, st.sampled_from([1e-12, 1e-3]), periods, st.booleans())
def test_a_narrow_unstable_spot_is_never_stable(rng, shape, excess, dt, is_blind):
    plant, at = spotted(rng, shape, excess, dt)
    assert growth(plant, None, {"z": at, "k": 0.5}) > dt
    with pytest.MonkeyPatch.context() as patch:
        if is_blind:
            patch.setattr(counterexample, "worst_member", lambda _, score, x, *rest: (x[0], -1.0))
        certificate = pr.certify(plant, time_limit=0.6)
    assert certificate.grounds == "enclosed"
    assert certificate.verdict != "stable"


@pytest.mark.parametrize("shape", ["bell", "tent"])
def test_enclosures_lead_to_a_narrow_spot(shape):
    plant, at = spotted(np.random.default_rng(1), shape, 0.05, dt=0)
    assert pr.certify(plant).counterexample["z"] == pytest.approx(at, abs=1e-4)


def test_a_narrow_spot_that_stays_stable_is_proved_and_its_proof_is_its_own():
    near, beyond = (spotted(np.random.default_rng(1), "bell", x, dt=0)[0] for x in (-0.01, 0.001))
    certificate = pr.certify(near)
    assert certificate.verify()
    assert not replace(certificate, plant=beyond).verify()


def test_a_jump_is_proved_by_one_matrix_for_both_sides():
    def switched(k, w):
        return [[0, 1], [-w, -np.where(k < 1.07, 0.2, 0.05)]], None

    plant = pr.Plant.from_function(switched, {"k": (0.4, 1.6), "w": (10, 30)}, dt=0)
    assert pr.certify(plant).verify()


@pytest.fixture(scope="module")
def held():
    plant = pr.Plant.from_sympy(
        [[0, 1], ["3*cos(a)/m", 0]], [0, "1/m"], {"a": (0, 2), "m": (0.3, 3)}, dt=0
    )
    certificate = pr.certify(plant.discretize(0.05), [[-6, -3]])
    assert (certificate.grounds, certificate.fit_error) == ("enclosed", 0)
    assert certificate.verify()
    return certificate


@pytest.mark.parametrize(
    "change",
    [
        lambda p: {"kept": p.exponents[:1]},
        lambda p: {"cell": replace(p.cell, centre=p.centre, radius=p.radius / 2)},
        lambda p: {"cell": replace(p.cell, centre=0 * p.centre, radius=3 + p.radius)},
    ],
)
def test_the_recheck_counts_the_remainders(held, change):
    pieces = tuple(replace(piece, **change(piece)) for piece in held.proof.pieces)
    assert not replace(held, proof=replace(held.proof, pieces=pieces)).verify()


def test_a_proof_with_cells_survives_its_encoding(held):
    data = encode_proof(held.proof)
    assert encode_proof(decode_proof(data)) == data
    assert replace(held, proof=decode_proof(data)).verify()
    data["pieces"][0]["cell"] = len(data["cells"])
    with pytest.raises(pr.InputError, match="names cell"):
        decode_proof(data)


def test_the_factors_multiply_to_the_system(held):
    connection = connect(held.plant, held.K)
    x = connection.plant.box.physical(np.array([[0.3, -0.7], [-1, 1]]))
    for loop in connection.disk(), connection.transfer(outputs=["x[0]", "u[0]"]):
        closed = loop.closed(connection.gain)
        F, right = factored(closed.system, ENCLOSER)
        assert F.shape[1] > closed.matrix.shape[1]
        left, system = values_at([F, closed.matrix], closed.box, x)
        assert left @ right.astype(float) == pytest.approx(system)


@pytest.mark.filterwarnings("ignore::pcrobust.AccuracyWarning")
def test_an_allowance_that_cannot_be_borne_names_the_entry_and_the_place():
    v = np.linspace(0, 1, 11)
    members = map(oscillator, 0.02 * (1 + v) - 0.04 * np.exp(-(((v - 0.56) / 0.06) ** 2)))
    plant = pr.Plant.from_samples({"v": v}, *zip(*members, strict=True), dt=0)
    certificate = pr.certify(plant, time_limit=np.inf)
    assert (certificate.verdict, certificate.grounds) == ("unknown", "measured")
    assert "A[1, 1]: add samples near v = " in certificate.reason


def test_a_value_that_is_seen_during_the_proof_counts_against_it():
    def dented(z):
        return 0.5 + 0.1 * (z == 0.123), None

    plant = pr.Plant.from_function(dented, {"z": (-1, 1)}, dt=1)
    search = Search(connect(plant, None).closed(), 1.0)
    assert search.guess(Budget()).verdict == "guessed"
    plant.at(z=0.123)
    assert is_proved(Stable(search.family.system, 1.0), search.decide(Budget()).proof)
    assert Search(search.family, 0.61).decide(Budget(1)).verdict == "unknown"


def test_a_measured_proof_states_its_condition(f16):
    text = str(pr.certify(f16.plant))
    assert "proved for every" not in text
    assert "allowance of the fit to 6 samples" in text
    assert text.isascii()


def test_the_sign_hint_is_true_of_the_samples():
    z = np.linspace(0, 1, 21)
    with pytest.warns(pr.AccuracyWarning):
        plant = pr.Plant.from_samples({"z": z}, 0.5 + 0.9 * (z == 0.5), 1 + 0 * z, dt=1, degree=1)
    assert pr.certify(plant, 0.1).reason == ""
    assert "-K is stable" in pr.certify(plant, 0.45).reason


@pytest.mark.parametrize("A", [[[0, 1], [0, 0]], [[0, 1], ["-k", 0]], [[0, 1], [0, "-k"]]])
def test_a_held_pole_on_the_boundary_is_unstable(A):
    plant = pr.Plant.from_sympy(A, [0, 1], {"k": (1, 2)}, dt=0)
    assert pr.certify(plant).verdict == pr.certify(plant.discretize(0.1)).verdict == "unstable"


def test_a_margin_of_a_formula_is_about_the_formula():
    bounds = pr.stability_margin(scalar("exp(z)/9"))
    assert bounds.lower <= np.log(9) <= bounds.upper <= bounds.lower + 1e-4
    assert (bounds.grounds, bounds.verify()) == ("enclosed", True)


@pytest.mark.parametrize("name", ["cart-pole", "quadrotor"])
def test_held_engineering_plants_are_proved(name):
    problem = pr.plants.load(name)
    plant = problem.plant
    A, B = plant.at(**{key: np.mean(ends) for key, ends in plant.box.items()})
    R = problem.R
    P = scipy.linalg.solve_discrete_are(A, B, problem.Q, R)
    certificate = pr.certify(plant, -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
    assert (certificate.grounds, certificate.verify()) == ("enclosed", True)
