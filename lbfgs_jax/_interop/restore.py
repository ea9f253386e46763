"""`restore`: a stored state of any release, as today's.

The releases differ only in which leaves of `x0` they moved: see `_problem/earlier.py`.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._interop.optax_direction import ScaleByState
from lbfgs_jax._interop.optax_step import OptaxState
from lbfgs_jax._interop.stored import Misfit, Slot, Stored
from lbfgs_jax._methods.lbfgsb import LBFGSB
from lbfgs_jax._problem.carried import Carried, Kind, Split
from lbfgs_jax._problem.earlier import earlier_splits
from lbfgs_jax._solver.choice import choose_method
from lbfgs_jax._solver.solver import Carrying
from lbfgs_jax._solver.state import FORMAT, State

_VECTORS = 1, 3, 4  # among a solver's leaves: `here.x`, `here.grad` and `trial`
_BEFORE_METHOD = 17  # leaves of a solver's state


def restore(template: Any, leaves: Any) -> Any:
    """Open the state of a `Solver`, `as_optax` or `scale_by` that any release stored.

    Args:
        template: A fresh state of the same solver, or any pytree that holds such states.
        leaves: What was stored: its arrays in order, an open `.npz` of them, or the nested
            dictionaries that Orbax restores when it is given no target.

    Raises:
        ValueError: It names the first leaf that does not fit.

    Example:
        >>> from lbfgs_jax import Solver
        >>> solver, fun = Solver("lbfgs"), lambda x: (x**4).sum()
        >>> leaves = jax.tree.leaves(solver.step(fun, solver.init([1.0, 2.0])))
        >>> int(solver.result(restore(solver.init([0.0, 0.0]), leaves)).nit)
        1
    """
    is_state = lambda node: isinstance(node, State | Carrying | OptaxState | ScaleByState)
    nodes, structure = jax.tree.flatten_with_path(template, is_state)
    if not any(is_state(node) for _, node in nodes):
        raise TypeError("`template` must hold a state from `init` of a solver or a transformation.")
    stored = Stored(leaves)
    restored = structure.unflatten([_restore(node, path, stored) for path, node in nodes])
    if (count := len(stored.arrays)) > stored.used:
        raise Misfit(stored.used, f"leaf {stored.used} of the {count} stored has no place in it")
    return restored


def _restore(node: Any, path: tuple[Any, ...], stored: Stored) -> Any:
    misfits, start = [], stored.used
    for form in _list_forms(node, stored):
        try:
            state = stored.take(form, path)
        except Misfit as misfit:
            misfits.append(misfit)
            continue
        if isinstance(node, State | Carrying) and np.any(_own(state).format != FORMAT):
            raise Misfit(start, f"leaf {start}, `format`, is {_own(state).format}, not {FORMAT}")
        return _narrow(state, node) if isinstance(node, Carrying) and form is not node else state
    raise max(misfits, key=lambda misfit: misfit.place) from None


def _own(state: State | Carrying) -> State:
    return state.state if isinstance(state, Carrying) else state


def _list_forms(node: Any, stored: Stored) -> Iterator[Any]:
    """Today's, then those that an earlier release would have given the same `x0`."""
    yield node
    if isinstance(node, Carrying):
        own, lead = node.state, node.state.status.shape
        for _, carried, layout in earlier_splits(_split_of(node)):
            x: Any = Slot((*lead, layout.size), layout.dtype)
            carried = jax.tree.map(lambda a: Slot(lead + a.shape, a.dtype), carried)  # noqa: B023
            for method in _list_memories(own.method, own.trial, layout.size, "init"):
                here = own.here._replace(x=x, grad=x)
                state = dataclasses.replace(own, here=here, trial=x, method=method, layout=layout)
                yield Carrying(state, carried) if carried else state
    elif isinstance(node, OptaxState | ScaleByState):
        # These do not show which leaves are carried, so the first update checks the size.
        x = node.solver[1] if isinstance(node, OptaxState) else node.last_params
        sizes = {array.shape[-1] for array in stored.arrays if array.ndim == x.ndim}
        for size in sorted(size for size in sizes if size > x.shape[-1]):
            yield from _list_optax_forms(node, x, Slot((*x.shape[:-1], size), x.dtype))


