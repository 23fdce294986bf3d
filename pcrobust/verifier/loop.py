"""The one loop. Every controller is a static gain K on a larger plant, so the loop is A + BKC.

Sensors choose C, integrators and a controller's states add states, and a schedule multiplies the
measurements by powers of its parameters. Each is a small, exact transformation of formulas.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pcrobust.verifier import formula
from pcrobust.verifier.formula import Formula, block, block_diagonal, constant, zeros
from pcrobust.verifier.numbers import Floats, Indices, Monomials
from pcrobust.verifier.system import Box, System, edge


@dataclass(frozen=True, eq=False)
class Schedule:
    """Monomials z^exponents[i], constant first, of parameters mapped from `ranges` to [−1, 1]."""

    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    exponents: Indices = field(default_factory=lambda: np.zeros((1, 0), dtype=int))

    def monomials(self, box: Box) -> Formula:
        """A column. Where the box exceeds a range, the parameter is clamped to it."""
        variables = []
        for name, (lower, upper) in self.ranges.items():
            [whole] = (each for each in box if each.name == name)
            z = formula.standard(name, lower, upper)
            z = formula.apply("maximum", z, -1) if whole.lower < lower else z
            variables.append(formula.apply("minimum", z, 1) if whole.upper > upper else z)
        columns = np.eye(len(self.exponents))[:, :, None]
        return formula.polynomial(Monomials(self.exponents, columns), variables)


@dataclass(frozen=True, eq=False)
class Wiring:
    """The form of a controller, without its gain.

    It measures y = `sensors` · (x, outputs), sums or integrates `integrators` · y to q, and has
    `states` states ξ. Its gain maps (y, q, ξ) to (u, ξ⁺), with one block of columns for each
    monomial of the schedule. The loop's state is (x, q, ξ).
    """

    sensors: Floats
    integrators: Floats
    states: int = 0
    schedule: Schedule = field(default_factory=Schedule)


@dataclass(frozen=True, eq=False)
class OpenLoop:
    """x⁺ = Ax + Bu + Bw·w, y = Cx + Du + Dyw·w and z = Cz·x + Dzu·u + Dzw·w."""

    A: Formula
    B: Formula
    C: Formula
    D: Formula
    Bw: Formula
    Dyw: Formula
    Cz: Formula
    Dzu: Formula
    Dzw: Formula


def opened(
    plant: System,
    wiring: Wiring,
    into: Floats,
    out_of: Floats,
    disturbed: tuple[Formula, Formula] | None = None,
    T: Formula | None = None,
    through_w: Floats | None = None,
) -> OpenLoop:
    """The plant that the gain sees. The disturbance w adds `into` · w to (x⁺, q⁺, u, y), and
    z = `out_of` · (x, q, u, outputs), where u is what reaches the plant.

    `disturbed` has further columns of the plant's B and D, through which w enters too. With T, the
    x of the sensors and the ports is T times the plant's state. `through_w` · w is added to z.
    """
    n, m = plant.B.shape
    ends = np.cumsum([n, len(wiring.integrators), m])
    to_x, to_q, to_u, to_y = map(constant, np.vsplit(into, ends))
    of_x, of_q, of_u, of_outputs = map(constant, np.hsplit(out_of, ends))
    direct, through = map(constant, np.hsplit(wiring.sensors, [n]))
    if T:
        to_x, of_x, direct = formula.apply("inverse", T) @ to_x, of_x @ T, direct @ T
    E, F = disturbed or (zeros(*to_x.shape), zeros(plant.C.shape[0], into.shape[1]))
    D = through @ plant.D
    # What passes from w to z by the wiring alone is a matrix of signs, which may cancel.
    at_u = slice(*ends[1:])
    wired = out_of[:, at_u] @ into[at_u] + (0 if through_w is None else through_w)
    loop = OpenLoop(
        A=plant.A,
        B=plant.B,
        C=direct + through @ plant.C,
        D=D,
        Bw=to_x + plant.B @ to_u + E,
        Dyw=to_y + D @ to_u + through @ F,
        Cz=of_x + of_outputs @ plant.C,
        Dzu=of_u + of_outputs @ plant.D,
        Dzw=constant(wired) + of_outputs @ (plant.D @ to_u + F),
    )
    loop = _integrating(loop, constant(wiring.integrators), edge(plant.dt), to_q, of_q)
    return _scheduled(_with_states(loop, wiring.states), wiring.schedule.monomials(plant.box))


def _integrating(loop: OpenLoop, T: Formula, pole: int, to_q: Formula, of_q: Formula) -> OpenLoop:
    """Integrators of Ty, noise included, which the gain then measures too."""
    n, m = loop.B.shape
    k = T.shape[0]
    return replace(
        loop,
        A=block([[loop.A, zeros(n, k)], [T @ loop.C, pole * np.eye(k)]]),
        B=block([[loop.B], [T @ loop.D]]),
        C=block_diagonal(loop.C, np.eye(k)),
        D=block([[loop.D], [zeros(k, m)]]),
        Bw=block([[loop.Bw], [T @ loop.Dyw + to_q]]),
        Dyw=block([[loop.Dyw], [zeros(*to_q.shape)]]),
        Cz=block([[loop.Cz, of_q]]),
    )


def _with_states(loop: OpenLoop, count: int) -> OpenLoop:
    """States that the gain measures and drives, so that it is a controller's [D C; B A]."""
    z, w = loop.Dzw.shape
    return replace(
        loop,
        A=block_diagonal(loop.A, zeros(count, count)),
        B=block_diagonal(loop.B, np.eye(count)),
        C=block_diagonal(loop.C, np.eye(count)),
        D=block_diagonal(loop.D, zeros(count, count)),
        Bw=block([[loop.Bw], [zeros(count, w)]]),
        Dyw=block([[loop.Dyw], [zeros(count, w)]]),
        Cz=block([[loop.Cz, zeros(z, count)]]),
        Dzu=block([[loop.Dzu, zeros(z, count)]]),
    )


def _scheduled(loop: OpenLoop, monomials: Formula) -> OpenLoop:
    """A copy of the measurements for each monomial, multiplied by it."""
    factors = [monomials[i : i + 1, :] for i in range(monomials.shape[0])]
    C, D, Dyw = (block([[f * M] for f in factors]) for M in (loop.C, loop.D, loop.Dyw))
    return replace(loop, C=C, D=D, Dyw=Dyw)


def closed(loop: OpenLoop, K: Floats) -> tuple[Formula, Formula, Formula, Formula]:
    """A, B, C and D from w to z under u = Ky.

    The gain closes no algebraic loop through D. So (KD)²K = 0, and u = (K + KDK)(Cx + Dyw·w).
    """
    gain = constant(K) + constant(K) @ loop.D @ K
    from_x = gain @ loop.C
    from_w = gain @ loop.Dyw
    return (
        loop.A + loop.B @ from_x,
        loop.Bw + loop.B @ from_w,
        loop.Cz + loop.Dzu @ from_x,
        loop.Dzw + loop.Dzu @ from_w,
    )
