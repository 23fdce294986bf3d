"""Ready-made matrices of control theory, for either time base.

A and B are arrays, or expressions from `Model.matrices`; `dt` is the plant's. Each function returns
a symmetric expression, on which the caller imposes `>> 0` or a margin. Formulas are given for
discrete time. See Boyd, El Ghaoui, Feron and Balakrishnan, Linear Matrix Inequalities in System and
Control Theory, SIAM, 1994.
"""

import numpy as np

from pcrobust._types import Matrix
from pcrobust.lmi.expression import Expression, Operand, affine_of, as_expression, block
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


def _weights(B: Expression, Q: Matrix, R: Matrix, N: Matrix | None = None) -> Weights:
    n, m = affine_of(B).sides
    return Weights.of(n, m, Q, R, N)
