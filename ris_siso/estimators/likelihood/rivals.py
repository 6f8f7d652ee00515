"""Which of a search's fits is the user's, and how sure that is among all that was searched."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from ...channel import COSINES, DELAY
from ...checks import Array
from ...codebooks import Codebook
from ...scenario import Scenario
from ..candidates import beamwidths, candidate_directions
from . import search
from .fit import DIRECT, LAST, Fit
from .misfit import hidden_level, misfit_level
from .model import Paths
from .solve import implausibility, solve_user
from .tuning import N_LISTED, RIVAL_REACH, SAME_LOBE_CELLS
from .user import noise_levels, weigh
from .wavefronts import model_of


def sight(fit: Fit) -> Array:
    """The reflected line of sight."""
    return fit.groups[LAST].line_of_sight


def _gaps_cells(fit: Fit, other: Fit) -> Array:
    return np.abs(sight(fit) - sight(other)) / fit.paths[LAST].window.cells


def one_each(fits: Sequence[Fit]) -> list[Fit]:
    """Of fits that ended in the same lobe, the first."""
    kept: list[Fit] = []
    for fit in fits:
        gaps = (_gaps_cells(other, fit) for other in kept)
        if all(max(gap[DELAY], *gap[COSINES]) > SAME_LOBE_CELLS for gap in gaps):
            kept.append(fit)
    return kept


def n_directions(scenario: Scenario, codebook: Codebook) -> float:
    """The cells that a search covers."""
    across = 1 + np.ptp(candidate_directions(scenario, codebook).extent, axis=0) / beamwidths(scenario)
    return float(np.prod(across, where=np.logical_not(codebook.blind_axes)))


def surprise(fit: Fit, n_fitted: float = 1) -> float:
    """The lead over the directions and speeds that are too many to fit one by one. Infinite if there are none.

    Of anything at all that n independent beams see, a given direction explains a share s or more with the probability
    (1 - s)^(n - 1). So few beams prove little, however well they are explained. A fit that moves until it
    matches has more tries than a given direction, and so uses up `n_fitted` of the beams in place of one.
    """
    group = fit.groups[LAST]
    codebook, n_looks = group.paths.codebook, group.paths.codebook.diversity
    n_unlisted = n_directions(fit.observation.scenario, codebook) * search.n_speeds(fit, n_looks) - N_LISTED
    snr = group.switched[group.first] / misfit_level(fit, LAST)
    return float((n_looks - n_fitted) * np.log1p(snr / n_looks) - np.log(n_unlisted)) if n_unlisted > 0 else np.inf


def most_likely(fits: Sequence[Fit], direct: Paths) -> tuple[Fit, float]:
    """The fit that best suits the frame and a real user, and its lead over all other directions together.

    The fits come best first. One whose `direct` paths were held gets them back.
    """
    least, level = fits[0].cost, misfit_level(fits[0], LAST) + hidden_level(fits[0])
    costs = {
        fit if fit.direct.paths.free.any() else fit.having(DIRECT, direct): (fit.cost - least) / level
        for fit in fits
        if fit.cost - least < RIVAL_REACH * level
    }
    if len(costs) > 1:
        levels = noise_levels(next(iter(costs)))
        for fit in costs:
            costs[fit] += implausibility(solve_user(weigh(fit, model_of(fit), search.has_direct_path(fit), levels)[0]))
    best, *others = one_each(sorted(costs, key=costs.__getitem__))
    odds = [costs[best] - costs[fit] for fit in others if _gaps_cells(fit, best)[COSINES].max() > SAME_LOBE_CELLS]
    if misfit_level(best, LAST) > best.noise:  # what else is in the frame could have let any direction win
        odds.append(-surprise(best))
    return best, -float(logsumexp(odds)) if odds else np.inf
