"""From the estimator's own form of its paths to the one that users read."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...channel import BS_COSINES, COSINES, DELAY, INCOMING, SPEED, doppler_rate
from ...checks import Array
from ...geometry import incident_cosines
from ...paths import FittedPath, FittedPaths
from .fit import DIRECT, REFLECTED, Fit
from .model import Paths
from .window import half_duration


def described(
    paths: Paths, first: int, gains: Array, snrs: Array, deviations: Array, gain_deviations: Array
) -> Iterator[FittedPath]:
    """Paths of one kind, of which `first` is the line of sight. `deviations` are those of the free parameters."""
    window, by_ris = paths.window, paths.by_ris
    observation, scenario, half_s = window.observation, window.scenario, half_duration(window.scenario)
    # A gain is fitted to its window's probes, whose phase is zero at the first subcarrier and the first symbol.
    phase_rad = -np.pi * window.delay_s * (scenario.bandwidth_hz - scenario.subcarrier_spacing_hz)
    rate, symbol_s = float(doppler_rate(scenario)), 1 / scenario.subcarrier_spacing_hz
    phase_rad += 0 if by_ris else rate * window.speed_m_s * half_s
    unit = observation.unit / (paths.codebook.peak_magnitude if by_ris else 1.0)
    spreads = np.zeros(paths.parameters.shape)
    spreads[paths.free] = deviations
    for i in paths.parameters[:, DELAY].argsort().tolist():
        path, spread = paths.parameters[i].tolist(), spreads[i].tolist()
        speed_m_s = path[SPEED] + observation.speed_m_s
        delay_s = path[DELAY] + paths.wideband * speed_m_s * half_s / scenario.light_speed_m_s
        (x, z), (x_std, z_std) = (own[COSINES] or (np.nan, np.nan) for own in (path, spread))
        ici_rad = rate * (path[SPEED] - window.speed_m_s) * (path[DELAY] % symbol_s)  # what the window did not undo
        yield FittedPath(
            "reflected" if by_ris else "direct",
            i == first,
            *(delay_s % observation.delay_period_s, spread[DELAY], speed_m_s, spread[SPEED], x, x_std, z, z_std),
            complex(unit * gains[i] * np.exp(1j * (phase_rad - ici_rad))),
            float(unit * gain_deviations[i]),
            float(10 * np.log10(snrs[i] + 1e-30)),
        )


def fitted_paths(fit: Fit, direct_path: bool, misfit_shares: tuple[float, ...]) -> FittedPaths:
    """All paths of a fit. Without a `direct_path`, what was fitted in its place is noise, and is left out."""
    reflected = fit.reflected.paths
    if reflected.free[:, INCOMING].any():  # the pose is in doubt, and only the sums of both ends' cosines are measured
        parameters, free = reflected.parameters.copy(), reflected.free.copy()
        shifts = parameters[:, BS_COSINES] - incident_cosines(fit.observation.scenario)
        parameters[:, BS_COSINES] -= shifts
        parameters[:, COSINES] += shifts
        free[:, INCOMING] = False
        fit = fit.having(REFLECTED, replace(reflected, parameters=parameters, free=free))
    of_parameters, of_gains = fit.variances
    n_free, n_direct = len(fit.direct.paths.slots[0]), len(fit.direct)
    kinds = [
        (fit.direct, of_parameters[:n_free], of_gains[:n_direct]),
        (fit.reflected, of_parameters[n_free:], of_gains[n_direct:]),
    ]
    found: list[FittedPath] = []
    for kind, (group, *variances) in enumerate(kinds):
        if direct_path or kind != DIRECT:
            deviations = (np.sqrt(fit.noise / max(1 - misfit_shares[kind], 1e-16) * own) for own in variances)
            found += described(group.paths, group.first, group.gains, group.energies / fit.noise, *deviations)
    return FittedPaths(found, fit.observation.delay_period_s)
