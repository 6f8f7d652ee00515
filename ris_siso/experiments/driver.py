"""The Monte Carlo driver: settings in, a labelled Dataset out."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from pathlib import Path

import xarray as xr
from tqdm.auto import tqdm

from .. import checks
from .grid import Axes, Grid
from .own_work import OwnWork
from .planning import plan_tasks
from .plugins import Plugin, PluginError
from .setting import Setting
from .store import Record, Store
from .trials import Job, Outcome
from .workers import run_tasks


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
                if not outcome.job.setting.unversioned:
                    unsaved[outcome.job.setting].append(outcome)
            bar.update(_work(outcome.job for outcome in outcomes))
            if (start_s := time.monotonic()) > next_save_s:
                save()
                next_save_s = start_s + min(50 * (time.monotonic() - start_s), 30)  # 2 % of the time
    finally:
        save()


def sweep(
    base: Setting,
    axes: Axes | None = None,
    n_codebooks: int = 20,
    n_noise: int | Callable[[Setting], int] = 20,
    *,
    metrics: Sequence[Plugin] = (),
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

    The method, the codebook and the rays may be your own functions, as `Setting` describes, and are labelled with
    their names. Each of the `metrics` is a function `(estimate, user)` that gives a number for every trial, which the
    result holds under its name. If one of your functions fails, the `PluginError` names it and the trial.

    A store cannot see all that a function does, so it keeps the trials of yours only if you promise that it has not
    changed, as in `my_estimator.version = 1`. Those of a subclass are never kept, and neither are metrics.

    Work is kept in the folder `store` and reused, unless `recompute` is true. It runs on `workers` local
    processes (default: all cores), or on the Dask scheduler at the address `scheduler`. With
    `stored_only`, work that the store lacks is an error instead of being done.
    """
    seed = checks.count("seed", seed, 0)
    workers = None if workers is None else checks.count("workers", workers)
    checks.choice("recompute", recompute, (True, False))  # papermill -p passes "false" as text, which is true
    grid = Grid(base, axes or {}, n_codebooks, n_noise)
    n_codebooks, budgets, n_trials = grid.n_codebooks, grid.budgets, grid.n_trials
    shelf = None if store is None else Store(store)
    own, records = OwnWork(grid, metrics), grid.records(seed, None if recompute or metrics else shelf)
    tasks = [own.sent(task) for task in plan_tasks(records, budgets, n_codebooks, seed)]
    jobs = [job for task in tasks for job in task.jobs]
    n_reused = n_trials - sum(len(job.draws) for job in jobs)
    if stored_only and tasks:
        raise ValueError(f"the store {store} is incomplete: it has {n_reused:,} of {n_trials:,} trials")
    if shelf and n_trials and not stored_only:
        print(f"{n_reused:,} of {n_trials:,} trials reused", flush=True)
    if shelf and metrics:
        print("Metrics are not stored, so every trial is computed.")
    if shelf and (names := dict.fromkeys(name for setting in budgets for name in setting.unversioned)):
        print(f"The trials of {', '.join(names)} are not stored. Only those of functions with a .version are.")
    with (
        tqdm(total=_work(jobs), unit="trial", smoothing=0.02, disable=not (progress and tasks)) as bar,
        closing(run_tasks(tasks, workers, scheduler)) as finished,
    ):
        try:
            _collect(own.received(finished), records, shelf, bar)
        except PluginError as error:
            error.results = own.added_to(grid.dataset(records, n_reused))
            raise
    return own.added_to(grid.dataset(records, n_reused))
