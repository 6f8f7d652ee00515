"""Locating from each frame of a recording, on all cores and in constant memory."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from .. import checks
from ..estimators import Estimate, method_names
from ..parallel import DEATH, Pool, local_pool
from ..scenario import Scenario
from .captures import Capture, open_frames
from .misreadings import locate_capture
from .text import FileError, blaming

_N_EXPLAINED = 3  # a wrong convention spoils all frames alike, so the first few are enough to name it
_BATCH = 4  # frames that travel to a worker together, with one copy of the codebook

Frames = Iterator[Callable[[], Capture]]


def _locate(path: str | Path, make: Callable[[], Capture], **options: Any) -> Estimate | FileError:
    try:
        with blaming(path):
            return locate_capture(make(), **options)
    except FileError as error:
        return FileError(str(error))  # without the traceback, which holds the frame
    except ArithmeticError as error:
        return FileError(f"{path}: the frame's numbers cannot be fitted ({error})")
    except MemoryError:
        return FileError(f"{path}: not enough memory for this frame; use fewer workers (--workers)")


def locate_frames(
    path: str | Path,
    n_frames: int,
    frames: Frames,
    method: str,
    model: str | None,
    workers: int | None,
    progress: bool,
    pool: Callable[..., Parallel] = local_pool,
) -> Iterator[Estimate | FileError]:
    """`locate_recording`, for what `open_frames` gave."""
    checks.choice("method", method, method_names())
    n_jobs = -1 if workers is None else checks.count("workers", workers)
    job = delayed(_locate)
    calls = (job(path, make, method=method, model=model, explain=i < _N_EXPLAINED) for i, make in enumerate(frames))
    batching = {"batch_size": _BATCH, "pre_dispatch": f"{2 * _BATCH} * n_jobs"}
    parallel = pool(n_jobs if n_frames > _BATCH else 1, return_as="generator", max_nbytes=None, **batching)
    if_fatal = [lambda *_: FileError(f"{path}: {DEATH}")] * isinstance(parallel, Pool)  # it costs only that row
    with threadpool_limits(1):
        yield from tqdm(parallel(calls, *if_fatal), total=n_frames, unit="frame", disable=not progress, leave=False)


def locate_recording(
    path: str | Path,
    scenario: Scenario | str | Path,
    method: str = "wideband",
    *,
    model: str | None = None,
    workers: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Iterator[Estimate | FileError]:
    """For each frame of a file in turn, what `locate_capture` gives, or the error that this frame alone has.

    `workers` is the number of processes, by default one for each core. The options are those of `read_capture`.
    """
    with open_frames(path, scenario, **options) as (n_frames, frames):
        yield from locate_frames(path, n_frames, frames, method, model, workers, progress)
