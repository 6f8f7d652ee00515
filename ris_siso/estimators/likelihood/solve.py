"""Stage two: the user's state that best fits the two lines of sight, and all that the scenario declares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import combinations

import numpy as np
from scipy.special import chdtri

from ... import geometry, state
from ...channel import COSINES, CURVATURE, DELAY, SPEED
from ...checks import Array
from ...measurement import Evidence, Measurement
from ...scenario import Prior, Scenario
from ...solver import Values, least_squares, standard
from .ranging import range_by_clock
from .survey import FALSE_ALARM, threshold

_N_SPARE = 4
MAX_DISAGREEMENT = float(chdtri(_N_SPARE, FALSE_ALARM))
"""The spherical model measures the range twice and the velocity up to thrice more than it must; noise explains this."""

FACTS = {"at_rest": (False, 3), "known_clock_bias_s": (None, 2), "known_height_m": (None, 1)}
"""For each fact, its value when nothing is known, and how many unknowns it fixes: a clock fixes the oscillator too."""
_CLOCK_PRICE = float(chdtri(2, 0.01))  # of chi-square: what its two unknowns gain by chance


@dataclass(frozen=True, eq=False)
class Located:
    """The state that fits best. By default there is none."""

    state: Array = field(default_factory=lambda: np.zeros(state.N_STATE))
    spread: Callable[[], Array] | None = None  # the covariance, for the few states of which it is wanted
    solved: bool = False
    disagreement: float = 0.0  # chi-square between the frame's paths and this state's
    agrees: bool = True  # whether noise explains that
    contradicted: tuple[str, ...] = ()  # the `FACTS` that this state had to do without

    @cached_property
    def covariance(self) -> Array:
        return self.spread() if self.spread else np.full((state.N_STATE,) * 2, np.inf)


def without_facts(scenario: Scenario, names: tuple[str, ...]) -> Scenario:
    return scenario.replace(**{name: FACTS[name][0] for name in names}) if names else scenario


def _first_position(evidence: Evidence) -> Array | None:
    """In closed form. The range comes from the first that gives one: clock, delays, height, curvature."""
    scenario, direct, reflected = evidence.scenario, evidence.parameters[:3], evidence.parameters[3:]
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
    if (curvature := upward / rise_m if rise_m * upward > 0 else reflected[CURVATURE]) > 1e-4:  # within 10 km
        return scenario.to_global(direction / curvature)
    return None


def first_guess(evidence: Evidence) -> Array | None:
    """A state in closed form, if anything gives the range."""
    return None if (position_m := _first_position(evidence)) is None else _guess_at(evidence, position_m)


def any_guess(evidence: Evidence) -> Array:
    """A state that has the frame's direction, as far from the surface as the BS is if nothing gives the range."""
    scenario, direction = evidence.scenario, geometry.direction_from_cosines(evidence.parameters[3:][COSINES])
    if (guess := first_guess(evidence)) is None:
        guess = _guess_at(evidence, geometry.solve_position(scenario, 0.0, direction)[0])
    return guess


def _guess_at(evidence: Evidence, position_m: Array) -> Array:
    scenario, direct, reflected = evidence.scenario, evidence.parameters[:3], evidence.parameters[3:]
    fastest_m_s = 3 * state.top_speed(scenario)
    radial_m_s = np.array([direct[SPEED], reflected[SPEED]]).clip(-fastest_m_s, fastest_m_s)
    velocity_m_s = np.linalg.lstsq(geometry.toward_anchors(scenario, position_m + 1e-9), radial_m_s, 1e-2)[0]
    guess = np.zeros(state.N_STATE)
    guess[state.VELOCITY] = velocity_m_s * evidence.direct_path
    middle_s = scenario.times_s[-1] / 2 if evidence.channel == "spherical" else 0.0
    guess[state.POSITION] = position_m - guess[state.VELOCITY] * middle_s
    by_ris_m = sum(geometry.distance(scenario.ris_position_m, end_m) for end_m in (position_m, scenario.bs_position_m))
    guess[state.CLOCK] = scenario.light_speed_m_s * (reflected[DELAY] - scenario.ris_delay_s) - by_ris_m
    return guess


