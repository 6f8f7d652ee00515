"""Angles, delays and radial velocities, from a position and back to one."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .checks import Array
from .quadrature import centred
from .scenario import Scenario, User, Vector


class ChannelParameters(NamedTuple):
    """What the two paths reveal. The angles give the direction from the RIS to the user in RIS axes."""

    direct_delay_s: float
    reflected_delay_s: float
    azimuth_rad: float
    elevation_rad: float
    direct_speed_m_s: float
    reflected_speed_m_s: float


def unit(vectors: Vector) -> Array:
    """Each vector (last axis) scaled to length one."""
    return np.asarray(vectors) / np.linalg.norm(vectors, axis=-1, keepdims=True)


def distance(from_m: Vector, to_m: Vector) -> float:
    return float(np.linalg.norm(np.subtract(to_m, from_m)))


def direction(azimuth_rad: float, elevation_rad: float) -> Array:
    """The unit vector with that azimuth (from +x toward +y) and elevation (down from +z)."""
    sine = np.sin(elevation_rad)
    return np.array([sine * np.cos(azimuth_rad), sine * np.sin(azimuth_rad), np.cos(elevation_rad)])


def angles(local: Array) -> tuple[float, float]:
    """Azimuth and elevation of a vector, in radians."""
    return float(np.arctan2(local[1], local[0])), float(np.arctan2(np.hypot(*local[:2]), local[2]))


def cosines(scenario: Scenario, position_m: Vector) -> Array:
    """Local x and z components of the unit vector from the RIS to a point: all that a flat array sees."""
    return unit(scenario.to_local(position_m))[..., ::2]


@lru_cache(maxsize=16)
def incident_cosines(scenario: Scenario) -> Array:
    """Those of the BS."""
    result = cosines(scenario, scenario.bs_position_m)
    result.flags.writeable = False
    return result


def direction_from_cosines(cosines_xz: Array) -> Array:
    """The local unit vector in front of the RIS. Cosines outside the unit disc give one on the surface."""
    x, z = cosines_xz
    return unit([x, np.sqrt(max(1 - x * x - z * z, 0.0)), z])


def cosine_jacobian(azimuth_rad: float, elevation_rad: float) -> Array:
    """d(x and z cosines) / d(azimuth, elevation)."""
    sine, cosine = np.sin(elevation_rad), np.cos(elevation_rad)
    return np.array([[-sine * np.sin(azimuth_rad), cosine * np.cos(azimuth_rad)], [0.0, -sine]])


def rotation_by(rotation_rad: Array) -> Array:
    """(..., 3, 3): the matrices that turn about each vector (last axis) by its length."""
    angle_rad = np.linalg.norm(rotation_rad, axis=-1)[..., None, None]
    cross = np.cross(np.eye(3), rotation_rad[..., None, :])
    return np.eye(3) + np.sinc(angle_rad / np.pi) * cross + np.sinc(angle_rad / (2 * np.pi)) ** 2 / 2 * cross @ cross


def displaced(scenario: Scenario, rotation_deg: Vector = (0, 0, 0), shift_m: Vector = (0, 0, 0)) -> Scenario:
    """The scenario with its surface turned about its own axes, and shifted along the global ones."""
    turned = rotation_by(np.radians(rotation_deg)).T @ scenario.ris_rotation
    return scenario.replace(ris_rotation=turned, ris_position_m=np.add(scenario.ris_position_m, shift_m))


def element_axes(scenario: Scenario) -> list[Array]:
    """The local x of each column of elements and the local z of each row, in metres."""
    return [d * centred(n) for d, n in zip(scenario.spacings_m, scenario.ris_shape, strict=True)]


def element_positions(scenario: Scenario) -> Array:
    """(M1, M2, 3) element positions in RIS axes, in metres."""
    x, z = element_axes(scenario)
    return np.stack(np.broadcast_arrays(x[:, None], 0.0, z[None, :]), axis=-1)


def fraunhofer_distance(scenario: Scenario) -> float:
    """2 D^2 / lambda in metres, with D the surface's diagonal."""
    return float(2 * np.hypot(*scenario.sides_m) ** 2 / scenario.wavelength_m)


def radial_velocity(user: User, anchor_m: Vector) -> float:
    """Speed at which the user approaches the anchor, in m/s: v . (a - p) / |a - p|."""
    return float(unit(np.subtract(anchor_m, user.position_m)) @ user.velocity_m_s)


