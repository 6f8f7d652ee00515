"""The received frame under the static, narrowband and wideband models.

Each path adds g F E(v) F^H [D(tau) . A(phi) . C(v)] to the N x L frame, with A = 1 for a path that misses
the RIS. On the wideband channel A and C are taken at each subcarrier's own frequency. The narrowband
channel takes them at the carrier, and the static one also sets v = 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from . import checks, geometry
from .checks import Array
from .codebooks import Codebook, step_per_cosine
from .quadrature import phasors, rule_for
from .rays import Multipath, line_of_sight
from .scenario import Scenario, User

CHANNELS = ("static", "narrowband", "wideband")

# Phase steps (K, 2) and whether derivatives are wanted -> (1 or 3, K, T), as `Codebook.response`.
Response = Callable[[Array, bool], Array]


class Path(NamedTuple):
    """One route from the BS to the user."""

    gain: complex  # in noise standard deviations
    delay_s: float  # clock bias included
    speed_m_s: float  # how fast the route shortens
    cosine_sum: Array | None = None  # arrival plus departure cosines at the RIS; None if it misses the RIS


class LowRank(NamedTuple):
    """The N x L matrix `left.T @ right`."""

    left: Array  # (K, N)
    right: Array  # (K, L)


def paths_from_rays(scenario: Scenario, user: User, rays: Multipath) -> list[Path]:
    """The BS-user rays, then each pair of rays that meet in front of the RIS.

    An element multiplies the two links' gains by pi (cos cos)^q, which for free-space links gives the
    paper's |g_r|.
    """
    amplitude, rotation = np.sqrt(scenario.transmit_snr), np.transpose(scenario.ris_rotation)
    direct, incoming, outgoing = rays
    paths = [
        Path(amplitude * gain, delay_s + user.clock_bias_s, arrival @ user.velocity_m_s)
        for gain, delay_s, arrival in zip(direct.gain, direct.delay_s, direct.arrival, strict=True)
    ]
    for i, source in enumerate(incoming.arrival @ rotation):
        for o, target in enumerate(outgoing.departure @ rotation):
            if source[1] > 0 and target[1] > 0:
                element = np.pi * (source[1] * target[1]) ** scenario.element_gain_exponent
                gain = amplitude * element * incoming.gain[i] * outgoing.gain[o]
                delay_s = incoming.delay_s[i] + outgoing.delay_s[o] + user.clock_bias_s
                paths.append(Path(gain, delay_s, outgoing.arrival[o] @ user.velocity_m_s, (source + target)[::2]))
    return paths


def direct_snr_db(scenario: Scenario, user: User) -> float:
    """SNR of the direct path on one subcarrier of one symbol: the x axis of Figure 5."""
    return float(20 * np.log10(abs(paths_from_rays(scenario, user, line_of_sight(scenario, user))[0].gain)))


def delay_vector(scenario: Scenario, delay_s: float) -> Array:
    """A column of D(tau): exp(-j 2 pi n df tau) for n = 0 .. N - 1."""
    return phasors(-2 * np.pi * scenario.subcarrier_spacing_hz * delay_s, scenario.n_subcarriers)


def doppler_rate(scenario: Scenario, offsets_hz: Array | float = 0.0) -> Array:
    """Phase gained per second at 1 m/s of approach, 2 pi / lambda_n, at offsets from the carrier."""
    return 2 * np.pi * (scenario.carrier_hz + np.asarray(offsets_hz)) / scenario.light_speed_m_s


def slow_time_vector(scenario: Scenario, speed_m_s: float) -> Array:
    """A row of the narrowband C(v): exp(j 2 pi l Tsym v / lambda) for l = 0 .. L - 1."""
    return phasors(float(doppler_rate(scenario)) * scenario.symbol_duration_s * speed_m_s, scenario.n_symbols)


def apply_ici(scenario: Scenario, rows: Array, speed_m_s: float, derivative: bool = False) -> Array:
    """F E(v) F^H, or its derivative by v, along the last axis. It is unitary, and -v undoes it."""
    if speed_m_s == 0 and not derivative:
        return rows
    step_rad_per_m_s = float(doppler_rate(scenario)) / scenario.bandwidth_hz
    rotation = phasors(step_rad_per_m_s * speed_m_s, scenario.n_subcarriers)
    if derivative:
        rotation = rotation * (1j * step_rad_per_m_s * np.arange(scenario.n_subcarriers))
    samples = fft.ifft(rows)
    samples *= rotation.astype(samples.dtype)
    return fft.fft(samples, overwrite_x=True)


def delay_spread(scenario: Scenario, speed_m_s: float, cosine_sum: Array | None, duration_s: float) -> float:
    """How far, in seconds, motion and the surface's size move a path's delay from its nominal value."""
    across_m = 0 if cosine_sum is None else scenario.element_spacing_m * np.abs(cosine_sum) @ scenario.ris_shape
    return float(abs(speed_m_s) * duration_s + across_m / 2) / scenario.light_speed_m_s


def signature(
    scenario: Scenario,
    offsets_hz: Array,
    times_s: Array,
    speed_m_s: float,
    cosine_sum: Array | None = None,
    response: Response | None = None,
    derivatives: bool = False,
) -> Array:
    """A . C of one path at K offsets from the carrier and T times, as (1, K, T).

    With `derivatives`, those by speed and (for a path by the RIS) by the two cosines follow on axis 0.
    """
    rad_per_m_s = doppler_rate(scenario, offsets_hz)[:, None] * times_s
    values = np.exp(1j * speed_m_s * rad_per_m_s)[None]
    if cosine_sum is not None and response is not None:
        step_rad = step_per_cosine(scenario, offsets_hz)[:, None]
        values = values * response(step_rad * cosine_sum, derivatives)
        values[1:] *= step_rad
    if derivatives:
        return np.concatenate([values[:1], 1j * rad_per_m_s * values[:1], values[1:]])
    return values


def path_factors(
    scenario: Scenario, codebook: Codebook, path: Path, channel: str, derivatives: bool = False
) -> tuple[Array, Array]:
    """D . A . C of one path of gain one, as a (K, N) left factor and (1, K, L) right factors.

    With `derivatives`, right factors follow for the derivatives by delay, speed and the two cosines.
    """
    times_s = np.arange(scenario.n_symbols) * scenario.symbol_duration_s
    wideband = channel == "wideband"
    spread_s = delay_spread(scenario, path.speed_m_s, path.cosine_sum, times_s[-1]) if wideband else 0.0
    # Derivatives multiply by frequency, so they need at least one degree more than the path does.
    step_rad = 2 * np.pi * scenario.subcarrier_spacing_hz * (spread_s + 1e-3 * derivatives / scenario.bandwidth_hz)
    rule = rule_for(scenario.n_subcarriers, step_rad, 1e-10 if derivatives else 1e-7)
    offsets_hz = rule.nodes * scenario.subcarrier_spacing_hz
    seen_hz = offsets_hz if wideband else np.zeros(1)
    right = rule.scale[:, None] * signature(
        scenario, seen_hz, times_s, path.speed_m_s, path.cosine_sum, codebook.response, derivatives
    )
    if derivatives:
        from_first_hz = offsets_hz + (scenario.bandwidth_hz - scenario.subcarrier_spacing_hz) / 2
        right = np.insert(right, 1, -2j * np.pi * from_first_hz[:, None] * right[0], axis=0)
    return rule.basis * delay_vector(scenario, path.delay_s), right


def checked_pilots(scenario: Scenario, pilots: Array) -> Array:
    """Pilots as (N, 1) or (N, L)."""
    pilots = checks.complex_array("pilots", pilots)
    if pilots.shape not in [(scenario.n_subcarriers,), (scenario.n_subcarriers, 1), scenario.frame_shape]:
        raise ValueError(
            f"pilots have shape {pilots.shape}; give one per subcarrier, ({scenario.n_subcarriers},), "
            f"or one per subcarrier and symbol, {scenario.frame_shape}"
        )
    return pilots.reshape(scenario.n_subcarriers, -1)


def render(
    scenario: Scenario, codebook: Codebook, paths: list[Path], channel: str, pilots: Array | None = None
) -> Array:
    """The noise-free (N, L) complex64 frame that these paths add up to."""
    checks.choice("channel", channel, CHANNELS)
    codebook.require_fit(scenario)
    sent = None if pilots is None else checked_pilots(scenario, pilots).T
    frame = np.zeros(scenario.frame_shape, np.complex64)
    for path in paths:
        if channel == "static":
            path = path._replace(speed_m_s=0.0)
        left, (right,) = path_factors(scenario, codebook, path, channel)
        if sent is None:  # the interference then acts on K vectors instead of L
            left = apply_ici(scenario, left, path.speed_m_s)
            frame += left.T.astype(np.complex64) @ (path.gain * right).astype(np.complex64)
        else:
            frame += apply_ici(scenario, sent * (path.gain * right.T @ left), path.speed_m_s).T
    return frame


def draw_noise(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Circular Gaussian noise of variance one, complex64. Fewer rows give the first rows of the same draw.

    Box-Muller on vectorized float32 is much faster than `standard_normal`; it cuts the tail of |n|^2 at
    22, where the probability is 2e-10.
    """
    noise = np.empty(shape, np.complex64)
    flat = noise.reshape(-1)
    size = 16384  # pieces that stay in cache
    for start in range(0, flat.size, size):
        piece = flat[start : start + size]
        words = rng.integers(2**64, size=size, dtype=np.uint64).view(np.int32).reshape(2, size)
        uniform = words[:, : len(piece)].astype(np.float32) * np.float32(2.0**-31)  # in [-1, 1]
        radius = np.sqrt(-np.log(np.abs(uniform[0]) + np.float32(2.0**-32)))
        angle_rad = np.float32(np.pi) * uniform[1]
        piece.real, piece.imag = radius * np.cos(angle_rad), radius * np.sin(angle_rad)
    return noise


