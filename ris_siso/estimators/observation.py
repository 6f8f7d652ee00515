"""A checked frame with its pilots taken out, from which paths can be subtracted without rewriting it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from math import remainder

import numpy as np
from scipy import fft

from .. import checks
from ..channel import LowRank, apply_ici, checked_pilots, delay_vector, slow_time_vector
from ..checks import Array
from ..products import product
from ..quadrature import Rule, rule_for
from ..scenario import Scenario
from .pilots import without_pilots
from .tones import taper


@lru_cache(maxsize=16)
def sampled_symbols(n_symbols: int) -> Array:
    """Eight pairs, at golden-ratio places so that no Doppler shift aliases onto another."""
    pairs = np.unique((np.arange(8) * 0.618034 % 1 * (n_symbols // 2)).astype(int))
    return np.arange(n_symbols) if n_symbols <= 32 else np.sort(np.concatenate([2 * pairs, 2 * pairs + 1]))


@dataclass(frozen=True, eq=False)
class Observation:
    """`samples` less the `removed` terms: the channel times `amplitudes`, in white noise."""

    scenario: Scenario
    samples: Array  # (N, L) complex64
    unit: float  # one unit of `samples` in the caller's frame
    energy: float  # of `samples`
    amplitudes: Array | None = None  # (N,); given only with pilots, whose removal takes the ICI with it
    removed: tuple[LowRank, ...] = ()
    wideband: bool = True  # false to model the frame without beam squint and delay drift
    _reads: dict[object, Array] = field(default_factory=dict)  # passes over `samples`, shared by all copies
    symbol_amplitudes: Array | None = None  # (L,), if the pilots' power differs from symbol to symbol
    weights: Array | None = None  # (N, L), if the used elements move: each one's power over what the amplitudes imply
    speed_m_s: float = 0.0  # taken out of every path, by a reference for each symbol
    speed_std_m_s: float = 0.0  # how well that is known
    delay_std_s: float = 0.0  # and how well that reference's mean timing is
    reference_noise_share: float = 0.0  # how much of its own noise such a reference has put into the samples
    still: bool = False  # true to model the frame without acceleration and turn
    silent: tuple[tuple[int, ...], ...] = ((), ())  # the subcarriers and the symbols that have pilots, but only zeros

    @property
    def n_used(self) -> int:
        return len(self.samples) if self.amplitudes is None else int(np.count_nonzero(self.amplitudes))

    @property
    def delay_period_s(self) -> float:
        """1 / df, or a fraction of it if only every n-th subcarrier is used."""
        comb = 1 if self.amplitudes is None else np.gcd.reduce(np.diff(np.flatnonzero(self.amplitudes)))
        return 1 / (int(comb) * self.scenario.subcarrier_spacing_hz)

    @cached_property
    def alias_delay_s(self) -> float:
        """As `delay_period_s`, for one symbol on its own."""
        if self.weights is None:
            return self.delay_period_s
        comb = np.gcd.reduce(np.diff(np.flatnonzero(self.weights[:, np.count_nonzero(self.weights, axis=0).argmax()])))
        return 1 / (max(int(comb), 1) * self.scenario.subcarrier_spacing_hz)

    def rewritten(self, samples: Array) -> "Observation":
        return replace(self, samples=np.ascontiguousarray(samples), _reads={})

    def completed(self, model: Array) -> "Observation":
        """With the unused resource elements filled in from a model, so that they neither alias nor pull a fit."""
        return self if self.weights is None else self.rewritten(self.samples + (1 - self.weights) * model)

    def minus(self, *terms: LowRank) -> "Observation":
        return replace(self, removed=self.removed + terms)

    def without(self, term: LowRank) -> "Observation":
        """As `minus`, but with the samples rewritten."""
        return replace(self, samples=self.samples - term.left.T @ term.right, _reads={})

    def columns(self, symbols: Array) -> Array:
        """Some symbols as rows: (number of symbols, N). They are kept, since each survey asks for them again."""
        key = symbols.tobytes()
        if key not in self._reads:
            self._reads[key] = np.ascontiguousarray(self.samples.T[symbols])
        rows = self._reads[key]
        for left, right in self.removed:
            rows = rows - product(right.T[symbols], left)
        return rows

    def summed_at(self, speed_m_s: float) -> Array:
        """(N,): the sum over symbols, after undoing that speed's phase from one to the next."""
        steering = slow_time_vector(self.scenario, -speed_m_s).astype(np.complex64)
        if speed_m_s not in self._reads:
            self._reads[speed_m_s] = self.samples @ steering
        return self._reads[speed_m_s] - sum((right @ steering) @ left for left, right in self.removed)

    def along_subcarriers(self, probes: Array) -> Array:
        """probes^H Y for (K, N) probes: (K, L)."""
        probes = probes.conj()
        small = self.samples.size < 2**16  # then double precision costs next to nothing
        result = product(probes, self.samples.astype(complex if small else probes.dtype, copy=False)).astype(complex)
        for left, right in self.removed:
            result -= (probes @ left.T) @ right
        return result

    def with_ici(self, rows: Array, speed_m_s: float) -> Array:
        return apply_ici(self.scenario, rows, speed_m_s) if self.amplitudes is None else rows

    def ici_bias_cells(self, delay_s: float, speed_error_m_s: float) -> float:
        """At most how far a delay is pulled, in resolution cells, by probes made for the wrong speed.

        In fast time a path is one spike, which E(v) only turns. What is left comes from the spike's tail
        at the end of the symbol, where E(v) jumps, so it falls with the distance from there.
        """
        if self.amplitudes is not None:
            return 0.0
        scenario = self.scenario
        cells_from_end = abs(remainder(delay_s * scenario.bandwidth_hz, scenario.n_subcarriers))
        jump_turns = abs(speed_error_m_s) / (scenario.wavelength_m * scenario.subcarrier_spacing_hz)
        return jump_turns / max(cells_from_end, 1.0)

    def delay_rule(self, reach_s: float, tolerance: float, gains: Array | None = None) -> Rule:
        """The rule that holds every path within `reach_s` of a delay, if its size follows these (N,) `gains`."""
        reach_rad, amplitudes = 2 * np.pi * self.scenario.subcarrier_spacing_hz * reach_s, self.amplitudes
        if gains is not None:
            amplitudes = gains if amplitudes is None else gains * amplitudes
        return rule_for(self.scenario.n_subcarriers, reach_rad, tolerance, amplitudes)

    def delay_probes(self, delay_s: float, reach_s: float, speed_m_s: float, tolerance: float) -> tuple[Rule, Array]:
        """That rule, and (K, N) orthonormal probes that span those paths."""
        rule = self.delay_rule(reach_s, tolerance)
        probes = rule.basis.astype(np.float32) * delay_vector(self.scenario, delay_s).astype(np.complex64)
        return rule, self.with_ici(probes, speed_m_s)

    def tapered_spectra(self, n_bins: int, bins: Array) -> Array:
        """(L, bins): each symbol at some of `n_bins` delays, under a `taper`. Each search for echoes asks again."""
        weights = taper(len(self.samples))
        if ("spectra", n_bins) not in self._reads:
            rows = np.zeros((self.samples.shape[1], n_bins), np.complex64)
            for start in range(0, len(weights), 128):  # a transposition is much quicker in pieces that stay in cache
                piece = slice(start, min(start + 128, len(weights)))
                rows[:, piece] = (self.samples[piece] * weights[piece, None]).T
            self._reads["spectra", n_bins] = fft.ifft(rows, norm="forward", overwrite_x=True)
        result = self._reads["spectra", n_bins].take(bins, axis=1, mode="wrap")
        for left, right in self.removed:
            result -= product(right.T, fft.ifft(left * weights, n_bins, norm="forward").take(bins, axis=1, mode="wrap"))
        return result


