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
