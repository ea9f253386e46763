"""Seven small jobs in float32, whose time is nearly all compiling.

Each is a function of no arguments that makes one call. `mark` is applied to `x` in the objective.
"""

import jax
import jax.numpy as jnp
import numpy as np

import lbfgs_jax as lj

SHARED_START = {"in_axes": (None, 0)}


def build(mark=lambda x: x):
    rng, single = np.random.default_rng(0), np.float32
    t, truth = np.linspace(0, 4, 40, dtype=single), rng.uniform(0.5, 2, (3, 1000, 1))
    curves = single(truth[0] * np.exp(-truth[1] * t) + truth[2] + rng.normal(0, 0.02, (1000, 40)))
    design = single(-rng.uniform(0, 0.5, (40, 6)))
    signals = single(np.exp(rng.uniform(0, 1, (1000, 6)) @ design.T))
    signals += single(rng.normal(0, 0.01, signals.shape))
    factors = rng.normal(size=(12, 12))
    risk = single(factors @ factors.T / 12 + 0.1 * np.eye(12))
    returns = single(0.3 * rng.normal(size=(256, 12)))

    def decay(p, curve):
        height, rate, floor = mark(p)
        return height * jnp.exp(-rate * t) + floor - curve

    squares = lambda p, curve: jnp.sum(decay(p, curve) ** 2)
    log_linear = lambda p, signal: jnp.exp(design @ mark(p)) - signal
    utility = lambda w, gains: mark(w) @ risk @ w - gains @ w
    ones, even = np.ones(3, single), np.full(12, 1 / 12, single)
    simplex = {"bounds": (0, 1), "constraints": lj.LinearConstraint(np.ones((1, 12)), 1, 1)}
    ball = lj.NonlinearConstraint(lambda w, _: w @ w, -np.inf, 0.05)
    fit = lambda *call, **options: lj.least_squares_batch(*call, **SHARED_START, **options)
    allot = lambda gains, **limits: lj.minimize_batch(
        utility, even, gains, **SHARED_START, **limits
    )
    layer = jax.jit(jax.grad(lambda gains: jnp.sum(allot(gains, **simplex).x ** 2)))
    return {
        "one fit": lambda: lj.minimize(squares, ones, curves[0]),
        "1000 fits": lambda: lj.minimize_batch(squares, ones, curves, **SHARED_START),
        "bounds and errors": lambda: fit(decay, ones, curves, bounds=(0, 5), covariance=True),
        "exp(B @ p)": lambda: fit(log_linear, np.zeros(6, single), signals, covariance=True),
        "simplex": lambda: allot(returns, **simplex),
        "nonlinear": lambda: allot(returns, constraints=ball),
        "jit(grad)": lambda: layer(returns),
    }
