"""A fitted curve at new points, with its error by the delta method."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lbfgs_jax._curves.data import BLOCK_BYTES, read_new_abscissae, take_rows
from lbfgs_jax._curves.goal import Model
from lbfgs_jax._curves.parameters import Parameters, unknown_derivative
from lbfgs_jax._implicit.covariance import INVOLVED
from lbfgs_jax._linalg.vectors import dot, epsilon
from lbfgs_jax._problem.arrays import is_array
from lbfgs_jax._tracing import is_traced


def predict(
    model: Model, fits: Any, columns: tuple[int, ...], t: Any, own_shape: tuple[int, ...] | None
) -> tuple[Array, Array]:
    """The `fits` have one batch axis, and `columns` are the solver's among their variables.

    An array in `t` that has the batch's `own_shape` and one more axis has a row for each curve.
    """
    parameters, count = Parameters.of(fits.x, fits.grad), len(fits.success)
    leaves, structure = jax.tree.flatten(read_new_abscissae(t))
    is_own = lambda leaf: bool(own_shape) and np.shape(leaf)[:-1] == own_shape
    own = [take_rows(a, np.shape(a)[:-1], range(count)) if is_own(a) else None for a in leaves]
    shared = [jnp.asarray(a) if is_array(a) and not is_own(a) else a for a in leaves]
    arrays = [leaf if is_array(leaf) else None for leaf in parameters.leaves]

    def one(row: Any) -> tuple[Array, Array]:
        arrays, own, spread, success = row
        t = structure.unflatten(a if b is None else b for a, b in zip(shared, own))
        given = [old if new is None else new for old, new in zip(parameters.leaves, arrays)]
        mine, layout = parameters._replace(leaves=given), parameters.layout

        def curve(x: Array) -> Array:
            variables = jax.tree.leaves(layout.unflatten(x))
            values = model.curve(mine.join(variables, lambda leaf: leaf), t)[0]
            return jnp.stack([values.real, values.imag]) if jnp.iscomplexobj(values) else values

        x = layout.flatten(layout.tree.unflatten(mine.variables))
        values = model.curve(parameters.structure.unflatten(given), t)[0]
        errors = jnp.full_like(values.real, jnp.nan)
        if spread is not None:
            slopes = _find_slopes(curve, jax.lax.stop_gradient(x))[..., np.asarray(columns)]
            errors = _propagate(slopes, *spread)
        if errors.ndim > values.ndim:
            errors = jax.lax.complex(*errors)
        return values, jnp.where(success, errors, jnp.nan)

    rows = arrays, own, fits.spread, fits.success
    points = max((np.size(a) // (count if is_own(a) else 1) for a in leaves), default=1)
    width = max(BLOCK_BYTES // (8 * max(points, 1) * parameters.layout.size), 1)
    values, errors = (
        jax.vmap(one)(rows) if count <= width else jax.lax.map(one, rows, batch_size=width)
    )
    return values, unknown_derivative(errors, fits.stderr) if is_traced(fits.stderr) else errors


def _find_slopes(curve: Any, x: Array) -> Array:
    try:
        return jax.jacfwd(curve)(x)
    except TypeError:  # a `custom_vjp` has no forward mode
        return jax.jacrev(curve)(x)


def _propagate(slopes: Array, directions: Array, is_open: Array) -> Array:
    """A value that moves along an open direction, by more than rounding, has an infinite error."""
    flat = slopes.reshape(-1, slopes.shape[-1])
    moves, terms = jnp.abs(dot(flat, directions.T)), dot(jnp.abs(flat), jnp.abs(directions.T))
    is_lost = jnp.any(is_open[None] & (moves > INVOLVED * epsilon(moves) * terms), axis=1)
    moves = jnp.where(is_open[None], 0, moves)
    largest = jnp.max(moves, axis=1, keepdims=True)
    errors = largest[:, 0] * jnp.linalg.norm(moves / jnp.where(largest > 0, largest, 1), axis=1)
    return jnp.where(is_lost, jnp.inf, errors).reshape(slopes.shape[:-1])
