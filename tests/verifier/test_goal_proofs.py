"""The proofs in time, under a curve and within a contour: what they must refuse."""

import math
from dataclasses import replace
from fractions import Fraction

import flint
import numpy as np
import pytest
from hypothesis import given

import pcrobust as pr
from pcrobust.goals import Gain, Overshoot, Poles
from pcrobust.models.arguments import connect
from pcrobust.numerics.budget import Budget
from pcrobust.verifier import verify
from pcrobust.verifier.chords import chord
from pcrobust.verifier.claims import ResponseWithin, Stable
from pcrobust.verifier.extent import extent
from pcrobust.verifier.proofs import TimePiece, TimeProof
from pcrobust.verifier.series import Degrees, Series

from support import rngs, scalar

PLANT = pr.Plant.from_transfer("k/(s*(s + 2))", {"k": (1, 6)}, dt=0, inputs=["u"], outputs=["y"])
GOALS = Overshoot("y", 0.4), Gain("u", "y", "9/(s + 3)"), Poles(damping=0.3), Poles(frequency=3)


def proved(goal, dt=0.1):
    [criterion] = goal.criteria(connect(PLANT.discretize(dt) if dt else PLANT, -1))
    claim, proof = criterion.claim(1), criterion.prover(1, 0.9)(Budget()).proof
    assert verify(claim, proof)
    return claim, proof


def whole_box(n=1, step=0.01, order=8):
    return TimeProof((TimePiece(np.zeros(1), np.ones(1), order, step, np.eye(n)),))


@pytest.mark.parametrize("goal", GOALS, ids=str)
def test_a_proof_must_fill_the_box_and_fit_its_claim(goal):
    claim, proof = proved(goal)
    first, *others = proof.pieces
    assert not verify(claim, replace(proof, pieces=tuple(others)))
    assert not verify(
        claim, replace(proof, pieces=(replace(first, radius=first.radius / 2), *others))
    )
    assert not verify(Stable(claim.system, 0.5), proof)


@pytest.mark.parametrize("goal", GOALS, ids=str)
def test_the_users_settings_of_flint_change_nothing(goal):
    claim, proof = proved(goal)
    before = flint.ctx.prec, flint.ctx.cap
    try:
        flint.ctx.prec, flint.ctx.cap = 10, 1
        assert verify(claim, proof) and (flint.ctx.prec, flint.ctx.cap) == (10, 1)
    finally:
        flint.ctx.prec, flint.ctx.cap = before


@pytest.mark.parametrize("step", [0, -0.01, math.nan, math.inf, 1e-300, 1e-25, 3.0, 1e9])
def test_no_step_hides_a_peak(step):
    claim, proof = proved(GOALS[0], dt=0)
    pieces = tuple(replace(piece, step=step) for piece in proof.pieces)
    # The highest overshoot is exp(−π/√5), which is 0.2454.
    assert not verify(replace(claim, upper=Fraction(245, 1000)), TimeProof(pieces))


@pytest.mark.parametrize(
    "T", [np.zeros((2, 2)), np.full((2, 2), np.nan), np.eye(3), np.ones((2, 2))]
)
def test_the_states_must_be_states(T):
    claim, proof = proved(GOALS[0], dt=0)
    assert not verify(claim, TimeProof(tuple(replace(p, coordinates=T) for p in proof.pieces)))


def test_an_unstable_or_marginal_response_has_no_proof():
    for pole, expected in ("-1 + z/4", True), ("1 + z/4", False), ("-z**2", False):
        system = connect(scalar(pole, 1, dt=0), None).transfer().closed(np.zeros((1, 1))).system
        claim = ResponseWithin(system, True, Fraction(0), Fraction(-9), Fraction(9))
        assert verify(claim, whole_box()) == expected


def test_a_sampled_impulse_counts_its_first_sample():
    plant = pr.Plant.from_sympy([["z/4"]], [1], {"z": (-1, 1)}, dt=1, C=[[1]], D=[[3]])
    system = connect(plant, None).transfer().closed(np.zeros((1, 1))).system
    for start, limit, expected in [
        (0, 2.9, False),
        (0, 3.1, True),
        (1, 0.9, False),
        (1, 1.1, True),
        (2, 0.24, False),
        (2, 0.26, True),
    ]:
        claim = ResponseWithin(system, True, Fraction(start), None, Fraction(limit))
        assert verify(claim, whole_box()) == expected
    assert not verify(replace(claim, start=Fraction(-1), upper=Fraction(9)), whole_box())


def test_a_band_counts_up_to_its_very_ends():
    """The gain from u to y is 1/|1 + 2jω/k − ω²/k|. It rises on this band for the highest k."""
    claim, proof = proved(Gain("u", "y", 1.1, band=(0.5, 0.9)), dt=0)
    highest = 1 / abs(1 + 1.8j / 6 - 0.81 / 6)
    assert not verify(replace(claim, numerator=(Fraction(highest * (1 - 1e-9)),)), proof)
    for band in (0.5, 2), (0.5, math.inf), (0.9, 0.5), (math.nan, 0.9), (0.5, math.nan):
        assert not verify(replace(claim, band=band), proof)


@given(rngs)
def test_the_extent_of_a_series_holds_its_values(rng):
    dimension, order = int(rng.integers(1, 6)), int(rng.integers(2, 6))
    rows = rng.multinomial(order, np.ones(dimension + 1) / (dimension + 1), 12)[:, 1:]
    degrees = np.unique(np.vstack([np.zeros(dimension, int), rows]), axis=0)
    c = rng.normal(size=(len(degrees), 1, 3))
    least, most = extent(Series(Degrees.of(degrees, order), c, np.zeros((1, 3))), 0, 0)
    angles = np.pi * np.vstack([rng.random((300, dimension)), rng.integers(0, 2, (64, dimension))])
    values = np.cos(angles[:, None] * degrees).prod(axis=-1) @ c[:, 0]
    assert (least <= values).all() and (values <= most).all()
    assert (most - least <= 2 * np.abs(c[1:, 0]).sum(axis=0) + 1e-6).all()


@given(rngs)
def test_a_chord_holds_its_function(rng):
    t0, width = rng.uniform(0, 1), 10 ** rng.uniform(-4, -1)
    start, end, radius = chord(lambda t: (3 * t).sin() / (1 + t * t), t0, t0 + width)
    t = np.linspace(t0, t0 + width, 101)
    assert np.abs(np.sin(3 * t) / (1 + t * t) - np.linspace(start, end, 101)).max() <= radius
    assert radius < 5 * width**2
    assert chord(lambda t: 1 / t, -width, width).radius == math.inf
