"""Disturbances, a delay for each input, and the closed loop's signals by name."""

import control
import numpy as np
import pytest
from matplotlib import pyplot

import pcrobust as pr
from benchmarks.jobs import JOBS, controller_of, plant_of
from pcrobust.design.report import weakest_sensor
from pcrobust.models.arguments import connect

s = control.tf("s")
NAMES = {"inputs": ["load", "u"], "outputs": ["y"], "disturbances": ["load"]}
P, PD, C = 2 / (s**2 + s + 2), (s + 3) / (s**2 + s + 2) + 0.5, 0.4 + 0.3 / s
S = control.feedback(1, P * C)
TEXTBOOK = {
    ("reference[y]", "error[y]"): S,
    ("reference[y]", "y"): P * C * S,
    ("reference[y]", "command[u]"): C * S,
    ("u", "y"): P * S,
    ("u", "u"): S,
    ("u", "command[u]"): -P * C * S,
    ("load", "y"): PD * S,
    ("load", "error[y]"): -PD * S,
    ("load", "u"): -C * PD * S,
    ("load", "load"): 1 + 0 * s,
}


@pytest.fixture(scope="module")
def loop():
    G = [["(s + 3)/(s**2 + s + k) + 0.5", "k/(s**2 + s + k)"]]
    plant = pr.Plant.from_transfer(G, {"k": (1, 2)}, dt=0, **NAMES)
    return plant, pr.Controller.from_transfer(C, sign=-1)


@pytest.mark.parametrize(("source", "target"), TEXTBOOK)
def test_each_step_response_is_the_textbooks(loop, source, target):
    response = pr.simulate(*loop, steps=40, dt=0.25, step={source: 2}, outputs=[target], order=2)
    expected = 2 * control.step_response(TEXTBOOK[source, target], response.time).outputs
    np.testing.assert_allclose(response.outputs.trajectory(k=2)[0], expected, atol=1e-8)


@pytest.mark.parametrize(("source", "target"), list(TEXTBOOK)[:-1])
def test_each_gain_is_the_textbooks(source, target):
    plant = pr.Plant.from_transfer([[PD, P]], {}, dt=0, **NAMES)
    law = pr.Controller.from_transfer(C, sign=-1)
    found = pr.worst_gain(plant, law, inputs=source, outputs=target)
    peak = np.abs(TEXTBOOK[source, target](1j * np.geomspace(1e-5, 1e4, 20001))).max()
    assert found.lower == pytest.approx(peak, rel=1e-5)
    assert peak <= found.upper <= 1.001 * found.lower


def test_a_step_adds_to_an_initial_state_and_shows_the_inputs(loop):
    options = {"steps": 10, "dt": 0.1, "order": 3}
    free, forced = (
        pr.simulate(*loop, [1, 2], **options),
        pr.simulate(*loop, step={"load": 3}, **options),
    )
    both = pr.simulate(*loop, [1, 2], step={"load": 3}, **options)
    np.testing.assert_allclose(both.outputs.mean, free.outputs.mean + forced.outputs.mean)
    assert (both.inputs.names, both.outputs.names) == (("load", "u"), ("y",))
    np.testing.assert_allclose(both.inputs.mean[0], 3)


def test_a_reference_reaches_a_designs_integrators():
    plant = pr.Plant.from_sympy([["a"]], [1], {"a": (0.5, 0.9)}, dt=0.1, states=["x"])
    design = pr.lqr(plant, 1, 1, integral_action=["x"])
    response = pr.simulate(design.plant, design.controller, step={"reference[x]": 2}, outputs=["x"])
    assert response.outputs.trajectory(a=0.7)[0, -1] == pytest.approx(2, rel=0.02)
    with pytest.raises(pr.InputError, match=r"design\.controller"):
        pr.simulate(design.plant, design.K, step={"reference[x]": 2})


