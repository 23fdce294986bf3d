"""Stability while parameters move."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import sympy
from hypothesis import given, settings

import pcrobust as pr
from pcrobust.io.proofs import decode_proof, encode_proof
from pcrobust.models.plant import family_of
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.semidefinite import KroneckerSum, deepest
from pcrobust.proving.rates.search import Decrease
from pcrobust.proving.search import Search
from pcrobust.systems.family import Family
from pcrobust.verifier import motion, verify
from pcrobust.verifier.claims import StableInMotion
from pcrobust.verifier.proofs import MovingProof, Piece

from support import periods, random_plant, rngs, scalar

PERIODS = pytest.mark.parametrize("dt", [None, 0.05])


def spring(dt=None, damping=0.1, **more):
    plant = pr.Plant.from_sympy(
        [[0, 1], ["-k", f"-{damping}"]], [0, 1], {"k": (1, 3), **more}, dt=0
    )
    return plant.discretize(dt) if dt else plant


def pumped(damping, speed):
    """The growth in a period of ẍ + cẋ + kx = 0, with k = 2 + a·sin(2.83t) at the given speed."""
    step, period = 2 * np.pi / 2.83 / 400, np.eye(2)
    for k in 2 + min(speed / 2.83, 1) * np.sin(2.83 * step * np.arange(400)):
        period = scipy.linalg.expm(step * np.array([[0, 1], [-k, -damping]])) @ period
    return np.abs(np.linalg.eigvals(period)).max()


@PERIODS
def test_slow_motion_is_proved_and_the_certificate_says_which(dt):
    certificate = pr.certify(spring(dt), rates={"k": 0.05})
    assert certificate.verdict == "stable"
    assert certificate.rates == {"k": 0.05}
    assert certificate.verify()
    assert "k moves by at most 0.05 a second" in str(certificate)
    assert ("constant within a sample" in str(certificate)) == bool(dt)


@PERIODS
@pytest.mark.parametrize(("damping", "rate"), [(0.1, 3), (0.1, 0.9), (0.01, 0.1), (0.1, math.inf)])
def test_a_parametric_resonance_is_never_stable(dt, damping, rate):
    assert pumped(damping, rate) > 1
    assert pr.certify(spring(dt, damping)).verdict == "stable"
    certificate = pr.certify(spring(dt, damping), rates={"k": rate})
    assert certificate.verdict == "unstable"
    assert certificate.counterexample is None
    assert not certificate.verify()
    assert "the state grows" in str(certificate)


def test_a_failure_without_a_motion_is_unknown():
    certificate = pr.certify(spring(), rates={"k": 0.36})
    assert (certificate.verdict, certificate.proved) == ("unknown", 0)
    assert "stable for constant parameters" in str(certificate)


@PERIODS
def test_a_proof_covers_no_more_than_its_own_rates(dt):
    plant = spring(dt, "c", c=(0.1, 0.11))
    certificate = pr.certify(plant, rates={"k": 0.05})
    for rates in {"k": 3.0}, {"k": math.inf}, {"k": 3.0, "c": 1.0}:
        assert not replace(certificate, rates=rates).verify()
    assert not replace(pr.certify(plant), rates={"k": 3.0}).verify()
    assert not replace(certificate, decay=0.9 if dt else 1).verify()
    [piece] = certificate.proof.pieces
    half = replace(piece, centre=np.array([0.0, 0.5]), radius=np.array([1.0, 0.5]))
    for pieces in (half,), (replace(piece, P=-piece.P),):
        assert not replace(certificate, proof=replace(certificate.proof, pieces=pieces)).verify()


def test_the_proof_of_a_loop_does_not_pass_for_its_mirror_image():
    """With −A and −P the decrease is the same."""
    certificate = pr.certify(scalar("-2 + z", dt=0), rates={"z": math.inf})
    pieces = tuple(replace(piece, P=-piece.P) for piece in certificate.proof.pieces)
    proof = replace(certificate.proof, pieces=pieces)
    assert certificate.verify()
    assert not replace(certificate, plant=scalar("2 - z", dt=0), proof=proof).verify()


def test_pieces_may_not_be_cut_across_a_moving_parameter():
    """Each half of the range bears any motion, but the whole does not."""
    plant, rates, U = spring(damping=0.43), {"k": math.inf}, np.eye(2)
    family, none = family_of(plant), np.zeros((1, 1), dtype=int)
    A, pieces, proofs = [[0, 1], ["-k", -0.43]], [], []
    for centre, k in (-0.5, 1.5), (0.5, 2.5):
        P = np.array([[[np.sqrt(k * k - 0.25) + 0.43**2 / 2, 0.215], [0.215, 1]]])
        half = StableInMotion(
            family_of(pr.Plant.from_sympy(A, None, {"k": (k - 0.5, k + 0.5)}, dt=0)).system,
            0.0,
            rates,
        )
        whole = Piece(np.zeros(1), np.ones(1), none, P, none[0])
        static, supply = motion.decrease(half, U, whole)
        proofs.append(
            Search(Family.of(static), 0).guess(Budget(), Decrease(supply.weight, 0)).guess
        )
        assert verify(half, MovingProof(U, (whole,), (proofs[-1],)))
        pieces.append(replace(whole, centre=np.array([centre]), radius=np.array([0.5])))
    claim = StableInMotion(family.system, 0.0, rates)
    assert not verify(claim, MovingProof(U, tuple(pieces), tuple(proofs)))
    assert pr.certify(plant, rates=rates).verdict == "unstable"


@settings(max_examples=5)
@given(rngs, periods)
def test_a_proved_function_falls_along_random_motions(rng, dt):
    plant, rate = random_plant(rng, n=2, m=1, d=2, dt=dt, spread=0.08), 10 ** rng.uniform(-1, 0.5)
    K = pr.lqr(plant, 1, 1).K
    certificate = pr.certify(plant, K, rates={"p0": rate})
    assert certificate.verify()
    for now, other, share in rng.uniform(-1, 1, (40, 3)):
        A, B = plant.at(p0=now, p1=other)
        step = dt or 1e-6
        moved = A + B @ K if dt else scipy.linalg.expm(step * (A + B @ K))
        ahead = certificate.lyapunov(
            p0=np.clip(now + rate * step * np.sign(share), -1, 1), p1=other
        )
        P = certificate.lyapunov(p0=now, p1=other)
        assert np.linalg.eigvalsh(P)[0] > 0
        assert np.linalg.eigvalsh(P - moved.T @ ahead @ moved)[0] > 0


def test_a_step_is_the_rate_times_the_period():
    """Each member is nilpotent. Two steps multiply the state by 2·sin(step)·2·sin(step)."""
    A = [["-2*sin(a)*cos(a)", "2*cos(a)**2"], ["-2*sin(a)**2", "2*sin(a)*cos(a)"]]
    plant = pr.Plant.from_sympy(A, None, {"a": (0, 0.8)}, dt=0.1)
    assert pr.certify(plant, rates={"a": 1}).verify()
    assert pr.certify(plant, rates={"a": 5.5}).verdict == "unstable"


def test_the_matrix_may_differ_between_values_of_a_constant_parameter():
    """The axes of a thin spiral turn with c, by more than a polynomial of low degree follows."""

    c, k = sympy.symbols("c k")
    turn = sympy.Matrix([[1 - c**2, -2 * c], [2 * c, 1 - c**2]]) / (1 + c**2)
    A = turn * sympy.Matrix([[-1, 12 + k], [0, -1]]) * turn.T
    plant = pr.Plant.from_sympy(A, None, {"c": (-2, 2), "k": (0, 1)}, dt=0)
    certificate = pr.certify(plant, rates={"k": math.inf})
    assert certificate.verify()
    assert len(certificate.proof.pieces) > 1
    assert "the other parameters are constant" in str(certificate)


@PERIODS
def test_decay_holds_along_the_motion(dt):
    def verdict(rate):
        decay = math.exp(-rate * dt) if dt else rate
        return pr.certify(spring(dt, 0.4), rates={"k": 1}, decay=decay).verdict

    assert (verdict(0.03), verdict(0.18)) == ("stable", "unstable")


def test_a_dynamic_controller_and_two_moving_parameters():
    controller = pr.Controller(-5, 1, 8, -2, measured="x[0]", dt=0)
    plant = spring(None, "c", c=(0, 0.2))
    assert pr.certify(plant, controller, rates={"k": 0.2, "c": math.inf}).verify()


@pytest.mark.parametrize("is_sampled", [False, True])
def test_a_scheduled_car_bears_its_acceleration(is_sampled, tmp_path):
    car = pr.plants.load("car-lateral", sampled=is_sampled)
    design = pr.lqr(car.plant, car.Q, car.R, schedule={"v": 2}, rates={"v": 3})
    design.save(tmp_path / "car.json")
    loaded = pr.Design.load(tmp_path / "car.json").certificate
    assert (loaded.verdict, loaded.rates) == ("stable", {"v": 3})


def test_a_destabilising_motion_survives_saving(tmp_path):
    with pytest.warns(pr.StabilityWarning, match="the state grows"):
        design = pr.lqr(spring(), 1e-4, 1, rates={"k": 3})
    design.save(tmp_path / "pumped.json")
    assert str(pr.Design.load(tmp_path / "pumped.json").certificate) == str(design.certificate)


def test_samples_are_proved_within_their_allowance():
    k = np.linspace(1, 3, 15)
    A = np.array([[[0, 1], [-np.sqrt(x), -0.3]] for x in k])
    certificate = pr.certify(pr.Plant.from_samples({"k": k}, A, None, dt=0), rates={"k": 0.5})
    assert certificate.grounds == "measured"
    proof = decode_proof(json.loads(json.dumps(encode_proof(certificate.proof))))
    assert replace(certificate, proof=proof).verify()


def test_a_moving_delay_is_worded_as_what_it_is():
    plant = scalar("-1 + 0.1*z", 1, dt=0).discretize(0.1, delay=(0.01, 0.09))
    certificate = pr.certify(plant, -1, rates={"delay": math.inf})
    assert certificate.verify()
    assert "a delay of their own are not covered" in str(certificate)


def test_an_unstable_member_refutes_any_rate():
    assert pr.certify(scalar("0.5 + 0.6*z"), rates={"z": 1}).counterexample == {"z": 1.0}


def test_a_rate_of_zero_is_a_constant_parameter():
    certificate = pr.certify(spring(damping=1e-3), rates={"k": 0})
    assert certificate.verify()
    assert "every parameter is constant" in str(certificate)


def test_no_time_gives_unknown():
    assert pr.certify(spring(), rates={"k": 0.05}, time_limit=0).verdict == "unknown"


@pytest.mark.parametrize(
    ("rates", "words"),
    [
        ({"kk": 1}, "kk"),
        ({"k": -1}, "negative"),
        ({"k": -math.inf}, "rates"),
        ({"k": math.nan}, "rates"),
        ({"k": (0, 1)}, "rates"),
        (3, "must map"),
    ],
)
def test_bad_rates_are_named(rates, words):
    with pytest.raises(pr.InputError, match=words):
        pr.certify(spring(), rates=rates)


@settings(max_examples=5)
@given(rngs)
def test_the_deepest_point_is_near_that_of_a_general_solver(rng):
    images = rng.normal(size=(4, 1, 5, 3, 3))
    images = images + images.mT
    images[:, :, 0] += 8 * np.eye(3)
    F = KroneckerSum(np.ones((4, 1, 1)), images)
    mean = F.adjoint(np.tile(np.eye(3), (4, 1, 1))) / 12
    found = deepest(F, np.eye(5)[0] / mean[0], mean, 1.5, Budget(), 0.0)
    model = pr.lmi.Model()
    depth, p = model.scalar("depth"), [model.scalar(f"p{i}") for i in range(5)]
    blocks = [sum(x * image for x, image in zip(p, row, strict=True)) for row in images[:, 0]]
    for block in blocks:
        model.for_all(block >> depth * np.eye(3))
    model.for_all(sum(map(pr.lmi.trace, blocks)) == 12)
    model.maximize(depth)
    best = model.solve().value
    assert 0.6 * best <= found.depth <= best * (1 + 1e-6)


def test_the_f16_bears_its_allowance_while_it_speeds_up(f16):
    design = pr.lqr(f16.plant, f16.Q, f16.R, schedule={"V": 1}, rates={"V": 20})
    assert design.certificate.verify()
