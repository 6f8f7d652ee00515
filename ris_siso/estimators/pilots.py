"""Taking the pilots out of a frame, after undoing the inter-carrier interference that mixes them."""

from functools import partial

import numpy as np
import scipy  # loads `optimize` on first use, as it is slow to import
from scipy import fft

from ..channel import apply_ici, doppler_rate
from ..checks import Array
from ..scenario import Scenario
from ..state import MAX_OSCILLATOR_PPM, speed_per_ppm
from .tones import delay_fft_size, doppler_fft_size, refine_tone, strongest_tone, taper


def _speed_across_symbols(scenario: Scenario, samples: Array) -> float:
    """The strongest path's speed, from its phase from pair to pair."""
    pair_sums = samples[:, :-1:2] + samples[:, 1::2]  # drops a reflected path that comes in +/- pairs
    step_rad = refine_tone(pair_sums, strongest_tone(pair_sums, doppler_fft_size(pair_sums.shape[1])), 0.5)
    return step_rad / (2 * scenario.symbol_duration_s * float(doppler_rate(scenario)))


class _Symbols:
    """A few symbols, which show the inter-carrier interference. That needs no phase to hold between them."""

    def __init__(self, scenario: Scenario, rows: Array, factors: Array) -> None:
        self.scenario, self.rows, self.factors = scenario, rows, factors
        self.subcarrier_m_s = scenario.wavelength_m * scenario.subcarrier_spacing_hz
        self.n_bins = 2 * delay_fft_size(scenario)

    def profiles(self, speed_m_s: float) -> Array:
        return np.abs(fft.ifft(apply_ici(self.scenario, self.rows, -speed_m_s) * self.factors, self.n_bins)) ** 2

    def gathered(self, speed_m_s: float, total: float | None = None) -> float:
        """The share of the energy at one delay, once that speed's interference is undone."""
        power = self.profiles(speed_m_s)
        return float(power.max(axis=1).sum() / ((total or power.sum()) + 1e-30))

    def beats(self, share: float, other: float) -> bool:
        """Whether it is more by what neither noise nor echoes at other speeds could explain."""
        return share > 1.003 * other and (share - other) * self.n_bins * len(self.rows) > 30 * (1 - other)

    def speed(self, guess_m_s: float, total: float | None = None) -> float:
        """The one that gathers most, up to several subcarriers away. `guess_m_s` stands unless it is beaten."""
        gathered, step_m_s = partial(self.gathered, total=total), self.subcarrier_m_s
        reach = min(int(2.2 * MAX_OSCILLATOR_PPM * speed_per_ppm(self.scenario) / step_m_s) + 1, 100)
        best_m_s = max([guess_m_s, *np.arange(-reach, reach + 1) * step_m_s / 2], key=gathered)
        bounds = best_m_s - step_m_s / 3, best_m_s + step_m_s / 3
        found = scipy.optimize.minimize_scalar(
            lambda v: -gathered(v), bounds=bounds, options={"xatol": 1e-3 * step_m_s}
        )
        return float(found.x) if self.beats(-found.fun, gathered(guess_m_s)) else guess_m_s

    def nearest_alias(self, speed_m_s: float) -> float:
        """The lowest speed, whole subcarriers from this one, that still shows a path. A higher one may show another
        user's."""
        n_steps = round(speed_m_s / self.subcarrier_m_s)
        aliases_m_s = speed_m_s - self.subcarrier_m_s * np.linspace(n_steps, 0, abs(n_steps) + 1)
        by_noise = 3 * np.log(self.n_bins) / self.n_bins
        return next((float(v) for v in aliases_m_s if self.gathered(v) > by_noise), speed_m_s)

    def leave_unused_empty(self, speed_m_s: float) -> bool:
        """Whether the elements without pilots then hold no more than the others do beside their paths."""
        if (used := self.factors != 0).all():
            return True
        undone, factors = apply_ici(self.scenario, self.rows, -speed_m_s), self.factors * taper(used.shape[1])
        noise = (
            np.median(np.abs(fft.fft(undone * factors)) ** 2) * len(used) / (np.log(2) * np.vdot(factors, factors).real)
        )
        powers = np.abs(undone) ** 2
        return bool(powers[~used].mean() < 3 * noise + 0.01 * powers[used].mean())  # paths of other speeds leak too


