"""A linear system for each point of a box. The inner layers know a plant only in this form."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from pcrobust._checks import Array
from pcrobust._display import at_least
from pcrobust.chaos.fitting import Fit, fit_error
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import InputError
from pcrobust.formulas import enclosure
from pcrobust.formulas.enclosure import Grounds
from pcrobust.formulas.parts import parts_of
from pcrobust.formulas.values import values_at
from pcrobust.numerics.stacks import repeated
from pcrobust.systems.timebase import TimeBase
from pcrobust.verifier.enclosure import Enclosure
from pcrobust.verifier.formula import Formula, block, nodes, support, zeros
from pcrobust.verifier.measured import Measured
from pcrobust.verifier.system import System


class Members(NamedTuple):
    """Stacks of matrices, one for each point. Those that are constant are read-only views."""

    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def split(cls, G: Array, n: int) -> "Members":
        """From a stack of [A B; C D] with n states."""
        return cls(G[..., :n, :n], G[..., :n, n:], G[..., n:, :n], G[..., n:, n:])

    def select(self, which: Any) -> "Members":
        """Those at an index of the stacks' leading axes."""
        return Members(*(M[which] for M in self))


class Disturbances(NamedTuple):
    """The inputs that no controller drives, with their columns of B and D."""

    names: tuple[str, ...]
    B: Formula
    D: Formula
    order: tuple[str, ...]
    """The names of all the inputs, as the user listed them."""


class Source(Protocol):
    """The user's function that a family's formulas were read from."""

    disagreement: str
    """Where a call within the plant's box has contradicted the formulas, in words; or empty."""

    def confront(self, box: Parameters, x: Array) -> str:
        """Call it at the points x and where its formulas switch. Say where it disagrees, if so."""


@dataclass
class Contradiction:
    """What a copy or a file keeps of a source that has disagreed with the formulas."""

    disagreement: str

    def confront(self, box: Parameters, x: Array) -> str:
        return self.disagreement


