"""Fits that are easy in their natural units, and the same fits in any others."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import lbfgs_jax as lj
from benchmarks.workloads import chained_rosenbrock

LIMITS = ("free", "bounds", "rows")
DECADES = {"float32": (9, 6), "float64": (12, 9)}  # each way, of the objective and the variables


class Fit(NamedTuple):
    fun: Callable  # of x in natural units
    start: np.ndarray
    offset: float = 0.0  # added to the objective
    lower: Any = None
    upper: Any = None
    rows: Any = None  # (A, lower, upper)


def _constant(array, like):
    return jnp.asarray(array, like.dtype)


def _curve(model, t, truth, start, noise=0.02, **fields):
    y = np.asarray(model(np.array(truth, float), t), float)
    y = y + noise * np.random.default_rng(0).normal(size=t.shape)
    fun = lambda p: jnp.mean((model(p, _constant(t, p)) - _constant(y, p)) ** 2)
    return Fit(fun, np.array(start, float), **fields)


def decay(start=(1, 1, 0.1), **fields):
    model = lambda p, t: p[0] * jnp.exp(-t / p[1]) + p[2]
    return _curve(model, np.linspace(0, 5, 40), (2, 1.3, 0.4), start, **fields)


def peak(centre=0.0):
    model = lambda p, t: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]
    t = centre + np.linspace(-4, 4, 48)
    return _curve(model, t, (2, centre + 0.4, 0.8, 0.3), (1.5, centre, 1, 0))


def saturation():
    return _curve(lambda p, t: p[0] * t / (p[1] + t), np.linspace(0.1, 8, 30), (2, 0.7), (1, 1))


def growth():
    model = lambda p, t: p[0] * jax.nn.sigmoid(p[1] * (t - p[2]))
    return _curve(model, np.linspace(0, 6, 40), (3, 1.5, 2.5), (2, 1, 2))


def ringing():
    model = lambda p, t: p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3])
    return _curve(model, np.linspace(0, 5, 60), (2, 0.5, 3, 0.4), (1.5, 0.7, 2.8, 0), noise=0)


def normal():
    y = np.random.default_rng(1).normal(2, 0.7, 200)
    fun = lambda p: jnp.sum(jnp.log(p[1]) + ((_constant(y, p) - p[0]) / p[1]) ** 2 / 2)
    return Fit(fun, np.array([0.0, 1.0]))


def regression(size, loss, **fields):
    rng = np.random.default_rng(size)
    table = (rng.normal(size=(5 * size + 40, size)) + 0.3) / size**0.5
    y = table @ rng.normal(size=size) + 0.3 * rng.normal(size=len(table))
    fun = lambda w: jnp.mean(loss(_constant(table, w) @ w, _constant(y, w))) + 0.01 / size * w @ w
    return Fit(fun, np.zeros(size), **fields)


def bowl(size=6):
    """A minimum of zero at zero."""
    rng = np.random.default_rng(2)
    mixing = np.eye(size) + 0.2 * rng.normal(size=(size, size))
    return Fit(lambda x: jnp.sum(jnp.sinh(_constant(mixing, x) @ x) ** 2), rng.uniform(-1, 1, size))


_squared = lambda z, y: (z - y) ** 2
FITS = {
    "decay": decay,
    "decay from zero": lambda: decay(start=(0, 1, 0)),
    "decay + 1e4": lambda: decay(offset=1e4),
    "peak": peak,
    "peak at 1000": lambda: peak(1000.0),
    "saturation": saturation,
    "growth": growth,
    "ringing": ringing,
    "normal": normal,
    "bowl": bowl,
    "rosenbrock": lambda: Fit(chained_rosenbrock, np.array([-1.2, 0])),
    "linear 5 + 1e6": lambda: regression(5, _squared, offset=1e6),
    "poisson 8": lambda: regression(8, lambda z, y: jnp.exp(z) - jnp.round(jnp.exp(y)) * z),
    "logistic 40": lambda: regression(40, lambda z, y: jnp.logaddexp(0, -jnp.sign(y) * z)),
    "linear 200": lambda: regression(200, _squared),
}


def solve_by_scipy(fit, start):
    """The minimiser in natural units and float64, which JAX must have on."""
    evaluate = jax.jit(jax.value_and_grad(fit.fun))
    bounds = None if fit.lower is None else scipy.optimize.Bounds(fit.lower, fit.upper)
    settings = {"method": "L-BFGS-B", "options": {"ftol": 0, "gtol": 1e-12}}
    if fit.rows is not None:
        settings = {"method": "SLSQP", "options": {"ftol": 1e-16, "maxiter": 1000}}
        A, lower, upper = fit.rows
        parts = (lower == upper, lower < upper)
        settings["constraints"] = [
            scipy.optimize.LinearConstraint(A[part], lower[part], upper[part]) for part in parts
        ]
    as_numpy = lambda x: jax.tree.map(np.array, evaluate(x))
    return scipy.optimize.minimize(as_numpy, start, jac=True, bounds=bounds, **settings).x


def build(name, limits):
    """A fit with limits of this kind, some of them active, and its solution."""
    fit = FITS[name]()
    solution = solve_by_scipy(fit, fit.start)
    if limits == "free":
        return fit, solution
    lower, upper = np.minimum(solution, fit.start) - 0.6, np.maximum(solution, fit.start) + 2
    short, is_tight = solution + 0.1 * (fit.start - solution), np.arange(solution.size) % 4 == 0
    lower = np.where(is_tight & (fit.start > solution), short, lower)
    fit = fit._replace(lower=lower, upper=np.where(is_tight & (fit.start < solution), short, upper))
    if limits == "rows":
        A = np.random.default_rng(3).uniform(0.5, 1.5, (2, solution.size))
        A[1, ::2] *= -1
        levels = A @ short
        fit = fit._replace(rows=(A, np.array([levels[0], -np.inf]), levels + np.array([0, 0.05])))
    return fit, solve_by_scipy(fit, solution)


def draw_units(fit, count, dtype, seed=0):
    """Factors on the objective and on each variable. Some fits change only one of the two."""
    rng, (of_value, of_x) = np.random.default_rng(seed), DECADES[dtype]
    weights = rng.uniform(-of_value, of_value, count)
    lengths = rng.uniform(-of_x, of_x, (count, fit.start.size))
    weights[1::10], lengths[2::10], lengths[3::10] = 0, 0, lengths[3::10, :1]
    lengths[4::10] /= 3
    return 10**weights, 10**lengths


def in_units(fit, weights, lengths, dtype):
    """The arguments of `minimize`, or with leading axes those of `minimize_batch`."""
    cast = lambda array: np.asarray(array, dtype)
    fun = lambda x, weight, lengths: weight * (fit.fun(x / lengths) + fit.offset)
    call = {"fun": fun, "x0": cast(fit.start * lengths), "args": (cast(weights), cast(lengths))}
    if fit.lower is not None:
        call["bounds"] = lj.Bounds(cast(fit.lower * lengths), cast(fit.upper * lengths))
    if fit.rows is not None:
        A, lower, upper = fit.rows
        call["constraints"] = lj.LinearConstraint(cast(A / lengths[..., None, :]), lower, upper)
    return call


def is_solved(x, lengths, solution, dtype):
    error = np.max(np.abs(np.asarray(x, np.float64) / lengths - solution), axis=-1)
    return error <= {"float32": 1e-2, "float64": 1e-4}[dtype]
