"""All that is unknown about a frame, and the two line-of-sight paths that follow from it.

The bounds and our estimator share this one map. A state is 15 numbers, each in metres, m/s or radians:
the user's position, clock bias and velocity at the start of the frame, the oscillator's offset, and the errors in
what the scenario says of the surface.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise

import numpy as np

from . import geometry
from .checks import Array
from .effects import effects
from .scenario import Scenario, User

POSITION, CLOCK, VELOCITY, OSCILLATOR, POSE = slice(0, 3), 3, slice(4, 7), 7, slice(8, 15)
HEIGHT, N_STATE = 2, 15
# The result of `line_of_sight_parameters`: the direct path's three `CurvedPath.parameters`, then the reflected one's.
N_DIRECT = 3
DELAYS, SPEEDS, COSINES = np.array([(0, 3), (1, 4), (9, 10)])
PLANE = np.array([0, 1, 3, 4, 9, 10])  # those that the paper has: each path's delay and speed, and two cosines

TOP_SPEED_M_S = 100.0
"""Few users are faster. Searches that cannot try every speed stop here, and it is the prior's standard deviation."""
MAX_OSCILLATOR_PPM = 20.0
"""The largest offset that is searched for: that of a free-running crystal."""


def state_of(scenario: Scenario, user: User) -> Array:
    clock_m = scenario.light_speed_m_s * user.clock_bias_s
    return np.concatenate([user.position_m, [clock_m], user.velocity_m_s, np.zeros(8)])


def speed_per_ppm(scenario: Scenario) -> float:
    """An oscillator that runs 1 ppm fast makes every path seem to lengthen by this many m/s."""
    return 1e-6 * scenario.light_speed_m_s


@lru_cache(maxsize=16)
def speed_limit(scenario: Scenario) -> float:
    """lambda / (4 Tsym): pairs of symbols cannot tell faster speeds apart."""
    return float(scenario.wavelength_m / (4 * np.median(np.diff(scenario.times_s))))


def top_speed(scenario: Scenario) -> float:
    """`TOP_SPEED_M_S`, or a wavelength a symbol if that is less: symbols that lie far apart follow only slow users."""
    return min(TOP_SPEED_M_S, 4 * speed_limit(scenario))


def pose_units(scenario: Scenario) -> Array:
    """What a degree about each RIS axis, a metre along each global one and a second of delay are in a state."""
    return np.array([*[np.pi / 180] * 3, 1, 1, 1, scenario.light_speed_m_s])


def declared_doubt(scenario: Scenario) -> Array:
    """(15, n): independent errors of one standard deviation, for all that the scenario declares uncertain."""
    deviations = [scenario.ris_rotation_std_deg] * 3 + [scenario.ris_position_std_m] * 3 + [scenario.ris_delay_std_s]
    clock_std_m = scenario.light_speed_m_s * scenario.known_clock_std_s * (scenario.known_clock_bias_s is not None)
    root = np.eye(8)
    if scenario.ris_pose_covariance is not None:
        variances, axes = np.linalg.eigh(scenario.ris_pose_covariance)
        root[: len(axes), : len(axes)] = axes * np.sqrt(np.maximum(variances, 0))
    doubt = np.zeros((N_STATE, 10))
    doubt[OSCILLATOR, 0] = scenario.oscillator_std_ppm * speed_per_ppm(scenario)
    doubt[POSE, 1:9] = (pose_units(scenario) * deviations)[:, None] * root[:7]
    doubt[CLOCK, 1:9] = clock_std_m * root[7]
    doubt[HEIGHT, 9] = scenario.known_height_std_m * (scenario.known_height_m is not None)
    return doubt[:, doubt.any(axis=0)]


@dataclass(frozen=True, eq=False)
class Unknowns:
    """A state as what is known, plus each named unknown along its own (15, n) axes."""

    known: Array
    axes: Mapping[str, Array]
    doubted: tuple[str, ...]  # those that count standard deviations from a declared value; the others are free

    @cached_property
    def all_axes(self) -> Array:
        return np.hstack(list(self.axes.values()))

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.pinv(self.all_axes)

    def state(self, values: Mapping[str, Array]) -> Array:
        return self.known + self.all_axes @ np.concatenate([values[name] for name in self.axes])

    def by_name(self, columns: Array) -> dict[str, Array]:
        """An array whose last axis runs over all the unknowns, cut into the part of each name."""
        return cut(columns, {name: axes.shape[1] for name, axes in self.axes.items()})

    def nearest(self, state: Array) -> dict[str, Array]:
        """The values that come closest to this state, as the start of a fit."""
        return self.by_name(self._inverse @ (state - self.known))


def cut(columns: Array, lengths: Mapping[str, int]) -> dict[str, Array]:
    """The last axis in pieces of these lengths."""
    spans = zip(lengths, pairwise(accumulate(lengths.values(), initial=0)), strict=True)
    return {name: columns[..., start:end] for name, (start, end) in spans}


def side_by_side(blocks: Mapping[str, Array], values: Mapping[str, Array]) -> Array:
    """Matrices by name as one, in the order of `values`, with zeros for the names that they lack."""
    n_rows = len(next(iter(blocks.values())))
    return np.hstack([blocks[name] if name in blocks else np.zeros((n_rows, len(own))) for name, own in values.items()])


