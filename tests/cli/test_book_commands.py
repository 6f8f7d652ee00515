"""`results`, on small stand-ins for the book's experiments, and the flags of `book`."""

import json
import shutil
from functools import partial
from unittest.mock import Mock

import pytest
import xarray as xr
from cases import SMALL, WALKER
from sweeps import BASE, contents, raise_version, watch_work

import ris_siso as rs
from ris_siso.book import archive, figures, sources, sparse_search
from ris_siso.book.build.notebooks import BuildError
from ris_siso.book.figures import Experiment, Runner
from ris_siso.cli import main
from ris_siso.experiments import workers
from ris_siso.experiments.store import ESTIMATOR_VERSIONS, read_record

METHODS = ["paper", "wideband"]
# One setting for each estimator is in all three figures.
AXES = {
    "distance": {"r_m": {5.0: {}}, "method": METHODS},
    "snr": {"snr_db": {0.0: {"tx_power_dbm": 20}, 10.0: {}}, "method": METHODS},
    "bandwidth": {"bandwidth_mhz": {288.0: {}}, "method": METHODS},
}


@pytest.fixture
def out(tmp_path, monkeypatch):
    for name in list(figures.EXPERIMENTS):
        monkeypatch.delitem(figures.EXPERIMENTS, name)
    for name, axes in AXES.items():
        experiment = Experiment(BASE, {"codebook": ["directional"], **axes}, 2, 2)
        monkeypatch.setitem(figures.EXPERIMENTS, name, lambda *_, experiment=experiment: experiment)
    monkeypatch.setattr(sparse_search, "SETTING", BASE.replace(method="paper"))
    monkeypatch.setattr(archive, "_SELF_CONTAINED", {"searches": partial(sparse_search.compare_searches, 1, 1)})
    return tmp_path / "results"


def results(out, *arguments):
    return main(["results", "--out", str(out), "--workers", "1", *arguments])


def test_a_run_writes_a_file_for_each_experiment_and_a_second_changes_nothing(out, monkeypatch):
    work = watch_work(monkeypatch)
    assert results(out) == 0
    files = contents(out)
    assert set(files) == {"distance.nc", "snr.nc", "bandwidth.nc", "searches.nc", "curves.csv"}
    xr.testing.assert_identical(
        archive.stored("snr", out), Runner("paper", store=out / "trials", stored_only=True)("snr")
    )
    shutil.rmtree(out / "trials")  # as in a fresh clone
    assert results(out) == 0
    assert contents(out) == files and work == {"paper": 8, "wideband": 8, "bounds": 8}
    assert results(out, "distance", "--recompute") == 0
    assert work == {"paper": 12, "wideband": 12, "bounds": 12}


def test_only_the_named_experiments_run(out, capsys):
    assert results(out, "distance") == 0
    with pytest.raises(ValueError, match=r"incomplete.*ris-siso results snr"):
        archive.stored("snr", out)
    assert results(out, "searches", "bandwith") == results(out, "factory") == 2
    error = capsys.readouterr().err
    assert "did you mean 'bandwidth'" in error and "--data-dir" in error
    assert set(contents(out)) == {"distance.nc"}


def test_a_new_version_of_our_estimator_is_run_alone_and_resumes(out, monkeypatch):
    results(out)
    files, old_trials = contents(out), contents(out / "trials")
    shutil.rmtree(out / "trials")
    raise_version(monkeypatch, "wideband")
    with pytest.warns(archive.OutdatedResultsWarning, match="'wideband'"):
        assert (archive.stored("snr", out).n_trials == 4).all()

    work = watch_work(monkeypatch)
    counting = workers.run_task

    def interrupted(task):
        if work["wideband"] == 6:  # all of distance, and half of what snr adds
            raise KeyboardInterrupt
        return counting(task)

    with monkeypatch.context() as stopping:
        stopping.setattr(workers, "run_task", interrupted)
        assert results(out) == 130
    assert contents(out)["snr.nc"] == files["snr.nc"]
    assert results(out) == 0

    assert work == {"wideband": 8}
    assert contents(out)["searches.nc"] == files["searches.nc"]
    assert all(json.loads(archive.stored(name, out).estimator_versions) == ESTIMATOR_VERSIONS for name in AXES)
    assert [read_record(out / "trials" / name).done.sum() for name in old_trials] == [4] * 4


def test_a_new_version_of_the_papers_estimator_renews_the_searches(out, monkeypatch):
    results(out, "searches")
    raise_version(monkeypatch, "paper")
    results(out, "searches")
    assert json.loads(archive.stored_searches(out).estimator_versions) == {"paper": ESTIMATOR_VERSIONS["paper"]}


def test_the_factory_records_its_estimators_and_is_pointed_out_when_outdated(out, monkeypatch, capsys, rng):
    monkeypatch.setattr(archive, "factory", lambda _: (SMALL, [WALKER], [rs.line_of_sight(SMALL, WALKER, rng)]))
    assert results(out, "factory", "--data-dir", "rays") == 0
    assert json.loads(xr.load_dataset(out / "factory.nc").estimator_versions) == ESTIMATOR_VERSIONS
    assert "Note" not in capsys.readouterr().out
    raise_version(monkeypatch, "wideband")
    results(out, "searches")
    assert "ris-siso results factory --data-dir" in capsys.readouterr().out


def test_someone_elses_file_of_the_same_name_is_left_alone(out, capsys):
    out.mkdir()
    xr.Dataset({"mine": 1}).to_netcdf(out / "snr.nc")
    files = contents(out)
    assert results(out) == 2
    assert "snr.nc" in capsys.readouterr().err and contents(out) == files


def test_the_shipped_run_is_still_there_for_a_program_that_names_its_store(out, monkeypatch):
    results(out, "snr")
    shutil.rmtree(out / "trials")
    monkeypatch.setattr(sources, "RESULTS", out)
    assert Runner("paper", store=out / "trials", stored_only=True)("snr").n_reused == 16


@pytest.mark.parametrize(
    ("flags", "preset"), [([], None), (["--preset", "quick"], "quick"), (["--preset=smoke"], "smoke")]
)
def test_the_book_is_given_a_preset_only_if_one_is_named(flags, preset, monkeypatch):
    asked = []
    monkeypatch.setattr("ris_siso.book.build.book.build_book", lambda out, preset, *_, **__: asked.append(preset))
    assert main(["book", *flags]) == 0
    assert asked == [preset]


def test_a_failed_build_gets_its_message_and_any_other_fault_its_traceback(monkeypatch, capsys):
    failures = Mock(side_effect=[BuildError("Jupyter Book failed"), RuntimeError])
    monkeypatch.setattr("ris_siso.book.build.book.build_book", failures)
    assert main(["book"]) == 1 and capsys.readouterr().err == "ris-siso: Jupyter Book failed\n"
    with pytest.raises(RuntimeError):
        main(["book"])
