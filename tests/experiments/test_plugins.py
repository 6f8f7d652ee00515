"""Users' own estimators, codebooks, rays and metrics in a sweep."""

import subprocess
import sys
from dataclasses import dataclass, replace
from functools import partial

import nbformat
import numpy as np
import pandas as pd
import papermill
import pytest
import xarray as xr
from sweeps import BASE, contents

import ris_siso as rs
from ris_siso.book.plots import error_curves
from ris_siso.book.plots.output import plotted_numbers
from ris_siso.experiments import PluginError, Setting, sweep
from ris_siso.experiments.store import read_record
from ris_siso.experiments.trials import PER_TRIAL


def run(base=BASE, axes=None, n_codebooks=2, **options):
    return sweep(base, axes, n_codebooks, 2, **{"workers": 1, "progress": False} | options)


def vandal(frame, scenario, codebook):
    position_m = rs.locate(frame, scenario, codebook, "paper").position_m
    frame[:] = codebook.beams[:] = 0
    codebook.beams[:] = codebook.profiles[::2]
    return position_m


def whole(frame, scenario, codebook):
    return rs.locate(frame, scenario, codebook)


def height_error_m(estimate, user):
    return estimate.position_m[2] - user.position_m[2]


def shifted_by(shift_m, version=None):
    def shifted(frame, scenario, codebook):
        return np.add(codebook.prior.centre_m, shift_m)

    shifted.version = version
    return shifted


def test_own_estimators_see_the_same_frames_and_cannot_spoil_them():
    results = run(axes={"method": [vandal, "paper", whole, "likelihood"]}, metrics=[height_error_m])
    assert results.estimator.values.tolist() == ["vandal", "paper", "whole", "likelihood"]
    errors_m = results.position_error_m.values
    np.testing.assert_array_equal(errors_m[[0, 2]], errors_m[[1, 3]])
    np.testing.assert_array_equal(errors_m[3], run().position_error_m)
    assert results.clock_error_s.isnull().all(["realization", "draw"]).values.tolist() == [True, False, False, False]
    assert results.n_trials.values.tolist() == [4] * 4 and not results.n_unreliable.any()
    assert (abs(results.height_error_m) < results.position_error_m).all() and results.height_error_m.all()


def test_the_packages_own_functions_give_the_built_in_numbers():
    own = run(BASE.replace(codebook=rs.directional_codebook, rays=rs.line_of_sight, phase_bits=2))
    built_in = run(BASE.replace(phase_bits=2))
    np.testing.assert_array_equal(own.position_error_m, built_in.position_error_m)
    np.testing.assert_allclose(own.peb_m, built_in.peb_m, rtol=1e-3)


def test_own_rays_set_the_frames_and_the_bounds():
    def blocked(scenario, user, rng):
        return rs.line_of_sight(scenario, user, rng).reflected_only()

    def faint(scenario, user, rng):
        return rs.Multipath(*(replace(link, gain=link.gain / 2) for link in rs.line_of_sight(scenario, user, rng)))

    base = BASE.replace(channel="spherical")
    results, expected = run(base, {"rays": [None, faint, blocked]}), run(base.replace(direct_path=False))
    assert results.peb_m.sel(rays="faint") / results.peb_m.sel(rays="None") == pytest.approx(4, rel=0.02)
    np.testing.assert_array_equal(results.position_error_m.sel(rays="blocked"), expected.position_error_m)
    assert results.peb_m.sel(rays="blocked") == pytest.approx(expected.peb_m.item(), rel=1e-3)


def test_an_own_codebook_is_drawn_for_each_scenario_and_may_be_bare_profiles():
    def scaled(scenario, prior, rng):
        return rs.random_codebook(scenario, rng).profiles * 10 ** (-scenario.tx_power_dbm / 20)

    results = run(BASE.replace(codebook=scaled, method=None), {"tx_power_dbm": [10, 30]})
    assert results.peb_m[0] / results.peb_m[1] == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": lambda *_: (1, 2)}, r"estimator <lambda> failed.*3 real numbers.*realization 0, draw 0"),
        ({"method": lambda *_: None}, "not None"),
        ({"method": lambda *_: [1, 2, np.nan]}, "NaN"),
        ({"method": lambda *a: replace(whole(*a), velocity_m_s=0)}, r"velocity_m_s has shape \(\)"),
        ({"method": lambda frame: 0}, "TypeError"),
        ({"codebook": lambda *_: np.ones((2, 3, 4))}, r"codebook <lambda> failed.*shape.*realization 0\)"),
        ({"codebook": lambda s, p, r: 0, "phase_bits": 1}, "phase_bits"),
        ({"rays": lambda *a: rs.line_of_sight(*a).bs_user}, "rays <lambda> failed.*not a Multipath"),
        ({"rays": lambda *a: rs.line_of_sight(*a).direct_only()}, "rays <lambda> failed.*line of sight"),
        ({"metrics": [lambda estimate, _: estimate.position_m]}, "metric <lambda> failed.*not one real number"),
    ],
)
def test_a_wrong_return_names_the_function_and_the_trial(options, message):
    changes = {name: value for name, value in options.items() if name != "metrics"}
    with pytest.raises(PluginError, match=message):
        run(BASE.replace(**changes), metrics=options.get("metrics", ()))


