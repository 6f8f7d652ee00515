import numpy as np
import pytest
from cases import error_m, expected_m

import ris_siso as rs
from ris_siso import geometry

DRAWN = rs.Scenario(subcarrier_spacing_hz=960e3, n_subcarriers=300, n_symbols=64, ris_shape=(32, 32), tx_power_dbm=35)
TRUE = geometry.displaced(DRAWN, (0.3, -0.2, 0.35), (0.012, -0.01, 0.012)).replace(ris_delay_s=1.5e-9)
POINTS_M = np.array([(-4, 3, -2), (-1, 2, 1), (2, 6, -3), (-6, 7, 2), (0, 4, -2), (-3, 8, -5), (1, 3, 2), (-7, 4, 0)])


def capture(position_m, rng, **options):
    user = rs.User(position_m, clock_bias_s=rng.uniform(0, 4e-7))
    codebook = rs.focused_codebook(DRAWN, rs.Prior.around(position_m, 0.7, rng), rng)
    return rs.simulate(TRUE, codebook, user, rng, "spherical", **options), codebook


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    return list(zip(*(capture(point_m, rng, hardware=rs.Hardware(3, 10)) for point_m in POINTS_M), strict=True))


def test_eight_points_find_the_pose_within_the_doubt_that_remains(survey, rng):
    found = rs.calibrate(survey[0], DRAWN, survey[1], POINTS_M)
    turn_deg = np.degrees(np.linalg.norm(np.subtract(found.ris_rotation, TRUE.ris_rotation)) / 2**0.5)
    assert turn_deg < 5 * found.ris_rotation_std_deg < 0.05
    assert geometry.distance(found.ris_position_m, TRUE.ris_position_m) < 5 * found.ris_position_std_m < 0.005
    assert abs(found.ris_delay_s - TRUE.ris_delay_s) < 4 * found.ris_delay_std_s < 5e-11

    user = rs.User((-4, 5, -3))
    frame, codebook = capture(user.position_m, rng)
    ideal_m, doubting_m = (rs.error_bounds(s, codebook, user, "spherical").position_m for s in (TRUE, found))
    before, after = (rs.locate(frame, scenario, codebook) for scenario in (DRAWN, found))
    assert ideal_m < doubting_m < 1.5 * ideal_m
    assert after.reliable and error_m(after, user) < 4 * ideal_m < error_m(before, user) / 10


def test_a_rough_survey_leaves_more_doubt(survey, rng):
    found = rs.calibrate(survey[0], DRAWN, survey[1], POINTS_M + 0.01 * rng.standard_normal(POINTS_M.shape))
    assert 0.003 < found.ris_position_std_m < 0.1
    assert geometry.distance(found.ris_position_m, TRUE.ris_position_m) < 5 * found.ris_position_std_m


@pytest.mark.parametrize(
    ("n_frames", "points_m", "message"),
    [
        (2, POINTS_M[:2], "too few points"),
        (8, POINTS_M[:7], "8 frames, but positions_m has 7"),
        (8, np.outer(np.arange(2, 10), (-0.5, 1, -0.3)), "badly placed"),
        (8, POINTS_M[0] + POINTS_M / 100, "badly placed"),
        (8, -POINTS_M, "behind"),
        (8, POINTS_M[[1, 0, *range(2, 8)]], "disagree"),
    ],
)
def test_bad_points(survey, n_frames, points_m, message):
    with pytest.raises(ValueError, match=message):
        rs.calibrate(survey[0][:n_frames], DRAWN, survey[1][:n_frames], points_m)


def test_a_frame_without_a_direct_path_is_named(survey, rng):
    frames, codebooks = map(list, survey)
    frames[2], codebooks[2] = capture(
        POINTS_M[2], rng, rays=rs.line_of_sight(TRUE, rs.User(POINTS_M[2])).reflected_only()
    )
    with pytest.raises(ValueError, match="frame 2 does not show both paths"):
        rs.calibrate(frames, DRAWN, codebooks, POINTS_M)


def test_a_declared_survey_error_is_covered_by_three_points(rng):
    scenario = DRAWN.replace(n_symbols=32, ris_shape=(16, 16), tx_power_dbm=50)
    codebook, user, ratios = rs.random_codebook(scenario, rng), rs.User((1, 5, 2)), []
    frames = [rs.simulate(scenario, codebook, rs.User(point_m), rng, "spherical") for point_m in POINTS_M[:3]]
    frame = rs.simulate(scenario, codebook, user, rng, "spherical")
    for _ in range(10):
        surveyed_m = POINTS_M[:3] + 0.01 * rng.standard_normal((3, 3))
        estimate = rs.locate(frame, rs.calibrate(frames, scenario, codebook, surveyed_m, survey_std_m=0.01), codebook)
        ratios.append(error_m(estimate, user) / expected_m(estimate))
    assert 0.4 < np.sqrt(np.mean(np.square(ratios))) < 1.6


@pytest.mark.parametrize("seed", range(8))
def test_a_bench_with_columns_one_arc_no_direct_path_and_long_cables(seed):
    """So strong a path shows a little even of the cosine to which columns are blind."""
    rng = np.random.default_rng(seed)
    band = {"carrier_hz": 3.5e9, "subcarrier_spacing_hz": 4e6, "n_subcarriers": 51, "n_symbols": 14}
    facts = {"at_rest": True, "known_clock_bias_s": 0.0, "known_height_m": 0.0, "known_height_std_m": 0.01}
    drawn = rs.Scenario(ris_shape=(16, 16), bs_position_m=(-3, 5, 0), symbol_times_s=np.arange(14), **band, **facts)
    true, cables_s = geometry.displaced(drawn, (0, 0, 1.5), (0.06, -0.1, 0)), 12e-9
    codebook = rs.random_codebook(drawn, rng, paired=False, phase_bits=1, columns=True)

    def sweep_at(angle_deg, radius_m=6.0):
        user = rs.User(
            radius_m * np.array([np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg)), 0]), (0, 0, 0), cables_s
        )
        rays = rs.line_of_sight(true, user, rng).reflected_only()
        return rs.simulate(true, codebook, user, rng, "spherical", rays=rays), user

    frames, users = zip(*map(sweep_at, range(30, 151, 20)), strict=True)
    surveyed_m = [user.position_m for user in users] + 0.01 * rng.standard_normal((7, 3))
    found = rs.calibrate(frames, drawn, codebook, surveyed_m, survey_std_m=0.01)
    assert found.known_clock_bias_s + found.ris_delay_s == pytest.approx(cables_s, abs=5e-10)
    assert found.ris_delay_std_s > 1e-9  # without a direct path, nothing tells the surface's delay from the cables'
    for frame, user in (sweep_at(55), sweep_at(101, 4.0)):
        estimate = rs.locate(frame, found, codebook)
        assert estimate.reliable and error_m(estimate, user) < 2 * expected_m(estimate) < 0.04
        assert error_m(rs.locate(frame, drawn, codebook), user) > 5 * expected_m(estimate)
