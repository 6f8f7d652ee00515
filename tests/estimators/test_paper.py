import numpy as np
import pytest
import reference
from cases import SMALL, WALKER, error_m, make_codebook

import ris_siso as rs
from ris_siso.channel import delay_vector
from ris_siso.estimators import candidates, directions, paper, tones
from ris_siso.estimators.observation import observe
from ris_siso.experiments import Setting, sweep


@pytest.mark.parametrize("kind", ["random", "directional"])
@pytest.mark.parametrize("channel", ["narrowband", "wideband"])
def test_tuned_path_agrees_with_the_plain_one(kind, channel, rng):
    scenario = SMALL.replace(n_subcarriers=600, subcarrier_spacing_hz=480e3, n_symbols=256, tx_power_dbm=20)
    codebook = make_codebook(kind, scenario, WALKER, rng)
    frame = rs.simulate(scenario, codebook, WALKER, rng, channel)
    tuned_m = rs.locate(frame, scenario, codebook, "paper").position_m
    gap_m = np.linalg.norm(tuned_m - reference.locate(frame, scenario, codebook.profiles))
    assert gap_m < 0.05 * rs.error_bounds(scenario, codebook, WALKER).position_m


@pytest.mark.parametrize("amplitude", [0.01, 0.03, 0.1, 1])
def test_sampling_rows_moves_no_threshold(amplitude, rng):
    for _ in range(10):
        rows = rng.standard_normal((128, 200)) + amplitude * np.exp(2j * np.pi * 70 / 256 * np.arange(200))
        full = 2 * np.pi * np.fft.fftfreq(256)[tones.power_spectrum(rows + 0j, 256).argmax()]
        assert abs(tones.strongest_tone(rows + 0j, 256)) == pytest.approx(abs(full))


@pytest.mark.parametrize("snr", [0.3, 1, 10])
def test_direction_search_finds_what_the_papers_full_grid_does(snr, rng):
    scenario = SMALL.replace(n_symbols=256)
    codebook = rs.random_codebook(scenario, rng)
    grids = [np.arange(-1, 1, 0.5 / n) for n in scenario.ris_shape]
    cosines = candidates._grid(*grids)
    filters = candidates._as_filters(candidates._grid_responses(scenario, codebook, *grids))
    for _ in range(8):
        path = filters[rng.choice(np.flatnonzero(np.linalg.norm(cosines, axis=1) < 0.9))].conj()
        per_beam = np.sqrt(128 * snr) * path * np.exp(1j * rng.uniform(-3, 3) * np.arange(128))
        per_beam += (rng.standard_normal(128) + 1j * rng.standard_normal(128)) / np.sqrt(2)
        best = cosines[directions.correlations(filters, per_beam).max(axis=1).argmax()]
        _, found = paper.coarse_velocity_angle(per_beam, scenario, codebook)
        assert (np.abs(found - best) < 0.51 * directions.beamwidths(scenario)).all()


def test_the_papers_random_candidates_are_the_ones_searched(rng):
    codebook = make_codebook("directional", SMALL, WALKER, rng)
    drawn, per_beam = candidates.random_candidates(SMALL, codebook, rng), rng.standard_normal(32) + 0j
    assert paper.coarse_velocity_angle(per_beam, SMALL, codebook, drawn)[1].tolist() in drawn.cosines.tolist()
    observation = observe(rs.simulate(SMALL, codebook, WALKER, rng), SMALL)
    gap_m = paper.estimate(observation, codebook, drawn).position_m - paper.estimate(observation, codebook).position_m
    assert np.linalg.norm(gap_m) < 0.05 * rs.error_bounds(SMALL, codebook, WALKER).position_m
    with pytest.raises(ValueError, match="has none"):
        candidates.random_candidates(SMALL, rs.random_codebook(SMALL, rng), rng)


def test_the_direct_path_is_found_and_removed_with_its_interference(rng):
    """In the middle of the symbol, where the interference has turned the path's phase."""
    scenario, user = SMALL.replace(subcarrier_spacing_hz=120e3), rs.User(WALKER.position_m, (-100, 100, 0), 4e-6)
    rays, truth = rs.line_of_sight(scenario, user).direct_only(), rs.channel_parameters(scenario, user)
    frame = rs.simulate(scenario, rs.random_codebook(scenario, rng), user, rng, "narrowband", False, rays=rays)
    observation = observe(frame, scenario)
    path = paper.direct_path(observation)
    assert abs(path.delay_s - truth.direct_delay_s) * scenario.bandwidth_hz < 1e-3
    left = paper.without_direct_path(observation, path).columns(np.arange(scenario.n_symbols))
    assert np.linalg.norm(left) < 2e-3 * np.linalg.norm(observation.samples)


