"""Where tasks run: in this process, on all local cores, or on a Dask cluster."""

from collections.abc import Callable, Generator
from functools import partial

from joblib import delayed

from ..parallel import DEATH
from ..parallel import local_pool as local_pool
from .trials import Outcome, Task, run_task


def run_tasks(tasks: list[Task], workers: int | None, scheduler: str | None) -> Generator[list[Outcome], None, None]:
    """Outcomes in the order they finish. A task that kills its workers is an error, once all others are done."""
    fatal: list[Task] = []

    def set_aside(task: Task) -> list[Outcome]:
        fatal.append(task)
        return []

    if scheduler and tasks:
        yield from _on_cluster(tasks, scheduler, set_aside)
    elif workers == 1 or len(tasks) <= 1:
        yield from map(run_task, tasks)
    else:
        yield from local_pool(workers, "generator_unordered", batch_size=1)(map(delayed(run_task), tasks), set_aside)
    if fatal:
        raise ChildProcessError(
            f"{len(fatal)} of {len(tasks)} tasks failed: {DEATH}; with a store, the finished trials are reused"
        )


def _on_cluster(
    tasks: list[Task], scheduler: str, if_fatal: Callable[[Task], list[Outcome]]
) -> Generator[list[Outcome], None, None]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError as error:
        raise ValueError('scheduler needs Dask: install the extra with pip install ".[cluster]"') from error
    try:
        client = Client(scheduler, set_as_default=False)
    except OSError as error:
        raise ValueError(f"no Dask scheduler answers at {scheduler}; check the address") from error
    with client:
        # Wrapped, so that Dask does not look inside the tuples for tasks of its own.
        futures = {client.submit(partial(run_task, task), pure=False): task for task in tasks}
        for future in as_completed(futures, loop=client.loop):
            try:
                outcomes = future.result()
            except KilledWorker:
                outcomes = if_fatal(futures[future])
            yield outcomes
