"""The steps of the shared parameters, between rounds in which each curve fits its own.

This is variable projection (Golub and Pereyra, 1973), in the form that suits any own parameters:
Levenberg-Marquardt on the Schur complement, with embedded iterations for each curve (Hong, Zach and
Fitzgibbon, "Revisiting the variable projection method", 2017). Those are brief until the end is
near. Then every curve is certified, and the true complement gives Newton steps and the test of
`_solver.certify`. Both together make the joint Hessian positive definite.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._curves.errors import Solved
from lbfgs_jax._globalisation.protocol import Point, Turn, Verdict
from lbfgs_jax._implicit.covariance import DEPENDENT
from lbfgs_jax._linalg.cholesky import factorise
from lbfgs_jax._linalg.roots import Root, find_root
from lbfgs_jax._linalg.vectors import dot, max_abs, norm, safe_divide
from lbfgs_jax._methods.levenberg_marquardt import LevenbergMarquardt, Marquardt
from lbfgs_jax._optimality.model import MOST_CHANGE, RESOLVED
from lbfgs_jax._optimality.oracle import Setting
from lbfgs_jax._optimality.rounding import Rounding
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._result import Status
from lbfgs_jax._solver.certify import CONTRACTION
from lbfgs_jax._solver.ending import first_that_holds
from lbfgs_jax._solver.run import Plan
from lbfgs_jax._solver.tolerances import Tolerances
from lbfgs_jax._tracing import select

_BRIEF = 3  # evaluations of each curve, in a round before the end is near
_NEAR = 1e-3  # of the value, that a step promises there
_ATTEMPTS = 2  # at a curve that fails, at a step that loses curves, and at leaving a saddle
_MOST_LOST = 0.01  # of the curves, that a step may leave without a value at once
_MOST_IDLE = 10  # rounds whose gain is lost in rounding
_STRIDE = 0.3  # of the variables' sizes: off a saddle, and the most that a response is trusted for


class Joint(NamedTuple):
    """The arrays of the first group have a row for each curve."""

    starts: Array  # of the next round
    budget: Array
    is_member: Array  # it counts towards `here`
    failures: Array
    evaluations: Array
    products: Array

    trial: Array
    here: Point
    noise: Array  # in its value
    hessian: Array
    decrement: Array  # of the last Newton step, if it was whole and from certified curves; or -1
    marquardt: Marquardt
    first_value: Array
    is_anchor: Array
    is_near: Array
    idle: Array
    escapes: Array
    iterations: Array
    status: Array


class _Sum(NamedTuple):
    """The members' model of the shared variables."""

    point: Point
    hessian: Array
    gauss_newton: Root
    rounding: Rounding
    terms: Array  # that cancel in the Hessian


def begin(plan: Plan, starts: Array, box: FeasibleSet, tolerances: Tolerances) -> Joint:
    shared = starts[:, _places(plan)]
    trial = box.clip(jnp.max(jnp.where(jnp.isnan(shared), -jnp.inf, shared), axis=0))
    counts, zero, none = jnp.zeros(len(starts), jnp.int32), jnp.zeros((), trial.dtype), jnp.int32(0)
    return Joint(
        starts=starts,
        budget=counts + jnp.minimum(tolerances.max_evaluations, _BRIEF),
        is_member=counts > 0,
        failures=counts,
        evaluations=counts,
        products=counts,
        trial=trial,
        here=Point(trial, zero, jnp.zeros_like(trial)),
        noise=zero,
        hessian=jnp.zeros((trial.size, trial.size), trial.dtype),
        decrement=zero - 1,
        marquardt=LevenbergMarquardt(plan.machine.resolution).init(trial, box),
        first_value=zero,
        is_anchor=jnp.asarray(True),
        is_near=jnp.asarray(False),
        idle=none,
        escapes=none,
        iterations=none,
        status=jnp.int32(Status.RUNNING),
    )


