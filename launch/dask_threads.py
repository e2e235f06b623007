"""Waits on a Dask cluster that end when a worker has no thread to give."""

import time
from collections.abc import Collection
from typing import Any

from anylag.common.errors import RunError
from anylag.launch.task import Observer

_POLL_SECONDS = 0.01
_LOOK_SECONDS = 0.5


def _tasks(dask_worker: Any) -> tuple[set[Any], bool]:
    """What it is running, and whether that takes all its threads."""
    state = dask_worker.state
    running = {task.key for task in (*state.executing, *state.long_running)}
    return running, len(state.executing) >= state.nthreads


def waits_for_a_thread(client: Any, worker: str, key: str) -> bool:
    running, full = client.run(_tasks, workers=[worker])[worker]
    return bool(full and key not in running)


def wait_for(client: Any, futures: Collection[Any], patience: float, observer: Observer) -> None:
    """Reading the partitions may take any time, so long as others' tasks do not hold it up."""
    moved_at = time.monotonic()
    look_at, left = moved_at + _LOOK_SECONDS, 0
    while not all(future.done() for future in futures):
        if observer.should_stop():
            raise RunError("Stopped while the partitions were being computed.")
        if (now := time.monotonic()) >= look_at:
            look_at, needed = now + _LOOK_SECONDS, _needed_tasks(client, futures)
            obstacle = _obstacle(needed, client.run(_tasks))
            if obstacle is None or len(needed) != left:
                moved_at, left = now, len(needed)
            elif now - moved_at > patience:
                raise RunError(obstacle.format(f"{patience:g} s (max_seconds)"))
        time.sleep(_POLL_SECONDS)


def _needed_tasks(client: Any, futures: Collection[Any]) -> dict[Any, str | None]:
    """The unfinished tasks that the futures depend on, each with its worker if it has one."""

    # Nested, so that it travels as code: the scheduler may not have anylag.
    def walk(keys: list[Any], dask_scheduler: Any) -> dict[Any, str | None]:
        needed: dict[Any, str | None] = {}
        tasks = [dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks]
        while tasks:
            if (task := tasks.pop()).state != "memory" and task.key not in needed:
                needed[task.key] = task.processing_on and task.processing_on.address
                tasks += task.dependencies
        return needed

    return dict(client.run_on_scheduler(walk, [future.key for future in futures]))


def _obstacle(
    needed: dict[Any, str | None], workers: dict[str, tuple[set[Any], bool]]
) -> str | None:
    """In words, with a gap for how long."""
    if not workers:
        return "The Dask cluster has had no worker for {}."
    if any(running & needed.keys() for running, _ in workers.values()):
        return None
    chosen = set(filter(None, needed.values())) or workers.keys()
    if not (blocked := [name for name, (_, full) in workers.items() if full and name in chosen]):
        return None
    return (
        f"The Dask worker {min(blocked)} has had no free thread for {{}}. End its other tasks, or "
        "give it more threads."
    )
