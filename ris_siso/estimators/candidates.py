"""The departure directions that a search tries, and the beams' response to each (Appendix C)."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from .. import checks, geometry
from ..checks import Array
from ..codebooks import Codebook, array_response, steps_per_cosine
from ..products import product
from ..quadrature import centred
from ..scenario import Prior, Scenario


@dataclass(frozen=True, eq=False)
class Candidates:
    """S departure directions, and what each would make of the B beams."""

    cosines: Array  # (S, 2)
    filters: Array  # (S, B): conjugate responses of norm one
    coarse_step: Array | None  # the grid's step, if it is coarse enough to need a closer look

    @cached_property
    def extent(self) -> Array:
        """(2, 2): the lowest and the highest cosines."""
        return np.array([self.cosines.min(axis=0), self.cosines.max(axis=0)])

    @cached_property
    def first_beams(self) -> Array:
        """The filters of the first 24 beams alone, transposed: (24, S)."""
        return np.ascontiguousarray(_as_filters(self.filters[:, :24].conj()).T)


def beamwidths(scenario: Scenario) -> Array:
    """The surface's resolution in x and z cosine: lambda / (M d)."""
    return scenario.wavelength_m / scenario.sides_m


def on_slopes(cosines: Array, centre: Array, widths: Array) -> Array:
    """Which of the (S, 2) cosines lie on the slopes of a peak of these widths."""
    along_x, along_z = (np.abs(cosines[:, axis] - centre[axis]) < 0.6 * widths[axis] for axis in range(2))
    return along_x & along_z


def _normalized(filters: Array) -> Array:
    """In place."""
    parts = filters.view(np.float32)
    parts /= np.maximum(np.sqrt(np.einsum("ij,ij->i", parts, parts)), np.float32(1e-12))[:, None]
    return filters


def _as_filters(responses: Array) -> Array:
    return _normalized(np.conj(responses, order="C", dtype=np.complex64))


@lru_cache(maxsize=16)
def _prior_cone(scenario: Scenario, prior: Prior | None) -> tuple[Array, float]:
    """The axis and half-angle of the directions that the prior allows, widened by half a beamwidth and any doubt."""
    if prior is not None:
        centre_m = scenario.to_local(prior.centre_m)
        range_m = np.linalg.norm(centre_m)
        if range_m > (radius_m := prior.radius_m + 3 * scenario.ris_position_std_m):
            half_angle_rad = np.arcsin(radius_m / range_m) + beamwidths(scenario).max() / 2
            half_angle_rad += 6 * np.radians(scenario.ris_rotation_std_deg)  # a turn moves the BS's side too
            return centre_m / range_m, min(float(half_angle_rad), np.pi)
    return np.array([0.0, 1.0, 0.0]), np.pi


def allowed(scenario: Scenario, codebook: Codebook, cosines: Array, margin: Array | float = 0.0) -> Array:
    """Which of the (S, 2) cosines belong to a direction in the prior's cone, give or take `margin`."""
    axis, half_angle_rad = _prior_cone(scenario, codebook.prior)
    slack = float(np.max(margin))
    (x, z), (axis_x, axis_y, axis_z) = cosines.T, axis.tolist()
    radius = np.hypot(x, z)
    # Near the surface's plane a small step in cosine is a large one in angle, so try the whole step.
    lowest, highest = (np.sqrt(np.maximum(1 - np.maximum(radius + s, 0) ** 2, 0)) for s in (slack, -slack))
    across = np.maximum(np.hypot(x - axis_x, z - axis_z) - slack, 0)
    chord = np.hypot(across, np.minimum(np.maximum(axis_y, lowest), highest) - axis_y)
    return (radius <= 1 + slack) & (chord <= 2 * np.sin(half_angle_rad / 2))


def _grid(x: Array, z: Array) -> Array:
    return np.stack(np.meshgrid(x, z, indexing="ij"), axis=-1).reshape(-1, 2)


def _steering(scenario: Scenario, axis: int, cosines: Array) -> Array:
    total = cosines + geometry.incident_cosines(scenario)[axis]
    phases_rad = steps_per_cosine(scenario)[axis] * np.outer(total, centred(scenario.ris_shape[axis]))
    return np.exp(1j * phases_rad).astype(np.complex64)


def _grid_responses(scenario: Scenario, codebook: Codebook, x: Array, z: Array) -> Array:
    """(len(x) len(z), B) responses on a grid of cosines."""
    beams = codebook.beams
    partial = product(beams.reshape(-1, beams.shape[2]), _steering(scenario, 1, z).T).reshape(*beams.shape[:2], -1)
    return (_steering(scenario, 0, x) @ partial).reshape(len(beams), -1).T


