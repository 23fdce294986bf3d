"""Plants and controllers that are written as transfer functions."""

import control
import numpy as np
import pytest
import scipy.signal
import sympy
from hypothesis import given, settings

import pcrobust as pr
from benchmarks.jobs import JOBS, controller_of, plant_of
from pcrobust import lmi
from pcrobust.cli import main
from pcrobust.models.plant import family_of

from support import rngs

s = control.tf("s")
K = {"k": (1, 2)}
POINTS = [0.3 + 0.7j, 2.5j, -0.2 + 40j]


def response(plant, point, **values):
    family = family_of(plant).whole
    [A], [B], [C], [D] = family.at(family.box.point(values))
    return C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D


def assert_realises(plant, rows, points=POINTS):
    """Against SymPy's own value of each entry, at a member that is no corner."""
    values = {name: 0.3 * lower + 0.7 * upper for name, (lower, upper) in plant.box.items()}
    names = {name: sympy.Symbol(name) for name in [*values, "s", "z"]}
    G = sympy.Matrix([[sympy.sympify(entry, names) for entry in row] for row in rows])
    for point in points:
        expected = np.array(G.subs({"s": point, "z": point} | values), dtype=complex)
        np.testing.assert_allclose(response(plant, point, **values), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("rows", "states"),
    [
        ([["k*(s - 3)/((s + k)*(s**2 + 0.1*s + 4))"]], 3),
        ([["(2*s**2 + k)/(k*s**2 + s + 1)"]], 2),
        ([["1/s + k/s + 1/(s*(s + 1))"]], 2),
        ([["(k/s)/(1 + k/s)"]], 1),
        ([["k/s**3"]], 3),
        ([["sqrt(k)/(s^2 + exp(-k)*s + sqrt(k))"]], 2),
        ([["k/s"], ["1/s"]], 1),
        ([["k/(s - 1)", "1/((s - 1)*(s + k))"]], 2),
        ([["k/s", "2*k/s"], ["1/s", "2/s"]], 1),
        ([["k/s", "1/s"], ["1/s", "-1/s"]], 2),
        ([["1/(s - k)", "k/((s - k)*(s + 1))"], ["2/((s - k)*(s + 1))", "1/(s + 3)"]], 5),
        ([["1/(s - k)", "(k + 1)/((s - k)*(s + 1))"], ["2/(s - k)", "2/(s - k)"]], 2),
        ([["k", "0"], ["1/(s + 1)", "3"]], 1),
    ],
)
def test_the_realisation_is_the_transfer_function_with_its_mcmillan_degree(rows, states):
    plant = pr.Plant.from_transfer(rows, K, dt=0)
    assert_realises(plant, rows)
    assert len(plant.states) == states
    assert not family_of(plant).notes


@settings(max_examples=15)
@given(rngs)
def test_a_random_system_gets_each_mode_once(rng):
    n, m, p = rng.integers(1, 4, 3)
    A, B, C = (sympy.Matrix(rng.integers(-3, 4, shape)) for shape in [(n, n), (n, m), (p, n)])
    G = (C * (sympy.Symbol("s") * sympy.eye(n) - A).inv() * B).applyfunc(sympy.cancel)
    G[:, 0] *= sympy.Symbol("k")
    plant = pr.Plant.from_transfer(G, K, dt=0)
    assert_realises(plant, G.tolist(), [0.3 + 0.7j])
    assert len(plant.states) <= n


def test_poles_near_one_keep_their_digits():
    G = "k*1e-20/((z - 0.99999)**2*(z**2 - 1.99998*z + 0.9999800002))"
    plant = pr.Plant.from_transfer(G, K, dt=1e-5)
    assert response(plant, 1, k=2).item() == pytest.approx(1, rel=1e-9)
    assert pr.worst_gain(plant).lower == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("speed", [1e-6, 1, 1e9])
