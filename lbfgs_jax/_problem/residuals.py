"""The caller's residuals, traced into a sum of squares that can also give its Jacobian."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.loops import rarely
from lbfgs_jax._linalg.platform import either_form, unrolls
from lbfgs_jax._linalg.roots import Root, find_root
from lbfgs_jax._linalg.vectors import dot, scatter
from lbfgs_jax._problem import jaxprs, losses
from lbfgs_jax._problem.arrays import is_array, is_table, read_array
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.objective import Objective, trace_objective

_ROWS_AT_ONCE = 64  # of a Jacobian by reverse passes
# Bytes of a matrix that is best taken times one column at a time, which keeps a CPU in one kernel.
_SMALL_MATRIX = 2**16
_FEW_COLUMNS = 8
_PROBES = 16  # which give a column's norm to about a fifth
_MAKE_NO_NAN = """broadcast_in_dim concatenate convert_element_type exp integer_pow neg reshape
    select_n slice squeeze transpose""".split()


class Outputs(NamedTuple):
    """The aux of the traced program."""

    aux: Any
    residuals: Array  # flat and real, with none left out
    jacobian: Any  # transposed; None unless custom rules made it part of the trace
    scale: Array  # of the loss


@dataclasses.dataclass(frozen=True)
class SumOfSquares(Objective):
    """If it `omits`, its data end with the mask of the residuals kept."""

    loss: str = "linear"
    is_reverse_only: bool = False

    @property
    def count(self) -> int:
        return self.outputs.unflatten(self.program.jaxpr.outvars)[2].residuals.aval.size

    def empty_aux(self) -> Any:
        return super().empty_aux().aux

    def count_kept(self, data: Sequence[Any]) -> Any:
        return jnp.sum(data[-1]) if self.omits else self.count

    def with_root(
        self, x: Array, data: Sequence[Any], is_exact: bool = False, box: Any = None
    ) -> Any:
        """The value, the gradient, aux and a root of J'J, by forward passes.

        `is_exact` is that of `losses.weigh`. Differences stay in the `box`, which is
        `(lower, upper)`; a side may be None.
        """
        aux, residuals, jacobian, scale = self.linearise(x, data)
        if self.omits:
            residuals, jacobian = (jnp.where(data[-1], a, 0) for a in (residuals, jacobian))
        is_due = jnp.isfinite(jnp.sum(residuals)) & ~jnp.isfinite(jnp.sum(dot(jacobian, residuals)))
        read = jax.tree.map(jnp.asarray, (x, list(data), residuals, box or (None, None)))
        jacobian = rarely(is_due, self._mend, jacobian, read)
        forces, weights = losses.weigh(self.loss, residuals, scale, is_exact)
        root: Root = find_root(jacobian * weights, self.resolution**0.75)
        value, gradient = losses.cost(self.loss, residuals, scale), dot(jacobian, forces)
        is_sound = jnp.all(jnp.isfinite(gradient)) & (self.count_kept(data) > 0)
        return jnp.where(is_sound, value, jnp.nan), gradient, aux, root

    def with_norms(self, x: Array, data: Sequence[Any]) -> tuple[Array, Array, Any, Array]:
        """The value, the gradient, aux and about the norms of J's columns, by reverse passes."""
        residuals, pull_back, (aux, scale) = jax.vjp(self._kept(data), x, has_aux=True)
        forces, weights = losses.weigh(self.loss, residuals, scale, False)

        def add_probe(seed: Array, total: Array) -> Array:
            return total + jnp.abs(pull_back(weights * scatter(residuals.size, seed, x.dtype))[0])

        norms = lax.fori_loop(0, _PROBES, add_probe, jnp.zeros_like(x)) * (1.2 / _PROBES)
        value = losses.cost(self.loss, residuals, scale)
        value = jnp.where(self.count_kept(data) > 0, value, jnp.nan)
        return value, pull_back(forces)[0], aux, jnp.where(norms < jnp.inf, norms, 0)

    def gauss_newton(self, data: Sequence[Any], x: Array) -> Callable[[Array], Array]:
        """The product with J'J at `x`, by one forward and one reverse pass."""
        residuals, push, (_, scale) = jax.linearize(self._kept(data), x, has_aux=True)
        weights = losses.weigh(self.loss, residuals, scale, False)[1]
        pull_back = jax.linear_transpose(push, x)
        return lambda vector: pull_back(weights**2 * push(vector))[0]

    def _kept(self, data: Sequence[Any]) -> Callable[[Array], Any]:
        def kept(x: Array) -> Any:
            aux, residuals, _, scale = self._outputs(x, data)
            residuals = jnp.where(data[-1], residuals, 0) if self.omits else residuals
            return residuals.astype(x.dtype), (aux, scale.astype(x.dtype))

        return kept

    def prepare(self, x: Array, data: Sequence[Any], is_reversed: bool) -> list[Any] | None:
        if not self.omits:
            return None
        place = self.outputs.unflatten(range(self.outputs.num_leaves))[2].residuals
        inputs = *data, *jax.tree.leaves(self.layout.unflatten(jnp.where(jnp.isnan(x), 1, x)))
        follow = functools.partial(jaxprs.interpret, _pass_gaps)
        mask = ~jnp.isnan(self.program.first_output(place)(*inputs, evaluate=follow)[0])
        if not is_reversed:
            return [*[None] * (len(data) - 1), mask]
        raw = self._outputs(x, data).residuals
        # A reverse pass multiplies the NaN of an omitted point by zero. So the gaps in the data are
        # filled, unless that changes a residual which is kept: then `fun` handles them itself.
        first = self.constraint.own if self.constraint else 0
        filled = [None] * first + [_fill_gaps(leaf) for leaf in data[first:-1]]
        trial = [old if new is None else new for old, new in zip(data, filled)]
        is_harmless = jnp.all(~mask | (self._outputs(x, [*trial, mask]).residuals == raw))
        choose = lambda old, new: None if new is None else jnp.where(is_harmless, new, old)
        return [*map(choose, data, filled), mask]

    def _run(self, x: Array, data: Sequence[Any]) -> tuple[Array, Any, Any]:
        value, gradient, outputs = super()._run(x, data)
        return value, gradient, outputs.aux

    def _outputs(self, x: Array, data: Sequence[Any]) -> Outputs:
        return super()._run(x, data)[2]

    def _mend(self, jacobian: Array, read: Any) -> Array:
        """Differences for the entries that are not finite, as where autodiff meets `0 * inf`."""
        # Scatters, and reductions over the whole Jacobian, would keep a CPU from using one kernel.
        x, data, residuals, box = read
        eps, slopes = self.resolution, jnp.where(jnp.isfinite(jacobian), jnp.abs(jacobian), 0)
        terms = jnp.max(jnp.abs(residuals) + dot(jnp.abs(x), slopes))
        shares = np.array([eps**0.5, -(eps**0.5), 4 * eps, 0], x.dtype)

        def mend_column(entry: Any) -> Array:
            place, start, column, slopes = entry
            # No one step suits both a variable near zero and one with a large offset.
            reach = jnp.where(jnp.max(slopes) > 0, eps ** (1 / 3) * terms / jnp.max(slopes), 0)
            steps = jnp.where(shares == 0, reach, shares * jnp.where(start == 0, 1, jnp.abs(start)))
            is_sound, is_moved = jnp.isfinite(column), jnp.arange(x.size) == place

            def attempt(step: Array) -> tuple[Array, Array, Array]:
                end = jnp.clip(self.layout.round(jnp.where(is_moved, x + step, x)), *box)
                step = jnp.sum(end - x)
                guess = (self._outputs(end, data).residuals.astype(x.dtype) - residuals) / step
                guess = jnp.where(data[-1], guess, 0) if self.omits else guess
                miss = jnp.sum(jnp.abs(jnp.where(is_sound, guess - column, 0 * guess)))
                return jnp.where(miss < jnp.inf, miss, jnp.inf), guess, step != 0

            # The best step is the one that best repeats the entries that autodiff gave.
            misses, guesses, have_room = each(attempt, steps)
            guess = ring.get(guesses, lax.argmin(misses, 0, jnp.int32))
            guess = jnp.where(jnp.min(misses) < jnp.inf, guess, column)
            return jnp.where(is_sound, column, jnp.where(jnp.any(have_room), guess, 0))

        each: Any = (lambda f, rows: jax.vmap(f)(rows)) if unrolls(x.size) else lax.map
        return each(mend_column, (jnp.arange(x.size), x, jacobian, slopes))

    def linearise(self, x: Array, data: Sequence[Any]) -> Outputs:
        if self.has_gradient:
            aux, residuals, jacobian, scale = self._outputs(x, data)
        else:
            split = lambda outputs: (outputs.residuals, (outputs.aux, outputs.scale))
            both = lambda x: split(self._outputs(x, data))
            residuals, column, (aux, scale) = jax.linearize(both, x, has_aux=True)
            units = jnp.eye(x.size, dtype=x.dtype)
            at_once = lambda: jax.vmap(column)(units)
            # Written out, the products with the unit vectors leave the loop of ticks.
            in_steps = lambda: lax.scan(
                lambda _, unit: (None, column(unit)), None, units, unroll=x.size <= _FEW_COLUMNS
            )[1]
            is_small = 0 < self.program.largest_factor <= _SMALL_MATRIX
            jacobian = either_form(in_steps=in_steps, at_once=at_once) if is_small else at_once()
        return Outputs(aux, *(part.astype(x.dtype) for part in (residuals, jacobian, scale)))


