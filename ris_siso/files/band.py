"""A quick look along a frame's subcarriers, with its strongest path as the ruler. It needs no geometry."""

from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from .. import geometry
from ..checks import Array
from ..estimators.tones import column_powers, noise_quantile
from ..quadrature import centred
from ..scenario import Scenario
from ..wavefront import unit_phasors


def _phasors(phases_rad: Array) -> Array:
    return unit_phasors(phases_rad - 2 * np.pi * np.rint(phases_rad / (2 * np.pi)))


def _aligned(matched: Array) -> Array:
    """(S, N) symbols, each with the delay of its own highest peak taken out."""
    n_bins, n = fft.next_fast_len(2 * matched.shape[1]), centred(matched.shape[1])
    heights = np.abs(fft.ifft(matched, n_bins))
    common, rows = np.square(heights).sum(axis=0).argmax(), np.arange(len(heights))
    bins = np.where(heights[:, common] > 0.7 * heights.max(axis=1), common, heights.argmax(axis=1))
    before, at, after = (heights[rows, (bins + step) % n_bins] for step in (-1, 0, 1))
    moves = 2 * np.pi * (bins + np.clip((after - before) / (2 * (2 * at - before - after) + 1e-30), -1, 1)) / n_bins
    for _ in range(2):  # Newton's method
        matched = matched * _phasors(np.outer(moves, n))
        s0, s1, s2 = (matched @ (n[:, None] ** [0, 1, 2]).astype(np.complex64)).astype(complex).T
        bend = np.maximum((s0.conj() * s2).real - np.abs(s1) ** 2, 1e-30)
        moves = np.clip(-(s0.conj() * s1).imag / bend, -1 / len(n), 1 / len(n))
    return matched * _phasors(np.outer(moves, n))


def reflection_reach_cells(scenario: Scenario) -> float:
    """How far behind the direct path the reflected one can be."""
    return (geometry.longest_excess_delay(scenario) + abs(scenario.ris_delay_s)) * scenario.bandwidth_hz + 1


