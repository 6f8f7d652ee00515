"""The paths that were fitted to a frame, as a user reads them."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from .geometry import wrap

if TYPE_CHECKING:  # both are slow to import, and most fixes need neither
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class FittedPath:
    """One path of a frame. Each `_std` is one standard deviation, which allows for the other paths and for any misfit.

    It is zero for what was held fixed. Rays that the frame cannot tell apart come out as one path, or as a few that
    lie between them.
    """

    kind: str
    """"direct" for a path that misses the RIS, and "reflected" for one by it."""
    line_of_sight: bool
    """Whether it was taken for the straight path of its kind. The others are echoes."""
    delay_s: float
    """At the start of the frame, with the clock bias. A frame gives it only up to `FittedPaths.delay_period_s`."""
    delay_std_s: float
    speed_m_s: float
    """How fast the route gets shorter, or seems to if the oscillator is off."""
    speed_std_m_s: float
    cosine_x: float
    """The x component, in RIS axes, of the direction in which the path leaves the RIS; NaN for a direct path. The
    surface sees only the sum of the directions in and out, so this takes the wave to come straight from the BS. An echo
    may therefore have a value beyond 1. Values that differ by a wavelength over the elements' spacing look the same."""
    cosine_x_std: float
    cosine_z: float
    """Likewise along z."""
    cosine_z_std: float
    gain: complex
    """Its part of one sample, in the frame's own units, at the centre of the band and the middle of the frame. For a
    reflected path, that of one element with the coefficient one. With pilots, that of the strongest pilot."""
    gain_std: float
    snr_db: float
    """Its energy in the whole frame, over the noise in one sample."""


class FittedPaths(tuple[FittedPath, ...]):
    """A tuple of `FittedPath`: the direct paths and then the reflected ones, each in the order of their delays.

    Of the echoes by the RIS, only those are fitted that arrive close enough to disturb its line of sight.
    """

    delay_period_s: float
    """Delays that differ by this look the same: 1 / df, or a part of it if the pilots form a comb."""

    def __new__(cls, paths: Iterable[FittedPath] = (), delay_period_s: float = np.inf) -> "FittedPaths":
        new = super().__new__(cls, paths)
        new.delay_period_s = delay_period_s
        return new

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each path, with the fields of `FittedPath` as columns. A notebook shows this table."""
        import pandas as pd

        return pd.DataFrame(map(asdict, self), columns=[field.name for field in fields(FittedPath)])

    def _repr_html_(self) -> str:
        brief: Callable[[complex], str] = "{:.4g}".format
        return str(self.to_dataframe().to_html(float_format=brief, formatters={"gain": brief}, na_rep="", border=0))

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Each path's strength against its delay after the first line of sight, on these axes or on new ones."""
        if axes is None:
            from matplotlib import pyplot as plt

            axes = plt.subplots(figsize=(7, 3.2), layout="constrained")[1]
        first_s = next((path.delay_s for path in self if path.line_of_sight), 0.0)
        for kind, colour, label in [("direct", "#56B4E9", "Misses the RIS"), ("reflected", "#CC79A7", "By the RIS")]:
            for sight, marker, role in [(True, "o", "line of sight"), (False, ".", "echo")]:
                if own := [path for path in self if (path.kind, path.line_of_sight) == (kind, sight)]:
                    lags_s, stds_s, snrs_db = np.array([(p.delay_s - first_s, p.delay_std_s, p.snr_db) for p in own]).T
                    lags_ns = 1e9 * wrap(lags_s, self.delay_period_s)
                    axes.vlines(lags_ns, 0, snrs_db, colour, linewidth=1)
                    axes.errorbar(lags_ns, snrs_db, None, 1e9 * stds_s, marker, color=colour, label=f"{label}, {role}")
        axes.set(xlabel="Delay after the first line of sight (ns)", ylabel="Energy over noise (dB)", ylim=(0, None))
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        return axes
