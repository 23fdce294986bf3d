"""The optimiser sees free numbers x. A parametrisation maps them to the gain K."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.descent import Curvature, Evaluation, Objective, remembering
from pcrobust.synthesis import coordinates
from pcrobust.systems.costs import MemberCosts
from pcrobust.verifier.loop import Wiring


class Parametrisation(ABC):
    """Its gains must be zero outside `Task.free`, on which the proofs that no gain exists rest."""

    @abstractmethod
    def gain(self, x: Array) -> Array:
        """K."""

    @abstractmethod
    def jacobian(self, x: Array) -> Array:
        """A row for each entry of K, taken row by row, and a column for each number."""

    @abstractmethod
    def numbers(self, K: Array) -> Array:
        """Numbers whose gain is K, or near it. The search starts from such."""

    def symmetries(self, x: Array) -> Array:
        """As columns, the directions in which x changes only the controller's own coordinates."""
        return np.zeros(0)

    def rescaled(self, x: Array, members: MemberCosts) -> Array:
        """The same controller, in coordinates that suit these members."""
        return x

    def objective(self, of_gain: Objective) -> Objective:
        """A function of K as one of x, by the chain rule.

        The curvature of the map itself is left out, as in the Gauss–Newton method.
        """

        def evaluate(x: Array) -> Evaluation | None:
            if (found := of_gain(self.gain(x))) is None:
                return None

            def curvature() -> Curvature:
                parts = (self._pulled(x, self._pulled(x, M).T) for M in found.curvature())
                return Curvature(*parts)

            return Evaluation(found.value, self._pulled(x, found.gradient), curvature)

        return remembering(evaluate)

    def _pulled(self, x: Array, M: Array) -> Array:
        return np.asarray(self.jacobian(x).T @ M)


@dataclass(frozen=True, eq=False)
class FreeEntries(Parametrisation):
    """The numbers are the entries of K where `free` is true, and the others are zero."""

    free: Array
    wiring: Wiring

    def gain(self, x: Array) -> Array:
        K = np.zeros(self.free.shape)
        K[self.free] = x
        return K

    def jacobian(self, x: Array) -> Array:
        return np.eye(self.free.size)[:, self.free.ravel()]

    def _pulled(self, x: Array, M: Array) -> Array:
        # A large gain cannot afford the product with its Jacobian.
        return np.asarray(M[self.free.ravel()])

    def numbers(self, K: Array) -> Array:
        return np.asarray(K[self.free])

    def symmetries(self, x: Array) -> Array:
        if not self._can_mix:
            return np.zeros(0)
        return self._pulled(x, coordinates.mixings(self.gain(x), self.wiring))

    def rescaled(self, x: Array, members: MemberCosts) -> Array:
        if not self._can_mix:
            return x
        K = coordinates.balanced(members, self.gain(x), self.wiring, self.wiring.states)
        return self.numbers(K)

    @cached_property
    def _can_mix(self) -> bool:
        return coordinates.can_mix(self.free, self.wiring)
