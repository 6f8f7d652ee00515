"""Taking the pilots out of a frame, after undoing the inter-carrier interference that mixes them."""

import numpy as np
import scipy  # loads `optimize` on first use, as it is slow to import
from scipy import fft

from ..channel import apply_ici, doppler_rate
from ..checks import Array
from ..scenario import Scenario
from ..state import MAX_OSCILLATOR_PPM, speed_per_ppm
from .tones import delay_fft_size, doppler_fft_size, refine_tone, strongest_tone


def _speed_across_symbols(scenario: Scenario, samples: Array) -> float:
    """The strongest path's speed, from its phase from pair to pair."""
    pair_sums = samples[:, :-1:2] + samples[:, 1::2]  # drops a reflected path that comes in +/- pairs
    step_rad = refine_tone(pair_sums, strongest_tone(pair_sums, doppler_fft_size(pair_sums.shape[1])), 0.5)
    return step_rad / (2 * scenario.symbol_duration_s * float(doppler_rate(scenario)))


def _speed_within_symbols(scenario: Scenario, samples: Array, equalizer: Array, guess_m_s: float) -> float:
    """The speed whose interference, once undone, lets a few symbols gather best at one delay.

    It needs no phase to hold between symbols, and finds offsets of several subcarriers. `guess_m_s` stands unless
    it loses more than echoes at other speeds could explain.
    """
    n_symbols = samples.shape[1]
    equalizer = np.broadcast_to(equalizer, samples.shape)
    heard = np.flatnonzero(equalizer.any(axis=0)) if equalizer.strides[1] else np.arange(n_symbols)
    chosen = heard[np.linspace(0, len(heard) - 1, 4).astype(int)]
    rows, factors = samples[:, chosen].T, equalizer[:, chosen].T
    subcarrier_m_s = scenario.wavelength_m * scenario.subcarrier_spacing_hz

    def profiles(speed_m_s: float) -> Array:
        return np.abs(fft.ifft(apply_ici(scenario, rows, -speed_m_s) * factors, 2 * delay_fft_size(scenario))) ** 2

    # What leaks between a comb's teeth counts as lost, unless that is where louder traffic lies.
    powers = np.abs(rows) ** 2
    total = profiles(guess_m_s).sum() if powers.mean() < 3 * powers[factors != 0].mean() else None

    def gathered(speed_m_s: float) -> float:
        power = profiles(speed_m_s)
        return float(power.max(axis=1).sum() / ((total or power.sum()) + 1e-30))

    at_guess = gathered(guess_m_s)
    reach = min(int(2.2 * MAX_OSCILLATOR_PPM * speed_per_ppm(scenario) / subcarrier_m_s) + 1, 100)
    best_m_s = max([guess_m_s, *np.arange(-reach, reach + 1) * subcarrier_m_s / 2], key=gathered)
    bounds = best_m_s - subcarrier_m_s / 3, best_m_s + subcarrier_m_s / 3
    found = scipy.optimize.minimize_scalar(
        lambda v: -gathered(v), bounds=bounds, options={"xatol": 1e-3 * subcarrier_m_s}
    )
    # The gain must also be more than noise could give: `at_guess` is about the peak's share of the energy.
    significant = (-found.fun - at_guess) * 2 * delay_fft_size(scenario) * len(chosen) > 30 * (1 - at_guess)
    return float(found.x) if significant and -found.fun > 1.003 * at_guess else guess_m_s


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
    speed_m_s = _speed_within_symbols(scenario, samples, equalizer, guess_m_s)
    samples = np.ascontiguousarray(apply_ici(scenario, samples.T, -speed_m_s).T * equalizer)
    return samples, amplitudes, symbol_amplitudes, weights
