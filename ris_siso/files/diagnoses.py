"""Faults of a bench that spoil a fit: how each shows in the frame, and the way out.

Each look is quick and needs no position. `locate_capture` takes them only when a fit has failed, and then fits the
mended `Reading` to see whether that was the cause.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from ..checks import Array
from ..estimators.candidates import candidate_directions
from ..estimators.likelihood.search import best_matches, speeds_between, steering
from ..estimators.observation import listed
from ..state import speed_limit, top_speed
from .band import Band, reflection_reach_cells, without_empty_subcarriers
from .captures import Capture
from .conventions import mirrored, without_image

MAX_PROFILE_SHIFT = 8


@dataclass(frozen=True, eq=False)
class Reading:
    """A capture as it is if these causes hold, which these flags would state."""

    capture: Capture
    causes: tuple[str, ...] = ()
    flags: tuple[str, ...] = ()
    unequalized: "Reading | None" = None  # before its own response was taken out, if it was

    def changed(self, **changes: Any) -> "Reading":
        return replace(self, capture=replace(self.capture, **changes))

    def then(self, cause: str, flag: str, **changes: Any) -> "Reading":
        return replace(self.changed(**changes), causes=(*self.causes, cause), flags=(*self.flags, flag))

    @cached_property
    def band(self) -> Band:
        return Band(self.capture.frame, self.capture.pilots)

    @cached_property
    def whole_band(self) -> Band:
        return Band(self.capture.frame, self.capture.pilots, self.capture.frame.shape[1])

    @cached_property
    def second_path(self) -> tuple[float, float, float]:
        return self.band.second_path(reflection_reach_cells(self.capture.scenario))


def _delay_spectra(capture: Capture) -> Array:
    """(L, bins): each symbol times the pilots' conjugates, along delay, at a scale that single precision holds."""
    sent = 1 if capture.pilots is None else capture.pilots.reshape(len(capture.frame), -1).conj()
    matched = (capture.frame * sent).T
    matched = (matched / (np.abs(matched).max() + 1e-300)).astype(np.complex64)
    return fft.ifft(matched, fft.next_fast_len(2 * len(capture.frame)))


def _reflected_gains(reading: Reading) -> Array:
    """(2, L): what changes from symbol to symbol. It is measured against the direct path, and in case that is blocked
    or too close, against the frame's mean."""
    (n_subcarriers, n_symbols), band = reading.capture.frame.shape, reading.whole_band
    gains, spectra = np.zeros((2, n_symbols), complex), _delay_spectra(reading.capture)[band.symbols]
    lag_cells = band.second_path(reflection_reach_cells(reading.capture.scenario))[0]
    gains[0, band.symbols] = band.rest @ np.exp(2j * np.pi * lag_cells * np.arange(n_subcarriers) / n_subcarriers)
    spectra -= spectra.mean(axis=0)
    gains[1, band.symbols] = spectra[:, np.linalg.norm(spectra, axis=0).argmax()]
    return gains


def _without_symbols(reading: Reading, foreign: Array) -> Reading | None:
    return reading.changed(frame=reading.capture.frame * ~foreign) if 0 < foreign.sum() <= len(foreign) / 4 else None


def _foreign_symbols(reading: Reading) -> Reading | None:
    """They lack the path that all others show, or are a copy of the symbol before."""
    frame, heard = reading.capture.frame, (spectra := _delay_spectra(reading.capture)).any(axis=1)
    powers = np.abs(spectra[heard]).astype(float) ** 2
    shares = powers / (powers.sum(axis=1, keepdims=True) + 1e-300)
    # At the common delay, and since a radio's timing may jump, at each symbol's own.
    peaks = np.array([shares[:, shares.sum(axis=0).argmax()], shares.max(axis=1)])
    usual = np.quantile(peaks, 0.3, axis=1, keepdims=True)
    steady = usual > 0.7 * np.quantile(peaks, 0.7, axis=1, keepdims=True)
    foreign = np.append(False, (frame[:, 1:] == frame[:, :-1]).all(axis=0)) & heard
    foreign[heard] |= (steady & (peaks < usual / 5)).any(axis=0)
    return _without_symbols(reading, foreign)


def _broken_pairs(reading: Reading) -> Reading | None:
    """The reflected path does not cancel in them, as when the surface was late to switch."""
    if not reading.capture.codebook.paired:
        return None
    pairs = _reflected_gains(reading)[0].reshape(-1, 2)
    sums = np.abs(pairs.sum(axis=1)) ** 2 * pairs.all(axis=1)
    broken = sums > max(30 * np.median(sums), 0.1 * np.mean(np.abs(pairs) ** 2))
    return _without_symbols(reading, np.repeat(broken, 2))


def missing_rows(steps: Sequence[int]) -> str:
    return (
        f"the phase jumps before {listed('row', list(steps))}, as if rows were missing, repeated or out of order; "
        "save each row's frequency as frequency_hz, even if they are all there"
    )


def _jumps(reading: Reading) -> str | None:
    """The phase jumps between rows. At the centre a receiver's response may do that too, but to both paths alike."""
    capture, stated = reading.capture, reading.capture.conventions
    if capture.swept or (capture.placed and (stated.response is not None or stated.reference is not None)):
        return None
    steps, central = reading.whole_band.steps()
    if central.any() and reading.whole_band.second_path_jumps(reflection_reach_cells(capture.scenario)) is False:
        steps = steps[~central]
    if not len(steps):
        return None
    if capture.placed:  # then no row is missing, but two bands may have been joined
        return (
            f"the receiver's response has a step before {listed('row', steps.tolist())}; "
            "give it with --response, or measure it over a cable and add --reference"
        )
    return missing_rows(steps.tolist())


