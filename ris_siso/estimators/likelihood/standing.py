"""Stage one for a user who stands still. No speed is searched, so every direction can be.

If two paths explain the whole frame, they are its measurement. If more is there and the clock is known, the direct
path is not needed: the reflected one is measured alone, in the `clutter` that it leaves.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy  # loads `stats` on first use, as it is slow to import

from ... import state
from ...channel import COSINES, DELAY, INCOMING, LowRank
from ...codebooks import Codebook
from ...measurement import Evidence, Measurement
from ..candidates import beamwidths
from ..observation import Observation
from . import search
from .choice import SIMPLER_BY, best_model
from .clutter import LAGS_CELLS, Clutter
from .fit import Fit, refine
from .lobes import Lobe, find_lobes, fit_lobe, per_beam, tied
from .misfit import leaves_only_noise
from .model import BS_CURVATURE, Paths, free_parameters
from .ranging import Ranging
from .steps import clean_otherwise
from .survey import FALSE_ALARM, Survey, threshold
from .window import Window

RIVAL_REACH = SIMPLER_BY + threshold(1)
"""A lobe that fits worse than the best by more, as a logarithm of the likelihood, is not handed on."""
_RIVAL_ENERGY = 0.5  # of the best lobe's: one that explains less leaves too much to win in any clutter
_NEAR_ENERGY = 0.6  # likewise: two echoes that merge can outdo the line of sight by so much
_CLUTTER_MARGIN = 2.0  # its powers are fitted to the very frame that they judge, and a few rays are not Gaussian
_HARMLESS_TURN_RAD = 0.03  # of the frame's phase, from start to end: a bench drifts so much, and nothing has moved


def _steady_part(observation: Observation) -> LowRank:
    n_symbols = observation.scenario.n_symbols
    return LowRank(observation.summed_at(0.0)[None] / np.float32(n_symbols), np.ones((1, n_symbols), np.complex64))


def _drifts(switched: Observation, steady: LowRank, codebook: Codebook) -> bool:
    """Whether the phase of the steady part runs on during the frame, by more than the profiles and noise explain."""
    size, n = np.linalg.norm(steady.left) + 1e-30, codebook.symbols_per_beam
    (changes,) = switched.along_subcarriers(steady.left / size)
    turns_rad, times_s = (own.reshape(-1, n).mean(axis=1) for own in (changes.imag / size, switched.scenario.times_s))
    if len(times_s) < 3:
        return False
    line = scipy.stats.linregress(times_s, turns_rad)
    return bool(line.pvalue < FALSE_ALARM and abs(line.slope) * np.ptp(times_s) > _HARMLESS_TURN_RAD)


def _two_paths(direct: Paths, steady: LowRank, lobe: Lobe, noise: float) -> Fit:
    """This lobe and the direct path, fitted to the whole frame. Their speeds are free, to show a user who moves."""
    observation, found = direct.window.observation, lobe.paths
    free = free_parameters(observation, direct.codebook, bool(lobe.path[BS_CURVATURE]))[None]
    window = found.window.before(steady, observation)
    return refine(
        Fit([direct, Paths(window, direct.codebook, found.parameters, free, found.wideband)], noise), n_steps=8
    )


def _in_clutter(ranging: Ranging, lobe: Lobe, window: Window, noise: float) -> tuple[Lobe, Clutter]:
    """The lobe and the clutter, each fitted to the other in turn."""
    data = per_beam(lobe.paths, window.samples)
    lobe = fit_lobe(replace(tied(ranging, lobe.paths), window=window))
    for _ in range(2):
        clutter = Clutter.fitted(window, ranging.codebook, lobe.path[DELAY], lobe.left, data - lobe.left, noise)
        lobe = fit_lobe(tied(ranging, lobe.paths), clutter.whitened)
    return lobe, clutter


def _evidence(lobe: Lobe, clutter: Clutter, model: str) -> Evidence:
    paths = lobe.paths
    observation, free = paths.window.observation, paths.free[0]
    atom, *slopes = clutter.whitened(per_beam(paths, paths.atoms))
    rows = lobe.gain * np.array(slopes)
    rows -= np.outer(rows @ atom.conj(), atom) / np.vdot(atom, atom)  # the gain is unknown
    information = 2 * (rows.conj() @ rows.T).real
    root = np.zeros((len(rows), state.N_STATE))
    root[:, state.N_DIRECT + np.flatnonzero(free)] = state.square_root(information)
    of_path = root[:, state.N_DIRECT :]
    of_path[:, INCOMING][:, :2] = of_path[:, COSINES]  # the surface sees the sum of both ends' cosines
    parameters = np.concatenate([np.zeros(state.N_DIRECT), lobe.path])
    unseen = observation.delay_period_s, 0.0, paths.codebook.prior
    return Evidence(observation.scenario, model, parameters, root, np.zeros(len(root)), False, *unseen)


def _switched_alone(ranging: Ranging, lobes: list[Lobe], codebook: Codebook, model: str) -> list[Measurement]:
    best = lobes[0].paths
    switched, cell_s = best.window.observation, best.window.cells[DELAY]
    scenario = switched.scenario
    noise = Survey.of(switched.minus(best.window.term(lobes[0].gain * best.atoms[0]))).noise
    # A rival explains the same energy in another way. A lobe that explains other energy is an echo.
    least = max(_RIVAL_ENERGY, lobes[0].unexplained_share(noise)) * lobes[0].energy
    rivals = lobes[:1] + [
        lobe for lobe in lobes[1:] if lobe.energy > least and abs(lobe.path - lobes[0].path)[DELAY] < cell_s
    ]
    # Among strong echoes, the strongest path need not be the line of sight.
    dominates = least < lobes[0].energy or all(lobe.energy < _NEAR_ENERGY * lobes[0].energy for lobe in lobes[1:])
    delays_s = [lobe.path[DELAY] for lobe in rivals]
    first_s, last_s = min(delays_s) + LAGS_CELLS[0] * cell_s, max(delays_s) + LAGS_CELLS[-1] * cell_s
    window = Window(switched, (first_s + last_s) / 2, (last_s - first_s) / 2 + best.window.reach_s, 0.0)
    data = per_beam(best, window.samples)
    without = Clutter.fitted(window, best.codebook, delays_s[0], data, 0 * data, noise).cost(data)
    n_cells = float(np.prod(2 / beamwidths(scenario), where=np.logical_not(codebook.blind_axes)))
    measured = []
    for lobe, clutter in (_in_clutter(ranging, lobe, window, noise) for lobe in rivals):
        cost = clutter.cost(lobe.left)
        measured.append(
            Measurement(
                _evidence(lobe, clutter.stronger(_CLUTTER_MARGIN), model),
                codebook,
                np.zeros((0, 3)),
                lobe.paths.parameters,
                noise * switched.unit**2,
                lobe.energy > noise * threshold(n_cells * switched.n_used),
                False,
                True,
                dominates and without - cost > np.log(n_cells) + SIMPLER_BY,
                np.inf,
                cost=cost - without,
            )
        )
    return measured


def measure(observation: Observation, codebook: Codebook, models: Sequence[str]) -> Measurement | None:
    """None if the frame needs more than a standing user can give it: a direct path among echoes, say."""
    scenario, observation = observation.scenario, replace(observation, still=True)
    if observation.weights is not None or codebook.switched is None:
        return None
    clocked, steady = scenario.known_clock_bias_s is not None, _steady_part(observation)
    switched = observation.minus(steady)
    survey = Survey.of(switched)
    direct = search.find_still_direct(observation, codebook, steady.left[0], survey.noise, models[0] != "narrowband")
    by_direct = not clocked and search.has_direct_path(direct)
    ranging = Ranging(switched, codebook.switched, direct.direct.line_of_sight[DELAY] if by_direct else None)
    lobes = find_lobes(ranging, survey, models[0])
    measured = _whole_frame(direct, steady, lobes, models)
    if not measured and clocked:
        drifts = _drifts(switched, steady, codebook)
        measured = [replace(one, drifts=drifts) for one in _switched_alone(ranging, lobes, codebook, models[0])]
    if not measured:
        return None
    best, *others = sorted(measured, key=lambda one: one.cost)
    return replace(best, rivals=tuple(one for one in others if one.cost < best.cost + RIVAL_REACH))


def _whole_frame(direct: Fit, steady: LowRank, lobes: list[Lobe], models: Sequence[str]) -> list[Measurement]:
    paths = direct.direct.paths
    fit = _two_paths(paths, steady, lobes[0], direct.noise)
    if not leaves_only_noise(fit):
        if (other := clean_otherwise(fit, models)) is None:
            return []
        fit = other
    close = [lobe for lobe in lobes[1:] if lobe.energy > lobes[0].energy - RIVAL_REACH * fit.noise]
    fits = [fit, *(_two_paths(paths, steady, lobe, fit.noise) for lobe in close)]
    return [replace(best_model(one, np.inf, models).measurement, cost=one.cost / fit.noise) for one in fits]
