"""Splitting a batch over a mesh. Each device runs its own pool and talks to no other."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._batch.threads import Worker
from lbfgs_jax._problem.jaxprs import evaluate
from lbfgs_jax._problem.shards import Split, sharding_of, widest_split, with_automatic_axes
from lbfgs_jax._result import Result
from lbfgs_jax._tracing import is_traced


def find_split(mesh: Any, batch: Batch, problem: Any) -> Split | None:
    """The split of the batch's first axis over `mesh`, or else the one that the inputs have."""
    if not batch.shape or not batch.size:
        return None
    for leaf, varies in zip(jax.tree.leaves(problem), batch.varies):
        sharding = sharding_of(leaf)
        if sharding is None or not varies[0]:
            continue
        if len(sharding.spec) and sharding.spec[0]:
            return Split.of(mesh or sharding.mesh, sharding.spec[0])
        # Under `jit`, the layout over automatic axes is the compiler's secret.
        if mesh is None and is_traced(leaf) and not sharding.mesh.explicit_axes:
            return Split(sharding.mesh, sharding.mesh.axis_names)
    return None if mesh is None else Split(mesh, mesh.axis_names)


def solve_on_any_mesh(
    solve: Callable[[Split | None, Any], Result], mesh: Any, batch: Batch, problem: Any
) -> Result:
    """Call `solve(split, problem)`, which may take every mesh axis to be automatic."""
    split = find_split(mesh, batch, problem)
    spread = split or widest_split(problem)
    if spread is None or not spread.axes or not spread.mesh.explicit_axes:
        return solve(split, problem)
    named = lambda *spec: jax.NamedSharding(spread.mesh, jax.P(*spec))
    layout = split.sharding(batch.shape[0]) if split else named()
    if not batch.shape:
        fields: Any = {field.name: layout for field in dataclasses.fields(Result)}
        like_x = jax.tree.map(lambda leaf: named(*jax.typeof(leaf).sharding.spec), problem.x0)
        layout = Result(**fields | {"x": like_x, "grad": like_x})
    inside = lambda problem: solve(split and split.in_context(), problem)
    return with_automatic_axes(inside, layout, problem)


def solve_on_mesh(solve: Callable[..., Any], split: Split, batch: Batch, problem: Any) -> Any:
    """Call `solve(batch, problem, count)` on each device, for its first `count` problems."""
    size = batch.shape[0]
    if split.mesh.explicit_axes:  # as under `vmap`, which keeps the axis from `solve_on_any_mesh`
        inside = lambda problem: solve_on_mesh(solve, split.in_context(), batch, problem)
        return with_automatic_axes(inside, split.sharding(size), problem)
    share = -(-size // split.shards)
    padding = share * split.shards - size
    local = batch.resize(share)
    own, shared = jax.P(split.axes), jax.P()

    def solve_share(*leaves: Any) -> Any:
        rows = jnp.clip(size - share * lax.axis_index(split.axes), 0, share)
        count = (rows * (local.size // share)).astype(jnp.int32)
        return solve(local, structure.unflatten(leaves), count)

    def pad(leaf: Any) -> Any:
        return jnp.concatenate([leaf, jnp.broadcast_to(leaf[:1], (padding, *leaf.shape[1:]))])

    leaves, structure = jax.tree.flatten(problem)
    specs = tuple(own if varies[0] else shared for varies in batch.varies)
    leaves = [pad(leaf) if padding and spec is own else leaf for leaf, spec in zip(leaves, specs)]
    results = jax.shard_map(
        solve_share, mesh=split.mesh, in_specs=specs, out_specs=own, check_vma=False
    )(*leaves)
    return jax.tree.map(lambda rows: rows[:size], results) if padding else results


def call_outside_vmap(jitted: Any, problem: Any) -> Any:
    """A `vmap` hides from `shard_map` the explicit axis that it maps, but only in its thread."""
    mesh = jax.sharding.get_abstract_mesh()

    def trace() -> Any:
        with jax.sharding.use_abstract_mesh(mesh):
            return jitted.trace(problem)

    traced = Worker(trace).result()
    leaves = evaluate(traced.jaxpr, *jax.tree.leaves(problem))
    return jax.tree.structure(traced.out_info).unflatten(leaves)
