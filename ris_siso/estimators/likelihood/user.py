"""From a fit of all paths to its evidence, and back: the paths follow the state that stage two finds."""

from dataclasses import dataclass, replace

import numpy as np

from ... import state
from ...channel import ACCELERATION, COSINES, DELAY, N_REFLECTED, TURN
from ...checks import Array
from ...effects import effects
from ...measurement import Evidence
from .echoes import crowding
from .fit import DIRECT, REFLECTED, Fit, rewindowed
from .misfit import hidden_level, misfit_level
from .search import has_direct_path
from .solve import Located, solve_user
from .tuning import CONVERGED, GROSS_DISAGREEMENT, MAX_DISAGREEMENT
from .window import half_duration

_ACCELERATIONS = [ACCELERATION, state.N_DIRECT + ACCELERATION]
_BAND = np.linspace(-0.5, 0.5, 257)  # enough points for a lag of a hundred cells
_LEAST_KEPT = 0.1  # of the reflected path, beside a reference: its profiles still tell it from the direct one
_UNSEEN = 1e-7  # single precision: a direction with less weight than this is not measured
_N_ROUNDS, _N_ROUNDS_AMONG_ECHOES = 6, 2  # of `_follow`; echoes cost more, and leave more doubt than a round removes


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Located):
    """A state, and the paths that it was fitted to."""

    fit: Fit
    evidence: Evidence
    cost: float = np.inf  # as `Fit.cost`

    @property
    def channel(self) -> str:
        return self.evidence.channel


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
    lag_s = fit.reflected.line_of_sight[DELAY] - fit.direct.line_of_sight[DELAY]
    lag_cells = lag_s * fit.observation.scenario.bandwidth_hz
    shapes = np.array([_BAND**0 / np.sqrt(len(_BAND)), _BAND / np.linalg.norm(_BAND)])
    overlaps = np.abs(shapes @ (shapes[1] * np.exp(2j * np.pi * _BAND * lag_cells))) ** 2
    powers = np.sum(np.abs(fit.reflected.signal) ** 2, axis=0)
    passed_on = powers @ powers / (powers.mean() * fit.direct.top_energy + 1e-300)
    passed_on *= fit.observation.reference_noise_share
    kept = 1 - overlaps[0] - overlaps[1] / 2  # a timing is real: it takes half
    return float((1 + passed_on) / max(kept, _LEAST_KEPT))


def noise_levels(fit: Fit) -> Array:
    """For each line of sight, the noise that would scatter it as much as all that really does.

    The fit must be a free one: in a fit held to a wrong geometry, the contradiction itself would pass for noise.
    """
    reflected = misfit_level(fit, REFLECTED) + hidden_level(fit)
    return np.array([misfit_level(fit, DIRECT) * crowding(fit), reflected * _reference_cost(fit)])


def weigh(fit: Fit, channel: str, direct_path: bool, levels: Array) -> tuple[Evidence, Array, Array]:
    """The evidence; which of the fit's parameters it is about; and how the others follow a step in those."""
    columns = _columns(fit)
    # Accelerations are left free. They say little of the position, and a real user's differ from a straight line's.
    linked = (columns >= (0 if direct_path else state.N_DIRECT)) & (columns[:, None] != _ACCELERATIONS).all(axis=1)
    hessian, gradient = fit.hessian, fit.gradient
    of_others = hessian[~linked][:, ~linked] + fit.noise * np.eye(int(np.sum(~linked)))
    following = np.linalg.solve(of_others, np.column_stack([gradient[~linked], -hessian[~linked][:, linked]]))
    reduced = hessian[linked][:, ~linked] @ following
    weights = np.sqrt(2 / levels[1 * (columns[linked] >= state.N_DIRECT)])
    root = state.square_root(hessian[linked][:, linked] + reduced[:, 1:])
    norms = np.linalg.norm(root, axis=0) + 1e-150
    inverse = np.linalg.pinv(root / norms, _UNSEEN) / norms[:, None]
    step = inverse @ (inverse.T @ (gradient[linked] - reduced[:, 0]))  # to the best values, were they all free
    full = np.zeros((len(root), state.N_DIRECT + N_REFLECTED))
    full[:, columns[linked]] = root * weights / fit.cells[linked]
    parameters = np.concatenate([group.line_of_sight for group in fit.groups])
    parameters[state.SPEEDS] += fit.observation.speed_m_s
    observation, pull = fit.observation, root @ (weights * step)
    unseen = (
        observation.delay_period_s,
        fit.direct.paths.codebook.prior,
        observation.speed_std_m_s,
        observation.delay_std_s,
        tuple(np.maximum(1 - fit.noise / levels, 0).tolist()),
    )
    return Evidence(observation.scenario, channel, parameters, full, pull, direct_path, *unseen), linked, following


