"""Figure 8's widest prior, searched among the paper's 256 random directions and on our grid."""

import numpy as np
import xarray as xr

from .. import geometry
from ..bounds import error_bounds
from ..channel import draw_noise, simulate
from ..estimators import paper
from ..estimators.candidates import random_candidates
from ..estimators.observation import observe
from ..experiments.setting import Setting, stream
from ..experiments.store import provenance
from ..parallel import map_on_cores

SETTING = Setting(prior_radius_m=3, method="paper")
SEARCHES = ("random", "grid")


def _one_codebook(seed: int, realization: int, n_draws: int) -> tuple[list[list[tuple[float, float]]], float]:
    scenario, key = SETTING.scenario, (seed, realization)
    user, codebook = SETTING.draw_user(*key), SETTING.draw_codebook(*key)
    clean = simulate(scenario, codebook, user, stream(seed, "phases", realization), noise=False)
    true_m_s = geometry.radial_velocity(user, scenario.ris_position_m)
    errors = []
    for draw in range(n_draws):
        frame = clean + draw_noise(scenario.frame_shape, stream(seed, "noise", realization, draw))
        drawn = random_candidates(scenario, codebook, stream(seed, "candidates", realization, draw))
        estimates = (paper.estimate(observe(frame, scenario), codebook, tried) for tried in (drawn, None))
        errors.append(
            [
                (geometry.distance(e.position_m, user.position_m), abs(e.channel.reflected_speed_m_s - true_m_s))
                for e in estimates
            ]
        )
    return errors, error_bounds(scenario, codebook, user).position_m


def compare_searches(
    n_codebooks: int = 100, n_draws: int = 20, *, seed: int = 0, workers: int | None = None, progress: bool = True
) -> xr.Dataset:
    """The paper's estimator on Figure 8's own frames, with either search. Each draw has new noise and candidates."""
    cases = [(seed, realization, n_draws) for realization in range(n_codebooks)]
    errors, bounds_m = map(np.array, zip(*map_on_cores(_one_codebook, cases, workers, progress), strict=True))
    dims = "realization", "draw", "search"
    variables = {"position_error_m": (dims, errors[..., 0]), "speed_error_m_s": (dims, errors[..., 1])}
    return xr.Dataset(
        variables | {"position_bound_m": (dims[:1], bounds_m)}, {"search": list(SEARCHES)}, provenance(seed, ["paper"])
    )


def lost(results: xr.Dataset) -> xr.DataArray:
    """Which trials miss the user by more than ten times their bound."""
    return results.position_error_m > 10 * results.position_bound_m
