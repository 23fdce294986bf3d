"""Checks of plants that are given as stacks of matrices: samples, or coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.optimize

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import point_text
from pcrobust.chaos import indices as multi
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.quadrature import corners
from pcrobust.errors import InputError, located
from pcrobust.models.functions import Member, as_member
from pcrobust.systems.labels import Labels, axes_of


def sample_points(
    points: Mapping[str, Any], parameters: Mapping[str, Any] | None
) -> tuple[Parameters, Array]:
    """The parameters, uniform over the samples unless given, and the samples' points."""
    if len(axes_of(points)) == 2:
        points = dict(points.items())
    if not isinstance(points, Mapping) or not points:
        raise InputError("points must map each parameter's name to its values, one for each sample")
    columns = {name: _checks.vector(values, f"points[{name!r}]") for name, values in points.items()}
    for name, column in columns.items():
        if len(np.unique(column)) < 2:
            raise InputError(f"too few samples: {name!r} needs at least two different values")
    if parameters is None:
        parameters = {name: (column.min(), column.max()) for name, column in columns.items()}
    parameters = Parameters.of(parameters)
    return parameters, parameters.points(columns)


def _members(stack: Any, name: str) -> list[Any]:
    try:
        return list(stack)
    except TypeError:
        raise InputError(f"{name} must be a stack of matrices; found {stack!r:.80}") from None


def unpack_systems(A: Any, B: Any, C: Any, D: Any) -> tuple[list[Any], Member]:
    """The four stacks of a list of state-space objects, and what the first says about itself."""
    systems = _members(A, "A")
    if not systems or not all(hasattr(system, "A") and hasattr(system, "B") for system in systems):
        return [systems, B, C, D], Member(np.zeros((0, 0)))
    if B is not None:
        raise InputError("B must be None if A is a list of systems, which bring their own")
    members = [as_member(system) for system in systems]
    if len(periods := {member.dt for member in members}) > 1:
        raise InputError(f"the systems' dt disagree; found {periods}")
    for member in members:
        member.names._replace(outputs=None).require_order_of(members[0].names)
    stacks = [[getattr(system, name, None) for system in systems] for name in "ABCD"]
    # Outputs that differ in number or in meaning cannot be fitted, and the state still can.
    is_shared = len({(member.sizes, member.names.outputs) for member in members}) == 1
    if C is None and D is None and is_shared and members[0].sizes[2]:
        return stacks, members[0]
    names = members[0].names._replace(outputs=None)
    return [*stacks[:2], C, D], members[0]._replace(names=names, headings=names)


def matrices(
    stacks: Sequence[Any], x: Array, parameters: Parameters, labels: Labels
) -> tuple[Array, int]:
    """[A B; C D] for each sample, and the number of states."""
    A, B, C, D = stacks
    As = _members(A, "A")
    if len(As) != len(x):
        raise InputError(
            f"A must have shape (samples, n, n) with {len(x)} samples; its first axis has "
            f"{len(As)}. For MATLAB's n x n x k order, pass numpy.moveaxis(A, -1, 0)"
        )
    Bs = [B] * len(x) if _serves_all(B, len(x), np.shape(As[0])[:1]) else _members(B, "B")
    Cs, Ds = ([M] * len(x) if _is_single(M, n) else list(M) for M, n in ((C, "C"), (D, "D")))
    for name, stack in {"B": Bs, "C": Cs, "D": Ds}.items():
        if len(stack) != len(x):
            raise InputError(
                f"{name} must have shape (samples, rows, columns) with {len(x)} samples; found "
                f"{len(stack)}"
            )
    places = [f"at {point_text(parameters.named(point))}" for point in x]
    return _stack([As, Bs, Cs, Ds], places, labels)


def _serves_all(B: Any, samples: int, states: tuple[int, ...]) -> bool:
    """Whether B is absent or one matrix. If it can be a vector for each sample, it is that."""
    try:
        shape = np.shape(B)
    except ValueError:
        return False
    [n] = states or [1]
    is_stack = shape[:1] == (samples,) and (n == 1 or shape[1:] == (n,)) and not axes_of(B)
    return B is None or (len(shape) < 3 and (shape[:1] or (1,)) == (n,) and not is_stack)


def _is_single(value: Any, name: str) -> bool:
    """Whether C or D is absent or one matrix, as against a stack."""
    return value is None or _checks.real_array(value, name).ndim < 3


def coefficients(stacks: Sequence[Any], dimension: int, labels: Labels) -> tuple[Array, int, int]:
    """[A B; C D] for each term, padded to a whole basis; the number of states; and the order."""
    A, B, C, D = stacks
    given = {"A": _members(A, "A"), "B": [] if B is None else _members(B, "B")}
    for name, M in (("C", C), ("D", D)):
        given[name] = [] if M is None else [M] if _is_single(M, name) else list(M)
    if np.ndim(given["A"][0] if given["A"] else 0) != 2:
        raise InputError("A must have shape (terms, n, n), with at least one term")
    terms = max(map(len, given.values()))
    if dimension == 0 and terms > 1:
        raise InputError(f"without parameters there is one term; found {terms}")
    order = 0
    while multi.count(dimension, order) < terms:
        order += 1
    for name, stack in given.items():
        if stack and len(stack) not in [multi.count(dimension, k) for k in range(order + 1)]:
            raise InputError(
                f"{name} has {len(stack)} terms, but a basis in {dimension} parameters has "
                f"{multi.count(dimension, order - 1)} or {multi.count(dimension, order)}, for "
                f"order {order - 1} or {order}. Pad it with zeros"
            )
        stack += [np.zeros(np.shape(stack[0])) if stack else None] * (terms - len(stack))
    return *_stack(list(given.values()), [f"in term {i}" for i in range(terms)], labels), order


def _stack(stacks: list[list[Any]], places: list[str], labels: Labels) -> tuple[Array, int]:
    members = []
    for place, *parts in zip(places, *stacks, strict=True):
        with located(place):
            members.append(as_member(parts))
            for names in labels, members[0].headings:
                names.require_order_of(members[-1].headings)
            if members[-1].sizes != members[0].sizes:
                raise InputError(
                    f"the shapes give {members[-1].sizes} states, inputs and outputs; the first "
                    f"has {members[0].sizes}"
                )
    return np.array([member.system for member in members]), members[0].state_count


def uncovered(x: Array, box: Parameters) -> str:
    """Where a fit through the points `x` extrapolates on the box; empty if it hardly does."""
    z = box.standard(x)
    # Gauss nodes and random points stop short of the ends by a fraction of their spacing.
    slack = np.minimum(0.1, 6 / np.array([len(np.unique(column)) for column in z.T]))
    short = (z.min(axis=0) > slack - 1) | (z.max(axis=0) < 1 - slack)
    gaps = [
        f"{box.names[j]} is sampled on [{x[:, j].min():g}, {x[:, j].max():g}] and extrapolated "
        f"to [{box.lower[j]:g}, {box.upper[j]:g}]"
        for j in np.flatnonzero(short)
    ]
    if gaps or not 1 < len(box) <= 3:
        return "; ".join(gaps)
    hull = np.vstack([z.T, np.ones(len(z))])
    for corner in corners(len(box), 8):
        if scipy.optimize.nnls(hull, np.append(0.5 * corner, 1))[1] > 1e-9:
            where = point_text(box.named(box.physical(corner[None])[0]))
            return f"the fit is extrapolated towards the corner {where}"
    return ""
