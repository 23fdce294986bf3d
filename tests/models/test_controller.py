"""Anyone's controller, against python-control's own interconnection; and its C source."""

import ctypes
import shutil
import subprocess

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given, settings

import pcrobust as pr

from support import assert_close, periods, rngs

NAMES = {"states": ["angle", "speed"], "inputs": ["torque"]}


def servo(**names):
    A, B = [[0, 1], [0, "-0.1/J"]], [0, "1/J"]
    names = NAMES | {"outputs": ["acceleration"]} | names
    return pr.Plant.from_sympy(A, B, {"J": (1, 2)}, dt=0, C=[A[1]], D=[B[1]], **names)


@settings(max_examples=10)
@given(rngs, periods)
def test_the_loop_and_its_cost_are_python_controls(rng, dt):
    def stable(n):
        A = rng.normal(size=(n, n))
        return A / np.linalg.norm(A, 2) / 2 - (1 - dt) * np.eye(n)

    A, (B, C, D) = stable(3), (rng.normal(size=s) / 4 for s in [(3, 2), (2, 3), (2, 2)])
    ours = pr.Controller(
        stable(2), *rng.normal(size=(2, 2, 2)) / 4, 0, measured=["y[0]", "y[1]"], dt=dt
    )
    plant = pr.Plant.from_coefficients([A], [B], {}, dt=dt, C=C, D=D)
    # Inputs u, w and v; outputs y, x and u.
    system = control.ss(
        A,
        np.hstack([B, np.eye(3), np.zeros((3, 2))]),
        np.vstack([C, np.eye(3), np.zeros((2, 3))]),
        np.block([[D, np.zeros((2, 3)), np.eye(2)], [np.zeros((3, 7))], [np.eye(2, 7)]]),
        dt,
    )
    wide = np.eye(7, 2) * ours.to_control() * np.eye(2, 7)
    loop = control.feedback(system, wide, sign=1)[2:, 2:]
    solve = scipy.linalg.solve_discrete_lyapunov if dt else scipy.linalg.solve_continuous_lyapunov
    Y = solve(loop.A, (2 * dt - 1) * loop.B @ loop.B.T)
    expected = np.trace(loop.C @ Y @ loop.C.T)
    assert pr.expected_cost(plant, ours, 1, 1, W=1, V=1) == pytest.approx(expected, rel=1e-9)
    assert pr.certify(plant, ours).verify()


@pytest.mark.parametrize("library", [control.tf, scipy.signal.TransferFunction])
def test_a_pid_is_certified_with_its_sign(library):
    pid = library([12.0, 5.1, 1.0], [0.1, 1, 0])
    negative, positive = (
        pr.Controller.from_control(pid, measured="angle", sign=sign) for sign in (-1, 1)
    )
    assert pr.certify(servo(), negative).verify()
    assert "sign convention" in str(pr.certify(servo(), positive))
    assert set(pr.sobol_indices(servo(), negative, 1, 1).total) == {"J"}


def test_a_response_has_the_controllers_input_and_the_plants_outputs():
    lead = pr.Controller(-10, 1, 90, -10, measured=["angle"])
    response = pr.simulate(servo(), lead, [1, 0], 50, dt=0.1, outputs=["acceleration"])
    A = np.array([[0, 1, 0], [-10 / 1.5, -0.1 / 1.5, 90 / 1.5], [1, 0, -10]])
    states = np.array([scipy.linalg.expm(A * t)[:, 0] for t in response.time]).T
    assert response.states.names == ("angle", "speed")
    assert_close(response.inputs.trajectory(J=1.5), [[-10, 0, 90] @ states], 1e-10)
    assert_close(response.outputs.trajectory(J=1.5), [A[1] @ states], 1e-10)


