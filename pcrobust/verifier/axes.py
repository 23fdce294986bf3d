"""A system whose axes hardly couple, as one small system for each axis.

Orthogonal changes of the ports keep the gain. After them, [A B; C D] is block diagonal but for
entries E. Each block gets further inputs, which add to its rows, and further outputs, which read
its columns. E then feeds those outputs back to those inputs. Let each block have a gain below γ on
all its ports, and let that feedback have a norm of at most 1/γ. By the small gain theorem, the
whole is then stable, with a gain below γ (Zhou, Doyle and Glover, Robust and Optimal Control).
"""

from fractions import Fraction

import numpy as np

from pcrobust.verifier.enclosure import Encloser
from pcrobust.verifier.formula import Formula, block, constant
from pcrobust.verifier.numbers import Floats, Indices, fractions
from pcrobust.verifier.proofs import Axes
from pcrobust.verifier.scalars import DEGREE
from pcrobust.verifier.series import above
from pcrobust.verifier.system import System

SHRINKING = 1 - Fraction(1, 2**36)
"""The squared gain of each block must be smaller by this factor, since the changes are rounded."""
MOST_PORTS = 64
"""It only bounds the work."""
_ORTHOGONAL = Fraction(1, 2**40)


def parts(system: System, axes: Axes, level: Fraction, encloser: Encloser) -> list[System]:
    """The blocks with their further ports. `level` is γ²."""
    (p, m), n = system.D.shape, system.A.shape[0]
    if not (_is_orthogonal(axes.left, p) and _is_orthogonal(axes.right, m)):
        raise ValueError("a change of the ports is not orthogonal")
    G = turned(system, axes.left, axes.right)
    rows, columns = axes.of_rows, np.append(axes.of_rows[:n], axes.of_inputs)
    is_shaped = (*rows.shape, *columns.shape) == G.shape == (*axes.into.shape, *axes.out_of.shape)
    is_whole = rows.dtype.kind == columns.dtype.kind == "i"
    if not (is_shaped and is_whole and (axes.into > 0).all() and (axes.out_of > 0).all()):
        raise ValueError("each row and each column needs an axis and a positive weight")
    sizes = fractions(couplings(system, G, rows, columns, encloser))
    feedback = sizes / np.outer(fractions(axes.into), fractions(axes.out_of))
    if level * (feedback**2).sum() > 1:
        raise ValueError("the axes couple too strongly")
    return [
        _with_ports(system, G, axes, np.flatnonzero(rows == k), np.flatnonzero(columns == k))
        for k in np.unique([*rows, *columns])
    ]


def turned(system: System, left: Floats, right: Floats) -> Formula:
    """[A B; C D] with the outputs `left` · z, and the inputs v of w = `right` · v."""
    A, B, C, D = system.A, system.B, system.C, system.D
    return block([[A, B @ right], [constant(left) @ C, constant(left) @ D @ right]])


def couplings(
    system: System, G: Formula, rows: Indices, columns: Indices, encloser: Encloser
) -> Floats:
    """A bound on the entries of G that join two axes, on the whole box."""
    origin = np.zeros(len(system.box))
    if (series := encloser.series(G, system.box, origin, origin + 1, DEGREE)) is None:
        raise ValueError("the system has no enclosure on the whole box")
    return np.asarray(above(series.size) * (rows[:, None] != columns))


def _with_ports(system: System, G: Formula, axes: Axes, rows: Indices, columns: Indices) -> System:
    n = int((rows < system.A.shape[0]).sum())
    into, out_of = np.diag(axes.into[rows]), np.diag(axes.out_of[columns])
    M = block([[G[rows[:, None], columns], into], [out_of, np.zeros((len(columns), len(rows)))]])
    return System(system.box, system.dt, M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:])


def _is_orthogonal(U: Floats, size: int) -> bool:
    """Nearly so: by Gershgorin's theorem, UᵀU is then within `_ORTHOGONAL` of the identity."""
    if U.shape != (size, size) or size > MOST_PORTS:
        return False
    error = fractions(U).T @ fractions(U) - np.eye(size, dtype=int)
    return bool(np.abs(error).sum(axis=1).max() <= _ORTHOGONAL)
