"""A batch's kernel is rewritten on JAX 0.10, and must still compute the caller's objective."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

import lbfgs_jax as lj
from lbfgs_jax._batch.cpu import kernel
from lbfgs_jax._batch.cpu.jax_0_10 import elementary
from lbfgs_jax._batch.cpu.jax_0_10.rewrite import vectorise
from lbfgs_jax._problem.jaxprs import equations, evaluate

pytestmark = pytest.mark.as_users

rng = np.random.default_rng(0)
SIZE = 20000
SMALL = rng.choice([-1, 1], SIZE) * 10 ** rng.uniform(-20, 0, SIZE)
ARGUMENTS = {
    "exp": [rng.uniform(-708, 709.7, SIZE), rng.uniform(-1, 1, SIZE), SMALL],
    "log": [10 ** rng.uniform(-307, 308, SIZE), rng.uniform(0.5, 2, SIZE), 1 + SMALL],
    "log1p": [10 ** rng.uniform(-300, 308, SIZE), rng.uniform(-1, 2, SIZE), SMALL, abs(SMALL) - 1],
}
EDGES = [0.0, -0.0, 1, -1, -2, np.inf, -np.inf, np.nan, -np.nan, 709.78, 709.79, -708.3, -746]
EDGES += [np.finfo(float).tiny, np.finfo(float).max, np.finfo(float).min]
where_it_is_used = pytest.mark.skipif(not kernel.NEEDS_MARK, reason="only JAX 0.10 is rewritten")


@pytest.mark.parametrize("name", ARGUMENTS)
def test_elementary_function_is_within_two_units_of_the_c_library(name):
    x = np.concatenate(ARGUMENTS[name])
    x = x[x != -1]
    expected = np.array([getattr(math, name)(value) for value in x])
    np.testing.assert_array_max_ulp(np.array(jax.jit(getattr(elementary, name))(x)), expected, 2)


@pytest.mark.parametrize("name", ARGUMENTS)
def test_elementary_function_at_the_edges_of_its_domain(name):
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(EDGES)
    actual = jax.jit(getattr(elementary, name))(np.array(EDGES))
    np.testing.assert_allclose(actual, expected, rtol=5e-16)


def test_an_overflow_survives_division():
    divide = jax.jit(lambda x, y: (elementary.exp(x) / y, y / elementary.exp(-x)))
    for quotient in divide(np.full(8, 1000.0), np.array([10, 1e-100] * 4)):
        np.testing.assert_array_equal(quotient, np.inf)


def test_log1p_of_a_sum_with_a_constant():
    x = 1e-3 * rng.normal(size=64)
    actual = jax.jit(lambda x: elementary.log1p(x + 1e-9))(x)
    np.testing.assert_allclose(actual, np.log1p(x + 1e-9), rtol=5e-16)


@where_it_is_used
def test_independent_sums_share_a_loop_and_dependent_ones_wait():
    def moments(x, y):
        jnp.sum(x**5)  # unused
        spread = jnp.sum((x - jnp.mean(x)) ** 2)
        return spread, jnp.sum(jnp.log(y)), jnp.max(-y.astype(int)), jnp.sum(x[:9])

    x, y = rng.normal(size=40), rng.uniform(2, 9, 40)
    program = vectorise(jax.make_jaxpr(moments)(x, y))
    eqns = list(equations(program))
    assert [len(eqn.outvars) for eqn in eqns if eqn.primitive is lax.reduce_p] == [3]
    assert not any(eqn.primitive is lax.log_p for eqn in eqns)
    expected = 40 * x.var(), np.log(y).sum(), -int(y.min()), x[:9].sum()
    np.testing.assert_allclose(evaluate(program, x, y), expected)


@where_it_is_used
def test_matrix_update_keeps_its_value():
    update = lambda matrix, u, s: matrix + (u[:, None] * s + s[:, None] * u)
    matrix, (u, s) = rng.normal(size=(12, 12)), rng.normal(size=(2, 12))
    program = vectorise(jax.make_jaxpr(update)(matrix, u, s))
    assert any(eqn.primitive is lax.reduce_sum_p for eqn in equations(program))
    (actual,) = evaluate(program, matrix, u, s)
    np.testing.assert_allclose(actual, matrix + np.outer(u, s) + np.outer(s, u), atol=1e-14)


@jax.custom_vjp
def softplus(x):
    return jnp.log1p(jnp.exp(x))


softplus.defvjp(lambda x: (softplus(x), x), lambda x, weight: (weight / (1 + jnp.exp(-x)),))


def mixed_objective(x, data):
    """Sums and logarithms in a branch, a loop, a call and a custom rule."""
    z = x[0] * data + x[1]
    branch = lax.cond(x[0] > 0, lambda: jnp.sum(softplus(z)), lambda: jnp.sum(jnp.exp(z)))
    loop = lax.scan(lambda total, k: (total + jnp.sum(jnp.log(k + z**2)), None), 0.0, data[:3] ** 2)
    call = jax.jit(lambda z: jax.nn.logsumexp(jnp.outer(z, z[:4])))(z)
    return branch + loop[0] + call, {"count": jnp.sum(z > 0), "mean": jnp.mean(z.astype("float32"))}


def mixed_truth(x, data):
    z = x[0] * data + x[1]
    branch = np.sum(np.log1p(np.exp(z)) if x[0] > 0 else np.exp(z))
    return branch + np.log(data[:3, None] ** 2 + z**2).sum() + special.logsumexp(np.outer(z, z[:4]))


@pytest.mark.parametrize("transform", [jax.jit, lambda function: function])
def test_batch_evaluates_the_objective_as_written(transform):
    x0, data = np.array([[0.7, -0.2], [-0.4, 0.3]]), rng.normal(size=(2, 50))
    solve = lambda *inputs: lj.minimize_batch(
        mixed_objective, *inputs, has_aux=True, max_evaluations=1, lanes=1
    )
    result = transform(solve)(x0, data)
    for index, (x, own) in enumerate(zip(x0, data)):
        steps = 1e-6 * np.eye(2)
        slopes = [(mixed_truth(x + h, own) - mixed_truth(x - h, own)) / 2e-6 for h in steps]
        np.testing.assert_allclose(result.fun[index], mixed_truth(x, own), rtol=1e-13)
        np.testing.assert_allclose(result.grad[index], slopes, rtol=1e-6)
        assert result.aux["count"][index] == np.sum(x[0] * own + x[1] > 0)
        np.testing.assert_allclose(result.aux["mean"][index], x[0] * own.mean() + x[1], rtol=1e-5)


def test_batch_backs_away_from_a_logarithm_of_a_negative_number():
    weights = rng.uniform(1e-3, 0.1, (5, 12))
    result = lj.minimize_batch(lambda x, w: jnp.sum(x - w * jnp.log(x)), np.ones((5, 12)), weights)
    assert result.success.all()
    np.testing.assert_allclose(result.x, weights, rtol=1e-6)
