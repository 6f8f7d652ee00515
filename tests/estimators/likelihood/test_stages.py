"""Each stage by itself: frame to paths, and paths to user."""

import numpy as np
import pytest
from cases import SMALL, WALKER

import ris_siso as rs
from ris_siso import geometry, state
from ris_siso.estimators import measure
from ris_siso.estimators.likelihood.solve import solve_user
from ris_siso.measurement import Evidence

STANDING = rs.User(WALKER.position_m, clock_bias_s=WALKER.clock_bias_s)
# Of each path's delay and speed, and of the two cosines.
DEVIATIONS = np.array([1e-12, 0.01, 2e-12, 0.02, 1e-4, 1e-4])


def true_parameters(scenario, user, channel):
    states = state.state_of(scenario, user)[None]
    return state.line_of_sight_parameters(scenario, states, channel, scenario.times_s[-1] / 2)[0]


def exact_evidence(scenario, user, kept=slice(None), direct_path=True):
    root = (np.eye(15)[state.PLANE] / DEVIATIONS[:, None])[kept]
    parameters, period_s = true_parameters(scenario, user, "wideband"), 1 / scenario.subcarrier_spacing_hz
    return Evidence(scenario, "wideband", parameters, root, np.zeros(len(root)), direct_path, period_s)


@pytest.mark.parametrize(("scenario", "user"), [(SMALL, WALKER), (SMALL.replace(at_rest=True), STANDING)])
def test_the_paths_scatter_as_their_uncertainty_says(scenario, user, rng):
    codebook, truth, chi_squares, ranks = (
        rs.random_codebook(SMALL, rng),
        true_parameters(SMALL, user, "spherical"),
        [],
        [],
    )
    for _ in range(30):
        measured = measure(rs.simulate(SMALL, codebook, user, rng, "spherical"), scenario, codebook, model="spherical")
        evidence = measured.evidence
        assert measured.detected and measured.direct_path and measured.fits_direct and measured.fits_reflected
        assert measured.noise_variance == pytest.approx(1, rel=0.1)
        chi_squares.append(np.sum((evidence.root @ evidence.offsets(truth) - evidence.pull) ** 2))
        ranks.append(np.count_nonzero(evidence.root.any(axis=1)))
    assert 0.6 < np.mean(chi_squares) / np.mean(ranks) < 1.25


def test_pure_noise_has_no_path(rng):
    codebook = rs.random_codebook(SMALL, rng)
    assert not measure(rs.simulate(SMALL.replace(tx_power_dbm=-90), codebook, WALKER, rng), SMALL, codebook).detected


def test_exact_paths_give_the_user_and_the_propagated_covariance():
    found = solve_user(exact_evidence(SMALL, STANDING))
    assert found.solved and found.agrees and found.disagreement < 1e-3
    np.testing.assert_allclose(found.state[:4], state.state_of(SMALL, STANDING)[:4], atol=1e-6)

    angles_rad = rs.channel_parameters(SMALL, STANDING)[2:4]
    slopes = geometry.position_jacobian(SMALL, STANDING.position_m)
    slopes[2:] = geometry.cosine_jacobian(*angles_rad) @ slopes[2:]
    spread = np.linalg.inv(slopes) * DEVIATIONS[[0, 2, 4, 5]]
    np.testing.assert_allclose(found.covariance[:3, :3], (spread @ spread.T)[:3, :3], rtol=1e-3)


@pytest.mark.parametrize(
    ("kept", "fact"),
    [
        ([2, 3, 4, 5], {"known_clock_bias_s": STANDING.clock_bias_s}),  # no direct path
        ([2, 3, 4, 5], {"known_height_m": STANDING.position_m[2]}),
        ([0, 1, 2, 3, 4], {"known_height_m": STANDING.position_m[2]}),  # no cosine along z
    ],
)
def test_a_fact_stands_in_for_what_was_not_measured(kept, fact):
    without, told = (solve_user(exact_evidence(s, STANDING, kept, 0 in kept)) for s in (SMALL, SMALL.replace(**fact)))
    assert without.covariance[:3, :3].trace() == np.inf
    assert told.covariance[:3, :3].trace() < 0.01**2
    np.testing.assert_allclose(told.state[:3], STANDING.position_m, atol=1e-5)


def test_delays_count_only_up_to_their_period():
    late = rs.User(STANDING.position_m, clock_bias_s=STANDING.clock_bias_s + 3 / SMALL.subcarrier_spacing_hz)
    found = solve_user(exact_evidence(SMALL.replace(known_clock_bias_s=STANDING.clock_bias_s), late))
    assert found.agrees and not found.contradicted
    np.testing.assert_allclose(found.state[:3], STANDING.position_m, atol=1e-5)
