"""The inside of our estimator is not public, but users' copies of released notebooks reach into it.

Each test does what cells of such a notebook do, on a small frame. `imports.json` lists the names they import.
"""

from dataclasses import replace

import numpy as np
import pytest
from cases import SMALL, WALKER, make_codebook

import ris_siso as rs
from ris_siso import geometry
from ris_siso.channel import COSINES, DELAY, SPEED
from ris_siso.estimators.observation import observe

C = SMALL.light_speed_m_s
CELL_M = C / SMALL.bandwidth_hz


@pytest.fixture
def codebook(rng):
    return make_codebook("directional", SMALL, WALKER, rng)


def with_echo(extra_cells, codebook, rng, channel="spherical"):
    """An observation, and the delay of its direct path."""
    clear = rs.line_of_sight(SMALL, WALKER)
    ray = clear.bs_user
    echo = rs.Rays(0.4j * ray.gain, ray.delay_s + extra_cells * CELL_M / C, ray.departure, ray.arrival)
    frame = rs.simulate(SMALL, codebook, WALKER, rng, channel, rays=clear._replace(bs_user=ray + echo))
    return observe(frame, SMALL), ray.delay_s[0] + WALKER.clock_bias_s


def assert_both_rays(delays_s, speeds_m_s, gains, first_s, half_frame_s):
    found_m = C * geometry.wrap(delays_s - first_s, 1 / SMALL.subcarrier_spacing_hz) + speeds_m_s * half_frame_s
    np.testing.assert_allclose(np.sort(found_m), [0, 3 * CELL_M], atol=0.01)
    reference = np.sqrt(SMALL.transmit_snr) * abs(rs.line_of_sight(SMALL, WALKER).bs_user.gain[0])
    np.testing.assert_allclose(abs(gains[found_m.argsort()]) / reference, [1, 0.4], rtol=0.02)


def test_multipath_of_1_0_1_draws_the_fitted_paths(codebook, rng):
    from ris_siso.estimators import passes

    observation, first_s = with_echo(3, codebook, rng, "wideband")
    fitted = passes.fit_frame(observation, codebook).direct.fit
    half_frame_s = SMALL.n_symbols * SMALL.symbol_duration_s / 2
    assert_both_rays(fitted.parameters[:, 0], fitted.parameters[:, 1], fitted.gains, first_s, half_frame_s)
    assert fitted.energies.max() == pytest.approx(abs(fitted.gains).max() ** 2 * 300 * 64, rel=0.05)


def test_multipath_of_1_1_0_draws_the_fitted_paths(codebook, rng):
    from ris_siso.estimators.likelihood import steps
    from ris_siso.estimators.likelihood.model import half_duration

    observation, first_s = with_echo(3, codebook, rng)
    fitted = steps.solve_frame(observation, codebook).solution.fit.direct
    delays_s, speeds_m_s = fitted.parameters[:, DELAY], fitted.parameters[:, SPEED]
    assert_both_rays(delays_s, speeds_m_s, fitted.gains, first_s, half_duration(SMALL))
    assert fitted.energies[fitted.first] == pytest.approx(abs(fitted.gains).max() ** 2 * 300 * 64, rel=0.05)


@pytest.mark.parametrize(("extra_cells", "least", "most"), [(0.5, 1.05, np.inf), (8, 0.99, 1.05)])
def test_multipath_of_1_1_0_solves_without_the_allowance_for_crowding(extra_cells, least, most, codebook, rng):
    from ris_siso.estimators.likelihood import echoes, steps
    from ris_siso.estimators.likelihood.user import locate_user, noise_levels

    solution = steps.solve_frame(with_echo(extra_cells, codebook, rng)[0], codebook).solution
    levels = noise_levels(solution.fit) / [echoes.crowding(solution.fit), 1]
    trusting = locate_user(solution.fit, solution.channel, levels)
    wide_m, narrow_m = (np.sqrt(s.covariance[:3, :3].trace()) for s in (solution, trusting))
    assert least < wide_m / narrow_m < most
    if extra_cells > 4:
        assert 0.9 < wide_m / rs.error_bounds(SMALL, codebook, WALKER, "spherical").position_m < 1.15


def test_wideband_of_1_1_0_walks_down_the_misfit(codebook, rng):
    from ris_siso.estimators.likelihood import steps
    from ris_siso.estimators.likelihood.fit import REFLECTED, refine

    best = steps.fit_frame(observe(rs.simulate(SMALL, codebook, WALKER, rng), SMALL), codebook)
    paths, vertical = best.reflected.paths, COSINES.stop - 1
    true_z, cell = geometry.cosines(SMALL, WALKER.position_m)[1], paths.window.cells[vertical]
    parameters, free = paths.parameters.copy(), np.zeros_like(paths.free)
    parameters[0, vertical], free[0, vertical] = true_z + 0.7 * cell, True
    fits = [best.having(REFLECTED, replace(paths, parameters=parameters, free=free))]
    for _ in range(12):
        fits.append(refine(fits[-1], n_steps=1))
    offsets = [(fit.reflected.parameters[0, vertical] - true_z) / cell for fit in fits]
    misfits = [(fit.cost - best.cost) / best.reflected.energies[0] for fit in fits]
    assert offsets[0] == pytest.approx(0.7) and abs(offsets[-1]) < 0.01 < abs(offsets[1])
    assert 0.05 < misfits[0] < 1.01 and abs(misfits[-1]) < 1e-3


def test_wideband_of_1_1_0_lists_the_limits():
    from ris_siso.estimators.likelihood import choice, echoes, search, verdict
    from ris_siso.estimators.likelihood.fit import _WEAKEST_FIRST
    from ris_siso.estimators.likelihood.survey import FALSE_ALARM, threshold

    (direct_share, _), (reflected_share, _) = _WEAKEST_FIRST
    for value in (direct_share, reflected_share, FALSE_ALARM, verdict.MAX_RANGE_ERROR):
        assert 0 < float(value) < 1
    for value in (choice.SIMPLER_BY, search.TOP_SPEED_M_S, verdict.MAX_DISAGREEMENT):
        assert float(value) > 0
    for pair in (echoes.REACH_CELLS, echoes.MAX_PATHS, verdict.MAX_UNEXPLAINED):
        assert np.array(pair, float).shape == (2,)
    assert 0 < threshold(10) < threshold(1e3) < threshold(1e6)
