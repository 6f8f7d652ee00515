"""The points of a sweep, and how their records become one labelled Dataset."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import is_dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from .. import checks
from .canonical import written_fields
from .plugins import name_of
from .setting import Setting
from .statistics import with_summaries
from .store import Record, Store, merged_versions, provenance
from .trials import PER_REALIZATION, PER_TRIAL

# A field's name -> its values, or any name -> {label: the fields that this label changes}.
Axes = Mapping[str, Iterable[Any] | Mapping[Any, Mapping[str, Any]]]


def _label(value: Any) -> Any:
    return value if np.isscalar(value) else name_of(value) if callable(value) else str(value)


def _changes_by_label(axes: Axes) -> dict[str, Mapping[Any, Mapping[str, Any]]]:
    result = {}
    for name, axis in axes.items():
        if isinstance(axis, str) or not isinstance(axis, Iterable):
            raise ValueError(f"axis {name!r} must be a list of values or a dict of labelled changes, not {axis!r}")
        if not isinstance(axis, Mapping):
            values = list(axis)
            axis = {_label(value): {name: value} for value in values}
            if len(axis) < len(values):
                cure = f'; label functions of one name, as in {{"mine": {{"{name}": f}}}}' * any(map(callable, values))
                raise ValueError(f"axis {name!r} lists a value twice{cure}")
        if not axis:
            raise ValueError(f"axis {name!r} is empty; give it at least one value")
        result["estimator" if name == "method" else name] = axis
    return result


def _plain(value: Any) -> Any:
    """What JSON should make of an array, a dataclass or a function."""
    if callable(value):
        return name_of(value)
    if isinstance(value, complex):
        return str(value)
    return written_fields(value) if is_dataclass(value) else value.tolist()


class Grid:
    """Every combination of the axes, in `settings`, and the noise draws of each distinct one, in `budgets`."""

    def __init__(self, base: Setting, axes: Axes, n_codebooks: int, n_noise: int | Callable[[Setting], int]) -> None:
        self.base, self.n_codebooks = base, checks.count("n_codebooks", n_codebooks)
        self.labels = _changes_by_label(axes)
        self.settings = [
            base.replace(**{name: value for change in changes for name, value in change.items()})
            for changes in product(*(axis.values() for axis in self.labels.values()))
        ]
        self.budgets = {
            s: checks.count("n_noise", n_noise(s) if callable(n_noise) else n_noise, 0) if s.method else 0
            for s in self.settings
        }
        self.n_trials = self.n_codebooks * sum(self.budgets.values())

    def records(self, seed: int, store: Store | None = None) -> dict[Setting, Record]:
        """A record with room for each setting's budget, and with whatever the store may answer for it."""
        records = {s: store.load(s, seed) if store and not s.unversioned else Record(s, seed) for s in self.budgets}
        for setting, record in records.items():
            record.grow(self.n_codebooks, self.budgets[setting])
        return records

    def describe(self, place: int) -> str:
        """The labels of one of the `settings`, each followed by a comma."""
        labels = list(product(*self.labels.values()))[place]
        return "".join(f"{name} = {label}, " for name, label in zip(self.labels, labels, strict=True))

    def is_covered_by(self, records: Mapping[Setting, Record]) -> bool:
        n = self.n_codebooks
        return all(
            records[s].bounded[:n].sum() == n and records[s].done[:n, :budget].sum() == n * budget
            for s, budget in self.budgets.items()
        )

    def dataset(self, records: Mapping[Setting, Record], n_reused: int) -> xr.Dataset:
        """What `sweep` returns, from records that cover the grid."""
        coords = {name: list(axis) for name, axis in self.labels.items()}
        shape, n = [len(values) for values in coords.values()], self.n_codebooks
        trials = np.full((len(self.settings), n, max(*self.budgets.values(), 1), len(PER_TRIAL)), np.nan, np.float32)
        for point, setting in zip(trials, self.settings, strict=True):
            point[:, : self.budgets[setting]] = records[setting].trials[:n, : self.budgets[setting]]
        trials = trials.reshape(*shape, *trials.shape[1:])
        bounds = np.reshape([records[setting].bounds[:n] for setting in self.settings], (*shape, n, -1))
        variables = {name: ([*coords, "realization", "draw"], trials[..., i]) for i, name in enumerate(PER_TRIAL)}
        variables |= {name: ([*coords, "realization"], bounds[..., i]) for i, name in enumerate(PER_REALIZATION)}
        used = [records[setting] for setting in self.budgets]
        estimators = {r.setting.method: r.version.estimator for r in used if isinstance(r.setting.method, str)}
        return with_summaries(xr.Dataset(variables, coords)).assign_attrs(
            provenance(used[0].seed),
            results_version=used[0].version.results,
            estimator_versions=json.dumps(estimators, sort_keys=True),
            base=self.base.to_json(),
            axes=json.dumps({name: list(axis.values()) for name, axis in self.labels.items()}, default=_plain),
            versions=merged_versions(*sorted({record.versions for record in used})),
            n_reused=n_reused,
            cpu_seconds=sum(record.cpu_seconds for record in used),
        )
