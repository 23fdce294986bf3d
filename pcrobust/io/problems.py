"""A design problem from a file of linearisations."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._types import Laws, PathLike, Signals, Weight
from pcrobust.chaos.parameters import by_name
from pcrobust.errors import AccuracyWarning, InputError, located, warn
from pcrobust.goals.problem import Problem, output_rows
from pcrobust.io.files import require_readable
from pcrobust.io.samples import output_matrices, square_matrices, state_matrices
from pcrobust.io.variables import MATLAB_OBJECT, Unread, leaves, period_in, read_variables
from pcrobust.models.plant import Plant
from pcrobust.numerics.stacks import eigenvalues, inverse

_RESERVED = {"A", "B", "C", "D", "Q", "R", "N", "K", "x0", "dt", "Ts", "degree", "sample_axis"}
_RESERVED |= {"Qn", "Rn", "descriptor"}
_OF_THE_PLANT = {"A", "B", "C", "D", "E", "dt", "Ts"}
"""If a struct holds the plant, its fields of these names overrule the variables beside it."""
_DELAYS = ("InputDelay", "OutputDelay", "InternalDelay", "IODelay", "ioDelay")
"""The fields of a MATLAB model that its matrices leave out."""
_NEEDED = ("A", "B", "Q", "R", "x0", "dt")
_SENSING = {"measured": "measured", "W": "Qn", "V": "Rn"}
"""The names under which sensors and noises are unambiguous. Qn and Rn are MATLAB's, in `kalman`."""
_WORST_CONDITION = 1e10
"""The largest condition number of a descriptor matrix. Its inverse then keeps six digits."""
_EXPORT = (
    "it holds opaque MATLAB objects, such as ss models, which only MATLAB can read. With the "
    "models in the cell array `models` and the parameter's values in V, export them by:\n"
    "  sys = stack(1, models{:}); [A, B] = ssdata(sys); dt = sys.Ts; "
    "save('plant.mat', 'A', 'B', 'dt', 'V', '-v7')"
)


def read_problem(
    path: PathLike,
    *,
    parameters: Laws | Sequence[str] | None = None,
    dt: float | None = None,
    Q: Weight | None = None,
    R: Weight | None = None,
    degree: int | None = None,
    sample_axis: int | None = None,
    measured: Signals | None = None,
    W: Weight | None = None,
    V: Weight | None = None,
    descriptor: bool | None = None,
) -> Problem:
    """Read linearisations from a .npz, .mat or HDF5 file. An argument overrules the file.

    The file holds A and B as k × n × n stacks, as MATLAB's n × n × k, or as cell arrays; the period
    `dt` or `Ts`; and for each parameter a vector of its k values. It may hold Q and R (by default
    the identity), N, x0, the output matrix C, and the names `states` and `inputs`. Other
    variables are ignored, so a whole workspace will do.

    For output feedback it holds `measured`, or the noises W and V, or all three. C and D, named by
    `outputs`, are then the plant's outputs, and with noises they are what is measured by default.
    The noises may also be called Qn and Rn, and must be if V is a parameter.

    Parameters
    ----------
    parameters
        The names of the vectors that are parameters, or a map from them to distributions. By
        default every other vector of k numbers is one, uniform over its range. Flags are not.
    degree
        As in `Plant.from_samples`.
    sample_axis
        0 for k × n × n, or -1 for n × n × k. It is needed only where the shapes do not tell.
    measured, W, V
        The sensors and the noises, as in `lqg`.
    descriptor
        Whether the plant is E x⁺ = Ax + Bu, with the file's E, which must be invertible. It is
        needed only if the file has an E of A's size.
    """
    path = require_readable(path)
    sensing = _given(measured=measured, W=W, V=V)
    with located(path):
        variables = _unpacked(read_variables(path))
        if dt is not None:
            variables.pop("Ts", None)
        variables |= _given(dt=dt, Q=Q, R=R, degree=degree)
        variables |= _given(sample_axis=sample_axis, descriptor=descriptor)
        return _problem(variables, parameters, sensing, f"Linearisations from {path.name}")


