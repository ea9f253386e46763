"""JAX's checking modes judge the caller's code, and a healthy run trips none of them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lbfgs_jax as lj


@pytest.fixture(autouse=True)
def strict():
    ranks, dtypes = jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict")
    with ranks, dtypes, jax.debug_nans(True):
        yield


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def test_batch_and_its_derivative():
    centres = np.arange(6.0).reshape(2, 3)
    solve = jax.vmap(lambda centre: lj.minimize(distance, np.zeros(3), centre).x)
    solutions, pull_back = jax.vjp(solve, centres)
    np.testing.assert_allclose(solutions, centres, atol=1e-7)
    np.testing.assert_allclose(pull_back(centres)[0], centres, atol=1e-7)


def test_optax_loop():
    optimiser, x, loss = lj.as_optax(), jnp.zeros(3), lambda x: distance(x, 2.0)
    state = optimiser.init(x)
    for _ in range(3):
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        x = optax.apply_updates(x, updates)
    np.testing.assert_allclose(x, 2)


def test_objective_is_still_checked():
    with pytest.raises(ValueError, match="rank_promotion"):
        lj.minimize(distance, np.zeros(3), np.ones((2, 3)))


def test_result_before_any_evaluation_is_nan():
    solver = lj.Solver()
    state = solver.init(np.zeros(3))
    with jax.debug_nans(False):
        assert np.isnan([solver.result(state).fun, solver.result(state).optimality]).all()
