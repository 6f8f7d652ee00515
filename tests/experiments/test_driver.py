import json
import pickle
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr
from cases import SMALL, WALKER

from ris_siso.experiments import Setting, planning, store, sweep
from ris_siso.experiments.statistics import rms_interval
from ris_siso.experiments.store import DamagedResultsWarning, NewerFormatError, Store

BASE = Setting(SMALL, WALKER.position_m, WALKER.velocity_m_s)
AXES = {"codebook": ["directional", "random"], "method": ["paper", "wideband"]}


def run(n_codebooks=12, n_noise=4, **options):
    return sweep(BASE, AXES, n_codebooks, n_noise, **{"workers": 1, "progress": False} | options)


def start_elsewhere(folder):
    code = (
        "import pickle, sys; from ris_siso.experiments import Setting, sweep;"
        f"sweep(pickle.loads(bytes.fromhex(sys.argv[1])), {AXES}, 12, 4, store=sys.argv[2], workers=1, progress=False)"
    )
    return subprocess.Popen([sys.executable, "-c", code, pickle.dumps(BASE).hex(), folder], stderr=subprocess.DEVNULL)


def wait_for(condition):
    for _ in range(12000):
        if condition():
            return
        time.sleep(0.01)
    raise TimeoutError


@pytest.fixture(scope="module")
def expected():
    return run()


def test_result_is_labelled_and_says_what_made_it(expected, tmp_path):
    assert expected.position_error_m.dims == ("codebook", "estimator", "realization", "draw")
    assert (expected.n_trials == 48).all()
    assert (expected.rmse_low_m < expected.rmse_m).all() and (expected.rmse_m < expected.rmse_high_m).all()
    assert Setting.from_json(expected.base).to_json() == BASE.to_json()
    assert json.loads(expected.versions)["numpy"] == np.__version__
    expected.to_netcdf(tmp_path / "results.nc", engine="scipy")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "results.nc"), expected)


def test_two_workers_give_the_same_digits(expected):
    xr.testing.assert_equal(run(workers=2), expected)


def test_a_point_does_not_depend_on_its_company_or_on_how_work_is_cut(expected, monkeypatch):
    monkeypatch.setattr(planning, "_TASK_TRIALS", 3)
    alone = sweep(BASE.replace(codebook="random"), {"n_subcarriers": [400, 300]}, 2, 4, workers=1, progress=False)
    np.testing.assert_array_equal(alone.position_error_m[1], expected.position_error_m[1, 1, :2])


def test_another_seed_gives_other_trials(expected):
    assert (run(1, 1, seed=1).position_error_m != expected.position_error_m[..., :1, :1]).all()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT"])
def test_a_killed_run_resumes(stop, expected, tmp_path):
    with start_elsewhere(tmp_path) as process:
        wait_for(lambda: any(tmp_path.glob("*.nc")))
        process.send_signal(getattr(signal, stop))
    resumed = run(store=tmp_path)
    assert 0 < resumed.n_reused < 192
    xr.testing.assert_equal(resumed, expected)


def test_two_runs_share_a_store(expected, tmp_path):
    with start_elsewhere(tmp_path) as process:
        wait_for(lambda: any(tmp_path.glob("*.nc")))
        run(3, 6, store=tmp_path)
    assert process.returncode == 0
    xr.testing.assert_equal(run(store=tmp_path, stored_only=True), expected)
    assert run(3, 6, store=tmp_path).n_reused == 72


def test_dask_survives_a_lost_worker(expected, tmp_path):
    distributed = pytest.importorskip("distributed")
    from concurrent.futures import ThreadPoolExecutor

    import psutil

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path / "dask"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        ThreadPoolExecutor(1) as thread,
    ):
        running = thread.submit(run, scheduler=cluster.scheduler_address, store=tmp_path)
        wait_for(lambda: any(tmp_path.glob("*.nc")) or running.done())
        assert not running.done(), running.exception()
        psutil.Process(next(iter(cluster.workers.values())).pid).kill()
        xr.testing.assert_equal(running.result(), expected)


