"""Speed and memory, as ratios measured in one run. Keep the machine quiet while it runs.

t0 is the time NumPy takes to draw one 3000 x 256 complex64 frame of Gaussian noise. Things that are compared
are timed in turn, round after round, so that a change in the machine's speed hits them alike.
"""

import platform
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import ris_siso as rs
from ris_siso.experiments import Setting, sweep

KINDS = ("directional", "random")
MOVING = Setting(velocity_m_s=(-30, 30, 0), method="paper")


def median_seconds(calls: dict[str, Callable[[], object]], n_rounds: int) -> dict[str, float]:
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(n_rounds + 1):
        for name, call in calls.items():
            start_s = time.perf_counter()
            call()
            seconds[name].append(time.perf_counter() - start_s)
    return {name: float(np.median(values[1:])) for name, values in seconds.items()}


def report(name: str, value: float, unit: str, limit: float | None = None, at_least: bool = False) -> None:
    verdict = ""
    if limit is not None:
        met = value >= limit if at_least else value <= limit
        verdict = f"{'at least' if at_least else 'at most'} {limit:g}: {'ok' if met else 'MISSED'}"
    print(f"{name:<58}{value:7.2f} {unit:<3} {verdict}", flush=True)


def single_calls(kind: str) -> None:
    rng, setting = np.random.default_rng(0), MOVING.replace(codebook=kind)
    scenario, user, codebook = setting.scenario, setting.draw_user(0, 0), setting.draw_codebook(0, 0)
    frames = cycle([rs.simulate(scenario, codebook, user, rng) for _ in range(7)])
    faint = cycle([rs.simulate(scenario.replace(tx_power_dbm=-50), codebook, user, rng) for _ in range(3)])
    seconds = median_seconds(
        {
            "t0": lambda: rng.standard_normal((3000, 512), np.float32).view(np.complex64),
            "paper": lambda: rs.locate(next(frames), scenario, codebook, "paper"),
            "wideband": lambda: rs.locate(next(frames), scenario, codebook, "wideband"),
            "faint": lambda: rs.locate(next(faint), scenario, codebook, "paper"),
            "faint wideband": lambda: rs.locate(next(faint), scenario, codebook, "wideband"),
            "trial": lambda: rs.locate(rs.simulate(scenario, codebook, user, rng), scenario, codebook, "paper"),
            "bounds": lambda: rs.error_bounds(scenario, codebook, user),
        },
        30,
    )
    t0, random = seconds["t0"], kind == "random"
    print(f"\n{kind} profiles, t0 = {1e3 * t0:.1f} ms")
    report('locate(method="paper")', seconds["paper"] / t0, "t0", 3 if random else 1.5)
    report("  on noise, where every search runs in full", seconds["faint"] / t0, "t0", 3 if random else 1.5)
    report("a whole trial, simulation included", seconds["trial"] / t0, "t0", 4 if random else 2.5)
    report("error_bounds, wideband, moving user", seconds["bounds"] / t0, "t0", 3)
    report('locate(method="wideband") over "paper"', seconds["wideband"] / seconds["paper"], "x", 2)
    report("  on noise, where it tries several starts", seconds["faint wideband"] / seconds["faint"], "x")


def from_nothing(setting: Setting) -> Callable[[], None]:
    """A codebook, its dictionary and bounds, and one trial with each method."""

    def run() -> None:
        scenario, user, codebook = setting.scenario, setting.draw_user(0, 0), setting.draw_codebook(0, 0)
        frame = rs.simulate(scenario, codebook, user, np.random.default_rng(0))
        rs.error_bounds(scenario, codebook, user)
        for method in ("paper", "wideband"):
            rs.locate(frame, scenario, codebook, method)

    return run


def scaling(kind: str) -> None:
    changes = {"Table I": {}, "subcarriers": {"n_subcarriers": 30000}, "RIS elements": {"ris_shape": (200, 205)}}
    calls = {name: from_nothing(MOVING.replace(codebook=kind, **change)) for name, change in changes.items()}
    seconds, peak_bytes = median_seconds(calls, 3), {}
    for name, call in calls.items():
        tracemalloc.start()
        call()
        peak_bytes[name] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    for name in list(changes)[1:]:
        report(f"ten times the {name}: time", seconds[name] / seconds["Table I"], "x", 15)
        report(f"ten times the {name}: memory", peak_bytes[name] / peak_bytes["Table I"], "x", 15)


def run_sweep(workers: int, n_codebooks: int, n_noise: int) -> None:
    axes = {"codebook": KINDS, "method": ("paper", "wideband")}
    sweep(MOVING, axes, n_codebooks, n_noise, workers=workers, progress=False)


def worker_memory_mb(n_noise: int) -> float:
    """The most resident memory that any child process holds during a sweep."""
    peak_bytes = 0
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(run_sweep, 2, 2, n_noise)
        while not running.done():
            peak_bytes = max([peak_bytes, *(child.memory_info().rss for child in psutil.Process().children())])
            time.sleep(0.1)
        running.result()
    return peak_bytes / 1e6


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
    with threadpool_limits(1):
        for codebook_kind in KINDS:
            single_calls(codebook_kind)
            scaling(codebook_kind)
    two_workers()
