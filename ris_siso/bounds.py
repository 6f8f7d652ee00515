"""Fisher information and Cramér-Rao bounds.

The unknowns are the user's position, clock bias and velocity, the two paths' complex gains, and whatever the
scenario declares uncertain, less what it declares known. The BS and the noise level are known. The prior shapes the
beams but adds no information of its own. The paper's ten `UNKNOWNS` are the six `ChannelParameters`, then the real
and imaginary parts of the direct and of the reflected gain.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from . import checks, geometry, state
from .channel import CHANNELS, AnyPath, Path, checked_pilots, ici_diagonal, path_factors, paths_from_rays
from .checks import Array
from .codebooks import Codebook
from .effects import effects
from .geometry import ChannelParameters
from .hardware import Hardware, checked_hardware
from .products import inner_products, product
from .quadrature import centred
from .rays import Multipath, line_of_sight
from .scenario import Scenario, User
from .sharing import frame_starts, frame_unknowns, user_facts

UNKNOWNS = (*ChannelParameters._fields, "direct_gain_re", "direct_gain_im", "reflected_gain_re", "reflected_gain_im")


@dataclass(frozen=True, eq=False)
class Bounds:
    """Lower bounds on the root-mean-square error of an unbiased estimator; infinite if there is none."""

    position_m: float
    """The position error bound, PEB."""
    clock_bias_s: float
    """For the clock bias at the start of the frame."""
    velocity_m_s: float
    """For the horizontal velocity, with v_z known; on the spherical channel, for all three components."""
    channel: dict[str, float]
    """By name: the six `ChannelParameters`, in their units, and the real and imaginary part of each gain, in units of
    the noise's standard deviation."""
    position_covariance_m2: Array
    """(3, 3), in global axes: the least covariance. The root of its trace is `position_m`."""


class Frames(NamedTuple):
    """Several N x L matrices with one left factor: the i-th is `left.T @ right[i]`."""

    left: Array
    right: Array

    def inner(self, other: "Frames") -> Array:
        """Re sum(conj(a) b) between each of these matrices and each of the other's."""
        overlaps = inner_products(self.left) if other is self else product(self.left.conj(), other.left.T)
        used = (right.any(axis=1) for right in other.right)  # a derivative of one path is zero in the other's rows
        mixed = [overlaps[:, rows] @ right[rows] for right, rows in zip(other.right, used, strict=True)]
        return _real_inner(self.right, np.array(mixed))


def _real_inner(first: Array, second: Array) -> Array:
    """Re sum(conj(a) b) between each array of one stack and each of the other."""
    first, second = (np.ascontiguousarray(stack, complex).reshape(len(stack), -1) for stack in (first, second))
    return first.view(float) @ second.view(float).T


def _line_of_sight_paths(
    scenario: Scenario, user: User, rays: Multipath | None, channel: str, direct_path: bool = True
) -> list[AnyPath]:
    """The direct and the reflected path, with the gains of each link's earliest ray, by default in free space."""
    free = line_of_sight(scenario, user)
    paths = paths_from_rays(scenario, user, free, channel)
    if rays is not None:
        rays = rays if direct_path else rays._replace(bs_user=free.bs_user)
        carrying = (link[link.gain != 0] for link in rays)  # ray tracers pad their lists with empty rays
        given = paths_from_rays(scenario, user, Multipath(*(link[link.delay_s.argsort()[:1]] for link in carrying)))
        if len(given) != 2:
            raise ValueError(
                "rays must hold a line of sight on every link, in front of the RIS; "
                "for a blocked user, pass direct_path=False"
            )
        paths = [path._replace(gain=other.gain) for path, other in zip(paths, given, strict=True)]
    return [paths[0]._replace(gain=paths[0].gain * direct_path), paths[1]]


def true_unknowns(scenario: Scenario, user: User, rays: Multipath | None = None) -> Array:
    """The ten unknowns of this user. The gains are those of each link's earliest ray, by default in free space."""
    gains = [path.gain for path in _line_of_sight_paths(scenario, user, rays, "wideband")]
    return np.concatenate([geometry.channel_parameters(scenario, user), np.array(gains, complex).view(float)])


