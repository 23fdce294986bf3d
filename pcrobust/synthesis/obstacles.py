"""Why there is no gain: the mode or the parameter values in the way, and whether that is proved."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import sympy

from pcrobust._checks import Array
from pcrobust._display import point_text, pole_text
from pcrobust.chaos.polynomial import fractions
from pcrobust.chaos.quadrature import chebyshev_points, corners
from pcrobust.errors import DesignError, ImpossibleError
from pcrobust.linalg.stacks import square_root, state_scales
from pcrobust.models.plant import Plant
from pcrobust.systems.timebase import TimeBase
from pcrobust.systems.weights import Weights

_HIDDEN, _NEARLY_HIDDEN = 1e-13, 1e-6
_MOST_STATES_FOR_HURWITZ = 8


class _Mode(NamedTuple):
    distance: float
    """From a plant in which the mode is hidden, relative to the plant's size."""
    text: str


def require_detectable(plant: Plant, weights: Weights) -> None:
    """Refuse a cost that is blind to a mode which needs stabilising, at the mean and elsewhere."""
    C = _observed(weights)
    if len(C) == len(plant.states):
        return
    elsewhere = plant._box.physical(chebyshev_points(len(plant.parameters), 2))
    modes = [_unseen(plant, weights, x) for x in np.vstack([plant._box.mean, elsewhere])]
    if max(mode.distance for mode in modes) <= _HIDDEN:
        raise _undetectable(plant, modes[0])


def riccati_failure(plant: Plant, weights: Weights, bound: float) -> DesignError:
    """The reason why the mean member has no stabilising Riccati solution."""
    [x] = plant._box.mean
    unmoved, unseen = _unmoved(plant, x, bound), _unseen(plant, weights, x)
    if unseen.distance < min(unmoved.distance, _NEARLY_HIDDEN):
        return _undetectable(plant, unseen)
    if unmoved.distance < _NEARLY_HIDDEN:
        return _unstabilisable(plant, x, unmoved, bound)
    return DesignError(
        f"no gain was found: at {_where(plant, x)} the Riccati equation is too ill-conditioned to "
        "solve. It is not proved that none exists. Bring Q and R nearer in scale"
    )


def no_gain(plant: Plant, points: Array, bound: float) -> DesignError:
    """The error for a search that failed, with `points` the worst members first."""
    ends = plant._box.physical(corners(len(plant.parameters), 8))
    suspects = np.vstack([points[:8], ends])
    for x in suspects:
        if (mode := _unmoved(plant, x, bound)).distance <= _HIDDEN:
            return _unstabilisable(plant, x, mode, bound)
    goal = _goal(plant, bound)
    advice = "Narrow the parameters, or schedule the gain on them"
    if conflict := _conflict(plant._time, plant._source(suspects), bound):
        places = " and ".join(f"({_where(plant, suspects[i])})" for i in conflict)
        return ImpossibleError(
            f"no gain {goal}, and that is proved: none serves {places}. {advice}"
        )
    places = " and ".join(dict.fromkeys(f"({_where(plant, x)})" for x in points[:3]))
    return DesignError(
        f"a gain that {goal} was not found; it is not proved that none exists. The search ended "
        f"stuck at {places}. {advice}"
    )


def _goal(plant: Plant, bound: float) -> str:
    if bound == plant._time.edge:
        return "stabilises every member"
    return f"keeps the {plant._time.measure} of every member below {bound:g}"


def _where(plant: Plant, x: Array) -> str:
    return point_text(plant._box.named(x))


def _unstabilisable(plant: Plant, x: Array, mode: _Mode, bound: float) -> DesignError:
    fault = f"at {_where(plant, x)}, {mode.text} is unstabilisable"
    advice = "Add an input that reaches it, or narrow the parameters"
    if mode.distance <= _HIDDEN:
        return ImpossibleError(
            f"no gain {_goal(plant, bound)}, and that is proved: {fault}, since no input "
            f"moves it. {advice}"
        )
    return DesignError(
        f"a gain was not found: {fault}, or nearly so, which is not proved. {advice}"
    )


def _undetectable(plant: Plant, mode: _Mode) -> DesignError:
    return DesignError(
        f"at {_where(plant, plant._box.mean[0])}, {mode.text} is undetectable: it is not stable, "
        "and the cost does not see it. Give it a weight in Q"
    )


