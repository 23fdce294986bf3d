import math
import time
from concurrent.futures import ThreadPoolExecutor

import control
import numpy as np
import pytest

import pcrobust as pr
from pcrobust.plants import f16

from support import assert_close

LEAK = {"leak": (0.4, 0.6)}


def tank(x, u, leak):
    return u - leak * np.sqrt(x)


def tank_system():
    def update(t, x, u, params):
        return tank(x, u, params["leak"])

    return control.nlsys(update, states=["level"], inputs=["flow"], params={"leak": 0.5})


def test_a_function_and_a_control_system_linearise_alike():
    plain = pr.Plant.from_nonlinear(tank, LEAK, x=[4], u=[0], fixed=["x[0]"])
    system = pr.Plant.from_nonlinear(tank_system(), LEAK, x=[4], u=[0], fixed=["level"])
    for plant in (plain, system):
        assert_close(np.hstack(plant.at(leak=0.6)), [[-0.15, 1]], 1e-9)
    assert (system.states, system.inputs) == (("level",), ("flow",))


def test_a_discrete_model_is_trimmed_to_a_fixed_point():
    point = pr.trim(
        lambda x, u, r: r * x * (1 - x) + u, {"r": 2}, x=[0.6], u=[0], fixed=["u[0]"], dt=1
    )
    assert_close([*point.x, *point.A[0]], [0.5, 0], 1e-8)


def test_a_failed_trim_names_the_values():
    with pytest.raises(pr.InputError, match=r"at leak = 0\.6: the trim failed.*u\[0\] at a limit"):
        pr.Plant.from_nonlinear(tank, LEAK, x=[4], u=[1], fixed=["x[0]"], limits={"u[0]": (0, 1.1)})


def test_a_misspelt_key_of_a_control_system_is_not_ignored():
    with pytest.raises(pr.InputError, match="Did you mean 'leak'"):
        pr.Plant.from_nonlinear(tank_system(), {"leek": (0.4, 0.6)}, x=[4], u=[0])


def test_an_actuator_with_a_gap_of_two_microns():
    def actuator(x, u, k):
        return [x[1], (-k * x[0] - 2e-5 * x[1] + 4.425e-19 * (u[0] / (2e-6 - x[0])) ** 2) / 1e-9]

    point = pr.trim(actuator, {"k": 1}, x=[1e-6, 0], u=[1.5], fixed=["x[0]"])
    assert point.u.item() == pytest.approx(math.sqrt(1e-18 / 4.425e-19), rel=1e-12)
    np.testing.assert_allclose(point.A, [[0, 1], [1e9, -2e4]], rtol=1e-8)


SLOPES_AT_ZERO = {
    "sine": (math.sin, 1),
    "upside down": (lambda x: math.sin(math.pi + x), -1),
    "beside a weight": (lambda x: 0.3 * x + ((9.81 + 2 * x) - 9.81), 2.3),
    "saturation": (lambda x: x + 2 * min(max(x, -1), 1), 3),
    "soft saturation": (lambda x: x - 3 * math.tanh(x), -2),
    "dead zone": (lambda x: x - min(max(x, -0.1), 0.1), 0),
    "bump": (lambda x: x - 2 * x * math.exp(-x * x), -1),
    "square root": (lambda x: math.sqrt(1 + x) - 1, 0.5),
    "drag": (lambda x: -x * abs(x), 0),
    "cubic": (lambda x: -(x**3) / (1 + x * x), 0),
    "cosine": (lambda x: 1 - math.cos(x), 0),
}


