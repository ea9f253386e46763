"""Conjugate directions under bounds and linear constraints, feasible at every evaluation.

Each iteration projects the gradient step `x - alpha * grad` onto the feasible points whose step
is conjugate to all steps since the last restart, and searches the segment to that point. On a
quadratic it ends within `n` iterations on a face. `sqp` usually needs fewer evaluations.

Source: Bouzaher, thesis (1983), Chapter III, 2.2, with the parameters of Chapter VI, 2.

Departures:

- The thesis tunes `alpha` per problem. Here it is the inverse curvature along the last step, and
  grows when Mukai's estimate of the best step lies beyond the end of the segment. That takes the
  place of his test against `delta`, which only ever cuts the estimate to the segment.
- The thesis turns Mukai's estimate on near the known optimal value. Here it is on whenever the
  step meets no new constraint. It comes from two slopes, which cancel less than two values.
- The restart at `|d| <= 1e-4` is relative to the projected gradient, so that units do not matter.
- The decrease is measured against the slope, not against its bound `-|d|^2 / alpha`.
- The projection is solved by a dual active-set method, not by Lemke's. Its orthogonal factors
  do the work of the thesis's QR factorisation of the equalities.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.basis import Basis, euclidean_basis
from lbfgs_jax._constraints.room import Room
from lbfgs_jax._frames import armijo
from lbfgs_jax._frames.feasible import FeasibleMethod, FeasibleState, Segment
from lbfgs_jax._frames.protocol import Turn
from lbfgs_jax._linalg.vectors import dot, epsilon, max_abs, norm, safe_divide
from lbfgs_jax._tracing import select

_SIGMA, _BETA = 1 / 3, 1 / 2  # the thesis's sufficient decrease and backtracking factor
_MUKAI_STEP = 1e-3  # the thesis's epsilon: the share of the segment at which curvature is measured
_RESTART = 1e-2  # a conjugate step this short, relative to the plain one, is not worth taking
_BLIND_GROWTH = 4.0  # of alpha, where the objective shows no positive curvature
_MOST_GROWTH = 1e3  # of alpha at once: beyond that, the curvature is measured again


class Conjugacy(NamedTuple):
    normals: Array  # (n, n): orthonormal rows that span the changes of gradient, then zero rows
    count: Array  # type: ignore[assignment]  # of the normals
    basis: Basis  # of the last projection
    alpha: Array
    is_measuring: Array  # the trial is Mukai's


@dataclasses.dataclass(frozen=True)
class ConjugateDirections(FeasibleMethod):
    """Bouzaher's conjugate directions under bounds and linear constraints."""

    name: ClassVar[str] = "conjugate_directions"
    rule: ClassVar[armijo.Rule] = armijo.Rule(_SIGMA / 2, _BETA, _BETA, most_trials=60)

    def empty_memory(self, x: Array) -> Conjugacy:
        normals = jnp.zeros((x.size, x.size), x.dtype)
        return Conjugacy(
            normals, jnp.int32(0), euclidean_basis(x), jnp.ones((), x.dtype), jnp.asarray(False)
        )

    def needs_gradient(self, state: FeasibleState) -> Array:
        return state.memory.is_measuring

    def begin_search(self, state: FeasibleState, turn: Turn, room: Room) -> FeasibleState:
        x, restarts = turn.here.x, turn.anchor | turn.forget
        has_measured = state.memory.is_measuring & ~restarts
        best_step = _mukai_step(state, turn)
        memory = state.memory._replace(alpha=state.memory.alpha * jnp.maximum(best_step, 1))
        memory = select(has_measured, memory, state.memory)
        memory = select(turn.verdict.moved, _learn(memory, turn, state.search.step), memory)
        memory = memory._replace(alpha=jnp.where(turn.forget, turn.scale, memory.alpha))
        memory, segment = _find_segment(memory, restarts, has_measured, state, turn, room)

        measures = ~jnp.any(segment.meets) & (~has_measured | (best_step == _MOST_GROWTH))
        # Mukai's trial must be long enough to rise above the rounding of x.
        shortest = safe_divide(epsilon(x) ** 0.5 * max_abs(x), max_abs(segment.target - x), 1.0)
        step = jnp.where(measures & ~turn.forget, jnp.clip(shortest, _MUKAI_STEP, 1), 1)
        step = jnp.where(has_measured & ~measures, jnp.minimum(best_step, 1), step)
        return state._replace(
            memory=memory._replace(is_measuring=measures),
            segment=segment,
            search=armijo.start(segment.slope, step),
        )

    def inverse_hessian(self, state: FeasibleState, vector: Array) -> Array:
        """The method keeps no estimate beyond `alpha * I`."""
        return state.memory.alpha * vector


