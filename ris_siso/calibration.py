"""The surface's pose and its own delay, and the delay of a shared clock, from frames taken at known points."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from . import checks, geometry, state
from .checks import Array
from .codebooks import Codebook
from .estimators import measure
from .measurement import Evidence, Measurement
from .scenario import Scenario
from .solver import eliminating, least_squares, scaled, standard

START_DOUBT = {"ris_rotation_std_deg": 2.0, "ris_position_std_m": 0.2, "ris_delay_std_s": 5e-9}
"""How far off a surface hung by hand may be. A scenario may declare more."""
MAX_DILUTION = 5.0
"""How many times one frame's error the calibration may add, within 45 degrees of the surface's normal."""

_N_SPARE = 5  # of a frame's ten or so constraints, its own unknowns take five
_RARE = 0.01  # a chi-square that noise reaches so seldom counts as a flaw; a false alarm costs only a little width
_ROUGHEST_SURVEY_M, _GROSS = 0.1, 50.0  # a point that is seven such deviations off is a mistake, not an error
_SHARED = [*range(state.POSE.start, state.POSE.stop), state.CLOCK]


class _Pose(NamedTuple):
    errors: Array  # of the scenario's pose, delay and clock, in the units of a state
    covariance: Array
    misfits: Array  # the chi-square of each frame and its point


def _dilution(scenario: Scenario, positions_m: Array) -> float:
    """That factor for these points, if each gave its two cosines and its delay difference equally well, in cells."""
    widths, axes = scenario.wavelength_m / scenario.sides_m, np.eye(state.N_STATE)[:, state.POSE]

    def slopes(position_m: Array) -> Array:
        _, of = state.linearize(scenario, np.pad(position_m, (0, 12)), axes, "wideband")
        return np.vstack([(of[3] - of[0]) * scenario.bandwidth_hz, (of[6:8] + of[9:11]) / widths[:, None]])

    range_m = np.median(np.linalg.norm(scenario.to_local(positions_m), axis=1))
    probes_m = scenario.to_global(range_m * geometry.unit([[1, 1, 0], [-1, 1, 0], [0, 1, 1], [0, 1, -1]]))
    known, wanted = (np.vstack([slopes(point_m) for point_m in points_m]) for points_m in (positions_m, probes_m))
    return float(np.sqrt(np.diag(state.covariance_from_root(known, wanted)).mean()))


def _measured(
    frame: Array, scenario: Scenario, codebook: Codebook, pilots: Array | None, position_m: Array, index: int
) -> Measurement:
    # Profiles that are blind along an axis need this point's height, which may not be that of later users.
    scenario = scenario.replace(known_height_m=position_m[2] if any(codebook.blind_axes) else None)
    measured = measure(frame, scenario, codebook, pilots=pilots, model="spherical")
    clocked = scenario.known_clock_bias_s is not None
    if not (measured.detected and (clocked or (measured.evidence.direct_path and measured.fits_reflected))):
        paths = "the reflected path" if clocked else "both paths"
        raise ValueError(f"frame {index} does not show {paths} clearly; check it with locate, or leave it out")
    return measured


def _fit_pose(
    scenario: Scenario, evidence: Sequence[Evidence], positions_m: Array, survey_std_m: float, weights: Array
) -> _Pose:
    """What all frames share, with each frame's own unknowns. A frame and its point count by their weight."""
    along, c = np.eye(state.N_STATE), scenario.light_speed_m_s
    clocked = scenario.known_clock_bias_s is not None
    pose = {"pose": state.declared_doubt(scenario.replace(oscillator_std_ppm=0, known_clock_bias_s=None))}
    offset_m_s = state.speed_per_ppm(scenario) * (scenario.oscillator_std_ppm if clocked else state.MAX_OSCILLATOR_PPM)
    own = {
        "point": along[:, state.POSITION] * survey_std_m,
        "velocity": along[:, state.VELOCITY] * state.top_speed(scenario) * (not scenario.at_rest),
        "oscillator": along[:, [state.OSCILLATOR]] * offset_m_s,
    }
    doubted = {name: axes for name, axes in own.items() if axes.any()}
    axes = pose | {"clock": along[:, [state.CLOCK]]} | doubted  # the clock is free, since a cable may have any length
    shared, starts, residuals = ("pose", "clock") if clocked else ("pose",), [], []
    for one, position_m, weight in zip(evidence, positions_m, weights, strict=True):
        unknowns = state.Unknowns(np.pad(position_m, (0, 12)), axes, ())
        values = {name: np.zeros(own.shape[1]) for name, own in axes.items()}
        (expected,) = state.line_of_sight_parameters(scenario, unknowns.known[None], one.channel)
        values["clock"] += c * (one.parameters - expected)[state.N_DIRECT]
        starts.append({name: values.pop(name) for name in shared})
        residuals.append(scaled(eliminating(values, [one.residual(unknowns), *map(standard, doubted)]), weight))
    best = least_squares(starts[0], [*residuals, standard("pose")])
    wanted = {name: axes[name][_SHARED] for name in shared}
    errors = np.sum([wanted[name] @ best.values[name] for name in shared], axis=0)
    return _Pose(errors, best.covariance(wanted), best.misfits[:-1] / weights**2)


def _fit_robustly(scenario: Scenario, evidence: Sequence[Evidence], positions_m: Array, survey_std_m: float) -> _Pose:
    """A frame that disagrees far more than the others counts for less, and so do all if they all disagree."""
    n_frames, weights = len(evidence), np.ones(len(evidence))
    for _ in range(4):  # each round takes most of what an outlier still pulls
        misfits = _fit_pose(scenario, evidence, positions_m, survey_std_m, weights).misfits
        usual = chdtri(_N_SPARE, _RARE) * max(np.median(misfits) / chdtri(_N_SPARE, 0.5), 1.0)
        weights = np.sqrt(usual / np.maximum(misfits, usual))
    beyond_noise = max(misfits @ weights**2 - chdtri(_N_SPARE * n_frames, _RARE), 0)
    n_spare = max(3 * n_frames - 7, 1)  # three of a frame's constraints depend on the point, and the pose takes seven
    return _fit_pose(scenario, evidence, positions_m, survey_std_m, weights / np.sqrt(1 + beyond_noise / n_spare))