def test_an_unknown_signal_is_named_with_the_known_ones(loop):
    with pytest.raises(pr.InputError, match=r"'r'; expected one of: 'load', 'u', 'reference\[y\]'"):
        pr.simulate(*loop, step={"r": 1})
    with pytest.raises(pr.InputError, match=r"'y', 'command\[u\]', 'error\[y\]'"):
        pr.worst_gain(*loop, outputs="command[load]")
    with pytest.raises(pr.InputError, match="'load'; expected one of: 'u', 'y'"):
        pr.disk_margin(*loop, inputs="load")
    with pytest.raises(pr.InputError, match="unknown input 'road'"):
        pr.Plant.from_transfer("1/s", {}, dt=0, disturbances=["road"])


def test_a_set_point_among_the_inputs_is_no_algebraic_loop():
    names = {"states": ["y"], "inputs": ["u", "r"], "outputs": ["e"]}
    plant = pr.Plant.from_sympy([["-a"]], [[1, 0]], {"a": (1, 2)}, dt=0, C=[-1], D=[0, 1], **names)
    law = pr.Controller(None, None, None, [[3], [0]], measured=["e"])
    assert pr.worst_gain(plant, law, inputs="r", outputs="y").lower == pytest.approx(0.75)
    with pytest.raises(pr.InputError, match="algebraic loop"):
        pr.certify(plant, pr.Controller(None, None, None, [[3], [0.5]], measured=["e"]))


BUILDERS = {
    "function": lambda **o: pr.Plant.from_function(lambda a: (a, [[2, 1]]), **o),
    "sympy": lambda **o: pr.Plant.from_sympy("a", [[2, 1]], **o),
    "coefficients": lambda **o: pr.Plant.from_coefficients(
        [[[1]], [[0.2 / 3**0.5]]], [[[2, 1]]], **o
    ),
    "samples": lambda **o: pr.Plant.from_samples(
        {"a": [0.8, 1, 1.2]}, [[[0.8]], [[1]], [[1.2]]], [[2, 1]], **o
    ),
    "nonlinear": lambda **o: pr.Plant.from_nonlinear(
        lambda x, u, a: a * x + 2 * u[0] + u[1], x=[0], u=[0, 0], fixed=["d", "u"], **o
    ),
}


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_a_disturbance_is_left_out_of_the_gain_and_may_have_the_noise(build):
    box = {"a": (0.8, 1.2)}
    plant = build(parameters=box, dt=1, inputs=["d", "u"], disturbances="d")
    assert plant.at(a=1)[1] == pytest.approx(np.array([[2, 1]]))
    twin = pr.Plant.from_sympy("a", [1], box, dt=1)
    assert pytest.approx(pr.lqr(twin, 1, 1).K, rel=1e-5) == pr.lqr(plant, 1, 1).K
    ours, theirs = pr.lqg(plant, 1, 1, {"d": 1}, 1, certify=False), pr.lqg(twin, 1, 1, 4, 1)
    assert (ours.cost, ours.lower_bound) == pytest.approx(
        (theirs.cost, theirs.lower_bound), rel=1e-5
    )


def test_the_floor_holds_where_a_disturbance_feeds_through():
    """With one member, the floor is the optimum, which the descent finds in another way."""
    G = [["0.5 + 1/(z - 0.9)", "1/(z - 0.9)"], ["1 - 0.3/(z - 0.9)", "-0.3/(z - 0.9)"]]
    plant = pr.Plant.from_transfer(G, {}, dt=1, **NAMES | {"outputs": ["y", "e"]})
    design = pr.lqg(plant, {"e": 1}, 0.1, {"load": 1}, 0.2, measured=["y"])
    assert design.lower_bound == pytest.approx(design.cost, rel=1e-6)
    with pytest.raises(pr.InputError, match="reaches y directly"):
        pr.lqg(pr.Plant.from_transfer([[PD, P]], {}, dt=0, **NAMES), 1, 1, {"load": 1}, 1)


