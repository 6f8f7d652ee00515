"""The reflected path of a standing user: every direction that fits what the profiles switch.

All that does not change with the profile is one unknown for each subcarrier, and drops out with the mean over the
symbols: the direct path, its echoes, the panel's own reflection, the mean of its states.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ... import geometry
from ...channel import COSINES, CURVATURE, DELAY, SPEED
from ...checks import Array
from ..candidates import allowed, beamwidths, candidate_directions
from ..fitting import fit_paths
from ..tones import noise_quantile
from . import near_search, search
from .model import BS_CURVATURE, Paths, free_parameters
from .ranging import Ranging
from .survey import FALSE_ALARM, Survey
from .window import Window

MAX_LOBES = 24
"""How many peaks of the search are fitted at one delay. It bounds the time where few beams make many peaks alike."""
_GRID_LOSS = (0.6, 0.9)  # the least share of its energy that a peak keeps between the points of a coarse or a fine grid
_WEAKEST_PEAK = 0.15  # of the highest peak's power, and well above its sidelobes: an earlier one is the line of sight
_WEAKEST_FEASIBLE = 0.06  # likewise: if no more lies where the path can be, what was declared is wrong
_N_FAINT_PEAKS = 6  # delays that are tried when none stands out from the noise
_FEASIBLE = 3.0  # standard deviations by which a start may miss what is known


@dataclass(frozen=True, eq=False)
class Lobe:
    """One path, fitted to a window's (K, B) values: one for each node and beam."""

    paths: Paths
    gain: complex
    left: Array  # (K, B)
    energy: float

    @property
    def path(self) -> Array:
        return self.paths.parameters[0]

    @property
    def left_at_own_delay(self) -> float:
        """The energy that another direction could explain."""
        (tone,) = geometry.unit(self.paths.window.delay_factors(self.path[None, DELAY]))
        return float(np.linalg.norm(tone.conj() @ self.left) ** 2) + 1e-12 * self.energy + 1e-300

    def unexplained_share(self, noise: float) -> float:
        """What it leaves beyond noise, over its own energy."""
        allowed = noise * self.left.size * noise_quantile(self.left.size, FALSE_ALARM)
        return float(max(np.vdot(self.left, self.left).real - allowed, 0) / (self.energy + 1e-300))

    def is_at(self, path: Array, reach_cells: float) -> bool:
        return bool((np.abs(self.path - path) / self.paths.window.cells)[[DELAY, 6, 7]].max() < reach_cells)


def per_beam(paths: Paths, per_symbol: Array) -> Array:
    """Scaled so that noise keeps its variance."""
    return paths.codebook.per_beam(per_symbol) / np.sqrt(paths.codebook.symbols_per_beam)


def fit_lobe(start: Paths, whitened: Callable[[Array], Array] = np.asarray) -> Lobe:
    """The best path near this one, for noise that this function makes white."""
    data, tried = per_beam(start, start.window.samples), {}

    def model(values: Array) -> Array:
        paths = tried[values.tobytes()] = start.moved(values[0] - start.parameters[start.free])
        return whitened(per_beam(paths, paths.atoms)).reshape(1, len(paths.atoms), -1)

    values, cells = start.parameters[start.free][None], start.window.cells[start.free[0]]
    limits = values + np.outer([-1, 1], cells)  # the window holds no more, and further on lies another lobe
    fit = fit_paths(model, whitened(data).ravel(), values, cells, limits, roughly=whitened is np.asarray)
    paths = tried[fit.parameters.tobytes()]
    signal = fit.gains[0] * per_beam(paths, paths.atoms[0])
    return Lobe(paths, fit.gains[0], data - signal, float(np.vdot(signal, signal).real))


def tied(ranging: Ranging, paths: Paths) -> Paths:
    """With what the fit holds, the curvature and a blind cosine, where the path's delay and direction now put them."""
    path = paths.parameters[0]
    if path[BS_CURVATURE] and not paths.free[0, CURVATURE]:
        path = near_search.with_curvature(ranging, path)
    path = min(ranging.aimed(path), key=lambda own: np.abs(own - path).sum())
    return replace(paths, parameters=path[None])


def _delays(ranging: Ranging, survey: Survey) -> list[float]:
    """That of the earliest strong peak where the path can be, or else anywhere; those of several if none is sure."""
    observation, code = ranging.observation, -int(ranging.codebook.paired)
    power, limit = survey.profile(code)
    if power.max() < limit:
        power, limit = Survey.of(observation, whole=True).profile(code)
    bins_s = survey.bin_s * np.arange(len(power))
    once = bins_s < observation.delay_period_s
    delays_s, heights = survey.peaks(power, once & ranging.may_hold(bins_s))
    if power.max() < limit:
        return delays_s[:_N_FAINT_PEAKS].tolist() or [0.0]
    if not len(heights) or heights[0] - limit < _WEAKEST_FEASIBLE * (power.max() - limit):
        delays_s, heights = survey.peaks(power, once)
    lags_s = geometry.wrap(delays_s - delays_s[0], observation.delay_period_s)
    return [float(delays_s[0] + lags_s[heights - limit >= _WEAKEST_PEAK * (heights[0] - limit)].min(initial=0))]


