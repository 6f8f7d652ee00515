"""One rule for echoes of both kinds: a path is kept if the fit with it is better by more than noise could make it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from scipy import ndimage

from ...channel import BS_COSINES, BS_CURVATURE, COSINES, CURVATURE, DELAY, SPEED, delay_spread, doppler_rate
from ...checks import Array
from ...state import speed_limit, top_speed
from ..tones import column_powers, delay_fft_size, noise_quantile, taper
from . import search
from .fit import DIRECT, NUDGE, POLISH, REFLECTED, UNTANGLE, Fit, refine, rewindowed
from .grids import focused_candidates
from .misfit import misfit_level
from .model import PLANE_FREE
from .tuning import (
    ABREAST_CELLS,
    AHEAD_CELLS,
    CLEAR_ENERGY,
    CONVERGED,
    CROWD_CELLS,
    FALSE_ALARM,
    HIDING_NOISE,
    MAX_PATHS,
    MERGED_CELLS,
    NEARBY_PRICE,
    NEGLIGIBLE,
    ON_GRID_SHARE,
    REACH_CELLS,
    REFERENCE_FLOOR,
    SHARP_ENERGY,
    TOGETHER_SHARE,
    WEAKEST_FIRST,
    threshold,
)
from .window import Window, half_duration

# New paths, and the least by which they must lower the cost.
Proposal = tuple[Array, float] | None

# For direct and for reflected echoes, which cost far more to refit: the share of a new path's gain at which its fit may
# stop, since the next path will move it again, and the limit of steps.
_SLACK, _STEPS = (0.02, 0.1), (UNTANGLE, NUDGE)
_N_TURNS = 3  # of the search for direct echoes, each under a lower noise level
_N_DROPS_TRIED = 3  # the paths that are cheapest to lose
_LEAST_CROWD = 3  # a line of sight and one echo have no other order to try
_SEED_SPANS, _SEED_STEPS = np.array([1, 0.7]), 20  # of the crowd's span, as its last path may have been pushed out
_ROOM_CELLS = 1.5  # in a window, beyond the paths that it is made for
_EDGE_CELLS = 0.6, 0.3  # of delay and speed: a start keeps so far inside its window, to have room to move
_PER_DELAY_CELL, _PER_SPEED_CELL = 4, 3  # grid points, between which a peak loses under a sixth of its energy
_SIDELOBE_REACH = 21, 13  # in those points: 2.5 cells of delay and 2 of speed to each side
_SPARE_SPEED_CELLS = 8  # surveyed beyond the fastest echo, so that the median over speeds is noise in a short frame too
_ROUNDING = 1e-8  # of the highest power: what single precision and the taper leave beside it
_TOP_COSINE_SUM = 1.5  # of both ends, along each axis, for the squint of an echo from anywhere
_N_SPLIT = 8  # the nearest echoes, which are taken for merged rays


def _grow(fit: Fit, kind: int, propose: Callable[[Fit], Proposal], free: Array) -> Fit:
    """Add what is proposed and refit, for as long as that pays."""
    while len(fit.groups[kind]) < MAX_PATHS[kind] and (proposal := propose(fit)):
        (parameters, price), group = proposal, fit.groups[kind]
        paths = group.paths.plus(parameters[: MAX_PATHS[kind] - len(group)], free)
        start = rewindowed(fit.having(kind, replace(paths, ridge=fit.noise / max(group.top_energy, fit.noise))))
        larger = refine(start, max(_SLACK[kind] * (fit.cost - start.cost), CONVERGED * price), n_steps=_STEPS[kind])
        if fit.cost - larger.cost < price:
            break
        fit = larger
    return fit


def prune_direct(fit: Fit) -> Fit:
    """Drop direct paths that the others can stand in for."""
    price = NEARBY_PRICE * fit.noise
    while (n_paths := len(fit.direct)) > 1:
        costs = fit.removal_costs[:n_paths]
        for i in [i for i in np.argsort(costs)[:_N_DROPS_TRIED] if costs[i] < price]:
            smaller = fit.having(DIRECT, fit.direct.paths.only(np.arange(n_paths) != i))
            if smaller.cost - fit.cost > price:
                smaller = refine(smaller, CONVERGED * price, give_up_above=fit.cost + price, n_steps=UNTANGLE)
            if smaller.cost - fit.cost < price:
                fit = smaller
                break
        else:
            break
    return fit


def _reseeded(fit: Fit) -> Fit:
    """The fit with other paths just behind the direct one, if evenly spaced ones lead to a better account.

    Paths that are added one at a time can end in a local minimum, where strong ones nearly cancel.
    """
    direct, paths = fit.direct, fit.direct.paths
    first, price = direct.line_of_sight, NEARBY_PRICE * fit.noise
    lags = (paths.parameters[:, DELAY] - first[DELAY]) / paths.window.cells[DELAY]
    crowd = np.abs(lags) < CROWD_CELLS
    if np.sum(np.abs(lags) < CROWD_CELLS / 2) < _LEAST_CROWD:
        return fit
    # A small window that holds the crowd alone makes the tries cheap.
    window = Window.around(fit.observation, paths.parameters[crowd], paths.window.speed_m_s, _ROOM_CELLS)
    own = paths.combined(direct.gains * crowd)
    window.samples = fit.residual(window) + window.view(paths.window, own)
    members = replace(paths.only(crowd), window=window)
    best = start = Fit([members], fit.noise)
    for n_paths, span_cells in product(len(members) + np.arange(2), lags[crowd].max() * _SEED_SPANS):
        places = np.linspace(0, span_cells, n_paths)
        seeds = members.only(np.abs(lags[crowd] - places[:, None]).argmin(axis=1))  # at their neighbours' speeds
        seeds.parameters[:, DELAY] = first[DELAY] + places * window.cells[DELAY]
        trial = refine(Fit([seeds], fit.noise), NEGLIGIBLE * fit.noise, n_steps=_SEED_STEPS, rewindow=False)
        # A path more may stay for now: pruning is yet to come.
        if trial.cost + price * len(seeds) / 2 < best.cost + price * len(best.direct) / 2:
            best = trial
    if best is start:
        return fit
    better = paths.only(~crowd).plus(best.direct.parameters, best.direct.paths.free)
    better_fit = refine(rewindowed(fit.having(DIRECT, better)), fit.noise, n_steps=POLISH)
    return better_fit if better_fit.cost < fit.cost + price else fit


def _survey_direct(fit: Fit) -> tuple[Array, Array, Array]:
    """The tones that the whole residual holds, and delay by delay the level of all else: noise and reflected paths."""
    observation, paired = fit.observation, fit.direct.paths.codebook.paired
    scenario, (delay_s, speed_m_s) = observation.scenario, fit.direct.line_of_sight[:2]
    n_bins = delay_fft_size(scenario)
    bin_s = 1 / (n_bins * scenario.subcarrier_spacing_hz)
    reach_s = min(REACH_CELLS[DIRECT] / scenario.bandwidth_hz, observation.alias_delay_s / 2)
    bins = np.arange(round((delay_s - reach_s) / bin_s), round((delay_s + reach_s) / bin_s))
    rows, along = fit.remainder.tapered_spectra(n_bins, bins), taper(scenario.n_symbols)
    rows *= search.steering(scenario, scenario.times_s, np.array([speed_m_s]))
    times_s, leak = scenario.times_s, np.zeros(len(bins))
    if paired:  # sums of pairs lack the reflected paths, but a tone a cell or two from this speed sees a little of them
        leak = (2 * np.pi / scenario.n_symbols) ** 2 * column_powers(rows[::2] - rows[1::2]) / scenario.n_symbols
        rows, times_s, along = rows[::2] + rows[1::2], times_s[::2], along[::2]
    spare_m_s = _SPARE_SPEED_CELLS * fit.direct.paths.window.cells[SPEED]
    limit_m_s = min(2 * top_speed(scenario) + spare_m_s, speed_limit(scenario))
    speeds_m_s = search.speeds_between(scenario, -limit_m_s, limit_m_s, 1)
    power = np.abs((search.steering(scenario, times_s, speeds_m_s).T * along) @ rows) ** 2
    clutter = ndimage.uniform_filter1d(np.median(power, axis=0), size=3) / np.log(2) + leak
    if observation.speed_std_m_s:
        clutter = np.maximum(clutter, REFERENCE_FLOOR * fit.direct.top_energy)
    clutter = np.where(clutter > 2 * fit.noise, clutter, fit.noise)
    floor = np.maximum(threshold(power.size) * clutter, _ROUNDING * power.max())
    columns, rows = np.nonzero((power > floor) & (power == ndimage.maximum_filter(power, size=3)))
    strongest = np.argsort(-power[columns, rows])[: MAX_PATHS[DIRECT]]
    before, at, after = (np.log(power[np.clip(columns + i, 0, len(power) - 1), rows] + 1e-30) for i in (-1, 0, 1))
    between = np.clip((after - before) / (2 * (2 * at - before - after) + 1e-30), -0.5, 0.5)
    found_m_s = speed_m_s + speeds_m_s[columns] + between * (speeds_m_s[1] - speeds_m_s[0])
    tones = np.column_stack([bins[rows] * bin_s, found_m_s, 0 * rows])[strongest]
    return tones, bins * bin_s, clutter


def add_direct(fit: Fit) -> Fit:
    """With the echoes that miss the RIS."""
    for turn in range(_N_TURNS):
        fit.noise = fit.survey.noise
        tones, surveyed_s, clutter = _survey_direct(fit)
        paths, n_before = fit.direct.paths, len(fit.direct)
        known = np.vstack([paths.parameters, tones])
        if not paths.window.holds(known) or (n_before == 1 and paths.window.reach_s < paths.window.cells[DELAY]):
            window = Window.around(fit.observation, known, fit.direct.line_of_sight[SPEED], 2.0)
            fit = fit.having(DIRECT, replace(paths, window=window))
        elif turn:
            break
        held = fit.paths[1:]
        if held and paths.codebook.paired:  # the pairs keep the kinds apart, so reflected paths can wait
            fit = fit.having(REFLECTED, held[0].held)
        # An echo's acceleration is v^2 / range, too little to show unless speeds differ by several cells.
        free = np.array([True, True, np.ptp(known[:, SPEED]) > 2 * paths.window.cells[SPEED]])
        fit = _grow(fit, DIRECT, partial(_propose_direct, surveyed_s=surveyed_s, clutter=clutter), free)
        if len(fit.direct) > n_before:
            fit = prune_direct(_reseeded(refine(fit, fit.noise)))
        fit = Fit([fit.direct.paths, *held], fit.noise)
        if len(fit.direct) == n_before or fit.survey.noise > fit.noise / HIDING_NOISE:
            break
    return fit


def _propose_direct(fit: Fit, surveyed_s: Array, clutter: Array) -> Proposal:
    """The peaks of the residual in the window that are not each other's sidelobes."""
    direct, window = fit.direct, fit.direct.paths.window
    reach_s = window.reach_s - _EDGE_CELLS[DELAY] * window.cells[DELAY]
    n_between = int(2 * _PER_DELAY_CELL * reach_s / window.cells[DELAY]) + 1
    delays_s = window.delay_s + np.linspace(-reach_s, reach_s, n_between + 2)
    reach_m_s = max(window.speed_reach_m_s - _EDGE_CELLS[SPEED] * window.cells[SPEED], 0)
    speeds_m_s = search.grid_around(window.speed_m_s, reach_m_s, window.cells[SPEED], _PER_SPEED_CELL)
    rates = np.outer(doppler_rate(window.scenario, window.offsets_hz) - doppler_rate(window.scenario), window.times_s)
    still = (
        fit.residual(window) * np.exp(-1j * direct.paths.wideband * window.speed_m_s * rates) * window.time_scale.conj()
    )
    by_speed = search.steering(window.scenario, window.times_s, speeds_m_s)
    energy = np.abs(window.matched(delays_s, still) @ by_speed) ** 2
    energy /= (np.linalg.norm(window.scale) * np.linalg.norm(window.time_scale)) ** 2
    # Nothing comes before the line of sight, unless it is strong enough to be the line of sight itself.
    early = delays_s < direct.line_of_sight[DELAY] + ABREAST_CELLS * window.cells[DELAY]
    apart = np.abs(speeds_m_s - direct.line_of_sight[SPEED]) > 0.5 * window.cells[SPEED]
    before = delays_s < direct.line_of_sight[DELAY] - AHEAD_CELLS * window.cells[DELAY]
    energy[(before[:, None] | (early[:, None] & ~apart)) & (energy < WEAKEST_FIRST[DIRECT][0] * direct.top_energy)] = 0
    levels = np.maximum(np.interp(delays_s, surveyed_s, clutter), fit.noise)
    ratio, needed = energy / levels[:, None], threshold(energy.size / (_PER_DELAY_CELL * _PER_SPEED_CELL))
    found = ratio > ON_GRID_SHARE * needed
    found &= energy > TOGETHER_SHARE * energy[found].max(initial=0)
    rows, columns = np.nonzero(found & (energy == ndimage.maximum_filter(energy, _SIDELOBE_REACH)))
    if not len(rows):
        return None
    return np.column_stack([delays_s[rows], speeds_m_s[columns], 0 * rows]), float(needed * levels[rows].min())


