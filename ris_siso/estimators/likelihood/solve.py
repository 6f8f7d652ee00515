"""Stage two: the user's state that best fits the two lines of sight, and all that the scenario declares."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri

from ... import geometry, state
from ...channel import COSINES, CURVATURE, DELAY, SPEED
from ...checks import Array
from ...measurement import Evidence
from ...solver import Values, least_squares, standard
from .survey import FALSE_ALARM

MAX_DISAGREEMENT = float(chdtri(4, FALSE_ALARM))
"""The spherical model measures the range twice and the velocity up to thrice more than it must; noise explains this."""


@dataclass(frozen=True, eq=False)
class Located:
    """The state that fits best. By default there is none."""

    state: Array = field(default_factory=lambda: np.zeros(state.N_STATE))
    covariance: Array = field(default_factory=lambda: np.full((state.N_STATE,) * 2, np.inf))
    solved: bool = False
    disagreement: float = 0.0  # chi-square between the frame's paths and this state's


def first_guess(evidence: Evidence) -> Array | None:
    """A state in closed form: the range from the delays or else from the curvature, if either gives one."""
    scenario, direct, reflected = evidence.scenario, evidence.parameters[:3], evidence.parameters[3:]
    c, direction = scenario.light_speed_m_s, geometry.direction_from_cosines(reflected[COSINES])
    excess_m = c * (reflected[DELAY] - scenario.ris_delay_s - direct[DELAY])
    position_m, solved = geometry.solve_position(scenario, excess_m * evidence.direct_path, direction)
    if not solved and reflected[CURVATURE] > 1e-4 and not evidence.direct_path:
        position_m, solved = scenario.to_global(direction / reflected[CURVATURE]), True
    fastest_m_s = 3 * state.top_speed(scenario)
    radial_m_s = np.array([direct[SPEED], reflected[SPEED]]).clip(-fastest_m_s, fastest_m_s)
    velocity_m_s = np.linalg.lstsq(geometry.toward_anchors(scenario, position_m + 1e-9), radial_m_s, 1e-2)[0]
    guess = np.zeros(state.N_STATE)
    guess[state.VELOCITY] = velocity_m_s * evidence.direct_path
    middle_s = scenario.times_s[-1] / 2 if evidence.channel == "spherical" else 0.0
    guess[state.POSITION] = position_m - guess[state.VELOCITY] * middle_s
    by_ris_m = sum(geometry.distance(scenario.ris_position_m, end_m) for end_m in (position_m, scenario.bs_position_m))
    guess[state.CLOCK] = c * (reflected[DELAY] - scenario.ris_delay_s) - by_ris_m
    return guess if solved else None


def _fit_state(evidence: Evidence, start: Array, oscillator_std_m_s: float) -> Located:
    scenario = evidence.scenario
    unknowns = state.unknowns_of(scenario, state.top_speed(scenario), oscillator_std_m_s)

    def overshoot(values: Values, step: Values) -> float:  # the geometry is nearly linear over a third of the range
        range_m = geometry.distance(unknowns.state(values)[state.POSITION], scenario.ris_position_m)
        return float(3 * np.linalg.norm(step["position"]) / range_m)

    residuals = [evidence.residual(unknowns), *map(standard, unknowns.doubted)]
    best = least_squares(unknowns.nearest(start), residuals, overshoot)
    return Located(unknowns.state(best.values), best.covariance(unknowns.axes), True, float(best.misfits.sum()))


def solve_user(evidence: Evidence, start: Array | None = None) -> Located:
    """The most likely state, with an undeclared offset of the oscillator if the frame calls for one."""
    if start is None and (start := first_guess(evidence)) is None:
        return Located()
    found, needed = _fit_state(evidence, start, evidence.speed_std_m_s), chdtri(1, 10 * FALSE_ALARM)
    if found.disagreement > needed:
        free_m_s = np.hypot(evidence.speed_std_m_s, state.MAX_OSCILLATOR_PPM * state.speed_per_ppm(evidence.scenario))
        if (freed := _fit_state(evidence, start, free_m_s)).disagreement < found.disagreement - needed:
            return freed
    return found
