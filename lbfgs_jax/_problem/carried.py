"""Splitting `x0` into what the solver moves and what is only carried, and joining them again."""

import dataclasses
import enum
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._checks import warn_caller
from lbfgs_jax._problem.arrays import is_array, name_leaf
from lbfgs_jax._problem.integers import find_wide, refuse
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.leaves import Role, Start, Ties, as_floating, tie
from lbfgs_jax._problem.per_leaf import per_leaf
from lbfgs_jax._problem.snapshot import on_device
from lbfgs_jax._tracing import is_traced

_MOST_RUNS = 16  # of free or fixed entries that are joined as slices; a gather is slower


class Kind(enum.Enum):
    FREE = enum.auto()
    PICKED = enum.auto()  # the solver has its free entries, as a vector
    MASKED = enum.auto()  # its mask is data. The solver has every entry, and some have no effect.
    FIXED = enum.auto()
    OTHER = enum.auto()  # it cannot vary


class Part(NamedTuple):
    """One leaf of `x0`."""

    kind: Kind
    shape: tuple[int, ...] = ()  # in one problem
    static: Any = None  # the leaf if it is no array, or a picked leaf's mask as bytes
    is_number: bool = False  # a Python integer that a result holds as an array

    @property
    def moves(self) -> bool:
        return self.kind in (Kind.FREE, Kind.PICKED, Kind.MASKED)

    @property
    def is_fixed(self) -> np.ndarray:
        """For each entry, flat. A mask that is data counts as false."""
        if self.kind is Kind.PICKED:
            return np.frombuffer(self.static, bool)
        return np.full(math.prod(self.shape), self.kind is Kind.FIXED)

    def pick(self, values: Any) -> Any:
        """The solver's share of an array that broadcasts to the leaf, or to a batch of them."""
        if self.kind is not Kind.PICKED:
            return values
        return flat_entries(values, self.shape)[..., np.flatnonzero(~self.is_fixed)]


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Carried:
    """All of `x0` but the solver's variables, which are a tuple of arrays."""

    values: tuple[Any, ...]  # for each leaf, an array or None
    masks: tuple[Any, ...]
    parts: tuple[Part, ...] = _static()
    structure: Any = _static()
    ties: Ties = _static()
    whole: Layout = _static()  # of the flattened `x` that the caller knows: fixed variables too

    @property
    def variables(self) -> Iterator[tuple[Part, Any, Any]]:
        """The part, value and mask of each leaf of `whole`."""
        rows = zip(self.parts, self.values, self.masks)
        return (row for row in rows if row[0].kind is not Kind.OTHER)

    def batched(self) -> list[bool]:
        """Which of its arrays lead with a batch axis."""
        pairs = zip(self.values + self.masks, self.parts * 2)
        return [array.ndim > len(part.shape) for array, part in pairs if array is not None]

    def join(self, free: Sequence[Any], lead: tuple[int, ...] | None = None) -> Any:
        """The caller's `x`. For a result, `lead` is the shape of its batch."""
        leaves, free = [], list(free)
        for part, value, mask in zip(self.parts, self.values, self.masks):
            if lead is not None and (value is not None or part.is_number):
                value = on_device(part.static if value is None else value)
                value = jnp.broadcast_to(value, lead + part.shape)
            if part.moves:
                leaves.append(_merge(part, free.pop(0), value, mask))
            else:
                leaves.append(part.static if value is None else value)
        return self._build(leaves)

    def spread(self, free: Sequence[Any], lead: tuple[int, ...] = (), fill: Any = 0) -> Any:
        """A tree like `x`, with `fill` for fixed variables and None for what cannot vary."""
        leaves, free, dtypes = list[Any](), list(free), list(self.whole.dtypes)
        for part, mask in zip(self.parts, self.masks):
            if part.kind is Kind.OTHER:
                leaves.append(None)
                continue
            filler = jnp.asarray(fill, dtypes.pop(0))
            filler = filler.reshape(filler.shape + (1,) * (len(lead + part.shape) - filler.ndim))
            filler = jnp.broadcast_to(filler, lead + part.shape)
            leaves.append(_merge(part, free.pop(0), filler, mask) if part.moves else filler)
        return self._build(leaves)

    def pick(self, arrays: Sequence[Any]) -> list[Any]:
        """The solver's share of an array for each leaf of `whole`."""
        return [part.pick(a) for (part, _, _), a in zip(self.variables, arrays) if part.moves]

    def pick_gradient(self, gradient: Any, name: str) -> tuple[Any, ...]:
        """From a tree like `x`, which may hold anything for the leaves that do not move."""
        try:
            leaves = self.structure.flatten_up_to(gradient)
        except ValueError as error:
            raise ValueError(f"`{name}` must have the structure of `x0`: {error}") from None
        firsts = jax.tree.leaves(self._build(list(range(len(leaves)))))
        picked = []
        for place, (part, mask) in enumerate(zip(self.parts, self.masks)):
            if not part.moves:
                continue
            if leaves[place] is None or np.shape(leaves[place]) != part.shape:
                raise ValueError(f"`{name}` must have the shapes of `x0`, got {leaves[place]!r}.")
            total = sum(leaf for leaf, first in zip(leaves, firsts) if first == place)
            picked.append(part.pick(total) if mask is None else _masked(mask, 0, total))
        return tuple(picked)

    def _build(self, leaves: list[Any]) -> Any:
        if not self.ties:
            return self.structure.unflatten(leaves)
        blank = object()  # None would shift the places that the ties count
        tied = tie(self.structure.unflatten(blank if a is None else a for a in leaves), self.ties)
        if not any(leaf is blank for leaf in jax.tree.leaves(tied)):
            return tied
        return jax.tree.map(lambda leaf: None if leaf is blank else leaf, tied)


