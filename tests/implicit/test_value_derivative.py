"""The derivative of the least value needs only first derivatives of the objective."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj

TARGET = np.array([1.0, 0.5, -1.0])


def on_host(function, like, *inputs):
    shape = jax.ShapeDtypeStruct(jnp.shape(like), jnp.result_type(like))
    return jax.pure_callback(function, shape, *inputs, vmap_method="sequential")


def _distance(x, target):
    return on_host(lambda x, target: np.sum((x - target) ** 2) / 2, x[0], x, target)


def _pull_back(inputs, cotangent):
    slope = cotangent * on_host(np.subtract, inputs[0], *inputs)
    return slope, -slope


# JAX can differentiate neither of these rules.
distance = jax.custom_vjp(_distance)
distance.defvjp(lambda *inputs: (_distance(*inputs), inputs), _pull_back)


def on_simplex(target, lower, total):
    constraints = lj.LinearConstraint(np.ones(3), total, total)
    return lj.minimize(distance, np.zeros(3), target, bounds=(lower, None), constraints=constraints)


def test_by_data_bounds_and_rows():
    # The solution is (0.75, 0.25, 0).
    gradient = jax.jit(jax.grad(lambda *inputs: on_simplex(*inputs).fun, (0, 1, 2)))(
        TARGET, np.zeros(3), 1.0
    )
    expected = [0.25, 0.25, -1, 0, 0, 1.25, -0.25]
    np.testing.assert_allclose(np.hstack(gradient), expected, atol=1e-7)


def tilted(target):
    return lj.minimize(lambda x: distance(x, target) + jnp.sum(x), np.zeros(3))


def test_solution_is_refused_in_reverse_and_nan_forward():
    with pytest.raises(TypeError, match="second derivatives of `fun`"):
        jax.grad(lambda target: tilted(target).x[1])(TARGET)
    tangent = jax.jvp(tilted, (TARGET,), (np.ones(3),))[1]
    assert np.isnan(tangent.x).all()
    np.testing.assert_allclose(tangent.fun, 3)


def test_batch_with_a_masked_failure():
    def total(scale, targets):
        fun = lambda x, target: distance(x, scale * target)
        fits = lj.minimize_batch(fun, np.zeros((3, 3)), targets, bounds=(0, None))
        return jnp.sum(jnp.where(fits.success, fits.fun, 0))

    targets = np.array([TARGET, np.nan * TARGET, -TARGET])
    by_scale, by_targets = jax.jit(jax.grad(total, (0, 1)))(2.0, targets)
    below = np.minimum(np.nan_to_num(targets), 0)
    np.testing.assert_allclose(by_scale, 2 * np.sum(below**2), atol=1e-7)
    np.testing.assert_allclose(by_targets, 4 * below, atol=1e-7)


def test_multistart():
    best = lambda target: lj.multistart(lambda x: distance(x, target) + sum(x), np.eye(3)).fun
    np.testing.assert_allclose(jax.grad(best)(TARGET), 1, atol=1e-7)


def test_rule_for_the_data_is_followed_and_compiled_once(compilations):
    def least(weight, factor):
        # Differentiating the forward rule instead would give zero.
        frozen = lambda d: jnp.sum(factor * jax.lax.stop_gradient(d) ** 2)
        square = jax.custom_vjp(frozen)
        square.defvjp(lambda d: (frozen(d), d), lambda d, back: (2 * factor * d * back,))
        return lj.minimize(lambda x: square(x - weight) + square(x), np.zeros(1)).fun

    # The least value is `factor * weight**2 / 2`.
    np.testing.assert_allclose(jax.grad(least)(3.0, np.ones(1)), 3)
    compilations.clear()
    np.testing.assert_allclose(jax.grad(least)(3.0, np.full(1, 4.0)), 12)
    assert not compilations


def test_rule_that_closes_over_args():
    def fun(x, rate, price):
        grow = jax.custom_jvp(lambda x: jnp.exp(rate * x))
        grow.defjvp(lambda x, dot: (jnp.exp(rate * x[0]), rate * jnp.exp(rate * x[0]) * dot[0]))
        return grow(x) - price * x

    least = lambda price: lj.minimize(fun, 0.0, (4.0, price)).fun
    np.testing.assert_allclose(jax.jit(jax.grad(least))(2.0), np.log(2) / 4, rtol=1e-6)


def test_own_gradient_from_the_host():
    fun = lambda x, target: (jnp.sum((x - target) ** 2) / 2, on_host(np.subtract, x, x, target))
    least = lambda t: lj.minimize(fun, np.zeros(3), t, value_and_grad=True, bounds=(0, None)).fun
    np.testing.assert_allclose(jax.jit(jax.grad(least))(TARGET), [0, 0, -1], atol=1e-7)


def test_value_from_the_host_has_a_derivative_by_the_limits_alone():
    fun = lambda x, target: (_distance(x, target), on_host(np.subtract, x, x, target))

    def least(target, lower):
        return lj.minimize(fun, np.zeros(3), target, value_and_grad=True, bounds=(lower, None)).fun

    np.testing.assert_allclose(
        jax.jit(jax.grad(least, 1))(TARGET, np.zeros(3)), [0, 0, 1], atol=1e-7
    )
    with pytest.raises(TypeError, match="value by its data"):
        jax.jit(jax.grad(least))(TARGET, np.zeros(3))


def test_unfinished_run_gives_nan_only_where_it_is_used():
    def least(target, budget):
        fun = lambda x: jnp.sum(jnp.cosh(x - target) + x)
        return lj.minimize(fun, np.zeros(3), max_iterations=budget).fun

    total = lambda targets: jnp.sum(jax.vmap(least)(targets, np.array([1, 100])))
    gradient = jax.jit(jax.grad(total))(np.array([TARGET, TARGET]))
    assert np.isnan(gradient[0]).all()
    np.testing.assert_allclose(gradient[1], 1, atol=1e-7)
    assert np.isnan(jax.jvp(lambda t: least(t, 1), (TARGET,), (np.array([1.0, -1, 0]),))[1])
