"""Minimisers that are not isolated, from many starts: along rays, rings and bent sheets."""

import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj

T = np.linspace(0, 1, 30, dtype="float32")
MEANS = np.float32([0.3, 0.1, 0.4, 0.2])
COVARIANCE = np.float32(np.cov(np.random.default_rng(0).normal(size=(4, 30))))
BEST_SHARPE = np.sqrt(MEANS @ np.linalg.solve(np.float64(COVARIANCE), MEANS))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_ratio_that_ignores_the_scale_of_its_weights(dtype):
    """The ray of minimisers narrows to a point at zero, where the objective jumps."""
    x0 = np.random.default_rng(1).normal(size=(100, 4)).astype(dtype)
    result = lj.minimize_batch(lambda w: -(w @ MEANS) / jnp.sqrt(w @ COVARIANCE @ w), x0)
    np.testing.assert_allclose(result.fun, -BEST_SHARPE, rtol=1e-5)
    assert np.mean(result.success) > 0.8


def test_a_rational_model_with_a_common_factor():
    rng, model = np.random.default_rng(0), lambda p: (p[0] + p[1] * T) / (p[2] + p[3] * T)
    y = np.float32(model([5, 20, 2, 3]) + rng.normal(0, 0.05, T.size))
    x0 = np.float32(rng.uniform(0.5, 2, (100, 4)))
    result = lj.minimize_batch(lambda p: jnp.sum((model(p) - y) ** 2), x0)
    plain = lj.least_squares(lambda p: model([1, *p]) - np.float64(y), [4.0, 0.4, 0.6])
    assert np.mean(result.success) > 0.95
    ratios = (result.x[:, 1:] / result.x[:, :1])[result.success]
    np.testing.assert_allclose(ratios, np.broadcast_to(plain.x, ratios.shape), rtol=5e-3)


def test_a_slope_that_values_refute_is_noise():
    """Each entry of this gradient has a rounding of its own, which tilts the flat direction."""

    def cost(p, y):
        residuals = lambda height: height * shape - y
        shape = jnp.exp(-p[2] * T)
        one, other = residuals(p[0] * p[1]), residuals(p[0] * p[1] * (1 + np.float32(2e-7)))
        slopes = p[1] * one @ shape, p[0] * other @ shape, -p[0] * p[1] * one @ (T * shape)
        return one @ one / 2, jnp.stack(slopes)

    rng = np.random.default_rng(0)
    heights = np.float32(rng.uniform(5, 10, 100))
    y = np.float32(heights[:, None] * np.exp(-2 * T) + rng.normal(0, 1e-4, (100, T.size)))
    result = lj.minimize_batch(
        cost, np.float32(rng.uniform(1, 3, (100, 3))), y, value_and_grad=True
    )
    np.testing.assert_allclose(result.x[:, 0] * result.x[:, 1], heights, rtol=1e-4)
    assert np.mean(result.success) > 0.8


def test_a_ring_whose_terms_cancel_to_zero():
    x0 = np.random.default_rng(1).normal(size=(100, 3))
    result = lj.minimize_batch(lambda x: (x @ x) ** 2 - 2 * (x @ x) + 1, x0)
    np.testing.assert_allclose(np.linalg.norm(result.x, axis=1), 1, rtol=1e-7)
    assert np.mean(result.success) > 0.85
