"""The uncertain plant, and the ways to describe one."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, TypeAlias

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable
from pcrobust._types import Laws, Matrix, Names, StateSpace
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.models import readers
from pcrobust.models.delays import Delays, with_delays
from pcrobust.models.functions import ModelFunction
from pcrobust.models.readers import COVERAGE, Support
from pcrobust.models.tracing.equilibria import read_linearization
from pcrobust.models.tracing.reading import read_function
from pcrobust.models.trim import Dynamics, Guess, Linearizer
from pcrobust.systems.coordinates import conditioned
from pcrobust.systems.family import Family
from pcrobust.systems.labels import Labels
from pcrobust.systems.sampling import held
from pcrobust.verifier.formula import measurements

Entries: TypeAlias = Matrix | Sequence[object]
"""A matrix of numbers, SymPy expressions and strings."""

_POOR_FIT = 0.01
"""The relative error of a fit that deserves a warning."""
_POOR_FIT_OF_SAMPLES = 0.05
"""The same for samples. Their error is measured by leaving one out, which overstates it."""


class Plant(Readable):
    """x⁺ = A(Δ)x + B(Δ)u and y = C(Δ)x + D(Δ)u, or the same for ẋ if `dt` is 0, with Δ random.

    Build one with a `from_…` constructor. They share these arguments.

    Parameters
    ----------
    parameters
        Maps each name to a chaospy distribution, one of scipy.stats, or (lower, upper) for a
        uniform one. The parameters are independent.
    dt
        The sampling period, or 0 for continuous time.
    C, D
        Optional outputs, in the form that the constructor takes for A and B. D is zero by default.
    states, inputs, outputs
        Their names.
    disturbances
        The names of the inputs that no controller drives, such as a road or a load. Gains and R
        leave them out, and W may name them.
    coverage
        If a distribution is unbounded, costs and proofs are taken on the central box that holds
        this much of the probability.
    """

    def __init__(self, family: Family) -> None:
        if not isinstance(family, Family):
            raise InputError("build a Plant with from_function, from_sympy or another constructor")
        self._family = family

    @classmethod
    def from_function(
        cls,
        f: Callable[..., object],
        parameters: Laws,
        *,
        dt: float | None = None,
        degree: int | None = None,
        executor: Executor | None = None,
        states: Names = None,
        inputs: Names = None,
        coverage: float = COVERAGE,
        outputs: Names = None,
        trace: bool = True,
        max_evaluations: int | None = None,
        disturbances: Names = None,
    ) -> "Plant":
        """From `f(**values)`, which returns (A, B), (A, B, C), (A, B, C, D) or a system.

        A state-space system or a transfer function brings its own names and `dt`. A transfer
        function is then treated as in `from_transfer`.

        Parameters
        ----------
        trace
            Whether to read the formulas out of `f`, by one call on stand-ins. Proofs are then about
            those formulas. If that fails, or is switched off, they rest on measurements of `f`.
        degree
            The total degree of the polynomial fit, which surrogates then use, and proofs on
            measured grounds. It is chosen if left out.
        executor
            Spreads the calls. `f` is called once for each point, and must not change later.
        max_evaluations
            For a slow model: the most points at which `f` is ever called. All calls are then made
            here, and the plant keeps only the checked formulas, or else the fit and its allowance.
        """
        support, labels = Support.of(parameters, coverage), Labels(states, inputs, outputs)
        tracer = read_function if trace else None
        function = ModelFunction(f, support.box, dt, executor, max_evaluations)
        return _checked(
            readers.of_function(function, support, labels, tracer, degree), disturbances
        )

    @classmethod
    def from_nonlinear(
        cls,
        dynamics: Dynamics,
        parameters: Laws,
        *,
        x: Guess,
        u: Guess,
        dt: float | None = None,
        fixed: Iterable[str] = (),
        constraints: Callable[..., Matrix] | None = None,
        limits: Mapping[str, tuple[float, float]] | None = None,
        degree: int | None = None,
        executor: Executor | None = None,
        states: Names = None,
        inputs: Names = None,
        coverage: float = COVERAGE,
        C: Matrix | None = None,
        D: Matrix | None = None,
        outputs: Names = None,
        trace: bool = True,
        max_evaluations: int | None = None,
        disturbances: Names = None,
    ) -> "Plant":
        """From nonlinear equations, trimmed and linearised at each parameter value.

        `trim` explains `dynamics`, `x`, `u`, `dt`, `fixed`, `constraints` and `limits`, and
        `from_function` the rest. The plant's state and input are deviations from each member's own
        equilibrium, and C and D are constant matrices on those. One trim with its Jacobian counts
        as one of the `max_evaluations`.
        """
        support = Support.of(parameters, coverage)
        model = Linearizer(
            dynamics, support.parameters, x, u, dt, fixed, constraints, limits, states, inputs
        )
        labels, tracer = Labels(model.states, model.inputs), read_linearization if trace else None
        function = ModelFunction(model, support.box, model.dt, executor, max_evaluations)
        family = readers.of_function(function, support, labels, tracer, degree)
        return _checked(readers.with_outputs(family, C, D, outputs), disturbances)

    @classmethod
    def from_sympy(
        cls,
        A: Entries,
        B: Entries | None,
        parameters: Laws,
        *,
        dt: float,
        states: Names = None,
        inputs: Names = None,
        coverage: float = COVERAGE,
        C: Entries | None = None,
        D: Entries | None = None,
        outputs: Names = None,
        disturbances: Names = None,
    ) -> "Plant":
        """From matrices of SymPy expressions, whose symbols match the parameters by name.

        Strings are evaluated by SymPy, so pass only those you trust. In them, every name but `pi`
        and a function's must be a parameter.

        Examples
        --------
        >>> parameters = {"k": (1, 2), "m": (1, 3)}
        >>> plant = Plant.from_sympy([["1 - 0.1*k/m"]], ["0.1/m"], parameters, dt=0.1)
        >>> plant.at(k=1, m=2)
        (array([[0.95]]), array([[0.05]]))
        """
        support, labels = Support.of(parameters, coverage), Labels(states, inputs, outputs)
        return _checked(readers.of_expressions((A, B, C, D), support, dt, labels), disturbances)

    @classmethod
    def from_transfer(
        cls,
        G: object,
        parameters: Laws,
        *,
        dt: float,
        inputs: Names = None,
        outputs: Names = None,
        disturbances: Names = None,
        coverage: float = COVERAGE,
    ) -> "Plant":
        """From a transfer function in s, or in z if `dt` is above 0.

        G is a number, a string or a SymPy expression, a system of python-control or scipy.signal,
        or rows of these, outputs by inputs. Strings are read as in `from_sympy`. A pole that G
        cancels is left out, and named.

        The states have no meaning, so the signals stand in for them. The outputs are measured by
        default, and a matrix K with a column for each is that of u = Ky. A number or a diagonal
        for Q weighs the outputs, and one for W is a noise at the inputs. Without x0 or W, a cost
        is that of a unit impulse at each input. The parameters must be constant.

        Examples
        --------
        >>> tank = Plant.from_transfer("k/(T*s + 1)", {"k": (2, 3), "T": (2, 4)}, dt=0)
        >>> tank.at(k=2, T=4)
        (array([[-0.25]]), array([[0.5]]))
        """
        support, labels = Support.of(parameters, coverage), Labels(None, inputs, outputs)
        return _checked(readers.of_transfer(G, support, dt, labels), disturbances)

    @classmethod
    def from_samples(
        cls,
        points: Mapping[str, Matrix],
        A: Matrix | Sequence[Matrix] | Sequence[StateSpace],
        B: Matrix | Sequence[Matrix] | None,
        parameters: Laws | None = None,
        *,
        dt: float | None = None,
        degree: int | None = None,
        states: Names = None,
        inputs: Names = None,
        coverage: float = COVERAGE,
        C: Matrix | Sequence[Matrix] | None = None,
        D: Matrix | Sequence[Matrix] | None = None,
        outputs: Names = None,
        disturbances: Names = None,
    ) -> "Plant":
        """From linearisations: `points` maps each name to its values, and A is (samples, n, n).

        Without `parameters`, each is uniform over the range of its values. The plant is the
        polynomial fit of total degree `degree`, which is chosen if left out. B, C and D are
        stacks too, or one matrix for all samples. A may also be a list of `control.StateSpace`,
        which bring their own matrices, names and `dt`; B is then None.
        """
        labels = Labels(states, inputs, outputs)
        given = points, (A, B, C, D), parameters, coverage
        family = readers.of_samples(*given, dt, labels, degree)
        return _checked(family, disturbances, _POOR_FIT_OF_SAMPLES)

    @classmethod
    def from_coefficients(
        cls,
        A: Matrix | Sequence[Matrix],
        B: Matrix | Sequence[Matrix] | None,
        parameters: Laws,
        *,
        dt: float,
        states: Names = None,
        inputs: Names = None,
        coverage: float = COVERAGE,
        C: Matrix | Sequence[Matrix] | None = None,
        D: Matrix | Sequence[Matrix] | None = None,
        outputs: Names = None,
        disturbances: Names = None,
    ) -> "Plant":
        """From A(Δ) = Σᵢ A[i] φᵢ(Δ), and B alike, in the orthonormal `Basis` of the parameters.

        C and D are coefficients too, or constant matrices.
        """
        support, labels = Support.of(parameters, coverage), Labels(states, inputs, outputs)
        return _checked(readers.of_coefficients((A, B, C, D), support, dt, labels), disturbances)

    @property
    def parameters(self) -> Mapping[str, Any]:
        """Each parameter's distribution, by name."""
        return self._family.parameters

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter on which costs and proofs are taken."""
        return {name: (lower, upper) for name, lower, upper in self._family.box.ranges}

    @property
    def coverage(self) -> float:
        """The probability of `box`: 1 if every distribution is bounded."""
        return self._family.coverage

    @property
    def dt(self) -> float:
        """The sampling period, or 0 in continuous time."""
        return self._family.time.dt

    @property
    def states(self) -> tuple[str, ...]:
        """The states' names."""
        return self._family.states

    @property
    def inputs(self) -> tuple[str, ...]:
        """The inputs' names, those of the disturbances too."""
        return self._family.all_inputs

    @property
    def disturbances(self) -> tuple[str, ...]:
        """The names of the inputs that no controller drives."""
        return self._family.disturbance_names

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs' names."""
        return self._family.outputs

    @property
    def fit_error(self) -> float:
        """The polynomial fit's largest error in A or in B, relative to that matrix's largest entry.

        It is 0 on exact grounds. It is a measurement away from the fitted points, not a bound.
        """
        return self._family.whole.fit_error

    def at(self, /, **values: float) -> tuple[Array, Array]:
        """(A, B) at one point, in the user's units. B has a column for each of `inputs`."""
        family = self._family.whole
        x = family.box.point(values)
        (lower, upper), slack = family.domain(), 1e-9 * (family.box.upper - family.box.lower)
        if ((x < lower - slack) | (x > upper + slack)).any():
            warn(f"{values} lies outside {self.box}, so the plant is extrapolated", AccuracyWarning)
        A, B, _, _ = family.at(x)
        return A[0].copy(), B[0].copy()

    def discretize(self, dt: float, *, delay: Delays = 0) -> "Plant":
        """The zero-order hold of each member of a continuous plant.

        Parameters
        ----------
        delay
            A delay in seconds, at all the inputs that are driven. A distribution or a range adds
            the parameter "delay". A map from inputs gives each its own, such as "delay[u2]".
            Past inputs become states after the plant's own, newest first. Weights, gains and
            sensors that are sized for the plant's own states are padded with zeros for them.
        """
        if self.dt:
            raise InputError(f"the plant is already discrete, with dt = {self.dt:g}")
        period = _checks.positive(_checks.number(dt, "dt"), "dt")
        family, delays = with_delays(self._family, delay, period)
        family = held(family, period, delays)
        _checks.labels(family.states, "states and past inputs", len(family.states), "x")
        self._family.at(self._family.box.mean)
        try:
            family.whole.at(family.box.mean)
        except InputError:
            raise InputError(
                f"the hold over dt = {dt:g} overflows; take a shorter period"
            ) from None
        return Plant(family)

    def __str__(self) -> str:
        family, time = self._family.whole, f"dt = {self.dt:g}" if self.dt else "continuous time"
        ranges = [f"{name} in [{lo:g}, {hi:g}]" for name, (lo, hi) in self.box.items()]
        states = ", ".join(self.states)
        states = f"{len(self.states)}, with no meaning" if family.is_transfer else states
        rows = {
            "states": states,
            "inputs": ", ".join(self._family.inputs) or "none",
            "disturbances": ", ".join(self.disturbances),
            "outputs": ", ".join(self.outputs),
            "parameters": ", ".join(ranges) or "none",
            "coverage": f"{self.coverage:.12g} of the probability" * (self.coverage < 1),
            "grounds": "; ".join([family.grounds, *family.notes]),
            "fit error": f"{self.fit_error:.2g}" if family.grounds == "measured" else "",
        }
        width = 12 if self.disturbances else 10
        lines = (f"  {label:{width}}  {text}" for label, text in rows.items() if text)
        return "\n".join([f"Plant ({time})", *lines])


