"""The projective variable metric method, which keeps H = zeta I + U U' - R R'.

Where L-BFGS forgets its oldest step, this method projects out of U and R the directions that
matter least to the current one, and so keeps something of every step. It tends to save
evaluations on long runs, for about twice the arithmetic.

Source: Vlček and Lukšan, "Limited-memory projective variable metric methods for unconstrained
minimization" (2008), with the parameters of section 3.5 and rho = 1. The paper's is
`Projective(projection_mix=None, drop_redundant=False, wolfe="weak")`. Departures:

- The search has the strong Wolfe conditions by default, and the first step has length 1.
- Section 3.2 stores Y and solves an m x m system at every step. Deleting the oldest y is one
  particular projection of R, so we keep R and track that projection: the matrix is the same.
- Of the two projection vectors of section 3.5 the paper takes a mixture. The second alone needs
  fewer evaluations on CUTEst, and is our default.
- If the columns of U are nearly dependent, as when the steps keep to a few dimensions, we drop
  their redundant combination, which costs nothing, in place of the paper's z_1.
- If rounding has cost C = zeta I - R R' its definiteness along y, the memory starts afresh.
- Where a projection vector vanishes, as with a memory of 1, the columns are dropped in turn.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._checks import check_choice, check_count, check_flag, check_memory, check_share
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation.line_search import EitherWolfeMethod
from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.cholesky import diagonal, inverse_factor
from lbfgs_jax._linalg.vectors import dot, epsilon, safe_divide
from lbfgs_jax._matrices import low_rank
from lbfgs_jax._matrices.pair import Pair

_VARIANTS = ("bfgs", "inverse", "variational", "shifted", "broyden")
_LEAST_SCALING = 1e-3  # section 3.5: a smaller gamma is replaced by b / y'Cy
_REDUNDANT = 1e-2  # a column is, if the others explain all but this share of its square
_ROUNDING = 4  # the error of y'Cy, in units of the last place of zeta y'y


class Factors(NamedTuple):
    added: Array  # (m, n): U'
    removed: Array  # (m, n): R'
    scale: Array  # zeta
    count: Array  # type: ignore[assignment]  # updates since the last clearing
    # (m, m), for the "inverse" variant only: T in R = Y T, up to the length of each row.
    origins: Any
    gram: Any  # (m, m): U'U, with `drop_redundant` only


@dataclasses.dataclass(frozen=True)
class Projective(EitherWolfeMethod):
    """The limited-memory projective variable metric method.

    Args:
        memory: The number of columns of U.
        variant: The update of the reduced matrix. "broyden" (section 3.4) is its Broyden-class
            update and "bfgs" (3.1) its BFGS update. "inverse" (3.2) is BFGS, with R reduced by
            its oldest change of gradient. "variational" and "shifted" (3.3) make a Broyden-class
            update of C, and project U along a vector derived from C or from H.
        broyden: The Broyden parameter eta in (0, 1], where 1 is BFGS, once the memory is full.
        first_broyden: The same while the memory fills. "bfgs" and "inverse" use neither.
        projection_mix: theta in [0, 1], the share of the second projection vector of section 3.5
            in z_1. None follows the paper's formula.
        drop_redundant: Prefer to drop a combination of U's columns that is nearly zero.
        removed_memory: The number of columns of R, at most `memory`, which is the default. Fewer
            are the paper's remedy for its cost (sections 2 and 4).
        wolfe: The conditions of the search, "strong" or "weak". The paper has the weak ones.
    """

    name: ClassVar[str] = "projective"
    memory: int = 10
    variant: str = "broyden"
    broyden: float = 1.0
    first_broyden: float = 0.8
    projection_mix: float | None = 1.0
    drop_redundant: bool = True
    removed_memory: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_memory(self.memory)
        check_choice("variant", self.variant, _VARIANTS)
        check_share("broyden", self.broyden, positive=True)
        check_share("first_broyden", self.first_broyden, positive=True)
        check_flag("drop_redundant", self.drop_redundant)
        if self.removed_memory is not None:
            check_count("removed_memory", self.removed_memory)
            check_share("removed_memory", self.removed_memory, self.memory)
        if self.projection_mix is not None:
            check_share("projection_mix", self.projection_mix)

    def empty_memory(self, x: Array, region: FeasibleSet) -> Factors:
        added, removed = (ring.empty(m or self.memory, x) for m in (None, self.removed_memory))
        square = lambda rows: jnp.zeros((len(rows), len(rows)), x.dtype)
        origins = square(removed) if self.variant == "inverse" else None
        gram = square(added) if self.drop_redundant else None
        return Factors(added, removed, jnp.ones((), x.dtype), jnp.int32(0), origins, gram)

    def clear(self, memory: Factors, scale: Array) -> Factors:
        # Each row of `origins` is overwritten before it is read.
        added, removed = jnp.zeros_like(memory.added), jnp.zeros_like(memory.removed)
        gram = None if memory.gram is None else jnp.zeros_like(memory.gram)
        return Factors(added, removed, scale, jnp.zeros_like(memory.count), memory.origins, gram)

    def update(self, memory: Factors, pair: Pair) -> Factors:
        s, y, Bs = low_rank.normalised(pair)
        Ry, yy = dot(memory.removed, y), dot(y, y)
        is_definite = dot(Ry, Ry) < (1 - _ROUNDING * epsilon(y)) * memory.scale * yy
        memory = lax.cond(is_definite, lambda old, _: old, self.clear, memory, 1 / yy)
        U, R, zeta, count, origins, gram = memory
        Ry, Uy, UBs = jnp.where(is_definite, Ry, 0), dot(U, y), dot(U, Bs)

        yHy = zeta * yy - dot(Ry, Ry) + dot(Uy, Uy)
        z1 = low_rank.unless_rounding(_least_useful(Uy, UBs, yHy, self.projection_mix), UBs)
        z1 = low_rank.mix_to_drop(z1 if gram is None else _redundant_or(z1, gram), count)
        if origins is None:
            z2 = low_rank.mix_across(Ry, dot(R, Bs), count)
        else:
            z2 = low_rank.mix_to_drop(ring.get(origins, ring.slot(count, len(R))), count)

        # From here on U, R, C and H are the reduced matrices of (2.6).
        Uy, Ry = Uy - dot(z1, Uy) * z1, Ry - dot(z2, Ry) * z2
        Cy, yCy = zeta * y - dot(Ry, R), zeta * yy - dot(Ry, Ry)
        Hy, yHy = Cy + dot(Uy, U), yCy + dot(Uy, Uy)
        filling = count < self.memory
        gamma = _scaling(yCy, yHy, dot(UBs, UBs), filling)
        eta = jnp.where(filling, float(self.first_broyden), jnp.full_like(yy, self.broyden))
        u, r_per_Cy, w = self._terms(s, Cy, yCy, Hy, yHy, gamma, eta)

        # (3.6), (3.24), (3.28) and (3.32), with V = I - w y'.
        root = jnp.sqrt(gamma)
        if gram is not None:
            gram = gamma * _follow_gram(gram, U, z1, u, Uy, w)
        added = root * (low_rank.exchange(U, z1, u) - Uy[:, None] * w)
        removed = root * low_rank.exchange(R, z2, r_per_Cy * Cy)
        if origins is not None:
            origins = _follow_origins(origins, count, z2, r_per_Cy * Ry)
        return Factors(added, removed, gamma * zeta, count + 1, origins, gram)

    def apply(self, memory: Factors, vector: Array) -> Array:
        reduced = memory.scale * vector - low_rank.square_times(memory.removed, vector)
        return reduced + low_rank.square_times(memory.added, vector)

    def _terms(
        self, s: Array, Cy: Array, yCy: Array, Hy: Array, yHy: Array, gamma: Array, eta: Array
    ) -> tuple[Array, Array, Array]:
        """u, r / Cy and w in H+ / gamma = C - r r' + u u' + V U U' V', where V = I - w y'."""
        if self.variant in ("bfgs", "inverse"):
            omega = 1 / gamma + yCy  # (3.3)
            return (omega * s - Cy) * lax.rsqrt(omega), lax.rsqrt(omega), s
        if self.variant == "broyden":
            mu, beta = _broyden_shift(yHy, gamma, eta)
            shifted, omega = s - beta * Hy, eta / gamma + yCy * mu  # (3.30)
            r_per_Cy = jnp.sqrt(mu / omega)  # (3.31)
            return jnp.sqrt(omega) * shifted - r_per_Cy * Cy, r_per_Cy, jnp.sqrt(mu) * shifted
        omega = 1 / gamma + yCy * eta  # (3.20)
        mu, _ = _broyden_shift(yCy, gamma, eta)
        u = (omega * s - eta * Cy) * lax.rsqrt(omega)  # (3.23)
        Ay, yAy = (Cy, yCy) if self.variant == "variational" else (Hy, yHy)
        _, alpha = _broyden_shift(yAy, gamma, eta)  # (3.21)
        return u, jnp.sqrt(mu / omega), (s - alpha * Ay) / (1 - alpha * yAy)


