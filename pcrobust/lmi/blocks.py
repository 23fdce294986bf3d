"""Ready-made matrices of control theory, for either time base.

A and B are arrays, or expressions from `Model.matrices`; `dt` is the plant's. Each function returns
a symmetric expression, on which the caller imposes `>> 0` or a margin. Formulas are given for
discrete time. See Boyd, El Ghaoui, Feron and Balakrishnan, Linear Matrix Inequalities in System and
Control Theory, SIAM, 1994.
"""

import math
from typing import NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._types import Matrix
from pcrobust.errors import InputError
from pcrobust.lmi.expression import Expression, Operand, as_expression, formula_of, is_number
from pcrobust.lmi.functions import block, block_diagonal, kron
from pcrobust.numerics.stacks import square_root
from pcrobust.systems.timebase import TimeBase
from pcrobust.systems.weights import Weights


def lyapunov_decrease(
    A: Operand, P: Operand, *, dt: float, decay: float | None = None
) -> Expression:
    """P − AᵀPA, or −AᵀP − PA if dt = 0. If it and P are positive definite, A is stable.

    With `decay`, the poles then also keep the bound that it sets in `lqr`.
    """
    A, P, time = as_expression(A), as_expression(P), TimeBase.of(dt)
    a, b, c = time.form(time.bound(decay))
    PA = P @ A
    decrease = a * P + b * (PA + PA.T)
    return decrease + c * (A.T @ PA) if c else decrease


def riccati_lower_bound(
    A: Operand, B: Operand, P: Operand, Q: Matrix, R: Matrix, *, dt: float, N: Matrix | None = None
) -> Expression:
    """[[Q + AᵀPA − P, Tᵀ], [T, S]], with S = R + BᵀPB and T = Nᵀ + BᵀPA.

    If it is semidefinite, no stabilising controller costs less than x0ᵀP x0. The largest such P
    solves the Riccati equation.
    """
    A, B, P = map(as_expression, (A, B, P))
    weights = _weights(B, Q, R, N)
    S, T = TimeBase.of(dt).gain_terms(A, B, P, weights.R, weights.N)
    return block([[-lyapunov_decrease(A, P, dt=dt) + weights.Q, T.T], [T, S]])


def gain_recovery(
    A: Operand,
    B: Operand,
    P: Operand,
    K: Operand,
    X: Operand,
    R: Matrix,
    *,
    dt: float,
    N: Matrix | None = None,
) -> Expression:
    """[[X, (SK + T)ᵀ], [SK + T, S]] for a known P, with S and T as in `riccati_lower_bound`.

    If it is semidefinite, X ⪰ (K + S⁻¹T)ᵀ S (K + S⁻¹T): the cost of K beyond P's bound.
    """
    A, B, P = map(as_expression, (A, B, P))
    plain = _weights(B, 0, R)
    cross = plain.N if N is None else as_expression(N)
    S, T = TimeBase.of(dt).gain_terms(A, B, P, plain.R, plain.N)
    residual = S @ K + T + cross.T
    return block([[X, residual.T], [residual, S]])


def guaranteed_cost(
    A: Operand,
    B: Operand,
    Y: Operand,
    L: Operand,
    Q: Matrix,
    R: Matrix,
    *,
    dt: float,
    N: Matrix | None = None,
) -> Expression:
    """[[Y, Zᵀ, Mᵀ], [Z, I, 0], [M, 0, Y]], with M = AY + BL and Z = [[Q, N], [Nᵀ, R]]^½ [Y; L].

    If it is semidefinite and Y ≻ 0, the gain K = LY⁻¹ costs at most x0ᵀY⁻¹x0.
    """
    A, B, Y, L = map(as_expression, (A, B, Y, L))
    time = TimeBase.of(dt)
    a, b, c = time.form(time.edge)
    root = square_root(_weights(B, Q, R, N).joint)
    M, Z = A @ Y + B @ L, root @ block([[Y], [L]])
    corner, identity = a * Y + b * (M + M.T), np.eye(len(root))
    if not c:
        return block([[corner, Z.T], [Z, identity]])
    return block([[corner, Z.T, M.T], [Z, identity, 0], [M, 0, Y / -c]])


def bounded_real(
    A: Operand,
    B: Operand,
    C: Operand,
    D: Operand,
    P: Operand,
    gamma: Operand,
    *,
    dt: float,
    L: "Operand | None" = None,
    Bu: "Operand | None" = None,
    Du: Operand = 0,
) -> Expression:
    """[[P, 0, Cᵀ, AᵀP], [0, γI, Dᵀ, BᵀP], [C, D, γI, 0], [PA, PB, 0, P]]: the bounded real lemma.

    If it is definite, x⁺ = Ax + Bw, z = Cx + Dw is stable, and its H∞ norm is below `gamma`.
    For state feedback, give the variable `L`, and the input's matrices `Bu` and `Du`. The same then
    holds with A + Bu·K and C + Du·K, for the gain K = LP⁻¹.
    """
    time, (P, PA, PB, C, D) = TimeBase.of(dt), _products(A, B, C, D, P, L, Bu, Du)
    outputs, inputs = formula_of(D).shape
    on_w, on_z = (as_expression(gamma) * np.eye(count) for count in (inputs, outputs))
    if time.dt:
        return block([[P, 0, C.T, PA.T], [0, on_w, D.T, PB.T], [C, D, on_z, 0], [PA, PB, 0, P]])
    return block_diagonal(block([[-PA - PA.T, -PB, C.T], [-PB.T, on_w, D.T], [C, D, on_z]]), P)


