"""A joint fit, as rounds of an ordinary batch in which bounds pin the shared parameters."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lbfgs_jax._batch import driver
from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._batch.job import Job
from lbfgs_jax._constraints.limits import Limits
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._curves.errors import Solved, Spread
from lbfgs_jax._curves.joint import rounds
from lbfgs_jax._implicit.covariance import DEPENDENT
from lbfgs_jax._linalg.cholesky import diagonal
from lbfgs_jax._linalg.roots import invert
from lbfgs_jax._linalg.vectors import dot, norm, safe_divide
from lbfgs_jax._problem.snapshot import is_eager
from lbfgs_jax._result import Status
from lbfgs_jax._solver.run import Plan, Problem, compiled


def solve(job: Job, problem: Problem) -> Solved:
    """Each curve's result, with its copy of the shared parameters. The problem has bounds."""
    return _solve(job, problem) if is_eager(problem) else compiled(_solve, job)(problem)


def pin(job: Job, problem: Problem, pins: list[Any]) -> tuple[Job, Problem]:
    """With a value for each shared leaf. Each curve is to have a start and a budget of its own."""
    varies = jax.tree.structure(problem).unflatten(any(axes) for axes in job.batch.varies)
    varies = varies._replace(
        x0=jax.tree.map(lambda _: True, varies.x0),
        tolerances=varies.tolerances._replace(max_evaluations=True),
    )
    varies = with_pins(job.plan, varies, [False] * len(pins))
    problem = with_pins(job.plan, problem, pins)
    batch = Batch.single(problem).nest(job.batch.size, jax.tree.leaves(varies))
    return dataclasses.replace(job, batch=batch), problem


def with_pins(plan: Plan, tree: Problem, pins: list[Any]) -> Problem:
    """For any tree like a problem."""
    left = iter(pins)
    pairs = zip(tree.limits.bounds, plan.annotate.is_shared)
    bounds = tuple((next(left),) * 2 if is_shared else sides for sides, is_shared in pairs)
    return tree._replace(limits=tree.limits._replace(bounds=bounds), unpinned=tree.limits)


def to_pins(plan: Plan, shared: Array) -> list[Array]:
    """The leaves of a flat vector of the shared variables."""
    layout = plan.machine.layout
    places = np.flatnonzero(plan.annotate.flags(layout))
    whole = layout.unflatten(
        jnp.zeros(layout.size, layout.dtype).at[places].set(shared, unique_indices=True)
    )
    return pick_shared(plan, jax.tree.leaves(whole))


def pick_shared(plan: Plan, leaves: Any) -> list[Any]:
    return [leaf for leaf, is_shared in zip(leaves, plan.annotate.is_shared) if is_shared]


def find_box(plan: Plan, limits: Limits) -> FeasibleSet:
    """The bounds that every curve allows the shared variables."""
    layout, lowers, uppers = plan.machine.layout, list[Array](), list[Array]()
    for (lower, upper), shape in pick_shared(plan, zip(limits.bounds, layout.shapes)):
        for side, tightest, sides in (lower, jnp.max, lowers), (upper, jnp.min, uppers):
            side = tightest(side, axis=0) if side.ndim > len(shape) else side
            sides.append(jnp.broadcast_to(side, shape).ravel().astype(layout.dtype))
    return FeasibleSet(jnp.concatenate(lowers), jnp.concatenate(uppers))


def find_starts(plan: Plan, size: int, x0: Any) -> Array:
    layout = plan.machine.layout
    widen = lambda leaf, one: jnp.broadcast_to(leaf, (size, *one.shape))
    return jax.vmap(layout.flatten)(jax.tree.map(widen, x0, layout.describe()))


def _solve(job: Job, problem: Problem) -> Solved:
    plan, terms = job.plan, (problem.x0, problem.limits, problem.tolerances)

    def fit_curves(joint: rounds.Joint, x0: Any, pins: list[Array]) -> Any:
        tolerances = problem.tolerances._replace(max_evaluations=joint.budget)
        is_brief = is_eager(joint) and not joint.is_near  # then no test is run, or compiled
        staged = dataclasses.replace(job, verifies=job.verifies and not is_brief)
        return driver.solve(*pin(staged, problem._replace(x0=x0, tolerances=tolerances), pins))

    def play(carry: Any) -> Any:
        tried = fit_curves(*carry[1:])
        return compiled(_advance, plan)(carry[1], carry[0] or tried, tried, *terms)

    carry: Any = None, *compiled(_begin, plan, job.batch.size)(*terms)
    if is_eager(problem):
        while int(carry[1].status) == Status.RUNNING:
            carry = play(carry)
    else:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(fit_curves, *carry[1:]))
        goes_on = lambda carry: carry[1].status == Status.RUNNING
        carry = lax.while_loop(goes_on, play, (blank, *carry[1:]))
    return compiled(_finish, plan)(*carry[:2], problem.limits)


