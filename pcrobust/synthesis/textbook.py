"""Each member's own optimal controller: LQR, and with noisy sensors a Kalman filter before it."""

from functools import cached_property

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.stacks import finite, solve
from pcrobust.synthesis.task import Task
from pcrobust.systems.costs import trace
from pcrobust.systems.loop import Blocks


def regulator_weights(loop: Blocks, Z: Array) -> tuple[Array, Array, Array]:
    """Q, R and N of each member, from the weight Z of z."""
    return loop.Cz.mT @ Z @ loop.Cz, loop.Dzu.mT @ Z @ loop.Dzu, loop.Cz.mT @ Z @ loop.Dzu


class Textbook:
    """The controllers of the members at points x, with poles within `bound`. NaN where none exists.

    `P`, `K` and `S` = R + BᵀPB are the regulator's, on the plant's states and the integrators. The
    filter estimates only the plant's: the integrators are known.
    """

    def __init__(self, task: Task, x: Array, bound: float) -> None:
        self._task = task
        self._bound = bound
        self._time = task.plant.time
        cost = task.bare_cost
        self.loop = loop = cost.loop.at(x)
        A = np.broadcast_to(loop.A, (len(x), *loop.A.shape[1:]))
        Q, R, N = regulator_weights(loop, cost.weight)
        self.X = loop.Bw @ cost.noise @ loop.Bw.mT
        A, B = self._time.shifted(A, loop.B, bound)
        self.P, self.K = self._time.riccati(A, B, Q, R, N)
        self.S = self._time.gain_terms(A, B, self.P, R, N)[0]

    @cached_property
    def covariance(self) -> Array:
        """Of the state, under the regulator."""
        closed = self.loop.A + self.loop.B @ self.K
        return self._time.lyapunov(closed.mT, self.X)[0]

    @cached_property
    def _filter(self) -> tuple[Array, Array, Array]:
        """The covariance Σ of the predicted state's error, L of A + LC, and the direct term.

        The direct term acts on the innovation. It is the best guess of what the regulator would do
        about the error, and about the sensors' noise, which the integrators take in.
        It is zero where the task allows none.
        """
        loop = self.loop
        n, m = self._task.plant.B.shape
        p = len(self._task.wiring.sensors)
        A = np.broadcast_to(loop.A[:, :n, :n], (len(self.P), n, n))
        C = loop.C[:, :p, :n]
        on_sensors = self._task.bare_cost.noise @ loop.Dyw[:, :p].mT
        V, M = loop.Dyw[:, :p] @ on_sensors, loop.Bw @ on_sensors
        dual = self._time.shifted(A.mT, C.mT, self._bound)
        errors, L = self._time.riccati(*dual, self.X[:, :n, :n], V, M[:, :n])
        if not self._time.dt or not self._task.free[:m, :p].any():
            return errors, L.mT, np.zeros((len(errors), m, p))
        with_innovation = errors @ C.mT / self._bound**2
        through = loop.Dzu.mT @ self._task.bare_cost.weight @ loop.Dzw @ on_sensors
        guess = self.K[..., :n] @ with_innovation - solve(self.S, loop.B.mT @ self.P @ M + through)
        return errors, L.mT, solve(V + C @ with_innovation, guess.mT).mT

    def controllers(self) -> Array:
        """LQG as [D C; B A], from (y, q, ξ) to (u, ξ⁺), with ξ the predicted state."""
        loop = self.loop
        n = len(self._task.plant.states)
        k, p = self._task.wiring.integrators.shape
        A, B, C, D = loop.A[:, :n, :n], loop.B[:, :n], loop.C[:, :p, :n], loop.D[:, :p]
        _, L, direct = self._filter
        u = np.concatenate([direct, self.K[..., n:], self.K[..., :n] - direct @ C], axis=-1)
        unforced = np.concatenate([-L, np.zeros((len(L), n, k)), A + L @ C], axis=-1)
        return np.concatenate([u, unforced + (B + L @ D) @ u], axis=1)

    def costs(self) -> Array:
        """Under plain stability. What has no optimum counts as zero, so they stay floors."""
        costs = np.where(finite(self.P), trace(self.P, self.X), 0)
        if self._task.weights.V is None:
            return costs
        n, p = len(self._task.plant.states), len(self._task.wiring.sensors)
        errors, _, direct = self._filter
        K = self.K[..., :n]
        C = self.loop.C[:, :p, :n]
        _, Z, noise = self._task.bare_cost
        Dyw, Dzw = self.loop.Dyw[:, :p], self.loop.Dzw
        costs = costs + trace(Z @ Dzw @ noise, Dzw) if self._time.dt else costs
        innovations = Dyw @ noise @ Dyw.mT + C @ errors @ C.mT
        unknown = trace(self.S, K @ errors @ K.mT - direct @ innovations @ direct.mT)
        return costs + np.where(np.isfinite(unknown), unknown, 0)