def _set_free(fit: Fit, turning: bool) -> Fit:
    """However faintly the frame shows the turn, or a cosine to which the profiles are blind, they may count now that
    the state holds them in check. Held at a guess, they would pass its error on to the rest."""
    paths, first = fit.reflected.paths, fit.reflected.first
    free = paths.free.copy()
    free[first, COSINES], free[first, TURN] = True, free[first, TURN] | turning
    return fit if (free == paths.free).all() else fit.having(REFLECTED, replace(paths, free=free))


def locate_user(fit: Fit, channel: str, levels: Array, give_up_above: float = np.inf) -> Solution:
    """The state that fits both paths. If there is none on the spherical channel, the surface alone may still know."""
    direct_path, curved = has_direct_path(fit), effects(channel).curvature
    fit = _set_free(fit, curved and not fit.observation.still)
    solution = _follow(fit, channel, levels, give_up_above, direct_path)
    if not curved or (solution.solved and solution.disagreement < GROSS_DISAGREEMENT):
        return solution
    if direct_path and (alone := _follow(fit, channel, levels, give_up_above, False)).solved:
        solution = replace(alone, disagreement=np.inf, agrees=False)
    # A contradiction counts against this model, but not so much that plane waves win a curved frame.
    cost = min(solution.cost, fit.cost) + MAX_DISAGREEMENT * levels[REFLECTED]
    return replace(solution, cost=cost)


def _follow(fit: Fit, channel: str, levels: Array, give_up_above: float, direct_path: bool) -> Solution:
    """Fit the state, move the lines of sight to it, and repeat until they stay."""
    scenario, start, curved = fit.observation.scenario, None, effects(channel).curvature
    for _ in range(_N_ROUNDS if len(fit.reflected) == 1 else _N_ROUNDS_AMONG_ECHOES):
        evidence, linked, following = weigh(fit, channel, direct_path, levels)
        if not (found := solve_user(evidence, start)).solved:
            return Solution(fit=fit, evidence=evidence)
        start = found.state
        (values,) = state.line_of_sight_parameters(scenario, found.state[None], channel, half_duration(scenario))
        step = np.zeros(len(linked))
        step[linked] = evidence.offsets(values)[_columns(fit)[linked]] / fit.cells[linked]
        step[~linked] = following @ np.append(1, step[linked])
        change, longest_cells = step @ fit.hessian @ step, np.abs(step[_columns(fit) >= state.N_DIRECT]).max()
        cost = fit.cost - 2 * step @ fit.gradient + change
        # A small step changes the frame linearly, up to its square. What a large one promises is not believed.
        linear = (2 * longest_cells) ** 4 * fit.reflected.top_energy < CONVERGED * levels[REFLECTED]
        solution = Solution(**vars(found), fit=fit, evidence=evidence, cost=cost if linear else max(cost, fit.cost))
        if not curved or linear or cost - change > give_up_above or np.abs(step[linked]).max() > 1:
            break
        step[~linked] /= max(1.0, 2 * np.abs(step[~linked]).max(initial=0))
        fit = rewindowed(Fit(fit.moved(step), fit.noise))
    return solution
