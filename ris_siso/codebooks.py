"""RIS phase profiles, and the response of the surface under them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from . import checks, geometry
from .checks import Array
from .products import inner_products, pieces
from .quadrature import centred
from .scenario import Prior, Scenario

T = TypeVar("T")
_MAX_COMPARED = 256  # beams; comparing all with all takes time as the square of their number


def array_response(beams: Array, x: Array, z: Array, steps_rad: Array, derivatives: bool) -> Array:
    """Sum of beams[b, r, s] exp(j (step_x x[r] + step_z z[s])) for each row (step_x, step_z) of `steps_rad`.

    Returns (1, K, B), or with `derivatives` (3, K, B): the sum, d/d step_x and d/d step_z.
    """
    n_steps, (n_beams, n_x, n_z) = len(steps_rad), beams.shape
    along_x, along_z = np.exp(1j * steps_rad[:, :1] * x), np.exp(1j * steps_rad[:, 1:] * z)
    if derivatives:
        along_z = np.concatenate([along_z, 1j * z * along_z])
    partial = (along_z.astype(beams.dtype) @ beams.reshape(-1, n_z).T).reshape(-1, n_steps, n_beams, n_x)
    sums = np.empty((1 + 2 * derivatives, n_steps, n_beams, 1), beams.dtype)
    np.matmul(partial, along_x.astype(beams.dtype)[:, :, None], out=sums[::2])
    if derivatives:
        np.matmul(partial[0], (1j * x * along_x).astype(beams.dtype)[:, :, None], out=sums[1])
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
        parts = pieces(len(self.profiles), self.profiles[0].size)
        return float(max(np.abs(self.profiles[part]).max() for part in parts))

    @cached_property
    def paired(self) -> bool:
        """Whether every odd profile is minus the one before it."""
        first, second = self.profiles[::2], self.profiles[1::2]
        sums = (first[part] + second[part] for part in pieces(len(first), first[0].size))
        return len(first) == len(second) and all(np.abs(own).max() <= 1e-6 * self.peak_magnitude for own in sums)

    @cached_property
    def binary(self) -> bool:
        """Whether all coefficients share one phase, up to sign, as on a 1-bit surface."""
        flat = self.beams.ravel()
        return bool(abs(flat @ flat) > 0.999 * np.vdot(flat, flat).real)

    @cached_property
    def beams(self) -> Array:
        """One profile of each pair, or all if unpaired; single precision, scaled to a peak of one."""
        return (self.profiles[:: self.symbols_per_beam] * (1 / self.peak_magnitude)).astype(np.complex64, copy=False)

    @cached_property
    def precise_beams(self) -> Array:
        """As `beams`, but in double precision and not scaled."""
        return self.profiles[:: self.symbols_per_beam].astype(complex)

    @property
    def switched(self) -> "Codebook | None":
        """The profiles less their mean, or None if they are all the same."""
        return self if self.paired else self._changes  # a cached `self` would be a cycle, and keep the profiles alive

    @cached_property
    def _changes(self) -> "Codebook | None":
        changes = self.profiles - self.profiles.mean(axis=0)
        return Codebook(changes, self.prior) if np.abs(changes).max() > 1e-5 * self.peak_magnitude else None

    @cached_property
    def blind_axes(self) -> tuple[bool, bool]:
        """For x and for z: whether all beams have one pattern along it, as when whole columns share a control."""

        def is_blind(rows: Array) -> bool:
            pattern = rows[np.abs(rows).sum(axis=1).argmax()]
            return bool(
                np.linalg.norm(rows @ pattern.conj()) >= 0.9999 * np.linalg.norm(rows) * np.linalg.norm(pattern)
            )

        sample = self.beams[:: -(-len(self.beams) // 15)]
        n_x, n_z = sample.shape[1:]
        return is_blind(sample.transpose(0, 2, 1).reshape(-1, n_x)), is_blind(sample.reshape(-1, n_z))

    @cached_property
    def _likeness(self) -> Array:
        """The inner products of the beams, or of an even sample if they are many, scaled to a trace of one."""
        flat = self.beams.reshape(len(self.beams), -1)[:: -(-len(self.beams) // _MAX_COMPARED)]
        gram = inner_products(flat, precision=np.float32).conj()
        return gram / gram.trace().real

    @cached_property
    def _energy(self) -> float:
        return float(np.vdot(self.beams, self.beams).real)

    def power_of_sum(self, per_beam: Array) -> float:
        """The energy of the beams' sum, weighted by the conjugates of these values, over that of all the beams."""
        if len(per_beam) == len(self._likeness):
            return float(np.vdot(per_beam, self._likeness @ per_beam).real)
        summed = per_beam.conj().astype(np.complex64) @ self.beams.reshape(len(per_beam), -1)
        return float(np.linalg.norm(summed.astype(complex)) ** 2 / self._energy)

    @cached_property
    def diversity(self) -> float:
        """How many independent looks the beams give: all of them if random, one if they are alike."""
        n, n_sampled = len(self.beams), len(self._likeness)
        own = np.sum(self._likeness.diagonal().real ** 2)
        shared = (np.vdot(self._likeness, self._likeness).real - own) / max(n_sampled - 1, 1)
        return float(n / n_sampled / (own + shared * (n - 1)))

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
        result = np.empty((*per_beam.shape[:-1], 2 * per_beam.shape[-1]), per_beam.dtype)
        result[..., ::2], result[..., 1::2] = per_beam, -per_beam
        return result

    def per_beam(self, per_symbol: Array) -> Array:
        """The reverse: combine the symbols of each beam, with the +/- code."""
        return per_symbol[..., ::2] - per_symbol[..., 1::2] if self.paired else per_symbol

    def response(self, steps_rad: Array, derivatives: bool = False) -> Array:
        """`array_response` of every symbol in double precision: (1 or 3, K, L)."""
        x, z = map(centred, self.profiles.shape[1:])
        return self.per_symbol(array_response(self.precise_beams, x, z, steps_rad, derivatives))

    def require_fit(self, scenario: Scenario) -> None:
        expected = (scenario.n_symbols, *scenario.ris_shape)
        if self.profiles.shape != expected:
            raise ValueError(
                f"profiles have shape {self.profiles.shape}, but n_symbols and ris_shape call for {expected}"
            )
        if self.prior is not None:
            self.prior.require_partly_in_front(scenario)


