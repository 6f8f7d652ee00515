"""Maximum likelihood on the dynamic wideband model, with as many echoes as the frame shows.

Paths that miss the RIS and paths by it are fitted in turn, each kind in its own small window and with the
other subtracted. A quick pass assumes that there is little else. If a survey of what it leaves shows more
than noise, or no RIS path stands out, a thorough pass follows.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .. import geometry
from ..bounds import covariance_bound
from ..checks import Array
from ..codebooks import Codebook
from ..geometry import ChannelParameters
from . import direct as direct_paths
from . import reflected as reflected_paths
from .cluster import untangle
from .direct import DirectWindow
from .directions import allowed
from .estimate import Estimate, position_estimate
from .observation import Observation
from .reflected import ReflectedWindow, search_threshold
from .solution import Solution, settle
from .survey import Survey, detection_threshold, take_survey
from .tones import noise_quantile
from .window import Group, half_duration


def _find_reflected(
    observation: Observation, codebook: Codebook, direct: Group[DirectWindow], survey: Survey, n_peaks: int
) -> Solution | None:
    scenario, parameters = observation.scenario, direct.fit.parameters
    first = direct_paths.line_of_sight(direct)
    delay_s, speed_m_s = parameters[first]
    # Without the +/- code, the RIS path's mean over the frame passes for an echo. So try without each, too.
    options = [(direct, delay) for delay in reflected_paths.candidate_delays(scenario, codebook, survey, delay_s)]
    if not codebook.paired:
        longest_s = 2 * geometry.distance(scenario.bs_position_m, scenario.ris_position_m) / scenario.light_speed_m_s
        suspects = [i for i in np.argsort(-direct.fit.energies) if 0 < parameters[i, 0] - delay_s < longest_s]
        for i in suspects[:3]:
            kept = np.abs(parameters[:, 0] - parameters[i, 0]) * scenario.bandwidth_hz > 0.5
            kept[first] = True
            options.append((direct.keeping(kept), parameters[i, 0]))
    best, best_gain = None, -np.inf
    for others, start_s in options:
        window = ReflectedWindow(observation, codebook, start_s, speed_m_s)
        fit, lead = reflected_paths.fit_single(window, window.data(others.term), n_peaks)
        before = window.data(direct.term)
        saved = (len(direct) - len(others)) * detection_threshold(10) * survey.noise
        if (gain := np.vdot(before, before).real - fit.cost + saved) > best_gain:
            best, best_gain = Solution(others, Group(window, fit), survey.noise, lead), gain
    return best


def _survey(observation: Observation, solution: Solution) -> Survey:
    direct = solution.direct
    delay_s = direct.fit.parameters[direct_paths.line_of_sight(direct), 0]
    return take_survey(observation.minus(direct.term, solution.reflected.term), delay_s, direct.window.speed_m_s, False)


def _complete(observation: Observation, solution: Solution, thorough: bool) -> tuple[Solution, Survey]:
    """Settle, then add the echoes that show once the RIS path is out of the way; survey what is left."""
    solution = settle(observation, solution)
    direct, survey = direct_paths.resolve_echoes(
        observation, solution.direct, solution.reflected.term, thorough=thorough
    )
    if len(direct) > 2:
        direct = untangle(direct, survey.noise)
    changed = direct is not solution.direct
    solution = replace(solution, direct=direct, noise=survey.noise)
    if changed:
        solution = settle(observation, solution)
        survey = survey if thorough else _survey(observation, solution)
    return replace(solution, noise=survey.noise), survey


def _misfit(group: Group, noise: float) -> float:
    """The residual's energy beyond what noise leaves (six standard deviations), in the group's window."""
    n_samples = group.fit.residual.size
    return group.fit.cost - noise * (n_samples + 6 * np.sqrt(n_samples) + 0.02 * n_samples)


def _misfit_at_path(reflected: Group[ReflectedWindow], path: int, noise: float) -> float:
    """As `_misfit`, at one path's delay alone."""
    window, fit = reflected.window, reflected.fit
    (probe,) = window.delay_factors(fit.parameters[path, :1]) / np.linalg.norm(window.scale)
    per_symbol = probe.conj() @ fit.residual.reshape(window.shape)
    return np.vdot(per_symbol, per_symbol).real - noise * len(per_symbol) * noise_quantile(len(per_symbol), 1e-6)


