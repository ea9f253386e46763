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

from lbfgs_jax._batch.cpu.jax_0_10.mark import NEEDS_MARK, call_marked
from lbfgs_jax._linalg.vectors import LIBRARY_SIZE
from lbfgs_jax._problem.jaxprs import cpu_equations
from lbfgs_jax._tracing import is_debugging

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
    logistic lt max min mul ne neg nextafter not or pad platform_index polynomial pow real
    reduce_precision rem reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan
    tanh tile transpose unstack while xor
    """.split()
)


def cpu_compiler_options(is_one_kernel: bool, is_optimised: bool = True) -> dict[str, Any]:
    """Full-width vectors, and a level of LLVM that compiles sooner and runs small loops as fast."""
    if jax.config.values.get("jax_disable_most_optimizations"):
        return {}
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_backend_optimization_level": 2 if is_optimised else 0,
    }
    if is_one_kernel:
        # Its sums are short, so vector registers add them as well as a tree does, and sooner.
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    return options if _knows_options() else {}


@functools.cache
def _knows_options() -> bool:
    options = dict.fromkeys(["xla_cpu_prefer_vector_width", "xla_backend_optimization_level"], 0)
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            probe = jax.jit(lambda x: x, compiler_options=options | {"xla_disable_hlo_passes": ""})
            probe.lower(0).compile()
    except jax.errors.JaxRuntimeError:  # XLA refuses an option that it has retired
        return False
    return True


def fits_one_kernel(jaxpr: Any) -> bool:
    """Whether XLA can compile every operation of `jaxpr` inline."""
    return all(map(_is_inline, cpu_equations(jaxpr)))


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
    return name in _PLAIN or (name.startswith("scatter") and not NEEDS_MARK)


def as_one_kernel(function: Callable[..., Any], *operands: Any, is_batch: bool = False) -> Any:
    """`function(*operands)`, for the CPU alone."""
    if NEEDS_MARK and not is_debugging():
        return call_marked(function, operands, fits_one_kernel, is_batch)
    return function(*operands)
