"""The measured parts of a formula, of whichever kind."""

from typing import TypeAlias, cast

from pcrobust.formulas.measured import FittedMatrices, FunctionMatrices
from pcrobust.formulas.saved_fit import SavedFit
from pcrobust.verifier.formula import Formula, measured, measurements, rewritten
from pcrobust.verifier.measured import Patch
from pcrobust.verifier.system import System

Part: TypeAlias = FittedMatrices | FunctionMatrices | SavedFit


def parts_of(whole: Formula) -> list[Part]:
    """The measured parts of a formula, each once."""
    return list(dict.fromkeys(cast(list[Part], measurements([whole]))))


def patches_of(whole: Formula) -> frozenset[Patch]:
    """The patches of the user's functions. One that a later value contradicts is replaced, so a
    proof still holds for as long as the patches of its time are all among these."""
    parts = (part for part in parts_of(whole) if isinstance(part, FunctionMatrices))
    return frozenset(patch for part in parts for patch in part.settled().patches)


def written_out(whole: Formula) -> Formula:
    """With each fit from a design file of version 1 as its formula and its allowance."""

    def rule(node: Formula, _: list[Formula]) -> Formula | None:
        return node.data.formula if isinstance(node.data, SavedFit) else None

    is_old = any(isinstance(part, SavedFit) for part in measurements([whole]))
    return rewritten([whole], rule)[0] if is_old else whole


def as_plain_data(system: System) -> System:
    """With each measured part as it stands now, and none of the user's code."""

    def rule(node: Formula, _: list[Formula]) -> Formula | None:
        if isinstance(node.data, FittedMatrices | FunctionMatrices):
            return measured(node.data.settled().plain)
        return node.data.formula if isinstance(node.data, SavedFit) else None

    return system.rewritten(rule) if measurements([system.matrix]) else system
