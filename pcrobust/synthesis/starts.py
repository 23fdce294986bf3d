"""Gains for the descent to start from. The problem is not convex, so one is not enough."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pcrobust._checks import Array
from pcrobust.formulas.values import values_at
from pcrobust.numerics.stacks import finite, solve, unit_diagonal
from pcrobust.synthesis import coordinates
from pcrobust.synthesis.context import SearchContext
from pcrobust.synthesis.task import Task
from pcrobust.synthesis.textbook import Textbook
from pcrobust.systems.costs import MemberCosts


@dataclass(frozen=True)
class StartSettings:
    model_error: float = 1.0
    """The noise on every state that stands in for the uncertainty, relative to the task's own."""
    random_starts: int = 2
    random_size: float = 0.1
    """The size of a random start's entries, relative to the signals that they join."""


SETTINGS = StartSettings()
_RIDGE = 1e-9


def starts(context: SearchContext) -> Iterator[Array]:
    """The textbook's controller. For output feedback also one for more noise, and if it has fewer
    states than the plant, random ones."""
    task = context.widened
    yield from _textbook(context, task)
    if not task.is_state_feedback:
        yield from _textbook(context, context.excited(SETTINGS.model_error))
        if task.wiring.states < len(task.plant.states):
            for seed in range(SETTINGS.random_starts):
                yield _random(context, seed, SETTINGS.random_size)


def _textbook(context: SearchContext, task: Task) -> Iterator[Array]:
    """The mean member's controller. For a schedule, the polynomial nearest to those of the members
    that differ from it in the scheduling parameters."""
    box = task.plant.box
    schedule = task.wiring.schedule
    x, weights = context.coarse if schedule.ranges else (box.mean, np.ones(1))
    x = np.where([name in schedule.ranges for name in box.names], x, box.mean)
    is_known = task is context.task and not schedule.ranges
    own = context.mean if is_known else Textbook(task, x, task.bound)
    gains = own.controllers() if task.weights.V is not None and task.wiring.states else _static(own)
    if not (good := finite(gains)).any():
        return
    [monomials] = values_at([schedule.monomials(box.ranges)], box, x[good])
    roots = np.sqrt(weights[good])[:, None]
    entries = gains[good].reshape(good.sum(), -1)
    coefficients = np.linalg.lstsq(roots * monomials[..., 0], roots * entries)[0]
    K = np.hstack(list(coefficients.reshape(-1, *gains.shape[1:])))
    yield _with_states(context, task, K) if task.wiring.states else K


def _static(own: Textbook) -> Array:
    """The gain on the sensors that comes nearest to the regulator's input, in mean square."""
    C = own.loop.C
    if C.shape[1:] == own.P.shape[1:] and np.array_equiv(C, np.eye(C.shape[-1])):
        return own.K
    signals, sizes = unit_diagonal(C @ own.covariance @ C.mT)
    wanted = C @ own.covariance @ own.K.mT / sizes[..., None]
    return (solve(signals + _RIDGE * np.eye(C.shape[1]), wanted) / sizes[..., None]).mT


def _with_states(context: SearchContext, task: Task, K: Array) -> Array:
    """A controller of full order, cut to its most effective states or given more."""
    n = len(task.plant.states)
    wanted = task.wiring.states
    if wanted == n and not coordinates.can_mix(task.free, task.wiring):
        return K
    full = replace(task.wiring, states=n)
    members = MemberCosts.of(replace(task, wiring=full).cost, task.plant.box.mean)
    K = coordinates.balanced(members, K, full, min(wanted, n))
    if wanted <= n:
        return K
    embedding = np.eye(wanted, n)
    larger = coordinates.transformed(K, full, embedding, embedding.T)
    is_old = coordinates.transformed(np.ones(K.shape), full, embedding, embedding.T) > 0
    return np.where(is_old, larger, _random(context, 0, SETTINGS.random_size**2))


def _random(context: SearchContext, seed: int, size: float) -> Array:
    """A weak controller that is stable by itself, with poles spread over the regulator's."""
    task, own = context.task, context.mean
    time = task.plant.time
    rng = np.random.default_rng(seed)
    [Y] = own.covariance + np.diag(context.excitation)
    inputs, signals = (np.sqrt(np.einsum("ij,jk,ik->i", M, Y, M)) for [M] in (own.K, own.loop.C))
    speeds = np.abs(time.as_rates(np.linalg.eigvals(own.loop.A + own.loop.B @ own.K)))
    rates = np.quantile(speeds, rng.uniform(size=task.wiring.states))
    poles = task.bound * np.exp(-rates * time.dt) if time.dt else task.bound - rates
    rows = np.append(size * inputs, task.bound - poles)
    columns = np.append(np.where(signals > 0, signals, np.inf), np.ones(len(poles)))
    gain = rng.normal(size=(len(rows), len(columns))) * rows[:, None] / columns
    gain[len(inputs) :, len(signals) :] = np.diag(poles)
    # Of a schedule, this is the constant term.
    return np.kron(np.eye(1, len(task.wiring.schedule.exponents)), gain)
