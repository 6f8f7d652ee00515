"""The pictures of `locate --plot`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy import fft

from .. import geometry
from ..book.plots.style import COLOURS, legend_below, panels
from ..channel import delay_vector, slow_time_vector
from ..checks import Array
from ..estimators import Estimate
from ..estimators.candidates import candidate_directions
from ..estimators.observation import Observation, observe
from ..files.atomic import replacing
from ..files.captures import Capture

_FOUND = COLOURS["wideband"]
_CHI_SQUARE_95 = 5.99  # in two dimensions


def _save(figure: Figure, path: str) -> None:
    with replacing(Path(path).expanduser()) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=150)


def _delay_profile(axes: Axes, observation: Observation, estimate: Estimate) -> None:
    scenario, channel, period_s = observation.scenario, estimate.channel, observation.delay_period_s
    n_bins = fft.next_fast_len(4 * scenario.n_subcarriers)
    centred = observation.samples.T[:64] * delay_vector(scenario, -channel.direct_delay_s)
    spectra = fft.ifft(centred * np.hanning(scenario.n_subcarriers), n_bins)
    spectra *= slow_time_vector(scenario, -channel.direct_speed_m_s)[:64, None]
    lags_ns = 1e9 * fft.fftshift(fft.fftfreq(n_bins, scenario.subcarrier_spacing_hz))
    lag_ns = 1e9 * float(geometry.wrap(channel.reflected_delay_s - channel.direct_delay_s, period_s))
    reach_ns = max(1e9 * geometry.longest_excess_delay(scenario), 10e9 / scenario.bandwidth_hz)
    shown = (lags_ns > min(lag_ns, 0) - reach_ns / 2) & (lags_ns < max(lag_ns + reach_ns / 2, 1.5 * reach_ns))
    parts = {"All that arrives": spectra, "What changes with the profiles": spectra - spectra.mean(axis=0)}
    powers = {label: fft.fftshift(np.mean(np.abs(part) ** 2, axis=0)) + 1e-300 for label, part in parts.items()}
    for (label, power), kind in zip(powers.items(), ("direct", "reflected"), strict=True):
        level_db = 10 * np.log10(power / powers["All that arrives"].max())
        axes.plot(lags_ns[shown], level_db[shown], color=COLOURS[kind], label=label)
    for found_ns in [0.0] * (estimate.direct_path is not False) + [lag_ns]:
        axes.axvline(found_ns, color=_FOUND, linestyle=":")
    axes.set(title="Delay profile", xlabel="Delay after the direct path (ns)", ylabel="Power (dB)")


def _direction_map(axes: Axes, observation: Observation, capture: Capture, estimate: Estimate) -> None:
    scenario, channel = observation.scenario, estimate.channel
    tones = np.array([delay_vector(scenario, delay_s) for delay_s in channel[:2]])
    tones = tones if observation.amplitudes is None else tones * observation.amplitudes
    direct, reflected = np.linalg.lstsq(tones.T, observation.samples)[0]
    reflected = reflected * slow_time_vector(scenario, -channel.reflected_speed_m_s)
    if estimate.direct_path is not False and np.abs(direct).mean() > np.abs(reflected).mean():  # as phase reference
        reflected *= np.exp(-1j * np.angle(direct)) * slow_time_vector(scenario, channel.direct_speed_m_s)
    candidates = candidate_directions(scenario, capture.codebook, everywhere=True)
    match = np.abs(candidates.filters @ capture.codebook.per_beam(reflected)) ** 2 + 1e-300
    (x, column), (z, row) = (np.unique(cosines, return_inverse=True) for cosines in candidates.cosines.T)
    image = np.full((len(z), len(x)), np.nan)
    image[row, column] = np.where(np.hypot(*candidates.cosines.T) <= 1, match / match.max(), np.nan)
    axes.grid(False)
    axes.figure.colorbar(axes.pcolormesh(x, z, image, vmin=0, rasterized=True), label="Match with the frame")
    found = geometry.direction(channel.azimuth_rad, channel.elevation_rad)[::2]
    axes.add_patch(Circle(tuple(found), 0.1, fill=False, color=_FOUND, linewidth=1.5))
    axes.set(title="Direction from the surface", xlabel="Cosine along its x", ylabel="Cosine along its z", aspect=1)


def _floor_plan(axes: Axes, settings: Mapping[str, Any]) -> None:
    for label, key, marker in [("Base station", "bs_position_m", "^"), ("Surface", "ris_position_m", "s")]:
        axes.plot(*settings[key][:2], marker, color=COLOURS["neutral"], markersize=8, label=label)
    axes.set(title="From above", xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect(1, adjustable="datalim")
    axes.margins(0.15)


def _ellipse(axes: Axes, covariance_m2: Array | None) -> None:
    if covariance_m2 is None or not np.isfinite(covariance_m2).all():
        axes.text(0.5, 0.5, "No error estimate", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    variances, directions = np.linalg.eigh(covariance_m2[:2, :2])
    turn, radii_m = np.linspace(0, 2 * np.pi, 200), np.sqrt(_CHI_SQUARE_95 * np.abs(variances))
    unit, per_m = ("mm", 1e3) if radii_m.max() < 0.5 else ("m", 1)
    axes.fill(*(per_m * directions * radii_m @ [np.cos(turn), np.sin(turn)]), color=_FOUND, alpha=0.3)
    axes.plot(0, 0, "o", color=_FOUND)
    axes.set(title="Its 95 % ellipse", xlabel=f"x from the estimate ({unit})", ylabel=f"y from the estimate ({unit})")
    axes.set_aspect(1, adjustable="datalim")


def plot_frame(path: str, capture: Capture, estimate: Estimate) -> None:
    """The delay profile, the direction map, and the position with its ellipse."""
    figure, ((delays, directions), (plan, close)) = panels(2, 2, height_in=6.6)
    observation = observe(capture.frame, capture.scenario, capture.pilots)
    _delay_profile(delays, observation, estimate)
    _direction_map(directions, observation, capture, estimate)
    plan.plot(*estimate.position_m[:2], "o", color=_FOUND, label="Found")
    _floor_plan(plan, vars(capture.scenario))
    _ellipse(close, estimate.position_covariance_m2)
    place = ", ".join(f"{value:z.3f}" for value in estimate.position_m)
    figure.suptitle(f"User at ({place}) m: {'reliable' if estimate.reliable else 'NOT reliable'}")
    legend_below(figure)
    _save(figure, path)


def plot_track(path: str, settings: Mapping[str, Any], track: Array) -> None:
    """`track` has x, y, z and the expected error for each frame, and NaN where there is no reliable estimate."""
    figure, top_left = panels(height_in=4.2)
    top_left.remove()
    axes = figure.subplot_mosaic([["plan", "height"], ["plan", "error"]])
    kept = np.isfinite(track[:, 0])
    axes["plan"].plot(*track[:, :2].T, ".-", color=_FOUND, label="Track")
    axes["plan"].plot(*track[kept][:1, :2].T, "o", color=_FOUND, markersize=9, fillstyle="none", label="Its start")
    _floor_plan(axes["plan"], settings)
    for name, values, label in [("height", track[:, 2], "z (m)"), ("error", 1e3 * track[:, 3], "Expected error (mm)")]:
        axes[name].plot(values, ".-", color=_FOUND)
        axes[name].set(ylabel=label, xlabel="Frame", xlim=(-0.5, len(track) - 0.5))
        axes[name].locator_params(axis="x", integer=True)
        axes[name].ticklabel_format(axis="y", useOffset=False)
    figure.suptitle(f"{kept.sum()} of {len(track)} frames are reliable")
    legend_below(figure, 4)
    _save(figure, path)
