"""Other states for a plant whose own move almost together.

In such states the matrices work by cancellation, which floats and enclosures cannot follow. So the
plant is written as x = Tx̃, with matrices for x̃ that are formed exactly. It is still the same plant
with the same states. But it is sampled in x̃, and so are its loops when they are judged.
"""

from dataclasses import replace

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.quadrature import chebyshev_points
from pcrobust.formulas.calculus import multiplied_out
from pcrobust.formulas.values import evaluate
from pcrobust.numerics.scaling import state_scales
from pcrobust.systems.family import Family
from pcrobust.verifier.formula import Formula, apply, constant

_MOST_STATES = 24
_CANCELLATION = 64
"""Other states must shrink A by this factor to be worth having."""
_ROUNDS = 3
_MEMBERS = 6


def conditioned(family: Family) -> Family:
    """The same family, written as `mixed` if that removes a cancellation in A."""
    n, inner, T = len(family.states), family, np.eye(len(family.states))
    for _ in range(_ROUNDS if 1 < n <= _MOST_STATES else 0):
        if (step := _separating(inner)) is None:
            break
        moved = _changed(family, apply("inverse", T @ step), constant(T @ step))
        formulas = [multiplied_out(M, family.box) for M in _with_states(moved)]
        if None in formulas:
            break
        inner, T = _replaced(family, *filter(None, formulas)), T @ step
    return family if inner is family else mixed(inner, constant(T))


def mixed(inner: Family, T: Formula) -> Family:
    """The family with the states x = Tx̃, in the form that `unmixed` knows."""
    return _changed(inner, T, apply("inverse", T))


def unmixed(family: Family) -> tuple[Family, Formula | None]:
    """The family in x̃, and T. If it was not `mixed`, the family itself and None."""
    if family.A.operation != "matmul":
        return family, None
    left, back = family.A.operands
    if back.operation != "inverse" or left.operands[:1] != back.operands or len(left.operands) < 2:
        return family, None
    [T] = back.operands
    if left.operation != "matmul" or T.operation != "constant":
        return family, None

    def driving(B: Formula) -> Formula:
        return B.operands[1] if B.operation == "matmul" and B.operands[0] is T else back @ B

    _, B, C, E = _with_states(family)
    C = C.operands[0] if C.operation == "matmul" and C.operands[1] is back else C @ T
    return _replaced(family, left.operands[1], driving(B), C, driving(E)), T


def _with_states(family: Family) -> tuple[Formula, Formula, Formula, Formula]:
    """The matrices that depend on the choice of states."""
    return family.A, family.B, family.C, family.disturbance_matrices[0]


def _replaced(family: Family, *matrices: Formula) -> Family:
    A, B, C, E = matrices
    disturbances = family.disturbances and family.disturbances._replace(B=E)
    return replace(family, A=A, B=B, C=C, disturbances=disturbances)


def _changed(family: Family, T: Formula, back: Formula) -> Family:
    A, B, C, E = _with_states(family)
    return _replaced(family, T @ A @ back, T @ B, C @ back, T @ E)


@np.errstate(all="ignore")
def _separating(family: Family) -> Array | None:
    """A change of states that shrinks A, if there is one.

    The size of A is the spectral radius of |A|, which no units change. An ill-conditioned change
    of states UΣVᵀ inflates it. The singular vectors of A then show U, and Σ is only units.
    """
    if family.grounds == "measured":
        return None
    box, n = family.box, len(family.states)
    [A] = evaluate([family.A], box.columns(box.physical(chebyshev_points(len(box), _MEMBERS))))
    A = A - family.time.edge * np.eye(n)
    if not np.isfinite(A).all():
        return None

    def size(M: Array) -> float:
        return float(np.abs(np.linalg.eigvals(np.abs(M).max(axis=0))).max())

    if size(A) <= _CANCELLATION * np.abs(np.linalg.eigvals(A)).max():
        return None
    scales = state_scales(np.abs(A).max(axis=0))
    A = A * scales / scales[:, None]
    U = np.linalg.svd(np.hstack(list(A)), full_matrices=False)[0]
    return scales[:, None] * U if _CANCELLATION * size(U.T @ A @ U) < size(A) else None
