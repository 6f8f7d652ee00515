"""Our estimator, `method="wideband"`: maximum likelihood on the wavefront that fits, with the echoes that show.

`steps` is the whole procedure, and calls the rest:

1. Search: `survey`, `search` and `near_search` find starting points, and `reflection` tries them.
2. Model and fit: `window` cuts the frame down to a few numbers, `model` says what a path does to them, `fit` is least
   squares, and `misfit` tests what is left.
3. While that is more than noise, `radio` steadies a real radio's frame and `echoes` adds paths.
4. `choice` picks the wavefront, `user` turns the two lines of sight into a position, and `verdict` judges it.
"""

from ...codebooks import Codebook
from ...measurement import Measurement
from ..estimate import Estimate
from ..observation import Observation
from .choice import MODELS
from .steps import solve_frame
from .verdict import estimate_from


def measure(observation: Observation, codebook: Codebook, model: str | None = None) -> Measurement:
    return solve_frame(observation, codebook, MODELS if model is None else (model,)).measurement


def estimate(observation: Observation, codebook: Codebook, model: str | None = None) -> Estimate:
    models = MODELS if model is None else (model,)
    outcome = solve_frame(observation, codebook, models)
    result = estimate_from(outcome.measurement, outcome.solution)
    if outcome.solution.fit.observation.speed_std_m_s and not result.reliable:  # perhaps the radio was not to blame
        outcome = solve_frame(observation, codebook, models, trust_radio=True)
        other = estimate_from(outcome.measurement, outcome.solution)
        return other if other.reliable else result
    return result
