"""The answer to a model: what the solver claimed, and what was rechecked."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable
from pcrobust.errors import InputError, SolverError
from pcrobust.lmi.affine import adopted, leaf
from pcrobust.lmi.expression import Expression, Operand, affine_of


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Readable):
    """The result of `Model.solve`. `solution[X]` is X, an expression or a name, with values put in.

    Attributes
    ----------
    status
        "optimal" if the solver claimed it and every constraint passed the recheck; "inaccurate"
        if one failed it; "infeasible" if the solver's certificate of that passed its own recheck;
        "unbounded" on the solver's word, once a feasible point is found; and else "unknown".
    value
        The objective at the solver's point (0 without an objective), or None without a point.
    claimed
        The solver's own status.
    violation
        The worst error in a constraint, relative to the size of its terms. The recheck allows 1e-6.
    """

    status: str
    value: float | None
    claimed: str
    violation: float | None
    solver: str
    _unknowns: Array | None
    _variables: Mapping[str, Expression]
    _owner: object

    def __getitem__(self, key: "Operand | str") -> Expression:
        if isinstance(key, str):
            key = self._variables[_checks.one_of(key, "variable", self._variables)]
        affine = affine_of(key)
        expansion = adopted(affine, self._owner, affine.expansion.parameters).expansion
        if self._unknowns is None:
            raise SolverError(f"the solution has no values, since its status is {self.status!r}")
        if affine.unknowns[-1] >= len(self._unknowns):
            raise InputError("the expression holds a variable that was added after this solve")
        values = np.tensordot(self._unknowns[affine.unknowns], expansion.coefficients, axes=(0, 1))
        return Expression(leaf(expansion.with_coefficients(values), scalar=affine.is_scalar))

    def __str__(self) -> str:
        lines = [f"LMI solution: {self.status}", f"  {self.solver} claimed  {self.claimed}"]
        if self.value is not None:
            lines += [f"  value      {self.value:.8g}", f"  violation  {self.violation:.1g}"]
        return "\n".join(lines)
