import numpy as np
import pytest
import reference
from cases import FAST_USER, TILTED, random_system

import ris_siso as rs
from ris_siso import geometry
from ris_siso.estimators.estimate import position_estimate


def test_channel_parameters_are_as_printed():
    np.testing.assert_allclose(rs.channel_parameters(TILTED, FAST_USER), reference.unknowns(TILTED, FAST_USER)[:6])


def test_element_positions_are_as_printed():
    positions_m = geometry.element_positions(TILTED).reshape(-1, 3, order="F")
    np.testing.assert_allclose(positions_m.T, reference.element_matrix(TILTED), atol=1e-15)


@pytest.mark.parametrize("seed", range(20))
def test_algorithm_7_inverts_the_geometry(seed):
    scenario, user = random_system(np.random.default_rng(seed))
    period_s = 1 / scenario.subcarrier_spacing_hz
    direct_s, reflected_s, *rest = rs.channel_parameters(scenario, user)
    estimate = position_estimate(scenario, rs.ChannelParameters(direct_s % period_s, reflected_s % period_s, *rest))
    assert estimate.reliable
    np.testing.assert_allclose(estimate.position_m, user.position_m, atol=1e-8)
    np.testing.assert_allclose(estimate.velocity_m_s, user.velocity_m_s, atol=1e-5)
    assert estimate.clock_bias_s == pytest.approx(user.clock_bias_s % period_s, abs=1e-16)


@pytest.mark.parametrize("excess_s", [0, -1e-9, 1e-6])
def test_impossible_delays_give_a_finite_unreliable_estimate(excess_s):
    estimate = position_estimate(rs.TABLE_I, rs.ChannelParameters(1e-7, 1e-7 + excess_s, 2.0, 2.0, 0, 0))
    assert not estimate.reliable
    assert np.isfinite([*estimate.position_m, *estimate.velocity_m_s, estimate.clock_bias_s]).all()
