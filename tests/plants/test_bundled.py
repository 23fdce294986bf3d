import itertools
import runpy

import numpy as np
import pytest
import scipy.io

import pcrobust as pr
from benchmarks.cases import ENGINEERING
from pcrobust.plants import f16 as aircraft

import cases
from support import ROOT, assert_close, authors_file, growth

# The authors' angle of attack, thrust and elevator, as published to these digits.
TRIMS = {
    400: (0.11218, 2208.88, -3.06209),
    500: (0.06279, 2080.91, -2.25196),
    600: (0.03591, 2335.75, -1.88326),
    700: (0.01966, 2952.92, -1.66120),
    800: (0.00910, 3831.98, -1.51728),
    900: (0.00186, 4924.49, -1.41873),
}


@pytest.mark.parametrize(
    "name",
    ["f16", "f16-envelope", "lateral-aircraft", "spring-chain", "two-mass-spring", *ENGINEERING],
)
def test_bundled_plants_conform(name):
    assert name in pr.plants.names()
    assert pr.plants.check(name).plant.inputs


@pytest.mark.parametrize("V", TRIMS)
def test_the_published_trims(V):
    point = aircraft.level_flight(V)
    assert [point.x[1], *point.u] == pytest.approx(TRIMS[V], rel=1e-4, abs=5e-6)
    assert np.abs(aircraft.dynamics(point.x, point.u)).max() < 1e-9


def test_the_trims_in_the_authors_file():
    theirs = scipy.io.loadmat(authors_file("trimmedF16.mat"))
    for V, x, u in list(
        zip(theirs["Vtrims"][0], theirs["xtrim"].T, theirs["utrim"].T, strict=True)
    )[1:]:
        point = aircraft.level_flight(float(V))
        assert [*point.x, *point.u] == pytest.approx([*x, *u], rel=1e-4, abs=1e-6)


def test_without_flattening_the_gain_differs():
    problem = pr.plants.load("f16", flatten=False)
    K = pr.lqr(problem.plant, problem.Q, problem.R, method="galerkin").K
    assert np.linalg.norm(K, 2) == pytest.approx(75.858, abs=5e-3)


def test_one_gain_serves_the_envelope_where_nominal_lqr_does_not():
    problem = pr.plants.load("f16-envelope")
    plant = problem.plant
    # The Jacobian jumps at the tables' breakpoints, and this loop cannot bear so wide an allowance.
    with pytest.warns(pr.StabilityWarning, match=r"(?s)unknown.*A\[0, 1\]"):
        design = pr.lqr(plant, problem.Q, problem.R)
    nominal = pr.lqr(plant, problem.Q, problem.R, method="nominal", certify=False)
    axes = [
        np.linspace(*ends, count) for ends, count in zip(plant.box.values(), (9, 6, 7), strict=True)
    ]
    grid = [dict(zip(plant.box, point, strict=True)) for point in itertools.product(*axes)]
    worst = [max(growth(plant, K, values) for values in grid) for K in (None, nominal.K, design.K)]
    assert worst[:2] == pytest.approx([1.020, 1.004], abs=1e-3)
    assert worst[2] < 1


def test_the_bundled_spring_is_the_benchmark():
    plant = pr.plants.load("two-mass-spring").plant
    assert_close(np.hstack(plant.at(k=3)), np.hstack(cases.two_mass().at(k=3)), 1e-15)


def test_the_nonlinear_f16_returns_to_each_trim(f16, tmp_path):
    example = runpy.run_path(ROOT / "examples" / "fly_f16.py")
    K = pr.lqr(f16.plant, f16.Q, f16.R).K
    for V in TRIMS:
        _, flown = example["fly"](K, V)
        assert (np.abs(flown[:, -1]) < 0.01 * np.abs(flown).max(axis=1)).all()
    example["main"](tmp_path / "flight.png")
    assert (tmp_path / "flight.png").stat().st_size > 10_000