def test_work_before_a_failure_is_kept(tmp_path):
    calls = []

    def brittle(frame, scenario, codebook):
        calls.append(None)
        return np.zeros(3) + 1 // (len(calls) != 4)

    with pytest.raises(PluginError, match=r"ZeroDivisionError.*estimator = brittle, realization 1, draw 1") as caught:
        run(axes={"method": ["paper", brittle]}, n_codebooks=3, store=tmp_path)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert caught.value.results.n_trials.values.tolist() == [4, 3]
    assert run(BASE.replace(method="paper"), n_codebooks=3, store=tmp_path).n_reused == 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(metrics=height_error_m), "a list"),
        (lambda: run(metrics=[height_error_m] * 2), "already has a 'height_error_m'"),
        (lambda: run(axes={"height_error_m": {1: {}}}, metrics=[height_error_m]), "already has"),
        (lambda: run(axes={"method": [shifted_by(1), shifted_by(2)]}), "label functions of one name"),
        (lambda: Setting(rays=rs.line_of_sight, n_scatterers=2), "n_scatterers"),
        (lambda: Setting(codebook=np.ones(3)), "function of your own"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_without_a_version_nothing_is_stored_and_the_sweep_says_so(tmp_path, capsys):
    first, second = (run(BASE.replace(method=shifted_by(z)), store=tmp_path) for z in (0.0, 9.0))
    assert second.rmse_m > first.rmse_m + 5 and not contents(tmp_path)
    assert "shifted are not stored" in capsys.readouterr().out


def test_a_version_stores_only_that_version_of_that_code(tmp_path):
    def reused(shift_m, version):
        return run(BASE.replace(method=shifted_by(shift_m, version)), store=tmp_path).n_reused

    assert [reused(*case) for case in [(0.0, 1), (0.0, 1), (0.0, 2), (9.0, 1), (0.0, 1)]] == [0, 4, 0, 0, 4]
    stored = [read_record(path).setting.method for path in tmp_path.glob("*.nc")]
    assert sorted((one.function, one.version) for one in stored) == [
        ("shifted", "1"),
        ("shifted", "1"),
        ("shifted", "2"),
    ]


def test_a_subclass_never_gets_or_gives_other_numbers(tmp_path, capsys):
    class Jammed(Setting):
        def draw_codebook(self, seed, realization):
            return rs.Codebook(super().draw_codebook(seed, realization).profiles / 10)

    @dataclass(frozen=True)
    class Lossy(rs.Scenario):
        loss: float = 100.0

        @property
        def transmit_snr(self):
            return super().transmit_snr / self.loss

    plain, before = run(store=tmp_path), contents(tmp_path)
    jammed = run(Jammed(**vars(BASE)), store=tmp_path)
    lossy = run(BASE.replace(scenario=Lossy(**vars(BASE.scenario))), {"loss": [100.0]}, store=tmp_path)
    np.testing.assert_allclose([jammed.peb_m, lossy.peb_m[0]], 10 * plain.peb_m, rtol=0.01)
    assert contents(tmp_path) == before and "Lossy are not stored" in capsys.readouterr().out


def test_metrics_leave_the_stored_rows_as_they_are(tmp_path):
    first, second = (run(metrics=[height_error_m], store=tmp_path) for _ in range(2))
    assert second.height_error_m.notnull().all() and run(store=tmp_path).n_reused == 4
    xr.testing.assert_equal(first, second)
    assert [read_record(path).trials.shape[-1] for path in tmp_path.glob("*.nc")] == [len(PER_TRIAL)]


def test_both_names_of_our_estimator_share_their_trials(tmp_path):
    first, second = (run(axes={"method": [name]}, store=tmp_path) for name in ("wideband", "likelihood"))
    assert second.n_reused == 4 and second.estimator.item() == "likelihood"
    np.testing.assert_array_equal(first.position_error_m, second.position_error_m)


def test_names_stay_text_in_files_and_plots(tmp_path):
    @dataclass
    class Tuned:
        shift_m: float

        def __call__(self, frame, scenario, codebook, more_m=0):
            return np.add(codebook.prior.centre_m, self.shift_m + more_m)

    odd = shifted_by(1.0)
    odd.__name__ = r"_my $\oops$, 2"
    methods = [odd, Tuned(1.0), partial(Tuned(1.0), more_m=2), "likelihood"]
    results = run(BASE.replace(codebook=rs.focused_codebook), {"tx_power_dbm": [20, 30], "method": methods})
    names = [odd.__name__, "Tuned", "Tuned(more_m=2)", "likelihood"]
    results.rmse_m.to_dataframe().to_csv(tmp_path / "r.csv")
    results.to_netcdf(tmp_path / "r.nc", engine="h5netcdf")
    assert pd.read_csv(tmp_path / "r.csv").estimator.tolist()[:4] == names
    assert xr.load_dataset(tmp_path / "r.nc").estimator.values.tolist() == names
    figure = error_curves(results, "tx_power_dbm")
    figure.savefig(tmp_path / "r.svg")
    shown = [text.get_text() for text in figure.legends[0].get_texts()]
    assert shown == ["Bound", r" _my \$\oops\$, 2", *names[1:3], "Our estimator"]
    assert {" " + odd.__name__, *names[1:3]} <= set(plotted_numbers(figure).series)
    assert len({line.get_color() for line in figure.axes[0].lines}) == 5
    assert figure.axes[0].get_title() == "focused_codebook profiles"


IDEAS = """
import ris_siso as rs
from helper import SHIFT_M

def mine(frame, scenario, codebook):
    return rs.locate(frame, scenario, codebook, "paper").position_m + SHIFT_M

def coarse(scenario, prior, rng):
    return rs.directional_codebook(scenario, prior, rng, phase_bits=1)

def room(scenario, user, rng):
    return rs.room_rays(scenario, user, (-9, -1, -4), (9, 9, 4), -0.1)

def height_m(estimate, user):
    return estimate.position_m[2]
"""
SWEEP = """
import ris_siso as rs
from ris_siso.experiments import Setting, sweep

def run(mine, coarse, room, height_m, **options):
    sizes = {"n_subcarriers": 128, "n_symbols": 16, "ris_shape": (8, 8)}
    scenario = rs.Scenario(subcarrier_spacing_hz=960e3, tx_power_dbm=50, **sizes)
    base = Setting(scenario, (-3, 4, -2), codebook=coarse, rays=room)
    return sweep(base, {"method": ["paper", mine]}, 3, 1, metrics=[height_m], store="store", progress=False, **options)
"""
SCRIPT = """
import importlib, pathlib, sys
from distributed import LocalCluster

if __name__ == "__main__":
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        sys.path.append("elsewhere")  # which the cluster's workers do not have
        import helper, ideas
        for shift_m in (0, 100):
            pathlib.Path(helper.__file__).write_text(f"SHIFT_M = {shift_m}")
            importlib.reload(helper), importlib.reload(ideas)
            own = ideas.mine, ideas.coarse, ideas.room, ideas.height_m
            places = {"workers": 1}, {"workers": 2}, {"scheduler": cluster.scheduler_address}
            here, *away = (run(*own, **place) for place in places)
            assert all(here.equals(other) for other in away)
            assert abs(here.height_m.diff("estimator") - shift_m).max() < 1e-9
"""


def test_a_script_gives_the_same_digits_everywhere_and_new_ones_after_an_edit(tmp_path):
    pytest.importorskip("distributed")
    (tmp_path / "elsewhere").mkdir()
    for name, text in {"elsewhere/ideas": IDEAS, "elsewhere/helper": "SHIFT_M = None", "study": SWEEP + SCRIPT}.items():
        (tmp_path / f"{name}.py").write_text(text)
    done = subprocess.run([sys.executable, "-B", "study.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_so_does_a_notebook_cell(tmp_path):
    pytest.importorskip("distributed")
    check = """
from distributed import LocalCluster

with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
    places = dict(workers=1), dict(workers=2), dict(scheduler=cluster.scheduler_address)
    here, *away = [run(mine, coarse, room, height_m, **place) for place in places]
assert all(map(here.equals, away)) and abs(here.height_m.diff("estimator") - {0}).max() < 1e-9
"""
    edited = (
        "def mine(frame, scenario, codebook):\n    return rs.locate(frame, scenario, codebook, 'paper').position_m + 7"
    )
    sources = [
        IDEAS.replace("from helper import SHIFT_M", "SHIFT_M = 0"),
        SWEEP,
        check.format(0),
        edited,
        check.format(7),
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    nbformat.write(notebook, tmp_path / "in.ipynb")
    options = {"kernel_name": "python3", "language": "python", "progress_bar": False, "cwd": tmp_path}
    done = papermill.execute_notebook(tmp_path / "in.ipynb", tmp_path / "out.ipynb", **options)
    assert "of coarse, room, mine are not stored" in "".join(out.get("text", "") for out in done.cells[-1].outputs)
