"""The stored paper-budget run must be what today's code gives."""

import numpy as np
import pandas as pd
import pytest
from cases import SHARED, needs_shared

import ris_siso as rs
from ris_siso.experiments import archive, sites
from ris_siso.experiments.figures import EXPERIMENTS
from ris_siso.experiments.store import read_record
from ris_siso.experiments.trials import Job, Task, run_task
from ris_siso.sources import RESULTS

FILES = sorted((RESULTS / "trials").glob("*.nc"))


@pytest.fixture(scope="module")
def records():
    return [read_record(path) for path in FILES]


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


def test_the_run_is_complete_and_curves_csv_comes_from_it():
    results = {name: archive.stored(name) for name in EXPERIMENTS}
    kept = pd.read_csv(RESULTS / "curves.csv", dtype={"figure": str}).fillna({"method": ""})
    pd.testing.assert_frame_equal(kept, archive.curve_table(results), check_dtype=False)
    assert archive.against_published(kept).ratio.count() == 536


def test_results_stay_small():
    assert sum(path.stat().st_size for path in RESULTS.rglob("*")) < 15e6


@needs_shared
def test_the_stored_factory_results_are_reproduced():
    scenario, users, rays = sites.factory(SHARED / "factory")
    assert len(users) == 280 and scenario.light_speed_m_s == rs.Scenario().light_speed_m_s
    fresh = sites.locate_users(scenario, users[:2], rays[:2], workers=1, progress=False)
    np.testing.assert_allclose(
        fresh.position_error_m, archive.stored_factory().position_error_m[:2], rtol=0.1, atol=1e-3
    )
