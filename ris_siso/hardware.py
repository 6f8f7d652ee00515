"""How a real radio and a real surface differ from the paper's. The receiver is told none of it."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import fft

from . import checks
from .checks import Array, convert
from .codebooks import Codebook
from .quadrature import centred
from .scenario import Scenario


@dataclass(frozen=True)
class Hardware:
    """Faults to simulate. By default there are none."""

    oscillator_ppm: float = 0.0
    """How much faster the receiver's oscillator runs than the BS's. It drives both the mixer and the sampler."""
    linewidth_hz: float = 0.0
    """Phase noise: a random walk whose variance grows by 2 pi times this each second, within symbols too."""
    phase_jump_deg: float = 0.0
    """The standard deviation of a new phase error in each symbol. From 180 on, the phase is uniform."""
    gain_jump_db: float = 0.0
    """The standard deviation of a new gain error in each symbol."""
    timing_jump_s: float = 0.0
    """The standard deviation of a new timing error in each symbol."""
    frequency_response: Any = None
    """The receiver's complex gain at evenly spaced frequencies, from the first subcarrier to the last."""
    dead_share: float = 0.0
    """The probability that an element reflects nothing."""
    element_phase_std_deg: float = 0.0
    """The standard deviation of each element's own, fixed phase error."""
    amplitude_dip: float = 0.0
    """The share of an element's amplitude that is lost at phase zero. The loss falls as a cosine, to none at 180°."""

    def __post_init__(self) -> None:
        convert(self, checks.number, "oscillator_ppm")
        if abs(self.oscillator_ppm) > 1000:
            raise ValueError("oscillator_ppm must lie between -1000 and 1000; it is in parts per million, not hertz")
        sizes = (field.name for field in fields(self)[1:] if field.name != "frequency_response")
        convert(self, checks.positive, *sizes, or_zero=True)
        for name, limit, unit in [
            ("dead_share", 1, "a share"),
            ("amplitude_dip", 1, "a share"),
            ("gain_jump_db", 30, "in decibels"),
            ("timing_jump_s", 1e-3, "in seconds"),
        ]:
            if getattr(self, name) >= limit:
                raise ValueError(f"{name} must be below {limit:g}; it is {unit}")
        if self.frequency_response is not None:
            gains = checks.complex_array("frequency_response", self.frequency_response)
            if gains.ndim != 1 or len(gains) < 2:
                raise ValueError(f"frequency_response must list two or more gains, not have shape {gains.shape}")
            object.__setattr__(self, "frequency_response", tuple(gains.astype(complex).tolist()))

    @property
    def has_jumps(self) -> bool:
        return bool(self.phase_jump_deg or self.gain_jump_db or self.timing_jump_s)

    def surface(self, codebook: Codebook, rng: np.random.Generator) -> Codebook:
        """The profiles that the surface really shows."""
        if not (self.dead_share or self.element_phase_std_deg or self.amplitude_dip):
            return codebook
        profiles, shape = codebook.profiles, codebook.profiles.shape[1:]
        errors = np.exp(1j * np.radians(self.element_phase_std_deg) * rng.standard_normal(shape))
        errors *= rng.random(shape) >= self.dead_share
        amplitudes = 1 - self.amplitude_dip * (1 + np.cos(np.angle(profiles))) / 2 if self.amplitude_dip else 1
        return Codebook(profiles * amplitudes * errors.astype(profiles.dtype), codebook.prior)

    def receive(self, frame: Array, scenario: Scenario, rng: np.random.Generator) -> Array:
        """A noise-free frame after phase noise, the jumps and the frequency response."""
        n_subcarriers, n_symbols = scenario.frame_shape
        if self.linewidth_hz:
            steps_s = np.full((n_symbols, n_subcarriers), 1 / scenario.bandwidth_hz)
            gaps_s = np.diff(scenario.times_s) - 1 / scenario.subcarrier_spacing_hz
            steps_s[1:, 0] += np.maximum(gaps_s, 0)
            steps_rad = np.sqrt(2 * np.pi * self.linewidth_hz * steps_s) * rng.standard_normal(
                steps_s.shape, np.float32
            )
            walk_rad = np.cumsum(steps_rad).reshape(steps_s.shape).astype(np.float32)
            frame = fft.fft(fft.ifft(frame.T) * (np.cos(walk_rad) + 1j * np.sin(walk_rad))).T
        if self.has_jumps:
            phases, gains, timings = rng.standard_normal((3, n_symbols))
            phases_rad = np.radians(self.phase_jump_deg) * phases
            if self.phase_jump_deg >= 180:
                phases_rad = rng.uniform(-np.pi, np.pi, n_symbols)
            offsets_hz = scenario.subcarrier_spacing_hz * centred(n_subcarriers)[:, None]
            turned_rad = (phases_rad - 2 * np.pi * self.timing_jump_s * timings * offsets_hz).astype(np.float32)
            amplitudes = (10 ** (self.gain_jump_db * gains / 20)).astype(np.float32)
            frame = frame * amplitudes * (np.cos(turned_rad) + 1j * np.sin(turned_rad))
        if self.frequency_response is not None:
            frame = frame * self.gains(scenario)
        return np.ascontiguousarray(frame, np.complex64)

    def gains(self, scenario: Scenario) -> Array:
        """(N, 1): the frequency response on each subcarrier."""
        response, n = self.frequency_response or (1, 1), scenario.n_subcarriers
        return np.interp(np.arange(n), np.linspace(0, n - 1, len(response)), response)[:, None]


def checked_hardware(hardware: Hardware | None) -> Hardware:
    if not isinstance(hardware, Hardware | None):
        raise ValueError("hardware must be a Hardware(...) or None")
    return hardware or Hardware()