def _fft_candidates(scenario: Scenario, codebook: Codebook, everywhere: bool) -> Candidates:
    """One period of the array factor, two points a beamwidth, by a 2-D FFT of each beam."""
    sizes = [fft.next_fast_len(2 * n) for n in scenario.ris_shape]
    period = scenario.wavelength_m / scenario.spacings_m
    axis, _ = _prior_cone(scenario, codebook.prior)
    middle = np.where(period >= 2, 0, axis[::2])  # a sparse array repeats: take the prior's period
    cosines = middle + _grid(*(own * fft.fftfreq(size) for own, size in zip(period, sizes, strict=True)))
    step = period / np.array(sizes)
    kept = np.flatnonzero(everywhere | allowed(scenario, codebook, cosines, step / 2))
    incident = _steering(scenario, 0, middle[:1]).T * _steering(scenario, 1, middle[1:])
    filters = np.empty((len(kept), len(codebook.beams)), np.complex64)
    for start in range(0, len(codebook.beams), 64):  # in pieces, so that the transposition stays in cache
        # The phase that centring the array would add is the same for all beams, so it cannot matter.
        lit = ((beam * incident).conj() for beam in codebook.beams[start : start + 64])
        rows = np.array([fft.fft(fft.fft(beam, sizes[0], 0), sizes[1]).take(kept) for beam in lit])
        for first in range(0, len(kept), 256):
            filters[first : first + 256, start : start + 64] = rows[:, first : first + 256].T
    return Candidates(cosines[kept], _normalized(filters), step)


def _build_candidates(scenario: Scenario, codebook: Codebook, everywhere: bool) -> Candidates:
    axis, half_angle_rad = _prior_cone(scenario, codebook.prior)
    step = np.minimum(beamwidths(scenario) / 4, half_angle_rad / 8)
    n_steps = np.ceil(half_angle_rad / step)
    if everywhere or half_angle_rad > min(0.5, scenario.wavelength_m / max(scenario.spacings_m) / 2):
        return _fft_candidates(scenario, codebook, everywhere)
    x, z = (axis[2 * i] + step[i] * np.arange(-n_steps[i], n_steps[i] + 1) for i in range(2))
    cosines = _grid(x, z)
    kept = allowed(scenario, codebook, cosines, step / 2)
    return Candidates(cosines[kept], _as_filters(_grid_responses(scenario, codebook, x, z)[kept]), None)


def candidate_directions(scenario: Scenario, codebook: Codebook, everywhere: bool = False) -> Candidates:
    """Appendix C's dictionary, built once per codebook and geometry.

    It covers the prior's cone, or without a prior the whole half-space. `everywhere` ignores the prior and
    adds the cosines outside the unit disc, where echoes that do not come straight from the BS appear.
    """
    key = scenario.wavelength_m, scenario.element_spacing_m, scenario.bs_position_m, scenario.ris_position_m
    pose = scenario.ris_rotation, scenario.ris_rotation_std_deg, scenario.ris_position_std_m
    return codebook.cached((*key, *pose, everywhere), lambda: _build_candidates(scenario, codebook, everywhere), 4)


def candidates_around(scenario: Scenario, codebook: Codebook, centre: Array, step: Array) -> Candidates:
    """A closer look at one point of a coarse grid: it and its eight neighbours half a step away."""
    x, z = centre[:, None] + step[:, None] * [-0.5, 0, 0.5]
    return Candidates(_grid(x, z), _as_filters(_grid_responses(scenario, codebook, x, z)), None)


def random_candidates(
    scenario: Scenario, codebook: Codebook, rng: np.random.Generator, n_candidates: int = 256
) -> Candidates:
    """The directions of points drawn uniformly in the prior: the paper's choice, where ours is a grid."""
    if codebook.prior is None:
        raise ValueError("random candidates are drawn in the prior, and this codebook has none")
    codebook.require_fit(scenario)
    cosines = geometry.cosines(scenario, codebook.prior.sample(checks.count("n_candidates", n_candidates), rng))
    steps_rad = steps_per_cosine(scenario) * (cosines + geometry.incident_cosines(scenario))
    x, z = map(centred, scenario.ris_shape)
    (responses,) = array_response(codebook.beams, x, z, steps_rad, False)
    return Candidates(cosines, _as_filters(responses), None)
