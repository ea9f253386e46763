"""A user's calls on the default device, at default options. `make gpu` runs them on a GPU.

Where there is only a CPU, it runs an accelerator's forms of them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import lbfgs_jax as lj
from lbfgs_jax._batch.accelerator import sizing
from tests.support.objectives import bowl

rng = np.random.default_rng(0)
SHARED_START = {"in_axes": (None, 0)}
CENTRES = rng.normal(size=(200, 4))
TIMES = np.linspace(0, 4, 40, dtype="float32")
TRUTH = rng.uniform(0.5, 2, (3, 200, 1))
CURVES = np.float32(
    TRUTH[0] * np.exp(-TRUTH[1] * TIMES) + TRUTH[2] + rng.normal(0, 0.02, (200, 40))
)


@pytest.fixture(autouse=True)
def as_on_the_device(request):
    if jax.default_backend() == "cpu":
        request.getfixturevalue("as_on_an_accelerator")


def decay(p, curve):
    return p[0] * jnp.exp(-p[1] * TIMES) + p[2] - curve


def test_polynomials_by_matrix_products_in_float32():
    """With TF32 products, a third of these would be false successes."""
    design = np.vander(np.linspace(0, 1, 64, dtype="float32"), 4)
    data = np.float32(rng.normal(size=(256, 4)) @ design.T + rng.normal(0, 0.01, (256, 64)))
    cost = lambda p, y: jnp.sum((design @ p - y) ** 2)
    result = lj.minimize_batch(cost, np.zeros(4, "float32"), data, **SHARED_START)
    assert result.success.all() and result.x.devices() == {jax.devices()[0]}
    np.testing.assert_allclose(
        result.x.T, np.linalg.lstsq(np.float64(design), data.T)[0], atol=2e-3
    )


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_bounded_fits_with_errors_and_a_bad_row(transform):
    curves, options = CURVES.copy(), dict(bounds=(0, 1.9), covariance=True, **SHARED_START)
    curves[3] = np.nan
    start = np.ones(3, "float32")
    fits = transform(lambda curves: lj.least_squares_batch(decay, start, curves, **options))(curves)
    np.testing.assert_array_equal(fits.success, np.arange(200) != 3)
    model = lambda t, height, rate, floor: height * np.exp(-rate * t) + floor
    for row in range(4, 40):
        data = np.float64(TIMES), np.float64(curves[row])
        best, covariance = scipy.optimize.curve_fit(model, *data, bounds=(0, 1.9), ftol=1e-14)
        np.testing.assert_allclose(fits.x[row], best, rtol=1e-3)
        if best.max() < 1.89:
            np.testing.assert_allclose(fits.stderr[row], np.diag(covariance) ** 0.5, rtol=1e-2)


def test_a_fit_from_far_away_with_a_slope_that_autodiff_loses():
    t, powers = np.linspace(0, 2, 20), np.linspace(0.4, 2.5, 50)
    model = lambda p, y: p[0] * jnp.exp(p[1] * jnp.log(t)) - y  # 0 * inf at t = 0
    fits = lj.least_squares_batch(model, [0.01, 5.0], 3 * t ** powers[:, None], **SHARED_START)
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, np.stack([3 + 0 * powers, powers], axis=1), rtol=1e-6)


def test_bounds_in_float64():
    fun = lambda x, centre: jnp.sum(jnp.cosh(x - centre))
    result = lj.minimize_batch(fun, np.zeros(4), CENTRES, bounds=(-1, 0.5), **SHARED_START)
    assert result.success.all()
    np.testing.assert_allclose(result.x, CENTRES.clip(-1, 0.5), atol=1e-7)


def test_a_derivative_under_a_linear_constraint():
    fun, plane = lambda x, centre: jnp.sum((x - centre) ** 2), lj.LinearConstraint(np.ones(4), 1, 1)
    solve = lambda c: lj.minimize_batch(fun, np.zeros(4), c, constraints=plane, **SHARED_START).x
    slopes = jax.grad(lambda centres: jnp.sum(solve(centres)[:, 0]))(CENTRES)
    np.testing.assert_allclose(slopes, np.tile(np.eye(4)[0] - 0.25, (200, 1)), atol=1e-7)


def test_a_nonlinear_constraint():
    fun, ball = lambda x, c: jnp.sum((x - c) ** 2), lj.NonlinearConstraint(lambda x, _: x @ x, 0, 1)
    result = lj.minimize_batch(fun, np.full(4, 0.1), CENTRES, constraints=ball, **SHARED_START)
    assert result.success.all()
    nearest = CENTRES / np.maximum(np.linalg.norm(CENTRES, axis=1, keepdims=True), 1)
    np.testing.assert_allclose(result.x, nearest, atol=1e-6)


def test_saddles_are_left():
    fun = lambda x, depth: x[0] ** 2 + (x[1] ** 2 - depth) ** 2
    depths = np.linspace(0.5, 2, 300)
    result = lj.minimize_batch(fun, [1.0, 0.0], depths, **SHARED_START)
    assert result.success.all()
    np.testing.assert_allclose(result.x[:, 1] ** 2, depths, rtol=1e-7)


def test_host_data_streams_and_the_cpu_is_a_backend(monkeypatch):
    monkeypatch.setattr(sizing, "find_budget", lambda device=None: 2**13)
    options = dict(covariance=True, fixed=[False, True, False], **SHARED_START)
    start, design = jnp.ones(3, "float32"), np.stack([np.exp(-TIMES), 1 + 0 * TIMES], axis=1)
    for backend in (None, "cpu"):
        fits = lj.least_squares_batch(decay, start, CURVES, backend=backend, **options)
        np.testing.assert_allclose(
            fits.x[:, ::2].T, np.linalg.lstsq(design, CURVES.T)[0], atol=1e-4
        )
        assert np.all(np.asarray(fits.stderr)[:, ::2] > 0)
    assert {device.platform for device in fits.x.devices()} == {"cpu"}


def test_an_optax_loop():
    optimiser, x = lj.as_optax(), jnp.zeros(4)
    state, loss = optimiser.init(x), lambda x: bowl(x, CENTRES[0])
    for _ in range(25):
        updates, state = optimiser.update(x, state, x, value_fn=loss)
        x = optax.apply_updates(x, updates)
    np.testing.assert_allclose(x, CENTRES[0], atol=1e-7)
