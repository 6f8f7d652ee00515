"""Stage one for any user: two paths, and then one explanation after another until only noise is left.

Each of the `PROPOSALS` takes the account so far and returns a better one, or the same. To add an explanation, write
such a function and list it.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from ...codebooks import Codebook
from ...effects import effects
from ..observation import Observation
from ..tones import column_powers
from . import echoes
from .choice import MODELS, Outcome, best_model
from .fit import CONVERGE, DIRECT, POLISH, REFLECTED, TRY, Fit, refine
from .lobes import Found, ever_better, find_reflection
from .misfit import excess, leaves_distant_path, leaves_only_noise, misfit_level, unexplained_share
from .radio import Reference, is_unsteady
from .search import find_direct, has_direct_path
from .tuning import HOPELESS_SHARE, MOSTLY_EXPLAINED, NEGLIGIBLE, REFERENCE_PRICE
from .wavefronts import as_model, model_of

_SLOWEST = 0.1  # the least share of what remains that a round of `settle` is taken to remove


class _Frame:
    """The samples to fit. Missing pilots, and a reference for each symbol, make them depend on the fit so far."""

    def __init__(self, observation: Observation, reference: Reference | None = None) -> None:
        self.source, self.reference = observation, reference
        self.observation = reference.steadied() if reference else observation

    def settle(self, fit: Fit) -> Fit:
        """Renew the noise level and the samples, and refit, until none of them changes."""
        while (noise := fit.survey.noise) < fit.noise / 2:  # what was fitted last had passed for noise
            fit = refine(Fit(fit.paths, noise), n_steps=POLISH)
        gained = np.inf
        for _ in range(CONVERGE if self.reference or self.observation.weights is not None else 0):
            if self.reference and (len(fit.groups) == 1 or unexplained_share(fit) < HOPELESS_SHARE):
                self.reference = self.reference.improved(fit)
                self.observation = self.reference.steadied()
            elif self.observation.weights is None:
                break
            start = fit.on(self.observation.completed(fit.frame))
            start.noise = start.survey.noise
            fit = refine(start, n_steps=TRY)
            # Where the paths overlap, the reference takes back most of each step, and far more remains than was gained.
            gained, before = max(start.cost - fit.cost, 1e-300), gained
            pace = max(1 - np.sqrt(gained / before), _SLOWEST)
            if gained < NEGLIGIBLE * misfit_level(fit, len(fit.groups) - 1) * pace**2:
                break
        return fit


def clean_otherwise(fit: Fit, models: Sequence[str], settle: Callable[[Fit], Fit] = lambda fit: fit) -> Fit | None:
    """The same paths under another model, if they then leave only noise.

    Echoes must not make up for a model that is only a little wrong, or for a simulator that has no squint and drift.
    """
    now = effects(model_of(fit))
    for model in models:
        new = effects(model)
        adds_only_curvature = new.curvature and now.wideband and not now.curvature
        if new.wideband and not adds_only_curvature:
            continue
        other = refine(as_model(fit, model), give_up_above=fit.cost, n_steps=TRY if new.wideband else POLISH)
        if other.cost < fit.cost and leaves_only_noise(other := settle(other)):
            return other
    return None


@dataclass(frozen=True, eq=False)
class _Account(Found):
    """The paths that explain a frame so far."""

    frame: _Frame
    models: Sequence[str]

    @property
    def found(self) -> bool:
        """Whether the reflected path is one: without pairs, it may be standing in for a direct echo."""
        return self.settled or (
            unexplained_share(self.fit) < MOSTLY_EXPLAINED and self.fit.direct.paths.codebook.paired
        )

    @property
    def left(self) -> float:
        """The residual's energy in the frame as it was received, as if no subcarrier had been given up."""
        observation, reference = self.fit.observation, self.frame.reference
        powers = column_powers(observation.samples - self.fit.frame) * len(observation.samples) / observation.n_used
        return float(np.sum(powers * np.abs(reference.gains if reference else 1) ** 2))

    def having(self, fit: Fit) -> "_Account":
        return replace(self, fit=self.frame.settle(fit))

    def searched_from(self, fit: Fit) -> "_Account":
        found = find_reflection(fit, self.models, thorough=True)
        return replace(self, **vars(found)).having(echoes.prune_direct(found.fit))


def _two_paths(frame: _Frame, codebook: Codebook, models: Sequence[str]) -> _Account:
    direct = frame.settle(find_direct(frame.observation, codebook, any(effects(model).wideband for model in models)))
    found = find_reflection(direct, models)
    # A reference that is improved against one lobe bends the frame toward it, so each lobe gets its own.
    for start in ever_better(direct, found.fit, models) if frame.reference else [found.fit]:
        own = copy(frame)
        if not unexplained_share(fit := own.settle(start)):
            break
    searched = found.searched and not frame.reference  # a better reference makes it another frame
    return _Account(fit, found.lead, found.settled, searched, own, models)


