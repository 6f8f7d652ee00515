"""Errors with known facts, in drawn rooms, and from several frames. Usage: accuracy.py [--seed N] [PART ...].

An estimate is confidently wrong if it is reliable and off by over four times the error that it expects.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import chdtri

import ris_siso as rs
from ris_siso.experiments import Setting, sweep

ELLIPSOID_95 = float(chdtri(3, 0.05))  # a number, since SciPy's function cannot be sent to a worker from a script
MM_WAVE = rs.Scenario(subcarrier_spacing_hz=480e3, n_subcarriers=600, n_symbols=96, ris_shape=(32, 32), tx_power_dbm=30)
LAB = MM_WAVE.replace(
    carrier_hz=5.3e9, n_subcarriers=208, n_symbols=48, ris_shape=(16, 16), tx_power_dbm=10, bs_position_m=(3, 3, 0)
)
SIDE_WALL = MM_WAVE.replace(ris_position_m=(-7, 3, 0.5), ris_rotation=[(0, -1, 0), (1, 0, 0), (0, 0, 1)])


def judged(estimate: rs.Estimate, user: rs.User) -> dict[str, Any]:
    error_m, covariance = estimate.position_m - user.position_m, estimate.position_covariance_m2
    row = {"error_m": np.linalg.norm(error_m), "reliable": estimate.reliable, "wrong": False}
    if estimate.reliable:
        row["wrong"] = row["error_m"] > 4 * np.sqrt(covariance.trace())
        row["covered"] = float(error_m @ np.linalg.pinv(covariance) @ error_m < ELLIPSOID_95)
    return row


def report(name: str, trial: Callable[[np.random.Generator], dict[str, Any]], n_trials: int, seed: int) -> None:
    rows = pd.DataFrame(Parallel(-1)(delayed(trial)(np.random.default_rng([seed, i])) for i in range(n_trials)))
    median_m, ninety_m = rows.error_m.quantile([0.5, 0.9])
    line = f"{name}: {n_trials} trials, median {1e3 * median_m:.3g} mm, 90 % within {1e3 * ninety_m:.3g} mm"
    if "bound_m" in rows:
        line += f", RMSE / bound {np.sqrt((rows.error_m**2).mean() / (rows.bound_m**2).mean()):.2f}"
    line += f", {rows.reliable.sum()} reliable, {rows.wrong.sum()} confidently wrong"
    print(f"{line}, coverage {rows.covered.mean():.3f}", flush=True)


def facts(seed: int) -> None:
    """In free space, on the true wavefront, each against its own bound."""
    for name, scenario, position_m in [("30 GHz", MM_WAVE, (-3, 5, -0.25)), ("5.3 GHz", LAB, (-2, 4, -0.3))]:
        rest, clock, height = {"at_rest": True}, {"known_clock_bias_s": 3e-8}, {"known_height_m": position_m[2]}
        cases = {
            "at rest": rest,
            "clock": clock,
            "clock to 20 ps": clock | {"known_clock_std_s": 2e-11},
            "height": height,
            "all three": rest | clock | height,
            "columns, height": height | {"columns": True},
            "blocked, rest, clock": rest | clock | {"direct_path": False},
            "unequal pitch": {"element_spacing_m": scenario.spacings_m * (1, 0.65)},
        }
        base = Setting(scenario, position_m, codebook="random", channel="spherical")
        results = sweep(base, {name: cases}, 1000, 1, seed=seed, progress=False)
        results["over_bound"] = results.rmse_m / results.peb_m
        print(results[["rmse_m", "over_bound", "ellipsoid_coverage", "n_unreliable"]].to_dataframe().round(4))


def draw_room(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its two corners, the BS and the user. The surface hangs on a wall, at the origin."""
    size_m = rng.uniform((6, 5, 2.6), (14, 10, 4))
    corner_m = np.array([-rng.uniform(0.3, 0.7) * size_m[0], -0.02, -rng.uniform(1.2, 1.8)])
    while True:
        bs_m, user_m = corner_m + rng.uniform((0.1, 0.25, 0.25), (0.9, 0.9, 0.75), (2, 3)) * size_m
        if np.linalg.norm(bs_m - user_m) > 1.5 and np.linalg.norm([bs_m, user_m], axis=1).min() > 2.5:
            return np.array([corner_m, corner_m + size_m]), bs_m, user_m


def in_a_drawn_room(rng: np.random.Generator) -> dict[str, Any]:
    """A standing user with a known clock, among rays that bounce twice."""
    corners_m, bs_m, user_m = draw_room(rng)
    user, side = rs.User(user_m, clock_bias_s=rng.uniform(0, 5e-8)), rng.choice([16, 20, 24])
    scenario = rs.Scenario(
        carrier_hz=rng.choice([3.5e9, 5.3e9, 5.8e9, 28e9]),
        subcarrier_spacing_hz=rng.uniform(40e6, 200e6) / 256,
        n_subcarriers=256,
        n_symbols=rng.choice([32, 48, 64]),
        ris_shape=(side, side),
        bs_position_m=bs_m,
        at_rest=True,
        known_clock_bias_s=user.clock_bias_s,
    )
    scenario = scenario.replace(tx_power_dbm=rng.uniform(0, 20) + 30 * (scenario.carrier_hz > 1e10))
    options = {"phase_bits": rng.choice([1, 2, None]), "paired": bool(rng.random() < 0.7)}
    if rng.random() < 0.5:
        codebook = rs.random_codebook(scenario, rng, **options)
    else:
        codebook = rs.directional_codebook(scenario, rs.Prior.around(user_m, 1.0, rng), rng, **options)
    rays = rs.room_rays(scenario, user, *corners_m, -rng.uniform(0.2, 0.5), max_bounces=2)
    frame = rs.simulate(scenario, codebook, user, rng, "spherical", rays=rays)
    return judged(rs.locate(frame, scenario, codebook), user)


def from_several_frames(scenarios: list[rs.Scenario], direct_path: bool) -> Callable[[np.random.Generator], Any]:
    def trial(rng: np.random.Generator) -> dict[str, Any]:
        velocity_m_s = (0, 0, 0) if scenarios[0].at_rest else (*rng.uniform(-2, 2, 2), 0)
        user = rs.User(rng.uniform((-4, 4, -2), (-2, 6, -1)), velocity_m_s, rng.uniform(0, 2e-6))
        systems, estimates = [(scenario, rs.random_codebook(scenario, rng)) for scenario in scenarios], []
        for scenario, codebook in systems:
            rays = rs.line_of_sight(scenario, user, rng)
            frame = rs.simulate(
                scenario, codebook, user, rng, "spherical", rays=rays if direct_path else rays.reflected_only()
            )
            estimates.append(rs.locate(frame, scenario, codebook))
        bound_m = rs.joint_bounds(systems, user, direct_path=direct_path).position_m
        return judged(rs.combine(estimates), user) | {"bound_m": bound_m}

    return trial


def joint(seed: int) -> None:
    standing = MM_WAVE.replace(at_rest=True)
    report("blocked, one surface", from_several_frames([MM_WAVE], False), 100, seed)
    report("blocked, two surfaces", from_several_frames([MM_WAVE, SIDE_WALL], False), 400, seed)
    report("standing, one frame", from_several_frames([standing], True), 200, seed)
    report("standing, ten frames", from_several_frames([standing] * 10, True), 200, seed)


PARTS = {"facts": facts, "rooms": lambda seed: report("drawn rooms", in_a_drawn_room, 200, seed), "joint": joint}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"there is no part {unknown.pop()!r}")
    for part in arguments.parts or PARTS:
        PARTS[part](arguments.seed)
