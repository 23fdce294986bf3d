"""A design problem from a file of linearisations."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.errors import InputError
from pcrobust.io.files import PathLike, require_readable
from pcrobust.io.variables import Opaque, read_variables
from pcrobust.models.plant import Plant
from pcrobust.models.problem import Problem, output_rows

_RESERVED = {"A", "B", "C", "D", "Q", "R", "N", "K", "x0", "dt", "Ts", "degree", "sample_axis"}


def read_problem(
    path: PathLike,
    *,
    parameters: Mapping[str, Any] | Sequence[str] | None = None,
    dt: float | None = None,
    Q: Any = None,
    R: Any = None,
    degree: int | None = None,
    sample_axis: int | None = None,
) -> Problem:
    """Read linearisations from a .npz or .mat file. An argument replaces the variable of its name.

    The file holds A and B as k × n × n stacks, as MATLAB's n × n × k, or as cell arrays; the period
    `dt` or `Ts`; and for each parameter a vector of its k values. It may hold Q and R (by default
    the identity), N, x0, the output matrix C, and the names `states` and `inputs`.

    Parameters
    ----------
    parameters
        The names of the vectors that are parameters, or a map from those names to laws. By default
        every other vector of length k is one, uniform over its range.
    degree
        As in `Plant.from_samples`.
    sample_axis
        0 for k × n × n, or -1 for n × n × k. It is needed only where the shapes do not tell.
    """
    path = require_readable(path)
    given = {"dt": dt, "Q": Q, "R": R, "degree": degree, "sample_axis": sample_axis}
    try:
        variables = _unpacked(read_variables(path))
        variables |= {name: value for name, value in given.items() if value is not None}
        return _problem(variables, parameters, f"Linearisations from {path.name}")
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


def _unpacked(variables: dict[str, Any]) -> dict[str, Any]:
    """The variables, with the fields of a struct that holds the problem or its parameters."""
    for name, value in list(variables.items()):
        if isinstance(value, list) and value and all(isinstance(v, dict) for v in value):
            value = {key: [entry[key] for entry in value] for key in value[0]}
        holds_problem = isinstance(value, dict) and "A" in value and "A" not in variables
        if holds_problem or (
            isinstance(value, dict) and name in ("points", "parameters", "params")
        ):
            variables = _unpacked(value) | {k: v for k, v in variables.items() if k != name}
    return {k: v for k, v in variables.items() if not isinstance(v, np.ndarray) or v.size}


def _problem(variables: dict[str, Any], parameters: Any, description: str) -> Problem:
    opaque = [name for name, value in variables.items() if any(_opaque(value))]
    if "A" in opaque or "B" in opaque or (opaque and "A" not in variables):
        raise _unreadable(opaque[0], next(_opaque(variables[opaque[0]])))
    if "A" not in variables:
        raise InputError(f"the variable A is missing; found: {', '.join(variables) or 'nothing'}")
    periods = variables.get("dt", variables.get("Ts"))
    if periods is None:
        raise InputError("the period is missing: save it as dt (0 if continuous), or pass dt=")
    dt = _checks.number(np.unique(_checks.real_array(periods, "dt")), "dt")
    degree = _whole(variables, "degree")
    names = {key: _names(variables.get(key)) for key in ("states", "inputs")}
    A, B = _stacks(variables["A"], variables.get("B"), _whole(variables, "sample_axis"))
    n = len(np.atleast_1d(A[0]))
    for name, size in {"Q": n, "R": np.size(B[0]) // n if B else 0}.items():
        if np.size(variables.get(name, 1)) == len(A) not in (1, size, size**2):
            raise InputError(f"{name} is the name of a weight. If it is a parameter, rename it")
    if len(A) == 1 and parameters is None:
        plant = Plant.from_coefficients(A, B, {}, dt=dt, **names)
    else:
        points = _points(variables, parameters, len(A))
        laws = parameters if isinstance(parameters, Mapping) else None
        try:
            plant = Plant.from_samples(points, A, B, laws, dt=dt, degree=degree, **names)
        except InputError as error:
            if parameters is not None or len(points) == 1:
                raise
            hint = f"{', '.join(points)} were all taken as parameters; choose with parameters="
            raise InputError(f"{error} ({hint})") from None
    C = variables.get("C")
    outputs: Any = C if getattr(C, "ndim", 0) in (1, 2) else None
    if missing := [name for name in "QR" if name not in variables]:
        description += f", with the identity for {' and '.join(missing)}"
    return Problem(
        plant,
        variables.get("Q", 1),
        variables.get("R", 1),
        N=variables.get("N"),
        x0=variables.get("x0"),
        outputs=output_rows(plant, outputs),
        description=description,
    )


def _opaque(value: Any) -> Iterator[Opaque]:
    if isinstance(value, Opaque):
        yield value
    for child in (
        value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    ):
        yield from _opaque(child)


def _unreadable(name: str, value: Opaque) -> InputError:
    if not value.is_matlab:
        return InputError(
            f"{name} holds pickled objects, which are never loaded. Save numpy.stack({name})"
        )
    return InputError(
        "it holds opaque MATLAB objects, such as ss models, which only MATLAB can read. With the "
        "models in the cell array `models` and the parameter's values in V, export them by:\n"
        "  sys = stack(1, models{:}); [A, B] = ssdata(sys); dt = sys.Ts; "
        "save('plant.mat', 'A', 'B', 'dt', 'V', '-v7')"
    )


def _whole(variables: dict[str, Any], name: str) -> int | None:
    if name not in variables:
        return None
    value = _checks.number(variables[name], name)
    if value != int(value):
        raise InputError(f"{name} must be a whole number; found {value:g}")
    return int(value)


def _names(value: Any) -> Any:
    return None if isinstance(value, np.ndarray) else value


def _points(variables: dict[str, Any], parameters: Any, count: int) -> dict[str, Array]:
    vectors = {}
    for name, value in variables.items():
        if name not in _RESERVED or name in (parameters or ()):
            try:
                shape = np.shape(value) if np.asarray(value).dtype.kind in "iufc" else ()
            except ValueError:
                continue
            if count in shape and np.prod(shape) == count:
                vectors[name] = value
    if parameters is not None:
        chosen = [parameters] if isinstance(parameters, str) else parameters
        return {n: vectors[_checks.one_of(n, f"vector of {count} values", vectors)] for n in chosen}
    if not vectors:
        reserved = ", ".join(sorted(_RESERVED))
        raise InputError(
            f"A has {count} samples, but no variable holds {count} parameter values. Save a vector "
            f"of that length for each parameter, under its name, which is none of {reserved}. "
            "For a grid, save V(:) for each V from ndgrid"
        )
    return vectors


def _stacks(A: Any, B: Any, axis: int | None) -> tuple[list[Any], list[Any] | None]:
    """The matrices of each sample, from the one reading of the axes that makes A and B agree."""
    if axis not in (None, 0, -1, 2):
        raise InputError(f"sample_axis must be 0 or -1; found {axis}")
    readings = []
    for option in (0, -1) if axis is None else (axis,):
        As, Bs = _members(A, option), None if B is None else _members(B, option)
        shape = np.shape(As[0]) if As else (0, 1)
        n = shape[0] if shape else 1
        if shape not in ((n, n), (), (1,)):
            continue
        if Bs is not None and len(Bs) == 1 and np.shape(Bs[0]) == (len(As), n) != (n, n):
            Bs = list(Bs[0])
        count = max(len(As), len(Bs or ()))
        # A single matrix, unlike a stack of one, serves every sample.
        As = As * count if _is_single(A, As) else As
        Bs = Bs * count if Bs and _is_single(B, Bs) else Bs
        if len(As) == count and (Bs is None or (len(Bs) == count and _fits(Bs[0], n))):
            readings.append((As, Bs))
    shapes = f"A has shape {_shape(A)}" + ("" if B is None else f" and B has shape {_shape(B)}")
    if not readings:
        raise InputError(f"{shapes}; expected k × n × n and k × n × m, or n × n × k and n × m × k")
    if len(readings) == 2 and any(getattr(M, "ndim", 0) == 3 and M.size > 1 for M in (A, B)):
        raise InputError(
            f"the axes are ambiguous: {shapes}, so the samples may run along the first or the "
            "last. Pass or save sample_axis=0 for k × n × n, or sample_axis=-1 for n × n × k"
        )
    return readings[0]


def _members(value: Any, axis: int) -> list[Any]:
    if isinstance(value, list):
        return value or [np.zeros((0, 1))]
    array = np.asarray(value)
    if array.ndim > 3:
        # An array of models over a grid has several trailing axes, in MATLAB's order.
        array = array.reshape(*array.shape[:2], -1, order="F") if axis else array[:0]
    return list(np.moveaxis(array, axis, 0)) or [np.zeros((0, 1))] if array.ndim >= 3 else [array]


def _is_single(value: Any, members: list[Any]) -> bool:
    return len(members) == 1 and getattr(value, "ndim", 0) < 3


def _fits(B: Any, n: int) -> bool:
    return np.shape(B)[:1] == (n,) or (np.size(B) == n and np.ndim(B) < 3)


def _shape(value: Any) -> str:
    return f"{len(value)} cells" if isinstance(value, list) else str(np.shape(value))
