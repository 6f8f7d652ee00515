"""Finished trials on disk: one NetCDF file for each setting, seed and version."""

import hashlib
import io
import json
import platform
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock
from scipy.io import netcdf_file

from ..checks import Array
from ..files.atomic import patiently, replacing
from .plugins import Plugin
from .setting import Setting
from .trials import PER_REALIZATION, PER_TRIAL, Outcome

FORMAT_VERSION = 1
"""The layout of a file. A new one needs a migration in `read_record`."""
RESULTS_VERSION = 1
"""Of the channel, the random draws and the bounds. Raise it when they give other numbers: nothing is reused."""
ESTIMATOR_VERSIONS = {"paper": 2, "wideband": 3}
"""Raise one when that estimator gives other numbers for the same frame: only its own trials are run again."""

_NOT_RUN = -1


class DamagedResultsWarning(UserWarning):
    """A stored file could not be read, and its trials are run again."""


class NewerFormatError(ValueError):
    """A stored file comes from a later release."""


class Version(NamedTuple):
    """Of the code that gave a record its numbers."""

    results: int
    estimator: int


FIRST_VERSION = Version(1, 1)
"""All that release 1.0.1 stored."""


def current_version(method: str | Plugin | None) -> Version:
    if callable(method):  # it may call either of ours, so it counts as changed whenever one of them has
        return Version(RESULTS_VERSION, sum(ESTIMATOR_VERSIONS.values()))
    return Version(RESULTS_VERSION, ESTIMATOR_VERSIONS.get(method or "", 1))


@cache
def software_versions() -> str:
    packages = {name: metadata.version(name) for name in ("ris-siso", "numpy", "scipy")}
    return json.dumps({"python": platform.python_version(), **packages})


def provenance(seed: int, methods: Iterable[str] = ()) -> dict[str, int | str]:
    """The attributes that every Dataset of results has. `methods` are the estimators that it used."""
    return {
        "format_version": FORMAT_VERSION,
        "results_version": RESULTS_VERSION,
        "estimator_versions": json.dumps({method: current_version(method).estimator for method in sorted(methods)}),
        "seed": str(seed),
        "versions": software_versions(),
    }


def outdated(attributes: Mapping[str, Any]) -> list[str]:
    """What has changed since results with this `provenance` were made."""
    changed = [] if attributes["results_version"] == RESULTS_VERSION else ["the channel and the bounds"]
    return changed + [
        f"the estimator {method!r}"
        for method, version in json.loads(attributes["estimator_versions"]).items()
        if version != current_version(method).estimator
    ]


def merged_versions(*versions: str) -> str:
    """Several `software_versions` as one, with commas between a package's versions where they differ."""
    tables = [json.loads(text) for text in versions]
    listed = {name: ", ".join(table[name] for table in tables if name in table) for name in tables[0]}
    return json.dumps({name: ", ".join(dict.fromkeys(text.split(", "))) for name, text in listed.items()})


