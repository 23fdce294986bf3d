"""Each member's own optimal controller: LQR, and with noisy sensors a Kalman filter before it."""

from functools import cached_property

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.stacks import finite, solve
from pcrobust.synthesis.objective import trace
from pcrobust.synthesis.task import Task


class Textbook:
    """The controllers of the members at points x, with poles within `bound`. NaN where none exists.

    `P`, `K` and `S` = R + BᵀPB are the regulator's, on the plant's states and the integrators. The
    filter estimates only the plant's: the integrators are known.
    """

    def __init__(self, task: Task, x: Array, bound: float) -> None:
        self._task, self._bound, self._time = task, bound, task.plant.time
        cost = task.bare_cost
        self.loop = loop = cost.loop.at(x)
        self._noise = cost.noise
        A = np.broadcast_to(loop.A, (len(x), *loop.A.shape[1:]))
        Q, N, R = (
            left.mT @ cost.weight @ right
            for left, right in [(loop.Cz, loop.Cz), (loop.Cz, loop.Dzu), (loop.Dzu, loop.Dzu)]
        )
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
        (n, m), p, loop = self._task.plant.B.shape, len(self._task.wiring.sensors), self.loop
        A = np.broadcast_to(loop.A[:, :n, :n], (len(self.P), n, n))
        C, on_sensors = loop.C[:, :p, :n], self._noise @ loop.Dyw[:, :p].mT
        V, M = loop.Dyw[:, :p] @ on_sensors, loop.Bw @ on_sensors
        dual = self._time.shifted(A.mT, C.mT, self._bound)
        errors, L = self._time.riccati(*dual, self.X[:, :n, :n], V, M[:, :n])
        if not self._time.dt or not self._task.free[:m, :p].any():
            return errors, L.mT, np.zeros((len(errors), m, p))
        with_innovation = errors @ C.mT / self._bound**2
        guess = self.K[..., :n] @ with_innovation - solve(self.S, loop.B.mT @ self.P @ M)
        return errors, L.mT, solve(V + C @ with_innovation, guess.mT).mT

    def controllers(self) -> Array:
        """LQG as [D C; B A], from (y, q, ξ) to (u, ξ⁺), with ξ the predicted state."""
        n, (k, p), loop = (
            len(self._task.plant.states),
            self._task.wiring.integrators.shape,
            self.loop,
        )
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
        (errors, _, direct), K, C = self._filter, self.K[..., :n], self.loop.C[:, :p, :n]
        innovations = self._task.weights.V + C @ errors @ C.mT
        unknown = trace(self.S, K @ errors @ K.mT - direct @ innovations @ direct.mT)
        return costs + np.where(np.isfinite(unknown), unknown, 0)
