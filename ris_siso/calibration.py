"""The surface's pose and its own delay, from frames taken at known points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import chdtri

from . import checks, geometry, state
from .checks import Array
from .codebooks import Codebook
from .estimators import measure
from .measurement import Evidence
from .scenario import Scenario
from .solver import least_squares, standard

START_DOUBT = {"ris_rotation_std_deg": 2.0, "ris_position_std_m": 0.2, "ris_delay_std_s": 5e-9}
"""How far off a surface hung by hand may be. A scenario may declare more."""
MAX_DILUTION = 5.0
"""How many times one frame's error the calibration may add, within 45 degrees of the surface's normal."""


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


def _evidence(frame: Array, scenario: Scenario, codebook: Codebook, pilots: Array | None, index: int) -> Evidence:
    measured = measure(frame, scenario, codebook, pilots=pilots, model="spherical")
    if not (measured.evidence.direct_path and measured.detected and measured.unexplained[1] < 0.1):
        raise ValueError(f"frame {index} does not show both paths clearly; check it with locate, or leave it out")
    return measured.evidence


def _disagreement(misfits: Array) -> ValueError:
    return ValueError(
        f"the frames and positions_m disagree, most of all at frame {misfits.argmax()}, or are too weak to fix "
        "the pose; check that point, the order of the points and bs_position_m"
    )


def _fit_pose(scenario: Scenario, evidence: list[Evidence], positions_m: Array) -> tuple[Array, Array, Array]:
    """The pose's errors, their covariance, and each frame's chi-square. Clocks and velocities are unknown too."""
    shared, along = state.declared_doubt(scenario.replace(oscillator_std_ppm=0)), np.eye(state.N_STATE)
    spreads = np.array([*[state.top_speed(scenario)] * 3, state.MAX_OSCILLATOR_PPM * state.speed_per_ppm(scenario)])
    start: dict[str, Array] = {}
    measured, doubted = [], ["pose"]
    for i, (one, position_m) in enumerate(zip(evidence, positions_m, strict=True)):
        axes = {"pose": shared, f"clock {i}": along[:, [state.CLOCK]], f"motion {i}": along[:, 4:8] * spreads}
        start |= {name: np.zeros(own.shape[1]) for name, own in axes.items()}
        measured.append(one.residual(state.Unknowns(np.pad(position_m, (0, 12)), axes, ())))
        doubted.append(f"motion {i}")
        start[f"clock {i}"] += scenario.light_speed_m_s * one.parameters[0] - geometry.distance(
            position_m, scenario.bs_position_m
        )
    best, to_pose = least_squares(start, [*measured, *map(standard, doubted)]), shared[state.POSE]
    return to_pose @ best.values["pose"], best.covariance({"pose": to_pose}), best.misfits[: len(evidence)]


def _with_doubt(scenario: Scenario, covariance: Array) -> Scenario:
    covariance = covariance / np.outer(state.pose_units(scenario), state.pose_units(scenario))
    deviations = [np.sqrt(np.diag(covariance)[part].mean()) for part in (slice(0, 3), slice(3, 6), slice(6, 7))]
    units = np.repeat(deviations, [3, 3, 1])
    return scenario.replace(
        **dict(zip(START_DOUBT, deviations, strict=True)), ris_pose_covariance=covariance / np.outer(units, units)
    )


def calibrate(
    frames: Sequence[Array],
    scenario: Scenario,
    codebooks: Codebook | Sequence[Codebook],
    positions_m: Any,
    *,
    pilots: Sequence[Array | None] | None = None,
) -> Scenario:
    """The scenario with the surface's pose and `ris_delay_s` fitted, and with the doubt that remains.

    `positions_m` (n, 3) are the surveyed points at which the n frames began. Three is the least, and about eight,
    spread in direction and range, leave little doubt. Each frame has its own codebook and pilots, or one codebook
    serves all. The BS's position is taken as exact. If the points agree less well than the frames' noise allows, as
    when they were measured with a tape, the doubt grows to match.
    """
    positions_m = checks.real_array("positions_m", positions_m, (-1, 3))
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
    if not _dilution(scenario, positions_m) < MAX_DILUTION:
        raise ValueError(
            "the points are badly placed: too close together, or in a line, to fix the surface's pose; "
            "spread them left and right, high and low, near and far"
        )
    doubts = {name: max(value, getattr(scenario, name)) for name, value in START_DOUBT.items()}
    scenario = scenario.replace(**doubts, ris_pose_covariance=None)
    misfits = np.zeros(0)
    for _ in range(2):  # the second time, each frame is fitted close to the pose that all of them give
        try:
            evidence = [_evidence(frame, scenario, codebooks[i], pilots[i], i) for i, frame in enumerate(frames)]
        except ValueError:
            if misfits.size:  # the frame was clear before, so the pose that the points gave is to blame
                raise _disagreement(misfits) from None
            raise
        errors, covariance, misfits = _fit_pose(scenario, evidence, positions_m)
        scenario = geometry.displaced(scenario, np.degrees(errors[:3]), errors[3:6])
        scenario = scenario.replace(ris_delay_s=scenario.ris_delay_s + errors[6] / scenario.light_speed_m_s)
    # Of each frame's ten or so constraints, its own unknowns take five. Three of the rest depend on the point.
    n_spare = max(3 * len(frames) - 7, 1)
    beyond_noise = max(misfits.sum() - chdtri(5 * len(frames), 0.01), 0)
    covariance *= 1 + beyond_noise / n_spare
    result = _with_doubt(scenario, covariance)
    if any(getattr(result, name) > start / 2 for name, start in doubts.items()):
        raise _disagreement(misfits)
    return result
