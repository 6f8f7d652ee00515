"""The Monte Carlo driver: settings in, a labelled Dataset out."""

import json
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from .. import checks
from ..scenario import Scenario
from .planning import plan_tasks
from .setting import Setting
from .statistics import with_summaries
from .store import Record, Store, merged_versions, provenance
from .trials import PER_REALIZATION, PER_TRIAL, Job, Outcome
from .workers import run_tasks

# A field's name -> its values, or any name -> {label: the fields that this label changes}.
Axes = Mapping[str, Iterable[Any] | Mapping[Any, Mapping[str, Any]]]


def _changes_by_label(axes: Axes) -> dict[str, Mapping[Any, Mapping[str, Any]]]:
    result = {}
    for name, axis in axes.items():
        if isinstance(axis, str) or not isinstance(axis, Iterable):
            raise ValueError(f"axis {name!r} must be a list of values or a dict of labelled changes, not {axis!r}")
        if not isinstance(axis, Mapping):
            values = list(axis)
            axis = {(v if np.isscalar(v) else str(v)): {name: v} for v in values}
            if len(axis) < len(values):
                raise ValueError(f"axis {name!r} lists a value twice")
        if not axis:
            raise ValueError(f"axis {name!r} is empty; give it at least one value")
        result["estimator" if name == "method" else name] = axis
    return result


def _plain(value: Any) -> Any:
    """What JSON should make of an array or a scenario."""
    return asdict(value) if isinstance(value, Scenario) else value.tolist()


def _work(jobs: Iterable[Job]) -> int:
    return sum(len(job.draws) + job.with_bounds for job in jobs)


def _collect(finished: Iterable[list[Outcome]], records: dict[Setting, Record], store: Store | None, bar: tqdm) -> None:
    unsaved: dict[Setting, list[Outcome]] = defaultdict(list)

    def save() -> None:
        while store and unsaved:
            setting = next(iter(unsaved))
            store.save(setting, records[setting].seed, unsaved[setting])
            del unsaved[setting]

    next_save_s = 0.0
    try:
        for outcomes in finished:
            for outcome in outcomes:
                records[outcome.job.setting].add(outcome)
                unsaved[outcome.job.setting].append(outcome)
            bar.update(_work(outcome.job for outcome in outcomes))
            if (start_s := time.monotonic()) > next_save_s:
                save()
                next_save_s = start_s + min(50 * (time.monotonic() - start_s), 30)  # 2 % of the time
    finally:
        save()


def _dataset(
    records: list[Record], budgets: list[int], labels: Mapping[str, Iterable[Any]], n_codebooks: int
) -> xr.Dataset:
    coords = {name: list(axis) for name, axis in labels.items()}
    shape = [len(values) for values in coords.values()]
    n_draws = max(*budgets, 1)
    trials = np.full((len(records), n_codebooks, n_draws, len(PER_TRIAL)), np.nan, np.float32)
    for point, record, budget in zip(trials, records, budgets, strict=True):
        point[:, :budget] = record.trials[:n_codebooks, :budget]
    trials = trials.reshape(*shape, *trials.shape[1:])
    bounds = np.reshape([record.bounds[:n_codebooks] for record in records], (*shape, n_codebooks, -1))
    variables = {name: ([*coords, "realization", "draw"], trials[..., i]) for i, name in enumerate(PER_TRIAL)}
    variables |= {name: ([*coords, "realization"], bounds[..., i]) for i, name in enumerate(PER_REALIZATION)}
    return with_summaries(xr.Dataset(variables, coords))


def sweep(
    base: Setting,
    axes: Axes | None = None,
    n_codebooks: int = 20,
    n_noise: int | Callable[[Setting], int] = 20,
    *,
    seed: int = 0,
    store: str | Path | None = None,
    recompute: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    stored_only: bool = False,
) -> xr.Dataset:
    """Run `n_codebooks` realizations of `n_noise` trials each, at every combination of the axes.

    An axis lists values of a `Setting` or `Scenario` field, or maps labels to several changes at once::

        sweep(Setting(), {"method": ["paper", "wideband"],
                          "height_m": {z: {"position_m": (-10, 10, z)} for z in (-10, -5)}})

    The axis "method" becomes the dimension "estimator", since xarray's `sel` has its own use for that word.
    The result holds each trial's errors, each realization's bounds, and per point `rmse_m`, `peb_m`,
    their 95 % intervals, `n_trials` and `n_unreliable`. Unreliable trials count in the RMSE. Its
    attributes say what made it. The numbers do not depend on `workers`, `scheduler` or interruptions.

    Work is kept in the folder `store` and reused, unless `recompute` is true. It runs on `workers` local
    processes (default: all cores), or on the Dask scheduler at the address `scheduler`. With
    `stored_only`, work that the store lacks is an error instead of being done.
    """
    n_codebooks, seed = checks.count("n_codebooks", n_codebooks), checks.count("seed", seed, 0)
    workers = None if workers is None else checks.count("workers", workers)
    checks.choice("recompute", recompute, (True, False))  # papermill -p passes "false" as text, which is true
    labels = _changes_by_label(axes or {})
    settings = [
        base.replace(**{name: value for change in changes for name, value in change.items()})
        for changes in product(*(axis.values() for axis in labels.values()))
    ]
    budgets = {
        s: checks.count("n_noise", n_noise(s) if callable(n_noise) else n_noise, 0) if s.method else 0 for s in settings
    }
    shelf = None if store is None else Store(store)
    records = {s: shelf.load(s, seed) if shelf and not recompute else Record(s, seed) for s in budgets}
    for setting, record in records.items():
        record.grow(n_codebooks, budgets[setting])

    tasks = plan_tasks(records, budgets, n_codebooks, seed)
    jobs = [job for task in tasks for job in task.jobs]
    n_trials = n_codebooks * sum(budgets.values())
    n_reused = n_trials - sum(len(job.draws) for job in jobs)
    if stored_only and tasks:
        raise ValueError(f"the store {store} is incomplete: it has {n_reused:,} of {n_trials:,} trials")
    if shelf and n_trials and not stored_only:
        print(f"{n_reused:,} of {n_trials:,} trials reused", flush=True)
    with (
        tqdm(total=_work(jobs), unit="trial", smoothing=0.02, disable=not (progress and tasks)) as bar,
        closing(run_tasks(tasks, workers, scheduler)) as finished,
    ):
        _collect(finished, records, shelf, bar)

    results = _dataset([records[s] for s in settings], [budgets[s] for s in settings], labels, n_codebooks)
    return results.assign_attrs(
        provenance(seed),
        base=base.to_json(),
        axes=json.dumps({n: list(axis.values()) for n, axis in labels.items()}, default=_plain),
        versions=merged_versions(*sorted({record.versions for record in records.values()})),
        n_reused=n_reused,
        cpu_seconds=sum(record.cpu_seconds for record in records.values()),
    )
