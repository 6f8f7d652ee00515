"""Least-squares fits of a sum of paths, with the complex gains solved for at every step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..checks import Array

# Parameters of P paths, (P, D) -> each path's n samples and their D derivatives, (P, 1 + D, n).
Model = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Fit:
    parameters: Array  # (P, D)
    gains: Array  # (P,)
    atoms: Array  # what the model gives at `parameters`
    inverse_gram: Array  # (P, P) of the paths' samples
    residual: Array  # (n,)
    cost: float  # the residual's energy, plus `ridge` times that of each path
    ridge: float

    @property
    def signal(self) -> Array:
        return self.gains @ self.atoms[:, 0]

    @property
    def energies(self) -> Array:
        """Of each path on its own."""
        return (np.abs(self.gains) * np.linalg.norm(self.atoms[:, 0], axis=1)) ** 2

    @property
    def removal_costs(self) -> Array:
        """What the cost would gain without each path, if only the others' gains adapted."""
        return np.abs(self.gains) ** 2 / np.diag(self.inverse_gram).real

    @property
    def jacobian(self) -> Array:
        """(P (D + 2), n) derivatives of the signal: per path, by its parameters and its gain's two parts."""
        values = self.atoms[:, :1]
        parts = [self.gains[:, None, None] * self.atoms[:, 1:], values, 1j * values]
        return np.concatenate(parts, axis=1).reshape(-1, values.shape[2])


def fit_gains(parameters: Array, atoms: Array, data: Array, ridge: float = 0.0) -> Fit:
    """The best gains. A `ridge` keeps two paths from merging with huge gains that cancel."""
    values = atoms[:, 0]
    conjugates = values.conj()
    gram = conjugates @ values.T
    penalty = (ridge + 1e-14) * gram.diagonal().real + 1e-200
    inverse = 1 / (gram + penalty) if len(gram) == 1 else np.linalg.inv(gram + np.diag(penalty))
    gains = inverse @ (conjugates @ data)
    residual = data - gains @ values
    cost = np.vdot(residual, residual).real + penalty @ np.abs(gains) ** 2
    return Fit(parameters, gains, atoms, inverse, residual, float(cost), ridge)


def refine(
    model: Model, data: Array, fit: Fit, cells: Array, limits: Array | None = None, roughly: bool = False
) -> Fit:
    """Levenberg-Marquardt by variable projection, until a step would gain far less than the noise level.

    `cells` (D,) is the resolution of each parameter; no step is longer than half a cell. `limits` (2, D)
    holds the lowest and highest values that the model is valid for. `roughly` stops as soon as a step gains
    little next to what is still unexplained.
    """
    damping, identity = 1e-9, np.eye(fit.parameters.size)
    for _ in range(40):
        slopes = (fit.atoms[:, 1:] * (fit.gains[:, None] * cells)[:, :, None]).reshape(-1, len(data))
        overlap = fit.atoms[:, 0].conj() @ slopes.T
        parts = slopes.view(float)
        hessian = parts @ parts.T - (overlap.conj().T @ fit.inverse_gram @ overlap).real
        gradient = parts @ fit.residual.view(float)
        scaling = identity * (np.abs(hessian.diagonal()) + (1e-12 * abs(hessian.trace()) + 1e-200))
        tolerance = fit.cost * (max(1e-3, 1 / len(data)) if roughly else 1e-3 / len(data))
        while True:
            step = np.linalg.solve(hessian + damping * scaling, gradient)
            if abs(step @ gradient) <= tolerance or damping > 1e4:
                return fit
            step /= max(1.0, 2 * np.abs(step).max())
            parameters = fit.parameters + step.reshape(-1, len(cells)) * cells
            if limits is not None:
                parameters = np.clip(parameters, *limits)
            trial = fit_gains(parameters, model(parameters), data, fit.ridge)
            if trial.cost < fit.cost:
                break
            damping = max(10 * damping, 1e-5)
        gained, fit, damping = fit.cost - trial.cost, trial, max(damping / 10, 1e-9)
        if gained <= tolerance:
            break
    return fit


def fit_paths(
    model: Model,
    data: Array,
    start: Array,
    cells: Array,
    limits: Array | None = None,
    ridge: float = 0.0,
    roughly: bool = False,
) -> Fit:
    """`refine`, from the parameters `start`."""
    start = start if limits is None else np.clip(start, *limits)
    return refine(model, data, fit_gains(start, model(start), data, ridge), cells, limits, roughly)
