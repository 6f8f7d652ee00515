"""Stage one for a user who stands still. No speed is searched, so every direction can be.

If two paths explain the whole frame, they are its measurement. If more is there and the clock is known, the direct
path is not needed: the reflected one is measured alone, in the `clutter` that it leaves.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from ... import state
from ...channel import COSINES, DELAY, INCOMING, LowRank
from ...codebooks import Codebook
from ...measurement import Evidence, Measurement
from ...paths import FittedPaths
from ..candidates import beamwidths
from ..observation import Observation
from ..tones import noise_quantile
from . import search
from .choice import SIMPLER_BY, best_model
from .clutter import LAGS_CELLS, Clutter
from .fit import Fit, refine
from .listing import described
from .lobes import Lobe, find_lobes, fit_lobe, per_beam, tied
from .misfit import leaves_only_noise
from .model import BS_CURVATURE, PLANE_FREE, Paths, free_parameters
from .ranging import Ranging
from .steps import clean_otherwise
from .survey import FALSE_ALARM, Survey, threshold
from .window import Window

RIVAL_REACH = SIMPLER_BY + threshold(1)
"""A lobe that fits worse than the best by more, as a logarithm of the likelihood, is not handed on."""
_RIVAL_ENERGY = 0.5  # of the best lobe's: one that explains less leaves too much to win in any clutter
_NEAR_ENERGY = 0.6  # likewise: two echoes that merge can outdo the line of sight by so much
_CLUTTER_MARGIN = 2.0  # its powers are fitted to the very frame that they judge, and a few rays are not Gaussian
_HARMLESS_TURN_RAD = 0.01  # rms, of the steady part's phase: a bench drifts so much, and nothing has moved


def measure(observation: Observation, codebook: Codebook, models: Sequence[str]) -> Measurement | None:
    """None if the frame takes the whole procedure of `steps`, as when the range needs a direct path among echoes."""
    if observation.weights is not None or codebook.switched is None:  # then no mean over the symbols parts the paths
        return None
    scenario, observation = observation.scenario, replace(observation, still=True)
    ones = np.ones((1, scenario.n_symbols), np.complex64)
    steady = LowRank(observation.summed_at(0.0)[None] / np.float32(scenario.n_symbols), ones)
    switched, clocked = observation.minus(steady), scenario.known_clock_bias_s is not None
    survey = Survey.of(switched)
    direct = search.find_still_direct(observation, codebook, steady.left[0], survey.noise, models[0] != "narrowband")
    by_direct = not clocked and search.has_direct_path(direct)
    ranging = Ranging(switched, codebook.switched, direct.direct.line_of_sight[DELAY] if by_direct else None)
    lobes = find_lobes(ranging, survey, models[0])
    measured = _whole_frame(direct, steady, lobes, models)
    if clocked and not measured:
        model = "wideband" if len(models) > 1 and _is_plane(lobes[0]) else models[0]
        lobes = lobes if model == models[0] else find_lobes(ranging, survey, model)
        measured = _switched_alone(ranging, steady, lobes, codebook, model)
    if not measured:
        return None
    best, *others = sorted(measured, key=lambda one: one.cost)
    return replace(best, rivals=tuple(one for one in others if one.cost < best.cost + RIVAL_REACH))


def _two_paths(direct: Paths, steady: LowRank, lobe: Lobe, noise: float) -> Fit:
    """This lobe and the direct path, fitted to the whole frame. Their speeds are free, to show a user who moves."""
    observation, found = direct.window.observation, lobe.paths
    free = free_parameters(observation, direct.codebook, bool(lobe.path[BS_CURVATURE]))[None]
    reflected = Paths(found.window.before(steady, observation), direct.codebook, found.parameters, free, found.wideband)
    return refine(Fit([direct, reflected], noise), n_steps=8)


def _whole_frame(direct: Fit, steady: LowRank, lobes: list[Lobe], models: Sequence[str]) -> list[Measurement]:
    """The best lobe and its rivals, each with the direct path, if that leaves only noise."""
    paths = direct.direct.paths
    fit = _two_paths(paths, steady, lobes[0], direct.noise)
    if (clean := fit if leaves_only_noise(fit) else clean_otherwise(fit, models)) is None:
        return []
    close = [lobe for lobe in lobes[1:] if lobe.energy > lobes[0].energy - RIVAL_REACH * clean.noise]
    fits = [clean, *(_two_paths(paths, steady, lobe, clean.noise) for lobe in close)]
    return [replace(best_model(one, np.inf, models).measurement, cost=one.cost / clean.noise) for one in fits]


def _is_plane(lobe: Lobe) -> bool:
    """Whether plane waves, which only a simulator gives, take away most of what the true wavefront leaves."""
    paths = lobe.paths
    flat = fit_lobe(replace(paths, parameters=search.flattened(paths.parameters), free=paths.free & PLANE_FREE))
    return flat.left_at_own_delay < lobe.left_at_own_delay / 4


def _switched_alone(
    ranging: Ranging, steady: LowRank, lobes: list[Lobe], codebook: Codebook, model: str
) -> list[Measurement]:
    """The best lobe and its rivals, each in its own clutter."""
    (best, *others), switched = lobes, ranging.observation
    scenario, narrow = switched.scenario, best.paths.window
    noise = Survey.of(switched.minus(narrow.term(best.gain * best.paths.atoms[0]))).noise
    # A rival explains the same energy in another way. A lobe that explains other energy is an echo.
    least, cell_s = max(_RIVAL_ENERGY, best.unexplained_share(noise)) * best.energy, narrow.cells[DELAY]
    rivals = [best, *(one for one in others if one.energy > least and abs(one.path - best.path)[DELAY] < cell_s)]
    delays_s = [lobe.path[DELAY] for lobe in rivals]
    first_s, last_s = min(delays_s) + LAGS_CELLS[0] * cell_s, max(delays_s) + LAGS_CELLS[-1] * cell_s
    window = Window(switched, (first_s + last_s) / 2, (last_s - first_s) / 2 + narrow.reach_s, 0.0)
    fitted = [_in_clutter(ranging, lobe, window, noise) for lobe in rivals]

    n_directions = float(np.prod(2 / beamwidths(scenario), where=np.logical_not(codebook.blind_axes)))
    # Of anything at all that n beams see, a given direction explains a share s with the probability (1 - s)^(n - 1).
    surprise = (fitted[0][1].n_looks - 1) * np.log1p(best.energy / best.left_at_own_delay)
    # Among strong echoes, the strongest path need not be the line of sight.
    dominates = least < best.energy or all(lobe.energy < _NEAR_ENERGY * best.energy for lobe in others)
    drifts = _drifts(switched, steady, codebook, noise)
    weighed = [_weighed(lobe, clutter.stronger(_CLUTTER_MARGIN), model, noise) for lobe, clutter in fitted]
    return [
        Measurement(
            evidence,
            codebook,
            paths,
            noise_variance=noise * switched.unit * switched.unit,
            detected=lobe.energy > noise * threshold(n_directions * switched.n_used),
            direct_path=False,
            fits_direct=True,
            fits_reflected=bool(dominates and surprise > np.log(n_directions) + SIMPLER_BY),
            drifts=drifts,
            cost=clutter.cost(lobe.left),
        )
        for (lobe, clutter), (evidence, paths) in zip(fitted, weighed, strict=True)
    ]


def _in_clutter(ranging: Ranging, lobe: Lobe, window: Window, noise: float) -> tuple[Lobe, Clutter]:
    """The lobe and the clutter, each fitted to the other in turn."""
    data = per_beam(lobe.paths, window.samples)
    lobe = fit_lobe(replace(tied(ranging, lobe.paths), window=window))
    for _ in range(2):
        clutter = Clutter.fitted(window, ranging.codebook, lobe.path[DELAY], lobe.left, data - lobe.left, noise)
        lobe = fit_lobe(tied(ranging, lobe.paths), clutter.whitened)
    return lobe, clutter


def _weighed(lobe: Lobe, clutter: Clutter, model: str, noise: float) -> tuple[Evidence, FittedPaths]:
    paths, observation = lobe.paths, lobe.paths.window.observation
    atom, *slopes = clutter.whitened(per_beam(paths, paths.atoms))
    rows = lobe.gain * np.array(slopes)
    rows -= np.outer(rows @ atom.conj(), atom) / np.vdot(atom, atom)  # the gain is unknown
    root = np.zeros((len(rows), state.N_STATE))
    of_path = root[:, state.N_DIRECT :]
    of_path[:, paths.free[0]] = state.square_root(2 * (rows.conj() @ rows.T).real)
    of_path[:, INCOMING][:, :2] = of_path[:, COSINES]  # the surface sees the sum of both ends' cosines
    parameters, pull = np.concatenate([np.zeros(state.N_DIRECT), lobe.path]), np.zeros(len(root))
    period_s = observation.delay_period_s
    evidence = Evidence(observation.scenario, model, parameters, root, pull, False, period_s, paths.codebook.prior)
    by_noise = np.vdot(atom, atom).real * abs(lobe.gain) ** 2 * noise / (lobe.energy + 1e-300)
    evidence = replace(evidence, misfit_shares=(0.0, max(1 - by_noise, 0.0)))
    deviations = np.sqrt(state.covariance_from_root(of_path[:, paths.free[0]], np.eye(len(rows))).diagonal())
    sizes = np.array([lobe.gain]), np.array([lobe.energy / noise]), deviations, 1 / np.linalg.norm([atom], axis=1)
    return evidence, FittedPaths(described(paths, 0, *sizes), period_s)


def _drifts(switched: Observation, steady: LowRank, codebook: Codebook, noise: float) -> bool:
    """Whether the steady part's phase changes during the frame, by more than noise and the profiles explain."""
    size, n = float(np.linalg.norm(steady.left)) + 1e-30, codebook.symbols_per_beam
    (changes,) = switched.along_subcarriers(steady.left / size)
    turns_rad, times_s = (own.reshape(-1, n).mean(axis=1) for own in (changes.imag / size, switched.scenario.times_s))
    if codebook.paired:  # the sums of the pairs hold nothing that the profiles switch
        allowed = noise / (2 * n * size**2) * noise_quantile(len(turns_rad) // 2, FALSE_ALARM)
        return bool(turns_rad.var() > allowed + _HARMLESS_TURN_RAD**2)
    trend_rad = np.polynomial.Polynomial.fit(times_s, turns_rad, 1)(times_s)
    allowed = np.var(turns_rad - trend_rad) * stdtrit(len(times_s) - 2, FALSE_ALARM / 2) ** 2 / (len(times_s) - 2)
    return bool(trend_rad.var() > allowed + _HARMLESS_TURN_RAD**2)
