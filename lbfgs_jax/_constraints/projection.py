"""The projection of a gradient step onto linear constraints, solved exactly.

    minimise  gradient @ d + d @ inv(H) @ d / 2   subject to  low <= (d, rows @ d) <= high

The solver is the dual active-set method of Goldfarb and Idnani, "A numerically stable
dual method for solving strictly convex quadratic programs" (1983). It needs no feasible
start, degenerate vertices do not stall it, it never holds dependent constraints, and a
contradiction shows as a violated constraint that nothing can make way for.

Departures: it starts from the constraints that the last projection held, so it usually
ends in one pass; and every pass computes the step and the multipliers afresh from the
factors, so that rounding errors do not add up.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from lbfgs_jax._constraints.basis import Basis, pivot, release_all
from lbfgs_jax._constraints.slacks import Slacks, noise_level, rounding_level
from lbfgs_jax._linalg.loops import while_packed
from lbfgs_jax._linalg.vectors import dot, max_abs

# A solve takes about one pass for each constraint that ends up held. The cap, in passes
# per constraint, only ends a cycle that rounding has caused.
_PASSES_PER_CONSTRAINT = 10
_FEW, _MANY = 2, 8  # passes for each wait of an accelerator


class Projection(NamedTuple):
    """The solution of a projection."""

    basis: Basis  # holds the constraints that are active at the solution
    step: Array
    multipliers: Array  # of each slot's constraint: positive at an upper limit, 0 for a free slot
    gradient: Array  # in the coordinates of `basis`
    solved: Array  # false if the constraints contradict each other, as far as the dtype can tell


class _Progress(NamedTuple):
    best: Projection
    entering: Array  # the violated constraint that others are making way for
    entering_side: Array  # 0 if there is none
    excused: Array  # constraints that the held ones imply, violated by rounding alone
    inherited: Array  # the basis may carry the rounding errors of earlier solves
    has_entered: Array
    passes: Array
    running: Array


class _Pass(NamedTuple):
    """The minimiser on the held constraints, and how the constraints fare there."""

    coordinates: Array
    step: Array
    multipliers: Array
    values: Array  # of every constraint
    sizes: Array  # of the terms that make up each value, which sets its rounding error
    residuals: Array  # of each slot's constraint


def project(
    basis: Basis,
    slacks: Slacks,
    gradient: Array,
    is_needed: ArrayLike = True,
    slopes: Any = None,
    is_cold: bool = False,
) -> Projection:
    """Minimise the model of `gradient` and the metric of `basis` within `slacks`.

    Under `vmap` both sides of a branch run, and a lane where it `is_needed` sets the passes.
    `slopes` may stand in for the gradient, in the coordinates of `basis`. One that `is_cold`
    expects many changes of the active set.
    """
    unlimited = basis.active & ~jnp.isfinite(slacks.active_limits(basis))
    basis = basis._replace(stale=basis.stale | unlimited)
    basis = release_all(basis, 2 * jnp.sum(basis.stale) > jnp.sum(basis.active))
    basis = _pin_active_bounds(basis, slacks)
    # What a unit step in coordinates does to each constraint, barring cancellation.
    diagonal = dot(jnp.ones_like(gradient), basis.factor * basis.factor)
    reach = jnp.sqrt(jnp.concatenate([diagonal, dot(slacks.rows * slacks.rows, diagonal)]))
    zeros, no = jnp.zeros_like(gradient), jnp.array(False)
    slopes = dot(basis.factor, gradient) if slopes is None else slopes
    start = _Progress(
        best=Projection(basis, zeros, zeros, slopes, solved=no),
        entering=jnp.int32(0),
        entering_side=jnp.zeros((), gradient.dtype),
        excused=jnp.zeros(slacks.low.size, bool),
        inherited=jnp.any(basis.active),
        has_entered=no,
        passes=jnp.int32(0),
        running=jnp.asarray(is_needed),
    )
    most_passes = _PASSES_PER_CONSTRAINT * (slacks.low.size + 2)
    best = while_packed(
        max(gradient.size // 2, _MANY) if is_cold else _FEW,
        lambda progress: progress.running & (progress.passes < most_passes),
        lambda progress: _advance(progress, slacks, reach),
        start,
    ).best
    wrong = _signs(best.basis, slacks) * best.multipliers < 0
    return best._replace(multipliers=jnp.where(wrong, 0, best.multipliers))


def _pin_active_bounds(basis: Basis, slacks: Slacks) -> Basis:
    """Zero the rounding errors by which a free direction moves a variable that a bound holds.

    That variable's slope may be huge, as of `sqrt` near 0, and would leak into the others.
    """
    pinned = slacks.per_constraint(basis, jnp.where(basis.stale, 0, basis.side))[: basis.side.size]
    return basis._replace(factor=jnp.where(~basis.active[:, None] & (pinned != 0), 0, basis.factor))


def _signs(basis: Basis, slacks: Slacks) -> Array:
    """The sign that each slot's multiplier must have; 0 where either will do."""
    return jnp.where(slacks.is_equality[basis.constraint], 0, basis.side)


def _minimise_on_active(basis: Basis, slacks: Slacks, reach: Array, gradient: Array) -> _Pass:
    limits = jnp.where(basis.stale, 0, slacks.active_limits(basis))
    coordinates = jnp.where(basis.active, dot(limits, basis.dual), -gradient)
    step = dot(coordinates, basis.factor)
    values = slacks.values(step)
    # The reflections spread rounding from the large entries of the step to the small ones.
    spread = jnp.minimum(reach * max_abs(coordinates), max_abs(step))
    return _Pass(
        coordinates=coordinates,
        step=step,
        multipliers=-dot(basis.dual, gradient + coordinates),
        values=values,
        sizes=slacks.origin_sizes + slacks.sizes(step) + spread,
        residuals=jnp.where(basis.active, values[basis.constraint] - limits, 0),
    )


