"""The caller's objective, checked and traced into a function of a flat vector and data."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lbfgs_jax._problem.arrays import is_array, is_table, name_leaf, read_array
from lbfgs_jax._problem.integers import check_uses, find_wide
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.program import (
    Program,
    is_ordinary,
    lift_constants,
    trace_apart_from_mesh,
)
from lbfgs_jax._problem.structure import rules_by_derivative, rules_by_identity
from lbfgs_jax._problem.tables import trace_with_tables

_SLOPES_AT_ONCE = 64


def is_data(leaf: Any) -> bool:
    """Arrays and Python floats in `args` are data; the rest is static."""
    return is_array(leaf) or isinstance(leaf, float | complex)


def read_args(args: Any) -> tuple[Any, ...]:
    """`args` as a tuple: anything else is one argument, as in SciPy."""
    return args if type(args) is tuple else (args,)


@dataclasses.dataclass(frozen=True)
class Objective:
    """A traced objective. It is hashable and holds no data, so it can key a compilation."""

    program: Program  # (*data, *leaves of x) -> leaves of (value, gradient or None, aux)
    outputs: Any  # the structure of that triple
    layout: Layout
    has_gradient: bool
    resolution: float  # machine epsilon of the coarsest of x and the value
    # `fun` as it was written, if `program` has its gradient traced in, which uses up its custom
    # rules. It takes the last of the data, and only the derivative of a least value runs it.
    source: Program | None = dataclasses.field(default=None, compare=False)
    is_forward_only: bool = False  # its gradient takes a forward pass for each variable
    constraint: Any = None  # the nonlinear `Constraint` on the same data
    omits: bool = False  # the gaps in its data: see `prepare`

    @property
    def prepares(self) -> bool:
        """Whether a run replaces some of its data: see `prepare`."""
        return self.omits

    def value_and_aux(self, x: Array, data: Sequence[Any]) -> tuple[Array, Any]:
        value, _, aux = self._run(x, data)
        return value, aux

    def __call__(self, x: Array, data: Sequence[Any]) -> tuple[Array, Array, Any]:
        """The value, the flat gradient and aux."""
        if self.has_gradient:
            value, gradient, aux = self._run(x, data)
            return value, self.layout.flatten_gradient(gradient), aux
        (value, aux), gradient = jax.value_and_grad(self.value_and_aux, has_aux=True)(x, data)
        return value, gradient, aux

    def prepare(self, x: Array, data: Sequence[Any], is_reversed: bool) -> list[Any] | None:
        """What replaces some of `data` in a run from `x`, with None for the rest; or just None.

        `is_reversed` says that the run takes its derivatives by reverse passes.
        """
        return None

    def first_order(self) -> "Objective":
        """For code that differentiates it no further: quicker to compare, and equal more often."""
        plain = self
        if self.constraint is not None:
            plain = dataclasses.replace(self, constraint=self.constraint.first_order())
        if not self.has_gradient:
            return plain
        return dataclasses.replace(plain, program=self.program.without_rules, source=None)

    def batched(self, data: Sequence[Any]) -> list[bool]:
        """Which of `data` lead with a batch axis."""
        return [np.ndim(leaf) > var.aval.ndim for leaf, var in zip(data, self.program.jaxpr.invars)]

    def empty_aux(self) -> Any:
        """Zeros in the shape of aux."""
        aux = self.outputs.unflatten(self.program.jaxpr.outvars)[2]
        return jax.tree.map(lambda var: jnp.zeros(var.aval.shape, var.aval.dtype), aux)

    def _run(self, x: Array, data: Sequence[Any]) -> tuple[Array, Any, Any]:
        leaves = self.program(*data, *jax.tree.leaves(self.layout.unflatten(x)))
        value, gradient, aux = self.outputs.unflatten(map(jnp.asarray, leaves))
        return value.astype(self.layout.dtype), gradient, aux


def trace_objective(
    fun: Callable[..., Any],
    layout: Layout,
    args: tuple[Any, ...],
    has_aux: bool,
    value_and_grad: bool,
    batched: Sequence[bool] | None = None,
) -> tuple[Objective, list[Any]]:
    """Trace `fun` for one problem. Returns it with its data: closed-over values, then `args`'.

    `batched` marks the leaves of `args` that have a leading batch axis.
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, got {fun!r}.")
    trace = functools.partial(_trace, fun, layout, has_aux, value_and_grad)
    return trace_with_tables(trace, args, batched)


