"""The one loop. Every controller is a static gain K on a larger plant, so the loop is A + BKC.

Sensors choose C, integrators and a controller's states add states, and a schedule multiplies the
measurements by powers of its parameters. Each is a small transformation of a `Loop`.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.formulas import formula
from pcrobust.formulas.formula import Formula, block, block_diagonal, constant, zeros
from pcrobust.systems.family import Family, values_at
from pcrobust.systems.weights import Weights


@dataclass(frozen=True, eq=False)
class Schedule:
    """Monomials z^exponents[i], constant first, of parameters mapped from `ranges` to [−1, 1]."""

    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    exponents: Array = field(default_factory=lambda: np.zeros((1, 0), dtype=int))

    def monomials(self, box: Parameters) -> Formula:
        """A column. Where the box exceeds a range, the parameter is clamped to it."""
        variables = []
        for name, (lower, upper) in self.ranges.items():
            z, law = formula.standard(name, lower, upper), box.laws[box.axis(name)]
            z = formula.apply("maximum", z, -1) if law.lower < lower else z
            variables.append(formula.apply("minimum", z, 1) if law.upper > upper else z)
        columns = np.eye(len(self.exponents))[:, :, None]
        return formula.polynomial(Polynomial(self.exponents, columns), variables)


@dataclass(frozen=True, eq=False)
class Wiring:
    """The form of a controller, without its gain.

    It measures y = `sensors` · (x, outputs), sums or integrates `integrators` · y to q, and has
    `states` states ξ. Its gain maps (y, q, ξ) to (u, ξ⁺), with one block of columns for each
    monomial of the schedule. The loop's state is (x, q, ξ).
    """

    sensors: Array
    integrators: Array
    states: int = 0
    schedule: Schedule = field(default_factory=Schedule)

    @classmethod
    def whole_state(cls, family: Family) -> "Wiring":
        n = len(family.states)
        return cls(np.eye(n, n + len(family.outputs)), np.zeros((0, n)))


class Blocks(NamedTuple):
    """Stacks of a loop's matrices. One that is constant has a stack of one, which broadcasts."""

    A: Array
    B: Array
    C: Array
    D: Array
    Bw: Array
    Dyw: Array
    Cz: Array
    Dzu: Array
    Dzw: Array


