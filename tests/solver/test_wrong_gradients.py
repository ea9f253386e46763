"""Gradients whose root is not the minimiser, since they leave out a term of the value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import lbfgs_jax as lj

COUNT = 24


def bowl(x):
    return 1 + jnp.sum(jnp.arange(1, x.size + 1, dtype=x.dtype) ** 0.25 * (x - 1) ** 2)


def trough(x):
    return 1 + (x[0] * x[1] - 2) ** 2 + (x[2] - 1) ** 2


def forgets_its_ridge(fun):
    return lambda x, weight: (fun(x) + weight * x @ x, jax.grad(fun)(x))


@pytest.mark.parametrize(
    ("fun", "size", "dtype", "limits"),
    [
        (bowl, 1, "float32", {}),
        pytest.param(bowl, 60, "float64", {}, marks=pytest.mark.slow),
        pytest.param(trough, 3, "float64", {}, marks=pytest.mark.slow),
        pytest.param(bowl, 1, "float64", {"bounds": (1.5, 9)}, marks=pytest.mark.slow),
    ],
)
def test_a_supplied_gradient_must_agree_with_the_values(fun, size, dtype, limits):
    """Each step leads downhill, and the last is tiny. The first half have no ridge to forget."""
    x0 = np.random.default_rng(0).uniform(3, 6, (2 * COUNT, size)).astype(dtype)
    weights = np.r_[np.zeros(COUNT), np.linspace(0.2, 1, COUNT)].astype(dtype)
    result = lj.minimize_batch(
        forgets_its_ridge(fun), x0, (weights,), value_and_grad=True, **limits
    )
    # A ridge only presses harder on the bound, where the answer is then right.
    np.testing.assert_array_equal(result.success, (weights == 0) | bool(limits))


def test_a_bound_that_only_the_wrong_gradient_presses_on():
    fun, jac = lambda x: 1 + (x[0] - 0.5) ** 2, lambda x: 2 * (x + 0.5)
    result = scipy.optimize.minimize(fun, [3.0], jac=jac, bounds=[(0, 9)], method=lj.scipy_method)
    assert not result.success and "gradient is exact" in result.message


@pytest.mark.slow
def test_a_term_behind_stop_gradient():
    fun = lambda x: bowl(x) + jax.lax.stop_gradient(x @ x)
    assert lj.minimize(fun, [4.0]).status == lj.Status.SEARCH_FAILED


def test_the_check_stays_on_a_row_that_the_start_is_off():
    seen, row = [], scipy.optimize.LinearConstraint(np.ones((1, 3)), 6, 6)

    def fun(x):
        seen.append(x.sum())
        return np.sum((x - 1) ** 2), 2 * (x - 1)

    result = scipy.optimize.minimize(
        fun, [0.0, 1, 2], jac=True, constraints=row, method=lj.scipy_method
    )
    assert result.success and result.x == pytest.approx(2)
    np.testing.assert_allclose(seen, 6, rtol=1e-13)


def test_a_wrong_jacobian_of_a_constraint():
    """The nearest point of the circle to (2, 2) is (1, 1)."""
    solve = lambda tilt: scipy.optimize.minimize(
        lambda x: (np.sum((x - 2) ** 2), 2 * (x - 2)),
        [0.2, 1.4],
        jac=True,
        constraints={"type": "eq", "fun": lambda x: x @ x - 2, "jac": lambda x: 2 * x + [tilt, 0]},
        method=lj.scipy_method,
    )
    assert solve(0).success and not solve(0.2).success


def test_forward_differences_are_right_enough():
    fun = scipy.optimize.rosen
    jac = lambda x: scipy.optimize.approx_fprime(x, fun)
    result = scipy.optimize.minimize(fun, [-1.2, 1], jac=jac, method=lj.scipy_method)
    assert result.success and result.x == pytest.approx(1, abs=1e-4) and result.nfev < 200


@pytest.mark.slow
def test_a_small_error_does_not_spend_the_budget():
    """Along one line it costs less than values may be off by, so steps undo what a probe finds."""
    x0 = np.random.default_rng(0).uniform(3, 6, (COUNT, 8)).astype("float32")
    weights = np.geomspace(0.005, 0.05, COUNT, dtype="float32")
    result = lj.minimize_batch(forgets_its_ridge(bowl), x0, (weights,), value_and_grad=True)
    assert np.all(result.success | (result.status == lj.Status.SEARCH_FAILED))
    assert np.max(result.nfev) < 1000 and not np.all(result.success)
