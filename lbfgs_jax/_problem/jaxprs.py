"""All that the library knows of how JAX opens, builds and runs a jaxpr.

JAX 0.10 wraps a jaxpr and its constants in a second class; later versions have one class for
both. The functions here take either. Other modules only read an equation's documented fields.
"""

import enum
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import partial_eval

# Parameters that hold derivative rules: new closures on every trace.
RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
# Primitives whose results come from code that JAX does not see.
FOREIGN = frozenset({"buffer_callback", "ffi_call", "io_callback", "pure_callback"})

_Closed: Any = type(jax.make_jaxpr(lambda: None)())


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | _Closed)


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def body(jaxpr: Any) -> Any:
    """The object that has the variables and the equations."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr


def constants(jaxpr: Any) -> Sequence[Any]:
    return jaxpr.consts if isinstance(jaxpr, _Closed) else ()


def inputs(jaxpr: Any) -> list[Any]:
    """The variables of the constants, then those of the arguments."""
    return [*body(jaxpr).constvars, *body(jaxpr).invars]


def equations(jaxpr: Any, enter: Callable[[Any], bool] = lambda eqn: True) -> Iterator[Any]:
    """The equations of a jaxpr, and of those nested in the equations that `enter` picks."""
    waiting = [jaxpr]
    while waiting:
        for eqn in body(waiting.pop()).eqns:
            yield eqn
            if eqn.params and enter(eqn):
                waiting += core.jaxprs_in_params(_parameters(eqn))


def _parameters(eqn: Any) -> dict[str, Any]:
    """Under the flags `custom_vjp3` and `remat3`, an object among them holds the rest."""
    held = eqn.params.get("_prim")
    return eqn.params if held is None else getattr(held, "params", eqn.params)


def cpu_branch(eqn: Any) -> Any:
    """The jaxpr that a CPU runs, if the equation chooses by platform; else None."""
    sides = zip(eqn.params.get("branches_platforms") or (), eqn.params.get("branches", ()))
    return next((side for names, side in sides if names is None or "cpu" in names), None)


def cpu_equations(jaxpr: Any) -> Iterator[Any]:
    """`equations`, without those that only other platforms run."""
    for eqn in equations(jaxpr, lambda eqn: cpu_branch(eqn) is None):
        branch = cpu_branch(eqn)
        yield from (eqn,) if branch is None else cpu_equations(branch)


def settings(eqn: Any) -> Hashable:
    """The scoped settings that an equation was traced under, and will be compiled under."""
    return eqn.ctx


def has_rules(eqn: Any) -> bool:
    return not RULES.isdisjoint(eqn.params) or is_opaque(eqn)


def is_opaque(eqn: Any) -> bool:
    """Whether it keeps what it does in an object that no other trace shares, as Lineax's solve."""
    return "_prim" in eqn.params or any(map(_is_foreign, map(type, eqn.params.values())))


@functools.lru_cache(maxsize=256)
def _is_foreign(kind: Any) -> bool:
    is_known = kind.__module__.partition(".")[0] in ("builtins", "functools", "jax", "jaxlib")
    return kind.__eq__ is object.__eq__ and not is_known and not issubclass(kind, enum.Enum)


def expand(eqn: Any) -> Any:
    """The jaxpr of what an opaque equation runs."""
    run = lambda *operands: eqn.primitive.impl(*operands, **eqn.params)
    return jax.make_jaxpr(run)(*(atom.aval for atom in eqn.invars))


def has_reverse_rule(eqn: Any) -> bool:
    return "bwd" in _parameters(eqn)


def count_closed_over(eqn: Any) -> int:
    """How many leading operands of a call with custom rules are values that it closed over."""
    return eqn.params.get("num_consts", 0)


def evaluate(jaxpr: Any, *arguments: Any) -> list[Any]:
    return jax.core.eval_jaxpr(body(jaxpr), constants(jaxpr), *arguments)


def without_closure(function: Callable[[Any], Any], like: Any) -> tuple[list[Any], Any]:
    """The arrays that `function` closes over, and it with them as a second argument."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(like)

    def run(argument: Any, arrays: Sequence[Any]) -> Any:
        leaves = jax.core.eval_jaxpr(body(closed), arrays, *jax.tree.leaves(argument))
        return jax.tree.structure(shapes).unflatten(leaves)

    return list(map(jax.numpy.asarray, constants(closed))), run


def interpret(apply: Callable[..., Any], jaxpr: Any, *arguments: Any) -> list[Any]:
    """`evaluate`, with `apply(run, eqn, *operands)` in place of each `run(*operands)`."""
    known = dict(zip(inputs(jaxpr), [*constants(jaxpr), *arguments]))
    read = lambda atom: atom.val if is_literal(atom) else known[atom]
    for eqn in body(jaxpr).eqns:
        if eqn.primitive.name == "jit":
            outputs = interpret(apply, eqn.params["jaxpr"], *map(read, eqn.invars))
        else:
            run = functools.partial(evaluate, isolate(eqn, jaxpr))
            outputs = apply(run, eqn, *map(read, eqn.invars))
        known.update(zip(eqn.outvars, outputs))
    return list(map(read, body(jaxpr).outvars))


def new_variable(aval: Any) -> Any:
    return core.Var(aval)


def assemble(like: Any, arguments: list[Any], eqns: list[Any], outputs: list[Any]) -> Any:
    """A jaxpr without constants, which has the effects and the source of `like`."""
    debug_info = body(like).debug_info.with_unknown_names()
    return core.Jaxpr([], arguments, outputs, eqns, body(like).effects, debug_info)


def isolate(eqn: Any, parent: Any) -> Any:
    """One equation of `parent` as a jaxpr, with an argument for each operand."""
    operands = [new_variable(atom.aval) for atom in eqn.invars]
    outputs = [new_variable(var.aval) for var in eqn.outvars]
    return assemble(parent, operands, [eqn.replace(invars=operands, outvars=outputs)], outputs)


def one_output(jaxpr: Any, kept: int) -> Any:
    """A jaxpr without constants, cut down to one output. It keeps all its arguments."""
    wanted = [place == kept for place in range(len(jaxpr.outvars))]
    return partial_eval.dce_jaxpr(jaxpr, wanted, instantiate=True)[0]


def with_equations(closed: Any, eqns: list[Any], outputs: list[Any]) -> Any:
    """`closed`, computing other outputs from the same constants and arguments."""
    changed = body(closed).replace(eqns=eqns, outvars=outputs)
    return changed if isinstance(changed, _Closed) else _Closed(changed, closed.consts)
