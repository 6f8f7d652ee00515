"""5G NR: the positioning reference signal's comb, and when symbols start (3GPP TS 38.211)."""

from typing import Any

import numpy as np

from . import checks
from .checks import Array
from .scenario import Scenario

PRS_OFFSETS = {2: (0, 1), 4: (0, 2, 1, 3), 6: (0, 3, 1, 4, 2, 5), 12: (0, 6, 3, 9, 1, 7, 4, 10, 2, 8, 5, 11)}
"""For each comb, the first subcarrier of successive symbols (Table 7.4.1.7.3-1)."""
SYMBOLS_PER_SLOT = 14
_LONGER_PREFIX_S = 16 / 30.72e6


def _symbol_numbers(symbols: Any) -> Array:
    if np.ndim(symbols) == 0:
        symbols = np.arange(checks.count("symbols", symbols))
    numbers = checks.real_array("symbols", symbols, (-1,))
    if (numbers % 1).any() or (numbers < 0).any() or (np.diff(numbers) <= 0).any():
        raise ValueError("symbols must be whole numbers from zero up, in rising order")
    return numbers


def prs_comb(scenario: Scenario, comb: int, offset: int = 0, *, symbols: Any = None) -> Array:
    """(N, L) Booleans for `pilots=`: where a positioning reference signal of comb 2, 4, 6 or 12 lies (7.4.1.7.3).

    `symbols` says which symbols the frame holds, as in `nr_symbol_times`. The comb then starts anew in each slot, at
    the first place that any slot uses. Without it, the comb runs on, which is the same only if each slot gives the
    frame a multiple of `comb` successive symbols. `offset` shifts all symbols by that many subcarriers.
    Multiply by the sequence that was sent, and by sqrt(comb) to keep each symbol's power.
    """
    checks.choice("comb", comb, PRS_OFFSETS)
    places = np.arange(scenario.n_symbols)
    if symbols is not None:
        places = (_symbol_numbers(symbols) % SYMBOLS_PER_SLOT).astype(int)
        if len(places) != scenario.n_symbols:
            raise ValueError(f"symbols has {len(places)} values, but n_symbols is {scenario.n_symbols}")
    first = checks.count("offset", offset, 0) + np.take(PRS_OFFSETS[comb], places - places.min(), mode="wrap")
    return (np.arange(scenario.n_subcarriers)[:, None] - first) % comb == 0


def nr_symbol_times(subcarrier_spacing_hz: float, symbols: Any) -> Array:
    """Times in seconds for `symbol_times_s`, with the normal prefix, which is longer every half millisecond (5.3.1).

    `symbols` is their number, or a list of the ones in use, counted from the start of a subframe at 14 to a slot.
    Each time is that of the prefix's end, where the FFT begins.
    """
    spacing_hz = checks.positive("subcarrier_spacing_hz", subcarrier_spacing_hz)
    checks.choice("subcarrier_spacing_hz in NR", spacing_hz, [15_000 * 2**mu for mu in range(7)])
    indices = _symbol_numbers(symbols)
    return indices * (1 + 144 / 2048) / spacing_hz + indices // (7 * spacing_hz / 15e3) * _LONGER_PREFIX_S
