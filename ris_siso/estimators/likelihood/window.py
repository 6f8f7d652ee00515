"""The few numbers of a frame that hold the paths near one delay."""

from copy import copy
from functools import cached_property, lru_cache
from math import sqrt
from weakref import WeakKeyDictionary

import numpy as np
from numpy.polynomial import chebyshev

from ... import wavefront
from ...channel import (
    DELAY,
    SPEED,
    TURN,
    WAVEFRONT,
    LowRank,
    delay_vector,
    doppler_rate,
    motion,
    path_signature,
    path_spread,
    slow_time_vector,
    surface_response,
)
from ...checks import Array
from ...codebooks import Codebook
from ...products import product
from ...quadrature import time_rule
from ...scenario import Scenario
from ...state import N_DIRECT
from ..observation import Observation

_TOLERANCE = 1e-5  # the share of a path's amplitude that a window loses at its very edge
_SIGHT_TOLERANCE, _ECHO_TOLERANCE = 1e-4, 3e-3  # likewise for a signature: an echo is weaker, and needs fewer digits
_N_SIGNATURES = 12  # kept for the paths that stay while another is added or moved: two for each that a fit can have
DIRECT_ROOM_CELLS = 0.45
"""How far a direct path may move in a first window: further than a grid's peak is off. More room costs more nodes."""


def half_duration(scenario: Scenario) -> float:
    """From the first symbol to the middle of the frame, in seconds."""
    return float(scenario.times_s[-1] / 2)


@lru_cache(maxsize=16)
def cells(scenario: Scenario) -> Array:
    """The frame's resolution in each of a path's 12 parameters."""
    half_s, surface = half_duration(scenario), wavefront.cells(scenario)
    speed_m_s = scenario.wavelength_m / (2 * half_s)
    turn_per_s = surface[:2].min() / half_s
    acceleration = 4 * speed_m_s / half_s  # it turns the phase at the frame's ends by one cycle
    sizes = np.array([1 / scenario.bandwidth_hz, speed_m_s, acceleration, *surface, *surface, *[turn_per_s] * 3])
    sizes.flags.writeable = False
    return sizes


@lru_cache(maxsize=64)
def _polynomials(nodes: tuple[float, ...], scale: tuple[float, ...], degree: int) -> Array:
    weights = np.array(scale)[:, None]
    return (np.linalg.qr(chebyshev.chebvander(nodes, min(degree, len(nodes) - 1)) * weights)[0] / weights).T


