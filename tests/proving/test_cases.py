"""A loop that jumps is proved on each side of the jump."""

import dataclasses
import json
from fractions import Fraction

import flint
import numpy as np
import pytest

import pcrobust as pr

from support import scalar


def swapping(test, size=1.5):
    """Either side is nilpotent, and their mixtures are not stable."""

    def model(z):
        side = np.where(test(z), 1.0, 0.0)
        return [[0, 2 * size * side], [2 * size * (1 - side), 0]], [1, 0]

    return pr.Plant.from_function(model, {"z": (-1, 1)}, dt=1)


@pytest.mark.parametrize(
    "test", [lambda z: z > 0.3137, lambda z: z >= 0.3137, lambda z: 3 * z < 1, lambda z: z <= 0]
)
def test_sides_that_are_stable_need_no_stable_mixture(test):
    plant = swapping(test)
    certificate = pr.certify(plant)
    assert certificate.verify()
    for z in -1, 0, 0.3137, 0.333, 0.334, 1:
        A, P = plant.at(z=z)[0], certificate.lyapunov(z=z)
        assert np.linalg.eigvalsh(P - A.T @ P @ A).min() > 0


def test_a_proof_by_cases_holds_for_its_own_switch_only():
    certificate = pr.certify(swapping(lambda z: z > 0.25))
    proof = certificate.proof
    for wrong in (
        dataclasses.replace(proof, sides=proof.sides[::-1]),
        dataclasses.replace(proof, switch=proof.switch._replace(value=Fraction(1, 2))),
        dataclasses.replace(proof, switch=proof.switch._replace(value=Fraction(2))),
        dataclasses.replace(proof, switch=proof.switch._replace(is_rising=False)),
    ):
        assert not dataclasses.replace(certificate, proof=wrong).verify()


def test_the_member_on_the_switch_counts():
    plant = scalar("Piecewise((1 + z - 0.25, z <= 0.25), (0.5, True))")
    certificate = pr.certify(plant, time_limit=2)
    assert certificate.verdict != "stable"


def test_a_delay_may_span_a_period_although_the_output_has_a_direct_term():
    plant = pr.Plant.from_sympy([[-1]], [1], {}, dt=0, C=[[1]], D=[[0.5]], outputs=["y"])
    gain = pr.Controller(None, None, None, -1.5, measured=["y"])
    assert pr.certify(plant.discretize(0.1, delay=(0.05, 0.14)), gain).verify()


def test_a_proof_by_cases_is_saved(tmp_path):
    design = pr.lqr(swapping(lambda z: z > 0.3137), 1, 1)
    design.save(path := tmp_path / "design.json")
    assert json.loads(path.read_text())["certificate"]["proof"]["kind"] == "cases"
    assert pr.Design.load(path).certificate.verify()


def test_poles_that_mirror_each_other_are_refuted():
    def pendulum(a):
        return [[0, 1], [9.81 * np.cos(a), 0]], [0, 1]

    assert pr.certify(pr.Plant.from_function(pendulum, {"a": (0, 1)}, dt=0)).verdict == "unstable"


@pytest.mark.parametrize(("setting", "value"), [("cap", 3), ("prec", 10)])
def test_a_proof_does_not_depend_on_flints_settings(setting, value, monkeypatch):
    A = [["0.9*sin(a)", "0.3*asinh(a)"], [0, "0.9*erfc(a)"]]
    certificate = pr.certify(pr.Plant.from_sympy(A, None, {"a": (0, 3)}, dt=1))
    monkeypatch.setattr(flint.ctx, setting, value)
    again = pr.Plant.from_sympy(A, None, {"a": (0, 3)}, dt=1)
    assert dataclasses.replace(certificate, plant=again).verify()
    assert getattr(flint.ctx, setting) == value
