"""RIS phase profiles, and the response of the surface under them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from . import checks, geometry
from .checks import Array
from .quadrature import centred
from .scenario import Prior, Scenario

T = TypeVar("T")


def array_response(beams: Array, x: Array, z: Array, steps_rad: Array, derivatives: bool) -> Array:
    """Sum of beams[b, r, s] exp(j (step_x x[r] + step_z z[s])) for each row (step_x, step_z) of `steps_rad`.

    Returns (1, K, B), or with `derivatives` (3, K, B): the sum, d/d step_x and d/d step_z.
    """
    n_steps, (n_beams, n_x, n_z) = len(steps_rad), beams.shape
    along_x, along_z = np.exp(1j * steps_rad[:, :1] * x), np.exp(1j * steps_rad[:, 1:] * z)
    if derivatives:
        along_z = np.concatenate([along_z, 1j * z * along_z])
    partial = (along_z.astype(beams.dtype) @ beams.reshape(-1, n_z).T).reshape(-1, n_steps, n_beams, n_x)
    sums = partial @ along_x.astype(beams.dtype)[:, :, None]
    if derivatives:
        by_x = partial[0] @ (1j * x * along_x).astype(beams.dtype)[:, :, None]
        sums = np.stack([sums[0], by_x, sums[1]])
    return sums[..., 0]


@dataclass(frozen=True, eq=False)
class Codebook:
    """The reflection coefficients of every element in every symbol: `profiles` is (L, M1, M2), complex.

    Estimators search for the user only in the directions of `prior`, if there is one.
    """

    profiles: Array = field(repr=False)
    prior: Prior | None = None

    def __post_init__(self) -> None:
        profiles = checks.complex_array("profiles", self.profiles)
        if profiles.ndim != 3 or not profiles.size:
            raise ValueError(f"profiles must have shape (L, M1, M2), not {profiles.shape}")
        if not profiles.any():
            raise ValueError("profiles are all zero; give reflection coefficients, exp(j phase)")
        if self.prior is not None and not isinstance(self.prior, Prior):
            raise ValueError("prior must be a Prior(centre_m, radius_m) or None")
        profiles = np.array(profiles, order="C")  # a private copy, since what is derived from it is cached
        profiles.flags.writeable = False
        object.__setattr__(self, "profiles", profiles)

    @cached_property
    def peak_magnitude(self) -> float:
        return float(np.abs(self.profiles).max())

    @cached_property
    def paired(self) -> bool:
        """Whether every odd profile is minus the one before it."""
        first, second = self.profiles[::2], self.profiles[1::2]
        return len(first) == len(second) and bool(np.abs(first + second).max() <= 1e-6 * self.peak_magnitude)

    @cached_property
    def binary(self) -> bool:
        """Whether all coefficients share one phase, up to sign, as on a 1-bit surface."""
        flat = self.beams.ravel()
        return bool(abs(flat @ flat) > 0.999 * np.vdot(flat, flat).real)

    @cached_property
    def beams(self) -> Array:
        """One profile of each pair, or all if unpaired; single precision, scaled to a peak of one."""
        return (self.profiles[:: self.symbols_per_beam] * (1 / self.peak_magnitude)).astype(np.complex64)

    @property
    def symbols_per_beam(self) -> int:
        return 2 if self.paired else 1

    @cached_property
    def _caches(self) -> dict[type, dict[Any, Any]]:
        return {}

    def cached(self, key: Any, build: Callable[[], T], capacity: int) -> T:
        """What `build` makes of this codebook, kept for the last `capacity` keys of that type."""
        cache = self._caches.setdefault(type(key), {})
        value = cache.get(key)
        if value is None:
            if len(cache) >= capacity:
                del cache[next(iter(cache))]
            value = cache[key] = build()
        return value

    def per_symbol(self, per_beam: Array) -> Array:
        """Spread values along the last axis from beams to symbols, with the +/- code."""
        if not self.paired:
            return per_beam
        return np.stack([per_beam, -per_beam], axis=-1).reshape(*per_beam.shape[:-1], -1)

    def response(self, steps_rad: Array, derivatives: bool = False) -> Array:
        """`array_response` of every symbol in double precision: (1 or 3, K, L)."""
        beams = self.profiles[:: self.symbols_per_beam].astype(complex)
        x, z = map(centred, beams.shape[1:])
        return self.per_symbol(array_response(beams, x, z, steps_rad, derivatives))

    def require_fit(self, scenario: Scenario) -> None:
        expected = (scenario.n_symbols, *scenario.ris_shape)
        if self.profiles.shape != expected:
            raise ValueError(
                f"profiles have shape {self.profiles.shape}, but n_symbols and ris_shape call for {expected}"
            )
        if self.prior is not None:
            self.prior.require_partly_in_front(scenario)


def step_per_cosine(scenario: Scenario, offsets_hz: Array | float = 0.0) -> Array:
    """Phase from one element to the next per unit of direction cosine, at offsets from the carrier."""
    frequency_hz = scenario.carrier_hz + np.asarray(offsets_hz)
    return 2 * np.pi * scenario.element_spacing_m * frequency_hz / scenario.light_speed_m_s


def beam_pattern(scenario: Scenario, profile: Array, x: Array, z: Array, offset_hz: float = 0.0) -> Array:
    """Response of one (M1, M2) profile lit by the BS, on the grid of departure cosines `x` by `z`."""
    step_rad = step_per_cosine(scenario, offset_hz)
    incident = geometry.cosines(scenario, scenario.bs_position_m)
    along_x, along_z = (
        np.exp(1j * step_rad * np.outer(np.add(grid, cosine), centred(n)))
        for grid, cosine, n in zip((x, z), incident, scenario.ris_shape, strict=True)
    )
    return along_x @ profile @ along_z.T


def require_even_symbols(scenario: Scenario) -> None:
    if scenario.n_symbols % 2:
        raise ValueError(f"n_symbols = {scenario.n_symbols} is odd, but +/- pairs need an even number")


def _n_beams(scenario: Scenario, paired: bool) -> int:
    if paired:
        require_even_symbols(scenario)
    return scenario.n_symbols // 2 if paired else scenario.n_symbols


def _from_turns(turns: Array, prior: Prior | None, paired: bool, phase_bits: int | None) -> Codebook:
    if phase_bits is not None:
        levels = 2.0 ** min(checks.count("phase_bits", phase_bits), 52)
        turns = np.round(turns * levels) / levels
    phases_rad = (2 * np.pi * (turns - np.round(turns))).astype(np.float32)
    beams = np.empty(turns.shape, np.complex64)
    beams.real, beams.imag = np.cos(phases_rad), np.sin(phases_rad)
    profiles = np.stack([beams, -beams], axis=1).reshape(-1, *beams.shape[1:]) if paired else beams
    return Codebook(profiles, prior)


def random_codebook(
    scenario: Scenario, rng: np.random.Generator, *, paired: bool = True, phase_bits: int | None = None
) -> Codebook:
    """Independent uniform phases, in +/- pairs unless `paired` is false, rounded to `phase_bits` if given."""
    turns = rng.random((_n_beams(scenario, paired), *scenario.ris_shape))
    return _from_turns(turns, None, paired, phase_bits)


def directional_codebook(
    scenario: Scenario, prior: Prior, rng: np.random.Generator, *, paired: bool = True, phase_bits: int | None = None
) -> Codebook:
    """Beams from the BS toward points drawn uniformly in the prior. Options as in `random_codebook`."""
    prior.require_partly_in_front(scenario)
    targets = geometry.cosines(scenario, prior.sample(_n_beams(scenario, paired), rng))
    steps = -(targets + geometry.cosines(scenario, scenario.bs_position_m)) * step_per_cosine(scenario)
    x, z = (np.outer(steps[:, axis], centred(n)) / (2 * np.pi) for axis, n in enumerate(scenario.ris_shape))
    return _from_turns(x[:, :, None] + z[:, None, :], prior, paired, phase_bits)