def _is_clean(solution: Solution, survey: Survey) -> bool:
    return not (survey.has_leftover or len(survey.tones)) and _misfit(solution.reflected, solution.noise) < 0


def _two_path_solutions(
    observation: Observation, codebook: Codebook, strongest: Group[DirectWindow], survey: Survey
) -> Iterator[Solution]:
    """Fits without echoes, likeliest first, for profiles that do not keep the two paths apart."""
    delay_s, speed_m_s = strongest.fit.parameters[0]
    if found := _find_reflected(observation, codebook, strongest, survey, 1):
        yield settle(observation, found)
    # If the beams are alike, the strongest tone may be the RIS path, alone or merged with the direct one.
    window = ReflectedWindow(observation, codebook, delay_s, speed_m_s)
    fit, lead = reflected_paths.fit_single(window, window.data(), 3)
    reflected = Group(window, fit)
    direct = direct_paths.find_strongest(observation.without(reflected.term), codebook)
    parameters = direct.fit.parameters.copy()
    parameters[:, 0] = delay_s + geometry.wrap(parameters[:, 0] - delay_s, observation.delay_period_s)
    direct = direct_paths.restart(observation, parameters, parameters[0, 1], 0.0, reflected.term)
    yield settle(observation, Solution(direct, reflected, survey.noise, lead))
    if found:
        window = found.reflected.window
        data = window.data(strongest.term)
        for start in reflected_paths.starts(window, data, 6)[1:]:
            yield settle(observation, replace(found, reflected=Group(window, window.fit(data, start[None]))))


def _quick_pass(
    observation: Observation, codebook: Codebook, direct: Group[DirectWindow]
) -> tuple[Solution | None, bool]:
    """A solution, unless echoes move or no RIS path stands out; and whether it leaves only noise."""
    if not codebook.paired:  # the RIS path would pass for a crowd of echoes, so look for it before them
        survey = take_survey(observation.minus(direct.term), direct.window.delay_s, direct.window.speed_m_s, False)
        for plain in _two_path_solutions(observation, codebook, direct, survey):
            after = _survey(observation, plain)
            plain = replace(plain, noise=after.noise)
            if _is_clean(plain, after):
                return plain, True
    direct, survey = direct_paths.resolve_echoes(observation, direct, thorough=False)
    if len(direct) > 1 and direct.window.at_speed_limit(direct.fit):
        return None, False
    solution = _find_reflected(observation, codebook, direct, survey, 1)
    if solution is None:
        return None, False
    solution, survey = _complete(observation, solution, thorough=False)
    return solution, _is_clean(solution, survey)


def fit_frame(observation: Observation, codebook: Codebook) -> Solution:
    start = direct_paths.find_strongest(observation, codebook)
    quick, clean = _quick_pass(observation, codebook, start)
    if quick and clean:
        return quick
    if quick and len(quick.direct) == 1:
        # Many simulators leave out squint and drift. Fitting their absence with echoes would do harm.
        narrowband = replace(observation, wideband=False)
        plain, clean = _quick_pass(narrowband, codebook, direct_paths.find_strongest(narrowband, codebook))
        if plain and clean:
            return plain
    if quick and _misfit(quick.direct, quick.noise) < 0:
        start = quick.direct

    direct, survey = direct_paths.resolve_echoes(observation, start, thorough=True)
    solution = _find_reflected(observation, codebook, direct, survey, 1)
    assert solution, "a thorough survey always gives a delay to try"
    if _misfit(solution.reflected, survey.noise) > 0:  # perhaps the wrong peak
        solution = _find_reflected(observation, codebook, direct, survey, 6) or solution
    if not survey.has_leftover:
        return settle(observation, solution)
    solution, survey = _complete(observation, solution, thorough=True)
    if survey.has_leftover:
        reflected = reflected_paths.resolve_echoes(
            observation, solution.reflected, solution.noise, solution.direct.term
        )
        if reflected is not solution.reflected:
            solution, _ = _complete(observation, replace(solution, reflected=reflected), thorough=True)
    return solution