def _begin(plan: Plan, size: int, x0: Any, limits: Limits, tolerances: Any) -> Any:
    starts = find_starts(plan, size, x0)
    return _pose(plan, rounds.begin(plan, starts, find_box(plan, limits), tolerances))


def _advance(
    plan: Plan, old: rounds.Joint, best: Any, tried: Any, x0: Any, limits: Limits, tolerances: Any
) -> Any:
    terms = find_starts(plan, len(old.starts), x0), find_box(plan, limits), tolerances
    new, best = rounds.advance(plan, old, best, tried, *terms)
    return best, *_pose(plan, new)


def _pose(plan: Plan, joint: rounds.Joint) -> tuple[rounds.Joint, Any, list[Array]]:
    return joint, jax.vmap(plan.machine.layout.unflatten)(joint.starts), to_pins(plan, joint.trial)


def _finish(plan: Plan, curves: Solved, joint: rounds.Joint, limits: Limits) -> Solved:
    """Add the shared variables' errors to each curve's, by the inverse of a partitioned matrix."""
    layout, eps, is_member = plan.machine.layout, plan.machine.resolution, joint.is_member
    (rows, response), places = curves.share.errors, np.flatnonzero(plan.annotate.flags(layout))
    root = rounds.find_joint_root(rows, curves.share.norms[:, places], is_member, eps)
    is_free = ~find_box(plan, limits).is_binding(joint.here.x, joint.here.grad)
    vectors, weights = invert(jnp.where(is_free[:, None], root.factor, 0), DEPENDENT * eps)
    is_open = is_free & (weights == 0)
    vectors *= jnp.where(is_open, 1, jnp.sqrt(weights))[:, None] * safe_divide(1.0, root.norms, 1.0)

    # The shared variables take their degrees of freedom from the first curves, in turn.
    ranks, count = jnp.cumsum(is_member, dtype=jnp.int32), jnp.maximum(jnp.sum(is_member), 1)
    taken = (jnp.sum(weights > 0) + count - ranks) // count
    dof = curves.dof - jnp.where(is_member, taken, 0).astype(jnp.int32)
    freedom, noise = rounds.total(dof, is_member), jnp.ones((), layout.dtype)
    if not plan.annotate.is_absolute:
        noise = jnp.sqrt(2 * joint.here.value / jnp.maximum(freedom, 1).astype(layout.dtype))
    is_unknown = (freedom <= 0) & (not plan.annotate.is_absolute)

    def add_errors(curve: Solved, response: Array, success: Array) -> Solved:
        moves, own = dot(vectors, response), layout.flatten(curve.stderr)
        stderr = jnp.hypot(own, jax.vmap(norm, 1)(moves))
        is_lost = jnp.isinf(own) | jnp.any(is_open[:, None] & (moves != 0), axis=0)
        is_lost |= is_unknown & (stderr > 0)
        covariance = noise**2 * (curve.covariance + dot(moves.T, moves))
        unknown = jnp.where(jnp.eye(layout.size, dtype=bool), jnp.inf, jnp.nan)
        covariance = jnp.where(is_lost | is_lost[:, None], unknown, covariance)
        stderr = jnp.where(jnp.isinf(diagonal(covariance)) & is_lost, jnp.inf, noise * stderr)
        opens = jnp.concatenate([curve.spread.is_open, is_open]) | is_unknown
        directions = jnp.concatenate([curve.spread.directions, moves])
        return dataclasses.replace(
            curve,
            covariance=jnp.where(success, covariance, jnp.nan),
            stderr=layout.unflatten(jnp.where(success, stderr, jnp.nan)),
            spread=Spread(jnp.where(opens, 1, noise)[:, None] * directions, opens),
            success=success,
        )

    is_solved = joint.status == Status.CONVERGED
    return dataclasses.replace(
        jax.vmap(add_errors)(curves, response, is_member & is_solved),
        status=jnp.where(is_member & ~is_solved, joint.status, curves.status),
        nit=jnp.full_like(curves.nit, jnp.maximum(joint.iterations - 1, 0)),
        nfev=joint.evaluations,
        nhev=joint.products,
        dof=dof,
        share=None,
    )
