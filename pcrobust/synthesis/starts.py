"""Gains for the descent to start from. The problem is not convex, so one is not enough."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pcrobust import lmi
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.errors import DesignError, SolverError
from pcrobust.numerics.stacks import finite, solve, unit_diagonal
from pcrobust.paper.galerkin import default_order, galerkin_gain
from pcrobust.proving.ascent import survey
from pcrobust.synthesis import coordinates
from pcrobust.synthesis.objective import Members
from pcrobust.synthesis.setting import Setting
from pcrobust.synthesis.task import Task
from pcrobust.synthesis.textbook import Textbook
from pcrobust.systems.family import values_at
from pcrobust.systems.loop import Schedule

_MOST_SURROGATE_STATES = 120
_MOST_STATES_FOR_AN_LMI, _MEMBERS_IN_THE_LMI = 12, 32
_RIDGE = 1e-9
_SMALL = 0.1
"""The size of a random start's entries, relative to the signals that they join."""
_MODEL_ERROR = 1.0
"""The noise on every state that stands in for the uncertainty, relative to the task's own."""
_RANDOM_STARTS, _FURTHER_RANDOM_STARTS = 2, 4


def usual_starts(setting: Setting) -> Iterator[Array]:
    """Those that are all tried, the most promising first."""
    task, mean = setting.widened, setting.task.plant.box.mean
    if task.is_state_feedback and not task.wiring.schedule.ranges and len(task.plant.box):
        order = default_order(task.with_integrators, _MOST_SURROGATE_STATES)
        size = multi.count(len(task.plant.box), order) * len(task.weights.Q)
        if size <= _MOST_SURROGATE_STATES and not task.weights.outputs.any():
            with contextlib.suppress(DesignError):
                yield galerkin_gain(task.with_integrators, task.weights, task.bound, order)
    yield from _textbook(setting, task, mean)
    if not task.is_state_feedback:
        yield from _textbook(setting, setting.excited(_MODEL_ERROR), mean)
    if not task.is_state_feedback and task.wiring.states < len(task.plant.states):
        yield from (_random(setting, seed) for seed in range(_RANDOM_STARTS))


def further_starts(setting: Setting) -> Iterator[Array]:
    """For when the usual ones fail: the guaranteed-cost gain, those of two corners, random ones."""
    task, box = setting.widened, setting.task.plant.box
    if task.is_state_feedback and len(task.weights.Q) <= _MOST_STATES_FOR_AN_LMI:
        yield from _guaranteed_cost(setting)
    for corner in box.physical(np.outer([-1, 1], np.ones(len(box)))) if len(box) else []:
        yield from _textbook(setting, task, corner[None])
    if not task.is_state_feedback:
        seeds = range(_RANDOM_STARTS, _RANDOM_STARTS + _FURTHER_RANDOM_STARTS)
        yield from (_random(setting, seed) for seed in seeds)


def _textbook(setting: Setting, task: Task, centre: Array) -> Iterator[Array]:
    """The controller of the member at `centre`. For a schedule, the polynomial nearest to those of
    the members that differ from it in the scheduling parameters."""
    box, schedule = task.plant.box, task.wiring.schedule
    x, shares = centre, np.ones(1)
    if schedule.ranges:
        x, shares = setting.coarse
        x = np.where([name in schedule.ranges for name in box.names], x, centre)
    own = Textbook(task, x, task.bound)
    gains = own.controllers() if task.weights.V is not None and task.wiring.states else _static(own)
    if not (good := finite(gains)).any():
        return
    [monomials] = values_at([schedule.monomials(box)], box, x[good])
    roots = np.sqrt(shares[good])[:, None]
    flat = np.linalg.lstsq(roots * monomials[..., 0], roots * gains[good].reshape(good.sum(), -1))[
        0
    ]
    K = np.hstack(list(flat.reshape(-1, *gains.shape[1:])))
    yield _with_states(setting, task, K, centre) if task.wiring.states else K


