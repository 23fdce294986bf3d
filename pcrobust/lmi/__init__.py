"""Linear matrix inequalities that depend on random parameters, written as on paper."""

from pcrobust.lmi.blocks import (
    gain_recovery,
    guaranteed_cost,
    lyapunov_decrease,
    riccati_lower_bound,
)
from pcrobust.lmi.expression import Constraint, Expression
from pcrobust.lmi.functions import block, expectation, kron, trace
from pcrobust.lmi.model import Model
from pcrobust.lmi.solution import Solution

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
