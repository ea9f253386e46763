"""Reading `x0`: which of its leaves can vary. Equinox and Flax are used only if already loaded."""

import enum
import itertools
import numbers
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._problem.arrays import is_array, is_list_of_numbers, name_leaf, read_array

Ties = tuple[int, ...]  # for each NNX variable or other leaf, the first place of the same object


class Role(enum.Enum):
    VARIABLE = enum.auto()
    FIELD = enum.auto()  # a variable in a module, which may have been meant as a setting
    STATE = enum.auto()  # an array that cannot vary
    UNDECLARED = enum.auto()  # likewise, in an NNX module that does not say what it is for
    STATIC = enum.auto()  # anything else that cannot
    TWIN = enum.auto()  # of an NNX variable that came earlier


class Start(NamedTuple):
    tree: Any  # `x0` with its tables as arrays. Integers and Python numbers are still as they came.
    roles: tuple[Role, ...]
    ties: Ties
    name: str


def read_start(x0: Any, name: str = "x0", is_state_plain: bool = False) -> Start:
    """It touches no device. With `is_state_plain`, an `nnx.State` is read as any pytree is."""
    if is_list_of_numbers(x0):
        try:
            x0 = np.asarray(x0)
        except ValueError as error:
            raise ValueError(f"`{name}` is a nested list with rows of unequal length.") from error
    named, structure = jax.tree.flatten_with_path(x0)
    leaves, roles, ties = [], [], find_ties(x0)
    for (path, leaf), role in zip(named, _find_places(x0, ties, is_state_plain)):
        if hasattr(type(leaf), "__array__"):
            leaf = leaf if isinstance(leaf, str) else _read_leaf(leaf, name_leaf(name, path))
        leaves.append(leaf)
        roles.append(_find_role(leaf, role, len(named) == 1, name_leaf(name, path)))
    # Where nothing else could vary, the caller must mean the other numbers, or else the booleans.
    for kind in (jnp.number, jnp.bool_):
        if not any(role in (Role.VARIABLE, Role.FIELD) for role in roles):
            is_meant = lambda leaf: _is_of(leaf, kind) and not _is_key(leaf, False)  # noqa: B023
            roles = [
                Role.VARIABLE if role is not Role.TWIN and is_meant(leaf) else role
                for leaf, role in zip(leaves, roles)
            ]
    return Start(structure.unflatten(leaves), tuple(roles), ties, name)


def as_floating(leaf: Any) -> Any:
    leaf = leaf if is_array(leaf) else read_array(leaf, "x0")
    inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype if inexact else float)
    return leaf if leaf.dtype == dtype else leaf.astype(dtype)


def find_ties(tree: Any) -> Ties:
    """Two layers may share one NNX variable, which a pytree would hold twice. Empty if none do."""
    kind, first = _loaded("flax.nnx", "Variable"), dict[int, int]()
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, kind)) if kind else []
    ties = [first.setdefault(id(a), i) if isinstance(a, kind) else i for i, a in enumerate(nodes)]
    return () if ties == list(range(len(ties))) else tuple(ties)


def tie(tree: Any, ties: Ties) -> Any:
    if not ties:
        return tree
    kind = _loaded("flax.nnx", "Variable")
    nodes, structure = jax.tree.flatten(tree, lambda node: isinstance(node, kind))
    return structure.unflatten(nodes[first] for first in ties)


def map_arrays(function: Callable[[list[Any]], Any], tree: Any) -> Any:
    """The tree with its list of arrays replaced. Its other leaves and its ties stay."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = iter(function([leaf for leaf in leaves if is_array(leaf)]))
    mapped = structure.unflatten(next(arrays) if is_array(leaf) else leaf for leaf in leaves)
    return tie(mapped, find_ties(tree))


def _loaded(module: str, name: str) -> Any:
    """A class for `isinstance`, or none if nobody has imported its library."""
    return getattr(sys.modules.get(module), name, ())


def _read_leaf(leaf: Any, label: str) -> Any:
    leaf = read_array(leaf, label)
    return as_floating(leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf


def _find_places(x0: Any, ties: Ties, is_state_plain: bool) -> list[Role]:
    """The role that a number would have in the place of each leaf."""
    variable, param, graph = (_loaded("flax.nnx", kind) for kind in ("Variable", "Param", "Module"))
    graph = graph if is_state_plain else (graph, _loaded("flax.nnx", "State"))
    containers = variable, graph, _loaded("equinox", "Module")
    roles: list[Role] = []
    count = itertools.count()

    def add(tree: Any, role: Role) -> None:
        stops = lambda node: node is not tree and isinstance(node, containers)
        if isinstance(tree, graph):
            role = Role.STATE
        elif isinstance(tree, containers[2]) and role is Role.VARIABLE:
            role = Role.FIELD
        for node in [tree] if isinstance(tree, variable) else jax.tree.leaves(tree, stops):
            if node is not tree and isinstance(node, containers[1:]):
                add(node, role)
                continue
            place, own = next(count), role
            if ties and ties[place] != place:
                own = Role.TWIN
            elif isinstance(node, param) and role is Role.STATE:
                own = Role.FIELD
            elif role is Role.STATE and (type(node) is variable or not isinstance(node, variable)):
                own = Role.UNDECLARED
            roles.extend([own] * len(jax.tree.leaves(node)))

    add(x0, Role.VARIABLE)
    return roles


def _is_of(leaf: Any, kind: Any) -> bool:
    is_known = is_array(leaf) or isinstance(leaf, bool)
    return is_known and jnp.issubdtype(getattr(leaf, "dtype", bool), kind)


def _is_key(leaf: Any, is_alone: bool) -> bool:
    dtype = getattr(leaf, "dtype", np.dtype(bool))
    is_raw = dtype == np.uint32 and leaf.shape[-1:] == (2,) and not is_alone  # as `PRNGKey` makes
    return is_raw or jnp.issubdtype(dtype, jax.dtypes.prng_key)


def _find_role(leaf: Any, place: Role, is_alone: bool, label: str) -> Role:
    if isinstance(leaf, _loaded("flax.nnx", "Module")):
        raise TypeError(f"`{label}` is an NNX module that is no pytree. Pass `nnx.state` of it.")
    if place is Role.TWIN:
        return place
    if is_array(leaf):
        return Role.STATE if _is_key(leaf, is_alone) or leaf.dtype == bool else place
    if isinstance(leaf, numbers.Number) and not isinstance(leaf, bool):
        return Role.STATIC if place in (Role.STATE, Role.UNDECLARED) else place
    is_setting = callable(leaf) or isinstance(leaf, str | bytes | bool)
    if is_alone or not (is_setting or place is not Role.VARIABLE):
        raise TypeError(f"`{label}` must hold numbers or arrays, got {leaf!r}.")
    return Role.STATIC
