"""The names of a closed loop's signals, as sources and as targets.

A source is a column on (x⁺, q⁺, u, y, d), to which it adds: the next state and integrators, the
inputs that are driven, the measurements and the disturbances. A target is a row on
(x, q, u, outputs) and then on those five, since a source can reach it directly.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.errors import InputError
from pcrobust.systems.family import Family


@dataclass(frozen=True, eq=False)
class Ports:
    """The signals of a plant with its sensors and its integrators."""

    plant: Family
    sensors: Array
    """The rows that give y from (x, outputs)."""
    sensor_names: tuple[str, ...]
    integrator_names: tuple[str, ...]

    @property
    def states(self) -> tuple[str, ...]:
        return (*self.plant.states, *self.integrator_names)

    @property
    def width(self) -> int:
        """Of (x, q, u, outputs)."""
        return len(self.states) + len(self.plant.inputs) + len(self.plant.outputs)

    @cached_property
    def _added(self) -> list[dict[str, Array]]:
        """The unit vectors that add to u, to y and to d, by name."""
        groups = self.states, self.plant.inputs, self.sensor_names, self.plant.disturbance_names
        return _units(groups)[1:]

    @property
    def height(self) -> int:
        """Of (x⁺, q⁺, u, y, d)."""
        return len(self.states) + sum(map(len, self._added))

    @cached_property
    def sources(self) -> dict[str, Array]:
        to_u, to_y, to_d = self._added
        references = {f"reference[{name}]": -column for name, column in to_y.items()}
        return _first_wins(
            {name: (to_u | to_d)[name] for name in self.plant.all_inputs}, references
        )

    @cached_property
    def inputs(self) -> dict[str, Array]:
        """Each input as a target: what reaches the plant."""
        driven = _units((self.states, self.plant.inputs))[1]
        targets = {name: self.target(row) for name, row in driven.items()}
        targets |= {name: self.target(np.zeros(0), to_d) for name, to_d in self._added[2].items()}
        return {name: targets[name] for name in self.plant.all_inputs}

    @cached_property
    def targets(self) -> dict[str, Array]:
        to_u, to_y, _ = self._added
        groups = _units((self.states, self.plant.inputs, self.plant.outputs))
        states, _, outputs = ({name: self.target(row) for name, row in g.items()} for g in groups)
        added = {u: self.target(np.zeros(0), column) for u, column in to_u.items()}
        commands = {f"command[{u}]": self.inputs[u] - added[u] for u in to_u}
        # The controller sees y − r, and the error is its negative.
        errors = {f"error[{y}]": -self.seen(y) for y in to_y}
        return _first_wins(states, self.inputs, outputs, commands, errors)

    def target(self, row: Array, direct: Array | None = None) -> Array:
        """From the start of a row on (x, q, u, outputs), and a row on the sources."""
        direct = np.zeros(self.height) if direct is None else direct
        return np.concatenate([row, np.zeros(self.width - len(row)), direct])

    def seen(self, name: str) -> Array:
        """The target that is one measurement as it reaches the controller."""
        on_x, on_outputs = np.split(self.sensors[self.sensor_names.index(name)], [self._own])
        between = np.zeros(len(self.integrator_names) + len(self.plant.inputs))
        return self.target(np.concatenate([on_x, between, on_outputs]), self._added[1][name])

    @property
    def _own(self) -> int:
        return len(self.plant.states)

    def columns(self, given: Any, argument: str) -> Array:
        """Of the sources with these names, one to a column."""
        names = _names(given, argument)
        for name in names:
            if name not in self.sources and (
                found := re.fullmatch(r"reference\[(.*)\]", name, re.S)
            ):
                raise InputError(
                    f"unknown input {name!r}: {found[1]!r} is not measured, so it has no "
                    f"reference. The controller measures {', '.join(map(repr, self.sensor_names))}"
                )
            _checks.one_of(name, "input", self.sources)
        self._require_integrators(names)
        return np.array([self.sources[name] for name in names]).T

    def cuts(self, given: Any) -> tuple[Array, Array]:
        """Columns and rows that break the loop at driven inputs or at measurements, by default at
        all the driven inputs. From the one to the other is the sensitivity there."""
        to_u, to_y, _ = self._added
        if not to_u:
            raise InputError("the plant has no input (B is None) that a controller drives")
        known = _first_wins(to_u, to_y)
        names = list(to_u) if given is None else _names(given, "inputs")
        names = [_checks.one_of(name, "input or measurement", known) for name in names]
        self._require_integrators([f"reference[{name}]" for name in names if name not in to_u])
        rows = [self.inputs[name] if name in to_u else self.seen(name) for name in names]
        return np.array([known[name] for name in names]).T, np.array(rows)

    def sensor_cuts(self, names: Sequence[str]) -> tuple[Array, Array]:
        to_y = self._added[1]
        return np.array([to_y[name] for name in names]).T, np.array(list(map(self.seen, names)))

    def _require_integrators(self, sources: Sequence[str]) -> None:
        """A design's own plant has its integrators as states, which no reference reaches."""
        if self.plant.base and not {*sources} <= {*self.plant.all_inputs}:
            raise InputError(
                "this plant includes a design's integrators, which a reference must reach too. "
                "Pass design.controller in place of design.K"
            )


def _names(given: Any, argument: str) -> list[str]:
    if not _checks.are_names(given):
        raise InputError(f"{argument} must be names of signals; found {given!r:.80}")
    return list(_checks.signals(given, argument))


def _units(groups: Sequence[Sequence[str]]) -> list[dict[str, Array]]:
    """For each group of names in one vector, their unit vectors."""
    rows = iter(np.eye(sum(map(len, groups))))
    return [{name: next(rows) for name in group} for group in groups]


def _first_wins(*groups: Mapping[str, Array]) -> dict[str, Array]:
    merged: dict[str, Array] = {}
    for group in groups:
        merged |= {name: vector for name, vector in group.items() if name not in merged}
    return merged
