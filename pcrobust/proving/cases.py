"""Where to split a family whose formulas jump. `verifier.cases` says why, and how."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from pcrobust.chaos import distributions
from pcrobust.chaos.laws import Law
from pcrobust.formulas.enclosure import ENCLOSER
from pcrobust.formulas.values import evaluate
from pcrobust.numerics.budget import Budget
from pcrobust.proving.finding import TOO_ROUGH, Attempt, Finding
from pcrobust.proving.verification import is_proved
from pcrobust.systems.family import Family
from pcrobust.verifier import cases
from pcrobust.verifier.claims import Claim
from pcrobust.verifier.formula import nodes
from pcrobust.verifier.proofs import CaseProof, Switch

Cutter: TypeAlias = Callable[[Family], Switch | None]

_MOST_CASES = 16
"""With more, it is quicker to hope that the loop bears the mixtures of the sides."""
_STEP = 2.0**-30
"""How far from a switch its two sides are compared, in half-widths of the box."""


def sides(family: Family, switch: Switch) -> list[Family]:
    """The family up to the switch, and from it on. On each side, that parameter is uniform."""
    axis = family.box.axis(switch.name)
    families = []
    for side in cases.sides(family.system, switch, ENCLOSER):
        laws = list(family.box.laws)
        laws[axis] = distributions.uniform(side.box[axis].lower, side.box[axis].upper)
        box = family.box.with_laws(laws)
        families.append(replace(family, box=box, A=side.A, B=side.B, C=side.C, D=side.D))
    return families


def prover(family: Family, claim: Claim, guesser: Callable[[Family], Attempt]) -> Attempt:
    """Guess a proof on each side of every jump and kink, and have the verifier check the whole."""
    guess = _by_sides(family, guesser)

    def decide(budget: Budget) -> Finding:
        if (finding := guess(budget)).verdict != "guessed":
            return finding
        if is_proved(claim, finding.guess):
            return Finding("proved", proof=finding.guess, proved=1.0)
        return Finding("unknown", reason=f"the verifier refused the proof. Most likely {TOO_ROUGH}")

    return decide


def _by_sides(family: Family, guesser: Callable[[Family], Attempt]) -> Attempt:
    if (switch := middle_jump_or_kink(family)) is None:
        return guesser(family)
    parts = [_by_sides(side, guesser) for side in sides(family, switch)]

    def guess(budget: Budget) -> Finding:
        guesses = []
        for part in parts:
            if (finding := part(budget)).guess is None:
                return finding
            guesses.append(finding.guess)
        return Finding("guessed", guess=CaseProof(switch, (guesses[0], guesses[1])))

    return guess


def probability(family: Family, side: Family) -> float:
    """Of one side's box."""
    z = family.box.standard(np.array([side.box.lower, side.box.upper]))
    return float(family.box.mass(z.mean(axis=0)[None], np.diff(z, axis=0) / 2).item())


def middle_jump(family: Family) -> Switch | None:
    """The switch to split at first. None if there is no jump, or if there are too many."""
    return _middle(_jumps(family, sorted(set(cases.switches(family.system, ENCLOSER).values()))))


def middle_jump_or_kink(family: Family) -> Switch | None:
    """As `middle_jump`, and then a kink. An enclosure across one is only as tight as its box is
    narrow, which a tight limit cannot bear."""
    if jump := middle_jump(family):
        return jump
    box, kinks = family.box, {}
    for node in nodes([family.matrix]):
        if node.operation in ("maximum", "minimum"):
            kink = cases.switch_of(node.operands[0] - node.operands[1], box.ranges, ENCLOSER)
            if kink and _is_inside(box.laws[box.axis(kink.name)], kink):
                kinks[kink.name, float(kink.value)] = kink
    return _middle(sorted(kinks.values()))


def _middle(switches: list[Switch]) -> Switch | None:
    names = [switch.name for switch in switches]
    count = math.prod(1 + names.count(name) for name in set(names))
    return switches[len(switches) // 2] if 1 < count <= _MOST_CASES else None


def _step(law: Law) -> float:
    return max(_STEP * (law.upper - law.lower) / 2, 4 * math.ulp(max(-law.lower, law.upper)))


def _is_inside(law: Law, switch: Switch) -> bool:
    return bool(law.lower + 3 * _step(law) < switch.value < law.upper - 3 * _step(law))


def _jumps(family: Family, switches: list[Switch]) -> list[Switch]:
    """Those across which an entry changes far more than beside them, as at a kink it does not."""
    box = family.box
    x = np.tile(box.physical(np.full((1, len(box)), 1 / math.pi)), (4, len(switches), 1))
    is_inside = np.zeros(len(switches), dtype=bool)
    for i, switch in enumerate(switches):
        if _is_inside(law := box.laws[axis := box.axis(switch.name)], switch):
            x[:, i, axis] = float(switch.value) + _step(law) * np.array([-3, -1, 1, 3])
            is_inside[i] = True
    if not is_inside.any():
        return []
    columns = box.columns(x.reshape(-1, len(box)))
    [values] = evaluate([family.matrix], columns)
    values = np.broadcast_to(values, (4 * len(switches), *values.shape[1:]))
    values = values.reshape(4, len(switches), -1)
    before, across, after = np.abs(np.diff(values, axis=0))
    is_jump = across > 1000 * (before + after) + 1e-9 * np.abs(values).max(axis=0)
    return list(itertools.compress(switches, is_inside & is_jump.any(axis=1)))
