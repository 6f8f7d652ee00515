"""Our estimator under a real radio's and a real surface's faults."""

import numpy as np
import pytest
from cases import SMALL, error_m, expected_m

import ris_siso as rs
from ris_siso import geometry
from ris_siso.book.campaign import draw_case
from ris_siso.estimators.likelihood.steps import fit_frame
from ris_siso.estimators.observation import observe

# Table I's spacing, so that 20 ppm is five subcarriers, and a frame long enough to show the user's turn.
RADIO = rs.Scenario(n_subcarriers=1200, n_symbols=96, ris_shape=(32, 32), tx_power_dbm=35)
USER = rs.User((-2, 5, -4), (12, -20, 0), 0.3e-6)
JUMPS = {"phase_jump_deg": 180, "gain_jump_db": 0.5, "timing_jump_s": 0.3e-9}
FAULTS = {
    "0.5 ppm": {"oscillator_ppm": 0.5},
    "2 ppm": {"oscillator_ppm": 2},
    "-20 ppm": {"oscillator_ppm": -20},
    "300 Hz": {"linewidth_hz": 300},
    "jumps": JUMPS,
    "together": {"oscillator_ppm": 20, "linewidth_hz": 30, **JUMPS},
}


def focused(rng, scenario=RADIO, user=USER, **options):
    return rs.focused_codebook(scenario, rs.Prior.around(user.position_m, 1, rng), rng, **options)


@pytest.mark.parametrize("fault", FAULTS)
def test_it_survives_untold(fault, rng):
    hardware, ratios = rs.Hardware(**FAULTS[fault]), []
    for codebook in [focused(rng), rs.random_codebook(RADIO, rng)] * 2:
        estimate = rs.locate(rs.simulate(RADIO, codebook, USER, rng, "spherical", hardware=hardware), RADIO, codebook)
        assert estimate.reliable and error_m(estimate, USER) < 4 * expected_m(estimate)
        assert estimate.oscillator_ppm == pytest.approx(hardware.oscillator_ppm, abs=0.6)
        ratios.append(error_m(estimate, USER) / rs.error_bounds(RADIO, codebook, USER, "spherical").position_m)
    assert np.sqrt(np.mean(np.square(ratios))) < 2


@pytest.mark.parametrize("ppm", [0.5, -20])
def test_the_clock_bias_is_that_at_the_start_of_the_frame(ppm, rng):
    """By the middle of the frame, even 0.5 ppm has moved the clock by 200 ps."""
    codebook = focused(rng)
    frame = rs.simulate(RADIO, codebook, USER, rng, "spherical", hardware=rs.Hardware(oscillator_ppm=ppm))
    assert rs.locate(frame, RADIO, codebook).clock_bias_s == pytest.approx(USER.clock_bias_s, abs=20e-12)


def test_an_offset_of_several_subcarriers_is_found_under_any_pilots(rng):
    codebook, pilots = focused(rng), 1j ** rng.integers(4, size=RADIO.frame_shape)
    frame = rs.simulate(RADIO, codebook, USER, rng, "spherical", pilots=pilots, hardware=rs.Hardware(oscillator_ppm=13))
    estimate = rs.locate(frame, RADIO, codebook, pilots=pilots)
    assert estimate.reliable and estimate.oscillator_ppm == pytest.approx(13, abs=0.3)
    assert error_m(estimate, USER) < 4 * rs.error_bounds(RADIO, codebook, USER, "spherical").position_m


def test_a_declared_oscillator_enters_the_velocitys_covariance(rng):
    told, codebook, squares = RADIO.replace(oscillator_std_ppm=0.05), focused(rng), []
    for _ in range(24):
        hardware = rs.Hardware(oscillator_ppm=0.05 * rng.standard_normal())
        estimate = rs.locate(rs.simulate(told, codebook, USER, rng, "spherical", hardware=hardware), told, codebook)
        error = estimate.velocity_m_s - USER.velocity_m_s
        squares.append(error @ np.linalg.solve(estimate.velocity_covariance_m2_s2, error))
    assert np.mean(squares) == pytest.approx(3, abs=1.5)
    ideal, doubting = (rs.error_bounds(s, codebook, USER).velocity_m_s for s in (RADIO, told))
    assert doubting > 15 > 100 * ideal  # 0.05 ppm is 15 m/s


def test_a_turned_surface_is_covered_if_declared_and_flagged_if_not(rng):
    true, codebook = geometry.displaced(RADIO, (0, 0, 0.5)), focused(rng)
    frame = rs.simulate(true, codebook, USER, rng, "spherical")
    untold = rs.locate(frame, RADIO, codebook)
    assert not untold.reliable and "pose" in untold.problems[0]
    declared = RADIO.replace(ris_rotation_std_deg=0.5)
    told = rs.locate(frame, declared, codebook)
    assert told.reliable and error_m(told, USER) < 3 * expected_m(told)
    assert expected_m(told) == pytest.approx(rs.error_bounds(declared, codebook, USER, "spherical").position_m, rel=0.2)


def test_faulty_elements_widen_the_covariance(rng):
    scenario, hardware = RADIO.replace(tx_power_dbm=50), rs.Hardware(element_phase_std_deg=10, dead_share=0.02)
    for codebook in [focused(rng) for _ in range(4)]:
        frame = rs.simulate(scenario, codebook, USER, rng, "spherical", hardware=hardware)
        estimate = rs.locate(frame, scenario, codebook)
        assert expected_m(estimate) > 3 * rs.error_bounds(scenario, codebook, USER, "spherical").position_m
        assert not estimate.reliable or error_m(estimate, USER) < 4 * expected_m(estimate)


