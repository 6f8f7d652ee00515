"""Diagrams of the system and its geometry, the paper's Figures 1-3 among them."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ... import geometry
from ...checks import Array
from ...scenario import Scenario, Vector
from .style import COLOURS, legend_below, panels


def _line(axes: Any, *points: Vector, **options: Any) -> None:
    axes.plot(*np.transpose(points), **options)


def _draw_system(axes: Any, scenario: Scenario, user_m: Vector, size_m: float) -> None:
    bs_m, ris_m = scenario.bs_position_m, scenario.ris_position_m
    for offset in np.linspace(-size_m, size_m, 7):  # the surface, far larger than life
        for ends in ([(offset, 0, -size_m), (offset, 0, size_m)], [(-size_m, 0, offset), (size_m, 0, offset)]):
            _line(axes, *scenario.to_global(ends), color=COLOURS["neutral"], linewidth=0.6, gid="RIS, enlarged")
    _line(axes, bs_m, user_m, color=COLOURS["direct"], linewidth=2, label="Direct path")
    _line(axes, bs_m, ris_m, user_m, color=COLOURS["reflected"], linewidth=2, label="Reflected path")
    _line(axes, bs_m, marker="^", markersize=8, color="black", linestyle="", label="Base station")
    _line(axes, user_m, marker="o", markersize=7, color="black", linestyle="", label="User")
    axes.set(xlabel="x (m)", ylabel="y (m)", zlabel="z (m)")
    axes.locator_params(nbins=4)
    axes.view_init(22, 68)


def _draw_angles(axes: Any, azimuth_rad: float = 0.95, elevation_rad: float = 0.85) -> None:
    for name, tip in zip(("x", "y", "z"), np.eye(3), strict=True):
        _line(axes, 0 * tip, tip, color=COLOURS["neutral"], gid=f"{name} axis")
        axes.text(*1.12 * tip, name, ha="center", va="center")
    tip = geometry.direction(azimuth_rad, elevation_rad)
    _line(axes, 0 * tip, tip, color=COLOURS["reflected"], linewidth=2.5, marker="o", markevery=[1], gid="direction")
    _line(axes, 0 * tip, tip * [1, 1, 0], tip, color=COLOURS["neutral"], linestyle=":", gid="projection")
    sweep = np.linspace(0, 1, 21)
    arcs = {
        "azimuth": ([geometry.direction(s * azimuth_rad, np.pi / 2) for s in sweep], 1.9),
        "elevation": ([geometry.direction(azimuth_rad, s * elevation_rad) for s in sweep], 1.45),
    }
    for name, (points, outward) in arcs.items():
        _line(axes, *0.4 * np.array(points), color="black", linewidth=1, gid=name)
        axes.text(*0.4 * outward * points[10], name, ha="center" if name == "azimuth" else "left", fontsize=9)
    axes.set(xlim=(0, 1), ylim=(0, 1), zlim=(0, 1))
    axes.set_axis_off()
    axes.view_init(22, 15)


def setup(scenario: Scenario, user_m: Vector) -> Figure:
    """Figure 1: the two paths, and the angles of a direction in the surface's axes."""
    figure, (left, right) = panels(2, height_in=3.9, subplot_kw={"projection": "3d"})
    _draw_system(left, scenario, user_m, 0.12 * geometry.distance(scenario.ris_position_m, user_m))
    left.set_box_aspect(None, zoom=0.82)
    _draw_angles(right)
    left.set_title("(a) Two paths")
    right.set_title("(b) Angles, in RIS axes")
    legend_below(figure, 4)
    return figure


def placement(scenario: Scenario, path_m: Array, user_m: Vector) -> Figure:
    """Figure 3: where the experiments put the user, from above and from the side."""
    figure, all_axes = panels(2, height_in=3.4)
    marks = {
        "RIS": ([scenario.ris_position_m], {"marker": "s", "color": COLOURS["reflected"], "markersize": 8}),
        "Base station": ([scenario.bs_position_m], {"marker": "^", "color": "black", "markersize": 8}),
        "Users of Figure 4": (path_m, {"marker": ".", "color": COLOURS["neutral"], "markersize": 7}),
        "User of Figures 7 and 8": ([user_m], {"marker": "o", "color": "black", "mfc": "none", "markersize": 9}),
    }
    for axes, title, (a, b) in zip(all_axes, ("From above", "From the side"), ((0, 1), (1, 2)), strict=True):
        for label, (points_m, options) in marks.items():
            axes.plot(np.array(points_m)[:, a], np.array(points_m)[:, b], linestyle="", label=label, **options)
        axes.set(title=title, xlabel=f"{'xyz'[a]} (m)", ylabel=f"{'xyz'[b]} (m)")
        axes.set_aspect("equal", adjustable="datalim")
    legend_below(figure, 4)
    return figure


