"""What the figures share. Matplotlib is slow to import, so that waits for the first figure."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pcrobust.analysis.sweeps import ParameterSweep
from pcrobust.errors import InputError

if TYPE_CHECKING:
    import matplotlib.axes
    from numpy.typing import NDArray

Axes: TypeAlias = "matplotlib.axes.Axes"
Panels: TypeAlias = "NDArray[Any]"
"""An array of axes, one for each signal."""
Target: TypeAlias = "Axes | Sequence[Axes] | Panels | None"
"""The axes to draw on, or None for new ones."""
Units: TypeAlias = Mapping[str, str] | None
COLOURS = "viridis"


def stacked_axes(ax: Any, count: int) -> Any:
    """An array of `count` axes: those given, or new ones above each other."""
    if ax is None:
        from matplotlib import pyplot

        return add_axes(pyplot.figure(), count)
    axes = np.ravel(np.array(ax, dtype=object))
    if len(axes) != count or not all(hasattr(each, "plot") for each in axes):
        raise InputError(f"ax must be {count} Matplotlib axes; found {ax!r:.80}")
    return axes


def one_axes(ax: Target) -> Axes:
    return stacked_axes(ax, 1)[0]


def add_axes(figure: Any, count: int) -> Any:
    figure.set_layout_engine("constrained")
    figure.set_size_inches(6.4, max(4.2, 0.8 + 1.5 * count))
    return figure.subplots(count, sharex=True, squeeze=False)[:, 0]


def legend_below(ax: Axes, **options: Any) -> None:
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), frameon=False, **options)


def colour_scale(line: ParameterSweep) -> Any:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    return ScalarMappable(Normalize(line.values.min(), line.values.max()), COLOURS)


def label(name: str, units: Units) -> str:
    if units is not None and not isinstance(units, Mapping):
        raise InputError(f"units must map names to units, such as {{'x': 'm'}}; found {units!r}")
    text = f"{name} ({units[name]})" if units and name in units else name
    return text.replace("$", r"\$")


def swept(line: ParameterSweep, units: Units) -> str:
    others = ", other parameters at their mean" if line.points.shape[1] > 1 else ""
    return label(line.name, units) + others