def _trace(
    fun: Callable[..., Any],
    layout: Layout,
    has_aux: bool,
    value_and_grad: bool,
    args: tuple[Any, ...],
    batched: list[bool],
) -> tuple[Objective, list[Any]]:
    named, structure = jax.tree.flatten_with_path(args)
    leaves, names = [leaf for _, leaf in named], [name_leaf("args", path) for path, _ in named]
    places = [place for place, leaf in enumerate(leaves) if is_data(leaf)]
    shapes = {place: _describe(leaves[place], batched[place]) for place in places}
    static = [None if place in shapes else leaf for place, leaf in enumerate(leaves)]

    def call(data: dict[int, Any], x: Any) -> tuple[Array, Any, Any]:
        filled = structure.unflatten(data.get(place, leaf) for place, leaf in enumerate(static))
        try:
            output = fun(x, *filled)
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError(
                "`fun` turns a traced array into a NumPy one. Write it with `jax.numpy`, or drive "
                "a NumPy objective by `scipy_method` or `Solver.ask` and `tell`. Arithmetic with "
                "a pandas object does so too: pass it in `args`, or use `jnp.asarray` on it."
            ) from error
        return read_output(output, layout, has_aux, value_and_grad)

    def call_with_gradient(data: dict[int, Any], x: Any) -> tuple[Array, Any, Any]:
        (value, aux), gradient = jax.value_and_grad(lambda x: call(data, x)[::2], has_aux=True)(x)
        return value, gradient, aux

    def call_with_slopes(data: dict[int, Any], x: Any) -> tuple[Array, Any, Any]:
        at = lambda flat: call(data, layout.unflatten(flat))[::2]
        value, slopes, aux = _by_forward_passes(at, layout.flatten(x))
        return value, layout.unflatten_gradient(slopes), aux

    def trace(function: Any, has_gradient: bool, unused: Any = ()) -> tuple[Program, Any, Any]:
        anew = lambda _, *inputs: function(*inputs)  # JAX remembers the trace of a known function
        closed, outputs = trace_apart_from_mesh(anew, unused, shapes, layout.describe())
        if function is call:
            wide = [find_wide(leaves[place], names[place]) for place in places]
            check_uses(closed, wide, [*zip(names, static), ("fun", fun)])
        describe_rules = rules_by_derivative if has_gradient else rules_by_identity
        return *lift_constants(closed, describe_rules), outputs

    has_gradient, source, is_forward_only = value_and_grad, None, False
    program, constants, outputs = trace(call, has_gradient)
    retrace = lambda: trace(call, False)[0]
    if not has_gradient and not is_ordinary(program, retrace, len(layout.shapes)):
        # Such rules are compared by the gradient that they produce. Tracing it takes five
        # times as long, so other objectives go without.
        source, kept, has_gradient = program, constants, True
        try:
            program, constants, outputs = trace(call_with_gradient, True, kept)
        except Exception as error:
            is_forward_only = True
            try:
                program, constants, outputs = trace(call_with_slopes, True, kept)
            except Exception:
                raise error from None
        constants = constants + kept
    resolution = max(layout.resolution, float(jnp.finfo(outputs[0].dtype).eps))
    tree = jax.tree.structure(outputs)
    objective = Objective(program, tree, layout, has_gradient, resolution, source, is_forward_only)
    return objective, constants + [leaves[place] for place in places]


def _by_forward_passes(function: Callable[[Array], Any], x: Array) -> tuple[Array, Array, Any]:
    """The value, gradient and aux, for a function that JAX cannot differentiate in reverse."""
    places = jnp.arange(x.size)
    along = lambda at: jax.jvp(function, (x,), ((places == at).astype(x.dtype),), has_aux=True)
    if x.size <= _SLOPES_AT_ONCE:
        value, slopes, aux = jax.vmap(along)(places)
        value, aux = jax.tree.map(lambda copies: copies[0], (value, aux))
    else:
        value, aux = function(x)
        slopes = jax.lax.map(lambda at: along(at)[1], places, batch_size=_SLOPES_AT_ONCE)
    return value, slopes.astype(x.dtype), aux


def read_value(value: Any, requirement: str) -> Any:
    """Check that `value` is a real scalar; `requirement` opens the error and names its source."""
    if isinstance(value, int | float | complex):
        value = np.asarray(value)
    if np.ma.isMaskedArray(value) or (is_table(value) and not np.shape(value)):
        value = read_array(value, "value")
    if not is_array(value):
        hint = " For a pair, set `has_aux` or `value_and_grad`." if type(value) is tuple else ""
        raise TypeError(f"{requirement} a real scalar, got {type(value).__name__}.{hint}")
    if value.shape != ():
        raise ValueError(f"{requirement} a real scalar, got an array of shape {value.shape}.")
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{requirement} a real scalar, got dtype {value.dtype}.")
    return value


def _describe(leaf: Any, batched: bool) -> Any:
    if not is_array(leaf):
        return jax.ShapeDtypeStruct((), jax.typeof(leaf).dtype, weak_type=True)
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    weak = getattr(leaf, "weak_type", False)
    return jax.ShapeDtypeStruct(leaf.shape[batched:], dtype, weak_type=weak)


def read_output(
    output: Any, layout: Layout, has_aux: bool, value_and_grad: bool
) -> tuple[Array, Any, Any]:
    gradient = aux = None
    if value_and_grad:
        output, gradient = _read_pair(output, "value_and_grad", "(value, grad)")
        gradient = layout.read_like(gradient, "fun's gradient")
    if has_aux:
        output, aux = _read_pair(output, "has_aux", "(value, aux)")
    value = jnp.asarray(read_value(output, "`fun` must return"))
    if not jnp.issubdtype(value.dtype, jnp.floating):
        value = value.astype(layout.dtype)
    return value, gradient, aux


def _read_pair(output: Any, flag: str, form: str) -> Any:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With `{flag}=True`, `fun` must return a pair {form}.")
    return output