def _hyperbola(baseline_m: float, excess_m: float, reach_m: float) -> tuple[Array, Array]:
    """The points with that excess path, out to `reach_m` from the RIS: how far off the RIS-BS line, and along it."""
    shortfall_m = baseline_m - excess_m
    t = np.linspace(0, np.arccosh(max((2 * reach_m + shortfall_m) / baseline_m, 1)), 60)
    return np.sqrt(baseline_m**2 - shortfall_m**2) / 2 * np.sinh(t), (baseline_m - shortfall_m * np.cosh(t)) / 2


def hyperboloid(scenario: Scenario, user_m: Vector) -> Figure:
    """The ray toward the user meeting the hyperboloid of its excess path: in space, and cut through all three."""
    bs_m, local_m = scenario.to_local([scenario.bs_position_m, user_m])
    baseline_m, range_m = float(np.linalg.norm(bs_m)), float(np.linalg.norm(local_m))
    excess_m = float(np.clip(baseline_m + range_m - geometry.distance(bs_m, local_m), 0, 2 * baseline_m))
    along_m = local_m @ bs_m / baseline_m
    off_m = np.linalg.norm(local_m - along_m * bs_m / baseline_m)
    offs_m, alongs_m = _hyperbola(baseline_m, excess_m, 1.4 * range_m)

    figure, (space, cut) = panels(1, 2, height_in=5.4)
    # An oblique view fills a wide panel, which matplotlib's 3-D axes do not: depth is drawn upward and foreshortened.
    turn = np.linspace(0, 2 * np.pi, 73)[:, None]
    x, y = offs_m * np.cos(turn), alongs_m + 0.22 * offs_m * np.sin(turn)
    rings = np.searchsorted(offs_m, np.linspace(0, offs_m[-1], 7))
    mesh = [*np.stack([x, y], axis=-1)[::3], *np.stack([x.T, y.T], axis=-1)[rings]]
    space.add_collection(LineCollection(mesh, color=COLOURS["neutral"], linewidth=0.5, alpha=0.6))
    marks: dict[str, tuple[Any, dict[str, Any]]] = {
        "Same excess path": (np.transpose([[*-offs_m[::-1], *offs_m], [*alongs_m[::-1], *alongs_m]]), {"color": "k"}),
        "Same direction": ([(0, 0), (1.4 * off_m, 1.4 * along_m)], {"color": COLOURS["reflected"], "linewidth": 2}),
        "Direct path": ([(0, baseline_m), (off_m, along_m)], {"color": COLOURS["direct"]}),
        "RIS": ([(0, 0)], {"marker": "s", "color": COLOURS["reflected"]}),
        "Base station": ([(0, baseline_m)], {"marker": "^", "color": "black"}),
        "User": ([(off_m, along_m)], {"marker": "o", "color": "black"}),
    }
    for name, (points_m, options) in marks.items():
        options |= {"linestyle": "", "markersize": 8} if len(points_m) == 1 else {}
        for axes in (space, cut):
            _line(axes, *points_m, label=name, **options)
    space.set(title="In space")
    space.set_axis_off()
    cut.set(
        title="Cut through the RIS, the base station and the user",
        xlabel="Distance from the line through RIS and base station (m)",
        ylabel="Above the RIS (m)",
        xlim=(-0.3 * range_m, 1.4 * range_m),
        ymargin=0.1,
    )
    legend_below(figure)
    return figure


def flowchart() -> Figure:
    """Figure 2: the three stages of Algorithm 8."""
    stages = {
        "Direct path (Alg. 5)": (
            "direct",
            ["Add pairs (Alg. 1)", "Speed (Alg. 2)", "Undo the motion", "Delay (Alg. 3), gain"],
        ),
        "Reflected path (Alg. 6)": (
            "reflected",
            [
                "Remove direct path,\nsubtract pairs (Alg. 1)",
                "Coarse delay (Alg. 3)",
                "Coarse speed and\ndirection (Alg. 4)",
                "Undo the motion,\nrefine; up to 3 times",
            ],
        ),
        "User (Alg. 7, 8)": ("neutral", ["Delay difference", "Position (Alg. 7)", "Clock bias", "Velocity"]),
    }
    figure, all_axes = panels(3, height_in=3.4)
    arrow = {"arrowstyle": "->", "color": "black", "shrinkA": 0, "shrinkB": 0}
    for number, (axes, (title, (role, steps))) in enumerate(zip(all_axes, stages.items(), strict=True), 1):
        for row, step in enumerate(steps):
            axes.add_patch(Rectangle((-0.45, -row - 0.36), 0.9, 0.72, fc=(COLOURS[role], 0.25), ec=COLOURS[role]))
            axes.text(0, -row, step, ha="center", va="center", fontsize=9)
            if row:
                axes.annotate("", (0, 0.36 - row), (0, 0.64 - row), arrowprops=arrow)
        axes.set_title(f"{number}. {title}", weight="bold")
        axes.set(xlim=(-0.5, 0.5), ylim=(-3.45, 0.45))
        axes.set_axis_off()
    return figure
