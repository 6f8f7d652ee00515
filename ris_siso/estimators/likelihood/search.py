"""The direct path's starting point, the delays at which to seek the reflected one, and the tools of a search."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ... import geometry, wavefront
from ...channel import (
    BS_COSINES,
    COSINES,
    DELAY,
    N_REFLECTED,
    SPEED,
    delay_spread,
    delay_vector,
    doppler_rate,
    slow_time_vector,
)
from ...checks import Array
from ...codebooks import Codebook
from ...products import pieces, product
from ...scenario import Scenario
from ...state import N_DIRECT, speed_limit, top_speed
from ...state import TOP_SPEED_M_S as TOP_SPEED_M_S  # notebooks read it here
from ..candidates import candidate_directions, on_slopes
from ..observation import Observation
from ..tones import column_powers
from .fit import LAST, Fit, refine
from .model import PLANE_HAS, Paths, with_cosines
from .ranging import Ranging
from .survey import Survey
from .tuning import EARLIER_PEAK, FAST_SHARE, FEASIBLE, PLAUSIBLE_SPEEDS, SIDELOBE, threshold
from .window import DIRECT_ROOM_CELLS, Window, cells, half_duration

_MAX_SPEEDS, _N_FILTERS = 8192, 512  # they bound the memory of a table
_N_PEAKS, _N_FAINT_PEAKS = 16, 3  # delays tried for the direct path, and for a reflected one that does not stand out
_PER_SPEED_CELL, _PER_DELAY_CELL = 3, 6  # grid points, between which a peak loses under a tenth of its energy
_DIRECT_OVERSAMPLING = 4  # a fit between the cells of delay and speed is like two tries in each
_ROOM_COSINE, _ROOM_CELLS = 0.1, 0.25  # in a search's window, for a fit to move in direction and in delay
_TWIN_REACH, _N_TWINS = 2.1, 7  # cosines span 2, and a fit may be a little outside; so many of the nearest on each axis


def grid_around(middle: float, reach: float, cell: float, per_cell: int) -> Array:
    """Evenly spaced points, with the middle and both ends among them."""
    n_each_side = int(per_cell * reach / cell) + 1
    return middle + reach * np.linspace(-1, 1, 2 * n_each_side + 1)


def speeds_between(scenario: Scenario, low_m_s: float, high_m_s: float, per_cell: float = 2) -> Array:
    n_speeds = int(per_cell * (high_m_s - low_m_s) / cells(scenario)[SPEED]) + 2
    return np.linspace(low_m_s, high_m_s, min(n_speeds, _MAX_SPEEDS))


def steering(scenario: Scenario, times_s: Array, speeds_m_s: Array) -> Array:
    """(T, V): what undoes each speed."""
    return wavefront.unit_phasors(-doppler_rate(scenario) * np.outer(times_s, speeds_m_s))


def _speed_powers(scenario: Scenario, per_symbol: Array, speeds_m_s: Array) -> Array:
    """(P, V) power of each of P rows at evenly spaced speeds.

    Each speed is a coarse one plus a fine one, since one table for all would grow as the square of the frame's length.
    """
    n_fine = int(np.sqrt(len(speeds_m_s))) + 1
    coarse = steering(scenario, scenario.times_s, speeds_m_s[::n_fine]).T
    fine = steering(scenario, scenario.times_s, speeds_m_s[:n_fine] - speeds_m_s[0])
    sums = (per_symbol.astype(np.complex64)[:, None] * coarse) @ fine
    return np.abs(sums.reshape(len(per_symbol), -1)[:, : len(speeds_m_s)]).astype(float) ** 2


def find_direct(observation: Observation, codebook: Codebook, wideband: bool = True) -> Fit:
    """One direct path: the earliest strong tone, at one of the peaks of the delay profile."""
    scenario = observation.scenario
    for whole in (False, True):
        survey = Survey.of(observation, whole)
        power, limit = survey.profile(int(codebook.paired))
        if power.max() > limit:
            break
    delays_s, heights = survey.peaks(power)
    delays_s = delays_s[heights >= SIDELOBE * heights[0]][:_N_PEAKS]
    probes = np.array([delay_vector(scenario, delay_s) for delay_s in delays_s], np.complex64)
    per_symbol = observation.along_subcarriers(
        probes if observation.amplitudes is None else probes * observation.amplitudes.astype(np.float32)
    )
    speeds_m_s = speeds_between(scenario, -speed_limit(scenario), speed_limit(scenario), _PER_SPEED_CELL)
    table = _speed_powers(scenario, per_symbol, speeds_m_s)
    if codebook.paired:  # a fast tone alternates like the pairs, and would take a share of a reflected path
        sums, differences = (np.linalg.norm(per_symbol[:, ::2] + c * per_symbol[:, 1::2], axis=1) for c in (1, -1))
        table[np.ix_(differences > 2 * sums, np.abs(speeds_m_s) > top_speed(scenario) / 2)] = 0
    energies = table.max(axis=1)
    lags_s = geometry.wrap(delays_s - delays_s[energies.argmax()], observation.delay_period_s)
    rivals = (energies >= SIDELOBE * energies.max()) & (abs(lags_s) <= geometry.longest_excess_delay(scenario))
    rivals &= abs(lags_s) < observation.alias_delay_s / 2
    best = energies.argmax() if codebook.paired else np.where(rivals, lags_s, np.inf).argmin()
    start = np.array([[delays_s[best], speeds_m_s[table[best].argmax()], 0.0]])
    window = Window.around(observation, start, start[0, SPEED], DIRECT_ROOM_CELLS)
    fit = refine(Fit([Paths(window, codebook, start, np.ones((1, N_DIRECT), bool), wideband)], survey.noise))
    # What else the delay holds at the nearest quarter of the speeds.
    tone = slow_time_vector(scenario, fit.direct.line_of_sight[SPEED])
    tone = tone * (1 if observation.symbol_amplitudes is None else observation.symbol_amplitudes)
    left = per_symbol[best] - tone * np.vdot(tone, per_symbol[best]) / np.vdot(tone, tone)
    nearest = np.argsort(np.abs(speeds_m_s - start[0, SPEED]))[: len(speeds_m_s) // 4 + 1]
    powers = _speed_powers(scenario, left[None], speeds_m_s[nearest.min() : nearest.max() + 1])
    clutter = np.median(powers) / (np.log(2) * window.scale @ window.scale * len(tone))
    return Fit([replace(fit.direct.paths, clutter=float(clutter))], fit.noise)


def find_still_direct(observation: Observation, codebook: Codebook, steady: Array, noise: float, wideband: bool) -> Fit:
    """As `find_direct`, from the (N,) part of a frame that is the same in all symbols."""
    scenario = observation.scenario
    survey = Survey.of_columns(observation, steady[None], 1)
    delays_s, heights = survey.peaks(column_powers(survey.spectra))
    lags_s = geometry.wrap(delays_s - delays_s[0], observation.delay_period_s)
    rivals = (heights >= SIDELOBE * heights[0]) & (abs(lags_s) <= geometry.longest_excess_delay(scenario))
    start = np.array([[delays_s[0] + lags_s[rivals].min(), 0.0, 0.0]])
    window, free = Window.around(observation, start, 0.0, DIRECT_ROOM_CELLS), np.array([[True, True, False]])
    return Fit([Paths(window, codebook, start, free, wideband)], noise)


def ranging_of(fit: Fit) -> Ranging:
    direct_s = fit.direct.line_of_sight[DELAY] if has_direct_path(fit) else None
    return Ranging(fit.observation, fit.direct.paths.codebook, direct_s)


def direct_speed(fit: Fit) -> float:
    """The speed to start from for any other path."""
    return float(fit.direct.line_of_sight[SPEED]) if has_direct_path(fit) else 0.0


def has_direct_path(fit: Fit) -> bool:
    """Whether it stands out from the noise, and from a reflected path, which beams spread over all speeds."""
    direct, scenario = fit.direct, fit.observation.scenario
    if direct.paths.by_ris:  # the fit has reflected paths alone
        return False
    n_tries = _DIRECT_OVERSAMPLING * fit.observation.samples.size
    needed = max(fit.noise * threshold(n_tries), direct.paths.clutter * threshold(scenario.n_symbols))
    return bool(direct.energies[direct.first] > needed)


def plausible_speed(observation: Observation) -> float:
    """By how much the speeds of a user's two paths may differ."""
    scenario = observation.scenario
    return 0.0 if observation.still else min(PLAUSIBLE_SPEEDS * top_speed(scenario), speed_limit(scenario))


