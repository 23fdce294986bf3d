"""Formulas as plain JSON: a list of nodes, each after its operands. It holds numbers and no code.

A number is a float, or the text of a fraction where no float equals it.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos import fitting
from pcrobust.chaos import indices as multi
from pcrobust.chaos.blind_spots import mirror_errors
from pcrobust.chaos.expansion import Expansion
from pcrobust.chaos.fitting import Fit
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.errors import InputError
from pcrobust.formulas.measured import SAFETY, FittedMatrices, FittedPatch
from pcrobust.formulas.parts import Part, SavedFit, parts_of
from pcrobust.formulas.values import FUNCTIONS
from pcrobust.verifier.formula import Formula, nodes
from pcrobust.verifier.numbers import Monomials

MAX_DEGREE = 400
_MOST_ROWS = 4000
_MOST_ENTRIES = 10**8
_MOST_EXPONENT = 10**9
_OBSERVED_NUMBERS = 5000
"""Of a function's values, about this many numbers are saved. More makes a larger file."""
_SCALAR_OPERANDS = {"parameter": 0, "power": 1, "maximum": 2, "minimum": 2, "select": 3}
_SCALAR_OPERANDS |= dict.fromkeys(FUNCTIONS, 1)
_MATRIX_OPERATIONS = ["constant", "measured", "polynomial", "add", "multiply", "matmul", "take"]
_MATRIX_OPERATIONS += ["assemble", "inverse", "expm"]

Shape = tuple[int, int]


def encode_formulas(
    formulas: Sequence[Formula], keep: Iterable[Mapping[str, float]] = ()
) -> dict[str, Any]:
    """The formulas, with each shared node once. A function's values at `keep` are saved too."""
    numbers, points = {node: i for i, node in enumerate(nodes(formulas))}, list(keep)
    records = []
    for node in numbers:
        record: dict[str, Any] = {"operation": node.operation, "shape": list(node.shape)}
        if node.operands:
            record["operands"] = [numbers[operand] for operand in node.operands]
        if node.data is not None:
            record["data"] = _encode_data(node, points)
        records.append(record)
    return {"nodes": records, "results": [numbers[formula] for formula in formulas]}


def _encode_data(node: Formula, keep: list[Mapping[str, float]]) -> Any:
    match node.operation:
        case "constant" | "power":
            return _encode_numbers(np.array(node.data))
        case "measured":
            return _encode_part(parts_of(node)[0], keep)
        case "polynomial":
            return encode_polynomial(node.terms)
    return np.asarray(node.data).tolist()


def _encode_numbers(array: Array) -> Any:
    def exactly(x: Any) -> float | str:
        return float(x) + 0 if abs(x) < 1e300 and float(x) == x else str(Fraction(x))

    return np.asarray(np.frompyfunc(exactly, 1, 1)(array)).tolist()


def encode_polynomial(polynomial: Monomials) -> dict[str, Any]:
    coefficients = _encode_numbers(polynomial.coefficients)
    return {"exponents": polynomial.exponents.tolist(), "coefficients": coefficients}


def _encode_part(part: Part, keep: list[Mapping[str, float]]) -> dict[str, Any]:
    box = part.box
    ranges = {"parameters": list(box.names), "box": [box.lower.tolist(), box.upper.tolist()]}
    if isinstance(part, SavedFit):
        return ranges | {
            "source": "fit",
            "numerator": encode_polynomial(part.numerator),
            "denominator": encode_polynomial(part.denominator),
            "fit_errors": part.fit_errors.tolist(),
            "has_allowance": part.has_allowance,
        }
    fitted = part.settled()
    saved = _worth_saving(fitted, keep)
    return ranges | {
        "source": fitted.source,
        "states": fitted.state_count,
        "fit_terms": fitted.fit.expansion.indices.tolist(),
        "fit_errors": fitted.fit.errors.tolist(),
        "count": fitted.count,
        "points": fitted.x[saved].tolist(),
        "values": fitted.values[saved].tolist(),
        "patches": [
            {
                "box": [patch.lower.tolist(), patch.upper.tolist()],
                "finest": patch.finest,
                "allowance": patch.allowance.tolist(),
                **encode_polynomial(patch.polynomial),
            }
            for patch in fitted.patches
        ],
    }


def _worth_saving(part: FittedMatrices, keep: list[Mapping[str, float]]) -> Array:
    """All samples. Of other values the first, the last, each entry's extremes and `keep`."""
    saved = np.full(len(part.x), part.source == "samples" or part.count > len(part.x))
    half = 1 + _OBSERVED_NUMBERS // (2 * part.values[0].size)
    saved[:half] = saved[-half:] = True
    saved[part.values.argmax(axis=0)] = saved[part.values.argmin(axis=0)] = True
    for point in keep:
        saved |= (part.x == [point[name] for name in part.box.names]).all(axis=1)
    return saved