@dataclass
class Record:
    """All that is known of one setting and seed. NaN marks what has not been run."""

    setting: Setting
    seed: int
    trials: Array = field(default_factory=lambda: np.full((1, 1, len(PER_TRIAL)), np.nan, np.float32))
    bounds: Array = field(default_factory=lambda: np.full((1, len(PER_REALIZATION)), np.nan))
    cpu_seconds: float = 0.0
    versions: str = field(default_factory=software_versions)
    version: Version = None  # type: ignore[assignment]  # today's, unless given

    def __post_init__(self) -> None:
        self.version = self.version or current_version(self.setting.method)

    def grow(self, n_realizations: int, n_draws: int) -> None:
        more = np.maximum(np.subtract((n_realizations, n_draws), self.trials.shape[:2]), 0)
        if more.any():
            self.trials = np.pad(self.trials, [(0, more[0]), (0, more[1]), (0, 0)], constant_values=np.nan)
            self.bounds = np.pad(self.bounds, [(0, more[0]), (0, 0)], constant_values=np.nan)

    def add(self, outcome: Outcome) -> None:
        draws = list(outcome.job.draws)
        self.grow(outcome.realization + 1, max(draws, default=0) + 1)
        self.trials[outcome.realization, draws] = outcome.trials
        if outcome.bounds is not None:
            self.bounds[outcome.realization] = outcome.bounds
        self.cpu_seconds += outcome.cpu_seconds
        self.versions = merged_versions(self.versions, software_versions())

    def fill_from(self, other: "Record") -> bool:
        """Take the trials and bounds that only `other` has. Returns whether there were any."""
        n_realizations, n_draws = other.done.shape
        self.grow(n_realizations, n_draws)
        trials = other.done & ~self.done[:n_realizations, :n_draws]
        bounds = other.bounded & ~self.bounded[:n_realizations]
        if not (trials.any() or bounds.any()):
            return False
        self.trials[:n_realizations, :n_draws][trials] = other.trials[trials]
        self.bounds[:n_realizations][bounds] = other.bounds[bounds]
        self.cpu_seconds += other.cpu_seconds * (trials.sum() + bounds.sum()) / (other.done.sum() + n_realizations)
        self.versions = merged_versions(self.versions, other.versions)
        return True

    @property
    def done(self) -> Array:
        """(realizations, draws): which trials have been run."""
        return ~np.isnan(self.trials[..., -1])

    @property
    def bounded(self) -> Array:
        """(realizations,): which have their bounds."""
        return ~np.isnan(self.bounds[:, 0])

    def bounds_for(self, version: Version) -> "Record":
        """What is left for another version of the estimator. A bound counts as one trial's processor time."""
        share = self.bounded.sum() / max(self.bounded.sum() + self.done.sum(), 1)
        no_trials = np.full_like(self.trials[:, :1], np.nan)
        return replace(self, trials=no_trials, cpu_seconds=float(share * self.cpu_seconds), version=version)

    @property
    def _identity(self) -> str:
        """The first version of an estimator goes unsaid, as in the files that 1.0.1 wrote."""
        return self.setting.to_json() + ("" if self.version.estimator == 1 else f" {self.version.estimator}")

    @property
    def file_name(self) -> str:
        return hashlib.sha256(f"{self.version.results} {self.seed} {self._identity}".encode()).hexdigest()[:20] + ".nc"

    def checksum(self) -> str:
        numbers = np.nan_to_num(np.concatenate([self.trials.ravel(), self.bounds.ravel()]), nan=-1).astype("<f8")
        text = f"{self._identity} {self.seed} {self.trials.shape} {self.versions}"
        return hashlib.sha256(text.encode() + numbers.tobytes()).hexdigest()


def write_record(path: Path, record: Record) -> None:
    with replacing(path) as temporary, netcdf_file(temporary, "w") as file:
        file.format_version = FORMAT_VERSION
        file.results_version, file.estimator_version = record.version
        file.setting, file.seed, file.versions = record.setting.to_json(), str(record.seed), record.versions
        file.cpu_seconds, file.sha256 = np.float64(record.cpu_seconds), record.checksum()
        file.createDimension("realization", record.trials.shape[0])
        file.createDimension("draw", record.trials.shape[1])
        for name, values in zip(PER_REALIZATION, record.bounds.T, strict=True):
            file.createVariable(name, "d", ("realization",))[:] = values
        for name, values in zip(PER_TRIAL, np.moveaxis(record.trials, -1, 0), strict=True):
            if name == "reliable":
                file.createVariable(name, "b", ("realization", "draw"))[:] = np.nan_to_num(values, nan=_NOT_RUN)
            elif not np.isnan(values).all():
                file.createVariable(name, "f", ("realization", "draw"))[:] = values


