"""Stage two for several frames: one user that fits them all, whatever surfaces they came by."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
from scipy.special import chdtri

from ... import geometry, state
from ...checks import Array
from ...measurement import Evidence
from ...sharing import frame_starts, frame_unknowns, surface_of, user_facts
from ...solver import least_squares, standard
from ...state import CLOCK, OSCILLATOR, POSITION, VELOCITY
from ..estimate import Estimate
from .guesses import any_guess
from .solve import Located, overshoot_of
from .tuning import APART, FALSE_ALARM, MAX_RANGE_ERROR, SIMPLER_BY

_UNMEASURED_COSINES = (-0.5, 0.5)  # starts on either side, since a position's mirror image may fit as well
_N_SUSPECTS = 8  # of the estimates that fit worst, so many are tried as the culprit: the work stays linear
_BLIND = 1e-6  # of the other cosine's weight: so little is rounding


@dataclass(frozen=True, eq=False, kw_only=True)
class _Joint(Located):
    misfits: Array  # the chi-square of each frame
    excess: float  # the whole chi-square, over what noise explains
    ambiguous: bool = False


def _independent(frames: Sequence[Evidence]) -> Iterator[Evidence]:
    """The frames, each made as much wider as it must be to count as independent of the others.

    Noise is new in every frame, and so are the errors of a reference that steadied it. But echoes pull the direct
    path alike in all frames, and a reflected one in all frames of its surface.
    """
    n_direct, by_surface = sum(one.direct_path for one in frames), Counter(surface_of(one.scenario) for one in frames)
    for evidence in frames:
        n_others = np.array([n_direct - 1, by_surface[surface_of(evidence.scenario)] - 1]).clip(0)
        if (more := n_others * evidence.misfit_shares).any():
            evidence = evidence.widened(*(1 + more))
        for both, std in [(state.DELAYS, evidence.delay_std_s), (state.SPEEDS, evidence.speed_std_m_s)]:
            evidence = evidence.loosened(np.eye(len(evidence.parameters))[both].sum(axis=0), std) if std else evidence
        yield evidence


def _starts(frames: Sequence[Evidence], user: state.Unknowns) -> Iterator[Array]:
    """States at time zero, from a frame of each system. An oscillator that may be off is blamed for its speed."""
    drifts = user.all_axes[OSCILLATOR].any()
    for evidence in {one.scenario: one for one in reversed(frames)}.values():
        parameters, norms = evidence.parameters.copy(), np.linalg.norm(evidence.root[:, state.COSINES], axis=0)
        offset_m_s, blind = -parameters[state.SPEEDS[1]] * drifts, norms <= _BLIND * norms.max()
        parameters[state.SPEEDS] += offset_m_s
        room = np.sqrt(max(1 - np.sum(parameters[state.COSINES[~blind]] ** 2), 0))
        for shares in product(_UNMEASURED_COSINES, repeat=int(blind.sum())):
            parameters[state.COSINES[blind]] = np.multiply(room, shares)
            guess = any_guess(replace(evidence, parameters=parameters))
            guess[POSITION] -= evidence.start_s * guess[VELOCITY]
            guess[CLOCK] -= evidence.start_s * offset_m_s
            guess[OSCILLATOR] = offset_m_s
            yield guess


def _fit(frames: Sequence[Evidence], user: state.Unknowns, start: Array) -> _Joint:
    scenarios = [one.scenario for one in frames]
    each = frame_unknowns(user, scenarios, [one.start_s for one in frames])
    values = {name: np.zeros(axes.shape[1]) for own in each for name, axes in own.axes.items()} | user.nearest(start)
    doubts = map(standard, dict.fromkeys(name for own in each for name in own.doubted))
    residuals = [*(one.residual(own) for one, own in zip(frames, each, strict=True)), *doubts]
    best = least_squares(values, residuals, overshoot_of(list(zip(scenarios, each, strict=True))))
    n_measured = sum(int(one.root.any(axis=1).sum()) for one in frames)
    n_free = sum(axes.shape[1] for name, axes in user.axes.items() if name not in user.doubted)
    found, total = user.state(best.values), float(best.misfits.sum())
    excess = total / chdtri(max(n_measured - n_free, 1), FALSE_ALARM)
    # A flat surface sees the mirror image behind it alike.
    in_front = all(
        one.to_local(own.state(best.values)[POSITION])[1] > 0 for one, own in zip(scenarios, each, strict=True)
    )
    agrees, misfits = bool(in_front and excess <= 1), best.misfits[: len(frames)]
    return _Joint(found, partial(best.covariance, user.axes), True, total, agrees, misfits=misfits, excess=excess)


def _best(frames: Sequence[Evidence]) -> _Joint:
    """The best state from all starts; with an undeclared offset of the oscillator if none agrees without."""
    frames = list(_independent(frames))
    facts, fits = user_facts([one.scenario for one in frames]), []
    speed_std_m_s = max(state.top_speed(one.scenario) for one in frames)
    for ppm in (0, state.MAX_OSCILLATOR_PPM)[: 1 + (facts.known_clock_bias_s is None)]:
        user = state.unknowns_of(facts, speed_std_m_s, 0.0, ppm * state.speed_per_ppm(facts))
        fits += [_fit(frames, user, start) for start in _starts(frames, user)]
        if any(fit.agrees for fit in fits):
            break
    best = min(fits, key=lambda fit: (not fit.agrees, fit.disagreement))
    reach_m = APART * best.expected_m
    close = [fit for fit in fits if fit.agrees and fit.disagreement < best.disagreement + 2 * SIMPLER_BY]
    gaps_m = (geometry.distance(fit.state[POSITION], best.state[POSITION]) for fit in close)
    return replace(best, ambiguous=any(gap_m > reach_m for gap_m in gaps_m))


def _agreeing(frames: dict[int, list[Evidence]]) -> tuple[frozenset[int], _Joint, bool]:
    """The estimates that agree, their state, and whether it is clear that the others are to blame.

    One estimate at a time is left out, or all of one surface, since a wrong pose spoils them alike.
    """

    @cache
    def solved(indices: frozenset[int]) -> _Joint:
        return _best([one for i in sorted(indices) for one in frames[i]])

    kept, n_culprits, clear = frozenset(frames), 0, True
    while not solved(kept).agrees and len(kept) > 1:
        owners = [i for i in sorted(kept) for _ in frames[i]]
        worst = sorted(kept, key=np.bincount(owners, -solved(kept).misfits).__getitem__)[:_N_SUSPECTS]
        surfaces = {i: surface_of(frames[i][0].scenario) for i in kept}
        others = {frozenset(j for j in kept if surfaces[j] != surfaces[i]) for i in worst}
        rests = sorted({kept - {i} for i in worst} | (others - {frozenset()}), key=sorted)
        cures = [rest for rest in rests if solved(rest).agrees]
        cures = [rest for rest in cures if not any(rest < other for other in cures)]
        kept, n_culprits = min(cures or rests, key=lambda rest: (-len(rest), solved(rest).excess)), n_culprits + 1
        clear = len(cures) == 1 and n_culprits < len(kept)
    return kept, solved(kept), clear


def _checked(estimates: Iterable[Estimate]) -> list[Estimate]:
    estimates = [] if isinstance(estimates, Estimate) else list(estimates)
    if not estimates:
        raise ValueError("combine takes a list of one or more estimates, as in combine([a, b])")
    seen: dict[bytes, int] = {}
    for i, one in enumerate(estimates):
        if not isinstance(one, Estimate) or one.evidence is None:
            raise ValueError(f'estimate {i} holds no measured paths; make it with locate(method="likelihood")')
        for evidence in one.evidence:
            if (first := seen.setdefault(evidence.parameters.tobytes() + evidence.root.tobytes(), i)) != i:
                raise ValueError(f"estimates {first} and {i} come from the same frame, which counts once; drop one")
    return estimates


def _problems(frames: Sequence[Evidence], joint: _Joint, settled: bool) -> Iterator[str]:
    range_m = min(geometry.distance(joint.state[POSITION], one.scenario.ris_position_m) for one in frames)
    if not settled:
        yield "the estimates disagree, and too few agree to say which are right; add another surface or more frames"
    if joint.ambiguous:
        yield "another position fits all frames about as well; add a surface, or give known_height_m"
    if not joint.expected_m < MAX_RANGE_ERROR * range_m:
        yield "the frames together do not determine the position; add a surface that sees the user from another side"


def combine(estimates: Iterable[Estimate], times_s: Any = None) -> Estimate:
    """One estimate from several of one user: by several surfaces, from several frames, or both.

    The frames must have noise of their own, and all share the receiver's clock. `times_s` says when each began; by
    default all at once. The user is taken to keep its velocity, and the result is for the first time that is listed.
    Estimates that give no position alone, for lack of a range or of a direction along one axis, still count.
    So does one with a doubtful reflected path, if another surface confirms it.
    What any scenario knows of the user holds for all frames, and a surface's doubt of pose counts once. So does
    what echoes add to the uncertainty, since more frames do not average them.

    An estimate whose paths cannot be trusted, or that disagrees with the rest, is left out. `problems` names it by its
    index, and the result is still `reliable` if the rest are clearly right. The fields that describe one frame, such
    as `channel` and `paths`, are those of the first estimate that was used.
    """
    estimates = _checked(estimates)
    frames = {
        i: [replace(evidence, start_s=evidence.start_s + start_s) for evidence in one.evidence]
        for i, (one, start_s) in enumerate(zip(estimates, frame_starts(times_s, len(estimates)), strict=True))
        if one.evidence
    }
    everything = [one for own in frames.values() for one in own]
    confirmed = {i: own for i, own in frames.items() if all(one.confirmed for one in own)}
    n_surfaces = len({surface_of(one.scenario) for one in everything})
    if len(confirmed) < len(frames) and not (n_surfaces > 1 and _best(everything).agrees):
        frames = confirmed  # a wrong direction or an echo does not meet what another surface sees
    notes = {i: f"estimate {i} is left out: {one.problems[0]}" for i, one in enumerate(estimates) if i not in frames}
    if not frames:
        return replace(estimates[0], reliable=False, problems=tuple(notes.values()))
    kept, joint, clear = _agreeing(frames)
    for i in frames.keys() - kept:
        notes[i] = (
            f"estimate {i} disagrees with the rest, and is left out; check its surface's pose and ris_delay_s, that it "
            "is of this user and on this clock, and times_s"
        )
    used, first = [one for i in sorted(kept) for one in frames[i]], estimates[min(kept)]
    settled = clear and (joint.agrees or len(used) == 1)  # `locate` has judged a frame by itself
    problems, scenario = tuple(_problems(used, joint, settled)), used[0].scenario
    velocity_m_s, spread, c = joint.state[VELOCITY], joint.covariance[VELOCITY, VELOCITY], scenario.light_speed_m_s
    if not any(estimates[i].velocity_m_s[2] for i in kept) and velocity_m_s[2] ** 2 < APART**2 * spread[2, 2] < np.inf:
        velocity_m_s = velocity_m_s - spread[2] / spread[2, 2] * velocity_m_s[2]  # level, as each of them assumed
    return replace(
        first,
        position_m=joint.state[POSITION],
        clock_bias_s=float(joint.state[CLOCK] / c % max(one.delay_period_s for one in used)),
        velocity_m_s=velocity_m_s,
        reliable=not problems,
        problems=problems + tuple(notes[i] for i in sorted(notes)),
        position_covariance_m2=joint.covariance[POSITION, POSITION],
        clock_bias_std_s=float(np.sqrt(joint.covariance[CLOCK, CLOCK]) / c),
        velocity_covariance_m2_s2=spread,
        oscillator_ppm=float(joint.state[OSCILLATOR] / state.speed_per_ppm(scenario)),
        direct_path=any(one.direct_path for one in used),
        evidence=tuple(replace(one, confirmed=True) for one in used) if settled else (),
    )