@dataclass(frozen=True, eq=False)
class Family:
    """x⁺ = Ax + Bu and y = Cx + Du, or the same for ẋ. A closed loop is a family too.

    `box` holds the bounded laws on which costs and proofs are taken. They are `parameters`, cut to
    the central box of probability `coverage`. Points x are in the user's units.
    """

    parameters: Parameters
    box: Parameters
    coverage: float
    time: TimeBase
    A: Formula
    B: Formula
    C: Formula
    D: Formula
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    degree: int | None = None
    """The degree that the user asked `fit` to have."""
    past: int = 0
    """How many of the last states are past inputs, which a delay added."""
    base: "Family | None" = None
    """If the last states are integrators that a design added: the family without them."""
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """Ranges beyond which the formulas no longer mean the plant, such as a delay's."""
    notes: tuple[str, ...] = ()
    """What every result should say of how the family was made."""
    source: Source | None = None
    disturbances: Disturbances | None = None
    """`inputs`, B and D leave them out."""
    is_transfer: bool = False
    """Whether it was given as a transfer function, so that its states have no meaning."""

    @property
    def disturbance_names(self) -> tuple[str, ...]:
        return self.disturbances.names if self.disturbances else ()

    @property
    def disturbance_matrices(self) -> tuple[Formula, Formula]:
        if self.disturbances:
            return self.disturbances.B, self.disturbances.D
        return zeros(self.A.shape[0], 0), zeros(self.C.shape[0], 0)

    @property
    def all_inputs(self) -> tuple[str, ...]:
        return self.disturbances.order if self.disturbances else self.inputs

    @property
    def whole(self) -> "Family":
        """The family whose inputs are all the user's, the disturbances too."""
        return self._joined if self.disturbances else self

    @cached_property
    def _joined(self) -> "Family":
        names = self.inputs + self.disturbance_names
        columns = np.array([names.index(name) for name in self.all_inputs])
        pairs = zip((self.B, self.D), self.disturbance_matrices, strict=True)
        B, D = (block([pair])[:, columns] for pair in pairs)
        return replace(self, B=B, D=D, inputs=self.all_inputs, disturbances=None)

    def disturbed_at(self, names: Collection[str]) -> "Family":
        """The reverse of `whole`: with these inputs as its disturbances."""
        if not names:
            return self
        is_driven = np.array([name not in names for name in self.inputs])
        driven, others = (
            (tuple(self.inputs[i] for i in chosen), self.B[:, chosen], self.D[:, chosen])
            for chosen in map(np.flatnonzero, (is_driven, ~is_driven))
        )
        disturbances = Disturbances(*others, self.inputs)
        return replace(self, inputs=driven[0], B=driven[1], D=driven[2], disturbances=disturbances)

    @property
    def own(self) -> int:
        """How many states the plant has by itself."""
        return len(self.states) - self.past

    @property
    def has_idle_state(self) -> bool:
        """Whether it is a transfer function without a pole, which has a state that no one sees."""
        return self.is_transfer and not support(self.C)[:, : self.own].any()

    def bound(self, decay: float | None) -> float:
        """The bound on the poles that a user's `decay` asks for."""
        if decay is not None and self.has_idle_state:
            raise InputError(
                "decay= needs a plant with a pole. This transfer function has none, and the state "
                "that stands in for one would decide the result. Give it its lag"
            )
        return self.time.bound(decay)

    def __getstate__(self) -> dict[str, object]:
        # With each node after its operands, pickle need not recurse through a deep formula.
        # The formulas stand by themselves, and a user's function may not be picklable.
        source = Contradiction(self.disagreement) if self.disagreement else None
        formulas = self.A, self.B, self.C, self.D, *self.disturbance_matrices
        return {"nodes": nodes(formulas), **vars(self), "source": source}

    @property
    def disagreement(self) -> str:
        return self.source.disagreement if self.source else ""

    def at(self, x: Array) -> Members:
        return self._members(x, {})

    def observed(self) -> tuple[Array, Members]:
        """The points where a measured part's true matrices are at hand, and the members there.

        Those can differ from `at`, since a fit need not pass through its samples.
        """
        for part in parts_of(self.matrix):
            known, matrices = part.observed()
            x = np.repeat(self.box.mean, len(known), axis=0)
            x[:, [self.box.axis(name) for name in part.box.names]] = known
            return x, self._members(x, {part: matrices})
        return self.box.mean[:0], self.at(self.box.mean[:0])

    def observed_at(self, x: Array) -> Members:
        """The members at one point that come from a measured part's true matrices, if any do."""
        for part in parts_of(self.matrix):
            known, matrices = part.observed()
            is_here = (known == x[[self.box.axis(name) for name in part.box.names]]).all(axis=1)
            return self._members(np.tile(x, (is_here.sum(), 1)), {part: matrices[is_here]})
        return self.at(x[None][:0])

    def _members(self, x: Array, known: Mapping[Measured, Array]) -> Members:
        stacks = values_at([self.A, self.B, self.C, self.D], self.box, x, known)
        return Members(*(repeated(M, len(x)) for M in stacks))

    @cached_property
    def system(self) -> System:
        """The box and the formulas alone, which is what a claim is about."""
        return System(self.box.ranges, self.time.dt, self.A, self.B, self.C, self.D)

    @property
    def matrix(self) -> Formula:
        """[A B; C D]."""
        return self.system.matrix

    @classmethod
    def of(cls, system: System) -> "Family":
        """A system of the verifier's, for a search. Its parameters are uniform."""
        box = Parameters({name: (lower, upper) for name, lower, upper in system.box})
        formulas = system.A, system.B, system.C, system.D
        counts = {"x": system.A.shape[0], "w": system.B.shape[1], "z": system.C.shape[0]}
        x, w, z = (tuple(f"{name}[{i}]" for i in range(counts[name])) for name in "xwz")
        return cls(box, box, 1.0, TimeBase.of(system.dt), *formulas, x, w, z)

    def enclose(self, centre: Array, reach: Array, order: int) -> Enclosure | None:
        """What is known of [A B; C D] on the box z = centre ± reach, in standard coordinates."""
        return enclosure.enclose(self.matrix, self.box, centre, reach, order)

    @cached_property
    def grounds(self) -> Grounds:
        return enclosure.grounds_of(self.matrix, self.box)

    @cached_property
    def fit(self) -> Fit:
        """[A B] as one polynomial, for surrogates. No proof rests on it."""
        return enclosure.fit(block([[self.A, self.B]]), self.box, self.degree)

    @cached_property
    def fit_error(self) -> float:
        """The error of `fit`, relative to A's or B's largest entry. 0 if the plant is exact."""
        AB = block([[self.A, self.B]])
        is_exact = self.degree is None and enclosure.grounds_of(AB, self.box) == "exact"
        return 0.0 if is_exact else fit_error(self.fit, len(self.states))

    @property
    def most_points(self) -> float:
        """How many members one survey or quadrature rule may ask for.

        It is infinite unless each member is a call of the user's function.
        """
        return min((part.most_points for part in parts_of(self.matrix)), default=np.inf)

    def domain(self) -> Array:
        """The lowest and the highest values, as two points, for which the formulas are the plant.

        Samples end with the box, and the hold of an uncertain delay with the periods that it spans.
        """
        if enclosure.is_bounded_by_data(self.matrix):
            return np.array([self.box.lower, self.box.upper])
        domain = np.outer([-np.inf, np.inf], np.ones(len(self.box)))
        for name, ends in self.limits.items():
            domain[:, self.box.axis(name)] = ends
        return domain

    def scope(self) -> list[str]:
        """In words, what any result about this family assumes or leaves out."""
        lines = [*(part.condition() for part in parts_of(self.matrix)), *self.notes]
        if self.coverage < 1:
            fraction = at_least(self.coverage, 12)
            lines.append(f"a distribution is unbounded: coverage is {fraction} of the probability")
        return lines