def steps_per_cosine(scenario: Scenario, offsets_hz: Array | float = 0.0) -> Array:
    """(..., 2): phase from one element to the next per unit of the x and z cosine, at offsets from the carrier."""
    frequency_hz = scenario.carrier_hz + np.asarray(offsets_hz)[..., None]
    return 2 * np.pi * scenario.spacings_m * frequency_hz / scenario.light_speed_m_s


def step_per_cosine(scenario: Scenario, offsets_hz: Array | float = 0.0) -> Array:
    """`steps_per_cosine` along x, which serves both axes if the elements are spaced alike."""
    return steps_per_cosine(scenario, offsets_hz).take(0, axis=-1)


def beam_pattern(scenario: Scenario, profile: Array, x: Array, z: Array, offset_hz: float = 0.0) -> Array:
    """Response of one (M1, M2) profile lit by the BS, on the grid of departure cosines `x` by `z`."""
    steps_rad = steps_per_cosine(scenario, offset_hz)
    incident = geometry.incident_cosines(scenario)
    along_x, along_z = (
        np.exp(1j * step_rad * np.outer(np.add(grid, cosine), centred(n)))
        for grid, step_rad, cosine, n in zip((x, z), steps_rad, incident, scenario.ris_shape, strict=True)
    )
    return along_x @ profile @ along_z.T


def require_even_symbols(scenario: Scenario) -> None:
    if scenario.n_symbols % 2:
        raise ValueError(f"n_symbols = {scenario.n_symbols} is odd, but +/- pairs need an even number")