class Split(NamedTuple):
    free: Any  # `x0` itself, as floats, if nothing is carried
    carried: Carried | None
    layout: Layout  # of `free`, for one problem

    def batched(self) -> list[bool]:
        pairs = zip(jax.tree.leaves(self.free), self.layout.shapes)
        return [leaf.ndim > len(shape) for leaf, shape in pairs]


def split_start(
    start: Start, fixed: Any = None, batched: Sequence[bool] = (), size: int | None = None
) -> Split:
    """`batched` marks the leaves that lead with a batch axis of `size`."""
    named, structure = jax.tree.flatten_with_path(start.tree)
    leaves, roles = [leaf for _, leaf in named], start.roles
    shapes = [getattr(leaf, "shape", ()) for leaf in leaves]
    shapes = [shape[own:] for shape, own in zip(shapes, batched or [False] * len(leaves))]
    floats = {
        place: as_floating(leaves[place])
        for place, role in enumerate(roles)
        if role in (Role.VARIABLE, Role.FIELD)
    }
    described = {at: jax.ShapeDtypeStruct(shapes[at], a.dtype) for at, a in floats.items()}
    whole = Layout.of(structure.unflatten(map(described.get, range(len(leaves)))), start.name)
    masks = dict(zip(floats, _read_masks(fixed, whole, size)))
    kinds = {place: _find_kind(mask, shapes[place]) for place, mask in masks.items()}
    if all(kind is Kind.FIXED or not math.prod(shapes[at]) for at, kind in kinds.items()):
        kinds[min(kinds, key=lambda at: math.prod(shapes[at]) or math.inf)] = Kind.MASKED
    for place, kind in kinds.items():
        if roles[place] is Role.FIELD and kind is not Kind.FIXED and _is_integer(leaves[place]):
            warn_caller(
                f"`{name_leaf(start.name, named[place][0])}` is an integer in a module, and is "
                "optimised as a float. To keep it as it is, name it in `fixed`."
            )
    for (path, leaf), role in zip(named, roles):
        if role is Role.UNDECLARED and jnp.issubdtype(leaf.dtype, jnp.inexact):
            warn_caller(
                f"`{name_leaf(start.name, path)}` is not an `nnx.Param`, so it stays as it is. To "
                "optimise it, make it one. To keep it without this warning, give it a subclass of "
                "`nnx.Variable`, such as `nnx.BatchStat`."
            )
    if len(floats) == len(leaves) and all(kind is Kind.FREE for kind in kinds.values()):
        return Split(structure.unflatten(floats.values()), None, whole)

    rows, free = [], []
    for place, (leaf, role, shape) in enumerate(zip(leaves, roles, shapes)):
        kind, mask = kinds.get(place, Kind.OTHER), masks.get(place)
        rows.append(_carry(kind, leaf, role, shape, mask))
        part, value, mask = rows[-1]
        held = np.asarray(leaf) if part.is_number else value  # a result has it as it is
        refuse(find_wide(held, name_leaf(start.name, named[place][0])))
        if part.moves:
            own = part.pick(floats[place])
            free.append((own if mask is None else _masked(mask, 0, own), part))
    parts, values, data_masks = zip(*rows)
    one = tuple(
        jax.ShapeDtypeStruct(a.shape[-1:] if part.kind is Kind.PICKED else part.shape, a.dtype)
        for a, part in free
    )
    carried = Carried(values, data_masks, parts, structure, start.ties, whole)
    return Split(tuple(array for array, _ in free), carried, Layout.of(one))


