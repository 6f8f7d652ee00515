"""Finding the tone that many vectors share: a delay along subcarriers, a Doppler shift along symbols."""

from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.special import gammainccinv

from ..checks import Array
from ..quadrature import Rule, phasors, rule_for
from ..scenario import Scenario


def delay_fft_size(scenario: Scenario) -> int:
    """The paper's 4096 for 3000 subcarriers, and the same oversampling for any other number."""
    return int(fft.next_fast_len(-(-scenario.n_subcarriers * 4096 // 3000)))


def doppler_fft_size(n_samples: int) -> int:
    """The paper's 256 for 128 beams, and the same oversampling for any other number."""
    return int(fft.next_fast_len(2 * n_samples))


def column_powers(matrix: Array) -> Array:
    """The sum of |.|^2 down each column."""
    parts = np.ascontiguousarray(matrix).view(matrix.real.dtype)
    sums = np.einsum("ij,ij->j", parts, parts)
    return (sums[::2] + sums[1::2]).astype(float)


def power_spectrum(rows: Array, n_bins: int) -> Array:
    """|DFT|^2 of each row, summed over rows. Bin i is the tone exp(j 2 pi i n / n_bins)."""
    chunk = max(8, 65536 // n_bins)  # pieces that stay in cache
    spectra = (fft.fft(rows[start : start + chunk], n_bins) for start in range(0, len(rows), chunk))
    return np.sum([column_powers(spectrum) for spectrum in spectra], axis=0)


@lru_cache(maxsize=256)
def noise_quantile(n_terms: int, probability: float) -> float:
    """The mean of `n_terms` unit noise powers exceeds this with that probability."""
    return float(gammainccinv(n_terms, probability)) / n_terms


def strongest_tone(rows: Array, n_bins: int) -> float:
    """The phase step, in [-pi, pi), of the highest bin of `power_spectrum`.

    A sample of the rows decides if it shows one peak that neither noise nor another peak comes near.
    Otherwise all rows are searched, so the threshold is that of the full search.
    """
    power = None
    if len(rows) >= 64:
        sample = rows[:: 8 if len(rows) < 512 else len(rows) // 64]
        power = power_spectrum(sample, n_bins)
        main_lobe = int(np.ceil(n_bins / rows.shape[1]))
        rival = np.roll(power, -power.argmax())[main_lobe + 1 : -main_lobe].max(initial=0)
        if power.max() < max(4 * rival, noise_quantile(len(sample), 1e-15) * power.mean()):
            power = None
    if power is None:
        power = power_spectrum(rows, n_bins)
    return float(2 * np.pi * fft.fftfreq(n_bins)[power.argmax()])


def peak_near_zero(rule: Rule, projected: Array, reach_rad: float) -> float:
    """The phase step within +/- `reach_rad` that draws most power from (K, T) data on the rule's nodes."""
    weighted = rule.scale[:, None] * projected
    gram = (weighted @ weighted.conj().T).ravel()
    lags = (rule.nodes[:, None] - rule.nodes).ravel()
    step_rad = 0.0
    for _ in range(30):
        terms = gram * np.exp(-1j * step_rad * lags)
        slope, curvature = terms.imag @ lags, terms.real @ lags**2
        move_rad = slope / curvature if curvature > 0 else np.sign(slope) * reach_rad
        move_rad = min(max(move_rad, -reach_rad / 3), reach_rad / 3)
        previous_rad, step_rad = step_rad, min(max(step_rad + move_rad, -reach_rad), reach_rad)
        if abs(step_rad - previous_rad) < 1e-4 * reach_rad:  # Newton: the error left is far smaller
            break
    return float(step_rad)


def refine_tone(rows: Array, step_rad: float, reach_cells: float) -> float:
    """The peak of the summed power within `reach_cells` resolution cells of a phase step."""
    n_samples = rows.shape[1]
    reach_rad = 2 * np.pi * reach_cells / n_samples
    rule = rule_for(n_samples, reach_rad, 1e-4)  # the peak's error is of second order in this
    probes = (rule.basis * phasors(-step_rad, n_samples)).astype(rows.dtype)
    return step_rad + peak_near_zero(rule, probes @ rows.T, reach_rad)
