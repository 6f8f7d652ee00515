"""What an estimator returns, and the last step of each: from channel parameters to the user's state."""

from dataclasses import dataclass, field

import numpy as np

from .. import checks, geometry
from ..checks import Array
from ..geometry import ChannelParameters
from ..measurement import Evidence
from ..paths import FittedPaths
from ..scenario import Prior, Scenario

_WALKING_M_S = 1.5


@dataclass(frozen=True, eq=False)
class Estimate:
    """The user's state at the start of the frame. Check `reliable` before trusting it."""

    position_m: Array
    """(3,), in global axes. Always finite. If the frame gives no range, the point as far from the RIS as the BS stands
    in, unreliably."""
    clock_bias_s: float
    """In [0, 1 / df): a frame cannot tell biases apart that differ by 1 / df."""
    velocity_m_s: Array
    """(3,), in global axes. All three components if the frame shows a curved wavefront. Plane waves give two, so
    then v_z = 0 is assumed. Zero for a user declared at rest."""
    channel: ChannelParameters
    """The delays, the departure angles and the two radial velocities."""
    reliable: bool
    """Whether the frame agrees with the model and the scenario, and determines the position."""
    problems: tuple[str, ...] = ()
    """Why the estimate is not reliable, and what to check. If it names a fact of the scenario that the frame
    contradicts, the estimate was made without that fact. `combine` also names here the estimates that it left out."""
    model: str = "narrowband"
    """The model that was fitted: "spherical", "wideband" or "narrowband". Where the frame cannot tell, the truer."""
    position_covariance_m2: Array | None = None
    """(3, 3), in global axes. From the FIM at the estimate, widened by any misfit and by what the scenario declares
    uncertain. The root of its trace is the expected error. This and the rest are None for the paper's method."""
    clock_bias_std_s: float | None = None
    """The standard deviation of `clock_bias_s`."""
    noise_variance: float | None = None
    """Per sample, in the frame's own units."""
    n_direct_echoes: int | None = None
    """How many further paths were fitted that miss the RIS."""
    n_reflected_echoes: int | None = None
    """How many further paths were fitted that pass by it."""
    velocity_covariance_m2_s2: Array | None = None
    """(3, 3), in global axes. It does not assume v_z = 0. In a direction that the frame does not measure, it allows
    100 m/s."""
    oscillator_ppm: float | None = None
    """The oscillator's offset: zero, unless the scenario declares a doubt or the frame shows one."""
    direct_path: bool | None = None
    """False if no direct path was used, so that the range comes from the wavefront's curvature or from what the
    scenario knows. Either the user is blocked, or it stands among echoes with a known clock and needs none. In that
    case the echoes are not counted."""
    notes: tuple[str, ...] = ()
    """Which subcarriers and symbols were left out, though they have pilots. That does not make it unreliable."""
    paths: FittedPaths | None = field(default=None, repr=False)
    """Every path that was fitted, with its uncertainty. A notebook shows it as a table, and `paths.plot()` draws it."""
    evidence: tuple[Evidence, ...] | None = field(default=None, repr=False)
    """What `combine` takes from each frame behind this estimate. It is empty if the paths cannot be trusted."""

    def prior(
        self,
        scenario: Scenario,
        after_s: float = 0.0,
        *,
        acceleration_m_s2: float = 5.0,
        min_radius_m: float | None = None,
    ) -> Prior:
        """A ball that should hold the user `after_s` after the start of this frame, for aiming the next profiles.

        It moves with the velocity, as far as that was measured; where it was not, the user is taken to be about as fast
        as where it was, and at least to walk. The radius is three expected errors, plus what the acceleration can add.
        It is at least `min_radius_m`, by default 1.5 widths of a beam at the user's range: beams that are all alike say
        nothing of direction. The paper's method reports no errors, so it gets only the last two.
        """
        if not isinstance(scenario, Scenario):
            raise ValueError("the first argument is the Scenario, as in estimate.prior(scenario, after_s=0.1)")
        after_s = checks.positive("after_s", after_s, or_zero=True)
        swerve_m = checks.positive("acceleration_m_s2", acceleration_m_s2, or_zero=True) * after_s**2 / 2
        if not self.reliable:
            causes = "".join(f" ({problem})" for problem in self.problems[:1])
            raise ValueError(f"an unreliable estimate gives no prior{causes}; go back to random profiles")
        velocity_m_s, error_m = self.velocity_m_s, 0.0
        if self.position_covariance_m2 is not None:
            error_m += np.sqrt(self.position_covariance_m2.trace())
        if self.velocity_covariance_m2_s2 is not None:
            variances, axes = np.linalg.eigh(self.velocity_covariance_m2_s2)
            variances, parts_m_s = np.maximum(variances, 0), axes.T @ velocity_m_s
            usual_m2_s2 = max(parts_m_s**2 @ (parts_m_s**2 > 9 * variances), _WALKING_M_S**2)
            trust = usual_m2_s2 / (usual_m2_s2 + variances)
            velocity_m_s = axes @ (trust * parts_m_s)
            error_m += after_s * np.sqrt(trust @ variances)  # the two errors may be correlated, so they add in full
        centre_m = self.position_m + after_s * velocity_m_s
        if min_radius_m is None:
            beam_rad = scenario.wavelength_m / min(scenario.sides_m)
            min_radius_m = 1.5 * beam_rad * geometry.distance(centre_m, scenario.ris_position_m)
        return Prior(centre_m, max(3 * error_m + swerve_m, checks.positive("min_radius_m", min_radius_m)))


def position_estimate(
    scenario: Scenario, channel: ChannelParameters, delay_period_s: float | None = None, missing: str = ""
) -> Estimate:
    """Algorithm 7 in closed form, then the clock bias and the velocity.

    Delays are known modulo `delay_period_s` (by default 1 / df), so their difference is taken modulo it too.
    If a path is `missing`, as that text says, the delays mean nothing and are treated as having no solution.
    """
    period_s = delay_period_s or 1 / scenario.subcarrier_spacing_hz
    c = scenario.light_speed_m_s
    local_direction = geometry.direction(channel.azimuth_rad, channel.elevation_rad)
    excess_m = c * ((channel.reflected_delay_s - scenario.ris_delay_s - channel.direct_delay_s) % period_s)
    position_m, solved = geometry.solve_position(scenario, 0.0 if missing else excess_m, local_direction)
    problems: tuple[str, ...] = (
        ()
        if solved
        else (missing or "no position has these delays and this direction; check both positions and ris_rotation",)
    )
    if local_direction[1] < 1e-9:
        problems += (
            "the direction found does not point in front of the RIS; check ris_rotation and element_spacing_m",
        )
    if not np.any(position_m != scenario.bs_position_m):  # the stand-in for no solution can fall on the BS
        position_m = position_m + 1e-9
    speeds_m_s = channel.direct_speed_m_s, channel.reflected_speed_m_s
    return Estimate(
        position_m,
        (channel.direct_delay_s - geometry.distance(position_m, scenario.bs_position_m) / c) % period_s,
        geometry.horizontal_velocity(scenario, position_m, speeds_m_s),
        channel._replace(
            direct_delay_s=channel.direct_delay_s % period_s, reflected_delay_s=channel.reflected_delay_s % period_s
        ),
        not problems,
        problems,
    )
