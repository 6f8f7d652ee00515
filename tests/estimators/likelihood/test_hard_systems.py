"""Systems far from Table I: few beams, large surfaces nearby, narrow bands, awkward geometry and rooms."""

import numpy as np
import pytest
from cases import SMALL, error_m, expected_m, make_codebook, squared_distance

import ris_siso as rs
from ris_siso.estimators.likelihood.choice import MODELS
from ris_siso.estimators.likelihood.lobes import find_reflection
from ris_siso.estimators.likelihood.misfit import unexplained_share
from ris_siso.estimators.likelihood.search import find_direct
from ris_siso.estimators.likelihood.steps import fit_frame
from ris_siso.estimators.observation import observe

USER = rs.User((-3, 5, -1.5), clock_bias_s=1e-7)


def located(scenario, codebook, rng, user=USER, **options):
    return rs.locate(rs.simulate(scenario, codebook, user, rng, "spherical", **options), scenario, codebook)


def at_snr(scenario, codebook, snr_db, rng, user=USER):
    """With the power at which the reflected path has this energy in the whole frame."""
    rays = rs.line_of_sight(scenario, user, rng).reflected_only()
    size = np.linalg.norm(rs.simulate(scenario, codebook, user, rng, "spherical", False, rays=rays))
    return scenario.replace(tx_power_dbm=scenario.tx_power_dbm + snr_db - 20 * np.log10(size))


def assert_at_the_bound(scenario, rng, n_frames, user=USER, hardware=None, **options):
    ratios = []
    for _ in range(n_frames):
        codebook = rs.random_codebook(scenario, rng, **options)
        estimate = located(scenario, codebook, rng, user, hardware=hardware)
        assert estimate.reliable and error_m(estimate, user) < 4 * expected_m(estimate)
        bound_m = rs.error_bounds(scenario, codebook, user, "spherical", hardware=hardware).position_m
        ratios.append(error_m(estimate, user) / bound_m)
    assert np.sqrt(np.mean(np.square(ratios))) < 1 + 3 / np.sqrt(2 * n_frames)


def test_six_strong_beams_find_the_one_right_lobe(rng):
    assert_at_the_bound(SMALL.replace(n_symbols=12, ris_shape=(40, 40), tx_power_dbm=60), rng, 6)


@pytest.mark.parametrize(("n_symbols", "enough"), [(8, False), (40, True)])
def test_a_perfect_fit_ends_the_search_only_if_it_has_beams_to_spare(n_symbols, enough, rng):
    """Direction, speed and curvature can be moved until a wrong lobe matches four beams to 45 dB."""
    scenario = SMALL.replace(n_symbols=n_symbols)
    codebook = rs.random_codebook(scenario, rng)
    scenario = at_snr(scenario, codebook, 45, rng)
    direct = find_direct(observe(rs.simulate(scenario, codebook, USER, rng, "spherical"), scenario), codebook)
    found = find_reflection(direct, MODELS, thorough=True)
    assert not unexplained_share(found.fit) and found.settled == enough


def test_a_large_surface_at_a_low_carrier_needs_neither_pairs_nor_a_wide_band(rng):
    """The wave is too curved for a search of plane waves, and the two paths lie within a cell."""
    scenario = SMALL.replace(carrier_hz=5e9, subcarrier_spacing_hz=3e5, n_subcarriers=100, n_symbols=40)
    assert_at_the_bound(scenario.replace(ris_shape=(32, 32), tx_power_dbm=15), rng, 6, paired=False)


def test_without_pairs_a_path_that_is_yet_to_be_found_does_not_pass_for_an_unsteady_radio(rng):
    """Within a cell of the direct path, it changes that one's phase and gain from symbol to symbol."""
    scenario = SMALL.replace(carrier_hz=5e9, subcarrier_spacing_hz=3e5, n_subcarriers=64, n_symbols=40)
    scenario = scenario.replace(ris_shape=(32, 32), tx_power_dbm=15)
    for _ in range(6):
        codebook = rs.random_codebook(scenario, rng, paired=False)
        estimate = located(scenario, codebook, rng)
        assert estimate.reliable and len(estimate.paths) == 2
        assert expected_m(estimate) == pytest.approx(
            rs.error_bounds(scenario, codebook, USER, "spherical").position_m, rel=0.1
        )