class Band:
    """What the first `n_symbols` symbols show, each with its own delay and gain. Energies share the frame's scale."""

    def __init__(self, frame: Array, pilots: Array | None, n_symbols: int = 32) -> None:
        sent = np.broadcast_to(np.ones(1) if pilots is None else np.reshape(pilots, (len(frame), -1)), frame.shape)
        self.symbols = symbols = np.flatnonzero(sent.any(axis=0) & frame.any(axis=0))[:n_symbols]
        received, sent = (part.T[symbols] for part in (frame, sent))
        received = received if pilots is None else received * (sent != 0)  # or junk there would set the scale
        received, sent = ((x / max(np.abs(x).max(initial=0), 1e-37)).astype(np.complex64) for x in (received, sent))
        matched, self.weights = received * sent.conj(), np.abs(sent) ** 2 * received.any(axis=0)
        aligned = _aligned(matched)
        totals = self.weights.sum(axis=1) + 1e-30
        gains = aligned.sum(axis=1) / totals
        self.aligned, self.sizes = aligned * _phasors(-np.angle(gains))[:, None], np.abs(gains)
        self.direct = float(self.sizes**2 @ totals)
        """The energy of one path with a flat response."""
        self.strengths = self.sizes**2 @ self.weights
        self.response = self.sizes @ self.aligned / (self.strengths + 1e-30)
        """(N,): that path's gain on each subcarrier, over its mean. Echoes at its own speed are in it too."""
        self.rest = self.aligned - self.weights * np.outer(self.sizes, self.response)
        spectrum = np.abs(fft.ifft(self.rest, fft.next_fast_len(2 * len(frame)), norm="forward")) ** 2
        self.profile = spectrum.sum(axis=0) / totals.mean() if len(symbols) else np.zeros(spectrum.shape[1])
        n_free = len(symbols) * (1 - np.count_nonzero(self.strengths) / max(int(np.count_nonzero(self.weights)), 1))
        self.noise = max(
            float(np.median(self.profile)) / max(n_free, 1), 1e-7 * self.direct / max(self.weights.size, 1), 1e-30
        )

    @property
    def is_clear(self) -> bool:
        """Whether each symbol shows the path on its own. If not, the rest means little."""
        return self.direct > 30 * self.noise * max(len(self.sizes), 1)

    @cached_property
    def ripple(self) -> float:
        """The energy by which the response departs from flat, if that is more than noise."""
        n_used = max(int(np.count_nonzero(self.strengths)), 1)
        energy = float(self.strengths @ np.abs(self.response - 1) ** 2) - n_used * self.noise
        return energy * (energy > 6 * np.sqrt(n_used) * self.noise)

    @property
    def share(self) -> float:
        """How much of the signal is that path, response included."""
        left = np.sum(np.abs(self.rest) ** 2 / np.maximum(self.weights, 1e-12))
        left = max(float(left - self.noise * np.count_nonzero(self.weights)), 1e-30)
        return 1 - left / (self.direct + self.ripple + left)

    def second_path(self, reach_cells: float) -> tuple[float, float, float]:
        """The strongest path that changes from symbol to symbol: its lag in cells, and the energy that it explains
        with a flat response and with the first path's. Only a receiver's response is shared by both paths."""
        n_subcarriers, root = len(self.response), np.sqrt(self.weights.sum(axis=0) / max(len(self.weights), 1))
        lags, n = fft.fftfreq(len(self.profile)) * n_subcarriers, centred(n_subcarriers)
        lag = lags[np.where(np.abs(lags) <= reach_cells, self.profile, -1).argmax()]
        tones = _phasors(-2 * np.pi * np.outer(lag + np.linspace(-1, 1, 21), n / n_subcarriers))
        # Each symbol's own gain and delay have taken these two out of the rest.
        taken, _ = np.linalg.qr((root * self.response * [n**0, n]).T.astype(np.complex64))
        rest, energies = (self.rest / np.maximum(root, 1e-6)).astype(np.complex64), []
        for shape in (root, root * self.response):
            probes = tones * shape.astype(np.complex64)
            probes -= probes @ taken.conj() @ taken.T
            norms = np.sum(np.abs(probes) ** 2, axis=1) + 1e-6 * (root @ root) + 1e-30
            heights = np.sum(np.abs(rest @ probes.conj().T) ** 2, axis=0) / norms
            best = heights[1:-1].argmax() + 1
            before, at, after = heights[best - 1 : best + 2]
            bend = 2 * at - before - after
            energies.append(
                float(at + (after - before) ** 2 / (8 * bend) if at > max(before, after) else heights.max())
            )
        return float(lag), energies[0], energies[1]

    def gap_in_second_path(self, lag: float, rippled: bool) -> tuple[float, float]:
        """How many subcarriers are missing at the centre, and the doubt of that number, which may be infinite.

        Across a gap the second path's phase steps against the first's. A response is common to both and cannot do that.
        """
        n_subcarriers = len(self.response)
        n, sides = centred(n_subcarriers) / n_subcarriers, (np.arange(n_subcarriers) >= n_subcarriers // 2) - 0.5
        for _ in range(4):  # Gauss-Newton steps in the lag
            tone = np.exp(-2j * np.pi * lag * n) * (self.response if rippled else 1)
            gains = self.rest @ tone.conj().astype(np.complex64)
            gains /= np.linalg.norm(gains) + 1e-30
            root = np.sqrt(np.abs(gains) ** 2 @ self.weights)
            seen = gains.conj() @ self.rest / np.maximum(root, 1e-6)
            # The first path's gain and delay, the second's, the step, and the bends that a close echo would make.
            columns = [self.response, self.response * n, *(tone * [n**0, n, sides, n**2, n**3])]
            basis, mixing = np.linalg.qr((root * columns).T)
            parts = seen @ basis.conj()
            *_, gain, slope, step = np.linalg.lstsq(mixing[:5, :5], parts[:5])[0]
            if not gain or abs(lag := lag - np.clip((slope / gain).imag / (2 * np.pi), -0.5, 0.5)) < 1:
                return 0.0, np.inf
        if np.sum(np.abs(parts[5:]) ** 2) > 0.1 * abs(parts[4]) ** 2 + 10 * self.noise:
            return 0.0, np.inf
        step_rad = -2 * np.pi * lag / n_subcarriers  # for each missing subcarrier
        doubt = np.sqrt(self.noise / 2) / (abs(mixing[4, 4] * gain * step_rad) + 1e-30)
        return float((step / gain).imag / step_rad), float(doubt)

    def second_path_jumps(self, reach_cells: float) -> bool | None:
        """Whether its phase jumps at the centre against the first path's, as across a gap of any width. None if it is
        too weak or too close to tell."""
        n_subcarriers, lag = len(self.response), self.second_path(reach_cells)[0]
        gap, doubt = self.gap_in_second_path(lag, True)
        if (shows_gap := abs(gap) > 0.5 + 4 * doubt) or doubt < 3:
            return shows_gap
        if abs(lag) < 2:
            return None
        rows = np.arange(n_subcarriers)
        turns = np.outer(lag + np.linspace(-1.5, 1.5, 61), rows / n_subcarriers)
        probes, halves = _phasors(2 * np.pi * turns) * self.response.conj(), np.split(rows, [n_subcarriers // 2])
        sums = [probes[:, half] @ self.rest[:, half].T for half in halves]
        norms = [self.weights[:, half] @ np.abs(self.response[half]) ** 2 + 1e-30 for half in halves]
        whole = np.sum(np.abs(sums[0] + sums[1]) ** 2 / (norms[0] + norms[1]), axis=1).max()
        apart = np.sum(np.abs(sums[0]) ** 2 / norms[0] + np.abs(sums[1]) ** 2 / norms[1], axis=1).max()
        return bool(apart - whole > 0.02 * apart + self.noise * (len(self.sizes) + 6 * len(self.sizes) ** 0.5)) or None

    def guards(self) -> Array:
        """(N,): true for the subcarriers at either edge that hold only noise, where the signal ends abruptly."""
        used, empty = np.flatnonzero(self.strengths), np.zeros(len(self.response), bool)
        if not self.is_clear or len(used) < 16:
            return empty
        sizes, over_noise = np.abs(self.response[used]), self.strengths[used] / self.noise
        level = np.median(sizes[sizes >= np.quantile(sizes, 0.75)])
        # Halfway up, unless the signal is so strong that the far smaller step above the noise is safe.
        evidence = np.clip(sizes / np.minimum(level / 2, 4 / np.sqrt(over_noise)) - 1, -1, 1)
        for side in (np.arange(len(used)), np.arange(len(used))[::-1]):
            edge = side[: np.argmin(np.append(0, np.cumsum(evidence[side])))]
            inside = side[len(edge) : len(edge) + 8]
            only_noise = (
                2 <= len(edge) < 0.8 * len(used)
                and np.mean(sizes[edge] ** 2 * over_noise[edge]) < 3 + 1e-3 * level**2 * over_noise.mean()
            )
            if only_noise and np.mean(sizes[inside]) > max(3 * np.mean(sizes[edge[-8:]]), 0.1 * level):
                empty[used[edge]] = True
        return empty

    def spikes(self) -> Array:
        """(N,): true where the mixer leaks: at the centre, or in the first row, which is the centre in FFT order."""
        used, spoiled = np.flatnonzero(self.strengths), np.zeros(len(self.response), bool)
        for centre, width, factor in [(len(spoiled) // 2, 1, 4), (0, 0, 50)]:
            near = used[np.argsort(np.abs(used - centre))[:15]]
            suspect = np.abs(near - centre) <= width
            if len(near) < 15 or not suspect.any():
                continue
            line = np.polyfit(near[~suspect] - centre, self.response[near[~suspect]], 2)
            weights = self.weights[:, near]
            errors = self.aligned[:, near] - weights * np.outer(self.sizes, np.polyval(line, near - centre))
            counts = np.count_nonzero(weights, axis=0)
            misfits = np.sum(np.abs(errors) ** 2 / np.maximum(weights, 1e-12), axis=0) / counts
            usual = max(misfits[~suspect].max(), self.noise * noise_quantile(int(counts.min()), 1e-9) / 3)
            spoiled[near[suspect & (misfits > factor * usual)]] = True
        return spoiled

    def strays(self) -> Array:
        """(N,): true for rows that hold another signal: they continue neither neighbour, or do not follow the path
        from symbol to symbol."""
        used, stray = np.flatnonzero(self.strengths), np.zeros(len(self.response), bool)
        if len(used) < 16:
            return stray
        response, strengths = self.response[used], self.strengths[used].astype(float)
        jumps = np.abs(np.diff(response)) ** 2
        over_noise = jumps / (1 / strengths[1:] + 1 / strengths[:-1])
        abrupt = np.pad((jumps > 0.1) & (over_noise > 30 * np.median(over_noise)), 1, constant_values=True)
        rest = column_powers(self.rest)[used] / self.weights.max(axis=0)[used]
        restless = (rest > 10 * np.median(rest)) & (rest > strengths * np.maximum(np.abs(response) ** 2, 0.1))
        if (found := (abrupt[1:] & abrupt[:-1]) | restless).any():  # a few rows among junk agree by chance
            stray[used] = ndimage.binary_closing(np.pad(found, 4, constant_values=True), np.ones(4))[4:-4]
        return stray

    def steps(self) -> tuple[Array, Array]:
        """The rows before which the path's phase jumps, and which are central. Echoes and filters only bend it."""
        used = np.flatnonzero(self.strengths)
        if not self.is_clear or len(used) < 16:
            return used[:0], np.zeros(0, bool)
        turns_rad = np.angle(self.response[used][1:] * self.response[used][:-1].conj()) / np.diff(used)
        flat = self.response[used] * np.exp(-1j * np.median(turns_rad) * used)
        sums, doubts = (np.cumsum(np.append(0, x)) for x in (flat, 1 / self.strengths[used].astype(float)))
        found: list[int] = []
        for width in (w for w in (1, 2, 4, 8, 16) if 12 * w <= len(used)):  # a small jump shows only over many rows
            at = np.arange(2 * width, len(used) - 2 * width + 1)
            means = np.diff([sums[at + k * width] for k in range(-2, 3)], axis=0)
            before, jump, after = np.diff(means, axis=0)
            sharp = np.abs(jump - (before + after) / 2) / np.sqrt(doubts[at + 2 * width] - doubts[at - 2 * width])
            alone = np.maximum(np.abs(before), np.abs(after)) < 0.4 * np.abs(jump)
            in_phase = np.abs(np.abs(means[2]) - np.abs(means[1])) < 0.5 * np.abs(jump)
            highest = sharp == ndimage.maximum_filter1d(sharp, 2 * width + 1)
            clear = (sharp > 6 * np.median(sharp)) & (np.abs(jump) > 1e-3 * width)
            for place in at[clear & alone & in_phase & highest]:
                found += [place] * all(abs(place - other) > width for other in found)
        places = np.sort(found).astype(int)
        return used[places], np.abs(places - np.searchsorted(used, len(self.response) / 2)) <= 2


def steps_off_centre(response: Array) -> tuple[int, ...]:
    """The rows before which a measured response jumps. At the centre, many receivers do that."""
    steps, central = Band(response[:, None], None).steps()
    return tuple(steps[~central].tolist())


def _frozen(frame: Array) -> Array:
    """(N,): true for rows whose size never changes. They have no noise, so no receiver has measured them."""
    sizes = np.abs(frame[:, :: -(-frame.shape[1] // 10) | 1])
    sizes = sizes[:, sizes.any(axis=0)]
    frozen = np.all(np.abs(sizes - sizes[:, :1]) < 1e-6 * sizes[:, :1], axis=1) & (sizes.shape[1] > 3)
    return frozen & (np.count_nonzero(frozen) < 0.8 * np.count_nonzero(sizes.any(axis=1)))  # else it is a simulation


def without_empty_subcarriers(frame: Array, pilots: Array | None) -> Array:
    """The frame with zeros, which `locate` leaves out, for junk, a spike at the centre and guard bands of noise."""
    if min(frame.shape) < 4:
        return frame
    frame = frame * ~frozen[:, None] if (frozen := _frozen(frame)).any() else frame
    band = Band(frame, pilots)
    for _ in range(4):  # loud junk hides the rest
        if not (spoiled := band.strays() | band.spikes()).any():
            break
        frame = frame * ~spoiled[:, None]
        band = Band(frame, pilots)
    return frame * ~guards[:, None] if (guards := band.guards()).any() else frame


def _combs_joined(response: Array, sent: Array) -> Array:
    """The response without the seams of a comb that moves.

    Each comb has symbols of its own. So it has its own gain and delay, and its own share of the reflected path, which
    cancels only over all symbols. These are chosen to make the response smooth, but for a few steps.
    """
    used = np.flatnonzero(response)
    combs = np.unique(sent[used] != 0, axis=0, return_inverse=True)[1].ravel()
    if not 0 < combs.max() < min(len(used) // 10, 24):
        return response
    member, n = (combs[:, None] == np.unique(combs)).astype(float), centred(len(response))[used] / len(response)
    seams, measured = member - member.mean(axis=0), response[used]
    roughness = np.diff(measured, 2) * measured[1:-1].conj()
    lags = np.arange(-0.5, 0.5, member.shape[1] / (4 * len(used))) * len(used) / member.shape[1]
    heights = np.sum(np.abs(_phasors(2 * np.pi * np.outer(lags, n[1:-1])) @ (member[1:-1].T * roughness).T) ** 2, 1)
    tone = np.exp(-2j * np.pi * lags[np.where(np.abs(lags) < 1, 0, heights).argmax()] * n)
    shapes = np.hstack([seams[:, 1:] * shape[:, None] for shape in (n**0, n, tone, tone * n, tone * n**2)])
    joined, weights = measured, np.ones(len(used) - 2)
    for _ in range(8):  # reweighted, so that a step counts for little
        bends = np.diff(joined[:, None] * shapes, 2, axis=0)
        parts = np.linalg.lstsq(weights[:, None] * bends, weights * np.diff(measured, 2), rcond=1e-4)[0]
        joined = measured / (1 + shapes @ parts)
        sizes = np.abs(np.diff(joined, 2))
        weights = 1 / np.maximum(sizes, 2 * np.median(sizes) + 1e-9)
    response = response.copy()
    response[used] = joined
    return response


def measure_response(frame: Array, pilots: Array | None = None) -> Array:
    """(N,): a receiver's frequency response, from an (N, L) frame in which one path dominates and has no echoes.

    A cable is best. The response's own delay cannot be told from the path's, and is left out. Subcarriers that the
    frame does not use get zero.
    """
    sent = np.ones((len(frame), 1)) if pilots is None else np.reshape(pilots, (len(frame), -1))
    first = Band(frame, sent, frame.shape[1]).response
    band = Band(frame, sent * first[:, None], frame.shape[1])  # a rough response blurs the peaks; now they are sharp
    if not band.is_clear or band.share < 0.8:
        raise ValueError("no single path dominates the reference frame; take it over a cable, or with random profiles")
    return _combs_joined(first * band.response, sent)