@lru_cache(maxsize=16)
def unknowns_of(
    scenario: Scenario, speed_std_m_s: float | None = None, clock_std_m: float = 0.0, oscillator_std_m_s: float = 0.0
) -> Unknowns:
    """What a frame must determine in this scenario, and what the scenario holds in doubt.

    What is known exactly is no unknown. Without `speed_std_m_s`, the velocity is free.
    The last two are further doubts, which the scenario does not declare.
    """
    along, known = np.eye(N_STATE), np.zeros(N_STATE)
    if scenario.known_height_m is not None:
        along[HEIGHT], known[HEIGHT] = 0, scenario.known_height_m
    if scenario.known_clock_bias_s is not None:
        along[CLOCK], known[CLOCK] = 0, scenario.light_speed_m_s * scenario.known_clock_bias_s
    if scenario.at_rest:
        along[VELOCITY] = 0
    axes = {
        "position": along[:, POSITION],
        "clock": along[:, [CLOCK]],
        "velocity": along[:, VELOCITY] * (speed_std_m_s or 1.0),
        "declared": declared_doubt(scenario),
        "undeclared": np.eye(N_STATE)[:, [CLOCK, OSCILLATOR]] * (clock_std_m, oscillator_std_m_s),
    }
    axes = {name: own[:, own.any(axis=0)] for name, own in axes.items() if own.any()}
    free = ("position", "clock") if speed_std_m_s else ("position", "clock", "velocity")
    return Unknowns(known, axes, tuple(name for name in axes if name not in free))


def line_of_sight_parameters(scenario: Scenario, states: Array, channel: str, time_s: float = 0.0) -> Array:
    """(n, 15) states -> (n, 15) parameters of the two paths, as they are at that time into the frame."""
    curved, c = effects(channel).curvature, scenario.light_speed_m_s
    velocity_m_s, pose = states[:, VELOCITY], states[:, POSE]
    user_m = states[:, POSITION] + curved * time_s * velocity_m_s
    ris_m, bs_m = pose[:, 3:6] + scenario.ris_position_m, np.array(scenario.bs_position_m)
    # From the BS to the user, from the RIS to the user, and from the RIS to the BS; and the velocity.
    vectors = np.array([user_m - bs_m, user_m - ris_m, bs_m - ris_m, velocity_m_s]) @ np.transpose(
        scenario.ris_rotation
    )
    if pose[:, :3].any():
        vectors = np.einsum("nij,kni->knj", geometry.rotation_by(pose[:, :3]), vectors)
    ranges_m = np.sqrt(np.sum(vectors[:3] ** 2, axis=-1))
    directions, curvatures = vectors[:3] / ranges_m[..., None], curved / ranges_m
    receding_m_s = np.sum(directions[:2] * vectors[3], axis=-1)
    speeds_m_s = -receding_m_s - states[:, OSCILLATOR]
    lengths_m = ranges_m[:2] + states[:, CLOCK]
    lengths_m[1] += ranges_m[2] + pose[:, 6] + c * scenario.ris_delay_s
    if curved:
        lengths_m += time_s * states[:, OSCILLATOR]
    elif effects(channel).wideband:  # the paper's model lets the delays drift, but not the angles
        lengths_m -= time_s * speeds_m_s
    accelerations = (np.sum(velocity_m_s**2, axis=-1) - receding_m_s**2) * curvatures[:2]
    columns = [part[i] for i in range(2) for part in (lengths_m / c, speeds_m_s, accelerations)]
    columns += [part for i in (2, 1) for part in (directions[i, :, 0], directions[i, :, 2], curvatures[i])]
    return np.array([*columns, *(curvatures[1] * vectors[3].T)]).T


def linearize(scenario: Scenario, state: Array, axes: Array, channel: str, time_s: float = 0.0) -> tuple[Array, Array]:
    """`line_of_sight_parameters` of one state, and their (15, n) derivatives along the columns of `axes`."""
    range_m = geometry.distance(state[POSITION], scenario.ris_position_m)
    natural = np.array([*[range_m] * 4, *[100.0] * 4, *[1.0] * 7])
    steps = 1e-5 / np.abs(axes / natural[:, None]).max(axis=0)
    moves = (axes * steps).T
    values = line_of_sight_parameters(scenario, np.vstack([state, state + moves, state - moves]), channel, time_s)
    return values[0], (values[1 : 1 + len(steps)] - values[1 + len(steps) :]).T / (2 * steps)


def square_root(information: Array) -> Array:
    """R with R^T R = information, to full relative precision whatever the units."""
    scale = np.sqrt(np.maximum(np.diag(information), 0)) + 1e-150
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    return np.sqrt(np.where(values > 1e-14, values, 0))[:, None] * vectors.T * scale


def covariance_from_root(root: Array, sensitivity: Array) -> Array:
    """S (R^T R)^-1 S^T, with infinity for a row of S that touches the null space.

    R^T R itself is never formed: for a distant user its condition number passes 1e12.
    """
    norms = np.linalg.norm(root, axis=0)
    scale = 1 / np.where(norms > 0, norms, 1.0)
    padded = np.vstack([root * scale, np.zeros((max(len(scale) - len(root), 0), len(scale)))])
    _, values, vectors = np.linalg.svd(padded, full_matrices=False)
    known = values > 1e-9
    parts = (sensitivity * scale) @ vectors.T
    spread = parts[:, known] / values[known]
    covariance = spread @ spread.T
    lost = np.linalg.norm(parts[:, ~known], axis=1) > 1e-4 * np.linalg.norm(parts, axis=1)
    covariance[lost] = covariance[:, lost] = np.inf
    return covariance
