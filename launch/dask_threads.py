"""Waits on a Dask cluster that end when a worker has no thread to give."""

import time
from collections.abc import Collection
from typing import Any

from anylag.common.errors import RunError
from anylag.launch.task import Observer

_POLL_SECONDS = 0.01
_LOOK_SECONDS = 1.0


def _tasks(dask_worker: Any) -> tuple[set[Any], bool, bool]:
    """What it is running, whether that takes all its threads, and whether more is waiting."""
    state = dask_worker.state
    running = {task.key for task in state.executing}
    return running, len(running) >= state.nthreads, bool(state.ready or state.constrained)


def waits_for_a_thread(client: Any, worker: str, key: str) -> bool:
    running, full, _ = client.run(_tasks, workers=[worker])[worker]
    return bool(full and key not in running)


class Threads:
    """Make this before submitting anything, so that it knows which tasks are others'."""

    def __init__(self, client: Any, patience: float, observer: Observer) -> None:
        self._client, self._patience, self._observer = client, patience, observer
        self._earlier = {worker: tasks[0] for worker, tasks in client.run(_tasks).items()}
        self._look_at = time.monotonic() + patience

    def wait_for(self, futures: Collection[Any]) -> None:
        """Reading the partitions may take any time, so long as nothing else holds it up."""
        while not all(future.done() for future in futures):
            if self._observer.should_stop():
                raise RunError("Stopped while the partitions were being computed.")
            if time.monotonic() >= self._look_at:
                self._look_at = time.monotonic() + _LOOK_SECONDS
                self._check()
            time.sleep(_POLL_SECONDS)

    def _check(self) -> None:
        workers = self._client.run(_tasks)
        blocked = {
            worker: waiting
            for worker, (running, full, waiting) in workers.items()
            if full and running <= self._earlier.get(worker, set())
        }
        if not workers:
            raise RunError(f"The Dask cluster has had no worker for {self._patience:g} s.")
        for worker, waiting in blocked.items():
            if waiting or len(blocked) == len(workers):
                raise RunError(
                    f"The Dask worker {worker} has had no free thread for {self._patience:g} s "
                    "(max_seconds). End its other tasks, or give it more threads."
                )
