"""Real radios: the direct path as each symbol's reference of phase, gain and timing.

Phase noise, jumps between packets and an oscillator's offset act on all paths alike. Dividing them out, as the direct
path shows them, leaves the frame of an ideal radio in which the direct path stands still.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial
from scipy import fft

from ... import geometry
from ...channel import DELAY, apply_ici, delay_vector, doppler_rate
from ...checks import Array
from ...quadrature import centred
from ...scenario import Scenario
from ...state import TOP_SPEED_M_S, speed_limit
from ...wavefront import unit_phasors
from ..observation import Observation, sampled_symbols
from ..tones import delay_fft_size, taper
from .fit import DIRECT, Fit
from .misfit import excess
from .search import direct_speed
from .tuning import (
    DRIFT_ERROR,
    HARMLESS_BIAS_CELLS,
    NEARLY_ALL,
    ROUGH_SUMS,
    STEADY_PHASE_RAD,
    SURE,
    WEAKEST_FIRST,
    threshold,
)

_EDGE_SUBCARRIERS, _MOST_LOST = 8, 32  # given up at each edge, but no more than one in so many
_NOISE_STRIDE = 16  # every such bin is enough for a median
_LEAST_SYMBOLS = 4  # for a line through their delays, and its scatter
_LEAST_GAIN = 0.1  # of the usual one: a fainter symbol is mostly noise, and is not raised to the rest
_LEAST_STD_M_S = 1e-3  # zero would say that there is no reference
_MAX_STEP_CELLS = 0.3  # of a symbol's timing, over which one linear step holds


def _earliest_delays(observation: Observation, symbols: Array) -> Array:
    """In each of these symbols on its own, the delay of the earliest peak that is not too weak for a line of sight."""
    scenario, n_bins = observation.scenario, delay_fft_size(observation.scenario)
    bin_s = 1 / (n_bins * scenario.subcarrier_spacing_hz)
    hann = np.hanning(scenario.n_subcarriers + 2)[1:-1].astype(np.float32)  # sidelobes 31 dB down
    heights = np.abs(fft.ifft(observation.columns(symbols) * hann, n_bins, overwrite_x=True))
    # Further ahead than a quarter of the period, a peak may as well be an alias of a late one.
    n_before = int(min(geometry.longest_excess_delay(scenario), observation.alias_delay_s / 4) / bin_s) + 2
    bins = heights.argmax(axis=1)[:, None] + np.arange(-n_before, 2)
    near = np.take_along_axis(heights, bins % n_bins, axis=1)
    before, at, after = near[:, :-2], near[:, 1:-1], near[:, 2:]
    noise_level = np.median(heights[:, ::_NOISE_STRIDE]) * np.sqrt(threshold(bins.size) / np.log(2))
    needed = np.minimum(np.maximum(WEAKEST_FIRST[DIRECT][0] ** 0.5 * at[:, -1:], noise_level), at[:, -1:])
    chosen = np.arange(len(symbols)), ((at >= before) & (at >= after) & (at >= needed)).argmax(axis=1)
    before, at, after = (np.log(part[chosen] + 1e-30) for part in (before, at, after))
    delays_s = bin_s * (bins[:, 1:-1][chosen] + (after - before) / (2 * (2 * at - before - after) + 1e-30))
    middle_s = (
        np.angle(np.exp(2j * np.pi * delays_s / observation.alias_delay_s).sum())
        * observation.alias_delay_s
        / (2 * np.pi)
    )
    middle_s += observation.alias_delay_s * np.round((delays_s[0] - middle_s) / observation.alias_delay_s)
    return middle_s + geometry.wrap(delays_s - middle_s, observation.alias_delay_s)


def _drift(scenario: Scenario, symbols: Array, delays_s: Array) -> tuple[float, float]:
    """The speed that a line through these delays gives, and its standard deviation."""
    times_s = scenario.times_s[symbols] - scenario.times_s[symbols].mean()
    lengths_m = scenario.light_speed_m_s * (delays_s - delays_s.mean())
    slope = times_s @ lengths_m / (times_s @ times_s)
    return float(-slope), float(
        np.linalg.norm(lengths_m - slope * times_s) / np.linalg.norm(times_s) / np.sqrt(max(len(symbols) - 2, 1))
    )


def _heard(observation: Observation, symbols: Array) -> Array:
    return symbols if observation.symbol_amplitudes is None else symbols[observation.symbol_amplitudes[symbols] > 0]


def _outruns_users(observation: Observation, delay_s: float) -> bool:
    """Whether the phase at this delay turns steadily, by more from symbol to symbol than any speed that is sought."""
    tone = delay_vector(observation.scenario, delay_s) * (
        1 if observation.amplitudes is None else observation.amplitudes
    )
    (values,) = observation.along_subcarriers(tone[None].astype(np.complex64))
    before, after = (part[values[:-1] * values[1:] != 0] for part in (values[:-1], values[1:]))
    step = np.vdot(before, after)
    return bool(step.real < 0 and abs(step) > NEARLY_ALL * np.linalg.norm(before) * np.linalg.norm(after))


def is_unsteady(fit: Fit) -> bool:
    """Whether the direct path's phase and delay do not move as one user's, or what is left of it is spread over all
    speeds.

    Echoes are a few lines among the speeds, and with pairs, reflected paths show in the differences far more than in
    the sums. A radio's faults are in both.
    """
    observation, delay_s, speed_m_s = fit.observation, fit.direct.line_of_sight[DELAY], direct_speed(fit)
    scenario, symbols = observation.scenario, _heard(observation, sampled_symbols(observation.scenario.n_symbols))
    if len(symbols) >= _LEAST_SYMBOLS:
        found_s = _earliest_delays(observation, symbols)
        drift_m_s, std_m_s = _drift(scenario, symbols, found_s)
        if abs(drift_m_s) > max(NEARLY_ALL * speed_limit(scenario), SURE * std_m_s):
            return True
        lags_behind = abs(speed_m_s) > max(TOP_SPEED_M_S, 2 * abs(drift_m_s), abs(drift_m_s) + SURE * std_m_s)
        if lags_behind and fit.direct.paths.wideband:  # the paper's narrowband channel has no drift
            return True
        if _outruns_users(observation, float(np.median(found_s))):
            return True
    tone = delay_vector(scenario, delay_s) * (1 if observation.amplitudes is None else observation.amplitudes)
    probes = np.array([tone, tone * centred(len(tone))])  # phase and gain move the first, and timing the second
    probes = observation.with_ici(probes / np.linalg.norm(probes, axis=1)[:, None], speed_m_s)
    left = fit.remainder.along_subcarriers(probes.astype(np.complex64))
    left *= np.exp(-1j * doppler_rate(scenario) * speed_m_s * scenario.times_s)
    ramp = scenario.times_s - scenario.times_s.mean()
    drifting = abs(left[1] @ ramp) ** 2 / (ramp @ ramp)  # what another drift of the delay would explain
    if drifting > 2 * threshold(1) * fit.noise and fit.direct.paths.wideband:
        leak = apply_ici(scenario, tone[None], speed_m_s, derivative=True)[0]  # and what its interference would
        leak -= probes.T @ (probes.conj() @ leak)
        leaking = abs(np.vdot(leak, fit.remainder.summed_at(speed_m_s))) ** 2 / (np.vdot(leak, leak).real * len(ramp))
        if drifting + leaking > NEARLY_ALL * excess(fit, DIRECT):
            return True
    halves = np.array([left[:, :-1:2] + code * left[:, 1::2] for code in (1, -1)]) / np.sqrt(2)
    n_pairs = halves.shape[-1]
    sums, differences = np.median(np.abs(fft.fft(halves * taper(n_pairs))) ** 2, axis=-1) / np.log(2)
    # The median of n tapered powers scatters by about 2 / sqrt(n); this allows it five times that.
    rough = sums > fit.noise * (1 + 10 / np.sqrt(n_pairs))
    return bool(np.any(rough & (sums > ROUGH_SUMS * differences * fit.direct.paths.codebook.paired)))


def _without_interference(observation: Observation, speed_m_s: float) -> Observation:
    """An offset pushes subcarriers out of the band at one edge and leaves others empty at the other. What a rough
    speed leaves of the interference lies at the edges too, so they are given up."""
    scenario = observation.scenario
    n_shifted = abs(speed_m_s) / (scenario.wavelength_m * scenario.subcarrier_spacing_hz)
    n_lost = min(int(n_shifted) + _EDGE_SUBCARRIERS, scenario.n_subcarriers // _MOST_LOST)
    kept = np.pad(np.ones(scenario.n_subcarriers - 2 * n_lost, np.float32), n_lost)
    undone = apply_ici(scenario, observation.samples.T, -speed_m_s) * kept
    return replace(observation.rewritten(undone.T), amplitudes=kept.astype(float))


def _toward_trend(values: Array, variances: Array, times_s: Array, degree: int) -> tuple[Array, float]:
    """Measurements drawn toward their trend as far as noise explains their scatter, and the share of it they keep."""
    trend = Polynomial.fit(times_s, values, min(degree, len(values) - 1), w=variances**-0.5)(times_s)
    scatter = max(np.average((values - trend) ** 2 - variances, weights=variances**-2.0), 0)
    kept = scatter / (scatter + variances)
    return trend + kept * (values - trend), float(kept.mean())


@dataclass(frozen=True, eq=False)
class Reference:
    """What the radio did to each symbol."""

    source: Observation
    gains: Array  # (L,) complex
    lags_s: Array  # (L,)
    measured: "Reference | None" = None  # before smoothing, which hides how well the speed is known
    noise_share: float = 1.0  # of the measurements' noise, after smoothing
    among_echoes: bool = False  # which beat, and so can feign a drift

    @classmethod
    def of(cls, observation: Observation) -> "Reference":
        """A first one, from each symbol's earliest peak."""
        scenario, symbols = observation.scenario, _heard(observation, np.arange(observation.scenario.n_symbols))
        found_s = _earliest_delays(observation, symbols)
        speed_m_s, std_m_s = _drift(scenario, symbols, found_s)
        # Under pilots, `observe` has undone the interference.
        if observation.amplitudes is not None or abs(speed_m_s) <= SURE / 2 * std_m_s:
            return cls._at(observation, symbols, found_s)
        reference = cls._at(_without_interference(observation, speed_m_s), symbols, found_s)
        if observation.ici_bias_cells(found_s.mean(), std_m_s) > HARMLESS_BIAS_CELLS:  # the phases may know better
            return cls._at(_without_interference(observation, reference._speed()[0]), symbols, found_s)
        return reference

    @classmethod
    def _at(cls, observation: Observation, symbols: Array, found_s: Array) -> "Reference":
        scenario = observation.scenario
        lags_s = np.zeros(scenario.n_symbols)
        lags_s[symbols] = found_s - found_s.mean()
        aligned = cls(observation, np.ones(scenario.n_symbols), lags_s).applied(observation.samples)
        tone = delay_vector(scenario, -found_s.mean()) * (
            1 if observation.amplitudes is None else observation.amplitudes
        )
        gains = np.ones(scenario.n_symbols, complex)
        gains[symbols] = (tone.astype(np.complex64) @ aligned)[symbols]
        if observation.symbol_amplitudes is not None:
            gains[symbols] /= observation.symbol_amplitudes[symbols]
        gains[symbols] /= np.sqrt(np.mean(np.abs(gains[symbols]) ** 2)) + 1e-300
        return cls(observation, gains, lags_s)

    def applied(self, samples: Array) -> Array:
        scenario = self.source.scenario
        offsets_hz = (scenario.subcarrier_spacing_hz * centred(scenario.n_subcarriers)).astype(np.float32)
        undoing = unit_phasors(np.outer(offsets_hz, (2 * np.pi * self.lags_s).astype(np.float32)))
        undoing *= (self.gains.conj() / np.maximum(np.abs(self.gains), _LEAST_GAIN) ** 2).astype(np.complex64)
        undoing *= samples
        return undoing

    def _speed(self) -> tuple[float, float, float]:
        """The speed that goes with this reference, its standard deviation, and that of the mean delay."""
        scenario, symbols = self.source.scenario, _heard(self.source, np.arange(len(self.gains)))
        speed_m_s, std_m_s = _drift(scenario, symbols, self.lags_s[symbols])
        delay_std_s = float(std_m_s * scenario.times_s[symbols].std() / scenario.light_speed_m_s)
        # If the phase holds from symbol to symbol, it gives the speed far better than the drift does.
        rad_per_m_s = doppler_rate(scenario) * np.diff(scenario.times_s[symbols])
        gains = self.gains[symbols]
        steps = gains[1:] * gains[:-1].conj() * np.exp(-1j * rad_per_m_s * speed_m_s)
        common_rad = np.angle(steps.sum())
        steps_rad = np.angle(steps * np.exp(-1j * common_rad))
        by_phase_m_s = float(np.sqrt(len(steps)) * steps_rad.std() / rad_per_m_s.sum())
        change_m_s = (common_rad + steps_rad).sum() / rad_per_m_s.sum()
        # A phase that the radio adds to each symbol, as in 5G, is no speed.
        agrees = abs(change_m_s) < SURE * std_m_s + DRIFT_ERROR * abs(speed_m_s)
        agrees |= self.among_echoes and abs(speed_m_s + change_m_s) < max(TOP_SPEED_M_S, 2 * abs(speed_m_s))
        if agrees and steps_rad.std() < STEADY_PHASE_RAD and by_phase_m_s < std_m_s < 0.5 / rad_per_m_s.max():
            speed_m_s, std_m_s = speed_m_s + change_m_s, by_phase_m_s
        return speed_m_s, std_m_s, delay_std_s

    def steadied(self) -> Observation:
        """The frame with all that taken out, and the speed that went with it."""
        speed_m_s, std_m_s, delay_std_s = (self.measured or self)._speed()
        result = self.source.rewritten(self.applied(self.source.samples))
        std_m_s = max(std_m_s, _LEAST_STD_M_S)
        result = replace(result, speed_m_s=speed_m_s, speed_std_m_s=std_m_s, delay_std_s=delay_std_s)
        return replace(result, reference_noise_share=self.noise_share)

    def improved(self, fit: Fit) -> "Reference":
        """One Gauss-Newton step for each symbol, against all the fitted paths."""
        scenario, model = self.source.scenario, fit.frame
        offsets_hz = (scenario.subcarrier_spacing_hz * centred(scenario.n_subcarriers)).astype(np.float32)
        products, powers = model.conj() * (fit.observation.samples - model), model.real**2 + model.imag**2
        totals = powers.sum(axis=0) + 1e-30
        errors, centres_hz = products.sum(axis=0) / totals, offsets_hz @ powers / totals
        spreads = np.maximum(offsets_hz**2 @ powers - totals * centres_hz**2, 1e-30)
        lags_s = -((offsets_hz.astype(np.complex64) @ products).imag - centres_hz * totals * errors.imag) / (
            2 * np.pi * spreads
        )
        lags_s = np.clip(lags_s, -_MAX_STEP_CELLS / scenario.bandwidth_hz, _MAX_STEP_CELLS / scenario.bandwidth_hz)
        factors = (1 + errors) * np.exp(2j * np.pi * centres_hz * lags_s)
        measured = Reference(self.source, self.gains * factors, self.lags_s + lags_s, among_echoes=len(fit.direct) > 1)
        return measured._smoothed(fit.noise / (2 * totals), fit.noise / (2 * (2 * np.pi) ** 2 * spreads))

    def _smoothed(self, gain_variances: Array, lag_variances_s2: Array) -> "Reference":
        """What did not jump need not be measured anew in each symbol, which would add its noise to the frame."""
        heard = _heard(self.source, np.arange(len(self.gains)))
        times_s, variances = self.source.scenario.times_s[heard], gain_variances[heard].astype(float)
        gains, lags_s = self.gains.copy(), self.lags_s.copy()
        turning = np.exp(1j * doppler_rate(self.source.scenario) * self._speed()[0] * times_s)
        steps = gains[heard][1:] * gains[heard][:-1].conj() * turning[:-1] / turning[1:]
        turning *= np.exp(1j * np.angle(steps.sum()) * np.arange(len(heard)))
        logs = np.log(gains[heard] / turning + 1e-30)
        sizes, of_size = _toward_trend(logs.real, variances, times_s, 0)
        phases_rad, of_phase = _toward_trend(np.unwrap(logs.imag), variances, times_s, 2)
        lags_s[heard], of_lag = _toward_trend(lags_s[heard], lag_variances_s2[heard].astype(float), times_s, 1)
        gains[heard] = turning * np.exp(sizes + 1j * phases_rad)
        return Reference(self.source, gains, lags_s, self, (of_size + of_phase + of_lag) / 3)
