"""Nonlinear constraints, traced into a function of a flat vector and the objective's data."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._problem import jaxprs
from lbfgs_jax._problem.evaluation import ConstraintValues
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.objective import Objective, trace_objective


@dataclasses.dataclass(frozen=True)
class Constraint:
    """All nonlinear constraints as one traced function. It is hashable and holds no data."""

    traced: Objective  # its aux is the `ConstraintValues`
    places: tuple[int, ...]  # of its data among the objective's
    own: int  # how many of those come first, and only for its sake
    count: int

    def __call__(self, x: Array, data: Sequence[Any]) -> ConstraintValues:
        return self.traced.value_and_aux(x, [data[place] for place in self.places])[1]

    def first_order(self) -> "Constraint":
        return dataclasses.replace(self, traced=self.traced.first_order())


def add_constraint(
    objective: Objective,
    data: list[Any],
    fun: Callable[..., tuple[Array, Array, Array]],
    args: tuple[Any, ...],
    batched: Sequence[bool],
) -> tuple[Objective, list[Any]]:
    """The objective and its data, with `fun(x, *args)`, which gives values and their limits."""
    traced, needed = _trace(fun, objective.layout, args, batched)
    # A fit may fill the gaps in its data, which is no business of the constraints.
    known = {} if getattr(objective, "omits", False) else {id(a): i for i, a in enumerate(data)}
    avals = [var.aval for var in objective.program.jaxpr.invars]
    own, places = list[Any](), []
    for leaf, var in zip(needed, traced.program.jaxpr.invars):
        is_shared = id(leaf) in known and avals[known[id(leaf)]] == var.aval
        places.append((is_shared, known[id(leaf)] if is_shared else len(own)))
        own += [] if is_shared else [(leaf, var.aval)]
    constraint = Constraint(
        traced,
        tuple(place + is_shared * len(own) for is_shared, place in places),
        len(own),
        traced.outputs.unflatten(traced.program.jaxpr.outvars)[2].values.aval.size,
    )
    program = objective.program.after([jaxprs.new_variable(aval) for _, aval in own])
    joined = dataclasses.replace(objective, program=program, constraint=constraint)
    return joined, [leaf for leaf, _ in own] + data


def _trace(
    fun: Any, layout: Layout, args: tuple[Any, ...], batched: Sequence[bool]
) -> tuple[Objective, list[Any]]:
    """With the Jacobian traced in, so that custom rules need no comparing."""
    modes: list[Any] = []

    def with_jacobian(x: Any, *args: Any) -> Any:
        def at(flat: Array) -> tuple[Array, Any]:
            rows = [part.astype(layout.dtype) for part in fun(layout.unflatten(flat), *args)]
            return rows[0], rows

        flat = layout.flatten(x)
        is_wide = jax.eval_shape(at, flat)[0].size < flat.size
        first, second = (jax.jacrev, jax.jacfwd) if is_wide else (jax.jacfwd, jax.jacrev)
        try:
            jacobian, (values, lower, upper) = first(at, has_aux=True)(flat)
            modes.append(first)
        except Exception:  # JAX has many ways to say that it lacks that mode
            jacobian, (values, lower, upper) = second(at, has_aux=True)(flat)
            modes.append(second if second is jax.jacrev else None)
        return (jnp.zeros((), flat.dtype), ConstraintValues(values, jacobian, lower, upper)), x

    traced, data = trace_objective(with_jacobian, layout, args, True, True, batched)
    has_loop = any(eqn.primitive.name == "while" for eqn in jaxprs.equations(traced.program.jaxpr))
    is_forward_only = has_loop and modes[-1] is not jax.jacrev
    return dataclasses.replace(traced, is_forward_only=is_forward_only), data