def trace_residuals(
    fun: Callable[..., Any],
    layout: Layout,
    args: tuple[Any, ...],
    batched: Sequence[bool],
    has_aux: bool,
    loss: str,
    f_scale: Any,
    omits: bool,
    needs_jacobian: Callable[[SumOfSquares], bool],
) -> tuple[SumOfSquares, list[Any]]:
    """As `trace_objective`. A mask or a Jacobian takes a second trace, once its size is known.

    For counts, `fun` returns a pair: its usual output, and the counts.
    """
    if not callable(fun):
        raise TypeError(f"`residuals` must be callable, got {fun!r}.")

    def trace(mask: Any, differentiate: Any, **fields: Any) -> tuple[SumOfSquares, list[Any]]:
        def total(x: Any, *inputs: Any) -> tuple[Array, Outputs]:
            *own, f_scale, mask = inputs

            def read(x: Any) -> tuple[Any, ...]:
                output = fun(x, *own)
                output, scale = output if loss == losses.POISSON else (output, f_scale)
                residuals, aux = read_residuals(output, has_aux)
                return residuals, jnp.asarray(scale, residuals.dtype), aux

            (residuals, scale, aux), jacobian = read(x), None
            if differentiate is not None:
                of_flat = lambda flat: read(layout.unflatten(flat))[0]
                jacobian = differentiate(of_flat, lax.stop_gradient(layout.flatten(x)))
            kept = residuals if mask is None else jnp.where(mask, residuals, 0)
            value = losses.cost(loss, kept, scale)
            value = value if mask is None else jnp.where(jnp.any(mask), value, jnp.nan)
            return value, Outputs(aux, residuals, jacobian, scale)

        varies = [*batched, np.ndim(f_scale) > 0, *[False] * (mask is not None)]
        plain, data = trace_objective(total, layout, (*args, f_scale, mask), True, False, varies)
        parts = {field.name: getattr(plain, field.name) for field in dataclasses.fields(plain)}
        is_reverse_only = (plain.source or plain.program).has_reverse_rule
        return SumOfSquares(**parts | fields, loss=loss, is_reverse_only=is_reverse_only), data

    objective, data = trace(None, None)
    differentiate = None
    if needs_jacobian(objective) and objective.has_gradient:
        differentiate = _by_reverse_passes if objective.is_reverse_only else _by_forward_passes
    if omits or differentiate:
        return trace(np.ones(objective.count, bool) if omits else None, differentiate, omits=omits)
    return objective, data


