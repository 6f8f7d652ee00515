"""A frame delay by delay: its noise level, and the peaks that stand above it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...checks import Array
from ..observation import Observation, sampled_symbols
from ..tones import column_powers, delay_fft_size, noise_quantile
from .tuning import FALSE_ALARM
from .tuning import threshold as threshold  # notebooks read it here

ROUNDING = 1e-12
"""The share of an energy that single precision gets wrong, which must not count as a path."""
_N_PEAKS = 32  # no search tries more


@dataclass(frozen=True, eq=False)
class Survey:
    """Some symbols of a frame, delay by delay, scaled so that noise keeps its variance."""

    spectra: Array  # (symbols, delays)
    bin_s: float
    noise: float

    @classmethod
    def of(cls, observation: Observation, whole: bool = False) -> "Survey":
        scenario, heard = observation.scenario, observation.symbol_amplitudes
        symbols = np.arange(scenario.n_symbols) if whole else sampled_symbols(scenario.n_symbols)
        n_heard = len(symbols) if heard is None else int(np.count_nonzero(heard[symbols]))
        return cls.of_columns(observation, observation.columns(symbols), n_heard)

    @classmethod
    def of_columns(cls, observation: Observation, columns: Array, n_heard: int) -> "Survey":
        """From (symbols, N) samples, of which so many rows hold anything."""
        scenario, n_bins = observation.scenario, delay_fft_size(observation.scenario)
        spectra = fft.ifft(columns * np.float32(observation.n_used**-0.5), n_bins, norm="forward", overwrite_x=True)
        # The median ignores paths.
        median = np.partition(column_powers(spectra), n_bins // 2)[n_bins // 2]
        noise = max(median / max(n_heard, 1) / noise_quantile(max(n_heard, 1), 0.5), ROUNDING * observation.energy)
        return cls(spectra, 1 / (n_bins * scenario.subcarrier_spacing_hz), float(noise))

    def profile(self, code: int = 0) -> tuple[Array, float]:
        """Power over noise at each delay, and the level that noise alone stays below.

        A `code` of 1 adds the symbols of each pair first, and -1 subtracts them.
        """
        rows = self.spectra[:-1:2] + code * self.spectra[1::2] if code else self.spectra
        power = column_powers(rows) / (len(rows) * self.noise * (1 + abs(code)))
        return power, noise_quantile(len(rows), FALSE_ALARM / len(power))

    def peaks(self, power: Array, among: Array | bool = True) -> tuple[Array, Array]:
        """The delays of a profile's peaks, by a parabola through three bins, and their heights; highest first."""
        before, after = np.concatenate([power[-1:], power[:-1]]), np.concatenate([power[1:], power[:1]])
        bins = np.flatnonzero((power >= before) & (power >= after) & among)
        bins = bins[np.argsort(-power[bins])[:_N_PEAKS]]
        before, at, after = np.sqrt([before[bins], power[bins], after[bins]])
        return self.bin_s * (bins + (after - before) / (2 * (2 * at - before - after) + 1e-300)), power[bins]
