"""The search over departure directions and radial velocities (Algorithm 4 and Appendix C)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from .. import geometry
from ..channel import doppler_rate
from ..checks import Array
from ..codebooks import Codebook, step_per_cosine
from ..quadrature import centred
from ..scenario import Scenario
from .tones import doppler_fft_size


class Peak(NamedTuple):
    cosines: Array  # of the departure direction
    speed_m_s: float
    share: float  # of the searched vector's energy that this candidate explains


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
    return scenario.wavelength_m / (scenario.element_spacing_m * np.array(scenario.ris_shape))


def _as_filters(responses: Array) -> Array:
    filters = np.conj(responses, order="C", dtype=np.complex64)
    parts = filters.view(np.float32)
    parts /= np.maximum(np.sqrt(np.einsum("ij,ij->i", parts, parts)), np.float32(1e-12))[:, None]
    return filters


def _prior_cone(scenario: Scenario, codebook: Codebook) -> tuple[Array, float]:
    """The axis and half-angle of the directions that the prior allows, widened by half a beamwidth."""
    if codebook.prior is not None:
        centre_m = scenario.to_local(codebook.prior.centre_m)
        range_m = np.linalg.norm(centre_m)
        if range_m > codebook.prior.radius_m:
            half_angle_rad = np.arcsin(codebook.prior.radius_m / range_m) + beamwidths(scenario).max() / 2
            return centre_m / range_m, min(float(half_angle_rad), np.pi)
    return np.array([0.0, 1.0, 0.0]), np.pi


def allowed(scenario: Scenario, codebook: Codebook, cosines: Array, margin: Array | float = 0.0) -> Array:
    """Which of the (S, 2) cosines belong to a direction in the prior's cone, give or take `margin`."""
    axis, half_angle_rad = _prior_cone(scenario, codebook)
    slack = float(np.max(margin))
    radius = np.linalg.norm(cosines, axis=1)
    # Near the surface's plane a small step in cosine is a large one in angle, so try the whole step.
    lowest, highest = (np.sqrt(np.clip(1 - np.maximum(radius + s, 0) ** 2, 0, 1)) for s in (slack, -slack))
    across = np.linalg.norm(cosines - axis[::2], axis=1)
    chord = np.hypot(np.maximum(across - slack, 0), np.clip(axis[1], lowest, highest) - axis[1])
    return (radius <= 1 + slack) & (chord <= 2 * np.sin(half_angle_rad / 2))


def _grid(x: Array, z: Array) -> Array:
    return np.stack(np.meshgrid(x, z, indexing="ij"), axis=-1).reshape(-1, 2)


def _steering(scenario: Scenario, axis: int, cosines: Array) -> Array:
    total = cosines + geometry.cosines(scenario, scenario.bs_position_m)[axis]
    phases_rad = step_per_cosine(scenario) * np.outer(total, centred(scenario.ris_shape[axis]))
    return np.exp(1j * phases_rad).astype(np.complex64)


def _grid_responses(scenario: Scenario, codebook: Codebook, x: Array, z: Array) -> Array:
    """(len(x) len(z), B) responses on a grid of cosines."""
    beams = codebook.beams
    partial = (beams.reshape(-1, beams.shape[2]) @ _steering(scenario, 1, z).T).reshape(*beams.shape[:2], -1)
    return (_steering(scenario, 0, x) @ partial).reshape(len(beams), -1).T


def _fft_candidates(scenario: Scenario, codebook: Codebook, everywhere: bool) -> Candidates:
    """One period of the array factor, two points a beamwidth, by a 2-D FFT of each beam."""
    sizes = [fft.next_fast_len(2 * n) for n in scenario.ris_shape]
    period = scenario.wavelength_m / scenario.element_spacing_m
    axis, _ = _prior_cone(scenario, codebook)
    middle = np.zeros(2) if period >= 2 else axis[::2]  # a sparse array repeats: take the prior's period
    cosines = middle + _grid(*(period * fft.fftfreq(size) for size in sizes))
    step = period / np.array(sizes)
    kept = np.flatnonzero(everywhere | allowed(scenario, codebook, cosines, step / 2))
    incident = _steering(scenario, 0, middle[:1]).T * _steering(scenario, 1, middle[1:])
    responses = np.empty((len(codebook.beams), len(kept)), np.complex64)
    for row, beam in zip(responses, codebook.beams, strict=True):
        # The phase that centring the array would add is the same for all beams, so it cannot matter.
        row[:] = fft.ifft2(beam * incident, sizes, norm="forward").ravel()[kept]
    return Candidates(cosines[kept], _as_filters(responses.T), step)


