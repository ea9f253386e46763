"""Traced functions as values: equal programs share one compilation.

`jax.jit` knows a function by its identity, so a fresh lambda compiles again and a changed
closed-over value goes unnoticed. Here the constants of a trace become data, and what remains is
compared by structure.
"""

import collections
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# Parameters that hold derivative rules: new closures on every trace.
_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
# XLA simplifies arithmetic with these, so they stay in the program.
_PLAIN_NUMBERS = (0.0, 0.5, 1.0, 2.0)
# More scalars than this are a table, not a few settings that change between calls.
_MOST_SCALARS = 32
# Programs whose rules an inlined `jit` keeps the same, as in `jnp.logaddexp`.
_REPEATABLE: collections.deque["Program"] = collections.deque(maxlen=32)


class Program:
    """A jaxpr whose inputs are its former constants, then its arguments."""

    def __init__(self, jaxpr: Any, ignore_rules: bool) -> None:
        self.jaxpr = jaxpr
        self._key = _describe_jaxpr(jaxpr, ignore_rules)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    @property
    def has_reverse_rule(self) -> bool:
        """Whether it calls a `custom_vjp`, which has no forward derivative."""
        return any("bwd" in eqn.params for eqn in equations(self.jaxpr))

    def __call__(self, *inputs: Any) -> list[Any]:
        run = lambda *inputs: jax.core.eval_jaxpr(self.jaxpr, [], *inputs)
        mesh = jax.sharding.get_abstract_mesh()
        shardings = [var.aval.sharding for var in self.jaxpr.invars]
        if mesh.auto_axes and any(sharding.mesh.explicit_axes for sharding in shardings):
            # It closed over arrays on an explicit mesh, so it was traced with their types.
            specs = tuple(sharding.spec for sharding in shardings)
            run = jax.sharding.explicit_axes(run, axes=mesh.auto_axes, in_sharding=specs)
        return run(*inputs)


def trace_apart_from_mesh(function: Callable[..., Any], *inputs: Any) -> tuple[Any, Any]:
    """The jaxpr and its outputs, free of the caller's mesh so that `shard_map` can run it."""
    trace = lambda: jax.make_jaxpr(function, return_shape=True)(*inputs)
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or mesh.manual_axes:
        return trace()
    try:
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            return trace()
    except (RuntimeError, ValueError):  # the function names the mesh's axes itself
        return trace()


def lift_constants(closed: Any, ignore_rules: bool) -> tuple[Program, list[Any]]:
    """Split a traced function into a program and the values that it closed over."""
    if any(isinstance(constant, jax.Ref) for constant in closed.consts):
        raise TypeError("`fun` closes over a `Ref`. Read it outside, and pass the array in `args`.")
    jaxpr = closed.jaxpr
    lifted: dict[Hashable, tuple[Any, Any]] = {}

    def lift(atom: Any, primitive: str) -> Any:
        if not _is_setting(atom, primitive):
            return atom
        value = np.asarray(atom.val, atom.aval.dtype)
        key = (atom.aval, value.tobytes())
        return lifted.setdefault(key, (core.Var(atom.aval), value))[0]

    eqns = [
        eqn.replace(invars=[lift(atom, eqn.primitive.name) for atom in eqn.invars])
        for eqn in jaxpr.eqns
    ]
    if len(lifted) > _MOST_SCALARS:
        eqns, lifted = jaxpr.eqns, {}
    inputs = [*jaxpr.constvars, *(var for var, _ in lifted.values()), *jaxpr.invars]
    debug_info = jaxpr.debug_info.with_unknown_names()
    opened = core.Jaxpr([], inputs, jaxpr.outvars, eqns, jaxpr.effects, debug_info)
    constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
    return Program(opened, ignore_rules), constants + [value for _, value in lifted.values()]


def equations(jaxpr: Any, enter: Callable[[Any], bool] = lambda eqn: True) -> Iterator[Any]:
    """The equations of a jaxpr, and of those nested in the equations that `enter` picks."""
    for eqn in jaxpr.eqns:
        yield eqn
        if enter(eqn):
            for inner in core.jaxprs_in_params(eqn.params):
                yield from equations(inner, enter)


def has_fresh_rules(program: Program, retrace: Callable[[], Program]) -> bool:
    """Whether it has custom derivatives that are new objects in every trace."""
    outside_jit = equations(program.jaxpr, lambda eqn: eqn.primitive.name != "jit")
    if all(_RULES.isdisjoint(eqn.params) for eqn in outside_jit) or program in list(_REPEATABLE):
        return False
    if retrace() != program:
        return True
    _REPEATABLE.append(program)
    return False


def _is_setting(atom: Any, primitive: str) -> bool:
    """Whether this is a number, such as a penalty weight, that may differ in the next call."""
    return (
        isinstance(atom, core.Literal)
        and primitive != "pow"  # a known exponent can turn into a product or a root
        and jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating)
        and (np.ndim(atom.val) > 0 or abs(float(atom.val)) not in _PLAIN_NUMBERS)
    )


class Same:
    """Equal only to a wrapper of the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value


def _describe_jaxpr(jaxpr: Any, ignore_rules: bool) -> Hashable:
    numbers: dict[Any, int] = {}

    def define(var: Any) -> Hashable:
        numbers[var] = len(numbers)
        return var.aval

    def use(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers[atom]

    parts: list[Hashable] = [define(var) for var in (*jaxpr.constvars, *jaxpr.invars)]
    for eqn in jaxpr.eqns:
        params = tuple(
            (name, _describe(value, ignore_rules))
            for name, value in eqn.params.items()
            if not (ignore_rules and name in _RULES)
        )
        inputs, outputs = tuple(map(use, eqn.invars)), tuple(map(define, eqn.outvars))
        parts.append((eqn.primitive, params, inputs, outputs))
    return (*parts, *map(use, jaxpr.outvars))


def _describe(value: Any, ignore_rules: bool) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        consts = _describe(tuple(value.consts), ignore_rules)
        return _describe_jaxpr(value.jaxpr, ignore_rules), consts
    if isinstance(value, core.Jaxpr):
        return _describe_jaxpr(value, ignore_rules)
    if isinstance(value, tuple | list):
        return tuple(_describe(item, ignore_rules) for item in value)
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    try:
        hash(value)
    except TypeError:  # an array, or a rule that holds its `nondiff_argnums`
        return Same(value)
    return value