def has_plausible_speed(fit: Fit) -> bool:
    observation, offset_m_s = fit.observation, fit.groups[LAST].line_of_sight[SPEED] - direct_speed(fit)
    return bool(abs(offset_m_s) <= plausible_speed(observation) + cells(observation.scenario)[SPEED] / 2)


def n_speeds(fit: Fit, n_beams: float) -> float:
    """How many speeds a search must count as tried, if it ends at this fit's reflected path."""
    reach_m_s, cell_m_s = plausible_speed(fit.observation), cells(fit.observation.scenario)[SPEED]
    if not has_plausible_speed(fit):
        return n_beams / FAST_SHARE
    return min(1 + 2 * reach_m_s / cell_m_s, n_beams)


def is_detected(ranging: Ranging, fit: Fit) -> bool:
    """Whether the line of sight has more energy than noise reaches in a search over delays, speeds and directions."""
    scenario, codebook, group = fit.observation.scenario, ranging.codebook, fit.groups[LAST]
    n_delays = 2 + geometry.longest_excess_delay(scenario) * scenario.bandwidth_hz
    n_cells = n_delays if ranging.direct_delay_s is not None else scenario.n_subcarriers
    n_cells *= n_speeds(fit, len(codebook.beams))
    n_cells *= len(candidate_directions(scenario, codebook).cosines)
    return bool(group.switched[group.first] > fit.noise * threshold(n_cells))


