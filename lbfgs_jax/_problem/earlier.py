"""How earlier releases split `x0`. They moved some leaves that are now carried.

| Release | Moved |
|---|---|
| d0faefe | every leaf, as floats |
| b47aaad | what is moved now, and every number in an `nnx.State` |
"""

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from lbfgs_jax._problem.arrays import is_array
from lbfgs_jax._problem.carried import Carried, Kind, Part, Split
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.leaves import Role, as_floating, read_start


def earlier_splits(split: Split) -> Iterator[Split]:
    """Those that differ from `split`, the latest first."""
    if (carried := split.carried) is None:
        return
    x = carried.join(split.free)
    leaves, kinds = carried.structure.flatten_up_to(x), [part.kind for part in carried.parts]
    roles = read_start(x, is_state_plain=True).roles
    moved = [role in (Role.VARIABLE, Role.FIELD) for role in roles]
    if added := [at for at, kind in enumerate(kinds) if kind is Kind.OTHER and moved[at]]:
        yield _widen(split.free, carried, {at: as_floating(leaves[at]) for at in added})
    if set(kinds) == {Kind.FREE, Kind.OTHER} and all(map(_is_numeric, leaves)):
        free = carried.structure.unflatten(map(as_floating, leaves))
        yield Split(free, None, Layout.of(free))


def _is_numeric(leaf: Any) -> bool:
    if is_array(leaf):
        return not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return isinstance(leaf, numbers.Number)


def _widen(free: Any, carried: Carried, added: dict[int, Any]) -> Split:
    """The split in which the leaves at these places are free too."""
    own, described = iter(free), iter(jax.tree.leaves(carried.whole.describe()))
    parts, values, wider, whole = list(carried.parts), list(carried.values), [], []
    for at, part in enumerate(carried.parts):
        if at in added:
            parts[at], values[at] = Part(Kind.FREE, part.shape), None
        if parts[at].moves:
            wider.append(added[at] if at in added else next(own))
        whole.append(added.get(at) if part.kind is Kind.OTHER else next(described))
    if all(part.kind is Kind.FREE for part in parts):
        tree = carried.structure.unflatten(wider)
        return Split(tree, None, Layout.of(tree))
    layout = Layout.of(carried.structure.unflatten(whole))
    carried = dataclasses.replace(carried, parts=tuple(parts), values=tuple(values), whole=layout)
    return Split(tuple(wider), carried, Layout.of(tuple(wider)))