class Window:
    """The frame at K frequency nodes and T times, still in white noise.

    It holds every path within `reach_s` of a delay. With `speed_reach_m_s`, for direct paths, the times are nodes
    too; otherwise they are the L symbols. The inter-carrier interference of `speed_m_s` is undone.
    """

    def __init__(
        self, observation: Observation, delay_s: float, reach_s: float, speed_m_s: float, speed_reach_m_s: float = 0
    ) -> None:
        scenario = observation.scenario
        self.observation, self.scenario, self.cells = observation, scenario, cells(scenario)
        self.delay_s, self.reach_s, self.speed_m_s, self.speed_reach_m_s = delay_s, reach_s, speed_m_s, speed_reach_m_s
        tone, gains = delay_vector(scenario, delay_s), None
        if scenario.ris_response and not speed_reach_m_s:  # with it in the probes, the nodes see an ideal surface
            response = surface_response(scenario)[0]
            tone, gains = tone * np.exp(1j * np.angle(response)), np.abs(response)
        rule = observation.delay_rule(reach_s, _TOLERANCE, gains)
        self.offsets_hz, self.scale = rule.nodes * scenario.subcarrier_spacing_hz, rule.scale
        self._basis, self._tone = rule.basis.astype(np.float32), tone.astype(np.complex64)
        self.times_s = scenario.times_s - half_duration(scenario)
        self.time_scale = np.ones(1) if observation.symbol_amplitudes is None else observation.symbol_amplitudes
        self.time_probes: Array | None = None
        if speed_reach_m_s:
            rate = float(doppler_rate(scenario))
            across_band_m_s = (abs(speed_m_s) + speed_reach_m_s) * scenario.bandwidth_hz / (2 * scenario.carrier_hz)
            slow = time_rule(
                scenario, rate * (speed_reach_m_s + across_band_m_s), _TOLERANCE, observation.symbol_amplitudes
            )
            self.times_s, self.time_scale = slow.nodes, slow.scale * np.exp(-1j * rate * speed_m_s * slow.nodes)
            self.time_probes = slow.basis * slow_time_vector(scenario, speed_m_s)
        # With far more delays than times, the K probes are never formed: the work is done on the other side.
        self._wide = self.time_probes is not None and 2 * len(self.times_s) < len(self.offsets_hz)
        if self._wide and self.time_probes is not None:
            self.samples = self._at_nodes(product(observation.samples, self.time_probes.conj().T).T)
        else:
            self.samples = self.over_time(observation.along_subcarriers(self.probes))
        self._overlaps: WeakKeyDictionary[Window, Array] = WeakKeyDictionary()  # a cycle would keep the frame alive
        self.weights = self.scale[:, None] * self.time_scale
        self._rates: dict[bool, Array] = {}
        self._signatures: dict[object, Array] = {}

    @classmethod
    def around(cls, observation: Observation, parameters: Array, speed_m_s: float, margin_cells: float) -> "Window":
        """A window with room for these paths to move."""
        size = cells(observation.scenario)
        delay_s = (parameters[:, DELAY].min() + parameters[:, DELAY].max()) / 2
        reach_s, reach_m_s = _extent(observation.scenario, parameters, delay_s, speed_m_s)
        direct = parameters.shape[1] == N_DIRECT
        reach_m_s = reach_m_s + min(margin_cells, DIRECT_ROOM_CELLS) * size[SPEED] if direct else 0.0
        return cls(observation, delay_s, reach_s + margin_cells * size[DELAY], speed_m_s, reach_m_s)

    def before(self, term: LowRank, observation: Observation) -> "Window":
        """The same window on an observation that still holds this term, without another pass over the frame."""
        window = copy(self)
        window.observation, window._overlaps = observation, WeakKeyDictionary()
        window.samples = self.samples + self.over_time(product(self.probes.conj(), term.left.T) @ term.right)
        return window

    def holds(self, parameters: Array) -> bool:
        reach_s, reach_m_s = _extent(self.scenario, parameters, self.delay_s, self.speed_m_s)
        return reach_s <= self.reach_s and (not self.speed_reach_m_s or reach_m_s <= self.speed_reach_m_s)

    @cached_property
    def probes(self) -> Array:
        """(K, N), orthonormal."""
        return self.observation.with_ici(self._basis * self._tone, self.speed_m_s)

    def _at_nodes(self, rows: Array) -> Array:
        """(K, n): the probes' match to (n, N) rows."""
        undone = self.observation.with_ici(rows, -self.speed_m_s) * self._tone.conj()
        return product(self._basis, undone.T).astype(complex)

    def over_time(self, per_symbol: Array) -> Array:
        """(..., L) -> (..., T)."""
        if self.time_probes is None:
            return per_symbol
        flat = product(per_symbol.reshape(-1, per_symbol.shape[-1]), self.time_probes.conj().T)
        return flat.reshape(*per_symbol.shape[:-1], -1)

    def delay_factors(self, delays_s: Array) -> Array:
        """(P, K): what each delay does at the nodes."""
        return self.scale * np.exp(np.multiply.outer(-2j * np.pi * (delays_s - self.delay_s), self.offsets_hz))

    def polynomials(self, degree: int) -> Array:
        """(degree + 1, K), or fewer: rows that are orthonormal once multiplied by `delay_factors`."""
        return _polynomials(
            tuple((2 * self.cells[DELAY] * self.offsets_hz).tolist()), tuple(self.scale.tolist()), degree
        )

    def rates(self, wideband: bool) -> Array:
        """(3, K, T): the phase for each unit of a direct path's delay, speed and acceleration."""
        if wideband not in self._rates:
            rates = self._rates[wideband] = np.empty((N_DIRECT, *self.samples.shape))
            rates[DELAY] = -2 * np.pi * self.offsets_hz[:, None]
            rates[1:] = motion(self.scenario, self.offsets_hz * wideband, self.times_s)
        return self._rates[wideband]

    def signature(
        self, codebook: Codebook, path: Array, wideband: bool, wanted: list[int], echo: bool = False
    ) -> Array:
        """`path_signature` of a reflected path, in single precision."""
        if (key := (codebook, path[1:].tobytes(), wideband, *wanted, echo)) not in self._signatures:
            along = float(wavefront.direction_of(path[WAVEFRONT]) @ path[TURN])
            turn_per_s = along, sqrt(max(path[TURN] @ path[TURN] - along * along, 0))
            seen_hz = self.offsets_hz if wideband else np.zeros(1)
            tolerance = _ECHO_TOLERANCE if echo else _SIGHT_TOLERANCE
            if len(self._signatures) == _N_SIGNATURES:
                del self._signatures[next(iter(self._signatures))]
            self._signatures[key] = path_signature(
                self.scenario, codebook, path, seen_hz, self.times_s, turn_per_s, wanted, tolerance
            )
        return self._signatures[key]

    def matched(self, delays_s: Array, signal: Array) -> Array:
        """(P, T): a (K, T) signal's match to each of many delays, in single precision."""
        turns = wavefront.unit_phasors(2 * np.pi * np.outer(delays_s - self.delay_s, self.offsets_hz))
        return turns @ (self.scale[:, None] * signal).astype(np.complex64)

    def overlap(self, other: "Window") -> Array:
        """(K, K of the other): the match between the two windows' probes."""
        if other not in self._overlaps:
            if self in other._overlaps or len(other.scale) > len(self.scale):
                self._overlaps[other] = other.overlap(self).conj().T
            elif self._wide:
                self._overlaps[other] = self._at_nodes(other.probes)
            else:
                self._overlaps[other] = product(self.probes.conj().astype(complex), other.probes.T.astype(complex))
        return self._overlaps[other]

    def view(self, other: "Window", signal: Array) -> Array:
        """What this window sees of a (K, T) signal in another."""
        if other.time_probes is None:
            return self.overlap(other) @ self.over_time(signal)
        return self.overlap(other) @ signal @ self.over_time(other.time_probes)

    def term(self, signal: Array) -> LowRank:
        """The frame that a (K, T) signal stands for."""
        signal = signal.astype(np.complex64)
        if self.time_probes is None:
            return LowRank(self.probes, signal)
        if self._wide:
            left = self.observation.with_ici(product(self._basis.T, signal).T * self._tone, self.speed_m_s)
        else:
            left = signal.T @ self.probes
        return LowRank(left, self.time_probes.astype(np.complex64))


def _extent(scenario: Scenario, parameters: Array, delay_s: float, speed_m_s: float) -> tuple[float, float]:
    """How far the paths ever get from that delay and that speed."""
    half_s, (delays_s, speeds_m_s, accelerations) = half_duration(scenario), parameters.T[:N_DIRECT].tolist()
    lags_s = [abs(own_s - delay_s) for own_s in delays_s]
    if parameters.shape[1] == N_DIRECT:
        reach_s = max(lags_s) + path_spread(scenario, np.abs(parameters).max(axis=0), half_s)
    else:
        reach_s = max(
            lag_s + path_spread(scenario, path, half_s) for lag_s, path in zip(lags_s, parameters, strict=True)
        )
    return reach_s, max(abs(own - speed_m_s) for own in speeds_m_s) + max(map(abs, accelerations)) * half_s / 2
