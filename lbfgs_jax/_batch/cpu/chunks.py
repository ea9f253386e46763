"""A batch outside `jit`: chunks of a fixed shape, handed to one thread per CPU core.

One compiled program takes a window of `capacity` problems and solves a span of them. So the
batch size compiles nothing, memory follows the window, and Ctrl-C is heard between chunks.
"""

import functools
import os
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._batch.cpu.lanes import PROBLEMS_PER_LANE
from lbfgs_jax._batch.cpu.windows import Window, stage
from lbfgs_jax._batch.threads import Worker
from lbfgs_jax._problem.snapshot import allocate

_SHORTEST, _LONGEST = 4e-3, 0.25  # seconds a chunk: to hide its launch, and to stay responsive
_CAUTION = 10  # a first chunk allows for problems this much harder than the last batch's


def count_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Schedule(NamedTuple):
    capacity: int  # the most problems in a chunk
    lanes: int
    workers: int


class ChunkProgram:
    """A jitted `solve(window, span)`, compiled ahead of its calls."""

    def __init__(self, jitted: Any) -> None:
        self.speed = 0.0  # problems a second in the last chunk
        self._jitted = jitted
        self._last: tuple[Any, Any, Any] = (None, None, None)

    def compile(self, window: Any, device: Any) -> Any:
        with jax.default_device(device):
            traced = self._jitted.trace(window, np.zeros(2, np.int32))
            jaxpr, place, executable = self._last
            # JAX would find the machine code again, but the first call of a new wrapper is slow.
            if traced.jaxpr is not jaxpr or device != place:
                executable = traced.lower().compile()
                self._last = traced.jaxpr, device, executable
        return executable


class _Queue:
    """Hands out ranges that shrink toward the end, so that all workers finish together."""

    def __init__(self, total: int, schedule: Schedule) -> None:
        capacity, lanes, workers = schedule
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


def solve_in_chunks(
    program: ChunkProgram,
    batch: Batch,
    problem: Any,
    schedule: Schedule,
    device: Any,
    on_solved: Callable[[int], Any] | None,
) -> Any:
    """Call `program` until the batch is done. The results are NumPy arrays."""
    total, problem = batch.size, stage(batch, problem, device)
    windows = [Window(batch, problem, schedule.capacity) for _ in range(schedule.workers)]
    executable = program.compile(windows[0].over(range(0))[0], device)
    queue = _Queue(total, schedule)
    shapes, structure = jax.tree.flatten(executable.out_info)
    results = [allocate((total, *shape.shape[1:]), shape.dtype) for shape in shapes]

    def work(window: Window) -> None:
        speed = program.speed / _CAUTION
        try:
            while chunk := queue.take(speed):
                began = time.perf_counter()
                view, span = window.over(chunk)
                solved = executable(view, np.array([span.start, span.stop], np.int32))
                for rows, part in zip(results, jax.tree.leaves(solved)):
                    rows[chunk.start : chunk.stop] = np.asarray(part)[span.start : span.stop]
                seconds = time.perf_counter() - began
                # A short chunk is mostly its launch, and would make the next one shorter still.
                floor = speed if seconds < 2 * _SHORTEST else 0
                speed = program.speed = max(len(chunk) / seconds, floor)
                if on_solved is not None:
                    on_solved(len(chunk))
        finally:
            queue.close()  # an error in one thread, or Ctrl-C, ends the others

    try:
        workers = [Worker(functools.partial(work, window)) for window in windows[1:]]
        work(windows[0])
    finally:
        queue.close()
    for worker in workers:
        worker.result()
    return structure.unflatten(results)
