"""Describing a jaxpr by a hashable value, which is equal only for jaxprs that compute alike."""

import functools
import types
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._problem import jaxprs
from lbfgs_jax._tracing import is_traced

# Describes the custom derivative rules of an equation, given it and the jaxpr that it is in.
DescribeRules = Callable[[Any, Any], Hashable]

# Past the objective's gradient: one order for a solution's derivative, and one for its Hessian.
_FURTHER_ORDERS = 2
_MOST_READ = 2**16  # entries of a device array that is compared by its contents


def ignore_rules(eqn: Any, parent: Any) -> Hashable:
    """For a jaxpr that is never differentiated."""
    return None


def rules_by_identity(eqn: Any, parent: Any) -> Hashable:
    """Costs nothing, but tells apart two traces of one rule, unless a `jit` has kept the first."""
    names = eqn.params if jaxprs.is_opaque(eqn) else jaxprs.RULES
    return tuple(_Same(value) for name, value in eqn.params.items() if name in names)


def rules_by_derivative(eqn: Any, parent: Any, orders: int = _FURTHER_ORDERS) -> Hashable:
    """Traces the rules, and so sees the values that they close over."""
    try:
        derivative = _trace_derivative(eqn, parent)
    except Exception:  # a rule may refuse a derivative that nobody is going to ask for
        return rules_by_identity(eqn, parent)
    further = functools.partial(rules_by_derivative, orders=orders - 1)
    return describe(derivative, further if orders > 1 else ignore_rules)


def describe(jaxpr: Any, describe_rules: DescribeRules) -> Hashable:
    numbers: dict[Any, int] = {}

    def define(var: Any) -> Hashable:
        numbers[var] = len(numbers)
        return var.aval

    def use(atom: Any) -> Hashable:
        if jaxprs.is_literal(atom):
            return atom.aval, _Contents(np.asarray(atom.val))
        return numbers[atom]

    parts = [_describe_value(jaxprs.constants(jaxpr), describe_rules)]
    parts += map(define, jaxprs.inputs(jaxpr))
    for eqn in jaxprs.body(jaxpr).eqns:
        # A `jit` keeps its rules from call to call, and may hold a whole ODE solver's.
        is_kept = eqn.primitive.name == "jit" and describe_rules is not ignore_rules
        params = tuple(
            (name, _describe_value(value, rules_by_identity if is_kept else describe_rules))
            for name, value in _open(eqn).items()
            if name not in jaxprs.RULES
        )
        rules = describe_rules(eqn, jaxpr) if jaxprs.has_rules(eqn) else None
        inputs, outputs = tuple(map(use, eqn.invars)), tuple(map(define, eqn.outvars))
        parts.append((eqn.primitive, params, rules, jaxprs.settings(eqn), inputs, outputs))
    return (*parts, *map(use, jaxprs.body(jaxpr).outvars))


def outline(description: Hashable) -> Hashable:
    """A description without what it knows only by identity."""
    if isinstance(description, tuple):
        return tuple(map(outline, description))
    return None if isinstance(description, _Same) or callable(description) else description


def _open(eqn: Any) -> dict[str, Any]:
    """The parameters that say what an equation computes."""
    if not jaxprs.is_opaque(eqn):
        return eqn.params
    try:
        expansion = jaxprs.expand(eqn)
    except Exception:  # its implementation may take only concrete arrays
        return eqn.params
    inner = (other.primitive for other in jaxprs.equations(expansion, lambda _: False))
    return eqn.params if list(inner) == [eqn.primitive] else {"expansion": expansion}


def _describe_value(value: Any, describe_rules: DescribeRules) -> Hashable:
    if jaxprs.is_jaxpr(value):
        return describe(value, describe_rules)
    if isinstance(value, tuple | list):
        return tuple(_describe_value(item, describe_rules) for item in value)
    if isinstance(value, np.ndarray):
        return _Contents(value)
    if isinstance(value, jax.Array) and not is_traced(value) and value.size <= _MOST_READ:
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        return value.dtype, _Contents(np.asarray(jax.random.key_data(value) if is_key else value))
    if _is_wrapper_of_jax(value):
        return value.__qualname__, *(_describe_held(c.cell_contents) for c in value.__closure__)
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value


def _is_wrapper_of_jax(value: Any) -> bool:
    """JAX wraps a callback anew in each trace. The wrapper is known by what it wraps."""
    if not isinstance(value, types.FunctionType) or not value.__closure__:
        return False
    is_named = value.__name__.isidentifier()
    return is_named and value.__globals__.get("__name__", "").startswith("jax.")


def _describe_held(value: Any) -> Hashable:
    """A callback may write to a list that it is given, so an equal one will not do."""
    if isinstance(value, jax.tree_util.PyTreeDef | str | int | None):
        return type(value).__name__, value
    if isinstance(value, dict) and all(type(place) is int for place in value):  # static arguments
        return tuple((place, _describe_held(item)) for place, item in value.items())
    return _Same(value)


def _trace_derivative(eqn: Any, parent: Any) -> Any:
    """The jaxpr of a call's derivative by all its real arguments, in the mode that its rule has."""
    call, avals = jaxprs.isolate(eqn, parent), [atom.aval for atom in eqn.invars]
    places = range(jaxprs.count_closed_over(eqn), len(avals))
    moving = [place for place in places if jnp.issubdtype(avals[place].dtype, jnp.inexact)]

    def differentiate(*operands: Any) -> Any:
        def of_moving(*moved: Any) -> list[Any]:
            by_place = dict(enumerate(operands)) | dict(zip(moving, moved))
            outputs = jaxprs.evaluate(call, *by_place.values())
            return [a for a in outputs if jnp.issubdtype(jax.typeof(a).dtype, jnp.inexact)]

        primals = [operands[place] for place in moving]
        if not jaxprs.has_reverse_rule(eqn):
            return jax.jvp(of_moving, primals, primals)
        outputs, pull_back = jax.vjp(of_moving, *primals)
        return outputs, pull_back(outputs)

    return jax.make_jaxpr(differentiate)(*avals)


class _Same:
    """Equal only to a wrapper of the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


class _Contents:
    """A host array inside a jaxpr. Once overwritten it equals nothing: the jaxpr has no copy."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self.key = array.shape, array.dtype, array.tobytes()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Contents) or self.key != other.key:
            return False
        return self.array.tobytes() == other.array.tobytes() == self.key[-1]
