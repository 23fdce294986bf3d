"""A linear system for each point of a box, and the regions that its poles are held to.

A *bound* limits the poles: their size in discrete time, their real part in continuous time. Plain
stability is the bound `edge(dt)`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple, TypeVar

from pcrobust.verifier.formula import Formula, block, rewritten, zeros

Bound = TypeVar("Bound", float, Fraction)


class Range(NamedTuple):
    """A parameter's ends, in the user's units. Its standard coordinate z maps them to ∓1."""

    name: str
    lower: float
    upper: float

    def at(self, z: Fraction) -> Fraction:
        return (Fraction(self.lower) * (1 - z) + Fraction(self.upper) * (1 + z)) / 2


Box = tuple[Range, ...]


@dataclass(frozen=True, eq=False)
class System:
    """x⁺ = Ax + Bw and z = Cx + Dw with the period dt, or the same for ẋ if dt is 0.

    Its *members* are the systems at the points of the box.
    """

    box: Box
    dt: float
    A: Formula
    B: Formula
    C: Formula
    D: Formula

    @classmethod
    def static(cls, box: Box, D: Formula) -> "System":
        """z = Dw, with no state."""
        rows, columns = D.shape
        return cls(box, 0, zeros(0, 0), zeros(0, columns), zeros(rows, 0), D)

    @cached_property
    def matrix(self) -> Formula:
        """[A B; C D]."""
        return block([[self.A, self.B], [self.C, self.D]])

    def without_ports(self) -> "System":
        n = self.A.shape[0]
        return replace(self, B=zeros(n, 0), C=zeros(0, n), D=zeros(0, 0))

    def rewritten(self, rule: Callable[[Formula, list[Formula]], Formula | None]) -> "System":
        """With some nodes of its formulas replaced, as in `formula.rewritten`."""
        A, B, C, D = rewritten([self.A, self.B, self.C, self.D], rule)
        return replace(self, A=A, B=B, C=C, D=D)


def edge(dt: float) -> int:
    """The bound that means plain stability. It is also the pole of an integrator."""
    return 1 if dt else 0


def form(dt: float, bound: Bound) -> tuple[Bound, int, int]:
    """(a, b, c) such that a + b(λ + λ̄) + c|λ|² > 0 just if λ is within the bound.

    The decrease of a Lyapunov matrix P is then aP + b(AᵀP + PA) + cAᵀPA.
    """
    return (bound * bound, 0, -1) if dt else (2 * bound, -1, 0)


def half_plane_map(dt: float, bound: float) -> tuple[float, float, float, float]:
    """(a, b, c, d) such that λ = (as + b)/(cs + d) is within the bound just if Re s < 0."""
    return (bound, bound, -1, 1) if dt else (1, bound, 0, 1)
