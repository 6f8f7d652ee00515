"""Faults of a bench that spoil a fit: how each shows in the frame, and the way out.

Each look is quick and needs no position. `locate_capture` takes them only when a fit has failed, and then fits the
mended capture to see whether that was the cause.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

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


class Finding(NamedTuple):
    mended: Capture | None  # None if only the user can mend it
    details: dict[str, str] | None = None


def _matched(capture: Capture) -> Array:
    """(L, N): the frame times the pilots' conjugates, at a scale of one."""
    sent = 1 if capture.pilots is None else capture.pilots.reshape(len(capture.frame), -1).conj()
    matched = (capture.frame * sent).T
    return (matched / (np.abs(matched).max() + 1e-300)).astype(np.complex64)


def _reflected_gains(capture: Capture) -> Array:
    """(2, L): what changes from symbol to symbol. It is measured against the direct path, and in case that is blocked
    or too close, against the frame's mean."""
    frame, gains = capture.frame, np.zeros((2, capture.frame.shape[1]), complex)
    band = Band(frame, capture.pilots, frame.shape[1])
    lag_cells = band.second_path(reflection_reach_cells(capture.scenario))[0]
    gains[0, band.symbols] = band.rest @ np.exp(2j * np.pi * lag_cells * np.arange(len(frame)) / len(frame))
    spectra = fft.ifft(_matched(capture)[band.symbols], fft.next_fast_len(2 * len(frame)))
    spectra -= spectra.mean(axis=0)
    gains[1, band.symbols] = spectra[:, np.linalg.norm(spectra, axis=0).argmax()]
    return gains


def _without_symbols(capture: Capture, foreign: Array) -> Finding | None:
    few = 0 < foreign.sum() <= len(foreign) / 4
    return Finding(replace(capture, frame=capture.frame * ~foreign)) if few else None


def _foreign_symbols(capture: Capture) -> Finding | None:
    """They lack the path that all others show, or are a copy of the symbol before."""
    frame, heard = capture.frame, (matched := _matched(capture)).any(axis=1)
    powers = np.abs(fft.ifft(matched[heard], fft.next_fast_len(2 * len(frame)))).astype(float) ** 2
    shares = powers / (powers.sum(axis=1, keepdims=True) + 1e-300)
    # At the common delay, and since a radio's timing may jump, at each symbol's own.
    peaks = np.array([shares[:, shares.sum(axis=0).argmax()], shares.max(axis=1)])
    usual = np.quantile(peaks, 0.3, axis=1, keepdims=True)
    steady = usual > 0.7 * np.quantile(peaks, 0.7, axis=1, keepdims=True)
    foreign = np.append(False, (frame[:, 1:] == frame[:, :-1]).all(axis=0)) & heard
    foreign[heard] |= (steady & (peaks < usual / 5)).any(axis=0)
    return _without_symbols(capture, foreign)


def _broken_pairs(capture: Capture) -> Finding | None:
    """The reflected path does not cancel in them, as when the surface was late to switch."""
    if not capture.codebook.paired:
        return None
    pairs = _reflected_gains(capture)[0].reshape(-1, 2)
    sums = np.abs(pairs.sum(axis=1)) ** 2 * pairs.all(axis=1)
    broken = sums > max(30 * np.median(sums), 0.1 * np.mean(np.abs(pairs) ** 2))
    return _without_symbols(capture, np.repeat(broken, 2))


def _missing_rows(capture: Capture) -> Finding | None:
    """The phase jumps between rows. At the centre a receiver's response may do that too, but to both paths alike."""
    if capture.placed:
        return None
    band = Band(capture.frame, capture.pilots, capture.frame.shape[1])
    steps, central = band.steps(), band.steps(central=True)
    if len(central) and band.second_path_jumps(reflection_reach_cells(capture.scenario)) is not False:
        steps = np.union1d(steps, central)
    return Finding(None, {"rows": listed("row", steps.tolist())}) if len(steps) else None


