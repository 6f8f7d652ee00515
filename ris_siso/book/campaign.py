"""Frames that nobody chose: geometry, profiles and faults drawn at random, to count confident mistakes."""

from typing import Any

import numpy as np
import xarray as xr

from .. import geometry
from ..bounds import error_bounds
from ..channel import simulate
from ..estimators import locate
from ..experiments.setting import Setting, stream
from ..experiments.store import provenance
from ..parallel import map_on_cores
from ..scenario import TABLE_I

_COLUMNS = ("position_error_m", "expected_error_m", "reliable", "position_bound_m", "range_m", "survivable")


def draw_case(seed: int, index: int) -> Setting:
    """Table I's radio with any surface, BS and user. Each fault of the radio is there half the time, and each of the
    surface a tenth of the time. An error of pose is declared: no frame can always reveal one."""
    rng = np.random.default_rng([seed, index])

    def in_front(low_m: float, high_m: float) -> Any:
        heading = geometry.unit(rng.uniform((-1, 0.4, -1), (1, 1, 1)))
        return low_m * (high_m / low_m) ** rng.random() * heading

    def sometimes(share: float, **values: Any) -> dict[str, Any]:
        return values if rng.random() < share else {}

    turned = geometry.rotation_by(rng.uniform(-1, 1, 3))
    scenario = TABLE_I.replace(
        ris_rotation=turned, bs_position_m=in_front(4, 15) @ turned, ris_shape=tuple(rng.integers(32, 73, 2))
    )
    turn_deg, shift_m = rng.uniform(0, 0.3), rng.uniform(0, 0.02)
    changes = {
        **sometimes(0.5, oscillator_ppm=rng.choice([-1, 1]) * 20 * 200 ** -rng.random()),
        **sometimes(0.5, linewidth_hz=300 ** rng.random()),
        **sometimes(0.5, phase_jump_deg=180, gain_jump_db=0.5, timing_jump_s=0.3e-9),
        **sometimes(0.1, dead_share=0.02),
        **sometimes(0.1, element_phase_std_deg=10),
        **sometimes(0.1, amplitude_dip=0.5),
        **sometimes(0.1, columns=True),
        **sometimes(
            0.1,
            ris_rotation_error_deg=turn_deg * np.linalg.norm(rng.standard_normal(3)),
            ris_position_error_m=shift_m * np.linalg.norm(rng.standard_normal(3)),
            ris_rotation_std_deg=turn_deg,
            ris_position_std_m=shift_m,
        ),
    }
    velocity_m_s = rng.uniform(0, 42) * geometry.unit(rng.standard_normal(3) * (1, 1, 0.3))
    codebook = str(rng.choice(["random", "directional", "focused"]))
    position_m = scenario.to_global(in_front(2, 40))
    return Setting(scenario, position_m, velocity_m_s, codebook=codebook, channel="spherical").replace(**changes)


def _one_frame(seed: int, index: int) -> list[float]:
    case, key = draw_case(seed, index), (seed, index)
    user, codebook, faults = case.draw_user(*key), case.draw_codebook(*key), case.hardware
    rng, rays = stream(seed, "noise", index, 0), case.draw_rays(*key)
    frame = simulate(case.draw_scenario(*key), codebook, user, rng, "spherical", rays=rays, hardware=faults)
    estimate = locate(frame, case.scenario, codebook)
    assert estimate.position_covariance_m2 is not None
    of_surface = faults.dead_share, faults.element_phase_std_deg, faults.amplitude_dip, case.columns
    return [
        geometry.distance(estimate.position_m, user.position_m),
        np.sqrt(estimate.position_covariance_m2.trace()),
        estimate.reliable,
        error_bounds(case.scenario, codebook, user, "spherical").position_m,
        geometry.distance(user.position_m, case.scenario.ris_position_m),
        not (any(of_surface) or case.ris_rotation_error_deg),
    ]


def run_campaign(
    n_frames: int = 500, *, seed: int = 0, workers: int | None = None, progress: bool = True
) -> xr.Dataset:
    """Our estimator on one frame of each `draw_case`. `survivable` marks those whose faults are all the radio's."""
    rows = map_on_cores(_one_frame, [(seed, index) for index in range(n_frames)], workers, progress)
    columns = {name: ("frame", column) for name, column in zip(_COLUMNS, np.transpose(rows), strict=True)}
    return xr.Dataset(columns, attrs=provenance(seed, ["wideband"]))


def confidently_wrong(results: xr.Dataset) -> xr.DataArray:
    """Which estimates are called reliable, and are off by over four times the error that they expect."""
    return (results.reliable == 1) & (results.position_error_m > 4 * results.expected_error_m)


def should_be_reliable(results: xr.Dataset) -> xr.DataArray:
    """Which frames have only survivable faults, and are above threshold: their bound is under 5 % of the range."""
    return (results.survivable == 1) & (results.position_bound_m < 0.05 * results.range_m)
