"""Our results and states, made known to `jax.export`. The names here are a stored format."""

import json
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax

from lbfgs_jax._interop.optax_direction import ScaleByState
from lbfgs_jax._interop.optax_step import OptaxState
from lbfgs_jax._problem.carried import Carried, Kind, Part
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._result import History, Multipliers, Result
from lbfgs_jax._solver.solver import Carrying
from lbfgs_jax._solver.stall import Watch
from lbfgs_jax._solver.state import State

# A method's state is made of the named tuples in these.
_PACKAGES = tuple(
    f"lbfgs_jax._{name}." for name in ("methods", "globalisation", "matrices", "constraints")
)


def register() -> None:
    """Call it once, when every method has been imported."""
    kinds = History, Multipliers, Watch, Carrying, OptaxState, ScaleByState
    for kind, name in [*((kind, kind.__name__) for kind in kinds), *_find_memories()]:
        jax.export.register_namedtuple_serialization(kind, serialized_name=f"lbfgs_jax.{name}")
    _register(Result, lambda _: b"", lambda _: ())
    _register(State, lambda static: _write_layout(*static), lambda text: (_read_layout(text),))
    _register(Carried, _write_carried, _read_carried)


def _find_memories() -> Iterator[tuple[Any, str]]:
    for name in [name for name in sys.modules if name.startswith(_PACKAGES)]:
        for kind in vars(sys.modules[name]).values():
            if isinstance(kind, type) and hasattr(kind, "_fields") and kind.__module__ == name:
                yield kind, f"{name.rpartition('.')[2]}.{kind.__name__}"


def _register(kind: type, write: Callable[[Any], bytes], read: Callable[[Any], Any]) -> None:
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"lbfgs_jax.{kind.__name__}",
        serialize_auxdata=write,
        deserialize_auxdata=read,
    )


def _write_layout(layout: Layout) -> bytes:
    """As the argument of an empty function, so that JAX writes the caller's own node types."""
    empty = jax.export.export(jax.jit(lambda _: None), platforms=["cpu"])
    return bytes(empty(layout.describe()).serialize())


def _read_layout(text: Any) -> Layout:
    empty = jax.export.deserialize(bytearray(text))
    return Layout.of(empty.in_tree.unflatten(empty.in_avals)[0][0])


def _write_carried(static: Any) -> bytes:
    parts, structure, ties, whole = static
    rows = []
    for kind, shape, value, is_number in parts:
        if not isinstance(value, bytes | str | int | float | None):
            raise TypeError(f"`x0` holds {value!r}, which cannot be serialised. Close over it.")
        plain = value.hex() if isinstance(value, bytes) else value
        rows.append([kind.name, shape, plain, isinstance(value, bytes), is_number])
    scalars = Layout(structure, ((),) * len(parts), (whole.dtype,) * len(parts))
    return json.dumps([rows, ties, *(_write_layout(a).hex() for a in (scalars, whole))]).encode()


def _read_carried(text: Any) -> tuple[Any, ...]:
    rows, ties, *layouts = json.loads(bytes(text))
    scalars, whole = (_read_layout(bytes.fromhex(layout)) for layout in layouts)
    parts = tuple(
        Part(Kind[kind], tuple(shape), bytes.fromhex(value) if is_bytes else value, is_number)
        for kind, shape, value, is_bytes, is_number in rows
    )
    return parts, scalars.tree, tuple(ties), whole
