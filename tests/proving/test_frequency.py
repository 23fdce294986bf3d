"""The proof in frequency: its polynomials are right, and it passes no claim that is false."""

import json
from dataclasses import replace
from fractions import Fraction

import control
import numpy as np
import pytest
from hypothesis import given, settings

import pcrobust as pr
from benchmarks.jobs import JOBS, controller_of, plant_of
from pcrobust.formulas.enclosure import ENCLOSER
from pcrobust.io.proofs import decode_proof, encode_proof
from pcrobust.models.arguments import connect
from pcrobust.numerics.budget import Budget
from pcrobust.proving.frequency import Expansions, FrequencySearch
from pcrobust.verifier import formula, verify
from pcrobust.verifier.claims import CostAtMost, GainAtMost, Stable
from pcrobust.verifier.frequency import AxisTest
from pcrobust.verifier.proofs import Axes, AxisProof, FrequencyProof
from pcrobust.verifier.transfer import Polynomials

from support import periods, rngs, scalar


def searched(family, limit=None, bound=None):
    """What the search in frequency finds by itself."""
    bound = family.time.edge if bound is None else bound
    search = FrequencySearch(Expansions(family, bound, limit is not None), AxisTest(limit or 1.0))
    budget = Budget().at_most(5)
    while not (finding := search.step(budget)):
        pass
    return finding


def open_loop(plant):
    connection = connect(plant, None)
    return connection.transfer().closed(connection.gain)


def random_loop(rng, dt, is_rational):
    """Two inputs and outputs, through a controller with a state. It is most often stable."""
    A = rng.normal(size=(3, 3, 3)) * [[[0.4]], [[0.1]], [[0.1]]]
    A[0] -= 1.5 * np.eye(3)
    B, C, D = rng.normal(size=(3, 2)), rng.normal(size=(2, 3)), rng.normal(size=(2, 2))

    def f(p, q):
        return A[0] + A[1] * (p if is_rational else np.sin(p)) + A[2] / (3 + q), B * (2 + q), C, D

    plant = pr.Plant.from_function(f, {"p": (-1, 1), "q": (-1, 1)}, dt=0)
    law = pr.Controller(-1, 0.1 * rng.normal(size=(1, 2)), 0.1 * rng.normal(size=(2, 1)), 0)
    law = pr.Controller(-0.5, law.B, law.C, 0, measured=plant.outputs)
    connection = connect(plant.discretize(0.3 * dt) if dt else plant, law)
    return connection.transfer().closed(connection.gain)


@settings(max_examples=8)
@given(rngs, periods)
def test_the_polynomials_are_the_members_transfer_function(rng, dt):
    family = random_loop(rng, dt, is_rational=rng.random() < 0.5)
    piece = replace(Expansions(family, family.time.edge, True).whole, order=6)
    *_, quotient = Polynomials(family.system, family.time.edge, piece, ENCLOSER).quotients
    w, s = rng.uniform(-1, 1, 2), 0.7j
    values = quotient.coefficients
    for x in *w[::-1], s:
        values = values @ x ** np.arange(values.shape[-1])
    radius = quotient.radius @ abs(s) ** np.arange(quotient.radius.shape[1])
    s *= 2.0**piece.scale
    [A], [B], [C], [D] = family.at(w[None])
    G = C @ np.linalg.solve(((1 + s) / (1 - s) if dt else s) * np.eye(len(A)) - A, B) + D
    error = np.abs(G.ravel() * values[0] - values[1:])
    assert (error <= radius[1:] + np.abs(G.ravel()) * radius[0] + 1e-12 * abs(values[0])).all()
    assert radius[0] < 1e-3 * abs(values[0])


@settings(max_examples=6)
@given(rngs, periods)
def test_a_proof_holds_for_no_limit_that_a_member_passes(rng, dt):
    family = random_loop(rng, dt, is_rational=True)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 7)] * 2), axis=-1).reshape(-1, 2)
    peak = max(
        control.linfnorm(control.ss(*M, 0.3 * dt))[0] for M in zip(*family.at(grid), strict=True)
    )
    if family.time.worst_growth(family.at(grid).A).max() < family.time.edge - 0.05:
        proof = searched(family, 1.05 * peak).guess
        assert verify(GainAtMost(family.system, Fraction(1.05 * peak)), proof)
        assert not verify(GainAtMost(family.system, Fraction(0.9999 * peak)), proof)
        assert searched(family, 0.9999 * peak).verdict != "guessed"


