"""What a lab knows of its user: that it stands still, its clock, and its height."""

import numpy as np
import pytest
import reference
from cases import SMALL, TILTED, error_m, expected_m, squared_distance

import ris_siso as rs
from ris_siso.estimators.likelihood import measure
from ris_siso.estimators.observation import observe
from ris_siso.experiments import Setting, sweep

USER = rs.User((-3, 4, -0.2), clock_bias_s=2e-8)  # near the base station's height, where a column's beam points
REST = {"at_rest": True}
CLOCK = {"known_clock_bias_s": USER.clock_bias_s}
HEIGHT = {"known_height_m": USER.position_m[2]}


def located(scenario, rng, user=USER, rays=None, **options):
    codebook = rs.random_codebook(scenario, rng, **options)
    estimate = rs.locate(rs.simulate(scenario, codebook, user, rng, "spherical", rays=rays), scenario, codebook)
    return estimate, codebook


@pytest.mark.parametrize(("clock_std_s", "height_std_m"), [(0, 0), (2e-11, 0.003)])
def test_the_bound_equals_that_of_the_plain_sum(clock_std_s, height_std_m, rng):
    user = rs.User((-2, 3, 1), clock_bias_s=7e-9)
    known = {"known_clock_bias_s": 7e-9, "known_clock_std_s": clock_std_s, "known_height_std_m": height_std_m}
    scenario = TILTED.replace(at_rest=True, known_height_m=1.0, tx_power_dbm=60, **known)
    codebook, columns = rs.random_codebook(scenario, rng), []

    def frame(at, **options):
        return reference.spherical_frame(scenario, codebook.profiles, rs.User(at[:3], clock_bias_s=at[3]), **options)

    at = np.array([*user.position_m, user.clock_bias_s])
    for step in np.diag([1e-5, 1e-5, 1e-5, 1e-13]):
        columns.append((frame(at + step) - frame(at - step)) / (2 * step.sum()))
    columns += [part * frame(at, **{without: False}) for without in ("direct", "reflected") for part in (1, 1j)]
    flat = np.reshape(columns, (8, -1))
    information = 2 * (flat.conj() @ flat.T).real
    information[[2, 3], [2, 3]] += (height_std_m or 1e-9) ** -2, (clock_std_s or 1e-18) ** -2
    scale = np.diag(information) ** -0.5
    variances = np.diag(np.linalg.inv(information * scale * scale[:, None])) * scale**2
    bounds = rs.error_bounds(scenario, codebook, user, "spherical")
    assert bounds.position_m == pytest.approx(np.sqrt(variances[:3].sum()), rel=1e-3)
    assert bounds.velocity_m_s == 0


@pytest.mark.parametrize(
    "facts",
    [REST, CLOCK | {"known_clock_std_s": 1e-11}, HEIGHT, REST | CLOCK | HEIGHT, HEIGHT | {"columns": True}],
    ids=["rest", "clock", "height", "all", "columns"],
)
def test_each_fact_reaches_its_own_bound(facts):
    setting = Setting(SMALL, USER.position_m, codebook="random").replace(**facts)
    # So short a frame hardly shows the user turn. On the true wavefront the bound would allow it any speed, which
    # the estimator does not, and the errors would lie below the bound.
    setting = setting.replace(channel="spherical" if setting.scenario.at_rest else "wideband")
    results = sweep(setting, {}, 40, 2, workers=1, progress=False)
    assert 0.75 < results.rmse_m / results.peb_m < 1.25  # 80 trials leave the ratio uncertain by 8 %
    assert results.n_unreliable == 0 and results.ellipsoid_coverage > 0.85


def test_columns_give_no_position_without_the_height(rng):
    estimate, codebook = located(SMALL, rng, columns=True)
    assert not estimate.reliable and "known_height_m" in estimate.problems[0]
    assert rs.error_bounds(SMALL, codebook, USER, "narrowband").position_m == np.inf
    assert rs.error_bounds(SMALL.replace(**HEIGHT), codebook, USER, "narrowband").position_m < 0.1