def test_a_weak_path_on_a_curved_wavefront_is_searched_for_as_one(rng):
    scenario = SMALL.replace(carrier_hz=6e9, ris_shape=(48, 48), n_symbols=96, subcarrier_spacing_hz=3e5)
    for _ in range(3):
        codebook = rs.random_codebook(scenario, rng)
        weak = at_snr(scenario, codebook, 19, rng)
        estimate = located(weak, codebook, rng)
        assert error_m(estimate, USER) < 4 * rs.error_bounds(weak, codebook, USER, "spherical").position_m


def test_few_weak_beams_ask_for_more_and_mislead_nobody(rng):
    scenario, flagged = SMALL.replace(n_symbols=12, ris_shape=(24, 24)), []
    for _ in range(10):
        codebook = rs.random_codebook(scenario, rng)
        estimate = located(at_snr(scenario, codebook, 14, rng), codebook, rng)
        assert not estimate.reliable or error_m(estimate, USER) < 4 * expected_m(estimate)
        flagged += [" ".join(estimate.problems)] * (not estimate.reliable)
    assert flagged and all("power" in text and "profiles" in text for text in flagged)


@pytest.mark.parametrize("hardware", [rs.Hardware(phase_jump_deg=180), rs.Hardware(timing_jump_s=5e-10)])
def test_jumps_cost_no_more_than_their_bound_when_the_paths_overlap(hardware, rng):
    """The reflected path is two thirds of a cell late, so each symbol's reference takes a share of it."""
    scenario = SMALL.replace(subcarrier_spacing_hz=2.5e5, n_symbols=32, ris_shape=(16, 16), tx_power_dbm=45)
    assert_at_the_bound(scenario, rng, 8, rs.User((-2, 2.5, -1)), hardware)


def test_a_user_behind_the_base_station_is_told_of_the_geometry(rng):
    user = rs.User(1.7 * np.array(SMALL.bs_position_m))
    for _ in range(8):
        estimate = located(SMALL, rs.random_codebook(SMALL, rng), rng, user)
        assert not estimate.reliable and any("in line with" in problem for problem in estimate.problems)


def test_a_reflection_that_is_over_a_symbol_late_is_unwrapped_by_the_prior_or_flagged(rng):
    scenario = SMALL.replace(subcarrier_spacing_hz=8e6, n_subcarriers=128, bs_position_m=(8, 30, 0), tx_power_dbm=55)
    user = rs.User((-6, 33, -2))
    assert np.diff(rs.channel_parameters(scenario, user)[:2])[0] > 1 / scenario.subcarrier_spacing_hz
    codebook = rs.directional_codebook(scenario, rs.Prior.around(user.position_m, 3, rng), rng)
    frame = rs.simulate(scenario, codebook, user, rng)  # plane waves, so that no curvature gives the range
    told, untold = (
        rs.locate(frame, scenario, own, model="wideband") for own in (codebook, rs.Codebook(codebook.profiles))
    )
    assert told.reliable and error_m(told, user) < 4 * expected_m(told) < 2
    assert not untold.reliable and any("another range" in problem for problem in untold.problems)


def test_a_direct_echo_does_not_pass_for_the_reflected_path_of_beams_that_are_alike(rng):
    """Without pairs, a small surface's aimed beams hardly change, and an echo does not change at all."""
    scenario = SMALL.replace(ris_shape=(8, 8), tx_power_dbm=5)
    for _ in range(6):
        prior, rays = rs.Prior.around(USER.position_m, 0.5, rng), rs.line_of_sight(scenario, USER, rng).direct_only()
        ray, codebook = rays.bs_user, rs.directional_codebook(scenario, prior, rng, paired=False)
        late_s = np.diff(rs.channel_parameters(scenario, USER)[:2])[0]
        echo = rs.Rays(0.01 * ray.gain, ray.delay_s + late_s, ray.departure, ray.arrival)
        assert not located(scenario, codebook, rng, rays=rays._replace(bs_user=ray + echo)).reliable


def test_only_motion_that_the_frame_could_show_is_fitted(rng):
    def fits_acceleration(scenario):
        codebook = rs.random_codebook(scenario, rng)
        frame = rs.simulate(scenario, codebook, USER, rng, "spherical")
        return fit_frame(observe(frame, scenario), codebook).reflected.paths.free[0, rs.channel.ACCELERATION]

    assert not fits_acceleration(SMALL) and fits_acceleration(SMALL.replace(cyclic_prefix_s=1e-4))


