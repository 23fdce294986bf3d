"""The engineering plugins, against published figures and their own options."""

import numpy as np
import pytest
import scipy.signal

import pcrobust as pr
from benchmarks.cases import ENGINEERING, textbook_servo
from pcrobust.cli import main

from support import assert_close


def centre(plant):
    return {name: np.mean(ends) for name, ends in plant.box.items()}


@pytest.mark.parametrize("name", ENGINEERING)
def test_each_plant_is_read_in_both_time_bases(name):
    continuous = pr.plants.check(name, sampled=False)
    sampled = pr.plants.check(name, sensors=True)
    assert continuous.plant.dt == 0 < sampled.plant.dt
    assert continuous.plant.box == sampled.plant.box
    assert continuous.measured is None
    assert len(sampled.measured) == len(sampled.V)
    assert "measured" not in str(continuous.plant) + str(sampled.plant)


@pytest.mark.parametrize("name", ENGINEERING)
def test_the_textbook_gain_stabilises_the_central_member(name):
    problem = pr.plants.load(name)
    K = pr.lqr(problem.plant, problem.Q, problem.R, method="nominal", certify=False).K
    A, B = problem.plant.at(**centre(problem.plant))
    assert np.abs(np.linalg.eigvals(A + B @ K)).max() < 1


def test_the_bicycle_balances_itself_between_the_published_speeds():
    """Meijaard and others give 4.292 and 6.024 m/s."""
    plant = pr.plants.load("bicycle", sampled=False).plant
    speeds = [4.29, 4.30, 6.02, 6.03]
    is_stable = [np.linalg.eigvals(plant.at(speed=v)[0]).real.max() < 0 for v in speeds]
    assert is_stable == [False, True, True, False]


def test_the_cart_pole_has_the_published_poles():
    plant = pr.plants.load("cart-pole", sampled=False).plant
    A, _ = plant.at(M=0.5, m=0.2, L=0.3, J=0.006, b=0.1)
    # The tutorial takes 9.8 for the gravity.
    assert sorted(np.linalg.eigvals(A)) == pytest.approx([-5.6041, -0.1428, 0, 5.5651], rel=1e-3)


def test_the_sampled_servo_is_the_textbooks():
    plant = pr.plants.load("delayed-servo").plant
    assert_close(
        np.hstack(plant.at(gain=900, delay=8e-3)), np.hstack(textbook_servo(8e-3, 900)), 1e-12
    )


def test_the_inverters_voltage_arrives_one_sample_late():
    continuous = pr.plants.load("lcl-inverter", sampled=False, grid=4e-3).plant
    sampled = pr.plants.load("lcl-inverter", grid=4e-3).plant
    assert sampled.box["Lgrid"] == (0, 4e-3)
    rates = continuous.at(**centre(sampled))[0][:-1]
    system = rates[:, :-1], rates[:, -1:], np.zeros((1, 11)), np.zeros((1, 1))
    held = np.hstack(scipy.signal.cont2discrete(system, sampled.dt)[:2])
    expected = np.block([[held, np.zeros((11, 1))], [np.zeros((1, 12)), 1]])
    assert_close(np.hstack(sampled.at(**centre(sampled))), expected, 1e-12)


def test_the_noise_of_a_difference_is_the_sum_of_the_noises():
    problem = pr.plants.load("quarter-car", sensors=True)
    assert np.diag(problem.V) == pytest.approx([0.0005**2, 0.002**2 + 0.02**2])


def test_sensors_need_a_sampled_plant():
    with pytest.raises(pr.InputError, match="needs sampled=True"):
        pr.plants.load("buck", sampled=False, sensors=True)


@pytest.mark.parametrize("options", [[], ["--option", "sensors=true"]])
def test_the_command_designs_for_a_plant_by_its_name(options, capsys):
    assert main(["design", "quarter-car", *options]) == 0
    assert ("textbook LQG" in capsys.readouterr().out) == bool(options)
