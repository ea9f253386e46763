"""Conjugate directions under bounds and linear constraints, feasible at every evaluation.

Each iteration projects the gradient step `x - alpha * grad` onto the feasible points whose step
is conjugate to all steps since the last restart, and searches the segment to that point. On a
quadratic it ends within `n` iterations on a face. `sqp` usually needs fewer evaluations.

Source: Bouzaher, thesis (1983), Chapter III, 2.2, with the parameters of Chapter VI, 2.

With a fixed `alpha` it is the thesis's algorithm. Either way:

- The projection is solved by a dual active-set method, not by Lemke's. Its orthogonal factors
  do the work of the thesis's QR factorisation of the equalities.
- A run ends by the library's tests. The thesis's `|d| <= 1e-5` is about `gtol = 1e-5 / alpha`.
- A rejected trial comes with its gradient, except under `scipy_method` with finite differences.

Departures of the default, `alpha=None`:

- The thesis tunes `alpha` per problem. Here it is the inverse curvature along the last step, and
  grows when Mukai's estimate of the best step lies beyond the end of the segment. That takes the
  place of his test against `delta`, which only ever cuts the estimate to the segment.
- The thesis turns Mukai's estimate on near the known optimal value. Here it is on whenever the
  step meets no new constraint. It comes from two slopes, which cancel less than two values.
- The restart at `|d| <= 1e-4` is relative to the projected gradient, so that units do not matter.
- The decrease is measured against the slope, not against its bound `-|d|^2 / alpha`.
- A step without positive curvature drops all conjugacy rows, which step 4 does not.
"""

import dataclasses
import math
import numbers
import sys
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._checks import check_share
from lbfgs_jax._constraints.basis import Basis, euclidean_basis
from lbfgs_jax._constraints.feasibility import Stationarity
from lbfgs_jax._constraints.projection import project
from lbfgs_jax._constraints.slacks import Slacks
from lbfgs_jax._globalisation import armijo
from lbfgs_jax._globalisation.feasible import FeasibleMethod, FeasibleState, Segment
from lbfgs_jax._globalisation.protocol import Turn
from lbfgs_jax._linalg.vectors import dot, epsilon, max_abs, norm, safe_divide
from lbfgs_jax._tracing import select

_PRINTED_RESTART, _FIRST_DELTA = 1e-4, 1.0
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


class Printed(NamedTuple):
    conjugacy: Conjugacy
    delta: Array  # the least curvature at which Mukai's estimate is trusted


@dataclasses.dataclass(frozen=True)
class ConjugateDirections(FeasibleMethod):
    """Bouzaher's conjugate directions under bounds and linear constraints.

    Args:
        alpha: The length of the gradient step that is projected. None adapts it. A number gives the
            thesis's algorithm, which mostly has 0.25.
        sigma: The share of its promise that a step must deliver, below 1/2.
        beta: The factor by which a rejected step shrinks.
        mukai: With a fixed `alpha`, whether a search begins at Mukai's estimate; or the value of
            the objective from which on it does. The thesis takes one within 10% of the optimum.
    """

    name: ClassVar[str] = "conjugate_directions"
    alpha: float | None = None
    sigma: float = 1 / 3
    beta: float = 0.5
    mukai: bool | float = True

    def __post_init__(self) -> None:
        check_share("sigma", self.sigma, 0.5, positive=True)
        check_share("beta", self.beta, 0.9, positive=True)
        if not isinstance(self.mukai, numbers.Real):
            raise TypeError(f"`mukai` must be True, False or a number, got {self.mukai!r}.")
        if self.alpha is not None:
            check_share("alpha", self.alpha, sys.float_info.max, positive=True)
        elif self.mukai is not True and self.mukai != math.inf:
            raise ValueError(
                "`mukai` needs a fixed `alpha`: the default adapts it by that estimate."
            )
        if isinstance(self.mukai, bool):  # True would equal a level of 1
            object.__setattr__(self, "mukai", math.inf if self.mukai else -math.inf)

    @property
    def rule(self) -> armijo.Rule:  # type: ignore[override]
        beta = float(self.beta)
        return armijo.Rule(float(self.sigma) / 2, beta, beta, round(60 / -math.log2(beta)))

    def empty_memory(self, x: Array) -> Conjugacy | Printed:
        one, normals = jnp.ones((), x.dtype), jnp.zeros((x.size, x.size), x.dtype)
        memory = Conjugacy(normals, jnp.int32(0), euclidean_basis(x), one, jnp.asarray(False))
        return memory if self.alpha is None else Printed(memory, _FIRST_DELTA * one)

    def needs_gradient(self, state: FeasibleState) -> Array:
        return (state.memory if self.alpha is None else state.memory.conjugacy).is_measuring

    def begin_search(self, state: FeasibleState, turn: Turn, slacks: Slacks) -> FeasibleState:
        is_needed = turn.begins | self.needs_gradient(state)
        measured = project(*self.pose_stationarity(state, turn, slacks), turn.here.grad, is_needed)
        state = state._replace(stationarity=Stationarity.of(measured))
        if self.alpha is not None:
            return self._begin_as_printed(state, turn, slacks, float(self.alpha))
        x, restarts = turn.here.x, turn.anchor | turn.forget
        has_measured = state.memory.is_measuring & ~restarts
        best_step = _mukai_step(state, turn, float(self.beta))
        memory = state.memory._replace(alpha=state.memory.alpha * jnp.maximum(best_step, 1))
        memory = select(has_measured, memory, state.memory)
        memory = select(turn.verdict.moved, _learn(memory, turn, state.search.step), memory)
        memory = memory._replace(alpha=jnp.where(turn.forget, turn.scale, memory.alpha))
        least = jnp.where(
            has_measured, 0, _RESTART * memory.alpha * norm(state.stationarity.descent)
        )
        memory, segment = _find_segment(memory, restarts, least, state, turn, slacks)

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
        return (state.memory.alpha if self.alpha is None else self.alpha) * vector

    def _begin_as_printed(
        self, state: FeasibleState, turn: Turn, slacks: Slacks, fixed_alpha: float
    ) -> FeasibleState:
        (memory, delta), restarts = state.memory, turn.anchor | turn.forget
        has_measured, old = memory.is_measuring & ~restarts, state.segment
        # Chapter VI, 2: tau is the curvature along the segment, times epsilon squared.
        tau = 2 * (turn.trial.value - turn.before.value - _MUKAI_STEP * old.slope)
        is_curved = (tau > _MUKAI_STEP**2 * delta * dot(old.coordinates, old.coordinates)) & (
            tau < jnp.inf
        )
        estimate = jnp.where(is_curved, jnp.minimum(-(_MUKAI_STEP**2) * old.slope / tau, 1), 1)
        delta = jnp.where(has_measured & ~is_curved, delta / 2, delta)

        added, _ = _add_row(memory, turn.here.grad - turn.before.grad)
        is_probe = turn.forget & ~turn.anchor  # the solver asks for a short step after a stall
        alpha = jnp.where(is_probe, turn.scale, fixed_alpha)
        memory = select(turn.verdict.moved, added, memory)._replace(alpha=alpha)
        least = jnp.where(has_measured, 0, jnp.full_like(alpha, _PRINTED_RESTART))
        memory, segment = _find_segment(memory, restarts, least, state, turn, slacks)
        measures = ~has_measured & ~is_probe & (turn.here.value < self.mukai)
        step = jnp.where(measures, _MUKAI_STEP, jnp.where(has_measured, estimate, 1))
        return state._replace(
            memory=Printed(memory._replace(is_measuring=measures), delta),
            segment=segment,
            search=armijo.start(-dot(segment.coordinates, segment.coordinates) / alpha, step),
        )