def _by_forward_passes(function: Any, x: Array) -> Array:
    return jax.jacfwd(function)(x).T


def _by_reverse_passes(function: Any, x: Array) -> Array:
    residuals, pull_back = jax.vjp(function, x)
    numbers = jnp.arange(residuals.size)
    row = lambda number: pull_back((numbers == number).astype(residuals.dtype))[0]
    try:
        return lax.map(row, numbers, batch_size=_ROWS_AT_ONCE).T
    except NotImplementedError:  # a callback without a rule for `vmap`
        return lax.map(row, numbers).T


def _pass_gaps(run: Any, eqn: Any, *operands: Any) -> list[Any]:
    """An operation that passes on the NaN that it is given, but makes none of its own."""
    is_inexact = lambda a: jnp.issubdtype(jax.typeof(a).dtype, jnp.inexact)
    put = lambda at, new, a: lax.select(at, lax.full_like(a, new), a)
    # A complex number with one part missing is missing as a whole.
    whole = lambda a: put(a != a, complex(np.nan, np.nan), a) if jnp.iscomplexobj(a) else a
    outputs = run(*map(whole, operands))
    if eqn.primitive.name in _MAKE_NO_NAN:
        return outputs

    def fill(a: Any) -> Any:
        is_nested = any(map(jaxprs.is_jaxpr, jax.tree.leaves(eqn.params)))
        own = _fill_gaps(a) if is_nested else None  # a loop may need numbers in the data's range
        return put(a != a, 1, a) if own is None else own

    without_gaps = run(*(fill(a) if is_inexact(a) else a for a in operands))
    return [put(b != b, 1, a) if is_inexact(a) else a for a, b in zip(outputs, without_gaps)]


