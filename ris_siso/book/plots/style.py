"""The look that all figures share."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ...checks import Array
from ..prose import metres

# A colour-blind-safe palette. Each colour means one thing throughout the book.
COLOURS = {
    "bound": "#000000",
    "paper": "#D55E00",
    "paper, narrowband channel": "#0072B2",
    "wideband": "#009E73",
    "prediction": "#E69F00",
    "filter": "#882255",
    "direct": "#56B4E9",
    "reflected": "#CC79A7",
    "neutral": "#666666",
}
LABELS = {
    "bound": "Bound",
    "paper": "Paper's estimator",
    "paper, narrowband channel": "Paper's estimator, narrowband channel",
    "wideband": "Our estimator",
    "prediction": "Predicted for the paper's",
}

_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#E8E8E8",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.linewidth": 1.5,
    "lines.markersize": 4.5,
    "image.cmap": "cividis",
    "pdf.fonttype": 42,
}


def panels(n_columns: int = 1, n_rows: int = 1, height_in: float = 3.4, **options: Any) -> tuple[Figure, Any]:
    """A figure as wide as the page, and its axes. It is unknown to pyplot, so only `show` displays it."""
    mpl.rcParams.update(_STYLE)
    figure = Figure(figsize=(7.0, height_in), layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, **options)


def legend_below(figure: Figure, n_columns: int = 3) -> None:
    """One legend for all panels, clear of the data."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=n_columns)


def length_axis(axis: Axis) -> None:
    """Label a logarithmic axis of metres as 1 mm, 1 cm and so on. Call it once the axis has its limits."""
    low_m, high_m = axis.get_view_interval()
    stacked = axis is axis.axes.yaxis and high_m < 3000 * low_m  # labels above each other need less room
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high_m < 100 * low_m else (1, 3)[: 1 + stacked], numticks=20))
    axis.set(major_formatter=lambda value_m, _: metres(value_m), minor_formatter=NullFormatter())


def heat_map(axes: Axes, x: Array, y: Array, values: Array, label: str | None, **options: Any) -> None:
    """`values[i, j]` at `(x[i], y[j])`, with a colour bar if it has a label."""
    axes.grid(False)
    options.setdefault("shading", "nearest")
    mesh = axes.pcolormesh(x, y, np.transpose(values), rasterized=True, **options)
    if label:
        axes.figure.colorbar(mesh, ax=axes, label=label)
