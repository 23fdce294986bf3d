"""Loops that are unstable only where a search is unlikely to look. None may be called stable."""

import logging
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
import scipy.sparse

import pcrobust as pr
from pcrobust.models.arguments import connect
from pcrobust.numerics.budget import Budget
from pcrobust.proving.bands.search import BandSearch
from pcrobust.proving.verification import is_proved
from pcrobust.verifier.claims import Stable

SLIVER = 0.31234


def bump(k):
    return np.where(abs(k - SLIVER) < 1e-6, 3.0, 0.0)


def through_a_system_that_is_then_sampled(k):
    system = scipy.signal.StateSpace([[-1.0]], [[1.0]], [[1.0]], [[0.0]])
    system.A[0, 0] += bump(k)
    return system.to_discrete(0.1).A - 1, None


def through_a_system_to_its_argument(k):
    A = np.array([[-1.0]])
    scipy.signal.StateSpace(A, [[1.0]], [[1.0]], [[0.0]]).A[0, 0] += bump(k)
    return A, None


def through_an_argument_to_its_system(k):
    A = np.array([[-1 - k]])
    system = scipy.signal.StateSpace(A, [[1.0]], [[1.0]], [[0.0]])
    A[0, 0] += bump(k)
    return system.A, None


def through_a_diagonal(k):
    A = np.array([[-1 - k]])
    np.einsum("ii->i", A)[:] += bump(k)
    return A, None


def through_a_view_by_keyword(k):
    A = np.array([[-1.0]])
    np.ravel(a=A)[0] += bump(k)
    return A, None


def through_an_iterator(k):
    A = np.array([[-1.0]])
    for entry in np.nditer(A, op_flags=["readwrite"]):
        entry[...] += bump(k)
    return A, None


def through_sparse_data(k):
    A = scipy.sparse.csr_array([[-1.0]])
    A.data[0] += bump(k)
    return A.toarray(), None


def beside_a_copy(k):
    A = np.array([[-1 - k]])
    other = np.clip(A, -np.inf, np.inf)
    A += bump(k)
    other -= bump(k)
    return A, None


def by_a_sum_of_truths(k):
    either = np.where(k > SLIVER - 1e-6, True, False) + np.where(k < SLIVER + 1e-6, True, False)
    return [[0.5 - either + bump(k) / 3]], None


@pytest.mark.parametrize(
    "f",
    [
        through_a_system_that_is_then_sampled,
        through_a_system_to_its_argument,
        through_an_argument_to_its_system,
        through_a_diagonal,
        through_a_view_by_keyword,
        through_an_iterator,
        through_sparse_data,
        beside_a_copy,
        by_a_sum_of_truths,
    ],
)
def test_a_trace_keeps_what_is_written_on_a_sliver(f):
    plant = pr.Plant.from_function(f, {"k": (0, 1)}, dt=0)
    assert f(SLIVER)[0][0][0] > 0
    assert plant.at(k=SLIVER)[0] == pytest.approx(np.array(f(SLIVER)[0]))


def test_a_shared_workspace_does_not_stop_a_trace():
    workspace = np.eye(2)

    def f(k):
        workspace[0, 1] = k
        logging.getLogger("model").debug("filled")
        return -np.linalg.inv(workspace) + np.r_[0.0, 0.0], None

    assert pr.certify(pr.Plant.from_function(f, {"k": (0, 1)}, dt=0)).grounds == "exact"


def test_a_margin_does_not_carry_a_sign_beyond_the_box():
    def dynamics(x, u, k):
        return [(np.sqrt(k**2) - k - 0.5) * x[0] + u[0]]

    plant = pr.Plant.from_nonlinear(dynamics, {"k": (1, 2)}, x=[0], u=[0], dt=0)
    margin = pr.stability_margin(plant)
    assert 3 <= margin.lower <= 3.5 <= margin.upper


def test_a_margin_ends_where_the_trim_would_leave_its_limits():
    plant = pr.Plant.from_nonlinear(
        lambda x, u, k: [u[0] - x[0] - k],
        {"k": (1, 2)},
        x=[0],
        u=[1],
        dt=0,
        fixed=["x[0]"],
        limits={"u[0]": (0, 2.6)},
    )
    assert 2 <= pr.stability_margin(plant).lower <= 2.2