def _observed(weights: Weights) -> Array:
    return square_root(weights.Q - weights.N @ np.linalg.solve(weights.R, weights.N.T))


def _unmoved(plant: Plant, x: Array, bound: float) -> _Mode:
    [A], [B] = plant._matrices(x[None])
    return _weakest_mode(plant, A, B, bound)


def _unseen(plant: Plant, weights: Weights, x: Array) -> _Mode:
    [A], [B] = plant._matrices(x[None])
    free = A - B @ np.linalg.solve(weights.R, weights.N.T)
    return _weakest_mode(plant, free.T, _observed(weights).T, plant._time.edge)


def _weakest_mode(plant: Plant, A: Array, B: Array, bound: float) -> _Mode:
    """The Hautus test on the poles that are not within the bound, free of units."""
    n, m = B.shape
    rates = np.hstack([A - plant._time.edge * np.eye(n), B])
    scales = state_scales(np.vstack([rates, np.zeros((m, n + m))]))
    A, B = np.hsplit(np.hstack([A, B]) * scales / scales[:n, None], [n])
    size = np.abs(A).max() or 1.0
    B = size * B / np.where(B.any(axis=0), np.abs(B).max(axis=0), 1)
    poles = np.linalg.eigvals(A)
    modes = [_Mode(np.inf, "")]
    for pole in poles[(plant._time.growth(poles) >= bound - 1e-9 * size) & (poles.imag >= 0)]:
        directions, values, _ = np.linalg.svd(np.hstack([A - pole * np.eye(n), B]))
        state = plant.states[np.abs(directions[:, -1]).argmax()]
        text = f"the mode with pole {pole_text(complex(pole))} (mostly {state})"
        modes.append(_Mode(values[-1] / size, text))
    return min(modes)


def _conflict(time: TimeBase, AB: Array, bound: float) -> list[int]:
    """Members whose necessary conditions G (1, K) > 0 contradict each other; empty if none do.

    By Farkas's lemma they do if y ≥ 0, y ≠ 0 cancels K from yᵀG and leaves nothing positive. A
    linear program picks the rows, and y is then found and checked exactly.
    """
    blocks = [_conditions(time, fractions(member), Fraction(bound)) for member in AB]
    G = np.vstack(blocks)
    rounded = G.astype(float)
    rounded /= np.abs(rounded).max(axis=0) + 1e-300
    rounded /= np.abs(rounded).max(axis=1, keepdims=True) + 1e-300
    equalities = np.vstack([rounded[:, 1:].T, np.ones(len(G))])
    answer = scipy.optimize.linprog(
        rounded[:, 0], A_eq=equalities, b_eq=np.eye(len(equalities))[-1]
    )
    if not answer.success:
        return []
    rows = np.flatnonzero(answer.x > 1e-12)
    for y in sympy.Matrix(G[rows, 1:].T).nullspace():
        if all(entry >= 0 for entry in y) and y.dot(sympy.Matrix(G[rows, 0])) <= 0:
            return sorted(set((rows // len(blocks[0])).tolist()))
    return []


def _conditions(time: TimeBase, AB: Array, bound: Fraction) -> Array:
    """Rows G such that G (1, K) > 0 for every gain that keeps the member within the bound.

    Mapped to the half-plane, a stable polynomial has positive coefficients. With one input the
    characteristic polynomial is affine in K. With more, the mean pole must be within the bound.
    """
    n, s = len(AB), sympy.Dummy("s")
    A, B = AB[:, :n], AB[:, n:]
    a, b, c, d = time.half_plane_map(bound)

    def coefficients(closed: Array) -> list[Any]:
        is_small = B.shape[1] == 1 and n <= _MOST_STATES_FOR_HURWITZ
        p = sympy.Matrix(closed).charpoly().all_coeffs() if is_small else [n, -np.trace(closed)]
        top, bottom = sympy.Poly([a, b], s), sympy.Poly([c, d], s)
        mapped = sum(
            top ** (len(p) - 1 - k) * bottom**k * sympy.Rational(x) for k, x in enumerate(p)
        )
        return [mapped.nth(k) for k in range(len(p))]  # type: ignore[union-attr]

    base, columns = np.array(coefficients(A)), []
    for i, j in np.ndindex(B.shape[1], n):
        closed = A.copy()
        closed[:, j] += B[:, i]
        columns.append(np.array(coefficients(closed)) - base)
    return np.column_stack([base, *columns])
