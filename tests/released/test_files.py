"""Files that a release wrote open whole, and its trials are not run again."""

import csv
import json
import shutil
from functools import cache

import numpy as np
import pytest
import xarray as xr
from cases import RELEASED, expected_m
from released import surface
from released.releases import COMMITS
from scipy import io
from sweeps import contents, watch_work

import ris_siso as rs
from ris_siso.book import archive, figures
from ris_siso.cli import main
from ris_siso.experiments import Setting, store, sweep
from ris_siso.experiments.packed import read_records
from ris_siso.experiments.store import read_record
from ris_siso.experiments.trials import PER_REALIZATION
from ris_siso.files import locate_capture, read_capture, read_scenario, write_scenario

pytestmark = pytest.mark.filterwarnings("error::ris_siso.experiments.store.DamagedResultsWarning")

OPTIONS = {"workers": 1, "progress": False}
METHODS = ("paper", "wideband")
N_TRIALS = 6  # of one setting


def each(*patterns):
    paths = sorted(path for release in COMMITS for pattern in patterns for path in (RELEASED / release).glob(pattern))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.relative_to(RELEASED).parts[0]}-{path.name}")


def beside(path, name):
    return json.loads(path.with_name(name).read_text())


@cache
def swept(release):
    """What `sweep` returned."""
    return xr.load_dataset(RELEASED / release / "sweep.nc")


def versions(release):
    return dict.fromkeys(METHODS, 1) | json.loads(swept(release).attrs.get("estimator_versions", "{}"))


def experiment(release):
    then = swept(release)
    cases = dict(zip(then.case.values, json.loads(then.axes)["case"], strict=True))
    if "faulty" in cases:  # JSON has no complex numbers
        cases["faulty"]["frequency_response"] = [1, 0.99 + 0.01j, 1]
    base = Setting(read_scenario(RELEASED / release / "scenario.toml"), (-3, 4, -1), (5, -2, 0))
    return figures.Experiment(base, {"case": cases, "method": [*METHODS, None]}, 2, 3)


@pytest.fixture(params=COMMITS)
def release(request):
    return request.param


@pytest.fixture
def folder(release, tmp_path, monkeypatch):
    """A copy of a folder of results, with one small experiment."""
    monkeypatch.setitem(figures.EXPERIMENTS, "small", lambda *_: experiment(release))
    return shutil.copytree(RELEASED / release / "results", tmp_path / "results")


@pytest.fixture(params=[{}, {"wideband": 1}, {"paper": 1, "wideband": 2}], ids=str)
def changed(request, release, monkeypatch):
    """The estimators that differ from the release's. The versions are set here, so that the real ones may rise."""
    monkeypatch.setattr(store, "RESULTS_VERSION", 1)
    for method, version in versions(release).items():
        monkeypatch.setitem(store.ESTIMATOR_VERSIONS, method, version + request.param.get(method, 0))
    return set(request.param)


def assert_as_then(results, then):
    xr.testing.assert_allclose(results[list(then)], then, rtol=1e-12, atol=0)


@each("*.toml")
def test_a_scenario_file(path, tmp_path):
    scenario = read_scenario(path)
    for key, value in beside(path, "scenarios.json")[path.name].items():
        np.testing.assert_array_equal(getattr(scenario, key), value, key)
    write_scenario(tmp_path / "again.toml", scenario)
    assert read_scenario(tmp_path / "again.toml") == scenario


def scenario_file(capture):
    return capture.with_name("scenario.toml") if capture.stem == "capture" else capture.with_suffix(".toml")


@each("*.npz", "*.mat")
def test_a_capture(path):
    capture = read_capture(path, scenario_file(path))
    written = dict(np.load(path) if path.suffix == ".npz" else io.loadmat(path))
    np.testing.assert_array_equal(capture.frame, written["Y"])
    np.testing.assert_array_equal(capture.codebook.profiles, written["profiles"])
    np.testing.assert_array_equal(capture.pilots, written.get("pilots"))
    np.testing.assert_array_equal(capture.scenario.symbol_times_s, written.get("symbol_times_s"))
    prior = rs.Prior(written["prior_centre_m"], written["prior_radius_m"]) if "prior_centre_m" in written else None
    assert capture.codebook.prior == prior
    estimate = locate_capture(capture)
    assert estimate.reliable
    np.testing.assert_allclose(estimate.position_m, written["true_position_m"].ravel(), atol=0.03)


@each("capture.*")
def test_the_papers_estimate_of_a_capture_stays(path):
    capture = read_capture(path, scenario_file(path))
    estimate = rs.locate(capture.frame, capture.scenario, capture.codebook, "paper")
    np.testing.assert_allclose(estimate.position_m, beside(path, "located.json")[path.name], atol=1e-3)


