"""The order of the estimator's steps. It stops as soon as its paths leave only noise."""

from collections.abc import Callable, Sequence

import numpy as np

from ...channel import CURVATURE, DELAY
from ...codebooks import Codebook
from ..observation import Observation
from . import echoes
from .choice import MODELS, Outcome, best_model
from .fit import DIRECT, REFLECTED, Fit, refine
from .misfit import excess, leaves_distant_path, leaves_only_noise, misfit_level
from .near_search import is_near
from .radio import Reference, is_unsteady
from .reflection import as_model, find_reflection, model_of, unexplained_share
from .search import find_direct, has_direct_path, ranging_of


class _Frame:
    """The samples to fit. Missing pilots, and a reference for each symbol, make them depend on the fit so far."""

    def __init__(self, observation: Observation, reference: Reference | None = None) -> None:
        self.reference = reference
        self.observation = reference.steadied() if reference else observation

    def settle(self, fit: Fit) -> Fit:
        """Renew the noise level and the samples, and refit, until none of them changes."""
        while (noise := fit.survey.noise) < fit.noise / 2:  # what was fitted last had passed for noise
            fit = refine(Fit(fit.paths, noise), n_steps=8)
        for _ in range(8 if self.reference or self.observation.weights is not None else 0):
            if self.reference and len(fit.groups) == 2 and unexplained_share(fit) < 1:
                self.reference = self.reference.improved(fit)
                self.observation = self.reference.steadied()
            elif self.observation.weights is None:
                break
            start = fit.on(self.observation.completed(fit.frame))
            start.noise = start.survey.noise
            fit = refine(start, n_steps=4)
            if start.cost - fit.cost < 0.3 * misfit_level(fit, len(fit.groups) - 1):
                break
        return fit


def clean_otherwise(fit: Fit, models: Sequence[str], settle: Callable[[Fit], Fit] = lambda fit: fit) -> Fit | None:
    """The same paths under another model, if they then leave only noise.

    Echoes must not make up for a model that is only a little wrong, or for a simulator that has no squint and drift.
    """
    for model in (m for m in models if m == "narrowband" or (m, model_of(fit)) == ("spherical", "wideband")):
        other = refine(as_model(fit, model), give_up_above=fit.cost, n_steps=4 + 4 * (model == "narrowband"))
        if other.cost < fit.cost and leaves_only_noise(other := settle(other)):
            return other
    return None


def _two_paths(frame: _Frame, codebook: Codebook, models: Sequence[str]) -> tuple[Fit, float, bool]:
    """The two strongest paths, the lead of that direction, and whether they are all there is."""
    direct = frame.settle(find_direct(frame.observation, codebook, wideband=tuple(models) != ("narrowband",)))
    fit, lead = find_reflection(direct, models)
    if leaves_only_noise(fit := frame.settle(fit)):
        return fit, lead, True
    if not frame.reference and frame.observation.weights is None and leaves_distant_path(fit):
        return fit, lead, False
    other = clean_otherwise(fit, models, frame.settle)
    return other or fit, lead, other is not None


def _all_paths(frame: _Frame, codebook: Codebook, models: Sequence[str], trust_radio: bool) -> tuple[Fit, float] | None:
    """Two paths; then, while more than noise is left, a wider search and echoes. None if the radio is to blame."""
    fit, lead, clean = _two_paths(frame, codebook, models)
    if clean:
        return fit, lead
    found = unexplained_share(fit) < 0.3
    fit = fit if found else Fit(fit.paths[:1], fit.noise)
    if not trust_radio and is_unsteady(fit):
        # A near user's path that was fitted in a sidelobe leaves the same signs as a radio's faults.
        if found and fit.reflected.line_of_sight[CURVATURE] > fit.reflected.paths.window.cells[CURVATURE] / 2:
            fit, lead = find_reflection(fit, models, thorough=True)
            if leaves_only_noise(fit := frame.settle(fit)):
                return fit, lead
        return None
    if has_direct_path(fit):  # else its echoes would be pieces of the reflected path
        fit = frame.settle(echoes.add_direct(fit))
    if found and leaves_only_noise(fit := refine(fit, misfit_level(fit, REFLECTED), n_steps=8)):
        return fit, lead
    # Plane waves have found a distant user for good, if echoes can be what they leave.
    if not (found and len(fit.direct) > 2 and codebook.paired) or is_near(
        ranging_of(fit), fit.reflected.line_of_sight[DELAY]
    ):
        fit, lead = find_reflection(fit, models, thorough=True)
    if leaves_only_noise(fit := frame.settle(echoes.prune_direct(fit))):
        return fit, lead
    if not (trust_radio or found) and is_unsteady(fit):  # the reflected path had hidden it
        return None
    fit = echoes.add_reflected(fit)
    if excess(fit, DIRECT) or not (found and codebook.paired):  # reflected paths may have hidden direct ones
        fit = echoes.add_direct(fit)
    return frame.settle(fit), lead


def _with_fresh_echoes(fit: Fit, model: str) -> Fit:
    """The reflected echoes sought anew: some that were found under the wrong wavefront only made up for it."""
    sight = fit.reflected.paths.only(np.arange(len(fit.reflected)) == fit.reflected.first)
    alone = as_model(fit.having(REFLECTED, sight), model)
    return echoes.add_reflected(refine(alone, misfit_level(alone, REFLECTED), n_steps=4))


def solve_frame(
    observation: Observation, codebook: Codebook, models: Sequence[str] = MODELS, trust_radio: bool = False
) -> Outcome:
    """All paths, with a reference for each symbol if the frame calls for one; then the model and the user."""
    found = _all_paths(_Frame(observation), codebook, models, trust_radio)
    found = found or _all_paths(_Frame(observation, Reference.of(observation)), codebook, models, trust_radio=True)
    assert found
    fit, lead = found
    outcome = best_model(fit, lead, models)
    alike = codebook.diversity < len(codebook.beams) / 2  # only such beams let an echo pass for curvature
    if alike and len(fit.reflected) > 1 and outcome.solution.channel != model_of(fit):
        return best_model(_with_fresh_echoes(fit, outcome.solution.channel), lead, models)
    return outcome


def fit_frame(observation: Observation, codebook: Codebook) -> Fit:
    """Every path that the frame shows."""
    return solve_frame(observation, codebook).solution.fit
