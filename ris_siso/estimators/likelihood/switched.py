"""The reflected path alone, measured in its `clutter` from what the profiles switch.

All else is one unknown for each subcarrier, and drops out with the mean over the symbols: the direct path, its echoes,
the panel's own reflection, the mean of its states.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from ... import geometry, state
from ...channel import BS_COSINES, BS_CURVATURE, COSINES, CURVATURE, DELAY, LowRank
from ...checks import Array
from ...codebooks import Codebook
from ...measurement import Evidence, Measurement
from ...paths import FittedPaths
from ..fitting import fit_paths
from ..observation import Observation
from ..tones import noise_quantile
from . import search
from .clutter import LAGS_CELLS, Clutter
from .listing import described
from .model import PLANE_FREE, Paths
from .ranging import Ranging
from .rivals import n_directions
from .survey import ROUNDING, Survey
from .tuning import (
    CLUTTER_MARGIN,
    FALSE_ALARM,
    HARMLESS_TURN_RAD,
    HOPELESS_SHARE,
    NEAR_ENERGY,
    PLANE_LEAVES,
    RIVAL_ENERGY,
    SIMPLER_BY,
    TRIES_PER_CELL,
    share_left,
    threshold,
)
from .wavefronts import with_curvature
from .window import Window


@dataclass(frozen=True, eq=False)
class Lobe:
    """One path, fitted to a window's (K, B) values: one for each node and beam."""

    paths: Paths
    gain: complex
    left: Array  # (K, B)
    energy: float

    @classmethod
    def of(cls, paths: Paths, gain: complex) -> "Lobe":
        signal = gain * _per_beam(paths, paths.atoms[0])
        return cls(paths, gain, _per_beam(paths, paths.window.samples) - signal, float(np.vdot(signal, signal).real))

    @property
    def path(self) -> Array:
        return self.paths.parameters[0]

    @property
    def left_at_own_delay(self) -> float:
        """The energy that another direction could explain."""
        (tone,) = geometry.unit(self.paths.window.delay_factors(self.path[None, DELAY]))
        return float(np.linalg.norm(tone.conj() @ self.left) ** 2) + ROUNDING * self.energy + 1e-300

    def unexplained_share(self, noise: float) -> float:
        """What it leaves beyond noise, over its own energy."""
        allowed = noise * self.left.size * noise_quantile(self.left.size, FALSE_ALARM)
        return float(max(np.vdot(self.left, self.left).real - allowed, 0) / (self.energy + 1e-300))


def _per_beam(paths: Paths, per_symbol: Array) -> Array:
    """Scaled so that noise keeps its variance."""
    return paths.codebook.per_beam(per_symbol) / np.sqrt(paths.codebook.symbols_per_beam)


def _fit_lobe(start: Paths, whitened: Callable[[Array], Array] = np.asarray) -> Lobe:
    """The best path near this one, for noise that this function makes white."""
    data, tried = _per_beam(start, start.window.samples), {}

    def model(values: Array) -> Array:
        paths = tried[values.tobytes()] = start.moved(values[0] - start.parameters[start.free])
        return whitened(_per_beam(paths, paths.atoms)).reshape(1, len(paths.atoms), -1)

    values, cells = start.parameters[start.free][None], start.window.cells[start.free[0]]
    limits = values + np.outer([-1, 1], cells)  # the window holds no more, and further on lies another lobe
    fit = fit_paths(model, whitened(data).ravel(), values, cells, limits, roughly=whitened is np.asarray)
    return Lobe.of(tried[fit.parameters.tobytes()], fit.gains[0])


def _tied(ranging: Ranging, paths: Paths) -> Paths:
    """With what the fit holds, the curvature and a blind cosine, where the path's delay and direction now put them."""
    path = paths.parameters[0]
    if path[BS_CURVATURE] and not paths.free[0, CURVATURE]:
        path = with_curvature(ranging, path)
    path = min(ranging.aimed(path), key=lambda own: np.abs(own - path).sum())
    return replace(paths, parameters=path[None])


def is_plane(lobe: Lobe) -> bool:
    """Whether plane waves, which only a simulator gives, take away most of what the true wavefront leaves."""
    paths = lobe.paths
    flat = _fit_lobe(replace(paths, parameters=search.flattened(paths.parameters), free=paths.free & PLANE_FREE))
    return flat.left_at_own_delay < PLANE_LEAVES * lobe.left_at_own_delay


