"""The estimate, and the reasons not to trust it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from ... import geometry, state
from ...channel import COSINES, DELAY, SPEED
from ...checks import Array
from ...effects import effects
from ...geometry import ChannelParameters
from ...measurement import Evidence, Measurement
from ...scenario import Scenario
from ..candidates import allowed, beamwidths, candidate_directions
from ..estimate import Estimate, position_estimate
from .solve import Located, fits_further_out, is_beyond, without_facts
from .tuning import IN_LINE_CELLS, MAX_RANGE_ERROR, SIMPLER_BY
from .tuning import MAX_DISAGREEMENT as MAX_DISAGREEMENT  # notebooks read it here
from .tuning import MAX_UNEXPLAINED as MAX_UNEXPLAINED  # notebooks read it here

_N_PLACES = 500  # enough to give a spread to a few per cent


def _contradiction(name: str, scenario: Scenario, solution: Located) -> str:
    found, c = solution.state, scenario.light_speed_m_s
    if name == "at_rest":
        shown = f"the user moves at about {np.linalg.norm(found[state.VELOCITY]):.2g} m/s"
    elif name == "known_height_m":
        shown = f"the user's height is {found[state.HEIGHT]:.2f} m"
    else:
        period_s = 1 / scenario.subcarrier_spacing_hz
        off_s = geometry.wrap(found[state.CLOCK] / c - scenario.known_clock_bias_s, period_s)
        drift_ppm = found[state.OSCILLATOR] / state.speed_per_ppm(scenario)
        shown = (
            f"the clock is {1e9 * off_s:.3g} ns and {drift_ppm:z.3g} ppm off, or an echo stands in for the direct path"
        )
    return f"the frame contradicts {name}: {shown}; correct it or leave it out, or check the surface's pose"


def _in_line(evidence: Evidence) -> bool:
    """Whether the reflected path trails the direct one by about the most that it can, as it does behind the BS."""
    scenario, (direct_s, reflected_s) = evidence.scenario, evidence.parameters[state.DELAYS]
    short_s = geometry.longest_excess_delay(scenario) + scenario.ris_delay_s - (reflected_s - direct_s)
    short_cells = geometry.wrap(short_s, evidence.delay_period_s) * scenario.bandwidth_hz
    return evidence.direct_path and bool(abs(short_cells) < IN_LINE_CELLS)


def _problems(measured: Measurement, solution: Located, expected_m: float) -> Iterator[str]:
    evidence, codebook = measured.evidence, measured.codebook
    scenario, cosines = evidence.scenario, evidence.parameters[state.COSINES]
    if not measured.detected:
        yield "the reflected path is not detected; use more power or profiles, and check their order"
        return
    range_m = geometry.distance(solution.state[state.POSITION], scenario.ris_position_m)
    determined = expected_m < MAX_RANGE_ERROR * range_m
    if any(blind := codebook.blind_axes) and not (determined and scenario.known_height_m is not None):
        axis, other = ("x", "z") if blind[0] else ("z", "x")
        known = "" if all(blind) else f"; the cosine along {other} is {cosines[int(blind[0])]:.4f}"
        yield (
            f"the profiles never vary along the surface's {axis} axis, as with control by columns or rows, so they do "
            f"not determine the direction along it{known}; vary them, or give known_height_m"
        )
        return
    yield from (_contradiction(name, scenario, solution) for name in solution.contradicted)
    if not solution.solved and not measured.direct_path:
        yield "the direct path is not detected, and the wavefront's curvature gives no range; check for a blockage"
    elif not solution.agrees:
        yield (
            "the delays and the wavefront's curvature disagree; check the surface's pose and ris_delay_s, or "
            "calibrate, and whether an echo stands in for a blocked direct path"
        )
    elif not solution.solved:
        yield "no position has these delays and this direction; check both positions, ris_rotation and ris_delay_s"
    if not (measured.fits_direct and measured.fits_reflected):
        yield (
            "the model does not fit the frame; check profiles, subcarrier order, frequency response and ris_response, "
            "or among echoes use more profiles or a wider band"
        )
    if measured.direction_lead < SIMPLER_BY:
        yield "another direction fits about as well; use more profiles or more power, or give a tighter prior"
    if not allowed(scenario, codebook, cosines[None], beamwidths(scenario))[0]:
        yield "the direction found lies outside the prior; check the prior and ris_rotation"
    elif np.linalg.norm(cosines) >= 1:
        yield "the direction found does not point in front of the RIS; check ris_rotation and element_spacing_m"
    elif solution.solved and is_beyond(codebook.prior, solution):
        yield "the range found lies far outside the prior; check the prior, any known clock, and the pilots' signs"
    if solution.range_lead < SIMPLER_BY:
        yield "another range has the same delays, since they repeat; give a prior, or use closer subcarriers"
    loose = solution.solved and (not determined or fits_further_out(evidence, solution))
    if (loose or not solution.solved) and _in_line(evidence):
        yield (
            "the user is nearly in line with the surface and the base station, a geometry in which the delays give no "
            "range; move one of the three, use a wider band, or give known_clock_bias_s"
        )
    elif loose:
        yield "the frame does not determine the position; use more power, a wider band, or profiles aimed at the user"


def _blind_spread(measured: Measurement, solution: Located) -> Array:
    """(3, 3): how far the position may be off along directions that the profiles cannot tell apart."""
    scenario, codebook = measured.evidence.scenario, measured.codebook
    path = measured.evidence.parameters[state.N_DIRECT :]
    if not any(codebook.blind_axes) or scenario.known_height_m is not None:
        return np.zeros((3, 3))
    cosines = np.where(codebook.blind_axes, candidate_directions(scenario, codebook).cosines, path[COSINES])
    cosines = cosines[:: len(cosines) // _N_PLACES + 1]
    position_m, bs_m, ris_m = solution.state[state.POSITION], scenario.bs_position_m, scenario.ris_position_m
    excess_m = (
        geometry.distance(bs_m, ris_m) + geometry.distance(ris_m, position_m) - geometry.distance(bs_m, position_m)
    )
    places = [
        geometry.solve_position(scenario, excess_m, geometry.direction_from_cosines(c)) for c in cosines if c @ c < 1
    ]
    offsets_m = np.array([place_m - position_m for place_m, solved in places if solved])
    return offsets_m.T @ offsets_m / len(offsets_m) if len(offsets_m) else np.full((3, 3), np.inf)


def _sag(covariance_m2: Array, away_m: Array) -> Array:
    """(3, 3): how far a sphere around an anchor curves away, over the width of an ellipsoid that touches it."""
    outward = geometry.unit(away_m)
    across = covariance_m2 - np.outer(outward, outward @ covariance_m2)
    outward = outward * (covariance_m2.diagonal() > 0)  # a known height stays known
    return np.outer(outward, outward) * (across.trace() ** 2 + 2 * (across @ across).trace()) / (4 * away_m @ away_m)


def _position_covariance(measured: Measurement, solution: Located) -> Array:
    scenario, covariance_m2 = measured.evidence.scenario, solution.covariance[state.POSITION, state.POSITION]
    if scenario.known_clock_bias_s is not None and np.isfinite(covariance_m2).all():  # each delay is then a sphere
        anchors_m = np.array([scenario.bs_position_m, scenario.ris_position_m])
        covariance_m2 = covariance_m2 + sum(_sag(covariance_m2, m) for m in solution.state[state.POSITION] - anchors_m)
    return covariance_m2 + _blind_spread(measured, solution)


def _handed_on(measured: Measurement, solution: Located, reliable: bool) -> tuple[Evidence, ...]:
    """The evidence, if other frames could complete or confirm it. It need not give a position by itself."""
    evidence, codebook, scenario = measured.evidence, measured.codebook, measured.evidence.scenario
    confirmed = measured.fits_reflected and measured.direction_lead >= SIMPLER_BY
    in_prior = (
        reliable or allowed(scenario, codebook, evidence.parameters[None, state.COSINES], beamwidths(scenario))[0]
    )
    # With a cosine that was not measured, neither the geometry nor the prior can judge the direction.
    plausible = confirmed if any(codebook.blind_axes) else solution.agrees and in_prior
    if not (measured.detected and measured.fits_direct and plausible):
        return ()
    # The squint says a little of such a cosine, but only in one sidelobe.
    for place in compress(state.COSINES, codebook.blind_axes):
        evidence = evidence.loosened(np.eye(len(evidence.parameters))[place], np.inf)
    return (replace(evidence, scenario=without_facts(scenario, solution.contradicted), confirmed=confirmed),)


def estimate_from(measured: Measurement, solution: Located) -> Estimate:
    evidence, scenario, period_s = measured.evidence, measured.evidence.scenario, measured.evidence.delay_period_s
    if not measured.detected:  # a peak of noise points anywhere, so it gets neither a range nor a covariance
        solution = Located(solution.state)
    c, middle_s, covariance = scenario.light_speed_m_s, scenario.times_s[-1] / 2, solution.covariance
    position_covariance_m2 = _position_covariance(measured, solution)
    problems = tuple(_problems(measured, solution, np.sqrt(position_covariance_m2.trace())))
    wideband, curved = effects(evidence.channel).wideband, effects(evidence.channel).curvature
    if solution.solved:
        (values,) = state.line_of_sight_parameters(scenario, solution.state[None], evidence.channel)
    else:
        values = evidence.parameters.copy()
        values[state.DELAYS] += values[state.SPEEDS] * middle_s / c * wideband
    direct, reflected = np.split(values, [state.N_DIRECT])
    angles_rad = geometry.angles(geometry.direction_from_cosines(reflected[COSINES]))
    delays_s = [float(path[DELAY] % period_s) for path in (direct, reflected)]
    channel = ChannelParameters(*delays_s, *angles_rad, float(direct[SPEED]), float(reflected[SPEED]))  # type: ignore[call-arg]
    if solution.solved:
        position_m, velocity_m_s = solution.state[state.POSITION], solution.state[state.VELOCITY]
        if not measured.shows_curvature:  # the frame shows no turn either
            middle_m = position_m + velocity_m_s * middle_s * curved
            radial_m_s = geometry.toward_anchors(scenario, middle_m) @ velocity_m_s
            velocity_m_s = geometry.horizontal_velocity(scenario, middle_m, tuple(radial_m_s))
        clock_bias_s = float(solution.state[state.CLOCK] / c % period_s)
        result = Estimate(position_m, clock_bias_s, velocity_m_s, channel, True)
    else:  # something finite
        result = position_estimate(scenario, channel, period_s, "no solution")
    echoes = [path.kind for path in measured.paths if not path.line_of_sight]
    return replace(
        result,
        reliable=not problems,
        problems=problems,
        model=evidence.channel,
        position_covariance_m2=position_covariance_m2,
        clock_bias_std_s=float(np.hypot(np.sqrt(covariance[state.CLOCK, state.CLOCK]) / c, evidence.delay_std_s)),
        noise_variance=measured.noise_variance,
        n_direct_echoes=echoes.count("direct"),
        n_reflected_echoes=echoes.count("reflected"),
        velocity_covariance_m2_s2=covariance[state.VELOCITY, state.VELOCITY],
        oscillator_ppm=float(solution.state[state.OSCILLATOR] / state.speed_per_ppm(scenario)),
        direct_path=measured.direct_path,
        paths=measured.paths,
        evidence=_handed_on(measured, solution, not problems),
    )