def _list_optax_forms(node: OptaxState | ScaleByState, x: Any, wide: Any) -> Iterator[Any]:
    if isinstance(node, ScaleByState):
        for memory in _list_memories(node.memory, x, wide.shape[-1], "empty_memory"):
            memory = tuple(jax.tree.leaves(memory))
            yield node._replace(last_params=wide, last_updates=wide, memory=memory)
        return
    grad = jax.tree.map(lambda leaf: Slot(leaf.shape, None), node.grad)
    first = [wide if at in _VECTORS else a for at, a in enumerate(node.solver[:_BEFORE_METHOD])]
    for method in _list_memories(node.solver[_BEFORE_METHOD:], x, wide.shape[-1], "init"):
        yield node._replace(grad=grad, solver=(*first, *jax.tree.leaves(method)))


def _list_memories(memory: Any, x: Any, size: int, maker: str) -> Iterator[Any]:
    """What a method's state for `x` may be for `size` variables."""
    lead, (own,) = x.shape[:-1], x.shape[-1:]
    yield jax.tree.map(lambda leaf: Slot(leaf.shape, leaf.dtype, (own, size - own)), memory)

    def describe(choose: Any, size: int) -> Any:
        make = lambda x: getattr(choose(size), maker)(x, FeasibleSet(*[x] * 2 * (maker == "init")))
        shapes = jax.eval_shape(make, jax.ShapeDtypeStruct((size,), x.dtype))
        return jax.tree.map(lambda leaf: Slot(lead + leaf.shape, leaf.dtype), shapes)

    # The leaves of these depend on the size in more than their lengths.
    shapes = lambda tree: [leaf.shape for leaf in jax.tree.leaves(tree)]
    depths = {shape[-2] // 2 for shape in shapes(memory) if len(shape) == len(lead) + 2}
    boxes = [lambda _, depth=depth: LBFGSB(depth) for depth in depths if 0 < depth < 2**13]
    for choose in (functools.partial(choose_method, "auto"), *boxes):
        if shapes(describe(choose, own)) == shapes(memory):
            yield describe(choose, size)


def _split_of(template: Carrying) -> Split:
    """For one problem, with zeros for its numbers."""
    lead, layout = template.state.status.ndim, template.state.layout
    zeros = lambda tree, lead: jax.tree.map(lambda a: jnp.zeros(a.shape[lead:], a.dtype), tree)
    return Split(zeros(layout.describe(), 0), zeros(template.carried, lead), layout)


def _narrow(old: State | Carrying, template: Carrying) -> State | Carrying:
    """Carry the leaves that are now carried, if the run never felt them; else they stay free."""
    own, fresh, carried = _own(old), template.state, template.carried
    if jax.tree.structure(own.method) != jax.tree.structure(fresh.method):
        return old
    before: Carried | None = old.carried if isinstance(old, Carrying) else None
    places = [at for at in range(len(carried.parts)) if not before or before.parts[at].moves]
    is_kept = np.repeat([carried.parts[at].moves for at in places], own.layout.sizes)
    is_felt = (own.here.grad != 0) | (own.trial != own.here.x)
    if is_felt[..., ~is_kept].any():
        return old

    values = list(before.values if before else carried.values)
    for at, flat in zip(places, own.layout.split(own.here.x)):
        part, like = carried.parts[at], carried.values[at]
        if part.kind is Kind.OTHER and like is not None:
            if flat.shape[-1] != math.prod(part.shape) or (flat.astype(like.dtype) != flat).any():
                return old
            values[at] = flat.astype(like.dtype).reshape(like.shape)
    leaves = [_cut(a, like, is_kept) for a, like in zip(*map(jax.tree.leaves, (own, fresh)))]
    if any(leaf is None for leaf in leaves):
        return old
    masks = before.masks if before else carried.masks
    carried = dataclasses.replace(carried, values=tuple(values), masks=masks)
    return Carrying(jax.tree.structure(fresh).unflatten(leaves), carried)


def _cut(leaf: Any, like: Any, is_kept: np.ndarray) -> Any:
    """Without the other variables; None if it ties them to those that are kept."""
    axes = [axis for axis, length in enumerate(like.shape) if leaf.shape[axis] != length]
    if any(leaf.shape[axis] != is_kept.size for axis in axes):
        return None
    for axis in axes:
        rest = jnp.compress(~is_kept, leaf, axis)
        if any(jnp.compress(is_kept, rest, other).any() for other in axes if other > axis):
            return None
        leaf = jnp.compress(is_kept, leaf, axis)
    return leaf
