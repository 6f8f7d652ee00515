"""Where a reflected path puts the user, given the direct path or what the scenario knows. It narrows the searches."""

from dataclasses import dataclass

import numpy as np

from ... import geometry
from ...channel import COSINES, DELAY
from ...checks import Array
from ...codebooks import Codebook
from ...scenario import Prior, Scenario
from ..candidates import allowed, beamwidths
from ..observation import Observation
from .model import with_cosines
from .tuning import FEASIBLE

LEAST_CURVATURE = 1e-4
"""Per metre. Beyond 10 km a wave is plane."""
OFF_ANCHOR_M = 1e-9
"""Added to a guess, which may be the very place of the BS or the surface, where there is no direction."""
_LEAST_LENGTH_M = 1e-3  # a peak of noise can give a length of zero or less
_ROUGH_ANGLE = 0.25  # of a beamwidth: how far a grid's peak may be off
_ROUGH_RANGE = 0.2  # the share by which a range may be off before anything is fitted
_N_SCANNED = 201  # cosines along a blind axis, between which the height is close to linear


def range_by_clock(scenario: Scenario, delay_s: float, period_s: float, prior: Prior | None) -> float:
    """From the surface to the user, if the clock is known. Delays repeat, so it is the one nearest to the prior's, or
    else the shortest."""
    assert scenario.known_clock_bias_s is not None
    c, ris_m = scenario.light_speed_m_s, scenario.ris_position_m
    length_m = c * (delay_s - scenario.ris_delay_s - scenario.known_clock_bias_s)
    middle_m = max(c * period_s / 2, geometry.distance(prior.centre_m, ris_m) if prior else 0.0)
    range_m = length_m - geometry.distance(scenario.bs_position_m, ris_m)
    return float(middle_m + geometry.wrap(range_m - middle_m, c * period_s))


@dataclass(frozen=True, eq=False)
class Ranging:
    observation: Observation
    codebook: Codebook
    direct_delay_s: float | None  # None if there is no direct path to go by

    @property
    def gives_range(self) -> bool:
        return self.direct_delay_s is not None or self.observation.scenario.known_clock_bias_s is not None

    def after_direct(self, delay_s: float) -> float:
        """Of the delays that look like this one, the first that is not clearly ahead of the direct path."""
        scenario, period_s = self.observation.scenario, self.observation.delay_period_s
        if self.direct_delay_s is None:
            return delay_s
        earliest_s = self.direct_delay_s + scenario.ris_delay_s - 1 / scenario.bandwidth_hz
        return earliest_s + (delay_s - earliest_s) % period_s

    def curvature(self, delay_s: float, cosines: Array) -> Array:
        """1 / range of the points in these (..., 2) directions that have this delay; zero if nothing says."""
        scenario = self.observation.scenario
        if not self.gives_range:
            return np.zeros(cosines.shape[:-1])
        if self.direct_delay_s is None:
            range_m = range_by_clock(scenario, delay_s, self.observation.delay_period_s, self.codebook.prior)
            return np.full(cosines.shape[:-1], 1 / max(range_m, _LEAST_LENGTH_M))
        bs_m = scenario.to_local(scenario.bs_position_m)  # as in `geometry.solve_position`
        excess_m = max(
            (delay_s - scenario.ris_delay_s - self.direct_delay_s) * scenario.light_speed_m_s, _LEAST_LENGTH_M
        )
        along_m = cosines @ bs_m[::2] + bs_m[1] * np.sqrt(np.maximum(1 - np.sum(cosines**2, axis=-1), 0))
        length_m = np.linalg.norm(bs_m)
        return 2 * (along_m + length_m - excess_m) / (excess_m * max(2 * length_m - excess_m, _LEAST_LENGTH_M))

    def may_hold(self, delays_s: Array) -> Array:
        """Which delays a reflected path can have, give or take a cell and the declared doubts."""
        scenario, prior, period_s = self.observation.scenario, self.codebook.prior, self.observation.delay_period_s
        if self.direct_delay_s is not None:
            half_s = geometry.longest_excess_delay(scenario) / 2
            middle_s = self.direct_delay_s + half_s
        elif scenario.known_clock_bias_s is not None and prior is not None:
            by_ris_m = sum(
                geometry.distance(scenario.ris_position_m, m) for m in (prior.centre_m, scenario.bs_position_m)
            )
            middle_s = scenario.known_clock_bias_s + by_ris_m / scenario.light_speed_m_s
            half_s = prior.radius_m / scenario.light_speed_m_s + FEASIBLE * scenario.known_clock_std_s
        else:
            return np.ones(len(delays_s), bool)
        slack_s = 1 / scenario.bandwidth_hz + FEASIBLE * scenario.ris_delay_std_s
        return np.abs(geometry.wrap(delays_s - scenario.ris_delay_s - middle_s, period_s)) < half_s + slack_s

    def height_misfit(self, delay_s: float, cosines: Array) -> Array:
        """How far those points lie above the known height, in what a search can tell. Zero if it is not known."""
        scenario = self.observation.scenario
        if scenario.known_height_m is None or not self.gives_range:
            return np.zeros(cosines.shape[:-1])
        ranges_m = 1 / np.maximum(self.curvature(delay_s, cosines), LEAST_CURVATURE)
        x, z = np.moveaxis(cosines, -1, 0)
        upward = np.stack([x, np.sqrt(np.maximum(1 - x * x - z * z, 0)), z], -1) @ np.array(scenario.ris_rotation)[:, 2]
        angle_rad = beamwidths(scenario).max() * _ROUGH_ANGLE + 2 * np.radians(scenario.ris_rotation_std_deg)
        spread_m = ranges_m * np.hypot(angle_rad, _ROUGH_RANGE * upward)
        spread_m += scenario.known_height_std_m + scenario.ris_position_std_m
        return (scenario.ris_position_m[2] + ranges_m * upward - scenario.known_height_m) / spread_m

    def aimed(self, path: Array) -> list[Array]:
        """The path with each cosine that puts the user at the known height, along an axis to which the profiles are
        blind. The path as it is, if there is no such axis or cosine."""
        blind, scenario = np.array(self.codebook.blind_axes), self.observation.scenario
        cosines = np.where(blind, np.linspace(-1, 1, _N_SCANNED)[:, None], path[COSINES])
        if scenario.known_height_m is None or blind.sum() != 1:
            return [path]
        cosines = cosines[allowed(scenario, self.codebook, cosines, beamwidths(scenario) / 2)]
        misfits = self.height_misfit(path[DELAY], cosines)
        crossings = np.flatnonzero((misfits[:-1] < 0) != (misfits[1:] < 0))
        shares = misfits[crossings] / (misfits[crossings] - misfits[crossings + 1])
        roots = cosines[crossings] + shares[:, None] * np.diff(cosines, axis=0)[crossings]
        return [with_cosines(path, root) for root in roots] or [path]
