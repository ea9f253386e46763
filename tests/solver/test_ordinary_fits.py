"""Fits as people write them, in raw units, against answers that are found another way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj
from lbfgs_jax import Status


@pytest.mark.parametrize(
    ("t", "degree", "dtype", "is_constrained"),
    [
        (np.linspace(1950, 2020, 60), 2, "float32", False),
        (1.7e12 + np.linspace(0, 6e4, 60), 1, "float64", False),
        (1.7e9 + np.linspace(0, 86400, 60), 1, "float64", True),
    ],
    ids=["years", "milliseconds", "seconds"],
)
def test_a_polynomial_far_from_the_origin(t, degree, dtype, is_constrained):
    centred = np.vander((t - t.mean()) / t.std(), degree + 1)
    y = centred.sum(axis=1) + np.random.default_rng(0).normal(0, 0.1, (50, 60))
    least = np.linalg.lstsq(centred, y.T)[1] / 60
    fun = lambda p, y: jnp.mean((jnp.polyval(p, t.astype(dtype)) - y) ** 2)
    idle = lj.NonlinearConstraint(lambda p, y: p[0] ** 2, upper=1e6) if is_constrained else None
    x0 = np.ones((50, degree + 1), dtype)
    results = lj.minimize_batch(fun, x0, y.astype(dtype), constraints=idle)
    assert results.success.all()
    np.testing.assert_allclose(results.fun, least, rtol=2e-2 if dtype == "float32" else 1e-5)


def test_two_decays_that_start_alike():
    t = np.linspace(0, 10, 80)
    y = 2 * np.exp(-0.2 * t) + 2 * np.exp(-3 * t)
    fun = lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - y) ** 2)
    result = lj.minimize(fun, np.ones(4))
    assert result.success
    np.testing.assert_allclose(np.sort(result.x), [0.2, 2, 2, 3], rtol=1e-7)


def test_the_rounding_of_one_variable_excuses_no_other():
    t = np.float32(6562.8 + np.linspace(-0.1, 0.1, 201))
    line = lambda p, t: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]
    y = line([10, 6562.8, 0.02, 1], t.astype(float)) + np.random.default_rng(0).normal(0, 0.05, 201)
    fit = lj.least_squares(lambda p: line(p, t) - np.float32(y), np.float32([7, 6562.806, 0.03, 0]))
    assert fit.success and fit.x[0] == pytest.approx(10, abs=0.05)


def test_a_fit_that_runs_away_says_so(dtype):
    t = np.linspace(0, 10, 50, dtype=dtype)
    y = 5 * np.exp(-0.2 * t) + 1 + np.random.default_rng(0).normal(0, 0.02, (300, 50))
    misfit = lambda p, y: p[0] * jnp.exp(p[1] * t) + p[2] - y
    fits = lj.least_squares_batch(misfit, np.ones((300, 3), dtype), y.astype(dtype))
    cost = lambda p, y: jnp.sum(misfit(p, y) ** 2)
    for result in fits, lj.minimize_batch(cost, np.ones((300, 3), dtype), y.astype(dtype)):
        is_right = np.abs(result.x - np.array([5, -0.2, 1])).max(axis=1) < 0.1
        assert np.where(is_right, result.success, result.status == Status.DIVERGED).all()


@pytest.mark.parametrize("size", [3, 70])
def test_separable_classes_have_no_best_weights(size):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(60, size)).astype("float32")
    signs = np.sign(rows[:, 0] + rows[:, 1])
    loss = lambda w: jnp.mean(jnp.logaddexp(0, -signs * (rows @ w)))
    results = lj.minimize_batch(loss, rng.normal(size=(20, size)).astype("float32"))
    assert (results.status == Status.DIVERGED).all()


def test_one_column_of_seconds_among_many():
    rng = np.random.default_rng(0)
    table = np.c_[rng.normal(size=(2000, 500)), 1.7e9 + rng.uniform(0, 3e7, 2000)]
    y = table[:, :500] @ rng.normal(size=500) + rng.normal(0, 0.5, 2000)
    least = np.linalg.lstsq(table / table.max(axis=0), y)[1][0] / 2000
    fun = lambda w, table, y: jnp.mean((table @ w - y) ** 2)
    result = lj.minimize(fun, np.zeros(501, "float32"), (np.float32(table), np.float32(y)))
    assert result.success and result.fun == pytest.approx(least, rel=1e-3)


def test_a_decay_of_no_height_has_no_lifetime(dtype):
    t = np.linspace(0, 5, 30, dtype=dtype)
    fit = lj.least_squares(lambda p: p[0] * jnp.exp(-t / p[1]), np.ones(2, dtype), covariance=True)
    assert fit.success and abs(fit.x[0]) < 1e-6 and not np.isfinite(fit.stderr[1])


@pytest.mark.parametrize("method", ["auto", "lbfgs", "newton"])
def test_a_start_at_the_solution_or_near_it(method, dtype):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(60, 20)).astype(dtype), rng.normal(size=60).astype(dtype)
    solution = np.linalg.lstsq(A.astype(float), b.astype(float))[0]
    starts = np.array([solution, solution + 1e-3, 0 * solution], dtype)
    results = lj.minimize_batch(lambda x: jnp.sum((A @ x - b) ** 2), starts, method=method)
    assert results.success.all() and results.nfev[0] <= 3 and results.nfev[1] <= results.nfev[2]
    np.testing.assert_allclose(results.x, np.tile(solution, (3, 1)), atol=1e-5)


def test_noisy_values_with_exact_gradients():
    counts = np.random.default_rng(0).negative_binomial(20, 1e-3, (500, 12)).astype("float32")
    fun = lambda m, y: jnp.sum((y + 20) * jnp.log(20 + jnp.exp(m)) - y * m)
    results = lj.minimize_batch(fun, np.full(500, 10, "float32"), counts)
    assert results.success.all()
    np.testing.assert_allclose(results.x, np.log(counts.mean(axis=1)), rtol=3e-5)


def test_a_start_where_a_norm_has_no_slope():
    disc = lambda c, r: lj.NonlinearConstraint(
        lambda p: jnp.linalg.norm(p - np.float32(c)), upper=r
    )
    discs = [disc([0, 0], 1), disc([1, 0.5], 0.6)]
    result = lj.minimize(jnp.sum, np.zeros(2, "float32"), constraints=discs)
    assert result.success
    np.testing.assert_allclose(result.x, np.array([1, 0.5]) - 0.6 / 2**0.5, atol=1e-5)


def test_a_barrier_beside_its_bound():
    fun = lambda x, w: w * x - 1e-4 * (jnp.log(1 + x) + jnp.log(1 - x))
    solve = lambda w: lj.minimize(fun, np.float32(0), w, bounds=(-1, 1)).x
    exact = lambda w: (1e-4 - jnp.sqrt(1e-8 + w**2)) / w
    found, expected = jax.value_and_grad(solve)(np.float32(-1)), jax.value_and_grad(exact)(-1.0)
    np.testing.assert_allclose(found, expected, rtol=3e-3)
    assert found[0] == pytest.approx(float(expected[0]), abs=2e-7)


def test_the_precision_limit_names_no_tolerance():
    result = lj.minimize(lambda x: 1e9 * (x * x - 2) ** 2, np.float32(1))
    assert result.success and result.status == Status.PRECISION_LIMIT
    assert "float64" in result.message and "gtol" not in result.message


def test_a_decay_has_no_best_fit_to_data_that_bend_the_other_way():
    """Its height runs away as its rate goes to zero, in a valley that bends and narrows."""
    t, rng = np.linspace(0, 1, 30, dtype="float32"), np.random.default_rng(0)
    y = np.float32(1 + 2 * t + 0.01 * t * t + 1e-3 * rng.normal(size=(200, 30)))
    x0 = np.float32([-1, 1, 1] * rng.uniform(0.5, 2, (200, 3)))
    fits = lj.least_squares_batch(lambda p, y: p[0] * jnp.exp(-p[1] * t) + p[2] - y, x0, y)
    assert (fits.status[fits.x[:, 1] > 0] == lj.Status.DIVERGED).all() and fits.x[0, 1] > 0


# Models that match these data only in the limit, with a usual start. In turn: a slope shows only
# where no line can follow the valley, only in the Jacobian, near the start, and under noise.
LIMITS = {
    "peak": (lambda p, t: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)), -1, 0, [1, 0.1, 1]),
    "sigmoid": (lambda p, t: p[0] / (1 + jnp.exp(-p[1] * (t - p[2]))), 2, 0, [5, 2, 1]),
    "two decays": (
        lambda p, t: p[0] * jnp.exp(-p[1] * t) - p[2] * jnp.exp(-p[3] * t),
        -3,
        1,
        [1, 1.5, 1, 7],
    ),
    "power": (lambda p, t: p[0] * (1 + t / p[1]) ** -p[2], -2, 0, [1, 1, 2]),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_fit_that_is_exact_only_at_infinity_is_no_success(name):
    (model, rate, power, start), rng = LIMITS[name], np.random.default_rng(0)
    t = np.linspace(0, 1, 30, dtype="float32")
    x0 = np.float32(start * rng.uniform(0.5, 2, (40, len(start))))
    y = np.float32((8 * t) ** power * np.exp(rate * t) * rng.uniform(0.5, 2, (40, 1)))
    if name in ("peak", "sigmoid"):
        fits = lj.least_squares_batch(lambda p, y: model(p, t) - y, x0, y)
    else:
        fits = lj.minimize_batch(lambda p, y: jnp.sum((model(p, t) - y) ** 2) / 2, x0, y)
    assert not fits.success.any() and np.mean(fits.status == Status.DIVERGED) > 0.4
    assert np.median(fits.fun / np.sum(y * y, axis=1)) < 1e-5  # it went down the right valley


@pytest.mark.parametrize("shape", [lambda z: 1 - jnp.exp(-z), lambda z: jnp.log(1 + z)])
def test_noise_that_lends_a_valley_a_curvature_makes_no_minimiser(shape):
    """Both tend to a straight line, and lose their digits on the way."""
    t, rng = np.linspace(0, 1, 30, dtype="float32"), np.random.default_rng(0)
    y = np.float32(t * rng.uniform(0.5, 2, (300, 1)))
    x0 = np.float32([2, 1] * rng.uniform(0.5, 2, (300, 2)))
    fits = lj.minimize_batch(lambda p, y: jnp.sum((p[0] * shape(p[1] * t) - y) ** 2) / 2, x0, y)
    assert not fits.success.any() and np.median(fits.x[:, 0]) > 100


@pytest.mark.as_users
def test_a_slope_that_has_led_outward_is_not_put_down_to_chance():
    """Two Lorentzians tend to the derivative of one, and end on a slope of a few roundings."""
    t, rng = np.linspace(0, 1, 30).astype("float32"), np.random.default_rng(0)
    bell = lambda height, width: height / (1 + ((t - 0.5) / width) ** 2)
    y = np.float32(16 * (t - 0.5) ** 2 * bell(1, 0.25) ** 2 * rng.uniform(0.5, 2, (1200, 1)))
    x0 = np.float32([1, 0.5, 1, 0.12] * rng.uniform(0.5, 2, (1200, 4)))
    cost = lambda p, y: jnp.sum((bell(p[0], p[1]) - bell(p[2], p[3]) - y) ** 2) / 2
    with jax.enable_x64(False):
        fits = lj.minimize_batch(cost, x0, y)
    # The manual's limit: about 1 run in 1000 ends where rounding hides the slope altogether.
    assert fits.success.sum() <= 1 and np.median(fits.fun) < 1e-7


def test_exact_fits_from_far_away_succeed_though_their_last_step_is_not_taken():
    t, powers = np.linspace(0, 2, 20), np.linspace(0.4, 2.5, 1000)
    model = lambda p, y: p[0] * jnp.exp(p[1] * jnp.log(t)) - y
    fits = lj.least_squares_batch(model, [0.01, 5.0], 3 * t ** powers[:, None], in_axes=(None, 0))
    assert fits.success.all()
    np.testing.assert_allclose(fits.x[:, 1], powers, rtol=1e-6)


def test_a_product_of_two_parameters_is_fitted_from_far_away():
    t, rng = np.linspace(0, 1, 30, dtype="float32"), np.random.default_rng(0)
    heights = np.float32(2500 * rng.uniform(0.5, 2, 100))
    cost = lambda p, y: jnp.sum((p[0] * p[1] * jnp.exp(-p[2] * t) - y) ** 2) / 2
    x0 = np.float32(rng.uniform(0.5, 2, (100, 3)))
    fits = lj.minimize_batch(cost, x0, heights[:, None] * np.exp(-2 * t))
    assert fits.success.all()
    np.testing.assert_allclose(fits.x[:, 0] * fits.x[:, 1], heights, rtol=1e-4)


@pytest.mark.as_users
def test_a_peak_that_is_thrown_millions_of_times_too_far_is_no_success():
    t, rng = np.linspace(0, 1, 30).astype("float32"), np.random.default_rng(0)
    y = np.float32(np.exp(-np.float64(t)) * rng.uniform(0.5, 2, (1200, 1)))
    x0 = np.float32([1, 0.1, 1] * rng.uniform(0.5, 2, (1200, 3)))
    cost = lambda p, y: jnp.sum((LIMITS["peak"][0](p, t) - y) ** 2) / 2
    with jax.enable_x64(False):
        assert not lj.minimize_batch(cost, x0, y).success.any()


@pytest.mark.as_users
def test_a_peak_that_is_so_wide_that_it_is_constant_is_no_success():
    """Any height and centre with the same product fit alike, in a valley that bends sharply."""
    t, rng = np.linspace(0, 1, 30), np.random.default_rng(0)
    x0 = [1, 0.1, 1] * rng.uniform(0.5, 2, (200, 3))
    y = np.exp(-t) * rng.uniform(0.5, 2, (200, 1))
    cost = lambda p, y: jnp.sum((LIMITS["peak"][0](p, t) - y) ** 2) / 2
    fits = lj.minimize_batch(cost, x0, y, max_iterations=60)
    assert not fits.success.any()
