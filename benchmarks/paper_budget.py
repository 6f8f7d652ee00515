"""What Figures 4-8 would cost at the paper's budget on this machine, and whether the stored run is still today's.

It reruns one realization of each experiment with all its noise draws, on one core, and multiplies the processor time by
the number of realizations. Name other experiments to check those instead.
"""

import argparse

import numpy as np

from ris_siso import TABLE_I
from ris_siso.book.figures import EXPERIMENTS, stored_records
from ris_siso.experiments.grid import Grid
from ris_siso.experiments.planning import plan_tasks
from ris_siso.experiments.setting import Setting
from ris_siso.experiments.store import Record
from ris_siso.experiments.trials import Outcome, run_task

FIGURES_4_TO_8 = ("distance_bounds", "distance", "snr", "bandwidth", "mobility", "uncertainty")


def rerun(budgets: dict[Setting, int], realization: int) -> list[Outcome]:
    records = {setting: Record(setting, 0) for setting in budgets}
    for setting, record in records.items():
        record.grow(1, budgets[setting])
    tasks = plan_tasks(records, budgets, 1, 0)
    return [outcome for task in tasks for outcome in run_task(task._replace(realization=realization))]


def n_changed(outcome: Outcome, stored: Record) -> int:
    """Trials with another flag, or reliable ones whose error has moved by more than rounding explains."""
    fresh, kept = outcome.trials, stored.trials[outcome.realization, list(outcome.job.draws)]
    slack = 0.1 * stored.bounds[outcome.realization, :3] + 0.005 * kept[:, :3]
    moved = (np.abs(fresh[:, :3] - kept[:, :3]) >= slack).any(axis=1)
    return int(np.sum((fresh[:, -1] != kept[:, -1]) | (moved & (kept[:, -1] == 1))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=FIGURES_4_TO_8, help=", ".join(EXPERIMENTS))
    parser.add_argument("--realization", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXPERIMENTS):
        parser.error(f"no experiment is called {unknown.pop()}")
    grids = {name: Grid(*EXPERIMENTS[name](TABLE_I, "paper")) for name in arguments.names}
    if not 0 <= arguments.realization < (n_stored := min(grid.n_codebooks for grid in grids.values())):
        parser.error(f"--realization must be from 0 to {n_stored - 1}")
    stored, total_hours = {record.setting.to_json(): record for record in stored_records()}, 0.0
    print(f"{'':<28}{'trials':>8}{'changed':>9}{'ms each':>9}{'core-hours for all':>20}")
    for name, grid in grids.items():
        outcomes = rerun(grid.budgets, arguments.realization)
        for method in dict.fromkeys(setting.method for setting in grid.budgets):
            own = [outcome for outcome in outcomes if outcome.job.setting.method == method]
            n_trials, seconds = sum(len(o.job.draws) for o in own), sum(o.cpu_seconds for o in own)
            changed = sum(n_changed(o, stored[o.job.setting.to_json()]) for o in own)
            total_hours += (hours := seconds * grid.n_codebooks / 3600)
            each = f"{1e3 * seconds / n_trials:.1f}" if n_trials else ""
            print(f"{name + ' ' + (method or ''):<28}{n_trials:>8}{changed:>9}{each:>9}{hours:>20.2f}", flush=True)
    print(f"{'together':<54}{total_hours:>20.2f}")


if __name__ == "__main__":
    main()
