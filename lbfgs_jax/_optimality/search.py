"""Looking for a lower point: along a Newton step, or along each direction that is in doubt.

One loop serves both, so that the objective is compiled into it once. A search backtracks until the
merit has fallen enough (Armijo, 1966). It also extrapolates while the slope stays steep, which
spares Newton's method its slow march towards a minimiser without curvature.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.vectors import dot, max_abs, safe_divide
from lbfgs_jax._optimality import profile
from lbfgs_jax._optimality.decades import Rays, Scan, find_rays
from lbfgs_jax._optimality.model import MOST_CHANGE, NewtonStep
from lbfgs_jax._optimality.oracle import Oracle, Product, Setting, forces
from lbfgs_jax._optimality.profile import Profile
from lbfgs_jax._optimality.rounding import Rounding, find_blank, find_idle, find_of_terms, mismatch
from lbfgs_jax._optimality.sample import Request, Sample, take_sample
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._tracing import select

_DECREASE = 1e-4  # share of the promised decrease that a step must deliver
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.5  # of a rejected step, that is tried next
_STEEP = 0.2  # of the first slope. A Newton step on any power above 2 leaves more.
_GROWTH = 3.0  # which lands on the minimiser of a quartic
_BLIND = 16  # times the noise, below which a decrement is judged by the slopes
_MOST_TRIALS = 40
_MIXED_LINES, _MOST_LINES = 3, 10  # the later ones are single directions
_MOST_ALONE = 8  # variables that are varied alone


class Task(NamedTuple):
    step: NewtonStep
    is_probe: Array  # of the directions in doubt, in place of the step
    is_suspect: (
        Array  # the gradient, so that the way back to the start is probed, and a random line
    )
    is_step_in_doubt: Array  # so that it is probed too, before the model's own lines
    noise: Array
    rounding: Rounding  # at the origin
    scan: Scan  # to take up
    evaluations: Array  # these two are what the budget has left
    products: Array | int


class Search(NamedTuple):
    is_probe: Array
    line: Array
    is_blank: Array  # its variables have underflowed
    is_idle: Array  # for each variable
    number: Array  # of the next line to probe
    profile: Profile
    scan: Scan
    lead: Evaluation  # its last point
    has_risen: Array  # along any of the model's lines
    is_enclosed: Array  # likewise, on both sides
    is_cut_short: Array  # likewise
    measured: Array  # noise, the most that a sample has shown
    refuted: Array  # the steepest slope, over the size of x, that values have shown to be noise
    length: Array
    trials: Array
    # The lowest point so far, its change and its length; the origin if there is none.
    best: Evaluation
    best_change: Array
    best_length: Array
    noise: Array  # that the step has met
    is_suspect: Array  # its values were at odds with its gradients
    is_plateau: Array
    is_walled: Array  # the last trial that differed was not finite
    evaluations: Array
    products: Array
    goes_on: Array


def search(oracle: Oracle, hessian: Product, model: Any, origin: Evaluation, task: Task) -> Search:
    """If a probe finds nothing, the `decades` are scanned."""
    setting = oracle.setting
    rays = find_rays(origin, model, task.rounding, setting, oracle.has_fixed_cost)

    def advance(state: Search) -> Search:
        request = _request(state, task, rays, origin.x)
        sample = take_sample(oracle, hessian, model, origin, request)
        near = _advance(state, sample, request, task, model, origin, setting)
        scan = state.scan.advance(rays, sample.change, task.rounding.usual, setting)
        return _take_turn(state, near, scan)._replace(lead=sample.point)

    def goes_on(state: Search) -> Array:
        can_afford = (state.evaluations < task.evaluations) & (state.products < task.products)
        return _is_open(state, rays) & can_afford

    end = oracle.loop(goes_on, advance, _begin(model, origin, task, setting))
    return end._replace(goes_on=_is_open(end, rays))


@jax.jit
def _is_open(state: Search, rays: Rays) -> Array:
    has_found = (state.best_length != 0) | state.is_plateau | (state.scan.has_lead > 0)
    return state.goes_on | (state.is_probe & ~has_found & (state.scan.number < rays.total))


@jax.jit
def _take_turn(old: Search, near: Search, scan: Scan) -> Search:
    far = old._replace(scan=scan, is_plateau=scan.is_plateau > 0, evaluations=near.evaluations)
    return select(old.goes_on, near, far)


@jax.jit
def _begin(model: Any, origin: Evaluation, task: Task, setting: Setting) -> Search:
    zero, none, no = jnp.zeros_like(task.noise), jnp.int32(0), jnp.asarray(False)
    is_idle = find_idle(origin, model.roots, setting.reach(origin.x), task.rounding.least)
    line, number = _next_line(0 * origin.x, none - 3, no, is_idle, model, task, origin.x, setting)
    has_work = jnp.where(task.is_probe, line != 0, task.step.target != origin.x)
    return Search(
        is_probe=task.is_probe,
        line=jnp.where(task.is_probe, line, task.step.move),
        is_blank=no,
        is_idle=is_idle,
        number=number,
        profile=Profile.begin(zero),
        scan=task.scan,
        lead=origin,
        has_risen=no,
        is_enclosed=no,
        is_cut_short=no,
        measured=zero,
        refuted=zero,
        length=zero + 1,
        trials=none,
        best=origin,
        best_change=zero,
        best_length=zero,
        noise=task.noise,
        is_suspect=no,
        is_plateau=task.scan.is_plateau > 0,
        is_walled=no,
        evaluations=none,
        products=none,
        goes_on=jnp.any(has_work) & ~(task.is_probe & (task.scan.leads > 0)),
    )


def _next_line(
    line: Array,
    number: Array,
    has_risen: Array,
    is_idle: Array,
    model: Any,
    task: Task,
    x: Array,
    setting: Setting,
) -> tuple[Array, Array]:
    """`line`, or if that is zero the next, pointing away from the start.

    A length of 1 along it leads back to the start, or else changes a variable by its own size.
    The task's lines have negative numbers. Then each idle variable is varied alone, since a peak
    that is off the data shows only by its width, and the model's lines come last.
    """
    reach, travelled = setting.reach(x), x - setting.start
    is_idle &= model.is_doubtful
    ranks, count = jnp.cumsum(is_idle) - 1, jnp.minimum(jnp.sum(is_idle), _MOST_ALONE)
    last = count + jnp.where(has_risen, _MOST_LINES, _MIXED_LINES)
    is_missing = lambda carry: jnp.all(carry[0] == 0) & (carry[1] < last)

    def find(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number = carry[1]
        check = task.is_suspect * jnp.where(number == -3, travelled, model.random_line)
        first = jnp.where(number == -1, task.is_step_in_doubt * task.step.move, check)
        alone = jnp.where(is_idle & (ranks == number), reach, 0)
        own = model.line(number - count, travelled, reach)
        return jnp.where(number < 0, first, jnp.where(number < count, alone, own)), number + 1

    line, number = jax.lax.while_loop(is_missing, find, (line, number))
    unit = safe_divide(line / reach, max_abs(line / reach))
    way = safe_divide(dot(unit, travelled / reach), dot(unit, unit))
    return reach * unit * jnp.where(jnp.abs(way) > 1 / 16, way, jnp.where(way < 0, -1, 1)), number


@jax.jit
def _request(state: Search, task: Task, rays: Rays, x: Array) -> Request:
    step = task.step
    enough = -_DECREASE * jnp.minimum(state.length, 1) * step.decrement
    enough = jnp.where(step.is_venturing, jnp.minimum(enough, -state.noise), enough)
    is_probe = state.is_probe & (state.best_length == 0)
    enough = jnp.where(state.best_length != 0, state.best_change, enough)
    length = jnp.where(is_probe, state.profile.side * state.profile.length, state.length)
    is_near = state.goes_on  # or else a scan's point is taken as it is, like any whole step
    return Request(
        line=state.line,
        length=jnp.where(is_near, length, 1),
        target=jnp.where(is_near, step.target, state.scan.target(rays, x)),
        is_probe=state.is_probe & is_near,
        enough=jnp.where(is_near, enough, jnp.inf),
        is_venturing=step.is_venturing & is_near,
        weight=jnp.where(is_probe, state.profile.weight, 1),
        noise=state.noise,
        multipliers=step.multipliers,
        evaluations=task.evaluations - state.evaluations,
    )


@jax.jit
def _advance(
    state: Search,
    sample: Sample,
    request: Request,
    task: Task,
    model: Any,
    origin: Evaluation,
    setting: Setting,
) -> Search:
    step, rounding, reach = task.step, task.rounding, setting.reach(origin.x)
    point, length, decrement = sample.point, request.length, step.decrement
    is_probe, has_best, is_first = state.is_probe, state.best_length != 0, state.trials == 0
    needs_values = is_probe | step.is_venturing
    # Where values cannot show the decrease, the slopes at both ends do.
    start, end = forces(origin, step.multipliers), forces(point, step.multipliers)
    # A step that does all that the gradients foretell, while the value does not, has met noise.
    error, slope = mismatch(origin, point), dot(start, state.line)
    is_suspect = is_first & ~needs_values & (error > jnp.maximum(sample.noise, decrement / 3))
    is_suspect &= 2 * jnp.abs(dot(end, state.line)) <= jnp.abs(slope)
    is_suspect |= ~needs_values & (sample.change == 0) & (error > sample.noise)
    noise = jnp.where(is_suspect & (error <= rounding.most), 2 * error, state.noise)
    is_level = jnp.abs(sample.change) <= jnp.maximum(noise, sample.noise)
    is_level &= ~needs_values & (decrement <= _BLIND * jnp.maximum(noise, sample.noise))
    slopes = dot(start, point.x - origin.x), dot(end, point.x - origin.x)
    # So they do a saddle's fall, where an offset hides it from the values.
    is_concave = is_probe & (jnp.abs(sample.change) <= sample.noise) & (sample.corrections == 0)
    way, of_terms = (point.x - origin.x) / reach, find_of_terms(point, model.roots, setting)
    of_terms = jnp.maximum(of_terms, rounding.of_terms * _find_shrinkage(origin.x, way, reach))
    is_concave &= slopes[1] < -2 * abs(slopes[0]) - of_terms
    change = jnp.where(is_level | is_concave, (slopes[0] + slopes[1]) / 2, sample.change)
    is_lower = jnp.where(has_best, change < state.best_change, change <= request.enough)
    is_lower &= ~needs_values | is_concave | (change < -sample.noise)
    # Slopes have their rounding too, and a whole step is needed to show that the Hessian holds.
    is_lower |= (
        is_level & is_first & ((model.change <= MOST_CHANGE) | (point.constraints is not None))
    )
    is_lower &= jnp.any(point.x != state.best.x) & (sample.is_reached | ~is_probe)

    is_steep = ~step.is_blocked & (dot(end - start, state.line) < (1 - _STEEP) * decrement)
    extrapolates = is_lower & (is_probe | (is_steep & (length >= 1)))
    share = safe_divide(length * decrement, 2 * (length * decrement + change), _LEAST_SHARE)
    shorter = length * jnp.clip(share, _LEAST_SHARE, _MOST_SHARE)
    backtracks = ~is_lower & ~has_best & ~is_probe & jnp.any(point.x != origin.x)
    is_blind = decrement <= jnp.where(needs_values, 1, _BLIND) * state.noise
    backtracks &= is_level | (shorter * decrement > state.noise) | is_blind

    is_profile = is_probe & ~is_lower & ~has_best
    # Beside a saddle a well may be tiny. Where the value is gone, rounding would pass for one.
    x, is_gone = origin.x, abs(origin.value) <= rounding.usual
    spacings = jnp.where(is_gone, setting.resolution(x), setting.eps * abs(x))
    is_blank = jnp.all((state.line == 0) | find_blank(origin, model.roots, setting))
    followed, finding = profile.advance(
        state.profile, sample, x, state.line, spacings, is_blank, setting
    )
    is_done, is_own = is_profile & finding.is_done, is_profile & (state.number > 0)
    has_risen = state.has_risen | (is_own & finding.has_risen)
    line = jnp.where(is_done, 0, state.line)
    line, number = _next_line(
        line, state.number, has_risen, state.is_idle, model, task, origin.x, setting
    )
    is_plateau = is_profile & finding.is_plateau
    refuted = _find_refuted(sample, slope, state.line / reach, way)
    goes_on = (extrapolates | backtracks) & (state.trials < _MOST_TRIALS)
    return Search(
        is_probe=is_probe,
        line=jnp.where(is_done, line, state.line),
        is_blank=is_blank & jnp.all((state.line == 0) | (x != 0)),
        is_idle=state.is_idle,
        number=number,
        profile=select(is_done, Profile.begin(length), followed),
        scan=state.scan,
        lead=point,
        has_risen=has_risen,
        is_enclosed=state.is_enclosed | (is_own & finding.is_enclosed),
        is_cut_short=state.is_cut_short | (is_own & finding.is_cut_short),
        measured=jnp.maximum(state.measured, sample.measured),
        refuted=jnp.maximum(state.refuted, jnp.where(is_profile, refuted, 0)),
        length=jnp.where(extrapolates, _GROWTH * length, shorter),
        trials=state.trials + ~is_profile,
        best=select(is_lower, point, state.best),
        best_change=jnp.where(is_lower, change, state.best_change),
        best_length=jnp.where(is_lower, length, state.best_length),
        noise=jnp.where(is_done & (number >= 0), rounding.usual, noise),
        is_suspect=state.is_suspect | (is_suspect & is_lower),
        is_plateau=is_plateau,
        is_walled=jnp.where(
            jnp.abs(change) <= sample.noise, state.is_walled, point.value == jnp.inf
        ),
        evaluations=state.evaluations + sample.evaluations,
        products=state.products + sample.products,
        goes_on=goes_on | (is_profile & ~is_plateau & jnp.any(line != 0)),
    )


def _find_shrinkage(x: Array, way: Array, reach: Array) -> Array:
    """Of the variables that move. If only their ratios matter, the gradient's terms grow so."""
    before = way * (x / reach)
    after = before + way * way
    return jnp.sqrt(dot(before, before) / dot(after, after))


def _find_refuted(sample: Sample, slope: Array, line: Array, way: Array) -> Array:
    """The slope over the size of x, if it foretold a clear rise where the profile is level; or 0.

    Only a rise can be refuted: a sample that misses the valley's floor may hide a fall.
    """
    rise = slope * dot(line, way) / dot(line, line)
    is_refuted = (sample.change <= sample.noise) & (rise > _BLIND * sample.noise)
    return jnp.where(is_refuted, jnp.abs(slope) / max_abs(line), 0)
