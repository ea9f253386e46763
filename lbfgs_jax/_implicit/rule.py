"""The derivative rule of a whole call, single or batched. The loop is never unrolled."""

import dataclasses
import functools
from typing import Any

import jax

from lbfgs_jax._batch import driver
from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._implicit.linear_solve import LARGEST_DIRECT
from lbfgs_jax._implicit.reverse_only import moves, zero_tangent
from lbfgs_jax._implicit.tangent import solution_tangent
from lbfgs_jax._methods.line_search import LineSearchMethod
from lbfgs_jax._numerics import is_traced
from lbfgs_jax._solver.run import Outcome, Plan, Problem, compiled


def solve(job: driver.Job, problem: Problem) -> Outcome:
    """`driver.solve`, with derivatives."""
    return _solve(job, problem) if is_traced(problem) else driver.solve(job, problem)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(job: driver.Job, problem: Problem) -> Outcome:
    return driver.solve(job, problem)


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_with_tangent(job: driver.Job, primals: Any, tangents: Any) -> tuple[Outcome, Outcome]:
    (problem,), (tangent,) = primals, tangents
    machine = job.plan.machine
    # Only a line search keeps its estimate positive definite, as a preconditioner must be.
    preconditions = machine.layout.size > LARGEST_DIRECT and isinstance(
        machine.method, LineSearchMethod
    )
    plan = dataclasses.replace(
        job.plan, keeps_memory=preconditions and not machine.method.takes_bounds
    )
    outcome = solve(dataclasses.replace(job, plan=plan), problem)

    # The solution depends on neither the start nor the tolerances.
    nothing = lambda tree: jax.tree.map(lambda _: None, tree)
    tangent = tangent._replace(x0=nothing(tangent.x0), tolerances=nothing(tangent.tolerances))
    moving = [leaf if moves(leaf) else None for leaf in _leaves_beside(problem, tangent)]
    fields = {}
    if any(leaf is not None for leaf in moving):
        static = dataclasses.replace(plan, observer=None), job.batch
        fields = compiled(_batch_tangent, *static)(problem, moving, outcome)

    outcome = outcome if job.plan.keeps_memory else outcome._replace(memory=None)
    zeros = jax.tree.map(zero_tangent, outcome)
    return outcome, zeros._replace(result=dataclasses.replace(zeros.result, **fields))


def _leaves_beside(problem: Problem, tangent: Problem) -> list[Any]:
    return jax.tree.structure(problem).flatten_up_to(tangent)


def _batch_tangent(
    plan: Plan, batch: Batch, problem: Problem, moving: Any, outcome: Outcome
) -> Any:
    function = functools.partial(solution_tangent, plan)
    for axis in reversed(range(len(batch.shape))):
        axes = [0 if varies[axis] else None for varies in batch.varies]
        function = jax.vmap(function, (jax.tree.structure(problem).unflatten(axes), axes, 0))
    return function(problem, moving, outcome)
