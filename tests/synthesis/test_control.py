"""Continuous time, integral action, and python-control's view of the result."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pcrobust as pr

import cases
from support import assert_close, periods, random_plant, random_weights, rngs


def system(plant, **values):
    A, B = plant.at(**values)
    names = {"inputs": list(plant.inputs), "outputs": list(plant.states)}
    return control.ss(A, B, np.eye(len(A)), np.zeros(B.shape), plant.dt, **names)


@given(rngs, periods, st.integers(0, 2), st.sampled_from(["optimal", "galerkin", "nominal"]))
def test_gains_equal_python_controls_up_to_the_sign(rng, dt, integrators, method):
    plant, (Q, R, N) = random_plant(rng, dt=dt, spread=0), random_weights(rng, 3 + integrators, 2)
    options = {"integral_action": rng.normal(size=(integrators, 3))} if integrators else {}
    theirs = (control.dlqr if dt else control.lqr)(*plant.at(p0=0), Q, R, N, **options)[0]
    assert_close(pr.lqr(plant, Q, R, N=N, method=method, **options).K, -theirs, 1e-7)


def test_a_sampled_design_tends_to_the_continuous_one():
    plant = cases.two_mass_continuous()
    limit = pr.lqr(plant, 1, 1)
    sampled = [pr.lqr(plant.discretize(h), h, h) for h in (0.1, 0.01, 0.001)]
    errors = [np.abs(design.K - limit.K).max() for design in sampled]
    assert errors[1] < errors[0] / 8
    assert errors[2] < errors[1] / 8
    assert sampled[2].cost == pytest.approx(limit.cost, rel=1e-3)


def test_a_stiff_plant():
    A = [[0, 1, 0], ["-k", "-1e-3", 1], [0, 0, "-1e6*a"]]
    stiff = pr.Plant.from_sympy(A, [0, 0, "1e6*a"], {"k": (1, 4), "a": (1, 2)}, dt=0)
    slow = pr.Plant.from_sympy([[0, 1], ["-k", "-1e-3"]], [0, 1], {"k": (1, 4)}, dt=0)
    design = pr.lqr(stiff, [1, 1, 0], 1)
    assert design.certificate.verify()
    assert design.cost == pytest.approx(pr.lqr(slow, 1, 1).cost, rel=1e-4)


def test_the_controller_closes_the_loop_with_the_right_sign():
    plant = pr.plants.load("two-mass-spring").plant
    design, member = pr.lqr(plant, 1, 1), system(plant, k=3)
    by_names = control.interconnect(
        [member, design.to_control()], inplist=["force"], outlist=["x1"]
    )
    for loop in (by_names, control.feedback(member, design.to_control(), sign=1)):
        assert_close(loop.A, member.A + member.B @ design.K, 1e-12)
        assert loop.dt == 0.1


@pytest.mark.parametrize("dt", [0.1, 0])
def test_integral_action_follows_a_step_for_every_stiffness(dt):
    plant = pr.plants.load("two-mass-spring", dt=dt).plant
    design = pr.lqr(plant, 1, 1, integral_action=[[0, 1, 0, 0]])
    assert design.certificate.verify()
    for k in np.linspace(0.5, 10, 8):
        loop = control.interconnect(
            [system(plant, k=k), design.to_control()], inplist=["r[0]"], outlist=["x2"]
        )
        step = control.step_response(loop, 0.1 * np.arange(10_000))
        assert step.outputs[-1] == pytest.approx(1, abs=1e-6)


def test_integral_action_keeps_a_rational_plant_exact():
    design = pr.lqr(cases.two_mass_continuous(), 1, 1, integral_action=[0, 1, 0, 0])
    assert (design.certificate.fit_error, design.certificate.verify()) == (0, True)
