"""The reflected line of sight: fits from the peaks of ever wider grids, until no other direction can rival the best."""

from bisect import insort
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...channel import BS_CURVATURE, COSINES, CURVATURE, DELAY, SPEED
from ...checks import Array
from ...effects import effects
from ...geometry import distance
from ...state import top_speed
from ..candidates import allowed, beamwidths
from . import search
from .fit import LAST, TRY, Fit, refine, rewindowed
from .grids import Scan, nearness
from .misfit import beams_leave_excess, excess, unexplained_share
from .model import CURVED_FREE, PLANE_FREE, Paths, free_parameters, visible_motion
from .ranging import Ranging
from .rivals import most_likely, one_each, sight, surprise
from .tuning import (
    DIFFUSE_EXPLAINED,
    HOPELESS_SHARE,
    LOBE_MARGIN,
    LOOKS_FITTED,
    MOSTLY_EXPLAINED,
    NEAR_CELLS,
    NEAR_PER_M,
    RIVAL_REACH,
    SAME_LOBE_CELLS,
    SAME_LOBE_GAIN,
    SAME_START_CELLS,
    SEARCH_SNR,
    VERY_NEAR_CELLS,
)
from .wavefronts import as_model, model_of, with_curvature, with_visible_motion
from .window import Window, cells

Grid = tuple[Iterator[Array], bool]
"""Starts, the best first, and whether they take their range from the delay."""

_TWIN_ROOM_CELLS = SAME_LOBE_CELLS / 4  # a twin is exact, so it gets less room outside the prior than a fit does
_GRAZING = 1.1  # the most for a twin's squared cosines: one along the surface may be a little beyond 1
_N_ROUNDS = 4  # of `TRY` steps, for one start
_SLACK = 0.02  # of what is still unexplained: a smaller step does not matter yet
_STALLED, _STILL_POOR = 5, 25  # in slacks: a round that gains a tenth of the excess, and leaves half, is the last


@dataclass(frozen=True, eq=False)
class Found:
    """The best fit of a search."""

    fit: Fit
    lead: float  # the logarithm of its likelihood over that of all other directions together
    settled: bool  # whether no wider search could do better
    searched: bool  # whether every grid was tried that could hold a rival


