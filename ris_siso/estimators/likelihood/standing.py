"""Stage one for a user who stands still. No speed is searched, so every direction can be.

If two paths explain the whole frame, they are its measurement. If more is there and the clock is known, the direct
path is not needed: the reflected one is measured alone, from what is `switched`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ... import geometry, state
from ...channel import DELAY, LowRank
from ...codebooks import Codebook
from ...effects import effects
from ...measurement import Measurement
from ..candidates import beamwidths
from ..observation import Observation
from . import search
from .choice import best_model
from .fit import POLISH, Fit, refine
from .lobes import Search
from .misfit import leaves_only_noise
from .model import Paths, free_parameters
from .ranging import Ranging
from .steps import clean_otherwise
from .survey import Survey
from .switched import Lobe, is_plane, measure_alone
from .tuning import EARLIER_PEAK, RIVAL_REACH, SAME_LOBE_CELLS, SIDELOBE

_N_FAINT_PEAKS = 6  # delays that are tried when none stands out from the noise


def _delays(ranging: Ranging, survey: Survey) -> tuple[list[float], bool]:
    """That of the earliest strong peak where the path can be, or else anywhere; those of several if none is sure."""
    observation, code = ranging.observation, -int(ranging.codebook.paired)
    power, limit = survey.profile(code)
    if power.max() < limit:
        power, limit = Survey.of(observation, whole=True).profile(code)
    bins_s = survey.bin_s * np.arange(len(power))
    once = bins_s < observation.delay_period_s
    delays_s, heights = survey.peaks(power, once & ranging.may_hold(bins_s))
    if power.max() < limit:
        return delays_s[:_N_FAINT_PEAKS].tolist() or [0.0], False
    if not len(heights) or heights[0] - limit < SIDELOBE * (power.max() - limit):
        delays_s, heights = survey.peaks(power, once)
    lags_s = geometry.wrap(delays_s - delays_s[0], observation.delay_period_s)
    return [float(delays_s[0] + lags_s[heights - limit >= EARLIER_PEAK * (heights[0] - limit)].min(initial=0))], True


def _find_lobes(ranging: Ranging, survey: Survey, model: str) -> list[Lobe]:
    """The fits in the directions that the user can have; strongest first."""
    delays_s, certain = _delays(ranging, survey)
    search = Search(ranging, None, survey.noise, [model]).run([*map(ranging.after_direct, delays_s)], certain, True)
    return [Lobe.of(fit.paths[0], fit.gains[0]) for fit in search.lobes]


def measure(observation: Observation, codebook: Codebook, models: Sequence[str]) -> Measurement | None:
    """None if the frame takes the whole procedure of `steps`, as when the range needs a direct path among echoes."""
    if observation.weights is not None or codebook.switched is None:  # then no mean over the symbols parts the paths
        return None
    scenario, observation = observation.scenario, replace(observation, still=True)
    ones = np.ones((1, scenario.n_symbols), np.complex64)
    steady = LowRank(observation.summed_at(0.0)[None] / np.float32(scenario.n_symbols), ones)
    switched, clocked = observation.minus(steady), scenario.known_clock_bias_s is not None
    survey = Survey.of(switched)
    direct = search.find_still_direct(observation, codebook, steady.left[0], survey.noise, effects(models[0]).wideband)
    by_direct = not clocked and search.has_direct_path(direct)
    ranging = Ranging(switched, codebook.switched, direct.direct.line_of_sight[DELAY] if by_direct else None)
    lobes = _find_lobes(ranging, survey, models[0])
    measured = _whole_frame(direct, steady, lobes, models)
    if clocked and not measured:
        model = "wideband" if len(models) > 1 and is_plane(lobes[0]) else models[0]
        lobes = lobes if model == models[0] else _find_lobes(ranging, survey, model)
        measured = measure_alone(ranging, steady, lobes, codebook, model)
    if not measured:
        return None
    best, *others = sorted(measured, key=lambda one: one.cost)
    gaps = (np.abs(one.evidence.parameters - best.evidence.parameters)[state.COSINES] for one in others)
    apart = (one for one, gap in zip(others, gaps, strict=True) if (gap > SAME_LOBE_CELLS * beamwidths(scenario)).any())
    return replace(best, rivals=tuple(one for one in apart if one.cost < best.cost + RIVAL_REACH))


def _two_paths(direct: Paths, steady: LowRank, lobe: Lobe, noise: float) -> Fit:
    """This lobe and the direct path, fitted to the whole frame. Their speeds are free, to show a user who moves."""
    observation, found = direct.window.observation, lobe.paths
    free = free_parameters(observation, direct.codebook, lobe.path, 0)[None]
    reflected = Paths(found.window.before(steady, observation), direct.codebook, found.parameters, free, found.wideband)
    return refine(Fit([direct, reflected], noise), n_steps=POLISH)


def _whole_frame(direct: Fit, steady: LowRank, lobes: list[Lobe], models: Sequence[str]) -> list[Measurement]:
    """The best lobe and its rivals, each with the direct path, if that leaves only noise."""
    paths = direct.direct.paths
    fit = _two_paths(paths, steady, lobes[0], direct.noise)
    if (clean := fit if leaves_only_noise(fit) else clean_otherwise(fit, models)) is None:
        return []
    close = [lobe for lobe in lobes[1:] if lobe.energy > lobes[0].energy - RIVAL_REACH * clean.noise]
    fits = [clean, *(_two_paths(paths, steady, lobe, clean.noise) for lobe in close)]
    return [replace(best_model(one, np.inf, models).measurement, cost=one.cost / clean.noise) for one in fits]