def add_reflected(fit: Fit) -> Fit:
    """With the echoes that pass by the RIS."""
    paths, first = fit.reflected.paths, fit.reflected.line_of_sight
    cell_s, reach = paths.window.cells[DELAY], REACH_CELLS[REFLECTED]
    scenario, middle_s = fit.observation.scenario, first[DELAY] + (reach - 1) / 2 * cell_s
    squint_s = delay_spread(scenario, first[SPEED], np.full(2, _TOP_COSINE_SUM), half_duration(scenario))
    window = Window(fit.observation, middle_s, squint_s + (reach + _ROOM_CELLS) / 2 * cell_s, first[SPEED])
    direct = fit.direct.paths
    wide = Fit([direct.held if direct.codebook.paired else direct, replace(paths, window=window)], fit.noise)
    free = PLANE_FREE.copy()
    free[CURVATURE] = paths.free[fit.reflected.first, CURVATURE]
    wide = _grow(wide, REFLECTED, _propose_reflected, free)
    return fit if len(wide.reflected) == len(paths) else Fit([direct, wide.reflected.paths], fit.noise)


def _propose_reflected(fit: Fit) -> Proposal:
    """The best match to the residual, at the delay where that would pull the line of sight most."""
    paths, first = fit.reflected.paths, fit.reflected.line_of_sight
    window, codebook, scenario = paths.window, paths.codebook, paths.window.scenario
    residual, lags = fit.residual(window), np.arange(-1, REACH_CELLS[REFLECTED], 1 / _PER_DELAY_CELL)
    delays_s = first[DELAY] + lags * window.cells[DELAY]
    values = codebook.per_beam(window.delay_factors(delays_s).conj() @ residual)
    power = column_powers(values.T) / (scenario.n_symbols * (window.scale @ window.scale))
    pull = (power - fit.noise * noise_quantile(values.shape[1], FALSE_ALARM)) / np.maximum(lags, 1) ** 2
    # Energy E pulls by about sqrt(0.3 E / (diversity lag^2)) standard deviations. Half of one is let pass.
    if pull.max() * values.shape[1] / codebook.diversity < fit.noise:
        return None
    row, candidates = pull.argmax(), focused_candidates(scenario, codebook, first)
    # No echo is faster than the user, who is about as fast as the fastest path seen.
    seen_m_s = np.append(fit.direct.parameters[fit.direct.energies > CLEAR_ENERGY * fit.noise, SPEED], first[SPEED])
    reach_m_s = min(np.abs(seen_m_s).max() + np.ptp(seen_m_s), speed_limit(scenario))
    speeds_m_s = search.speeds_between(scenario, -reach_m_s, reach_m_s)
    # Within an eighth of a cell, the middle is nearer to any speed than the grid's two ends are.
    tried_m_s = speeds_m_s if reach_m_s > window.cells[SPEED] / 8 else np.zeros(1)
    by_speed = search.steering(scenario, window.times_s[:: codebook.symbols_per_beam], tried_m_s)
    scores, columns = search.best_matches(candidates.filters, values[row], by_speed)
    best = scores.argmax()
    start = search.plane_path(scenario, delays_s[row], tried_m_s[columns[best]], candidates.cosines[best])
    start[[BS_CURVATURE, CURVATURE]] = first[[BS_CURVATURE, CURVATURE]]
    # Only squint tells a path from its grating lobes. No sum of two cosines exceeds 2.
    twins = [own for own in search.twins(scenario, codebook, start) if np.hypot(*own[COSINES] + own[BS_COSINES]) <= 2]
    found = (search.at_best_delay(window, codebook, residual, path, echo=True) for path in [start, *twins])
    start, energy = max(found, key=lambda pair: pair[1])
    # What is left of other echoes at this delay is noise to this one.
    level = max(fit.noise, power[row] * (1 - scores[best] ** 2))
    price = threshold(len(scores) * len(speeds_m_s) / 4) * level  # the grid has about four points to a cell
    return (start[None], price) if energy > 0.5 * price else None


