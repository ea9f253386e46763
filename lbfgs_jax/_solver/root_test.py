"""Whether a least sum of squares is a root. Nothing here depends on units.

A point is one if each residual is within what rounding `x` would change, which is the backward
error of Oettli and Prager (1964). Until then, Newton steps go on for as long as they shrink, which
is Deuflhard's test ("Newton Methods for Nonlinear Problems", 2004, section 2.1). They also converge
to a multiple root, and stop shrinking beside a minimum that is not zero.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg.roots import invert
from lbfgs_jax._linalg.vectors import dot, max_abs, product, safe_divide, scatter
from lbfgs_jax._optimality.model import MOST_CHANGE
from lbfgs_jax._optimality.oracle import Setting
from lbfgs_jax._result import Result, Status
from lbfgs_jax._solver.run import Plan, Problem
from lbfgs_jax._tracing import select

_LAST_PLACES = 8  # of x, and times the noise
_FINEST = 1e-3  # of the rounding of the way from the start: the resolution of a root at zero
SHRINKS = 0.95  # a root of multiplicity m leaves 1 - 1 / m of each step
_MOST_STEPS, _PROBES = 400, 6
_MOST_NOISE = 1e3  # roundings of an equation's terms at the start. More is a jump.


class _Point(NamedTuple):
    x: Array
    aux: Any
    values: Array
    jacobian: Array  # transposed
    step: Array  # Newton's, from here


class _Newton(NamedTuple):
    point: _Point
    trial: Array
    evaluations: Array
    is_root: Array
    goes_on: Array


@dataclasses.dataclass(frozen=True)
class RootTest:
    """A `Plan.annotate`. It leaves the unweighted value, gradient and optimality in `residuals`."""

    def __call__(self, plan: Plan, problem: Problem, result: Result) -> Result:
        layout, eps, here = plan.machine.layout, plan.machine.resolution, problem.iterate.here
        equations: Any = plan.objective
        data, setting = problem.data, find_setting(plan, problem)
        region, reach = setting.region, setting.reach(here.x)
        is_far = result.status == Status.DIVERGED
        is_at_rest = (result.status >= 0) & (result.status <= Status.PRECISION_LIMIT)
        is_at_rest |= is_far | (result.status == Status.SEARCH_FAILED)
        left = jnp.minimum(problem.tolerances.max_evaluations - result.nfev, _MOST_STEPS)

        def advance(old: _Newton) -> _Newton:
            aux, values, jacobian, _ = equations.linearise(old.trial, data)
            jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
            is_zero = jnp.all(jnp.abs(values) <= find_rounding(old.trial, jacobian, setting))
            find_step = lambda: _find_step(values, jacobian, reach)
            step = lax.cond(is_zero & (old.evaluations == 0), lambda: 0 * reach, find_step)
            new = _Point(old.trial, aux, values, jacobian, step)
            last, length = (max_abs(point.step / reach) for point in (old.point, new))
            # A long step may land on a plateau, where an equation has underflowed.
            is_better = (last <= eps**0.5) | jnp.all(jnp.any(jacobian != 0, axis=0))
            is_better &= (length < SHRINKS * last) & jnp.all(jnp.isfinite(values))
            is_better |= old.evaluations == 0
            holds = lambda: (last <= eps**0.5) & _holds(old.point, new, setting)
            is_root = lax.cond(is_better, lambda: is_zero, holds)
            goes_on = is_at_rest & is_better & ~is_root & (old.evaluations < left)
            trial = region.clip(layout.round(new.x + new.step))
            point = select(is_better, new, old.point)
            return _Newton(point, trial, old.evaluations + 1, is_root, goes_on)

        blank = _Point(
            here.x, here.aux, here.x, jnp.zeros((here.x.size,) * 2, here.x.dtype), here.x
        )
        start = _Newton(blank, here.x, jnp.int32(0), jnp.asarray(False), jnp.asarray(True))
        end = lax.while_loop(lambda newton: newton.goes_on, advance, start)
        point, evaluate = end.point, lambda x: equations.linearise(x, data).residuals
        is_due = is_at_rest & (is_far | ~end.is_root)
        noise, is_isolated = _probe(evaluate, point, setting, is_due)
        weigh = lambda: noise * plan.prepare(problem).data[-2]
        is_noise = lax.cond(is_due, weigh, lambda: noise) <= _MOST_NOISE * eps
        # At a double root the steps can stop shrinking at a value of over four times its noise.
        noise = jnp.where(is_noise, _LAST_PLACES * noise, 0)
        is_root = end.is_root | jnp.all(
            jnp.abs(point.values) <= find_rounding(point.x, point.jacobian, setting) + noise
        )
        is_root &= (is_isolated | ~is_far) & ~_has_saturated(evaluate, point, setting)

        failure = jnp.where(end.evaluations > left, Status.MAX_EVALUATIONS, Status.NO_ROOT)
        status = jnp.where(is_root, Status.CONVERGED, failure)
        values = point.values
        grad = dot(point.jacobian, values)
        optimality = max_abs(region.box_gradient(point.x, grad))
        return dataclasses.replace(
            result,
            x=layout.unflatten(point.x),
            aux=point.aux,
            status=jnp.where(is_at_rest, status, result.status).astype(jnp.int32),
            success=is_at_rest & is_root,
            nfev=result.nfev + end.evaluations - 1,
            residuals=(dot(values, values) / 2, layout.unflatten_gradient(grad), optimality),
        )


def _find_step(values: Array, jacobian: Array, reach: Array) -> Array:
    """The shortest step that solves the linear equations, leaving out any that others imply."""
    rows = jacobian.T * reach
    scales = safe_divide(1.0, jnp.max(jnp.abs(rows), axis=1))
    rows *= scales[:, None]
    inverse = invert(rows, _LAST_PLACES * float(jnp.finfo(rows.dtype).eps))
    coordinates = inverse.weights * dot(inverse.directions, scales * values)
    return -reach * dot(coordinates, product(inverse.directions, rows))


def find_setting(plan: Plan, problem: Problem) -> Setting:
    layout, eps = plan.machine.layout, plan.machine.resolution
    region = problem.limits.region(layout)
    return Setting(region, region.clip(layout.flatten(problem.x0)), 1, eps, eps)


def find_rounding(x: Array, jacobian: Array, setting: Setting) -> Array:
    """Of each equation. The Jacobian is transposed."""
    sizes = jnp.maximum(jnp.abs(x), _FINEST * jnp.abs(x - setting.start))
    return _LAST_PLACES * setting.eps * dot(sizes, jnp.abs(jacobian))


def _holds(old: _Point, new: _Point, setting: Setting) -> Array:
    """Kantorovich's condition, for a step that only rounding has kept from shrinking.

    If the step solves the linear equations, and the Jacobian holds over it, a root is near.
    """
    reach, move = setting.reach(old.x), new.x - old.x
    terms = setting.eps**0.5 * dot(jnp.abs(move), jnp.abs(old.jacobian))
    misses = jnp.abs(old.values + dot(move, old.jacobian))
    change = _find_step(dot(move, new.jacobian - old.jacobian), old.jacobian, reach)
    is_solved = jnp.all(misses <= find_rounding(old.x, old.jacobian, setting) + terms)
    return is_solved & (max_abs(change / reach) <= MOST_CHANGE * max_abs(move / reach))


def _has_saturated(evaluate: Any, point: _Point, setting: Setting) -> Array:
    """Whether an equation stays zero further on, though it has a slope: it has rounded to zero."""
    x, shares = point.x, jnp.abs(scatter(point.x.size, 0, point.x.dtype))
    outward = jnp.sign(jnp.where(x == setting.start, x, x - setting.start))
    further = setting.region.clip(x + outward * setting.reach(x) * (1 + shares) / 8)
    foretold = jnp.abs(dot(further - x, point.jacobian))
    has_slope = foretold > _LAST_PLACES * find_rounding(further, point.jacobian, setting)
    return jnp.any(has_slope & (point.values == 0) & (evaluate(further) == 0))


def _probe(evaluate: Any, point: _Point, setting: Setting, is_due: Array) -> tuple[Array, Array]:
    """The noise of each equation, whose terms may cancel unseen, as those of an expanded square do.

    Also whether they all rise on both sides, as they do not where they have only underflowed.
    """
    eps, dtype = setting.eps, point.x.dtype
    shares = jnp.asarray([eps**0.5, -(eps**0.5), *[_LAST_PLACES * eps] * _PROBES], dtype)

    def probe(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, noise, rises = carry
        move = shares[count] * scatter(point.x.size, jnp.maximum(count, 1), dtype) * point.x
        x = setting.region.clip(point.x + move)
        values, is_near = evaluate(x), count > 1
        misses = jnp.abs(values - point.values - dot(x - point.x, point.jacobian))
        rises &= is_near | jnp.all(jnp.abs(values) > jnp.abs(point.values))
        return count + 1, jnp.fmax(noise, jnp.where(is_near, misses, 0)), rises

    start = jnp.int32(0), jnp.zeros_like(point.values), jnp.asarray(True)
    _, noise, rises = lax.while_loop(lambda carry: is_due & (carry[0] < shares.size), probe, start)
    return noise, rises
