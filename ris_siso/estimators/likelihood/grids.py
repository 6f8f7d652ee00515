"""Starting points for the reflected path: the peaks of a grid of directions and speeds, as in Algorithm 4."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from ... import geometry, wavefront
from ...channel import (
    ACCELERATION,
    COSINES,
    CURVATURE,
    DELAY,
    INCOMING,
    SPEED,
    TURN,
    WAVEFRONT,
    doppler_rate,
    slow_time_vector,
)
from ...checks import Array
from ...codebooks import Codebook, steps_per_cosine
from ...quadrature import centred
from ...scenario import Scenario
from ..candidates import Candidates, allowed, beamwidths, candidate_directions
from ..directions import search_directions
from ..fitting import fit_paths
from .ranging import Ranging
from .search import at_best_delay, best_matches, distinct, plane_path, plausible_speed, steering
from .tuning import FEASIBLE, GRID_LOSS, LOBE_BUDGET, MIN_LOBES
from .wavefronts import top_curvature, with_curvature
from .window import Window, cells

Tile = tuple[Array, Array]
"""(S, 3) points, as cosines and curvature, and the (S, B) responses of the beams to them."""

_SAME_LENGTH_M = 0.02  # even 1 m from the surface, paths that differ by less have the same curvature to 1 %
_PER_BEAMWIDTH, _PER_SPEED_CELL = 3, 2.5  # grid points, between which a peak keeps more than `GRID_LOSS`
_CURVATURE_STEP_CELLS = 0.6  # likewise
_TILES_PER_CELL, _MAX_TILES = 3, 9  # along each axis: the more curvature, the more a lens changes with direction
_LENS_COSINE, _LENS_CELLS = 0.1, 0.2  # a lens rounded so loses about 1 %, and serves the next frame from its place
_ECHO_BEND = 0.8  # of the line of sight's curvature: an echo comes from a little further, and more from the side
_MAX_SPEEDS = 4096  # to each side, which bounds the memory
_FAINT_BEAM = 0.3  # of the typical power: a fainter beam is mostly noise, and is not raised to the rest
_LEAST_BEAMS = 40  # random beams need about so many for a direction to stand out
_FOLLOWED_WIDTHS, _FOLLOWED_CELLS = (0.25, 0.5), 3  # of half the frame, in turn; and how far a parameter may go in each
_FOUND = np.r_[SPEED, COSINES, CURVATURE]  # what a grid gives of a path
_FOLLOWED = np.r_[SPEED, ACCELERATION, COSINES, CURVATURE, TURN.start, TURN.stop - 1].tolist()  # the turn along x and z


class _Place(NamedTuple):
    """All that a grid by the delay depends on."""

    scenario: Scenario
    delay_period_s: float
    by_clock: bool
    n_lengths: int
    shadowed: bool


class _Lens(NamedTuple):
    """All that a grid for echoes depends on."""

    scenario: Scenario
    ends: bytes


def nearness(ranging: Ranging, delay_s: float) -> float:
    """The most curvature that a path of this delay can have, in cells."""
    scenario = ranging.observation.scenario
    nearest = ranging.curvature(delay_s, candidate_directions(scenario, ranging.codebook).cosines).max()
    from_bs = 1 / geometry.distance(scenario.bs_position_m, scenario.ris_position_m)
    return float((nearest + from_bs) / cells(scenario)[CURVATURE])


def focused_candidates(scenario: Scenario, codebook: Codebook, sight: Array) -> Candidates:
    """All directions, for echoes of this line of sight. Plane waves would miss them as they miss it."""
    steps = np.array([_LENS_COSINE, _LENS_COSINE, _LENS_CELLS * cells(scenario)[CURVATURE]])
    ends = steps * np.round(sight[INCOMING.start : TURN.start].reshape(2, 3) * (1, 1, _ECHO_BEND) / steps)

    def lensed() -> Codebook:
        bend_m = wavefront.element_lengths(scenario, *ends) - wavefront.element_lengths(scenario, *ends * (1, 1, 0))
        return Codebook(codebook.beams * wavefront.unit_phasors(-2 * np.pi / scenario.wavelength_m * bend_m))

    own = codebook.cached(_Lens(scenario, ends.tobytes()), lensed, 1) if ends[:, -1].any() else codebook
    return candidate_directions(scenario, own, everywhere=True)


def _evened(values: Array) -> Array:
    """Rows of norm one in which no few strong beams outvote the rest."""
    power = values.real**2 + values.imag**2
    evened = values / np.sqrt(power + _FAINT_BEAM * np.sqrt(power).mean(axis=-1, keepdims=True) ** 2 + 1e-30)
    return evened / (np.linalg.norm(evened, axis=-1, keepdims=True) + 1e-30)


def _tiles(ranging: Ranging, template: Array, beams: Array, by_delay: bool) -> Iterator[Tile]:
    """The grid for a curved wavefront, piece by piece.

    Within a tile of directions the curved part of the wavefront is all but the same, so it acts as one lens. Its
    curvature is the one that the delay gives there, or else takes every value in steps.
    """
    scenario, codebook = ranging.observation.scenario, ranging.codebook
    focus, top, widths = cells(scenario)[CURVATURE], top_curvature(scenario), beamwidths(scenario)
    # Beams aimed at so near a prior mostly miss, and their sidelobes match only through a more exact lens.
    prior = codebook.prior
    close = prior is not None and geometry.distance(prior.centre_m, scenario.ris_position_m) - prior.radius_m < 2 / top
    n_tiles = int(np.clip(_TILES_PER_CELL * top / focus, 1, _MAX_TILES) * (1 + close)) | 1
    offsets = [np.arange(-1 / n_tiles, 1 / n_tiles, step) + step / 2 for step in widths / _PER_BEAMWIDTH]
    for centre in np.array(list(product(2 / n_tiles * centred(n_tiles), repeat=2))):
        grid = centre + np.stack(np.meshgrid(*offsets, indexing="ij"), axis=-1).reshape(-1, 2)
        kept = allowed(scenario, codebook, grid, widths / (2 * _PER_BEAMWIDTH))
        curvatures = np.arange(focus / 4, top + focus / 2, focus / 2)  # the middles of half cells
        if by_delay:
            own = ranging.curvature(template[DELAY], grid)
            kept &= (own > -focus / 2) & (own < top + focus / 2)
        if not kept.any():
            continue
        if by_delay:
            n_steps = int(np.ptp(own[kept]) / (_CURVATURE_STEP_CELLS * focus)) + 1
            curvatures = own[kept].min() + np.ptp(own[kept]) * (np.arange(n_steps) + 0.5) / n_steps
        aim = grid[kept].mean(axis=0)
        to_x, to_z = (
            wavefront.unit_phasors(2 * np.pi / scenario.wavelength_m * np.outer(along + shift, elements_m))
            for along, shift, elements_m in zip(offsets, centre - aim, geometry.element_axes(scenario), strict=True)
        )
        for curvature in curvatures:
            lengths_m = wavefront.element_lengths(scenario, template[INCOMING], np.array([*aim, curvature]))
            lensed = beams * wavefront.unit_phasors(-2 * np.pi / scenario.wavelength_m * lengths_m)
            responses = to_x @ (lensed.reshape(-1, beams.shape[2]) @ to_z.T).reshape(*beams.shape[:2], -1)
            yield (
                np.column_stack([grid[kept], np.full(kept.sum(), curvature)]),
                responses.reshape(len(beams), -1).T[kept],
            )


@dataclass(frozen=True, eq=False)
class Scan:
    """What a window holds, to be searched for one path. Each search gives its best peaks first."""

    ranging: Ranging
    window: Window
    data: Array  # (K, L)
    shadowed: bool  # whether a direct path at this delay may have taken what is the same in all beams

    def _values(self, taper: Array | float = 1.0) -> Array:
        """One for each beam, with the window's speed undone."""
        undoing = slow_time_vector(self.window.scenario, -self.window.speed_m_s)
        return self._unshared(self.ranging.codebook.per_beam((self.window.scale * taper) @ self.data * undoing))

    def _unshared(self, per_beam: Array) -> Array:
        return per_beam - per_beam.mean(axis=-1, keepdims=True) if self.shadowed else per_beam

    def _filters(self, responses: Array) -> Array:
        return geometry.unit(self._unshared(responses) + 1e-15).conj()

    def _speeds(self, reach_m_s: float, used: slice = slice(None)) -> tuple[Array, Array]:
        """Offsets from the window's speed, zero among them, and what undoes each in the beams that are used."""
        times_s = self.window.times_s[:: self.ranging.codebook.symbols_per_beam]
        # A cell is wider if fewer beams are used.
        step_m_s = self.window.cells[SPEED] / _PER_SPEED_CELL * len(times_s) / len(times_s[used])
        offsets_m_s = step_m_s * centred(2 * min(round(reach_m_s / step_m_s), _MAX_SPEEDS) + 1)
        return offsets_m_s, steering(self.window.scenario, times_s[used], offsets_m_s)

    def _peaks(self, template: Array, found: Iterable[tuple[Array, Array, Array]]) -> Iterator[Array]:
        """From the scores, speeds and points of each tile. The best peak counts wherever it lies, so that a wrong
        height shows; its rivals must be feasible."""
        scenario, codebook = self.window.scenario, self.ranging.codebook
        table = np.concatenate([np.empty((0, 1 + len(_FOUND))), *map(np.column_stack, found)])
        table = table[table[:, 0] >= GRID_LOSS * table[:, 0].max(initial=0)]
        scores, cosines = table[:, 0], table[:, 2:-1]
        feasible = np.abs(self.ranging.height_misfit(template[DELAY], cosines)) < FEASIBLE
        scores = np.where(feasible | (scores == scores.max(initial=0)), scores, -1)
        widths = np.where(codebook.blind_axes, np.inf, beamwidths(scenario))
        for row in distinct(
            scores, cosines, widths, min(max(LOBE_BUDGET // len(codebook.beams), MIN_LOBES), len(table))
        ):
            path = template.copy()
            path[_FOUND] = table[row, 1:]
            yield path

    def _without_squint(self) -> Iterator[Array]:
        """The beams' values. Under strong squint, also those in the middle of the band, where beams hold still."""
        yield self._values()
        if self.window.reach_s > self.window.cells[DELAY]:
            yield self._values(np.exp(-0.5 * (2 * np.pi * self.window.offsets_hz * self.window.reach_s) ** 2))

    def _at_best_delay(self, path: Array) -> Array:
        squinting = self.window.reach_s > self.window.cells[DELAY]
        return at_best_delay(self.window, self.ranging.codebook, self.data, path)[0] if squinting else path

    def at_any_speed(self) -> Iterator[Array]:
        """The best plane wave. An FFT tries all speeds at once, so the symbols must be evenly spaced."""
        window = self.window
        for values in self._without_squint():
            (peak,) = search_directions(window.scenario, self.ranging.codebook, values)
            speed_m_s = window.speed_m_s + peak.speed_m_s
            yield self._at_best_delay(plane_path(window.scenario, window.delay_s, speed_m_s, peak.cosines))

    def plane(self) -> Iterator[Array]:
        """Plane waves at the speeds that users have."""
        window, candidates = self.window, candidate_directions(self.window.scenario, self.ranging.codebook)
        filters = self._filters(candidates.filters.conj()) if self.shadowed else candidates.filters
        offsets_m_s, by_speed = self._speeds(plausible_speed(window.observation))
        points = np.pad(candidates.cosines, [(0, 0), (0, 1)])
        for values in self._without_squint():
            scores, columns = best_matches(filters, values, by_speed)
            found = [(scores, window.speed_m_s + offsets_m_s[columns], points)]
            yield from map(self._at_best_delay, self._peaks(self._template(), found))

    def _template(self) -> Array:
        return plane_path(self.window.scenario, self.window.delay_s, 0, np.zeros(2))

    def curved(self, by_delay: bool) -> Iterator[Array]:
        """Curved waves, at the range that the delay gives or at any."""
        template, values = with_curvature(self.ranging, self._template()), self._values()
        offsets_m_s, by_speed = self._speeds(plausible_speed(self.window.observation))
        found = []
        for points, responses in _tiles(self.ranging, template, self.ranging.codebook.beams, by_delay):
            scores, columns = best_matches(self._filters(responses), values, by_speed)
            found.append((scores, self.window.speed_m_s + offsets_m_s[columns], points))
        return self._peaks(template, found)

    def turning(self, by_delay: bool) -> Iterator[Array]:
        """As `curved`, for a user who may cross a beam during the frame, but hardly turns in the middle of it."""
        window, n_beams = self.window, len(self.ranging.codebook.beams)
        n_outer = max(min(n_beams // 3, (n_beams - _LEAST_BEAMS) // 2), 0)  # the middle third, if that is enough
        template, used = with_curvature(self.ranging, self._template()), slice(n_outer, n_beams - n_outer)
        offsets_m_s, by_speed = self._speeds(plausible_speed(window.observation), used)
        values, found = _evened(self._values()[used]), []
        for points, filters in self._evened_tiles(template, used, by_delay):
            scores, columns = best_matches(filters, values, by_speed)
            found.append((scores, window.speed_m_s + offsets_m_s[columns], points))
        return map(self._followed_outward, self._peaks(template, found))

    def _evened_tiles(self, template: Array, used: slice, by_delay: bool) -> Iterable[Tile]:
        """Those by the delay are kept, since the next frame by this codebook is likely to come from the same place."""
        ranging, template, scenario = self.ranging, template.copy(), self.window.scenario
        origin_s, step_s = ranging.direct_delay_s or 0.0, _SAME_LENGTH_M / scenario.light_speed_m_s
        n_steps = round((template[DELAY] - origin_s) / step_s)
        template[DELAY] = origin_s + n_steps * step_s
        tiles = _tiles(ranging, template, ranging.codebook.beams[used], by_delay)
        evened = ((points, _evened(self._unshared(responses)).conj()) for points, responses in tiles)
        place = _Place(scenario, ranging.observation.delay_period_s, not origin_s, n_steps, self.shadowed)
        return ranging.codebook.cached(place, lambda: list(evened), 2) if by_delay else evened

    def guided(self, by_delay: bool, guide: Array) -> Iterator[Array]:
        """As `turning`, given a path that may lie in a sidelobe, but has about the right motion.

        With that motion undone, the whole frame can tell the lobes apart.
        """
        window, scenario, codebook = self.window, self.window.scenario, self.ranging.codebook
        times_s, direction = window.times_s[:: codebook.symbols_per_beam], wavefront.direction_of(guide[WAVEFRONT])
        rates = steps_per_cosine(scenario) * (guide[TURN] - direction * (direction @ guide[TURN]))[::2]
        by_x, by_z = (
            wavefront.unit_phasors(rate * np.outer(times_s, centred(n)))
            for rate, n in zip(rates, scenario.ris_shape, strict=True)
        )
        values = self._values() * np.exp(0.5j * doppler_rate(scenario) * guide[ACCELERATION] * times_s**2)
        offsets_m_s = guide[SPEED] - window.speed_m_s + self._speeds(window.cells[SPEED])[0]
        by_speed, found = steering(scenario, times_s, offsets_m_s), []
        beams = codebook.beams * by_x[:, :, None] * by_z[:, None, :]
        for points, responses in _tiles(self.ranging, guide, beams, by_delay):
            scores, columns = best_matches(_evened(self._unshared(responses)).conj(), _evened(values), by_speed)
            scores *= best_matches(self._filters(responses), values, by_speed)[0]  # strong beams say most of the lobe
            found.append((scores, window.speed_m_s + offsets_m_s[columns], points))
        return map(self._followed_outward, self._peaks(guide, found))

    def _followed_outward(self, path: Array) -> Array:
        """A path that matches the middle of the frame, fitted at the carrier to more and more of it."""
        window, per_symbol = self.window, self.window.scale @ self.data
        wanted, typical = _FOLLOWED, np.median(np.abs(per_symbol))
        for width in _FOLLOWED_WIDTHS:
            weights = np.exp(-0.5 * (window.times_s / (width * window.times_s[-1])) ** 2)
            weights /= np.hypot(np.abs(per_symbol), typical + 1e-150)

            def model(values: Array, weights: Array = weights) -> Array:
                path[wanted] = values[0]
                signature = window.signature(self.ranging.codebook, path, False, wanted)
                return (signature[:, 0] * weights * window.time_scale)[None]

            size = window.cells[wanted]
            limits = path[wanted] + np.outer([-_FOLLOWED_CELLS, _FOLLOWED_CELLS], size)
            fit = fit_paths(model, per_symbol * weights, path[None, wanted], size, limits, roughly=True)
            path[wanted] = fit.parameters[0]
        return path