def decode_formulas(data: dict[str, Any], box: Parameters | None = None) -> list[Formula]:
    """The formulas of `encode_formulas`. If a box is given, they must be formulas on it."""
    decoded: list[Formula] = []
    entries = 0
    try:
        for record in data["nodes"]:
            rows, columns = _indices(record["shape"], "a shape", (2,), _MOST_ROWS + 1).tolist()
            if (entries := entries + rows * columns) > _MOST_ENTRIES:
                raise InputError(f"they have more than {_MOST_ENTRIES:,} entries")
            operands = _chosen(record.get("operands", []), "operands", decoded)
            decoded.append(_decode_node(record, (rows, columns), operands, box))
        return list(_chosen(data["results"], "results", decoded))
    except KeyError as error:
        raise InputError(f"the formulas lack the entry {error}") from None
    except (InputError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(f"the formulas are damaged near node {len(decoded)}: {error}") from None


def _chosen(data: Any, name: str, earlier: list[Formula]) -> tuple[Formula, ...]:
    return tuple(earlier[i] for i in _indices(data, name, (len(data),), len(earlier)))


def _shaped(data: Any, name: str, shape: tuple[int, ...]) -> Array:
    """JSON does not keep the shape of an empty array."""
    array = np.array(data, dtype=object)
    if array.shape != shape and not (array.size == 0 and 0 in shape):
        raise InputError(f"{name} must have shape {shape}; found {array.shape}")
    return array.reshape(shape)


def _floats(data: Any, name: str, shape: tuple[int, ...], least: float = -1e300) -> Array:
    array = _shaped(data, name, shape)
    if not all(type(x) in (int, float) and least <= x < 1e300 for x in array.flat):
        raise InputError(f"{name} must be numbers from {least:g} to 1e300; found {data!r:.60}")
    return _checks.real_array(array, name)


def _indices(data: Any, name: str, shape: tuple[int, ...], end: int) -> Array:
    array = _shaped(data, name, shape)
    if not all(type(i) is int and 0 <= i < end for i in array.flat):
        raise InputError(f"{name} must be integers from 0 to {end - 1}; found {data!r:.60}")
    return array.astype(int)


def _decode_numbers(data: Any, name: str, shape: tuple[int, ...]) -> Array:
    """Floats, or Fractions if any of them is none."""

    def exactly(x: Any) -> Fraction:
        if type(x) not in (int, float) and not re.fullmatch(r"-?\d+(/\d+)?", str(x)):
            raise InputError(f"{name} must be numbers or fractions; found {x!r:.40}")
        fraction = Fraction(x)
        if abs(fraction) > np.finfo(float).max:
            raise InputError(f"{name} must lie within the range of floats")
        return fraction

    array = _shaped(data, name, shape)
    if all(type(x) is float for x in array.flat):
        return _checks.frozen(_checks.real_array(array, name))
    return _checks.frozen(np.asarray(np.frompyfunc(exactly, 1, 1)(array), dtype=object))


def _decode_exponents(data: Any, dimension: int) -> Array:
    exponents = _indices(data, "exponents", (len(data), dimension), MAX_DEGREE + 1)
    if not 0 < len(exponents) == len(multi.distinct(exponents)[0]):
        raise InputError("exponents must be distinct rows, and at least one")
    return exponents


def decode_polynomial(data: dict[str, Any], dimension: int, shape: tuple[int, ...]) -> Polynomial:
    exponents = _decode_exponents(data["exponents"], dimension)
    coefficients = _decode_numbers(data["coefficients"], "coefficients", (len(exponents), *shape))
    return Polynomial(exponents, coefficients)


def _decode_node(
    record: dict[str, Any], shape: Shape, operands: tuple[Formula, ...], box: Parameters | None
) -> Formula:
    known = [*_MATRIX_OPERATIONS, *_SCALAR_OPERANDS]
    operation = _checks.one_of(record["operation"], "operation", known)
    shapes = [operand.shape for operand in operands]
    if not _fits(operation, shape, shapes):
        raise InputError(f"{operation} cannot give shape {shape} from operands of shapes {shapes}")
    data: Any = None
    match operation:
        case "constant":
            data = _decode_numbers(record["data"], "a constant", shape)
        case "parameter":
            data = _checks.labels([record["data"]], "a parameter", 1, "")[0]
            if box is not None:
                box.axis(data)
        case "measured":
            data = _decode_part(record["data"], shape, box)
        case "polynomial":
            data = decode_polynomial(record["data"], len(operands), shape)
        case "take":
            data = _indices(record["data"], "positions", shape, shapes[0][0] * shapes[0][1])
        case "assemble":
            data = _decode_corners(record["data"], shape, shapes)
        case "power":
            data = Fraction(_decode_numbers(record["data"], "an exponent", ()).item())
            if abs(data) > _MOST_EXPONENT:
                raise InputError(f"an exponent must be at most {_MOST_EXPONENT:,} in size")
    return Formula(operation, shape, operands, data)


def _fits(operation: str, shape: Shape, shapes: list[Shape]) -> bool:
    """Whether the operation gives this shape from operands of those. Only a constant is empty."""
    if 0 in shape or any(0 in each for each in shapes):
        return operation == "constant" and not shapes
    match operation, shapes:
        case "constant" | "measured", []:
            return True
        case "polynomial", [_, *_]:
            return set(shapes) == {(1, 1)}
        case "add" | "multiply", [_, _]:
            return shape in shapes and set(shapes) <= {shape, (1, 1)}
        case "matmul", [left, right]:
            return left[1] == right[0] and shape == (left[0], right[1])
        case ("take", [_]) | ("assemble", [_, *_]):
            return True
        case "inverse" | "expm", [square]:
            return shape == square == square[::-1]
    return _SCALAR_OPERANDS.get(operation) == len(shapes) and {shape, *shapes} == {(1, 1)}


def _decode_corners(data: Any, shape: Shape, shapes: list[Shape]) -> tuple[Shape, ...]:
    corners = _indices(data, "corners", (len(shapes), 2), max(shape)).tolist()
    is_taken = np.zeros(shape, dtype=bool)
    for (row, column), (height, width) in zip(corners, shapes, strict=True):
        place = is_taken[row : row + height, column : column + width]
        if place.shape != (height, width) or place.any():
            raise InputError("the parts of a matrix must lie inside it, and must not overlap")
        place[:] = True
    return tuple(map(tuple, corners))


def _decode_part(data: dict[str, Any], shape: Shape, plant_box: Parameters | None) -> Part:
    names = _checks.labels(data["parameters"], "parameters", len(data["parameters"]), "")
    ranges = _floats(data["box"], "a box", (2, len(names)))
    box = Parameters(dict(zip(names, map(tuple, ranges.T.tolist()), strict=True)))
    if plant_box is not None:
        axes = [plant_box.axis(name) for name in names]
        if not np.array_equal(ranges, [plant_box.lower[axes], plant_box.upper[axes]]):
            raise InputError("the matrices were measured on another box than the plant's")
    errors = _floats(data["fit_errors"], "fit_errors", shape, least=0)
    source = _checks.one_of(data["source"], "source", ["samples", "function", "fit"])
    if source == "fit":
        top = decode_polynomial(data["numerator"], len(box), shape)
        bottom = decode_polynomial(data["denominator"], len(box), ())
        return SavedFit(box, top, bottom, errors, data["has_allowance"] is not False)
    x = _floats(data["points"], "points", (len(data["points"]), len(box)))
    values = _floats(data["values"], "values", (len(x), *shape))
    count = _checks.integer(data["count"], "count", max(len(x), 1))
    states = _indices(data["states"], "states", (), min(shape) + 1).item()
    patches = [_decode_patch(patch, len(box), shape) for patch in data["patches"]]
    if not (len(x) and patches and np.array_equal([patches[0].lower, patches[0].upper], ranges)):
        raise InputError("measured matrices need values, and a first patch that is their whole box")
    terms = _decode_exponents(data["fit_terms"], len(box))
    fit = Fit(_expansion(box, patches[0].polynomial, terms), errors)
    is_contradicted = any((patch.misses(x, values) > patch.allowance).any() for patch in patches)
    if source == "samples":
        least = 2 * fitting.interior_errors(fit, x, values) - 1e-9 * np.abs(values).max(axis=0)
        is_contradicted |= count != len(x) or any((p.allowance < least).any() for p in patches)
    if is_contradicted:
        raise InputError("a fit's allowance contradicts the values that are saved with it")
    if source == "samples":
        # An earlier release let symmetric samples confirm their own fit.
        unseen = mirror_errors(fit.expansion, x)
        unseen *= unseen > patches[0].allowance + 1e-9 * np.abs(values).max(axis=0)
        patches = [replace(p, allowance=np.maximum(p.allowance, SAFETY * unseen)) for p in patches]
        fit = fit._replace(errors=np.maximum(errors, unseen))
    return FittedMatrices(box, states, source, patches, fit, x, values, count)


def _decode_patch(data: dict[str, Any], dimension: int, shape: Shape) -> FittedPatch:
    lower, upper = _floats(data["box"], "a patch's box", (2, dimension))
    polynomial = decode_polynomial(data, dimension, shape).map(lambda c: c.astype(float))
    allowance = _floats(data["allowance"], "an allowance", shape, least=0)
    finest = _floats(data["finest"], "finest", (), least=0).item()
    if (lower > upper).any() or finest > 1:
        raise InputError("a patch must have lower <= upper and finest <= 1")
    return FittedPatch(lower, upper, polynomial, allowance, finest)


def _expansion(box: Parameters, polynomial: Polynomial, terms: Array) -> Expansion:
    """The polynomial in the terms that it was fitted with. Its others are round-off."""
    size = np.prod(polynomial.exponents + 1.0, axis=1).sum() * (len(box) + 4)
    _checks.require_memory(size, "a saved fit", "Its exponents are too high.")
    whole = Expansion.from_monomials(box, polynomial.exponents, polynomial.coefficients)
    rows = multi.locate(terms, whole.indices)
    if (rows < 0).any():
        raise InputError("fit_terms has terms that the first patch lacks")
    return Expansion(box, terms, whole.coefficients[rows])
