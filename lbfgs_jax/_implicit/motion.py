"""One problem together with the tangents of its data and limits."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg.vectors import scatter
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._result import Result, Status
from lbfgs_jax._solver.run import Problem
from lbfgs_jax._tracing import select


class Motion(NamedTuple):
    layout: Layout
    problem: Problem
    tangents: Sequence[Any]  # for each leaf of the problem; None if it stays put
    result: Result

    @property
    def is_solution(self) -> Array:
        return self.result.success | (self.result.status == Status.PRECISION_LIMIT)

    @property
    def multipliers(self) -> tuple[Any, Any]:
        """Those of the bounds, flat, and those of the rows; None without such limits."""
        bounds, rows = self.result.multipliers or (None, None)
        return self.layout.flatten(bounds) if self.problem.limits.bounds else None, rows

    @property
    def touched(self) -> Array:
        """A number that is linear in every tangent, to carry a NaN to or from all of them."""
        dtype = self.layout.dtype
        moving = [jnp.ravel(tangent) for tangent in self.tangents if tangent is not None]
        parts = [part.real for part in moving] + [p.imag for p in moving if jnp.iscomplexobj(p)]
        # With equal weights, tangents such as (1, -1) would cancel.
        return sum(
            (jnp.sum(part * scatter(part.size, seed, dtype)) for seed, part in enumerate(parts)),
            jnp.zeros((), dtype),
        ).astype(dtype)

    def differentiate(
        self, function: Callable[..., Any], gate: Array, x: Any, x_dot: Any = None
    ) -> Any:
        """`function(x, data, region)` and its tangent.

        A closed gate stops everything, NaN too, from flowing back into data that is shared.
        """
        leaves, structure = jax.tree.flatten(self.problem)
        places = [place for place, tangent in enumerate(self.tangents) if tangent is not None]

        def of_moving(moving: list[Array], x: Array = x) -> Any:
            gated = dict(zip(places, select(gate, moving, lax.stop_gradient(moving))))
            moved = structure.unflatten(gated.get(i, leaf) for i, leaf in enumerate(leaves))
            return function(x, moved.data, moved.limits.region(self.layout))

        primals, dots = [leaves[i] for i in places], [self.tangents[i] for i in places]
        if x_dot is None:
            return jax.jvp(of_moving, (primals,), (dots,))
        return jax.jvp(of_moving, (primals, x), (dots, x_dot))