def read_record(path: Path) -> Record:
    """One file of a store, of any version. Raises ValueError if the file is damaged or too new."""
    content = patiently(path.read_bytes)
    try:
        with netcdf_file(io.BytesIO(content)) as file:
            format_version, checksum = int(file.format_version), file.sha256.decode()
            if format_version > FORMAT_VERSION:
                raise NewerFormatError(f"{path} has format version {format_version}; upgrade ris-siso to read it")
            arrays = {name: variable.data for name, variable in file.variables.items()}
            arrays["reliable"] = np.where(arrays["reliable"] == _NOT_RUN, np.nan, arrays["reliable"])
            absent = np.full(arrays["reliable"].shape, np.nan)
            record = Record(
                Setting.from_json(file.setting.decode()),
                int(file.seed),
                np.stack([arrays.get(name, absent) for name in PER_TRIAL], axis=-1).astype(np.float32),
                np.stack([arrays[name] for name in PER_REALIZATION], axis=-1).astype(float),
                float(file.cpu_seconds),
                file.versions.decode(),
                Version(int(file.results_version), int(getattr(file, "estimator_version", 1))),
            )
    except NewerFormatError:
        raise
    except Exception as error:  # a damaged header can make the reader fail in any way
        raise ValueError(f"{path} is damaged") from error
    if record.checksum() != checksum:
        raise ValueError(f"{path} is damaged: its checksum does not match")
    return record


class Store:
    """A folder of records that several runs may share."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).expanduser()
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"store must be a folder, and {self.folder} is a file")

    def path(self, setting: Setting, seed: int) -> Path:
        return self.folder / Record(setting, seed).file_name

    def _read(self, wanted: Record, warn: bool) -> Record | None:
        path = self.folder / wanted.file_name
        try:
            record = read_record(path)
            if record.file_name != path.name:
                raise ValueError(f"{path} is damaged: it holds another setting")
            return record
        except FileNotFoundError:
            pass
        except NewerFormatError:
            raise
        except ValueError as error:
            if warn:
                warnings.warn(f"{error}; its trials will be recomputed", DamagedResultsWarning, stacklevel=3)
        return None

    def load(self, setting: Setting, seed: int, *, warn: bool = True, version: Version | None = None) -> Record:
        """What is stored for today's code (or `version`), or an empty record.

        The files of an estimator's earlier versions give their bounds, and stay as they are.
        """
        empty = Record(setting, seed, version=version or current_version(setting.method))
        record = self._read(empty, warn)
        for earlier in range(empty.version.estimator - 1, 0, -1):
            if old := self._read(replace(empty, version=Version(empty.version.results, earlier)), warn=False):
                bounds = old.bounds_for(empty.version)
                record = record or bounds
                record.fill_from(bounds)
        return record or empty

    def _lock(self) -> FileLock:
        self.folder.mkdir(parents=True, exist_ok=True)
        return FileLock(self.folder / ".lock")

    def save(self, setting: Setting, seed: int, outcomes: list[Outcome]) -> None:
        """Add to what is stored now, which another run may have extended."""
        with self._lock():
            record = self.load(setting, seed, warn=False)
            for outcome in outcomes:
                record.add(outcome)
            write_record(self.path(setting, seed), record)

    def _take(self, offered: Record) -> None:
        record = self._read(offered, warn=True)
        if record is None or record.fill_from(offered):
            write_record(self.folder / offered.file_name, record or offered)

    def take(self, records: Iterable[Record]) -> None:
        """Add what these have and the store lacks, each under its own version. No trial that is here changes."""
        with self._lock():
            for record in records:
                self._take(record)

    def fill_from(self, folder: Path) -> None:
        """`take` the records of another store."""
        with self._lock():
            for source in folder.glob("*.nc"):
                target, content = self.folder / source.name, patiently(source.read_bytes)
                if not target.exists():
                    with replacing(target) as temporary:
                        temporary.write_bytes(content)
                elif target.read_bytes() != content:
                    self._take(read_record(source))
