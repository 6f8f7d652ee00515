"""How often `reliable` is wrong, over whole systems that nobody chose. Usage: campaign.py [--seed N] [--systems N].

Each system has its own carrier, band, frame, surface, profiles, geometry and power, and half stand in a room. The
estimator is told only what `--facts` lists. Tune on some seeds, and report on one that you have not looked at.
"""

import argparse
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from accuracy import draw_room, judged
from joblib import Parallel, delayed

import ris_siso as rs

FEW_SYMBOLS, NEAR_THRESHOLD_DB, WIDE_BAND_HZ = 28, 22, 100e6
FACTS = "rest", "clock", "height"


class System(NamedTuple):
    scenario: rs.Scenario
    codebook: rs.Codebook
    user: rs.User
    rays: rs.Multipath
    snr_db: float  # the reflected line of sight's energy in the whole frame, over the noise in one sample


def draw_system(rng: np.random.Generator, facts: Collection[str] = ()) -> System:
    """The same system whatever the facts, except that a user who is declared at rest stands still."""

    def spread(low: float, high: float) -> float:
        return float(low * (high / low) ** rng.random())

    while True:  # until both ends are as far from the surface as the model needs
        corners_m, bs_m, user_m = draw_room(rng)
        scenario = rs.Scenario(
            carrier_hz=spread(2.4e9, 60e9),
            subcarrier_spacing_hz=spread(20e6, 400e6) / 256,
            n_subcarriers=256,
            n_symbols=2 * round(spread(4, 128)),
            ris_shape=(round(spread(8, 64)),) * 2,
            bs_position_m=bs_m,
        )
        if np.linalg.norm([bs_m, user_m], axis=1).min() > 2 * np.hypot(*scenario.sides_m):
            break
    user = rs.User(user_m, (*rng.uniform(-1.5, 1.5, 2), 0), rng.random() / scenario.subcarrier_spacing_hz)
    if "rest" in facts:
        user = rs.User(user_m, clock_bias_s=user.clock_bias_s)
    scenario = scenario.replace(
        at_rest="rest" in facts,
        known_clock_bias_s=user.clock_bias_s if "clock" in facts else None,
        known_height_m=user_m[2] if "height" in facts else None,
    )
    options = {"phase_bits": rng.choice([1, 2, None]), "paired": bool(rng.random() < 0.7)}
    if rng.random() < 0.5:
        codebook = rs.random_codebook(scenario, rng, **options)
    else:
        codebook = rs.directional_codebook(scenario, rs.Prior.around(user_m, 1.0, rng), rng, **options)
    rays, snr_db = rs.line_of_sight(scenario, user, rng), rng.uniform(10, 60)
    reflected = rs.simulate(scenario, codebook, user, rng, "spherical", False, rays=rays.reflected_only())
    scenario = scenario.replace(tx_power_dbm=scenario.tx_power_dbm + snr_db - 20 * np.log10(np.linalg.norm(reflected)))
    if rng.random() < 0.5:
        rays = rs.room_rays(scenario, user, *corners_m, -rng.uniform(0.2, 0.5))
    return System(scenario, codebook, user, rays, snr_db)


def one_system(seed: int, index: int, facts: Collection[str] = ()) -> dict[str, Any]:
    rng = np.random.default_rng([seed, index])
    scenario, codebook, user, rays, snr_db = draw_system(rng, facts)
    estimate = rs.locate(rs.simulate(scenario, codebook, user, rng, "spherical", rays=rays), scenario, codebook)
    return judged(estimate, user) | {
        "expected_m": np.sqrt(estimate.position_covariance_m2.trace()),
        "bound_m": rs.error_bounds(scenario, codebook, user, "spherical").position_m,
        "room": len(rays.bs_user) > 1,
        "snr_db": snr_db,
        "n_symbols": scenario.n_symbols,
        "bandwidth_hz": scenario.bandwidth_hz,
        "paired": codebook.paired,
        "problems": " | ".join(problem.partition(";")[0] for problem in estimate.problems),
    }


def summary(rows: pd.DataFrame) -> dict[str, Any]:
    trusted = rows[rows.reliable]
    return {
        "systems": len(rows),
        "reliable": len(trusted),
        "confidently wrong": rows.wrong.sum(),
        "coverage": round(trusted.covered.mean(), 2),
        "claimed / real": round((trusted.expected_m / trusted.error_m).median(), 1),
        "median error, m": round(rows.error_m.median(), 3),
        "of the reliable": round(trusted.error_m.median(), 3),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--systems", type=int, default=1000)
    parser.add_argument("--facts", nargs="+", choices=FACTS, default=(), help="what the scenario declares of the user")
    parser.add_argument("--csv", help="a file for each system's row; one_system(seed, row, facts) repeats it")
    arguments = parser.parse_args()
    jobs = (delayed(one_system)(arguments.seed, i, arguments.facts) for i in range(arguments.systems))
    table = pd.DataFrame(Parallel(-1)(jobs))
    if arguments.csv:
        table.to_csv(arguments.csv, index_label="row", float_format="%.4g", lineterminator="\n")
    weak = table.snr_db < NEAR_THRESHOLD_DB
    few = weak & (table.n_symbols <= FEW_SYMBOLS)
    groups = {
        "all": table,
        "free space": table[~table.room],
        "rooms": table[table.room],
        "  above the threshold, wide band": table[table.room & ~weak & (table.bandwidth_hz > WIDE_BAND_HZ)],
        "few symbols, near the threshold": table[few],
        "  in free space": table[few & ~table.room],
    }
    print(pd.DataFrame([summary(rows) for rows in groups.values()], list(groups)).to_string())
