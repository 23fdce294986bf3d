"""Linear matrix inequalities that depend on random parameters, written as on paper.

An `expression` is a formula of the parameters and of the unknowns of a `model`. It goes through:

1. `structure`, which makes it an `affine` ratio of polynomials, with a `remainder` if need be.
2. `relaxations`, which makes that finitely many matrices: `bernstein` coefficients, or `moments`.
3. `program`, which takes out equalities, repeats and `units`.
4. `optimum`, which calls one of the `solvers` until its answer passes the `recheck`.
5. `solution`, which gives the formula, with the numbers put in, to the verifier.

So a proof rests on none of the steps 1 to 4.
"""

from pcrobust.lmi.blocks import (
    bounded_real,
    gain_recovery,
    guaranteed_cost,
    h2_bound,
    lyapunov_decrease,
    pole_region,
    riccati_lower_bound,
)
from pcrobust.lmi.determinant import root_det
from pcrobust.lmi.domain import Simplex
from pcrobust.lmi.expression import Constraint, Expression
from pcrobust.lmi.functions import block, expectation, kron, trace
from pcrobust.lmi.model import Model
from pcrobust.lmi.solution import Solution

__all__ = [
    "Constraint",
    "Expression",
    "Model",
    "Simplex",
    "Solution",
    "block",
    "bounded_real",
    "expectation",
    "gain_recovery",
    "guaranteed_cost",
    "h2_bound",
    "kron",
    "lyapunov_decrease",
    "pole_region",
    "riccati_lower_bound",
    "root_det",
    "trace",
]