def two_inputs(**options):
    G = [["k/(s + 1)", "1 + 2/(s + 3)"]]
    return pr.Plant.from_transfer(G, {"k": (1, 2)}, dt=0, inputs=["a", "b"], **options)


@pytest.mark.parametrize("late", [0.03, 0.1, 0.27])
def test_each_input_has_its_own_delay(late):
    plant = two_inputs().discretize(0.1, delay={"a": 0.15, "b": (0.01, 0.3)})
    assert plant.states[2:] == ("a[k-1]", "b[k-1]", "a[k-2]", "b[k-2]", "b[k-3]")
    values = {"k": 1.5, "delay[b]": late}
    a, b = (pr.simulate(plant, None, steps=8, step={name: 1}, order=1) for name in "ab")
    t = np.maximum(a.time - 0.15, 0)
    np.testing.assert_allclose(
        a.outputs.trajectory(**values)[0], 1.5 * (1 - np.exp(-t)), atol=1e-12
    )
    t = b.time - late
    expected = (t > -1e-12) * (1 + 2 / 3 * (1 - np.exp(-3 * t)))
    np.testing.assert_allclose(b.outputs.trajectory(**values)[0], expected, atol=1e-12)


def test_one_delay_leaves_the_disturbances_alone():
    plant = two_inputs(disturbances=["b"]).discretize(0.1, delay=0.1)
    assert (plant.states[2:], plant.disturbances) == (("a[k-1]",), ("b",))
    assert "a reaches the plant after a fixed delay of 0.1 s" in str(plant)


def test_a_list_of_delays_is_not_silently_a_range():
    with pytest.warns(pr.AccuracyWarning, match="one range.*delay={'a': ..., 'b': ...}"):
        assert two_inputs().discretize(0.1, delay=[0.1, 0.2]).box["delay"] == (0.1, 0.2)
    for delay in [0.2, 0.1], [0.1, 0.1], [0.1, (0, 1)], (0.1, 0.2, 0.3):
        with pytest.raises(pr.InputError, match="For a delay on each input"):
            two_inputs().discretize(0.1, delay=delay)
    with pytest.raises(pr.InputError, match="unknown input 'c'"):
        two_inputs().discretize(0.1, delay={"c": 0.1})


def test_the_column_is_fragile_at_its_sensors():
    """The job states an index of 3.4655 for a margin of 0.5 at the top's sensor."""
    plant, controller = plant_of(JOBS["column"]), controller_of(JOBS["column"])
    margin = pr.disk_margin(plant, controller, inputs="top")
    assert margin.upper == pytest.approx(0.5 / 3.4655, rel=1e-3)
    assert weakest_sensor(connect(plant, controller))[0].startswith("0.144 on ")


def test_a_printed_design_shows_its_weakest_sensor():
    problem = pr.plants.load("two-mass-spring")
    design = pr.lqr(problem.plant, 1, 1)
    found = {x: pr.disk_margin(design.plant, design.K, inputs=x).upper for x in design.plant.states}
    name = min(found, key=found.get)
    assert f"at one sensor  {found[name]:.3g} on {name}, found at k" in str(design)


def test_the_figures_take_the_names(loop):
    ax = pr.plot.sensitivity(*loop, inputs="reference[y]", outputs="y")
    peak = pr.worst_gain(*loop, inputs="reference[y]", outputs="y").lower
    assert ax.lines[-2].get_ydata().max() == pytest.approx(peak, rel=1e-2)
    assert pr.plot.sensitivity(*loop, inputs="reference[y]").get_title().endswith("to error[y]")
    job = JOBS["dc_servo"]
    plant, controller = plant_of(job), controller_of(job)
    ax = pr.plot.sensitivity(plant, controller, loop_gain=True)
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().x0 >= 0
    response = pr.simulate(plant, controller, step={"reference[y]": 1}, order=2)
    [ax] = pr.plot.trajectories(response)
    # The job states an index of 1.478 for an overshoot of 0.5, which only a corner has.
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(1.739, rel=5e-3)
    pyplot.close("all")
