import numpy as np
import pytest
import reference
from cases import FAST_USER, SMALL, TILTED, WALKER

import ris_siso as rs
from ris_siso import bounds, geometry
from ris_siso.channel import CHANNELS


def central_differences(function, at, steps):
    return np.array([(function(at + step) - function(at - step)) / (2 * step.sum()) for step in np.diag(steps)])


@pytest.mark.parametrize("channel", CHANNELS)
def test_derivatives_and_fim_equal_differences_of_the_printed_model(channel, rng):
    codebook = rs.random_codebook(TILTED, rng)
    at = reference.unknowns(TILTED, FAST_USER)
    steps = [1e-13, 1e-13, 1e-4, 1e-4, 1e-2, 1e-2, 1, 1, 1, 1]
    numeric = central_differences(lambda z: reference.frame(TILTED, codebook.profiles, z, channel), at, steps)
    left, right = bounds.frame_derivatives(TILTED, codebook, at, channel)
    for analytic, expected in zip(left.T @ right[:10], numeric, strict=True):
        assert np.linalg.norm(analytic - expected) <= 1e-6 * np.linalg.norm(expected)
    flat = numeric.reshape(10, -1)
    information = 2 * (flat @ flat.conj().T).real
    scale = np.sqrt(np.outer(np.diag(information), np.diag(information)))
    assert (np.abs(rs.fisher_information(TILTED, codebook, FAST_USER, channel) - information) <= 1e-6 * scale).all()


def test_jacobian_equals_differences_and_gives_the_same_peb(rng):
    def parameters(state):
        return reference.unknowns(TILTED, rs.User(state[:3], clock_bias_s=state[3]))[:4]

    numeric = central_differences(parameters, np.array([*FAST_USER.position_m, 0]), [1e-5, 1e-5, 1e-5, 1e-12]).T
    jacobian, codebook = bounds.jacobian(TILTED, FAST_USER), rs.random_codebook(TILTED, rng)
    np.testing.assert_allclose(jacobian[:4, :4], numeric, rtol=1e-6)
    covariance = np.linalg.inv(jacobian.T @ rs.fisher_information(TILTED, codebook, FAST_USER) @ jacobian)
    result = rs.error_bounds(TILTED, codebook, FAST_USER)
    assert result.position_m == pytest.approx(np.sqrt(covariance[:3, :3].trace()), rel=1e-4)
    assert result.clock_bias_s / np.sqrt(covariance[3, 3]) == pytest.approx(1, rel=1e-4)

    def velocity(state):
        return geometry.horizontal_velocity(TILTED, state[:3], state[4:6])

    level = rs.User(FAST_USER.position_m, (2500, -3000, 0))
    state = np.array([*level.position_m, 0, *rs.channel_parameters(TILTED, level)[4:], 0, 0, 0, 0])
    slopes = central_differences(velocity, state, np.full(10, 1e-5)).T
    covariance = np.linalg.inv(jacobian.T @ rs.fisher_information(TILTED, codebook, level) @ jacobian)
    expected = np.sqrt(np.trace(slopes @ covariance @ slopes.T))
    assert rs.error_bounds(TILTED, codebook, level).velocity_m_s == pytest.approx(expected, rel=1e-4)


def test_static_delay_bound_is_the_textbook_one(rng):
    result = rs.error_bounds(SMALL, rs.random_codebook(SMALL, rng), WALKER, "static")
    n, snr = SMALL.n_subcarriers, reference.unknowns(SMALL, WALKER)[6] ** 2
    variance = 6 / (snr * SMALL.n_symbols * n * (n**2 - 1) * (2 * np.pi * SMALL.subcarrier_spacing_hz) ** 2)
    assert result.channel["direct_delay_s"] ** 2 / variance == pytest.approx(1)
    assert np.isfinite(result.position_m)
    assert result.velocity_m_s == np.inf


@pytest.mark.parametrize("channel", CHANNELS)
@pytest.mark.parametrize("case", ["one row", "one subcarrier", "beyond the BS"])
def test_unidentifiable_settings_give_infinity(case, channel, rng):
    scenario = SMALL.replace(
        **{"one row": {"ris_shape": (16, 1)}, "one subcarrier": {"n_subcarriers": 1}}.get(case, {})
    )
    user = rs.User((9, 9, 0)) if case == "beyond the BS" else WALKER
    assert rs.error_bounds(scenario, rs.random_codebook(scenario, rng), user, channel).position_m == np.inf


def test_one_repeated_beam_hides_the_direction_but_not_the_direct_delay(rng):
    repeated = rs.Codebook(np.tile(rs.random_codebook(SMALL, rng).profiles[:2], (32, 1, 1)))
    result = rs.error_bounds(SMALL, repeated, WALKER, "narrowband")
    assert result.position_m == result.channel["azimuth_rad"] == np.inf
    assert result.channel["direct_delay_s"] < 1e-11


