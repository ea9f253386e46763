"""Choosing between a CPU's form of a computation and an accelerator's."""

from collections.abc import Callable
from typing import Any

from jax import lax


def by_platform(*operands: Any, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    """Both are traced, and one is compiled."""
    return lax.platform_dependent(*operands, cpu=cpu, default=accelerator)


def either_form(*, in_steps: Callable[[], Any], at_once: Callable[[], Any]) -> Any:
    """One result, by a loop that does the least arithmetic, or by a few wide operations.

    A CPU keeps such a loop in one kernel, which a library call would break. An accelerator pays
    several launches for each pass, and a wait if the loop may end early.
    """
    return by_platform(cpu=in_steps, accelerator=at_once)