def advance(
    plan: Plan,
    old: Joint,
    best: Solved,
    tried: Solved,
    starts: Array,
    box: FeasibleSet,
    tolerances: Tolerances,
) -> tuple[Joint, Solved]:
    """Take in the round that was `tried`, beside the `best` so far. `starts` are the caller's."""
    eps = plan.machine.resolution
    method, is_retired = LevenbergMarquardt(eps), old.failures >= _ATTEMPTS
    is_finite = jnp.isfinite(tried.fun) & jnp.all(jnp.isfinite(tried.share.grad), axis=1)
    is_unfinished = (tried.status == Status.MAX_EVALUATIONS) | (tried.status == Status.RUNNING)
    is_member = is_finite & (tried.success | (is_unfinished & ~old.is_near))
    new = _add_up(plan, old.trial, tried, is_member, starts)

    # Values are compared over the curves that have both.
    both, lost = old.is_member & is_finite, jnp.mean(old.is_member & ~is_finite)
    before = old.here._replace(value=total(best.fun, both))
    is_fair = jnp.any(both) & ((lost <= _MOST_LOST) | (old.marquardt.rejected >= _ATTEMPTS))
    value = jnp.where(is_fair, total(tried.fun, both), jnp.inf)
    trial = Evaluation(old.trial, value, new.point.grad)
    verdict = method.judge(old.marquardt, before, trial, old.noise)
    is_idle = old.marquardt.is_undamped & (old.marquardt.predicted <= old.noise)
    is_idle &= value <= before.value + old.noise
    anchor = old.is_anchor | is_idle
    moved = anchor | verdict.moved

    first_value = jnp.where(old.iterations == 0, new.point.value, old.first_value)
    is_free = ~box.is_binding(old.trial, new.point.grad)
    newton, is_definite, decrement, drift = _examine(new, old.hessian, is_free, eps)
    is_slight = decrement <= _NEAR * jnp.maximum(new.point.value, _NEAR * first_value)
    root = select(is_definite & (old.is_near | is_slight), newton, new.gauss_newton)
    here, said = select(moved, new.point, old.here), Verdict(moved, moved, verdict.failed)
    turn = Turn(before, trial._replace(root=root), here, said, 0 * value, anchor, anchor, 0 * value)
    marquardt, proposal = method.propose(old.marquardt, turn, box)
    is_slight |= marquardt.predicted <= _NEAR * jnp.maximum(here.value, _NEAR * first_value) / 2
    is_near = old.is_near | (moved & is_slight)

    is_tested, rounding = moved & old.is_near, new.rounding
    is_settled = decrement <= jnp.maximum(rounding.negligible, 64 * rounding.of_x)
    is_settled |= (CONTRACTION * old.decrement < decrement) & (decrement <= rounding.usual)
    is_certified = is_definite & is_settled & (old.decrement >= 0) & (drift <= MOST_CHANGE)
    is_stuck = is_tested & ~is_definite & (marquardt.predicted <= rounding.usual)
    way_down = _find_way_down(new, is_free, old.escapes)
    escapes = is_stuck & jnp.any(way_down != 0) & (old.escapes < _ATTEMPTS)
    proposal = box.clip(jnp.where(escapes, here.x + way_down, proposal))

    best = jax.vmap(select)(moved & ~is_retired, tried, best)
    is_member = jnp.where(moved, is_member, old.is_member)
    failures = old.failures + (is_tested & ~is_member)
    evaluations, iterations = old.evaluations + tried.nfev, old.iterations + moved
    left, idle = tolerances.max_evaluations - evaluations, jnp.where(is_idle, old.idle + 1, 0)
    status = first_that_holds(
        (~jnp.any(is_member), Status.NONFINITE),
        (is_tested & is_certified, Status.CONVERGED),
        ((is_stuck & ~escapes) | (idle > _MOST_IDLE), Status.DIVERGED),
        (~moved & verdict.failed, Status.SEARCH_FAILED),
        (iterations > jnp.min(tolerances.max_iterations), Status.MAX_ITERATIONS),
        (jnp.any(is_member & (left <= 0)), Status.MAX_EVALUATIONS),
    )
    foreseen = _foresee(plan, best, proposal - here.x)
    retried = jnp.where((failures < _ATTEMPTS)[:, None], starts, jnp.nan)
    is_whole = is_definite & is_near & marquardt.is_undamped & ~escapes
    return Joint(
        starts=jnp.where(is_member[:, None], foreseen, retried),
        budget=jnp.maximum(jnp.where(is_near, left, jnp.minimum(left, _BRIEF)), 1),
        is_member=is_member,
        failures=failures,
        evaluations=evaluations,
        products=old.products + tried.nhev,
        trial=proposal,
        here=here,
        noise=jnp.where(moved, rounding.usual, old.noise),
        hessian=jnp.where(moved, new.hessian, old.hessian),
        decrement=jnp.where(moved & is_whole, jnp.where(old.is_near, decrement, jnp.inf), -1),
        marquardt=marquardt,
        first_value=first_value,
        is_anchor=escapes,
        is_near=is_near,
        idle=idle,
        escapes=old.escapes + escapes,
        iterations=iterations,
        status=status,
    ), best


