"""What an estimator returns, and the last step of each: from channel parameters to the user's state."""

from dataclasses import dataclass

import numpy as np

from .. import geometry
from ..checks import Array
from ..geometry import ChannelParameters
from ..scenario import Scenario


@dataclass(frozen=True, eq=False)
class Estimate:
    """The user's state at the start of the frame. Check `reliable` before trusting it."""

    position_m: Array
    clock_bias_s: float
    """In [0, 1 / df): a frame cannot tell biases apart that differ by 1 / df."""
    velocity_m_s: Array
    """Assuming v_z = 0."""
    channel: ChannelParameters
    """The delays, the departure angles and the two radial velocities."""
    reliable: bool
    problems: tuple[str, ...] = ()
    """Why the estimate is not reliable."""
    model: str = "narrowband"
    """The channel model that was fitted. Method "wideband" fits the narrowband one only if that alone fits."""
    position_covariance_m2: Array | None = None
    """From the FIM at the estimate and `noise_variance`. This and the rest come from "wideband" only."""
    clock_bias_std_s: float | None = None
    noise_variance: float | None = None
    """Per sample, in the frame's own units."""
    n_direct_echoes: int | None = None
    n_reflected_echoes: int | None = None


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
    excess_m = c * ((channel.reflected_delay_s - channel.direct_delay_s) % period_s)
    position_m, solved = geometry.solve_position(scenario, 0.0 if missing else excess_m, local_direction)
    problems: tuple[str, ...] = () if solved else (missing or "no position has these delays and this direction",)
    if local_direction[1] < 1e-9:
        problems += ("the direction found does not point in front of the RIS",)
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
