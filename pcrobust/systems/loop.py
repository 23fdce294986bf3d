"""The loop of `verifier.loop` on a family, and the ports that define its cost and its margin."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.formulas.values import values_at
from pcrobust.systems.family import Family
from pcrobust.systems.weights import Weights
from pcrobust.verifier.formula import block, constant, zeros
from pcrobust.verifier.loop import OpenLoop, Wiring, closed, opened


def whole_state(family: Family) -> Wiring:
    """The wiring of u = Kx."""
    n = len(family.states)
    return Wiring(np.eye(n, n + len(family.outputs)), np.zeros((0, n)))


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
class Loop(OpenLoop):
    """An open loop, and the plant that it was made of."""

    plant: Family

    @classmethod
    def of(
        cls, plant: Family, wiring: Wiring, into: Array | None = None, out_of: Array | None = None
    ) -> "Loop":
        """With the ports of `opened`. Without them there is no w, or no z."""
        size = sum(plant.B.shape) + len(wiring.integrators)
        into = np.zeros((size + len(wiring.sensors), 0)) if into is None else into
        out_of = np.zeros((0, size + len(plant.outputs))) if out_of is None else out_of
        return cls(**vars(opened(plant.system, wiring, into, out_of)), plant=plant)

    def at(self, x: Array) -> Blocks:
        formulas = [getattr(self, name) for name in Blocks._fields]
        return Blocks(*values_at(formulas, self.plant.box, x))

    def closed(self, K: Array) -> Family:
        """The family from w to z under u = Ky."""
        A, B, C, D = closed(self, K)
        z, w = D.shape
        added = A.shape[0] - len(self.plant.states)
        return replace(
            self.plant,
            A=A,
            B=B,
            C=C,
            D=D,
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