SLIVERS = {
    "a resonance": ("1/(s + 1) + 3e-7*w*s/(s**2 + 2e-7*w*s + w**2)", {"w": (31.37, 31.38)}, 1.5),
    "a fast resonance": ("1/(s + 1) + 3e2*s/(s**2 + 2e2*s + 1e16)", {}, 1.5),
    "a slow resonance": ("s/(s + 1) + 3e-13*s/(s**2 + 2e-13*s + 1e-14)", {}, 1.5),
    "a parameter": ("(1 + 0.5/(1 + 1e12*(p - 0.3137)**2))/(s + 1)", {"p": (-1, 1)}, 1.5),
    "a root": ("(1 + 0.5*exp(-1e10*(p - 0.3137)**2))/(s + 1)", {"p": (-1, 1)}, 1.5),
    "both": (
        "1/(s + 1) + 3e-4*s/(s**2 + (2e-4 + 1e6*(p - 0.3137)**2)*s + 900)",
        {"p": (-1, 1)},
        1.5,
    ),
    "Nyquist's frequency": ("0.5/(z - 0.5) + 1.9e-7*p/(z + 0.9999999)", {"p": (0.5, 1)}, 2.2),
}


@pytest.mark.parametrize(("G", "box", "peak"), SLIVERS.values(), ids=SLIVERS)
@pytest.mark.filterwarnings("ignore::pcrobust.AccuracyWarning")
def test_a_sliver_above_a_bound_is_never_missed(G, box, peak):
    """Away from the sliver the gain is at most 1."""
    plant = pr.Plant.from_transfer(G, box, dt=1 if "z" in G else 0)
    family = open_loop(plant)
    assert searched(family, 1.2).verdict != "guessed"
    assert pr.worst_gain(plant, time_limit=1).upper >= 0.999 * peak
    # Nor does the verifier take a proof for the same plant without the sliver.
    proof = searched(open_loop(pr.Plant.from_transfer("1/(s + 1)", box, dt=0)), 1.2).guess
    assert not verify(GainAtMost(family.system, Fraction(1.2)), proof)


z = formula.parameter("z")


@pytest.mark.parametrize(
    "A",
    [
        [[1e-12 - (z - 0.3137) * (z - 0.3137)]],
        [[-(z - 0.3137) * (z - 0.3137)]],
        [[2 + z]],
        [[0, 1], [-1, 1e-12 - (z - 0.3137) * (z - 0.3137)]],
        [[-1, formula.power(z + 0.999, Fraction(1, 2))], [0, -1]],
        [[-1, 1 / formula.apply("cos", 2 * z)], [0, -1]],
    ],
)
def test_no_proof_passes_a_member_that_is_unstable_or_undefined(A):
    plant = pr.Plant.from_sympy(-np.eye(len(A)), None, {"z": (-1, 1)}, dt=0)
    good = connect(plant, None).closed()
    bad, proof = replace(good, A=formula.block(A)), searched(good).guess
    assert verify(Stable(good.system, 0), proof)
    assert not verify(Stable(bad.system, 0), proof)
    assert not verify(Stable(bad.system, 0), searched(bad).guess or proof)


def test_a_hidden_unstable_mode_defeats_a_gain():
    def plant(pole):
        return pr.Plant.from_sympy([[-1, 0], [0, pole]], [1, 0], {}, dt=0, C=[1, 0])

    proof = searched(open_loop(plant(-1)), 2).guess
    assert verify(GainAtMost(open_loop(plant(-1)).system, Fraction(2)), proof)
    assert not verify(GainAtMost(open_loop(plant(1)).system, Fraction(2)), proof)


@pytest.mark.parametrize(("dt", "holds", "fails"), [(1, 0.71, 0.69), (0, 0.71, 0.69)])
def test_a_bound_on_the_poles_is_kept(dt, holds, fails):
    family = connect(scalar("0.5 + 0.2*z", dt=dt), None).closed()
    proof = searched(family, bound=holds).guess
    assert verify(Stable(family.system, holds), proof)
    assert not verify(Stable(family.system, fails), proof)


def test_a_damaged_proof_is_refused():
    family = open_loop(pr.Plant.from_transfer("1/(s**2 + c*s + 1)", {"c": (0.5, 1)}, dt=0))
    claim, proof = GainAtMost(family.system, Fraction(3)), searched(family, 3).guess
    saved = json.loads(json.dumps(encode_proof(proof)))
    assert verify(claim, decode_proof(saved))
    [piece] = proof.pieces
    damaged = [
        replace(piece, centres=piece.centres[1:], radii=piece.radii[1:]),
        replace(piece, centres=piece.centres[:, 1:], radii=piece.radii[:, 1:]),
        replace(piece, radii=piece.radii / 2),
        replace(piece, radius=piece.radius / 2),
        replace(piece, scale=10**6),
        replace(piece, centres=piece.centres * np.nan),
    ]
    assert not any(verify(claim, FrequencyProof((each,))) for each in damaged)
    assert not verify(CostAtMost(family.system, np.eye(1), np.eye(1), Fraction(9)), proof)