def h2_bound(
    A: Operand,
    B: Operand,
    C: Operand,
    D: Operand,
    P: Operand,
    W: Operand,
    *,
    dt: float,
    L: "Operand | None" = None,
    Bu: "Operand | None" = None,
    Du: Operand = 0,
) -> Expression:
    """The two inequalities P ⪰ AᵀPA + CᵀC and W ⪰ BᵀPB + DᵀD, as one matrix.

    If it is definite, the system is stable, and the square of its H2 norm is below tr W. W is
    symmetric, with a row for each input. In continuous time D must be 0. State feedback is as in
    `bounded_real`, and W then has a row for each output.
    """
    time, (P, PA, PB, C, D) = TimeBase.of(dt), _products(A, B, C, D, P, L, Bu, Du)
    outputs, inputs = formula_of(D).shape
    if (found := formula_of(W).shape) != (inputs, inputs):
        kind = "input" if L is None else "output"
        raise InputError(f"W needs a row and a column for each {kind}: {inputs}; found {found}")
    identity = np.eye(outputs)
    if time.dt:
        decrease = block([[P, C.T, PA.T], [C, identity, 0], [PA, 0, P]])
        return block_diagonal(decrease, block([[W, D.T, PB.T], [D, identity, 0], [PB, 0, P]]))
    if not is_number(D) or np.any(D.at()):
        raise InputError("in continuous time the H2 norm is infinite unless D is 0")
    return block_diagonal(block([[-PA - PA.T, C.T], [C, identity]]), block([[W, PB.T], [PB, P]]))


def pole_region(
    A: Operand,
    P: Operand,
    *,
    dt: float,
    decay: float | None = None,
    damping: float | None = None,
    frequency: float | None = None,
    L: "Operand | None" = None,
    Bu: "Operand | None" = None,
) -> Expression:
    """The conditions of Chilali and Gahinet (IEEE Trans. Autom. Control, 1996), as one matrix.

    If it is definite, A is stable, and its poles keep all the limits that are given. State feedback
    is as in `bounded_real`. The inequality is homogeneous, so give it a margin or scale P.

    Parameters
    ----------
    decay
        As in `lqr`: the least rate of decay, or in discrete time the largest spectral radius.
    damping
        The least damping ratio.
    frequency
        The largest size of a pole, in rad/s. For these two a discrete pole z counts as ln(z)/dt.
        No LMI gives those regions exactly, so a lens and a disk inside them stand for them.
    """
    time, n = TimeBase.of(dt), formula_of(A).shape[0]
    P, PA, *_ = _products(A, np.zeros((n, 1)), np.zeros((1, n)), 0, P, L, Bu, 0)

    def disk(centre: float, radius: float) -> Expression:
        return block([[radius * P, (PA - centre * P).T], [PA - centre * P, radius * P]])

    bound = time.bound(decay)
    parts = [disk(0, bound)] if time.dt else [2 * bound * P - PA - PA.T, P]
    if frequency is not None:
        limit = _checks.positive(_checks.number(frequency, "frequency"), "frequency")
        parts.append(disk(1, -math.expm1(-limit * time.dt)) if time.dt else disk(0, limit))
    if damping is not None and not 0 <= (cosine := _checks.number(damping, "damping")) < 1:
        raise InputError(f"damping is a ratio from 0 to below 1; found {damping!r}")
    if damping and time.dt:
        # The lens has its tips where the spiral of that damping meets the real axis, and the
        # spiral's angle at 1. The spiral bends ever more, so it stays outside (Vogt's theorem).
        sine = math.sqrt(1 - cosine**2)
        half = (1 + math.exp(-math.pi * cosine / sine)) / 2
        real = disk(1 - half, half / sine)
        imaginary = kron([[0, 1], [-1, 0]], P) * (half * cosine / sine)
        parts.append(block([[real, -imaginary], [imaginary, real]]))
    elif damping:
        sine = math.sqrt(1 - cosine**2)
        sector = kron([[sine, cosine], [-cosine, sine]], PA)
        parts.append(-sector - sector.T)
    return block_diagonal(*parts)


class _Products(NamedTuple):
    """A system, with A and B multiplied by its Lyapunov matrix."""

    P: Expression
    PA: Expression
    PB: Expression
    C: Expression
    D: Expression


def _products(
    A: Operand,
    B: Operand,
    C: Operand,
    D: Operand,
    P: Operand,
    L: "Operand | None",
    Bu: "Operand | None",
    Du: Operand,
) -> _Products:
    """Of the system; or under state feedback of its transpose, which has the same norms and poles,
    and is affine in P and L = KP."""
    if (L is None) != (Bu is None) or (L is None and not _is_zero(Du)):
        raise InputError("state feedback needs both L and Bu, and Du needs them too")
    A, B, P = map(as_expression, (A, B, P))
    C = as_expression(C, like=A[0])
    outputs = formula_of(C).shape[0]
    D = _fitted(D, "D", outputs, formula_of(B).shape[1])
    if L is None or Bu is None:
        return _Products(P, P @ A, P @ B, C, D)
    Bu = as_expression(Bu)
    Du = _fitted(Du, "Du", outputs, formula_of(Bu).shape[1])
    return _Products(P, (A @ P + Bu @ L).T, (C @ P + Du @ L).T, B.T, D.T)


def _is_zero(X: Operand) -> bool:
    return formula_of(X).is_zero


def _fitted(X: Operand, name: str, rows: int, columns: int) -> Expression:
    """A matrix of the shape. Zero fits any."""
    X = as_expression(np.zeros((rows, columns)) if _is_zero(X) else X)
    if formula_of(X).shape != (rows, columns):
        raise InputError(f"{name} must have shape {(rows, columns)}; found shape {X.shape}")
    return X


def _weights(B: Expression, Q: Matrix, R: Matrix, N: Matrix | None = None) -> Weights:
    n, m = formula_of(B).shape
    return Weights.of(n, m, Q, R, N)
