"""Positions from the measured sweeps of OpenRIS (James Rains, doi:10.5281/zenodo.7415741)."""

import numpy as np
import pandas as pd
import pytest
from cases import SHARED, error_m, expected_m, needs_shared

import ris_siso as rs
from ris_siso.book.sources import RESULTS
from ris_siso.cli import main
from ris_siso.files import read_sweeps

OPENRIS = SHARED / "openris"
POSITION, POSE = ["x_m", "y_m", "z_m"], ["ris_x_m", "ris_y_m", "turn_deg", "cables_m"]


def place(angle_deg):
    return 8.3 * np.array([np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg)), 0])


def inferred_codebook(tx_deg):
    """Each column takes the sign that makes the running sum larger in the direction of aim."""
    x_m, signs = 0.03 * (np.arange(16) - 7.5), np.ones((11, 16), complex)
    for row, aim_deg in zip(signs, range(15, 166, 15), strict=True):
        waves = np.exp(2j * np.pi * x_m * np.cos(np.radians([tx_deg, aim_deg])).sum() / (3e8 / 3.5e9))
        for i in range(1, 16):
            so_far = row[:i] @ waves[:i]
            row[i] = 1 if abs(so_far + waves[i]) >= abs(so_far - waves[i]) else -1
    return rs.Codebook(np.repeat(signs[:, :, None], 16, axis=2))


def read(tx_deg, rx_deg):
    folder = OPENRIS / "measurements" / "ff_singletile" / f"tx_{tx_deg}_VV" / f"rx_{rx_deg}"
    return read_sweeps(folder, s_parameter="S43", band_hz=(3.4e9, 3.6e9), ignore="*error*")[1]


def table(path):
    return pd.read_csv(path, index_col=["method", "tx_deg", "rx_deg"]).sort_index()


@needs_shared
@pytest.mark.parametrize(("tx_deg", "median_m", "ninety_m"), [(90, 0.086, 0.23), (120, 0.12, 0.43)])
def test_eight_points_calibrate_and_the_others_are_located(tx_deg, median_m, ninety_m):
    """The limits are the errors of a plain matched filter."""
    scenario = rs.Scenario(
        carrier_hz=3.5e9,
        subcarrier_spacing_hz=5e6,
        n_subcarriers=41,
        n_symbols=11,
        cyclic_prefix_s=0,
        ris_shape=(16, 16),
        element_spacing_m=0.03,
        bs_position_m=place(tx_deg),
        at_rest=True,
        known_clock_bias_s=0.0,
        known_clock_std_s=5e-9,
        known_height_m=0.0,
        known_height_std_m=0.02,
    )
    codebook, angles = inferred_codebook(tx_deg), [angle for angle in range(15, 166, 3) if angle != tx_deg]
    known = angles[::7]
    frames, points_m = [read(tx_deg, angle) for angle in known], [place(angle) for angle in known]
    scenario = rs.calibrate(frames, scenario, codebook, points_m, survey_std_m=0.01)
    found = {angle: rs.locate(read(tx_deg, angle), scenario, codebook) for angle in angles if angle not in known}

    errors_m = np.array([error_m(estimate, rs.User(place(angle))) for angle, estimate in found.items()])
    reliable = np.array([estimate.reliable for estimate in found.values()])
    assert (len(known), len(found)) == (8, 42)
    assert np.median(errors_m) <= median_m
    assert np.percentile(errors_m, 90) <= ninety_m
    assert reliable.mean() >= 0.8
    assert np.sum(reliable & (errors_m > [4 * expected_m(estimate) for estimate in found.values()])) <= 1


@needs_shared
def test_the_stored_estimates_are_what_the_chapter_computes(tmp_path, monkeypatch):
    """If the estimator has moved on purpose, book/rerun.md has the command that renews them."""
    monkeypatch.chdir(tmp_path)
    assert main(["run", "measurements", "-p", "data_dir", str(OPENRIS), "-p", "save_to", "again.csv"]) == 0
    stored, again = table(RESULTS / "measurements.csv"), table("again.csv")
    assert stored.index.equals(again.index) and stored.columns.equals(again.columns)

    for method in ("ours", "filter"):
        kept, new = stored.loc[method], again.loc[method]
        lengths = [*POSITION, "position_error_m"]
        np.testing.assert_allclose(new[lengths], kept[lengths], atol=0.005)
        np.testing.assert_allclose(new[POSE], kept[POSE], atol=0.01)
        np.testing.assert_allclose(new.expected_error_m, kept.expected_error_m, rtol=0.05)
        np.testing.assert_array_equal(new.reliable, kept.reliable)
    # A lost estimate may land anywhere on another processor, so the rest are compared as the chapter uses them.
    kept, new = (one.groupby(["method", "tx_deg"]) for one in (stored, again))
    np.testing.assert_allclose(new.position_error_m.median(), kept.position_error_m.median(), rtol=0.1)
    np.testing.assert_allclose(new.reliable.sum(), kept.reliable.sum(), atol=1)


def test_only_estimates_are_stored():
    stored = table(RESULTS / "measurements.csv")
    assert list(stored.columns) == [*POSITION, "position_error_m", "expected_error_m", "reliable", *POSE]
    assert stored.index.is_unique and set(stored.groupby(["method", "tx_deg"]).size()) == {42}
