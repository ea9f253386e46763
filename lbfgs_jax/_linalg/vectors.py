"""Products and reductions of short vectors."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from lbfgs_jax._linalg.platform import by_bits, by_platform, either_form

# Up to this many entries, a matrix times a vector is faster as a sum, which fuses.
_SMALL_BY_ROWS, _SMALL_BY_COLUMNS = 128, 200
# From this many elements on, XLA hands a reduction on a CPU to a library.
LIBRARY_SIZE = 4096


def dot(a: Array, b: Array) -> Array:
    """`a @ b` at the highest precision; accelerators default to less."""
    if a.ndim == b.ndim == 1:
        # A sum fuses with its operands and is added pairwise; a vector dot does neither.
        return jnp.sum(a * b)
    if a.ndim == 2 and b.ndim == 1 and a.size <= _SMALL_BY_ROWS:
        return jnp.sum(a * b, axis=1)
    if a.ndim == 1 and b.ndim == 2 and b.size <= _SMALL_BY_COLUMNS:
        return jnp.sum(a[:, None] * b, axis=0)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def product(a: Array, b: Array) -> Array:
    """`a @ b` for two small matrices."""
    by_rows = lambda: lax.map(lambda row: dot(row, b), a)
    return either_form(in_steps=by_rows, at_once=lambda: dot(a, b))


def safe_divide(numerator: ArrayLike, denominator: Array, fallback: ArrayLike = 0.0) -> Array:
    """The quotient, or `fallback` where it would be NaN or infinite."""
    quotient = numerator / denominator
    return jnp.where(jnp.isfinite(quotient), quotient, fallback)


@jax.jit
def all_finite(a: Array, b: Array) -> Array:
    """Whether two vectors of one size hold no NaN or infinity."""
    plain = lambda a, b: jnp.all(jnp.isfinite(a) & jnp.isfinite(b))
    if a.size >= LIBRARY_SIZE:
        return plain(a, b)
    # On short vectors, a sum takes a CPU half the instructions.
    return by_platform(a, b, cpu=lambda a, b: dot(0 * a, b) == 0, accelerator=plain)


def max_abs(vector: Array) -> Array:
    """The largest magnitude of an entry. On JAX 0.10, a NaN in a long vector is passed over."""
    # XLA's library needs no copy of the vector.
    return max_abs_or_nan(vector) if vector.size < LIBRARY_SIZE else jnp.max(jnp.abs(vector))


@jax.jit
def max_abs_or_nan(vector: Array) -> Array:
    """The largest magnitude of an entry, or NaN if there is one."""

    def as_integers(sizes: Array) -> Array:
        # Magnitudes order as their bits do, with NaN on top, and a CPU compares bits faster.
        bits = lax.bitcast_convert_type(sizes, f"int{8 * sizes.dtype.itemsize}")
        return lax.bitcast_convert_type(jnp.max(bits), sizes.dtype)

    return by_platform(jnp.abs(vector), cpu=as_integers, accelerator=jnp.max)


def norm(vector: Array) -> Array:
    """The Euclidean norm, even where the squares would overflow or underflow."""
    largest = max_abs(vector)
    unit = vector / jnp.where(largest > 0, largest, 1)
    return largest * jnp.sqrt(dot(unit, unit))


def epsilon(like: Any) -> float:
    """The machine epsilon of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def power_of_two(size: Array) -> Array:
    """The power of two that is nearest to a positive `size`, by ratio."""

    def native(size: Array) -> Array:
        info = jnp.finfo(size.dtype)
        bits = lax.bitcast_convert_type(size * 2**0.5, f"int{info.bits}")
        return lax.bitcast_convert_type(bits & -(1 << info.nmant), size.dtype)

    return by_bits(size, native, lambda size: native(size.astype("float32")).astype(size.dtype))


def scatter(size: int, seed: Any, dtype: Any) -> Array:
    """Numbers of either sign, between 0.5 and 1.5 in size, with no pattern that a problem has."""
    bits = jnp.arange(size, dtype=jnp.uint32) + jnp.uint32(0x9E3779B9) * jnp.uint32(seed + 1)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(0x2C1B3C6D)
    uniform = (bits >> 8).astype(dtype) / 2**23 - 1
    return uniform + jnp.where(uniform < 0, -0.5, 0.5).astype(dtype)
