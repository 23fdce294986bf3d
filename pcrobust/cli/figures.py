"""The figures of `pcrobust design --figures`."""

import functools
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pcrobust import plot
from pcrobust._checks import Array
from pcrobust.analysis.response import Response, simulate
from pcrobust.chaos.quadrature import corners
from pcrobust.design.design import Design
from pcrobust.errors import Error, InputError
from pcrobust.io.files import as_path, write_atomically
from pcrobust.models.problem import Problem
from pcrobust.plot._axes import add_axes
from pcrobust.synthesis.galerkin import default_order

_MOST_PANELS = 6


def prepare(name: str) -> Path:
    folder = as_path(name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the directory {folder}: {error.strerror}") from None
    return folder


def write(folder: Path, problem: Problem, design: Design, gains: dict[str, Array]) -> list[str]:
    """Write each figure that applies to the problem, and return the files' names."""
    from matplotlib.figure import Figure

    plant, units, K, Q, R = problem.plant, problem.units, design.K, problem.Q, problem.R
    order = design.order or default_order(plant, 200)
    outputs = dict(list(problem.outputs.items())[:_MOST_PANELS])
    response = functools.cache(lambda: _response(problem, K, outputs))
    drawings: dict[str, Callable[[Any], Any]] = {
        "open-loop-poles": lambda ax: plot.poles(plant, order=order, units=units, ax=ax),
        "closed-loop-poles": lambda ax: plot.poles(plant, K, order=order, units=units, ax=ax),
        "controllability": lambda ax: plot.controllability(plant, units=units, ax=ax),
        "gain-norm": lambda ax: plot.gain_norm(
            plant, Q, R, N=problem.N, orders=range(1, order + 1), ax=ax
        ),
        "trajectories": lambda ax: plot.trajectories(response(), units=units, ax=ax),
        "bands": lambda ax: plot.bands(response(), units=units, ax=ax),
        "costs": lambda ax: plot.costs(plant, gains, Q, R, N=problem.N, units=units, ax=ax),
        "regions": lambda ax: plot.regions(plant, K, units=units, ax=ax),
    }
    if order < 2:
        del drawings["gain-norm"]
    written = []
    for name, draw in drawings.items():
        figure, image = Figure(), io.BytesIO()
        try:
            draw(add_axes(figure, len(outputs) if name in ("trajectories", "bands") else 1))
        except Error as error:
            print(f"no figure {name}: {error}")
            continue
        figure.savefig(image, format="png", dpi=130)
        write_atomically(folder / f"{name}.png", image.getvalue())
        written.append(f"{name}.png")
    return written


def _response(problem: Problem, K: Array, outputs: dict[str, Any]) -> Response:
    """From the problem's x0, or else from ones, until the slowest corner has settled."""
    plant, steps = problem.plant, 600
    if plant.dt:
        ends = plant._box.physical(corners(len(plant.parameters), 16))
        radius = plant._time.worst_growth(plant._closed_loop(K, ends)).max()
        steps = int(np.clip(6 / abs(1 - radius + 1e-9), 20, 5000))
    x0 = np.ones(len(plant.states)) if problem.x0 is None else problem.x0
    return simulate(plant, K, x0, steps, outputs=outputs, tolerance=0.02)
