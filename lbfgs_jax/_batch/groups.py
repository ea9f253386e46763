"""`vmap` in groups, for work whose temporaries dwarf its inputs and outputs."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from lbfgs_jax._batch.footprint import count_bytes
from lbfgs_jax._batch.platforms import Runner, with_either_runner
from lbfgs_jax._problem.jaxprs import equations
from lbfgs_jax._problem.shards import sharding_of
from lbfgs_jax._tracing import with_standard_promotion


def in_groups(function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(*inputs)`, with no derivative. A `vmap` of the first input runs it in groups."""

    @jax.custom_batching.custom_vmap
    def call(*inputs: Any) -> Any:
        return function(*inputs)

    @call.def_vmap
    def call_groups(size: int, batched: Any, *inputs: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(inputs)
        own = [leaf if varies else None for leaf, varies in zip(leaves, jax.tree.leaves(batched))]

        def one(own: list[Any]) -> Any:
            return function(
                *structure.unflatten(b if a is None else a for a, b in zip(own, leaves))
            )

        def by_groups(runner: Runner) -> Any:
            group = max(runner.GROUP_BYTES // largest, 1)
            return jax.vmap(one)(own) if group >= size else _map(one, own, size, group)

        # A loop would repeat the work on a shared first input, and gather a sharded axis.
        if own[0] is None or any(map(sharding_of, leaves)):
            outputs = jax.vmap(one)(own)
        else:
            outputs = with_either_runner(by_groups)
        return outputs, jax.tree.map(lambda _: True, outputs)

    function = jax.jit(with_standard_promotion(function))
    made = equations(function.trace(*inputs).jaxpr)
    largest = max((count_bytes([var.aval for var in eqn.outvars]) for eqn in made), default=1)
    return call(*lax.stop_gradient(inputs))


def _map(function: Callable[[Any], Any], inputs: Any, size: int, most: int) -> Any:
    # A group that divides the batch spares compiling the remainder.
    group = next((group for group in range(most, most // 2, -1) if size % group == 0), most)
    return lax.map(function, inputs, batch_size=group if group > 1 else None)