def _noise_and_images(capture: Capture, real_weights: bool) -> Iterator[tuple[float, Array, Array]]:
    """For each row that the mixer may mirror about: that row, the frame without its paths, and the same mirrored.

    The paths fill a few mixtures of the symbols. Taken out with real weights, they leave a steady image as it is.
    """
    if capture.swept or capture.conventions.iq_imbalance is not None:
        return
    frame = capture.frame.astype(complex)
    if capture.pilots is not None:  # rows without pilots may hold anything
        frame *= capture.pilots.reshape(len(frame), -1).any(axis=1, keepdims=True)
    frame /= np.abs(frame).max()
    heard = frame.any(axis=0)
    gram = (frame.conj().T @ frame)[np.ix_(heard, heard)]
    energies, mixtures = np.linalg.eigh(gram.real if real_weights else gram)
    widest = (1 + np.sqrt(heard.sum() / len(frame))) ** 2
    quiet = mixtures[:, energies < widest * np.median(energies[-2 * len(frame) :])]
    frame[:, heard] = frame[:, heard] @ quiet @ quiet.conj().T
    for mirror in (len(frame) // 2, (len(frame) - 1) / 2):
        yield mirror, frame, mirrored(frame, mirror)


def _turning_image(reading: Reading) -> str | None:
    """A phase that is given to each symbol after the mixer turns its image twice as fast."""
    for _, noise, images in _noise_and_images(reading.capture, real_weights=False):
        products = noise * images
        by_turn = np.abs(fft.fft(products.sum(axis=0), 4 * noise.shape[1]))
        if by_turn.argmax() and by_turn.max() > 4 * np.sqrt(2) * np.linalg.norm(products):  # noise: once in 10,000
            return (
                "the image of an IQ imbalance turns from symbol to symbol; "
                "save the frame before each symbol's phase is corrected"
            )
    return None


def _iq_imbalance(reading: Reading) -> Reading | None:
    """A mixer's image makes the noise of each row like that of its mirror row."""
    capture, found = reading.capture, [(0.0, 0.0, 0.0)]
    for mirror, noise, images in _noise_and_images(capture, real_weights=True):
        products = noise * images
        doubt = np.sqrt(2) * np.linalg.norm(products) + 1e-300
        likeness = products.sum() / (np.sum(np.abs(noise[images.any(axis=1)]) ** 2) + 1e-300)
        found.append((abs(products.sum()) / doubt, mirror, likeness))
    evidence, mirror, likeness = max(found, key=lambda one: one[0])
    if evidence < 3 or abs(likeness) > 0.9:  # noise reaches 3 once in 8,000 tries
        return None
    gain = np.round(likeness / (1 + np.sqrt(1 - abs(likeness) ** 2)), 4)
    flags = f"{gain.real:g}{gain.imag:+g}j" + f" --iq-mirror {mirror:g}" * (mirror != len(capture.frame) // 2)
    frame = without_empty_subcarriers(without_image(capture.frame, gain, mirror), capture.pilots)
    cause = f"the receiver has an IQ imbalance, with an image {-20 * np.log10(abs(gain)):.0f} dB down"
    return reading.then(cause, f"--iq-imbalance {flags}", frame=frame)


def _profile_shift(reading: Reading) -> Reading | None:
    """One direction explains the reflected path far better once the profiles are shifted."""
    capture, scenario, codebook = reading.capture, reading.capture.scenario, reading.capture.codebook.switched
    if codebook is None or capture.conventions.profile_shift is not None:
        return None
    filters, gains = candidate_directions(scenario, codebook).filters, _reflected_gains(reading)
    limit_m_s, reach = min(top_speed(scenario), speed_limit(scenario)), min(MAX_PROFILE_SHIFT, scenario.n_symbols // 4)
    times_s = scenario.times_s[:: codebook.symbols_per_beam]
    by_speed = steering(scenario, times_s, speeds_between(scenario, -limit_m_s, limit_m_s))

    def unexplained(shift: int) -> float:
        moved = np.pad(gains, [(0, 0), (reach, reach)])[:, reach + shift :][:, : scenario.n_symbols]
        per_beam = codebook.per_beam(moved)
        found = [best_matches(filters, values, by_speed)[0].max() * np.linalg.norm(values) for values in per_beam]
        energies = codebook.symbols_per_beam * np.sum(np.abs(moved) ** 2, axis=1) + 1e-300
        return float(1 - np.max(np.square(found) / energies))

    left = {shift: unexplained(shift) for shift in sorted(range(-reach, reach + 1), key=abs)}
    shift = min(left, key=left.__getitem__)
    if not shift or left[shift] > 0.7 * np.median(list(left.values())):
        return None
    count = f"{abs(shift)} symbol{'s' * (abs(shift) > 1)} {'late' if shift > 0 else 'early'}"
    cause = f"the profiles are shifted, and come {count}"
    return reading.then(cause, f"--profile-shift {shift}", **vars(capture.shifted(shift)))


class Diagnosis(NamedTuple):
    look: Callable[[Reading], Reading | str | None]  # a string is a problem that only the user can mend
    flagless: bool = False  # it only leaves out some symbols, which is then done, and `notes` says so
    slow: bool = False  # then it is only for an estimate that is unreliable
    final: bool = False  # then no other reading is tried: a free response could take the fault up, and mislead


DIAGNOSES = (
    Diagnosis(_foreign_symbols, flagless=True),
    Diagnosis(_iq_imbalance),
    Diagnosis(_turning_image, final=True),
    Diagnosis(_jumps),
    Diagnosis(_profile_shift, slow=True),
    Diagnosis(_broken_pairs, flagless=True),
)
"""In the order in which they are tried. Each sees the capture as those before have mended it."""