def crowding(fit: Fit) -> float:
    """By how much the variance of the direct delay grows if each near echo may be three rays that the fit has merged.

    The simplest account that leaves only noise is not always the true one, and its own covariance cannot show that.
    """
    direct = fit.direct
    if len(direct) == 1:
        return 1.0
    paths, echoes = direct.paths, np.arange(len(direct)) != direct.first
    lags = (paths.parameters[:, DELAY] - direct.line_of_sight[DELAY]) / paths.window.cells[DELAY]
    echoes = np.tile(np.argsort(np.where(echoes, np.abs(lags), np.inf))[: min(len(direct) - 1, _N_SPLIT)], 2)
    shifts = MERGED_CELLS * np.minimum(lags[echoes], 1) * np.repeat([-1, 1], len(echoes) // 2)
    # An echo that is barely resolved suggests one that is not, just behind the line of sight and at most half its size.
    nearest, sizes = echoes[0], np.abs(direct.gains[echoes])
    shifts = np.append(shifts, (MERGED_CELLS - 1) * lags[nearest])
    sizes = np.append(sizes, min(sizes[0], abs(direct.gains[direct.first]) / 2) * np.exp(-(lags[nearest] ** 2)))
    twins = paths.parameters[np.append(echoes, nearest)]
    twins[:, DELAY] += shifts * paths.window.cells[DELAY]
    atoms = replace(paths, parameters=twins, free=np.zeros(twins.shape, bool)).atoms.reshape(len(twins), -1)
    own = paths.atoms.reshape(len(paths.atoms), -1)
    owners, columns = np.nonzero(paths.free)
    # Real unknowns, each in units of what it may well be: a cell, the strongest path's gain, a twin's echo's gain.
    slopes = own[len(paths) :] * (direct.gains[owners] * paths.window.cells[columns])[:, None]
    values, hidden = own[: len(paths)] * np.abs(direct.gains).max(), atoms * sizes[:, None]
    rows = np.concatenate([slopes, values, 1j * values, hidden, 1j * hidden]).view(float)
    information = rows @ rows.T / fit.noise + np.eye(len(rows))
    (delay,) = np.flatnonzero((owners == direct.first) & (columns == DELAY))
    without, with_twins = (
        np.linalg.solve(information[:n, :n], np.eye(n)[delay])[delay] for n in (len(rows) - 2 * len(twins), len(rows))
    )
    # Each further close echo that is sharp speaks for a room of single rays.
    close = fit.removal_costs[: len(direct)][np.abs(lags) < REACH_CELLS[REFLECTED]]
    faintest = close.min() / misfit_level(fit, DIRECT)
    doubt = min(SHARP_ENERGY / faintest, 1) ** np.clip(len(close) - 2, 0, 2)
    return 1 + max(float(with_twins / without) - 1, 0) * doubt
