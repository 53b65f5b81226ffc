"""Running a batch's tasks in local processes or on a Dask cluster, so that a worker's death costs one task."""

import os
import signal
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from multiprocessing import get_context

from rotorwatch.errors import InputError, RotorwatchError
from rotorwatch.replay.archive import Result, failure
from rotorwatch.replay.archive_tasks import Task

Work = Callable[[Task], Result]

DIED = "its worker died, perhaps for lack of memory; replay this log alone to see why"
CONNECT_S = 10


def _worker() -> ProcessPoolExecutor:
    # A pool of one, because a death breaks a whole pool. Ctrl-C ends a worker without a traceback.
    return ProcessPoolExecutor(1, get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_DFL))


def run_locally(tasks: list[Task], workers: int | None, work: Work) -> Iterator[Result]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    waiting, idle = deque(tasks), [_worker() for _ in range(min(workers or cores, len(tasks)))]
    busy: dict[Future[Result], tuple[Task, ProcessPoolExecutor]] = {}
    try:
        while waiting or busy:
            while waiting and idle:
                task, pool = waiting.popleft(), idle.pop()
                busy[pool.submit(work, task)] = task, pool
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                task, pool = busy.pop(future)
                died = isinstance(future.exception(), BrokenProcessPool)
                if died:
                    pool.shutdown()
                idle.append(_worker() if died else pool)
                yield failure(task, DIED) if died else future.result()
    finally:
        for pool in (*idle, *(pool for _, pool in busy.values())):
            pool.shutdown(cancel_futures=True)


def run_on_cluster(tasks: list[Task], scheduler: str, work: Work) -> Iterator[Result]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise InputError("--scheduler needs Dask; install it with: pip install 'rotorwatch[dask]'") from None
    try:
        client = Client(scheduler, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise RotorwatchError(f"{scheduler}: no Dask scheduler answers ({error}); check the address") from None
    with client:
        # A worker's death is blamed on every task that it held, so each of those gets a second run, alone.
        rounds = deque([tasks])
        while rounds:
            group = rounds.popleft()
            try:
                client.wait_for_workers(1, timeout=6 * CONNECT_S)
            except (OSError, RuntimeError):
                raise RotorwatchError(f"{scheduler}: has no workers; start some and run the batch again") from None
            # Bound, or Dask would take the named tuple apart and look inside it for tasks.
            futures = {client.submit(partial(work, task), pure=False): task for task in group}
            for future in as_completed(futures, loop=client.loop):
                task = futures[future]
                try:
                    yield future.result()
                except KilledWorker:
                    if len(group) > 1:
                        rounds.append([task])
                    else:
                        yield failure(task, DIED)
                except Exception as error:
                    reason = "the cluster failed; check that it is up and has this release of rotorwatch"
                    yield Result(task, "failed", error=f"{task.log}: {reason} (for a bug report: {error!r:.200})")
