"""Figures of a `Response`, with one axes for each of its "outputs", "states" or "inputs"."""

from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust.analysis.response import Response, Signals, box_of, member_paths
from pcrobust.analysis.sweeps import scatter, sweep
from pcrobust.errors import InputError
from pcrobust.numerics.stacks import chunks
from pcrobust.plot._axes import Panels, Target, Units, colour_scale, label, stacked_axes, swept


def trajectories(
    response: Response,
    *,
    signals: str = "outputs",
    parameter: str | None = None,
    units: Units = None,
    ax: Target = None,
) -> Panels:
    """The responses of single members, coloured by a parameter.

    With several parameters, a grey band spans the box's corners and 256 members between them.
    """
    chosen = _chosen(response, signals)
    box = box_of(chosen)
    line = sweep(box, parameter, 11) if box else scatter(box, parameter)
    axes = _labelled(response, chosen, units, ax)
    scale = colour_scale(line)
    colours = np.asarray(scale.to_rgba(line.values))
    for paths, colour in zip(member_paths(chosen, line.points), colours, strict=True):
        for each, values in zip(axes, paths, strict=True):
            each.plot(response.time, values, color=colour, linewidth=1)
    if len(box) > 1:
        points = scatter(box, parameter).points
        parts = (member_paths(chosen, points[part]) for part in chunks(len(points), 1, 16))
        ends = np.array([[paths.min(axis=0), paths.max(axis=0)] for paths in parts])
        for each, low, high in zip(axes, ends.min(axis=0)[0], ends.max(axis=0)[1], strict=True):
            name = f"range of {len(points)} members"
            each.fill_between(response.time, low, high, facecolor="0.85", label=name, zorder=0)
        axes[0].legend()
    if box:
        axes[0].figure.colorbar(scale, ax=list(axes), label=swept(line, units), aspect=30)
    return axes


def bands(
    response: Response,
    *,
    signals: str = "outputs",
    probability: float = 0.9,
    units: Units = None,
    ax: Target = None,
) -> Panels:
    """The mean, and at each time the central band that holds `probability` of the members."""
    chosen, probability = _chosen(response, signals), _checks.number(probability, "probability")
    if not 0 < probability <= 1:
        raise InputError(f"probability must lie between 0 and 1; found {probability:g}")
    lows, highs = chosen.quantile([(1 - probability) / 2, (1 + probability) / 2])
    axes = _labelled(response, chosen, units, ax)
    for each, mean, low, high in zip(axes, chosen.mean, lows, highs, strict=True):
        [curve] = each.plot(response.time, mean, linewidth=1.2, label="mean")
        shade = curve.get_color()
        name = f"{100 * probability:g}% of members"
        each.fill_between(response.time, low, high, facecolor=shade, alpha=0.3, label=name)
    axes[0].legend()
    return axes


def _chosen(response: Response, signals: str) -> Signals:
    if not isinstance(response, Response):
        raise InputError(f"response must come from simulate; found {type(response).__name__}")
    chosen = getattr(response, _checks.one_of(signals, "signals", ("outputs", "states", "inputs")))
    if not chosen.names:
        raise InputError(f"the response has no {signals}")
    return chosen


def _labelled(response: Response, chosen: Signals, units: Units, ax: Any) -> Any:
    axes = stacked_axes(ax, len(chosen.names))
    for each, name in zip(axes, chosen.names, strict=True):
        each.set_ylabel(label(name, units))
        each.margins(x=0)
    axes[-1].set_xlabel(label("time", {"time": "s", **(units or {})}))
    return axes
