"""Fisher information and Cramér-Rao bounds.

The ten unknowns, in order: the six `ChannelParameters`, then the real and imaginary parts of the direct
and of the reflected gain. The BS, the RIS pose and the noise level are known. The prior shapes the beams
but adds no information of its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from . import checks, geometry
from .channel import CHANNELS, Path, apply_ici, path_factors, paths_from_rays
from .checks import Array
from .codebooks import Codebook
from .geometry import ChannelParameters
from .rays import Multipath, line_of_sight
from .scenario import Scenario, User

UNKNOWNS = (*ChannelParameters._fields, "direct_gain_re", "direct_gain_im", "reflected_gain_re", "reflected_gain_im")


@dataclass(frozen=True, eq=False)
class Bounds:
    """Lower bounds on the root-mean-square error of an unbiased estimator; infinite if there is none."""

    position_m: float
    """The position error bound, PEB."""
    clock_bias_s: float
    velocity_m_s: float
    """For the horizontal velocity, with v_z known."""
    channel: dict[str, float]
    """By name: the six `ChannelParameters`, and the real and imaginary part of each gain."""
    position_covariance_m2: Array


class Frames(NamedTuple):
    """Several N x L matrices with one left factor: the i-th is `left.T @ right[i]`."""

    left: Array
    right: Array

    def inner(self, other: "Frames") -> Array:
        """Re sum(conj(a) b) between each of these matrices and each of the other's."""
        mixed = (self.left.conj() @ other.left.T) @ other.right
        return (self.right.reshape(len(self.right), -1).conj() @ mixed.reshape(len(mixed), -1).T).real


def true_unknowns(scenario: Scenario, user: User, rays: Multipath | None = None) -> Array:
    """The ten unknowns of this user. The gains are those of each link's earliest ray, by default in free space."""
    rays = line_of_sight(scenario, user) if rays is None else rays
    earliest = Multipath(*(link[link.delay_s.argsort()[:1]] for link in rays))
    gains = [path.gain for path in paths_from_rays(scenario, user, earliest)]
    if len(gains) != 2:
        raise ValueError("rays must hold a line of sight on every link, in front of the RIS")
    return np.concatenate([geometry.channel_parameters(scenario, user), np.array(gains, complex).view(float)])


def frame_derivatives(scenario: Scenario, codebook: Codebook, unknowns: Array, channel: str) -> Frames:
    """The noise-free frame's ten analytic derivatives, followed by the frame itself."""
    checks.choice("channel", channel, CHANNELS)
    codebook.require_fit(scenario)
    moving = channel != "static"
    cosine_sum = geometry.direction(*unknowns[2:4])[::2] + geometry.cosines(scenario, scenario.bs_position_m)
    lefts, rights = [], []
    for i, by_ris in enumerate([None, cosine_sum]):
        gain = complex(*unknowns[6 + 2 * i : 8 + 2 * i])
        path = Path(gain, unknowns[i], unknowns[4 + i] * moving, by_ris)
        left, (value, by_delay, by_speed, *by_cosine) = path_factors(scenario, codebook, path, channel, True)
        right, ici_right = np.zeros((2, 11, *value.shape), complex)
        right[i], right[6 + 2 * i], right[7 + 2 * i], right[10] = (gain * by_delay, value, 1j * value, gain * value)
        if by_cosine:
            right[2:4] = gain * np.tensordot(geometry.cosine_jacobian(*unknowns[2:4]).T, by_cosine, 1)
        if moving:  # speed enters twice: between symbols through C, and within each through E
            right[4 + i], ici_right[4 + i] = gain * by_speed, gain * value
        lefts += [apply_ici(scenario, left, path.speed_m_s, derivative) for derivative in (False, True)]
        rights += [right, ici_right]
    return Frames(np.concatenate(lefts), np.concatenate(rights, axis=1))


def fisher_information(
    scenario: Scenario, codebook: Codebook, user: User, channel: str = "wideband", *, rays: Multipath | None = None
) -> Array:
    """The 10 x 10 FIM, ordered as `Bounds.channel`. The static model has zero rows for the speeds."""
    derivatives = frame_derivatives(scenario, codebook, true_unknowns(scenario, user, rays), channel)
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


def _velocity_bound(scenario: Scenario, user: User, information: Array, to_position: Array) -> float:
    """Radial velocities are bearings . v, so an error in the bearings counts as well as one in the speeds."""
    bearings = geometry.toward_anchors(scenario, user.position_m)
    if abs(np.linalg.det(bearings[:, :2])) < 1e-9:
        return np.inf
    ranges_m = [geometry.distance(user.position_m, a) for a in (scenario.bs_position_m, scenario.ris_position_m)]
    across_m_s = user.velocity_m_s - bearings * (bearings @ user.velocity_m_s)[:, None]
    to_speeds = np.eye(10)[4:6] + (across_m_s / np.array(ranges_m)[:, None]) @ to_position
    return float(np.sqrt(covariance_bound(information, np.linalg.solve(bearings[:, :2], to_speeds)).trace()))


def error_bounds(
    scenario: Scenario, codebook: Codebook, user: User, channel: str = "wideband", *, rays: Multipath | None = None
) -> Bounds:
    """Cramér-Rao bounds for this user and codebook on the "static", "narrowband" or "wideband" channel.

    The gains are those of free space, with phase zero, or of the earliest of `rays`. Echoes are ignored.
    """
    information = fisher_information(scenario, codebook, user, channel, rays=rays)
    deviations = np.sqrt(np.diag(covariance_bound(information, np.eye(10))))
    per_unknown = dict(zip(UNKNOWNS, deviations.tolist(), strict=True))
    # The channel FIM is inverted, not J^T F J, whose condition number passes 1e12 for a distant user.
    sensitivity = geometry.position_sensitivity(scenario, user.position_m)
    if sensitivity is None:
        return Bounds(np.inf, np.inf, np.inf, per_unknown, np.full((3, 3), np.inf))
    sensitivity = np.pad(sensitivity, ((0, 0), (0, 6)))
    covariance = covariance_bound(information, sensitivity)
    return Bounds(
        float(np.sqrt(covariance[:3, :3].trace())),
        float(np.sqrt(covariance[3, 3])),
        _velocity_bound(scenario, user, information, sensitivity[:3]),
        per_unknown,
        covariance[:3, :3],
    )
