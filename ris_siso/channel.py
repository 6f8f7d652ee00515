"""The received frame under the static, narrowband, wideband and spherical models.

Each path adds g F E(v) F^H [D(tau) . A(phi) . C(v)] to the N x L frame, with A = 1 for a path that misses
the RIS. On the spherical channel, A and C follow every element's own path length at each symbol's own time, and
each subcarrier's own frequency. The others are special cases: the paper's wideband channel has plane waves of fixed
direction, the narrowband one also takes A and C at the carrier, and the static one also sets v = 0.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import hypot
from typing import NamedTuple

import numpy as np
from scipy import fft

from . import checks, geometry, wavefront
from .checks import Array
from .codebooks import Codebook, steps_per_cosine
from .effects import EFFECTS, effects
from .hardware import Hardware, checked_hardware
from .products import pieces, product
from .quadrature import phasors, rule_for
from .rays import Multipath, Rays, line_of_sight, with_known_ranges
from .scenario import Scenario, User, Vector
from .state import speed_per_ppm

CHANNELS = ("static", "narrowband", "wideband")
"""The paper's models."""
ALL_CHANNELS = tuple(EFFECTS)

# Where things stand in `CurvedPath.parameters`. A path that misses the RIS has the first three only.
DELAY, SPEED, ACCELERATION, WAVEFRONT = 0, 1, 2, slice(3, 12)
INCOMING, COSINES, CURVATURE, TURN = slice(3, 6), slice(6, 8), 8, slice(9, 12)
BS_COSINES, BS_CURVATURE, N_REFLECTED = slice(3, 5), 5, 12  # the two parts of INCOMING, and the whole length

# Phase steps (K, 2) and whether derivatives are wanted -> (1 or 3, K, T), as `Codebook.response`.
Response = Callable[[Array, bool], Array]


class Path(NamedTuple):
    """One route from the BS to the user."""

    gain: complex  # in noise standard deviations
    delay_s: float  # clock bias included
    speed_m_s: float  # how fast the route shortens
    cosine_sum: Array | None = None  # arrival plus departure cosines at the RIS; None if it misses the RIS

    @property
    def parameters(self) -> Array:
        """Those of a `CurvedPath` that is not curved."""
        wave = [] if self.cosine_sum is None else [0, 0, 0, *self.cosine_sum, 0, 0, 0, 0]
        return np.array([self.delay_s, self.speed_m_s, 0, *wave])

    @property
    def turn_per_s(self) -> tuple[float, float]:
        return 0.0, 0.0


class CurvedPath(NamedTuple):
    """A `Path` on the spherical channel."""

    gain: complex
    delay_s: float
    speed_m_s: float
    acceleration_m_s2: float  # of the route's length, as the user moves across it
    turn_per_s: tuple[float, float]  # the user's speed along and across the last leg, over that leg's range
    wavefront: tuple[float, ...] = ()  # across the RIS, unless it misses the RIS

    @property
    def parameters(self) -> Array:
        return np.array([self.delay_s, self.speed_m_s, self.acceleration_m_s2, *self.wavefront])


AnyPath = Path | CurvedPath


class LowRank(NamedTuple):
    """The N x L matrix `left.T @ right`."""

    left: Array  # (K, N)
    right: Array  # (K, L)


def _curvatures(ranges_m: Array) -> Array:
    return np.divide(1, ranges_m, out=np.zeros(len(ranges_m)), where=ranges_m > 0)


def _arriving(link: Rays, user: User) -> list[CurvedPath]:
    """Each ray of a link that ends at the user, with what the user's motion and clock do to it."""
    speeds_m_s, curvatures = link.arrival @ user.velocity_m_s, _curvatures(link.arrival_range_m)
    across_m_s = np.linalg.norm(user.velocity_m_s - speeds_m_s[:, None] * link.arrival, axis=1)
    rays = zip(link.gain, link.delay_s + user.clock_bias_s, speeds_m_s, across_m_s, curvatures, strict=True)
    return [CurvedPath(g, delay_s, v, k * across**2, (-k * v, k * across)) for g, delay_s, v, across, k in rays]


def _plane(path: CurvedPath) -> Path:
    cosine_sum = np.add(path.wavefront[:2], path.wavefront[3:5]) if path.wavefront else None
    return Path(path.gain, path.delay_s, path.speed_m_s, cosine_sum)


