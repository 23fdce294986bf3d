"""Formulas as JSON: a list of nodes, each after its operands. There is no code in it."""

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
from pcrobust.io import fields
from pcrobust.verifier.formula import Formula, nodes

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
            return fields.encode_exact(node.data)
        case "measured":
            return _encode_part(parts_of(node)[0], keep)
        case "polynomial":
            return fields.encode_polynomial(node.terms)
    return np.asarray(node.data).tolist()


def _encode_part(part: Part, keep: list[Mapping[str, float]]) -> dict[str, Any]:
    record = {"parameters": list(part.box.names), "box": _ends(part.box)}
    if isinstance(part, SavedFit):
        return record | {
            "source": "fit",
            "numerator": fields.encode_polynomial(part.numerator),
            "denominator": fields.encode_polynomial(part.denominator),
            **fields.attributes(part, "fit_errors", "has_allowance"),
        }
    fitted = part.settled()
    saved = _worth_saving(fitted, keep)
    return record | {
        "source": fitted.source,
        "states": fitted.state_count,
        "fit_terms": fitted.fit.expansion.indices.tolist(),
        "fit_errors": fitted.fit.errors.tolist(),
        "count": fitted.count,
        "points": fitted.x[saved].tolist(),
        "values": fitted.values[saved].tolist(),
        "patches": [
            {"box": _ends(patch), "finest": patch.finest, "allowance": patch.allowance.tolist()}
            | fields.encode_polynomial(patch.polynomial)
            for patch in fitted.patches
        ],
    }


def _ends(box: Parameters | FittedPatch) -> list[list[float]]:
    return [box.lower.tolist(), box.upper.tolist()]


def _worth_saving(part: FittedMatrices, keep: list[Mapping[str, float]]) -> Array:
    """All samples. Of other values the first, the last, each entry's extremes and `keep`."""
    saved = np.full(len(part.x), part.source == "samples" or part.count > len(part.x))
    half = 1 + _OBSERVED_NUMBERS // (2 * part.values[0].size)
    saved[:half] = saved[-half:] = True
    saved[part.values.argmax(axis=0)] = saved[part.values.argmin(axis=0)] = True
    for point in keep:
        saved |= (part.x == [point[name] for name in part.box.names]).all(axis=1)
    return saved


def decode_formulas(data: dict[str, Any], box: Parameters) -> list[Formula]:
    """The formulas of `encode_formulas`. They must be formulas on the box."""
    decoded: list[Formula] = []
    entries = 0
    try:
        for record in data["nodes"]:
            rows, columns = fields.integers(
                record["shape"], "a shape", (2,), _MOST_ROWS + 1
            ).tolist()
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
    return tuple(earlier[i] for i in fields.integers(data, name, (None,), len(earlier)))


def _decode_node(
    record: dict[str, Any], shape: Shape, operands: tuple[Formula, ...], box: Parameters
) -> Formula:
    known = [*_MATRIX_OPERATIONS, *_SCALAR_OPERANDS]
    operation = _checks.one_of(record["operation"], "operation", known)
    shapes = [operand.shape for operand in operands]
    if not _fits(operation, shape, shapes):
        raise InputError(f"{operation} cannot give shape {shape} from operands of shapes {shapes}")
    data: Any = None
    match operation:
        case "constant":
            data = fields.exact(record["data"], "a constant", shape)
        case "parameter":
            data = _checks.one_of(record["data"], "parameter", box.names)
        case "measured":
            data = _decode_part(record["data"], shape, box)
        case "polynomial":
            data = fields.polynomial(record["data"], len(operands), shape)
        case "take":
            data = fields.integers(record["data"], "positions", shape, shapes[0][0] * shapes[0][1])
        case "assemble":
            data = _decode_corners(record["data"], shape, shapes)
        case "power":
            data = Fraction(fields.exact(record["data"], "an exponent", ()).item())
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
    corners = fields.integers(data, "corners", (len(shapes), 2), max(shape)).tolist()
    is_taken = np.zeros(shape, dtype=bool)
    for (row, column), (height, width) in zip(corners, shapes, strict=True):
        place = is_taken[row : row + height, column : column + width]
        if place.shape != (height, width) or place.any():
            raise InputError("the parts of a matrix must lie inside it, and must not overlap")
        place[:] = True
    return tuple(map(tuple, corners))


def _decode_part(data: dict[str, Any], shape: Shape, plant_box: Parameters) -> Part:
    names = _checks.labels(data["parameters"], "parameters", len(data["parameters"]), "")
    ranges = fields.floats(data["box"], "a box", (2, len(names)))
    box = Parameters(dict(zip(names, map(tuple, ranges.T.tolist()), strict=True)))
    axes = [plant_box.axis(name) for name in names]
    if not np.array_equal(ranges, [plant_box.lower[axes], plant_box.upper[axes]]):
        raise InputError("the plant was measured on another box than its parameters'")
    errors = fields.floats(data["fit_errors"], "fit_errors", shape, least=0)
    source = _checks.one_of(data["source"], "source", ["samples", "function", "fit"])
    if source == "fit":
        top = fields.polynomial(data["numerator"], len(box), shape)
        bottom = fields.polynomial(data["denominator"], len(box), ())
        return SavedFit(box, top, bottom, errors, data["has_allowance"] is not False)
    x = fields.floats(data["points"], "points", (None, len(box)))
    values = fields.floats(data["values"], "values", (len(x), *shape))
    count = _checks.integer(data["count"], "count", max(len(x), 1))
    states = fields.integers(data["states"], "states", (), min(shape) + 1).item()
    patches = [_decode_patch(patch, len(box), shape) for patch in data["patches"]]
    if not (len(x) and patches and _ends(patches[0]) == ranges.tolist()):
        raise InputError("measured matrices need values, and a first patch that is their whole box")
    terms = fields.exponents(data["fit_terms"], len(box))
    fit = Fit(_expansion(box, patches[0].polynomial, terms), errors)
    is_contradicted = any((patch.misses(x, values) > patch.allowance).any() for patch in patches)
    if source == "samples":
        rounding = 1e-9 * np.abs(values).max(axis=0)
        least = 2 * fitting.interior_errors(fit, x, values) - rounding
        is_contradicted |= count != len(x) or any((p.allowance < least).any() for p in patches)
        # An earlier release let symmetric samples confirm their own fit.
        unseen = mirror_errors(fit.expansion, x)
        unseen *= unseen > patches[0].allowance + rounding
        patches = [replace(p, allowance=np.maximum(p.allowance, SAFETY * unseen)) for p in patches]
        fit = fit._replace(errors=np.maximum(errors, unseen))
    if is_contradicted:
        raise InputError("a fit's allowance contradicts the values that are saved with it")
    return FittedMatrices(box, states, source, patches, fit, x, values, count)


def _decode_patch(data: dict[str, Any], dimension: int, shape: Shape) -> FittedPatch:
    lower, upper = fields.floats(data["box"], "a patch's box", (2, dimension))
    polynomial = fields.polynomial(data, dimension, shape).map(lambda c: c.astype(float))
    allowance = fields.floats(data["allowance"], "an allowance", shape, least=0)
    finest = fields.floats(data["finest"], "finest", (), least=0).item()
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
