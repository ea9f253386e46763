"""Knowing, without running a function, that it would trace as it did before.

A fingerprint lists everything that the function can read: its code, and what that code names,
in turn. Only plain values and the functions of JAX are understood. With anything else in reach,
such as an object, a file or `np.random`, there is no fingerprint.
"""

import builtins
import dis
import functools
import sys
import types
import weakref
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from lbfgs_jax._numerics import is_traced
from lbfgs_jax._problem.program import Same

# Beyond these, tracing is as cheap. The count also ends the walk of a cycle.
_MOST_PARTS, _MOST_BYTES = 500, 2**20
_PURE_BUILTINS = frozenset(
    """
    abs all any bool complex dict enumerate float int isinstance len list map max min pow range
    reversed round slice sum tuple zip
    """.split()
)
_READS_VARIABLE = frozenset({"LOAD_GLOBAL", "LOAD_DEREF"})
_READS_ATTRIBUTE = frozenset({"LOAD_ATTR", "LOAD_METHOD"})
_MAKES_CELL = frozenset({"MAKE_CELL", "LOAD_CLOSURE", "STORE_DEREF"})
_USES_NAME = frozenset({*dis.hasname, *dis.hasfree})


class _OpaqueError(Exception):
    """Something in reach might change unseen."""


def fingerprint(value: Any) -> list[Any] | None:
    """Equal for two values only if JAX traces them alike; None if that cannot be known."""
    parts: list[Any] = []
    pending = [value]
    try:
        while pending and len(parts) + len(pending) <= _MOST_PARTS:
            value = pending.pop()
            part, inner = _open(value)
            parts.append((type(value), part))
            pending += inner
    except _OpaqueError:
        return None
    return None if pending else parts


def is_plain_tree(structure: Any) -> bool:
    """Whether a pytree has no class of the caller's, whose methods might read anything."""
    node = structure.node_data()
    is_builtin = node is None or node[0] in (tuple, list, dict, types.NoneType)
    return is_builtin and all(map(is_plain_tree, structure.children()))


def _open(value: Any) -> tuple[Any, Iterable[Any]]:
    """What identifies `value` itself, and the values inside it. A subclass is not understood."""
    kind = type(value)
    if value is None or kind in (bool, int, str):
        return value, ()
    if kind in (float, complex) or isinstance(value, np.number | np.bool_):
        return np.asarray(value).tobytes(), ()
    if kind in (tuple, list, dict) and len(value) <= _MOST_PARTS:
        identity = None if kind is tuple else Same(value)  # a callback may write to it
        return (identity, len(value)), value.items() if kind is dict else value
    if kind is np.ndarray and value.dtype.kind in "biufc" and value.nbytes <= _MOST_BYTES:
        return (Same(value), value.shape, value.dtype, value.tobytes()), ()
    if isinstance(value, jax.Array) and not is_traced(value):
        return Same(value), ()
    if _is_library_function(value):
        return Same(value), ()
    if kind is functools.partial:
        return weakref.ref(value), (value.func, value.args, value.keywords, vars(value))
    if kind is types.FunctionType:
        read = [_look_up(value, *path) for path in _paths(value.__code__)]
        own = value.__defaults__, value.__kwdefaults__, vars(value)
        return (weakref.ref(value), Same(value.__code__)), (*own, *read)
    raise _OpaqueError


def _is_library_function(value: Any) -> bool:
    if type(value) is np.ufunc:
        return getattr(np, value.__name__, None) is value
    if not callable(value):
        return False
    module, name = str(getattr(value, "__module__", "")), str(getattr(value, "__name__", ""))
    is_pure = module == "math" or (module == "builtins" and name in _PURE_BUILTINS)
    is_pure |= module.partition(".")[0] == "jax" and name != "load"
    # A wrapper of the caller's function may carry such names too, but is not found under them.
    return is_pure and getattr(sys.modules.get(module), name, None) is value


def _look_up(function: Any, opname: str, name: str, *attributes: str) -> Any:
    """The value that a path names. It stops at the first that is no module."""
    try:
        if opname == "LOAD_GLOBAL":
            value = function.__globals__.get(name, vars(builtins).get(name))
        else:
            value = function.__closure__[function.__code__.co_freevars.index(name)].cell_contents
        for attribute in attributes:
            if type(value) is types.ModuleType:
                value = vars(value)[attribute]
    except (KeyError, ValueError) as error:  # a computed attribute, or an empty cell
        raise _OpaqueError from error
    return value


@functools.lru_cache(maxsize=256)
def _paths(code: types.CodeType) -> tuple[tuple[str, ...], ...]:
    """Each outer variable that `code` reads, as (instruction, name, attributes that follow)."""
    paths: list[list[str]] = []
    path: list[str] = []
    for instruction in dis.get_instructions(code):
        opname, name = instruction.opname, instruction.argval
        if opname in _READS_ATTRIBUTE and not name.startswith("_"):
            path.append(name)
        elif opname in _READS_VARIABLE:
            paths.append(path := [opname, name])
        elif instruction.opcode not in _USES_NAME:
            path = []
        elif opname not in _MAKES_CELL or (opname == "STORE_DEREF" and name in code.co_freevars):
            raise _OpaqueError  # an import, a write, or an instruction of a newer Python
    inner = (_paths(constant) for constant in code.co_consts if type(constant) is types.CodeType)
    every = dict.fromkeys([*map(tuple, paths), *(path for found in inner for path in found)])
    return tuple(path for path in every if path[0] == "LOAD_GLOBAL" or path[1] in code.co_freevars)