def _build_candidates(scenario: Scenario, codebook: Codebook, everywhere: bool) -> Candidates:
    axis, half_angle_rad = _prior_cone(scenario, codebook)
    step = np.minimum(beamwidths(scenario) / 4, half_angle_rad / 8)
    n_steps = np.ceil(half_angle_rad / step)
    if everywhere or half_angle_rad > min(0.5, scenario.wavelength_m / scenario.element_spacing_m / 2):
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
    return codebook.cached(
        (*key, scenario.ris_rotation, everywhere), lambda: _build_candidates(scenario, codebook, everywhere), 4
    )


def correlations(filters: Array, per_beam: Array) -> Array:
    """(S, speeds) magnitudes of the match between each candidate and the beams' values."""
    padded = np.zeros((len(filters), doppler_fft_size(len(per_beam))), np.complex64)
    np.multiply(filters, per_beam, out=padded[:, : len(per_beam)])
    return np.abs(fft.fft(padded, overwrite_x=True))


def speed_grid(scenario: Scenario, codebook: Codebook) -> Array:
    """The speed, in m/s, of each column of `correlations`."""
    beam_duration_s = codebook.symbols_per_beam * scenario.symbol_duration_s
    return 2 * np.pi * fft.fftfreq(doppler_fft_size(len(codebook.beams)), beam_duration_s) / doppler_rate(scenario)


def _chunks(filters: Array) -> list[slice]:
    size = max(16, 32768 // filters.shape[1])
    return [slice(start, start + size) for start in range(0, len(filters), size)]


def _suggested_rows(first_beams: Array, per_beam: Array) -> Iterator[int]:
    """The best of each few hundred candidates, where the first beams alone find it promising."""
    n_beams, n_candidates = first_beams.shape
    matcher = fft.fft(np.diag(per_beam[:n_beams]), 4 * n_beams // 3, axis=0)
    promising = 0.6 * np.linalg.norm(per_beam[:n_beams])
    for start in range(0, n_candidates, 512):
        table = np.abs(matcher @ first_beams[:, start : start + 512])
        if table.flat[best := int(table.argmax())] > promising:
            yield start + best % table.shape[1]


def search_directions(
    scenario: Scenario, codebook: Codebook, per_beam: Array, n_peaks: int = 1, everywhere: bool = False
) -> list[Peak]:
    """The best matches to one value per beam, over all candidates and speeds; best first."""
    candidates = candidate_directions(scenario, codebook, everywhere)
    per_beam = (per_beam / max(np.linalg.norm(per_beam), 1e-300)).astype(np.complex64)
    speeds_m_s = speed_grid(scenario, codebook)

    def best_of(cosines: Array, filters: Array) -> Peak:
        table = correlations(filters, per_beam)
        row, column = divmod(int(table.argmax()), table.shape[1])
        return Peak(cosines[row], float(speeds_m_s[column]), float(table[row, column]) ** 2)

    # With diffuse beams, unrelated candidates are nearly orthogonal. So one that a few of the beams suggest,
    # and that explains much of all of them, cannot be beaten. Otherwise the full search runs.
    diffuse = len(per_beam) >= 96 and len(per_beam) * np.sum(np.abs(per_beam) ** 4) < 3
    if diffuse and n_peaks == 1 and candidates.coarse_step is not None:
        for row in _suggested_rows(candidates.first_beams, per_beam):
            peak = best_of(candidates.cosines[row : row + 1], candidates.filters[row : row + 1])
            if peak.share > 0.45:
                return [peak]

    filters = candidates.filters
    scores = np.concatenate([correlations(filters[part], per_beam).max(axis=1) for part in _chunks(filters)])
    step, first_score = candidates.coarse_step, scores.max()
    peaks: list[Peak] = []
    while len(peaks) < n_peaks + (0 if step is None else 5):
        row = int(scores.argmax())
        # Falling between grid points costs at most a fifth of the amplitude, so weaker peaks cannot win.
        if scores[row] < 0 or (len(peaks) >= n_peaks and scores[row] < 0.8 * first_score):
            break
        centre = candidates.cosines[row]
        if step is None:
            peaks.append(best_of(centre[None], filters[row : row + 1]))
        else:  # four points a beamwidth, as in the paper's 256 x 256 grid
            x, z = centre[:, None] + step[:, None] * [-0.5, 0, 0.5]
            peaks.append(best_of(_grid(x, z), _as_filters(_grid_responses(scenario, codebook, x, z))))
        if step is not None or len(peaks) < n_peaks:
            scores[(np.abs(candidates.cosines - centre) < 0.6 * beamwidths(scenario)).all(axis=1)] = -1
    return sorted(peaks, key=lambda peak: -peak.share)[:n_peaks]
