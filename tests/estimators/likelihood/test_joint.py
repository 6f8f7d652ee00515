"""`combine` and `joint_bounds`."""

import pickle

import numpy as np
import pytest
import reference
from cases import SMALL, TILTED, error_m, expected_m
from scipy.special import chdtri

import ris_siso as rs
from ris_siso import geometry

BACK = SMALL.replace(n_symbols=32, ris_shape=(16, 16), tx_power_dbm=45, bs_position_m=(3, 5, 0.5))
LEFT = BACK.replace(ris_position_m=(-6, 3, 0.3), ris_rotation=[(0, -1, 0), (1, 0, 0), (0, 0, 1)])
FRONT = BACK.replace(ris_position_m=(-1, 9, 1), ris_rotation=[(-1, 0, 0), (0, -1, 0), (0, 0, 1)])
USER = rs.User((-2, 4, -1), clock_bias_s=1e-7)


def fix(scenario, rng, user=USER, blocked=False, true=None, channel="spherical", codebook=None, **options):
    codebook, true = codebook or rs.random_codebook(scenario, rng), true or scenario
    rays = rs.line_of_sight(true, user, rng)
    frame = rs.simulate(true, codebook, user, rng, channel, rays=rays.reflected_only() if blocked else rays, **options)
    return rs.locate(frame, scenario, codebook)


def assert_efficient(joints, bound_m, user=USER):
    errors_m = np.array([joint.position_m - user.position_m for joint in joints])
    squares = [e @ np.linalg.solve(j.position_covariance_m2, e) for e, j in zip(errors_m, joints, strict=True)]
    assert all(joint.reliable and not joint.problems for joint in joints)
    assert np.sqrt(np.sum(errors_m**2) / len(joints)) / bound_m == pytest.approx(1, abs=2 / np.sqrt(len(joints)))
    assert np.median([expected_m(joint) for joint in joints]) == pytest.approx(bound_m, rel=0.15)
    assert np.mean(np.less(squares, chdtri(3, 0.05))) >= 0.8


@pytest.mark.parametrize("direct", [True, False])
def test_the_joint_bound_equals_that_of_the_plain_sums(direct, rng):
    """Three frames at three times, of which two are by a surface whose place is in doubt."""
    first = TILTED.replace(n_subcarriers=12, ris_position_std_m=0.003, tx_power_dbm=60)
    second = geometry.displaced(first, (0, 0, -25), (-4, 1, 0)).replace(ris_position_std_m=0)
    systems = [(one, rs.random_codebook(one, rng)) for one in (first, second, first)]
    user, times_s = rs.User((-2, 3, 1), (25, -30, 9), 7e-9), [0, 0.01, 0.03]

    def parts(x):
        for (scenario, codebook), time_s in zip(systems, times_s, strict=True):
            velocity_m_s = user.velocity_m_s + x[4:7]
            now = rs.User(user.position_m + x[:3] + time_s * velocity_m_s, velocity_m_s, 7e-9 + x[3] / 3e8)
            moved = geometry.displaced(scenario, shift_m=x[7:] * (scenario is first))
            kinds = ("direct", "reflected")[: 1 + direct]
            yield [reference.spherical_frame(moved, codebook.profiles, now, **{kind: False}) for kind in kinds]

    def frames(x):
        return np.sum(list(parts(x)), axis=1)

    slopes = [(frames(step) - frames(-step)) / 2e-5 for step in 1e-5 * np.eye(10)]
    for alone, own in zip(np.eye(3), parts(np.zeros(10)), strict=True):
        slopes += [factor * alone[:, None, None] * part for part in own for factor in (1, 1j)]
    matrix = np.reshape(slopes, (len(slopes), -1))
    information = 2 * (matrix.conj() @ matrix.T).real
    information[7:10, 7:10] += np.eye(3) / 0.003**2
    covariance = np.linalg.inv(information)
    bounds = rs.joint_bounds(systems, user, direct_path=direct, times_s=times_s)
    np.testing.assert_allclose(bounds.position_covariance_m2, covariance[:3, :3], rtol=0.01)
    assert bounds.clock_bias_s * 3e8 == pytest.approx(np.sqrt(covariance[3, 3]), rel=0.01)
    assert bounds.velocity_m_s == pytest.approx(np.sqrt(covariance[4:7, 4:7].trace()), rel=0.01)


