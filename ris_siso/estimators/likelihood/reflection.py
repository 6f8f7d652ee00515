"""The line of sight by the RIS: fits from the searches' starting points, until one leaves only noise."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ... import geometry
from ...channel import COSINES, CURVATURE, DELAY, SPEED
from ...checks import Array
from ...state import top_speed
from ..candidates import allowed, candidate_directions
from . import near_search, search
from .fit import REFLECTED, Fit, refine, rewindowed
from .misfit import beams_leave_excess, excess, misfit_level
from .model import BS_CURVATURE, CURVED_FREE, PLANE_FREE, Paths, free_parameters
from .ranging import Ranging
from .survey import threshold
from .window import Window


def model_of(fit: Fit) -> str:
    if fit.reflected.parameters[0, BS_CURVATURE]:
        return "spherical"
    return "wideband" if fit.direct.paths.wideband else "narrowband"


def as_model(fit: Fit, model: str) -> Fit:
    """The same paths, as a start under another model."""
    if model == model_of(fit):
        return fit
    (direct, reflected), first = fit.paths, fit.reflected.first
    parameters, free = search.flattened(reflected.parameters), reflected.free & PLANE_FREE
    if model == "spherical":
        sight = near_search.curved(fit, parameters[first])
        parameters[:, BS_CURVATURE] = sight[BS_CURVATURE]
        parameters[:, CURVATURE] = sight[CURVATURE] / 2  # an echo comes from further
        parameters[first], free[:, CURVATURE], free[first] = (
            sight,
            True,
            free_parameters(fit.observation, direct.codebook, True),
        )
    wideband = model != "narrowband"
    direct = direct if direct.wideband == wideband else replace(direct, wideband=wideband)
    return rewindowed(Fit([direct, replace(reflected, parameters=parameters, free=free, wideband=wideband)], fit.noise))


def is_detected(fit: Fit) -> bool:
    """Whether the line of sight has more energy than noise reaches in a search over delays, speeds and directions."""
    scenario, codebook = fit.observation.scenario, fit.direct.paths.codebook
    n_delays = 2 + geometry.longest_excess_delay(scenario) * scenario.bandwidth_hz
    n_delays = n_delays if search.has_direct_path(fit) else scenario.n_subcarriers
    n_cells = n_delays * len(codebook.beams) * len(candidate_directions(scenario, codebook).cosines)
    return bool(fit.reflected.energies[fit.reflected.first] > fit.noise * threshold(n_cells))


def unexplained_share(fit: Fit) -> float:
    return excess(fit, REFLECTED) / (fit.reflected.energies[fit.reflected.first] + 1e-300)


def _is_allowed(fit: Fit, path: Array, margin_cells: float) -> bool:
    paths = fit.direct.paths
    margin = margin_cells * paths.window.cells[COSINES]
    return bool(allowed(fit.observation.scenario, paths.codebook, path[None, COSINES], margin)[0])


class _Attempts:
    """Fits of one reflected path beside given direct ones."""

    def __init__(self, fit: Fit, models: Sequence[str]) -> None:
        self.direct, self.models = Fit(fit.paths[:1], fit.noise) if len(fit.groups) == 2 else fit, models
        self.fits = [fit] if len(fit.groups) == 2 else []

    @property
    def ranging(self) -> Ranging:
        return search.ranging_of(self.direct)

    def cost(self, fit: Fit) -> float:
        """The fit's, and a price for missing the known height. That is capped, so that a wrong height cannot hide a
        clear path."""
        if fit.observation.scenario.known_height_m is None:
            return fit.cost
        path = fit.reflected.line_of_sight
        price = min(float(self.ranging.height_misfit(path[DELAY], path[COSINES])) ** 2 / 2, threshold(1))
        return fit.cost + price * self.direct.noise

    @property
    def ranked(self) -> list[Fit]:
        """Best first. A fit may wander out of the directions that the user can have; it then counts only if all did."""
        inside = [fit for fit in self.fits if len(self.fits) == 1 or _is_allowed(fit, fit.reflected.line_of_sight, 0.5)]
        return sorted(inside or self.fits, key=self.cost)

    @property
    def settled(self) -> bool:
        """Whether no other start can do better: only noise is left, or the beams are too many and too unlike for a
        wrong direction to explain half of them."""
        if not self.fits or not is_detected(best := self.ranked[0]):
            return False
        powers = np.sum(np.abs(best.reflected.signal) ** 2, axis=0)
        n_looks = powers.sum() ** 2 / (powers @ powers) / best.direct.paths.codebook.symbols_per_beam
        return unexplained_share(best) <= 0.5 * (best.direct.paths.codebook.prior is None and n_looks > 40)

    def add(self, window: Window, path: Array) -> None:
        direct = self.direct.direct.paths
        free = free_parameters(window.observation, direct.codebook, bool(path[BS_CURVATURE]))
        if len(direct) > 1 and direct.codebook.paired:  # the pairs keep the kinds apart, so direct paths can wait
            direct = direct.held
        fit = rewindowed(
            Fit([direct, Paths(window, direct.codebook, path[None], free[None], direct.wideband)], self.direct.noise)
        )
        if not path[BS_CURVATURE] and tuple(self.models) != ("spherical",):
            fit = self._refined(fit)
            behind = fit.cost - self.ranked[0].cost > 0.3 * fit.reflected.top_energy
            curable = 0 < unexplained_share(fit) < 3 and beams_leave_excess(fit)
            if "spherical" not in self.models or behind or not curable:
                return
        self._refined(as_model(fit, "spherical"))

    def _refined(self, fit: Fit) -> Fit:
        best = min((other.cost for other in self.fits if model_of(other) == model_of(fit)), default=np.inf)
        margin = 0.1 * fit.reflected.energies[0] + 10 * fit.noise
        for _ in range(4):  # a step need only matter next to what is still unexplained
            slack = 0.02 * excess(fit, REFLECTED)
            fit, before = refine(fit, slack, best + margin, n_steps=4), fit
            if not slack or (before.cost - fit.cost <= 5 * slack and excess(fit, REFLECTED) > 25 * slack):
                break
        self.fits.append(fit)
        return fit

    def starts(self, thorough: bool) -> Iterator[tuple[Window, Array]]:
        """The quickest to find first."""
        direct, codebook = self.direct, self.direct.direct.paths.codebook
        delays_s, certain = search.reflected_delays(direct)
        reach_m_s = top_speed(direct.observation.scenario) / 2
        for i, delay_s in enumerate(delays_s):
            if i and is_detected(self.ranked[0]) and unexplained_share(self.ranked[0]) < 1:
                return
            window = search.window_at(direct.observation, codebook, delay_s, search.direct_speed(direct), reach_m_s)
            views = [direct.residual(window)]
            near = np.abs(direct.direct.parameters[:, DELAY] - delay_s) < window.cells[DELAY]
            if near.any() and not codebook.paired:  # a direct path may have taken the reflected one's steady part
                taken = direct.direct.paths.combined(direct.direct.gains * near)
                views.append(views[0] + window.view(direct.direct.paths.window, taken))
            for view in views * (not self.fits or i > 0):
                yield from ((window, path) for path in search.plane_starts(window, codebook, view, 1))
            if thorough and certain:
                if "spherical" in self.models:
                    yield from ((window, path) for path in self._curved_starts(window, views[-1]))
                for view in views:
                    yield from ((window, path) for path in search.plane_starts(window, codebook, view, 4))

    def _curved_starts(self, window: Window, data: Array) -> Iterator[Array]:
        """At the range that the delay gives, and then at any, in case the direct path is blocked or only an echo."""
        direct = self.direct
        # In a frame with echoes no start leaves only noise, and only a poor fit is a reason to look further.
        tolerated = 0.3 * (len(direct.direct) > 2)
        for by_delay in (True, False)[not self.ranging.gives_range :]:
            if not (
                near_search.is_near(self.ranging, window.delay_s)
                if by_delay
                else unexplained_share(self.ranked[0]) > 0.3 * self.ranging.gives_range
            ):
                continue
            yield from near_search.starts(direct, window, data, by_delay)
            for _ in range(2):
                guides = [
                    fit
                    for fit in self.fits
                    if model_of(fit) == "spherical"
                    and abs(fit.reflected.line_of_sight[SPEED]) < top_speed(window.scenario)
                ]
                if guides and unexplained_share(guide := min(guides, key=lambda fit: fit.cost)) > tolerated:
                    yield from near_search.starts(direct, window, data, by_delay, guide.reflected.line_of_sight)
                    if self.ranked[0].cost >= guide.cost - 0.01 * guide.reflected.top_energy:
                        break

    def is_new(self, path: Array) -> bool:
        """Whether no fit so far has ended where this one would start."""
        cells = self.direct.direct.paths.window.cells
        alike = (fit for fit in self.fits if fit.reflected.line_of_sight[BS_CURVATURE] or not path[BS_CURVATURE])
        gaps = (np.abs(fit.reflected.line_of_sight - path) / cells for fit in alike)
        return all(gap[np.where(path[BS_CURVATURE], CURVED_FREE, PLANE_FREE)].max() > 0.3 for gap in gaps)


def find_reflection(fit: Fit, models: Sequence[str], thorough: bool = False) -> tuple[Fit, float]:
    """The fit with its best reflected path, and by how many noise variances the best other direction fits worse."""
    attempts, scenario, direct = _Attempts(fit, models), fit.observation.scenario, fit.direct.paths
    if not attempts.settled:
        for window, path in attempts.starts(thorough):
            for aimed in filter(attempts.is_new, attempts.ranging.aimed(path)):
                attempts.add(window, aimed)
            if attempts.settled:
                break
    found = attempts.ranked[0].reflected
    for twin in search.twins(scenario, direct.codebook, search.flattened(found.line_of_sight)):
        if twin[COSINES] @ twin[COSINES] < 1.1 and _is_allowed(fit, twin, 1 / 8):
            for aimed in attempts.ranging.aimed(twin):
                attempts.add(found.paths.window, aimed)
    best, *others = attempts.ranked
    gaps = (
        np.abs(other.reflected.line_of_sight - best.reflected.line_of_sight) / direct.window.cells for other in others
    )
    rivals = [attempts.cost(other) for other, gap in zip(others, gaps, strict=True) if gap[COSINES].max() > 0.5]
    lead = (min(rivals) - attempts.cost(best)) / misfit_level(best, REFLECTED) if rivals else np.inf
    return best if best.direct.paths.free.any() else Fit([direct, best.reflected.paths], best.noise), lead
