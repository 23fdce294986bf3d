"""Linear matrix inequalities that depend on random parameters, written as on paper."""

from pcrobust.lmi.blocks import (
    gain_recovery,
    guaranteed_cost,
    lyapunov_decrease,
    riccati_lower_bound,
)
from pcrobust.lmi.expression import Constraint, Expression, block, expectation, kron, trace
from pcrobust.lmi.model import Model, Solution

__all__ = [
    "Constraint",
    "Expression",
    "Model",
    "Solution",
    "block",
    "expectation",
    "gain_recovery",
    "guaranteed_cost",
    "kron",
    "lyapunov_decrease",
    "riccati_lower_bound",
    "trace",
]