@pytest.mark.parametrize("channel", ["static", "wideband", "spherical"])
def test_one_frame_has_its_own_bounds_even_with_a_calibrated_clock(channel, rng):
    mixing = rng.standard_normal((8, 8)) / 3
    doubts = {"ris_rotation_std_deg": 0.1, "ris_position_std_m": 0.01, "ris_delay_std_s": 1e-10}
    known = {"known_clock_bias_s": 1e-7, "known_clock_std_s": 2e-10, "known_height_m": -1, "known_height_std_m": 0.02}
    scenario = BACK.replace(**doubts, **known, ris_pose_covariance=mixing @ mixing.T)
    codebook = rs.random_codebook(scenario, rng)
    alone, joint = (
        rs.error_bounds(scenario, codebook, USER, channel),
        rs.joint_bounds([(scenario, codebook)], USER, channel),
    )
    np.testing.assert_allclose(joint.position_covariance_m2, alone.position_covariance_m2, rtol=1e-4)
    assert joint.channel == pytest.approx(alone.channel, rel=1e-4)


def test_one_estimate_stays_what_it_is(rng):
    one = fix(BACK.replace(ris_position_std_m=0.01), rng, rs.User(USER.position_m, (10, -5, 0), 1e-7))
    joint = rs.combine([pickle.loads(pickle.dumps(one))])
    assert error_m(joint, one) < 0.05 * expected_m(one) and expected_m(joint) == pytest.approx(
        expected_m(one), rel=0.01
    )
    np.testing.assert_allclose(joint.velocity_m_s, one.velocity_m_s, atol=0.5)


@pytest.mark.parametrize("channel", ["spherical", "wideband"])
def test_two_surfaces_locate_a_blocked_user_whom_neither_can(channel, rng):
    systems = [(one, rs.random_codebook(one, rng)) for one in (BACK, LEFT)]
    pairs = [[fix(s, rng, blocked=True, channel=channel, codebook=c) for s, c in systems] for _ in range(25)]
    bound_m = rs.joint_bounds(systems, USER, channel, direct_path=False).position_m
    assert_efficient([rs.combine(pair) for pair in pairs], bound_m)
    assert np.median([error_m(one, USER) for pair in pairs for one in pair]) > 20 * bound_m


def test_frames_average_the_noise_but_not_the_pose(rng):
    standing, codebook = BACK.replace(at_rest=True), rs.random_codebook(BACK, rng)
    one_m = rs.error_bounds(standing, codebook, USER, "spherical").position_m
    bound_m = rs.joint_bounds([(standing, codebook)] * 10, USER).position_m
    assert bound_m == pytest.approx(one_m / np.sqrt(10), rel=1e-3)
    assert_efficient([rs.combine(fix(standing, rng, codebook=codebook) for _ in range(10)) for _ in range(12)], bound_m)

    doubting = standing.replace(ris_position_std_m=0.03)
    estimates = [fix(doubting, rng, codebook=codebook) for _ in range(10)]
    bound_m = rs.joint_bounds([(doubting, codebook)] * 10, USER).position_m
    assert expected_m(rs.combine(estimates)) == pytest.approx(bound_m, rel=0.1)
    assert bound_m > 0.7 * expected_m(estimates[0])


def test_a_moving_user_with_a_drifting_clock_over_time(rng):
    user, times_s, ppm = rs.User(USER.position_m, (3, -2, 0.5), 1e-7), np.array([5.0, 5.1, 5.2, 5.3]), 2.0
    estimates = []
    for scenario, after_s in zip([BACK, LEFT, BACK, LEFT], times_s - 5, strict=True):
        now = rs.User(
            user.position_m + after_s * np.array(user.velocity_m_s), user.velocity_m_s, 1e-7 + 1e-6 * ppm * after_s
        )
        estimates.append(fix(scenario, rng, now, hardware=rs.Hardware(oscillator_ppm=ppm)))
    joint = rs.combine(estimates, times_s)
    assert joint.reliable and not joint.problems and error_m(joint, user) < 3 * expected_m(joint) < 0.02
    np.testing.assert_allclose([*joint.velocity_m_s, joint.oscillator_ppm], [*user.velocity_m_s, ppm], atol=0.05)
    assert not rs.combine(estimates).reliable

    in_steps = rs.combine([rs.combine(estimates[:2], times_s[:2]), *estimates[2:]], times_s[[0, 2, 3]])
    assert error_m(in_steps, joint) < 0.1 * expected_m(joint)


def test_surfaces_switched_by_columns_and_by_rows_give_a_position_together(rng):
    user, by_rows = (
        rs.User((-2, 2.1, -0.25), clock_bias_s=1e-7),
        LEFT.replace(ris_rotation=[(0, 0, 1), (1, 0, 0), (0, 1, 0)]),
    )
    estimates = [fix(s, rng, user, codebook=rs.random_codebook(s, rng, columns=True)) for s in (BACK, by_rows)]
    joint = rs.combine(estimates)
    assert not any(one.reliable for one in estimates)
    assert joint.reliable and error_m(joint, user) < 3 * expected_m(joint) < 0.1


