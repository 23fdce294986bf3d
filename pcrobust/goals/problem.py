"""A plant together with what is asked of it: what a plugin or a file supplies."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable
from pcrobust._types import Matrix, MaybeNone, Signals, Weight
from pcrobust.errors import InputError
from pcrobust.goals.goal import Goal, criteria_of, goals_in
from pcrobust.models.arguments import Rows, connect
from pcrobust.models.controller import Controller, Gain
from pcrobust.models.layout import noisy_sensors, sensors_of
from pcrobust.models.plant import Plant, family_of
from pcrobust.models.weights import noise_of, weight_of, weights_for
from pcrobust.systems.family import Family
from pcrobust.systems.labels import in_order, on_one_list
from pcrobust.systems.weights import Weights, require_definite


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Problem(Readable):
    """A plant, its weights, its sensors, its goals, and what to show of its response.

    Attributes
    ----------
    plant, Q, R, N
        The arguments of `lqr`. The weights are stored as full matrices, but for a Q that weighs
        outputs, which stays a map from names. So does a W with a noise at an input. They may be
        left out of a problem that has goals, and are then None.
    goals, controller
        The arguments of `check`: a tuple of goals, and the controller or None.
    measured, W, V
        The sensors and the noises, as in `lqg`, or None. With noises the command designs by `lqg`.
    x0
        An initial state for responses, or None. Costs use it only if it is passed to `lqr`.
    outputs
        Maps a name to the row c of an output y = cx. By default, the states. For a transfer
        function it is empty by default, and responses show the plant's outputs.
    units
        Maps names of states, inputs, outputs and parameters to their units. "time" is in seconds
        unless it is named too.
    description
        One line that says what the plant is and where it comes from.
    """

    plant: Plant
    Q: Array | Any
    R: Array | MaybeNone
    N: Array | MaybeNone
    x0: Array | MaybeNone
    outputs: dict[str, Array]
    units: Mapping[str, str]
    description: str
    measured: tuple[str, ...] | Array | None
    W: Array | MaybeNone
    V: Array | MaybeNone
    goals: tuple[Goal, ...]
    controller: Array | Controller | None

    def __init__(
        self,
        plant: Plant,
        Q: Weight | None = None,
        R: Weight | None = None,
        *,
        N: Matrix | None = None,
        x0: Matrix | None = None,
        outputs: Rows | None = None,
        units: Mapping[str, str] | None = None,
        description: str = "",
        measured: Signals | None = None,
        W: Weight | None = None,
        V: Weight | None = None,
        goals: Goal | Iterable[Goal] = (),
        controller: Gain | None = None,
    ) -> None:
        family, n = family_of(plant), len(plant.states)
        if (W is None) != (V is None):
            raise InputError("give both noises, W and V, or neither")
        names = sensors_of(family, measured, noisy_sensors(family, V))[1]
        wanted = () if goals is None else goals_in(goals)
        cost = dict.fromkeys("QRNWV")
        if not wanted or any(weight is not None for weight in (Q, R, N, W)):
            if Q is None:
                raise InputError("a Problem needs the weights Q and R, or goals and no weights")
            cost = _cost(family, weights_for(family, (), names, Q, R, N, None, W, V))
        if controller is not None:
            loop = connect(plant, controller)
            controller = loop.given
            for goal in wanted:
                criteria_of(goal, loop)
        outputs = None if isinstance(outputs, Mapping) and not outputs else outputs
        rows = {} if outputs is None and family.is_transfer else output_rows(plant, outputs)
        for name in units or ():
            known = [*plant.states, *plant.inputs, *plant.outputs, *rows, *plant.parameters, "time"]
            _checks.one_of(name, "name in units", dict.fromkeys(known))
        x0 = on_one_list(x0, "x0", plant.states)
        if not _checks.are_names(measured):
            measured = in_order(measured, "measured", None, plant.states)
        size = family.own if x0 is not None and _checks.vector(x0, "x0").size == family.own else n
        vars(self).update(  # A frozen dataclass refuses plain assignment.
            plant=plant,
            x0=None if x0 is None else _checks.vector(x0, "x0", size),
            outputs=rows,
            units=units or {},
            description=description,
            measured=None if measured is None else _checks.signals(measured, "measured"),
            goals=wanted,
            controller=controller,
            **cost,
        )

    def __str__(self) -> str:
        goals = (f"  goal: {goal}" for goal in self.goals)
        return "\n".join([self.description, str(self.plant), *goals]).strip()


def _cost(family: Family, weights: Weights) -> dict[str, Any]:
    """The weights and the noises, as a `Problem` holds them."""
    if weights.V is not None:
        require_definite(weights.V, "V", "Give every measurement some noise, however small")
    W = None if weights.V is None else noise_of(family, weights)
    return {"Q": weight_of(family, weights), "R": weights.R, "N": weights.N, "W": W, "V": weights.V}


def output_rows(plant: Plant, outputs: Any) -> dict[str, Array]:
    """Named rows on the state, from named rows, a matrix C or names of states. None gives all."""
    rows, n = connect(plant, None).rows(outputs), len(plant.states)
    if others := [name for name, row in rows.items() if row[n:].any()]:
        raise InputError(f"a Problem's outputs are rows on the state, and {others[0]!r} is none")
    return {name: row[:n] for name, row in rows.items()}
