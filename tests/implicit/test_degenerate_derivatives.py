"""Which limits a derivative holds, and what it says where the curvature determines too little."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def test_batch_on_a_simplex_written_as_rows():
    # The limits `x <= 1` add nothing to the set, but make its vertices degenerate.
    simplex = lj.LinearConstraint(np.r_[np.ones((1, 3)), np.eye(3)], [1, 0, 0, 0], 1)
    project = lambda p: (lj.minimize(distance, 0 * p, p, constraints=simplex).x,) * 2
    points = np.r_[[[1, 0.5, -1], [5, 0, 0]], np.random.default_rng(0).normal(size=(300, 3))]
    jacobians, x = jax.jit(jax.vmap(jax.jacrev(project, has_aux=True)))(points.astype("float32"))
    inside = np.asarray(x > 1e-6)[:, None]
    expected = inside * (np.eye(3) - inside.mT / inside.sum(axis=2, keepdims=True))
    np.testing.assert_allclose(expected[0, 0], [0.5, -0.5, 0])
    np.testing.assert_allclose(jacobians, expected, atol=1e-5)


def test_steep_objective_puts_no_multiplier_on_a_distant_bound():
    X = 1e3 * np.random.default_rng(0).normal(size=(1000, 3)).astype("float32")
    weights = np.float32([0.2, 0.3, 0.5])

    def fit(gain):
        fun = lambda w: jnp.sum((X @ w - gain * (X @ weights)) ** 2)
        result = lj.minimize(fun, 0 * weights, bounds=(0, 1))
        return result.x, result.multipliers.bounds

    jacobian, multipliers = jax.jit(jax.jacrev(fit, has_aux=True))(np.float32(1))
    np.testing.assert_allclose(jacobian, weights, rtol=1e-4)
    np.testing.assert_array_equal(multipliers, 0)


def test_bounds_that_are_all_but_reached_merely_touched_or_infinitely_steep():
    def solve(target):
        fun = lambda x: distance(x[:3], target[:3]) + target[3] * jnp.sqrt(x[3])
        result = lj.minimize(fun, np.array([1e-9, 0, 2, 0]), bounds=(0, None), gtol=1e-8)
        return result.x, result

    jacobian, result = jax.jit(jax.jacrev(solve, has_aux=True))(np.array([-1.0, 0, 2, 1]))
    assert result.x[0] > 0
    np.testing.assert_allclose(result.multipliers.bounds[:3], [-1, 0, 0])
    np.testing.assert_allclose(jacobian, np.diag([0, 1, 1, 0]), atol=1e-12)


@pytest.mark.parametrize("size", [4, 70])
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_undetermined_variables_are_nan_and_the_others_right(size, jacobian):
    def solve(p, curved, gap):
        def fun(x):
            valley = jnp.where(curved, x[0] * x[1], x[0] + x[1] - 1) - p
            return valley**2 + (x[2] - p) ** 4 + distance(x[3:], p)

        start = jnp.full(size, 2.0).at[:2].set(jnp.array([1, 2 + gap]))
        return lj.minimize(fun, start, gtol=1e-6).x[:4]

    differentiate = jax.jit(jacobian(solve))
    # Just beside its floor, a curved valley has a curvature that is far above rounding.
    for curved, gap in [(False, 0.0), (True, 0.0), (True, -1e-8)]:
        np.testing.assert_allclose(differentiate(2.0, curved, gap), [np.nan, np.nan, np.nan, 1])
