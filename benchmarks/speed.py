"""Speed and memory, as ratios measured in one run. Keep the machine quiet while it runs.

t0 is the time NumPy takes to draw one 3000 x 256 complex64 frame of Gaussian noise. Things that are compared
are timed in turn, round after round, so that a change in the machine's speed hits them alike. That includes the
last release, whose figure stands beside today's wherever it can do the same job.
"""

import platform
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import cycle
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import psutil
from baseline import COMMIT, VERSION, load_release
from threadpoolctl import threadpool_limits

import ris_siso as rs
from ris_siso.channel import draw_noise
from ris_siso.experiments import Setting, sweep
from ris_siso.experiments.sites import factory

KINDS = ("directional", "random")
Calls = dict[Any, Callable[[], object]]


def moving_user(package: ModuleType, **changes: Any) -> Setting:
    return package.experiments.Setting(velocity_m_s=(-30, 30, 0)).replace(**changes)


def median_seconds(calls: Calls, n_rounds: int) -> dict[Hashable, float]:
    seconds: dict[Hashable, list[float]] = {name: [] for name in calls}
    for _ in range(n_rounds + 1):
        for name, call in calls.items():
            start_s = time.perf_counter()
            call()
            seconds[name].append(time.perf_counter() - start_s)
    return {name: float(np.median(values[1:])) for name, values in seconds.items()}


def in_t0(calls_by_package: Sequence[Calls], n_rounds: int) -> tuple[dict[Any, np.ndarray], float]:
    """Each call's cost with each package, and t0 in seconds."""
    rng = np.random.default_rng(0)
    calls: Calls = {(name, i): own[name] for name in calls_by_package[0] for i, own in enumerate(calls_by_package)}
    seconds = median_seconds({"t0": lambda: rng.standard_normal((3000, 512), np.float32), **calls}, n_rounds)
    indices, t0 = range(len(calls_by_package)), seconds["t0"]
    return {name: np.array([seconds[name, i] for i in indices]) / t0 for name in calls_by_package[0]}, t0


def report(name: str, values: Any, unit: str, limit: float | None = None, at_least: bool = False) -> None:
    """`values` is today's, and perhaps the release's."""
    (value, *released), verdict = np.atleast_1d(values), ""
    if limit is not None:
        met = value >= limit if at_least else value <= limit
        verdict = f"{'at least' if at_least else 'at most'} {limit:g}: {'ok' if met else 'MISSED'}"
    print(f"{name:<52}{value:7.2f} {f'{released[0]:.2f}' if released else '':>7} {unit:<3} {verdict}", flush=True)


def calls_on_one_frame(package: ModuleType, kind: str) -> Calls:
    rng, setting = np.random.default_rng(0), moving_user(package, codebook=kind)
    scenario, user, codebook = setting.scenario, setting.draw_user(0, 0), setting.draw_codebook(0, 0)
    frames = cycle([package.simulate(scenario, codebook, user, rng) for _ in range(7)])
    faint = cycle([package.simulate(scenario.replace(tx_power_dbm=-50), codebook, user, rng) for _ in range(3)])
    return {
        "paper": lambda: package.locate(next(frames), scenario, codebook, "paper"),
        "wideband": lambda: package.locate(next(frames), scenario, codebook, "wideband"),
        "faint paper": lambda: package.locate(next(faint), scenario, codebook, "paper"),
        "faint wideband": lambda: package.locate(next(faint), scenario, codebook, "wideband"),
        "trial": lambda: package.locate(package.simulate(scenario, codebook, user, rng), scenario, codebook, "paper"),
        "bounds": lambda: package.error_bounds(scenario, codebook, user),
    }