@each("calibrated.npz")
def test_a_calibration_still_corrects_the_pose_and_declares_its_doubt(path):
    capture, true_m = read_capture(path, scenario_file(path)), np.load(path)["true_position_m"]
    certain = capture.scenario.replace(ris_rotation_std_deg=0, ris_position_std_m=0, ris_delay_std_s=0)
    scenarios = capture.scenario, certain, read_scenario(path.with_name("scenario.toml"))
    calibrated, trusting, drawn = (rs.locate(capture.frame, scenario, capture.codebook) for scenario in scenarios)
    error_m, drawn_error_m = (np.linalg.norm(estimate.position_m - true_m) for estimate in (calibrated, drawn))
    assert error_m < 3 * expected_m(calibrated) < drawn_error_m / 3
    assert expected_m(calibrated) > 1.02 * expected_m(trusting)


def test_commands_print_the_keys_they_did(release, tmp_path, monkeypatch):
    for name in ("scenario.toml", "capture.npz"):
        shutil.copy(RELEASED / release / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    for command, then in json.loads((RELEASED / release / "printed.json").read_text()).items():
        assert list(surface.lost_keys(then, surface.printed_keys(command.split()))) == [], command


@each("located.csv")
def test_a_table_keeps_its_columns_in_their_places(path, tmp_path):
    capture, out = path.with_name("capture.npz"), tmp_path / "located.csv"
    assert main(["locate", str(capture), "--scenario", str(scenario_file(capture)), "--csv", str(out)]) == 0
    then, now = (next(csv.reader(file.read_text(encoding="utf-8-sig").splitlines())) for file in (path, out))
    assert now[: len(then)] == then


def test_each_record_opens_whole(release, changed):
    paths = list((RELEASED / release / "results" / "trials").glob("*.nc"))
    assert len(paths) == 3 * swept(release).sizes["case"]
    for path in paths:
        record, plain = read_record(path), xr.load_dataset(path)
        assert (record.file_name, record.checksum()) == (path.name, plain.sha256)
        assert (record.setting.to_json(), record.versions) == (plain.setting, plain.versions)
        assert (record.cpu_seconds, record.done.sum()) == (plain.cpu_seconds, N_TRIALS * bool(record.setting.method))


@each("timed/*.nc")
def test_a_setting_with_symbol_times_finds_its_record(path):
    setting = Setting(read_scenario(path.parents[1] / "comb.toml"), (-3, 4, -1))
    assert store.Store(path.parent).load(setting, 0, version=read_record(path).version).done.sum() == 1


@each("results/small.nc")
def test_an_experiments_file_gives_back_its_records(path):
    stored = {file.name: xr.load_dataset(file).sha256 for file in path.with_name("trials").glob("*.nc")}
    assert {record.file_name: record.checksum() for record in read_records([path])} == stored


def test_a_store_is_reused_but_for_the_trials_of_a_changed_estimator(release, changed, folder, monkeypatch):
    files, work, then = contents(folder / "trials"), watch_work(monkeypatch), swept(release)
    results, n_each = sweep(*experiment(release), store=folder / "trials", **OPTIONS), N_TRIALS * then.sizes["case"]
    assert work == dict.fromkeys(changed, n_each) and results.n_reused == n_each * (2 - len(changed))
    assert_as_then(results, then[list(PER_REALIZATION)])
    assert_as_then(results.drop_sel(estimator=list(changed)), then.drop_sel(estimator=list(changed)))
    assert files.items() <= contents(folder / "trials").items()


@pytest.mark.filterwarnings("ignore::ris_siso.book.archive.OutdatedResultsWarning")
@pytest.mark.parametrize("results_version", [1, 2])
def test_a_folder_of_results_opens_whole(release, changed, results_version, folder, monkeypatch):
    monkeypatch.setattr(store, "RESULTS_VERSION", results_version)
    results, then = archive.stored("small", folder), swept(release)
    assert_as_then(results, then)
    assert then.attrs.items() - {("n_reused", 0), ("cpu_seconds", then.cpu_seconds)} <= results.attrs.items()
    assert json.loads(results.estimator_versions) == versions(release)
    others = [path for path in folder.glob("*.nc") if path.stem != "small"]
    assert len(others) >= 2
    for path in others:
        xr.testing.assert_equal(getattr(archive, f"stored_{path.stem}")(folder), xr.load_dataset(path))


def test_a_folder_of_results_is_brought_up_to_date(release, changed, folder, monkeypatch):
    if (folder / "small.nc").exists():  # it alone must do, as in a checkout
        shutil.rmtree(folder / "trials")
    files, work, then = contents(folder), watch_work(monkeypatch), swept(release)
    files.pop("small.nc", None)
    names = ["small"] if "paper" in changed else ["small", "searches"]
    archive.compute_archive(folder, names=names, **OPTIONS)
    assert work == dict.fromkeys(changed, N_TRIALS * then.sizes["case"])
    assert files.items() < contents(folder).items()
    renewed = xr.load_dataset(folder / "small.nc")
    assert_as_then(renewed, then[list(PER_REALIZATION)])
    assert_as_then(renewed.drop_sel(estimator=list(changed)), then.drop_sel(estimator=list(changed)))
