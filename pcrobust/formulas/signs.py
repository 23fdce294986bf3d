"""Whether a scalar formula keeps its sign on a box."""

from dataclasses import replace

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.formulas.calculus import names_in
from pcrobust.formulas.enclosure import ENCLOSER, enclose
from pcrobust.formulas.values import evaluate
from pcrobust.numerics.boxes import Boxes
from pcrobust.verifier import inequality
from pcrobust.verifier.claims import Semidefinite
from pcrobust.verifier.formula import Formula
from pcrobust.verifier.proofs import BernsteinPiece
from pcrobust.verifier.system import System

_BOXES_AT_ONCE = 2000
"""On which the sign of a denominator is tested. Those where it is smallest go first."""
_PROBES = 64
"""Points at which a formula is tried. More would be slower, and find a smaller region in which it
is undefined."""
_MOST_PIECES = 64
"""For a proof of a sign. It only bounds the work."""
_ORDER = 4


def probes(box: Parameters) -> Array:
    """The centre, and seeded points of which many lie on the box's faces."""
    z = np.random.default_rng(0).uniform(-1.25, 1.25, (_PROBES, len(box))).clip(-1, 1)
    return box.physical(np.vstack([np.zeros((1, len(box))), z]))


def zero_of(scalar: Formula, box: Parameters) -> Array | None:
    """A point at or next to which it vanishes, or None if it seems to keep its sign on the box.

    For a polynomial, the box is split until the constant term outweighs the others on every part.
    This is only for an early and clear message, since no proof can pass over a pole.
    """
    enclosure = enclose(scalar, box, np.zeros(len(box)), np.ones(len(box)), 1)
    if enclosure is None or enclosure.radius.any():
        values = evaluate([scalar], box.columns(x := probes(box)))[0]
        return x[np.abs(values).argmin()] if values.min() <= 0 <= values.max() else None
    terms = Polynomial.of(enclosure.numerator)
    factor = terms.map(lambda c: (c.ravel() / np.abs(c).sum()).astype(float))
    boxes = Boxes(len(box), lambda centres, _: -np.abs(factor(centres)), narrowest=2.0**-60)
    for _ in range(60 * len(box)):
        centres, radii = boxes.take(_BOXES_AT_ONCE)
        local = factor.on_boxes(centres, radii)
        size = np.abs(local.coefficients)
        slack = np.sign(factor.coefficients[0]) * local.coefficients[0] - size[1:].sum(axis=0)
        if (in_doubt := slack <= 1e-14).any():
            nearest = centres[np.where(in_doubt, size[0], np.inf).argmin()]
            boxes.split(centres[in_doubt], radii[in_doubt], (size.T @ local.exponents)[in_doubt])
        if not len(boxes):
            break
    if not len(box) or (boxes.is_whole and not len(boxes)):
        return None
    return np.asarray(box.physical(nearest.round(12)[None])[0])


def is_positive(scalar: Formula, box: Parameters, scale: float = 1.0) -> bool | None:
    """True if it is proved to be above zero on the whole box, and False if to be nowhere so.

    The box is first scaled about its centre.
    """
    if not (names := names_in(scalar)) <= {*box.names}:
        return None
    x = box.physical(scale * box.standard(probes(box)))
    values = evaluate([scalar], box.columns(x))[0]
    if not ((values > 0).all() or (values <= 0).all()):
        return None
    is_above = bool(values.min() > 0)
    spare = scalar - values.min() * 2.0**-30 if is_above else -scalar
    claim = Semidefinite(System.static(box.ranges, spare))
    is_used = np.array([name in names for name in box.names], dtype=bool)
    degrees = _ORDER * is_used * (is_used.sum() <= 4)
    pending = [
        BernsteinPiece(
            np.zeros(len(box)), np.where(is_used, scale, 1.0), _ORDER, degrees, np.ones(1)
        )
    ]
    for _ in range(_MOST_PIECES):
        piece = pending.pop()
        with np.errstate(all="ignore"):
            if not inequality.holds(claim, piece, ENCLOSER):
                step = piece.radius / 2 * (np.arange(len(box)) == (piece.radius * is_used).argmax())
                halves = piece.centre - step, piece.centre + step
                pending += [replace(piece, centre=z, radius=piece.radius - step) for z in halves]
        if not pending:
            return is_above
    return None