def spiked(is_spike):
    """An oscillator that is only measured, and has far more damping wherever `is_spike` says."""

    def f(a):
        return [[0, 1], [-2 - 1.9 * a, -0.1 - 0.2 * a**2 - is_spike(a)]], None

    return pr.Plant.from_function(f, {"a": (-1, 1)}, dt=0, trace=False)


def test_a_margin_drops_a_proof_that_a_later_value_has_undone():
    asked, spikes = [], set()

    def is_spike(a):
        if a not in asked and abs(a) < 1 and not spikes and max(map(abs, [0, *asked])) > 1.5:
            spikes.add(a)
        asked.append(a)
        return a in spikes

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pr.AccuracyWarning)
        margin = pr.stability_margin(spiked(is_spike), tolerance=0.05, time_limit=3)
    assert spikes
    assert margin.verify()


def test_a_certificate_says_that_a_later_value_has_undone_it():
    plant = spiked(lambda a: a == SLIVER)
    certificate = pr.certify(plant)
    assert certificate.verify()
    assert "NO LONGER" not in str(certificate)
    plant.at(a=SLIVER)
    assert not certificate.verify()
    assert "NO LONGER PROVED" in str(certificate)


DEPTHS = {
    "corner": lambda a, b: (2 - a - b) / 4,
    "point": lambda a, b: ((a - SLIVER) ** 2 + (b + SLIVER) ** 2) / 4,
    "peak": lambda a, b: 1 - np.exp(-(((a - SLIVER) / 1e-3) ** 2)),
    "kink": lambda a, b: np.minimum(abs(a - SLIVER) / 1e-6, 1),
}


def touching(depth, dt, gap):
    """A pair of poles that comes within `gap` of the boundary where the depth is zero. The states
    are mixed, and their units far apart."""
    T = np.array([[2.0**-40, 2.0**-40], [2.0**30, 2.0**31]])
    back = np.array([[2.0**41, -(2.0**-30)], [-(2.0**40), 2.0**-30]])

    def f(a, b):
        r = dt - gap - depth(a, b) / 4
        A = np.array([[0, r], [-r, 0]] if dt else [[r, 1], [-1, r]])
        return T @ A @ back, None

    return pr.Plant.from_function(f, {"a": (-1, 1), "b": (-1, 1)}, dt=dt)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("shape", DEPTHS)
def test_no_proof_carries_over_to_a_loop_that_touches_the_boundary(shape, dt):
    stable, marginal = (touching(DEPTHS[shape], dt, gap) for gap in (0.25, 0))
    certificate = pr.certify(stable)
    assert certificate.verify()
    assert not replace(certificate, plant=marginal).verify()
    assert pr.certify(marginal, time_limit=0.3).verdict != "stable"


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("shape", ["corner", "point"])
def test_nor_do_multipliers_carry_over(shape, dt):
    stable, marginal = (touching(DEPTHS[shape], dt, gap) for gap in (0.25, 0))
    inside, outside = (connect(plant, None).closed() for plant in (stable, marginal))
    search = BandSearch(inside, dt, Budget(30))
    while search.is_running:
        search.step()
    assert is_proved(Stable(inside.system, dt), search.guess)
    assert not is_proved(Stable(outside.system, dt), search.guess)


def test_a_coupling_below_the_smallest_float_still_counts():
    def f(k):
        return [[-1e-30, 1e-200 * k * 1e-140 * k], [1e290, -1e-30]], None

    plant = pr.Plant.from_function(f, {"k": (0, 1)}, dt=0)
    assert pr.certify(plant, time_limit=0.5).verdict != "stable"


def test_a_range_of_delays_says_that_it_leaves_out_an_instant_feedthrough():
    plant = pr.Plant.from_sympy([["-k"]], [1], {"k": (1, 2)}, dt=0, C=[[0]], D=[[1]], outputs=["y"])
    controller = pr.Controller(-0.6, -0.6, 1, 0, measured=["y"])
    assert pr.certify(plant.discretize(0.1), controller).verdict == "unstable"
    late = pr.certify(plant.discretize(0.1, delay=(0, 0.05)), controller)
    assert late.verify()
    assert "a delay of 0 stands for one just above 0" in str(late)


def test_a_write_that_integers_would_truncate_stops_the_trace():
    def model(k):
        A = np.where(k > 2, [[0]], [[-1]])
        A[0, 0] += np.where(abs(k - 0.3137) < 1e-6, 0.5, 0)
        return A, None

    plant = pr.Plant.from_function(model, {"k": (0, 1)}, dt=0)
    assert "grounds     measured" in str(plant)