@pytest.mark.parametrize("paired", [True, False])
@pytest.mark.parametrize("noise", [True, False])
def test_a_standing_user_with_a_known_clock_needs_no_direct_path(paired, noise, rng):
    scenario = SMALL.replace(**REST, **CLOCK)
    codebook, rays = rs.random_codebook(scenario, rng, paired=paired), rs.line_of_sight(scenario, USER).reflected_only()
    estimate = rs.locate(rs.simulate(scenario, codebook, USER, rng, "spherical", noise, rays=rays), scenario, codebook)
    bound_m = rs.error_bounds(scenario, codebook, USER, "spherical", direct_path=False).position_m
    assert estimate.reliable and estimate.direct_path is False
    assert error_m(estimate, USER) < 3 * bound_m < 0.1


@pytest.mark.parametrize(
    ("facts", "user", "name"),
    [
        (REST, rs.User(USER.position_m, (12, -20, 0), USER.clock_bias_s), "at_rest"),
        (REST | CLOCK, rs.User(USER.position_m, (1.5, 0, 0), USER.clock_bias_s), "at_rest"),
        ({"known_height_m": 0.8, "known_height_std_m": 0.02}, USER, "known_height_m"),
        (REST | CLOCK | {"known_height_m": -1.2}, USER, "known_height_m"),
        ({"known_clock_bias_s": USER.clock_bias_s + 3e-9}, USER, "known_clock_bias_s"),
    ],
)
def test_a_fact_that_the_frame_contradicts_is_named_and_left_out(facts, user, name, rng):
    estimate, _ = located(SMALL.replace(**facts), rng, user)
    assert not estimate.reliable and [f"contradicts {name}" in problem for problem in estimate.problems] == [True]
    assert error_m(estimate, user) < 4 * expected_m(estimate) < 0.3


@pytest.mark.parametrize("facts", [REST, REST | HEIGHT, REST | CLOCK, CLOCK])
@pytest.mark.parametrize("wrapped", [0, 0.5, 1, 1.1])
def test_delays_may_wrap_anywhere(wrapped, facts, rng):
    """The period ends at the direct path, between the two paths, at the reflected one, or just after it."""
    direct_s, reflected_s = rs.channel_parameters(SMALL, rs.User(USER.position_m))[:2]
    bias_s = 1 / SMALL.subcarrier_spacing_hz - direct_s - wrapped * (reflected_s - direct_s)
    user = rs.User(USER.position_m, clock_bias_s=bias_s)
    scenario = SMALL.replace(**facts | {name: bias_s for name in facts if name in CLOCK})
    estimate, codebook = located(scenario, rng, user)
    assert estimate.reliable and error_m(estimate, user) < 4 * expected_m(estimate)
    assert expected_m(estimate) < 1.3 * rs.error_bounds(scenario, codebook, user, "spherical").position_m


def test_a_height_within_its_doubt_is_no_contradiction(rng):
    estimate, _ = located(SMALL.replace(known_height_m=USER.position_m[2] + 0.3, known_height_std_m=0.3), rng)
    assert estimate.reliable and error_m(estimate, USER) < 4 * expected_m(estimate) < 0.1


def test_rest_and_clock_locate_in_rooms_with_a_narrow_band(rng):
    system = {"carrier_hz": 5.3e9, "n_subcarriers": 208, "subcarrier_spacing_hz": 480e3, "ris_shape": (16, 16)}
    scenario = rs.Scenario(n_symbols=32, bs_position_m=(3, 3, 0), **system, **REST, **CLOCK)
    errors_m, claims_m = [], []
    for _ in range(12):
        user = rs.User(rng.uniform((-4, 2, -1), (0, 5, 0.5)), clock_bias_s=USER.clock_bias_s)
        rays = rs.room_rays(scenario, user, (-6, -0.02, -1.5), (6, 8, 1.5), max_bounces=2)
        estimate, _ = located(scenario, rng, user, rays, phase_bits=1)
        errors_m.append(error_m(estimate, user))
        claims_m.append(expected_m(estimate) if estimate.reliable else np.inf)
    assert np.median(errors_m) < 0.08 and np.isfinite(claims_m).mean() > 0.7
    assert (np.array(errors_m) < 4 * np.array(claims_m)).all()


