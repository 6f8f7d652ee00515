"""Pictures of ideas, for the teaching chapters. Their numbers are chosen for clarity and belong to no scenario."""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from ...checks import Array
from .style import COLOURS, panels

_CIRCLE = np.exp(2j * np.pi * np.linspace(0, 1, 121))


def _curve(axes: Axes, points: Any, style: str = "-", **options: Any) -> None:
    """Points of the plane are complex numbers throughout this module."""
    axes.plot(np.real(points), np.imag(points), style, **options)


def _arrow(axes: Axes, start: complex, end: complex, colour: str, width: float = 1.8) -> None:
    ends = [(point.real, point.imag) for point in (start, end)]
    options: dict[str, Any] = {"mutation_scale": 7 * width, "shrinkA": 0, "shrinkB": 0, "zorder": 3}
    axes.add_artist(FancyArrowPatch(*ends, arrowstyle="-|>", color=colour, linewidth=width, **options))


def _label(axes: Axes, point: complex, text: str, ha: str = "center", **options: Any) -> None:
    axes.text(point.real, point.imag, text, ha=ha, va="center", **options)


def _bare(axes: Axes, lower_left: complex, upper_right: complex, title: str) -> None:
    axes.set(xlim=(lower_left.real, upper_right.real), ylim=(lower_left.imag, upper_right.imag), title=title)
    axes.set_aspect("equal")
    axes.set_axis_off()


def clock_circles() -> Figure:
    """Three base stations in a plane: their circles meet at the user only if its clock is right."""
    stations, user = np.array([-3.2 - 1.2j, 3.4 - 1.6j, 0.4 + 3.2j]), 0j
    figure, all_axes = panels(2, height_in=3.1)
    for axes, error, title in zip(all_axes, (0, 0.9), ("The clock is right", "The clock is ahead"), strict=True):
        for number, station in enumerate(stations, 1):
            radius = abs(station - user) + error
            _curve(axes, station + radius * _CIRCLE, color=COLOURS["direct"], gid=f"circle {number}")
            _label(axes, station + 0.65j * np.sign(station.imag), f"Station {number}")
        _curve(axes, stations, "^", color="black", markersize=8, gid="stations")
        _curve(axes, user, "o", color="black", markersize=7, gid="user")
        _label(axes, user + (-0.5j if error else 1.1 + 0.55j), "User")
        _bare(axes, -5.4 - 4.2j, 5.4 + 4.6j, title)
    return figure


def steering(angle_rad: float = 0.55, n_elements: int = 12) -> Figure:
    """The wave that leaves a row of elements, half a wavelength apart: with equal phases, and with a ramp."""
    elements = (np.arange(n_elements) - (n_elements - 1) / 2) / 2
    points = np.linspace(-8, 8, 240) + 1j * np.linspace(0.15, 12, 180)[:, None]
    distances = np.abs(points[..., None] - elements)
    ripples = np.exp(-2j * np.pi * distances) / np.sqrt(distances + 1)
    figure, all_axes = panels(2, height_in=3.0)
    for axes, angle, title in zip(all_axes, (0, angle_rad), ("Equal phases", "A ramp of phases"), strict=True):
        phases_rad = -2 * np.pi * np.sin(angle) * elements
        wave = (ripples @ np.exp(1j * phases_rad)).real
        axes.imshow(wave, extent=(-8, 8, 0.15, 12), origin="lower", cmap="RdBu", vmin=-2.6, vmax=2.6)
        _curve(axes, elements - 0.15j, "s", color="black", markersize=3.5, gid="elements")
        heading = 1j * np.exp(-1j * angle)
        _arrow(axes, 6 * heading, 11 * heading, "black")
        _label(axes, -0.95j, "Elements of the surface")
        _bare(axes, -8 - 1.5j, 8 + 12j, title)
    return figure


def wave_and_arrow(lag_cycles: float = 0.15, gain: float = 0.6) -> Figure:
    """A wave that arrives late and weak, and the complex number that says so."""
    figure, (left, right) = panels(2, height_in=2.6, width_ratios=(3, 2))
    cycles = np.linspace(-0.4, 2, 200)
    for name, size, lag, colour in [("Sent", 1, 0, "neutral"), ("Received", gain, lag_cycles, "direct")]:
        left.plot(cycles, size * np.cos(2 * np.pi * (cycles - lag)), color=COLOURS[colour], label=name)
        tip = size * np.exp(-2j * np.pi * lag)
        _arrow(right, 0j, tip, COLOURS[colour])
        _label(right, tip + (-0.35 - 0.13j if lag else -0.4 + 0.15j), name)
    left.set(title="As waves", xlabel="Time (cycles)", ylabel="Height of the wave", ylim=(-1.1, 1.6), yticks=(-1, 0, 1))
    left.legend(loc="upper center", ncols=2)
    _curve(right, _CIRCLE, color="#CCCCCC", linewidth=0.8, gid="unit circle")
    _curve(right, 0.3 * np.exp(-2j * np.pi * np.linspace(0, lag_cycles, 121)), color="black", gid="phase")
    _label(right, 0.6 - 0.22j, "phase")
    _bare(right, -1.1 - 1.1j, 1.1 + 1.1j, "As arrows")
    return figure


