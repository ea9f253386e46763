"""Choosing between a CPU's form of a computation and an accelerator's."""

from collections.abc import Callable
from typing import Any

from jax import lax


def by_platform(*operands: Any, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    """Both are traced, and one is compiled."""
    return lax.platform_dependent(*operands, cpu=cpu, default=accelerator)