def _given(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


def _unpacked(variables: dict[str, Any]) -> dict[str, Any]:
    """The variables, with the fields of a struct that holds the problem or its parameters."""
    structs = {name: fields for name, value in variables.items() if (fields := _fields(value))}
    holders = [name for name, fields in structs.items() if "A" in fields and "A" not in variables]
    if len(holders) > 1:
        warn(f"{' and '.join(holders)} each hold an A, and the first is taken", AccuracyWarning)
    for name in dict.fromkeys([*holders[:1], "points", "parameters", "params"]):
        if name in structs:
            fields = _unpacked(structs[name])
            own = {k: v for k, v in fields.items() if k in _OF_THE_PLANT and name in holders}
            variables = fields | {k: v for k, v in variables.items() if k != name} | own
    return {k: v for k, v in variables.items() if not isinstance(v, np.ndarray) or v.size}


def _fields(value: Any) -> dict[str, Any]:
    """A struct's fields. For an array of structs, each field that all have, as a list."""
    if isinstance(value, list) and value and all(isinstance(entry, dict) for entry in value):
        shared = (key for key in value[0] if all(key in entry for entry in value))
        return {key: [entry[key] for entry in value] for key in shared}
    return value if isinstance(value, dict) else {}


def _problem(
    variables: dict[str, Any], parameters: Any, given: dict[str, Any], description: str
) -> Problem:
    _require_read(variables, _NEEDED)
    if "A" not in variables:
        if MATLAB_OBJECT in (leaf for leaf in leaves(variables) if isinstance(leaf, Unread)):
            raise InputError(_EXPORT)
        raise InputError(f"the variable A is missing; found: {', '.join(variables) or 'nothing'}")
    if (dt := period_in(variables)) is None:
        raise InputError("the period is missing: save it as dt (0 if continuous), or pass dt=")
    _require_no_delay(variables)
    axis = _whole(variables, "sample_axis")
    A, B, own_axis = state_matrices(variables["A"], variables.get("B"), axis)
    n = len(np.atleast_1d(A[0]))
    m = np.size(B[0]) // n if B else 0
    for name, size in {"Q": n, "R": m}.items():
        if np.size(variables.get(name, 1)) == len(A) not in (1, size, size**2):
            raise InputError(f"{name} is the name of a weight. If it is a parameter, rename it")
    points = {} if len(A) == 1 and parameters is None else _points(variables, parameters, len(A))
    if parameters is None and {"W", "V"} < points.keys() and "measured" in variables:
        raise InputError("W and V could be parameters or noises. Choose with parameters=")
    others = {name: value for name, value in variables.items() if name not in points}
    A, B = _without_descriptor(A, B, others, own_axis)
    sensing = _sensing(others, given, n, "V" in points)
    options = {"dt": dt, **{key: _names(variables.get(key)) for key in ("states", "inputs")}}
    if (sensing or isinstance(variables.get("Q"), Mapping)) and "C" in others:
        _require_read(others, "CD")
        options["outputs"] = _names(others.get("outputs"))
        for name, columns in {"C": n, "D": m}.items():
            options[name] = output_matrices(others.get(name), name, len(A), columns, axis)
    plant = _plant(points, parameters, _whole(variables, "degree"), A=A, B=B, **options)
    if "V" in sensing and "measured" not in sensing and plant.outputs:
        sensing["measured"] = plant.outputs
    C, N = variables.get("C"), variables.get("N")
    # A matrix of this name that does not fit the states is something else, such as a damping.
    shape = getattr(C, "shape", ())
    is_fitting = (len(shape) < 3 and shape[-1:] == (n,)) or shape == (n, 1)
    rows: Any = np.reshape(np.asarray(C), (-1, n)) if is_fitting else None
    if rows is not None and plant.outputs:
        rows = dict(zip(plant.outputs, rows, strict=True))
    if missing := [name for name in "QR" if name not in variables]:
        description += f", with the identity for {' and '.join(missing)}"
    return Problem(
        plant,
        variables.get("Q", 1),
        variables.get("R", 1),
        # In a workspace, a lone number of this name is a count.
        N=None if getattr(N, "size", 0) == 1 < n * m else N,
        x0=variables.get("x0"),
        outputs=output_rows(plant, rows),
        description=description,
        **sensing,
    )


def _require_no_delay(variables: dict[str, Any]) -> None:
    for name in _DELAYS:
        delays = (leaf for leaf in leaves(variables.get(name)) if isinstance(leaf, np.ndarray))
        if any(delay.any() for delay in delays):
            raise InputError(
                f"{name} is not zero, and A and B alone would be a plant without that delay. "
                f"Absorb it into the states; or leave {name} out, and add it with "
                "plant.discretize(dt, delay=...)"
            )


def _without_descriptor(
    A: list[Any], B: list[Any] | None, variables: dict[str, Any], axis: int | None
) -> tuple[list[Any], list[Any] | None]:
    """E⁻¹A and E⁻¹B. An E may as well be a disturbance's matrix, so the user says which it is."""
    n, is_descriptor = len(np.atleast_1d(A[0])), _whole(variables, "descriptor")
    if is_descriptor == 0:
        return A, B
    try:
        _require_read(variables, "E")
    except InputError as error:
        raise InputError(f"{error}. If it is no descriptor matrix, pass descriptor=False") from None
    Es = square_matrices(variables.get("E"), n, len(A), axis)
    if is_descriptor and not Es:
        raise InputError(f"a descriptor system needs an E of shape ({n}, {n}), or one for each A")
    if all(np.array_equal(E, np.eye(n)) for E in Es):
        return A, B
    if not is_descriptor:
        raise InputError(
            "E has the size of A, so the plant may be the descriptor system E dx/dt = Ax + Bu. "
            "Pass or save descriptor=True if it is, or descriptor=False if E is something else"
        )
    inverses = list(map(_inverse, Es))

    def divided(Ms: list[Any], name: str) -> list[Any]:
        return [W @ _checks.matrix(M, name, n, None) for W, M in zip(inverses, Ms, strict=True)]

    return divided(A, "A"), B and divided(B, "B")


def _inverse(E: Array) -> Array:
    """E⁻¹, if ρ(|E⁻¹||E|) is moderate. That condition number is free of units (Bauer, 1963)."""
    W = inverse(_checks.real_array(E, "E"))
    if not eigenvalues((np.abs(W) @ np.abs(E))[None]).real.max() < _WORST_CONDITION:
        raise InputError("E is singular, or nearly so. Eliminate the algebraic equations first")
    return W


def _plant(points: dict[str, Array], parameters: Any, degree: int | None, **system: Any) -> Plant:
    if not points:
        return Plant.from_coefficients(parameters={}, **system)
    laws = parameters if isinstance(parameters, Mapping) else None
    try:
        return Plant.from_samples(points, parameters=laws, degree=degree, **system)
    except InputError as error:
        if parameters is not None or len(points) == 1:
            raise
        hint = f"{', '.join(points)} were all taken as parameters; choose with parameters="
        raise InputError(f"{error} ({hint})") from None


def _sensing(
    variables: dict[str, Any], given: dict[str, Any], n: int, is_v_a_parameter: bool
) -> dict[str, Any]:
    """`measured`, `W` and `V`, as far as the arguments and the file ask for output feedback.

    W and V are also common names of a weight and a speed. So they are noises only if sensors are
    named, or if both are there and W has an entry for each of several states.
    """
    found = {key: variables[name] for key, name in _SENSING.items() if name in variables}
    if getattr(found.get("measured"), "shape", (n,))[-1:] != (n,):
        del found["measured"]  # Some data of that name.
    loose = {key: variables[key] for key in "WV" if key in variables}
    if not given and "measured" not in found:
        is_for_states = n > 1 and getattr(loose.get("W"), "size", 0) in (n, n * n)
        if len(loose | found) < 2 or not (found or is_for_states):
            return {}
    found = loose | found | given
    _require_read(found, found)
    if is_v_a_parameter and "W" in found and "V" not in found:
        raise InputError("V is a parameter here, so save the sensors' noise as Rn, or pass V=")
    return found


def _require_read(variables: dict[str, Any], names: Iterable[str]) -> None:
    for name in names:
        for leaf in leaves(variables.get(name)):
            if isinstance(leaf, Unread):
                is_model = leaf == MATLAB_OBJECT and name in ("A", "B")
                raise InputError(_EXPORT if is_model else f"{name} {leaf.reason}")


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
    vectors, kinds = {}, "iufc" if parameters is None else "iufcb"
    for name, value in variables.items():
        if name not in _RESERVED or name in (parameters or ()):
            try:
                shape = np.shape(value) if np.asarray(value).dtype.kind in kinds else ()
            except ValueError:
                continue
            if count in shape and np.prod(shape) == count:
                vectors[name] = value
    if parameters is not None:
        chosen = by_name(dict.fromkeys([parameters] if isinstance(parameters, str) else parameters))
        return {n: vectors[_checks.one_of(n, f"vector of {count} values", vectors)] for n in chosen}
    if not vectors:
        reserved = ", ".join(sorted(_RESERVED))
        raise InputError(
            f"A has {count} samples, but no variable holds {count} parameter values. Save a vector "
            f"of that length for each parameter, under its name, which is none of {reserved}. "
            "For a grid, save V(:) for each V from ndgrid"
        )
    # Poles and constants are no parameters. If there is nothing else, they are refused by name.
    return {n: v for n, v in vectors.items() if np.isrealobj(v) and np.ptp(v) != 0} or vectors