@pytest.mark.parametrize("gain", [1e-20, 1e20])
def test_no_unit_and_no_small_coefficient_matters(speed, gain):
    G = f"{gain}*k*(s/{speed} + 1)/((s/{speed})**2 + 0.2*s/{speed} + 1)/(s/{speed}/30 + 1)"
    plant = pr.Plant.from_transfer(G, K, dt=0)
    assert np.abs(plant.at(k=1)[0]).max() < 64 * speed
    peak = 2 * control.linfnorm((s + 1) / (s**2 + 0.2 * s + 1) / (s / 30 + 1))[0]
    found = pr.worst_gain(plant)
    assert found.lower / gain == pytest.approx(peak, rel=1e-6)
    assert found.upper <= 1.001 * found.lower


@pytest.mark.parametrize(
    "G",
    [
        2 / (s + 3),
        control.ss(-3, 1, 2, 0),
        scipy.signal.lti([2], [1, 3]),
        scipy.signal.ZerosPolesGain([], [-3], 2),
        2 / (sympy.Symbol("s", complex=True) + 3),
        [[control.ss(-3, 1, 2, 0)]],
        ["2/(s + 3)"],
        np.array([["2/(s + 3)"]]),
    ],
)
def test_every_form_gives_the_same_system(G):
    assert_realises(pr.Plant.from_transfer(G, {}, dt=0), [["2/(s + 3)"]])
    controller = pr.Controller.from_transfer(G, sign=-1)
    assert controller.dt == 0
    assert (controller.A.item(), (controller.C @ controller.B).item()) == pytest.approx((-3, -2))


def test_a_static_gain_is_a_plant_and_a_controller():
    plant = pr.Plant.from_transfer("k", K, dt=0).discretize(1, delay=1)
    assert pr.certify(plant, pr.Controller.from_transfer(0.4, sign=-1)).verdict == "stable"
    assert pr.certify(plant, -0.6).counterexample == {"k": 2}


def test_a_mode_that_cancels_is_named():
    with pytest.warns(pr.AccuracyWarning, match="cancels its pole at 1.5, which is not stable"):
        plant = pr.Plant.from_transfer("(s - k)/((s - k)*(s + 2))", K, dt=0)
    assert len(plant.states) == 1
    assert "cancels its pole at 1.5" in str(pr.certify(plant))
    assert "its pole at -3" in str(pr.Plant.from_transfer("k*(s + 3)/(s**2 + 4*s + 3)", K, dt=0))


@pytest.mark.parametrize(
    "f",
    [
        lambda k: control.parallel(k / (s - 1), -k / (s - 1), 1 / (s + 1)),
        lambda k: k / (s - 1) - 2 * k / ((s - 1) * (s + 1)),
        lambda k: (k / (s - 1)) / ((s + 2) / (s - 1)),
        lambda k: control.feedback(k / (s - 1), (s - 1) / (s + 3)),
    ],
)
def test_so_is_one_that_a_sum_a_quotient_or_a_loop_cancels(f):
    with pytest.warns(pr.AccuracyWarning, match="cancels its pole at 1, which is not stable"):
        assert "cancels its pole at 1" in str(pr.Plant.from_function(f, K))


def test_a_transfer_function_says_nothing_of_motion():
    """With these two lags in series any motion is stable. With y'' + 2ky' + k²y = u, it is not."""
    plant = pr.Plant.from_transfer("1/(s**2 + 2*k*s + k**2)", {"k": (1, 30)}, dt=0)
    sampled = plant.discretize(0.1, delay=(0, 0.1))
    for call in (pr.certify, lambda each, rates: pr.lqr(each, 1, 1, rates=rates)):
        for each in (plant, sampled):
            with pytest.raises(pr.InputError, match="while k moves"):
                call(each, rates={"k": np.inf})
    assert pr.certify(plant, rates={"k": 0}).verdict == "stable"
    fixed = pr.Plant.from_transfer("1/(s + 1)", {}, dt=0).discretize(0.1, delay=(0, 0.1))
    assert pr.certify(fixed, -0.5, rates={"delay": 0.1}).verdict == "stable"


