"""Single CUTEst problems from the `sif2jax` package, as flat float64 problems.

Importing `sif2jax` builds every problem and takes minutes, so `load` imports only the
module of the problem asked for. The package's optimal values are often wrong and are
left out: judge a run by its optimality conditions.
"""

import ast
import functools
import importlib
import importlib.util
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

# The package is mounted under another name, so that a real import is undisturbed.
_MOUNT = "_sif2jax_single_problems"
_FAMILIES = (
    "_unconstrained_minimisation",
    "_bounded_minimisation",
    "_quadratic_problems",
    "_constrained_minimisation",
)


class Rows(NamedTuple):
    """Linear constraints `lower <= matrix @ x <= upper`; equalities come first."""

    matrix: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Problem(NamedTuple):
    """A minimisation problem over one flat vector."""

    name: str
    objective: Callable[[jax.Array], jax.Array]
    start: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    rows: Rows | None = None
    curves: Callable[[jax.Array], Any] | None = None  # gives (equalities, inequalities >= 0)


def load(name: str, is_linear: bool = True, **sizes: int) -> Problem:
    """The CUTEst problem `name`, by default at its usual size. Needs JAX's 64-bit mode."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError("CUTEst problems need `jax_enable_x64`.")
    if name not in _modules():
        raise ValueError(f"sif2jax has no minimisation problem named {name!r}.")
    source = getattr(importlib.import_module(_modules()[name]), name)(**sizes)
    start, unravel = ravel_pytree(source.y0)
    start, args = _flat(start), source.args
    limits = getattr(source, "bounds", None)
    bounds = None if limits is None else (_flat(limits[0]), _flat(limits[1]))
    problem = Problem(name, lambda x: source.objective(unravel(x), args), start, bounds)
    constraint = lambda x: source.constraint(unravel(x))
    if not hasattr(source, "constraint"):
        return problem
    if is_linear:
        return problem._replace(rows=_linear_rows(name, constraint, start))
    return problem._replace(curves=lambda x: [ravel_pytree(part)[0] for part in constraint(x)])


def _flat(tree: Any) -> np.ndarray:
    return np.array(ravel_pytree(tree)[0], dtype=np.float64)


def _linear_rows(name: str, constraint: Callable[..., Any], start: np.ndarray) -> Rows | None:
    """Read the rows off a function that gives `(equalities, inequalities >= 0)`."""

    def stacked(x: Any) -> jax.Array:
        return ravel_pytree(constraint(x))[0]

    jacobian = jax.jit(jax.jacfwd(stacked))
    matrix = np.array(jacobian(start))
    if matrix.size == 0:
        return None
    if not np.allclose(matrix, jacobian(start + np.linspace(0.3, 0.7, start.size))):
        raise ValueError(f"The constraints of {name} are not linear.")
    equalities, inequalities = map(_flat, jax.jit(constraint)(np.zeros_like(start)))
    lower = -np.concatenate([equalities, inequalities])
    upper = np.concatenate([-equalities, np.full(inequalities.size, np.inf)])
    return Rows(matrix, lower, upper)


@functools.cache
def _modules() -> dict[str, str]:
    """Mount the packages without running their `__init__`; map problem to module."""
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The CUTEst problems need `pip install sif2jax`.")
    root = Path(spec.origin).parent
    for parts in [(), ("cutest",), *(("cutest", family) for family in _FAMILIES)]:
        package = types.ModuleType(".".join((_MOUNT, *parts)))
        package.__path__ = [str(root.joinpath(*parts))]
        sys.modules[package.__name__] = package
    # The package has this one, but does not list it.
    unlisted = {"LUKSAN22LS": f"{_MOUNT}.cutest.{_FAMILIES[0]}.luksan22ls"}
    return unlisted | {
        alias.name: f"{_MOUNT}.cutest.{family}.{node.module}"
        for family in _FAMILIES
        for node in ast.parse((root / "cutest" / family / "__init__.py").read_bytes()).body
        if isinstance(node, ast.ImportFrom) and node.level == 1
        for alias in node.names
    }