def _another_wavefront(account: _Account) -> _Account:
    """The wave is curved, or has no squint."""
    frame = account.frame
    if not frame.reference and frame.observation.weights is None and leaves_distant_path(account.fit):
        return account
    return replace(account, fit=clean_otherwise(account.fit, account.models, frame.settle) or account.fit)


def _looks_unsteady(fit: Fit) -> bool:
    return is_unsteady(fit if unexplained_share(fit) < MOSTLY_EXPLAINED else Fit(fit.paths[:1], fit.noise))


def _unsteady_radio(account: _Account) -> _Account:
    """The radio's phase, gain or timing changes from symbol to symbol."""
    if not _looks_unsteady(account.fit):
        return account
    # A reflected path leaves the same signs if it was fitted in a sidelobe, or without pairs if it was missed.
    if unexplained_share(account.fit) < 1 or not account.fit.direct.paths.codebook.paired:
        account = _another_lobe(account)
        if leaves_only_noise(account.fit) or not _looks_unsteady(account.fit):
            return account
    source, codebook = account.frame.source, account.fit.direct.paths.codebook
    steadied = _two_paths(_Frame(source, Reference.of(source)), codebook, account.models)
    return steadied if leaves_only_noise(steadied.fit) else _another_wavefront(steadied)


def _direct_echoes(account: _Account) -> _Account:
    """Further paths miss the surface."""
    fit = account.fit if account.found else Fit(account.fit.paths[:1], account.fit.noise)
    if has_direct_path(fit):  # else its echoes would be pieces of the reflected path
        fit = account.frame.settle(echoes.add_direct(fit))
    if not account.found:
        return account.searched_from(fit)
    return replace(account, fit=refine(fit, misfit_level(fit, REFLECTED), n_steps=POLISH))


def _another_lobe(account: _Account) -> _Account:
    """The user is in another direction, or so near that plane waves have missed it."""
    return account if account.searched else account.searched_from(account.fit)


def _reflected_echoes(account: _Account) -> _Account:
    """Further paths pass the surface."""
    fit = echoes.add_reflected(account.fit)
    if excess(fit, DIRECT) or not fit.direct.paths.codebook.paired:  # reflected paths may have hidden direct ones
        fit = echoes.add_direct(fit)
    return account.having(fit)


PROPOSALS = (_another_wavefront, _unsteady_radio, _direct_echoes, _another_lobe, _reflected_echoes)


def _with_fresh_echoes(fit: Fit, model: str) -> Fit:
    """The reflected echoes sought anew: some that were found under the wrong wavefront only made up for it."""
    sight = fit.reflected.paths.only(np.arange(len(fit.reflected)) == fit.reflected.first)
    alone = as_model(fit.having(REFLECTED, sight), model)
    return echoes.add_reflected(refine(alone, misfit_level(alone, REFLECTED), n_steps=TRY))


def _reference_pays(steadied: _Account, plain: _Account) -> bool:
    """Whether a reference explains more than its free numbers take of any noise and of any echo that is left."""
    fit = steadied.fit
    left = fit.observation.scenario.n_symbols * fit.noise + excess(fit, DIRECT) + excess(fit, REFLECTED)
    return plain.left - steadied.left > REFERENCE_PRICE * left


def _explained(account: _Account, proposals: Sequence[Callable[[_Account], _Account]]) -> _Account:
    """After each proposal in turn, until only noise is left."""
    if not proposals or leaves_only_noise(account.fit):
        return account
    offered = proposals[0](account)
    best = _explained(offered, proposals[1:])
    if best is offered or bool(offered.frame.reference) == bool(account.frame.reference):
        return best
    # Echoes leave the same signs as an unsteady radio, so both accounts get theirs before they are compared.
    plain = _explained(account, proposals[1:])
    return best if _reference_pays(best, plain) else plain


def solve_frame(observation: Observation, codebook: Codebook, models: Sequence[str] = MODELS) -> Outcome:
    """All paths, with a reference for each symbol if the frame calls for one; then the model and the user."""
    account = _explained(_two_paths(_Frame(observation), codebook, models), PROPOSALS)
    account = _another_lobe(account)  # even a perfect fit may have rivals
    fit, lead = account.fit, account.lead
    outcome = best_model(fit, lead, models)
    alike = codebook.diversity < len(codebook.beams) / 2  # only such beams let an echo pass for curvature
    if alike and len(fit.reflected) > 1 and outcome.solution.channel != model_of(fit):
        return best_model(_with_fresh_echoes(fit, outcome.solution.channel), lead, models)
    return outcome


def fit_frame(observation: Observation, codebook: Codebook) -> Fit:
    """Every path that the frame shows."""
    return solve_frame(observation, codebook).solution.fit