def test_control_by_columns_gives_one_cosine_and_says_so(rng):
    user = rs.User((-2, 5, -0.4), clock_bias_s=0.3e-6)
    codebook = rs.random_codebook(RADIO, rng, columns=True)
    estimate = rs.locate(rs.simulate(RADIO, codebook, user, rng, "spherical"), RADIO, codebook)
    assert not estimate.reliable and "never vary along the surface's z axis" in estimate.problems[0]
    found, true = (geometry.cosines(RADIO, at.position_m)[0] for at in (estimate, user))
    assert found == pytest.approx(true, abs=2e-3)
    assert estimate.position_covariance_m2[2, 2] > 1


@pytest.mark.parametrize("hardware", [rs.Hardware(oscillator_ppm=10), rs.Hardware(**JUMPS)], ids=["offset", "jumps"])
def test_the_papers_method_notices_an_unsteady_radio(hardware, rng):
    codebook = rs.random_codebook(RADIO, rng)
    assert rs.locate(rs.simulate(RADIO, codebook, USER, rng), RADIO, codebook, "paper").reliable
    assert not rs.locate(rs.simulate(RADIO, codebook, USER, rng, hardware=hardware), RADIO, codebook, "paper").reliable


def test_the_papers_method_notices_the_wrong_profiles(rng):
    frame = rs.simulate(SMALL, rs.random_codebook(SMALL, rng), USER, rng)
    assert "no plane wave" in rs.locate(frame, SMALL, rs.random_codebook(SMALL, rng), "paper").problems[-1]


def test_only_what_jumps_is_measured_in_each_symbol(rng):
    """A steady offset leaves gain, timing and phase on smooth curves, so their noise need not enter the frame."""
    codebook, shares = focused(rng), {}
    for fault in ("-20 ppm", "300 Hz", "jumps"):
        frame = rs.simulate(RADIO, codebook, USER, rng, "spherical", hardware=rs.Hardware(**FAULTS[fault]))
        shares[fault] = fit_frame(observe(frame, RADIO), codebook).observation.reference_noise_share
    assert shares == pytest.approx({"-20 ppm": 0, "300 Hz": 1 / 3, "jumps": 1}, abs=0.25)


def test_the_misfit_that_a_turned_surface_causes_does_not_excuse_it(rng):
    """Turned about x, the surface sees the BS's wave bent otherwise than the model has it."""
    user, true = rs.User((-10, 10, -10)), geometry.displaced(rs.TABLE_I, (0.5, 0, 0))
    for _ in range(6):
        codebook = focused(rng, rs.TABLE_I, user)
        estimate = rs.locate(rs.simulate(true, codebook, user, rng, "spherical"), rs.TABLE_I, codebook)
        assert not estimate.reliable and "pose" in estimate.problems[0]


@pytest.mark.parametrize("comb", [None, 4, 12])
def test_half_a_subcarrier_of_offset_is_undone_at_the_start_of_the_symbol(comb, rng):
    """With no clock bias the paths straddle the symbol's ends, where a rough speed leaves most interference."""
    scenario, user = RADIO.replace(n_symbols=48, tx_power_dbm=45), rs.User(USER.position_m)
    codebook, pilots = focused(rng, scenario), comb and rs.prs_comb(scenario, comb)
    frame = rs.simulate(scenario, codebook, user, rng, "spherical", pilots=pilots, hardware=rs.Hardware(2))
    estimate = rs.locate(frame, scenario, codebook, pilots=pilots)
    assert estimate.reliable and error_m(estimate, user) < min(4 * expected_m(estimate), 0.05)


def test_a_reference_that_has_adapted_to_a_wrong_lobe_does_not_hide_the_right_one(rng):
    """A user at 2.5 m, with phase noise. The best plane wave is an alias at over 200 m/s, 40 cm from the user."""
    case = draw_case(0, 264)
    user, codebook = case.draw_user(0, 264), case.draw_codebook(0, 264)
    frame = rs.simulate(case.scenario, codebook, user, rng, "spherical", hardware=case.hardware)
    estimate = rs.locate(frame, case.scenario, codebook)
    assert estimate.reliable and error_m(estimate, user) < 4 * expected_m(estimate) < 0.01


@pytest.mark.parametrize(("jump_deg", "expected"), [(0, (0, 1)), (10, (4,))])
def test_echoes_seldom_pass_for_an_unsteady_radio_and_never_hide_one(jump_deg, expected, rng):
    """Without pairs, echoes by the surface change the direct path's phase from symbol to symbol, as a radio would."""
    scenario = SMALL.replace(subcarrier_spacing_hz=2e5, n_symbols=40, ris_shape=(16, 16), tx_power_dbm=45)
    user, hardware, n_steadied = rs.User((-2, 3, -0.5), clock_bias_s=1e-7), rs.Hardware(phase_jump_deg=jump_deg), 0
    rays = rs.room_rays(scenario, user, (-5, -0.02, -1.5), (7, 7, 1.5), -0.4)
    for _ in range(4):
        codebook = rs.random_codebook(scenario, rng, paired=False)
        frame = rs.simulate(scenario, codebook, user, rng, "spherical", rays=rays, hardware=hardware)
        n_steadied += bool(fit_frame(observe(frame, scenario), codebook).observation.speed_std_m_s)
    assert n_steadied in expected
