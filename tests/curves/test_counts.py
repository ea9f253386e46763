"""`noise="poisson"`, against statsmodels and the Cramér-Rao bound."""

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm

import lbfgs_jax as lj

PIXELS = tuple(np.float32(axis.ravel()) for axis in np.mgrid[-4:5, -4:5])
DESIGN = np.vander(np.linspace(-1, 1, 40), 3)


def spot(p, pixels):
    squares = (pixels[0] - p[1]) ** 2 + (pixels[1] - p[2]) ** 2
    return p[0] * jnp.exp(-squares / (2 * 1.2**2)) / (2 * np.pi * 1.2**2) + p[3]


def log_linear(p, design):
    return jnp.exp(design @ p)


def test_a_count_regression_matches_statsmodels():
    counts = np.random.default_rng(0).poisson(np.exp(DESIGN @ [-2, 1, 0.5]), (3, 40)).astype(float)
    counts[2, 7] = np.nan
    fits = lj.fit(log_linear, DESIGN, counts, np.zeros(3), noise="poisson")
    values, errors = fits.predict(DESIGN)
    for row, y in enumerate(counts):
        glm = sm.GLM(y, DESIGN, sm.families.Poisson(), missing="drop").fit(tol=1e-13)
        np.testing.assert_allclose(fits.x[row], glm.params, rtol=1e-6)
        np.testing.assert_allclose(fits.stderr[row], glm.bse, rtol=1e-5)
        np.testing.assert_allclose(fits.chi_square[row], glm.deviance, rtol=1e-10)
        assert fits.dof[row] == glm.df_resid
        prediction = glm.get_prediction(DESIGN)
        np.testing.assert_allclose(values[row], prediction.predicted_mean, rtol=1e-5)
        np.testing.assert_allclose(errors[row], prediction.se_mean, rtol=1e-5)


def test_dim_spots_are_unbiased_and_reach_the_bound_in_float32():
    truth = np.float32([150, 0.3, -0.2, 0.7])
    means, slopes = spot(truth, PIXELS), jax.jacfwd(spot)(truth, PIXELS)
    bound = np.sqrt(np.diag(np.linalg.inv(slopes.T @ (slopes / means[:, None]))))
    counts = np.random.default_rng(1).poisson(means, (4000, 81))
    assert np.mean(counts == 0) > 0.25
    with jax.enable_x64(False):
        fits = lj.fit(spot, PIXELS, counts, [100.0, 0, 0, 1], noise="poisson")
    assert fits.success.all() and fits.x.dtype == np.float32
    assert np.all(abs(np.mean(fits.x, axis=0) - truth) < bound / 10)
    np.testing.assert_allclose(np.std(fits.x, axis=0), bound, rtol=0.05)
    np.testing.assert_allclose(np.median(fits.stderr, axis=0), bound, rtol=0.03)


def test_no_background_and_no_photons_in_float32():
    """Without a background, a Gaussian's amplitude and centre are sums over the counts."""
    t = np.arange(-40, 41, dtype="float32")
    peak = lambda p, t: p[0] * jnp.exp(-((t - p[1]) ** 2) / 8) / (8 * np.pi) ** 0.5 + p[2]
    counts = np.random.default_rng(2).poisson(peak([12, 0.5, 0], t), (50, 81)).astype("float32")
    counts[0] = 0
    start, bounds = np.float32([5, 0, 0.1]), ([0, -9, 0], [np.inf, 9, np.inf])
    fits = lj.fit(peak, t, counts, start, noise="poisson", bounds=bounds)
    assert fits.success.all() and fits.x[0, 0] == 0
    bare, totals = np.flatnonzero(fits.x[:, 2] == 0)[1:], counts.sum(axis=1)
    assert len(bare) > 40
    np.testing.assert_allclose(fits.x[bare, 0], totals[bare], rtol=1e-4)
    np.testing.assert_allclose(fits.x[bare, 1], (counts @ t)[bare] / totals[bare], atol=1e-4)
    np.testing.assert_allclose(fits.stderr[bare, 1], 2 / totals[bare] ** 0.5, rtol=1e-3)


def test_a_million_counts_keep_their_digits_in_float32():
    counts = np.random.default_rng(3).poisson(1e6, (20, 50)).astype("float32")
    fits = lj.fit(lambda p, t: p, None, counts, np.float32(1), noise="poisson")
    means = counts.mean(axis=1, dtype=float)
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, means, rtol=3e-7)
    deviances = 2 * np.sum(counts * np.log(counts / means[:, None]), axis=1)
    np.testing.assert_allclose(fits.chi_square, deviances, rtol=1e-3)


def test_the_derivative_by_a_zero_count():
    counts = np.random.default_rng(4).poisson(0.8, 40).astype(float)
    solve = lambda y: lj.fit(log_linear, DESIGN, y, np.zeros(3), noise="poisson")
    slopes = jax.jacrev(lambda y: solve(y).x)(counts)
    np.testing.assert_allclose(slopes, solve(counts).covariance @ DESIGN.T, atol=1e-7)
