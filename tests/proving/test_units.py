"""No verdict depends on units, or on round-off."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import pcrobust as pr
from pcrobust.models.arguments import connect
from pcrobust.numerics.scaling import state_scales
from pcrobust.proving.counterexample import confirmed_pole

from support import rngs, scalar

GAINS = {"stable": [[-30, -6, -1]], "unstable": [[-3.2, -6, -1]]}


def in_units(rng, kind, verdict):
    """A pendulum behind a lag, with each state, the input, time and each parameter in any unit."""
    x, (u, t, a, b) = 10.0 ** rng.integers(-9, 10, 3), 10.0 ** rng.integers(-9, 10, 4)

    def f(p, q):
        p, q = p / a, q / b
        pull = p if kind == "exact" else np.sqrt(p * p + 0.01)
        A, B = np.array([[0, 1, 0], [pull, 0, 1 / q], [0, 0, -20]]), np.array([[0], [0], [20]])
        return t * A * x[:, None] / x, t * B * x[:, None] / u

    parameters = {"p": (a, 2 * a), "q": (0.5 * b, 1.5 * b)}
    plant = pr.Plant.from_function(f, parameters, dt=0, trace=kind != "measured")
    return plant.discretize(0.01 / t) if kind == "held" else plant, u * np.array(GAINS[verdict]) / x


@pytest.mark.parametrize("kind", ["exact", "enclosed", "held", "measured"])
@settings(max_examples=6)
@given(rng=rngs, verdict=st.sampled_from(list(GAINS)))
def test_units_change_no_verdict(kind, rng, verdict):
    certificate = pr.certify(*in_units(rng, kind, verdict))
    assert (certificate.verdict, certificate.verify()) == (verdict, verdict == "stable")
    assert certificate.grounds == kind.replace("held", "enclosed")


@given(rngs)
def test_round_off_between_axes_does_not_disturb_their_scales(rng):
    axis = np.array([[0, 1, 0, 0], [0, 0, 9.81, 0], [0, 0, 0, 1], [-40, -50, -200, -20]])
    A = np.kron(np.eye(3), axis)
    noise = 1e-16 * rng.normal(size=A.shape) * (rng.random(A.shape) < 0.4) * (A == 0)
    units = 10.0 ** rng.uniform(-9, 9, len(A))
    scales = state_scales((A + noise) * units[:, None] / units) / units
    sizes = np.abs(A + noise) * scales / scales[:, None]
    assert 0.2 < sizes[A != 0].min() < sizes.max() < 100


@pytest.mark.parametrize("rate", [1e-9, 1, 1e9])
def test_a_slow_pole_beside_a_fast_one(rate):
    def plant(slow):
        A = rate * sympy.Matrix([["-1e9*r", 0], [1, slow]])
        return pr.Plant.from_sympy(A, None, {"r": (0.9, 1.1)}, dt=0)

    assert pr.certify(plant(-1e-7)).verify()
    assert pr.certify(plant(0)).verdict == pr.certify(plant(1e-7)).verdict == "unstable"


def repeated(pole):
    s, A = sympy.Symbol("s"), sympy.Matrix(np.eye(6, k=-1, dtype=int))
    A[0, :] = -sympy.Matrix([sympy.Poly((s - pole) ** 6).all_coeffs()[1:]])
    return pr.Plant.from_sympy(A, None, {"b": (0, 1)}, dt=1)


def test_ill_conditioned_poles_are_no_counterexample():
    plant = repeated(sympy.Rational(999, 1000))
    assert np.abs(np.linalg.eigvals(plant.at(b=0)[0])).max() > 1
    assert pr.certify(plant, time_limit=np.inf).verdict != "unstable"
    assert pr.certify(repeated(sympy.S(1))).verdict == "unstable"


def test_a_counterexample_is_confirmed_to_the_last_bit():
    closed = connect(scalar("z", z=(0, 2)), None).closed()
    assert confirmed_pole(closed, 1.0, np.array([1.0])) == 1
    assert confirmed_pole(closed, 1.0, np.array([1 - 2**-53])) is None