def _mukai_step(state: FeasibleState, turn: Turn, beta: float) -> Array:
    """The minimiser of the quadratic with the slopes at the iterate and at the trial."""
    step, slope = state.search.step, state.search.slope
    rise = dot(turn.trial.grad - turn.before.grad, state.segment.target - turn.before.x)
    best = jnp.where(rise > 0, jnp.minimum(-step * slope / rise, _MOST_GROWTH), _BLIND_GROWTH)
    return jnp.where(jnp.isfinite(turn.trial.value), best, beta * step)


def _add_row(memory: Conjugacy, change: Array) -> tuple[Conjugacy, Array]:
    """Step 4: require conjugacy to the step just taken. Also says whether that row is new."""
    # The recursive projector (2.2) of Chapter VI, kept as I - normals.T @ normals.
    normal = change
    for _ in range(2):  # once more, for orthogonality to rounding
        normal -= dot(dot(memory.normals, normal), memory.normals)
    is_new = norm(normal) > epsilon(change) ** 0.5 * norm(change)
    is_next = is_new & (jnp.arange(change.size) == memory.count)
    normals = jnp.where(is_next[:, None], normal / norm(normal), memory.normals)
    return memory._replace(normals=normals, count=memory.count + is_new), is_new


def _learn(memory: Conjugacy, turn: Turn, length: Array) -> Conjugacy:
    """Add the step's row, and adapt alpha to its curvature."""
    step, change = turn.here.x - turn.before.x, turn.here.grad - turn.before.grad
    added, is_new = _add_row(memory, change)
    curvature = dot(step, change)
    alpha = jnp.minimum(dot(step, step) / curvature, _MOST_GROWTH * memory.alpha)
    alpha = jnp.where((curvature > 0) & (alpha > 0), alpha, _BLIND_GROWTH * length * memory.alpha)
    keeps = is_new & (curvature > 0)
    normals, count = jnp.where(keeps, added.normals, 0), jnp.where(keeps, added.count, 0)
    return memory._replace(normals=normals, count=count, alpha=alpha)


def _find_segment(
    memory: Conjugacy,
    restarts: Array,
    shortest: Array,
    state: FeasibleState,
    turn: Turn,
    slacks: Slacks,
) -> tuple[Conjugacy, Segment]:
    """Steps 1 and 2: project, and restart if conjugacy leaves no step worth taking."""
    x, alpha = turn.here.x, memory.alpha
    plain = memory._replace(
        normals=jnp.zeros_like(memory.normals), count=jnp.int32(0), basis=state.stationarity.basis
    )

    def attempt(carry: tuple[Conjugacy, Segment, Array]) -> tuple[Conjugacy, Segment, Array]:
        memory = carry[0]
        conjugate = slacks.with_planes(memory.normals, x)
        found = project(memory.basis, Segment.slacks_for(conjugate, turn), alpha * turn.here.grad)
        segment = Segment.along(found, conjugate, x)
        is_useful = (segment.slope < 0) & (norm(segment.coordinates) > shortest)
        again = ~is_useful & (memory.count > 0)
        memory = select(again, plain, memory._replace(basis=found.basis))
        return memory, segment._replace(slope=segment.slope / alpha), again

    start = select(restarts | (memory.count == 0), plain, memory)
    carry = lax.while_loop(
        lambda carry: carry[2], attempt, (start, state.segment, jnp.asarray(True))
    )
    return carry[:2]