def paths_from_rays(scenario: Scenario, user: User, rays: Multipath, channel: str = "wideband") -> list[AnyPath]:
    """The BS-user rays, then each pair of rays that meet in front of the RIS.

    An element multiplies the two links' gains by pi (cos cos)^q, which for free-space links gives the
    paper's |g_r|.
    """
    amplitude, rotation = np.sqrt(scenario.transmit_snr), np.transpose(scenario.ris_rotation)
    direct, incoming, outgoing = with_known_ranges(scenario, user, rays) if effects(channel).curvature else rays
    paths = [path._replace(gain=amplitude * path.gain) for path in _arriving(direct, user)]
    onward = _arriving(outgoing, user)
    in_per_m, out_per_m = _curvatures(incoming.arrival_range_m), _curvatures(outgoing.departure_range_m)
    turns = (out_per_m[:, None] * outgoing.mirror * user.velocity_m_s) @ rotation
    for i, source in enumerate(incoming.arrival @ rotation):
        for o, target in enumerate(outgoing.departure @ rotation):
            if source[1] > 0 and target[1] > 0:
                element = np.pi * (source[1] * target[1]) ** scenario.element_gain_exponent
                gain = amplitude * element * incoming.gain[i] * outgoing.gain[o]
                delay_s = incoming.delay_s[i] + onward[o].delay_s + scenario.ris_delay_s
                shape = *source[::2], in_per_m[i], *target[::2], out_per_m[o], *turns[o]
                paths.append(onward[o]._replace(gain=gain, delay_s=delay_s, wavefront=shape))
    return [path if effects(channel).curvature else _plane(path) for path in paths]


def direct_snr_db(scenario: Scenario, user: User) -> float:
    """SNR of the direct path on one subcarrier of one symbol: the x axis of Figure 5."""
    return float(20 * np.log10(abs(paths_from_rays(scenario, user, line_of_sight(scenario, user))[0].gain)))


def delay_vector(scenario: Scenario, delay_s: float) -> Array:
    """A column of D(tau): exp(-j 2 pi n df tau) for n = 0 .. N - 1."""
    return phasors(-2 * np.pi * scenario.subcarrier_spacing_hz * delay_s, scenario.n_subcarriers)


@lru_cache(maxsize=16)
def surface_response(scenario: Scenario) -> Array:
    """(2, N): on each subcarrier an element reflects the first times its profile's coefficient, plus the second."""
    given = np.atleast_2d(scenario.ris_response or (1, 1))
    subcarriers, known = np.arange(scenario.n_subcarriers), np.linspace(0, scenario.n_subcarriers - 1, given.shape[1])
    first, *second = (
        np.interp(subcarriers, known, np.abs(row))
        * np.exp(1j * np.interp(subcarriers, known, np.unwrap(np.angle(row))))
        for row in given
    )
    other = second[0] if second else -first
    response = np.array([first - other, first + other]) / 2
    response.flags.writeable = False
    return response


def doppler_rate(scenario: Scenario, offsets_hz: Array | float = 0.0) -> Array:
    """Phase gained per second at 1 m/s of approach, 2 pi / lambda_n, at offsets from the carrier."""
    return 2 * np.pi * (scenario.carrier_hz + np.asarray(offsets_hz)) / scenario.light_speed_m_s


def slow_time_vector(scenario: Scenario, speed_m_s: float) -> Array:
    """A row of the narrowband C(v): exp(j 2 pi t v / lambda) at the time t of each symbol."""
    return np.exp(1j * float(doppler_rate(scenario)) * speed_m_s * scenario.times_s)


def ici_diagonal(scenario: Scenario, speed_m_s: float, derivative: bool = False) -> Array:
    """The diagonal of E(v), which turns each time sample of a symbol, or its derivative by v."""
    step_rad_per_m_s = float(doppler_rate(scenario)) / scenario.bandwidth_hz
    rotation = phasors(step_rad_per_m_s * speed_m_s, scenario.n_subcarriers)
    return rotation * (1j * step_rad_per_m_s * np.arange(scenario.n_subcarriers)) if derivative else rotation


def apply_ici(scenario: Scenario, rows: Array, speed_m_s: float, derivative: bool = False) -> Array:
    """F E(v) F^H, or its derivative by v, along the last axis. It is unitary, and -v undoes it."""
    if speed_m_s == 0 and not derivative:
        return rows
    samples = fft.ifft(rows)
    samples *= ici_diagonal(scenario, speed_m_s, derivative).astype(samples.dtype)
    return fft.fft(samples, overwrite_x=True)


