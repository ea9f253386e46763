"""Methods by name, and the choice that `auto` makes."""

import dataclasses
from typing import Any

from lbfgs_jax._checks import check_choice, check_count
from lbfgs_jax._globalisation.protocol import Method
from lbfgs_jax._methods.bfgs import BFGS
from lbfgs_jax._methods.box_bfgs import BoxBFGS
from lbfgs_jax._methods.conjugate_directions import ConjugateDirections
from lbfgs_jax._methods.corrected import Corrected
from lbfgs_jax._methods.cubic_bfgs import CubicBFGS
from lbfgs_jax._methods.hybrid_bfgs import HybridBFGS
from lbfgs_jax._methods.invariant import Invariant
from lbfgs_jax._methods.lbfgs import LBFGS
from lbfgs_jax._methods.lbfgsb import LBFGSB
from lbfgs_jax._methods.levenberg_marquardt import LevenbergMarquardt
from lbfgs_jax._methods.lsr1 import LSR1
from lbfgs_jax._methods.matrix_free_marquardt import MatrixFreeMarquardt
from lbfgs_jax._methods.newton import Newton
from lbfgs_jax._methods.projective import Projective
from lbfgs_jax._methods.sqp import SQP
from lbfgs_jax._methods.sr1 import SR1
from lbfgs_jax._methods.ssbroyden import SSBroyden
from lbfgs_jax._problem.residuals import SumOfSquares

_CLASSES: tuple[Any, ...] = (
    LBFGS,
    LBFGSB,
    BFGS,
    CubicBFGS,
    HybridBFGS,
    SSBroyden,
    Corrected,
    Projective,
    Invariant,
    LSR1,
    SR1,
    SQP,
    ConjugateDirections,
    Newton,
)
METHODS: dict[str, Any] = {cls.name: cls for cls in _CLASSES}
_FOR_SQUARES = {cls.name: cls for cls in (LevenbergMarquardt, MatrixFreeMarquardt)}

_SCIPY_NAMES = {"BFGS": "bfgs", "L-BFGS-B": "lbfgsb", "SLSQP": "sqp"}

_LARGEST_HYBRID, _LARGEST_DENSE = 10, 48
# Beyond this the solver's own passes tend to set the time, and correction adds a quarter to them.
_LARGEST_CORRECTED = 200_000
# Beyond these a Jacobian costs more than the products that it saves, or too much memory.
_MOST_COLUMNS, _MOST_ENTRIES = 200, 2**25
_MOST_NAMED_ENTRIES = 2**29


def read_method(method: Any) -> str | Method:
    """A method object, or a method's name, which may come in SciPy's spelling."""
    if isinstance(method, str):
        method = _SCIPY_NAMES.get(method.upper(), method)
        check_choice("method", method, ("auto", *METHODS, *_FOR_SQUARES))
    elif not isinstance(method, Method):
        raise TypeError(
            f"`method` must be a name like 'lbfgs' or an object like `LBFGS()`, got {method!r}."
        )
    return method


def check_is_first_order(method: str | Method, caller: str) -> None:
    if method == Newton.name or isinstance(method, Newton):
        raise ValueError(
            f"`method` 'newton' needs the Hessian, which {caller} cannot have: it sees only values "
            "and gradients. Use `minimize`, or a quasi-Newton method such as 'bfgs'."
        )


def check_takes_nonlinear(method: str | Method) -> None:
    name = method if isinstance(method, str) else method.name
    if name not in ("auto", SQP.name):
        raise ValueError(f"`method` {name!r} cannot honour nonlinear `constraints`. 'sqp' can.")


def choose_method(
    method: str | Method,
    size: int,
    has_bounds: bool = False,
    has_rows: bool = False,
    is_stored: bool = True,
) -> Method:
    """The method object for a problem of `size` variables with these kinds of constraint.

    Where the caller may store the state, the choice of `auto` is part of its format.
    """
    method = read_method(method)
    if method == "auto":
        method = _choose_automatically(size, has_bounds, has_rows, is_stored)
    if isinstance(method, str) and method in _FOR_SQUARES:
        raise ValueError(
            f"`method` {method!r} needs residuals. It serves `least_squares`, `fit` and `root`, "
            "without `l1`."
        )
    chosen: Method = METHODS[method]() if isinstance(method, str) else method
    if has_bounds and not has_rows and isinstance(chosen, CubicBFGS):
        return BoxBFGS(is_hybrid=isinstance(chosen, HybridBFGS))
    if chosen.takes_bounds < has_bounds or chosen.takes_rows < has_rows:
        given = "linear `constraints`" if has_rows else "`bounds`"
        able = list_able(has_rows)
        raise ValueError(f"`method` {chosen.name!r} cannot honour {given}. These can: {able}.")
    return chosen


def list_able(has_rows: bool) -> str:
    """The names of the methods that take rows, or else bounds."""
    takes_bounds = lambda cls: cls.takes_bounds or issubclass(cls, CubicBFGS)
    able = (cls for cls in _CLASSES if (cls.takes_rows if has_rows else takes_bounds(cls)))
    return ", ".join(repr(cls.name) for cls in able)


def choose_for_squares(
    method: str | Method, objective: SumOfSquares, has_rows: bool, has_scale: bool
) -> str | Method:
    """A form of Levenberg-Marquardt, if it is named or applies; or else `method`."""
    size = objective.layout.size
    if method == "auto" and not has_rows:
        if size <= _MOST_COLUMNS and size * objective.count <= _MOST_ENTRIES:
            # With only reverse rules, a Jacobian would take a pass for each residual.
            method = method if objective.is_reverse_only else LevenbergMarquardt.name
        elif not objective.has_gradient:
            method = MatrixFreeMarquardt.name
    if method == MatrixFreeMarquardt.name and objective.has_gradient:
        raise ValueError(
            f"`method` {method!r} needs plain forward and reverse passes, and `residuals` has "
            "a custom derivative or a `while_loop`. Use 'auto'."
        )
    entries = size * max(size, objective.count)
    if method == LevenbergMarquardt.name and entries > _MOST_NAMED_ENTRIES:
        raise ValueError(
            f"`method` {method!r} would form a Jacobian of {objective.count} x {size}. "
            f"Use {MatrixFreeMarquardt.name!r}."
        )
    kind = _FOR_SQUARES.get(method) if isinstance(method, str) else None
    return kind(objective.resolution, has_scale) if kind else method


def with_memory(method: str | Method, memory: int, name: str, has_bounds: bool = False) -> Method:
    """The method with the `memory` that an option of another library's `name` asks for."""
    check_count(name, memory)
    if method == "auto":
        method = "lbfgsb" if has_bounds else "lbfgs"
    chosen: Any = choose_method(method, 1)
    if "memory" not in (field.name for field in dataclasses.fields(chosen)):
        raise ValueError(f"`{name}` sets a method's memory, and {chosen.name!r} has none.")
    return dataclasses.replace(chosen, memory=memory)


def _choose_automatically(
    size: int, has_bounds: bool, has_rows: bool, is_stored: bool
) -> str | Method:
    if has_rows:
        return "sqp"
    if size <= _LARGEST_DENSE and not (has_bounds and is_stored):
        return "hybrid_bfgs" if size <= _LARGEST_HYBRID else "cubic_bfgs"
    if has_bounds:
        return "lbfgsb"
    return (
        Corrected(scaling="diagonal", max_deviation=0.1) if size <= _LARGEST_CORRECTED else "lbfgs"
    )
