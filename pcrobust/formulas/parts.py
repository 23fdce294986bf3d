"""The measured parts of a formula, of whichever kind."""

from typing import TypeAlias, cast

from pcrobust.formulas import formula
from pcrobust.formulas.formula import Formula
from pcrobust.formulas.measured import FittedMatrices, FunctionMatrices, Patch
from pcrobust.formulas.saved_fit import SavedFit

Part: TypeAlias = FittedMatrices | FunctionMatrices | SavedFit


def parts_of(whole: Formula) -> list[Part]:
    """The measured parts of a formula, each once."""
    return list(dict.fromkeys(cast(list[Part], formula.measurements([whole]))))


def patches_of(whole: Formula) -> frozenset[Patch]:
    """The patches of the user's functions. One that a later value contradicts is replaced, so a
    proof still holds for as long as the patches of its time are all among these."""
    parts = (part for part in parts_of(whole) if isinstance(part, FunctionMatrices))
    return frozenset(patch for part in parts for patch in part.settled().patches)