def delay_spread(scenario: Scenario, speed_m_s: float, cosine_sum: Vector | None, duration_s: float) -> float:
    """How far, in seconds, motion and the surface's size move a path's delay from its nominal value."""
    across_m = 0.0 if cosine_sum is None else np.abs(cosine_sum) @ scenario.sides_m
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
    """The paper's A . C of one plane wave at K offsets from the carrier and T times, as (1, K, T).

    With `derivatives`, those by speed and (for a path by the RIS) by the two cosines follow on axis 0.
    """
    rad_per_m_s = doppler_rate(scenario, offsets_hz)[:, None] * times_s
    values = np.exp(1j * speed_m_s * rad_per_m_s)[None]
    if cosine_sum is not None and response is not None:
        steps_rad = steps_per_cosine(scenario, offsets_hz)
        values = values * response(steps_rad * cosine_sum, derivatives)
        values[1:] *= steps_rad.T[: len(values) - 1, :, None]
    if derivatives:
        return np.concatenate([values[:1], 1j * rad_per_m_s * values[:1], values[1:]])
    return values


def motion(scenario: Scenario, offsets_hz: Array, times_s: Array, turn_per_s: Sequence[float] = (0, 0)) -> Array:
    """(2, K, T): the phase of C for each m/s of speed, and for each m/s^2 of acceleration.

    The second is -t^2 / 2 times the wavenumber, in the exact form for a user who keeps a straight line.
    """
    along = 1 + turn_per_s[0] * times_s
    bend_s2 = times_s**2 / np.maximum(along + np.hypot(along, turn_per_s[1] * times_s), 1e-9)
    return doppler_rate(scenario, offsets_hz)[:, None] * np.array([times_s, -bend_s2])[:, None]


def motion_phasors(phases_rad: Array, precise: bool) -> Array:
    """exp(j phases). Unless `precise`, in single precision, once the whole turns are taken off."""
    if precise:
        return np.exp(1j * phases_rad)
    return wavefront.unit_phasors(phases_rad - 2 * np.pi * np.rint(phases_rad * (0.5 / np.pi)))


def path_signature(
    scenario: Scenario,
    codebook: Codebook,
    parameters: Array,
    offsets_hz: Array,
    times_s: Array,
    turn_per_s: Sequence[float] = (0, 0),
    wanted: Sequence[int] = (),
    tolerance: float = wavefront.PRECISE,
) -> Array:
    """A . C of a path with these `CurvedPath.parameters`, at K offsets from the carrier and the L symbols: (1, K, L).

    The derivatives by the `wanted` parameters, in rising order and without the delay, follow on the first axis.
    This is the one forward model of the simulator, the bounds and our estimator.
    """
    rates = motion(scenario, offsets_hz, times_s, turn_per_s)
    phases_rad = parameters[SPEED] * rates[0] + parameters[ACCELERATION] * rates[1]
    turns = motion_phasors(phases_rad, tolerance <= wavefront.PRECISE)
    of_motion, of_wave = [i - 1 for i in wanted if i < 3], [i - 3 for i in wanted if i >= 3]
    result = np.empty((1 + len(wanted), *turns.shape), turns.dtype)
    result[0] = turns
    if len(parameters) > 3:
        surface = wavefront.response(scenario, codebook, parameters[WAVEFRONT], offsets_hz, times_s, of_wave, tolerance)
        result[0] *= surface[0]
        np.multiply(turns, surface[1:], out=result[1 + len(of_motion) :])
    for row, i in zip(result[1:], of_motion, strict=False):
        np.multiply(1j * result[0], rates[i].astype(turns.real.dtype), out=row)
    return result


def path_spread(scenario: Scenario, parameters: Array, duration_s: float) -> float:
    """`delay_spread` of a path with these parameters, curvature included."""
    _, speed_m_s, acceleration_m_s2, *wave = parameters.tolist()
    speed_m_s = abs(speed_m_s) + abs(acceleration_m_s2) * duration_s
    if not wave:
        return delay_spread(scenario, speed_m_s, None, duration_s)
    x, z, curvature = (abs(wave[i] + wave[3 + i]) for i in range(3))
    widening = curvature * max(scenario.sides_m) / 2 + hypot(*wave[6:]) * duration_s
    return delay_spread(scenario, speed_m_s, (x + widening, z + widening), duration_s)


