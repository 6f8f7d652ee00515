"""From the two lines of sight to the user: a small least-squares fit of the state to what the frame says of them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from ... import geometry, state
from ...channel import ACCELERATION, COSINES, CURVATURE, DELAY, SPEED
from ...checks import Array
from ...scenario import Scenario
from ..pilots import MAX_OSCILLATOR_PPM
from .echoes import crowding
from .fit import DIRECT, REFLECTED, Fit, rewindowed
from .misfit import misfit_level
from .search import TOP_SPEED_M_S, has_direct_path
from .survey import FALSE_ALARM
from .window import half_duration

MAX_DISAGREEMENT = float(chdtri(4, FALSE_ALARM))
"""The spherical model measures the range twice and the velocity up to thrice more than it must; noise explains this."""
_GROSS_DISAGREEMENT = 4 * MAX_DISAGREEMENT  # more than faulty elements cause
_SPEEDS, _ACCELERATIONS = [SPEED, 3 + SPEED], [ACCELERATION, 3 + ACCELERATION]


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a fit says of the 15 `state.line_of_sight_parameters`, all else marginalized.

    Twice the negative log-likelihood of other values is |root (values - parameters) - pull|^2, up to a constant.
    """

    scenario: Scenario
    channel: str
    parameters: Array
    root: Array
    pull: Array
    direct_path: bool
    speed_std_m_s: float  # of a speed common to both paths, which the frame's reference has taken out

    def residuals(self, values: Array) -> Array:
        return self.root @ (values - self.parameters) - self.pull


@dataclass(frozen=True, eq=False)
class Solution:
    """The state that fits best."""

    fit: Fit
    channel: str
    state: Array
    covariance: Array
    solved: bool = False
    disagreement: float = 0.0  # chi-square between the frame's paths and this state's
    cost: float = np.inf  # as `Fit.cost`


def _columns(fit: Fit) -> Array:
    """For each free parameter of the fit, its place among the 15 of the two lines of sight, or -1."""
    places = []
    for kind, group in enumerate(fit.groups):
        rows, columns = np.nonzero(group.paths.free)
        places.append(np.where(rows == group.first, columns + kind * state.N_DIRECT, -1))
    return np.concatenate(places)


def _reference_cost(fit: Fit) -> float:
    """By how much variances grow because each symbol's reference takes up whatever is like the direct path, and
    passes its own noise on to a reflected path that is about as strong."""
    if not fit.observation.speed_std_m_s:
        return 1.0
    band = np.linspace(-0.5, 0.5, 257)
    lag_cells = (fit.reflected.line_of_sight - fit.direct.line_of_sight[DELAY])[
        DELAY
    ] * fit.observation.scenario.bandwidth_hz
    shapes = np.array([band**0 / np.sqrt(len(band)), band / np.linalg.norm(band)])
    overlaps = np.abs(shapes @ (shapes[1] * np.exp(2j * np.pi * band * lag_cells))) ** 2
    powers = np.sum(np.abs(fit.reflected.signal) ** 2, axis=0)
    passed_on = powers @ powers / (powers.mean() * fit.direct.top_energy + 1e-300)
    passed_on *= fit.observation.reference_noise_share
    return float((1 + passed_on) / max(1 - overlaps[0] - overlaps[1] / 2, 0.1))  # a timing is real: it takes half


def noise_levels(fit: Fit) -> Array:
    """For each line of sight, the noise that would scatter it as much as all that really does.

    The fit must be a free one: in a fit held to a wrong geometry, the contradiction itself would pass for noise.
    """
    return np.array([misfit_level(fit, DIRECT) * crowding(fit), misfit_level(fit, REFLECTED) * _reference_cost(fit)])