def reflected_delays(fit: Fit) -> tuple[list[float], bool]:
    """Delays at which to look for the reflected path, given a fit of direct ones; and whether it is surely there.

    If it is, they are those of the earliest strong peak and of the highest. If not, those of the few highest.
    """
    scenario, codebook = fit.observation.scenario, fit.direct.paths.codebook
    period_s, cell_s = fit.observation.delay_period_s, 1 / scenario.bandwidth_hz
    earliest_s = fit.direct.line_of_sight[DELAY] + scenario.ris_delay_s - cell_s - FEASIBLE * scenario.ris_delay_std_s
    span_s = geometry.longest_excess_delay(scenario) + 2 * cell_s + 2 * FEASIBLE * scenario.ris_delay_std_s
    for whole in (False, True):
        survey = Survey.of(fit.remainder, whole) if whole else fit.survey
        fit.noise = survey.noise
        power, limit = survey.profile(-int(codebook.paired))
        lags_s = (survey.bin_s * np.arange(len(power)) - earliest_s) % (survey.bin_s * len(power))
        feasible = lags_s < min(span_s, period_s)
        # If far more lies where geometry allows no reflected path, the direct one is blocked.
        blocked = not has_direct_path(fit) or power.max() > max(limit, power[feasible].max() / SIDELOBE)
        delays_s, heights = survey.peaks(power, feasible | blocked)
        delays_s = earliest_s + (delays_s - earliest_s) % period_s
        if len(heights) and heights[0] > limit:
            strong = (heights > limit) & (heights - limit >= EARLIER_PEAK * (heights[0] - limit))
            lags_s = np.sort(geometry.wrap(delays_s[strong] - delays_s[0], period_s))
            aliased = blocked and fit.observation.alias_delay_s < period_s
            return (delays_s[0] + (lags_s if aliased else np.unique([lags_s[0], 0]))).tolist(), True
    return delays_s[:_N_FAINT_PEAKS].tolist() or [earliest_s + cell_s], False