def path_factors(
    scenario: Scenario, codebook: Codebook, path: AnyPath, channel: str, derivatives: bool | Sequence[int] = False
) -> tuple[Array, Array]:
    """D . A . C of one path of gain one, as a (K, N) left factor and (1, K, L) right factors.

    With `derivatives`, right factors follow for the derivatives by delay, speed and the two cosines; or by the
    delay and the listed further `CurvedPath.parameters`.
    """
    parameters, wanted = path.parameters, derivatives
    if isinstance(wanted, bool):
        wanted = [i for i in (SPEED, *range(N_REFLECTED)[COSINES]) if wanted and i < len(parameters)]
    wideband = effects(channel).wideband
    spread_s = path_spread(scenario, parameters, scenario.times_s[-1]) if wideband else 0.0
    # Derivatives multiply by frequency, so they need at least one degree more than the path does.
    step_rad = 2 * np.pi * scenario.subcarrier_spacing_hz * (spread_s + 1e-3 * bool(wanted) / scenario.bandwidth_hz)
    rule = rule_for(scenario.n_subcarriers, step_rad, 1e-8 if wanted else 1e-7)
    offsets_hz = rule.nodes * scenario.subcarrier_spacing_hz
    seen_hz = offsets_hz if wideband else np.zeros(1)
    right = rule.scale[:, None] * path_signature(
        scenario, codebook, parameters, seen_hz, scenario.times_s, path.turn_per_s, wanted
    )
    if wanted:
        from_first_hz = offsets_hz + (scenario.bandwidth_hz - scenario.subcarrier_spacing_hz) / 2
        right = np.insert(right, 1, -2j * np.pi * from_first_hz[:, None] * right[0], axis=0)
    tone = delay_vector(scenario, path.delay_s)
    if scenario.ris_response and len(parameters) == N_REFLECTED:
        tone *= surface_response(scenario)[0]
    return rule.basis * tone, right


def checked_pilots(scenario: Scenario, pilots: Array) -> Array:
    """Pilots as (N, 1) or (N, L)."""
    pilots = np.asarray(pilots)
    pilots = checks.complex_array("pilots", pilots.astype(np.float32) if pilots.dtype == bool else pilots)
    if pilots.shape not in [(scenario.n_subcarriers,), (scenario.n_subcarriers, 1), scenario.frame_shape]:
        raise ValueError(
            f"pilots have shape {pilots.shape}; give one per subcarrier, ({scenario.n_subcarriers},), "
            f"or one per subcarrier and symbol, {scenario.frame_shape}"
        )
    return pilots.reshape(scenario.n_subcarriers, -1)


def render(
    scenario: Scenario,
    codebook: Codebook,
    paths: Sequence[AnyPath],
    channel: str,
    pilots: Array | None = None,
    oscillator_ppm: float = 0.0,
) -> Array:
    """The noise-free (N, L) complex64 frame that these paths add up to."""
    moving = effects(channel).motion
    codebook.require_fit(scenario)
    sent = None if pilots is None else checked_pilots(scenario, pilots).T
    offset_m_s = oscillator_ppm * speed_per_ppm(scenario)
    by_speed: dict[float, list[AnyPath]] = {}
    for path in paths:
        speed_m_s = path.speed_m_s * moving - offset_m_s
        if path.gain:
            by_speed.setdefault(speed_m_s, []).append(path._replace(speed_m_s=speed_m_s))
    frame = np.zeros(scenario.frame_shape, np.complex64)
    for speed_m_s, alike in by_speed.items():  # paths of one speed share their interference
        for batch in (alike[start : start + 32] for start in range(0, len(alike), 32)):
            factors = [path_factors(scenario, codebook, path, channel) for path in batch]
            left = np.concatenate([left for left, _ in factors])
            right = np.concatenate([path.gain * right[0] for path, (_, right) in zip(batch, factors, strict=True)])
            if sent is None:  # the interference then acts on K vectors instead of L
                left, right = apply_ici(scenario, left, speed_m_s).T.astype(np.complex64), right.astype(np.complex64)
                for rows in pieces(*frame.shape, 256):
                    frame[rows] += product(left[rows], right)
            else:
                frame += apply_ici(scenario, sent * (right.T @ left), speed_m_s).T
    if scenario.ris_response and (unswitched := surface_response(scenario)[1]).any():  # the mean of the two states
        by_ris, alike_all = [path for path in paths if len(path.parameters) > 3], np.ones_like(codebook.profiles)
        frame += render(
            scenario.replace(ris_response=unswitched), Codebook(alike_all), by_ris, channel, pilots, oscillator_ppm
        )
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
    hardware: Hardware | None = None,
) -> Array:
    """One received frame: (N, L) complex64, in units of the noise's standard deviation.

    `channel` is the paper's "static", "narrowband" or "wideband", or the true wavefront, "spherical". Without `rays`
    there are just the two line-of-sight paths, whose phases are drawn from `rng` before the noise is. With `rays`,
    the user supplies only the velocity and the clock bias. `pilots` is (N,) or (N, L), and all ones by default;
    a zero marks a resource element that is not used. `hardware` adds the faults of a real radio and surface.
    """
    hardware = checked_hardware(hardware)
    rays = line_of_sight(scenario, user, rng) if rays is None else rays
    paths = paths_from_rays(scenario, user, rays, channel)
    frame = render(scenario, hardware.surface(codebook, rng), paths, channel, pilots, hardware.oscillator_ppm)
    frame = hardware.receive(frame, scenario, rng)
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
        float(max(scenario.sides_m) * sine * cells_per_m),
    )
