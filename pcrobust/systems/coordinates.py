"""Other states for a plant whose own move almost together.

In such states the matrices work by cancellation, which floats and enclosures cannot follow. So the
plant is written as x = Tx̃, with matrices for x̃ that are formed exactly. It is still the same plant
with the same states. But it is sampled in x̃, and so are its loops when they are judged.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.chaos.quadrature import chebyshev_points
from pcrobust.formulas.calculus import multiplied_out
from pcrobust.formulas.values import evaluate
from pcrobust.numerics.scaling import state_scales
from pcrobust.numerics.stacks import eigenvalues
from pcrobust.systems.family import Family, Members
from pcrobust.systems.timebase import TimeBase
from pcrobust.verifier.formula import Formula, apply, constant

_MOST_STATES = 24
_CANCELLATION = 64
"""Other states are worth having if they shrink A, or the paths through them, by this factor."""
_FURTHER = 4
"""Once there are other states, a further change must shrink it by this factor."""
_ROUNDS = 5
_MEMBERS = 6
_BESIDE = 0.87
"""The ratio of a frequency to its pole's, which may be undamped."""
_HIDDEN = 1e-8
"""The fraction of a state's size that it is given by itself, in case no port sees its mode."""
_FOR_FLOATS: WeakKeyDictionary[Family, tuple[Family | None, Array]] = WeakKeyDictionary()


def conditioned(family: Family) -> Family:
    """The same family, written as `mixed` if that removes a cancellation in A."""
    inner, T = _improved(family, _separating)
    return family if inner is family else mixed(inner, constant(T))


def for_floats(closed: Family) -> Family:
    """A loop with the same poles and ports, whose values floating point gets right.

    A high gain cancels in A + BKC, even where the plant's own matrices do not.
    """
    return states_for_floats(closed)[0]


def states_for_floats(closed: Family) -> tuple[Family, Array]:
    """`for_floats`, and the T of its states."""
    if closed not in _FOR_FLOATS:
        inner, T = _for_ports(closed, *map(np.ones, closed.D.shape))
        _FOR_FLOATS[closed] = None if inner is closed else inner, T
    known, T = _FOR_FLOATS[closed]
    return known or closed, T


def for_a_cost(closed: Family, weight: Array, noise: Array) -> Family:
    """As `for_floats`, where only the ports count that have a weight, or a noise."""
    return _for_ports(closed, np.sqrt(weight.diagonal()), np.sqrt(noise.diagonal()))[0]


def _for_ports(closed: Family, outputs: Array, inputs: Array) -> tuple[Family, Array]:
    separated, first = _improved(closed, _separating)
    balanced, second = _improved(separated, partial(_balancing, outputs, inputs))
    return balanced, first @ second


def _improved(
    family: Family, step_for: Callable[[Family, float], Array | None]
) -> tuple[Family, Array]:
    """The family in x̃, and T. Floats suggest each step from what the last one made clearer."""
    n, inner, T = len(family.states), family, np.eye(len(family.states))
    for _ in range(_ROUNDS if 1 < n <= _MOST_STATES and family.grounds != "measured" else 0):
        with np.errstate(all="ignore"):
            step = step_for(inner, _CANCELLATION if inner is family else _FURTHER)
        if step is None:
            break
        moved = _changed(family, apply("inverse", T @ step), constant(T @ step))
        formulas = [multiplied_out(M, family.box) for M in _with_states(moved)]
        if None in formulas:
            break
        inner, T = _replaced(family, *filter(None, formulas)), T @ step
    return inner, T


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


def _separating(family: Family, factor: float) -> Array | None:
    """A change of states that shrinks A, if there is one.

    The size of A is the spectral radius of |A|, which no units change. An ill-conditioned change
    of states UΣVᵀ inflates it. The singular vectors or the Schur vectors of A then show U, and Σ
    is only units.
    """
    box, n = family.box, len(family.states)
    [A] = evaluate([family.A], box.columns(box.physical(chebyshev_points(len(box), _MEMBERS))))
    A = A - family.time.edge * np.eye(n)
    if not np.isfinite(A).all():
        return None

    def size(M: Array) -> float:
        return float(np.abs(np.linalg.eigvals(np.abs(M).max(axis=0))).max())

    if size(A) <= factor * np.abs(np.linalg.eigvals(A)).max():
        return None
    scales = state_scales(np.abs(A).max(axis=0))
    A = A * scales / scales[:, None]
    singular = np.linalg.svd(np.hstack(list(A)), full_matrices=False)[0]
    U = min(singular, scipy.linalg.schur(A[0])[1], key=lambda U: size(U.T @ A @ U))
    return scales[:, None] * U if factor * size(U.T @ A @ U) < size(A) else None


def _balancing(outputs: Array, inputs: Array, closed: Family, factor: float) -> Array | None:
    """A change of states that shrinks the paths from the inputs through each state to the outputs,
    if those cancel. It is to balanced states (Moore, IEEE Trans. Autom. Control, 1981). Each port
    has a weight."""
    box = closed.box
    if not min(closed.D.shape):
        return None
    A, B, C, D = closed.at(box.physical(chebyshev_points(len(box), _MEMBERS)))
    weighted = Members(A, B * inputs, outputs[:, None] * C, D)
    if (roots := gramian_roots(closed.time, weighted)) is None:
        return None
    driven, seen = roots
    _, values, V = np.linalg.svd(seen @ driven.T)
    apart = np.linalg.norm(driven, axis=0) @ np.linalg.norm(seen, axis=0)
    return driven.T @ V.T if apart > factor * values.sum() else None


def gramian_roots(time: TimeBase, members: Members, least: float = 0.0) -> list[Array] | None:
    """Triangular roots of about the two Gramians, from the members' responses near their poles.

    A state counts as reached by at least the fraction `least` of the strongest. None if one is not.
    """
    A, B, C, _ = members
    rates = np.minimum(np.abs(time.as_rates(eigenvalues(A))) * _BESIDE, 1 / np.float64(time.dt))
    identity = np.broadcast_to(np.eye(A.shape[-1]), A.shape)
    roots = []
    for M, ports in (A, B), (A.mT, C.mT):
        X = time.response(M, ports, identity, 0 * ports, rates) * np.sqrt(rates)[..., None, None]
        X = X.mT.reshape(-1, A.shape[-1])
        sizes = np.linalg.norm(X, axis=0)
        own = np.where(sizes > least * sizes.max(), _HIDDEN * sizes, least * sizes.max())
        if not (np.isfinite(sizes).all() and own.all()):
            return None
        roots.append(np.linalg.qr(np.vstack([X.real, X.imag, np.diag(own)])).R)
    return roots