def total(rows: Array, is_member: Array) -> Array:
    return jnp.sum(_of_members(rows, is_member), axis=0, dtype=rows.dtype)


def find_joint_root(rows: Array, norms: Array, is_member: Array, eps: float) -> Root:
    """Of the sum of the members' complements. A row that is only rounding becomes zero."""
    rows = jnp.moveaxis(_of_members(rows, is_member), 0, 1).reshape(rows.shape[1], -1)
    whole = jax.vmap(norm, 1)(_of_members(norms, is_member))
    is_resolved = jax.vmap(norm)(rows) > DEPENDENT * eps * whole
    return find_root(jnp.where(is_resolved[:, None], rows, 0), eps**0.75)


def _of_members(rows: Array, is_member: Array) -> Array:
    return jnp.where(is_member.reshape(-1, *[1] * (rows.ndim - 1)), rows, 0)


def _places(plan: Plan) -> np.ndarray:
    return np.flatnonzero(plan.annotate.flags(plan.machine.layout))


def _add_up(plan: Plan, x: Array, curves: Solved, is_member: Array, starts: Array) -> _Sum:
    layout, eps, share = plan.machine.layout, plan.machine.resolution, curves.share

    def find_terms(curve: Solved, start: Array) -> Any:
        point, own = Evaluation(layout.flatten(curve.x), curve.fun, start), curve.share
        setting = Setting(FeasibleSet(), start, 1, eps, eps)
        moves, rounding = own.steps.response * own.norms, Rounding.at(point, own.norms, setting)
        return curve.fun, own.grad, own.hessian, rounding, jnp.sum(moves * moves, axis=1)

    add = lambda rows: total(rows, is_member)
    value, grad, hessian, rounding, terms = jax.tree.map(add, jax.vmap(find_terms)(curves, starts))
    root = find_joint_root(share.steps.rows, share.norms[:, _places(plan)], is_member, eps)
    return _Sum(Point(x, value, grad), (hessian + hessian.T) / 2, root, rounding, terms)


def _examine(
    new: _Sum, last: Array, is_free: Array, eps: float
) -> tuple[Root, Array, Array, Array]:
    """The Hessian's root, whether it is definite, its decrement, and its change from the `last`."""
    norms, identity = new.gauss_newton.norms, jnp.eye(is_free.size, dtype=last.dtype)
    scales, is_inner = safe_divide(1.0, norms), is_free[:, None] & is_free
    reduce = lambda matrix: jnp.where(is_inner, scales[:, None] * matrix * scales, identity)
    # Where the own variables run away, their terms drown the curvature.
    least = RESOLVED * eps * jnp.where(is_free, scales * new.terms * scales, 1)
    factor, inverse, is_definite, _ = factorise(reduce(new.hessian), least)
    slopes = dot(inverse, jnp.where(is_free, scales * new.point.grad, 0))
    drift = max_abs((dot(inverse, dot(reduce(last), inverse.T)) - identity).ravel())
    root = find_root(norms[:, None] * factor.T, eps**0.75)
    return root, is_definite, jnp.where(is_definite, dot(slopes, slopes), jnp.inf), drift


def _find_way_down(new: _Sum, is_free: Array, escapes: Array) -> Array:
    """A move along the most negative curvature, or zero. Each escape tries the other side."""
    x = new.point.x
    sizes = jnp.where(is_free, _STRIDE * jnp.where(x == 0, 1, jnp.abs(x)), 0)
    curvatures, directions = jnp.linalg.eigh(sizes[:, None] * new.hessian * sizes)
    move = jnp.where(escapes % 2 == 0, sizes, -sizes) * directions[:, 0]
    return jnp.where(curvatures[0] < -new.rounding.usual, move, 0)


def _foresee(plan: Plan, curves: Solved, step: Array) -> Array:
    """Where each curve's own variables go with a `step` of the shared ones, if that is near."""
    layout = plan.machine.layout
    is_own = ~plan.annotate.flags(layout)

    def one(x: Any, response: Array, norms: Array) -> Array:
        x, move = layout.flatten(x), jnp.where(is_own, dot(step, response), 0)
        is_near = norm(norms * move) <= _STRIDE * norm(jnp.where(is_own, norms * x, 0))
        return jnp.where(is_near, x + move, x)

    return jax.vmap(one)(curves.x, curves.share.steps.response, curves.share.norms)
