"""An iterate as the `Result` that the caller gets."""

import jax.numpy as jnp

from lbfgs_jax._constraints.linearised import lagrangian_gradient, linearise
from lbfgs_jax._constraints.multipliers import settle
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._result import Multipliers, Result
from lbfgs_jax._solver.iterate import Iterate
from lbfgs_jax._solver.tolerances import Tolerances


def report(
    layout: Layout,
    iterate: Iterate,
    region: FeasibleSet,
    tolerances: Tolerances,
    refits: bool = True,
) -> Result:
    """It `refits` poor multipliers of rows. Those of a Newton step are good in any units."""
    (x, value, grad, aux, _, constraints), multipliers = iterate.here[:6], None
    if region.has_bounds or iterate.multipliers is not None:
        tangents = linearise(region, x, constraints)
        slopes = lagrangian_gradient(grad, tangents, iterate.multipliers)
        # A variable that rows fix is on its bound only to their rounding, which `settle` allows.
        estimate = Multipliers(
            -slopes if region.has_bounds else jnp.zeros_like(x), iterate.multipliers
        )
        # A run may end as far as its `gtol` short of a limit. Newton steps land on it.
        slack = jnp.where(iterate.products > 0, 0, tolerances.gtol)
        if constraints is None:
            multipliers = settle(estimate, x, grad, region, slack, refits)
        elif region.has_bounds:
            multipliers = estimate._replace(
                bounds=settle(estimate, x, grad, tangents, slack).bounds
            )
        else:
            multipliers = estimate
        multipliers = multipliers._replace(bounds=layout.unflatten(multipliers.bounds))
    if_known = lambda number: jnp.where(iterate.evaluations > 0, number, jnp.nan)
    return Result(
        x=layout.unflatten(x),
        fun=if_known(value),
        grad=layout.unflatten_gradient(grad),
        aux=aux,
        success=~iterate.running & (iterate.status <= tolerances.last_success),
        status=iterate.status,
        nit=iterate.iterations,
        nfev=iterate.evaluations,
        nhev=iterate.products,
        optimality=if_known(iterate.optimality),
        multipliers=multipliers,
        history=iterate.history,
        violation=constraints and if_known(jnp.max(jnp.abs(constraints.excess()))),
    )