def test_a_distant_user_has_a_large_finite_bound(rng):
    assert 1e3 < rs.error_bounds(SMALL, rs.random_codebook(SMALL, rng), rs.User((-2e3, 2e3, -10))).position_m < np.inf


def test_rays_give_their_line_of_sight_gains_to_the_bound(rng):
    codebook, rays = rs.random_codebook(SMALL, rng), rs.scattered_rays(SMALL, WALKER, [(0, 3, -5)], rng)
    louder = [rs.Rays(2 * link.gain, link.delay_s, link.departure, link.arrival)[::-1] for link in rays]
    peb_m = rs.error_bounds(SMALL, codebook, WALKER, rays=rs.Multipath(louder[0], louder[1], rays.ris_user)).position_m
    assert peb_m == pytest.approx(rs.error_bounds(SMALL, codebook, WALKER).position_m / 2, rel=1e-2)
    with pytest.raises(ValueError, match="line of sight"):
        rs.error_bounds(SMALL, codebook, WALKER, rays=rays.direct_only())


def test_pilots_of_twice_the_amplitude_halve_the_bound(rng):
    codebook, pilots = rs.random_codebook(SMALL, rng), rng.uniform(0.5, 1, SMALL.frame_shape)
    weak, strong = (rs.error_bounds(SMALL, codebook, WALKER, pilots=gain * pilots).position_m for gain in (1, 2))
    assert strong == pytest.approx(weak / 2, rel=1e-6)


def test_a_doubt_of_the_oscillator_is_that_speed_in_each_path(rng):
    found = rs.error_bounds(SMALL.replace(oscillator_std_ppm=0.05), rs.random_codebook(SMALL, rng), WALKER)
    along_each_path = geometry.horizontal_velocity(SMALL, WALKER.position_m, (0.05e-6 * SMALL.light_speed_m_s,) * 2)
    assert found.velocity_m_s == pytest.approx(np.linalg.norm(along_each_path), rel=0.01)


def test_a_doubt_of_the_rotation_is_the_error_that_such_turns_cause(rng):
    loud, user, std_deg = SMALL.replace(tx_power_dbm=90), rs.User(WALKER.position_m), 0.01
    codebook, errors_m = rs.random_codebook(loud, rng), []
    for turn_deg in std_deg * np.eye(3):
        frame = rs.simulate(geometry.displaced(loud, turn_deg), codebook, user, rng, "narrowband")
        errors_m.append(rs.locate(frame, loud, codebook, "paper").position_m - user.position_m)
    found = rs.error_bounds(loud.replace(ris_rotation_std_deg=std_deg), codebook, user, "narrowband")
    assert found.position_m == pytest.approx(np.linalg.norm(errors_m), rel=0.03)


@pytest.mark.parametrize("jumps", [(180, 0, 0), (0, 1.5, 0), (0, 0, 3e-10), (0.02, 0.002, 1e-13)])
def test_jumps_between_symbols_count_as_unknowns(jumps, rng):
    scenario, user = TILTED.replace(at_rest=True, n_symbols=10, tx_power_dbm=60), rs.User((-2, 3, 1))
    codebook, gains = rs.random_codebook(scenario, rng, paired=False), np.linspace(1, 0.5j, 48)[:, None]

    def frame(at, **options):
        return gains * reference.spherical_frame(
            scenario, codebook.profiles, rs.User(at[:3], (0, 0, 0), at[3]), **options
        )

    at, offsets_hz = np.array([*user.position_m, 0]), 20e6 * (np.arange(48)[:, None] - 23.5)
    slopes = list(central_differences(frame, at, [1e-5, 1e-5, 1e-5, 1e-13]))
    slopes += [part * frame(at, **{without: False}) for without in ("direct", "reflected") for part in (1, 1j)]
    sizes = 1j * np.radians(jumps[0]), np.log(10 ** (jumps[1] / 20)), -2j * np.pi * offsets_hz * jumps[2]
    slopes += [size * frame(at) * alone for size in sizes for alone in np.eye(10)]
    flat = np.reshape(slopes, (38, -1))
    information = 2 * (flat.conj() @ flat.T).real + np.diag(np.arange(38) >= 8)
    expected_m = np.sqrt(bounds.covariance_bound(information, np.eye(3, 38)).trace())
    hardware = rs.Hardware(0, 0, *jumps, frequency_response=(1, 0.5j))
    found = rs.error_bounds(scenario, codebook, user, "spherical", hardware=hardware)
    assert found.position_m == pytest.approx(expected_m, rel=2e-3)
    assert found.position_m > rs.error_bounds(scenario, codebook, user, "spherical", pilots=gains).position_m
