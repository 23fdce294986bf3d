"""The figures of `pcrobust design --figures`."""

import io
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from pcrobust import plot
from pcrobust.analysis.response import Response, simulate
from pcrobust.chaos.quadrature import corners
from pcrobust.design.design import Design
from pcrobust.errors import Error, InputError
from pcrobust.goals.problem import Problem
from pcrobust.io.files import as_path, write_atomically
from pcrobust.models.arguments import connect
from pcrobust.models.controller import Controller
from pcrobust.models.plant import family_of
from pcrobust.paper.gain import default_order
from pcrobust.plot._axes import add_axes

_MOST_PANELS = 6
_MARGINS = (0.5, 0.75, 1, 1.25, 1.5)
"""The trade-off is drawn at these multiples of the margin that was asked for."""


def prepare(name: str) -> Path:
    folder = as_path(name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the directory {folder}: {error.strerror}") from None
    return folder


def write(
    folder: Path,
    problem: Problem,
    design: Design,
    rivals: dict[str, Design],
    options: dict[str, Any],
) -> list[str]:
    """Write each figure that applies, and return the files' names. `options` are the design's."""
    from matplotlib.figure import Figure

    plant, units, K, Q, R = problem.plant, problem.units, design.controller, problem.Q, problem.R
    order = design.order or default_order(family_of(plant), 200)
    outputs = dict(list(problem.outputs.items())[:_MOST_PANELS]) or plant.outputs[:_MOST_PANELS]
    response = cache(lambda: _response(problem, K, outputs))
    gains = {method: rival.controller for method, rival in rivals.items()}
    weights: dict[str, Any] = {"N": problem.N, "W": problem.W, "V": problem.V}
    drawings: dict[str, Callable[..., Any]] = {
        "open-loop-poles": lambda ax: plot.poles(plant, order=order, units=units, ax=ax),
        "closed-loop-poles": lambda ax: plot.poles(plant, K, order=order, units=units, ax=ax),
        "controllability": lambda ax: plot.controllability(plant, units=units, ax=ax),
        "trajectories": lambda ax: plot.trajectories(response(), units=units, ax=ax),
        "bands": lambda ax: plot.bands(response(), units=units, ax=ax),
        "costs": lambda ax: plot.costs(plant, gains, Q, R, **weights, units=units, ax=ax),
        "regions": lambda ax: plot.regions(plant, K, units=units, ax=ax),
    }
    if order > 1 and "galerkin" in rivals:
        orders = range(1, order + 1)
        drawings["gain-norm"] = partial(plot.gain_norm, plant, Q, R, N=problem.N, orders=orders)
    if design.margin or options["measured"] is not None or problem.V is not None:
        drawings["sensitivity"] = partial(plot.sensitivity, plant, K, units=units)
    if design.margin:
        margins = [k * design.margin for k in _MARGINS if k * design.margin < 2]
        kept = {key: options[key] for key in ("measured", "decay", "schedule", "search_limit")}
        drawings["cost-of-margin"] = partial(
            plot.cost_of_margin, plant, Q, R, margins=margins, **weights, **kept
        )
    if K.schedule:
        drawings["schedule"] = partial(plot.schedule, K, units=units)
    written = []
    for name, draw in drawings.items():
        figure, image = Figure(), io.BytesIO()
        try:
            draw(ax=add_axes(figure, len(outputs) if name in ("trajectories", "bands") else 1))
        except Error as error:
            print(f"no figure {name}: {error}")
            continue
        figure.savefig(image, format="png", dpi=130)
        write_atomically(folder / f"{name}.png", image.getvalue())
        written.append(f"{name}.png")
    return written


def _response(problem: Problem, K: Controller, outputs: Any) -> Response:
    """Until the slowest corner has settled, from the problem's x0 or else from ones. A transfer
    function gets a step of the first reference instead."""
    plant, steps = problem.plant, 600
    if plant.dt:
        closed = connect(plant, K).closed()
        ends = closed.box.physical(corners(len(plant.parameters), 16))
        radius = closed.time.worst_growth(closed.at(ends).A).max()
        steps = int(np.clip(6 / abs(1 - radius + 1e-9), 20, 5000))
    if problem.x0 is None and family_of(plant).is_transfer:
        step = {f"reference[{connect(plant, K).sensor_names[0]}]": 1.0}
        return simulate(plant, K, None, steps, outputs=outputs, tolerance=0.02, step=step)
    x0 = np.ones(len(plant.states)) if problem.x0 is None else problem.x0
    return simulate(plant, K, x0, steps, outputs=outputs, tolerance=0.02)