def simulate(
    scenario: Scenario,
    codebook: Codebook,
    user: User,
    rng: np.random.Generator,
    channel: str = "wideband",
    noise: bool = True,
    *,
    rays: Multipath | None = None,
    pilots: Array | None = None,
) -> Array:
    """One received frame: (N, L) complex64, in units of the noise's standard deviation.

    `channel` is "static", "narrowband" or "wideband". Without `rays` there are just the two line-of-sight
    paths, whose phases are drawn from `rng` before the noise is. With `rays`, the user supplies only the
    velocity and the clock bias. `pilots` is (N,) or (N, L), and all ones by default.
    """
    rays = line_of_sight(scenario, user, rng) if rays is None else rays
    frame = render(scenario, codebook, paths_from_rays(scenario, user, rays), channel, pilots)
    if noise:
        frame += draw_noise(scenario.frame_shape, rng)
    return frame


class Validity(NamedTuple):
    """The narrowband model holds while both ratios are far below one."""

    delay_drift: float  # max|v| L Tsym B / c: resolution cells that a path moves during the frame
    beam_squint: float  # max(M1, M2) d sin(alpha) B / c: resolution cells across the surface


def narrowband_validity(scenario: Scenario, user: User) -> Validity:
    """The two conditions of Appendix B, each as its left side over its right."""
    speed_m_s = np.abs(geometry.channel_parameters(scenario, user)[4:]).max()
    sine = np.linalg.norm(geometry.cosines(scenario, [scenario.bs_position_m, user.position_m]), axis=1).max()
    cells_per_m = scenario.bandwidth_hz / scenario.light_speed_m_s
    return Validity(
        float(speed_m_s * scenario.n_symbols * scenario.symbol_duration_s * cells_per_m),
        float(max(scenario.ris_shape) * scenario.element_spacing_m * sine * cells_per_m),
    )