def test_a_larger_budget_reuses_a_smaller_one(expected, tmp_path, capsys):
    run(2, 2, store=tmp_path)
    larger = run(3, 4, store=tmp_path)
    assert "16 of 48 trials reused" in capsys.readouterr().out
    np.testing.assert_array_equal(larger.position_error_m, expected.position_error_m[..., :3, :])
    assert run(1, 1, store=tmp_path, recompute=True).n_reused == 0
    assert run(3, 4, store=tmp_path).n_reused == 48
    with pytest.raises(ValueError, match="incomplete"):
        run(4, 4, store=tmp_path, stored_only=True)


def test_a_store_takes_what_it_lacks_from_another_and_keeps_its_own(expected, tmp_path):
    run(3, 4, store=tmp_path / "shipped")
    mine, setting = Store(tmp_path / "mine"), BASE.replace(method="paper")
    sweep(setting, {}, 4, 2, store=mine.folder, workers=1, progress=False)
    record = mine.load(setting, 0)
    record.trials[0, 0, 0] = 7  # as after recomputing with an edited estimator
    store.write_record(mine.path(setting, 0), record)
    mine.path(BASE, 0).write_bytes(b"")
    with pytest.warns(DamagedResultsWarning):
        mine.fill_from(tmp_path / "shipped")
    wanted_m = expected.position_error_m[..., :3, :].copy()
    wanted_m[0, 0, 0, 0] = 7
    np.testing.assert_array_equal(run(3, 4, store=mine.folder, stored_only=True).position_error_m, wanted_m)
    assert mine.load(setting, 0).done[3].tolist() == [True, True, False, False]


def test_a_run_extended_with_other_software_names_both(tmp_path, monkeypatch):
    before = json.loads(run(1, 1, store=tmp_path).versions)
    monkeypatch.setattr(store, "software_versions", lambda: json.dumps(before | {"numpy": "99"}))
    for n_noise in (2, 3, 3):
        assert json.loads(run(1, n_noise, store=tmp_path).versions) == before | {"numpy": f"{np.__version__}, 99"}


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[: len(b) // 2],
        lambda b: b[:-30] + bytes([b[-30] ^ 64]) + b[-29:],
        lambda b: b"x" * 999,
    ],
    ids=["empty", "truncated", "one bit", "other"],
)
def test_a_damaged_file_is_reported_and_recomputed(damage, tmp_path):
    first = run(2, 2, store=tmp_path)
    path = Store(tmp_path).path(BASE.replace(method="paper"), 0)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(DamagedResultsWarning, match=path.name):
        again = run(2, 2, store=tmp_path)
    assert again.n_reused == 12
    xr.testing.assert_equal(again, first)


def test_versions_of_results_and_of_the_format(tmp_path, monkeypatch):
    run(1, 1, store=tmp_path)
    assert xr.load_dataset(Store(tmp_path).path(BASE, 0)).format_version == 1
    monkeypatch.setattr(store, "RESULTS_VERSION", 99)
    monkeypatch.setattr(store, "FORMAT_VERSION", 99)
    assert run(1, 1, store=tmp_path).n_reused == 0
    monkeypatch.setattr(store, "FORMAT_VERSION", 1)
    with pytest.raises(NewerFormatError, match="upgrade"):
        run(1, 1, store=tmp_path)


def test_failed_trials_are_counted_and_kept():
    results = sweep(BASE.replace(tx_power_dbm=-60), {"method": ["paper", "wideband"]}, 2, 5, workers=1, progress=False)
    assert (results.n_unreliable >= 8).all() and (results.n_trials == 10).all() and (results.rmse_m > 1).all()


def test_intervals_cover_when_codebooks_differ(rng):
    scales = rng.uniform(0.5, 1.5, (1000, 20, 1))
    errors = xr.DataArray(scales * rng.standard_normal((1000, 20, 50)), dims=("repeat", "realization", "draw"))
    interval, truth = rms_interval(errors), np.sqrt(1 + 1 / 12)
    assert 0.92 < ((interval.low < truth) & (truth < interval.high)).mean() < 0.98


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"tx_power": [1]}, "did you mean 'tx_power_dbm'"),
        ({"method": "paper"}, "must be a list"),
        ({"method": []}, "empty"),
    ],
)
def test_bad_axes(axes, message):
    with pytest.raises(ValueError, match=message):
        sweep(BASE, axes)