def _path_derivatives(
    scenario: Scenario, codebook: Codebook, paths: Sequence[AnyPath], channel: str, wanted: Array, ici: bool = True
) -> Frames:
    """The frame's derivatives by the `wanted` of the two paths' 15 parameters and by their gains, then the frame.

    With `ici`, the left factors run over a symbol's time samples, where E(v) is diagonal. Inner products are the same.
    """
    moving, lefts, rights = effects(channel).motion, [], []
    codebook.require_fit(scenario)
    for i, path in enumerate(paths):
        rows = np.flatnonzero((wanted >= state.N_DIRECT) == i)  # the delay's, the speed's, and further ones
        path, further = path._replace(speed_m_s=path.speed_m_s * moving), wanted[rows[1:]] - i * state.N_DIRECT
        left, own = path_factors(scenario, codebook, path, channel, further.tolist())
        right = np.zeros((len(wanted) + 5, *own.shape[1:]), complex)
        right[rows] = path.gain * own[1:]
        right[[len(wanted) + 2 * i, len(wanted) + 2 * i + 1, -1]] = np.multiply.outer([1, 1j, path.gain], own[0])
        right[rows[1]] *= moving
        if ici:
            samples = fft.ifft(left, norm="ortho", overwrite_x=True)
            left = samples * ici_diagonal(scenario, path.speed_m_s)
        lefts.append(left)
        rights.append(right)
        if ici and moving:  # speed enters twice: between symbols through C, and within each through E
            lefts.append(samples * ici_diagonal(scenario, path.speed_m_s, derivative=True))
            rights.append(np.zeros_like(right))
            rights[-1][rows[1]] = right[-1]
    return Frames(np.concatenate(lefts), np.concatenate(rights, axis=1))


def _by_unknowns(derivatives: Frames, azimuth_rad: float, elevation_rad: float) -> Frames:
    """From the order of `state.PLANE` to that of `UNKNOWNS`."""
    right = derivatives.right[[0, 2, 4, 5, 1, 3, *range(6, 11)]]
    right[2:4] = np.tensordot(geometry.cosine_jacobian(azimuth_rad, elevation_rad).T, right[2:4], 1)
    return Frames(derivatives.left, right)


def frame_derivatives(scenario: Scenario, codebook: Codebook, unknowns: Array, channel: str) -> Frames:
    """On one of the paper's channels, the noise-free frame's ten derivatives, followed by the frame itself."""
    checks.choice("channel", channel, CHANNELS)
    cosine_sum = geometry.direction(*unknowns[2:4])[::2] + geometry.incident_cosines(scenario)
    paths = [
        Path(complex(*unknowns[6 + 2 * i : 8 + 2 * i]), unknowns[i], unknowns[4 + i], by_ris)
        for i, by_ris in enumerate([None, cosine_sum])
    ]
    left, right = _by_unknowns(_path_derivatives(scenario, codebook, paths, channel, state.PLANE), *unknowns[2:4])
    return Frames(fft.fft(left, norm="ortho", overwrite_x=True), right)


def fisher_information(
    scenario: Scenario, codebook: Codebook, user: User, channel: str = "wideband", *, rays: Multipath | None = None
) -> Array:
    """The 10 x 10 FIM, ordered as `Bounds.channel`. The static model has zero rows for the speeds.

    On the spherical channel it takes the wavefront's curvature and its change during the frame as known.
    """
    paths = _line_of_sight_paths(scenario, user, rays, channel)
    angles_rad = geometry.channel_parameters(scenario, user)[2:4]
    derivatives = _by_unknowns(_path_derivatives(scenario, codebook, paths, channel, state.PLANE), *angles_rad)
    return 2 * derivatives.inner(derivatives)[:10, :10]


def jacobian(scenario: Scenario, user: User) -> Array:
    """10 x 10: d`UNKNOWNS` / d(position, clock bias, the two speeds, the four gain parts)."""
    geometry.require_valid_user(scenario, user)
    matrix = np.eye(10)
    matrix[:4, :4] = geometry.position_jacobian(scenario, user.position_m)
    return matrix


def covariance_bound(information: Array, sensitivity: Array) -> Array:
    """S F^-1 S^T for a FIM that may be singular: a row of S that touches its null space gets infinity."""
    diagonal = np.diag(information)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    eigenvalues, vectors = np.linalg.eigh(information * scale * scale[:, None])
    known = eigenvalues > 1e-12
    parts = (sensitivity * scale) @ vectors
    covariance = (parts[:, known] / eigenvalues[known]) @ parts[:, known].T
    lost = np.linalg.norm(parts[:, ~known], axis=1) > 1e-6 * np.linalg.norm(parts, axis=1)
    covariance[lost] = covariance[:, lost] = np.inf
    return covariance


