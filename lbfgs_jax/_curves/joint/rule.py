"""The derivative of a joint fit: the shared parameters move so that their slopes still cancel."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lbfgs_jax._batch.job import Job
from lbfgs_jax._curves.errors import Solved
from lbfgs_jax._curves.joint.rounds import total
from lbfgs_jax._curves.joint.solve import find_box, pin, solve, to_pins, with_pins
from lbfgs_jax._implicit.one_mode import moves, zero_tangent
from lbfgs_jax._implicit.rule import find_tangents
from lbfgs_jax._linalg.cholesky import diagonal
from lbfgs_jax._linalg.vectors import dot, safe_divide
from lbfgs_jax._result import Status
from lbfgs_jax._solver.run import Problem
from lbfgs_jax._tracing import is_traced, with_standard_promotion


def solve_jointly(job: Job, problem: Problem) -> Solved:
    """`joint.solve.solve`, with derivatives."""
    return _solve(job, problem) if is_traced(problem) else solve(job, problem)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(job: Job, problem: Problem) -> Solved:
    return solve(job, problem)


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_with_tangent(job: Job, primals: Any, tangents: Any) -> tuple[Solved, Solved]:
    result = solve_jointly(job, *primals)
    fields = with_standard_promotion(_find_tangents, job)(*primals, *tangents, result)
    return result, dataclasses.replace(jax.tree.map(zero_tangent, result), **fields)


def _find_tangents(job: Job, problem: Problem, tangent: Problem, result: Solved) -> dict[str, Any]:
    plan, layout = job.plan, job.plan.machine.layout
    places = np.flatnonzero(plan.annotate.flags(layout))
    of_shared = lambda tree: jax.vmap(layout.flatten)(tree)[:, places]
    shared = of_shared(result.x)[jnp.argmax(result.success)]
    tolerances = problem.tolerances._replace(max_evaluations=result.nfev)
    pinned = pin(job, problem._replace(x0=result.x, tolerances=tolerances), to_pins(plan, shared))
    # A curve that the joint fit has left out has no derivative, whatever its own status.
    status = jnp.where(result.success, result.status, jnp.int32(Status.NONFINITE))
    members = dataclasses.replace(result, status=status)

    def follow(tangent: Problem, move: Array) -> dict[str, Any]:
        return find_tangents(*pinned, with_pins(plan, tangent, to_pins(plan, move)), members)

    slopes = lambda *motion: total(of_shared(follow(*motion)["grad"]), result.success)
    units, still = jnp.eye(places.size, dtype=layout.dtype), jax.tree.map(lambda _: None, problem)
    hessian = jax.vmap(functools.partial(slopes, still))(units)
    box, box_dot = _move_box(plan, problem.limits, tangent.limits)
    grad = total(of_shared(result.grad), result.success)
    is_free = ~box.is_binding(shared, grad) & jnp.any(result.success)
    held = jnp.where(is_free, 0, jnp.where(grad < 0, box_dot.upper, box_dot.lower))
    scales = jnp.where(is_free, safe_divide(1.0, jnp.sqrt(diagonal(hessian)), jnp.nan), 0)
    hessian = jnp.where(is_free[:, None] & is_free, scales[:, None] * hessian * scales, units)
    forces = jnp.where(is_free, scales * slopes(tangent, held), 0)
    return follow(tangent, held - scales * dot(jnp.linalg.inv(hessian), forces))


def _move_box(plan: Any, limits: Any, tangents: Any) -> Any:
    dots = jax.tree.map(lambda a, dot: dot if moves(dot) else jnp.zeros_like(a), limits, tangents)
    return jax.jvp(functools.partial(find_box, plan), (limits,), (dots,))
