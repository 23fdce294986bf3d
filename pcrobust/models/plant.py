"""The uncertain plant, and the ways to describe one."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable
from pcrobust.chaos import indices as multi
from pcrobust.chaos.expansion import Expansion
from pcrobust.chaos.fitting import Fit, fit_samples
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.formulas import formula
from pcrobust.models import stacked
from pcrobust.models.functions import ModelFunction, period_of
from pcrobust.models.symbolic import symbolic_source
from pcrobust.models.trim import Linearizer
from pcrobust.systems import sources
from pcrobust.systems.family import Family
from pcrobust.systems.timebase import TimeBase
from pcrobust.systems.weights import Weights

COVERAGE = 0.9999
Names = Sequence[str] | None


class Plant(Readable):
    """x⁺ = A(Δ)x + B(Δ)u, or ẋ = A(Δ)x + B(Δ)u if `dt` is 0, with Δ random and constant in time.

    Build one with a `from_…` constructor. They share these arguments.

    Parameters
    ----------
    parameters
        Maps each name to a chaospy distribution, a frozen scipy.stats one, or (lower, upper) for
        a uniform law. The parameters are independent.
    dt
        The sampling period, or 0 for continuous time.
    states, inputs
        Names for tables and plots.
    coverage
        If a law is unbounded, costs and proofs are taken on the central box that holds this much
        of the probability.
    """

    def __init__(
        self,
        source: sources.Source,
        parameters: Parameters,
        coverage: float,
        dt: float,
        states: Names,
        inputs: Names,
    ) -> None:
        if not isinstance(source, sources.Source):
            raise InputError("build a Plant with from_function, from_sympy or another constructor")
        self._source, self._parameters, self._coverage = source, parameters, coverage
        self._box = source.box
        self._time = TimeBase.of(dt)
        n, width = source(self._box.physical(np.zeros((1, len(parameters))))).shape[1:]
        self._states = _checks.labels(states, "states", n, "x")
        self._inputs = _checks.labels(inputs, "inputs", width - n, "u")

    @classmethod
    def from_function(
        cls,
        f: Callable[..., Any],
        parameters: Mapping[str, Any],
        *,
        dt: float | None = None,
        degree: int | None = None,
        executor: Executor | None = None,
        states: Names = None,
        inputs: Names = None,
        coverage: float = COVERAGE,
    ) -> "Plant":
        """From `f(**values)`, which returns (A, B) or a `control.StateSpace`.

        Costs use `f` itself. Proofs and LMIs use a polynomial fit of total degree `degree`, which
        is chosen if left out. `f` is called once for each point, through `executor` if given.
        A system brings its own names and `dt`.
        """
        parameters, degree = Parameters.of(parameters), _degree(degree)
        box, coverage = parameters.central_box(coverage)
        function = ModelFunction(f, box, dt, executor)
        source = sources.FunctionSource(box, function, degree)
        states = function.centre.states if states is None else states
        inputs = function.centre.inputs if inputs is None else inputs
        return cls(source, parameters, coverage, function.dt, states, inputs)._checked()

    @classmethod
    def from_nonlinear(
        cls,
        dynamics: Any,
        parameters: Mapping[str, Any],
        *,
        x: Any,
        u: Any,
        dt: float | None = None,
        fixed: Iterable[str] = (),
        constraints: Callable[..., Any] | None = None,
        limits: Mapping[str, tuple[float, float]] | None = None,
        degree: int | None = None,
        executor: Executor | None = None,
        states: Names = None,
        inputs: Names = None,
        coverage: float = COVERAGE,
    ) -> "Plant":
        """From nonlinear equations, trimmed and linearised at each parameter value.

        `trim` explains `dynamics`, `x`, `u`, `dt`, `fixed`, `constraints` and `limits`. The plant's
        state and input are deviations from each member's own equilibrium.
        """
        parameters = Parameters.of(parameters)
        model = Linearizer(
            dynamics, parameters, x, u, dt, fixed, constraints, limits, states, inputs
        )
        return cls.from_function(
            model,
            parameters,
            dt=model.dt,
            degree=degree,
            executor=executor,
            states=model.states,
            inputs=model.inputs,
            coverage=coverage,
        )

    @classmethod
    def from_sympy(
        cls,
        A: Any,
        B: Any,
        parameters: Mapping[str, Any],
        *,
        dt: float,
        states: Names = None,
        inputs: Names = None,
        coverage: float = COVERAGE,
    ) -> "Plant":
        """From matrices of SymPy expressions, whose symbols match the parameters by name.

        Polynomial and rational entries are proved exactly. Any other plant is fitted.

        Examples
        --------
        >>> parameters = {"k": (1, 2), "m": (1, 3)}
        >>> plant = Plant.from_sympy([["1 - 0.1*k/m"]], ["0.1/m"], parameters, dt=0.1)
        >>> plant.at(k=1, m=2)
        (array([[0.95]]), array([[0.05]]))
        """
        parameters = Parameters.of(parameters)
        box, coverage = parameters.central_box(coverage)
        return cls(symbolic_source(A, B, box), parameters, coverage, dt, states, inputs)._checked()

    @classmethod
    def from_samples(
        cls,
        points: Mapping[str, Any],
        A: Any,
        B: Any,
        parameters: Mapping[str, Any] | None = None,
        *,
        dt: float | None = None,
        degree: int | None = None,
        states: Names = None,
        inputs: Names = None,
        coverage: float = COVERAGE,
    ) -> "Plant":
        """From linearisations: `points` maps each name to its values, and A is (samples, n, n).

        Without `parameters`, each is uniform over the range of its values. The plant is the
        polynomial fit of total degree `degree`, which is chosen if left out. A may also be a list
        of `control.StateSpace`, which bring their own B, names and `dt`; B is then None.
        """
        A, B, first = stacked.unpack_systems(A, B)
        dt = period_of(first.dt, dt)
        states = first.states if states is None else states
        inputs = first.inputs if inputs is None else inputs
        parameters, x = stacked.sample_points(points, parameters)
        box, coverage = parameters.central_box(coverage)
        AB = stacked.matrices(A, B, x, parameters)
        source = sources.ExpansionSource(box, fit_samples(x, AB, box, _degree(degree)), (x, AB))
        if gaps := stacked.uncovered(x, box):
            warn(f"the samples do not cover the support: {gaps}", AccuracyWarning)
        return cls(source, parameters, coverage, dt, states, inputs)._checked()

    @classmethod
    def from_coefficients(
        cls,
        A: Any,
        B: Any,
        parameters: Mapping[str, Any],
        *,
        dt: float,
        states: Names = None,
        inputs: Names = None,
        coverage: float = COVERAGE,
    ) -> "Plant":
        """From A(Δ) = Σᵢ A[i] φᵢ(Δ), and B alike, in the orthonormal `Basis` of the parameters."""
        parameters = Parameters.of(parameters)
        box, coverage = parameters.central_box(coverage)
        AB, order = stacked.coefficients(A, B, len(parameters))
        expansion = Expansion(parameters, multi.total_degree(len(parameters), order), AB).trimmed()
        source = sources.ExpansionSource(box, Fit(expansion, np.zeros(AB.shape[1:])))
        return cls(source, parameters, coverage, dt, states, inputs)

    @property
    def parameters(self) -> Mapping[str, Any]:
        """Each parameter's distribution, by name."""
        return self._parameters

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter on which costs and proofs are taken."""
        laws = zip(self._box.names, self._box.laws, strict=True)
        return {name: (law.lower, law.upper) for name, law in laws}

    @property
    def coverage(self) -> float:
        """The probability of `box`: 1 if every law is bounded."""
        return self._coverage

    @property
    def dt(self) -> float:
        return self._time.dt

    @property
    def states(self) -> tuple[str, ...]:
        return self._states

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._inputs

    @property
    def fit_error(self) -> float:
        """The polynomial fit's largest error in A or in B, relative to that matrix's largest entry.

        It is 0 for a polynomial. It is a measurement away from the fitted points, not a bound.
        """
        return self._source.fit_error

    def at(self, /, **values: float) -> tuple[Array, Array]:
        """(A, B) at one point, in the user's units."""
        x = self._box.point(values)
        if self._source.is_fit and (np.abs(self._box.standard(x)) > 1 + 1e-9).any():
            warn(f"{values} lies outside {self.box}, so the fit is extrapolated", AccuracyWarning)
        A, B = self._matrices(x)
        return A[0], B[0]

    def discretize(self, dt: float) -> "Plant":
        """The zero-order hold of each member of a continuous plant."""
        if self.dt:
            raise InputError(f"the plant is already discrete, with dt = {self.dt:g}")
        period = _checks.positive(_checks.number(dt, "dt"), "dt")
        source = sources.HeldSource(self._source, period)
        return self._derived(source, period, self.states)._checked()

    def __str__(self) -> str:
        time = f"dt = {self.dt:g}" if self.dt else "continuous time"
        ranges = [f"{name} in [{lo:g}, {hi:g}]" for name, (lo, hi) in self.box.items()]
        lines = [
            f"Plant ({time})",
            f"  states      {', '.join(self.states)}",
            f"  inputs      {', '.join(self.inputs) or 'none'}",
            f"  parameters  {', '.join(ranges) or 'none'}",
        ]
        if self.coverage < 1:
            lines.append(f"  coverage    {self.coverage:.12g} of the probability")
        if not self._source.exact:
            lines.append(f"  fit error   {self.fit_error:.2g}")
        return "\n".join(lines)

    def _split(self, AB: Array) -> tuple[Array, Array]:
        return AB[..., : len(self.states)], AB[..., len(self.states) :]

    def _matrices(self, x: Array) -> tuple[Array, Array]:
        """Stacks of A and B at points in the user's units."""
        return self._split(self._source(x))

    def _gain(self, K: Any) -> Array:
        """A user's gain as an m × n matrix. None is the open loop."""
        shape = len(self.inputs), len(self.states)
        return np.zeros(shape) if K is None else _checks.matrix(K, "K", *shape)

    def _closed_loop(self, K: Array, x: Array) -> Array:
        return sources.closed_loop(self._source(x), K)

    def _weights(self, Q: Any, R: Any, N: Any = None, x0: Any = None) -> Weights:
        return Weights.of(len(self.states), len(self.inputs), Q, R, N, x0)

    def _derived(self, source: sources.Source, dt: float, states: Names) -> "Plant":
        return Plant(source, self._parameters, self.coverage, dt, states, self.inputs)

    def _with_integrators(self, C: Array) -> "Plant":
        source = sources.IntegratedSource(self._source, C, self._time.edge)
        names = (f"integral[{i}]" for i in range(len(self.states) + len(C)))
        added = [name for name in names if name not in self.states][: len(C)]
        return self._derived(source, self.dt, (*self.states, *added))

    def _checked(self) -> "Plant":
        # Leaving a sample out makes the fit extrapolate, so that measure runs high.
        limit = 0.05 if self._source.is_fit else 0.01
        if not self._source.exact and self.fit_error > limit:
            warn(
                f"the polynomial fit has an error of {self.fit_error:.1%}, and proofs are about "
                "the fit. Raise the degree, add samples, narrow the parameters or smooth the model",
                AccuracyWarning,
            )
        return self


def require_plant(plant: Any) -> Plant:
    if not isinstance(plant, Plant):
        raise InputError(
            f"plant must be a pcrobust.Plant; found {type(plant).__name__}. "
            "Build one with Plant.from_function, or pass a Problem's .plant"
        )
    return plant


def family_of(plant: Plant) -> Family:
    """The family behind a user's plant."""
    box, n = require_plant(plant)._box, len(plant.states)
    top, bottom = plant._source.rational
    z = [formula.standard(name, *ends) for name, ends in plant.box.items()]
    AB = formula.polynomial(top, z)
    if bottom.exponents.any() or bottom.coefficients[0] != 1:
        AB /= formula.polynomial(bottom.map(lambda c: c[:, None, None]), z)
    C, D = formula.zeros(0, n), formula.zeros(0, len(plant.inputs))
    matrices, names = (AB[:, :n], AB[:, n:], C, D), (plant.states, plant.inputs, ())
    return Family(plant._parameters, box, plant.coverage, plant._time, *matrices, *names)


def _degree(degree: int | None) -> int | None:
    return None if degree is None else _checks.integer(degree, "degree")