def test_the_ellipsoid_covers_the_error_among_walls_without_being_huge(rng):
    scenario, squares, ratios = SMALL.replace(n_symbols=48, ris_shape=(16, 16), tx_power_dbm=25), [], []
    for kind in ["random", "directional"] * 10:
        user = rs.User(rng.uniform((-4, 3, -1), (-1, 6, 0.5)), clock_bias_s=1e-7)
        corners_m = rng.uniform((-8, -0.02, -1.8), (-5, -0.02, -1.2)), rng.uniform((6, 7, 1), (9, 10, 2.5))
        codebook, rays = make_codebook(kind, scenario, user, rng), rs.room_rays(scenario, user, *corners_m, -0.4)
        if (estimate := located(scenario, codebook, rng, user, rays=rays)).reliable:
            squares.append(squared_distance(estimate, user))
            ratios.append(expected_m(estimate) / error_m(estimate, user))
    assert len(squares) >= 15 and np.mean(np.less(squares, 7.8)) > 0.8 and np.median(ratios) < 4


def test_echoes_by_a_large_surface_are_found_although_no_plane_wave_matches_them(rng):
    """Across a metre of surface, the waves of a room are curved by several cells."""
    scenario = SMALL.replace(carrier_hz=5e9, subcarrier_spacing_hz=1e6, ris_shape=(36, 36), bs_position_m=(2.5, 3, 0))
    scenario, user = scenario.replace(n_symbols=160, tx_power_dbm=25), rs.User((-2, 3, -0.4), clock_bias_s=1e-7)
    floor_and_ceiling = rs.room_rays(scenario, user, (-30, -0.02, -1.5), (30, 40, 1.9), -0.4)
    rays = floor_and_ceiling._replace(bs_ris=rs.line_of_sight(scenario, user, rng).bs_ris)
    for _ in range(3):
        estimate = located(scenario, rs.random_codebook(scenario, rng), rng, user, rays=rays)
        found = [(path.cosine_x, path.cosine_z) for path in estimate.paths if path.kind == "reflected"]
        for height_m in (-0.4, -2.6, 4.2):  # the user, and its images in the floor and the ceiling
            gaps = np.linalg.norm(found - rs.geometry.cosines(scenario, (-2, 3, height_m)), axis=1)
            assert gaps.min() < 0.005


def test_a_grid_that_an_earlier_frame_left_behind_changes_nothing(rng):
    scenario, user = SMALL.replace(ris_shape=(48, 48), cyclic_prefix_s=3e-5), rs.User((-0.6, 0.8, -0.5), (10, -20, 0))
    codebook = rs.random_codebook(scenario, rng)
    first, second = (rs.simulate(scenario, codebook, user, rng, "spherical") for _ in range(2))
    rs.locate(first, scenario, codebook)
    after, fresh = (rs.locate(second, scenario, own) for own in (codebook, rs.Codebook(codebook.profiles)))
    assert after.reliable and error_m(after, user) < 4 * expected_m(after)
    np.testing.assert_array_equal(after.position_m, fresh.position_m)


def with_echoes(ray, lags_s, energy, rng):
    """From any direction in front of the surface, with this share of the ray's energy in all."""
    gains = ray.gain * np.sqrt(energy / len(lags_s)) * np.exp(2j * np.pi * rng.random(len(lags_s)))
    ends = (rs.geometry.unit(rng.uniform((-1, 0.3, -1), 1, (len(lags_s), 3))) for _ in range(2))
    return ray + rs.Rays(gains, ray.delay_s + lags_s, *ends)


@pytest.mark.parametrize(("direct_echo", "fits"), [(0.2, True), (0.01, False)])
def test_an_echo_of_the_direct_path_excuses_as_much_on_each_leg_of_the_reflected_one(direct_echo, fits, rng):
    """Many weak rays, which no search can find, add a fifth to each leg, and so 44 % to the path."""
    scenario, verdicts = SMALL.replace(tx_power_dbm=45), []
    cell_s, clear = 1 / scenario.bandwidth_hz, rs.line_of_sight(scenario, USER, rng)
    for _ in range(7):
        legs = (with_echoes(leg, rng.uniform(0, 0.1, 30) * cell_s, 0.2, rng) for leg in (clear.bs_ris, clear.ris_user))
        direct = with_echoes(clear.bs_user, np.array([2 * cell_s]), direct_echo, rng)
        rays = clear._replace(bs_user=direct, bs_ris=next(legs), ris_user=next(legs))
        problems = " ".join(located(scenario, rs.random_codebook(scenario, rng), rng, rays=rays).problems)
        verdicts.append("does not fit" not in problems)
        assert verdicts[-1] or "among echoes" in problems
    assert verdicts.count(fits) >= 5
