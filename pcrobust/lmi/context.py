"""What an expression belongs to, and what giving values to its parameters means there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcrobust._checks import Array, real_array
from pcrobust._display import point_text
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.formulas.calculus import names_in, substituted
from pcrobust.formulas.parts import without_calls
from pcrobust.lmi.domain import Domain
from pcrobust.systems.family import Family
from pcrobust.verifier import formula
from pcrobust.verifier.formula import Formula, measurements, nodes, rewritten

_NOWHERE = Domain(Parameters({}), {})


@dataclass(frozen=True, eq=False)
class Context:
    domain: Domain = _NOWHERE
    owner: object = None
    """The model of its variables. Arrays and solved values have none."""
    plants: tuple[Family, ...] = ()
    """Those whose matrices went into it."""
    has_expectation: bool = False

    @classmethod
    def shared(cls, parts: Sequence[tuple[Formula, "Context"]]) -> "Context":
        contexts = [context for _, context in parts] or [cls()]
        lead = max(contexts, key=lambda each: (each.owner is not None, len(each.domain.names)))
        for whole, context in parts:
            if context.owner not in (None, lead.owner):
                raise InputError(
                    "the expressions belong to two different models. Take variables, parameters "
                    "and matrices from one Model; only values from a solution carry over"
                )
            if context.domain.names and context.domain is not lead.domain:
                for name in sorted(names_in(whole)):
                    lead.domain.parameters.axis(name)
                for plant in context.plants:
                    require_within(plant, lead.domain, names_in(whole))
        plants = tuple(dict.fromkeys(plant for each in contexts for plant in each.plants))
        return cls(lead.domain, lead.owner, plants, any(each.has_expectation for each in contexts))

    def value(self, whole: Formula, values: Mapping[str, float]) -> Array:
        """A formula without variables, at one point."""
        domain = self.domain.around(whole)
        x = domain.probes(1)
        if not set(domain.names) <= set(values):
            missing = [name for name in domain.dependence(whole) if name not in values]
            if missing:
                raise InputError(f"every parameter needs a value; missing: {', '.join(missing)}")
        x[0] = [values.get(name, idle) for name, idle in zip(domain.names, x[0], strict=True)]
        name = f"at {point_text(values)}: the expression"
        return real_array(domain.values(whole, x)[0], name)

    def __getstate__(self) -> dict[str, object]:
        """A user's function may not be picklable, and its fits stand by themselves."""
        plants = (
            replace(p, **dict(zip("ABCD", without_calls([p.A, p.B, p.C, p.D]), strict=True)))  # type: ignore[arg-type]
            for p in self.plants
        )
        return vars(self) | {"plants": tuple(plants)}

    def substituted(
        self, whole: Formula, scalars: Mapping[str, Formula]
    ) -> tuple[Formula, "Context"]:
        """A formula with others in place of some parameters. A measured plant becomes numbers."""
        used = names_in(whole)
        for plant in self.plants:
            for name, lower, upper in _limits(plant):
                if name in scalars and name in used:
                    self._require_between(name, scalars[name], lower, upper)

        def fixed(node: Formula, _: list[Formula]) -> Formula | None:
            if node.operation != "measured" or not set(node.part.names) & set(scalars):
                return None
            if any(name not in scalars or names_in(scalars[name]) for name in node.part.names):
                raise InputError(
                    "the plant is known only from its values, so give a number for each of "
                    f"{', '.join(node.part.names)}, or substitute in the variables alone"
                )
            numbers = {name: self.value(scalars[name], {}).item() for name in node.part.names}
            return formula.constant(self.value(node, numbers))

        result = substituted(rewritten([whole], fixed)[0], scalars)
        if measurements([result]):
            return result, self
        plants = (plant for plant in self.plants if not measurements([plant.matrix]))
        return result, replace(self, plants=tuple(plants))

    def _require_between(self, name: str, value: Formula, lower: float, upper: float) -> None:
        words = f"the plant's formulas hold for {name} in [{lower:g}, {upper:g}]"
        if not names_in(value):
            if not lower <= self.value(value, {}).item() <= upper:
                warn(f"{words}, so they are extrapolated", AccuracyWarning)
            return
        domain = self.domain.around(value)
        gaps = [sign * (value - end) for sign, end in ((1, lower), (-1, upper)) if np.isfinite(end)]
        if not domain.proves(formula.block_diagonal(*gaps)):
            raise InputError(f"{words}, but the expression for it reaches further")


def _limits(plant: Family) -> list[tuple[str, float, float]]:
    """The ranges beyond which a plant's formulas are not the plant, with room for rounding."""
    room = 1e-9 * (plant.box.upper - plant.box.lower)
    lower, upper = plant.domain() + np.outer([-1, 1], room)
    ranges = zip(plant.box.names, lower.tolist(), upper.tolist(), strict=True)
    return [each for each in ranges if np.isfinite(each[1:]).any()]


def require_within(plant: Family, domain: Domain, names: set[str]) -> None:
    """Raise an error if the domain reaches where the plant's formulas do not hold."""
    for name, lower, upper in _limits(plant):
        if name in names:
            law = domain.parameters.laws[domain.parameters.axis(name)]
            if law.lower < lower or law.upper > upper:
                raise reaches_further(name, lower, upper)


def reaches_further(name: str, lower: float, upper: float) -> InputError:
    return InputError(
        f"the plant's formulas hold for {name} in [{lower:g}, {upper:g}], but the model's "
        "distribution reaches further. Use Model(plant.parameters, coverage=plant.coverage)"
    )


def pickled(record: object, name: str) -> dict[str, object]:
    """The state of a record that has a formula of this name.

    With each node after its operands, pickle need not recurse through a long sum.
    """
    [whole] = without_calls([vars(record)[name]])
    return {"nodes": nodes([whole]), **vars(record), name: whole}
