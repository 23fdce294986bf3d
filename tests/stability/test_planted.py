"""Loops that are unstable only where a search is unlikely to look. None may be called stable."""

import numpy as np
import pytest
import scipy.signal
import scipy.sparse

import pcrobust as pr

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