def _least_useful(Uy: Array, UBs: Array, yHy: Array, mix: float | None) -> Array:
    """z_1 of section 3.5."""
    along_y, along_Bs = dot(Uy, Uy), dot(UBs, UBs)
    theta = along_y / (along_y + along_Bs) if mix is None else float(mix)
    return (1 - theta) * low_rank.reject(UBs, Uy) + theta * (UBs - jnp.sqrt(along_Bs / yHy) * Uy)


def _redundant_or(otherwise: Array, gram: Array) -> Array:
    """A combination of the columns of U that nearly vanishes, if there is one."""
    _, is_independent, mix = inverse_factor(gram, _REDUNDANT * diagonal(gram))
    is_sound = jnp.all(diagonal(gram) > 0) & jnp.isfinite(jnp.sum(mix))
    return jnp.where(~is_independent & is_sound, mix, otherwise)


def _follow_gram(gram: Array, U: Array, z1: Array, u: Array, Uy: Array, w: Array) -> Array:
    """U'U after U gave up U z1 for u and lost w times the reduced `Uy`, in O(mn) work."""
    reduced = lambda vector: low_rank.reject(dot(U, vector), z1)
    Gz = dot(gram, z1)
    a = reduced(u) - Gz + (dot(u, u) + dot(z1, Gz)) / 2 * z1 - dot(u, w) * Uy
    c = reduced(w) - dot(w, w) / 2 * Uy
    return gram + (z1[:, None] * a + a[:, None] * z1) - (Uy[:, None] * c + c[:, None] * Uy)


def _scaling(yCy: Array, yHy: Array, sBUUBs: Array, filling: Array) -> Array:
    """gamma of section 3.5."""
    later = lax.rsqrt(yCy) * lax.rsqrt(jnp.maximum(yHy, yCy + sBUUBs))
    gamma = jnp.where(filling, 1 / yHy, later)
    return jnp.where(gamma >= _LEAST_SCALING, gamma, 1 / yCy)


def _broyden_shift(yAy: Array, gamma: Array, eta: Array) -> tuple[Array, Array]:
    """mu and beta of Theorem 3.3 for a matrix A, with the minus sign and without cancellation."""
    mu = eta + (1 - eta) / (gamma * yAy)
    return mu, (eta - 1) / (yAy * (eta + jnp.sqrt(mu)))


def _follow_origins(origins: Array, count: Array, z2: Array, overlap: Array) -> Array:
    """T after R gave up R z2 for a multiple of y, less R times `overlap`."""
    kept = origins - dot(origins, z2 + overlap)[:, None] * z2
    rows = ring.put(kept, ring.slot(count, z2.size), z2)
    return safe_divide(rows, jnp.max(jnp.abs(rows), axis=1, keepdims=True))
