"""Algorithms 1-8 of Keykhosravi et al., which assume the dynamic narrowband channel.

Each step is a function of its own. Algorithm 7 is `estimate.position_estimate`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from .. import geometry
from ..channel import LowRank, delay_vector, doppler_rate, signature, slow_time_vector
from ..checks import Array
from ..codebooks import Codebook, require_even_symbols
from ..geometry import ChannelParameters
from ..products import product
from ..scenario import Scenario
from .candidates import Candidates, beamwidths
from .directions import search_directions
from .estimate import Estimate, position_estimate
from .fitting import Fit, fit_paths
from .local_response import LocalResponse
from .observation import Observation, sampled_symbols
from .tones import (
    delay_fft_size,
    doppler_fft_size,
    has_clear_peak,
    noise_quantile,
    peak_near_zero,
    peak_step,
    power_spectrum,
    refine_pair_tone,
    refine_tone,
    strongest_tone,
)

DIRECT_CODE, REFLECTED_CODE = (1, 1), (1, -1)
MAX_UNEXPLAINED = 0.25
"""The share of a path's energy that may be left at its delay. Squint and drift at Table I leave a few per cent."""


class DirectPath(NamedTuple):
    gain: complex
    speed_m_s: float
    delay_s: float


class ReflectedPath(NamedTuple):
    cosines: Array
    speed_m_s: float
    delay_s: float


def match(frame: Array, code: tuple[complex, complex]) -> Array:
    """Algorithm 1: combine each pair of symbols with a two-chip code, (N, L) -> (N, L / 2)."""
    first, second = frame[:, ::2], frame[:, 1::2]
    if tuple(code) in (DIRECT_CODE, REFLECTED_CODE):
        return first + second if code[1] == 1 else first - second
    return code[0] * first + code[1] * second


def _rad_per_pair(scenario: Scenario) -> float:
    """Phase from one pair of symbols to the next, at 1 m/s."""
    return 2 * scenario.symbol_duration_s * float(doppler_rate(scenario))


def _rad_per_subcarrier(scenario: Scenario) -> float:
    """Phase from one subcarrier to the next, at 1 s of delay."""
    return -2 * np.pi * scenario.subcarrier_spacing_hz


def velocity_spectrum(matched: Array, scenario: Scenario) -> tuple[Array, Array]:
    """The speeds that Algorithm 2 tries, in m/s, and the power at each."""
    n_bins = doppler_fft_size(matched.shape[1])
    speeds_m_s = 2 * np.pi * fft.fftfreq(n_bins) / _rad_per_pair(scenario)
    return fft.fftshift(speeds_m_s), fft.fftshift(power_spectrum(matched, n_bins))


def coarse_velocity(matched: Array, scenario: Scenario) -> float:
    """Algorithm 2: the peak of `velocity_spectrum`, within +/- lambda / (4 Tsym)."""
    return strongest_tone(matched, doppler_fft_size(matched.shape[1])) / _rad_per_pair(scenario)


def fine_velocity(matched: Array, scenario: Scenario, speed_m_s: float) -> float:
    """The refinement of Algorithm 2: the same power, maximized off the grid."""
    return refine_tone(matched, speed_m_s * _rad_per_pair(scenario), 0.4) / _rad_per_pair(scenario)


def delay_profile(columns: Array, scenario: Scenario) -> tuple[Array, Array]:
    """The delays that Algorithm 3 tries, in seconds, and the power at each, for (N,) or (N, T) data."""
    n_bins = delay_fft_size(scenario)
    power = power_spectrum(np.atleast_2d(columns.T).conj(), n_bins)
    return np.arange(n_bins) / (n_bins * scenario.subcarrier_spacing_hz), power


def coarse_delay(columns: Array, scenario: Scenario) -> float:
    """Algorithm 3: the peak of `delay_profile`, in [0, 1 / df)."""
    step_rad = strongest_tone(np.atleast_2d(columns.T), delay_fft_size(scenario))
    return step_rad / _rad_per_subcarrier(scenario) % (1 / scenario.subcarrier_spacing_hz)


def fine_delay(columns: Array, scenario: Scenario, delay_s: float) -> float:
    """The refinement of Algorithm 3: the same power, maximized off the grid."""
    rate = _rad_per_subcarrier(scenario)
    return refine_tone(np.atleast_2d(columns.T), delay_s * rate, 0.6) / rate


def coarse_velocity_angle(
    per_beam: Array,
    scenario: Scenario,
    codebook: Codebook,
    candidates: Candidates | None = None,
    expected_m_s: float = 0.0,
) -> tuple[float, Array]:
    """Algorithm 4: the speed and the departure cosines, among the candidates, that best match the beams.

    The search is quicker if the speed is near the one expected.
    """
    peak = search_directions(scenario, codebook, per_beam, candidates=candidates, expected_m_s=expected_m_s)[0]
    return peak.speed_m_s, peak.cosines


