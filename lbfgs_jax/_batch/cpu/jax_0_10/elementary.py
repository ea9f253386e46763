"""`exp`, `log` and `log1p` in float64, as arithmetic that a CPU can vectorise.

Each ends in a division: XLA copies cheap operations into every loop that reads their result, but
computes a quotient once. Like XLA on a CPU, they take subnormal numbers for zero.

Source: the range reductions of Cody and Waite, "Software Manual for the Elementary Functions"
(1980), with a Padé approximant for `exp` and the series of `atanh` for `log`.
"""

import math
from collections.abc import Sequence
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_FRACTION_BITS, _BIAS = 52, 1023
_LEAST_NORMAL = 2.0 ** (1 - _BIAS)
_INTEGER_UNIT = 2.0**_FRACTION_BITS  # from here to its double, the last bit is worth 1
# The head has so few bits that its product with any exponent is exact.
_LN2_HEAD = round(math.log(2) * 2**40) / 2**40
_LN2_TAIL = float(Decimal(2).ln() - Decimal(_LN2_HEAD))
_EXP_RANGE = -746.0, 710.0  # the result is 0 below it, and infinite above
_PADE = [math.comb(6, power) / math.perm(12, power) for power in range(7)]
_ATANH = [2 / (2 * power + 3) for power in range(9)]


def exp(x: Array) -> Array:
    """As 2^k exp(r), where r is at most half of log 2."""
    x = lax.clamp(_EXP_RANGE[0], x, _EXP_RANGE[1])
    k = jnp.floor(x * math.log2(math.e) + 0.5)
    r = (x - k * _LN2_HEAD) - k * _LN2_TAIL
    even, odd = _polynomial(r * r, _PADE[::2]), r * _polynomial(r * r, _PADE[1::2])
    reduced = 1 + 2 * odd / (even - odd)
    # In two factors, since 2^k itself may be out of range.
    exponents = _bits(k + (_INTEGER_UNIT + 2 * _BIAS))
    half = lax.shift_right_logical(exponents, jnp.int64(1))
    scaled = reduced * _power_of_two(exponents - half) / _power_of_two(2 * _BIAS - half)
    # Bare, the quotient would be merged with one of the caller's, which could undo an overflow.
    return lax.optimization_barrier(scaled)


def log(x: Array) -> Array:
    return _log_of_sum(x, None)


def log1p(x: Array) -> Array:
    rounded = 1 + x
    # The maximum keeps XLA from cancelling the two ones.
    return _log_of_sum(rounded, x - (jnp.maximum(rounded, 0) - 1))


def _log_of_sum(x: Array, remainder: Array | None) -> Array:
    """As k log 2 + log(1 + f), where 1 + f is within a factor of root 2 from 1."""
    one, root_half = np.array([1, math.sqrt(0.5)]).view(np.int64)
    shifted = _bits(x) + (one - root_half)
    exponent = lax.shift_right_logical(shifted, jnp.int64(_FRACTION_BITS))
    k = (exponent.astype(jnp.int32) - _BIAS).astype(x.dtype)
    f = _float((shifted & (2**_FRACTION_BITS - 1)) + root_half) - 1
    if remainder is not None:
        f += remainder * _power_of_two(2 * _BIAS + 1 - exponent) / 2
    s = f / (2 + f)  # log(1 + f) = 2 atanh(s), and 2 s = f - s f
    series = s * s * _polynomial(s * s, _ATANH)
    logarithm = k * _LN2_HEAD + (f - (s * (f - series) - k * _LN2_TAIL))
    is_regular = (x >= _LEAST_NORMAL) & (x < jnp.inf)
    sign_of_infinity = jnp.where(x >= 0, x - 1, jnp.nan)
    return jnp.where(is_regular, logarithm, sign_of_infinity) / jnp.where(is_regular, 1.0, 0.0)


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array | float:
    """The constant term is first. Even and odd powers are summed apart, so they run at once."""
    if len(coefficients) == 1:
        return coefficients[0]
    return _polynomial(x * x, coefficients[::2]) + x * _polynomial(x * x, coefficients[1::2])


def _power_of_two(biased_exponent: Array) -> Array:
    return _float(biased_exponent << _FRACTION_BITS)


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.int64)


def _float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)
