"""Which operations may block a thread of XLA's CPU pool.

A large batched LAPACK call or FFT splits itself over the pool and waits for the parts. If every
thread of the pool waits so, the process hangs. One such program for each core is enough for that.
"""

import math
from typing import Any

import jax.numpy as jnp

from lbfgs_jax._problem.jaxprs import FOREIGN, cpu_equations

# jaxlib splits a LAPACK batch from 200000 operations on, and an FFT from 32768 elements on.
_LAPACK_WORK, _FFT_SIZE = 150_000, 30_000
# An upper bound of the operations on one matrix, over the cube of its longer side.
_WORK_PER_CUBE = {
    **dict.fromkeys(["cholesky", "lu", "triangular_solve"], 1),
    **dict.fromkeys(["householder_product", "ormqr", "qr", "tridiagonal_solve"], 4),
    **dict.fromkeys(["eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"], 30),
}
# Foreign code may do anything, and need not be safe to call from several threads.
_FOREIGN = FOREIGN | {"debug_callback", "debug_print"}


def most_concurrent_lanes(jaxpr: Any) -> float:
    """The widest `vmap` of `jaxpr` that every core can run at once; 0 if none."""
    return min(map(_most_lanes, cpu_equations(jaxpr)), default=math.inf)


def _most_lanes(eqn: Any) -> float:
    name = eqn.primitive.name
    if name in _FOREIGN:
        return 0
    if name != "fft" and name not in _WORK_PER_CUBE:
        return math.inf
    largest = max((var.aval for var in (*eqn.invars, *eqn.outvars)), key=lambda aval: aval.size)
    if name == "fft":
        return _FFT_SIZE // max(largest.size, 1)
    matrices = math.prod(largest.shape[:-2])
    work = matrices * _WORK_PER_CUBE[name] * max(largest.shape[-2:]) ** 3
    work *= 4 if jnp.issubdtype(largest.dtype, jnp.complexfloating) else 1
    return max(_LAPACK_WORK // max(work, 1), int(matrices == 1))
