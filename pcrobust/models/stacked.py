"""Checks of plants that are given as stacks of matrices: samples, or coefficients."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.optimize

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import point_text
from pcrobust.chaos import indices as multi
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.quadrature import corners
from pcrobust.errors import InputError
from pcrobust.models.functions import Member, as_member, pair


def sample_points(
    points: Mapping[str, Any], parameters: Mapping[str, Any] | None
) -> tuple[Parameters, Array]:
    """The parameters, uniform over the samples unless given, and the samples' points."""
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


def unpack_systems(A: Any, B: Any) -> tuple[Any, Any, Member]:
    """The matrices of a list of state-space objects, and what the first says about itself."""
    systems = _members(A, "A")
    if not systems or not all(hasattr(system, "A") and hasattr(system, "B") for system in systems):
        return systems, B, Member(np.zeros((0, 0)))
    if B is not None:
        raise InputError("B must be None if A is a list of systems, which bring their own")
    members = [as_member(system) for system in systems]
    if len(periods := {member.dt for member in members}) > 1:
        raise InputError(f"the systems' dt disagree; found {periods}")
    return [system.A for system in systems], [system.B for system in systems], members[0]


def matrices(A: Any, B: Any, x: Array, parameters: Parameters) -> Array:
    """[A B] for each sample."""
    As = _members(A, "A")
    if len(As) != len(x):
        raise InputError(
            f"A must have shape (samples, n, n) with {len(x)} samples; its first axis has "
            f"{len(As)}. For MATLAB's n × n × k order, pass numpy.moveaxis(A, -1, 0)"
        )
    Bs = [None] * len(x) if B is None else _members(B, "B")
    if len(Bs) != len(x):
        raise InputError(
            f"B must have shape (samples, n, m) with {len(x)} samples; found {len(Bs)}"
        )
    places = [f"at {point_text(parameters.named(point))}" for point in x]
    return _stack(As, Bs, places)


def coefficients(A: Any, B: Any, dimension: int) -> tuple[Array, int]:
    """[A B] for each term, padded with zeros to a whole basis, and that basis's order."""
    As, Bs = _members(A, "A"), [] if B is None else _members(B, "B")
    if np.ndim(As[0] if As else 0) != 2:
        raise InputError("A must have shape (terms, n, n), with at least one term")
    terms = max(len(As), len(Bs))
    if dimension == 0 and terms > 1:
        raise InputError(f"without parameters there is one term; found {terms}")
    order = 0
    while multi.count(dimension, order) < terms:
        order += 1
    for name, stack in (("A", As), ("B", Bs)):
        if stack and len(stack) not in [multi.count(dimension, k) for k in range(order + 1)]:
            raise InputError(
                f"{name} has {len(stack)} terms, but a basis in {dimension} parameters has "
                f"{multi.count(dimension, order - 1)} or {multi.count(dimension, order)}, for "
                f"order {order - 1} or {order}. Pad it with zeros"
            )
    As += [np.zeros(np.shape(As[0]))] * (terms - len(As))
    Bs += [np.zeros(np.shape(Bs[0])) if Bs else None] * (terms - len(Bs))
    return _stack(As, Bs, [f"in term {i}" for i in range(terms)]), order


def _stack(As: list[Any], Bs: list[Any], places: list[str]) -> Array:
    members = []
    for A, B, place in zip(As, Bs, places, strict=True):
        try:
            members.append(pair(A, B))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        if members[-1].shape != members[0].shape:
            raise InputError(
                f"{place}: [A B] has shape {members[-1].shape}; the first has {members[0].shape}"
            )
    return np.array(members)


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
