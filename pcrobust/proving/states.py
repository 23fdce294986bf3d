"""States in which a response can be enclosed tightly. No proof rests on the choice.

An enclosure bounds each entry by itself, so its radius grows with |Φ| where the truth grows with Φ.
Modes keep that close for one member, and the loop's own states for a parameter that moves few
entries. No rule tells which matters more, so the growth is worked out in floats for each choice.
"""

import contextlib

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.numerics.scaling import state_scales
from pcrobust.numerics.stacks import inverse, solve
from pcrobust.systems.coordinates import gramian_roots
from pcrobust.systems.family import Members
from pcrobust.systems.timebase import TimeBase
from pcrobust.systems.transients import in_schur_form

_MOST_SQUARINGS = 60
_VARIATION = 1.5
"""The sizes of a series' terms add up to about so many times its largest change."""
_LEAST_VARIATION = 1e-6
"""It stands for rounding, so that the choice counts for a box without parameters too."""
_DIED_OUT = 1e-3
_UNSEEN = 1e-6
"""The fraction of the strongest state's response that one is given which no port reaches."""


def tight_states(time: TimeBase, members: Members, is_impulse: bool) -> Array:
    """T, for the state x̃ of x = Tx̃. The first member is the box's centre."""
    choices = np.array(_choices(time, members))
    growths = np.nan_to_num(_growths(time, members, is_impulse, choices), nan=np.inf)
    return np.asarray(choices[growths.argmin()])


def _choices(time: TimeBase, members: Members) -> list[Array]:
    """The states as they are, scaled; their Schur vectors and their modes; and the Schur vectors
    of balanced states (Moore, IEEE Trans. Autom. Control, 1981)."""
    A, B, C, D = members
    scales = state_scales(np.abs(A - time.edge * np.eye(A.shape[-1])).max(axis=0))
    members = Members(A * scales / scales[:, None], B / scales[:, None], C * scales, D)
    if (roots := gramian_roots(time, members, _UNSEEN)) is None:
        return [np.diag(scales)]
    A = members.A[0]
    driven, seen = roots
    scaled = np.diag(np.sqrt(np.linalg.norm(driven, axis=0) / np.linalg.norm(seen, axis=0)))
    _, values, V = np.linalg.svd(seen @ driven.T)
    choices = [scaled]
    with contextlib.suppress(np.linalg.LinAlgError, ValueError):
        choices.append(scaled @ scipy.linalg.cdf2rdf(*np.linalg.eig(solve(scaled, A @ scaled)))[1])
        for T in scaled, driven.T @ V.T / np.sqrt(values):
            choices.append(T @ scipy.linalg.schur(solve(T, A @ T))[1])
    return [scales[:, None] * T for T in choices]


def _growths(time: TimeBase, members: Members, is_impulse: bool, choices: Array) -> Array:
    """For each T, the radius of the response, if each squaring lost all that varies in Φ."""
    (A, B, C, _), U = in_schur_form(time, members)
    # Each member is stepped in its own Schur vectors, and shown in each choice of states.
    into = inverse(choices)[:, None] @ U
    back, identity = inverse(U) @ choices[:, None], np.eye(A.shape[-1])
    x = B if is_impulse else solve(A - time.edge * identity, B)
    start, output = np.abs(into @ x).max(axis=1), np.abs(C @ back).max(axis=1)
    Phi = time.transition(A, 0.25 / np.abs(np.linalg.eigvals(A)).max())
    radius, total = np.zeros(choices.shape), np.zeros(len(choices))
    for _ in range(_MOST_SQUARINGS):
        shown = into @ Phi @ back
        varying = _VARIATION * np.abs(shown - shown[:, :1]).max(axis=1)
        varying += _LEAST_VARIATION * np.abs(shown[:, 0])
        size = np.abs(shown[:, 0]) + varying
        radius = size @ radius + radius @ size + varying @ varying
        total += (output @ radius @ start)[:, 0, 0]
        if not min(size.max(axis=(1, 2))) > _DIED_OUT:
            break
        Phi = Phi @ Phi
    return total