class _Search:
    """Fits from the peaks of a grid of directions, until no further peak can rival the best."""

    def __init__(self, ranging: Ranging, noise: float, curved: bool, wideband: bool) -> None:
        self.ranging, self.noise, self.curved, self.wideband = ranging, noise, curved, wideband
        self.scenario, self.codebook = ranging.observation.scenario, ranging.codebook
        self.free = free_parameters(ranging.observation, self.codebook, curved) & (np.arange(12) != SPEED)
        self.lobes: list[Lobe] = []

    @property
    def best(self) -> Lobe:
        return max(self.lobes, key=lambda lobe: lobe.energy)

    @property
    def unexplained_share(self) -> float:
        return self.best.unexplained_share(self.noise) if self.lobes else np.inf

    def add(self, window: Window, start: Array, ranged: bool) -> None:
        """The curvature of a `ranged` start follows from its delay. Few beams could not tell it from a flaw."""
        free = self.free & ((np.arange(12) != CURVATURE) | (not ranged))
        for path in self.ranging.aimed(start):
            if not any(lobe.is_at(path, 0.3) for lobe in self.lobes):
                lobe = fit_lobe(Paths(window, self.codebook, path[None], free[None], self.wideband))
                if not any(other.is_at(lobe.path, 0.5) and other.energy >= lobe.energy for other in self.lobes):
                    self.lobes = [other for other in self.lobes if not other.is_at(lobe.path, 0.5)] + [lobe]

    def _path(self, delay_s: float, cosines: Array, curvature: float | None = None) -> Array:
        path = search.plane_path(self.scenario, delay_s, 0.0, cosines)
        if self.curved:
            path = near_search.with_curvature(self.ranging, path)
            path[CURVATURE] = path[CURVATURE] if curvature is None else curvature
        return path

    def _grids(self, window: Window, values: Array) -> Iterator[tuple[Array, Array, bool]]:
        """Points, the share of the values' energy that each explains, and whether they are `ranged`; quickest first."""
        candidates = candidate_directions(self.scenario, self.codebook)
        yield candidates.cosines, np.abs(candidates.filters @ values) ** 2, self.ranging.gives_range
        template = self._path(window.delay_s, np.zeros(2))
        for by_delay in (True, False)[not self.ranging.gives_range :] * self.curved:
            # A range that nothing gives, or that is given wrongly, shows as a poor fit.
            if near_search.is_near(self.ranging, window.delay_s) if by_delay else self.unexplained_share > 0.5:
                tiles = near_search.tiles(self.ranging, template, self.codebook.beams, by_delay)
                found = [(points, np.abs(geometry.unit(own + 1e-15).conj() @ values) ** 2) for points, own in tiles]
                if found:
                    yield (
                        np.vstack([points for points, _ in found]),
                        np.concatenate([shares for _, shares in found]),
                        by_delay,
                    )

    def at(self, delay_s: float) -> None:
        scenario, codebook = self.scenario, self.codebook
        window = search.window_at(self.ranging.observation, codebook, delay_s, 0.0, 0.0)
        values = codebook.per_beam(window.scale @ window.samples) / np.linalg.norm(window.scale)
        energy = np.vdot(values, values).real / codebook.symbols_per_beam
        fine = candidate_directions(scenario, codebook).coarse_step is None
        widths = np.where(codebook.blind_axes, np.inf, beamwidths(scenario))
        for points, shares, ranged in self._grids(window, geometry.unit(values + 1e-150).astype(np.complex64)):
            cosines, loss = points[:, :2], _GRID_LOSS[fine and points.shape[1] == 2]
            # The best peak is fitted wherever it lies, so that a wrong height shows; its rivals must be feasible.
            feasible = (np.abs(self.ranging.height_misfit(delay_s, cosines)) < _FEASIBLE) | (shares == shares.max())
            for row in search.distinct(np.where(feasible, shares, -1), cosines, widths, MAX_LOBES):
                if self.lobes and shares[row] * energy < loss * min(self.best.energy, shares.max() * energy):
                    break
                self.add(window, self._path(delay_s, cosines[row], *points[row, 2:]), ranged)
            if not self.unexplained_share:
                break

    def add_twins(self) -> None:
        best = self.best
        for twin in search.twins(self.scenario, self.codebook, best.path):
            if allowed(self.scenario, self.codebook, twin[None, COSINES], beamwidths(self.scenario) / 8)[0]:
                self.add(best.paths.window, twin, not best.paths.free[0, CURVATURE])


def find_lobes(ranging: Ranging, survey: Survey, model: str) -> list[Lobe]:
    """The fits in the directions that the user can have, by the energy that they explain; strongest first.

    `ranging` holds the frame and the profiles without their means.
    """
    found = _Search(ranging, survey.noise, model == "spherical", model != "narrowband")
    for delay_s in _delays(ranging, survey):
        found.at(ranging.after_direct(delay_s))
    found.add_twins()
    margin = beamwidths(found.scenario) / 2
    inside = [lobe for lobe in found.lobes if allowed(found.scenario, found.codebook, lobe.path[None, COSINES], margin)]
    return sorted(inside or found.lobes, key=lambda lobe: -lobe.energy)