def _advance(progress: _Progress, slacks: Slacks, reach: Array) -> _Progress:
    """One pass: finish, or hold, release or excuse one constraint."""
    basis, gradient = progress.best.basis, progress.best.gradient
    now = _minimise_on_active(basis, slacks, reach, gradient)
    noise = noise_level(gradient)

    # An inherited set may hold constraints that now pull the wrong way. Once a
    # constraint has entered, the method itself keeps the signs right but for noise.
    pull = _signs(basis, slacks) * now.multipliers * reach[basis.constraint]
    slight = jnp.where(progress.has_entered, noise * max_abs(gradient), 0)
    pull = jnp.where(basis.stale, -jnp.inf, pull)
    is_entering = progress.entering_side != 0
    must_release = ~is_entering & (jnp.min(pull) < -slight)

    violations = slacks.violations(now.values)
    violated = violations > rounding_level(gradient) * now.sizes
    violated &= ~progress.excused & (slacks.per_constraint(basis, basis.side) == 0)

    def change() -> _Progress:
        worst = jnp.argmax(jnp.where(violated, violations / reach, -1))
        side = jnp.where(now.values[worst] > slacks.high[worst], 1, -1)
        chosen = progress._replace(
            entering=jnp.where(is_entering, progress.entering, worst.astype(jnp.int32)),
            entering_side=jnp.where(is_entering, progress.entering_side, side),
        )
        return _exchange(chosen, now, slacks, reach, must_release, jnp.argmin(pull))

    def finish() -> _Progress:
        return progress._replace(
            best=progress.best._replace(solved=jnp.all(jnp.isfinite(now.step))),
            running=jnp.array(False),
        )

    after = lax.cond(must_release | is_entering | jnp.any(violated), change, finish)

    # A verdict reached on worn factors is not trusted: the solve starts over, once.
    wear = jnp.abs(now.residuals) / reach[basis.constraint]
    worn = jnp.max(wear) > noise * max_abs(now.coordinates)
    again = ~after.running & after.inherited & (worn | ~after.best.solved)
    return after._replace(
        best=after.best._replace(
            basis=release_all(after.best.basis, again),
            step=now.step,
            multipliers=now.multipliers,
            solved=after.best.solved & ~again,
        ),
        excused=after.excused & ~again,
        inherited=after.inherited & ~again,
        passes=after.passes + 1,
        running=after.running | again,
    )


def _exchange(
    progress: _Progress,
    now: _Pass,
    slacks: Slacks,
    reach: Array,
    must_release: Array,
    wrong_slot: Array,
) -> _Progress:
    """Hold the entering constraint, or release one that is in its way."""
    basis, gradient = progress.best.basis, progress.best.gradient
    entering, side = progress.entering, progress.entering_side
    noise = noise_level(gradient)
    limit = jnp.where(side > 0, slacks.high[entering], slacks.low[entering])
    violation = side * (now.values[entering] - limit)

    # The normal is `shares` of the held normals, plus a free part.
    normal = dot(basis.factor, slacks.normal(entering))
    shares = dot(basis.dual, normal)
    free = jnp.where(basis.active, 0, normal)
    free_square = jnp.sum(free * free)
    share_squares = (shares * reach[basis.constraint]) ** 2
    error_square = noise**2 * (reach[entering] ** 2 + jnp.sum(share_squares))
    independent = free_square > error_square

    # As the entering multiplier grows from 0, the held ones fall at these rates.
    signs = _signs(basis, slacks)
    rates = signs * side * shares
    falls = (rates > 0) & (independent | (share_squares > error_square))
    vanishes_at = jnp.where(falls, signs * now.multipliers / rates, jnp.inf)
    first = jnp.min(vanishes_at)
    fits = independent & (violation / free_square <= first)
    blocked = first < jnp.inf

    # The held constraints fix the value of a dependent one, so their residuals tell how
    # much of its violation is an error of the step. If none can make way, the rest is
    # either rounding in the limits or a contradiction.
    remainder = violation - side * jnp.sum(shares * now.residuals)
    own_size = now.sizes[entering]
    implied_size = own_size + jnp.sum(jnp.abs(shares) * now.sizes[basis.constraint])
    allowed = noise * jnp.sum(jnp.abs(now.residuals)) + jnp.where(
        blocked, rounding_level(gradient) * own_size, noise * implied_size
    )
    excuses = ~must_release & ~independent & (remainder <= allowed)

    holds = ~must_release & fits
    makes_way = ~must_release & ~fits & ~excuses & blocked
    releases = must_release | makes_way
    slot = jnp.where(must_release, wrong_slot, jnp.argmin(vanishes_at))
    slot = jnp.where(holds, jnp.argmax(jnp.abs(free)), slot)
    new_side = jnp.where(holds, side, 0)
    basis, gradient = lax.cond(
        holds | releases,
        lambda: pivot(basis, slot, entering, new_side, normal, shares, gradient),
        lambda: (basis, gradient),
    )
    newly_excused = excuses & (jnp.arange(slacks.low.size) == entering)
    return progress._replace(
        best=progress.best._replace(basis=basis, gradient=gradient),
        entering_side=jnp.where(makes_way, side, 0),
        excused=(progress.excused | newly_excused) & ~releases,
        has_entered=progress.has_entered | holds,
        running=holds | releases | excuses,
    )