def _weighted_gram(frames: Frames, powers: Array) -> Array:
    """As `Frames.inner` with itself, each resource element counting with its (N, 1) or (N, L) power."""
    mixing = np.array([(row.conj() * frames.left) @ powers for row in frames.left])
    mixed = np.einsum("jkl,rkl->rjl", np.broadcast_to(mixing, (*mixing.shape[:2], frames.right.shape[2])), frames.right)
    return _real_inner(frames.right, mixed)


def _lost_to_jumps(frames: Frames, powers: Array, scenario: Scenario, hardware: Hardware) -> Array:
    """What `_weighted_gram` loses if the last of the frames has a new phase, gain and timing in each symbol."""
    deviations = np.radians(hardware.phase_jump_deg), hardware.gain_jump_db * np.log(10) / 20, hardware.timing_jump_s
    offsets_hz = scenario.subcarrier_spacing_hz * centred(scenario.n_subcarriers)[:, None]
    factors = np.broadcast_arrays(1j, 1, -2j * np.pi * offsets_hz)
    jumps = np.array([std * factor for std, factor in zip(deviations, factors, strict=True)])  # (3, N, 1)
    frame = frames.left.T @ frames.right[-1]
    shared = np.einsum("rkl,jkl->ljr", frames.right.conj(), frames.left.conj() @ (jumps * (powers * frame))).real
    own = np.einsum("inj,nl->lij", jumps.conj() * jumps.T, powers * np.abs(frame) ** 2).real
    # The Gram matrix is half the information, so each jump's own doubt counts as a half.
    return np.einsum("ljr,ljs->rs", shared, np.linalg.solve(own + np.eye(3) / 2, shared))


class _Link(NamedTuple):
    """One frame, and how the user's state at its start follows from the unknowns."""

    scenario: Scenario
    codebook: Codebook
    user: User
    unknowns: state.Unknowns
    direct_path: bool
    rays: Multipath | None = None
    pilots: Array | None = None
    hardware: Hardware = Hardware()

    def measured(self, channel: str) -> tuple[Array, Array, Array]:
        """The root of the information, by the unknowns and by the four gain parts; and the 15 parameters' slopes."""
        checks.choice("direct_path", self.direct_path, (True, False))
        scenario, axes = self.scenario, self.unknowns.all_axes
        paths = _line_of_sight_paths(scenario, self.user, self.rays, channel, self.direct_path)
        _, slopes = state.linearize(scenario, state.state_of(scenario, self.user), axes, channel)
        wanted = np.union1d(state.PLANE, np.flatnonzero(slopes.any(axis=1)))
        plain = self.pilots is None and self.hardware == Hardware()
        frames = _path_derivatives(scenario, self.codebook, paths, channel, wanted, ici=plain)
        if plain:
            gram = frames.inner(frames)
        else:
            powers = np.abs(self.hardware.gains(scenario)) ** 2
            powers = powers if self.pilots is None else powers * np.abs(checked_pilots(scenario, self.pilots)) ** 2
            gram = _weighted_gram(frames, powers)
            if self.hardware.has_jumps:
                gram -= _lost_to_jumps(frames, powers, scenario, self.hardware)
        root = state.square_root(2 * gram[:-1, :-1])
        return root[:, :-4] @ slopes[wanted], root[:, -4:] * [self.direct_path, self.direct_path, 1, 1], slopes


