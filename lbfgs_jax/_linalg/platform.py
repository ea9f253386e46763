"""Choosing between a CPU's form of a computation and an accelerator's."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax import Array, lax

# Whether the code being traced is for a CPU, or None if that shows only at lowering. It is scoped,
# and part of the key of JAX's caches.
IS_CPU = jax.make_user_context(None)
_MOST_UNROLLED = 8


def assuming(*, is_cpu: bool) -> AbstractContextManager[Any]:
    """A scope in which only one platform's forms are traced. An outer scope wins."""
    return IS_CPU(is_cpu if IS_CPU.value is None else IS_CPU.value)


def by_platform(*operands: Any, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    """Unless the platform is known, both are traced, and one is compiled."""
    if IS_CPU.value is not None:
        return (cpu if IS_CPU.value else accelerator)(*operands)

    def trace(is_cpu: bool, *operands: Any) -> Any:
        with assuming(is_cpu=is_cpu):
            return (cpu if is_cpu else accelerator)(*operands)

    on = lambda is_cpu: functools.partial(trace, is_cpu)
    return lax.platform_dependent(*operands, cpu=on(True), default=on(False))


def unrolls(passes: int) -> bool:
    """Whether to write a loop out. On an accelerator a few passes then fuse into a few launches,
    and a branch that holds no loop makes no wait."""
    return IS_CPU.value is False and passes <= _MOST_UNROLLED


def by_bits(array: Array, native: Callable[[Array], Any], emulated: Callable[[Array], Any]) -> Any:
    """`native(array)`, which reads its bits. A TPU's float64 is two float32, and has none."""
    if array.dtype != "float64" or IS_CPU.value:
        return native(array)
    return lax.platform_dependent(array, tpu=emulated, default=native)


def either_form(*, in_steps: Callable[[], Any], at_once: Callable[[], Any]) -> Any:
    """One result, by a loop that does the least arithmetic, or by a few wide operations.

    A CPU keeps such a loop in one kernel, which a library call would break. An accelerator pays
    several launches for each pass, and a wait if the loop may end early.
    """
    return by_platform(cpu=in_steps, accelerator=at_once)
