"""Running a whole loop as one CPU kernel.

XLA's CPU runtime spends more on launching a tick's small operations than on their arithmetic.
Compiled into one kernel, a loop over small problems runs about five times faster. New versions
of XLA do that by themselves where they can; older ones do it when a call is marked, and fail to
compile if it holds an operation that needs the runtime. So only known operations are marked.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from lbfgs_jax._batch.rewrite import vectorise
from lbfgs_jax._numerics import LIBRARY_SIZE
from lbfgs_jax._problem.jaxprs import equations, evaluate

# The mark is not a documented feature, so it goes only to versions that were tested with it.
# Nor does the rewriting go further: JAX 0.12 leaves merged sums scalar, and runs them slower.
_NEEDS_MARK = jax.__version_info__ < (0, 11)

_REDUCTIONS = frozenset(
    """
    argmax argmin cumlogsumexp cummax cummin cumprod cumsum reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum
    """.split()
)
_PLAIN = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type broadcast_in_dim
    cbrt ceil clamp
    closed_call complex concatenate cond conj convert_element_type copy cos cosh custom_jvp_call
    custom_vjp_call custom_vmap_call digamma div dynamic_slice dynamic_update_slice eq erf erf_inv
    erfc exp exp2 expm1 floor gather ge gt imag integer_pow iota is_finite jit le lgamma log log1p
    logistic lt max min mul ne neg nextafter not or pad platform_index pow real reduce_precision rem
    reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign
    sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack
    while xor
    """.split()
)


@functools.cache
def cpu_compiler_options(is_one_kernel: bool) -> dict[str, Any]:
    """Full-width vectors, and a level of LLVM that compiles sooner and runs small loops as fast."""
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_backend_optimization_level": 2,
    }
    if is_one_kernel:
        # Its sums are short, so vector registers add them as well as a tree does, and sooner.
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError:  # XLA refuses an option that it has retired
        return {}
    return options


def is_debugging() -> bool:
    """Whether JAX may run a program one operation at a time, which takes a plain jitted call."""
    return jax.debug_nans.value or jax.debug_infs.value or jax.config.values["jax_disable_jit"]


def fits_one_kernel(jaxpr: Any) -> bool:
    """Whether XLA can compile every operation of `jaxpr` inline."""
    return all(map(_is_inline, equations(jaxpr)))


def _is_inline(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name in _REDUCTIONS:
        return eqn.invars[0].aval.size < LIBRARY_SIZE
    if name == "dot_general":
        (left_axes, _), (batch_axes, _) = eqn.params["dimension_numbers"]
        left, right = (var.aval for var in eqn.invars)
        depth = math.prod(left.shape[axis] for axis in left_axes)
        is_matrix_vector = not batch_axes and depth in (left.size, right.size)
        is_plain = left.dtype == right.dtype == eqn.outvars[0].aval.dtype in ("float32", "float64")
        is_long_sum = left.size == right.size >= LIBRARY_SIZE
        return is_matrix_vector and is_plain and not is_long_sum
    return name in _PLAIN or (name.startswith("scatter") and not _NEEDS_MARK)


def as_one_kernel(function: Callable[..., Any], *operands: Any, is_batch: bool = False) -> Any:
    """`function(*operands)`, for the CPU alone. Only a batch repays the rewriting of its loops."""
    if not _NEEDS_MARK or is_debugging():
        return function(*operands)
    call = jax.jit(lambda *operands: (function(*operands), _touch(operands)))
    traced = call.trace(*operands)
    if not fits_one_kernel(traced.jaxpr):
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
