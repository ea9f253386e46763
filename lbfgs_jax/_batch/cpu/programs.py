"""A call outside `jit` as one program for each stage.

LLVM's time grows faster than a kernel's size, so the stages compile sooner apart, and they compile
side by side. A call that differs in one stage, as by asking for errors, shares the others.
"""

import dataclasses
import functools
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from lbfgs_jax._batch.cpu import lanes as sizing
from lbfgs_jax._batch.cpu.kernel import cpu_compiler_options
from lbfgs_jax._batch.cpu.loops import trace_one, trace_rows
from lbfgs_jax._batch.job import Job, Stage, any_running
from lbfgs_jax._batch.threads import compiling_side_by_side
from lbfgs_jax._problem.backend import like_outputs
from lbfgs_jax._result import Result
from lbfgs_jax._solver.run import Plan, Problem, compiled
from lbfgs_jax._tracing import with_standard_promotion

_NO_SPAN = np.zeros(2, np.int32)


class _Program(NamedTuple):
    jitted: Any  # of a problem and a span
    is_concurrent: bool  # every core may run it at once


class Programs:
    """For a single problem, or for a window of `capacity` problems of a batch."""

    def __init__(self, job: Job, one: Problem) -> None:
        self.speed = 0.0  # problems a second in the last chunk
        self.lanes = self.capacity = 1
        self._usual = job.stages[0]
        self._is_optimised = bool(job.batch.shape) or not sizing.is_tiny(
            job.plan.first_order(), one
        )
        if job.batch.shape:
            footprint = sizing.find_footprint(job.at(self._usual[0]), one)
            iterate = compiled(self._usual[0], job.plan.first_order()).eval_shape(one)
            self.lanes = job.lanes or sizing.choose_lanes(footprint)
            self.capacity = sizing.choose_window(footprint, iterate, self.lanes)
            job = dataclasses.replace(job, batch=job.batch.resize(self.capacity))
        self._job, self._lock = job, threading.Lock()
        self._programs: dict[Stage, _Program] = {}
        self._compiled: dict[Stage, Any] = {}  # the last trace of a first stage, and the outputs

    @property
    def is_compiled(self) -> bool:
        return bool(self._compiled)

    @property
    def is_concurrent(self) -> bool:
        return self._programs[self._usual[0]].is_concurrent

    def compile(self, problem: Problem) -> Result:
        """All but the rare stages. Returns the shapes of the results."""
        return self._compile([*self._usual, Plan.report], problem)

    def __call__(self, problem: Problem, span: np.ndarray = _NO_SPAN) -> Result:
        def run(stage: Stage, problem: Problem) -> Any:
            if stage not in (*self._usual, Plan.report):
                self._compile([stage], problem)
            jitted, is_concurrent = self._programs[stage]
            if is_concurrent:
                return jitted(problem, span)
            with self._lock:
                return jax.block_until_ready(jitted(problem, span))

        return self._job.through_stages(run, problem, any_running)

    def _compile(self, stages: Sequence[Stage], problem: Problem) -> Any:
        first = None
        with self._lock:
            with compiling_side_by_side() as start_compiling:
                for stage in stages:
                    if stage not in self._programs:
                        self._programs[stage] = self._make(stage, problem)
                    traced = self._programs[stage].jitted.trace(problem, _NO_SPAN)
                    first = first or traced.jaxpr
                    last, shapes = self._compiled.get(stages[0], (None, None))
                    if last is first:
                        return shapes
                    start_compiling(traced)
                    problem = problem._replace(iterate=like_outputs(traced.out_info, problem))
            self._compiled[stages[0]] = first, traced.out_info
            return traced.out_info

    def _make(self, stage: Stage, problem: Problem) -> _Program:
        job = self._job.at(stage, problem.iterate)
        if not job.batch.shape:
            return _Program(_jit(job, False, self._is_optimised), True)
        footprint = sizing.find_footprint(job, job.batch.describe_one(problem))
        lanes = 1 if stage is Plan.rescue else job.lanes or sizing.choose_lanes(footprint)
        lanes = self.capacity if job.is_light(problem) else min(lanes, self.capacity)
        jitted = _jit(dataclasses.replace(job, lanes=lanes), lanes == 1 and footprint.is_one_kernel)
        return _Program(jitted, lanes <= footprint.concurrent_lanes)


def find_programs(job: Job, one: Problem) -> Programs:
    """`one` has the shapes of a single problem."""
    leaves, structure = jax.tree.flatten(one)
    batch = job.batch.resize(1) if job.batch.shape else job.batch
    return _find_programs(
        Job(job.plan, batch, job.lanes, verifies=job.verifies), structure, *leaves
    )


@functools.lru_cache(maxsize=32)
def _find_programs(job: Job, structure: Any, *leaves: Any) -> Programs:
    return Programs(job, structure.unflatten(leaves))


@functools.lru_cache(maxsize=96)
def _jit(job: Job, is_one_kernel: bool, is_optimised: bool = True) -> Any:
    options = cpu_compiler_options(is_one_kernel, is_optimised)
    return jax.jit(with_standard_promotion(_trace, job), compiler_options=options)


def _trace(job: Job, problem: Problem, span: Array) -> Any:
    return trace_rows(job, problem, span) if job.batch.shape else trace_one(job, problem)
