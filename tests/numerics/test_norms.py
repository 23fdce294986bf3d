"""Frequency responses and H∞ norms, against python-control and closed forms."""

import control
import numpy as np
import pytest
from hypothesis import given
from scipy.linalg import block_diag

from pcrobust.numerics.norms import largest_singular_value
from pcrobust.systems.timebase import TimeBase

from support import periods, rngs

CONTINUOUS = TimeBase.of(0)


def stable_stack(rng, dt, count=4):
    n, m, p = rng.integers(1, [8, 4, 4])
    A = rng.normal(size=(count, n, n))
    growth, room = TimeBase.of(dt).worst_growth(A)[:, None, None], 10 ** rng.uniform(-4, 0)
    A = A / (growth * (1 + room)) if dt else A - (growth + room) * np.eye(n)
    B, C, D = (rng.normal(size=(count, *shape)) for shape in [(n, m), (p, n), (p, m)])
    return A, B, C, D * rng.choice([0, 1, 30])


def peak(time, *system):
    [gain], [frequency] = time.peak_gain(*(np.array(M, float, ndmin=3) for M in system))
    return gain, frequency


@given(rngs, periods)
def test_a_peak_reaches_python_controls_norm_and_is_attained(rng, dt):
    time, stack = TimeBase.of(dt / 4), stable_stack(rng, dt)
    gains, frequencies = time.peak_gain(*stack)
    expected = [control.linfnorm(control.ss(*M, dt), 1e-12)[0] for M in zip(*stack, strict=True)]
    # In discrete time python-control now and then stops a little below the peak.
    assert (gains >= (1 - 1e-8) * np.array(expected)).all()
    attained = largest_singular_value(time.response(*stack, frequencies[:, None]))
    np.testing.assert_allclose(attained[:, 0], gains, rtol=1e-8)
    assert (time.peak_gain(*stack, rough=True)[0] <= gains).all()


@given(rngs, periods)
def test_a_response_is_python_controls(rng, dt):
    stack, frequencies = stable_stack(rng, dt, count=1), np.array([0.1, 2.0])
    expected = control.ss(*(M[0] for M in stack), dt / 4).frequency_response(frequencies).frdata
    [found] = TimeBase.of(dt / 4).response(*stack, frequencies)
    np.testing.assert_allclose(found, np.moveaxis(expected, -1, 0), rtol=1e-8)


@given(rngs, periods)
def test_a_peak_is_free_of_units(rng, dt):
    time, (A, B, C, D) = TimeBase.of(dt), stable_stack(rng, dt)
    states, (into, out, rate) = 10 ** rng.uniform(-9, 9, A.shape[-1]), 10 ** rng.uniform(-9, 9, 3)
    rate = 1 if dt else rate
    scaled = rate * A * states / states[:, None], rate * into * B / states[:, None]
    found, _ = time.peak_gain(*scaled, out * C * states, into * out * D)
    np.testing.assert_allclose(found, into * out * time.peak_gain(A, B, C, D)[0], rtol=1e-7)


@pytest.mark.parametrize("damping", [0.5, 1e-3, 1e-9])
def test_a_resonance_has_its_closed_form(damping):
    A = [[0, 1], [-1e8, -2e4 * damping]]
    gain, frequency = peak(CONTINUOUS, A, [[0], [1e8]], [[1, 0]], 0)
    assert gain == pytest.approx(1 / (2 * damping * np.sqrt(1 - damping**2)), rel=1e-8)
    assert frequency == pytest.approx(1e4 * np.sqrt(1 - 2 * damping**2), rel=1e-4)


def test_peaks_at_the_ends_and_of_nothing():
    assert peak(CONTINUOUS, -1, 1, -1, 2) == (2, np.inf)
    assert peak(TimeBase.of(0.1), -0.5, 1, 1, 0) == pytest.approx((2, 10 * np.pi))
    assert peak(CONTINUOUS, -np.eye(2), [[1], [0]], [[0, 1]], 0) == (0, 0)


def test_a_gain_that_vanishes_at_zero_at_infinity_and_at_its_repeated_poles():
    """s(s² + 1)/(s + 1)⁴ has no modal form."""
    A = np.eye(4, k=1) - np.eye(4)
    assert peak(CONTINUOUS, A, np.eye(4)[:, 3:], [[-2, 4, -3, 1]], 0)[0] == pytest.approx(0.25)


@pytest.mark.parametrize(("dt", "pole"), [(0, 0), (0, 2), (1, -1), (1, 1), (1, 2)])
def test_a_hidden_unstable_mode_has_an_infinite_gain(dt, pole):
    assert peak(TimeBase.of(dt), np.diag([-0.5, pole]), [[1], [0]], [[1, 0]], 0)[0] == np.inf


@given(rngs, periods)
def test_round_off_between_separate_parts_does_not_disturb_the_peak(rng, dt):
    time, parts = TimeBase.of(dt), [stable_stack(rng, dt, count=1) for _ in range(3)]
    A, B, C, D = (block_diag(*(M[0] for M in each)) for each in zip(*parts, strict=True))
    noise = np.triu(1e-16 * rng.normal(size=A.shape)) + 1e-30 * rng.normal(size=A.shape)
    mixing = np.linalg.qr(rng.normal(size=(B.shape[1],) * 2)).Q
    expected = max(time.peak_gain(*part)[0][0] for part in parts)
    assert peak(time, A + noise, B @ mixing, C, D @ mixing)[0] == pytest.approx(expected, rel=1e-7)
