"""The surface's pose and its own delay, from frames taken at known points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtri

from . import checks, geometry, state
from .checks import Array
from .codebooks import Codebook
from .estimators.likelihood.reflection import is_detected, unexplained_share
from .estimators.likelihood.search import TOP_SPEED_M_S, has_direct_path
from .estimators.likelihood.steps import solve_frame
from .estimators.likelihood.survey import FALSE_ALARM
from .estimators.likelihood.user import Evidence, noise_levels, weigh
from .estimators.likelihood.window import cells, half_duration
from .estimators.observation import Observation, observe
from .estimators.pilots import MAX_OSCILLATOR_PPM
from .scenario import Scenario

START_DOUBT = {"ris_rotation_std_deg": 2.0, "ris_position_std_m": 0.2, "ris_delay_std_s": 5e-9}
"""How far off a surface hung by hand may be. A scenario may declare more."""
MAX_DILUTION = 5.0
"""How many times one frame's error the calibration may add, within 45 degrees of the surface's normal."""


def _dilution(scenario: Scenario, positions_m: Array) -> float:
    """That factor for these points, if each gave its two cosines and its delay difference equally well, in cells."""
    size, axes = cells(scenario), np.eye(state.N_STATE)[:, state.POSE]

    def slopes(position_m: Array) -> Array:
        _, of = state.linearize(scenario, np.pad(position_m, (0, 12)), axes, "wideband")
        return np.vstack([(of[3] - of[0]) / size[0], (of[6:8] + of[9:11]) / size[6:8, None]])

    range_m = np.median(np.linalg.norm(scenario.to_local(positions_m), axis=1))
    probes_m = scenario.to_global(range_m * geometry.unit([[1, 1, 0], [-1, 1, 0], [0, 1, 1], [0, 1, -1]]))
    known, wanted = (np.vstack([slopes(point_m) for point_m in points_m]) for points_m in (positions_m, probes_m))
    return float(np.sqrt(np.diag(state.covariance_from_root(known, wanted)).mean()))


def _evidence(observation: Observation, codebook: Codebook, index: int) -> Evidence:
    fit = solve_frame(observation, codebook, ("spherical",)).solution.fit
    if not (has_direct_path(fit) and is_detected(fit) and unexplained_share(fit) < 0.1):
        raise ValueError(f"frame {index} does not show both paths clearly; check it with locate, or leave it out")
    return weigh(fit, "spherical", True, noise_levels(fit))[0]


def _disagreement(misfits: Array) -> ValueError:
    return ValueError(
        f"the frames and positions_m disagree, most of all at frame {misfits.argmax()}, or are too weak to fix "
        "the pose; check that point, the order of the points and bs_position_m"
    )


def _fit_pose(scenario: Scenario, evidence: list[Evidence], positions_m: Array) -> tuple[Array, Array, Array]:
    """The pose's errors, their covariance, and each frame's chi-square. Clocks and velocities are unknown too."""
    own = np.diag([0, 0, 0, 1, *[TOP_SPEED_M_S] * 3, MAX_OSCILLATOR_PPM * state.speed_per_ppm(scenario), *[0] * 7])[
        :, 3:8
    ]
    shared = state.declared_doubt(scenario.replace(oscillator_std_ppm=0))
    axes, n_frames = np.hstack([shared, own]), len(evidence)
    prior = np.diag([1] * 7 + [0, 1, 1, 1, 1] * n_frames)
    unknowns = np.zeros(len(prior))
    for _ in range(8):
        roots, residuals = [], []
        for one, position_m, values in zip(evidence, positions_m, unknowns[7:].reshape(-1, 5), strict=True):
            at = np.pad(position_m, (0, 12)) + shared @ unknowns[:7] + own @ values
            parameters, slopes = state.linearize(scenario, at, axes, "spherical", half_duration(scenario))
            roots.append(one.root @ slopes)
            residuals.append(one.residuals(parameters))
        root = np.vstack([np.hstack([np.vstack(roots)[:, :7], block_diag(*(r[:, 7:] for r in roots))]), prior])
        norms = np.linalg.norm(root, axis=0)
        unknowns -= np.linalg.lstsq(root / norms, np.concatenate([*residuals, prior @ unknowns]))[0] / norms
    to_pose = np.pad(shared[state.POSE], ((0, 0), (0, 5 * n_frames)))
    return to_pose @ unknowns, state.covariance_from_root(root, to_pose), np.array([r @ r for r in residuals])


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
        observations = (observe(frame, scenario, own) for frame, own in zip(frames, pilots, strict=True))
        try:
            evidence = [_evidence(observation, codebooks[i], i) for i, observation in enumerate(observations)]
        except ValueError:
            if misfits.size:  # the frame was clear before, so the pose that the points gave is to blame
                raise _disagreement(misfits) from None
            raise
        errors, covariance, misfits = _fit_pose(scenario, evidence, positions_m)
        scenario = geometry.displaced(scenario, np.degrees(errors[:3]), errors[3:6])
        scenario = scenario.replace(ris_delay_s=scenario.ris_delay_s + errors[6] / scenario.light_speed_m_s)
    # Of each frame's ten or so constraints, its own unknowns take five. Three of the rest depend on the point.
    n_spare = max(3 * len(frames) - 7, 1)
    beyond_noise = max(misfits.sum() - chdtri(5 * len(frames), 100 * FALSE_ALARM), 0)
    covariance *= 1 + beyond_noise / n_spare
    result = _with_doubt(scenario, covariance)
    if any(getattr(result, name) > start / 2 for name, start in doubts.items()):
        raise _disagreement(misfits)
    return result
