"""Solving held constraints for some of the variables, by Gauss-Jordan elimination.

Each constraint is solved for the variable that weighs most in it, which in units of the curvature
is the softest. That keeps the Hessian of the remaining variables as well conditioned as the
problem allows. An orthogonal basis would instead mix the rounding of stiff variables into soft
ones, and could not tell a small entry from a cancelled one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.slacks import noise_level, rounding_level
from lbfgs_jax._linalg.vectors import dot
from lbfgs_jax._tracing import select


class Elimination(NamedTuple):
    """Row `j` of each matrix is zero unless a constraint was solved for variable `j`."""

    reduced: Array  # (n, n): that constraint, free of the other variables that were solved for
    mixes: Array  # (n, m): `reduced = mixes @ normals`
    rank: Array

    @property
    def directions(self) -> Array:
        """Column `j` moves variable `j` by 1 and no constraint; it is zero if there is none."""
        return jnp.eye(len(self.reduced), dtype=self.reduced.dtype) - self.reduced


class _Progress(NamedTuple):
    now: Elimination
    firm: Elimination
    # The largest square that each entry has had, which sets its rounding error.
    reduced_peaks: Array
    mix_peaks: Array
    waiting: Array


def eliminate(normals: Array, is_firm: Array, turns: Array) -> tuple[Elimination, Elimination]:
    """Eliminate the nonzero normals in the order of `turns`, passing over the dependent ones.

    Returns the state after the last that `is_firm` marks, and after all.
    """
    count, size = normals.shape
    squares = normals * normals

    def take_next(progress: _Progress) -> _Progress:
        reduced, mixes, rank = progress.now
        index = jnp.argmin(jnp.where(progress.waiting, turns, jnp.max(turns) + 1))
        normal, own = normals[index], jnp.arange(count) == index
        rest = _difference(normal, dot(normal, reduced), dot(jnp.abs(normal), jnp.abs(reduced)))
        mix = own - dot(normal, mixes)

        # What is left of a dependent normal is the rounding of all that went into it.
        terms = dot(own + dot(squares[index], progress.mix_peaks), squares)
        errors = noise_level(rest) * jnp.sqrt(terms + dot(terms, progress.reduced_peaks))
        candidates = jnp.where(jnp.abs(rest) > errors, jnp.abs(rest), 0)
        place, is_new = jnp.argmax(candidates), jnp.max(candidates) > 0

        pivot = jnp.where(is_new, rest[place], 1)
        weights = jnp.where(is_new, reduced[:, place] - (jnp.arange(size) == place), 0)
        change = jnp.outer(weights, jnp.where(jnp.arange(size) == place, 1, rest / pivot))
        reduced = _difference(reduced, change, jnp.abs(change))
        now = Elimination(reduced, mixes - jnp.outer(weights, mix / pivot), rank + is_new)
        return _Progress(
            now=now,
            firm=select(is_firm[index], now, progress.firm),
            reduced_peaks=jnp.maximum(progress.reduced_peaks, now.reduced**2),
            mix_peaks=jnp.maximum(progress.mix_peaks, now.mixes**2),
            waiting=progress.waiting & ~own,
        )

    none = Elimination(jnp.zeros((size, size), normals.dtype), 0 * normals.T, jnp.int32(0))
    start = _Progress(none, none, none.reduced, none.mixes, jnp.any(normals != 0, axis=1))
    end = lax.while_loop(lambda progress: jnp.any(progress.waiting), take_next, start)
    return end.firm, end.now


def _difference(a: Array, b: Array, terms: Array) -> Array:
    """`a - b`, or exactly zero where that is only the rounding of `b`'s terms."""
    return jnp.where(jnp.abs(a - b) <= rounding_level(a) * terms, 0, a - b)
