"""The search for a periodic motion that makes a loop unstable, though each member is stable.

The motions are sweeps: z(t) = centre + velocity · triangle(t), stopped at the ends of the ranges,
where the triangle wave has a slope of ±1. A parameter without a limit jumps between its ends.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust._display import point_text
from pcrobust.chaos.quadrature import corners, unit_points
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.stacks import chunks, eigenvalues
from pcrobust.systems.family import Family
from pcrobust.verifier.motion import Steps


@dataclass(frozen=True)
class PumpingSettings:
    segments: int = 32
    """In a period, while searching. The members are taken as constant on each."""
    most_segments: int = 4096
    """In a period, to confirm a sweep."""
    sweeps: int = 48
    """Of each kind that is tried."""
    zooms: tuple[float, ...] = (1 / 4, 1 / 16, 1 / 64)
    """The sizes of the neighbourhoods in which the best sweep is improved."""
    clear_growth: float = 1e-3
    """The logarithm of the least growth in a period that counts: far above any rounding."""


SETTINGS = PumpingSettings()


class Sweeps(NamedTuple):
    """Centres in [−1, 1]ᵈ, a direction ±1 for each moving parameter, and periods: in samples, or
    in continuous time in seconds."""

    centres: Array
    directions: Array
    periods: Array


@np.errstate(all="ignore")
def pumping(family: Family, bound: float, steps: Steps, near: Array, budget: Budget) -> str:
    """In words, a sweep that is confirmed to break the bound, or "". It looks first at z = near."""
    each = 2e-8 * family.A.shape[0] ** 3
    if budget.is_over(
        next_step=each * (6 * SETTINGS.sweeps * SETTINGS.segments + 2 * SETTINGS.most_segments)
    ):
        return ""
    sweeps = _first_sweeps(family, steps, near)
    for zoom in (*SETTINGS.zooms, 0):
        rates = []
        for part in chunks(len(sweeps.periods), SETTINGS.segments * family.A.shape[0] ** 2, 2**15):
            if budget.is_over():
                return ""
            some = Sweeps(*(field[part] for field in sweeps))
            rates.append(_growth(family, bound, steps, some, SETTINGS.segments) / some.periods)
        best = Sweeps(*(field[[np.concatenate(rates).argmax()]] for field in sweeps))
        sweeps = _around(family, best, zoom)
    counts = (
        (SETTINGS.most_segments, SETTINGS.most_segments // 4)
        if not family.time.dt
        else (int(best.periods[0]),)
    )
    growths = np.concatenate([_growth(family, bound, steps, best, count) for count in counts])
    if not growths.min() > SETTINGS.clear_growth + 10 * np.ptp(growths):
        return ""
    return _text(family, bound, steps, best, float(growths[0]))


def _first_sweeps(family: Family, steps: Steps, near: Array) -> Sweeps:
    """Sweeps at any period, and at the sums of two of the loop's frequencies, which resonate."""
    middle = np.where(np.isin(np.arange(len(near)), list(steps)), 0, near)
    spread = 2 * unit_points(len(near), SETTINGS.sweeps) - 1
    poles = eigenvalues(family.at(family.box.physical(np.array([middle, near]))).A)
    rates = family.time.as_rates(poles) * (family.time.dt or 1)
    # The poles that ring longest come first.
    ringing = np.take_along_axis(rates.imag, np.argsort(-rates.real, axis=1)[:, :6], axis=1)
    sums = [np.unique(np.abs(row + row[:, None])) for row in ringing]
    resonant = [2 * np.pi / row[row > 0] for row in sums]
    anywhere = np.geomspace(0.3 / np.abs(rates).max(), 30 / np.abs(rates).min(), SETTINGS.sweeps)
    periods = np.concatenate([*resonant, anywhere, anywhere])
    counts = [*map(len, resonant), SETTINGS.sweeps]
    centres = np.vstack([np.repeat([middle, near, middle], counts, axis=0), spread])
    signs = np.insert(corners(len(steps) - 1, 4), 0, 1, axis=1)
    return Sweeps(
        np.tile(centres, (len(signs), 1)),
        np.repeat(signs, len(periods), axis=0),
        _whole(family, np.tile(periods, len(signs))),
    )


