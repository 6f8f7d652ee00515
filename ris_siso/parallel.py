"""A pool of local processes that outlives the death of a worker, and does not outlive its parent."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import psutil
from joblib import Parallel, delayed
from joblib.externals.loky.process_executor import TerminatedWorkerError
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

DEATH = (
    "a worker process died, and so did a second one that was given this work alone; it was killed, most likely for "
    "lack of memory; free some memory or use fewer workers (--workers), and run it again"
)

Call = tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]]  # as joblib's `delayed` makes them


def _numbered(number: int, call: Call) -> tuple[int, Any]:
    function, arguments, options = call
    return number, function(*arguments, **options)


def _give_up(*_: Any) -> Any:
    raise ChildProcessError(DEATH)


class Pool(Parallel):
    """If a worker dies, the calls that were under way run again one at a time, and then the rest goes on."""

    def __init__(self, n_jobs: int, **options: Any) -> None:
        super().__init__(n_jobs, **options)
        self._fresh = partial(Parallel, n_jobs, **options)  # one that has failed still holds calls of that run

    def __call__(self, iterable: Iterable[Call], if_fatal: Callable[..., Any] = _give_up) -> Any:
        """`if_fatal` stands in for a call that kills its worker again, and gets its arguments."""
        results = self._results(enumerate(iterable), if_fatal)
        return results if self.return_generator else list(results)

    def _results(self, calls: Iterator[tuple[int, Call]], if_fatal: Callable[..., Any]) -> Iterator[Any]:
        under_way: dict[int, Call] = {}

        def started(number: int, call: Call) -> Call:
            under_way[number] = call
            return delayed(_numbered)(number, call)

        while True:
            with suppress(TerminatedWorkerError):
                for number, result in self._fresh()(started(*numbered) for numbered in calls):
                    del under_way[number]
                    yield result
                return
            while under_way:
                call = under_way.pop(min(under_way))
                try:
                    (result,) = self._fresh()([call])
                except TerminatedWorkerError:
                    result = if_fatal(*call[1])
                yield result


def local_pool(workers: int | None, return_as: str = "generator", **options: int | str | None) -> Pool:
    """By default on all cores. The workers end with this process, even if it is killed."""
    return Pool(workers or -1, return_as=return_as, initializer=_end_with, initargs=(os.getpid(),), **options)


def _on_one_thread(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    with threadpool_limits(1):
        return function(*arguments)


def map_on_cores(function: Callable[..., Any], cases: list[Any], workers: int | None, progress: bool) -> list[Any]:
    """`function(*case)` for each case, in order. Each gets one thread, so its digits do not depend on `workers`."""
    results = local_pool(workers)(delayed(_on_one_thread)(function, case) for case in cases)
    return list(tqdm(results, total=len(cases), disable=not progress))


def _end_with(parent_pid: int) -> None:
    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(parent_pid)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)  # only the parent writes results, so there is nothing to save

    threading.Thread(target=watch, daemon=True).start()
