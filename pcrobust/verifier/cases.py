"""A system that jumps at one value of a parameter, as two systems that do not.

On a box across a jump, an enclosure holds every mixture of the two sides, entry by entry. No split
of the box removes that, and a mixture can be unstable although both sides are stable.
"""

import math
from dataclasses import replace

import numpy as np

from pcrobust.verifier.enclosure import Encloser
from pcrobust.verifier.formula import Formula, nodes
from pcrobust.verifier.proofs import Switch
from pcrobust.verifier.system import Box, Range, System


def sides(system: System, switch: Switch, encloser: Encloser) -> list[System]:
    """The system up to the switch, and from it on. Each member belongs to one of them at least.

    The member on the switch takes the last operand of each `select` there, as one whole side does.
    """
    [(name, lower, upper)] = (each for each in system.box if each.name == switch.name)
    if not lower < switch.value < upper:
        raise ValueError("the switch is not inside the box")
    selects = {node for node, own in switches(system, encloser).items() if own == switch}

    def side(part: Range, is_above: bool) -> System:
        taken = 1 if is_above == switch.is_rising else 2
        chosen = system.rewritten(lambda node, parts: parts[taken] if node in selects else None)
        return replace(chosen, box=tuple(part if r.name == name else r for r in system.box))

    after = min(math.nextafter(float(switch.value), math.inf), upper)
    before = max(math.nextafter(float(switch.value), -math.inf), lower)
    return [side(Range(name, lower, after), False), side(Range(name, before, upper), True)]


def switches(system: System, encloser: Encloser) -> dict[Formula, Switch]:
    """The `select` nodes whose test is exactly affine in one parameter."""
    tests = {
        node: node.operands[0] for node in nodes([system.matrix]) if node.operation == "select"
    }
    found = {node: switch_of(test, system.box, encloser) for node, test in tests.items()}
    return {node: switch for node, switch in found.items() if switch}


def switch_of(test: Formula, box: Box, encloser: Encloser) -> Switch | None:
    """Where a scalar changes its sign, if it is exactly affine in one parameter."""
    if not (ratio := encloser.ratio(test, box)):
        return None
    top, bottom = ratio.on(np.zeros(len(box)), np.ones(len(box)))
    if bottom.exponents.any() or not top.exponents.sum() == len(top.exponents) - 1 == 1:
        return None
    offset, slope = (c / bottom.coefficients[0] for c in top.coefficients.ravel().tolist())
    moved = box[int(top.exponents[1].argmax())]
    return Switch(moved.name, moved.at(-offset / slope), slope > 0)
