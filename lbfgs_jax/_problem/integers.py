"""Refusing host integers that JAX would wrap around, as it does without 64-bit mode."""

import functools
import gc
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from lbfgs_jax._problem import jaxprs

_MOVES = "slice dynamic_slice gather squeeze reshape broadcast_in_dim copy stop_gradient".split()
_MODULAR = "add mul neg and or xor shift_left".split()
_ORDERS, _EXTREMES = ("lt", "le", "gt", "ge"), ("reduce_min", "reduce_max")
_LEAST_SUSPECT = 2**20  # a wrapped number is hardly ever smaller, and an index hardly ever larger
_MOST_SEARCHED = 5000  # objects that a function refers to
_JITTED: Any = type(jax.jit(abs))


class WrapError(ValueError):
    pass


class Wide(NamedTuple):
    """Integers that do not fit in 32 bits."""

    name: str
    least: int
    most: int


def find_wide(value: Any, name: str) -> Wide | None:
    is_on_host = isinstance(value, np.ndarray | np.generic)
    if not (is_on_host and value.dtype.kind in "iu" and value.itemsize == 8 and value.size):
        return None
    held = np.iinfo(jax.dtypes.canonicalize_dtype(value.dtype))
    wide = Wide(name, int(value.min()), int(value.max()))
    return wide if wide.least < held.min or wide.most > held.max else None


def refuse(*operands: Wide | None) -> None:
    for name, least, most in filter(None, operands):
        raise WrapError(
            f"`{name}` holds integers as large as {max(least, most, key=abs)}, which JAX wraps "
            "around in 32 bits. Subtract an origin in NumPy and convert to floats, as in "
            "`(t - t[0]) / 1000`, or set `jax.config.update('jax_enable_x64', True)`."
        )


def check_uses(closed: Any, arguments: list[Wide | None], sources: list[tuple[str, Any]]) -> None:
    """Refuse a traced function that needs the lost bits. A difference or a seed does not.

    Its constants have already been wrapped, so their originals are sought from the `sources`.
    """
    reachable = functools.cache(lambda: list(_search(sources)))

    def find_original(constant: Any) -> Wide | None:
        if isinstance(constant, jax.Array):
            return None
        held = np.asarray(constant)
        if held.dtype.kind not in ("iu" if held.ndim else "iuf") or not held.size:
            return None
        ends = held.min(), held.max()
        is_suspect = _LEAST_SUSPECT <= max(abs(float(end)) for end in ends) <= 2**32
        for wide, array in reachable() if is_suspect else ():
            # Among all the entries, a lone number would too often find its like by chance.
            array = array if held.ndim else np.array([*array.flat[[0, -1]], *wide[1:]], array.dtype)
            wrapped = array.astype(np.uint32 if min(ends) >= 0 else np.int32).astype(held.dtype)
            if all(end in wrapped for end in ends) and not all(end in array for end in ends):
                return wide
        return None

    def follow(jaxpr: Any, arguments: list[Wide | None]) -> list[Wide | None]:
        given = [*map(find_original, jaxprs.constants(jaxpr)), *arguments]
        known = dict(zip(jaxprs.inputs(jaxpr), given))
        read = lambda atom: find_original(atom.val) if jaxprs.is_literal(atom) else known.get(atom)
        for eqn in jaxprs.body(jaxpr).eqns:
            name, operands = eqn.primitive.name, list(map(read, eqn.invars))
            if name == "jit":
                known.update(zip(eqn.outvars, follow(eqn.params["jaxpr"], operands)))
            elif any(operands) and not name.startswith("random_"):
                known[eqn.outvars[0]] = _pass_on(eqn, operands)
        return list(map(read, jaxprs.body(jaxpr).outvars))

    if jax.dtypes.canonicalize_dtype(np.int64) != np.int64:
        refuse(*follow(closed, arguments))


def _pass_on(eqn: Any, operands: list[Any]) -> Wide | None:
    """What an operation on wrapped integers gives: such integers again, or None if it is right."""
    name, kind = eqn.primitive.name, eqn.outvars[0].aval.dtype.kind
    if not any(operands[1:]) and (name in _MOVES or (name, kind) == ("convert_element_type", "u")):
        return operands[0]
    if name in _MODULAR:  # right but for the lost bits, which a seed does not need
        return next(filter(None, operands))
    if all(operands):
        least, most = min(a.least for a in operands), max(a.most for a in operands)
        keeps_order = least >> 31 == most >> 31
        if name in ("sub", "eq", "ne") and most - least < 2**31 or name in _ORDERS and keeps_order:
            return None
        if name in _EXTREMES and keeps_order:
            return operands[0]
    return refuse(*operands)  # type: ignore[func-returns-value]


def _search(sources: list[tuple[str, Any]]) -> Iterator[tuple[Wide, Any]]:
    """Wide integers and dates, by the name of the variable that leads to them, nearest first."""
    in_modules: list[tuple[str, Any]] = []
    yield from _walk(sources, in_modules)
    yield from _walk(in_modules, [])


def _walk(sources: list[tuple[str, Any]], in_modules: list[Any]) -> Iterator[tuple[Wide, Any]]:
    """The variables of each function's module are only noted."""
    waiting, seen = list(sources), set()
    for name, value in waiting:
        if id(value) in seen or isinstance(value, types.ModuleType | type | jax.Array):
            continue
        seen.add(id(value))
        if isinstance(value, np.ndarray | np.generic):
            array = np.asarray(value).view(np.int64) if value.dtype.kind in "mM" else value
            if wide := find_wide(array, name):
                yield wide, np.asarray(array)
        elif isinstance(value, types.FunctionType):
            waiting += zip(value.__code__.co_freevars, value.__closure__ or ())
            waiting += [(name, value.__defaults__), (name, value.__kwdefaults__)]
            if id(value.__globals__) not in seen:
                seen.add(id(value.__globals__))
                in_modules += [
                    (key, inner)
                    for key, inner in value.__globals__.items()
                    if not callable(inner) and key[:2] != "__"
                ]
        elif isinstance(value, _JITTED):  # whose caches would crowd out all else
            waiting.append((name, value.__wrapped__))
        else:
            waiting += [(name, inner) for inner in gc.get_referents(value)[:_MOST_SEARCHED]]
        del waiting[_MOST_SEARCHED:]
