"""Square systems that need not be symmetric."""

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.vectors import dot

_LARGEST_WRITTEN_OUT = 12  # rows, beyond which a library repays its call


def solve_square(matrix: Array, right: Array) -> Array:
    """By Gaussian elimination with scaled partial pivoting. Not finite if it is singular."""
    scales = 1 / jnp.max(jnp.abs(matrix), axis=1, keepdims=True)
    table = scales * jnp.concatenate([matrix, right[:, None]], axis=1)
    if len(table) > _LARGEST_WRITTEN_OUT:
        return jnp.linalg.solve(table[:, :-1], table[:, -1])
    pivot_rows = []
    while len(table) > 1:
        best = lax.argmax(jnp.abs(table[:, 0]), 0, jnp.int32)
        row = ring.get(table, best)
        pivot_rows.append(row[1:] / row[0])
        rest = jnp.where((jnp.arange(1, len(table)) == best)[:, None], table[:1], table[1:])
        table = rest[:, 1:] - rest[:, :1] * pivot_rows[-1]
    solution = table[:, 1] / table[:, 0]
    for row in reversed(pivot_rows):
        solution = jnp.concatenate([row[-1:] - dot(row[:-1], solution), solution])
    return solution
