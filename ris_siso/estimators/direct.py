"""The direct path and its echoes: every path that misses the RIS. Each has a delay and a speed."""

from functools import partial

import numpy as np

from ..channel import LowRank, delay_spread, doppler_rate
from ..checks import Array
from ..codebooks import Codebook
from ..scenario import Scenario
from .fitting import Fit, fit_gains, fit_paths, refine
from .observation import Observation
from .survey import Survey, detection_threshold, take_survey
from .tones import delay_fft_size, doppler_fft_size, refine_tone, strongest_tone
from .window import Group, Window, half_duration, speed_cell

MAX_PATHS = 32
_MIN_SHARE = 0.01  # the direct path may be 20 dB below its strongest echo


def _cells(scenario: Scenario) -> Array:
    return np.array([1 / scenario.bandwidth_hz, speed_cell(scenario)])


def _atoms(scenario: Scenario, window: Window, parameters: Array) -> Array:
    """`channel.signature` and its derivatives, for many paths at once."""
    rad_per_m_s = doppler_rate(scenario, window.seen_hz)[:, None] * window.times_s
    atoms = np.empty((len(parameters), 3, *window.shape), complex)
    atoms[:, 0] = np.exp(1j * parameters[:, 1, None, None] * rad_per_m_s)
    atoms[:, 0] *= window.delay_factors(parameters[:, 0])[:, :, None] * window.time_scale
    np.multiply(atoms[:, 0], -2j * np.pi * window.offsets_hz[:, None], out=atoms[:, 1])
    np.multiply(atoms[:, 0], 1j * rad_per_m_s, out=atoms[:, 2])
    return atoms.reshape(len(parameters), 3, -1)


class DirectWindow(Window):
    """A window around some (delay, speed) points, with the fits that run in it."""

    def __init__(self, observation: Observation, points: Array, margin_cells: Array, speed_m_s: float) -> None:
        scenario = observation.scenario
        self.cells = _cells(scenario)
        centre = np.array([(points[:, 0].min() + points[:, 0].max()) / 2, speed_m_s])
        reach = np.abs(points - centre).max(axis=0) + margin_cells * self.cells
        spread_s = delay_spread(scenario, abs(speed_m_s) + reach[1], None, half_duration(scenario))
        super().__init__(observation, centre[0], reach[0], spread_s, speed_m_s, reach[1])
        self.limits = np.array([centre - reach, centre + reach])

    def fit(self, data: Array, start: Array) -> Fit:
        return fit_paths(partial(_atoms, self.scenario, self), data, start, self.cells, self.limits)

    def refit(self, data: Array, fit: Fit) -> Fit:
        start = fit_gains(fit.parameters, fit.atoms, data)
        return refine(partial(_atoms, self.scenario, self), data, start, self.cells, self.limits)


def line_of_sight(direct: Group[DirectWindow]) -> int:
    return direct.first_arrival(_MIN_SHARE)


