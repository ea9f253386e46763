"""The derivative rule of a whole call, single or batched. The loop is never unrolled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from lbfgs_jax._batch import driver
from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._batch.job import Job
from lbfgs_jax._implicit.envelope import Slopes, trace_slopes, value_tangent
from lbfgs_jax._implicit.linear_solve import unless_failed
from lbfgs_jax._implicit.motion import Motion
from lbfgs_jax._implicit.one_mode import moves, zero_tangent
from lbfgs_jax._implicit.refusal import NO_FIRST_DERIVATIVE, NO_SECOND_DERIVATIVE, refuse
from lbfgs_jax._implicit.tangent import solution_tangent
from lbfgs_jax._result import Result
from lbfgs_jax._solver.run import Plan, Problem, compiled
from lbfgs_jax._tracing import is_traced

_STILL = "x0", "tolerances", "x_scale", "carried", "unpinned"  # a solution depends on none


def solve(job: Job, problem: Problem) -> Result:
    """`driver.solve`, with derivatives."""
    return _solve(job, problem) if is_traced(problem) else driver.solve(job, problem)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(job: Job, problem: Problem) -> Result:
    return driver.solve(job, problem)


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_with_tangent(job: Job, primals: Any, tangents: Any) -> tuple[Result, Result]:
    (problem,), (tangent,) = primals, tangents
    result = solve(job, problem)
    fields = find_tangents(job, problem, tangent, result)
    return result, dataclasses.replace(jax.tree.map(zero_tangent, result), **fields)


def find_tangents(job: Job, problem: Problem, tangent: Problem, result: Result) -> dict[str, Any]:
    """Of the fields of `result` that move. A leaf of `tangent` may be None or a symbolic zero."""
    nothing = lambda tree: jax.tree.map(lambda _: None, tree)
    still = {name: nothing(getattr(problem, name)) for name in _STILL}
    beside = jax.tree.structure(problem).flatten_up_to(tangent._replace(**still))
    moving = [leaf if moves(leaf) else None for leaf in beside]
    if all(leaf is None for leaf in moving):
        return {}
    slopes, constants = trace_slopes(job.plan.objective, problem.data, tangent.data)
    plan = dataclasses.replace(job.plan, observer=None)
    return compiled(_batch_tangent, plan, slopes, job.batch)(constants, problem, moving, result)


def _batch_tangent(
    plan: Plan, slopes: Slopes | None, batch: Batch, constants: list[Any], *inputs: Any
) -> dict[str, Any]:
    """The tangents of the results' fields, from the problems, their tangents and the results."""
    objective = plan.objective

    def over_batch(function: Callable[[Motion], dict[str, Any]]) -> Any:
        mapped = lambda *inputs: function(_prepare(plan, *inputs))
        for axis in reversed(range(len(batch.shape))):
            axes = [0 if varies[axis] else None for varies in batch.varies]
            mapped = jax.vmap(mapped, (jax.tree.structure(inputs[0]).unflatten(axes), axes, 0))
        return mapped

    def attempt(names: list[str], function: Any, message: str) -> dict[str, Any]:
        """Which fields are wanted shows only later, so an error waits until one of them is."""
        try:
            return function(*inputs)
        except Exception as error:  # JAX has many ways to say that there is no derivative
            return over_batch(functools.partial(refuse, names, message, error))(*inputs)

    value = over_batch(lambda motion: {"fun": value_tangent(objective, slopes, constants, motion)})
    # This puts off all of its work to the backward pass, which drops it if only `fun` is used.
    others = over_batch(functools.partial(solution_tangent, objective))
    others = jax.checkpoint(others, prevent_cse=False) if _can_put_off() else others
    fields = attempt(["x", "grad", "aux", "multipliers"], others, NO_SECOND_DERIVATIVE)
    if inputs[-1].covariance is not None:
        fields |= over_batch(_unknown_errors)(*inputs)
    return fields | attempt(["fun"], value, NO_FIRST_DERIVATIVE)


def _can_put_off() -> bool:
    """Under the flag `remat3`, JAX cannot transpose a checkpoint."""
    try:
        jax.eval_shape(jax.linear_transpose(jax.checkpoint(jnp.negative), 1.0), 1.0)
    except NotImplementedError:
        return False
    return True


def _prepare(plan: Plan, problem: Problem, tangents: list[Any], result: Result) -> Motion:
    prepared = plan.prepare(problem)
    if prepared is not problem:  # a gap in the data does not move
        still = lambda leaf, dot: None if dot is None else jnp.where(jnp.isnan(leaf), 0, dot)
        tangents = list(map(still, jax.tree.leaves(problem), tangents))
    return Motion(plan.machine.layout, prepared, tangents, result)


def _unknown_errors(motion: Motion) -> dict[str, Any]:
    """Their derivative is not worked out, so it is NaN where it is used."""

    def unknown(leaf: Any) -> Any:
        touched = jnp.broadcast_to(motion.touched, leaf.shape).astype(leaf.dtype)
        return unless_failed(jnp.asarray(False), touched, touched)

    return {
        name: jax.tree.map(unknown, getattr(motion.result, name))
        for name in ("covariance", "stderr")
    }