def plane_waves(packages: Sequence[ModuleType], kind: str) -> None:
    costs, t0 = in_t0([calls_on_one_frame(package, kind) for package in packages], 30)
    random = kind == "random"
    print(f"\n{f'{kind} profiles, t0 = {1e3 * t0:.1f} ms':<52}{'today':>7} {VERSION * (len(packages) > 1):>7}")
    report('locate(method="paper")', costs["paper"], "t0", 0.45)
    report("  on noise, where every search runs in full", costs["faint paper"], "t0", 3 if random else 1.5)
    report("a whole trial, simulation included", costs["trial"], "t0", 4 if random else 2.5)
    report("error_bounds, wideband, moving user", costs["bounds"], "t0", 0.4)
    report('locate(method="wideband")', costs["wideband"], "t0")
    report('  over "paper"', costs["wideband"] / costs["paper"], "x", 2)
    report("  on noise, where it tries several starts", costs["faint wideband"], "t0")


def clean_frame(setting: Setting, index: int, rays: rs.Multipath | None = None) -> np.ndarray:
    rng, codebook, user = np.random.default_rng(0), setting.draw_codebook(0, index), setting.draw_user(0, index)
    return rs.simulate(
        setting.scenario, codebook, user, rng, setting.channel, False, rays=rays, hardware=setting.hardware
    )


def locating(package: ModuleType, setting: Setting, index: int, clean: np.ndarray) -> Calls:
    """`locate` on this frame, with new noise each time."""
    rng, codebook = np.random.default_rng(index), setting.draw_codebook(0, index)
    frames = cycle([clean + draw_noise(clean.shape, rng) for _ in range(4)])
    return {"locate": lambda: package.locate(next(frames), setting.scenario, codebook)}


def true_wavefront(kind: str) -> None:
    true = moving_user(rs, codebook=kind, channel="spherical")
    rows = {
        "a spherical frame": (true, 2.5),
        "  1.5 m from the surface": (true.replace(position_m=(-0.87, 0.87, -0.87)), 15),
        "  of a user declared at rest": (true.replace(velocity_m_s=(0, 0, 0), at_rest=True), 1.2),
        "  at 20 ppm, with a new phase in each symbol": (true.replace(oscillator_ppm=20, phase_jump_deg=180), None),
    }
    for name, (setting, limit) in rows.items():
        costs = [in_t0([locating(rs, setting, i, clean_frame(setting, i))], 9)[0]["locate"] for i in range(3)]
        report(name, np.median(costs), "t0", limit)


def echoes(packages: Sequence[ModuleType], kind: str, folder: Path) -> None:
    if not folder.is_dir():
        print(f"a factory frame: skipped, since {folder} is absent (give its folder as the argument)")
        return
    _, users, rays = factory(folder)
    scenarios, costs = [package.experiments.sites.factory(folder)[0] for package in packages], []
    for i in range(0, len(users), 28):
        settings = {
            package: package.experiments.Setting(scenario, users[i].position_m, codebook=kind)
            for package, scenario in zip(packages, scenarios, strict=True)
        }
        clean = clean_frame(settings[rs], i, rays[i])
        costs.append(in_t0([locating(*pair, i, clean) for pair in settings.items()], 3)[0]["locate"])
    report(f"a factory frame, the median of {len(costs)} users", np.median(costs, axis=0), "t0", 12)
    report("  the slowest of them", np.max(costs, axis=0), "t0")


def from_nothing(package: ModuleType, setting: Setting) -> Callable[[], None]:
    """A codebook, its dictionary and bounds, and one trial with each method."""

    def run() -> None:
        scenario, user, codebook = setting.scenario, setting.draw_user(0, 0), setting.draw_codebook(0, 0)
        frame = package.simulate(scenario, codebook, user, np.random.default_rng(0))
        package.error_bounds(scenario, codebook, user)
        for method in ("paper", "wideband"):
            package.locate(frame, scenario, codebook, method)

    return run


