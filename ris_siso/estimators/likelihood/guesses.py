"""States in closed form, from which stage two starts."""

from dataclasses import replace

import numpy as np

from ... import geometry, state
from ...channel import COSINES, CURVATURE, DELAY, SPEED
from ...checks import Array
from ...effects import effects
from ...measurement import Evidence
from ...scenario import Prior
from .ranging import LEAST_CURVATURE, OFF_ANCHOR_M, range_by_clock

_FASTEST = 3  # in top speeds: no user is faster, whatever a path seems to do
_IN_LINE = 1e-2  # directions to the BS and the surface that differ by about so little give one part of the velocity


def _first_position(evidence: Evidence) -> Array | None:
    """In closed form. The range comes from the first that gives one: clock, delays, height, curvature."""
    scenario, (direct, reflected) = evidence.scenario, np.split(evidence.parameters, [state.N_DIRECT])
    direction = geometry.direction_from_cosines(reflected[COSINES])
    excess_m = scenario.light_speed_m_s * (reflected[DELAY] - scenario.ris_delay_s - direct[DELAY])
    by_delays_m, solved = geometry.solve_position(scenario, excess_m * evidence.direct_path, direction)
    if scenario.known_clock_bias_s is not None:
        # The delays say better than any prior which of the lengths that look the same is meant.
        near = Prior(by_delays_m) if solved else evidence.prior
        range_m = range_by_clock(scenario, reflected[DELAY], evidence.delay_period_s, near)
        return scenario.to_global(direction * max(range_m, scenario.wavelength_m))
    if evidence.direct_path:
        return by_delays_m if solved else None
    upward = (direction @ scenario.ris_rotation)[2]
    rise_m = 0.0 if scenario.known_height_m is None else scenario.known_height_m - scenario.ris_position_m[2]
    if (curvature := upward / rise_m if rise_m * upward > 0 else reflected[CURVATURE]) > LEAST_CURVATURE:
        return scenario.to_global(direction / curvature)
    return None


def laps(evidence: Evidence) -> list[Evidence]:
    """The evidence with each delay of the reflected path that looks the same, and that the geometry allows.

    Without a direct path, or with a known clock, the range does not come from that delay's lag.
    """
    scenario, (direct_s, reflected_s) = evidence.scenario, evidence.parameters[state.DELAYS]
    spare_s = geometry.longest_excess_delay(scenario) + scenario.ris_delay_s - (reflected_s - direct_s)
    by_lag = evidence.direct_path and scenario.known_clock_bias_s is None
    step = evidence.delay_period_s * np.eye(state.N_STATE)[state.DELAYS[1]]
    later = range(1, int(spare_s / evidence.delay_period_s) + 1) if by_lag else ()
    return [evidence, *(replace(evidence, parameters=evidence.parameters + n * step) for n in later)]


def first_guess(evidence: Evidence) -> Array | None:
    """A state in closed form, if anything gives the range."""
    return None if (position_m := _first_position(evidence)) is None else _guess_at(evidence, position_m)


def any_guess(evidence: Evidence) -> Array:
    """A state that has the frame's direction, as far from the surface as the BS is if nothing gives the range."""
    scenario, direction = evidence.scenario, geometry.direction_from_cosines(evidence.parameters[state.COSINES])
    if (guess := first_guess(evidence)) is None:
        guess = _guess_at(evidence, geometry.solve_position(scenario, 0.0, direction)[0])
    return guess


def _guess_at(evidence: Evidence, position_m: Array) -> Array:
    scenario, (direct, reflected) = evidence.scenario, np.split(evidence.parameters, [state.N_DIRECT])
    fastest_m_s = _FASTEST * state.top_speed(scenario)
    radial_m_s = np.array([direct[SPEED], reflected[SPEED]]).clip(-fastest_m_s, fastest_m_s)
    velocity_m_s = np.linalg.lstsq(geometry.toward_anchors(scenario, position_m + OFF_ANCHOR_M), radial_m_s, _IN_LINE)[
        0
    ]
    guess = np.zeros(state.N_STATE)
    guess[state.VELOCITY] = velocity_m_s * evidence.direct_path
    middle_s = scenario.times_s[-1] / 2 if effects(evidence.channel).curvature else 0.0
    guess[state.POSITION] = position_m - guess[state.VELOCITY] * middle_s
    by_ris_m = sum(geometry.distance(scenario.ris_position_m, end_m) for end_m in (position_m, scenario.bs_position_m))
    guess[state.CLOCK] = scenario.light_speed_m_s * (reflected[DELAY] - scenario.ris_delay_s) - by_ris_m
    return guess
