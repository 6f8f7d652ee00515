"""`Estimate.paths`, against the rays that made the frame."""

import json
import pickle

import numpy as np
import pytest
from cases import SMALL, WALKER
from matplotlib.figure import Figure

import ris_siso as rs
from ris_siso import geometry
from ris_siso.channel import paths_from_rays
from ris_siso.cli.reports import json_row

STANDING = rs.User(WALKER.position_m, clock_bias_s=WALKER.clock_bias_s)
ROOM = (-6, -0.02, -2.5), (7, 8, 2)


def truth(scenario, path):
    """Delay, speed, cosines and gain, as `FittedPath` defines them."""
    middle_s, centre_hz = (
        scenario.times_s[-1] / 2,
        (scenario.bandwidth_hz - scenario.subcarrier_spacing_hz) / 2,
    )
    turns = (path.speed_m_s * middle_s - path.acceleration_m_s2 * middle_s**2 / 2) / scenario.wavelength_m
    wave = np.array(path.wavefront or [np.nan] * 5)
    cosines = wave[:2] + wave[3:5] - geometry.incident_cosines(scenario)
    return np.array(
        [path.delay_s, path.speed_m_s, *cosines, path.gain * np.exp(2j * np.pi * (turns - centre_hz * path.delay_s))]
    )


def misses(path, true):
    """In standard deviations; NaN for what a path does not have."""
    found = np.array([path.delay_s, path.speed_m_s, path.cosine_x, path.cosine_z, path.gain])
    stds = np.array([path.delay_std_s, path.speed_std_m_s, path.cosine_x_std, path.cosine_z_std, path.gain_std])
    return np.abs(found - true) / np.where(stds > 0, stds, np.nan)


@pytest.mark.parametrize(
    ("user", "facts"), [(WALKER, {}), (STANDING, {"at_rest": True}), (STANDING, {"ris_rotation_std_deg": 1.0})]
)
def test_the_lines_of_sight_scatter_as_their_uncertainty_says(user, facts, rng):
    scenario, rays = SMALL.replace(**facts), rs.line_of_sight(SMALL, user, rng)
    codebook, squares = rs.Codebook(0.7 * rs.random_codebook(SMALL, rng).profiles), []
    truths = [truth(SMALL, path) * [1, 1, 1, 1, 1e12] for path in paths_from_rays(SMALL, user, rays, "spherical")]
    for _ in range(30):
        paths = rs.locate(
            1e12 * rs.simulate(SMALL, codebook, user, rng, "spherical", rays=rays), scenario, codebook
        ).paths
        assert [(path.kind, path.line_of_sight) for path in paths] == [("direct", True), ("reflected", True)]
        squares.append([misses(path, true) ** 2 for path, true in zip(paths, truths, strict=True)])
    sizes = np.sqrt(np.mean(squares, axis=0))
    assert np.isnan(sizes).sum() == 2 and 0.55 < np.nanmin(sizes) < np.nanmax(sizes) < 1.45
    assert paths[0].snr_db == pytest.approx(10 * np.log10(abs(truths[0][-1] / 1e12) ** 2 * 300 * 64), abs=0.5)


def test_a_blocked_user_has_no_direct_path(rng):
    scenario = SMALL.replace(at_rest=True, known_clock_bias_s=STANDING.clock_bias_s)
    codebook, rays = rs.random_codebook(SMALL, rng), rs.line_of_sight(SMALL, STANDING).reflected_only()
    (path,) = rs.locate(rs.simulate(SMALL, codebook, STANDING, rng, "spherical", rays=rays), scenario, codebook).paths
    assert np.nanmax(misses(path, truth(SMALL, paths_from_rays(SMALL, STANDING, rays, "spherical")[0]))) < 4


@pytest.fixture(scope="module")
def room():
    rng, scenario = np.random.default_rng(0), SMALL.replace(n_subcarriers=1000, tx_power_dbm=40)
    user = rs.User(rng.uniform((-4, 3, -1.5), (-1, 6, 0)), (1, -0.5, 0), 1e-7)
    codebook, rays = rs.random_codebook(scenario, rng), rs.room_rays(scenario, user, *ROOM)
    estimate = rs.locate(rs.simulate(scenario, codebook, user, rng, "spherical", rays=rays), scenario, codebook)
    return scenario, estimate, paths_from_rays(scenario, user, rays, "spherical")


@pytest.mark.parametrize("kind", ["direct", "reflected"])
def test_each_path_in_a_room_is_one_of_its_rays(kind, room):
    scenario, estimate, rays = room
    truths = np.array([truth(scenario, ray) for ray in rays if bool(ray.wavefront) == (kind == "reflected")])
    found, cell_s = [path for path in estimate.paths if path.kind == kind], 1 / scenario.bandwidth_hz
    assert len(found) == 1 + getattr(estimate, f"n_{kind}_echoes") >= 3
    nearest = [np.nansum(misses(path, truths)[:, :4] ** 2, axis=1).argmin() for path in found]
    for path, true in zip(found, truths[nearest], strict=True):
        assert abs(path.delay_s - true[0]) < 0.1 * cell_s and np.nanmax(misses(path, true)) < 4
    assert len(set(nearest)) == (len(truths) if kind == "direct" else len(found))


def test_table_plot_and_json(room):
    estimate = pickle.loads(pickle.dumps(room[1]))
    table, axes = estimate.paths.to_dataframe(), estimate.paths.plot(Figure().subplots())
    assert table.delay_s.tolist() == [path.delay_s for path in estimate.paths] and table.line_of_sight.sum() == 2
    assert estimate.paths._repr_html_().count("<tr") == len(table) + 1
    drawn = np.vstack([bars.lines[0].get_xydata() for bars in axes.containers])
    expected = np.column_stack([1e9 * (table.delay_s - table.delay_s[table.line_of_sight].iloc[0]), table.snr_db])
    np.testing.assert_allclose(np.sort(drawn.astype(float), axis=0), np.sort(expected, axis=0), atol=1e-6)
    assert estimate.paths.delay_period_s == 1 / SMALL.subcarrier_spacing_hz
    assert not {"paths", "evidence"} & json.loads(json_row(0, estimate)).keys() and len(repr(estimate)) < 2000
