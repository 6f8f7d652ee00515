"""A finished sweep as one compressed NetCDF file, which loses nothing of the records that it was made from."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..files.arrays import open_arrays
from ..files.atomic import replacing
from ..files.text import blaming
from .setting import Setting
from .store import FORMAT_VERSION, NewerFormatError, Record, Version
from .trials import PER_REALIZATION, PER_TRIAL

# What a record knows besides its numbers, for each point of the sweep.
_PROVENANCE = ("setting_json", "setting_versions", "setting_cpu_seconds", "setting_sha256")


def _numbers(results: xr.Dataset) -> list[dict[str, Any]]:
    """Each point's `trials` and `bounds`, without the draws that only other points have."""
    trials, bounds = (np.stack([results[name] for name in names], -1) for names in (PER_TRIAL, PER_REALIZATION))
    trials, bounds = trials.reshape(-1, *trials.shape[-3:]), bounds.reshape(-1, *bounds.shape[-2:])
    n_draws = np.maximum(results.n_trials.values.ravel() // results.sizes["realization"], 1)
    return [{"trials": t[:, :n], "bounds": b} for t, b, n in zip(trials, bounds, n_draws, strict=True)]


def _encoding(variable: xr.DataArray, n_axes: int) -> dict[str, Any]:
    encoding: dict[str, Any] = {"zlib": True, "shuffle": True} if variable.ndim else {}
    if variable.dtype.kind == "U":
        encoding["dtype"] = "S1"  # strings of varying length would not be compressed
    if n_axes and "realization" in variable.dims:
        # The last axis is usually the estimator. In chunks of their own, the numbers of an unchanged
        # one keep their bytes, and git stores them once.
        encoding["chunksizes"] = (*variable.shape[: n_axes - 1], 1, *variable.shape[n_axes:])
    return encoding


def _load(path: Path) -> xr.Dataset:
    with blaming(path):
        path.stat()  # a missing file is not a damaged one
        try:
            with open_arrays(path) as arrays:  # xarray would allocate whatever the file declares
                if any(stored.refusal for stored in arrays.values()):
                    raise ValueError("it declares more than it can hold")
            packed = xr.load_dataset(path, engine="h5netcdf")
            if packed.format_version > FORMAT_VERSION:
                raise NewerFormatError(f"it has format version {packed.format_version}; upgrade ris-siso to read it")
            packed[list(_PROVENANCE)]
        except (NewerFormatError, PermissionError, ImportError):
            raise
        except Exception as error:  # a damaged header can make the reader fail in any way
            raise ValueError("it is damaged, or no experiment of ris-siso; restore it or move it away") from error
    return packed.assign_attrs({name: v.item() for name, v in packed.attrs.items() if isinstance(v, np.generic)})


def write_sweep(path: Path, results: xr.Dataset, records: Sequence[Record]) -> None:
    """Save what `sweep` returned, with the record of each of its points. A file that has all this is left alone."""
    kept = [replace(record, **numbers) for record, numbers in zip(records, _numbers(results), strict=True)]
    rows = [(r.setting.to_json(), r.versions, r.cpu_seconds, r.checksum()) for r in kept]
    points = results.n_trials
    packed = results.assign(
        {
            name: (points.dims, np.reshape(column, points.shape))
            for name, column in zip(_PROVENANCE, zip(*rows, strict=True), strict=True)
        }
    ).assign_attrs(n_reused=sum({r.file_name: int(r.done.sum()) for r in kept}.values()))
    if path.exists() and _load(path).identical(packed):
        return
    encoding = {name: _encoding(variable, points.ndim) for name, variable in packed.items()}
    with replacing(path) as temporary:
        packed.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)


def read_sweep(path: Path) -> xr.Dataset:
    """What `sweep` returned."""
    return _load(path).drop_vars(_PROVENANCE).drop_encoding()


def _records(path: Path) -> list[Record]:
    packed, records = _load(path), []
    estimators = json.loads(packed.estimator_versions)
    columns = (packed[name].values.ravel().tolist() for name in _PROVENANCE)
    with blaming(path):
        for numbers, text, versions, cpu_seconds, checksum in zip(_numbers(packed), *columns, strict=True):
            setting = Setting.from_json(text)
            version = Version(packed.results_version, estimators.get(setting.method, 1))
            record = Record(
                setting, int(packed.seed), **numbers, cpu_seconds=cpu_seconds, versions=versions, version=version
            )
            if record.checksum() != checksum:
                raise ValueError("it is damaged: a checksum does not match; restore it or move it away")
            records.append(record)
    return records


def read_records(paths: Iterable[Path]) -> list[Record]:
    """The records of these files, checked against their checksums. A setting that several share comes once."""
    merged: dict[str, Record] = {}
    for record in (record for path in paths for record in _records(path)):
        kept = merged.setdefault(record.file_name, record)
        # A file may hold only some of a setting's trials, but it gives the processor time of them all.
        cpu_seconds = max(kept.cpu_seconds, record.cpu_seconds)
        kept.fill_from(record)
        kept.cpu_seconds = cpu_seconds
    return list(merged.values())