@pytest.mark.parametrize("name", SLOPES_AT_ZERO)
@pytest.mark.parametrize("offset", [0, 1e-19, 0.7])
def test_a_slope_does_not_depend_on_the_unit(name, offset):
    function, slope = SLOPES_AT_ZERO[name]
    for unit in 10.0 ** np.arange(-12, 13, 1.5):

        def dynamics(x, u, unit):
            return unit * function((x[0] - offset * unit) / unit)

        point = pr.trim(dynamics, {"unit": unit}, x=[offset * unit], u=[])
        assert abs(point.A.item() - slope) <= point.error.item() + 1e-9 * abs(slope) <= 1e-6, unit
        assert slope != 0 or point.A.item() == 0


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-9, 1e9, 1), (1e9, 1e-9, 1e-9), (1e-9, 1e-9, 1e9)])
@pytest.mark.parametrize("second", [1e-9, 1, 1e9])
def test_a_trim_from_zero_does_not_depend_on_the_units(units, second):
    units = np.array(units)

    def pendulum(x, u):
        angle, rate, torque = np.append(x, u) / units
        return second * units[:2] * [rate, torque - 10 * np.sin(angle) - rate * abs(rate) + 2]

    point = pr.trim(pendulum, {}, x=[0, 0], u=[3 * units[2]], fixed=["u[0]"])
    assert_close(point.x / units[:2], [np.pi / 6, 0], 1e-12)
    A = point.A * units[:2] / units[:2, None] / second
    np.testing.assert_allclose(A, [[0, 1], [-10 * np.cos(np.pi / 6), 0]], rtol=1e-8)


def test_drag_gives_no_damping_after_a_search_either():
    def drag(x, u):
        return [x[1], u[0] - x[0] - x[1] * abs(x[1])]

    assert pr.trim(drag, {}, x=[0.3, 0.2], u=[0], fixed=["u[0]"]).A[1, 1] == 0


def test_a_trim_that_is_off_by_a_little_of_a_small_unit_fails():
    with pytest.raises(pr.InputError, match="the trim failed"):
        pr.trim(lambda x, u: x * x / 1e-12 + 1e-12, {}, x=[1e-12], u=[])


@pytest.mark.parametrize(
    ("function", "slopes"),
    [(lambda x: np.maximum(x, -3 * x), [1, -3]), (lambda x: np.sign(x) - x, [1e6, -1])],
)
def test_the_error_spans_a_kink_or_a_jump(function, slopes):
    point = pr.trim(lambda x, u: function(x), {}, x=[0], u=[])
    assert np.abs(point.A - slopes).max() <= point.error.item()


def test_a_model_in_single_precision():
    point = pr.trim(lambda x, u: u - np.exp(x.astype(np.float32)), {}, x=[1], u=[2], fixed=["x[0]"])
    assert abs(point.A.item() + math.e) <= point.error[0, 0] <= 1e-2


def test_a_plain_model_is_called_a_few_times_for_each_variable():
    calls = []

    def pendulum(x, u):
        calls.append(x)
        return [x[1], u[0] - 10 * np.sin(x[0]) - 0.3 * x[1]]

    pr.trim(pendulum, {}, x=[0, 0], u=[0])
    assert len(calls) <= 30


def test_an_interconnection_can_be_linearised_on_threads():
    def slow(t, x, u, params):
        time.sleep(1e-4)
        return params["k"] * x + u

    body = control.nlsys(slow, None, states=1, inputs=["v"], outputs=["x"], params={"k": 1})
    lag = control.ss(-20, 20, 1, 0, inputs=["c"], outputs=["v"])
    system = control.interconnect([body, lag], inplist=["c"], outlist=["x"])
    with ThreadPoolExecutor(4) as pool:
        points = pool.map(lambda k: pr.trim(system, {"k": k}, x=[0, 0], u=[0]), range(8))
        assert_close([point.A[0, 0] for point in points], range(8), 1e-9)


def test_a_slope_is_not_lost_where_a_state_is_a_rounded_zero():
    # The angle of attack crosses zero here, which is a breakpoint of the tables.
    speeds = 895.3901585623 + np.outer([-1, 1], np.logspace(-10, -7, 40)).ravel()
    for V in speeds:
        point = f16.level_flight(V, 6321.68501, 0.2559244032)
        assert -2 < point.A[1, 1] < -1