def test_the_disk_drive_has_its_published_margin():
    """The job states an index of 0.79913 for a margin of 0.5."""
    job = JOBS["disk_drive"]
    margin = pr.disk_margin(plant_of(job), controller_of(job), tolerance=0.1)
    assert margin.upper == pytest.approx(0.5 / 0.79913, rel=1e-3)
    assert margin.upper <= 1.1 * margin.lower


def test_uncoupled_oscillators_are_proved_in_any_units():
    A, box = np.zeros((12, 12), dtype=object), {"z": (0.0002, 0.02)}
    for i, w in zip(range(0, 12, 2), [18.95, 118.76, 332.54, 651.66, 1077.2, 1609.2], strict=True):
        A[i, i + 1], A[i + 1, i], A[i + 1, i + 1] = 1, f"-w{i}**2", f"-2*z*w{i}"
        box[f"w{i}"] = (0.8 * w, 1.2 * w)
    plant = pr.Plant.from_sympy(A, None, box, dt=0)
    certificate, values = pr.certify(plant), {name: ends[0] for name, ends in box.items()}
    assert certificate.verify()
    P, A = certificate.lyapunov(**values), plant.at(**values)[0]
    assert (np.diag(A.T @ P + P @ A) < 0).all()


def three_axes(coupling):
    """Three masses behind one orthogonal mixer, each with its own PD controller."""
    mixer = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]

    def f(a, b):
        A = np.eye(6, k=3)
        A[3, 1] = coupling
        return A, np.vstack([np.zeros((3, 3)), np.diag([a, b, a * b]) @ mixer])

    plant = pr.Plant.from_function(f, {"a": (0.8, 1.2), "b": (0.7, 1.3)}, dt=0)
    return plant, -mixer.T @ np.hstack([np.eye(3), np.diag([1, 2, 3])])


def test_axes_that_hardly_couple_are_proved_one_by_one():
    margin = pr.disk_margin(*three_axes(1e-9))
    s = control.tf("s")
    peak = control.linfnorm(control.feedback(1, 0.8 * (s + 1) / s**2) - 0.5)[0]
    assert isinstance(margin.proof, AxisProof)
    assert margin.lower <= 1 / peak <= 1.001 * margin.lower

    def holds(proof, coupling=1e-9, limit=1 / margin.lower):
        connection = connect(*three_axes(coupling))
        return verify(
            GainAtMost(connection.disk().closed(connection.gain).system, Fraction(limit)), proof
        )

    proof = decode_proof(json.loads(json.dumps(encode_proof(margin.proof))))
    assert holds(proof)
    assert not holds(proof, coupling=0.1)
    assert not holds(proof, limit=0.9999 * peak)
    assert not holds(replace(proof, parts=proof.parts[:2]))
    for change in {"left": proof.axes.left / 2}, {"into": 0 * proof.axes.into}:
        assert not holds(replace(proof, axes=proof.axes._replace(**change)))


@pytest.mark.parametrize(
    ("A", "C", "left", "label"),
    [
        (-1, [[1000], [-1000]], np.ones((1, 2)), 0),
        (1, [[1000]], np.eye(1), np.nan),
        (-1, [[1000]], np.eye(2000), 0),
    ],
)
def test_no_row_is_lost_between_the_axes(A, C, left, label):
    family = open_loop(pr.Plant.from_sympy([[A]], [1], {}, dt=0, C=C))
    proof = searched(open_loop(pr.Plant.from_sympy([[-1]], [1], {}, dt=0)), 2).guess
    weights = np.full(2, 1e-3)
    axes = Axes(left, np.eye(1), np.full(2, label), np.full(1, label), weights, weights)
    assert not verify(GainAtMost(family.system, Fraction(1)), AxisProof(axes, (proof,)))


@pytest.mark.filterwarnings("ignore::pcrobust.AccuracyWarning")
def test_a_gain_near_the_end_of_the_floats_is_still_enclosed():
    plant = pr.Plant.from_sympy([["-a"]], [1], {"a": (0.5, 1.5)}, dt=0, C=[1e125])
    found = pr.worst_gain(plant, time_limit=1)
    assert found.lower == pytest.approx(2e125) and found.upper >= 2e125