def test_a_mirror_image_that_fits_as_well_is_named(rng):
    level = [one.replace(bs_position_m=(3, 5, 0), ris_position_m=(*one.ris_position_m[:2], 0)) for one in (BACK, LEFT)]
    user = rs.User((-2, 4, -0.7), clock_bias_s=1e-7)
    joint = rs.combine(fix(s, rng, user, codebook=rs.random_codebook(s, rng, columns=True)) for s in level)
    assert not joint.reliable and "another position" in joint.problems[0]


@pytest.mark.parametrize("culprits", [[0], [3], [1, 4]])
def test_estimates_of_another_user_are_named_and_left_out(culprits, rng):
    other, systems = rs.User((-2.2, 4.1, -1), clock_bias_s=1e-7), [BACK, LEFT] * 3
    estimates = [fix(s, rng, other if i in culprits else USER) for i, s in enumerate(systems)]
    joint, rest = rs.combine(estimates), rs.combine(one for i, one in enumerate(estimates) if i not in culprits)
    assert joint.reliable and [problem[:20] for problem in joint.problems] == [
        f"estimate {i} disagrees" for i in culprits
    ]
    np.testing.assert_array_equal(joint.position_m, rest.position_m)


def test_all_frames_of_a_surface_that_has_moved_are_left_out(rng):
    moved = geometry.displaced(FRONT, (0, 0, 1.0), (0.03, 0, 0))
    joint = rs.combine([*(fix(FRONT, rng, true=moved) for _ in range(3)), fix(BACK, rng), fix(LEFT, rng)])
    assert joint.reliable and len(joint.problems) == 3 and error_m(joint, USER) < 3 * expected_m(joint)


def test_two_that_disagree_cannot_say_which_is_right(rng):
    joint = rs.combine([fix(BACK, rng), fix(LEFT, rng, rs.User((-1, 3, 0), clock_bias_s=1e-7))])
    assert not joint.reliable and "too few agree" in joint.problems[0]


def test_frames_do_not_average_an_echo(rng):
    scenario = BACK.replace(n_subcarriers=100, n_symbols=96)
    codebook, rays = rs.random_codebook(scenario, rng), rs.room_rays(scenario, USER, (-6, 0, -1.5), (6, 9, 1.5), -0.15)
    frames = (rs.simulate(scenario, codebook, USER, rng, "spherical", rays=rays) for _ in range(8))
    estimates = [rs.locate(frame, scenario, codebook) for frame in frames]
    joint = rs.combine(estimates)
    assert joint.reliable and error_m(joint, USER) < 4 * expected_m(joint)
    assert expected_m(joint) > 0.6 * np.median([expected_m(one) for one in estimates])


def test_another_surface_confirms_a_frame_that_echoes_make_doubtful(rng):
    counts = []
    for _ in range(6):
        user, estimates = rs.User(rng.uniform((-4, 2, -1), (0, 6, 0)), clock_bias_s=1e-7), []
        for scenario in (BACK, LEFT):
            codebook, rays = rs.random_codebook(scenario, rng), rs.room_rays(scenario, user, (-6, 0, -1.5), (6, 9, 1))
            frame = rs.simulate(scenario, codebook, user, rng, "spherical", rays=rays.reflected_only())
            estimates.append(rs.locate(frame, scenario, codebook))
        joint, doubtful = rs.combine(estimates), [one for one in estimates if "not fit" in str(one.problems)]
        assert not joint.reliable or error_m(joint, user) < 4 * expected_m(joint)
        assert not any(rs.combine([one]).reliable for one in doubtful)
        counts.append(bool(doubtful) and joint.reliable and not joint.problems)
    assert any(counts)


def test_a_frame_of_noise_is_left_out(rng):
    good, noise = fix(BACK, rng), fix(LEFT, rng, true=LEFT.replace(tx_power_dbm=-90))
    joint = rs.combine([noise, good])
    assert joint.reliable and joint.problems[0].startswith("estimate 0 is left out: the reflected path is not detected")
    assert error_m(joint, good) < 0.05 * expected_m(good) and not rs.combine([noise]).reliable


def test_bad_arguments(rng):
    one, codebook = fix(BACK, rng), rs.random_codebook(BACK, rng)
    papers = rs.locate(rs.simulate(BACK, codebook, USER, rng), BACK, codebook, "paper")
    for call, message in [
        (lambda: rs.combine([]), "one or more"),
        (lambda: rs.combine(one), "a list"),
        (lambda: rs.combine([one, papers]), "estimate 1 holds no measured paths"),
        (lambda: rs.combine([one, one]), "0 and 1 come from the same frame"),
        (lambda: rs.combine([one], times_s=[0, 1]), "times_s"),
        (lambda: rs.joint_bounds((BACK, codebook), USER), "pairs"),
        (lambda: rs.joint_bounds([(BACK, codebook)], USER, direct_path=[True, False]), "2 flags for 1"),
        (lambda: rs.joint_bounds([(BACK, codebook)], rs.User((0, -1, 0))), "behind"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
