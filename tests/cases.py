"""Systems that several test files use."""

from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ris_siso as rs

ROOT = Path(__file__).parents[1]
RELEASED = ROOT / "tests" / "released"  # a folder for each release
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the outside data in ../shared/data is absent")

# Rotated, displaced and non-square, with a band wide enough for every wideband term to matter.
TILTED = rs.Scenario(
    carrier_hz=10e9,
    subcarrier_spacing_hz=20e6,
    n_subcarriers=48,
    n_symbols=8,
    cyclic_prefix_s=2e-6,
    ris_shape=(7, 4),
    ris_position_m=(1, -2, 3),
    bs_position_m=(3, 4, 4),
    ris_rotation=Rotation.from_euler("zyx", [20, -35, 15], degrees=True).as_matrix(),
)
FAST_USER = rs.User((-2, 3, 1), (2500, -3000, 900), 7e-9)

SMALL = rs.Scenario(subcarrier_spacing_hz=960e3, n_subcarriers=300, n_symbols=64, ris_shape=(24, 16), tx_power_dbm=30)
WALKER = rs.User((-3, 4, -2), (12, -20, 0), 0.4e-6)


def make_codebook(kind, scenario, user, rng, **options):
    if kind == "random":
        return rs.random_codebook(scenario, rng, **options)
    return rs.directional_codebook(scenario, rs.Prior.around(user.position_m, 1.0, rng), rng, **options)


def error_m(estimate, user):
    return np.linalg.norm(estimate.position_m - user.position_m)


def expected_m(estimate):
    return np.sqrt(estimate.position_covariance_m2.trace())


def squared_distance(estimate, user):
    """In units of the estimate's own ellipsoid, which holds 95 % of the errors within 7.8."""
    off_m = estimate.position_m - user.position_m
    return off_m @ np.linalg.solve(estimate.position_covariance_m2, off_m)


def random_system(rng):
    """Any pose and size, speeds of both signs, and for half the users a clock bias that wraps one delay."""
    rotation, centre_m = Rotation.from_quat(rng.standard_normal(4)).as_matrix(), rng.uniform(-5, 5, 3)

    def in_front(side):
        local = np.array([side * rng.uniform(0.2, 1), rng.uniform(0.4, 1), rng.uniform(-1, 1)])
        return centre_m + rng.uniform(3, 12) * (local / np.linalg.norm(local)) @ rotation

    side = rng.choice([-1, 1])
    scenario = rs.Scenario(
        subcarrier_spacing_hz=960e3,
        n_subcarriers=rng.integers(150, 400),
        n_symbols=2 * rng.integers(16, 40),
        ris_shape=tuple(rng.integers(8, 24, 2)),
        ris_rotation=rotation,
        ris_position_m=centre_m,
        bs_position_m=in_front(side),
    )
    position_m, period_s = in_front(-side), 1 / scenario.subcarrier_spacing_hz
    between_s = np.mean(rs.channel_parameters(scenario, rs.User(position_m))[:2])
    bias_s = rng.choice([period_s - between_s, rng.uniform(-2, 2) * period_s])
    return scenario, rs.User(position_m, (*rng.uniform(-40, 40, 2), 0), bias_s)
