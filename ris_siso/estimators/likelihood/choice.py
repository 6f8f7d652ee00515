"""Which model the frame follows: the true wavefront, or the paper's plane waves with or without squint."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...channel import BS_CURVATURE, COSINES, CURVATURE, DELAY, INCOMING
from ...effects import effects
from ...measurement import Measurement
from .fit import DIRECT, NUDGE, POLISH, REFLECTED, TRY, Fit, refine
from .listing import fitted_paths
from .misfit import hides_response, is_explained, misfit_level
from .search import has_direct_path, is_detected, ranging_of
from .tuning import CLEARLY, MAX_DISAGREEMENT, NEGLIGIBLE, PATCH_CELLS, PATCH_ENERGY, SIMPLER_BY
from .user import Solution, locate_user, noise_levels
from .wavefronts import as_model, model_of, with_visible_motion

MODELS = ("spherical", "wideband", "narrowband")


@dataclass(frozen=True, eq=False)
class Outcome:
    solution: Solution
    direction_lead: float  # by how much the best other direction fits worse
    shows_curvature: bool  # whether the spherical model beyond any doubt beats plane waves

    @property
    def measurement(self) -> Measurement:
        fit, reflected = self.solution.fit, self.solution.fit.reflected
        lags = np.abs(reflected.parameters - reflected.line_of_sight)[:, DELAY] * fit.observation.scenario.bandwidth_hz
        patches = reflected.energies[lags < PATCH_CELLS].sum() > PATCH_ENERGY * reflected.energies[reflected.first]
        direct_path = has_direct_path(fit)
        return Measurement(
            self.solution.evidence,
            reflected.paths.codebook,
            fitted_paths(fit, direct_path, self.solution.evidence.misfit_shares),
            fit.noise * fit.observation.unit * fit.observation.unit,
            is_detected(ranging_of(fit), fit),
            direct_path,
            not direct_path or is_explained(fit, DIRECT),
            is_explained(fit, REFLECTED) and not hides_response(fit),
            0.0 if patches and len(fit.direct) == 1 else self.direction_lead,
            self.shows_curvature,
        )


def best_model(fit: Fit, lead: float, models: Sequence[str]) -> Outcome:
    """The solution under the truest model that no simpler one clearly beats."""
    direct, n_echoes = fit.direct.paths, len(fit.reflected) - 1
    if held := len(direct) > 1 and direct.codebook.paired:  # the pairs keep the kinds apart, so direct paths can wait
        fit = fit.having(DIRECT, direct.held)
    # The last step, in `locate_user`, takes what this leaves.
    fit = refine(
        with_visible_motion(fit), NEGLIGIBLE * misfit_level(fit, REFLECTED), n_steps=NUDGE if n_echoes else POLISH
    )
    level = max(misfit_level(fit, kind) for kind in (DIRECT, REFLECTED))
    if len(direct) + n_echoes > 1:  # whether there is squint was settled before the echoes
        models = [model for model in models if effects(model).wideband == direct.wideband]
    if not is_detected(ranging_of(fit), fit):
        models = [model_of(fit)]
    costs: dict[str, float] = {}
    fits: dict[str, Fit] = {}
    spherical = None
    for model in sorted(models, key=lambda model: model != model_of(fit)):
        hopeless = min(costs.values(), default=np.inf) + CLEARLY * level
        other = as_model(fit, model)
        # Paths that leave only noise are near their best under any model, and the geometry will do the rest.
        if refitted := (not effects(model).curvature or level > fit.noise or n_echoes > 0 or other is fit):
            other = other if other is fit else refine(other, NEGLIGIBLE * level, hopeless, TRY if n_echoes else POLISH)
        elif costs and _flat_beyond_doubt(other, min(costs.values()), hopeless):
            continue
        other = other.having(DIRECT, direct) if held else other
        fits[model], costs[model] = other, other.cost + SIMPLER_BY * level * MODELS.index(model)
        if effects(model).curvature:
            free = other if refitted else fit.having(DIRECT, direct) if held else fit
            start = _with_free_source(other) if _pose_in_doubt(other) else other
            spherical = locate_user(start, model, noise_levels(free), hopeless)
            costs[model] = spherical.cost + level * n_echoes  # each echo has a curvature to fit
    best = min(costs, key=costs.__getitem__)
    if spherical and effects(best).curvature:
        plane = min((fits[model].cost for model in fits if model != best), default=np.inf)
        if shows_curvature := plane - costs[best] > CLEARLY * level:  # else the BS's wave may just be plane
            raised = _disagreement(fits[best], spherical.disagreement)
            if raised > max(spherical.disagreement, MAX_DISAGREEMENT):
                spherical = replace(spherical, disagreement=raised, agrees=False)
        return Outcome(spherical, lead, shows_curvature)
    return Outcome(locate_user(fits[best], best, noise_levels(fits[best])), lead, False)


def _flat_beyond_doubt(curved: Fit, plane_cost: float, hopeless: float) -> bool:
    """Whether even the BS's share of the curvature costs too much, so that the geometry need not be tried."""
    path, others = curved.reflected.line_of_sight, np.ones(len(curved.gradient), bool)
    others[len(others) - curved.reflected.paths.free[0, CURVATURE:].sum()] = False
    hessian = curved.hessian[others][:, others] + curved.noise * np.eye(others.sum())
    loss = curved.cost - curved.gradient[others] @ np.linalg.solve(hessian, curved.gradient[others]) - plane_cost
    return bool(plane_cost + loss / 2 * (path[BS_CURVATURE] / (path[BS_CURVATURE] + path[CURVATURE])) ** 2 > hopeless)


def _pose_in_doubt(fit: Fit) -> bool:
    return bool(fit.observation.scenario.ris_rotation_std_deg or fit.observation.scenario.ris_position_std_m)


def _with_free_source(fit: Fit) -> Fit:
    """If the pose is in doubt, so is the wave from the BS."""
    free = fit.reflected.paths.free.copy()
    sight = free[fit.reflected.first]
    sight[INCOMING] = *sight[COSINES], True
    return fit.having(REFLECTED, replace(fit.reflected.paths, free=free))


def _disagreement(fit: Fit, disagreement: float) -> float:
    """A misfit excuses some disagreement. One that goes when the BS's wave is freed is a wrong pose, and adds to it."""
    level = misfit_level(fit, REFLECTED)
    if level == fit.noise or len(fit.direct) + len(fit.reflected) > 2 or _pose_in_doubt(fit):
        return disagreement
    freed = refine(_with_free_source(fit), n_steps=POLISH)
    if misfit_level(freed, REFLECTED) > fit.noise:
        return disagreement
    return (disagreement * level + 2 * (fit.cost - freed.cost)) / fit.noise