@pytest.mark.parametrize("power_dbm", [-5, 30])
def test_the_direct_path_is_what_the_steps_give_one_by_one(power_dbm, rng):
    scenario = SMALL.replace(n_symbols=256, tx_power_dbm=power_dbm)
    frame = rs.simulate(scenario, rs.random_codebook(scenario, rng), WALKER, rng)
    matched, observation = paper.match(frame, paper.DIRECT_CODE), observe(frame, scenario)
    speed_m_s = paper.fine_velocity(matched, scenario, paper.coarse_velocity(matched, scenario))
    summed = observation.with_ici(observation.summed_at(speed_m_s).astype(complex), -speed_m_s)
    delay_s = paper.fine_delay(summed, scenario, paper.coarse_delay(summed, scenario))
    path, bounds = paper.direct_path(observation), rs.error_bounds(scenario, rs.random_codebook(scenario, rng), WALKER)
    assert abs(path.speed_m_s - speed_m_s) < 0.05 * bounds.channel["direct_speed_m_s"]
    assert abs(path.delay_s - delay_s) < 0.05 * bounds.channel["direct_delay_s"]
    assert path.gain == pytest.approx(np.mean(summed * delay_vector(scenario, -delay_s)) / 256, rel=1e-3)


@pytest.mark.parametrize("bias_s", [0, 1e-6])
def test_paths_of_very_different_speeds_agree_with_the_plain_estimator(bias_s, rng):
    """The probes start at the direct path's speed. That matters most for a delay at the very start of the symbol."""
    scenario = SMALL.replace(n_subcarriers=600, subcarrier_spacing_hz=240e3, n_symbols=128, tx_power_dbm=50)
    user = rs.User((2, 3, -1), (80, 90, 0), bias_s)
    codebook = make_codebook("directional", scenario, user, rng)
    frame = rs.simulate(scenario, codebook, user, rng, "narrowband")
    gap_m = rs.locate(frame, scenario, codebook, "paper").position_m - reference.locate(
        frame, scenario, codebook.profiles
    )
    assert np.linalg.norm(gap_m) < 0.1 * rs.error_bounds(scenario, codebook, user).position_m


@pytest.mark.parametrize("first_used", [0, 1])
def test_a_comb_is_located_even_if_the_sampled_subcarriers_are_all_unused(first_used, rng):
    scenario, pilots = SMALL.replace(n_subcarriers=256, subcarrier_spacing_hz=480e3), np.zeros(256)
    user, pilots[first_used::2] = rs.User(WALKER.position_m, (60, -20, 0), 0.4e-6), 1
    codebook = make_codebook("directional", scenario, user, rng)
    frame = rs.simulate(scenario, codebook, user, rng, "narrowband", pilots=pilots)
    estimate = rs.locate(frame, scenario, codebook, "paper", pilots=pilots)
    assert estimate.reliable
    assert error_m(estimate, user) < 4 * rs.error_bounds(scenario, codebook, user, pilots=pilots).position_m


def test_match_with_any_code():
    frame = np.arange(8.0).reshape(2, 4)
    np.testing.assert_array_equal(paper.match(frame, (1, -1)), -np.ones((2, 2)))
    np.testing.assert_array_equal(paper.match(frame, (2, 1j)), [[1j, 4 + 3j], [8 + 5j, 12 + 7j]])


def test_attains_the_bound_on_the_narrowband_channel():
    base = Setting(SMALL, WALKER.position_m, WALKER.velocity_m_s, channel="narrowband", method="paper")
    results = sweep(base, {"codebook": ["random", "directional"]}, 6, 40, workers=1, progress=False)
    np.testing.assert_allclose(results.rmse_m / results.peb_m, 1, atol=0.15)


def test_refuses_unpaired_profiles(rng):
    codebook = rs.random_codebook(SMALL, rng, paired=False)
    with pytest.raises(ValueError, match=r"\+/- pairs.*wideband"):
        rs.locate(rs.simulate(SMALL, codebook, WALKER, rng), SMALL, codebook, "paper")


@pytest.mark.parametrize("step_rad", [0.0, 0.41, -2.9])
@pytest.mark.parametrize("error_cells", [0.0, 0.04, -0.3])
def test_one_pass_gives_a_tone_and_its_sum_over_all_symbols(step_rad, error_cells, rng):
    gains = rng.standard_normal(5) + 1j * rng.standard_normal(5)
    rows = np.outer(gains, np.exp(0.5j * step_rad * np.arange(256))).astype(np.complex64)
    found_rad, summed = tones.refine_pair_tone(rows, step_rad + error_cells * 2 * np.pi / 128)
    assert found_rad == pytest.approx(step_rad, abs=1e-6)
    np.testing.assert_allclose(summed, 256 * gains, rtol=1e-4)


@pytest.mark.parametrize("offset_bins", [-0.45, -0.2, 0.1, 0.3])
def test_a_peak_is_placed_between_its_bins(offset_bins):
    step_rad = 2 * np.pi * (700 + offset_bins) / 4096
    power = tones.power_spectrum(np.exp(1j * step_rad * np.arange(3000))[None], 4096)
    assert tones.peak_step(power, between_bins=True) == pytest.approx(step_rad, abs=0.015 * 2 * np.pi / 3000)