def test_the_state_of_a_static_gain_refutes_no_decay():
    plant, integral = pr.Plant.from_transfer("k", K, dt=0), pr.Controller.from_transfer("-10/s")
    with pytest.raises(pr.InputError, match="needs a plant with a pole"):
        pr.certify(plant, integral, decay=5)


def test_a_pole_that_is_shared_but_for_rounding_is_not_doubled():
    z = control.tf([1, 0], 1, 0.1)
    G = [[1 / ((z - 1) * (z - 0.3)), z / ((z - 1) * (z - 0.4))]]
    assert len(pr.Plant.from_transfer(G, {}, dt=0.1).states) == 3
    with pytest.raises(pr.InputError, match="share the pole at 1"):
        pr.Plant.from_transfer([[*G[0], "k/z"]], K, dt=0.1)


@pytest.mark.parametrize(
    ("G", "dt", "message"),
    [
        ("k*s**2/(s + 1)", 0, "not proper"),
        ("exp(-k*s)/(s + 1)", 0, r"dead time.*delay="),
        ("2**(-s)/(s + 1)", 0, "dead time"),
        ("e**(-2*s)/(s + k)", 0, "dead time"),
        ("1/(s**k + 1)", 0, "not a ratio of polynomials in s"),
        ("1e400/(s + 1)", 0, "beyond the range of floats"),
        ("1/(sqrt(s) + 1)", 0, "not a ratio of polynomials in s"),
        ("K/(s + 1)", 0, "unknown parameter 'K'.*Did you mean 'k'"),
        ("1/((k - 1.3)*s**2 + s + 1)", 0, "leading coefficient.*k = 1.3"),
        ("1/(sin(2*k)*s + 1)", 0, "leading coefficient"),
        ("(k - 1.5)/((k - 1.5)*(s + 1))", 0, "a denominator vanishes"),
        ("1/(s - s)", 0, "denominator.*is zero"),
        ("k/(2s + 1)", 0, "Write each product with"),
        ("k/(s + 1)", 0.1, r"in s\. Pass dt=0.*discretize"),
        ("k/(z + 1)", 0, "in z. Pass its period"),
        (1 / (s + 1), 0.1, "then call discretize"),
        ("1/(s + I*k)", 0, "unknown parameter 'I'"),
        ([["1/s", "1/s"], ["1/s"]], 0, "rows.*of one length"),
        ([["1/s", None]], 0, r"entry \[0\]\[1\]: a transfer function is a number"),
    ],
)
def test_a_bad_transfer_function_is_named(G, dt, message):
    with pytest.raises(pr.InputError, match=message):
        pr.Plant.from_transfer(G, K, dt=dt)


def test_a_damping_ratio_may_be_called_z():
    plant = pr.Plant.from_transfer("1/(s**2 + 2*z*s + 1)", {"z": (0.1, 0.3)}, dt=0)
    assert pr.worst_gain(plant).lower == pytest.approx(1 / (0.2 * np.sqrt(0.99)))


@pytest.mark.parametrize(
    ("f", "rows"),
    [
        (lambda k: control.tf([k], [1, k, 4]), [["k/(s**2 + k*s + 4)"]]),
        (lambda k: scipy.signal.lti([k], [k, 1]), [["k/(k*s + 1)"]]),
        (lambda k: 1 - np.sqrt(k) * s / (s / k + 1) ** 2, [["1 - sqrt(k)*s/(s/k + 1)**2"]]),
        (lambda k: control.series(1 / s, k / (s + k), 3), [["3*k/(s*(s + k))"]]),
        (lambda k: control.parallel(k / s, -1 / (s + k)), [["k/s - 1/(s + k)"]]),
        (lambda k: control.feedback(k / s, 2 / (s + 3)), [["k*(s + 3)/(s*(s + 3) + 2*k)"]]),
        (lambda k: (1 / s).feedback(k, sign=1), [["1/(s - k)"]]),
        (lambda k: control.tf([[[k]], [[1]]], [[[1, 0]], [[1, 0]]]), [["k/s"], ["1/s"]]),
        (lambda k: k * control.combine_tf([[1 / s, 2 / (s + k)]]), [["k/s", "2*k/(s + k)"]]),
        (lambda k: [[k / s, 1 / (s + k)]], [["k/s", "1/(s + k)"]]),
        (lambda k: control.tf([k - 1], [1, 1]), [["(k - 1)/(s + 1)"]]),
        (lambda k: 1 / (s + 1) + (k - 1.5) / (s + 2), [["1/(s + 1) + (k - 1.5)/(s + 2)"]]),
        (lambda k: control.tf([k], [1], 0), [["k"]]),
        (lambda k: control.tf([k], [1, -0.5], 0.1), [["k/(z - 0.5)"]]),
    ],
)
def test_a_function_that_builds_a_transfer_function_is_read(f, rows):
    plant = pr.Plant.from_function(f, K)
    assert family_of(plant).grounds != "measured", plant
    assert_realises(plant, rows)


