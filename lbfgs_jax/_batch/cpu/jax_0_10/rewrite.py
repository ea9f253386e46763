"""Rewriting a CPU kernel's loops, so that JAX 0.10 compiles them to vector instructions.

Left alone, it gives each sum a loop of its own, which computes the terms afresh and often adds them
one by one. It also takes float64 logarithms one at a time, and has a slow exponential.
The rewritten program differs from the original only in rounding.
"""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lbfgs_jax._batch.cpu.jax_0_10 import elementary
from lbfgs_jax._problem import jaxprs

_SHORTEST = 8  # a loop over fewer entries is unrolled, and never vectorised
_UNROLLED_ROWS = range(9, 21)  # the lengths at which LLVM unrolls the rows of a matrix update
_FLOATS = "float32", "float64"
_ELEMENTARY = {"exp": elementary.exp, "log": elementary.log, "log1p": elementary.log1p}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_LOOP_BODIES = {"while": "body_jaxpr", "scan": "jaxpr"}


def vectorise(closed: Any) -> Any:
    """A closed jaxpr to run on a CPU, and never to differentiate. It must have no effects."""
    eqns: list[Any] = []
    outputs = _splice(jaxprs.body(closed), jaxprs.inputs(closed), eqns)
    eqns = _keep_rows_as_loops(_merge_reductions(_drop_unused(eqns, outputs)), outputs)
    return jaxprs.with_equations(closed, eqns, outputs)


def _splice(jaxpr: Any, inputs: Sequence[Any], eqns: list[Any]) -> list[Any]:
    """Append a jaxpr's equations to `eqns`, with its calls opened. Returns its outputs."""
    names = dict(zip(jaxprs.inputs(jaxpr), inputs, strict=True))
    rename = lambda atoms: [a if jaxprs.is_literal(a) else names[a] for a in atoms]
    for eqn in jaxpr.eqns:
        body, operands = _find_body(eqn)
        if body is None or jaxprs.constants(body):
            outputs = [jaxprs.new_variable(var.aval) for var in eqn.outvars]
            params = _with_bodies_vectorised(eqn)
            eqns.append(eqn.replace(invars=rename(eqn.invars), outvars=outputs, params=params))
        else:
            outputs = _splice(jaxprs.body(body), rename(operands), eqns)
        names.update(zip(eqn.outvars, outputs))
    return rename(jaxpr.outvars)


def _find_body(eqn: Any) -> tuple[Any, Sequence[Any]]:
    """The closed jaxpr that can stand in for an equation, if there is one, and its operands."""
    name = eqn.primitive.name
    if name in _CALLS:
        return eqn.params[_CALLS[name]], eqn.invars
    if (branch := jaxprs.cpu_branch(eqn)) is not None:
        return branch, eqn.invars[1:]
    if name in _ELEMENTARY and eqn.params.get("accuracy") is None:
        aval = eqn.invars[0].aval
        if aval.dtype == jnp.float64 and aval.size >= _SHORTEST:
            return _trace(_ELEMENTARY[name], eqn.invars), eqn.invars
    return None, ()


def _branches(eqn: Any) -> Sequence[Any]:
    return eqn.params.get("branches", ())


def _with_bodies_vectorised(eqn: Any) -> dict[str, Any]:
    if _branches(eqn):
        return {**eqn.params, "branches": tuple(map(vectorise, _branches(eqn)))}
    if body := _LOOP_BODIES.get(eqn.primitive.name):
        return {**eqn.params, body: vectorise(eqn.params[body])}
    return eqn.params


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not jaxprs.is_literal(atom)]


def _drop_unused(eqns: list[Any], outputs: list[Any]) -> list[Any]:
    """XLA would do this too, but not to one reduction among several in a loop."""
    used, kept = set(_variables(outputs)), []
    for eqn in reversed(eqns):
        if not used.isdisjoint(eqn.outvars):
            used.update(_variables(eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def _merge_reductions(eqns: list[Any]) -> list[Any]:
    """Give one loop to all reductions over a shape that wait for equally many others in turn."""
    waits: dict[Any, int] = {}
    stages: dict[int, Any] = collections.defaultdict(lambda: ([], collections.defaultdict(list)))
    for eqn in eqns:
        wait = max((waits.get(var, 0) for var in _variables(eqn.invars)), default=0)
        others, reductions = stages[wait]
        merges = _is_mergeable(eqn)
        (reductions[eqn.invars[0].aval.shape] if merges else others).append(eqn)
        waits.update(dict.fromkeys(eqn.outvars, wait + merges))
    merged = []
    for _, (others, reductions) in sorted(stages.items()):
        merged += [*others, *map(_merge, reductions.values())]
    return merged


def _is_mergeable(eqn: Any) -> bool:
    if eqn.primitive.name not in ("reduce_sum", "reduce_max") or eqn.outvars[0].aval.shape:
        return False
    # A maximum of floats must look out for NaN, which would keep the whole loop scalar.
    dtypes = _FLOATS if eqn.primitive.name == "reduce_sum" else ("int32", "int64")
    aval = eqn.invars[0].aval
    return aval.dtype in dtypes and aval.size >= _SHORTEST


def _merge(eqns: list[Any]) -> Any:
    if len(eqns) == 1:
        return eqns[0]
    inputs, outputs = [eqn.invars[0] for eqn in eqns], [eqn.outvars[0] for eqn in eqns]
    return _call(_reduce_together, inputs, outputs)


@jax.jit
def _reduce_together(*arrays: Array) -> Any:
    """The sum of each array of floats, and the maximum of each array of integers."""
    sums = [jnp.issubdtype(array.dtype, jnp.floating) for array in arrays]
    starts = [np.array(0 if s else np.iinfo(a.dtype).min, a.dtype) for s, a in zip(sums, arrays)]
    combine = lambda old, new: [a + b if s else lax.max(a, b) for s, a, b in zip(sums, old, new)]
    return lax.reduce(list(arrays), starts, combine, range(arrays[0].ndim))


def _keep_rows_as_loops(eqns: list[Any], outputs: list[Any]) -> list[Any]:
    """LLVM unrolls the short rows of BFGS's `A + (B + C)`, then vectorises down the columns.

    Other updates of a matrix are left alone: this form slows them.
    """
    sums = {eqn.outvars[0] for eqn in eqns if eqn.primitive.name == "add"}
    final_sums = sums.intersection(_variables(outputs))

    def is_update(eqn: Any) -> bool:
        result = eqn.outvars[0]
        if result not in final_sums or sums.isdisjoint(_variables(eqn.invars[1:])):
            return False
        shape, dtype = result.aval.shape, result.aval.dtype
        return len(shape) == 2 and shape[1] in _UNROLLED_ROWS and dtype in _FLOATS

    return [_call(_add_by_reduction, e.invars, e.outvars) if is_update(e) else e for e in eqns]


@jax.jit
def _add_by_reduction(matrix: Array, change: Array) -> Array:
    """`matrix + change`, in a form that looks too long to unroll until it has been simplified."""
    return matrix + jnp.sum(jnp.stack([change, jnp.zeros_like(change)]), axis=0)


def _call(jitted: Callable[..., Any], inputs: list[Any], outputs: list[Any]) -> Any:
    (eqn,) = _trace(jitted, inputs).eqns
    return eqn.replace(invars=inputs, outvars=outputs)


def _trace(function: Callable[..., Any], atoms: Sequence[Any]) -> Any:
    with jax.enable_x64(True):  # an objective may have turned it on for itself alone
        return jax.make_jaxpr(function)(*(atom.aval for atom in atoms))
