"""Starting points for a reflected path whose wavefront is curved."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ... import geometry, wavefront
from ...channel import ACCELERATION, COSINES, CURVATURE, DELAY, INCOMING, SPEED, TURN, WAVEFRONT, doppler_rate
from ...checks import Array
from ...codebooks import Codebook, steps_per_cosine
from ...quadrature import centred
from ...scenario import Scenario
from ...state import speed_limit, top_speed
from ..candidates import allowed, beamwidths, candidate_directions
from ..fitting import fit_paths
from .fit import Fit
from .model import BS_CURVATURE
from .ranging import Ranging
from .search import (
    best_matches,
    distinct,
    has_direct_path,
    plane_path,
    ranging_of,
    speeds_between,
    steering,
)
from .window import Window, cells


def _top_curvature(scenario: Scenario) -> float:
    """Nearer than twice the surface's diagonal, the elements' amplitudes differ too much for this model."""
    return float(0.5 / np.hypot(*scenario.sides_m))


def with_curvature(ranging: Ranging, path: Array) -> Array:
    """A plane path, with the curvature that its delay and direction suggest."""
    scenario, path, prior = ranging.observation.scenario, path.copy(), ranging.codebook.prior
    path[BS_CURVATURE] = 1 / geometry.distance(scenario.bs_position_m, scenario.ris_position_m)
    if ranging.gives_range:
        path[CURVATURE] = ranging.curvature(path[DELAY], path[COSINES])
    elif prior is not None:
        path[CURVATURE] = 1 / max(geometry.distance(prior.centre_m, scenario.ris_position_m), prior.radius_m)
    path[CURVATURE] = np.clip(path[CURVATURE], 1e-4, _top_curvature(scenario))
    return path


def curved(fit: Fit, path: Array) -> Array:
    """As `with_curvature`, and with the turn that the speeds suggest."""
    scenario, path = fit.observation.scenario, with_curvature(ranging_of(fit), path)
    if has_direct_path(fit) and not fit.observation.still:
        position_m = scenario.to_global(geometry.direction_from_cosines(path[COSINES]) / path[CURVATURE])
        radial_m_s = np.array([fit.direct.line_of_sight[SPEED], path[SPEED]]) + fit.observation.speed_m_s
        velocity_m_s = geometry.horizontal_velocity(scenario, position_m + 1e-9, tuple(radial_m_s))
        if np.linalg.norm(velocity_m_s) < top_speed(scenario):
            path[TURN] = path[CURVATURE] * (scenario.ris_rotation @ velocity_m_s)
    return path


def _evened(values: Array) -> Array:
    """Rows of norm one in which no few strong beams outvote the rest."""
    power = values.real**2 + values.imag**2
    evened = values / np.sqrt(power + 0.3 * np.sqrt(power).mean(axis=-1, keepdims=True) ** 2 + 1e-30)
    return evened / (np.linalg.norm(evened, axis=-1, keepdims=True) + 1e-30)


def is_near(ranging: Ranging, delay_s: float) -> bool:
    """Whether a path of this delay can be too curved for a search of plane waves to find it."""
    scenario = ranging.observation.scenario
    nearest = ranging.curvature(delay_s, candidate_directions(scenario, ranging.codebook).cosines).max()
    from_bs = 1 / geometry.distance(scenario.bs_position_m, scenario.ris_position_m)
    return bool(nearest + from_bs > cells(scenario)[CURVATURE] / 2)


def tiles(ranging: Ranging, template: Array, beams: Array, by_delay: bool) -> Iterator[tuple[Array, Array]]:
    """(S, 3) points, as cosines and curvature, and the (S, B) responses of the beams to them.

    Within a tile of directions the curved part of the wavefront is all but the same, so it acts as one lens. Its
    curvature is the one that the delay gives there, or else takes every value in steps.
    """
    scenario, codebook = ranging.observation.scenario, ranging.codebook
    focus, top, widths = cells(scenario)[CURVATURE], _top_curvature(scenario), beamwidths(scenario)
    # Beams aimed at so near a prior mostly miss, and their sidelobes match only through a more exact lens.
    prior = codebook.prior
    close = prior is not None and geometry.distance(prior.centre_m, scenario.ris_position_m) - prior.radius_m < 2 / top
    n_tiles = int(np.clip(3 * top / focus, 1, 9) * (1 + close)) | 1
    offsets = [np.arange(-1 / n_tiles, 1 / n_tiles, step) + step / 2 for step in widths / 3]
    for centre in np.array(list(product(2 / n_tiles * centred(n_tiles), repeat=2))):
        grid = centre + np.stack(np.meshgrid(*offsets, indexing="ij"), axis=-1).reshape(-1, 2)
        kept, curvatures = (
            allowed(scenario, codebook, grid, widths / 6),
            np.arange(focus / 4, top + focus / 2, focus / 2),
        )
        if by_delay:
            own = ranging.curvature(template[DELAY], grid)
            kept &= (own > -focus / 2) & (own < top + focus / 2)
        if not kept.any():
            continue
        if by_delay:
            n_steps = int(np.ptp(own[kept]) / (0.6 * focus)) + 1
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


def starts(fit: Fit, window: Window, data: Array, by_delay: bool, guide: Array | None = None) -> Iterator[Array]:
    """Algorithm 4's search with the wavefront's curvature, for a user near the surface.

    It uses the middle of the frame, in which even a near user hardly turns. A `guide` is a path that may lie in a
    sidelobe, but has about the right motion: with that undone, the whole frame can tell the lobes apart.
    """
    scenario, codebook, per_symbol = window.scenario, fit.direct.paths.codebook, window.scale @ data
    times_s, n_beams = window.times_s[:: codebook.symbols_per_beam], len(codebook.beams)
    if guide is None:
        template = curved(fit, plane_path(scenario, window.delay_s, 0, np.zeros(2)))
        template[TURN] = 0
        n_outer = max(min(n_beams // 3, (n_beams - 40) // 2), 0)  # random beams need some 40 to stand out
        used, reach_m_s = slice(n_outer, n_beams - n_outer), min(1.5 * top_speed(scenario), speed_limit(scenario))
        beams, values = codebook.beams[used], codebook.per_beam(per_symbol)[used]
        speeds_m_s = speeds_between(scenario, -reach_m_s, reach_m_s, 2.5 * len(beams) / n_beams)
        speeds_m_s += window.speed_m_s
    else:
        template, used, direction = guide, slice(None), wavefront.direction_of(guide[WAVEFRONT])
        rates = steps_per_cosine(scenario) * (guide[TURN] - direction * (direction @ guide[TURN]))[::2]
        by_x, by_z = (
            wavefront.unit_phasors(r * np.outer(times_s, centred(n)))
            for r, n in zip(rates, scenario.ris_shape, strict=True)
        )
        beams = codebook.beams * by_x[:, :, None] * by_z[:, None, :]
        values = codebook.per_beam(per_symbol) * np.exp(
            0.5j * doppler_rate(scenario) * guide[ACCELERATION] * times_s**2
        )
        speeds_m_s = guide[SPEED] + window.cells[SPEED] * np.linspace(-1, 1, 7)
    by_speed, found = steering(scenario, times_s[used], speeds_m_s), []
    for points, responses in tiles(ranging_of(fit), template, beams, by_delay):
        scores, columns = best_matches(_evened(responses).conj(), _evened(values), by_speed)
        if guide is not None:  # the strong beams say most about which lobe it is
            scores *= best_matches(geometry.unit(responses + 1e-15).conj(), values, by_speed)[0]
        found.append(np.column_stack([scores, speeds_m_s[columns], points]))
    if not found:
        return
    table = np.concatenate(found)
    for row in distinct(table[:, 0], table[:, 2:4], beamwidths(scenario), 3):
        if table[row, 0] > 0.7 * table[:, 0].max():  # the grid costs the true peak less than this
            path = template.copy()
            path[[SPEED, 6, 7, CURVATURE]] = table[row, 1:]
            yield _followed_outward(window, codebook, per_symbol, path)


def _followed_outward(window: Window, codebook: Codebook, per_symbol: Array, path: Array) -> Array:
    """A path that matches the middle of the frame, fitted at the carrier to more and more of it."""
    wanted, path = [SPEED, ACCELERATION, 6, 7, CURVATURE, 9, 11], path.copy()
    typical = np.median(np.abs(per_symbol))
    for width in (0.25, 0.5):
        weights = np.exp(-0.5 * (window.times_s / (width * window.times_s[-1])) ** 2) / np.hypot(
            np.abs(per_symbol), typical + 1e-150
        )

        def model(values: Array, weights: Array = weights) -> Array:
            path[wanted] = values[0]
            return (window.signature(codebook, path, False, wanted)[:, 0] * weights * window.time_scale)[None]

        size = window.cells[wanted]
        limits = path[wanted] + np.outer([-3, 3], size)
        path[wanted] = fit_paths(
            model, per_symbol * weights, path[None, wanted], size, limits, roughly=True
        ).parameters[0]
    return path
