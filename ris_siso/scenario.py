"""The system (Table I), the user, and what is known of the user beforehand."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from . import checks
from .checks import Array, convert

# Any three numbers on the way in; a tuple once stored, so that the classes here are hashable.
Vector = Any

_DOUBTS = ("oscillator_std_ppm", "ris_rotation_std_deg", "ris_position_std_m", "ris_delay_std_s")
KNOWN = {"known_clock_bias_s": "known_clock_std_s", "known_height_m": "known_height_std_m"}
"""Each value that may be known of the user, and the field that holds its doubt."""


class _HalfWavelength(float):
    """A spacing that nobody chose, so that it follows the carrier through `dataclasses.replace`."""


def _decibels(name: str, value: Any) -> float:
    if abs(level_db := checks.number(name, value)) > 300:
        raise ValueError(f"{name} must lie between -300 and 300; it is in decibels")
    return level_db


def _shape(name: str, value: Any) -> tuple[int, ...]:
    return tuple(checks.count(name, n) for n in checks.real_array(name, value, (2,)))


def _rotation(name: str, value: Any) -> tuple[tuple[float, ...], ...]:
    matrix = checks.real_array(name, value, (3, 3))
    defect = np.abs(matrix @ matrix.T - np.eye(3)).max()
    if defect > 1e-3 or np.linalg.det(matrix) < 0:
        raise ValueError("ris_rotation is no rotation: its rows must be orthonormal, with determinant +1")
    if defect > 1e-12:  # typed to a few digits: take the nearest rotation
        left, _, right = np.linalg.svd(matrix)
        matrix = left @ right
    return tuple(map(tuple, matrix.tolist()))


def _spacing(name: str, value: Any, wavelength_m: float) -> float | tuple[float, ...]:
    if value is None or isinstance(value, _HalfWavelength):
        return _HalfWavelength(wavelength_m / 2)
    pair = isinstance(value, list | tuple) or np.ndim(value) > 0
    parts = checks.real_array(name, value, (2,)).tolist() if pair else [value]
    spacings_m = tuple(checks.positive(name, part) for part in parts)
    if max(spacings_m) > 20 * wavelength_m:
        raise ValueError(f"element_spacing_m = {max(spacings_m):g} is over 20 wavelengths; give it in metres")
    return spacings_m if pair else spacings_m[0]


def _covariance(name: str, value: Any) -> tuple[tuple[float, ...], ...]:
    with_clock = isinstance(value, list | tuple | np.ndarray) and len(value) == 8
    matrix = checks.real_array(name, value, (8, 8) if with_clock else (7, 7))
    slack = 1e-6 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
        raise ValueError("ris_pose_covariance is no covariance: it must be symmetric, with no negative eigenvalue")
    return tuple(map(tuple, matrix.tolist()))


def _response(name: str, value: Any) -> tuple[Any, ...]:
    gains = checks.complex_array(name, value).astype(complex)
    if gains.ndim == 0 or gains.shape[:-1] not in [(), (2,)] or gains.shape[-1] < 2:
        raise ValueError(
            f"ris_response has shape {gains.shape}; list two or more gains across the band, "
            "or one such list for each of the two states"
        )
    if not (gains[0] - gains[1] if gains.ndim == 2 else gains).any():
        raise ValueError("ris_response says that switching the surface changes nothing; check its values")
    return tuple(map(tuple, gains.tolist()) if gains.ndim == 2 else gains.tolist())


def _require_possible_size(scenario: "Scenario") -> None:
    """Far beyond any radio and any memory, so that a slip gets a message and not a MemoryError."""
    n_elements = scenario.ris_shape[0] * scenario.ris_shape[1]
    for name, size, limit in [
        ("n_subcarriers", scenario.n_subcarriers, 2**26),
        ("n_symbols", scenario.n_symbols, 2**26),
        ("the number of elements in ris_shape", n_elements, 2**26),
        ("n_subcarriers times n_symbols", scenario.n_subcarriers * scenario.n_symbols, 2**36),
        ("ris_shape times n_symbols", n_elements * scenario.n_symbols, 2**36),
    ]:
        if size > limit:
            raise ValueError(f"{name} is beyond the limit of {limit:,}; no memory would hold the arrays")


def _symbol_times(name: str, value: Any, scenario: "Scenario") -> tuple[float, ...]:
    times_s = checks.real_array(name, value, (-1,))
    if len(times_s) != scenario.n_symbols:
        raise ValueError(f"symbol_times_s has {len(times_s)} values, but n_symbols is {scenario.n_symbols}")
    steps = np.diff(times_s) * scenario.subcarrier_spacing_hz
    if (steps < 0.999).any():
        raise ValueError(
            "symbol_times_s must be in seconds, and rise by at least 1 / subcarrier_spacing_hz from symbol to symbol"
        )
    return tuple((times_s - times_s[0]).tolist())


@lru_cache(maxsize=16)
def _times(n_symbols: int, step_s: float, given_s: tuple[float, ...] | None) -> Array:
    times_s = np.arange(n_symbols) * step_s if given_s is None else np.array(given_s)
    times_s.flags.writeable = False
    return times_s


@lru_cache(maxsize=32)
def _lengths(spacing_m: Any, counts: tuple[int, int]) -> Array:
    lengths_m = np.multiply(spacing_m, counts)
    lengths_m.flags.writeable = False
    return lengths_m


@dataclass(frozen=True)
class Scenario:
    """Everything the receiver knows about the system. Defaults are Table I, with the physical light speed.

    The RIS lies in its local x-z plane and faces local +y. `ris_rotation` maps global to local axes.
    `ris_shape` counts elements along local x and z. `element_spacing_m` is one number, or one for each of these
    axes, and defaults to half a wavelength.
    `carrier_hz` is the centre of the band and `tx_power_dbm` the total over it. `element_gain_exponent`
    is the q of an element's cos^q pattern.

    `symbol_times_s` gives the start of each symbol, if they are not evenly spaced. `ris_delay_s` is a delay that
    the surface itself adds. Each `_std_` field declares a doubt, as a standard deviation per axis, which enters
    bounds and covariances. `ris_pose_covariance` couples the errors of rotation (about the RIS axes), position and
    delay: it is their 7 x 7 covariance in units of those fields, and by default the identity. An eighth row and
    column couple the error of the known clock to them.

    `ris_response` is how the elements' reflection changes over the band, as complex gains at evenly spaced
    frequencies from the first subcarrier to the last. One list multiplies every profile. Two lists are what the states
    +1 and -1 of a two-state surface really reflect.

    Three facts may be known of the user. `at_rest` says that it stands still; its oscillator may still be off, unless
    the clock is known too. `known_clock_bias_s` says that both ends share a clock, with that delay between them.
    `known_height_m` is its global z. A `known_` doubt counts only if its value is given.
    """

    carrier_hz: float = 30e9
    subcarrier_spacing_hz: float = 120e3
    n_subcarriers: int = 3000
    n_symbols: int = 256
    cyclic_prefix_s: float = 0.58e-6
    ris_shape: tuple[int, int] = (64, 64)
    element_spacing_m: Any = None  # a number or a pair, once constructed
    bs_position_m: Vector = (5.0, 5.0, 0.0)
    ris_position_m: Vector = (0.0, 0.0, 0.0)
    ris_rotation: Any = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    tx_power_dbm: float = 20.0
    noise_psd_dbm_hz: float = -174.0
    noise_figure_db: float = 8.0
    light_speed_m_s: float = 299_792_458.0
    element_gain_exponent: float = 0.285
    symbol_times_s: Any = None
    ris_delay_s: float = 0.0
    oscillator_std_ppm: float = 0.0
    ris_rotation_std_deg: float = 0.0
    ris_position_std_m: float = 0.0
    ris_delay_std_s: float = 0.0
    ris_pose_covariance: Any = None
    ris_response: Any = None
    at_rest: bool = False
    known_clock_bias_s: float | None = None
    known_clock_std_s: float = 0.0
    known_height_m: float | None = None
    known_height_std_m: float = 0.0

    def __post_init__(self) -> None:
        convert(self, checks.positive, "carrier_hz", "subcarrier_spacing_hz", "light_speed_m_s")
        convert(self, checks.positive, "cyclic_prefix_s", "element_gain_exponent", or_zero=True)
        convert(self, checks.positive, *_DOUBTS, *KNOWN.values(), or_zero=True)
        convert(self, _decibels, "tx_power_dbm", "noise_psd_dbm_hz", "noise_figure_db")
        convert(self, checks.number, *KNOWN, or_none=True)
        convert(self, checks.flag, "at_rest")
        convert(self, checks.count, "n_subcarriers", "n_symbols")
        convert(self, _shape, "ris_shape")
        convert(self, checks.vector, "bs_position_m", "ris_position_m")
        convert(self, _rotation, "ris_rotation")
        convert(self, checks.number, "ris_delay_s")
        convert(self, _covariance, "ris_pose_covariance", or_none=True)
        convert(self, _response, "ris_response", or_none=True)
        _require_possible_size(self)
        convert(self, _symbol_times, "symbol_times_s", or_none=True, scenario=self)
        # No radio comes near a hundredth of a second, while a value typed in microseconds is above it.
        for name in ("cyclic_prefix_s", "ris_delay_s", "ris_delay_std_s", "known_clock_bias_s", "known_clock_std_s"):
            if abs(getattr(self, name) or 0) > max(0.01, 1 / self.subcarrier_spacing_hz):
                raise ValueError(f"{name} = {getattr(self, name):g} is far too long; give it in seconds, as in 0.58e-6")
        if self.bandwidth_hz >= 2 * self.carrier_hz:
            raise ValueError(
                f"carrier_hz = {self.carrier_hz:g} puts part of the {self.bandwidth_hz:g} Hz band below zero; "
                "give carrier_hz and subcarrier_spacing_hz in hertz"
            )
        convert(self, _spacing, "element_spacing_m", wavelength_m=self.wavelength_m)
        self.require_in_front("bs_position_m", self.bs_position_m)

    @property
    def wavelength_m(self) -> float:
        return self.light_speed_m_s / self.carrier_hz

    @property
    def spacings_m(self) -> Array:
        """(2,): from one element to the next, along local x and z."""
        return _lengths(self.element_spacing_m, (1, 1))

    @property
    def sides_m(self) -> Array:
        """(2,): the surface's width and height."""
        return _lengths(self.element_spacing_m, self.ris_shape)

    @property
    def bandwidth_hz(self) -> float:
        return self.n_subcarriers * self.subcarrier_spacing_hz

    @property
    def symbol_duration_s(self) -> float:
        """Tsym, cyclic prefix included."""
        return 1 / self.subcarrier_spacing_hz + self.cyclic_prefix_s

    @property
    def times_s(self) -> Array:
        """(L,): the start of each symbol, counted from the first."""
        return _times(self.n_symbols, self.symbol_duration_s, self.symbol_times_s)

    @property
    def frame_shape(self) -> tuple[int, int]:
        return self.n_subcarriers, self.n_symbols

    @property
    def transmit_snr(self) -> float:
        """P / (N df N0 NF): the SNR per subcarrier and symbol of a path of gain one."""
        noise_dbm = self.noise_psd_dbm_hz + self.noise_figure_db + 10 * np.log10(self.bandwidth_hz)
        return float(10 ** ((self.tx_power_dbm - noise_dbm) / 10))

    @property
    def facts(self) -> tuple[str, ...]:
        """The names of the fields that state something known of the user."""
        return ("at_rest",) * self.at_rest + tuple(name for name in KNOWN if getattr(self, name) is not None)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some fields changed."""
        return replace(self, **changes)

    def to_local(self, position_m: Vector) -> Array:
        """R (p - p_r), for one point or an (n, 3) array of them."""
        return np.subtract(position_m, self.ris_position_m) @ np.transpose(self.ris_rotation)

    def to_global(self, local_m: Vector) -> Array:
        """The inverse of `to_local`."""
        return np.asarray(local_m, float) @ self.ris_rotation + self.ris_position_m

    def require_in_front(self, name: str, position_m: Vector) -> None:
        local_m = self.to_local(position_m)
        if local_m[1] <= 1e-12 * np.linalg.norm(local_m):
            raise ValueError(
                f"{name} = {tuple(position_m)} lies behind or on the RIS (local y = {local_m[1]:.3g} m); "
                "move it in front, or turn the surface with ris_rotation"
            )


TABLE_I = Scenario(light_speed_m_s=3e8)


@dataclass(frozen=True)
class User:
    """The user's true state at the start of the frame, in global axes."""

    position_m: Vector
    velocity_m_s: Vector = (0.0, 0.0, 0.0)
    clock_bias_s: float = 0.0

    def __post_init__(self) -> None:
        convert(self, checks.vector, "position_m", "velocity_m_s")
        convert(self, checks.number, "clock_bias_s")


