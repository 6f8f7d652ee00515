"""Monte Carlo results as curves with 95 % confidence bands."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ...estimators import stored_name
from ...experiments.setting import CODEBOOKS
from ...experiments.statistics import rms_interval
from .style import COLOURS, LABELS, legend_below, length_axis, panels

_X_LABELS = {"r_m": "Distance r (m)", "snr_db": "SNR of the direct path (dB)", "bandwidth_mhz": "Bandwidth (MHz)"}
_NARROW = "paper, narrowband channel"
_PUBLISHED = {
    ("wideband", "peb"): ("bound", "o", "Bound, as published"),
    ("wideband", "rmse"): ("paper", "s", "Paper's estimator, as published"),
    ("narrowband", "rmse"): (_NARROW, "x", "Narrowband channel, as published"),
}


_OWN_COLOURS = ("#332288", "#AA4499", "#999933", "#44AA99", "#661100")


def _look(role: str, others: Iterable[str] = ()) -> dict[str, str]:
    """A role that the book does not know is a reader's own method, with its name as plain text."""
    if (known := stored_name(role)) in LABELS:
        return {"color": COLOURS[known], "label": LABELS[known]}
    place = [*(other for other in others if stored_name(other) not in LABELS), role].index(role)
    # Matplotlib reads mathematics between dollar signs, and leaves a label that starts with "_" out of the legend.
    name, colour = " " * str(role).startswith("_") + str(role), _OWN_COLOURS[place % len(_OWN_COLOURS)]
    return {"color": COLOURS.get(role, colour), "label": name.replace("$", r"\$"), "gid": name}


def band(axes: Axes, x: Any, value: Any, low: Any, high: Any, role: str, **options: Any) -> None:
    """A line with its confidence band, in the colour of its role."""
    options = _look(role) | options
    axes.plot(x, value, **options)
    shade = axes.fill_between(x, low, high, color=options["color"], alpha=0.16, linewidth=0)
    shade.set_gid(f"{options.get('gid', options['label'])}, 95 % band")


def label_sweep(axes: Axes, x: str) -> None:
    """Label the horizontal axis of Figure 4, 5 or 6."""
    axes.set(xscale="log" if x == "r_m" else "linear", xlabel=_X_LABELS.get(x, x))
    if x == "r_m":
        axes.set_xticks([2, 5, 10, 20, 50, 100], labels=["2", "5", "10", "20", "50", "100"])


def _error_panel(
    axes: Axes, own: xr.Dataset, x: str, published: pd.DataFrame | None, bound: xr.Dataset, roles: Sequence[str] | None
) -> None:
    curves = {}
    if "channel" in own.dims:
        curves[_NARROW] = own.sel(channel="narrowband", estimator="paper")
        if roles is None or _NARROW in roles:
            narrow_m = bound.peb_m.sel(channel="narrowband")
            axes.plot(bound[x], narrow_m, ":", color=COLOURS["bound"], label="Bound, narrowband channel")
        own, bound = own.sel(channel="wideband"), bound.sel(channel="wideband")
    curves |= {method: own.sel(estimator=method) for method in own.estimator.values}
    band(axes, bound[x], bound.peb_m, bound.peb_low_m, bound.peb_high_m, "bound")
    for role in roles or curves:
        curve, dashes = curves[role], "-" if role == "paper" else "--"
        look = _look(role, curves)
        look["label"] += ", wideband channel" * (role == "paper" and _NARROW in (roles or curves))
        band(axes, curve[x], curve.rmse_m, curve.rmse_low_m, curve.rmse_high_m, role, linestyle=dashes, **look)
    shown_m = [bound.peb_m.values, *(curves[role].rmse_m.values for role in roles or curves)]
    for key, points in [] if published is None else published.groupby(["channel", "quantity"]):
        if key in _PUBLISHED and _PUBLISHED[key][0] in ("bound", *(roles or curves)):
            role, marker, label = _PUBLISHED[key]
            axes.plot(points.x, points.value_m, marker, color=COLOURS[role], mfc="none", mew=0.9, label=label)
            shown_m.append(points.value_m[points.value_m < 100])
    lowest_m, highest_m = np.nanmin(np.concatenate(shown_m)), np.nanmax(np.concatenate(shown_m))
    axes.set_yscale("log")
    if np.isfinite(highest_m):
        axes.set_ylim(lowest_m / 1.7, min(1.7 * highest_m, max(1e3, 1e3 * lowest_m)))
    label_sweep(axes, x)
    length_axis(axes.yaxis)