def weigh(fit: Fit, channel: str, direct_path: bool, levels: Array) -> tuple[Evidence, Array, Array]:
    """The evidence; which of the fit's parameters it is about; and how the others follow a step in those."""
    columns = _columns(fit)
    # Accelerations are left free. They say little of the position, and a real user's differ from a straight line's.
    linked = (columns >= (0 if direct_path else state.N_DIRECT)) & ~np.isin(columns, _ACCELERATIONS)
    hessian, gradient = fit.hessian, fit.gradient
    of_others = hessian[~linked][:, ~linked] + fit.noise * np.eye(int(np.sum(~linked)))
    following = np.linalg.solve(of_others, np.column_stack([gradient[~linked], -hessian[~linked][:, linked]]))
    reduced = hessian[linked][:, ~linked] @ following
    weights = np.sqrt(2 / levels[1 * (columns[linked] >= state.N_DIRECT)])
    root = state.square_root(hessian[linked][:, linked] + reduced[:, 1:])
    norms = np.linalg.norm(root, axis=0) + 1e-150
    inverse = np.linalg.pinv(root / norms, 1e-7) / norms[:, None]
    step = inverse @ (inverse.T @ (gradient[linked] - reduced[:, 0]))  # to the best values, were they all free
    full = np.zeros((len(root), 15))
    full[:, columns[linked]] = root * weights / fit.cells[linked]
    parameters = np.concatenate([group.line_of_sight for group in fit.groups])
    parameters[_SPEEDS] += fit.observation.speed_m_s
    observation = fit.observation
    evidence = Evidence(
        observation.scenario, channel, parameters, full, root @ (weights * step), direct_path, observation.speed_std_m_s
    )
    return evidence, linked, following


def first_guess(evidence: Evidence) -> Array | None:
    """A state in closed form: the range from the delays or else from the curvature, if either gives one."""
    scenario, direct, reflected = evidence.scenario, evidence.parameters[:3], evidence.parameters[3:]
    c, direction = scenario.light_speed_m_s, geometry.direction_from_cosines(reflected[COSINES])
    excess_m = c * (reflected[DELAY] - scenario.ris_delay_s - direct[DELAY])
    position_m, solved = geometry.solve_position(scenario, excess_m * evidence.direct_path, direction)
    if not solved and reflected[CURVATURE] > 1e-4 and not evidence.direct_path:
        position_m, solved = scenario.to_global(direction / reflected[CURVATURE]), True
    radial_m_s = np.array([direct[SPEED], reflected[SPEED]]).clip(-3 * TOP_SPEED_M_S, 3 * TOP_SPEED_M_S)
    velocity_m_s = np.linalg.lstsq(geometry.toward_anchors(scenario, position_m + 1e-9), radial_m_s, 1e-2)[0]
    guess = np.zeros(state.N_STATE)
    guess[state.VELOCITY] = velocity_m_s * evidence.direct_path
    guess[state.POSITION] = position_m - guess[state.VELOCITY] * half_duration(scenario) * (
        evidence.channel == "spherical"
    )
    by_ris_m = sum(geometry.distance(scenario.ris_position_m, end_m) for end_m in (position_m, scenario.bs_position_m))
    guess[state.CLOCK] = c * (reflected[DELAY] - scenario.ris_delay_s) - by_ris_m
    return guess if solved else None


