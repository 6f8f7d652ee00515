"""Locating from a capture whose conventions may not be ours.

Quick looks at the frame propose other readings, and `locate` judges them. None is ever adopted in silence, since two
can fit equally well: the estimate is marked unreliable, and names the flag that settles the matter.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from .. import geometry
from ..checks import Array
from ..codebooks import Codebook, steps_per_cosine
from ..estimators import Estimate, locate
from ..estimators.candidates import allowed, beamwidths
from .band import Band, measure_response, reflection_reach_cells, without_empty_subcarriers
from .captures import Capture
from .conventions import Conventions, likely_unit
from .diagnoses import DIAGNOSES, Reading, missing_rows

_GAPS = range(1, 12)
_SURE = 4  # standard deviations
_SETTLED = {
    "--conjugate": "none",
    "--subcarrier-order": "rising",
    "--centre-gap": "0",
    "--profiles-as": "coefficients",
    "--iq-imbalance": "0",
}


def _rearranged(reading: Reading, cause: str, flag: str, arrange: Callable[[Array], Array]) -> Reading:
    frame, pilots = arrange(reading.capture.frame), reading.capture.pilots
    scenario = reading.capture.scenario.replace(n_subcarriers=len(frame))
    return reading.then(cause, flag, frame=frame, pilots=None if pilots is None else arrange(pilots), scenario=scenario)


def _with_gap(reading: Reading, gap: int) -> Reading:
    cause = f"the driver left out {gap} subcarrier{'s' * (gap > 1)} at the centre"
    return _rearranged(reading, cause, f"--centre-gap {gap}", Conventions(centre_gap=gap).arranged)


def _cleaned(reading: Reading) -> Reading:
    capture = reading.capture
    frame = capture.frame if capture.swept else without_empty_subcarriers(capture.frame, capture.pilots)
    return reading if frame is capture.frame else reading.changed(frame=frame)


def _has_complex_pilots(reading: Reading) -> bool:
    return reading.capture.pilots is not None and bool(reading.capture.pilots.imag.any())


def _conjugated(reading: Reading, *parts: str) -> Reading:
    if not parts:
        return reading
    frame, codebook, pilots = reading.capture.frame, reading.capture.codebook, reading.capture.pilots
    other = reading.then(
        f"the {' and '.join(parts)} {'is' if parts == ('frame',) else 'are'} conjugated",
        "--conjugate " + " ".join(parts),
        frame=frame.conj() if "frame" in parts else frame,
        codebook=Codebook(codebook.profiles.conj(), codebook.prior) if "profiles" in parts else codebook,
        pilots=pilots.conj() if "pilots" in parts and pilots is not None else pilots,
    )
    # Guard bands show only once the pilots match the frame.
    return _cleaned(other) if _has_complex_pilots(reading) and ("frame" in parts) != ("pilots" in parts) else other


def _matched(reading: Reading) -> Reading:
    """With the pilots in the sign that suits the frame."""
    other = _conjugated(reading, "pilots") if _has_complex_pilots(reading) else reading
    return other if other.band.direct > reading.band.direct else reading


def _with_own_response(capture: Capture) -> Array:
    response = measure_response(capture.frame, capture.pilots)
    return response if capture.pilots is None else (capture.pilots.T * response).T


def _equalized(reading: Reading) -> Reading | None:
    """With the frame as its own reference, unless the response was stated or no path dominates."""
    stated = reading.capture.conventions
    with suppress(ValueError):
        if stated.response is None and stated.reference is None:
            pilots = _with_own_response(reading.capture)
            other = reading.then("the receiver's frequency response is not flat", "--reference FILE", pilots=pilots)
            return replace(other, unequalized=reading)
    return None


def _shares_ripple(reading: Reading) -> bool:
    """Whether the reflected path has the direct one's ripple too, which echoes would not give it."""
    return reading.band.ripple > 0 and reading.second_path[2] > reading.second_path[1]


def _gap_in_second_path(reading: Reading) -> tuple[float, float]:
    """The gap that the reflected path shows, and its doubt."""
    (lag, flat, rippled), band = reading.second_path, reading.band
    if not band.is_clear or len(band.response) < 16 or max(flat, rippled) < 3 * band.noise * len(band.sizes):
        return 0.0, np.inf
    gap, doubt = band.gap_in_second_path(lag, rippled > flat)
    more_may_tell = 1 - 3 * doubt < gap < _SURE * doubt < np.inf
    return reading.whole_band.gap_in_second_path(lag, rippled > flat) if more_may_tell else (gap, doubt)


