"""The stored paper-budget run must be what today's code gives."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import ROOT, SHARED, needs_shared

import ris_siso as rs
from ris_siso.book import archive, scorecard, sparse_search
from ris_siso.book.campaign import confidently_wrong
from ris_siso.book.figures import EXPERIMENTS, stored_records
from ris_siso.book.prose import metres, span
from ris_siso.book.sources import RESULTS
from ris_siso.experiments import sites
from ris_siso.experiments.grid import Grid
from ris_siso.experiments.store import outdated
from ris_siso.experiments.trials import Job, Task, run_task

SHIPPED = [path for path in RESULTS.iterdir() if path.is_file()]  # `trials` is the store of whoever ran `make results`


@pytest.fixture(scope="module")
def records():
    return sorted(stored_records(), key=lambda record: record.file_name)


@pytest.fixture(scope="module")
def results():
    return {name: archive.stored(name) for name in EXPERIMENTS}


def test_a_sample_of_the_stored_trials_is_reproduced(records, rng):
    kinds = {}
    for record in records:
        s = record.setting
        kinds.setdefault((s.method, s.channel, s.codebook, s.velocity_m_s, s.paired, s.n_scatterers), []).append(record)
    n_compared = 0
    for record in (group[i] for group in kinds.values() for i in rng.permutation(len(group))[:3]):
        index = int(rng.integers(len(record.bounds)))
        draws = tuple(sorted(rng.permutation(np.flatnonzero(record.done[index]))[:2].tolist()))
        (outcome,) = run_task(Task(record.seed, index, (Job(record.setting, draws, True),)))
        np.testing.assert_allclose(outcome.bounds, record.bounds[index], rtol=5e-3)
        for fresh, kept in zip(outcome.trials, record.trials[index, list(draws)], strict=True):
            assert fresh[-1] == kept[-1]
            if kept[-1]:  # fits stop within a few per cent of a standard deviation, at a point that rounding can move
                assert (np.abs(fresh[:3] - kept[:3]) < 0.1 * record.bounds[index, :3] + 0.005 * kept[:3]).all()
                n_compared += 1
    assert n_compared > 50


def test_the_run_is_of_todays_versions_and_todays_experiments(results, records):
    others = archive.stored_factory, archive.stored_searches, archive.stored_room, archive.stored_campaign
    assert not any(outdated(run.attrs) for run in (*results.values(), *(stored() for stored in others)))
    by_text = {record.setting.to_json(): record for record in records}
    for name, experiment in EXPERIMENTS.items():
        grid = Grid(*experiment(rs.TABLE_I, "paper"))
        rebuilt = grid.dataset({setting: by_text[setting.to_json()] for setting in grid.settings}, 0)
        with xr.open_dataset(RESULTS / f"{name}.nc") as plain:
            xr.testing.assert_allclose(plain[list(rebuilt)], rebuilt, rtol=1e-9, atol=0)


def test_the_run_has_the_papers_budgets(results):
    def budgets(run):
        return run.sizes["realization"], set((run.n_trials // run.sizes["realization"]).values.ravel()) - {0}

    assert [budgets(results[name]) for name in ("distance", "snr", "bandwidth")] == [(20, {20})] * 3
    assert budgets(results["mobility"].sel(case="paper")) == (100, {1000})
    assert budgets(results["mobility"].drop_sel(case="paper")) == budgets(results["uncertainty"]) == (100, {100})


def test_the_stored_searches_are_reproduced_and_use_figure_8s_frames(results):
    kept, fresh = archive.stored_searches(), sparse_search.compare_searches(4, 3, workers=1, progress=False)
    gap_m = abs(fresh.position_error_m - kept.position_error_m[:4, :3])
    assert (gap_m < 0.1 * fresh.position_bound_m + 0.005 * fresh.position_error_m).all()
    figure_8_m = results["uncertainty"].position_error_m.sel(case="3 m", estimator="paper")[:, :20]
    assert (abs(kept.position_error_m.sel(search="grid") - figure_8_m) < 0.1 * kept.position_bound_m).all()


def test_the_figures_typed_into_the_pages_are_the_stored_ones(results, records):
    points = archive.against_published(archive.curve_table(results))
    bounds = points.query("quantity == 'peb' and figure != '5'")
    fifth = dict(list(scorecard.targets(points).query("figure == '5'").groupby(["codebook", "quantity"])))
    assert bounds.above_threshold.all() and scorecard.targets(points).query("figure != '5'").matched.all()
    assert not any(fifth["directional", quantity].matched.any() for quantity in ("peb", "rmse"))
    worst = 100 * (bounds.ratio - 1).abs().groupby(bounds.codebook).max()
    errors = points.query("quantity == 'rmse' and above_threshold and figure != '5'")
    moving = results["mobility"].sel(codebook="directional", motion="moving", case="paper")
    curved, blocked_m, campaign = results["true_wavefront"], results["blocked"].rmse_m, archive.stored_campaign()
    pictured_m = results["true_distance"].rmse_m.sel(codebook="directional", r_m=slice(None, 30))
    faulty = results["faults"].sel(estimator="wideband").drop_sel(fault=["none", "elements"])
    factory_m = archive.stored_factory().position_error_m
    factory_mm, our_factory_m = 1e3 * factory_m.median("user"), factory_m.sel(estimator="wideband")
    measured = pd.read_csv(RESULTS / "measurements.csv").groupby(["method", "tx_deg"]).position_error_m.median()
    headlines = [
        *("{:.1f} and {:.1f} cm".format(*100 * measured[method]) for method in ("ours", "filter")),
        f"has {span(curved.rmse_m / curved.peb_m)} times the error",
    ]
    typed = {
        "README.md": headlines,
        "book/performance.md": [
            *headlines,
            f"All {len(bounds)} published bounds",
            f"within {worst['random']:.1f} % for random profiles and {worst['directional']:.0f} % for",
            f"All {errors.ratio.between(1 / 1.5, 1.5).sum()} published errors",
            f"all {fifth['random', 'peb'].matched.sum()} bounds are matched",
            f"only {fifth['random', 'rmse'].matched.sum()} of the {len(fifth['random', 'rmse'])} errors",
            f"floor is {fifth['random', 'rmse'].ratio.iloc[-1]:.1f} times",
            f"bound is {span(fifth['directional', 'peb'].ratio, 1)} times",
            f"{metres(moving.rmse_m)} off, against a bound of {metres(moving.peb_m)}",
            *(f"{metres(own.min())} to {metres(own.max())}" for own in pictured_m.transpose("estimator", ...)),
            f"to {metres(blocked_m.sel(place='3 m'))} at 3 m and {metres(blocked_m.sel(place='17 m'))} at 17 m",
            f"{span(faulty.rmse_m / faulty.peb_m, 1)} times a perfect radio's bound",
            f"Of {campaign.sizes['frame']} frames",
            f"{int(confidently_wrong(campaign).sum()) or 'none'} are called reliable",
            f"{int((our_factory_m > 0.06).sum())} of {our_factory_m.size} estimates are more than 6 cm off",
            "{:.0f} mm with directional profiles and {:.0f} mm with random".format(
                *factory_mm.sel(estimator="wideband")
            ),
            f"the paper's is {metres(factory_mm.sel(estimator='paper').max() / 1e3)}",
            f"{sum(record.cpu_seconds for record in records) / 3600:.1f} core-hours",
            f"{sum(record.done.sum() for record in records):,} trials",
        ],
    }
    for page, phrases in typed.items():
        text = " ".join((ROOT / page).read_text(encoding="utf-8").split())
        assert [phrase for phrase in phrases if " ".join(phrase.split()) not in text] == []


def test_curves_csv_comes_from_the_run(results):
    kept = pd.read_csv(RESULTS / "curves.csv", dtype={"figure": str}).fillna({"method": ""})
    pd.testing.assert_frame_equal(kept, archive.curve_table(results), check_dtype=False)
    assert archive.against_published(kept).ratio.count() == 536


def test_results_stay_small():
    assert len(SHIPPED) < 20 and sum(path.stat().st_size for path in SHIPPED) < 15e6


@needs_shared
def test_the_stored_factory_results_are_reproduced():
    scenario, users, rays = sites.factory(SHARED / "factory")
    assert len(users) == 280 and scenario.light_speed_m_s == rs.Scenario().light_speed_m_s
    fresh = sites.locate_users(scenario, users[:2], rays[:2], workers=1, progress=False)
    np.testing.assert_allclose(
        fresh.position_error_m, archive.stored_factory().position_error_m[:2], rtol=0.1, atol=1e-3
    )