def solve(evidence: Evidence, start: Array, free_oscillator: bool = False) -> tuple[Array, Array, float, Array]:
    """Gauss-Newton: the state, its covariance, its chi-square, and its 15 parameters."""
    scenario = evidence.scenario
    oscillator_std = MAX_OSCILLATOR_PPM * state.speed_per_ppm(scenario) * free_oscillator
    spreads = np.hypot(evidence.speed_std_m_s, oscillator_std) * np.eye(state.N_STATE)[:, [state.OSCILLATOR]]
    # Position and clock, then all that has a prior, in standard deviations.
    axes = np.hstack(
        [
            np.diag([1.0] * 4 + [TOP_SPEED_M_S] * 3 + [0] * 8)[:, :7],
            state.declared_doubt(scenario),
            spreads[:, spreads.any(axis=0)],
        ]
    )
    prior = np.eye(axes.shape[1])[4:]
    unknowns, settled = np.linalg.lstsq(axes, start)[0], False
    for _ in range(20):
        values, slopes = state.linearize(scenario, axes @ unknowns, axes, evidence.channel, half_duration(scenario))
        root = np.vstack([evidence.root @ slopes, prior])
        residuals = np.concatenate([evidence.residuals(values), prior @ unknowns])
        norms = np.linalg.norm(root, axis=0) + 1e-150
        step = -np.linalg.lstsq(root / norms, residuals, 1e-10)[0] / norms
        change = root @ step
        range_m = geometry.distance(unknowns[:3], scenario.ris_position_m)
        unknowns = unknowns + step / max(1.0, 3 * np.linalg.norm(step[:3]) / range_m)
        if settled := change @ change < 1e-2:
            values = values + slopes @ step
            break
    covariance = state.covariance_from_root(root, axes)
    return axes @ unknowns, covariance, float(np.sum((residuals + change * settled) ** 2)), values


def _most_plausible(evidence: Evidence, start: Array) -> tuple[Array, Array, float, Array]:
    """`solve`, with an undeclared offset of the oscillator if the frame calls for one."""
    found, needed = solve(evidence, start), chdtri(1, 10 * FALSE_ALARM)
    if found[2] > needed and (freed := solve(evidence, start, True))[2] < found[2] - needed:
        return freed
    return found


def locate_user(fit: Fit, channel: str, levels: Array, give_up_above: float = np.inf) -> Solution:
    """The state that fits both paths. If there is none on the spherical channel, the surface alone may still know."""
    direct_path = has_direct_path(fit)
    solution = _follow(fit, channel, levels, give_up_above, direct_path)
    if channel != "spherical" or (solution.solved and solution.disagreement < _GROSS_DISAGREEMENT):
        return solution
    if direct_path and (alone := _follow(fit, channel, levels, give_up_above, False)).solved:
        solution = replace(alone, disagreement=np.inf)
    # A contradiction counts against this model, but not so much that plane waves win a curved frame.
    cost = min(solution.cost, fit.cost) + MAX_DISAGREEMENT * levels[REFLECTED]
    return replace(solution, cost=cost)


def _follow(fit: Fit, channel: str, levels: Array, give_up_above: float, direct_path: bool) -> Solution:
    """Fit the state, move the lines of sight to it, and repeat until they stay."""
    solution = Solution(fit, channel, np.zeros(state.N_STATE), np.full((state.N_STATE,) * 2, np.inf))
    for _ in range(6 if len(fit.reflected) == 1 else 2):
        evidence, linked, following = weigh(fit, channel, direct_path, levels)
        if (start := solution.state if solution.solved else first_guess(evidence)) is None:
            break
        found, covariance, disagreement, values = _most_plausible(evidence, start)
        step = np.zeros(len(linked))
        step[linked] = (values - evidence.parameters)[_columns(fit)[linked]] / fit.cells[linked]
        step[~linked] = following @ np.append(1, step[linked])
        change, longest_cells = step @ fit.hessian @ step, np.abs(step[_columns(fit) >= state.N_DIRECT]).max()
        cost = fit.cost - 2 * step @ fit.gradient + change
        # A small step changes the frame linearly. What a large one promises is not believed.
        linear = (2 * longest_cells) ** 4 * fit.reflected.top_energy < 0.1 * levels[REFLECTED]
        solution = Solution(
            fit, channel, found, covariance, True, disagreement, cost if linear else max(cost, fit.cost)
        )
        if channel != "spherical" or linear or cost - change > give_up_above or np.abs(step[linked]).max() > 1:
            break
        step[~linked] /= max(1.0, 2 * np.abs(step[~linked]).max(initial=0))
        fit = rewindowed(Fit(fit.moved(step), fit.noise))
    return solution
