"""Paths, and what they do to the frame.

A path has the parameters of a `CurvedPath`, taken at the middle of the frame, where its delay is least tied to its
speed. Paths that miss the RIS are called direct, and those by it reflected, whether they are echoes or not.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...channel import (
    ACCELERATION,
    BS_COSINES,
    BS_CURVATURE,
    COSINES,
    CURVATURE,
    DELAY,
    INCOMING,
    N_REFLECTED,
    SPEED,
    TURN,
    motion_phasors,
)
from ...checks import Array
from ...codebooks import Codebook
from ...products import inner_products
from ...state import N_DIRECT, top_speed
from ..observation import Observation
from .window import Window, cells
from .window import half_duration as half_duration  # notebooks import it from here

_PLACES = np.arange(N_REFLECTED)
PLANE_HAS = np.isin(_PLACES, np.r_[DELAY, SPEED, BS_COSINES, COSINES])
CURVED_FREE = ~np.isin(_PLACES, _PLACES[INCOMING])  # the BS's side is known
PLANE_FREE = PLANE_HAS & CURVED_FREE


def with_cosines(path: Array, cosines: Array) -> Array:
    """The same path, toward a user in another direction."""
    path = path.copy()
    path[COSINES] = cosines
    return path


def visible_motion(observation: Observation, speed_m_s: float, curvature: float, snr: float) -> Array:
    """Which of a path's acceleration and turn a fast user could make large enough to see, at this ratio of its
    energy to the noise. To fit the others would only spend what few beams say of the direction."""
    speed_m_s, reach = max(top_speed(observation.scenario), abs(speed_m_s)), np.zeros(N_REFLECTED)
    if not observation.still:
        reach[ACCELERATION], reach[TURN] = speed_m_s**2 * curvature, speed_m_s * curvature
    return snr * (reach / cells(observation.scenario)) ** 2 > 1


def free_parameters(observation: Observation, codebook: Codebook, path: Array, snr: float) -> Array:
    """What a fit may change of this reflected line of sight."""
    free = PLANE_FREE | visible_motion(observation, path[SPEED], path[CURVATURE], snr)
    free[CURVATURE] = path[BS_CURVATURE] != 0
    if observation.scenario.known_height_m is not None:  # it stands in for a cosine that the profiles cannot measure
        free[COSINES] &= np.logical_not(codebook.blind_axes)
    return free


@dataclass(frozen=True, eq=False)
class Paths:
    """Paths of one kind, in their window. A fit may change the parameters that are `free`."""

    window: Window
    codebook: Codebook
    parameters: Array  # (P, 3) or (P, 12)
    free: Array  # likewise
    wideband: bool = True  # false to leave out beam squint and delay drift
    ridge: Array | float = 1e-14  # noise over the energy that a path is expected to have at most
    clutter: float = 0.0  # what the first search found at every speed, at the direct path's delay
    _views: dict[Window, Array] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.parameters)

    @property
    def by_ris(self) -> bool:
        return self.parameters.shape[1] == N_REFLECTED

    def moved(self, step: Array) -> "Paths":
        """After a step in the free parameters."""
        if not len(step):
            return self
        parameters = self.parameters.copy()
        parameters[self.free] += step
        return Paths(self.window, self.codebook, parameters, self.free, self.wideband, self.ridge, self.clutter)

    @cached_property
    def held(self) -> "Paths":
        """With nothing free."""
        held = replace(self, free=np.zeros_like(self.free))
        if "atoms" in vars(self):
            vars(held)["atoms"] = self.atoms[: len(self)]
        return held

    def only(self, kept: Array) -> "Paths":
        return replace(self, parameters=self.parameters[kept], free=self.free[kept])

    def plus(self, parameters: Array, free: Array) -> "Paths":
        free = np.broadcast_to(free, parameters.shape)
        return replace(self, parameters=np.vstack([self.parameters, parameters]), free=np.vstack([self.free, free]))

    @cached_property
    def slots(self) -> tuple[Array, ...]:
        """For each free parameter, its path and its place among that path's."""
        return self.free.nonzero()

    @cached_property
    def atoms(self) -> Array:
        """(P + F, K, T): each path at gain one, then the derivatives by the F free parameters."""
        window, parameters, n_paths = self.window, self.parameters, len(self)
        owners, columns = (part.tolist() for part in self.slots)
        atoms = np.empty((n_paths + len(owners), *window.samples.shape), complex)
        if not self.by_ris:  # `path_signature`, for many paths at once
            rates = window.rates(self.wideband)
            offsets = parameters - (window.delay_s, 0, 0)
            phases_rad = (offsets @ rates.reshape(N_DIRECT, -1)).reshape(-1, *rates.shape[1:])
            np.multiply(motion_phasors(phases_rad, precise=False), window.weights, out=atoms[:n_paths])
            slopes = 1j * rates
            for row, owner, column in zip(atoms[n_paths:], owners, columns, strict=True):
                np.multiply(atoms[owner], slopes[column], out=row)
            return atoms
        factors, at = window.delay_factors(parameters[:, DELAY])[:, :, None] * window.time_scale, n_paths
        for i, (path, factor) in enumerate(zip(parameters, factors, strict=True)):
            wanted = [column for owner, column in zip(owners, columns, strict=True) if owner == i and column != DELAY]
            rows = window.signature(self.codebook, path, self.wideband, wanted, echo=i > 0)
            np.multiply(factor, rows[0], out=atoms[i])
            if self.free[i, DELAY]:
                np.multiply(atoms[i], -2j * np.pi * window.offsets_hz[:, None], out=atoms[at])
                at += 1
            np.multiply(factor, rows[1:], out=atoms[at : at + len(wanted)])
            at += len(wanted)
        return atoms

    def combined(self, gains: Array) -> Array:
        """(K, T): the sum of the paths at these gains."""
        return (gains @ self.atoms[: len(self)].reshape(len(self), -1)).reshape(self.atoms.shape[1:])

    @cached_property
    def gram(self) -> Array:
        """The atoms' inner products with each other and, in a last column, with the frame."""
        return inner_products(self.atoms.reshape(len(self.atoms), -1), self.window.samples.reshape(1, -1))[:-1]

    def cross(self, reflected: "Paths") -> Array:
        """The inner products of these direct atoms with reflected ones, on the latter's nodes at the former's times."""
        if reflected.window not in self._views:
            seen = reflected.window.overlap(self.window) @ self.atoms
            self._views[reflected.window] = seen.reshape(len(seen), -1).conj()
        if self.window not in reflected._views:
            reflected._views[self.window] = self.window.over_time(reflected.atoms).reshape(len(reflected.atoms), -1)
        return self._views[reflected.window] @ reflected._views[self.window].T
