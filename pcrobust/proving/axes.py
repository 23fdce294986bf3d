"""Finds the axes of a loop that hardly couple, such as roll, pitch and yaw. See `verifier.axes`.

A coupling is judged by about how much it can change the gain, so no units play a part.
"""

import numpy as np
import scipy.sparse.csgraph

from pcrobust._checks import Array, frozen
from pcrobust.formulas.enclosure import ENCLOSER
from pcrobust.numerics.stacks import eigenvalues
from pcrobust.proving.worst import survey
from pcrobust.systems.family import Family, Members
from pcrobust.verifier import axes
from pcrobust.verifier.proofs import Axes

_NEGLIGIBLE = 1e-5
"""The fraction of the limit by which one coupling may change the gain."""
_BEARABLE = 1e-4
"""The same for all of them together, with their enclosure's radius."""
_MEMBERS = 8
_FEWEST_STATES = 6
"""A smaller loop is proved as quickly in one part."""


@np.errstate(all="ignore")
def separate(family: Family, limit: float) -> Axes | None:
    """None unless there are several, and each has an input and an output."""
    n, (p, m) = len(family.states), family.D.shape
    has_ports = 2 <= min(p, m) <= max(p, m) <= axes.MOST_PORTS
    if n < _FEWEST_STATES or not has_ports or family.grounds == "measured":
        return None
    members = family.at(family.box.physical(survey(len(family.box), _MEMBERS)))
    seen, driven = _reach(family, members)
    if not (np.isfinite([seen, driven]).all() and min(seen.min(), driven.min()) > 0):
        return None
    effects = np.outer(seen, driven) * np.abs(members.A).max(axis=0) / limit
    count, labels = scipy.sparse.csgraph.connected_components(effects > _NEGLIGIBLE, directed=False)
    if count < 2:
        return None
    inputs = _directions(
        [seen[labels == k, None] * members.B[:, labels == k] for k in range(count)]
    )
    outputs = _directions([(driven * members.C)[..., labels == k].mT for k in range(count)])
    if inputs is None or outputs is None:
        return None
    (right, of_inputs), (left, of_outputs) = inputs, outputs
    of_rows, of_columns = np.append(labels, of_outputs), np.append(labels, of_inputs)
    G = axes.turned(family.system, left, right.T)
    into, out_of = 1 / np.append(seen, np.ones(p)), 1 / np.append(driven, np.ones(m))
    try:
        sizes = axes.couplings(family.system, G, of_rows, of_columns, ENCLOSER)
    except ValueError:
        return None
    if (effect := np.linalg.norm(sizes / np.outer(into, out_of)) / limit) > _BEARABLE:
        return None
    weight = 1.01 * limit * np.sqrt(max(effect, _NEGLIGIBLE**2))
    return Axes(*map(frozen, (left, right.T, of_rows, of_inputs, weight * into, weight * out_of)))


def _reach(family: Family, members: Members) -> tuple[Array, Array]:
    """About the highest gain from each state's equation to the outputs, and from the inputs to
    each state."""
    A, B, C, _ = members
    rates = np.abs(family.time.as_rates(eigenvalues(A)))
    rates = np.column_stack(
        [np.minimum(rates, np.pi / np.float64(family.time.dt)), 0 * rates[:, 0]]
    )
    identity = np.broadcast_to(np.eye(A.shape[-1]), A.shape)
    seen = family.time.response(A, identity, C, 0 * C, rates)
    driven = family.time.response(A, B, identity, 0 * B, rates)
    return np.linalg.norm(seen, axis=2).max(axis=(0, 1)), np.linalg.norm(driven, axis=3).max((0, 1))


def _directions(stacks: list[Array]) -> tuple[Array, Array] | None:
    """Orthonormal rows for the ports, and the axis of each. An axis's stack spans its own."""
    bases = []
    for stack in stacks:
        _, sizes, rows = np.linalg.svd(stack.reshape(-1, stack.shape[-1]), full_matrices=False)
        bases.append(rows[sizes > _NEGLIGIBLE * sizes[0]])
    rows = np.vstack(bases)
    if rows.shape[0] != rows.shape[1] or not all(map(len, bases)):
        return None
    U, _, V = np.linalg.svd(rows)
    return U @ V, np.repeat(np.arange(len(bases)), list(map(len, bases)))
