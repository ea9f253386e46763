"""Ways to write scalar logic that XLA compiles sooner and runs faster.

It makes a kernel for each output, and repeats in each kernel the cheap operations that lead to it.
"""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax


def decided(*flags: Array) -> tuple[Array, ...]:
    """The same flags, worked out once: XLA never repeats a square root."""
    code = sum(flag.astype(jnp.float32) * 2**place for place, flag in enumerate(flags))
    whole = lax.sqrt(code * code + 0.125).astype(jnp.int32)
    return tuple(whole & (1 << place) != 0 for place in range(len(flags)))


@dataclasses.dataclass(frozen=True)
class Record:
    """Named numbers in one vector, which one kernel updates. A subclass annotates the names."""

    vector: Array
    _names: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        cls._names = tuple(cls.__annotations__)
        for place, name in enumerate(cls._names):
            entry = lambda self, place=place: lax.index_in_dim(self.vector, place, keepdims=False)
            setattr(cls, name, property(entry))
        jax.tree_util.register_dataclass(cls, ["vector"], [])

    @classmethod
    def of(cls, dtype: Any, **numbers: float) -> Self:
        """Zero where no number is given."""
        return cls(jnp.asarray([numbers.get(name, 0) for name in cls._names], dtype))

    def replace(self, **numbers: Any) -> Self:
        entries = {name: getattr(self, name) for name in self._names if name not in numbers}
        entries |= {name: jnp.asarray(new, self.vector.dtype) for name, new in numbers.items()}
        return type(self)(jnp.stack([entries[name] for name in self._names]))