def _missing_path(observation: Observation, codebook: Codebook, solution: Solution, first: int, second: int) -> str:
    if solution.direct.fit.energies[first] < solution.noise * (detection_threshold(observation.samples.size) + 2):
        return "the direct path is not detected"
    if solution.reflected.fit.energies[second] < solution.noise * search_threshold(observation.scenario, codebook):
        return "the reflected path is not detected"
    return ""


def _doubt(solution: Solution, first: int, second: int, covariance: Array) -> str:
    direct, reflected, noise, window = (
        solution.direct,
        solution.reflected,
        solution.noise,
        solution.reflected.window,
    )
    if (
        _misfit_at_path(reflected, second, noise) > 0.1 * reflected.fit.energies[second]
        or _misfit(direct, noise) > 0.01 * direct.fit.energies[first]
    ):
        return "the model does not fit the frame"
    if solution.lead < 5 * noise:
        return "another direction fits about as well"
    if not allowed(window.scenario, window.codebook, reflected.fit.parameters[None, second, 2:], window.cells[2:])[0]:
        return "the direction found lies outside the prior"
    return "" if np.isfinite(covariance).all() else "the frame does not determine the position"


def estimate(observation: Observation, codebook: Codebook) -> Estimate:
    scenario = observation.scenario
    solution = fit_frame(observation, codebook)
    first, second = (
        direct_paths.line_of_sight(solution.direct),
        reflected_paths.line_of_sight(solution.reflected),
    )
    found = np.concatenate([solution.direct.fit.parameters[first], solution.reflected.fit.parameters[second]])
    # Delays were fitted at mid-frame. At its start each path was longer by what the user has since covered.
    wideband = bool(solution.reflected.window.seen_hz.any())
    lag_s_per_m_s = wideband * half_duration(scenario) / scenario.light_speed_m_s
    to_start = np.array([[1, lag_s_per_m_s, 0, 0, 0, 0], [0, 0, 1, lag_s_per_m_s, 0, 0], *np.eye(6)[4:]])
    angles_rad = geometry.angles(geometry.direction_from_cosines(found[4:]))
    direct_s, reflected_s = (to_start[:2] @ found).tolist()
    channel = ChannelParameters(direct_s, reflected_s, *angles_rad, float(found[1]), float(found[3]))
    missing = _missing_path(observation, codebook, solution, first, second)
    result = position_estimate(scenario, channel, observation.delay_period_s, missing)

    covariance = np.full((4, 4), np.inf)
    sensitivity = None if result.problems else geometry.position_sensitivity(scenario, result.position_m)
    if sensitivity is not None:
        sensitivity[:, 2:] = sensitivity[:, 2:] @ np.linalg.inv(geometry.cosine_jacobian(*angles_rad))
        information = solution.information
        columns = [*(4 * first + np.arange(2)), *(4 * len(solution.direct) + 6 * second + np.arange(4))]
        covariance = covariance_bound(information, sensitivity @ to_start @ np.eye(len(information))[columns])
    problems = result.problems or tuple(filter(None, [_doubt(solution, first, second, covariance)]))
    return replace(
        result,
        reliable=not problems,
        problems=problems,
        position_covariance_m2=covariance[:3, :3],
        clock_bias_std_s=float(np.sqrt(covariance[3, 3])),
        noise_variance=solution.noise * observation.unit * observation.unit,
        model="wideband" if wideband else "narrowband",
        n_direct_echoes=len(solution.direct) - 1,
        n_reflected_echoes=len(solution.reflected) - 1,
    )