def _static(own: Textbook) -> Array:
    """The gain on the sensors that comes nearest to the regulator's input, in mean square."""
    C = own.loop.C
    if C.shape[1:] == own.P.shape[1:] and np.array_equiv(C, np.eye(C.shape[-1])):
        return own.K
    signals, sizes = unit_diagonal(C @ own.covariance @ C.mT)
    wanted = C @ own.covariance @ own.K.mT / sizes[..., None]
    return (solve(signals + _RIDGE * np.eye(C.shape[1]), wanted) / sizes[..., None]).mT


def _with_states(setting: Setting, task: Task, K: Array, centre: Array) -> Array:
    """A controller of full order, cut to its most effective states or given more."""
    n, wanted = len(task.plant.states), task.wiring.states
    monomials = len(task.wiring.schedule.exponents)
    if wanted == n and not coordinates.can_mix(task):
        return K
    full = replace(task, wiring=replace(task.wiring, states=n))
    members = Members.of(full.cost, centre)
    K = coordinates.balanced(members, K, monomials, n, min(wanted, n))
    if wanted <= n:
        return K
    embedding = np.eye(wanted, n)
    larger = coordinates.transformed(K, monomials, embedding, embedding.T)
    is_old = coordinates.transformed(np.ones(K.shape), monomials, embedding, embedding.T) > 0
    return np.where(is_old, larger, _random(setting, 0, _SMALL**2))


def _random(setting: Setting, seed: int, size: float = _SMALL) -> Array:
    """A weak controller that is stable by itself, with poles spread over the regulator's."""
    task, rng = setting.task, np.random.default_rng(seed)
    own, count, time = setting.mean, task.wiring.states, task.plant.time
    [Y], [K], [C] = own.covariance + np.diag(setting.excitation), own.K, own.loop.C
    inputs, signals = (np.sqrt(np.einsum("ij,jk,ik->i", M, Y, M)) for M in (K, C))
    speeds = np.abs(time.as_rates(np.linalg.eigvals(own.loop.A[0] + own.loop.B[0] @ K)))
    rates = np.quantile(speeds, rng.uniform(size=count))
    poles = task.bound * np.exp(-rates * time.dt) if time.dt else task.bound - rates
    rows = np.append(size * inputs, task.bound - poles)
    columns = np.append(np.where(signals > 0, signals, np.inf), np.ones(count))
    gain = rng.normal(size=(len(rows), len(columns))) * rows[:, None] / columns
    gain[len(inputs) :, len(signals) :] = np.diag(poles)
    return _constant(task.wiring.schedule, gain)


def _guaranteed_cost(setting: Setting) -> Iterator[Array]:
    """One Lyapunov matrix for a spread of members, in states and inputs of unit effect."""
    task, (m, n) = setting.task, setting.mean.K.shape[1:]
    time, box = task.plant.time, task.plant.box
    states = np.sqrt(setting.rate / setting.attention)
    inputs = np.sqrt(setting.rate / task.weights.R.diagonal())
    x = box.physical(survey(len(box), _MEMBERS_IN_THE_LMI))
    loop, unit = task.bare_cost.loop.at(x), 1 if time.dt else setting.rate
    A, B = time.shifted(loop.A, loop.B, task.bound)
    A, B = A * states / states[:, None] / unit, B * inputs / states[:, None] / unit
    model = lmi.Model()
    Y, L, X = model.symmetric("Y", n), model.matrix("L", m, n), model.symmetric("X", n)
    model.for_all(lmi.block([[X, np.eye(n)], [np.eye(n), Y]]) >> 0)
    model.minimize(lmi.trace(X))
    for i in range(max(len(A), len(B))):
        model.for_all(
            lmi.guaranteed_cost(A[i % len(A)], B[i % len(B)], Y, L, 1, 1, dt=time.dt) >> 0
        )
    with contextlib.suppress(SolverError):
        solution = model.solve()
        if solution.status == "optimal":
            K = solution[L].at() @ np.linalg.inv(solution[Y].at())
            yield _constant(task.wiring.schedule, inputs[:, None] * K / states)


def _constant(schedule: Schedule, K: Array) -> Array:
    """A fixed gain, as a schedule."""
    return np.kron(np.eye(1, len(schedule.exponents)), K)
