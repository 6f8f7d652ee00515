"""Stage two: the user's state that best fits the two lines of sight, and all that the scenario declares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import combinations

import numpy as np
from scipy.special import chdtri, logsumexp

from ... import geometry, state
from ...checks import Array
from ...effects import effects
from ...measurement import Evidence, Measurement
from ...scenario import Prior, Scenario
from ...solver import Values, least_squares, standard
from .guesses import first_guess, laps
from .tuning import (
    CLOCK_PRICE,
    FALSE_ALARM,
    IMPLAUSIBLE,
    LINEAR_SHARE,
    N_SPARE,
    OSCILLATOR_PRICE,
    WRONG,
    WRONG_CHI_SQUARE,
)

FACTS = {"at_rest": (False, 3), "known_clock_bias_s": (None, 2), "known_height_m": (None, 1)}
"""For each fact, its value when nothing is known, and how many unknowns it fixes: a clock fixes the oscillator too."""


@dataclass(frozen=True, eq=False)
class Located:
    """The state that fits best. By default there is none."""

    state: Array = field(default_factory=lambda: np.zeros(state.N_STATE))
    spread: Callable[[], Array] | None = None  # the covariance, for the few states of which it is wanted
    solved: bool = False
    disagreement: float = 0.0  # chi-square between the frame's paths and this state's
    agrees: bool = True  # whether noise explains that
    contradicted: tuple[str, ...] = ()  # the `FACTS` that this state had to do without
    range_lead: float = np.inf  # by how much any other range that has the same delays fits worse

    @cached_property
    def covariance(self) -> Array:
        return self.spread() if self.spread else np.full((state.N_STATE,) * 2, np.inf)

    @property
    def expected_m(self) -> float:
        return float(np.sqrt(self.covariance[state.POSITION, state.POSITION].trace()))


def without_facts(scenario: Scenario, names: tuple[str, ...]) -> Scenario:
    return scenario.replace(**{name: FACTS[name][0] for name in names}) if names else scenario


def overshoot_of(frames: Sequence[tuple[Scenario, state.Unknowns]]) -> Callable[[Values, Values], float]:
    """For `least_squares`: in each frame the geometry is nearly linear over a third of the range."""

    def overshoot(values: Values, step: Values) -> float:
        return 3 * max(
            geometry.distance(unknowns.known[state.POSITION], unknowns.state(step)[state.POSITION])
            / geometry.distance(unknowns.state(values)[state.POSITION], scenario.ris_position_m)
            for scenario, unknowns in frames
        )

    return overshoot


def _unknowns(evidence: Evidence, oscillator_std_m_s: float) -> state.Unknowns:
    scenario = evidence.scenario
    # An unknown clock takes up a common delay anyway.
    clock_std_m = 0.0 if scenario.known_clock_bias_s is None else scenario.light_speed_m_s * evidence.delay_std_s
    return state.unknowns_of(scenario, state.top_speed(scenario), clock_std_m, float(oscillator_std_m_s))


def _fit_state(evidence: Evidence, start: Array, oscillator_std_m_s: float) -> Located:
    scenario, unknowns = evidence.scenario, _unknowns(evidence, oscillator_std_m_s)
    residuals = [evidence.residual(unknowns), *map(standard, unknowns.doubted)]
    best = least_squares(unknowns.nearest(start), residuals, overshoot_of([(scenario, unknowns)]))
    return Located(
        unknowns.state(best.values), partial(best.covariance, unknowns.axes), True, float(best.misfits.sum())
    )


def _with_any_offset(evidence: Evidence, start: Array) -> Located:
    """With an undeclared offset of the oscillator if the frame calls for one, and no known clock forbids it."""
    scenario = evidence.scenario
    found = _fit_state(evidence, start, evidence.speed_std_m_s)
    if found.disagreement > OSCILLATOR_PRICE and scenario.known_clock_bias_s is None:
        free_m_s = np.hypot(evidence.speed_std_m_s, state.MAX_OSCILLATOR_PPM * state.speed_per_ppm(scenario))
        if (freed := _fit_state(evidence, start, free_m_s)).disagreement < found.disagreement - OSCILLATOR_PRICE:
            found = freed
    n_spare = sum(FACTS[name][1] for name in scenario.facts)
    n_spare += N_SPARE if effects(evidence.channel).curvature else 0
    return replace(found, agrees=not n_spare or found.disagreement <= chdtri(n_spare, FALSE_ALARM))


def _most_plausible(evidence: Evidence, start: Array | None = None) -> Located:
    """Delays repeat, so several ranges may fit them. The wavefront's curvature and the prior choose."""
    versions = laps(evidence)
    starts = map(first_guess, versions) if start is None or len(versions) > 1 else [start]
    found = [_with_any_offset(evidence, own) for own in starts if own is not None]
    if len(found) < 2:
        return found[0] if found else Located()
    costs = np.array([own.disagreement / 2 + IMPLAUSIBLE * is_beyond(evidence.prior, own) for own in found])
    return replace(found[costs.argmin()], range_lead=float(np.diff(np.sort(costs))[0]))


