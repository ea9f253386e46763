"""Traced functions as values: equal programs share one compilation.

`jax.jit` knows a function by its identity, so a fresh lambda compiles again and a changed
closed-over value goes unnoticed. Here the constants of a trace become data, and what remains is
compared by structure.
"""

import collections
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._checks import warn_caller
from lbfgs_jax._problem import jaxprs
from lbfgs_jax._problem.structure import DescribeRules, describe, ignore_rules, outline
from lbfgs_jax._tracing import full_precision

# XLA simplifies arithmetic with these, so they stay in the program.
_PLAIN_NUMBERS = (0.0, 0.5, 1.0, 2.0)
# More scalars than this are a table, not a few settings that change between calls.
_MOST_SCALARS = 32
# Programs that have rules or loops, yet are alike in each trace and have a gradient.
_REPEATABLE: collections.deque["Program"] = collections.deque(maxlen=32)
# The hash of the last program that was compiled with each outline; None after a warning.
_COMPILED: collections.OrderedDict[int, int | None] = collections.OrderedDict()
_MOST_OUTLINES = 256


class Program:
    """A jaxpr whose inputs are its former constants, then its arguments."""

    def __init__(self, jaxpr: Any, describe_rules: DescribeRules) -> None:
        self.jaxpr = jaxpr
        self._describe_rules = describe_rules

    @functools.cached_property
    def _key(self) -> tuple[int, Hashable]:
        """Found on demand, since it may have to trace the rules."""
        structure = describe(self.jaxpr, self._describe_rules)
        return hash(structure), structure

    def __hash__(self) -> int:
        return self._key[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    @functools.cached_property
    def without_rules(self) -> "Program":
        """Compared as if it were never to be differentiated."""
        return self if self._describe_rules is ignore_rules else Program(self.jaxpr, ignore_rules)

    @property
    def has_reverse_rule(self) -> bool:
        """Whether it calls a `custom_vjp`, which has no forward derivative."""
        return any(map(jaxprs.has_reverse_rule, jaxprs.equations(self.jaxpr)))

    @property
    def largest_factor(self) -> int:
        """The bytes of the largest operand of a product; 0 if there is no product."""
        products = (e for e in jaxprs.equations(self.jaxpr) if e.primitive.name == "dot_general")
        operands = (var.aval for eqn in products for var in eqn.invars)
        return max((aval.size * aval.dtype.itemsize for aval in operands), default=0)

    def first_output(self, skipped: int = 0) -> "Program":
        """The program without the work that only its other outputs need."""
        return Program(jaxprs.one_output(self.jaxpr, skipped), self._describe_rules)

    def after(self, unused: list[Any]) -> "Program":
        """The program with further variables before its inputs."""
        jaxpr = self.jaxpr
        padded = jaxprs.assemble(jaxpr, [*unused, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)
        return Program(padded, self._describe_rules)

    def __call__(self, *inputs: Any, evaluate: Any = jaxprs.evaluate) -> list[Any]:
        run: Callable[..., Any] = functools.partial(evaluate, self.jaxpr)
        mesh = jax.sharding.get_abstract_mesh()
        shardings = [var.aval.sharding for var in self.jaxpr.invars]
        if mesh.auto_axes and any(sharding.mesh.explicit_axes for sharding in shardings):
            # It closed over arrays on an explicit mesh, so it was traced with their types.
            specs = tuple(sharding.spec for sharding in shardings)
            run = jax.sharding.explicit_axes(run, axes=mesh.auto_axes, in_sharding=specs)
        return run(*inputs)


def trace_apart_from_mesh(function: Callable[..., Any], *inputs: Any) -> tuple[Any, Any]:
    """The jaxpr and its outputs, free of the caller's mesh so that `shard_map` can run it."""

    def trace() -> tuple[Any, Any]:
        with full_precision():
            return jax.make_jaxpr(function, return_shape=True)(*inputs)

    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or mesh.manual_axes:
        return trace()
    try:
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            return trace()
    except (RuntimeError, ValueError):  # the function names the mesh's axes itself
        return trace()


def lift_constants(closed: Any, describe_rules: DescribeRules) -> tuple[Program, list[Any]]:
    """Split a traced function into a program and the values that it closed over."""
    jaxpr, constants = jaxprs.body(closed), jaxprs.constants(closed)
    if any(isinstance(constant, jax.Ref) for constant in constants):
        raise TypeError("`fun` closes over a `Ref`. Read it outside, and pass the array in `args`.")
    lifted: dict[Hashable, tuple[Any, Any]] = {}

    def lift(atom: Any, primitive: str) -> Any:
        if not _is_setting(atom, primitive):
            return atom
        value = np.asarray(atom.val, atom.aval.dtype)
        key = (atom.aval, value.tobytes())
        return lifted.setdefault(key, (jaxprs.new_variable(atom.aval), value))[0]

    eqns = [
        eqn.replace(invars=[lift(atom, eqn.primitive.name) for atom in eqn.invars])
        for eqn in jaxpr.eqns
    ]
    if len(lifted) > _MOST_SCALARS:
        eqns, lifted = jaxpr.eqns, {}
    inputs = [*jaxpr.constvars, *(var for var, _ in lifted.values()), *jaxpr.invars]
    program = Program(jaxprs.assemble(jaxpr, inputs, eqns, jaxpr.outvars), describe_rules)
    constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in constants]
    return program, constants + [value for _, value in lifted.values()]


def is_ordinary(program: Program, retrace: Callable[[], Program], variables: int) -> bool:
    """Whether its rules are the same in every trace, and give a gradient by the last inputs."""
    is_special = lambda eqn: jaxprs.has_rules(eqn) or eqn.primitive.name == "while"
    if not any(map(is_special, jaxprs.equations(program.jaxpr))):
        return True
    if program.has_reverse_rule:
        return False
    if program in list(_REPEATABLE):
        return True
    if retrace() != program:
        return False
    avals = [var.aval for var in program.jaxpr.invars]
    by = tuple(range(len(avals) - variables, len(avals)))
    try:
        jax.make_jaxpr(jax.grad(lambda *inputs: program(*inputs)[0], by))(*avals)
    except Exception:  # JAX has many ways to say that there is no reverse derivative
        return False
    _REPEATABLE.append(program)
    return True


def warn_if_wasteful(program: Program) -> None:
    """Call it before compiling. It warns once if only an object's identity has changed."""
    known, structure = program._key
    shape = hash((program._describe_rules, outline(structure)))
    last = _COMPILED.pop(shape, known)
    _COMPILED[shape] = known if last == known else None
    if len(_COMPILED) > _MOST_OUTLINES:
        _COMPILED.popitem(last=False)
    if last not in (known, None):
        warn_caller(
            "`fun` compiles again on each call, since it makes a new callback or derivative rule "
            "each time, and the old one cannot safely stand in. Wrap `fun` in `jax.jit` once, "
            "outside your loop, or wrap the whole call."
        )


def _is_setting(atom: Any, primitive: str) -> bool:
    """Whether this is a number, such as a penalty weight, that may differ in the next call."""
    return (
        jaxprs.is_literal(atom)
        and primitive != "pow"  # a known exponent can turn into a product or a root
        and jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating)
        and (np.ndim(atom.val) > 0 or abs(float(atom.val)) not in _PLAIN_NUMBERS)
    )
