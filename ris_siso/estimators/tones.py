"""Finding the tone that many vectors share: a delay along subcarriers, a Doppler shift along symbols."""

from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.special import gammainccinv

from ..checks import Array
from ..products import pieces, product
from ..quadrature import Rule, phasors, rule_for
from ..scenario import Scenario


def delay_fft_size(scenario: Scenario) -> int:
    """The paper's 4096 for 3000 subcarriers, and the same oversampling for any other number."""
    return int(fft.next_fast_len(-(-scenario.n_subcarriers * 4096 // 3000)))


def doppler_fft_size(n_samples: int) -> int:
    """The paper's 256 for 128 beams, and the same oversampling for any other number."""
    return int(fft.next_fast_len(2 * n_samples))


@lru_cache(maxsize=16)
def taper(n_samples: int) -> Array:
    """Nuttall's window, of norm one. Its sidelobes are so low that each tone makes one peak."""
    angles_rad = np.linspace(-np.pi, np.pi, n_samples + 2)[1:-1]  # scipy.signal has it, but takes a second to import
    window = np.cos(np.outer(angles_rad, range(4))) @ (0.3635819, 0.4891775, 0.1365995, 0.0106411)
    return (window / np.linalg.norm(window)).astype(np.float32)


def column_powers(matrix: Array) -> Array:
    """The sum of |.|^2 down each column."""
    parts = np.ascontiguousarray(matrix).view(matrix.real.dtype)
    sums = np.einsum("ij,ij->j", parts, parts)
    return (sums[::2] + sums[1::2]).astype(float)


def power_spectrum(rows: Array, n_bins: int) -> Array:
    """|DFT|^2 of each row, summed over rows. Bin i is the tone exp(j 2 pi i n / n_bins)."""
    spectra = (fft.fft(rows[part], n_bins) for part in pieces(len(rows), n_bins, 16))
    return sum(map(column_powers, spectra), np.zeros(n_bins))


@lru_cache(maxsize=256)
def noise_quantile(n_terms: int, probability: float) -> float:
    """The mean of `n_terms` unit noise powers exceeds this with that probability."""
    return float(gammainccinv(n_terms, probability)) / n_terms


def has_clear_peak(power: Array, rows: Array) -> bool:
    """Whether the `power_spectrum` of these rows shows one peak that neither noise nor another peak comes near.

    Then the rows may be a sample of many: the rest could not move the peak.
    """
    best, main_lobe = int(power.argmax()), -(-len(power) // rows.shape[1])
    rival = np.concatenate([power[best:], power[:best]])[main_lobe + 1 : -main_lobe].max(initial=0)
    return bool(power[best] > max(4 * rival, noise_quantile(len(rows), 1e-15) * power.sum() / len(power)))


def peak_step(power: Array, between_bins: bool = False) -> float:
    """The phase step, in [-pi, pi), of a spectrum's highest bin, or of a parabola through it and its neighbours."""
    n_bins, best, offset = len(power), int(power.argmax()), 0.0
    if between_bins:
        # Near its top, this power of a tone's spectrum is closest to a parabola.
        before, at, after = (float(power[(best + i) % n_bins]) ** 0.3 for i in (-1, 0, 1))
        offset = (after - before) / (2 * (2 * at - before - after) + 1e-300)
    return 2 * np.pi * (best + offset - n_bins * (2 * best >= n_bins)) / n_bins


def strongest_tone(rows: Array, n_bins: int) -> float:
    """The phase step, in [-pi, pi), of the highest bin of `power_spectrum`.

    A sample of the rows decides if it can. Otherwise all are searched, so the threshold is that of the full search.
    """
    sample = rows[:: max(8, len(rows) // 64)]
    if len(rows) >= 64 and has_clear_peak(power := power_spectrum(sample, n_bins), sample):
        return peak_step(power)
    return peak_step(power_spectrum(rows, n_bins))


def peak_near_zero(rule: Rule, projected: Array, reach_rad: float) -> float:
    """The phase step within +/- `reach_rad` that draws most power from (K, T) data on the rule's nodes."""
    weighted = rule.scale[:, None] * projected  # in double precision
    gram = (weighted @ weighted.conj().T).ravel()
    lags = (rule.nodes[:, None] - rule.nodes).ravel()
    moments, rates, step_rad = gram * np.array([lags, lags * lags]), -1j * lags, 0.0
    for _ in range(30):
        first, second = (moments @ np.exp(step_rad * rates)).tolist()
        slope, curvature = first.imag, second.real
        move_rad = slope / curvature if curvature > 0 else np.sign(slope) * reach_rad
        move_rad = min(max(move_rad, -reach_rad / 3), reach_rad / 3)
        previous_rad, step_rad = step_rad, min(max(step_rad + move_rad, -reach_rad), reach_rad)
        if abs(step_rad - previous_rad) < 1e-4 * reach_rad:  # Newton: the error left is far smaller
            break
    return float(step_rad)


def refine_pair_tone(rows: Array, step_rad: float) -> tuple[float, Array]:
    """`refine_tone` for the sums of each row's pairs, from a close start; and each row's sum with that tone undone.

    Both come from one product with the rows: a few probes for the pairs' sums, and one for their differences. That one
    is at the start, and is scaled up by what a tone so far from it loses.
    """
    n_pairs = rows.shape[1] // 2
    reach_rad = 0.1 * 2 * np.pi / n_pairs
    rule = rule_for(n_pairs, reach_rad / 2, 1e-3)
    codes = np.empty((n_pairs, 2, len(rule.nodes) + 1))
    codes[:, :, :-1], codes[:, :, -1] = rule.basis.T[:, None], (1, -1)
    for _ in range(8):
        probes = (codes * phasors(-step_rad, n_pairs)[:, None, None]).reshape(2 * n_pairs, -1)
        both = product(rows, probes.astype(rows.dtype)).T.astype(complex, order="C")
        step_rad += (move_rad := peak_near_zero(rule, both[:-1], reach_rad))
        if abs(move_rad) < reach_rad / 2:
            break
    weights = rule.scale * np.exp(-1j * move_rad * (rule.nodes + (n_pairs - 1) / 2))
    seen, second = (rule.scale @ weights).conjugate() / n_pairs, np.exp(-0.5j * step_rad)
    return step_rad, np.append(weights * (1 + second) / 2, (1 - second) / (2 * seen)) @ both


def refine_tone(rows: Array, step_rad: float, reach_cells: float) -> float:
    """The peak of the summed power within `reach_cells` resolution cells of a phase step."""
    n_samples = rows.shape[1]
    reach_rad = 2 * np.pi * reach_cells / n_samples
    rule = rule_for(n_samples, reach_rad, 1e-4)  # the peak's error is of second order in this
    turning = phasors(-step_rad, n_samples)
    if len(rows) < len(rule.nodes):  # turn whichever are fewer
        return step_rad + peak_near_zero(rule, product(rule.basis, (rows * turning).T), reach_rad)
    return step_rad + peak_near_zero(rule, product(rows, (rule.basis * turning).T).T, reach_rad)