@pytest.mark.parametrize(
    "f", [lambda k: control.tf([np.real(k)], [1, 2]), lambda k: np.array([[k / (s + 2)]])]
)
def test_any_other_is_measured(f):
    plant = pr.Plant.from_function(f, K)
    assert_realises(plant, [["k/(s + 2)"]])
    assert pr.certify(plant, -1).grounds == "measured"


def test_one_that_is_measured_must_keep_its_order():
    with pytest.raises(pr.InputError, match=r"at k = 1.*sizes must not vary"):
        pr.Plant.from_function(lambda k: control.tf([k - 1], [1, 1]), K, trace=False)
    with pytest.raises(pr.InputError, match="static gain"):
        pr.Plant.from_function(lambda k: control.tf([k], [1], 0), K, trace=False)


def test_the_outputs_stand_in_for_the_states():
    """Under u = Ky with unit noise at the input, the cost is (1 + K²)k²/(2(1 − kK))."""
    plant = pr.Plant.from_transfer("k/(s + 1)", K, dt=0)
    k = np.linspace(1, 2, 2001)
    expected = np.trapezoid(10 * k**2 / (2 * (1 + 3 * k)), k)
    assert pr.expected_cost(plant, -3, 1, 1, W=1) == pytest.approx(expected, rel=1e-6)
    design = pr.lqr(pr.Plant.from_transfer("k/((s + 1)*(s - 0.2))", K, dt=0), 1, 1)
    assert (design.K.shape, design.controller.measured) == ((1, 1), ("y[0]",))
    assert pr.expected_cost(design.plant, design.K, 1, 1) == pytest.approx(design.cost)


def test_by_default_a_cost_is_that_of_an_impulse_at_the_input(tmp_path):
    """So neither the realisation nor the unit of time changes the gain."""
    plants = [
        pr.Plant.from_transfer(f"k/(({T}*s + 1)**2*{T}*s)", K, dt=0) for T in ("1e-6", 1, "1e4")
    ]
    plants.append(pr.Plant.from_function(lambda k: k / (s + 1) ** 2 / s, K, trace=False))
    designs = [pr.lqr(plant, 1, 1) for plant in plants]
    assert [each.K.item() for each in designs] == pytest.approx([designs[1].K.item()] * 4, rel=1e-3)
    assert designs[1].cost == pytest.approx(pr.expected_cost(plants[1], designs[1].K, 1, 1, W=1))
    designs[1].save(path := tmp_path / "design.json")
    assert (pr.Design.load(path).cost, pr.Design.load(path).x0) == (designs[1].cost, None)


def test_a_gain_on_the_states_of_the_realisation_says_so():
    plant = pr.Plant.from_transfer("k/((s + 1)*(s + 2))", K, dt=0)
    assert "u = Kx" in str(pr.certify(plant, [[-1, -10]]))
    assert "u = Kx" not in str(pr.certify(plant, -1))


def test_an_output_that_is_named_like_an_input_is_questioned():
    plant = pr.Plant.from_transfer("k/(s + 1)", K, dt=0, inputs=["level"], outputs=["level"])
    with pytest.warns(pr.AccuracyWarning, match="names both an input and an output"):
        pr.worst_gain(plant, outputs="level")


