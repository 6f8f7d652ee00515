"""A folder with one sweep of a network analyser for each profile, as a frame."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from fnmatch import fnmatch
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from .conventions import Conventions
from .lattice import MAX_SUBCARRIERS_PER_ROW, SLACK
from .scenario_files import MAX_ENTRIES
from .text import FileError, blaming
from .traces import SWEEP_SUFFIX, is_sweep, read_trace

_DIGITS = re.compile(r"([0-9]+)")


def _numbers(file: Path) -> list[int]:
    return [int(digits) for digits in _DIGITS.findall(file.stem)]


def _series(file: Path) -> str:
    return _DIGITS.sub("/", file.stem.lower()) + file.suffix.lower()


def _counter(files: Sequence[Path]) -> tuple[int, int]:
    """Which number in the names counts the sweeps, and its step. The step is zero if none does, as in time stamps."""
    for place, counts in enumerate(zip(*map(_numbers, files), strict=True)):
        if any(steps := [after - before for before, after in pairwise(counts)]):
            step = min(steps)
            counts_up = step > 0 and not any(other % step for other in steps) and 2 * steps.count(step) >= len(steps)
            return place, step * counts_up
    return 0, 0


def _neighbour(file: Path, place: int, step: int) -> str:
    """The name whose counter is that much higher."""
    parts = _DIGITS.split(file.stem)
    digits = parts[2 * place + 1]
    parts[2 * place + 1] = str(int(digits) + step).zfill(len(digits) * digits.startswith("0"))
    return "".join(parts) + file.suffix


def _way_out(file: Path) -> str:
    return f'leave it out with --ignore "{file.name}"'


def sweep_files(folder: Path, ignore: Sequence[str] = (), others: Sequence[Any] = ()) -> list[Path]:
    """The folder's series of sweeps in natural order, if it has one. `others` may name files that have another job."""
    taken = {Path(other).expanduser().resolve() for other in others if isinstance(other, str | Path)}
    files = [
        file
        for file in sorted(folder.iterdir(), key=lambda file: (_numbers(file), file.name))
        if SWEEP_SUFFIX.fullmatch(file.suffix)
        and not file.name.startswith((".", "~"))  # what macOS and spreadsheets leave behind
        and not any(file.name == pattern or fnmatch(file.name.lower(), pattern.lower()) for pattern in ignore)
        and file.resolve() not in taken
    ]
    if not (sweeps := [file for file in files if is_sweep(file)]):
        return []
    ((series, _),) = Counter(map(_series, sweeps)).most_common(1)
    members = [file for file in files if _series(file) == series]  # a damaged one too, so that it gets the blame
    if strays := [file for file in sweeps if _series(file) != series]:
        if len(members) == 1:
            raise FileError(f"{strays[0]}: the sweeps' names must differ only in a number, which gives their order")
        more = f", or all {len(strays)} such files with a pattern that holds *" * (len(strays) > 1)
        raise FileError(
            f"{strays[0]}: this stray sweep is not of the series {members[0].name} to {members[-1].name}; "
            f"if it does not belong, {_way_out(strays[0])}{more}"
        )
    place, step = _counter(members)
    for before, after in pairwise(members):
        if _numbers(before) == _numbers(after):
            raise FileError(f"{before}: {after.name} has the same number; if this one is a stray, {_way_out(before)}")
        if step and _numbers(after)[place] - _numbers(before)[place] > step:
            raise FileError(
                f"{folder / _neighbour(before, place, step)}: this sweep is missing, between {before.name} and "
                f"{after.name}" + f"; or if {after.name} is a stray, {_way_out(after)}" * (after == members[-1])
            )
    return members


def require_profile_each(files: Sequence[Path], shape: tuple[int, ...], stated: Mapping[str, int]) -> None:
    """`shape` is that of the profiles, and `stated` has the sizes that the scenario gives."""
    sizes, n_files = [n for n in shape if n != 1] or [1], len(files)
    ends = [sizes[0], sizes[-1]]
    ends = [n for n in ends if math.prod(sizes) == n * stated.get("M", 0)] or ends
    if (n_profiles := stated.get("L", n_files)) != n_files:
        source = f"the scenario has n_symbols = {n_profiles}"
    elif "M" not in stated and sizes.count(n_files) == 2 == len(sizes) - 1 and 0 < abs(sizes[0] - sizes[2]) <= 2:
        # Or 16 sweeps for 17 profiles of 16 x 16 would pass, as a surface of 17 x 16.
        n_profiles = sum(ends) - n_files
        source = f"{n_profiles} profiles, unless ris_shape in the scenario says otherwise"
    elif n_files not in (ends if len(sizes) <= 3 else sizes):
        n_profiles = min(ends, key=lambda n: abs(n - n_files))
        source = f"{n_profiles} profiles, of shape {shape}"
    else:
        return
    counts = f"there are {n_files} sweeps, {files[0].name} to {files[-1].name}, but {source}"
    if n_files > n_profiles:
        raise ValueError(f"{counts}; if {files[n_profiles].name} is a stray, {_way_out(files[n_profiles])}")
    place, step = _counter(files)
    sides = [(files[0], -step)] * (step > 0 and _numbers(files[0])[place] >= step) + [(files[-1], step)]
    names = " or ".join(_neighbour(file, place, change) for file, change in sides) if step else "a sweep"
    raise ValueError(f"{counts}; is {names} missing?")


