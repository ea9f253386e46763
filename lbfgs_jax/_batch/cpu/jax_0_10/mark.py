"""Asking JAX 0.10 to compile a call as one kernel. Later versions do so by themselves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from lbfgs_jax._batch.cpu.jax_0_10.rewrite import vectorise
from lbfgs_jax._problem.jaxprs import evaluate

# The mark is not a documented feature, so it goes only to versions that were tested with it.
# Nor does the rewriting go further: JAX 0.12 leaves merged sums scalar, and runs them slower.
NEEDS_MARK = jax.__version_info__ < (0, 11)


def call_marked(
    function: Callable[..., Any], operands: Any, fits: Callable[[Any], bool], is_batch: bool
) -> Any:
    """`function(*operands)`, marked if its jaxpr `fits`. Only a batch repays the rewriting."""
    call = jax.jit(lambda *operands: (function(*operands), _touch(operands)))
    traced = call.trace(*operands)
    if not fits(traced.jaxpr):
        return call(*operands)[0]
    program = vectorise(traced.jaxpr) if is_batch else traced.jaxpr
    kernel = jax.jit(lambda *leaves: evaluate(program, *leaves))
    # The barrier keeps XLA from folding a constant into the call, which would leave it unread.
    leaves = kernel(*lax.optimization_barrier(jax.tree.leaves(operands)))
    outputs, zero = jax.tree.structure(traced.out_info).unflatten(leaves)
    # Marking a value marks the operation that made it: here, the call.
    zero = set_xla_metadata(zero, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.map(lambda leaf: leaf + zero if leaf.dtype == "int32" else leaf, outputs)


def _touch(operands: Any) -> Array:
    """A zero that reads every operand. XLA aborts if a marked call turns out not to need one."""
    count = jnp.int32(0)
    for leaf in jax.tree.leaves(operands):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        count += jnp.sum(jnp.ravel(leaf)[:1] != 0, dtype=jnp.int32)
    return jnp.minimum(count, 0)