def test_a_design_for_a_transfer_function_is_saved_whole(tmp_path):
    names = {"inputs": ["load", "u"], "outputs": ["y"], "disturbances": ["load"]}
    plant = pr.Plant.from_transfer([["1/(s + 1)", "k/((s + 1)*(s + 4))"]], K, dt=0, **names)
    sampled = plant.discretize(0.1, delay=0.05)
    design = pr.lqg(sampled, 1, 0.1, {"load": 1}, 0.01, integral_action=["y"], margin=0.5)
    design.save(path := tmp_path / "design.json")
    loaded = pr.Design.load(path)
    assert loaded.certificate.verify() and loaded.disk_margin.verify()
    assert (loaded.W, loaded.Q) == ({"load": 1}, {"y": 1, "integral[0]": 1})
    assert (loaded.plant.inputs, loaded.plant.disturbances) == (("load", "u"), ("load",))
    assert loaded.cost == design.cost
    assert main(["certify", str(path)]) == 0


def test_the_command_designs_for_a_transfer_function(tmp_path, capsys):
    (source := tmp_path / "tank.py").write_text(
        "import pcrobust as pr\n"
        "def problem():\n"
        "    plant = pr.Plant.from_transfer('k/(s*(s + 1))', {'k': (1, 2)}, dt=0)\n"
        "    return pr.Problem(plant, 1, 1, W=1, V=0.1)\n"
    )
    assert main(["design", f"{source}:problem", "--figures", str(tmp_path)]) == 0
    assert "trajectories.png" in capsys.readouterr().out


def test_the_modelling_layer_takes_a_transfer_function():
    model = lmi.Model(K)
    A, B, C, D = model.system(pr.Plant.from_transfer("k/(s + 4)", K, dt=0))
    P, gain = model.symmetric("P", 1), model.symmetric("gain", 1)
    rows = [[A.T @ P + P @ A, P @ B, C.T], [B.T @ P, -gain, D.T], [C, D, -gain]]
    model.for_all(lmi.block(rows) << 0)
    model.minimize(gain)
    assert model.solve().value == pytest.approx(0.5, rel=1e-5)


def test_tustins_rule_is_python_controls():
    C = control.combine_tf([[(s + 2) / (s * (s + 9)), 3 + 1 / (s + 1)]])
    sampled = pr.Controller.from_transfer(C, measured=["a", "b"]).discretize(0.1)
    assert (sampled.dt, sampled.measured) == (0.1, ("a", "b"))
    for j in range(2):
        expected = control.c2d(C[0, j], 0.1, "tustin")(0.3 + 0.6j)
        assert sampled.to_control()(0.3 + 0.6j)[0, j] == pytest.approx(expected)
    with pytest.raises(pr.InputError, match="already discrete"):
        sampled.discretize(0.1)
    with pytest.raises(pr.InputError, match="pole at 2/dt"):
        pr.Controller.from_transfer("1/(s - 20)").discretize(0.1)


def test_a_controller_takes_its_time_base_from_its_variable():
    periods = [pr.Controller.from_transfer(C).dt for C in ("1/s", "z/(z - 1)", 2)]
    assert periods == [0, True, None]
    assert pr.Controller.from_transfer("1/(1 - z**-1)", dt=0.5).dt == 0.5
    with pytest.raises(pr.InputError, match="discretize"):
        pr.Controller.from_transfer("1/s", dt=0.5)
    with pytest.raises(pr.InputError, match="unknown parameter 'kp'"):
        pr.Controller.from_transfer("kp + 1/s")


@pytest.mark.parametrize("name", JOBS)
def test_a_published_job_goes_in_as_written(name):
    job = JOBS[name]
    certificate = pr.certify(plant_of(job), controller_of(job))
    assert (certificate.verdict, certificate.grounds) == (
        "stable",
        "enclosed" if "hold" in job else "exact",
    )
    if "G" in job:
        assert_realises(plant_of({key: job[key] for key in job if key != "hold"}), job["G"])
