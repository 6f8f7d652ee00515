"""Tests of what a fit leaves."""

import numpy as np
from scipy import fft

from ...channel import DELAY, SPEED, slow_time_vector
from ...checks import Array
from ...geometry import wrap
from ..tones import noise_quantile
from .fit import DIRECT, LAST, REFLECTED, TRY, Fit, refine
from .tuning import (
    CONVERGED,
    FALSE_ALARM,
    HARMLESS_BEND,
    HIDDEN_ENERGY,
    MAX_EXCUSED,
    MAX_UNEXPLAINED,
    NOISE_ERROR,
    REACH_CELLS,
    WIDENING_ALARM,
    share_left,
    threshold,
)

_DEGREES = 13, 2  # such polynomials span about four cells to each side, where direct echoes still pull, and one


def _near(fit: Fit, kind: int) -> Array:
    """(n, T): the residual around a line of sight's delay."""
    if (group := fit.groups[kind]) not in fit.near:
        window, delay_s = group.paths.window, group.line_of_sight[DELAY, None]
        probes = window.polynomials(_DEGREES[kind]) * window.delay_factors(delay_s).conj()
        fit.near[group] = probes @ fit.residual(window)
    return fit.near[group]


def _beyond_noise(values: Array, noise: float) -> float:
    allowed = NOISE_ERROR * noise * values.size * noise_quantile(values.size, FALSE_ALARM)
    return max(float(np.vdot(values, values).real - allowed), 0.0)


def excess(fit: Fit, kind: int) -> float:
    """The residual's energy around a line of sight's delay, beyond what noise leaves there."""
    return _beyond_noise(_near(fit, kind), fit.noise)


def unexplained_share(fit: Fit) -> float:
    """The reflected line of sight's `excess`, over its own energy."""
    group = fit.groups[LAST]
    return excess(fit, LAST) / (group.energies[group.first] + 1e-300)


def echo_share(fit: Fit, kind: int) -> float:
    """The energy of the echoes so close behind a line of sight that their like would pull the reflected one, over its
    own."""
    group = fit.groups[kind]
    lags = np.abs(group.parameters - group.line_of_sight)[:, DELAY] / group.paths.window.cells[DELAY]
    return float(
        np.delete(group.energies * (lags < REACH_CELLS[REFLECTED]), group.first).sum()
        / (group.energies[group.first] + 1e-300)
    )


def hidden_level(fit: Fit) -> float:
    """What echoes by the surface that are too weak to be found add to the noise, in each direction that could pull.

    Where the frame shows echoes there are more, about as strong at most.
    """
    group = fit.reflected
    expected = (echo_share(fit, DIRECT) + echo_share(fit, REFLECTED)) * group.energies[group.first]
    return min(HIDDEN_ENERGY * fit.noise * len(group), expected) / group.paths.codebook.diversity


def is_explained(fit: Fit, kind: int) -> bool:
    """The walls that echo the direct path echo both legs of the reflected one, and excuse so much of its `excess`."""
    group = fit.groups[kind]
    excused = min((1 + echo_share(fit, DIRECT)) ** 2 - 1, MAX_EXCUSED) if kind == REFLECTED else 0
    return bool(excess(fit, kind) <= (MAX_UNEXPLAINED[kind] + excused) * group.energies[group.first])


def hides_response(fit: Fit) -> bool:
    """Whether one reflected path, bent over the band, explains most of what its echoes do.

    Those echoes are then how the fit draws a response of the surface, and they have moved the line of sight.
    """
    group = fit.reflected
    if len(group) == 1:
        return False
    alone = Fit([fit.direct.paths.held, group.paths.only(np.arange(len(group)) == group.first)], fit.noise)
    alone = refine(alone, CONVERGED * HARMLESS_BEND * group.top_energy, n_steps=TRY)
    window, signal = alone.reflected.paths.window, alone.reflected.signal
    bends = np.linalg.qr((window.polynomials(2)[:, :, None] * signal).reshape(-1, signal.size).T)[0]
    explained = np.linalg.norm(bends.conj().T @ alone.residual(window).ravel()) ** 2
    return bool(explained > max((alone.cost - fit.cost) / 2, HARMLESS_BEND * group.top_energy))


def beams_leave_excess(fit: Fit) -> bool:
    """Whether some of the reflected path's `excess` alternates as the pairs do. The rest misses the RIS."""
    codebook, speed_m_s = fit.reflected.paths.codebook, fit.reflected.line_of_sight[SPEED]
    per_beam = codebook.per_beam(_near(fit, REFLECTED) * slow_time_vector(fit.observation.scenario, -speed_m_s))
    return _beyond_noise(per_beam, codebook.symbols_per_beam * fit.noise) > 0


def misfit_level(fit: Fit, kind: int) -> float:
    """The noise's variance, raised by what the model leaves in each of the directions that could pull a path.

    What it lacks of a reflected path, such as an echo or the elements' errors, is a wave across the surface too. Beams
    that are alike see that alike, so it lies in few directions, and shows long before the `excess` does.
    """
    group = fit.groups[kind]
    window, codebook = group.paths.window, group.paths.codebook
    if kind == DIRECT:
        return fit.noise + excess(fit, kind) / len(window.times_s)
    delay_s, speed_m_s = group.line_of_sight[:2]
    left = window.delay_factors(np.array(delay_s)).conj() @ fit.residual(window) / np.linalg.norm(window.scale)
    left = codebook.per_beam(left * slow_time_vector(window.scenario, -speed_m_s))
    level = codebook.power_of_sum(left) / codebook.symbols_per_beam
    n_looks = max(round(codebook.diversity), 1)
    if level < fit.noise * noise_quantile(n_looks, WIDENING_ALARM):
        level = fit.noise
    return fit.noise + max(level - fit.noise, excess(fit, kind) / n_looks) / share_left(n_looks)


def leaves_distant_path(fit: Fit) -> bool:
    """Whether the residual has a peak that no better model of the lines of sight could remove, even with its tails."""
    power, limit = fit.survey.profile()
    delays_s, observation = fit.survey.bin_s * np.arange(len(power)), fit.observation
    lags_s = [np.abs(wrap(delays_s - group.line_of_sight[DELAY], observation.alias_delay_s)) for group in fit.groups]
    lags_cells = np.minimum(*lags_s) * observation.scenario.bandwidth_hz
    tails = 2 * np.sqrt(power.max()) / np.maximum(lags_cells, 1)
    return bool(np.any(np.sqrt(power) > tails + 2 * np.sqrt(limit)))


def leaves_only_noise(fit: Fit) -> bool:
    """Updates the fit's noise level, and tests its residual: near both paths, at every delay, and for still echoes."""
    survey = fit.survey
    fit.noise = survey.noise
    power, limit = survey.profile()
    if power.max() > limit or excess(fit, DIRECT) or excess(fit, REFLECTED):
        return False
    summed = fft.ifft(fit.remainder.summed_at(fit.direct.paths.window.speed_m_s), len(power), norm="forward")
    n_samples = fit.observation.scenario.n_symbols * fit.observation.n_used
    return bool(np.abs(summed).max() ** 2 < n_samples * fit.noise * (threshold(len(power)) + 1))
