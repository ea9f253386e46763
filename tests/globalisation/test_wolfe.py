"""The line search, on the test functions of Moré and Thuente (1994), section 5."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lbfgs_jax._globalisation import wolfe

judge, advance = jax.jit(wolfe.judge), jax.jit(wolfe.advance)


def search(phi, first_step, curvature, max_step=np.inf, noise=0.0):
    """The accepted step, or None, and the number of trials."""
    along = jax.value_and_grad(lambda t: phi(first_step * t))
    origin, slope = along(0.0)
    state = wolfe.start(slope, max_step / first_step)
    for trials in range(1, 100):
        value, slope = along(state.step)
        change, slope = (value - origin, slope) if np.isfinite(value) else (np.inf, 0.0)
        accepted, failed = judge(state, change, slope, noise, curvature)
        if accepted or failed:
            return (None if failed else first_step * float(state.step)), trials
        state = advance(state, change, slope, noise)
    raise AssertionError("the search never ended")


def wiggly(t):
    base = jnp.where(jnp.abs(t - 1) < 0.01, (t - 1) ** 2 / 0.02 + 0.005, jnp.abs(t - 1))
    return base + 2 * 0.99 / (39 * np.pi) * jnp.sin(39 * np.pi * t / 2)


def yanai(first, second):
    gamma = lambda beta: np.hypot(1, beta) - beta
    return lambda t: gamma(first) * jnp.hypot(1 - t, second) + gamma(second) * jnp.hypot(t, first)


FUNCTIONS = [
    (lambda t: -t / (t**2 + 2), 0.1),
    (lambda t: (t + 0.004) ** 5 - 2 * (t + 0.004) ** 4, 0.1),
    (wiggly, 0.1),
    (yanai(0.001, 0.001), 0.001),
    (yanai(0.01, 0.001), 0.001),
    (yanai(0.001, 0.01), 0.001),
]
FIRST_STEPS = (1e-3, 1e-1, 1e1, 1e3)


@pytest.mark.parametrize(("phi", "curvature"), FUNCTIONS)
def test_strong_wolfe_in_as_few_trials_as_minpack(phi, curvature):
    from scipy.optimize._dcsrch import DCSRCH

    slope, ours, theirs = jax.grad(phi), 0, []
    for first_step in FIRST_STEPS:
        step, trials = search(phi, first_step, curvature)
        assert phi(step) <= phi(0.0) + 1e-4 * step * slope(0.0)
        assert abs(slope(step)) <= curvature * abs(slope(0.0))
        ours += trials
        counted = lambda t: (theirs.append(t), float(phi(t)))[1]
        minpack = DCSRCH(counted, lambda t: float(slope(t)), 1e-4, curvature, 1e-14, 0, 1e10)
        minpack(first_step, float(phi(0.0)), float(slope(0.0)))
    assert ours <= 1.1 * len(theirs)


def test_backs_off_from_nan():
    step, _ = search(lambda t: -3 * t - jnp.log(1 - t), 1e6, 0.1)
    assert step == pytest.approx(2 / 3, abs=0.03)


def test_slopes_decide_where_values_are_rounding():
    phi = lambda t: 1e20 + (t - 3) ** 2
    assert search(phi, 10.0, 0.01, noise=1e5) == (pytest.approx(3), 2)


def test_stops_at_the_longest_step():
    assert search(lambda t: -t, 1.0, 0.9, max_step=7.0)[0] == 7


def test_fails_uphill_and_on_an_endless_descent():
    assert search(lambda t: t, 1.0, 0.9) == (None, 1)
    assert search(lambda t: -t, 1.0, 0.9)[0] is None


def test_a_plateau_beyond_a_well_is_refused():
    well = lambda t: -jnp.exp(-((t - 2.5) ** 2) / 2) * (1 - jnp.exp(-t)) - 1e-3 * jnp.tanh(t)
    step, _ = search(well, 1.5, 0.9)
    assert well(step) < -0.3
