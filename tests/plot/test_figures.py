import numpy as np
import pytest
from matplotlib import pyplot

import pcrobust as pr

import cases
from support import assert_close, scalar


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def test_the_gains_norm_rises_as_in_the_paper(f16):
    given = pyplot.subplots()[1]
    assert pr.plot.gain_norm(f16.plant, f16.Q, f16.R, ax=given) is given
    norms = [71.4840, 73.3458, 74.0707, 74.4941, 74.7686, 74.9630, 75.1104]
    assert given.lines[0].get_ydata() == pytest.approx(norms, rel=1e-4)


def test_poles_of_the_plant_and_of_the_surrogate():
    ax = pr.plot.poles(scalar("z/2", 1), 0.25, order=2)
    assert_close(ax.collections[0].get_offsets()[[0, -1], 0], [-0.25, 0.75], 1e-12)
    assert_close(
        np.sort(ax.lines[0].get_xdata()), 0.25 + np.sqrt(0.15) * np.array([-1, 0, 1]), 1e-12
    )


def test_controllability_is_drawn_where_the_plant_is_stable():
    z, energy = pr.plot.controllability(scalar("z", 2, z=(0, 2))).lines[0].get_data()
    assert_close(10 ** energy[z < 1], (1 - z[z < 1] ** 2) / 4, 1e-10)
    assert np.isnan(energy[z > 1]).all()


def test_responses_carry_names_and_units(f16):
    response = pr.simulate(f16.plant, cases.PAPERS_GAIN, f16.x0, 500, outputs=f16.outputs)
    axes = pr.plot.trajectories(response, units=f16.units)
    assert [ax.get_ylabel() for ax in axes] == ["V (ft/s)", "alpha (rad)", "gamma (rad)"]
    assert_close(axes[0].lines[-1].get_ydata(), response.outputs.trajectory(V=900)[0], 1e-12)
    axes = pr.plot.bands(response, signals="inputs", units=f16.units)
    assert axes[1].get_ylabel() == "elevator (deg)"
    assert_close(axes[1].lines[0].get_ydata(), response.inputs.mean[1], 1e-12)
    with pytest.raises(pr.InputError, match="ax must be 3"):
        pr.plot.bands(response, ax=axes)


def test_costs_lie_above_the_floor_and_show_instability():
    gains = {"best": cases.DESIGNS["three_state"].K, "none": None}
    best, none, floor = pr.plot.costs(cases.three_state(), gains, 1, 1).lines
    assert (best.get_ydata() >= floor.get_ydata()).all()
    assert "unstable" in none.get_label()


def test_regions_are_drawn_where_they_are():
    shapes = pr.plot.regions(cases.corner()).collections[0]
    sums = np.array([path.vertices[:4].sum(axis=1) for path in shapes.get_paths()])
    is_red = shapes.get_facecolors()[:, 0] > 0.8
    assert sums[is_red].min() >= 1.6 >= sums[~is_red].max()
    with pytest.raises(pr.InputError, match="one or two parameters"):
        pr.plot.regions(cases.two_carts())


def test_a_box_that_is_all_stable_says_so():
    assert "proved stable" in pr.plot.regions(scalar("z/2")).texts[0].get_text()
    assert not pr.plot.regions(scalar("2*z")).texts


@pytest.mark.parametrize("loop_gain", [False, True])
def test_the_member_with_the_lowest_margin_is_marked(loop_gain):
    plant = pr.Plant.from_sympy([[0, 1], [0, -1]], [0, "b"], {"b": (1, 4)}, dt=0)
    worst = pr.plot.sensitivity(plant, [-1, 0], loop_gain=loop_gain).lines[-2]
    s = 1j * worst.get_xdata()
    L = 4 / (s * (s + 1))
    assert worst.get_ydata() == pytest.approx(abs(L if loop_gain else 1 / (1 + L)))
    assert "b = 4" in worst.get_label()


def test_the_cost_rises_with_the_margin_until_none_is_reached():
    ax = pr.plot.cost_of_margin(cases.two_mass(), 1, 1, margins=[0.2, 0.5, 1.9])
    line, _, missed = ax.lines
    assert line.get_ydata()[:2] == pytest.approx([1058.6841] * 2)
    assert line.get_ydata()[2] > 1060
    assert missed.get_xdata() == [1.9]


def test_a_schedule_is_drawn_against_its_parameter():
    controller = pr.lqr(scalar("z", 1, z=(2, 4)), 1, 1e-6, schedule={"z": 1}).controller
    z, gain = pr.plot.schedule(controller).lines[0].get_data()
    assert gain == pytest.approx(-z / 4, rel=1e-4)


def test_a_noisy_loop_has_its_own_floor():
    plant = scalar("z", 1, z=(0.9, 1.1))
    design = pr.lqg(plant, 1, 1, 1, 1)
    ours, floor = pr.plot.costs(plant, {"lqg": design.controller}, 1, 1, W=1, V=1).lines
    assert (ours.get_ydata() >= floor.get_ydata() * (1 - 1e-9)).all()
    assert floor.get_ydata().mean() == pytest.approx(design.lower_bound, rel=1e-3)
