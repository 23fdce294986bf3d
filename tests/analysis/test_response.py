import pickle

import numpy as np
import pytest

import pcrobust as pr

import cases
from support import assert_close, closed, legendre_rule, scalar


def stepped(A, x0, steps):
    states = [np.broadcast_to(x0, A.shape[:-1])]
    for _ in range(steps):
        states.append(np.einsum("...ij,...j->...i", A, states[-1]))
    return np.stack(states, axis=-1)


@pytest.mark.parametrize("K", [cases.PAPERS_GAIN, None], ids=["closed", "open"])
def test_the_f16_agrees_with_a_dense_gauss_rule(f16, K):
    shares, points = zip(*legendre_rule(f16.plant.box, 120), strict=True)
    paths = stepped(np.array([closed(f16.plant, K, v) for v in points]), f16.x0, 5000)
    mean = np.tensordot(shares, paths, 1)
    std = np.sqrt(np.tensordot(shares, (paths - mean) ** 2, 1))
    response = pr.simulate(f16.plant, K, f16.x0, 5000)
    assert response.time[-1] == pytest.approx(50)
    for found, expected in zip([*response.mean, *response.std], [*mean, *std], strict=True):
        assert_close(found, expected, 1e-4)


def test_the_papers_manoeuvre(f16):
    response = pr.simulate(f16.plant, cases.PAPERS_GAIN, f16.x0, 3000, outputs=f16.outputs)
    paths = np.array([response.outputs.trajectory(V=V) for V in np.linspace(400, 900, 11)])
    assert np.degrees(paths[:, 2, 0]) == pytest.approx(30)
    assert -23 < paths[:, 0].min() < -17
    assert np.abs(paths[:, 0, 2000:]).max() < 0.2


def test_continuous_time_and_quantiles_have_closed_forms():
    response = pr.simulate(scalar("-a", 1, dt=0, a=(1, 3)), -1, [1], 50, dt=0.04)
    t = response.time[1:]
    assert_close(response.mean[0, 1:], (np.exp(-2 * t) - np.exp(-4 * t)) / (2 * t), 1e-7)
    assert_close(
        response.states.quantile([0.1, 0.5])[:, 0, 1:], np.exp(np.outer([-3.8, -3], t)), 1e-3
    )
    assert_close(response.inputs.mean, -response.mean, 1e-15)
    assert_close(response.inputs.std, response.std, 1e-15)
    assert pr.simulate(scalar("-a", dt=0, a=(1, 3)), None, [1], 50).time[-1] == pytest.approx(2.5)


def test_the_order_rises_with_the_horizon():
    plant = pr.Plant.from_sympy([[0, "w"], ["-w", 0]], None, {"w": (1, 2)}, dt=0)
    short, long = (pr.simulate(plant, None, [1, 0], steps, dt=0.1) for steps in (20, 1500))
    t = long.time[1:]
    assert long.order > 4 * short.order
    assert_close(long.mean[0, 1:], (np.sin(2 * t) - np.sin(t)) / t, 1e-6)
    with pytest.warns(pr.AccuracyWarning, match="converged only"):
        pr.simulate(plant, None, [1, 0], 300, dt=30)


def test_a_given_order_of_an_affine_plant_is_the_surrogate():
    plant, K, x0 = cases.two_mass(), cases.DESIGNS["two_mass"].K, np.array([1.0, 0, 0, 0])
    chaos = stepped(pr.surrogate(plant, 1, 1, order=3).closed_loop(K), np.pad(x0, (0, 12)), 60)
    response = pr.simulate(plant, K, x0, 60, order=3)
    assert_close(response.mean, chaos[:4], 1e-10)
    assert_close(response.std, np.linalg.norm(chaos[4:].reshape(3, 4, -1), axis=0), 1e-10)


def test_a_response_can_be_sent_to_another_process():
    response = pickle.loads(pickle.dumps(pr.simulate(scalar("z/2"), None, [1], 2)))
    assert_close(response.states.trajectory(z=1), [[1, 0.5, 0.25]], 1e-15)


def test_many_parameters():
    names = [f"p{i}" for i in range(10)]
    plant = scalar(" + ".join(names), dt=0, **dict.fromkeys(names, (-0.12, -0.08)))
    response = pr.simulate(plant, None, [1], 20, dt=0.1)
    t = response.time[1:]
    assert_close(
        response.mean[0, 1:], (np.exp(-0.1 * t) * np.sinh(0.02 * t) / (0.02 * t)) ** 10, 1e-6
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": [1, 2]}, "x0 must be a vector of length 1"),
        ({"steps": -1}, "steps must be an integer"),
        ({"steps": 10**12}, "too large"),
        ({"dt": 0.5}, "disagrees"),
        ({"K": 9, "steps": 1000}, "overflows: the loop is unstable at z"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(pr.InputError, match=message):
        pr.simulate(scalar("z/2", 1), **{"K": 0, "x0": [1], "steps": 5, **arguments})


def test_sobol_indices_of_a_product():
    # The cost is pq/2, whose variance splits as 3 : 12 : 1/9 over p, q and their interaction.
    plant = scalar("-1/(p*q)", 1, dt=0, p=(5, 7), q=(2, 4), idle=(0, 1))
    indices, total = pr.sobol_indices(plant, 0, 1, 1), 15 + 1 / 9
    assert indices.first == pytest.approx({"p": 3 / total, "q": 12 / total, "idle": 0})
    assert indices.total == pytest.approx({"p": 1 - 12 / total, "q": 1 - 3 / total, "idle": 0})
    with pytest.raises(pr.InputError, match="unstable at"):
        pr.sobol_indices(plant, 1, 1, 1)
