"""Random plants, and independent answers to compare with."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from hypothesis import strategies as st

import pcrobust as pr
from benchmarks.cases import MissingDataError, external_file

ROOT = Path(__file__).parents[1]
rngs = st.integers(0, 2**32 - 1).map(np.random.default_rng)
periods = st.sampled_from([1.0, 0.0])


def skip_if_missing(read, *arguments):
    """What `read` finds in the folder PCROBUST_DATA."""
    try:
        return read(*arguments)
    except MissingDataError as error:
        pytest.skip(str(error))


def authors_file(name):
    return skip_if_missing(external_file, f"f16/{name}", "a result file of the paper's authors")


def scalar(a, b=None, /, dt=1, **parameters):
    B = None if b is None else [b]
    return pr.Plant.from_sympy([[a]], B, parameters or {"z": (-1, 1)}, dt=dt)


def random_plant(rng, n=3, m=2, d=1, order=1, dt=1.0, spread=0.05):
    """A polynomial plant, uniform on [−1, 1]ᵈ, whose poles lie around the stability boundary."""
    parameters = {f"p{i}": (-1, 1) for i in range(d)}
    terms = len(pr.Basis(parameters, order))
    A, B = spread * rng.normal(size=(terms, n, n)), spread * rng.normal(size=(terms, n, m))
    solve = scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are
    while True:
        A[0], B[0] = 0.8 * rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, m))
        # A cheap mean member is easy to stabilise, and so are its neighbours.
        if np.linalg.norm(solve(A[0], B[0], np.eye(n), np.eye(m)), 2) < 3:
            break
    return pr.Plant.from_coefficients(A, B, parameters, dt=dt)


def random_weights(rng, n, m):
    root = rng.normal(size=(n + m, n + m))
    joint = root.T @ root / (n + m) + 0.2 * np.eye(n + m)
    return joint[:n, :n], joint[n:, n:], joint[:n, n:]


def random_point(rng, plant):
    return {name: rng.uniform(*ends) for name, ends in plant.box.items()}


def legendre_rule(box, count):
    """(weight, values) of NumPy's Gauss rule for uniform distributions."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    axes = [zip(weights / 2, (a + b + (b - a) * nodes) / 2, strict=True) for a, b in box.values()]
    for point in itertools.product(*axes):
        yield np.prod([w for w, _ in point]), dict(zip(box, (x for _, x in point), strict=True))


def closed(plant, K, values):
    A, B = plant.at(**values)
    return A if K is None else A + B @ np.atleast_2d(K)


def growth(plant, K, values):
    poles = np.linalg.eigvals(closed(plant, K, values))
    return np.abs(poles).max() if plant.dt else poles.real.max()


def scipy_cost(plant, K, Q, R, N, X0, count=24):
    weight, total = Q + K.T @ R @ K + N @ K + K.T @ N.T, 0.0
    for probability, values in legendre_rule(plant.box, count):
        A = closed(plant, K, values)
        if plant.dt:
            P = scipy.linalg.solve_discrete_lyapunov(A.T, weight)
        else:
            P = scipy.linalg.solve_continuous_lyapunov(A.T, -weight)
        total += probability * np.trace(P @ X0)
    return total


def scipy_gain(A, B, Q, R, N, dt):
    if not dt:
        return -np.linalg.solve(R, B.T @ scipy.linalg.solve_continuous_are(A, B, Q, R, s=N) + N.T)
    P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=N)
    return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)


def assert_close(found, expected, tolerance):
    """Equal to within `tolerance` of the largest expected entry."""
    expected = np.asarray(expected, dtype=float)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())