def fine_velocity_angle(
    per_beam: Array,
    scenario: Scenario,
    codebook: Codebook,
    speed_m_s: float,
    cosines: Array,
    response: LocalResponse | None = None,
) -> tuple[float, Array]:
    """The refinement of Algorithm 4, over speed and direction at once. `response` can be reused."""
    (found,) = _fit_beams(per_beam, scenario, speed_m_s, cosines, response or LocalResponse(codebook)).parameters
    return float(found[0]), found[1:]


def _fit_beams(per_beam: Array, scenario: Scenario, speed_m_s: float, cosines: Array, response: LocalResponse) -> Fit:
    incident = geometry.incident_cosines(scenario)
    times_s, at_carrier = 2 * scenario.symbol_duration_s * np.arange(len(per_beam)), np.zeros(1)

    def model(parameters: Array) -> Array:
        cosine_sum = incident + parameters[0, 1:]
        return signature(scenario, at_carrier, times_s, parameters[0, 0], cosine_sum, response, True)[None, :, 0]

    cells = np.array([2 * np.pi / (_rad_per_pair(scenario) * len(per_beam)), *beamwidths(scenario)])
    return fit_paths(model, per_beam.astype(complex), np.array([[speed_m_s, *cosines]]), cells)


def _direct_signature(observation: Observation, delay_s: float) -> Array:
    amplitudes = 1.0 if observation.amplitudes is None else observation.amplitudes
    return amplitudes * delay_vector(observation.scenario, delay_s)