def find_strongest(observation: Observation, codebook: Codebook) -> Group[DirectWindow]:
    """One path, started as in Algorithm 5."""
    scenario, samples = observation.scenario, observation.samples
    n_bins = doppler_fft_size(scenario.n_symbols)
    rad_per_symbol = float(doppler_rate(scenario)) * scenario.symbol_duration_s
    step_rad = strongest_tone(samples, n_bins)
    if codebook.paired and abs(step_rad) > np.pi / 2:  # that was the RIS path, which pair sums remove
        step_rad = strongest_tone(samples[:, ::2] + samples[:, 1::2], n_bins // 2) / 2
    speed_m_s = refine_tone(samples[:: max(1, len(samples) // 128)], step_rad, 0.3) / rad_per_symbol
    summed = observation.summed_at(speed_m_s)[None]
    step_rad = strongest_tone(summed, delay_fft_size(scenario))
    delay_s = -refine_tone(summed, step_rad, 0.6) / (2 * np.pi * scenario.subcarrier_spacing_hz)
    start = np.array([[delay_s, speed_m_s]])
    window = DirectWindow(observation, start, np.array([0.05, 0.05]), speed_m_s)
    found = Group(window, window.fit(window.data(), start))
    for _ in range(3):  # the start was too rough for so tight a window
        if (found.fit.parameters == found.window.limits).any():
            found = refit(observation, found, np.inf)
    return found


def refit(
    observation: Observation, direct: Group[DirectWindow], noise: float, *others: LowRank
) -> Group[DirectWindow]:
    """The same paths, fitted to the frame less the `others`."""
    window, first = direct.window, line_of_sight(direct)
    parameters = direct.fit.parameters
    at_speed_limit = parameters[first, 1] in window.limits[:, 1]
    if at_speed_limit or direct.needs_new_window(observation, first, noise):
        window = DirectWindow(observation, parameters, np.array([1.0, 0.5]), parameters[first, 1])
        return Group(window, window.fit(window.data(*others), parameters))
    return Group(window, window.refit(window.data(*others), direct.fit))


def _grow(window: DirectWindow, data: Array, fit: Fit, survey: Survey) -> Fit:
    """Add the best match to the residual, and refit all paths, while that explains more than noise would."""
    delays_s, speeds_m_s = (
        np.linspace(*window.limits[:, axis], int(np.ptp(window.limits[:, axis]) / window.cells[axis] * 3) // 2 * 2 + 3)
        for axis in range(2)
    )
    rates = doppler_rate(window.scenario, window.seen_hz) - doppler_rate(window.scenario)
    drift = np.exp(-1j * window.speed_m_s * rates[:, None] * window.times_s)
    by_delay = window.delay_factors(delays_s).conj() / np.linalg.norm(window.scale)
    by_speed = np.exp(1j * doppler_rate(window.scenario) * np.outer(speeds_m_s, window.times_s)) * window.time_scale
    by_speed = by_speed.conj().T / np.linalg.norm(window.time_scale)
    clutter = np.interp(delays_s, survey.delays_s, survey.clutter)
    threshold = detection_threshold(np.prod(np.ptp(window.limits, axis=0) / window.cells))
    while len(fit.gains) < MAX_PATHS:
        ratio = np.abs(by_delay @ (fit.residual.reshape(window.shape) * drift) @ by_speed) ** 2 / clutter[:, None]
        row, column = divmod(int(ratio.argmax()), len(speeds_m_s))
        if ratio[row, column] < 0.7 * threshold:  # off the grid, and with the others refitted, it gains more
            break
        larger = window.fit(data, np.vstack([fit.parameters, (delays_s[row], speeds_m_s[column])]))
        if fit.cost - larger.cost < threshold * clutter[row]:
            break
        fit = larger
    return fit


def prune(direct: Group[DirectWindow], noise: float) -> Group[DirectWindow]:
    """Drop paths that the others can stand in for: weak ones, and halves of a path that was split."""
    window, fit = direct.window, direct.fit
    data, allowance = fit.residual + fit.signal, detection_threshold(10) * noise
    while len(fit.gains) > 1:
        costs = fit.removal_costs
        gaps = np.linalg.norm((fit.parameters[:, None] - fit.parameters) / window.cells, axis=-1)
        crowded = (gaps < 0.3).sum(axis=1) > 1
        suspects = [i for i in np.argsort(costs) if costs[i] < allowance or crowded[i]][:4]
        smaller = (window.fit(data, np.delete(fit.parameters, i, axis=0)) for i in suspects)
        accepted = next((trial for trial in smaller if trial.cost - fit.cost < allowance), None)
        if accepted is None:
            break
        fit = accepted
    return direct if fit is direct.fit else Group(window, fit)


def resolve_echoes(
    observation: Observation, direct: Group[DirectWindow], *others: LowRank, thorough: bool
) -> tuple[Group[DirectWindow], Survey]:
    """Add echoes until a survey of the frame, less all fitted paths, shows none. Returns that survey too."""
    for remaining in range(6, -1, -1):
        parameters = direct.fit.parameters
        delay_s, speed_m_s = parameters[line_of_sight(direct)]
        residual = observation.minus(direct.term, *others)
        survey = take_survey(residual, delay_s, direct.window.speed_m_s, thorough)
        tones = survey.tones
        if not (len(tones) and remaining and len(direct) < MAX_PATHS):
            break
        points = np.vstack([parameters, np.stack([survey.delays_s[tones], survey.tone_speed_m_s[tones]], axis=1)])
        window = direct.window
        margin_cells = np.array([1.5, 1.0 if thorough else 0.4])
        inner = window.limits + np.outer([1, -1], margin_cells * window.cells / 2)
        if ((points < inner[0]) | (points > inner[1])).any():
            window = DirectWindow(observation, points, margin_cells, speed_m_s)
        data = window.data(*others)
        start = window.fit(data, parameters)
        grown = prune(Group(window, _grow(window, data, start, survey)), survey.noise)
        if len(grown) == len(direct) and start.cost - grown.fit.cost < survey.threshold * survey.noise:
            break
        direct = grown
    return direct, survey