def family_of(plant: Plant) -> Family:
    """The family behind a user's plant."""
    if not isinstance(plant, Plant):
        raise InputError(
            f"plant must be a pcrobust.Plant; found {type(plant).__name__}. "
            "Build one with Plant.from_function, or pass a Problem's .plant"
        )
    return plant._family


def _checked(family: Family, disturbances: Names, limit: float = _POOR_FIT) -> Plant:
    family.at(family.box.physical(np.zeros((1, len(family.box)))))
    is_measured = bool(measurements([family.matrix]))
    if (is_measured or family.degree is not None) and (error := family.fit_error) > limit:
        users = (
            "so proofs need a wide allowance" if is_measured else "which surrogates would inherit"
        )
        advice = "Raise the degree, add samples, narrow the parameters or smooth the model"
        words = f"the polynomial fit has an error of {error:.1%}, {users}. {advice}"
        warn("; ".join([words, *family.notes]), AccuracyWarning)
    if disturbances is not None and (names := _listed(disturbances)):
        family = family.disturbed_at(
            [_checks.one_of(name, "input", family.inputs) for name in names]
        )
    return Plant(conditioned(family))


def _listed(disturbances: Any) -> list[str]:
    if not _checks.are_names(disturbances):
        raise InputError(f"disturbances must be names of inputs; found {disturbances!r:.80}")
    return [disturbances] if isinstance(disturbances, str) else list(disturbances)
