"""The search over departure directions and radial velocities (Algorithm 4)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..channel import doppler_rate
from ..checks import Array
from ..codebooks import Codebook
from ..products import pieces
from ..scenario import Scenario
from ..wavefront import unit_phasors
from .candidates import Candidates, beamwidths, candidate_directions, candidates_around, on_slopes
from .candidates import allowed as allowed  # users import it from here
from .tones import doppler_fft_size


class Peak(NamedTuple):
    cosines: Array  # of the departure direction
    speed_m_s: float
    share: float  # of the searched vector's energy that this candidate explains


def correlations(filters: Array, per_beam: Array) -> Array:
    """(S, speeds) magnitudes of the match between each candidate and the beams' values."""
    padded = np.zeros((len(filters), doppler_fft_size(len(per_beam))), np.complex64)
    np.multiply(filters, per_beam, out=padded[:, : len(per_beam)])
    return np.abs(fft.fft(padded, overwrite_x=True))


def speed_grid(scenario: Scenario, codebook: Codebook) -> Array:
    """The speed, in m/s, of each column of `correlations`."""
    beam_duration_s = codebook.symbols_per_beam * scenario.symbol_duration_s
    return 2 * np.pi * fft.fftfreq(doppler_fft_size(len(codebook.beams)), beam_duration_s) / doppler_rate(scenario)


def _suggested_rows(first_beams: Array, per_beam: Array, expected_rad: float) -> Iterator[int]:
    """Candidates that the first beams alone find promising, at the speeds near an expected phase step first."""
    n_beams, n_speeds = len(first_beams), 4 * len(first_beams) // 3
    steps_rad = expected_rad + 2 * np.pi * np.arange(n_speeds) / n_speeds
    promising = 0.6 * np.linalg.norm(per_beam[:n_beams])
    for tried_rad, size in [(steps_rad[:1], 2048), (steps_rad, 512)]:
        speeds = per_beam[:n_beams] * unit_phasors(-tried_rad[:, None] * np.arange(n_beams))
        for start in range(0, first_beams.shape[1], size):
            table = np.abs(speeds @ first_beams[:, start : start + size])
            if table.flat[best := int(table.argmax())] > promising:
                yield start + best % table.shape[1]


def search_directions(
    scenario: Scenario,
    codebook: Codebook,
    per_beam: Array,
    n_peaks: int = 1,
    everywhere: bool = False,
    candidates: Candidates | None = None,
    expected_m_s: float = 0.0,
) -> list[Peak]:
    """The best matches to one value per beam, over all speeds and `candidates` (default: our grid); best first.

    `expected_m_s` only says which speed to try first.
    """
    candidates = candidates or candidate_directions(scenario, codebook, everywhere)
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
        expected_rad = expected_m_s * doppler_rate(scenario) * codebook.symbols_per_beam * scenario.symbol_duration_s
        for row in _suggested_rows(candidates.first_beams, per_beam, float(expected_rad)):
            peak = best_of(candidates.cosines[row : row + 1], candidates.filters[row : row + 1])
            if peak.share > 0.45:
                return [peak]

    filters = candidates.filters
    parts = pieces(len(filters), len(per_beam), 16)
    scores = np.concatenate([correlations(filters[part], per_beam).max(axis=1) for part in parts])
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
            closer = candidates_around(scenario, codebook, centre, step)
            peaks.append(best_of(closer.cosines, closer.filters))
        if step is not None or len(peaks) < n_peaks:
            scores[on_slopes(candidates.cosines, centre, beamwidths(scenario))] = -1
    return sorted(peaks, key=lambda peak: -peak.share)[:n_peaks]
