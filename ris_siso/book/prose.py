"""Prose and tables that quote computed numbers."""

from collections.abc import Sequence
from typing import Any, SupportsFloat

import numpy as np
import pandas as pd
from IPython.display import HTML, Markdown, display

from .markup import for_the_web, plain


def say(text: str) -> None:
    """Show Markdown, so that prose can quote what was just computed."""
    display(Markdown(text if for_the_web() else plain(text)))


def show_table(table: pd.DataFrame, digits: int = 3, index: bool = True) -> None:
    html = table.to_html(
        index=index, border=0, na_rep="–", float_format=lambda x: f"{float(f'{x:.{digits}g}'):g}", justify="left"
    )
    display(HTML(f'<div class="book-table">{html}</div>'))


def metres(value_m: SupportsFloat) -> str:
    """A length to two digits, in a unit that suits it."""
    rounded_m = float(f"{float(value_m):.2g}")
    if not np.isfinite(rounded_m):
        return "infinite"
    units = [(1e3, "km"), (1, "m"), (1e-2, "cm"), (1e-4, "mm")]
    name = next((name for least_m, name in units if abs(rounded_m) >= least_m), "µm")
    return f"{rounded_m / {'km': 1e3, 'm': 1, 'cm': 1e-2, 'mm': 1e-3, 'µm': 1e-6}[name]:g}\u00a0{name}"


def span(values: Any, digits: int = 2) -> str:
    """The lowest and highest of some numbers, or one number if they round alike."""
    low, high = (f"{extreme(np.asarray(values)):.{digits}f}" for extreme in (np.nanmin, np.nanmax))
    return low if low == high else f"{low} to {high}"


def change(ratio: SupportsFloat) -> str:
    """What a quantity does when it is multiplied by `ratio`, as the end of a sentence."""
    ratio = float(ratio)
    percent = round(100 * abs(ratio - 1), 0)
    if percent == 0:
        return "changes by less than 1\u00a0%"
    if 0.5 < ratio < 1.995:
        return f"{'grows' if ratio > 1 else 'falls'} by {percent:.0f}\u00a0%"
    factor = ratio if ratio > 1 else 1 / ratio if ratio else np.inf
    return f"{'grows' if ratio > 1 else 'falls'} by a factor of {factor:.{int(factor < 9.95)}f}"


def listed(words: Sequence[str], last: str = " and ") -> str:
    """A list as a sentence has it: "a, b and c"."""
    return last.join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