def _bounds(links: Sequence[_Link], channel: str) -> Bounds:
    """For the user and the channel parameters of the first link."""
    first, (by_state, by_gains, slopes) = links[0], links[0].measured(channel)
    blocks = [first.unknowns.by_name(by_state) | {"gains": by_gains}]
    for link in links[1:]:  # what their own gains can mimic is lost, and the gains need no columns
        by_state, by_gains, _ = link.measured(channel)
        blocks.append(link.unknowns.by_name(by_state - by_gains @ np.linalg.lstsq(by_gains, by_state)[0]))
    names = {name: block[0] for own in blocks for name, block in own.items()}
    doubted = dict.fromkeys(name for link in links for name in link.unknowns.doubted)
    blocks += [{name: np.eye(len(names[name]))} for name in doubted]
    root = np.vstack([state.side_by_side(own, names) for own in blocks])

    of_user, gains = (state.side_by_side(own, names) for own in (first.unknowns.axes, {"gains": np.eye(4)}))
    slopes, scenario = state.side_by_side(first.unknowns.by_name(slopes), names), first.scenario
    to_angles = np.linalg.inv(geometry.cosine_jacobian(*geometry.channel_parameters(scenario, first.user)[2:4]))
    to_channel = [slopes[state.DELAYS], to_angles @ slopes[state.COSINES], slopes[state.SPEEDS], gains]
    covariance = state.covariance_from_root(root, np.vstack([of_user[:7], *to_channel]))
    variances = np.diag(covariance).copy()
    if not effects(channel).curvature:  # two radial speeds give the velocity only if v_z is known
        level = of_user[6] == 0
        variances[4:7] = np.diag(state.covariance_from_root(root[:, level], of_user[4:7, level]))
    if not effects(channel).motion and of_user[4].any():
        variances[[4, 11, 12]] = np.inf
    return Bounds(
        float(np.sqrt(variances[:3].sum())),
        float(np.sqrt(variances[3]) / scenario.light_speed_m_s),
        float(np.sqrt(variances[4:7].sum())),
        dict(zip(UNKNOWNS, np.sqrt(variances[7:]).tolist(), strict=True)),
        covariance[:3, :3],
    )


def error_bounds(
    scenario: Scenario,
    codebook: Codebook,
    user: User,
    channel: str = "wideband",
    *,
    rays: Multipath | None = None,
    direct_path: bool = True,
    pilots: Array | None = None,
    hardware: Hardware | None = None,
) -> Bounds:
    """Cramér-Rao bounds for this user and codebook on the "static", "narrowband", "wideband" or "spherical" channel.

    The gains are those of free space, with phase zero, or of the earliest of `rays`. Echoes are ignored. Without the
    `direct_path`, a position takes the spherical channel, or a known clock or height. `pilots` are those of
    `simulate`; with them, the very little that inter-carrier interference says of the speeds is left out.

    Of the `hardware`, the jumps between symbols count as unknowns of their declared size, and the frequency response
    as known. Its other faults are left out, and could only raise the error. The oscillator's doubt is the scenario's.
    """
    radio = rays, pilots, checked_hardware(hardware)
    return _bounds([_Link(scenario, codebook, user, state.unknowns_of(scenario), direct_path, *radio)], channel)


def joint_bounds(
    systems: Iterable[tuple[Scenario, Codebook]],
    user: User,
    channel: str = "spherical",
    *,
    direct_path: bool | Sequence[bool] = True,
    times_s: Any = None,
) -> Bounds:
    """The bounds for one frame by each (scenario, codebook), taken together as `combine` does.

    A surface may stand in the list many times, and its doubt of pose counts once. Each frame has gains of its own,
    those of free space. `direct_path` holds for all frames, or lists a flag for each. `times_s` says when each began,
    by default all at once. `user` is the state at the first time listed, and `Bounds.channel` is of that frame.
    """
    pairs = (
        [tuple(pair) if isinstance(pair, Sequence) else () for pair in systems] if isinstance(systems, Iterable) else []
    )
    if not pairs or any(len(pair) != 2 or not all(map(isinstance, pair, (Scenario, Codebook))) for pair in pairs):
        raise ValueError("joint_bounds takes a list of one or more pairs, as in [(scenario, codebook), ...]")
    flags: Any = [direct_path] * len(pairs) if np.ndim(direct_path) == 0 else np.asarray(direct_path).tolist()
    if len(flags) != len(pairs):
        raise ValueError(f"direct_path has {len(flags)} flags for {len(pairs)} frames; give one for all or for each")
    (scenarios, codebooks), starts_s = zip(*pairs, strict=True), frame_starts(times_s, len(pairs))
    each = frame_unknowns(state.unknowns_of(user_facts(scenarios)), scenarios, starts_s)
    users = [replace(user, position_m=user.position_m + np.multiply(t, user.velocity_m_s)) for t in starts_s]
    return _bounds([_Link(*own) for own in zip(scenarios, codebooks, users, each, flags, strict=True)], channel)