def _mukai_step(state: FeasibleState, turn: Turn) -> Array:
    """The minimiser of the quadratic with the slopes at the iterate and at the trial."""
    step, slope = state.search.step, state.search.slope
    rise = dot(turn.trial.grad - turn.before.grad, state.segment.target - turn.before.x)
    best = jnp.where(rise > 0, jnp.minimum(-step * slope / rise, _MOST_GROWTH), _BLIND_GROWTH)
    return jnp.where(jnp.isfinite(turn.trial.value), best, _BETA * step)


def _learn(memory: Conjugacy, turn: Turn, length: Array) -> Conjugacy:
    """Step 4: require conjugacy to the step just taken, and adapt alpha to its curvature."""
    step, change = turn.here.x - turn.before.x, turn.here.grad - turn.before.grad
    # The recursive projector (2.2) of Chapter VI, kept as I - normals.T @ normals.
    normal = change
    for _ in range(2):  # once more, for orthogonality to rounding
        normal -= dot(dot(memory.normals, normal), memory.normals)
    is_new = norm(normal) > epsilon(step) ** 0.5 * norm(change)
    is_next = jnp.arange(step.size) == memory.count
    added = jnp.where(is_next[:, None], normal / norm(normal), memory.normals)

    curvature = dot(step, change)
    alpha = jnp.minimum(dot(step, step) / curvature, _MOST_GROWTH * memory.alpha)
    alpha = jnp.where((curvature > 0) & (alpha > 0), alpha, _BLIND_GROWTH * length * memory.alpha)
    keeps = is_new & (curvature > 0)
    count = jnp.where(keeps, memory.count + 1, 0)
    return memory._replace(normals=jnp.where(keeps, added, 0), count=count, alpha=alpha)


def _find_segment(
    memory: Conjugacy,
    restarts: Array,
    has_measured: Array,
    state: FeasibleState,
    turn: Turn,
    room: Room,
) -> tuple[Conjugacy, Segment]:
    """Steps 1 and 2: project, and restart if conjugacy leaves no step worth taking."""
    x, alpha = turn.here.x, memory.alpha
    plain = memory._replace(
        normals=jnp.zeros_like(memory.normals), count=jnp.int32(0), basis=state.stationarity.basis
    )
    shortest = jnp.where(has_measured, 0, _RESTART * alpha * norm(state.stationarity.descent))

    def attempt(carry: tuple[Conjugacy, Segment, Array]) -> tuple[Conjugacy, Segment, Array]:
        memory = carry[0]
        conjugate = room.with_planes(memory.normals, x)
        basis, segment = Segment.find(memory.basis, conjugate, turn, alpha * turn.here.grad)
        is_useful = (segment.slope < 0) & (norm(segment.coordinates) > shortest)
        again = ~is_useful & (memory.count > 0)
        memory = select(again, plain, memory._replace(basis=basis))
        return memory, segment._replace(slope=segment.slope / alpha), again

    start = select(restarts | (memory.count == 0), plain, memory)
    carry = lax.while_loop(
        lambda carry: carry[2], attempt, (start, state.segment, jnp.asarray(True))
    )
    return carry[:2]
