"""`x_scale`: the caller's own units for the variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj
from tests.support.objectives import bowl, rosenbrock


def test_many_variables_in_their_own_units(dtype):
    rng = np.random.default_rng(0)
    lengths, centre = 10 ** rng.uniform(-6, 6, 3000), rng.normal(size=3000)
    lengths, centre = lengths.astype(dtype), centre.astype(dtype)
    fun = lambda x: 1e-7 * jnp.sum(jnp.cosh(x / lengths - centre) - 1)
    result = lj.minimize(fun, np.zeros_like(lengths), x_scale=lengths)
    assert result.success and result.nfev < 60
    np.testing.assert_allclose(result.x / lengths, centre, atol=1e-2)


def test_it_is_a_change_of_variables():
    lengths, start = np.array([3e-5, 7e3, 0.1]), np.array([-1.2, 1, 0.5])
    budget = dict(gtol=0, max_iterations=10)
    plain = lj.minimize(rosenbrock, start, **budget)
    scaled = lj.minimize(
        lambda x: rosenbrock(x / lengths), start * lengths, x_scale=lengths, **budget
    )
    assert scaled.nfev == plain.nfev
    np.testing.assert_allclose(scaled.x / lengths, plain.x, rtol=1e-7)
    np.testing.assert_allclose(scaled.grad * lengths, plain.grad, rtol=1e-5)


def test_a_prefix_of_a_pytree_with_complex_leaves():
    fun = lambda p: jnp.sum(jnp.abs(p["z"] / 1e-6 - 2j) ** 2) + jnp.sum((p["a"][1] / 1e5 - 1) ** 2)
    x0 = {"z": np.zeros(2, complex), "a": (0.0, np.zeros(3))}
    result = lj.minimize(fun, x0, x_scale={"z": 1e-6, "a": 1e5})
    assert result.success and result.nit <= 3
    np.testing.assert_allclose(result.x["z"], 2e-6j, atol=1e-12)
    np.testing.assert_allclose(result.x["a"][1], 1e5)


def test_each_problem_has_its_own_and_meets_its_bounds_exactly():
    lengths = 10 ** np.random.default_rng(1).uniform(-8, 8, (20, 3))
    fun = lambda x, lengths: jnp.sum((x / lengths - np.array([2, 0.3, -2])) ** 2)
    box = lj.Bounds(-0.7 * lengths, 0.7 * lengths)
    result = lj.minimize_batch(fun, 0 * lengths, lengths, bounds=box, x_scale=lengths)
    assert result.success.all()
    np.testing.assert_array_equal(result.x[:, ::2], lengths[:, ::2] * [0.7, -0.7])
    np.testing.assert_allclose(result.multipliers.bounds * lengths, [[2.6, 0, -2.6]] * 20)


def test_a_wrong_scale_gives_no_false_success():
    centre = np.float32([0.3, -1.1, 2.2])
    result = lj.minimize(bowl, np.zeros(3, "float32"), centre, x_scale=[1e-6, 1, 1e4])
    assert result.success
    np.testing.assert_allclose(result.x, centre, atol=2e-3)


def test_the_solution_does_not_depend_on_it():
    solve = lambda centre, scale: lj.minimize(bowl, np.zeros(2), centre, x_scale=scale).x
    by_centre, by_scale = jax.jit(jax.jacrev(solve, (0, 1)))(np.array([1.0, 2]), np.array([5, 0.1]))
    np.testing.assert_allclose(by_centre, np.eye(2), atol=1e-7)
    np.testing.assert_array_equal(by_scale, 0)


@pytest.mark.parametrize("x_scale", [0, -1, np.nan, np.inf, 1e-60, [1, 2, 3], "jac", {"a": 1}])
def test_a_bad_one_is_named(x_scale):
    with pytest.raises((TypeError, ValueError), match="x_scale"):
        lj.minimize(rosenbrock, np.zeros(2, "float32"), x_scale=x_scale)
