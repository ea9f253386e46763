"""A batch outside `jit`: chunks of a fixed shape, handed to one thread per CPU core.

The compiled programs take a window of `capacity` problems and solve a span of them. So the
batch size compiles nothing, memory follows the window, and Ctrl-C is heard between chunks.
"""

import functools
import os
import threading
import time
from typing import Any

import jax
import numpy as np

from lbfgs_jax._batch.cpu.lanes import PROBLEMS_PER_LANE
from lbfgs_jax._batch.cpu.programs import Programs
from lbfgs_jax._batch.cpu.windows import Window
from lbfgs_jax._batch.job import Job
from lbfgs_jax._batch.threads import Worker
from lbfgs_jax._problem.snapshot import allocate

_SHORTEST, _LONGEST = 4e-3, 0.25  # seconds a chunk: to hide its launch, and to stay responsive
_CAUTION = 10  # a first chunk allows for problems this much harder than the last batch's


def count_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Queue:
    """Hands out ranges that shrink toward the end, so that all workers finish together."""

    def __init__(self, total: int, capacity: int, lanes: int, workers: int) -> None:
        self._total, self._capacity, self._workers = total, capacity, workers
        self._least = 1 if lanes == 1 else min(PROBLEMS_PER_LANE * lanes, -(-total // workers))
        self._next = 0
        self._lock = threading.Lock()

    def take(self, problems_per_second: float) -> range:
        with self._lock:
            start = self._next
            share = (self._total - start) / (2 * self._workers - 1)
            size = min(share, problems_per_second * _LONGEST)
            size = max(size, problems_per_second * _SHORTEST, self._least)
            self._next = min(start + min(int(size), self._capacity), self._total)
            return range(start, self._next)

    def close(self) -> None:
        with self._lock:
            self._next = self._total


def solve_in_chunks(programs: Programs, job: Job, problem: Any, cores: int) -> Any:
    """Call the `programs` on a staged problem until the batch is done. Returns NumPy arrays."""
    total, new_window = job.batch.size, lambda: Window(job.batch, problem, programs.capacity)
    own = new_window()
    shapes = programs.compile(own.over(range(0))[0])
    results = jax.tree.map(lambda one: allocate((total, *one.shape[1:]), one.dtype), shapes)
    threads = min(cores, total) if programs.is_concurrent else 1
    queue = _Queue(total, programs.capacity, programs.lanes, threads)

    def work(window: Window) -> None:
        speed = programs.speed / _CAUTION
        try:
            while chunk := queue.take(speed):
                began = time.perf_counter()
                view, span = window.over(chunk)
                solved = programs(view, np.array([span.start, span.stop], np.int32))
                for rows, part in zip(jax.tree.leaves(results), jax.tree.leaves(solved)):
                    rows[chunk.start : chunk.stop] = np.asarray(part)[span.start : span.stop]
                seconds = time.perf_counter() - began
                # A short chunk is mostly its launch, and would make the next one shorter still.
                floor = speed if seconds < 2 * _SHORTEST else 0
                speed = programs.speed = max(len(chunk) / seconds, floor)
                if job.on_solved is not None:
                    job.on_solved(len(chunk))
        finally:
            queue.close()  # an error in one thread, or Ctrl-C, ends the others

    try:
        workers = [Worker(functools.partial(work, new_window())) for _ in range(threads - 1)]
        work(own)
    finally:
        queue.close()
    for worker in workers:
        worker.result()
    return results