def measure_alone(
    ranging: Ranging, steady: LowRank, lobes: list[Lobe], codebook: Codebook, model: str
) -> list[Measurement]:
    """The best lobe and its rivals, each in its own clutter."""
    (best, *others), switched = lobes, ranging.observation
    scenario, narrow = switched.scenario, best.paths.window
    noise = Survey.of(switched.minus(narrow.term(best.gain * best.paths.atoms[0]))).noise
    # A rival explains the same energy in another way. A lobe that explains other energy is an echo.
    least, cell_s = max(RIVAL_ENERGY, best.unexplained_share(noise)) * best.energy, narrow.cells[DELAY]
    rivals = [best, *(one for one in others if one.energy > least and abs(one.path - best.path)[DELAY] < cell_s)]
    delays_s = [lobe.path[DELAY] for lobe in rivals]
    first_s, last_s = min(delays_s) + LAGS_CELLS[0] * cell_s, max(delays_s) + LAGS_CELLS[-1] * cell_s
    window = Window(switched, (first_s + last_s) / 2, (last_s - first_s) / 2 + narrow.reach_s, 0.0)
    fitted = [_in_clutter(ranging, lobe, window, noise) for lobe in rivals]

    n_cells, n_blind = n_directions(scenario, codebook), sum(codebook.blind_axes)
    n_delays = ranging.may_hold(np.arange(0, switched.delay_period_s, cell_s)).sum()
    n_tries = n_cells * n_delays * TRIES_PER_CELL ** (3 - n_blind)  # the delay, and each cosine that shows
    # Of anything at all that n beams see, a given direction explains a share s with the probability (1 - s)^(n - 1).
    surprise = (fitted[0][1].n_looks - 1) * np.log1p(best.energy / best.left_at_own_delay)
    # Among strong echoes, the strongest path need not be the line of sight.
    echoes = (lobe.energy for lobe in others if lobe.energy <= least)
    dominates = least < HOPELESS_SHARE * best.energy and max(echoes, default=0) < NEAR_ENERGY * best.energy
    drifts = _drifts(switched, steady, codebook, noise)
    margin = CLUTTER_MARGIN / share_left(ranging.codebook.diversity, n_blind)
    weighed = [_weighed(lobe, clutter.stronger(margin), model, noise) for lobe, clutter in fitted]
    return [
        Measurement(
            evidence,
            codebook,
            paths,
            noise_variance=noise * switched.unit * switched.unit,
            detected=lobe.energy > noise * threshold(n_tries),
            direct_path=False,
            fits_direct=True,
            fits_reflected=bool(dominates and surprise > np.log(n_cells) + SIMPLER_BY),
            drifts=drifts,
            cost=clutter.cost(lobe.left),
        )
        for (lobe, clutter), (evidence, paths) in zip(fitted, weighed, strict=True)
    ]


def _in_clutter(ranging: Ranging, lobe: Lobe, window: Window, noise: float) -> tuple[Lobe, Clutter]:
    """The lobe and the clutter, each fitted to the other in turn."""
    data = _per_beam(lobe.paths, window.samples)
    lobe = _fit_lobe(replace(_tied(ranging, lobe.paths), window=window))
    for _ in range(2):
        clutter = Clutter.fitted(window, ranging.codebook, lobe.path[DELAY], lobe.left, data - lobe.left, noise)
        lobe = _fit_lobe(_tied(ranging, lobe.paths), clutter.whitened)
    return lobe, clutter


def _weighed(lobe: Lobe, clutter: Clutter, model: str, noise: float) -> tuple[Evidence, FittedPaths]:
    paths, observation = lobe.paths, lobe.paths.window.observation
    atom, *slopes = clutter.whitened(_per_beam(paths, paths.atoms))
    rows = lobe.gain * np.array(slopes)
    rows -= np.outer(rows @ atom.conj(), atom) / np.vdot(atom, atom)  # the gain is unknown
    root = np.zeros((len(rows), state.N_STATE))
    of_path = root[:, state.N_DIRECT :]
    of_path[:, paths.free[0]] = state.square_root(2 * (rows.conj() @ rows.T).real)
    of_path[:, BS_COSINES] = of_path[:, COSINES]  # the surface sees the sum of both ends' cosines
    parameters, pull = np.concatenate([np.zeros(state.N_DIRECT), lobe.path]), np.zeros(len(root))
    period_s = observation.delay_period_s
    evidence = Evidence(observation.scenario, model, parameters, root, pull, False, period_s, paths.codebook.prior)
    by_noise = np.vdot(atom, atom).real * abs(lobe.gain) ** 2 * noise / (lobe.energy + 1e-300)
    evidence = replace(evidence, misfit_shares=(0.0, max(1 - by_noise, 0.0)))
    deviations = np.sqrt(state.covariance_from_root(of_path[:, paths.free[0]], np.eye(len(rows))).diagonal())
    sizes = np.array([lobe.gain]), np.array([lobe.energy / noise]), deviations, 1 / np.linalg.norm([atom], axis=1)
    return evidence, FittedPaths(described(paths, 0, *sizes), period_s)


def _drifts(switched: Observation, steady: LowRank, codebook: Codebook, noise: float) -> bool:
    """Whether the steady part's phase changes during the frame, by more than noise and the profiles explain."""
    size, n = float(np.linalg.norm(steady.left)) + 1e-30, codebook.symbols_per_beam
    (changes,) = switched.along_subcarriers(steady.left / size)
    turns_rad, times_s = (own.reshape(-1, n).mean(axis=1) for own in (changes.imag / size, switched.scenario.times_s))
    if codebook.paired:  # the sums of the pairs hold nothing that the profiles switch
        allowed = noise / (2 * n * size**2) * noise_quantile(len(turns_rad) // 2, FALSE_ALARM)
        return bool(turns_rad.var() > allowed + HARMLESS_TURN_RAD**2)
    trend_rad = np.polynomial.Polynomial.fit(times_s, turns_rad, 1)(times_s)
    allowed = np.var(turns_rad - trend_rad) * stdtrit(len(times_s) - 2, FALSE_ALARM / 2) ** 2 / (len(times_s) - 2)
    return bool(trend_rad.var() > allowed + HARMLESS_TURN_RAD**2)
