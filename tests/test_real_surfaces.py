"""Unequal pitch, states that change over the band, and symbols that lie seconds apart."""

import numpy as np
import pytest
import reference
from cases import FAST_USER, SMALL, TILTED, WALKER, error_m, expected_m

import ris_siso as rs
from ris_siso.channel import draw_noise

STANDING = rs.User(WALKER.position_m, clock_bias_s=1e-7)
PITCH_M = (0.005, 0.0032)
BENCH = SMALL.replace(n_symbols=32, ris_shape=(16, 16), tx_power_dbm=42)
BAND = np.linspace(-1, 1, BENCH.n_subcarriers)


def mismatch(frame, truth):
    return np.linalg.norm(frame - truth) / np.linalg.norm(truth)


def clean(scenario, codebook, user, channel):
    rays = rs.line_of_sight(scenario, user).reflected_only()
    return rs.simulate(scenario, codebook, user, np.random.default_rng(0), channel, noise=False, rays=rays)


def test_unequal_pitch_equals_the_plain_sums(rng):
    scenario = TILTED.replace(element_spacing_m=(0.020, 0.013))
    codebook = rs.random_codebook(scenario, rng)
    curved = reference.spherical_frame(scenario, codebook.profiles, FAST_USER, direct=False)
    unknowns = reference.unknowns(scenario, FAST_USER) * [1, 1, 1, 1, 1, 1, 0, 0, 1, 1]
    plane = reference.frame(scenario, codebook.profiles, unknowns, "wideband")
    assert mismatch(clean(scenario, codebook, FAST_USER, "spherical"), curved) < 1e-5
    assert mismatch(clean(scenario, codebook, FAST_USER, "wideband"), plane) < 1e-5
    assert mismatch(clean(scenario.replace(element_spacing_m=0.020), codebook, FAST_USER, "wideband"), plane) > 0.1


@pytest.mark.parametrize(("method", "channel"), [("paper", "narrowband"), ("likelihood", "spherical")])
@pytest.mark.parametrize("make_codebook", [rs.directional_codebook, rs.focused_codebook, None])
def test_both_estimators_take_unequal_pitch(method, channel, make_codebook, rng):
    scenario, prior = SMALL.replace(element_spacing_m=PITCH_M), rs.Prior.around(WALKER.position_m, 1.0, rng)
    codebook = make_codebook(scenario, prior, rng) if make_codebook else rs.random_codebook(scenario, rng)
    estimate = rs.locate(rs.simulate(scenario, codebook, WALKER, rng, channel), scenario, codebook, method)
    assert estimate.reliable
    assert error_m(estimate, WALKER) < 3 * rs.error_bounds(scenario, codebook, WALKER, channel).position_m < 0.2


def test_one_spacing_stays_one_number():
    assert SMALL.replace(element_spacing_m=0.004).element_spacing_m == 0.004
    assert SMALL.replace(element_spacing_m=list(PITCH_M)).element_spacing_m == PITCH_M
    with pytest.raises(ValueError, match="element_spacing_m"):
        SMALL.replace(element_spacing_m=(0.004, 0.0))


def two_state_frame(scenario, codebook, states, rng):
    """By the plain sum: each element reflects the first state where its profile is +1, and else the second."""
    by_state = [(1 + sign * codebook.profiles.real) / 2 for sign in (1, -1)]
    reflected = [reference.spherical_frame(scenario, shown, STANDING, direct=False) for shown in by_state]
    direct = reference.spherical_frame(scenario, codebook.profiles, STANDING, reflected=False)
    return direct + np.einsum("sn,snl->nl", states, reflected) + draw_noise(scenario.frame_shape, rng)


@pytest.mark.parametrize("at_rest", [True, False])
def test_declared_states_that_change_over_the_band_cost_nothing(at_rest, rng):
    states = np.array([np.exp(0.7j * BAND), -(0.8 + 0.1 * BAND) * np.exp(-0.4j * BAND + 0.3j * BAND**2)])
    codebook = rs.random_codebook(BENCH, rng, phase_bits=1)
    told = BENCH.replace(ris_response=states[:, ::13], at_rest=at_rest)
    estimate = rs.locate(two_state_frame(BENCH, codebook, states, rng), told, codebook)
    assert estimate.reliable
    assert error_m(estimate, STANDING) < 3 * rs.error_bounds(told, codebook, STANDING, "spherical").position_m < 0.05


@pytest.mark.parametrize("at_rest", [True, False])
@pytest.mark.parametrize("skew_rad", [0.2, 0.5, 0.8, 1.1])
def test_undeclared_states_mislead_nobody(skew_rad, at_rest, rng):
    """These add no delay to the path. One that did could not be told from a longer route."""
    states = np.array([np.exp(1j * skew_rad * BAND), -np.exp(-1j * skew_rad * BAND)])
    codebook = rs.random_codebook(BENCH, rng, phase_bits=1)
    estimate = rs.locate(two_state_frame(BENCH, codebook, states, rng), BENCH.replace(at_rest=at_rest), codebook)
    assert not estimate.reliable or error_m(estimate, STANDING) < 4 * expected_m(estimate)


@pytest.mark.parametrize("at_rest", [True, False])
@pytest.mark.parametrize("gaps_s", [(1, 1), (0.4, 3)])
def test_symbols_that_lie_seconds_apart(at_rest, gaps_s, rng):
    slow = SMALL.replace(symbol_times_s=np.cumsum(rng.uniform(*gaps_s, SMALL.n_symbols)), at_rest=at_rest)
    codebook = rs.random_codebook(SMALL, rng)
    frame = rs.simulate(SMALL, codebook, STANDING, rng, "spherical")  # to a standing user, time makes no difference
    estimate = rs.locate(frame, slow, codebook)
    assert estimate.reliable
    assert error_m(estimate, STANDING) < 3 * rs.error_bounds(SMALL, codebook, STANDING, "spherical").position_m