def _fft_order(plain: Reading, reliable: bool) -> Reading | None:
    """That reading, if it makes the paths more nearly pure tones."""
    if plain.capture.conventions.subcarrier_order is not None:
        return None
    band, gap = plain.band, plain.capture.conventions.centre_gap

    def swapped(rows: Array) -> Array:
        rows = np.delete(rows, len(rows) // 2 - gap // 2 + np.arange(gap), axis=0) if gap else rows
        return Conventions(subcarrier_order="fft", centre_gap=gap).arranged(rows)

    other = _rearranged(plain, "the subcarriers are in FFT order", "--subcarrier-order fft", swapped)
    if not (band.is_clear or other.band.is_clear) and (matched := _matched(plain)).band.is_clear:  # both are only noise
        return _cleaned(other) if _fft_order(matched, reliable) else None
    other = _cleaned(other) if band.ripple else other  # guard bands show only at the edges
    second, own, gain = max(other.second_path[1:]), max(plain.second_path[1:]), other.band.direct - band.direct
    # A step in the response can look just like this order in the first path, but not in both.
    flattens = gain > 0.9 * band.ripple and second > 0.98 * own - 30 * band.noise
    by_first = gain > max(20 * band.noise, band.ripple / 2 * reliable) and (flattens or second > own)
    # What is left of a first path that no longer fits must not pass for a better second one.
    scatter = 6 * np.sqrt(len(band.response)) * band.noise
    by_second = second - 1.001 * own > max(10 * band.noise, band.ripple - other.band.ripple - gain - scatter)
    if not band.ripple and other.band.ripple > 10 * scatter and plain.capture.conventions.reference is None:
        return None  # only a response that was measured in the wrong order would cancel that order's step
    return _cleaned(other) if by_first or by_second else None


def _centre_gap(reading: Reading) -> Reading | None:
    """The smallest gap that removes a step at the centre, if one does."""
    band = reading.band
    if reading.capture.conventions.centre_gap is not None or not (band.ripple and _has_step(band)):
        return None
    others = (_with_gap(reading, gap) for gap in _GAPS if gap <= len(reading.capture.frame))
    other = max(others, key=lambda other: other.band.direct - 3 * band.noise * len(other.capture.frame))
    return other if other.band.ripple < 0.3 * band.ripple else None


def _hidden_gap(reading: Reading) -> Reading | None:
    """A gap that the direct path does not show, because it has no delay or a response has taken up the step."""
    if reading.capture.conventions.centre_gap is not None:
        return None
    gap, doubt = _gap_in_second_path(reading)
    if gap < _SURE * doubt or round(gap) not in _GAPS or abs(gap - round(gap)) > 0.3 + 3 * doubt:
        return None
    other = _with_gap(reading, round(gap))
    with suppress(ValueError):
        if reading.capture.conventions.reference is not None:  # it would be measured anew
            return other.changed(pilots=_with_own_response(other.capture))
    return other


def _mended(reading: Reading, rippled: bool) -> list[Reading]:
    """With a gap at the centre, a response, or both, as far as the two paths call for them."""
    gap = _centre_gap(reading) if rippled else None  # which looks just like a step in the response
    equalized = _equalized(reading) if gap or (rippled and _shares_ripple(reading)) else None
    if equalized is None:
        return [gap or _hidden_gap(reading) or reading]
    if gap:
        (size, doubt), n_missing = _gap_in_second_path(equalized), len(gap.capture.frame) - len(reading.capture.frame)
        if abs(size - n_missing) < 0.3 + _SURE * doubt:
            gap = (_shares_ripple(gap) and _equalized(gap)) or gap
            return [gap] if size > _SURE * doubt else [gap, equalized]
    if hidden := _hidden_gap(equalized):
        return [_equalized(_with_gap(reading, len(hidden.capture.frame) - len(reading.capture.frame))) or equalized]
    return [equalized]


def _has_step(band: Band) -> bool:
    """Whether the response changes more across the centre than between other stretches of that length."""
    response = band.response[band.strengths > 0]
    width = max(len(response) // 64, 1)
    means = np.convolve(response, np.ones(width), "valid")
    changes = np.abs(means[width:] - means[:-width])
    middle = np.count_nonzero(band.strengths[: len(band.strengths) // 2]) - width
    return bool(changes[max(middle - 2, 0) : middle + 3].max(initial=0) > np.quantile(changes, 0.9))


def _may_be_mirrored(capture: Capture, estimate: Estimate) -> bool:
    """Whether conjugated profiles could have given this estimate.

    They turn each beam to the other side of the specular direction. A beam's response is real, so the frame then fits
    a user on that side just as well. With a prior, a sidelobe may stand in for the beam instead.
    """
    scenario, codebook = capture.scenario, capture.codebook
    incident = geometry.incident_cosines(scenario)
    total = geometry.direction(estimate.channel.azimuth_rad, estimate.channel.elevation_rad)[::2] + incident
    own, other = codebook.response(steps_per_cosine(scenario) * np.array([total, -total]))[0]
    mirror = geometry.wrap(-total - incident, scenario.wavelength_m / scenario.spacings_m)
    by_chance = np.sqrt(1 - 1e-3 ** (2 / max(len(codebook.beams) - 1, 1)))  # for one random codebook in a thousand
    is_real = abs(own @ own) > max(0.5, by_chance) * np.vdot(own, own).real
    if codebook.prior is not None and np.vdot(other, other).real > 3 * np.vdot(own, own).real:
        return True
    return bool(is_real and allowed(scenario, codebook, mirror[None], beamwidths(scenario))[0])


def _signs(reading: Reading) -> list[tuple[str, ...]]:
    """The choices of what to conjugate that the frame leaves open."""
    capture, band = reading.capture, reading.band
    if capture.conventions.conjugate is not None:
        return [()]
    profiles = [()] if capture.codebook.binary else [(), ("profiles",)]
    if capture.swept:  # every analyser has our sign
        return [*profiles]
    lag, *energies = reading.second_path
    frames = [(), ("frame",)]
    if band.share > 0.8 and max(energies) > 3 * band.noise * len(band.sizes):  # the reflected path comes second
        frames = [frames[lag < 0]]
    pilots = [(), ("pilots",)]  # as the frame is plain or conjugated
    if not _has_complex_pilots(reading):
        pilots = [(), ()]
    elif _matched(reading) is not reading:
        frames, pilots = [(), ("frame",)], pilots[::-1]
    return [(*frame, *profile, *pilots[len(frame)]) for frame, profile in product(frames, profiles)]


def _alternatives(plain: Reading, estimate: Estimate) -> Iterator[list[Reading]]:
    """Readings worth a try, the likeliest first. Those of one list may be impossible to tell apart."""
    capture, stated, codebook = plain.capture, plain.capture.conventions, plain.capture.codebook
    if stated.profiles_as is None and (unit := likely_unit(codebook.profiles)):
        phases = Codebook(Conventions(profiles_as=unit).coefficients(codebook.profiles), codebook.prior)
        yield [plain.then(f"the profiles are phases, given as {unit}", f"--profiles-as {unit}", codebook=phases)]
    # An oscillator's offset ripples the band too, but the estimator explains that without echoes.
    rippled = not estimate.reliable or estimate.n_direct_echoes != 0
    # Sweeps are often taken with horns that hide the direct path, which is the ruler for a ripple.
    if capture.swept and (estimate.direct_path is False or capture.scenario.ris_response is not None):
        rippled = False
    readings: list[Reading] = []
    for reading in filter(None, [_fft_order(plain, estimate.reliable), plain]):
        rivals = _mended(reading, rippled)
        signs: list[tuple[str, ...]] = [()] if estimate.reliable and rivals == [plain] else _signs(rivals[0])
        if estimate.reliable and signs == [(), ("profiles",)]:  # only a mirror image could fit, and a miss is slow
            signs = [()]
        if signs == [()] and stated.conjugate is None and not codebook.binary and _may_be_mirrored(capture, estimate):
            signs.append(("profiles",))
        readings += [other for rival in rivals for parts in signs if (other := _conjugated(rival, *parts)) is not plain]
        if reading is plain or rivals == [reading]:  # a free response can mend almost anything, so it needs company
            yield readings
            readings = []
    unexplained = rippled and not estimate.reliable and plain.band.ripple
    if unexplained and not _shares_ripple(plain) and (equalized := _equalized(plain)):
        yield [equalized]  # the reflected path may be too weak to show the ripple


def _n_echoes(estimate: Estimate) -> int:
    return (estimate.n_direct_echoes or 0) + (estimate.n_reflected_echoes or 0)


def _has_failed(estimate: Estimate, capture: Capture) -> bool:
    """Whether two paths do not explain the frame. Echoes may be how the fit draws a fault, and a known clock lets it
    pass over all but the reflected path."""
    passed_over = estimate.direct_path is False and capture.scenario.known_clock_bias_s is not None
    return not estimate.reliable or _n_echoes(estimate) > 0 or passed_over


def _claimed_m(estimate: Estimate) -> float:
    covariance_m2 = estimate.position_covariance_m2
    return 0.005 if covariance_m2 is None else float(np.sqrt(covariance_m2.trace()))


def _is_rival(other: Estimate, estimate: Estimate, if_sharper: bool) -> bool:
    if not (other.reliable and estimate.reliable):
        return other.reliable
    differs = geometry.distance(other.position_m, estimate.position_m) > 2 * _claimed_m(estimate)
    sharper = if_sharper and _claimed_m(estimate) > 2 * _claimed_m(other)
    return (differs or sharper) and _n_echoes(other) <= _n_echoes(estimate)


def _problem(rivals: list[tuple[Reading, Estimate]], reliable: bool) -> str:
    options = [
        f"if {' and '.join(reading.causes)}, add {' '.join(reading.flags)}, "
        f"which gives ({', '.join(f'{x:z.2f}' for x in other.position_m)}) m"
        for reading, other in rivals
    ]
    flags = [flag.split()[0] for reading, _ in rivals for flag in reading.flags]
    if "--reference" in flags:
        options.append("FILE is a capture without echoes, which may be this one")
    if reliable:
        settled = (f"{flag} {_SETTLED[flag]}" if flag in _SETTLED else "--response flat" for flag in flags)
        options.append("if the file is right as it is, add " + " ".join(dict.fromkeys(settled)))
    return f"another reading of the file fits{' too' * reliable}: " + "; ".join(options)


def _rivals(
    readings: list[Reading], estimate: Estimate, run: Callable[[Capture], Estimate], if_sharper: bool = False
) -> list[tuple[Reading, Estimate]]:
    found = []
    for reading in readings:
        with suppress(ValueError):  # a reading that the method cannot take
            if _is_rival(other := run(reading.capture), estimate, if_sharper):
                found.append((reading, other))
    found.sort(key=lambda pair: len(pair[0].flags))  # the simplest account first
    return [pair for pair in found if _n_echoes(pair[1]) <= min(_n_echoes(other) for _, other in found) + 1]


def _hides_missing_rows(reading: Reading) -> bool:
    """A response or a narrower gap can take up the direct path's jumps, and still leave the delays wrong."""
    band, has_gap = (reading.unequalized or reading).whole_band, "--centre-gap" in " ".join(reading.flags)
    reach_cells = reflection_reach_cells(reading.capture.scenario)
    return bool(len(band.steps()[0]) or (has_gap and band.second_path_jumps(reach_cells)))


def locate_capture(
    capture: Capture, method: str = "wideband", *, model: str | None = None, explain: bool = True
) -> Estimate:
    """As `locate`, with a check of each convention that was not stated: signs, subcarrier order, response.

    If another reading fits, the estimate is not reliable, and its first problem names the flag (the field of
    `Conventions`) that settles it. A fit that fails is also checked for the faults in `DIAGNOSES`. Without
    `explain`, no time is spent on an estimate that is unreliable anyway.
    """

    def run(capture: Capture) -> Estimate:
        return locate(capture.frame, capture.scenario, capture.codebook, method, pilots=capture.pilots, model=model)

    def flagged(problem: str) -> Estimate:
        evidence = estimate.evidence and ()  # paths of a frame that was misread must not be combined
        return replace(estimate, reliable=False, problems=(problem, *estimate.problems), evidence=evidence)

    estimate, uneven = run(capture), missing_rows(capture.reference_steps) if capture.reference_steps else ""
    plain = mended = Reading(capture)
    for look, flagless, slow, final in DIAGNOSES:
        wanted = flagless or (not slow if estimate.reliable else explain)
        found = look(mended) if wanted and _has_failed(estimate, capture) else None
        if isinstance(found, str):
            if final:
                return flagged(found)
            mended, uneven = plain, found
            break
        mended = found or mended
        with suppress(ValueError):
            if found and not found.flags and (other := run(found.capture)).reliable:
                plain, estimate = found, other
    if mended.flags and (rivals := _rivals([mended], estimate, run, if_sharper=True)):
        return flagged(_problem(rivals, estimate.reliable))
    for readings in _alternatives(plain, estimate) if estimate.reliable or explain else ():
        readings = [one for one in readings if not (uneven and not capture.placed and _hides_missing_rows(one))]
        if rivals := _rivals(readings, estimate, run):
            return flagged(_problem(rivals, estimate.reliable))
    if mended.flags and not estimate.reliable:
        hint = f"it also seems that {' and '.join(mended.causes)}, but {' '.join(mended.flags)} alone does not mend it"
        return replace(estimate, problems=(*estimate.problems, hint))
    return flagged(uneven) if uneven else estimate
