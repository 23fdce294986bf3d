import control
import numpy as np
import pytest

import pcrobust as pr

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
