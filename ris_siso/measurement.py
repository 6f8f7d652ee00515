"""What stage one of our estimator finds in a frame, and hands on to the solver."""

from dataclasses import dataclass, replace

import numpy as np

from . import state
from .checks import Array
from .codebooks import Codebook
from .paths import FittedPaths
from .scenario import Prior, Scenario
from .solver import Residual, Values


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a frame says of the 15 `state.line_of_sight_parameters` at its middle, all else marginalized.

    Twice the negative log-likelihood of other values is ``|root (values - parameters) - pull|^2``, up to a constant.
    """

    scenario: Scenario
    channel: str
    parameters: Array
    root: Array
    pull: Array
    direct_path: bool
    delay_period_s: float  # delays that differ by this look the same
    prior: Prior | None = None  # it says which of them is meant
    speed_std_m_s: float = 0.0  # of a speed common to both paths, which the frame's reference has taken out
    delay_std_s: float = 0.0  # likewise
    misfit_shares: tuple[float, ...] = (0.0, 0.0)  # of each path's variance: what is no noise, and would come again
    confirmed: bool = True  # false if the frame alone leaves open whether the reflected path is the right one
    start_s: float = 0.0  # when the frame began, if it is one of several

    def offsets(self, values: Array) -> Array:
        """From `parameters` to these values, by the nearest of the delays that look the same."""
        offsets = values - self.parameters
        offsets[state.DELAYS] -= self.delay_period_s * np.round(offsets[state.DELAYS] / self.delay_period_s)
        return offsets

    def loosened(self, along: Array, std: float) -> "Evidence":
        """If the parameters also had an error of their own, of this size along this (15,) direction."""
        seen = self.root @ along
        size = np.linalg.norm(seen) + 1e-150
        kept = np.eye(len(seen)) - (1 - 1 / np.hypot(1, std * size)) * np.outer(seen / size, seen / size)
        return replace(self, root=kept @ self.root, pull=kept @ self.pull)

    def widened(self, direct: float, reflected: float) -> "Evidence":
        """With the variances of each path's parameters multiplied by these."""
        norms, weights = np.linalg.norm(self.root, axis=0) + 1e-150, np.repeat([direct, reflected], [3, 12]) ** -0.5
        step = np.linalg.lstsq(self.root / norms, self.pull, 1e-7)[0] / norms
        return replace(self, root=self.root * weights, pull=self.root @ (weights * step))

    def residual(self, unknowns: state.Unknowns) -> Residual:
        """The frame as a measurement of these unknowns."""
        axes, middle_s = unknowns.all_axes, self.scenario.times_s[-1] / 2

        def misfits(values: Values) -> tuple[Array, Values]:
            parameters, slopes = state.linearize(self.scenario, unknowns.state(values), axes, self.channel, middle_s)
            return self.root @ self.offsets(parameters) - self.pull, unknowns.by_name(self.root @ slopes)

        return misfits


@dataclass(frozen=True, eq=False)
class Measurement:
    """The paths of one frame, and how far they can be trusted."""

    evidence: Evidence
    """The two lines of sight, with their uncertainty."""
    codebook: Codebook
    paths: FittedPaths
    """Every path that was fitted."""
    noise_variance: float
    """Per sample, in the frame's own units."""
    detected: bool
    """Whether the reflected line of sight is more than a peak of noise."""
    direct_path: bool
    """Likewise for the direct one."""
    fits_direct: bool
    """Whether the model explains the frame around the direct line of sight, or there is none."""
    fits_reflected: bool
    """Likewise around the reflected one."""
    direction_lead: float = np.inf
    """By how much the best other direction fits worse, as a logarithm of the likelihood."""
    shows_curvature: bool = False
    """Whether the spherical model beyond any doubt beats plane waves."""
    drifts: bool = False
    """Whether what was dropped as steady changes during the frame."""
    cost: float = 0.0
    """The negative log-likelihood, up to a constant that it shares with its rivals."""
    rivals: tuple["Measurement", ...] = ()
    """The same frame with the user in other directions that fit nearly as well. Stage two may know better."""