def static(D, **options):
    return pr.Controller(None, None, None, D, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pr.certify(servo(), static(1, measured="angel")), "'angle', 'speed', 'accel"),
        (lambda: pr.certify(servo(), static([1, 1], dt=0.1)), "dt = 0.1 differs"),
        (lambda: pr.certify(servo().discretize(0.2), static([1, 1], dt=0.1)), "differs"),
        (lambda: pr.certify(servo(), static(1)), "takes 1 measurements, but 2"),
        (lambda: pr.certify(servo(), static(1, measured="acceleration")), "algebraic loop"),
        (lambda: pr.certify(servo(outputs=["speed"]), static(1, measured="speed")), "both a state"),
        (lambda: pr.certify(servo(), control.tf(1, 1)), "Controller.from_control"),
        (lambda: pr.Controller([[1, 2]], 1, 1, 0), "A must have shape"),
        (lambda: pr.Controller(None, 1, 1, 0), "no states"),
        (lambda: pr.Controller.from_control(control.tf([1, 0], 1)), "proper"),
        (lambda: pr.Controller.from_control(control.tf(1, 1), sign=2), "sign must be"),
        (lambda: static(1).at(J=1), "not scheduled"),
        (lambda: static(1, dt=0).to_c("law"), "continuous"),
        (lambda: static(1, dt=1).to_c("a law"), "C identifier"),
    ],
)
def test_a_controller_that_does_not_fit_is_named(call, message):
    with pytest.raises(pr.InputError, match=message):
        call()


def compiled(source, folder):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    (folder / "law.c").write_text(source, "ascii")
    flags = "-std=c99 -Wall -Wextra -Werror -pedantic -shared -fPIC -o law.so law.c"
    subprocess.run(["cc", *flags.split()], cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "law.so"))


AWKWARD = {"states": ["*/ #error /*", "θ??/"], "inputs": ["a\nb\\"]}


@pytest.mark.parametrize(
    "design",
    [
        lambda plant: pr.lqr(plant, 1, 1),
        lambda plant: pr.lqg(plant, 1, 1, 1, 1, measured=[1, 0], integral_action=[1, 0]),
        lambda plant: pr.lqr(plant, 1, 1, schedule={"J": 3}),
        lambda plant: pr.lqg(plant, 1, 1, 1, 1, measured=[1, 0], schedule={"J": 1}),
    ],
)
def test_the_c_source_follows_the_controller(design, tmp_path):
    controller = design(servo(**AWKWARD).discretize(0.1)).controller
    source, rng = controller.to_c("law"), np.random.default_rng(0)
    assert "stable: proved for every J in [1, 2]" in source
    step, first = compiled(source, tmp_path).law_step, dict.fromkeys(controller.schedule, 1)
    state, u = np.zeros(len(controller.at(**first)[0])), np.zeros(1)
    expected_state, found, expected = state.copy(), [], []
    for J in rng.uniform(0.5, 2.5, 1000):
        A, B, C, D = controller.at(**dict.fromkeys(controller.schedule, np.clip(J, 1, 2)))
        y, p = rng.normal(size=D.shape[1]), np.array([J])
        step(*(ctypes.c_void_p(array.ctypes.data) for array in (state, y, p, u)))
        found.append(u.copy())
        expected.append(C @ expected_state + D @ y)
        expected_state = A @ expected_state + B @ y
    assert_close(found, expected, 1e-12)


@pytest.mark.parametrize(
    "design",
    [
        lambda plant: pr.lqr(plant, 1, 1, integral_action=[1, 0]),
        lambda plant: pr.lqg(plant, 1, 1, 1, 1, measured=[1, 0], integral_action=[1, 0]),
    ],
)
def test_a_set_point_can_enter_the_c_source_as_it_enters_the_exported_system(design, tmp_path):
    design = design(servo().discretize(0.1))
    step, system = compiled(design.controller.to_c("law"), tmp_path).law_step, design.to_control()
    signals = np.random.default_rng(0).normal(size=(20, system.ninputs))
    state, u, found = np.zeros(system.nstates), np.zeros(1), []
    for *y, r in signals:
        y = np.array(y)
        step(*(ctypes.c_void_p(array.ctypes.data) for array in (state, y, y, u)))
        state[0] -= r
        found.append(u.item())
    assert_close(found, np.ravel(control.forced_response(system, U=signals.T).outputs), 1e-12)
