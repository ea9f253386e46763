"""Least squares without a Jacobian, against SciPy and dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import lbfgs_jax as lj
from benchmarks import large_fit_problems

NAME = "matrix_free_levenberg_marquardt"
rng = np.random.default_rng(0)
DESIGN = rng.normal(size=(400, 260))
Y = DESIGN @ rng.normal(size=260) + rng.normal(size=400)


def test_a_sensor_network_of_6000_variables(dtype):
    problem = large_fit_problems.sensors(3000, dtype)
    result = lj.least_squares(problem.by_jax, problem.x0)
    assert result.success and result.nit <= 25
    exact = large_fit_problems.sensors(3000)
    options = dict(args=(np,), ftol=1e-12, **exact.for_scipy)
    polished = scipy.optimize.least_squares(exact.residuals, np.float64(result.x), **options)
    np.testing.assert_allclose(result.x, polished.x, atol=1e-5)


def test_a_bundle_adjustment_with_its_flat_directions():
    problem = large_fit_problems.bundle(80, cameras=6)
    result = lj.least_squares(problem.by_jax, problem.x0)
    assert result.success and result.nit <= 25 and result.nhev < 15_000
    least = scipy.optimize.least_squares(problem.residuals, problem.x0, args=(np,), method="lm")
    np.testing.assert_allclose(result.fun, least.cost, rtol=1e-7)


def test_bounds_and_a_robust_loss_in_any_units():
    units, y = 10 ** rng.uniform(-6, 6, 260), Y + 100 * (np.arange(400) % 50 == 0)
    options = dict(loss="soft_l1", f_scale=2.0)
    residuals = lambda x: DESIGN @ (x / units) - y
    result = lj.least_squares(residuals, 0 * units, bounds=(-units, units / 2), **options)
    options |= dict(bounds=(-1, 0.5), ftol=None, xtol=1e-14, gtol=1e-12)
    exact = scipy.optimize.least_squares(
        lambda x: DESIGN @ x - y, np.zeros(260), lambda _: DESIGN, **options
    )
    assert result.success and result.nit < 60
    np.testing.assert_allclose(result.x / units, exact.x, atol=1e-6)


def test_a_batch_with_gaps_a_bad_row_and_its_derivative():
    curves = np.stack([Y, np.where(np.arange(400) < 30, np.nan, Y), np.nan * Y])

    def solve(curves):
        options = dict(in_axes=(None, 0), nan_policy="omit")
        fits = lj.least_squares_batch(lambda x, y: DESIGN @ x - y, np.zeros(260), curves, **options)
        return fits.x[0, 0], fits

    slopes, fits = jax.grad(solve, has_aux=True)(curves)
    assert fits.success.tolist() == [True, True, False] and fits.nit.max() < 12
    np.testing.assert_allclose(fits.x[1], np.linalg.lstsq(DESIGN[30:], Y[30:])[0], atol=1e-7)
    np.testing.assert_allclose(slopes[0], np.linalg.pinv(DESIGN)[0], atol=1e-8)


@pytest.mark.as_users
def test_memory_is_linear_at_100_000_variables():
    size = 100_000
    residuals = lambda x: jnp.concatenate([jnp.sinh(x) - 1, 3 * jnp.diff(x)])
    solve = jax.jit(lambda x0: lj.least_squares(residuals, x0)).lower(np.zeros(size)).compile()
    assert solve.memory_analysis().temp_size_in_bytes < 200 * 8 * size
    result = solve(np.cos(np.arange(size, dtype=float)))
    assert result.success and result.nit < 15
    np.testing.assert_allclose(result.x, np.arcsinh(1), atol=1e-8)


def test_by_name_with_scales_and_a_budget():
    residuals = lambda x: jnp.stack([10 * (1e3 * x[1] - x[0] ** 2), 1 - x[0]])
    solve = lambda **options: lj.least_squares(residuals, [-1.2, 1e-3], method=NAME, **options)
    np.testing.assert_allclose(solve(x_scale=[1, 1e-3]).x, [1, 1e-3], rtol=1e-8)
    assert solve(x_scale=[1, 1e-3], max_evaluations=4).nfev == 4


def test_where_it_cannot_serve():
    loop = lambda x: jax.lax.while_loop(lambda y: y[0] < 1, lambda y: y + 1, x)
    row = lj.LinearConstraint(np.ones(2), 1, 1)
    for solve, fun, options, words in [
        (lj.minimize, jnp.sum, {}, "needs residuals"),
        (lj.least_squares, jnp.sin, {"l1": 1.0}, "needs residuals"),
        (lj.least_squares, jnp.sin, {"constraints": row}, "cannot honour"),
        (lj.least_squares, loop, {}, "plain forward and reverse"),
    ]:
        with pytest.raises(ValueError, match=f"`method`.*{words}"):
            solve(fun, np.zeros(2), method=NAME, **options)
    with pytest.raises(ValueError, match=f"`method`.*{NAME}"):
        lj.least_squares(jnp.sin, np.zeros(10**5), method="levenberg_marquardt")