def peak_bytes(call: Callable[[], object]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling(packages: Sequence[ModuleType], kind: str) -> None:
    changes = {
        "Table I": {},
        "subcarriers": {"n_subcarriers": 30000},
        "symbols": {"n_symbols": 2560},
        "RIS elements": {"ris_shape": (200, 205)},
    }
    calls = [
        {name: from_nothing(package, moving_user(package, codebook=kind, **change)) for name, change in changes.items()}
        for package in packages
    ]
    # The machine takes back idle memory, and whichever package runs first would pay for its return. So one runs twice.
    costs, _ = in_t0([calls[0], *calls], 3)
    costs = {name: own[1:] for name, own in costs.items()}
    peaks = {name: np.array([peak_bytes(own[name]) for own in calls]) for name in changes}
    for name in list(changes)[1:]:
        report(f"ten times the {name}: time", costs[name] / costs["Table I"], "x", 11)
        report(f"ten times the {name}: memory", peaks[name] / peaks["Table I"], "x", 10)


def more_frames() -> None:
    """Ten frames against a hundred, of a system that is so small that locating does not hide the rest."""
    scenario = rs.Scenario(subcarrier_spacing_hz=960e3, n_subcarriers=300, n_symbols=64, ris_shape=(24, 16))
    rng, user, scenario = np.random.default_rng(0), rs.User((-3, 4, -2)), scenario.replace(tx_power_dbm=30)
    codebook, points_m = rs.random_codebook(scenario, rng), rng.uniform((-4, 2, -2), (0, 6, 2), (100, 3))
    standing = [rs.simulate(scenario, codebook, user, rng, "spherical") for _ in points_m]
    surveyed = [rs.simulate(scenario, codebook, rs.User(point_m), rng, "spherical") for point_m in points_m]
    jobs: dict[str, Callable[[int], object]] = {
        "locate and combine": lambda n: rs.combine([rs.locate(frame, scenario, codebook) for frame in standing[:n]]),
        "joint_bounds": lambda n: rs.joint_bounds([(scenario, codebook)] * n, user),
        "calibrate": lambda n: rs.calibrate(surveyed[:n], scenario, codebook, points_m[:n], survey_std_m=0.01),
    }

    def tenfold(job: Callable[[int], object]) -> None:
        for _ in range(10):
            job(10)

    print("\nten times the frames")
    for name, job in jobs.items():
        # Ten short runs last as long as the long one, and so meet the same changes in the machine's speed.
        seconds = median_seconds({"short": partial(tenfold, job), "long": partial(job, 100)}, 3)
        report(f"{name}: time", 10 * seconds["long"] / seconds["short"], "x", 11)
        report(f"{name}: memory", peak_bytes(partial(job, 100)) / peak_bytes(partial(job, 10)), "x", 10)


def run_sweep(workers: int, n_codebooks: int, n_noise: int) -> None:
    axes = {"codebook": KINDS, "method": ("paper", "wideband")}
    sweep(moving_user(rs, method="paper"), axes, n_codebooks, n_noise, workers=workers, progress=False)


def worker_memory_mb(n_noise: int) -> float:
    """The most resident memory that any child process holds during a sweep."""
    most_bytes = 0
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(run_sweep, 2, 2, n_noise)
        while not running.done():
            most_bytes = max([most_bytes, *(child.memory_info().rss for child in psutil.Process().children())])
            time.sleep(0.1)
        running.result()
    return most_bytes / 1e6


def two_workers() -> None:
    print("\nthe driver")
    for n_noise in (10, 100):
        report(f"a worker's memory, {4 * n_noise} trials each", worker_memory_mb(n_noise), "MB", 500)
    seconds = median_seconds({"one": lambda: run_sweep(1, 12, 8), "two": lambda: run_sweep(2, 12, 8)}, 3)
    report("two workers over one", seconds["one"] / seconds["two"], "x", 1.7, at_least=True)


if __name__ == "__main__":
    print(
        f"{platform.machine()}, {psutil.cpu_count()} cores, Python {platform.python_version()}, NumPy {np.__version__}"
    )
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        if (release := load_release(Path(scratch))) is None:
            print(f"Release {VERSION} is left out, since commit {COMMIT} is not here. A full git clone has it.")
        compared = [rs, release] if release else [rs]
        for codebook_kind in KINDS:
            plane_waves(compared, codebook_kind)
            true_wavefront(codebook_kind)
            echoes(compared, codebook_kind, Path(*sys.argv[1:2] or ["../shared/data/factory"]))
            scaling(compared, codebook_kind)
        more_frames()
    two_workers()
