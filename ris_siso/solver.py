"""Least squares over named unknowns: the one solver behind `locate`, `combine` and `calibrate`.

A measurement, a known fact and a declared doubt are each one residual function. A new kind of knowledge is a new such
function, and the solver stays as it is.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .checks import Array
from .state import covariance_from_root, cut, side_by_side

Values = Mapping[str, Array]
"""A vector for each unknown's name."""
Residual = Callable[[Values], tuple[Array, Values]]
"""The values -> misfits in standard deviations, and their (misfits, length) derivatives by each name that matters."""

_MAX_STEPS = 20  # from a start in closed form, three are usual
_SETTLED = 1e-2  # a step that changes the chi-square by less moves no unknown by over a tenth of its deviation


def standard(name: str) -> Residual:
    """The doubt of an unknown that is counted in standard deviations from what was declared."""
    return lambda values: (values[name], {name: np.eye(len(values[name]))})


def scaled(residual: Residual, weight: float) -> Residual:
    """The same, with its standard deviations divided by `weight`."""

    def misfits(values: Values) -> tuple[Array, Values]:
        own, slopes = residual(values)
        return weight * own, {name: weight * slope for name, slope in slopes.items()}

    return misfits


@dataclass(frozen=True, eq=False)
class Optimum:
    values: Values
    misfits: Array  # the chi-square of each residual function
    root: Array  # of the information, with the unknowns in the order of `values`

    def covariance(self, sensitivities: Values) -> Array:
        """Of the sum of these matrices times their unknowns. Infinite for what the information's rank leaves open."""
        return covariance_from_root(self.root, side_by_side(sensitivities, self.values))


def least_squares(
    start: Values, residuals: Sequence[Residual], overshoot: Callable[[Values, Values], float] | None = None
) -> Optimum:
    """The values with the least sum of squared residuals, by Gauss-Newton. What nothing determines stays at `start`.

    `overshoot(values, step)` says how many times too long a step is for the residuals to be nearly linear over it.
    """
    values, lengths = dict(start), {name: len(own) for name, own in start.items()}
    for _ in range(_MAX_STEPS):
        parts, slopes = zip(*(residual(values) for residual in residuals), strict=True)
        root, misfits = np.vstack([side_by_side(own, values) for own in slopes]), np.concatenate(parts)
        norms = np.linalg.norm(root, axis=0) + 1e-150
        whole = -np.linalg.lstsq(root / norms, misfits, 1e-10)[0] / norms
        step, change = cut(whole, lengths), root @ whole
        shortened_by = max(1.0, overshoot(values, step)) if overshoot else 1.0
        values = {name: own + step[name] / shortened_by for name, own in values.items()}
        if change @ change < _SETTLED:
            misfits = misfits + change
            break
    each = np.split(misfits, np.cumsum([len(part) for part in parts])[:-1])
    return Optimum(values, np.array([part @ part for part in each]), root)