def _stepped_response(capture: Capture) -> Finding | None:
    """The phase jumps between rows whose frequencies are known, as between bands that were joined."""
    stated = capture.conventions.response is not None or capture.conventions.reference is not None
    return None if stated or capture.swept or not capture.placed else _missing_rows(replace(capture, placed=False))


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


def _turning_image(capture: Capture) -> Finding | None:
    """A phase that is given to each symbol after the mixer turns its image twice as fast."""
    for _, noise, images in _noise_and_images(capture, real_weights=False):
        products = noise * images
        by_turn = np.abs(fft.fft(products.sum(axis=0), 4 * noise.shape[1]))
        if by_turn.argmax() and by_turn.max() > 4 * np.sqrt(2) * np.linalg.norm(products):  # noise: once in 10,000
            return Finding(None)
    return None


def _iq_imbalance(capture: Capture) -> Finding | None:
    """A mixer's image makes the noise of each row like that of its mirror row."""
    found = [(0.0, 0.0, 0.0)]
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
    mended = replace(capture, frame=frame)
    return Finding(mended, {"decibels": f"{-20 * np.log10(abs(gain)):.0f}", "gain": flags})


def _profile_shift(capture: Capture) -> Finding | None:
    """One direction explains the reflected path far better once the profiles are shifted."""
    scenario, codebook = capture.scenario, capture.codebook.switched
    if codebook is None or capture.conventions.profile_shift is not None:
        return None
    filters, gains = candidate_directions(scenario, codebook).filters, _reflected_gains(capture)
    limit_m_s, reach = min(top_speed(scenario), speed_limit(scenario)), min(MAX_PROFILE_SHIFT, scenario.n_symbols // 4)
    times_s = scenario.times_s[:: codebook.symbols_per_beam]
    by_speed = steering(scenario, times_s, speeds_between(scenario, -limit_m_s, limit_m_s))

    def unexplained(shift: int) -> float:
        moved = np.pad(gains, [(0, 0), (reach, reach)])[:, reach + shift :][:, : scenario.n_symbols]
        per_beam = codebook.per_beam(moved)
        found = [best_matches(filters, values, by_speed)[0].max() * np.linalg.norm(values) for values in per_beam]
        return float(
            1 - np.max(np.square(found) / (codebook.symbols_per_beam * np.sum(np.abs(moved) ** 2, 1) + 1e-300))
        )

    left = {shift: unexplained(shift) for shift in sorted(range(-reach, reach + 1), key=abs)}
    shift = min(left, key=left.__getitem__)
    if not shift or left[shift] > 0.7 * np.median(list(left.values())):
        return None
    count = f"{abs(shift)} symbol{'s' * (abs(shift) > 1)} {'late' if shift > 0 else 'early'}"
    return Finding(capture.shifted(shift), {"count": count, "shift": str(shift)})


class Diagnosis(NamedTuple):
    look: Callable[[Capture], Finding | None]
    cause: str = ""
    cure: str = ""  # none if the mended capture only lacks some symbols: it is then used, and `notes` says so
    slow: bool = False  # then it is only for an estimate that is unreliable
    final: bool = False  # then no other reading is tried: a free response could take the fault up, and mislead


DIAGNOSES = (
    Diagnosis(_foreign_symbols),
    Diagnosis(
        _iq_imbalance, "the receiver has an IQ imbalance, with an image {decibels} dB down", "--iq-imbalance {gain}"
    ),
    Diagnosis(
        _turning_image,
        "the image of an IQ imbalance turns from symbol to symbol",
        "save the frame before each symbol's phase is corrected",
        final=True,
    ),
    Diagnosis(
        _missing_rows,
        "the phase jumps before {rows}, as if rows were missing, repeated or out of order",
        "save each row's frequency as frequency_hz, even if they are all there",
    ),
    Diagnosis(
        _stepped_response,
        "the receiver's response has a step before {rows}",
        "give it with --response, or measure it over a cable and add --reference",
    ),
    Diagnosis(_profile_shift, "the profiles are shifted, and come {count}", "--profile-shift {shift}", slow=True),
    Diagnosis(_broken_pairs),
)
"""In the order in which they are tried. Each sees the capture as those before have mended it."""