def require_valid_user(scenario: Scenario, user: User) -> None:
    scenario.require_in_front("the user's position_m", user.position_m)
    if user.position_m == scenario.bs_position_m:
        raise ValueError("the user's position_m equals bs_position_m; move one of them")


def channel_parameters(scenario: Scenario, user: User) -> ChannelParameters:
    """The two delays (clock bias included, not wrapped), the departure angles and the radial velocities."""
    require_valid_user(scenario, user)
    bs_m, ris_m, c = scenario.bs_position_m, scenario.ris_position_m, scenario.light_speed_m_s
    return ChannelParameters(
        distance(bs_m, user.position_m) / c + user.clock_bias_s,
        (distance(bs_m, ris_m) + distance(ris_m, user.position_m)) / c + user.clock_bias_s + scenario.ris_delay_s,
        *angles(scenario.to_local(user.position_m)),
        radial_velocity(user, bs_m),
        radial_velocity(user, ris_m),
    )


def position_jacobian(scenario: Scenario, position_m: Vector) -> Array:
    """4 x 4: d(direct delay, reflected delay, azimuth, elevation) / d(x, y, z, clock bias)."""
    x, y, z = local_m = scenario.to_local(position_m)
    across_m = np.hypot(x, y)
    jacobian = np.zeros((4, 4))
    anchors_m = [scenario.bs_position_m, scenario.ris_position_m]
    jacobian[:2, :3] = unit(np.subtract(position_m, anchors_m)) / scenario.light_speed_m_s
    jacobian[:2, 3] = 1
    jacobian[2, :3] = np.array([-y, x, 0]) / across_m**2
    jacobian[3, :3] = np.array([x * z, y * z, -(across_m**2)]) / (across_m * (local_m @ local_m))
    jacobian[2:, :3] = jacobian[2:, :3] @ scenario.ris_rotation
    return jacobian


def position_sensitivity(scenario: Scenario, position_m: Vector) -> Array | None:
    """The inverse of `position_jacobian`, or None where the delays say nothing of range.

    That is on the ray from the RIS through the BS, beyond the BS, where both paths grow alike.
    """
    jacobian = position_jacobian(scenario, position_m)
    if np.linalg.norm(jacobian[0] - jacobian[1]) * scenario.light_speed_m_s < 1e-6:
        return None
    return np.linalg.inv(jacobian)


def longest_excess_delay(scenario: Scenario) -> float:
    """The most, in seconds, by which the reflected path can trail the direct one: to the RIS and back."""
    return 2 * distance(scenario.bs_position_m, scenario.ris_position_m) / scenario.light_speed_m_s


def solve_position(scenario: Scenario, excess_path_m: float, local_direction: Array) -> tuple[Array, bool]:
    """The point in that direction from the RIS whose reflected path is `excess_path_m` the longer.

    Returns the position and whether there is one. If there is none, the point as far from the RIS as
    the BS stands in for it, so that the result is finite.
    """
    toward_user = local_direction @ scenario.ris_rotation
    baseline_m = np.subtract(scenario.bs_position_m, scenario.ris_position_m)
    length_m = np.linalg.norm(baseline_m)
    shortfall_m = length_m - excess_path_m
    denominator_m = 2 * (baseline_m @ toward_user + shortfall_m)
    solved = bool(excess_path_m > 0 and denominator_m > 0)
    range_m = (length_m**2 - shortfall_m**2) / denominator_m if solved else length_m
    return scenario.ris_position_m + range_m * toward_user, solved


def toward_anchors(scenario: Scenario, position_m: Vector) -> Array:
    """(2, 3) unit vectors from a point to the BS and to the RIS."""
    return unit(np.subtract([scenario.bs_position_m, scenario.ris_position_m], position_m))


def horizontal_velocity(scenario: Scenario, position_m: Vector, radial_m_s: tuple[float, float]) -> Array:
    """The velocity with v_z = 0 that has these radial velocities (the slowest, if several have)."""
    bearings = toward_anchors(scenario, position_m)[:, :2]
    return np.append(np.linalg.lstsq(bearings, np.array(radial_m_s), rcond=1e-9)[0], 0.0)


def wrap(value: float | Array, period: float | Array) -> Array:
    """`value` brought into [-period / 2, period / 2)."""
    return (np.asarray(value) + period / 2) % period - period / 2