def _fill_gaps(leaf: Any) -> Array | None:
    """An array with its NaN replaced by one of its own entries; None if it can have none."""
    if not np.size(leaf) > 1 or not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return None
    gaps = jnp.isnan(leaf)
    return jnp.where(gaps, lax.stop_gradient(jnp.ravel(leaf)[jnp.argmin(gaps)]), leaf)


def read_residuals(output: Any, has_aux: bool, name: str = "residuals") -> tuple[Array, Any]:
    """The residuals as one real vector, in which a complex leaf counts twice, and aux."""
    aux, parts = None, []
    if has_aux:
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError(f"With `has_aux=True`, `{name}` must return a pair (residuals, aux).")
        output, aux = output
    for leaf in jax.tree.leaves(output):
        if is_table(leaf) or np.ma.isMaskedArray(leaf):
            leaf = read_array(leaf, name)
        kind = (
            jnp.result_type(leaf) if is_array(leaf) or isinstance(leaf, float | complex) else None
        )
        if kind is None or not jnp.issubdtype(kind, jnp.inexact):
            found = type(leaf).__name__ if kind is None else f"dtype {kind}"
            raise TypeError(f"`{name}` must return real or complex floats, got {found}.")
        flat = jnp.ravel(jnp.asarray(leaf))
        parts += [flat.real, flat.imag] if jnp.iscomplexobj(flat) else [flat]
    if not sum(part.size for part in parts):
        raise ValueError(f"`{name}` must return at least one number.")
    dtype = np.float64 if any(part.dtype == np.float64 for part in parts) else np.float32
    return jnp.concatenate([part.astype(dtype) for part in parts]), aux