def plane_path(scenario: Scenario, delay_s: float, speed_m_s: float, cosines: Array) -> Array:
    path = np.zeros(N_REFLECTED)
    path[PLANE_HAS] = delay_s, speed_m_s, *geometry.incident_cosines(scenario), *cosines
    return path


def flattened(parameters: Array) -> Array:
    """Reflected paths as plane waves."""
    return parameters * PLANE_HAS


def window_at(
    observation: Observation, codebook: Codebook, delay_s: float, speed_m_s: float, speed_reach_m_s: float
) -> Window:
    """A window around a delay that holds a path from any direction in the prior, at any speed so near this one."""
    scenario = observation.scenario
    incident = geometry.incident_cosines(scenario)
    extent = np.abs(candidate_directions(scenario, codebook).extent + incident).max(axis=0)
    spread_s = delay_spread(scenario, abs(speed_m_s) + speed_reach_m_s, extent + _ROOM_COSINE, half_duration(scenario))
    return Window(observation, delay_s, spread_s + _ROOM_CELLS / scenario.bandwidth_hz, speed_m_s)


def best_matches(filters: Array, values: Array, by_speed: Array) -> tuple[Array, Array]:
    """Each of the (S, B) filters' best match to the beams' values, and the column of `by_speed` that gives it."""
    turned = (values / (np.linalg.norm(values) + 1e-300)).astype(np.complex64)[:, None] * by_speed
    tables = (np.abs(product(filters[part], turned)) for part in pieces(len(filters), turned.shape[1], _N_FILTERS))
    found = ((table, table.argmax(axis=1)) for table in tables)
    scores, columns = zip(*((table[np.arange(len(best)), best], best) for table, best in found), strict=True)
    return np.concatenate(scores), np.concatenate(columns)


def distinct(scores: Array, cosines: Array, widths: Array, n_peaks: int) -> Iterator[int]:
    """The highest scores that are not on each other's slopes."""
    scores = scores.copy()
    for _ in range(n_peaks):
        if scores[row := int(scores.argmax())] < 0:
            return
        yield row
        scores[on_slopes(cosines, cosines[row], widths)] = -1


def at_best_delay(
    window: Window, codebook: Codebook, data: Array, path: Array, echo: bool = False
) -> tuple[Array, float]:
    """The path moved to the delay at which it explains most of the data, and the energy explained."""
    (atom,) = window.signature(codebook, path, True, [], echo) * window.time_scale
    delays_s = grid_around(window.delay_s, window.reach_s, window.cells[DELAY], _PER_DELAY_CELL)
    energies = np.abs(window.delay_factors(delays_s).conj() @ np.sum(atom.conj() * data, axis=1)) ** 2
    norm = np.linalg.norm(atom * window.scale[:, None]) ** 2 + 1e-300
    return np.array([delays_s[energies.argmax()], *path[1:]]), float(energies.max() / norm)


def twins(scenario: Scenario, codebook: Codebook, path: Array) -> list[Array]:
    """Paths in other directions that look the same at the carrier: grating lobes, and a 1-bit surface's mirror beam."""
    period = scenario.wavelength_m / scenario.spacings_m
    along_x, along_z = (sorted(range(-n, n + 1), key=abs)[:_N_TWINS] for n in (_TWIN_REACH / period).astype(int))
    shifts = [(x, z) for x in along_x for z in along_z]
    origins = [path[COSINES], -2 * path[BS_COSINES] - path[COSINES]] if codebook.binary else [path[COSINES]]
    cosines = [origin + period * np.array(shift) for origin in origins for shift in shifts][1:]
    return [with_cosines(path, pair) for pair in cosines]