def describe(frequencies_hz: Array) -> str:
    return f"{len(frequencies_hz)} points from {frequencies_hz[0]:.12g} to {frequencies_hz[-1]:.12g} Hz"


def _in_band(file: Path, conventions: Conventions) -> tuple[Array, Array]:
    frequencies_hz, values = read_trace(file, conventions.s_parameter)
    low_hz, high_hz = conventions.band_hz or (-np.inf, np.inf)
    slack_hz = SLACK * np.diff(frequencies_hz).min()
    kept = (frequencies_hz >= low_hz - slack_hz) & (frequencies_hz <= high_hz + slack_hz)
    if kept.sum() < 2:
        raise FileError(
            f"{file}: it has {describe(frequencies_hz)}, and {kept.sum()} of them in --band {low_hz:g} {high_hz:g}; "
            "give the band in hertz"
        )
    return frequencies_hz[kept], values[kept]


def read_frame(files: Sequence[Path], conventions: Conventions) -> tuple[Array, Array]:
    """The evenly spaced frequencies that these files share, and a column for each file: zero where none was swept."""
    traces = []
    for file in files:
        traces.append(_in_band(file, conventions))
        if len(traces[-1][0]) * len(files) > MAX_ENTRIES:
            raise FileError(f"{file}: {len(files)} such sweeps are beyond the limit of {MAX_ENTRIES:,} numbers")
    grids = [frequencies_hz.tobytes() for frequencies_hz, _ in traces]
    usual = grids.index(Counter(grids).most_common(1)[0][0])  # so that the odd one is blamed, even if it comes first
    usual_hz = traces[usual][0]
    gaps_hz = np.diff(usual_hz)  # segments of one step may leave out whole steps between them
    places = np.append(0, np.cumsum(np.rint(gaps_hz / gaps_hz[gaps_hz < 1.5 * gaps_hz.min()].mean())))
    if places[-1] >= min(MAX_SUBCARRIERS_PER_ROW * len(places), MAX_ENTRIES / len(files)):
        places = np.arange(len(places))
    places = places.astype(int)
    even_hz, step_hz = np.linspace(usual_hz[0], usual_hz[-1], places[-1] + 1, retstep=True)
    for file, (own_hz, _) in zip(files, traces, strict=True):
        if own_hz.shape != usual_hz.shape or np.abs(own_hz - usual_hz).max() > SLACK * step_hz:
            theirs = "others between them" if describe(own_hz) == describe(usual_hz) else describe(usual_hz)
            raise FileError(
                f"{file}: it has another frequency grid, {describe(own_hz)}, where {files[usual].name} has {theirs}; "
                "all sweeps must share one"
            )
    if np.abs(usual_hz - even_hz[places]).max() > SLACK * step_hz:
        raise FileError(
            f"{files[usual]}: its frequencies are not evenly spaced, but {np.diff(usual_hz).min():.6g} to "
            f"{np.diff(usual_hz).max():.6g} Hz apart; use a linear sweep, saved with all digits, "
            "or choose one segment with --band"
        )
    frame = np.zeros((len(even_hz), len(files)), complex)
    frame[places] = np.column_stack([values for _, values in traces])
    return even_hz, frame


def with_band(settings: Mapping[str, Any], frequencies_hz: Array) -> dict[str, Any]:
    """A scenario's settings, with what the sweeps' frequencies say. What it states itself must agree."""
    count, low_hz, high_hz = len(frequencies_hz), float(frequencies_hz[0]), float(frequencies_hz[-1])
    step_hz = (high_hz - low_hz) / (count - 1)
    own = {"carrier_hz": (low_hz + high_hz) / 2, "subcarrier_spacing_hz": step_hz, "n_subcarriers": count}
    slacks = dict(zip(own, (SLACK * step_hz, 2 * SLACK * step_hz / count, 0), strict=True))
    stated = {key: checks.positive(key, settings[key]) for key in own if key in settings}
    if wrong := [key for key in stated if abs(stated[key] - own[key]) > slacks[key]]:
        cure = "correct it, or leave it out of the scenario file"
        carrier_hz, spacing_hz, n = (own | stated).values()
        first_hz, last_hz = carrier_hz - spacing_hz * (n - 1) / 2, carrier_hz + spacing_hz * (n - 1) / 2
        if "n_subcarriers" in stated and n < count and "subcarrier_spacing_hz" not in wrong:
            cure = f"for the scenario's band, add --band {first_hz:.12g} {last_hz:.12g}"
        raise ValueError(
            f"the sweeps have {describe(frequencies_hz)}, so {wrong[0]} is {own[wrong[0]]:.12g}, "
            f"but the scenario says {stated[wrong[0]]:.12g}; {cure}"
        )
    return {"cyclic_prefix_s": 0.0, **own, **settings}


def read_sweeps(
    folder: str | Path,
    s_parameter: str | None = None,
    band_hz: tuple[float, float] | None = None,
    *,
    ignore: str | Sequence[str] = (),
) -> tuple[Array, Array]:
    """The (N,) frequencies in hertz and the (N, L) frame of a folder with L Touchstone or Keysight CSV files.

    The files are taken in the order of the numbers in their names. The options are those of `Conventions`.
    """
    conventions = Conventions(s_parameter=s_parameter, band_hz=band_hz, ignore=ignore)
    with blaming(folder):
        if not (files := sweep_files(Path(folder).expanduser(), conventions.ignore)):
            raise ValueError("this folder holds no Touchstone or Keysight CSV files")
        return read_frame(files, conventions)