def test_a_sweep_draws_the_clock_within_its_doubt():
    setting = Setting(SMALL.replace(known_clock_bias_s=5e-8, known_clock_std_s=1e-9))
    biases_s = [setting.draw_user(0, realization).clock_bias_s for realization in range(200)]
    assert np.mean(biases_s) == pytest.approx(5e-8, abs=3e-10) and np.std(biases_s) == pytest.approx(1e-9, rel=0.2)


def test_a_range_without_a_direct_path_must_agree_with_the_prior(rng):
    scenario, user = SMALL.replace(ris_shape=(48, 48)), rs.User((-1.5, 2, -0.5))
    profiles = rs.focused_codebook(scenario, rs.Prior(user.position_m, 0.5), rng).profiles
    rays = rs.line_of_sight(scenario, user).reflected_only()
    frame = rs.simulate(scenario, rs.Codebook(profiles), user, rng, "spherical", rays=rays)
    priors = [rs.Prior(np.multiply(factor, user.position_m), 1.0) for factor in (1.2, 2.5)]
    near, far = (rs.locate(frame, scenario, rs.Codebook(profiles, prior)) for prior in priors)
    assert near.reliable and not far.reliable and "far outside the prior" in far.problems[0]


def test_the_ellipsoid_follows_the_sphere_that_a_known_clock_draws_around_the_base_station(rng):
    """The direct path gives its radius to a fraction of a millimetre, and a small surface the direction to 10 cm."""
    scenario = SMALL.replace(ris_shape=(8, 8), n_symbols=32, tx_power_dbm=25, **CLOCK)
    estimates = [located(scenario, rng)[0] for _ in range(40)]
    assert all(estimate.reliable for estimate in estimates)
    squares = [squared_distance(estimate, USER) for estimate in estimates]
    assert np.mean(np.less(squares, 7.8)) >= 0.85
    assert np.median(squares) > 1  # it is 2.4 for an exact ellipsoid


def test_a_known_height_stays_exact_beside_a_known_clock(rng):
    estimate, _ = located(SMALL.replace(**CLOCK, **HEIGHT), rng)
    assert estimate.reliable and not estimate.position_covariance_m2[2].any()


def test_noise_does_not_pass_for_a_standing_user_beside_direct_echoes(rng):
    """A fit that moves in delay and direction has about a hundred tries in each cell."""
    scenario = SMALL.replace(n_subcarriers=64, n_symbols=40, ris_shape=(8, 8), **REST, **CLOCK)
    rays = rs.room_rays(scenario, USER, (-6, -0.02, -1.5), (6, 8, 1.5)).direct_only()
    codebook = rs.random_codebook(scenario, rng)
    frames = (rs.simulate(scenario, codebook, USER, rng, "spherical", rays=rays) for _ in range(300))
    assert not any(measure(observe(frame, scenario), codebook).detected for frame in frames)


def test_beams_that_are_alike_allow_for_the_echoes_that_the_fit_has_absorbed(rng):
    """A small surface's aimed beams give three or four looks, and the fit itself takes three."""
    scenario = SMALL.replace(subcarrier_spacing_hz=3e5, n_subcarriers=100, n_symbols=32, ris_shape=(8, 8))
    scenario, squares = scenario.replace(tx_power_dbm=45, bs_position_m=(3, 3, 0), **REST, **CLOCK), []
    for _ in range(60):
        user = rs.User(rng.uniform((-4, 3, -1), (0, 7, 0.5)), clock_bias_s=USER.clock_bias_s)
        rays = rs.room_rays(scenario, user, (-6, -0.02, -1.5), (6, 8, 1.5), -0.4)
        codebook = rs.directional_codebook(scenario, rs.Prior.around(user.position_m, 1.0, rng), rng)
        estimate = rs.locate(rs.simulate(scenario, codebook, user, rng, "spherical", rays=rays), scenario, codebook)
        squares += [squared_distance(estimate, user)] if estimate.reliable else []
    assert len(squares) >= 30 and np.mean(np.less(squares, 7.8)) >= 0.9
