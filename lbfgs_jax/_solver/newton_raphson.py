"""Plain Newton steps on a square system, which from a good start leave the other stages no work.

They go on while they shrink. A run that does not reach a simple root so is given up, and the
descent takes the problem from its start. Either way `RootTest` judges the end.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg.elimination import solve_square
from lbfgs_jax._linalg.vectors import dot, max_abs
from lbfgs_jax._optimality.model import MOST_CHANGE
from lbfgs_jax._result import Status
from lbfgs_jax._solver.iterate import Iterate
from lbfgs_jax._solver.root_test import SHRINKS, find_rounding, find_setting
from lbfgs_jax._solver.run import Plan, Problem

_MOST_STEPS = 24


class _Run(NamedTuple):
    x: Array  # the next to evaluate, or the root
    move: Array  # that led there
    foretold: Array  # the change of each equation over it, by the Jacobian at its start
    evaluations: Array
    is_root: Array
    goes_on: Array


def attempt(plan: Plan, problem: Problem) -> Iterate:
    """A `Plan.shortcut`."""
    equations: Any = plan.objective
    blank, setting = plan.finish(plan.begin(problem), problem), find_setting(plan, problem)
    # The descent is left half of any budget.
    budget = jnp.minimum(problem.tolerances.max_iterations, problem.tolerances.max_evaluations)
    most = jnp.minimum(budget // 2, _MOST_STEPS)

    def advance(old: _Run) -> _Run:
        _, values, jacobian, _ = equations.linearise(old.x, problem.data)
        is_zero = jnp.all(jnp.abs(values) <= find_rounding(old.x, jacobian, setting))
        # A step may have landed where an equation has only underflowed or saturated.
        terms = dot(jnp.abs(old.move), jnp.abs(jacobian)) + jnp.abs(values)
        holds = jnp.abs(dot(old.move, jacobian) - old.foretold) <= MOST_CHANGE * terms
        is_root = is_zero & jnp.all(holds & jnp.any(jacobian != 0, axis=0))

        reach = setting.reach(old.x)
        step = -reach * solve_square(jacobian.T * reach, values)
        x = setting.region.clip(plan.machine.layout.round(old.x + step))
        last = jnp.where(old.evaluations == 0, jnp.inf, max_abs(old.move / reach))
        goes_on = ~is_zero & (max_abs(step / reach) < SHRINKS * last) & (old.evaluations + 1 < most)
        x = jnp.where(goes_on, x, old.x)
        return _Run(x, x - old.x, dot(x - old.x, jacobian), old.evaluations + 1, is_root, goes_on)

    x, none = blank.here.x, jnp.int32(0)
    start = _Run(x, 0 * x, 0 * x, none, jnp.asarray(False), blank.running & (most > 0))
    end = lax.while_loop(lambda run: run.goes_on, advance, start)
    return blank._replace(
        here=blank.here._replace(x=end.x, value=jnp.zeros_like(blank.here.value)),
        status=jnp.where(end.is_root, Status.CONVERGED, Status.RUNNING).astype(jnp.int32),
        iterations=jnp.where(end.is_root, end.evaluations - 1, 0),
        evaluations=end.evaluations,
    )
