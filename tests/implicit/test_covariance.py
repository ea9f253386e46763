"""Standard errors: closed forms, the spread of a simulation, and what is left undetermined."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import lbfgs_jax as lj

_rng = np.random.default_rng(0)
DESIGN = _rng.normal(size=(30, 4)) + 0.5
Y = DESIGN @ [1, 2, -1, 0.5] + 0.1 * _rng.normal(size=30)
UNITS = np.array([1e-5, 1, 1e4, 30])
LIMITS = {
    "free": ({}, np.zeros((1, 4))),
    "bounds": ({"bounds": lj.Bounds(upper=[9, 1.5, 9, 9] * UNITS)}, np.eye(4)[1:2]),
    "rows": (
        {
            "bounds": lj.Bounds(upper=[9, 1.5, 9, 9] * UNITS),
            "constraints": lj.LinearConstraint(
                [[1, 1, 1, 1], [1, 0, 0, 0]] / UNITS, [2, -9], [2, 9]
            ),
        },
        np.array([[0, 1, 0, 0], [1, 1, 1, 1]]),
    ),
}


def solve(entry, residuals, x0, **options):
    """With errors for residuals of spread 1."""
    if entry == "least_squares":
        return lj.least_squares(residuals, x0, covariance="absolute", **options)
    return lj.minimize(lambda x: jnp.sum(residuals(x) ** 2) / 2, x0, covariance=True, **options)


each_entry = pytest.mark.parametrize("entry", ["least_squares", "minimize"])


@each_entry
@pytest.mark.parametrize(
    "limits, dtype", [("free", "float64"), ("bounds", "float32"), ("rows", "float64")]
)
def test_a_linear_model_within_its_active_limits(entry, limits, dtype):
    options, held = LIMITS[limits]
    design, y = (DESIGN / UNITS).astype(dtype), Y.astype(dtype)
    fit = solve(entry, lambda x: design @ x - y, np.zeros(4, dtype), **options)
    basis = scipy.linalg.null_space(held)
    expected = basis @ np.linalg.inv(basis.T @ DESIGN.T @ DESIGN @ basis) @ basis.T
    assert fit.covariance.dtype == dtype
    np.testing.assert_allclose(fit.covariance / np.outer(UNITS, UNITS), expected, atol=1e-6)
    np.testing.assert_allclose(fit.stderr / UNITS, np.sqrt(np.abs(np.diag(expected))), atol=1e-5)


@each_entry
def test_undetermined_variables_have_no_finite_error(entry, dtype):
    t, y = DESIGN[:, 0].astype(dtype), Y.astype(dtype)
    fit = solve(entry, lambda p: p[0] * p[1] * t + p[2] - y, np.ones(4, dtype))
    line = np.stack([t, np.ones(30)])
    assert fit.success and np.isinf(fit.stderr).tolist() == [True, True, False, True]
    np.testing.assert_allclose(fit.stderr[2], np.linalg.inv(line @ line.T)[1, 1] ** 0.5, rtol=1e-3)


def test_a_fit_with_no_freedom_has_no_finite_error():
    fit = lj.least_squares(lambda x: x - np.array([1, 2]), np.zeros(2), covariance=True)
    assert fit.success and np.isinf(fit.stderr).all()


def test_errors_match_the_spread_of_a_simulation():
    t = np.linspace(0, 5, 40, dtype="float32")
    model = lambda p: p["height"] * jnp.exp(-t / p["time"])
    y = model({"height": 2.0, "time": 1.3}) + np.float32(0.03 * _rng.normal(size=(4000, 40)))
    start = {"height": np.float32(1), "time": np.float32(1)}
    fits = lj.least_squares_batch(
        lambda p, y: model(p) - y, start, y, in_axes=(None, 0), covariance=True
    )
    seen = np.cov([fits.x["height"], fits.x["time"]])
    np.testing.assert_allclose(fits.covariance.mean(axis=0), seen, rtol=0.08)
    one = fits.take(7)
    assert f"time   = {one.x['time']:.6g} ± {one.stderr['time']:.2g}" in str(one)


def likelihood(p, y):
    return jnp.sum(jnp.log(p[1]) + ((y - p[0]) / p[1]) ** 2 / 2)


def test_a_batch_of_likelihoods_under_each_transformation():
    y = _rng.normal(5, 2, (6, 50))
    y[2, 0] = np.nan
    expected = y.std(axis=1)[:, None] / np.sqrt([50, 100])
    batch = lambda y: lj.minimize_batch(
        likelihood, [0.0, 1.0], y, in_axes=(None, 0), covariance=True
    )
    mapped = jax.vmap(lambda y: lj.minimize(likelihood, [0.0, 1.0], y, covariance=True))
    for fits in (batch(y), jax.jit(mapped)(y)):
        np.testing.assert_allclose(fits.stderr, expected, rtol=1e-6)
    best = lj.multistart(likelihood, np.array([[0.0, 1], [9, 3]]), y[0], covariance=True)
    np.testing.assert_allclose(best.stderr, expected[0], rtol=1e-6)
    by_x, by_error = jax.jacrev(lambda y: [leaf[0, 0] for leaf in (batch(y).x, batch(y).stderr)])(y)
    np.testing.assert_allclose(by_x[0], 1 / 50, rtol=1e-6)
    assert np.isnan(by_error[0]).all()


def test_take():
    fits = lj.minimize_batch(lambda x, c: (x - c) ** 2, np.zeros(4), np.array([1, np.nan, 3, 4]))
    for index, expected in [
        (-1, 4),
        (slice(2, None), [3, 4]),
        ([2, 0], [3, 1]),
        (fits.success, [1, 3, 4]),
    ]:
        np.testing.assert_allclose(fits.take(index).x, expected)
    assert jax.jit(lambda index: fits.take(index).status)(1) == lj.Status.NONFINITE
    assert fits.covariance is None and fits.stderr is None
    with pytest.raises(IndexError, match="`index`"):
        fits.take(4)
    with pytest.raises(ValueError, match="batch"):
        fits.take(0).take(0)
