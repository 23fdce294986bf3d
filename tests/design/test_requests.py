"""Sensors, weights by name, integrators and schedules, as a user asks for them."""

import io

import control
import numpy as np
import pytest

import pcrobust as pr

import cases
from support import assert_close


def servo():
    A, B = [[0, 1], [0, "-0.5/J"]], [0, "1/J"]
    names = {"states": ["angle", "speed"], "inputs": ["torque"], "outputs": ["acceleration", "sum"]}
    return pr.Plant.from_sympy(A, B, {"J": (1, 3)}, dt=0, C=[A[1], [1, 1]], D=[B[1], 0], **names)


def test_a_weight_on_an_output_brings_its_c_and_d():
    A, B, C, D = np.array([[0, 1], [-1, -0.1]]), [[0], [1]], np.array([[-1, -0.1]]), np.eye(1)
    plant = pr.Plant.from_function(lambda: (A, B, C, D), {}, dt=0, outputs=["force"])
    design = pr.lqr(plant, {"x[0]": 3, "force": 2}, {"u[0]": 0.5})
    expected = control.lqr(A, B, np.diag([3, 0]) + 2 * C.T @ C, 0.5 + 2 * D, 2 * C.T @ D)[0]
    assert_close(design.K, -expected, 1e-7)
    assert pr.expected_cost(plant, design.K, design.Q, design.R) == pytest.approx(design.cost)


def test_other_sensors_of_the_whole_state_give_the_same_loop():
    plain, mixed = pr.lqr(servo(), 1, 1), pr.lqr(servo(), 1, 1, measured=["sum", "speed"])
    assert_close(mixed.K @ [[1, 1], [0, 1]], plain.K, 1e-5)
    assert mixed.controller.measured == ("sum", "speed")


@pytest.mark.parametrize("action", ["angle", [1, 0]])
def test_integrators_are_part_of_the_controller(action):
    plant = servo().discretize(0.1)
    design = pr.lqg(plant, 1, 1, 0.1, 0.1, measured=["angle"], integral_action=action)
    assert design.controller.A.shape == (3, 3)
    for each in (plant, design.plant):
        assert pr.certify(each, design.controller).verify()
        cost = pr.expected_cost(each, design.controller, 1, 1, W=0.1, V=0.1)
        assert cost == pytest.approx(design.cost)
    names = {"inputs": ["torque"], "outputs": ["angle"]}
    member = control.ss(*plant.at(J=3), [[1, 0]], 0, 0.1, **names)
    loop = control.interconnect([member, design.to_control()], inplist=["r[0]"], outlist=["angle"])
    assert control.dcgain(loop) == pytest.approx(1)


def test_a_simulation_with_noise_confirms_the_cost_and_the_sign():
    plant = pr.Plant.from_sympy([[1.1, 0.2], [0, 0.7]], [0, "b"], {"b": (0.8, 1.2)}, dt=0.1)
    design = pr.lqg(plant, [1, 2], 0.5, W=[0.1, 0.3], V=0.2, measured=["x[0]"])
    rng, costs = np.random.default_rng(0), []
    nodes, shares = np.polynomial.legendre.leggauss(3)
    for b in 1 + 0.2 * nodes:
        A, B = plant.at(b=b)
        member = control.ss(
            A,
            np.hstack([B, np.eye(2, 3)]),
            np.vstack([[1, 0], np.eye(2)]),
            np.eye(3, 4, k=3),
            0.1,
            inputs=["u[0]", "w0", "w1", "v"],
            outputs=["x[0]", "first", "second"],
        )
        loop = control.interconnect(
            [member, design.to_control()],
            inplist=["w0", "w1", "v"],
            outlist=["first", "second", "u[0]"],
        )
        noise = np.sqrt([[0.1], [0.3], [0.2]]) * rng.normal(size=(3, 60_000))
        signals = control.forced_response(loop, U=noise).outputs
        costs.append([1, 2, 0.5] @ np.mean(signals**2, axis=1))
    assert shares @ costs / 2 == pytest.approx(design.cost, rel=0.02)


def test_a_schedule_is_offered_chosen_and_printed():
    assert "schedule=['k']" in str(pr.lqr(cases.two_mass(), 1, 1))
    design = pr.lqr(cases.two_mass(), 1, 1, schedule=["k"])
    assert design.cost < 1.005 * design.lower_bound
    assert "plus z(k) times" in str(design)
    with pytest.raises(pr.InputError, match=r"design\.controller"):
        _ = design.K
    with pytest.raises(pr.InputError, match="value of k is missing"):
        design.controller.at()


def test_a_thin_margin_is_pointed_out_on_any_console():
    stream = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    print(pr.lqr(cases.three_state(), 1, 1), file=stream)
    text = stream.buffer.getvalue().decode()
    assert "disk margin    0.0271, found" in text
    assert "margin=" in text
    assert "margin=" not in str(pr.lqr(servo(), 1, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measured": ["angel"]}, "'angle', 'speed', 'acceleration', 'sum'. Did you mean"),
        ({"measured": ["acceleration"]}, "algebraic loop"),
        ({"measured": []}, "at least one"),
        ({"measured": ["speed"], "integral_action": [1, 0]}, "measured signals only"),
        ({"measured": ["speed"], "integral_action": "angle"}, "measured signals only"),
        ({"measured": ["angle"], "method": "galerkin"}, "whole state"),
        ({"Q": {"angel": 1}}, "Did you mean 'angle'"),
        ({"Q": {"angle": -1}}, "must not be negative"),
        ({"R": {}}, "R must be positive definite"),
        ({"structure": [1, 1, 1]}, "structure must have shape"),
        ({"structure": [0, 0]}, "no entry"),
        ({"margin": 0}, "between 0 and 2"),
        ({"margin": 2}, "between 0 and 2"),
        ({"margin": 0.3, "method": "nominal"}, "needs method='optimal'"),
        ({"schedule": {"j": 1}}, "Did you mean 'J'"),
        ({"schedule": {"J": -1}}, "degree in J"),
        ({"rates": {"J": -1}}, "rate"),
        ({"search_limit": -1}, "search_limit"),
    ],
)
def test_a_bad_request_is_named(options, message):
    with pytest.raises(pr.InputError, match=message):
        pr.lqr(servo(), **{"Q": 1, "R": 1} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"V": 0}, "V must be positive definite"),
        ({"V": [1, 1, 1]}, "V must have shape"),
        ({"W": -1}, "W is a covariance"),
        ({"W": None}, "both noises"),
        ({"controller_states": 0}, "no entry"),
        ({"method": "galerkin"}, "unknown method"),
    ],
)
def test_bad_noises_are_named(options, message):
    with pytest.raises(pr.InputError, match=message):
        pr.lqg(servo(), 1, 1, **{"W": 1, "V": 1} | options)
