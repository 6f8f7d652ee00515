"""Tasks that run users' code: their way to a worker, and that of their numbers back."""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .grid import Grid
from .plugins import Plugin, PluginError, name_of, pickled_as_it_is
from .setting import Setting
from .trials import PER_TRIAL, InterruptedTaskError, Outcome, Task


class OwnTask(Task):
    """A task that holds users' code, and travels with that code as it is now.

    A function that came back from a worker would be a copy. So in its outcomes, each setting is replaced by its entry
    in `places`. Their trials have a further column for each of the `metrics`.
    """

    metrics: Sequence[Plugin]
    places: Sequence[Any]

    @classmethod
    def of(cls, task: Iterable[Any], metrics: Sequence[Plugin], places: Sequence[Any]) -> "OwnTask":
        own = cls(*task)
        own.metrics, own.places = metrics, places
        return own

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (pickled_as_it_is((tuple(self), self.metrics, self.places)),)


def _unpacked(payload: bytes) -> OwnTask:
    return OwnTask.of(*pickle.loads(payload))


class OwnWork:
    """The part of a sweep that runs users' code, and the values of their metrics, which no record holds."""

    def __init__(self, grid: Grid, metrics: Sequence[Plugin]) -> None:
        if not (isinstance(metrics, Sequence) and all(map(callable, metrics))):
            raise ValueError("metrics must be a list of functions, as in metrics=[my_metric]")
        self.grid, self.metrics, self.names = grid, tuple(metrics), [name_of(metric) for metric in metrics]
        taken = grid.dataset(grid.records(0), 0) if metrics else xr.Dataset()
        for i, name in enumerate(self.names):
            if name in [*self.names[:i], *taken.variables, *taken.dims]:
                raise ValueError(f"the result already has a {name!r}; give that metric another name")
        shape = grid.n_codebooks, max(*grid.budgets.values(), 1), len(metrics)
        self.values = {setting: np.full(shape, np.nan) for setting in grid.budgets}
        self.places = {setting: place for place, setting in enumerate(grid.settings)}

    def sent(self, task: Task) -> Task:
        settings = [job.setting for job in task.jobs]
        if not (self.metrics or any(setting.own_code for setting in settings)):
            return task
        return OwnTask.of(task, self.metrics, [self.places[setting] for setting in settings])

    def _received(self, outcome: Outcome) -> Outcome:
        if isinstance(outcome.job.setting, Setting):
            return outcome
        job, (trials, values) = outcome.job, np.split(outcome.trials, [len(PER_TRIAL)], axis=1)
        setting = self.grid.settings[job.setting]
        self.values[setting][outcome.realization, list(job.draws)] = values
        return outcome._replace(job=job._replace(setting=setting), trials=trials)

    def received(self, finished: Iterable[list[Outcome]]) -> Iterator[list[Outcome]]:
        """Plain outcomes; if a function fails, also those that came before it in its task."""
        try:
            yield from (list(map(self._received, outcomes)) for outcomes in finished)
        except InterruptedTaskError as error:
            cause, place, trial, outcomes = error.args
            yield list(map(self._received, outcomes))
            raise PluginError(f"{cause} (at {self.grid.describe(place)}{trial})") from error.__cause__

    def added_to(self, results: xr.Dataset) -> xr.Dataset:
        trials = results[PER_TRIAL[0]]
        values = np.reshape([self.values[setting] for setting in self.grid.settings], (*trials.shape, len(self.names)))
        return results.assign({name: (trials.dims, values[..., i]) for i, name in enumerate(self.names)})
