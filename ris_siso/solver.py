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


def _linearized(residuals: Sequence[Residual], values: Values) -> tuple[Sequence[Array], Array]:
    parts, slopes = zip(*(residual(values) for residual in residuals), strict=True)
    return parts, np.vstack([side_by_side(own, values) for own in slopes])


def _mimicking(root: Array, wanted: Array) -> Array:
    """The step that comes closest to having this effect on the misfits, or one for each column."""
    norms = np.linalg.norm(root, axis=0) + 1e-150
    return (np.linalg.lstsq(root / norms, wanted, 1e-10)[0].T / norms).T


def least_squares(
    start: Values, residuals: Sequence[Residual], overshoot: Callable[[Values, Values], float] | None = None
) -> Optimum:
    """The values with the least sum of squared residuals, by Gauss-Newton. What nothing determines stays at `start`.

    `overshoot(values, step)` says how many times too long a step is for the residuals to be nearly linear over it.
    """
    values, lengths = dict(start), {name: len(own) for name, own in start.items()}
    before, caution = np.inf, 0.5
    for _ in range(_MAX_STEPS):
        parts, root = _linearized(residuals, values)
        whole = -_mimicking(root, misfits := np.concatenate(parts))
        step, change = cut(whole, lengths), root @ whole
        # One step may climb the side of a curved valley. If more do, they swing across it, and are halved each time.
        caution, before = caution * (2 if misfits @ misfits > before else 1), misfits @ misfits
        shortened_by = max(1.0, caution, overshoot(values, step) if overshoot else 1.0)
        values = {name: own + step[name] / shortened_by for name, own in values.items()}
        if change @ change < _SETTLED:
            misfits = misfits + change
            break
    each = np.split(misfits, np.cumsum([len(part) for part in parts])[:-1])
    return Optimum(values, np.array([part @ part for part in each]), root)


def eliminating(start: Values, residuals: Sequence[Residual]) -> Residual:
    """These residuals as one, for one run of `least_squares`. The unknowns of `start` are private, and follow the rest.

    Frames that each have unknowns of their own then cost in proportion to their number, and not to its cube.
    """
    lengths, own = {name: len(value) for name, value in start.items()}, np.hstack([[], *start.values()])
    line: Array | None = None  # the private values, as a linear function of the shared ones and 1

    def misfits(shared: Values) -> tuple[Array, Values]:
        nonlocal own, line
        at = np.hstack([*shared.values(), 1])
        own = own if line is None else line @ at
        parts, root = _linearized(residuals, {**cut(own, lengths), **shared})
        by_own, rest = np.hsplit(np.column_stack([root, np.concatenate(parts)]), [len(own)])
        line = -_mimicking(by_own, rest)
        rest = rest + by_own @ line
        line[:, -1] += own - line[:, :-1] @ at[:-1]
        return rest[:, -1], cut(rest, {name: len(value) for name, value in shared.items()})

    return misfits