def direct_path(observation: Observation) -> DirectPath:
    """Algorithm 5. A sample of the subcarriers gives the coarse speed, if its peak is clear."""
    scenario, samples = observation.scenario, observation.samples
    n_bins = doppler_fft_size(scenario.n_symbols // 2)
    sums = match(samples[:: len(samples) // 64 or 1], DIRECT_CODE)
    if not has_clear_peak(power := power_spectrum(sums, n_bins), sums):
        power = power_spectrum(match(samples, DIRECT_CODE), n_bins)
    step_rad, summed = refine_pair_tone(samples, peak_step(power, between_bins=True))
    speed_m_s = step_rad / _rad_per_pair(scenario)
    summed = observation.summed_at(speed_m_s) if observation.removed else summed
    summed = observation.with_ici(summed.astype(np.complex64), -speed_m_s)
    delay_s = fine_delay(summed, scenario, coarse_delay(summed, scenario))
    expected = _direct_signature(observation, delay_s)
    gain = np.vdot(expected, summed) / (np.vdot(expected, expected) * scenario.n_symbols)
    return DirectPath(complex(gain), speed_m_s, delay_s)


def without_direct_path(observation: Observation, path: DirectPath) -> Observation:
    """Line 2 of Algorithm 8."""
    left = observation.with_ici(_direct_signature(observation, path.delay_s).astype(np.complex64), path.speed_m_s)
    right = path.gain * slow_time_vector(observation.scenario, path.speed_m_s)
    return observation.minus(LowRank(left[None], right[None].astype(np.complex64)))


def matched_reflection(observation: Observation) -> Array:
    """`match` with the reflected path's code, on what is left of the frame."""
    matched = match(observation.samples, REFLECTED_CODE)
    for left, right in observation.removed:
        matched -= product(left.T, match(right, REFLECTED_CODE))
    return matched


class _NearDelay:
    """The frame on a few probes around a delay. The interference of one speed is undone on them, not on the frame."""

    def __init__(self, observation: Observation, delay_s: float, reach_cells: float, speed_m_s: float) -> None:
        self.scenario, self.delay_s, self.speed_m_s = observation.scenario, delay_s, speed_m_s
        self.reach_s = reach_cells / self.scenario.bandwidth_hz
        self.rule, probes = observation.delay_probes(delay_s, self.reach_s, speed_m_s, 1e-3)
        # What is left along the tones that were removed is read in the same pass, for the test of fit.
        both = observation.along_subcarriers(np.concatenate([probes, *(term.left for term in observation.removed)]))
        self.projected, self.at_removed = both[: len(probes)], both[len(probes) :]

    def matched(self, speed_m_s: float) -> Array:
        return match(self.projected * slow_time_vector(self.scenario, -speed_m_s), REFLECTED_CODE)

    def fine_delay(self, matched: Array) -> float:
        rate = _rad_per_subcarrier(self.scenario)
        return self.delay_s + peak_near_zero(self.rule, matched, abs(rate) * self.reach_s) / rate

    def per_beam(self, matched: Array, delay_s: float) -> Array:
        """In these, noise has twice its variance."""
        step_rad, scale = _rad_per_subcarrier(self.scenario) * (delay_s - self.delay_s), self.rule.scale
        return (scale / np.sqrt(scale @ scale) * np.exp(-1j * step_rad * self.rule.nodes)) @ matched


def _coarse_reflected_delay(observation: Observation, speed_m_s: float) -> tuple[float, _NearDelay, float]:
    """Algorithm 3, on a sample of the pairs if its peak is clear; the frame around that delay; the noise's variance."""
    scenario = observation.scenario
    sample = match(observation.columns(sampled_symbols(scenario.n_symbols)).T, REFLECTED_CODE).T
    power = power_spectrum(sample, delay_fft_size(scenario))
    median = float(np.partition(power, len(power) // 2)[len(power) // 2])  # it ignores paths
    noise = median / (2 * len(sample) * noise_quantile(len(sample), 0.5) * observation.n_used)
    if scenario.n_symbols >= 128 and has_clear_peak(power, sample):
        delay_s, closer_s = (peak_step(power, between) / _rad_per_subcarrier(scenario) for between in (False, True))
        return delay_s, _NearDelay(observation, closer_s, 0.079, speed_m_s), noise  # as far as three probes reach
    delay_s = coarse_delay(matched_reflection(observation), scenario)
    return delay_s, _NearDelay(observation, delay_s, 0.6, speed_m_s), noise


class _Reflection(NamedTuple):
    """The result of Algorithm 6, and what the test of fit needs."""

    path: ReflectedPath
    beams: Fit | None
    near: _NearDelay
    noise_variance: float


def _reflection(
    observation: Observation, codebook: Codebook, n_iterations: int, candidates: Candidates | None, expected_m_s: float
) -> _Reflection:
    scenario, response, fit = observation.scenario, LocalResponse(codebook), None
    delay_s, near, noise = _coarse_reflected_delay(observation, expected_m_s)
    per_beam, stale = near.per_beam(near.matched(0.0), delay_s), False
    speed_m_s, cosines = coarse_velocity_angle(per_beam, scenario, codebook, candidates, expected_m_s)
    for _ in range(n_iterations):
        near = _NearDelay(observation, delay_s, 0.6, speed_m_s) if stale else near
        delay_s = near.fine_delay(matched := near.matched(speed_m_s))
        fit = _fit_beams(near.per_beam(matched, delay_s), scenario, 0.0, cosines, response)
        change_m_s, cosines = float(fit.parameters[0, 0]), fit.parameters[0, 1:]
        speed_m_s += change_m_s
        # The frame is read again if the delay has left the probes, or their speed is off by what matters in this noise.
        bias_cells = observation.ici_bias_cells(delay_s, speed_m_s - near.speed_m_s)
        biased = bias_cells > 2e-6 and bias_cells**2 * fit.energies[0] > 0.01 * noise
        stale = biased or abs(delay_s - near.delay_s) > 0.99 * near.reach_s
        if not stale and abs(change_m_s) * _rad_per_pair(scenario) < 1e-3:
            break
    return _Reflection(
        ReflectedPath(cosines, speed_m_s, delay_s % (1 / scenario.subcarrier_spacing_hz)), fit, near, noise
    )


def reflected_path(
    observation: Observation, codebook: Codebook, n_iterations: int = 3, candidates: Candidates | None = None
) -> ReflectedPath:
    """Algorithm 6, with the paper's option of stopping once the speed has settled."""
    return _reflection(observation, codebook, n_iterations, candidates, 0.0).path


def _misfit(remainder: Observation, direct: DirectPath, reflection: _Reflection) -> str:
    """What is wrong, if the two paths leave much at their delays unexplained. `remainder` lacks the direct one."""
    scenario, n_pairs, beams = remainder.scenario, remainder.scenario.n_symbols // 2, reflection.beams
    allowed = 1.2 * reflection.noise_variance * n_pairs * noise_quantile(n_pairs, 1e-6)  # 20 % for that level's error
    norm = float(np.linalg.norm(remainder.removed[-1].left))
    left = match(reflection.near.at_removed[-1:] * slow_time_vector(scenario, -direct.speed_m_s), DIRECT_CODE) / norm
    if np.vdot(left, left).real / 2 - allowed > MAX_UNEXPLAINED * abs(direct.gain * norm) ** 2 * scenario.n_symbols:
        return 'the direct path is not one steady tone; check the oscillator, or use method "wideband"'
    if beams and beams.cost / 2 - allowed > MAX_UNEXPLAINED * beams.energies[0] / 2:
        return 'no plane wave explains the reflected path; check the profiles, or use method "wideband"'
    return ""


def estimate(observation: Observation, codebook: Codebook, candidates: Candidates | None = None) -> Estimate:
    """Algorithm 8, and then our test of its fit. It searches a grid of directions, unless given other `candidates`."""
    scenario = observation.scenario
    if observation.weights is not None or scenario.symbol_times_s is not None:
        raise ValueError(
            'method "paper" needs evenly spaced symbols that all use the same subcarriers; use method "wideband"'
        )
    require_even_symbols(scenario)
    if not codebook.paired:
        raise ValueError(
            'method "paper" separates the two paths by adding and subtracting symbols, so it needs profiles '
            'in +/- pairs, and these are not; use method "wideband"'
        )
    direct = direct_path(observation)
    remainder = without_direct_path(observation, direct)
    reflection = _reflection(remainder, codebook, 3, candidates, direct.speed_m_s)
    reflected = reflection.path
    angles_rad = geometry.angles(geometry.direction_from_cosines(reflected.cosines))
    channel = ChannelParameters(direct.delay_s, reflected.delay_s, *angles_rad, direct.speed_m_s, reflected.speed_m_s)
    result = position_estimate(scenario, channel, observation.delay_period_s)
    if problem := _misfit(remainder, direct, reflection):
        return replace(result, reliable=False, problems=(*result.problems, problem))
    return result