def overshoot_of(frames: Sequence[tuple[Scenario, state.Unknowns]]) -> Callable[[Values, Values], float]:
    """For `least_squares`: in each frame the geometry is nearly linear over a third of the range."""

    def overshoot(values: Values, step: Values) -> float:
        return 3 * max(
            geometry.distance(unknowns.known[state.POSITION], unknowns.state(step)[state.POSITION])
            / geometry.distance(unknowns.state(values)[state.POSITION], scenario.ris_position_m)
            for scenario, unknowns in frames
        )

    return overshoot


def _fit_state(evidence: Evidence, start: Array, oscillator_std_m_s: float) -> Located:
    scenario = evidence.scenario
    # An unknown clock takes up a common delay anyway.
    clock_std_m = 0.0 if scenario.known_clock_bias_s is None else scenario.light_speed_m_s * evidence.delay_std_s
    unknowns = state.unknowns_of(scenario, state.top_speed(scenario), clock_std_m, float(oscillator_std_m_s))
    residuals = [evidence.residual(unknowns), *map(standard, unknowns.doubted)]
    best = least_squares(unknowns.nearest(start), residuals, overshoot_of([(scenario, unknowns)]))
    return Located(
        unknowns.state(best.values), partial(best.covariance, unknowns.axes), True, float(best.misfits.sum())
    )


def _most_plausible(evidence: Evidence, start: Array | None) -> Located:
    """With an undeclared offset of the oscillator if the frame calls for one, and no known clock forbids it."""
    if start is None and (start := first_guess(evidence)) is None:
        return Located()
    scenario = evidence.scenario
    found, needed = _fit_state(evidence, start, evidence.speed_std_m_s), chdtri(1, 10 * FALSE_ALARM)
    if found.disagreement > needed and scenario.known_clock_bias_s is None:
        free_m_s = np.hypot(evidence.speed_std_m_s, state.MAX_OSCILLATOR_PPM * state.speed_per_ppm(scenario))
        if (freed := _fit_state(evidence, start, free_m_s)).disagreement < found.disagreement - needed:
            found = freed
    n_spare = _N_SPARE * (evidence.channel == "spherical") + sum(FACTS[name][1] for name in scenario.facts)
    return replace(found, agrees=not n_spare or found.disagreement <= chdtri(n_spare, FALSE_ALARM))


def solve_user(evidence: Evidence, start: Array | None = None) -> Located:
    """The most likely state. If it disagrees with the frame, one without the fewest facts that are to blame."""
    found, facts = _most_plausible(evidence, start), evidence.scenario.facts
    for n_dropped in range(0 if found.solved and found.agrees else len(facts)):
        cures = []
        for names in combinations(facts, n_dropped + 1):
            other = _most_plausible(replace(evidence, scenario=without_facts(evidence.scenario, names)), None)
            if other.solved and other.agrees:
                cures.append(replace(other, contradicted=names))
        if cures:  # a free clock can stand in for almost any other fault, so it is blamed last
            return min(
                cures, key=lambda cure: cure.disagreement + _CLOCK_PRICE * ("known_clock_bias_s" in cure.contradicted)
            )
    return found


def solve_lobes(measured: Measurement) -> tuple[Measurement, Located]:
    """The best of a measurement and its rivals, with its lead over the next.

    Disagreeing with the geometry counts against a lobe, but only so far: a wrong fact must not hide a clear path.
    """
    lobes = [measured, *measured.rivals]
    solutions = [solve_user(lobe.evidence) for lobe in lobes]
    misfits = [own.disagreement / 2 if own.solved and not own.contradicted else np.inf for own in solutions]
    costs = np.minimum(misfits, threshold(1)) + [lobe.cost for lobe in lobes]
    best = int(costs.argmin())
    lead = np.delete(costs - costs[best], best).min(initial=measured.direction_lead)
    return replace(lobes[best], direction_lead=float(lead)), solutions[best]


def rests_on_clock(measured: Measurement, located: Located) -> bool:
    """Whether most of the position's variance is the doubt of the known clock, with no direct path to lessen it."""
    evidence = measured.evidence
    if evidence.direct_path or not (evidence.scenario.known_clock_std_s and located.solved):
        return False
    exact = solve_user(replace(evidence, scenario=evidence.scenario.replace(known_clock_std_s=0)), located.state)
    return bool(located.covariance[:3, :3].trace() > 2 * exact.covariance[:3, :3].trace())
