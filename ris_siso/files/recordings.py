"""Locating from each frame of a recording, on all cores and in constant memory."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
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


def _locate_batch(
    path: str | Path, batch: list[tuple[int, Callable[[], Capture]]], method: str, model: str | None
) -> list[Estimate | FileError]:
    results: list[Estimate | FileError] = []
    for index, make in batch:
        try:
            with blaming(path):
                results.append(locate_capture(make(), method, model=model, explain=index < _N_EXPLAINED))
        except FileError as error:
            results.append(FileError(str(error)))  # without the traceback, which holds the frame
        except ArithmeticError as error:
            results.append(FileError(f"{path}: the frame's numbers cannot be fitted ({error})"))
        except MemoryError:
            results.append(FileError(f"{path}: not enough memory for this frame; use fewer workers (--workers)"))
    return results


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
    numbered = enumerate(frames)
    batches = iter(lambda: list(islice(numbered, _BATCH)), [])
    calls = (delayed(_locate_batch)(path, batch, method, model) for batch in batches)
    start = partial(pool, n_jobs if n_frames > _BATCH else 1, return_as="generator", batch_size=1, max_nbytes=None)

    def one_by_one(_: Any, batch: list[Any], *options: Any) -> list[Estimate | FileError]:
        """So that a frame that kills its worker costs only its own row."""
        if len(batch) == 1:
            return [FileError(f"{path}: {DEATH}")]
        return [row for one in batch for rows in run([delayed(_locate_batch)(path, [one], *options)]) for row in rows]

    def run(calls: Iterable[Any]) -> Any:
        return parallel(calls, one_by_one) if isinstance(parallel := start(), Pool) else parallel(calls)

    with threadpool_limits(1), tqdm(total=n_frames, unit="frame", disable=not progress, leave=False) as bar:
        for results in run(calls):
            bar.update(len(results))
            yield from results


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
