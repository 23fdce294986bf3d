"""The loop of `verifier.loop` on a family, and the ports that define its cost and its margin."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.formulas.values import values_at
from pcrobust.systems.coordinates import unmixed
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
        cls,
        plant: Family,
        wiring: Wiring,
        into: Array | None = None,
        out_of: Array | None = None,
        is_unmixed: bool = False,
    ) -> "Loop":
        """With the ports of `opened`. Without them there is no w, or no z.

        `into` may go on with rows for the plant's disturbances. `out_of` may go on with a column
        for each row of `into`, by which w reaches z directly. If the loop `is_unmixed`, its state
        starts with the x̃ of `coordinates`, and otherwise with the plant's own.
        """
        size = sum(plant.B.shape) + len(wiring.integrators)
        height, width = size + len(wiring.sensors), size + len(plant.outputs)
        into = np.zeros((height, 0)) if into is None else into
        out_of = np.zeros((0, width)) if out_of is None else out_of
        into = np.pad(into, [(0, height + len(plant.disturbance_names) - len(into)), (0, 0)])
        direct = out_of[:, width:] @ into[: out_of.shape[1] - width]
        inner, T = unmixed(plant) if is_unmixed else (plant, None)
        E, F = (M @ into[height:] for M in inner.disturbance_matrices)
        loop = opened(inner.system, wiring, into[:height], out_of[:, :width], (E, F), T, direct)
        return cls(**vars(loop), plant=plant)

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
            disturbances=None,
        )


class CostLoop(NamedTuple):
    """E[zᵀ·weight·z] in the steady state, with w white of covariance `noise`.

    For a closed loop that is tr(noise · (BᵀPB + Dᵀ·weight·D)), with P the cost matrix of
    Cᵀ·weight·C. If w is the initial state, this is the cost summed over all time.
    """

    loop: Loop
    weight: Array
    noise: Array


def cost_loop(
    plant: Family, wiring: Wiring, weights: Weights, is_unmixed: bool = False
) -> CostLoop:
    """z is (x, q, u) and the outputs that have a weight, where u is the controller's command.

    w is on (x, q), with V on y, and then on the inputs that have a noise.
    """
    (n, m), p = weights.N.shape, len(wiring.sensors)
    weighted, noisy = np.flatnonzero(weights.outputs), np.flatnonzero(weights.inputs)
    V = np.zeros((0, 0)) if weights.V is None else weights.V
    height = n + m + p + len(plant.disturbance_names)
    inputs = np.r_[n : n + m, n + m + p : height]
    into = np.eye(height)[:, np.r_[:n, n + m : n + m + len(V), inputs[noisy]]]
    out_of = np.eye(n + m + len(plant.outputs))[np.r_[: n + m, n + m + weighted]]
    direct = -np.eye(len(out_of), n + m) * (np.arange(n + m) >= n)
    return CostLoop(
        Loop.of(plant, wiring, into, np.hstack([out_of, direct]), is_unmixed),
        scipy.linalg.block_diag(weights.joint, np.diag(weights.outputs[weighted])),
        scipy.linalg.block_diag(weights.X0, V, np.diag(weights.inputs[noisy])),
    )


def disk_loop(plant: Family, wiring: Wiring) -> Loop:
    """The loop whose closed transfer function is S − I/2 at all the inputs that are driven."""
    n, m = len(plant.states) + len(wiring.integrators), len(plant.inputs)
    into = np.eye(n + m + len(wiring.sensors))[:, n : n + m]
    out_of = np.eye(n + m + len(plant.outputs))[n : n + m]
    return less_a_half(Loop.of(plant, wiring, into, out_of))


def less_a_half(loop: Loop) -> Loop:
    """From the loop of a sensitivity S to that of S − I/2."""
    return replace(loop, Dzw=loop.Dzw - constant(np.eye(loop.Dzw.shape[0]) / 2))


def integrated(plant: Family, wiring: Wiring, names: tuple[str, ...]) -> Family:
    """The plant, followed by the wiring's integrators as states with these names."""
    whole = plant.whole
    loop = Loop.of(whole, Wiring(wiring.sensors, wiring.integrators))
    C = block([[plant.C, zeros(len(plant.outputs), len(names))]])
    states, past = (*plant.states, *names), 0 if names else plant.past
    family = replace(whole, A=loop.A, B=loop.B, C=C, states=states, past=past, base=plant)
    return family.disturbed_at(plant.disturbance_names)
