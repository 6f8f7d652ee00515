"""Rows at stated frequencies, as subcarriers of one even grid."""

import numpy as np

from ..checks import Array
from ..scenario import Scenario
from .scenario_files import MAX_ENTRIES

SLACK = 0.01
"""The share of a step by which a frequency may be off, as it is when printed with few digits."""
MAX_SUBCARRIERS_PER_ROW = 64
"""No pilots are sparser than that, and a few rows must not ask for a huge frame."""


def placed(values: Array, rows: Array) -> Array:
    """The file's row for each subcarrier, and zeros where `rows` has -1."""
    if np.array_equal(rows, np.arange(len(values))):
        return values
    result = values[rows]
    result[rows < 0] = 0
    return result


def lattice(frequencies_hz: Array, scenario: Scenario, n_stated: int | None) -> tuple[Array, float]:
    """For each subcarrier, the first row that has its frequency, or -1; and the centre of that grid.

    The grid has the scenario's spacing, and reaches as far below the carrier as above. Frequencies may be counted from
    the carrier. `n_stated` is the scenario's number of subcarriers, if it gives one.
    """
    n_rows, step_hz, carrier_hz = scenario.n_subcarriers, scenario.subcarrier_spacing_hz, scenario.carrier_hz
    if frequencies_hz.shape != (n_rows,) or frequencies_hz.imag.any():
        raise ValueError(
            f"frequency_hz must give one real frequency for each of Y's {n_rows} rows, not have shape "
            f'{frequencies_hz.shape}; if it means something else, add --frequency-hz-var ""'
        )
    given_hz, slack = frequencies_hz.real.astype(float), SLACK + np.spacing(np.abs(frequencies_hz).max()) / step_hz
    low_hz, high_hz = given_hz.min(), given_hz.max()
    centre_hz = 0.0 if low_hz < 0 < high_hz else carrier_hz
    if not low_hz - step_hz <= centre_hz <= high_hz + step_hz or high_hz - low_hz < step_hz:
        raise ValueError(
            f"frequency_hz runs from {low_hz:.12g} to {high_hz:.12g}, which is no band around carrier_hz = "
            f"{carrier_hz:.12g}; give both in hertz, with the carrier within the band"
        )
    if slack > 0.25:
        raise ValueError("frequency_hz has too few digits to tell the subcarriers apart; save it in double precision")
    places = (given_hz - centre_hz) / step_hz
    n_needed = 2 * np.abs(places).max() + 1
    if max(n_needed, n_stated or 0) > min(MAX_SUBCARRIERS_PER_ROW * n_rows, MAX_ENTRIES / scenario.n_symbols):
        raise ValueError(
            f"frequency_hz spreads {n_rows} rows over {max(n_needed, n_stated or 0):.0f} subcarriers, beyond the limit "
            f"of {MAX_SUBCARRIERS_PER_ROW} for each row and {MAX_ENTRIES:,} numbers; check subcarrier_spacing_hz"
        )
    fraction = np.angle(np.exp(2j * np.pi * places).sum()) / (2 * np.pi)
    steps = np.rint(places - fraction)
    fraction = np.median(places - steps)
    if (errors := np.abs(places - fraction - steps)).max() > slack:
        raise ValueError(
            f"frequency_hz is on no even grid of subcarrier_spacing_hz = {step_hz:.12g}: row {errors.argmax()}, at "
            f"{given_hz[errors.argmax()]:.12g} Hz, is {errors.max():.2g} of a step off, and the rows are typically "
            f"{np.median(np.diff(np.unique(given_hz))):.12g} Hz apart; correct the spacing, or leave out such rows"
        )
    half = round(2 * fraction) / 2  # the carrier lies on a subcarrier, or between two
    n_subcarriers = round(2 * np.abs(steps + half).max()) + 1
    if n_stated is not None and n_stated != n_rows:
        if n_stated + 1 < n_subcarriers:
            raise ValueError(
                f"frequency_hz needs {n_subcarriers} subcarriers around carrier_hz, but n_subcarriers is {n_stated}; "
                "correct one of them, or leave n_subcarriers out"
            )
        n_subcarriers = n_stated + (n_stated - n_subcarriers) % 2
    subcarriers, first = np.unique(np.rint(steps + half + (n_subcarriers - 1) / 2).astype(int), return_index=True)
    rows = np.full(n_subcarriers, -1)
    rows[subcarriers] = first
    return rows, carrier_hz + float((fraction - half) * step_hz * (abs(fraction - half) > slack))
