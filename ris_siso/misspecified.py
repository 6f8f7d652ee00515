"""The error of a narrowband estimator on the wideband channel, without Monte Carlo.

Such an estimator aims at the pseudo-true unknowns, whose narrowband frame is nearest to the true frame.
It scatters about them by the misspecified Cramér-Rao bound, A^-1 B A^-1: B is the narrowband FIM there,
and A the curvature of the misfit.
"""

from dataclasses import dataclass

import numpy as np

from . import geometry
from .bounds import Frames, covariance_bound, frame_derivatives, true_unknowns
from .checks import Array
from .codebooks import Codebook
from .geometry import ChannelParameters
from .rays import line_of_sight
from .scenario import Scenario, User


@dataclass(frozen=True, eq=False)
class MisspecifiedBounds:
    """Local results: they hold above the SNR threshold, while the right peak is found."""

    pseudo_true: ChannelParameters
    bias_m: Array
    """Pseudo-true minus true position. Its length is the error floor."""
    scatter_m: float
    """The root of the trace of the misspecified bound on position."""
    position_m: float
    """Bias and scatter together: the bound on the RMSE."""
    paper_rmse_m: float
    """The same, with the noise that Algorithm 6 adds by summing powers over beams to find a delay."""


def misspecified_bounds(
    scenario: Scenario, codebook: Codebook, user: User, rng: np.random.Generator | None = None
) -> MisspecifiedBounds:
    """Bias and scatter of narrowband maximum likelihood. `rng` draws the path phases as `simulate` does."""
    unknowns = true_unknowns(scenario, user, line_of_sight(scenario, user, rng))
    left, right = frame_derivatives(scenario, codebook, unknowns, "wideband")
    truth = Frames(left, right[10:])

    def slope_and_gram(at: Array) -> tuple[Array, Array]:
        model = frame_derivatives(scenario, codebook, at, "narrowband")
        gram = 2 * model.inner(model)
        return 2 * model.inner(truth)[:10, 0] - gram[:10, 10], gram

    for _ in range(50):  # Gauss-Newton from the truth
        slope, gram = slope_and_gram(unknowns)
        information = gram[:10, :10]
        inverse = covariance_bound(information, np.eye(10))
        if not np.isfinite(inverse).all():
            return _unbounded(unknowns)
        step = inverse @ slope
        energy = (unknowns[8:] @ unknowns[8:]) * information[8, 8] / 2
        if step @ slope < 1e-12 * energy:  # the reflected path's: the direct one would swamp it
            break
        unknowns = unknowns + step

    # The frame is linear in the gains, so differences along the other six unknowns give all of A.
    curvature = information.copy()
    for i, nudge in enumerate(1e-5 * np.sqrt(gram[10, 10] / np.diag(information)[:6])):
        curvature[i] = curvature[:, i] = (slope - slope_and_gram(unknowns + nudge * np.eye(10)[i])[0]) / nudge
    scale = 1 / np.sqrt(np.diag(information))
    inverse = scale[:, None] * np.linalg.inv(curvature * scale * scale[:, None]) * scale
    covariance = inverse @ information @ inverse

    excess_m = (unknowns[1] - unknowns[0]) * scenario.light_speed_m_s
    position_m, solved = geometry.solve_position(scenario, excess_m, geometry.direction(*unknowns[2:4]))
    sensitivity = geometry.position_sensitivity(scenario, position_m)
    if not solved or sensitivity is None:
        return _unbounded(unknowns)
    bias_m = position_m - user.position_m
    scatter_m2 = np.trace(sensitivity[:3] @ covariance[:4, :4] @ sensitivity[:3].T)
    # Summing powers over K beams multiplies the delay's variance by 1 + K / (the path's energy).
    extra_m2 = covariance[1, 1] * len(codebook.beams) / energy * (sensitivity[:3, 1] @ sensitivity[:3, 1])
    mean_square_m2 = bias_m @ bias_m + scatter_m2
    return MisspecifiedBounds(
        ChannelParameters(*unknowns[:6].tolist()),
        bias_m,
        *np.sqrt([scatter_m2, mean_square_m2, mean_square_m2 + extra_m2]).tolist(),
    )


def _unbounded(unknowns: Array) -> MisspecifiedBounds:
    return MisspecifiedBounds(ChannelParameters(*unknowns[:6].tolist()), np.full(3, np.inf), *[np.inf] * 3)
