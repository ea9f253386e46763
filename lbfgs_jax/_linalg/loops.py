"""Loops and branches that stay cheap under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg.packing import Packing
from lbfgs_jax._linalg.platform import by_platform, either_form
from lbfgs_jax._tracing import Tree, select


def rarely(
    is_due: Array,
    update: Callable[[Tree, Any], Tree],
    carried: Tree,
    read: Any,
    is_cheap: bool = False,
) -> Tree:
    """`update(carried, read)` if `is_due`, else `carried`. `update` may close over no array.

    `lax.cond` would copy `carried` when it skips, and under `vmap` would never skip. In a batch on
    an accelerator, skipping an update that `is_cheap` would take more launches than making it.
    """
    if is_cheap:
        return _if_due(is_due, update, carried, read, is_cheap)
    update, kept, seen = jax.jit(update), Packing(carried), Packing(read)

    def packed() -> Tree:
        on_tables = lambda old, read: kept.pack(update(kept.unpack(old), seen.unpack(read)))
        return kept.unpack(_if_due(is_due, on_tables, kept.pack(carried), seen.pack(read), False))

    return by_platform(
        cpu=lambda: _if_due(is_due, update, carried, read, False), accelerator=packed
    )


def _if_due(is_due: Array, update: Any, carried: Tree, read: Any, is_cheap: bool) -> Tree:
    @jax.custom_batching.custom_vmap
    def branch(is_due: Array, carried: Tree, read: Any) -> Tree:
        once = lambda pair: (jnp.asarray(False), update(pair[1], read))
        return lax.while_loop(lambda pair: pair[0], once, (is_due, carried))[1]

    @branch.def_vmap
    def branch_together(size: int, batched: Any, *operands: Any) -> Any:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        over_lanes = lambda function: jax.vmap(function, axes, axis_size=size)(*operands)
        some = lambda: over_lanes(lambda due, old, read: select(due, update(old, read), old))
        none = lambda: over_lanes(lambda _, old, __: old)
        if_any = lambda: lax.cond(jnp.any(operands[0]), some, none)
        new = by_platform(cpu=if_any, accelerator=some) if is_cheap else if_any()
        return new, jax.tree.map(lambda _: True, new)

    return branch(is_due, carried, read)


def while_packed(
    passes: int, goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], start: Tree
) -> Tree:
    """`lax.while_loop`, for many passes over many small arrays.

    A GPU waits once in so many `passes`.
    """
    step, packing = jax.jit(step), Packing(start)  # so that it is traced once

    def packed() -> Tree:
        test = lambda carry: goes_on(packing.unpack(carry))
        once = lambda _, old: select(test(old), packing.pack(step(packing.unpack(old))), old)
        several = lambda carry: lax.fori_loop(0, passes, once, carry)
        return packing.unpack(lax.while_loop(test, several, packing.pack(start)))

    return by_platform(cpu=lambda: lax.while_loop(goes_on, step, start), accelerator=packed)


def while_usually(
    passes: int, goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], start: Tree
) -> Tree:
    """`lax.while_loop`, for a loop that usually takes `passes`. Only more make a GPU wait."""
    finish = lambda carry: lax.while_loop(goes_on, step, carry)
    masked = lambda _, carry: select(goes_on(carry), step(carry), carry)
    at_once = lambda: finish(lax.fori_loop(0, passes, masked, start))
    return either_form(in_steps=lambda: finish(start), at_once=at_once)


def while_at_most(
    passes: int, goes_on: Callable[[Tree], Any], step: Callable[[Tree], Tree], start: Tree
) -> Tree:
    """`lax.while_loop`, but an accelerator makes just these `passes`, and so never waits."""
    masked = lambda _, carry: select(goes_on(carry), step(carry), carry)
    packing = Packing(start)

    def at_once() -> Tree:
        once = lambda done, carry: packing.pack(masked(done, packing.unpack(carry)))
        return packing.unpack(lax.fori_loop(0, passes, once, packing.pack(start)))

    return either_form(in_steps=lambda: lax.while_loop(goes_on, step, start), at_once=at_once)


def while_rarely(
    passes: int, goes_on: Any, step: Callable[[Tree, Any], Tree], start: Tree, read: Any
) -> Tree:
    """`while_at_most`, for a loop that seldom runs at all. `step` is as in `rarely`."""
    in_steps = lambda: lax.while_loop(goes_on, lambda carry: step(carry, read), start)

    def written_out(start: Tree, read: Any) -> Tree:
        masked = lambda _, carry: select(goes_on(carry), step(carry, read), carry)
        return lax.fori_loop(0, passes, masked, start, unroll=True)

    at_once = lambda: rarely(goes_on(start), written_out, start, read)
    return either_form(in_steps=in_steps, at_once=at_once)
