"""Units for the variables, read from the rows that tie them together."""

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg.vectors import dot

_SWEEPS = 16  # dense rows need one; along a chain of sparse rows, neighbours agree after these
_GUESS_WEIGHT = 1e-4  # of a scale that is being sought, beside one that is known


def balanced_scales(rows: Array, known: Array) -> Array:
    """Scales that make the entries of each row of `rows * scales` alike in size.

    The positive entries of `known` are kept. This is the least-squares fit of logarithms of Curtis
    and Reid (1972), so the balanced rows are the same in whatever units they came.
    """
    present = (rows != 0) & (jnp.sum(rows != 0, axis=1, keepdims=True) > 1)
    logs, links = jnp.log(jnp.where(present, jnp.abs(rows), 1)), present.astype(rows.dtype)
    weights = jnp.where(known > 0, 1, jnp.full_like(known, _GUESS_WEIGHT))
    row_weights = dot(links, weights)
    column_weights = dot(row_weights, links)
    row_logs, column_logs = dot(logs, weights), dot(row_weights, logs)
    is_sought = ~(known > 0) & (column_weights > 0)

    def sweep(_: Array, exponents: Array) -> Array:
        levels = row_logs + dot(links, weights * exponents)
        fitted = (dot(levels, links) - column_logs) / jnp.where(is_sought, column_weights, 1)
        return jnp.where(is_sought, fitted, exponents)

    given = jnp.where(known > 0, known, 1)
    return jnp.where(is_sought, jnp.exp(lax.fori_loop(0, _SWEEPS, sweep, jnp.log(given))), given)


def unit_rows(rows: Array) -> tuple[Array, Array]:
    """Each row over its largest entry, and those entries. A row of zeros is divided by 1."""
    largest = jnp.max(jnp.abs(rows), axis=1)
    largest = jnp.where(largest > 0, largest, 1)
    return rows / largest[:, None], largest


def shared_sizes(rows: Array, vector: Array) -> Array:
    """For each entry of `vector`, the largest term of any of these unit rows that it is part of.

    An entry that a row determines is only as exact as the row's other terms.
    """
    terms = jnp.max(jnp.abs(rows * vector), axis=1, keepdims=True)
    return jnp.maximum(jnp.abs(vector), jnp.max(jnp.where(rows != 0, terms, 0), axis=0))
