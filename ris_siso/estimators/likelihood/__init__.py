"""Our estimator, `method="wideband"`: maximum likelihood on the wavefront that fits, in two stages.

Stage one measures the paths of a frame, with their uncertainty. `window` cuts the frame down to a few numbers, `model`
says what a path does to them, and `fit` is least squares. Every threshold is in `tuning`.

- `steps` is the procedure. `survey` and `search` find the direct path. `lobes` fits the reflected one from the peaks of
  `grids`, and `rivals` weighs those fits. While `misfit` finds more than noise left, `wavefronts`, `radio` and `echoes`
  propose explanations. `choice` picks the model, and `user` weighs the two lines of sight.
- For a user at rest, `standing` comes first. With a known clock it can do with what the profiles have `switched`.

Stage two, `solve`, fits the user to those paths and to what the scenario declares. `verdict` judges the result.
`joint` is stage two for several frames at once.
"""

from ...codebooks import Codebook
from ...measurement import Measurement
from ..estimate import Estimate
from ..observation import Observation
from . import standing
from .choice import MODELS
from .solve import Located, rests_on_clock, solve_lobes
from .steps import solve_frame
from .verdict import estimate_from


def _standing(observation: Observation, codebook: Codebook, models: tuple[str, ...]) -> Measurement | None:
    return standing.measure(observation, codebook, models) if observation.scenario.at_rest else None


def _moving(observation: Observation, codebook: Codebook, models: tuple[str, ...]) -> tuple[Estimate, Located]:
    outcome = solve_frame(observation, codebook, models)
    return estimate_from(outcome.measurement, outcome.solution), outcome.solution


def measure(observation: Observation, codebook: Codebook, model: str | None = None) -> Measurement:
    models = MODELS if model is None else (model,)
    return _standing(observation, codebook, models) or solve_frame(observation, codebook, models).measurement


def estimate(observation: Observation, codebook: Codebook, model: str | None = None) -> Estimate:
    models = MODELS if model is None else (model,)
    if (measured := _standing(observation, codebook, models)) is None:
        return _moving(observation, codebook, models)[0]
    measured, located = solve_lobes(measured)
    result = estimate_from(measured, located)
    sound = measured.detected and measured.fits_reflected and not measured.drifts
    if sound and not rests_on_clock(measured, located):
        return result
    # The user may move after all, or the direct path may give the range better than the clock does.
    other, freely = _moving(observation, codebook, models)
    names_cause = freely.contradicted and (measured.drifts or len(other.problems) == len(freely.contradicted))
    return other if other.reliable or (names_cause and not sound) else result
