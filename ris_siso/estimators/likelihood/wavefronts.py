"""A reflected path under each of the models: the true wavefront, and the paper's plane waves."""

from dataclasses import replace

import numpy as np

from ... import geometry
from ...channel import BS_CURVATURE, COSINES, CURVATURE, DELAY, SPEED, TURN
from ...checks import Array
from ...effects import effects
from ...scenario import Scenario
from ...state import top_speed
from .fit import LAST, Fit, rewindowed
from .misfit import misfit_level
from .model import PLANE_FREE, free_parameters, visible_motion
from .ranging import LEAST_CURVATURE, OFF_ANCHOR_M, Ranging
from .search import flattened, has_direct_path, ranging_of


def top_curvature(scenario: Scenario) -> float:
    """Nearer than twice the surface's diagonal, the elements' amplitudes differ too much for this model."""
    return float(0.5 / np.hypot(*scenario.sides_m))


def with_curvature(ranging: Ranging, path: Array) -> Array:
    """A plane path, with the curvature that its delay and direction suggest."""
    scenario, path, prior = ranging.observation.scenario, path.copy(), ranging.codebook.prior
    path[BS_CURVATURE] = 1 / geometry.distance(scenario.bs_position_m, scenario.ris_position_m)
    if ranging.gives_range:
        path[CURVATURE] = ranging.curvature(path[DELAY], path[COSINES])
    elif prior is not None:
        path[CURVATURE] = 1 / max(geometry.distance(prior.centre_m, scenario.ris_position_m), prior.radius_m)
    path[CURVATURE] = np.clip(path[CURVATURE], LEAST_CURVATURE, top_curvature(scenario))
    return path


def _curved(fit: Fit, path: Array) -> Array:
    """As `with_curvature`, and with the turn that the speeds suggest."""
    scenario, path = fit.observation.scenario, with_curvature(ranging_of(fit), path)
    if has_direct_path(fit) and not fit.observation.still:
        position_m = scenario.to_global(geometry.direction_from_cosines(path[COSINES]) / path[CURVATURE])
        radial_m_s = np.array([fit.direct.line_of_sight[SPEED], path[SPEED]]) + fit.observation.speed_m_s
        velocity_m_s = geometry.horizontal_velocity(scenario, position_m + OFF_ANCHOR_M, tuple(radial_m_s))
        if np.linalg.norm(velocity_m_s) < top_speed(scenario):
            path[TURN] = path[CURVATURE] * (scenario.ris_rotation @ velocity_m_s)
    return path


def model_of(fit: Fit) -> str:
    paths = fit.paths[LAST]
    if paths.parameters[0, BS_CURVATURE]:
        return "spherical"
    return "wideband" if paths.wideband else "narrowband"


def as_model(fit: Fit, model: str) -> Fit:
    """The same paths, as a start under another model."""
    if model == model_of(fit):
        return fit
    (direct, reflected), first = fit.paths, fit.reflected.first
    parameters, free = flattened(reflected.parameters), reflected.free & PLANE_FREE
    if effects(model).curvature:
        sight = _curved(fit, parameters[first])
        parameters[:, BS_CURVATURE] = sight[BS_CURVATURE]
        parameters[:, CURVATURE] = sight[CURVATURE] / 2  # an echo comes from further
        parameters[first], free[:, CURVATURE] = sight, True
        free[first] = free_parameters(fit.observation, direct.codebook, sight, _snr(fit))
    wideband = effects(model).wideband
    direct = direct if direct.wideband == wideband else replace(direct, wideband=wideband)
    return rewindowed(Fit([direct, replace(reflected, parameters=parameters, free=free, wideband=wideband)], fit.noise))


def _snr(fit: Fit) -> float:
    group = fit.groups[LAST]
    return float(group.energies[group.first] / misfit_level(fit, LAST))


def with_visible_motion(fit: Fit) -> Fit:
    """With the acceleration and the turn set free, once the fit is good enough to show them."""
    paths, first = fit.paths[LAST], fit.groups[LAST].first
    path, free = paths.parameters[first], paths.free.copy()
    free[first] |= visible_motion(fit.observation, path[SPEED], path[CURVATURE], _snr(fit))
    return fit if (free == paths.free).all() else Fit([*fit.paths[:LAST], replace(paths, free=free)], fit.noise)