def _n_beams(scenario: Scenario, paired: bool) -> int:
    if paired:
        require_even_symbols(scenario)
    return scenario.n_symbols // 2 if paired else scenario.n_symbols


def _from_turns(
    scenario: Scenario,
    turns_of: Callable[[range], Array],
    prior: Prior | None,
    paired: bool,
    phase_bits: int | None,
    columns: bool,
) -> Codebook:
    """`turns_of` gives the phases, in turns, of each run of beams in its order."""
    n_beams, (n_x, n_z) = _n_beams(scenario, paired), scenario.ris_shape
    levels = None if phase_bits is None else 2.0 ** min(checks.count("phase_bits", phase_bits), 52)
    profiles = np.empty((n_beams, 1 + bool(paired), n_x, n_z), np.complex64)
    for part in pieces(n_beams, n_x * n_z):
        turns = turns_of(range(n_beams)[part])
        if columns:  # each column takes the phase of its middle
            turns = turns[:, :, n_z // 2, None]
        if levels:
            turns = np.round(turns * levels) / levels
        phases_rad, beams = (2 * np.pi * (turns - np.round(turns))).astype(np.float32), profiles[part, :1]
        beams.real, beams.imag = np.cos(phases_rad)[:, None], np.sin(phases_rad)[:, None]
        np.negative(beams, out=profiles[part, 1:])
    return Codebook(profiles.reshape(-1, n_x, n_z), prior)


def random_codebook(
    scenario: Scenario,
    rng: np.random.Generator,
    *,
    paired: bool = True,
    phase_bits: int | None = None,
    columns: bool = False,
) -> Codebook:
    """Independent uniform phases, in +/- pairs unless `paired` is false, rounded to `phase_bits` if given.

    With `columns`, all elements of a column (along local z) share one phase, as on many prototypes.
    """
    shape = scenario.ris_shape
    return _from_turns(scenario, lambda run: rng.random((len(run), *shape)), None, paired, phase_bits, columns)


def directional_codebook(
    scenario: Scenario,
    prior: Prior,
    rng: np.random.Generator,
    *,
    paired: bool = True,
    phase_bits: int | None = None,
    columns: bool = False,
) -> Codebook:
    """Beams from the BS toward points drawn uniformly in the prior. Options as in `random_codebook`."""
    prior.require_partly_in_front(scenario)
    targets = geometry.cosines(scenario, prior.sample(_n_beams(scenario, paired), rng))
    steps = -(targets + geometry.incident_cosines(scenario)) * steps_per_cosine(scenario)
    x, z = (np.outer(steps[:, axis], centred(n)) / (2 * np.pi) for axis, n in enumerate(scenario.ris_shape))
    return _from_turns(scenario, lambda run: x[run, :, None] + z[run, None, :], prior, paired, phase_bits, columns)


def focused_codebook(
    scenario: Scenario,
    prior: Prior,
    rng: np.random.Generator,
    *,
    paired: bool = True,
    phase_bits: int | None = None,
    columns: bool = False,
) -> Codebook:
    """Beams that focus the BS's spherical wave on points drawn uniformly in the prior, as a lens would.

    Each element undoes the phase of its own path from the BS to the point. Options as in `random_codebook`.
    """
    prior.require_partly_in_front(scenario)
    points_m = scenario.to_local(np.vstack([scenario.bs_position_m, prior.sample(_n_beams(scenario, paired), rng)]))
    x_m, z_m = geometry.element_axes(scenario)
    across_m2 = (points_m[:, :1] - x_m) ** 2 + points_m[:, 1:2] ** 2
    lengths_m = np.sqrt(across_m2[:, :, None] + ((points_m[:, 2:] - z_m) ** 2)[:, None, :])
    lengths_m -= np.linalg.norm(points_m, axis=1)[:, None, None]
    turns = (lengths_m[0] + lengths_m[1:]) / scenario.wavelength_m
    return _from_turns(scenario, lambda run: turns[run], prior, paired, phase_bits, columns)