def _around(family: Family, best: Sweeps, zoom: float) -> Sweeps:
    """A sweep, and others near it."""
    offsets = zoom * (2 * unit_points(best.centres.shape[1] + 1, SETTINGS.sweeps // 2) - 1)
    offsets[0] = 0
    return Sweeps(
        np.clip(best.centres + 2 * offsets[:, 1:], -1, 1),
        np.repeat(best.directions, len(offsets), axis=0),
        _whole(family, best.periods * np.exp(offsets[:, 0])),
    )


def _whole(family: Family, periods: Array) -> Array:
    return np.clip(periods.round(), 2, SETTINGS.most_segments) if family.time.dt else periods


def _path(steps: Steps, sweeps: Sweeps, times: Array) -> Array:
    """z at the times, which are shaped (sweeps, instants). A period starts at one end."""
    periods = sweeps.periods[:, None]
    triangle = periods / 4 - np.abs(times - periods / 2)
    z = np.repeat(sweeps.centres[:, None], times.shape[1], axis=1)
    for (axis, step), sign in zip(steps.items(), sweeps.directions.T, strict=True):
        move = np.where(triangle > 0, 2, -2) if step is None else float(step) * triangle
        z[:, :, axis] += sign[:, None] * move
    return np.clip(z, -1, 1)


def _growth(family: Family, bound: float, steps: Steps, sweeps: Sweeps, count: int) -> Array:
    """The logarithm of the state's growth in a period, beyond what the bound allows.

    It is exact in discrete time if no period has more than `count` samples.
    """
    ends = sweeps.periods[:, None] * np.arange(count + 1) / count
    ends = ends.round() if family.time.dt else ends
    middles = (ends[:, :-1] + ends[:, 1:]) / 2
    z = _path(steps, sweeps, np.floor(middles) if family.time.dt else middles)
    A = family.at(family.box.physical(z.reshape(-1, z.shape[-1]))).A
    A, lengths = family.time.shifted(A, A, bound)[0], np.diff(ends).reshape(-1, 1, 1)
    moves = _power(A, lengths) if family.time.dt else family.time.transition(A * lengths, 1.0)
    period = np.eye(A.shape[-1])
    for step in moves.reshape(len(z), count, *A.shape[1:]).swapaxes(0, 1):
        period = step @ period
    growth = np.log(np.abs(eigenvalues(period)).max(axis=1))
    return np.where(np.isfinite(growth), growth, -np.inf)


def _power(A: Array, exponents: Array) -> Array:
    """Each matrix to its own whole power."""
    result = np.broadcast_to(np.eye(A.shape[-1]), A.shape)
    while exponents.any():
        result, A, exponents = np.where(exponents % 2, A @ result, result), A @ A, exponents // 2
    return result


def _text(family: Family, bound: float, steps: Steps, sweep: Sweeps, growth: float) -> str:
    box, [period] = family.box, sweep.periods
    first, second = box.physical(_path(steps, sweep, np.array([[0, period / 2]]))[0])
    [centre] = box.physical(sweep.centres)
    moves = []
    for axis, step in steps.items():
        how = "jumps" if step is None else "sweeps at its full rate"
        about = "" if step is None else f" about {centre[axis]:.6g}"
        moves.append(f"{box.names[axis]} {how}{about} from {first[axis]:.6g} to {second[axis]:.6g}")
    still = {name: x for name, x in box.named(centre).items() if box.axis(name) not in steps}
    seconds = period * (family.time.dt or 1)
    beyond = "" if bound == family.time.edge else " more than the decay allows"
    return (
        f"when {' and '.join(moves)} and back, every {seconds:.6g} s"
        + (f", at {point_text(still)}" if still else "")
        + f", the state grows by a factor of {math.exp(growth):.4g}{beyond} in each period"
    )
