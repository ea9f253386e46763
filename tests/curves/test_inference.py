"""Bands and intervals, against statsmodels, MINOS and their coverage."""

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import lbfgs_jax as lj
from tests.support.curves import START, T, columns, decay, plain_decay, simulate

ONE_SIGMA = 0.6826894921370859


def by_minos(cost, start, limits=None):
    minuit = iminuit.Minuit(cost, start)
    minuit.tol, minuit.strategy = 1e-6, 2
    minuit.limits = limits or [(None, None)] * len(start)
    errors = minuit.migrad().minos(cl=0.9).merrors.values()
    return np.array(minuit.values) + np.array([(e.lower, e.upper) for e in errors]).T


def test_a_parabola_over_years_in_float32():
    """Its band would be lost to cancellation in a product with the covariance."""
    years = np.arange(1810, 2021, 15.0)
    y = 1e-4 * (years - 1980) ** 2 + np.random.default_rng(0).normal(0, 0.3, 15)
    ols = sm.OLS(y, np.vander(years - 1985, 3)).fit()
    with jax.enable_x64(False):
        fit = lj.fit(lambda p, t: jnp.polyval(p, t), years, y, np.zeros(3))
        values, errors = fit.predict(years + 7)
    expected = ols.get_prediction(np.vander(years - 1978, 3))
    np.testing.assert_allclose(values, expected.predicted_mean, atol=0.01)
    np.testing.assert_allclose(errors, expected.se_mean, rtol=0.02)


def test_a_linear_model_has_students_intervals_under_jit():
    design, y = np.vander(T[:6], 3), simulate(2)[:, :6]
    solve = lambda y: lj.fit(lambda p, t: t @ p, design, y, np.zeros(3)).intervals()
    expected = np.array([sm.OLS(row, design).fit().conf_int() for row in y])
    np.testing.assert_allclose(np.stack(jax.jit(solve)(y), axis=-1), expected, rtol=1e-5)


def test_lopsided_intervals_match_minos():
    y = simulate(4) + np.random.default_rng(1).normal(0, 0.15, (4, 30))
    fit = lj.fit(decay, T, y, START, sigma=0.16)
    found, best = np.stack([columns(side) for side in fit.intervals(0.9)], axis=1), columns(fit.x)
    for row in range(4):
        cost = lambda p: np.sum((plain_decay(T, *p) - y[row]) ** 2) / 0.16**2  # noqa: B023
        np.testing.assert_allclose(
            found[row] - best[row], by_minos(cost, best[row]) - best[row], rtol=5e-3
        )
    assert np.max((found[:, 1] - best) / (best - found[:, 0])) > 1.2


def test_counts_at_a_bound_match_minos():
    y = np.random.default_rng(5).poisson(plain_decay(T, 0, 8, 1.5))
    fit = lj.fit(decay, T, y, START, noise="poisson", bounds=(0, None))
    cost = lambda p: 2 * np.sum(plain_decay(T, *p) - y * np.log(plain_decay(T, *p)))
    found = np.stack([columns(side) for side in fit.intervals(0.9)])
    assert found[0, 0] == 0
    np.testing.assert_allclose(found, by_minos(cost, [0.01, 8, 1.5], [(0, None)] * 3), 5e-3, 1e-6)


def test_open_sides_fixed_parameters_and_failures():
    """Only the first point is above the noise, so the decay may be any faster."""
    y = np.stack([2.0 * (T == 0) + 0.1 * (T[1] == T), np.nan * T])
    start, options = START | {"floor": 0.0, "rate": 10.0}, dict(sigma=0.1, fixed={"floor": True})
    for highest in np.inf, 500.0:
        fit = lj.fit(decay, T, y, start, bounds={"rate": (None, highest)}, **options)
        lower, upper = map(columns, fit.intervals())
        assert upper[0, 2] == highest and 0 < lower[0, 2] < fit.x["rate"][0]
        assert lower[0, 0] == upper[0, 0] == 0 and np.isnan([lower[1], upper[1]]).all()


def test_a_redundant_pair_is_open_but_its_band_is_not():
    model = lambda p, t: (p[0] + p[1]) * t[0] + p[2] + p[3] * t[1]
    fit, ols = (
        lj.fit(model, (T, 0 * T), simulate(), np.ones(4)),
        sm.OLS(simulate(), np.vander(T, 2)).fit(),
    )
    expected = [[-np.inf, np.inf]] * 2 + [ols.conf_int()[1], [-np.inf, np.inf]]
    np.testing.assert_allclose(np.stack(fit.intervals(), axis=1), expected, rtol=1e-5)
    np.testing.assert_allclose(fit.predict((T, 0 * T))[1], ols.get_prediction().se_mean, rtol=1e-7)
    assert np.isinf(fit.predict((T, 1 + T))[1]).all()


@pytest.mark.as_users
def test_coverage_in_float32():
    truth, t = np.array([0.3, 2, 1.2]), T[::3]
    y = plain_decay(t, *truth) + np.random.default_rng(2).normal(0, 0.1, (2000, 10))
    with jax.enable_x64(False):
        fit = lj.fit(decay, t, y, START)
        (lower, upper), (values, errors) = map(columns, fit.intervals(0.9)), fit.predict([1.0])
    np.testing.assert_allclose(np.mean((lower < truth) & (truth < upper), axis=0), 0.9, atol=0.02)
    is_covered = abs(values - plain_decay(1.0, *truth)) < 1.8946 * errors  # Student's, with 7
    np.testing.assert_allclose(is_covered.mean(), 0.9, atol=0.02)


def test_a_later_write_to_the_data_changes_nothing():
    y = simulate(4)
    fit = lj.fit(decay, T, y, START, sigma=0.16)
    before = fit.intervals(ONE_SIGMA)
    y[:] = 0
    np.testing.assert_array_equal(fit.intervals(ONE_SIGMA)[0]["rate"], before[0]["rate"])


def test_a_prediction_has_a_derivative_and_its_error_has_nan():
    design = np.vander(T, 2)
    predict = lambda y: lj.fit(lambda p, t: t @ p, design, y, np.zeros(2)).predict(design[:1])
    slopes = jax.grad(lambda y: predict(y)[0][0])(simulate())
    np.testing.assert_allclose(slopes, design[0] @ np.linalg.pinv(design), atol=1e-9)
    assert np.isnan(jax.grad(lambda y: predict(y)[1][0])(simulate())).all()


@pytest.mark.parametrize("level", [95, 0, "high"])
def test_a_bad_level(level):
    with pytest.raises(ValueError, match="`level` must be a number between 0 and 1"):
        lj.fit(decay, T, simulate(4), START, sigma=0.16).intervals(level)
