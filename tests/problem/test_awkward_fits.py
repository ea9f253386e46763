"""Fits with gaps in their data, or with entries of the Jacobian that autodiff cannot give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import lbfgs_jax as lj
from lbfgs_jax._batch.cpu.kernel import fits_one_kernel
from lbfgs_jax._linalg.vectors import LIBRARY_SIZE
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.residuals import trace_residuals

T = np.arange(1.0, 11)
ROOT = 2 * np.sqrt(T - 0.5)


def with_gaps(values, *places):
    return np.where(np.isin(np.arange(len(values)), places), np.nan, values)


def traced(fun, x, args, omits):
    x = jnp.asarray(x)
    terms = [False] * len(args), False, "linear", np.ones((), x.dtype), omits, lambda _: True
    return *trace_residuals(fun, Layout.of(x), args, *terms), x


def left_out(fun, x, *args):
    objective, data, x = traced(fun, x, args, True)
    mask = jax.jit(lambda x, data: objective.prepare(x, data, False)[-1])(x, data)
    return np.flatnonzero(~mask).tolist()


def root_misfit(p, t, y):
    return p[0] * jnp.sqrt(t - p[1]) - y


def point_by_point(p, t, y):
    return jax.lax.map(lambda point: root_misfit(p, *point), (t, y))


@pytest.mark.parametrize("method", ["auto", "bfgs"])
def test_a_complex_gap_is_missing_in_both_parts(method):
    z = (2 + 3j) * T
    z[5:] = np.nan
    misfit = lambda p, z: (p[0] + 1j * p[1]) * T - z
    fit = lj.least_squares(misfit, [1, 1], z, nan_policy="omit", method=method)
    assert fit.success
    np.testing.assert_allclose(fit.x, [2, 3], rtol=1e-6)


def test_complex_gaps_however_they_are_used():
    z = np.array([1 + 1j, np.nan, complex(1, np.nan)])
    assert left_out(lambda p, z: (p[0] - z.real, p[1] - z.imag), [1.0, 1], z) == [1, 2, 4, 5]
    assert left_out(lambda p, y: p[0] + 1j * p[1] - y, [1.0, 1], z.real) == [1, 4]


@pytest.mark.parametrize("fun", [root_misfit, jax.jit(root_misfit), point_by_point])
def test_only_missing_data_are_left_out(fun):
    assert left_out(fun, [1, 5.5], T, ROOT) == []
    assert left_out(fun, [1, 5.5], T, with_gaps(ROOT, 7)) == [7]
    assert left_out(fun, [1, 0.5], with_gaps(T, 0, 8), with_gaps(ROOT, 7)) == [0, 7, 8]


def test_what_counts_as_missing():
    padded = np.where(T > 8, 0, T)  # the model is NaN there too
    assert left_out(root_misfit, [1, 0.5], padded, with_gaps(ROOT, 8, 9)) == [8, 9]
    marked = jax.jit(lambda p, ok: jnp.where(ok, p - T, jnp.nan))
    assert left_out(marked, [1.0], T != 3) == [2]
    assert left_out(lambda p, y: p - jnp.diff(y), [1.0], with_gaps(T, 4)) == [3, 4]
    assert left_out(lambda p, y: p - jnp.log(y), [1.0], with_gaps(T - 3, 4)) == [4]
    assert left_out(lambda p, y: p - y, with_gaps(T, 1), T) == []


def test_a_start_outside_the_domain_fails_alone():
    starts, y = np.array([[1, 5.5], [1, 0]]), with_gaps(ROOT, 7)
    options = dict(in_axes=(0, None, None), nan_policy="omit")
    fits = lj.least_squares_batch(root_misfit, starts, (T, y), **options)
    assert fits.status[0] == lj.Status.NONFINITE and fits.success.tolist() == [False, True]
    np.testing.assert_allclose(fits.x[1], [2, 0.5], rtol=1e-6)


def stretched(xp, p, t):
    return p[0] * xp.exp(-((t / p[1]) ** p[2])) + p[3]


def logistic(xp, p, t):
    return p[0] / (1 + xp.exp(-p[1] * (t - p[2])))


@pytest.mark.parametrize(
    ("model", "end", "truth", "start", "dtype"),
    [
        (stretched, 20, [2, 4, 0.6, 0], [1, 3, 0.8, 1e-9], "float32"),
        (stretched, 20, [2, 4, 0.6, 0], [1, 3, 0.8, 1e-9], "float64"),
        (logistic, 100, [1.1, 1.5, 70], [1, 0.5, 68], "float32"),
    ],
)
def test_zero_times_infinity_in_the_jacobian(model, end, truth, start, dtype):
    t = np.linspace(0, end, 101)
    y = model(np, truth, t) + 0.01 * np.random.default_rng(0).normal(size=t.size)
    x, covariance = optimize.curve_fit(lambda t, *p: model(np, p, t), t, y, np.add(truth, 0.01))
    with jax.enable_x64(dtype == "float64"):
        fit = lj.least_squares(lambda p: model(jnp, p, t) - y, start, covariance=True)
    errors = np.sqrt(np.diag(covariance))
    assert fit.success and np.all(np.abs(np.asarray(fit.x) - x) < 0.01 * errors)
    np.testing.assert_allclose(fit.stderr, errors, rtol=3e-3)


def test_differences_stay_in_the_box_and_skip_the_gaps():
    t, seen, x = np.arange(5.0), [], np.array([2, 4, 0.6, 0])
    lower, upper = np.array([2, 1, 0.6, -1]), np.array([3, 4, 0.6, 0])

    def misfit(p, y):
        jax.debug.callback(seen.append, p)
        return stretched(jnp, p, t) - y

    objective, data, x = traced(misfit, x, (with_gaps(t, 3),), True)
    data[-1] = t != 3
    gradient = jax.jit(lambda x: objective.with_root(x, data, box=(lower, upper))[1])(x)
    cost = lambda p: np.sum((stretched(np, p, t) - t)[t != 3] ** 2) / 2
    np.testing.assert_allclose(gradient, optimize.approx_fprime(x, cost), rtol=1e-5)
    assert len(seen) > 4 and np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))


def test_f_scale_as_a_list():
    y = np.array([0.0, 0, 0, 10])
    fits = lj.least_squares_batch(lambda m: m - y, np.zeros(2), loss="huber", f_scale=[0.3, 3])
    np.testing.assert_allclose(fits.x, [0.1, 1], rtol=1e-5)  # three residuals balance one `f_scale`


@pytest.mark.usefixtures("as_on_an_accelerator")
def test_gaps_beside_keys_rules_loops_and_callbacks():
    def misfit(p, y, key, count):
        noise = jax.random.normal(key, y.shape, jnp.bfloat16)
        level = jax.lax.while_loop(lambda a: a < count, lambda a: a + 1, 0)
        y = jax.pure_callback(lambda y: y, y, y, vmap_method="expand_dims")
        return jax.checkpoint(lambda p: jax.nn.softplus(p * T) + 0 * noise + level)(p) - y

    y = with_gaps(np.logaddexp(0, T / 2) + 3, 2)
    args = y, jax.random.key(0), np.int32(3)
    fit = jax.jit(lambda args: lj.least_squares(misfit, 1.0, args, nan_policy="omit"))(args)
    np.testing.assert_allclose(fit.x, 0.5, rtol=1e-6)


def test_an_ordinary_fit_is_still_one_kernel():
    t = np.linspace(0, 1, LIBRARY_SIZE // 2)
    objective, data, x = traced(lambda p: stretched(jnp, p, t), np.ones(4), (), False)
    root = jax.make_jaxpr(lambda x: objective._mend(jnp.ones((4, t.size)), (x, data, t, (0, 1))))
    assert fits_one_kernel(root(x))