def is_beyond(prior: Prior | None, found: Located) -> bool:
    """Whether the position is further outside the prior than the prior's radius again, and its own error, explain."""
    if prior is None:
        return False
    return (
        geometry.distance(found.state[state.POSITION], prior.centre_m) > 2 * prior.radius_m + WRONG * found.expected_m
    )


def fits_further_out(evidence: Evidence, found: Located) -> bool:
    """Whether a user well beyond the ellipsoid, away from the surface, suits the frame about as well.

    The ellipsoid takes the geometry for linear. Near the line through the surface and the BS it is far from that.
    """
    scenario, moved = without_facts(evidence.scenario, found.contradicted), found.state.copy()
    away_m = moved[state.POSITION] - np.array([scenario.ris_position_m, scenario.bs_position_m])
    if (step_m := WRONG * found.expected_m) < LINEAR_SHARE * np.linalg.norm(away_m, axis=1).min():
        return False
    evidence, outward = replace(evidence, scenario=scenario), geometry.unit(away_m[0])
    unknowns = _unknowns(evidence, np.hypot(evidence.speed_std_m_s, moved[state.OSCILLATOR]))
    moved[state.POSITION] += step_m * outward
    start, stiffness = (
        unknowns.nearest(moved),
        outward[None] @ unknowns.axes["position"][state.POSITION] / (1e-3 * step_m),
    )

    def held(values: Values) -> tuple[Array, Values]:
        """To a thousandth of the step."""
        return stiffness @ (values["position"] - start["position"]), {"position": stiffness}

    other = least_squares(start, [evidence.residual(unknowns), held, *map(standard, unknowns.doubted)])
    return bool(other.misfits.sum() < found.disagreement + WRONG_CHI_SQUARE)


def solve_user(evidence: Evidence, start: Array | None = None) -> Located:
    """The most likely state. If it disagrees with the frame, one without the fewest facts that are to blame."""
    found, facts = _most_plausible(evidence, start), evidence.scenario.facts
    for n_dropped in range(0 if found.solved and found.agrees else len(facts)):
        cures = []
        for names in combinations(facts, n_dropped + 1):
            other = _most_plausible(replace(evidence, scenario=without_facts(evidence.scenario, names)))
            if other.solved and other.agrees:
                cures.append(replace(other, contradicted=names))
        if cures:  # a free clock can stand in for almost any other fault, so it is blamed last
            return min(
                cures, key=lambda cure: cure.disagreement + CLOCK_PRICE * ("known_clock_bias_s" in cure.contradicted)
            )
    return found


def implausibility(found: Located) -> float:
    """What it counts against a lobe that no real user suits it."""
    return min(found.disagreement / 2 if found.solved and not found.contradicted else np.inf, IMPLAUSIBLE)


def solve_lobes(measured: Measurement) -> tuple[Measurement, Located]:
    """The best of a measurement and its rivals, with its lead over all the others."""
    lobes = [measured, *measured.rivals]
    solutions = [solve_user(lobe.evidence) for lobe in lobes]
    costs = np.array([lobe.cost + implausibility(own) for lobe, own in zip(lobes, solutions, strict=True)])
    best = int(costs.argmin())
    lead = -logsumexp([*np.delete(costs[best] - costs, best), -measured.direction_lead])
    return replace(lobes[best], direction_lead=float(lead)), solutions[best]


def rests_on_clock(measured: Measurement, located: Located) -> bool:
    """Whether most of the position's variance is the doubt of the known clock, with no direct path to lessen it."""
    evidence = measured.evidence
    if evidence.direct_path or not (evidence.scenario.known_clock_std_s and located.solved):
        return False
    exact = solve_user(replace(evidence, scenario=evidence.scenario.replace(known_clock_std_s=0)), located.state)
    return bool(located.expected_m**2 > 2 * exact.expected_m**2)