def _normalized(frame: Array) -> tuple[Array, float, float]:
    """The frame in complex64 at a scale where sums of squares neither overflow nor vanish."""
    if frame.dtype == np.complex64:
        frame = np.ascontiguousarray(frame)
        energy = float(np.vdot(frame, frame).real)
        if 1e-6 < energy < 1e18:
            return frame, 1.0, energy
    frame = checks.complex_array("frame", frame).astype(complex)
    peak = max(np.abs(frame.real).max(), np.abs(frame.imag).max())
    if peak < 1e-300:
        raise ValueError("frame is all zero; give the received samples")
    unit = float(2.0 ** np.floor(np.log2(peak)))
    samples = np.ascontiguousarray(frame / unit, np.complex64)
    return samples, unit, float(np.vdot(samples, samples).real)


def listed(kind: str, indices: Sequence[int]) -> str:
    """As in "symbols 0-2, 30". A long list is cut short."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    spans = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    more = f" and {sum(map(len, runs[8:]))} more" * (len(runs) > 8)
    return f"{kind}{'s' * (len(indices) > 1)} {', '.join(spans[:8])}{more}"


def _silent(samples: Array, pilots: Array, first_look: int = 0) -> Array:
    """The rows that have pilots but hold only zeros: receivers blank guard bands, and leave lost packets empty."""
    if not len(rows := np.flatnonzero(samples[:, first_look] == 0)):
        return rows
    return rows[~samples[rows].any(axis=1) & np.broadcast_to(pilots, samples.shape)[rows].any(axis=1)]


def observe(
    frame: Array, scenario: Scenario, pilots: Array | None = None, *, every_symbol: bool = False
) -> Observation:
    """Check a received frame and prepare it for the estimators. With `every_symbol`, empty ones stay in."""
    frame = np.asarray(frame)
    if frame.shape != scenario.frame_shape:
        cure = "transpose it" if frame.shape == scenario.frame_shape[::-1] else "correct one of them"
        raise ValueError(
            f"frame has shape {frame.shape}, but (n_subcarriers, n_symbols) is {scenario.frame_shape}; {cure}"
        )
    if min(frame.shape) < 4 or min(scenario.ris_shape) < 2:
        raise ValueError("locating needs n_subcarriers and n_symbols of at least 4, and ris_shape of at least 2 x 2")
    samples, unit, energy = _normalized(frame)
    pilots = np.ones((len(samples), 1)) if pilots is None else checked_pilots(scenario, pilots)
    rows = _silent(samples, pilots)
    # Seen from the first row that holds anything, so that blank guard bands do not make every symbol a suspect.
    first = int(np.argmax(samples[:, 0] != 0))
    symbols = rows[:0] if every_symbol else _silent(samples.T, pilots.T, first)
    if len(rows) or len(symbols):
        heard = np.array(np.broadcast_to(pilots, samples.shape) if len(symbols) else pilots)
        heard[rows] = heard[:, symbols] = 0
        pilots = heard if heard.any() else pilots
    if pilots.flat[0] != 0 and (pilots == pilots.flat[0]).all():
        return Observation(scenario, samples, unit, energy)
    samples, amplitudes, symbol_amplitudes, weights = without_pilots(scenario, samples, pilots)
    if not samples.any():
        raise ValueError("frame is zero on every subcarrier that has a pilot; check the order of the pilots")
    energy = float(np.vdot(samples, samples).real)
    seen = Observation(
        scenario, samples, unit, energy, amplitudes, symbol_amplitudes=symbol_amplitudes, weights=weights
    )
    return replace(seen, silent=(tuple(rows.tolist()), tuple(symbols.tolist())))