class Search:
    """Fits of one reflected path beside given direct ones, or beside none in a frame that has lost them."""

    def __init__(self, ranging: Ranging, direct: Fit | None, noise: float, models: Sequence[str]) -> None:
        self.ranging, self.direct, self.noise, self.models = ranging, direct, noise, models
        self.scenario, self.codebook = ranging.observation.scenario, ranging.codebook
        self._curves = any(effects(model).curvature for model in models)
        self.fits: list[Fit] = []
        self._strays: set[Fit] = set()  # those that have wandered out of the directions that the user can have

    def _is_allowed(self, path: Array, margin_cells: float) -> bool:
        margin = margin_cells * beamwidths(self.scenario)
        return bool(allowed(self.scenario, self.codebook, path[None, COSINES], margin)[0])

    def keep(self, fit: Fit) -> None:
        if not self._is_allowed(sight(fit), SAME_LOBE_CELLS):
            self._strays.add(fit)
        insort(self.fits, fit, key=lambda own: (own in self._strays, own.cost))

    @property
    def inside(self) -> list[Fit]:
        """Best first. A stray counts only if all are."""
        return [fit for fit in self.fits if fit not in self._strays] or self.fits

    @property
    def lobes(self) -> list[Fit]:
        return one_each(self.inside)

    @property
    def detected(self) -> bool:
        return bool(self.fits) and search.is_detected(self.ranging, self.fits[0])

    @property
    def unexplained_share(self) -> float:
        return unexplained_share(self.fits[0]) if self.fits else np.inf

    @property
    def settled(self) -> bool:
        """Whether no other start can do better. Aimed beams are so alike that only a perfect fit shows that."""
        if not self.detected or self.unexplained_share > (0 if self.codebook.prior else DIFFUSE_EXPLAINED):
            return False
        return search.has_plausible_speed(self.fits[0]) and RIVAL_REACH < surprise(self.fits[0], LOOKS_FITTED) < np.inf

    @property
    def _tolerated(self) -> float:
        """In a frame with echoes no start leaves only noise, and only a poor fit is a reason to look further."""
        return MOSTLY_EXPLAINED if self.direct is None or len(self.direct.direct) > 2 else 0.0

    def run(self, delays_s: Sequence[float], certain: bool, thorough: bool) -> "Search":
        """`certain` says that a path is surely there. Unless `thorough`, a misfit is left to other explanations."""
        list(self.leaders(delays_s, certain, thorough))
        best = self.fits[0].paths[LAST]
        for twin in search.twins(self.scenario, self.codebook, sight(self.fits[0])):
            if twin[COSINES] @ twin[COSINES] < _GRAZING and self._is_allowed(twin, _TWIN_ROOM_CELLS):
                self._add(best.window, search.flattened(twin) if self.direct else twin, not best.free[0, CURVATURE])
        return self

    def leaders(self, delays_s: Sequence[float], certain: bool, thorough: bool) -> Iterator[Fit]:
        """The best fit so far, after each start."""
        for window, start, ranged in () if self.settled else self._starts(delays_s, certain, thorough):
            self._add(window, start, ranged)
            yield from self.inside[:1]
            if self.settled:
                return

    def _starts(self, delays_s: Sequence[float], certain: bool, thorough: bool) -> Iterator[tuple[Window, Array, bool]]:
        for i, delay_s in enumerate(delays_s):
            if i and self.detected and self.unexplained_share < 1:
                return
            scan = self._scan(delay_s)
            for starts, ranged in self._grids(scan, certain, thorough):
                for start in starts:
                    yield scan.window, start, ranged
                    if not (certain or self.detected):  # then the grid's lower peaks are noise too
                        break

    def _scan(self, delay_s: float) -> Scan:
        if self.direct is None:
            window = search.window_at(self.ranging.observation, self.codebook, delay_s, 0.0, 0.0)
            return Scan(self.ranging, window, window.samples, shadowed=False)
        speeds_m_s = search.direct_speed(self.direct), top_speed(self.scenario) / 2
        window = search.window_at(self.ranging.observation, self.codebook, delay_s, *speeds_m_s)
        near = np.abs(self.direct.direct.parameters[:, DELAY] - delay_s) < window.cells[DELAY]
        return Scan(self.ranging, window, self.direct.residual(window), near.any() and not self.codebook.paired)

    def _grids(self, scan: Scan, certain: bool, thorough: bool) -> Iterator[Grid]:
        """The quickest first. Each is tried only if the fits from those before it leave a reason to."""
        plane = scan.plane()
        any_speed = certain and self.direct and self.scenario.symbol_times_s is None
        yield scan.at_any_speed() if any_speed else islice(plane, 1), True
        if certain and not thorough and self.unexplained_share:
            return
        near_cells = nearness(self.ranging, scan.window.delay_s) if self._curves else 0.0
        if near_cells < VERY_NEAR_CELLS and (certain or self.detected):
            yield plane, True
        # The delay of a peak of noise says nothing of the range, so the user then counts as being as near as the BS.
        bs_m = distance(self.scenario.bs_position_m, self.scenario.ris_position_m)
        worthwhile = certain or self.detected or 2 / bs_m > VERY_NEAR_CELLS * scan.window.cells[CURVATURE]
        if self.ranging.gives_range and near_cells > NEAR_CELLS and worthwhile:
            yield from self._curved(scan, certain, by_delay=True)
        if certain or self.detected:
            yield plane, True  # the peaks that are left of it
        # The direct path may be blocked or only an echo, which shows as a poor fit.
        if self._curves and certain and (self.unexplained_share > self._tolerated or not self.ranging.gives_range):
            yield from self._curved(scan, certain, by_delay=False)

    def _curved(self, scan: Scan, certain: bool, by_delay: bool) -> Iterator[Grid]:
        """A weak path needs the whole frame, and a short frame shows no turn."""
        if not (certain and visible_motion(self.ranging.observation, 0.0, NEAR_PER_M, 1.0).any()):
            yield scan.curved(by_delay), by_delay
            return
        yield scan.turning(by_delay), by_delay
        for _ in range(2):
            guides = [fit for fit in self.fits if effects(model_of(fit)).curvature]
            guides = [fit for fit in guides if abs(sight(fit)[SPEED]) < top_speed(self.scenario)]
            if not guides or self.unexplained_share <= self._tolerated:
                return
            yield scan.guided(by_delay, sight(guide := min(guides, key=lambda fit: fit.cost))), by_delay
            if self.fits[0].cost >= guide.cost - SAME_LOBE_GAIN * guide.reflected.top_energy:
                return

    def _add(self, window: Window, start: Array, ranged: bool) -> None:
        """Without direct paths the user stands still. Then the curvature of a `ranged` start is held too, since few
        beams could not tell it from a flaw of the surface."""
        if not start[BS_CURVATURE] and all(effects(model).curvature for model in self.models):
            start = with_curvature(self.ranging, start)
        beside = [] if self.direct is None else self.direct.paths
        if beside and len(beside[0]) > 1 and self.codebook.paired:  # the pairs keep the kinds apart
            beside = [beside[0].held]
        wideband = beside[0].wideband if beside else effects(self.models[0]).wideband
        for path in filter(self._is_new, self.ranging.aimed(start)):
            free = free_parameters(window.observation, self.codebook, path, SEARCH_SNR)
            if not beside:
                free[SPEED], free[CURVATURE] = False, free[CURVATURE] and not (ranged and self.ranging.gives_range)
            paths = Paths(window, self.codebook, path[None], free[None], wideband)
            fit = self._refined(rewindowed(Fit([*beside, paths], self.noise)))
            if self._curves and not path[BS_CURVATURE] and self._may_be_curved(fit):
                self._refined(as_model(fit, "spherical"))

    def _is_new(self, path: Array) -> bool:
        """Whether no fit so far has ended where this one would start. A plane one does not count for a curved start."""
        ends = np.array([sight(fit) for fit in self.fits]).reshape(-1, len(path))
        gaps = np.abs(ends[ends[:, BS_CURVATURE] >= path[BS_CURVATURE] / 2] - path) / cells(self.scenario)
        return bool((gaps[:, CURVED_FREE if path[BS_CURVATURE] else PLANE_FREE].max(axis=1) > SAME_START_CELLS).all())

    def _may_be_curved(self, fit: Fit) -> bool:
        if fit.cost - self.fits[0].cost > MOSTLY_EXPLAINED * fit.reflected.top_energy:
            return False
        if share := unexplained_share(fit):
            return share < HOPELESS_SHARE and beams_leave_excess(fit)
        return not self.settled

    def _refined(self, fit: Fit) -> Fit:
        """It gives up if it cannot come close to the best fit under the same model."""
        best = min((other.cost for other in self.fits if model_of(other) == model_of(fit)), default=np.inf)
        margin = LOBE_MARGIN * fit.groups[LAST].energies[0] + RIVAL_REACH * fit.noise
        for _ in range(_N_ROUNDS):
            slack = _SLACK * excess(fit, LAST)
            fit, before = refine(fit, slack, best + margin, n_steps=TRY), fit
            if excess(fit, LAST) and (freed := with_visible_motion(fit)) is not fit:
                fit = freed
            elif not slack or (before.cost - fit.cost <= _STALLED * slack and excess(fit, LAST) > _STILL_POOR * slack):
                break
        self.keep(fit)
        return fit


def find_reflection(fit: Fit, models: Sequence[str], thorough: bool = False) -> Found:
    """The fit with its best reflected path. One that it has already competes."""
    direct = Fit(fit.paths[:1], fit.noise) if len(fit.groups) == 2 else fit
    delays = search.reflected_delays(direct)
    lobes = Search(search.ranging_of(direct), direct, direct.noise, models)
    if fit is not direct:
        lobes.keep(fit)
    best, lead = most_likely(lobes.run(*delays, thorough).inside, direct.direct.paths)
    return Found(best, lead, lobes.settled, thorough or not lobes.unexplained_share)


def ever_better(direct: Fit, fit: Fit, models: Sequence[str]) -> Iterator[Fit]:
    """This fit, and then each that clearly beats the last one in a thorough search."""
    yield fit
    lobes = Search(search.ranging_of(direct), direct, direct.noise, models)
    lobes.keep(fit)
    for leader in lobes.leaders(*search.reflected_delays(direct), thorough=True):
        if leader.cost < fit.cost - SAME_LOBE_GAIN * fit.reflected.top_energy - RIVAL_REACH * fit.noise:
            yield (fit := leader)
