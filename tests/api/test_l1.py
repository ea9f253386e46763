"""`l1`, against scikit-learn and the soft threshold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso, LogisticRegression, lasso_path
from sklearn.svm import l1_min_c

import lbfgs_jax as lj

CENTRE = np.array([3.0, -2.0, 0.5, -0.2, 1.5])


def simulate(rows, size):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, size)) + 0.5 * rng.normal(size=(rows, 1))
    return design, design[:, :4] @ [2, -1, 0.5, 1] + 0.5 * rng.normal(size=rows)


def squares(w, design, y):
    return jnp.mean((design @ w - y) ** 2) / 2


def bowl(x, centre=CENTRE):
    return jnp.sum((x - centre) ** 2) / 2


def shrink(centre, weights):
    return np.sign(centre) * np.maximum(abs(centre) - weights, 0)


@pytest.mark.parametrize(("shape", "dtype"), [((50, 10), "float32"), ((25, 60), "float64")])
def test_a_path_matches_scikit_learn(shape, dtype):
    (design, y), weights = simulate(*shape), np.geomspace(5, 0.02, 20)
    expected = lasso_path(design, y, alphas=weights, tol=1e-15, max_iter=10**6)[1].T
    data, starts = (design.astype(dtype), y.astype(dtype)), np.zeros(expected.shape, dtype)
    path = lj.minimize_batch(squares, starts, data, in_axes=(0, None, None), l1=weights[:, None])
    assert path.success.all() and path.x.dtype == dtype
    np.testing.assert_array_equal(path.x == 0, expected == 0)
    np.testing.assert_allclose(path.x, expected, atol=1e-4 if dtype == "float32" else 1e-7)
    values = [squares(w, design, y) + a * abs(w).sum() for w, a in zip(expected, weights)]
    np.testing.assert_allclose(path.fun, values, rtol=1e-5)


def test_logistic_regression_with_a_free_intercept():
    design, y = simulate(40, 50)
    signs, weight = np.sign(y - 1), 0.2 / l1_min_c(design, y > 1, loss="log")
    loss = lambda p: jnp.sum(jnp.logaddexp(0, -signs * (design @ p["w"] + p["b"])))
    result = lj.minimize(loss, {"w": np.zeros(50), "b": 0.0}, l1={"w": weight})
    slopes, w = jax.grad(loss)(result.x), result.x["w"]
    assert result.success and 0 < np.count_nonzero(w) < 25 and abs(slopes["b"]) < 1e-7
    np.testing.assert_allclose(slopes["w"][w != 0], -weight * np.sign(w[w != 0]), rtol=1e-6)
    assert np.all(abs(slopes["w"][w == 0]) < weight)
    np.testing.assert_allclose(result.grad["w"], slopes["w"], atol=1e-12)
    peer = LogisticRegression(C=1 / weight, l1_ratio=1, solver="saga", tol=1e-11, max_iter=10**6)
    np.testing.assert_array_equal(w == 0, peer.fit(design, signs).coef_[0] == 0)
    np.testing.assert_allclose([*w, result.x["b"]], [*peer.coef_[0], *peer.intercept_], atol=1e-6)


def test_least_squares_with_positive_coefficients():
    design, y = simulate(50, 10)
    result = lj.least_squares(lambda w: design @ w - y, np.ones(10), l1=5.0, bounds=(0, None))
    peer = Lasso(0.1, fit_intercept=False, positive=True, tol=1e-14).fit(design, y)
    np.testing.assert_allclose(result.x, peer.coef_, atol=1e-8)


def test_bounds_fixed_variables_and_a_gradient_of_the_callers():
    weights, start = np.array([1, 1, 1, 0, 1.0]), np.array([0, 0, -4, 0, -7.0])
    lower, upper = np.array([-9, -0.5, -9, -9, -9]), np.array([1.5, 9, 9, 9, 9])
    options = dict(l1=weights, bounds=lj.Bounds(lower, upper), fixed=np.arange(5) == 4)
    result = lj.minimize(jax.value_and_grad(bowl), start, value_and_grad=True, **options)
    np.testing.assert_allclose(result.x, [1.5, -0.5, 0, -0.2, -7], atol=1e-9)
    np.testing.assert_allclose(result.fun, bowl(result.x) + weights @ abs(result.x))
    np.testing.assert_allclose(result.multipliers.bounds, [0.5, -0.5, 0, 0, 0], atol=1e-9)


def test_derivatives_by_the_data_and_the_weights_under_jit_and_vmap():
    solve = lambda centre, weights: lj.minimize(bowl, np.zeros(5), centre, l1=weights).x
    weights = np.array([[1.0] * 5, [0.1, 0, 0.1, 0.1, 2], [1, 1, -1, 1, 1]])
    slopes = jax.grad(lambda *inputs: jnp.sum(solve(*inputs)), (0, 1))
    by_centre, by_weights = jax.jit(jax.vmap(slopes, (None, 0)))(CENTRE, weights)
    expected = shrink(CENTRE, weights[:2])
    np.testing.assert_allclose(by_centre[:2], expected != 0, atol=1e-8)
    np.testing.assert_allclose(by_weights[:2], -np.sign(expected), atol=1e-8)
    assert np.isnan(by_centre[2]).all()


def test_new_weights_compile_nothing(compilations):
    lj.multistart(bowl, np.eye(5), l1=1.0)
    compilations.clear()
    np.testing.assert_allclose(lj.multistart(bowl, np.eye(5), l1=0.3).x, shrink(CENTRE, 0.3))
    assert not compilations


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1": -1.0}, "`l1` must be finite and at least 0"),
        ({"l1": np.ones(4)}, r"`l1` has an entry of shape \(4,\)"),
        ({"covariance": True}, "`l1` has no `covariance`"),
        ({"constraints": lj.LinearConstraint(np.ones(5), 1, 1)}, "no `constraints`"),
        ({"method": "bfgs"}, "`l1` needs a `method` that takes bounds"),
        ({"callback": print}, "`l1` takes no `callback`"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        lj.minimize(bowl, np.zeros(5), **{"l1": 1.0} | options)
