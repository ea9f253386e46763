"""An iterate as the `Result` that the caller gets, and back."""

from typing import Any

import jax
import jax.numpy as jnp

from lbfgs_jax._constraints.linearised import lagrangian_gradient, linearise
from lbfgs_jax._constraints.multipliers import settle
from lbfgs_jax._constraints.region import Region
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._result import Multipliers, Result
from lbfgs_jax._solver.iterate import Iterate
from lbfgs_jax._solver.tolerances import Tolerances


def report(layout: Layout, iterate: Iterate, region: Region, tolerances: Tolerances) -> Result:
    (x, value, grad, _, _, constraints), multipliers = iterate.here, None
    if region.has_bounds or iterate.multipliers is not None:
        slopes = lagrangian_gradient(grad, linearise(region, x, constraints), iterate.multipliers)
        multipliers = Multipliers(region.box_multipliers(x, slopes), iterate.multipliers)
        if constraints is None:
            # A run may end as far as its `gtol` short of a limit. Newton steps land on it.
            slack = jnp.where(iterate.products > 0, 0, tolerances.gtol)
            multipliers = settle(multipliers, x, grad, region, slack)
        multipliers = multipliers._replace(bounds=layout.unflatten(multipliers.bounds))
    if_known = lambda number: jnp.where(iterate.evaluations > 0, number, jnp.nan)
    fields = shared_fields(layout, iterate)
    fields.update(fun=if_known(value), optimality=if_known(iterate.optimality))
    return Result(
        **fields,
        success=~iterate.running & (iterate.status <= tolerances.last_success),
        multipliers=multipliers,
        violation=constraints and if_known(jnp.max(jnp.abs(constraints.excess()))),
    )


def shared_fields(layout: Layout, iterate: Iterate) -> dict[str, Any]:
    """Those of a result that an iterate has too."""
    return dict(
        x=layout.unflatten(iterate.here.x),
        fun=iterate.here.value,
        grad=layout.unflatten_gradient(iterate.here.grad),
        aux=iterate.here.aux,
        status=iterate.status,
        nit=iterate.iterations,
        nfev=iterate.evaluations,
        nhev=iterate.products,
        optimality=iterate.optimality,
        history=iterate.history,
    )


def resume(layout: Layout, result: Result) -> Iterate:
    """Without the parts of its evaluation that a result lacks."""
    result = jax.tree.map(jnp.asarray, result)
    x, grad = layout.flatten(result.x), layout.flatten_gradient(result.grad)
    return Iterate(
        here=Evaluation(x, result.fun, grad, result.aux),
        multipliers=result.multipliers and result.multipliers.rows,
        status=result.status,
        iterations=result.nit,
        evaluations=result.nfev,
        products=result.nhev,
        optimality=result.optimality,
        history=result.history,
    )
