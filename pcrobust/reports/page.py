"""A report as one HTML page, which loads nothing else. All text passes through `_element`."""

import base64
import html
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from pcrobust._checks import Array
from pcrobust._display import matrix_table, point_text
from pcrobust._version import __version__
from pcrobust.analysis.certificate import Certificate
from pcrobust.analysis.result import Result
from pcrobust.goals.curves import ratio_text
from pcrobust.models.arguments import connect
from pcrobust.models.controller import controller_of
from pcrobust.models.plant import family_of
from pcrobust.reports import figures, text

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
.pcrobust { font: 15px/1.45 system-ui, sans-serif; color: #1b1f23; background: #fff;
  max-width: 62em; margin: 0 auto; padding: 1em 1.5em; overflow-wrap: break-word }
.pcrobust h1 { font-size: 1.5em } .pcrobust h3 { font-size: 1em; margin: 1.2em 0 .2em }
.pcrobust h2 { font-size: 1.2em; margin-top: 1.6em; border-bottom: 1px solid #ccc }
.pcrobust table { border-collapse: collapse; font-variant-numeric: tabular-nums }
.pcrobust th, .pcrobust td { text-align: left; vertical-align: top; padding: .3em 1em .3em 0;
  border-bottom: 1px solid #e3e3e3 }
.pcrobust pre { background: #f5f6f7; padding: .7em; font-size: 13px }
.pcrobust pre, .pcrobust .wide { overflow-x: auto }
.pcrobust figure { margin: 0; break-inside: avoid } .pcrobust img { max-width: 100% }
.pcrobust p { margin: .3em 0 }
.pcrobust .met, .pcrobust .violated, .pcrobust .unknown { font-weight: 600 }
.pcrobust .met { color: #116329 } .pcrobust .violated { color: #b3131b }
.pcrobust .unknown { color: #7d5700 }
"""
_GROUNDS = {
    "exact": "Exact: the proofs are about the plant's own formulas, which are rational.",
    "enclosed": "Enclosed: the proofs are about the plant's own formulas, with proved remainders.",
    "measured": "Measured: the plant is known only from its values. The proofs hold if it stays "
    "within an allowance of its fit, and that is measured and not proved.",
}
_READING = (
    'A goal\'s index is at most 1 where it is met. "Met" is proved for every member and for all '
    "frequencies and times, with no grid. Worst values and figures are of single members, in "
    "floating point. All of it is about the linear model, and not about the plant that is built."
)
_MOST_STATES_SHOWN = 16
_MOST_ENTRIES, _HIGHEST_ORDER = 4, 6
"""Of a transfer matrix that is written out."""


class _Markup(str):
    """HTML that this module has made."""


def _element(tag: str, *content: str, **attributes: str) -> _Markup:
    """Content that is not `_Markup` is escaped. `kind` is the attribute `class`."""
    pairs = ((name.replace("kind", "class"), html.escape(x)) for name, x in attributes.items())
    opening = "".join([tag, *(f' {name}="{value}"' for name, value in pairs if value)])
    inner = "".join(x if isinstance(x, _Markup) else html.escape(x) for x in content)
    return _Markup(f"<{opening}>" if tag in ("img", "meta") else f"<{opening}>{inner}</{tag}>\n")


def whole(certificate: Certificate, results: Sequence[Result]) -> str:
    content = body(certificate, results)
    head = _element(
        "head",
        _element("meta", charset="utf-8"),
        _element("meta", content=_POLICY, **{"http-equiv": "Content-Security-Policy"}),
        _element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _element("title", f"Specification {text.verdict_of(certificate, results)}"),
    )
    return "<!DOCTYPE html>\n" + _element("html", head, _element("body", content), lang="en")


def body(certificate: Certificate, results: Sequence[Result]) -> _Markup:
    # The verdicts are read last, since all else calls the user's function, which can undo a proof.
    estimates, images, loop = (
        text.chances(results),
        list(map(figures.svg, results)),
        _loop(certificate),
    )
    verdict, rows = text.verdict_of(certificate, results), []
    for number, result in enumerate(results, 1):
        own, *words = text.cells(result)
        rows.append([str(number), _element("span", own, kind=own), *words])
    kinds = dict.fromkeys([certificate.grounds, *(result.grounds for result in results)])
    grounds = [*text.grounds(certificate, results), *map(_GROUNDS.__getitem__, kinds), _READING]
    sections = zip(range(1, len(results) + 1), results, estimates, images, strict=True)
    grounds[0] = grounds[0][0].upper() + grounds[0][1:] + "."
    return _element(
        "div",
        _element("style", _Markup(_STYLE)),
        _element("h1", f"Specification {text.headline(certificate, results)}", kind=verdict),
        _table(["", *map(str.capitalize, text.HEADINGS)], rows),
        _element("h2", "Grounds"),
        _element("ul", *(_element("li", line) for line in grounds)),
        *loop,
        _element("h2", "Goals"),
        *(_goal(*each) for each in sections),
        _element("p", _element("small", f"Written by pcrobust {__version__}.")),
        kind="pcrobust",
    )


def _table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> _Markup:
    head = _element("thead", _element("tr", *(_element("th", x) for x in headings)))
    lines = (_element("tr", *(_element("td", x) for x in row)) for row in rows)
    return _element("div", _element("table", head, _element("tbody", *lines)), kind="wide")


def _loop(certificate: Certificate) -> list[_Markup]:
    """The plant with its ranges, and the controller."""
    family = family_of(certificate.plant)
    box, whole = family.box, family.whole
    parts = [_element("h2", "Plant"), _element("pre", str(certificate.plant))]
    if box:
        ranges = zip(box.names, box.lower, box.mean[0], box.upper, strict=True)
        rows = ([name, *(f"{x + 0:.10g}" for x in values)] for name, *values in ranges)
        parts.append(_table(["Parameter", "From", "Mean", "To"], rows))
    if len(family.states) <= _MOST_STATES_SHOWN:
        [A], [B], [C], [D] = whole.at(box.mean)
        parts += _transfer_functions(
            "Mean member:", (A, B, C, D), whole.inputs, whole.outputs, family.time.dt
        )
        names = (*whole.states, *whole.outputs), (*whole.states, *whole.inputs)
        matrices = _element("pre", matrix_table(np.block([[A, B], [C, D]]), *names))
        summary = _element("summary", "[A B; C D] of the mean member")
        parts.append(_element("details", summary, matrices))
    loop = connect(certificate.plant, certificate.K)
    controller = controller_of(loop.feedback)
    parts += [_element("h2", "Controller"), _element("pre", str(controller))]
    if controller.schedule or not len(controller.A):
        return parts
    names = loop.sensor_names, loop.feedback.input_names or ()
    return parts + _transfer_functions("With its sign:", controller.at(), *names, family.time.dt)


def _transfer_functions(
    caption: str,
    matrices: Sequence[Array],
    inputs: Sequence[str],
    outputs: Sequence[str],
    dt: float,
) -> list[_Markup]:
    """If they are few and short. A reader knows a PID by them, and not by its matrices."""
    A, B, C, D = matrices
    if not 0 < D.size <= _MOST_ENTRIES or len(A) > _HIGHEST_ORDER:
        return []
    lines = []
    for (i, y), (j, u) in itertools.product(enumerate(outputs), enumerate(inputs)):
        if ratio := ratio_text(A, B[:, [j]], C[[i]], D[i, j]):
            lines.append(f"{y}/{u} = {ratio.replace('s', 'z') if dt else ratio}")
    return [_element("p", caption), _element("pre", "\n".join(lines))] if lines else []


def _goal(number: int, result: Result, estimate: str, image: bytes) -> _Markup:
    verdict, goal, value, place, _ = text.cells(result)
    member = f", for {point_text(result.worst, 6)}" * bool(result.worst)
    notes = [f"Worst found: {value}{f' at {place}' * bool(place)}{member}", result.reason, estimate]
    source = "data:image/svg+xml;base64," + base64.b64encode(image).decode()
    return _element(
        "figure",
        _element("h3", f"{number}. {goal}: ", _element("span", verdict, kind=verdict)),
        _element("img", src=source, alt=f"The members, the worst one and the limit: {goal}"),
        _element("figcaption", *(_element("p", f"{x[0].upper()}{x[1:]}.") for x in notes if x)),
    )
