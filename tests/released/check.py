"""Run each release's notebooks, unchanged, against today's package, and open the run that it stored."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from joblib import cpu_count
from released import releases
from released.surface import code_cells

from ris_siso.book import archive, figures
from ris_siso.book.build.notebooks import defaults

# A copy whose sweep is no longer recognised as a stored experiment would run for hours.
TIME_LIMIT_S = 900


class Run(NamedTuple):
    release: str
    notebook: Path
    preset: str | None  # None leaves the notebook's own

    @property
    def work(self):
        return code_cells(self.notebook), self.preset

    def __str__(self):
        return f"{self.release} {self.notebook.stem}" + f" ({self.preset})" * bool(self.preset)


def plan(folders, today, everything=False):
    """The runs that `make test`, which runs today's notebooks as they stand, leaves to do."""
    runs = []
    for release, folder in folders.items():
        for notebook in sorted(folder.glob("*.ipynb")):
            # As a user runs it, with all its claims checked, unless it would then compute its sweeps for minutes.
            runs.append(Run(release, notebook, defaults(notebook).get("preset") and "smoke"))
    # With a preset, notebooks compute what they otherwise load. Here that finds its trials in the store.
    current = sorted(today.glob("*.ipynb"))
    runs += [Run("today", notebook, "smoke") for notebook in current if "preset" in defaults(notebook)]
    tested = set() if everything else {Run("today", notebook, None).work for notebook in current}
    return list({run.work: run for run in runs if run.work not in tested}.values())


def passes(run, scratch):
    command = [
        sys.executable,
        "-m",
        "ris_siso",
        "run",
        run.notebook,
        "--out",
        f"runs/{run.release}/{run.notebook.name}",
    ]
    # One store for all, so that no sweep is run twice. The notebooks fill the cores, so they start no workers.
    for name, value in {"preset": run.preset, "store": "store", "workers": "1"}.items():
        if value and name in defaults(run.notebook):
            command += ["-p", name, value]
    environment, start_s = os.environ | {"OPENBLAS_NUM_THREADS": "1", "RIS_SISO_STORE": ""}, time.monotonic()
    try:
        subprocess.run(command, cwd=scratch, env=environment, capture_output=True, timeout=TIME_LIMIT_S, check=True)
    except subprocess.SubprocessError as error:
        said = (error.stderr or b"").decode(errors="replace") or error
        print(f"FAILED: {run}\n{said}\n", end="", flush=True)
        return False
    print(f"{run!s:<32}{time.monotonic() - start_s:4.0f} s\n", end="", flush=True)
    return True


def opens(release, folder):
    """Whether the release's own `results` open whole. Users' runs of `ris-siso results` are just like them."""
    names = json.loads((Path(__file__).parent / release / "names.json").read_text())
    experiments = next(old["value"] for key, old in names.items() if key.endswith("figures:EXPERIMENTS"))
    try:
        with warnings.catch_warnings(action="ignore", category=archive.OutdatedResultsWarning):
            n_trials = sum(int(archive.stored(name, folder).n_trials.sum()) for name in experiments)
            figures.stored_records(folder)  # verifies the checksums
            for name in ("factory", "searches", "room", "campaign"):
                if (folder / f"{name}.nc").exists():
                    getattr(archive, f"stored_{name}")(folder)
    except ValueError as error:
        print(f"FAILED: the stored run of {release}\n{error}", flush=True)
        return False
    print(f"The stored run of {release} opens: {len(experiments)} experiments, {n_trials:,} trials", flush=True)
    return True


def main():
    parser = argparse.ArgumentParser(prog=".ci/check-released", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NOTEBOOK", help="only these, such as wideband")
    parser.add_argument("--all", action="store_true", help="also those whose code `make test` runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        try:
            for release in releases.COMMITS:
                releases.unpack(release, scratch / release, "notebooks", "results")
        except releases.MissingReleaseError as error:
            return str(error)
        folders = {release: scratch / release / "notebooks" for release in releases.COMMITS}
        runs = plan(folders, releases.ROOT / "notebooks", arguments.all or bool(arguments.names))
        if unknown := set(arguments.names) - {run.notebook.stem for run in runs}:
            parser.error(f"no release has a notebook {', '.join(sorted(unknown))}")
        runs = [run for run in runs if run.notebook.stem in arguments.names or not arguments.names]
        failed = [f"the stored run of {r}" for r in releases.COMMITS if not opens(r, scratch / r / "results")]
        for release, folder in folders.items():
            n_runs, n_all = sum(run.release == release for run in runs), len(list(folder.glob("*.ipynb")))
            rest = "; the code of the others runs anyway, as today's" * (n_runs < n_all and not arguments.names)
            print(f"Running {n_runs} of the {n_all} notebooks of {release}{rest}", flush=True)
        with ThreadPoolExecutor(min(cpu_count(), 4)) as threads:
            passed = threads.map(lambda run: passes(run, scratch), runs)
            failed += [str(run) for run, ok in zip(runs, passed, strict=True) if not ok]
    if failed:
        return f"These fail with today's package: {', '.join(failed)}"
    print(f"All {len(runs)} runs pass.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