@dataclass(frozen=True)
class Prior:
    """A ball known to hold the user. It may reach behind the surface, but not lie wholly there."""

    centre_m: Vector
    radius_m: float = 1.0

    def __post_init__(self) -> None:
        convert(self, checks.vector, "centre_m")
        convert(self, checks.positive, "radius_m")

    @classmethod
    def around(cls, position_m: Vector, radius_m: float, rng: np.random.Generator) -> "Prior":
        """A prior whose centre is drawn within `radius_m` of a position, as in the paper's experiments."""
        return cls(cls(position_m, radius_m).sample(1, rng)[0], radius_m)

    def sample(self, n_points: int, rng: np.random.Generator) -> Array:
        """(n_points, 3) positions, uniform in the ball."""
        directions = rng.standard_normal((n_points, 3))
        radii_m = self.radius_m * np.cbrt(rng.random(n_points))
        return self.centre_m + directions * (radii_m / np.linalg.norm(directions, axis=1))[:, None]

    def require_partly_in_front(self, scenario: Scenario) -> None:
        if scenario.to_local(self.centre_m)[1] + self.radius_m <= 0:
            raise ValueError(
                f"the prior (centre_m = {self.centre_m}, radius_m = {self.radius_m:g}) lies wholly behind "
                "the RIS; move centre_m in front, or check ris_rotation"
            )