def of_free(fun: Any, has_gradient: bool = False) -> Callable[..., Any]:
    """`fun` as a function of the solver's variables, with a `Carried` after its own arguments."""
    if not callable(fun):  # the error is for whoever traces it
        return fun

    def call(free: Any, *args: Any) -> Any:
        output = fun(args[-1].join(free), *args[:-1])
        if has_gradient and isinstance(output, tuple | list) and len(output) == 2:
            return output[0], args[-1].pick_gradient(output[1], "fun's gradient")
        return output

    return call


def read_free(layout: Layout, carried: Carried | None, vector: Any, name: str) -> Any:
    """The solver's share of a gradient, or of another vector like `x`."""
    if carried and jax.tree_util.treedef_is_leaf(carried.structure):
        vector = carried.whole.read_like(vector, name)
    return layout.read_like(carried.pick_gradient(vector, name) if carried else vector, name)


def flat_entries(values: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast to a leaf of `shape`, and flattened but for a batch axis."""
    lead = np.shape(values)[: max(np.ndim(values) - len(shape), 0)]
    xp = jnp if isinstance(values, jax.Array) else np
    return xp.broadcast_to(values, lead + shape).reshape((*lead, math.prod(shape)))


def _read_masks(fixed: Any, whole: Layout, size: int | None) -> list[Any]:
    if fixed is None:
        return [np.False_] * len(whole.shapes)
    masks = per_leaf(fixed, False, whole, size, "fixed")
    for mask in masks:
        if mask.dtype != bool:
            raise TypeError(f"`fixed` must hold True or False, got {mask!r}.")
    return masks


def _find_kind(mask: Any, shape: tuple[int, ...]) -> Kind:
    if is_traced(mask) or mask.ndim > len(shape):
        return Kind.MASKED
    mask = np.asarray(mask)
    return Kind.FREE if not mask.any() else Kind.FIXED if mask.all() else Kind.PICKED


def _is_integer(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.integer) if is_array(leaf) else isinstance(leaf, int)


def _carry(kind: Kind, leaf: Any, role: Role, shape: Any, mask: Any) -> tuple[Part, Any, Any]:
    """A leaf's part, and its value and mask if they are data."""
    if kind is Kind.FREE or role is Role.TWIN:
        return Part(kind, shape), None, None
    if kind is Kind.PICKED:
        known = np.broadcast_to(np.asarray(mask), shape).tobytes()
        return Part(kind, shape, known), as_floating(leaf), None
    if kind is Kind.MASKED:
        mask = flat_entries(mask, shape)
        return Part(kind, shape), as_floating(leaf), mask.reshape(mask.shape[:-1] + shape)
    if is_array(leaf):
        return Part(kind, shape), leaf, None
    if role is Role.VARIABLE and not isinstance(leaf, int):
        return Part(kind, shape), as_floating(leaf), None
    # Python may branch on an integer, or on a module's own number.
    return Part(kind, shape, leaf, is_number=role is Role.VARIABLE), None, None


def _masked(mask: Any, if_fixed: Any, otherwise: Any) -> Any:
    is_on_host = not any(isinstance(a, jax.Array) for a in (mask, if_fixed, otherwise))
    xp: Any = np if is_on_host else jnp
    shape = np.broadcast_shapes(np.shape(mask), np.shape(otherwise))
    return xp.where(xp.broadcast_to(mask, shape), if_fixed, xp.broadcast_to(otherwise, shape))


def _merge(part: Part, free: Any, value: Any, mask: Any) -> Any:
    if part.kind is not Kind.PICKED:
        return free if mask is None else _masked(mask, value, free)
    is_fixed, value = part.is_fixed, flat_entries(value, part.shape)
    ranks, edges = np.cumsum(~is_fixed) - 1, np.flatnonzero(np.diff(is_fixed)) + 1
    if len(edges) >= _MOST_RUNS:
        flat = _masked(is_fixed, value, free[..., np.maximum(ranks, 0)])
    else:
        runs = [
            value[..., a:b] if is_fixed[a] else free[..., ranks[a] : ranks[a] + b - a]
            for a, b in zip([0, *edges], [*edges, is_fixed.size])
        ]
        flat = jnp.concatenate(runs, axis=-1)
    return flat.reshape(flat.shape[:-1] + part.shape)