def _without_interference(scenario: Scenario, samples: Array, equalizer: Array, guess_m_s: float) -> Array:
    """The samples with the strongest path's interference undone.

    Elements without pilots take part if they hold what leaked from the others, or traffic that leaks alike. If they
    hold anything else, it must not be spread.
    """
    equalizer = np.broadcast_to(equalizer, samples.shape)
    heard = np.flatnonzero(equalizer.any(axis=0)) if equalizer.strides[1] else np.arange(samples.shape[1])
    chosen = heard[np.linspace(0, len(heard) - 1, 4).astype(int)]
    whole = _Symbols(scenario, samples[:, chosen].T, equalizer[:, chosen].T)
    speed_m_s = whole.speed(guess_m_s, whole.profiles(guess_m_s).sum())  # what leaks away counts as lost
    if not whole.leave_unused_empty(speed_m_s):
        alone = _Symbols(scenario, whole.rows * (whole.factors != 0), whole.factors)
        total = alone.profiles(guess_m_s).sum()
        speed_m_s, alone_m_s = whole.nearest_alias(whole.speed(guess_m_s)), alone.speed(guess_m_s, total)
        if not whole.beats(whole.gathered(speed_m_s), alone.gathered(alone_m_s)):
            samples, speed_m_s = samples * (equalizer != 0), alone_m_s
    return apply_ici(scenario, samples.T, -speed_m_s).T


def without_pilots(
    scenario: Scenario, samples: Array, pilots: Array
) -> tuple[Array, Array, Array | None, Array | None]:
    """The `samples`, `amplitudes`, `symbol_amplitudes` and `weights` of an `Observation`.

    Pilots that always use the same subcarriers are divided out. Any other pattern is matched instead, and scaled so
    that on average the samples are the channel times both amplitudes.
    """
    used, pilots = pilots.any(axis=1), pilots / max(np.abs(pilots).max(), 1e-300)
    if used.sum() < 4:
        raise ValueError("pilots leave fewer than 4 subcarriers in use; a zero marks an unused one")
    symbol_amplitudes = weights = None
    if pilots[used].all():
        inverse, amplitudes = np.zeros(pilots.shape, complex), np.zeros(len(pilots))
        inverse[used] = 1 / pilots[used]
        amplitudes[used] = np.mean(np.abs(inverse[used]) ** 2, axis=1) ** -0.5
        equalizer = (inverse * amplitudes[:, None]).astype(np.complex64)
    else:
        if pilots.any(axis=0).sum() < 4:
            raise ValueError("pilots leave fewer than 4 symbols in use; a zero marks an unused resource element")
        powers = np.abs(pilots).astype(np.float32) ** 2
        amplitudes, symbol_amplitudes = np.sqrt(powers.mean(axis=1)), np.sqrt(powers.mean(axis=0) / powers.mean())
        scale = np.maximum(np.outer(amplitudes, symbol_amplitudes), 1e-15)
        equalizer, weights = (pilots.conj() / scale).astype(np.complex64), powers / scale**2
        amplitudes, symbol_amplitudes = amplitudes.astype(float), symbol_amplitudes.astype(float)
    regular = weights is None and scenario.symbol_times_s is None
    guess_m_s = _speed_across_symbols(scenario, samples * equalizer) if regular else 0.0
    samples = np.ascontiguousarray(_without_interference(scenario, samples, equalizer, guess_m_s) * equalizer)
    return samples, amplitudes, symbol_amplitudes, weights