def error_curves(
    results: xr.Dataset,
    x: str,
    published: pd.DataFrame | None = None,
    bounds: xr.Dataset | None = None,
    roles: Sequence[str] | None = None,
) -> Figure:
    """RMSE and PEB against `x`, over the `published` points. `roles` picks the estimators' curves.

    Each codebook has a column, and each part of Figure 4 in `results` has a row. Your own functions go by their names.
    """
    parts = [{"panel": name} for name in results.panel.values] if "panel" in results.dims else [{}]
    for dim, field in [("estimator", "method"), ("codebook", "codebook")]:
        if dim not in results.dims:  # it is no axis of this sweep
            fixed = results[dim].item() if dim in results.coords else json.loads(results.base)[field]
            results = results.assign_coords({dim: fixed["function"] if isinstance(fixed, dict) else fixed})
            results = results.expand_dims(dim)
    figure, all_axes = panels(results.sizes["codebook"], len(parts), height_in=1.5 + 2.3 * len(parts), squeeze=False)
    bounds = results.isel(estimator=0) if bounds is None else bounds
    for row, part in zip(all_axes, parts, strict=True):
        for axes, codebook in zip(row, results.codebook.values, strict=True):
            place = part | {"codebook": codebook}
            points = None if published is None else published[published.codebook == codebook]
            if points is not None and part:
                points = points[points.figure == part["panel"]]
            _error_panel(axes, results.sel(place), x, points, bounds.sel(place), roles)
            name = codebook.capitalize() if codebook in (*CODEBOOKS, "focused") else codebook
            axes.set_title(f"{part['panel']}, {codebook} profiles" if part else f"{name} profiles", parse_math=False)
        row[0].set_ylabel("Position error")
    legend_below(figure, 3 if published is None and "channel" not in results.dims else 2)
    return figure


def _share_axes(axes: Axes) -> None:
    axes.set(xscale="log", ylim=(0, 1.02))
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    low, high = np.array([other.dataLim.intervalx for other in axes.get_shared_x_axes().get_siblings(axes)]).T
    if 0 < low.min() < high.max() < np.inf:
        ratio = high.max() / low.min()
        axes.set_xmargin(0.1)
        choices = {2.5: range(1, 10), 10: (1, 2, 3, 5, 7), 60: (1, 2, 5), 1000: (1, 3), np.inf: (1,)}
        steps = next(steps for limit, steps in choices.items() if ratio < limit)
        axes.xaxis.set(major_locator=LogLocator(subs=list(steps)), major_formatter="{x:g}")


def cdf(axes: Axes, values: Iterable[float], role: str, **options: Any) -> None:
    """The distribution over realizations, with a pointwise binomial band (Wilson's)."""
    ordered = np.sort(np.asarray(values))
    n, z = len(ordered), 1.96
    x, share = np.repeat(ordered, 2), np.repeat(np.arange(n + 1), 2)[1:-1] / n
    centre, half = share + z**2 / (2 * n), z * np.sqrt(share * (1 - share) / n + z**2 / (4 * n**2))
    band(axes, x, share, (centre - half) / (1 + z**2 / n), (centre + half) / (1 + z**2 / n), role, **options)
    _share_axes(axes)


def codebook_cdf(axes: Axes, values: xr.DataArray, role: str, **options: Any) -> None:
    """The distribution over realizations of a bound, or of the RMSE of the errors of trials.

    An RMSE from few draws scatters, which widens its distribution on both sides of the bound's. So its band
    runs from the distribution of the lower ends of the realizations' 95 % intervals to that of the upper ends.
    """

    def share(of: Any, x: Any) -> Any:
        return (np.asarray(of)[:, None] <= x).mean(axis=0)

    options = _look(role) | options
    if "draw" in values.dims:
        rmse = rms_interval(values.dropna("draw", how="all").rename(realization="each").rename(draw="realization"))
        values, x = rmse.value, np.sort(np.concatenate([rmse.low, rmse.high]))
        style: dict[str, Any] = {"color": options["color"], "alpha": 0.16, "linewidth": 0, "step": "post"}
        axes.fill_between(x, share(rmse.high, x), share(rmse.low, x), gid=f"{options['label']}, 95 % band", **style)
    n = values.size
    axes.plot(np.repeat(np.sort(values), 2), np.repeat(np.arange(n + 1), 2)[1:-1] / n, **options)
    _share_axes(axes)