def head_start(angle_rad: float = 0.65) -> Figure:
    """Parallel rays toward a distant user, and the length by which one element's ray is shorter than the centre's."""
    figure, axes = panels(height_in=2.7)
    elements, heading = np.arange(-4, 5) + 0j, 1j * np.exp(-1j * angle_rad)
    for element in elements:
        _curve(axes, [element, element + 3.6 * heading], color=COLOURS["reflected"], linewidth=0.8, gid="ray")
    chosen = elements[-1]
    foot = (chosen * heading.conjugate()).real * heading
    _curve(axes, [0, foot], color="black", linewidth=3.5, solid_capstyle="butt", gid="head start")
    _curve(axes, [chosen, foot + 0.5 * (foot - chosen)], "--", color=COLOURS["neutral"], gid="wavefront")
    _curve(axes, elements, "s", color="black", markersize=6, gid="elements")
    _arrow(axes, -0.4j, chosen - 0.4j, COLOURS["neutral"], 1.3)
    _arrow(axes, chosen + 1.3, chosen + 1.3 + 1.6 * heading, COLOURS["neutral"], 1.3)
    paper = {"bbox": {"facecolor": "white", "edgecolor": "none", "pad": 1.5}}
    _label(axes, 2.4 - 0.9j, "Place of the element")
    _label(axes, -0.15 - 0.55j, "Centre", ha="right")
    _label(axes, foot / 2 - 0.3, "Head start", ha="right", **paper)
    _label(axes, foot + 0.5 * (foot - chosen) + 0.25j, "Wavefront")
    _label(axes, chosen + 2 + 0.5j, "Toward\nthe user", ha="left")
    _bare(axes, -4.6 - 1.1j, 7.6 + 3.4j, "")
    return figure


def curved_crests(ranges: tuple[float, float] = (4.5, 40)) -> Figure:
    """The crests of a wave between a row of elements and a near or a far user, and how far each bends from flat."""
    elements = np.linspace(-3, 3, 13)
    figure, all_axes = panels(2, height_in=3.0)
    for axes, distance, title in zip(all_axes, ranges, ("A near user", "A far user"), strict=True):
        for radius in np.arange(distance, max(distance - 6, 0), -1):
            half_rad = np.arcsin(min(3.3, 0.75 * radius) / radius)
            crest = 1j * (distance - radius * np.exp(1j * np.linspace(-half_rad, half_rad, 61)))
            _curve(axes, crest, color=COLOURS["reflected"], linewidth=2 if radius == distance else 0.8, gid="crest")
        _curve(axes, elements, "s", color="black", markersize=4, gid="elements")
        _label(axes, -0.55j, "Elements of the surface")
        _bare(axes, -4.4 - 1j, 4.4 + 5.6j, title)
    near, user, corner = all_axes[0], 1j * ranges[0], elements[-1]
    on_crest = user + ranges[0] * (corner - user) / abs(corner - user)
    _curve(near, [user, on_crest], ":", color=COLOURS["neutral"], gid="ray")
    _curve(near, [on_crest, corner], color="black", linewidth=3, solid_capstyle="butt", gid="bend")
    _curve(near, user, "o", color="black", markersize=7, gid="user")
    _label(near, user + 0.5j, "User")
    _label(near, (on_crest + corner) / 2 + 0.3 + 0.1j, "Bend", ha="left")
    return figure


def arrow_sums(phases_rad: dict[str, Array]) -> Figure:
    """One panel for each list of phases: arrows of length one laid head to tail, and their sum."""
    walks = {title: np.cumsum(np.append(0, np.exp(1j * phases))) for title, phases in phases_rad.items()}
    # One scale for all panels, so that the sums can be compared by eye.
    half = complex(*(max(np.ptp(part(walk)) for walk in walks.values()) / 2 + 0.6 for part in (np.real, np.imag)))
    figure, all_axes = panels(len(walks), height_in=2.3, squeeze=False)
    for axes, (title, walk) in zip(all_axes[0], walks.items(), strict=True):
        for start, end in pairwise(walk):
            _arrow(axes, start, end, COLOURS["reflected"], 1.3)
        _curve(axes, walk[[0, -1]], "o--", color="black", linewidth=1, markersize=4, gid="sum")
        middle = complex(*((part(walk).min() + part(walk).max()) / 2 for part in (np.real, np.imag)))
        _bare(axes, middle - half, middle + half, f"{title}: the sum has length {abs(walk[-1]):.1f}")
    return figure


def draw_turned_pair(axes: Axes, turn_rad: float = 0.6) -> None:
    """The direct path's arrow in the two symbols of a pair, and the difference that motion leaves."""
    first, second = np.exp(0.15j), np.exp(1j * (0.15 + turn_rad))
    for tip in (first, second):
        _arrow(axes, 0j, tip, COLOURS["direct"])
    _arrow(axes, second, first, "black")
    _curve(axes, 0.3 * np.exp(1j * np.linspace(0.15, 0.15 + turn_rad, 20)), color="black", linewidth=1, gid="turn")
    _label(axes, 0.38 * np.exp(1j * (0.15 + turn_rad / 2)), "ω")
    _label(axes, 0.55 * first - 0.1j, "First symbol", rotation=np.degrees(0.15))
    _label(axes, second * (0.5 + 0.09j), "Second symbol", rotation=np.degrees(0.15 + turn_rad))
    _label(axes, 0.57 * (first + second), "Leak", ha="left")
    _bare(axes, -0.05 - 0.2j, 1.3 + 0.9j, "The direct path turns")