@dataclass(frozen=True, eq=False)
class Loop:
    """x⁺ = Ax + Bu + Bw·w, y = Cx + Du + Dyw·w and z = Cz·x + Dzu·u + Dzw·w, closed by u = Ky.

    A gain has no direct term from a measurement with D ≠ 0 to the plant. So (KD)² = 0, and
    u = (K + KDK)(Cx + Dyw·w).
    """

    plant: Family
    A: Formula
    B: Formula
    C: Formula
    D: Formula
    Bw: Formula
    Dyw: Formula
    Cz: Formula
    Dzu: Formula
    Dzw: Formula

    @classmethod
    def of(
        cls, plant: Family, wiring: Wiring, into: Array | None = None, out_of: Array | None = None
    ) -> "Loop":
        """The loop with ports: w adds `into` · w to (x⁺, q⁺, u, y), and z = `out_of` · (x, q, u,
        outputs), where u is what reaches the plant. Without them there is no w, or no z."""
        (n, m), (k, p) = plant.B.shape, wiring.integrators.shape
        into = np.zeros((n + k + m + p, 0)) if into is None else into
        out_of = np.zeros((0, n + k + m + len(plant.outputs))) if out_of is None else out_of
        to_x, to_q, to_u, to_y = map(constant, np.vsplit(into, np.cumsum([n, k, m])))
        of_x, of_q, of_u, of_outputs = map(constant, np.hsplit(out_of, np.cumsum([n, k, m])))
        direct, through = map(constant, np.hsplit(wiring.sensors, [n]))
        D, Dzu = through @ plant.D, of_u + of_outputs @ plant.D
        loop = cls(
            plant,
            A=plant.A,
            B=plant.B,
            C=direct + through @ plant.C,
            D=D,
            Bw=to_x + plant.B @ to_u,
            Dyw=to_y + D @ to_u,
            Cz=of_x + of_outputs @ plant.C,
            Dzu=Dzu,
            Dzw=Dzu @ to_u,
        )
        loop = loop._integrating(wiring.integrators, to_q, of_q)
        return loop._with_states(wiring.states)._scheduled(wiring.schedule)

    def _integrating(self, T: Array, to_q: Formula, of_q: Formula) -> "Loop":
        """Integrators of Ty, noise included, which the gain then measures too."""
        (n, m), k = self.B.shape, len(T)
        return replace(
            self,
            A=block([[self.A, zeros(n, k)], [T @ self.C, self.plant.time.edge * np.eye(k)]]),
            B=block([[self.B], [T @ self.D]]),
            C=block_diagonal(self.C, np.eye(k)),
            D=block([[self.D], [zeros(k, m)]]),
            Bw=block([[self.Bw], [T @ self.Dyw + to_q]]),
            Dyw=block([[self.Dyw], [zeros(*to_q.shape)]]),
            Cz=block([[self.Cz, of_q]]),
        )

    def _with_states(self, count: int) -> "Loop":
        """States that the gain measures and drives, so that it is a controller's [D C; B A]."""
        nothing, (z, w) = zeros(count, count), self.Dzw.shape
        return replace(
            self,
            A=block_diagonal(self.A, nothing),
            B=block_diagonal(self.B, np.eye(count)),
            C=block_diagonal(self.C, np.eye(count)),
            D=block_diagonal(self.D, nothing),
            Bw=block([[self.Bw], [zeros(count, w)]]),
            Dyw=block([[self.Dyw], [zeros(count, w)]]),
            Cz=block([[self.Cz, zeros(z, count)]]),
            Dzu=block([[self.Dzu, zeros(z, count)]]),
        )

    def _scheduled(self, schedule: Schedule) -> "Loop":
        """A copy of the measurements for each monomial, multiplied by it."""
        column = schedule.monomials(self.plant.box)
        factors = [column[i : i + 1, :] for i in range(column.shape[0])]
        C, D, Dyw = (block([[f * M] for f in factors]) for M in (self.C, self.D, self.Dyw))
        return replace(self, C=C, D=D, Dyw=Dyw)

    def at(self, x: Array) -> Blocks:
        formulas = [getattr(self, name) for name in Blocks._fields]
        return Blocks(*values_at(formulas, self.plant.box, x))

    def closed(self, K: Array) -> Family:
        """The family from w to z under u = Ky."""
        gain = constant(K) + K @ self.D @ K
        from_x, from_w = gain @ self.C, gain @ self.Dyw
        (z, w), added = self.Dzw.shape, self.A.shape[0] - len(self.plant.states)
        return replace(
            self.plant,
            A=self.A + self.B @ from_x,
            B=self.Bw + self.B @ from_w,
            C=self.Cz + self.Dzu @ from_x,
            D=self.Dzw + self.Dzu @ from_w,
            states=(*self.plant.states, *(f"controller[{i}]" for i in range(added))),
            inputs=tuple(f"w[{i}]" for i in range(w)),
            outputs=tuple(f"z[{i}]" for i in range(z)),
            degree=None,
            past=0,
            base=None,
        )


class Cost(NamedTuple):
    """E[zᵀ·weight·z] in the steady state, with w white of covariance `noise`.

    For a closed loop that is tr(noise · (BᵀPB + Dᵀ·weight·D)), with P the cost matrix of
    Cᵀ·weight·C. If w is the initial state, this is the cost summed over all time.
    """

    loop: Loop
    weight: Array
    noise: Array


def cost_loop(plant: Family, wiring: Wiring, weights: Weights) -> Cost:
    """z is (x, q, u) and the outputs that have a weight. w is on (x, q), and with V on y."""
    (n, m), p = weights.N.shape, len(wiring.sensors)
    weighted = np.flatnonzero(weights.outputs)
    V = np.zeros((0, 0)) if weights.V is None else weights.V
    into = np.eye(n + m + p)[:, np.r_[:n, n + m : n + m + len(V)]]
    out_of = np.eye(n + m + len(plant.outputs))[np.r_[: n + m, n + m + weighted]]
    return Cost(
        Loop.of(plant, wiring, into, out_of),
        scipy.linalg.block_diag(weights.joint, np.diag(weights.outputs[weighted])),
        scipy.linalg.block_diag(weights.X0, V),
    )


def disk_loop(plant: Family, wiring: Wiring, inputs: Array) -> Loop:
    """The loop whose closed transfer function is S − I/2 at the inputs with these indices."""
    n, m = len(plant.states) + len(wiring.integrators), len(plant.inputs)
    into = np.eye(n + m + len(wiring.sensors))[:, n + inputs]
    loop = Loop.of(plant, wiring, into, np.eye(n + m + len(plant.outputs))[n + inputs])
    return replace(loop, Dzw=constant(np.eye(len(inputs)) / 2))


def integrated(plant: Family, wiring: Wiring, names: tuple[str, ...]) -> Family:
    """The plant, followed by the wiring's integrators as states with these names."""
    loop = Loop.of(plant, Wiring(wiring.sensors, wiring.integrators))
    C = block([[plant.C, zeros(len(plant.outputs), len(names))]])
    states, past = (*plant.states, *names), 0 if names else plant.past
    return replace(plant, A=loop.A, B=loop.B, C=C, states=states, past=past, base=plant)