def _nearest_lobe(scenario: Scenario, measured: Measurement, position_m: Array, survey_std_m: float) -> Evidence:
    """Where several directions fit a frame, its point says which is right."""

    def cost(one: Measurement) -> float:
        shift = _fit_pose(scenario, [one.evidence], position_m[None], survey_std_m, np.ones(1)).errors[:3]
        return one.cost + np.sum((np.degrees(shift) / scenario.ris_rotation_std_deg) ** 2) / 2

    return (min(measured, *measured.rivals, key=cost) if measured.rivals else measured).evidence


def _moved(scenario: Scenario, errors: Array) -> Scenario:
    moved, c = geometry.displaced(scenario, np.degrees(errors[:3]), errors[3:6]), scenario.light_speed_m_s
    if (bias_s := scenario.known_clock_bias_s) is not None:
        bias_s += float(geometry.wrap(errors[7] / c - bias_s, 1 / scenario.subcarrier_spacing_hz))
    return moved.replace(ris_delay_s=scenario.ris_delay_s + errors[6] / c, known_clock_bias_s=bias_s)


def _with_doubt(scenario: Scenario, covariance: Array) -> Scenario:
    counts = dict(zip(START_DOUBT, (3, 3, 1), strict=True))
    if scenario.known_clock_bias_s is not None:
        counts["known_clock_std_s"] = 1
    names = np.repeat(list(counts), list(counts.values()))
    units = np.append(state.pose_units(scenario), scenario.light_speed_m_s)[: len(names)]
    covariance = covariance[: len(names), : len(names)] / np.outer(units, units)
    deviations = {name: float(np.sqrt(np.diag(covariance)[names == name].mean())) for name in counts}
    sizes = [deviations[name] for name in names]
    return scenario.replace(**deviations, ris_pose_covariance=covariance / np.outer(sizes, sizes))


def calibrate(
    frames: Sequence[Array],
    scenario: Scenario,
    codebooks: Codebook | Sequence[Codebook],
    positions_m: Any,
    *,
    pilots: Sequence[Array | None] | None = None,
    survey_std_m: float = 0.0,
) -> Scenario:
    """The scenario with the surface's pose and `ris_delay_s` fitted, and with the doubt that remains.

    `positions_m` (n, 3) are the surveyed points at which the n frames began, each coordinate to within
    `survey_std_m`. Three is the least, and about eight, spread in direction and range, leave little doubt. What the
    points do not determine keeps the doubt of `START_DOUBT`. Each frame has its own codebook and pilots, or one
    codebook serves all. The BS's position is taken as exact. If the points agree less well than the frames' noise
    and `survey_std_m` allow, the doubt grows to match.

    If the scenario knows the clock, `known_clock_bias_s` is fitted too, as the delay of cables and antennas, and the
    frames need no direct path.
    """
    positions_m = checks.real_array("positions_m", positions_m, (-1, 3))
    survey_std_m = checks.positive("survey_std_m", survey_std_m, or_zero=True)
    codebooks = [codebooks] * len(frames) if isinstance(codebooks, Codebook) else codebooks
    pilots = [None] * len(frames) if pilots is None else pilots
    for name, values in {"positions_m": positions_m, "codebooks": codebooks, "pilots": pilots}.items():
        if len(values) != len(frames):
            raise ValueError(f"there are {len(frames)} frames, but {name} has {len(values)} entries; give one for each")
    if (n_points := len(np.unique(positions_m, axis=0))) < 3:
        raise ValueError(f"too few points: pose and delay are 7 unknowns, which take at least 3 points, not {n_points}")
    for position_m, codebook in zip(positions_m, codebooks, strict=True):
        scenario.require_in_front("a point of positions_m", position_m.tolist())
        codebook.require_fit(scenario)
    if not (survey_std_m or scenario.facts or _dilution(scenario, positions_m) < MAX_DILUTION):
        raise ValueError(
            "the points are badly placed: too close together, or in a line, to fix the surface's pose; spread them "
            "left and right, high and low, near and far, or give survey_std_m to keep the rest as doubt"
        )
    doubts = {name: max(value, getattr(scenario, name)) for name, value in START_DOUBT.items()}
    height_m = scenario.known_height_m
    scenario = scenario.replace(**doubts, ris_pose_covariance=None, known_height_m=None)
    for _ in range(2):  # the second time, each frame is fitted close to the pose that all of them give
        measured = [
            _measured(frame, scenario, codebooks[i], pilots[i], positions_m[i], i) for i, frame in enumerate(frames)
        ]
        evidence = [_nearest_lobe(scenario, *own, survey_std_m) for own in zip(measured, positions_m, strict=True)]
        pose = _fit_robustly(scenario, evidence, positions_m, survey_std_m)
        if pose.misfits.max() > _GROSS:
            misfits = _fit_robustly(scenario, evidence, positions_m, max(survey_std_m, _ROUGHEST_SURVEY_M)).misfits
            if misfits.max() > _GROSS:
                raise ValueError(
                    f"the frames and positions_m disagree, most of all at frame {misfits.argmax()}; check that point, "
                    "the order of the points and bs_position_m"
                )
        scenario = _moved(scenario, pose.errors)
    return _with_doubt(scenario, pose.covariance).replace(known_height_m=height_m)
