"""A family that jumps at one value of a parameter, as two families that do not.

On a box across a jump, an enclosure holds every mixture of the two sides, entry by entry. No split
of the box removes that, and a mixture can be unstable although both sides are stable.
"""

import itertools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from pcrobust.chaos import distributions
from pcrobust.formulas.formula import Formula, evaluate, interpret, nodes
from pcrobust.formulas.ratios import ratio_of
from pcrobust.proving.proof import Switch
from pcrobust.systems.family import Family

_MOST_CASES = 16
"""With more, it is quicker to hope that the loop bears the mixtures."""
_STEP = 2.0**-30
"""How far from a switch its two sides are compared, in half-widths of the box."""


def sides(family: Family, switch: Switch) -> list[Family]:
    """The family up to the switch, and from it on. Each member belongs to one of them at least.

    The member on the switch takes the last operand of each `select` there, as one whole side does.
    There are no sides if the switch is not inside the box.
    """
    ranges = dict(zip(family.box.names, family.box.laws, strict=True))
    if not ((law := ranges.get(switch.name)) and law.lower < switch.value < law.upper):
        return []
    axis, rounded = family.box.axis(switch.name), float(switch.value)
    selects = {node for node, own in _switches(family).items() if own == switch}

    def side(lower: float, upper: float, is_above: bool) -> Family:
        def rule(node: Formula, operands: list[Formula]) -> Formula:
            if node in selects:
                return operands[1 if is_above == switch.is_rising else 2]
            is_same = all(new is old for new, old in zip(operands, node.operands, strict=True))
            return node if is_same else replace(node, operands=tuple(operands))

        A, B, C, D = interpret([family.A, family.B, family.C, family.D], rule)
        laws = list(family.box.laws)
        laws[axis] = distributions.uniform(lower, upper)
        return replace(family, box=family.box.with_laws(laws), A=A, B=B, C=C, D=D)

    return [
        side(law.lower, min(math.nextafter(rounded, math.inf), law.upper), is_above=False),
        side(max(math.nextafter(rounded, -math.inf), law.lower), law.upper, is_above=True),
    ]


def middle_jump(family: Family) -> Switch | None:
    """The switch to split at first. None if there is no jump, or if there are too many."""
    jumps = _jumps(family, sorted(set(_switches(family).values())))
    names = [switch.name for switch in jumps]
    cases = math.prod(1 + names.count(name) for name in set(names))
    return jumps[len(jumps) // 2] if 1 < cases <= _MOST_CASES else None


def _switches(family: Family) -> dict[Formula, Switch]:
    """The `select` nodes whose test is exactly affine in one parameter."""
    box, found = family.box, {}
    for node in nodes([family.system]):
        if node.operation == "select" and (ratio := ratio_of(node.operands[0], box)):
            top, bottom = ratio.on(np.zeros(len(box)), np.ones(len(box)))
            if not bottom.exponents.any() and top.exponents.sum() == len(top.exponents) - 1 == 1:
                offset, slope = (
                    Fraction(c) / bottom.coefficients[0] for c in top.coefficients.flat
                )
                axis = int(top.exponents[1].argmax())
                lower, upper = Fraction(box.laws[axis].lower), Fraction(box.laws[axis].upper)
                value = (lower + upper - (upper - lower) * offset / slope) / 2
                found[node] = Switch(box.names[axis], value, slope > 0)
    return found


def _jumps(family: Family, switches: list[Switch]) -> list[Switch]:
    """Those across which an entry changes far more than beside them, as at a kink it does not."""
    box = family.box
    x = np.tile(box.physical(np.full((1, len(box)), 1 / math.pi)), (4, len(switches), 1))
    is_inside = np.zeros(len(switches), dtype=bool)
    for i, (name, value, _) in enumerate(switches):
        law = box.laws[axis := box.axis(name)]
        step = max(_STEP * (law.upper - law.lower) / 2, 4 * math.ulp(max(-law.lower, law.upper)))
        if law.lower + 3 * step < value < law.upper - 3 * step:
            x[:, i, axis], is_inside[i] = float(value) + step * np.array([-3, -1, 1, 3]), True
    if not is_inside.any():
        return []
    columns = box.columns(x.reshape(-1, len(box)))
    [values] = evaluate([family.system], columns)
    values = np.broadcast_to(values, (4 * len(switches), *values.shape[1:]))
    values = values.reshape(4, len(switches), -1)
    before, across, after = np.abs(np.diff(values, axis=0))
    is_jump = across > 1000 * (before + after) + 1e-9 * np.abs(values).max(axis=0)
    return list(itertools.compress(switches, is_inside & is_jump.any(axis=1)))
