"""Gains over the band, of the receiver or of the surface, from an array or from an analyser's files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..scenario import Scenario
from .arrays import open_arrays
from .band import measure_response
from .conventions import Conventions
from .lattice import SLACK, placed
from .sources import sweeps_in
from .sweeps import describe
from .text import blaming
from .traces import is_sweep, read_trace

_MAX_SURFACE_POINTS = 1001  # ample for a surface, and a scenario file holds that many easily


def _frequencies_hz(scenario: Scenario, n_points: int | None = None) -> Array:
    """Evenly spaced frequencies from the first subcarrier to the last; by default, each subcarrier's."""
    reach_hz = (scenario.bandwidth_hz - scenario.subcarrier_spacing_hz) / 2
    return scenario.carrier_hz + np.linspace(-reach_hz, reach_hz, n_points or scenario.n_subcarriers)


def _trace_at(file: Path, frequencies_hz: Array, s_parameter: str | None) -> Array:
    """A sweep at other frequencies. Size and phase are interpolated apart, which a cable's delay does not upset."""
    own_hz, values = read_trace(file, s_parameter, or_default=True)
    steps_hz, phases_rad = np.diff(own_hz), np.unwrap(np.angle(values))
    with blaming(file):
        if (
            own_hz[0] - SLACK * steps_hz[0] > frequencies_hz[0]
            or own_hz[-1] + SLACK * steps_hz[-1] < frequencies_hz[-1]
        ):
            raise ValueError(f"its {describe(own_hz)} do not cover the capture's {describe(frequencies_hz)}")
        places = np.interp(frequencies_hz, own_hz, np.arange(len(own_hz)))
        between = places[np.abs(places - places.round()) > SLACK].astype(int)
        if between.size and np.median(np.abs(np.diff(phases_rad))[between]) > 2:
            raise ValueError(
                "its phase turns too far from point to point to be interpolated; sweep it with more points"
            )
    size, phase_rad = (np.interp(frequencies_hz, own_hz, part) for part in (np.abs(values), phases_rad))
    return size * np.exp(1j * phase_rad)


def swept_reference(source: str | Path, frame_name: str, scenario: Scenario, conventions: Conventions) -> Array | None:
    """The response that one sweep or a folder of them shows, or None if the reference is another kind of capture."""
    path = Path(source).expanduser()
    files = [path] if is_sweep(path) else sweeps_in(path, frame_name, conventions, ())
    columns = [_trace_at(file, _frequencies_hz(scenario), conventions.s_parameter) for file in files]
    return measure_response(np.column_stack(columns)) if files else None


def _only_array(path: Path, role: str) -> Array:
    with open_arrays(path) as arrays:
        names = [name for name in arrays if len(arrays) == 1 or name.lower().endswith("response")]
        names = [name for name in names if name.lower().endswith(role)] or names
        if len(names) != 1:
            raise ValueError(f"it must hold one array, or one called {role}")
        return arrays[names[0]]()


def given_response(source: Any, scenario: Scenario, conventions: Conventions, rows: Array, n_rows: int) -> Array:
    """The receiver's gain on each subcarrier, from a sweep, or from a gain for each of the capture's `n_rows` rows.

    `rows` has the row of each subcarrier.
    """
    if isinstance(source, str | Path):
        if is_sweep(path := Path(source).expanduser()):
            return _trace_at(path, _frequencies_hz(scenario), conventions.s_parameter) * (rows >= 0)
        with blaming(source):
            return given_response(_only_array(path, "frequency_response"), scenario, conventions, rows, n_rows)
    response = checks.complex_array("frequency_response", source).squeeze()
    if response.shape != (n_rows,):
        raise ValueError(
            f"frequency_response has shape {response.shape}; give one gain for each of Y's {n_rows} subcarriers"
        )
    return placed(conventions.signed("frame", response), rows)


def with_ris_response(scenario: Scenario, paths: Sequence[str | Path], s_parameter: str | None = None) -> Scenario:
    """The scenario with `ris_response` from one file, or from one for each of the states +1 and -1."""
    rows: list[Array] = []
    for source in paths:
        with blaming(source):
            if is_sweep(path := Path(source).expanduser()):
                n_points = int(np.clip(scenario.n_subcarriers, 2, _MAX_SURFACE_POINTS))
                rows.append(_trace_at(path, _frequencies_hz(scenario, n_points), s_parameter))
                continue
            gains = np.atleast_2d(checks.complex_array("ris_response", _only_array(path, "ris_response")).squeeze())
            rows += list(gains.T if gains.shape[1:] == (2,) and len(gains) > 2 else gains)
    with blaming(" and ".join(map(str, paths))):
        if len(rows) > 2 or len({row.shape for row in rows}) > 1:
            raise ValueError("ris_response is one row of gains over the band, or two equally long ones for two states")
        return scenario.replace(ris_response=rows[0] if len(rows) == 1 else rows)
