"""The stability theorem of Tadiparthi and Bhattacharya, as published. It is not a proof."""

from dataclasses import dataclass

import numpy as np

from pcrobust import _checks, lmi
from pcrobust._checks import Array
from pcrobust._display import Readable
from pcrobust.chaos import indices as multi
from pcrobust.chaos.expansion import Expansion
from pcrobust.lmi.expression import Expression, context_of, formula_of
from pcrobust.lmi.functions import linear_map
from pcrobust.models.arguments import connect
from pcrobust.models.controller import Controller, Gain
from pcrobust.models.plant import Plant
from pcrobust.numerics.scaling import state_scales
from pcrobust.numerics.stacks import finite, stacked_kron, symmetric_part, whitener
from pcrobust.systems.surrogate import chaos_expansion
from pcrobust.systems.timebase import TimeBase


@dataclass(frozen=True, eq=False, repr=False)
class MeanSquareTest(Readable):
    """The outcome of `mean_square_test`, which is not a proof of stability.

    Attributes
    ----------
    feasible
        True if `P` passed a recheck, False if the solver found the LMI infeasible, and None if
        neither happened.
    P
        If feasible, the matrix P̄ of P(Δ) = (Φ ⊗ I)ᵀ P̄ (Φ ⊗ I), with Φ the orthonormal basis.
    status
        As in `lmi.Solution`.
    """

    feasible: bool | None
    order: int
    P: Array | None
    status: str

    def __str__(self) -> str:
        outcome = {True: "feasible", False: "infeasible", None: "undecided"}[self.feasible]
        return (
            f"mean-square LMI of order {self.order}: {outcome}\n"
            "  This is not a proof: x[k+1] = (0.5 + 0.6z) x[k] with z in [-1, 1] is feasible too,\n"
            "  though one member in twelve is unstable. Use certify for a proof."
        )


def mean_square_test(
    plant: Plant, K: Gain | None = None, *, order: int, solver: str | None = None
) -> MeanSquareTest:
    """The paper's test, which is not a proof: is there P̄ ≻ 0 with E[ΦΦᵀ ⊗ (AᵀPA − P)] ≺ 0?

    Here A is the closed loop and P(Δ) = (Φ ⊗ I)ᵀ P̄ (Φ ⊗ I). The inequality binds only states that
    are polynomials of degree `order` in Δ. So x⁺ = (0.5 + 0.6z)x, with z uniform on [−1, 1],
    passes although one member in twelve is unstable. `certify` gives a proof.
    """
    connection = connect(plant, K)
    closed = connection.closed()
    n = len(closed.states)
    order = _checks.integer(order, "order")
    terms = multi.count(len(plant.parameters), order)
    model = lmi.Model()
    P = model.symmetric(f"P of order {order}", terms * n)
    if isinstance(K, Controller):
        A = chaos_expansion(closed)
    else:
        # The plant's own fit is closed, so that the degree which the user chose for it holds.
        AB = chaos_expansion(connection.plant)
        A = AB.with_coefficients(AB.coefficients @ np.vstack([np.eye(n), connection.gain]))
    S, rate = _nominal_scaling(A.mean, closed.time)
    back: Array = np.linalg.inv(S)
    A = A.with_coefficients(back @ A.coefficients @ S)
    unit = np.kron(np.eye(terms), whitener(rate))
    decrease = unit.T @ projected_decrease(A, P, order, closed.time) @ unit
    model.for_all(P >> 0)
    model.for_all(decrease >> np.eye(terms * n))
    solution = model.solve(solver)
    if solution.value is None:
        feasible = False if solution.status == "infeasible" else None
        return MeanSquareTest(feasible, order, None, solution.status)
    value = solution[P].at()
    sizes, fall = np.linalg.eigvalsh(value), np.linalg.eigvalsh(solution[decrease].at())
    if solution.status != "optimal" or sizes[0] <= 1e-14 * sizes[-1] or fall[0] < 0.5:
        return MeanSquareTest(None, order, None, solution.status)
    back = np.kron(np.eye(terms), back)
    return MeanSquareTest(True, order, symmetric_part(back.T @ value @ back), solution.status)


def projected_decrease(A: Expansion, P: Expression, order: int, time: TimeBase) -> Expression:
    """E[ΦΦᵀ ⊗ decrease of (Φ ⊗ I)ᵀ P (Φ ⊗ I)], which is −E[W_pc] in the paper.

    With G = ΦΦᵀ ⊗ A and H = ΦΦᵀ ⊗ I it is E[HᵀPH] − E[GᵀPG]. Expanding G and H through the triple
    products contracts the sextuple and quadruple moments without ever storing them.
    """
    basis = multi.total_degree(len(A.parameters), order)
    column = Expansion(A.parameters, basis, np.eye(len(basis))[:, :, None])
    outer = column.product(column, lambda x, y: x * y.mT)
    G = outer.product(A, stacked_kron)
    H = outer.with_coefficients(np.kron(outer.coefficients, np.eye(len(A.mean))))
    a, b, c = time.form(time.edge)
    parts = [(a, H, H), (2 * b, G, H), (c, G, G)]
    _checks.require_memory(6.0 * H.coefficients[0].size ** 2, "the test", "Lower the order.")
    images = np.sum([weight * _expected_products(X, Y) for weight, X, Y in parts if weight], axis=0)
    images = symmetric_part(images.reshape(-1, *images.shape[2:]))
    return Expression(linear_map(formula_of(P), images), context_of(P))


def _expected_products(G: Expansion, H: Expansion) -> Array:
    """E[Gᵀ P H] for each P with a single 1, at [i, j]. By Parseval's identity it is Σₖ GₖᵀPHₖ."""
    position = multi.locate(G.indices, H.indices)
    left, right = G.coefficients[position >= 0], H.coefficients[position[position >= 0]]
    return np.asarray(np.tensordot(left, right, axes=(0, 0)).swapaxes(1, 2))


def _nominal_scaling(A: Array, time: TimeBase) -> tuple[Array, Array]:
    """Coordinates x = Sy in which the mean loop has the Lyapunov matrix I, and its decrease."""
    identity = np.eye(len(A))
    scales = state_scales(A - time.edge * identity)
    A = (A * scales / scales[:, None])[None]
    covariance = time.lyapunov(A.mT, identity)[0]
    if not finite(covariance)[0]:
        return np.diag(scales), identity
    weight = np.linalg.inv(covariance[0])
    W = whitener(time.lyapunov(A, weight)[0][0])
    return scales[:, None] * W, W.T @ weight @ W
