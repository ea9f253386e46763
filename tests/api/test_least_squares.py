"""`least_squares`, against SciPy, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import lbfgs_jax as lj
from lbfgs_jax import Status

T = np.linspace(0, 5, 40)
START = np.array([1, 1, 0.1])
_rng = np.random.default_rng(0)


def decay(p, t=T):
    return p[0] * jnp.exp(-t / p[1]) + p[2]


def misfit(p, t, y):
    return decay(p, t) - y


Y = np.asarray(decay(np.array([2, 1.3, 0.4]))) + 0.02 * _rng.normal(size=(60, 40))


def by_scipy(fun, start=START, **options):
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    return scipy.optimize.least_squares(fun, start, "3-point", **tight, **options)


def on_host(t, y):
    return lambda p: p[0] * np.exp(-t / p[1]) + p[2] - y


@pytest.mark.parametrize("is_bounded", [False, True])
def test_any_units_take_the_same_few_evaluations(dtype, is_bounded):
    upper = np.array([1.9, 9, 9]) if is_bounded else np.full(3, np.inf)
    expected = by_scipy(on_host(T, Y[0]), bounds=(-np.inf, upper))
    heights, times = (a.reshape(-1, 1) for a in np.meshgrid(*[10.0 ** np.arange(-9, 10, 3)] * 2))
    units = np.hstack([heights, times, heights])
    x0, *args = (a.astype(dtype) for a in (START * units, T * times, Y[0] * heights))
    bounds = lj.Bounds(upper=upper * units) if is_bounded else None
    fits = lj.least_squares_batch(misfit, x0, tuple(args), bounds=bounds)
    spread = 2 if jax.default_backend() == "cpu" else 3  # the last step is a matter of rounding
    assert fits.success.all() and np.ptp(fits.nfev) <= spread and fits.nfev.max() <= 14
    assert np.abs(fits.x / units - expected.x).max() < {"float32": 2e-5, "float64": 2e-8}[dtype]
    np.testing.assert_allclose(fits.fun / heights[:, 0] ** 2, expected.cost, rtol=1e-4)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_losses_and_their_errors_are_scipys(loss):
    y = Y[0] + 3 * (np.arange(40) % 9 == 4)
    options = dict(loss=loss, f_scale=0.1)
    model = lambda t, *p: on_host(t, 0)(p)
    x, covariance = scipy.optimize.curve_fit(model, T, y, [2, 1, 0.3], method="trf", **options)
    fit = lj.least_squares(misfit, [2, 1, 0.3], (T, y), covariance=True, **options)
    assert fit.success and fit.nfev < 25
    np.testing.assert_allclose(fit.x, x, rtol=1e-4)
    np.testing.assert_allclose(fit.fun, by_scipy(on_host(T, y), x, **options).cost, rtol=1e-10)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=3e-3)


def test_bounds_are_never_crossed():
    seen, (lower, upper) = [], np.array([[0, 1.35, 0.1], [1.9, 3, 0.1]])

    def watched(p, y):
        jax.debug.callback(seen.append, p)
        return misfit(p, T, y)

    starts = _rng.uniform(-1, 4, (10, 3))
    fits = lj.least_squares_batch(watched, starts, Y[:10], bounds=lj.Bounds(lower, upper), lanes=1)
    assert (
        fits.success.all() and (lower <= np.array(seen)).all() and (np.array(seen) <= upper).all()
    )
    for x, y in zip(fits.x, Y):
        two = lambda p: on_host(T, y)([*p, 0.1])  # noqa: B023
        np.testing.assert_allclose(
            x[:2], by_scipy(two, [1, 2], bounds=(lower[:2], upper[:2])).x, 1e-6
        )


def test_float32_keeps_its_digits_on_an_ill_conditioned_fit():
    design = np.vander(np.linspace(0, 1, 50), 7).astype("float32")  # its condition is 2e4
    y = design @ np.ones(7, "float32")
    fit = lj.least_squares(lambda c: design @ c - y, np.zeros(7, "float32"))
    assert fit.success and fit.nfev < 10
    np.testing.assert_allclose(fit.x, 1, atol=5e-3)


HARD = {
    "rank deficient": (lambda p: (p[0] * p[1]) * T + p[2] - (3 * T + np.cos(9 * T)), [1, 1, 0]),
    "fewer residuals": (lambda p: jnp.sum(p**2) - 4, [1, 2, 3]),
    "saddle": (lambda p: p[0] * p[1] * T + p[2] ** 3 - 2 * T, [0, 0, 0]),
    "zero at zero": (
        lambda p: jnp.array([p[0] + 10 * p[1], p[1] ** 2, (p[0] - p[2]) ** 2]),
        [3, -1, 1],
    ),
    "not finite": (lambda p: jnp.log(p) - np.array([-9, 0, 5]), [5, 5, 5]),
    "large": (lambda p: (p[0] + T * p[1] - np.exp(T)) ** 2 + (p[2] - np.cos(T)) ** 2, [25, 5, -5]),
    "plateau": (lambda p: misfit(p, T + 1, Y[0]), [1, 0.02, 0]),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_residuals(name, dtype):
    fun, start = HARD[name]
    fit = lj.least_squares(lambda p: jnp.asarray(fun(p), dtype), np.array(start, dtype))
    with np.errstate(all="ignore"):
        least = by_scipy(jax.jit(fun), np.array([1.5, 1.2, 0.7])).cost
    assert fit.success, fit
    assert fit.fun <= least * (1 + 1e-4) + 1e-9


def test_complex_pytrees_and_aux():
    omega = np.geomspace(1e5, 1e8, 30)
    impedance = lambda p: p["R"] / (1 + 1j * omega * p["R"] * p["C"])
    measured = impedance({"R": 1e3, "C": 4.7e-11})
    fun = lambda p: ({"z": impedance(p) - measured, "gain": p["g"] - 2j}, p["R"] * p["C"])
    fit = lj.least_squares(fun, {"R": 500.0, "C": 1e-10, "g": 0j}, has_aux=True)
    assert fit.success
    np.testing.assert_allclose([fit.x["R"], fit.aux, fit.x["g"]], [1e3, 4.7e-8, 2j], rtol=1e-8)


def with_gaps():
    t, y = np.tile(T, (6, 1)), Y[:6].copy()
    y[1, ::3] = y[2] = np.nan
    t[3, 25:] = y[3, 25:] = np.nan  # a shorter series
    return t, y


@pytest.mark.parametrize("options", [{}, {"lanes": 4}, {"method": "bfgs"}])
def test_missing_points_are_left_out(options):
    t, y = with_gaps()
    settings = dict(in_axes=(None, 0, 0), covariance=True, **options)
    fits = lj.least_squares_batch(
        misfit, START, (t, pd.DataFrame(y)), nan_policy="omit", **settings
    )
    assert fits.status[2] == Status.NONFINITE and np.isnan(fits.stderr[2]).all()
    for row in (0, 1, 3):
        kept = ~np.isnan(y[row])
        x, covariance = scipy.optimize.curve_fit(
            lambda t, *p: on_host(t, 0)(p), T[kept], y[row, kept], START
        )
        np.testing.assert_allclose(fits.x[row], x, rtol=1e-6)
        np.testing.assert_allclose(fits.covariance[row], covariance, rtol=1e-4)


def test_missing_points_fail_a_fit_by_default():
    fits = lj.least_squares_batch(misfit, START, with_gaps(), in_axes=(None, 0, 0))
    assert fits.success.tolist() == [True, False, False, False, True, True]


def test_gaps_that_the_residuals_fill_themselves():
    y = with_gaps()[1][1]
    fun = lambda p, y: decay(p) - jnp.where(jnp.isnan(y), 0.5, y)
    fit = lj.least_squares(fun, START, y, nan_policy="omit", method="bfgs")
    np.testing.assert_allclose(fit.x, by_scipy(on_host(T, np.nan_to_num(y, nan=0.5))).x, rtol=1e-6)


@pytest.mark.parametrize("differentiate", [jax.jacrev, jax.jacfwd])
def test_derivatives_by_data_bounds_and_f_scale_with_gaps(differentiate):
    t, y = (rows[3] for rows in with_gaps())
    kept = ~np.isnan(y)
    y = y + 0.3 * np.sin(7 * T)  # large residuals tell the true Hessian from J'J

    def ours(q):
        box, fun = lj.Bounds(upper=jnp.array([q[1], 9, 9])), lambda p: misfit(p, q[0] * t, y)
        fit = lj.least_squares(
            fun, START, bounds=box, loss="soft_l1", f_scale=q[2], nan_policy="omit"
        )
        return jnp.append(fit.x, fit.fun)

    def theirs(q):
        options = dict(bounds=(-np.inf, [q[1], 9, 9]), loss="soft_l1", f_scale=q[2])
        fit = by_scipy(on_host(q[0] * t[kept], y[kept]), **options)
        return np.append(fit.x, fit.cost)

    q = np.array([1.1, 1.8, 0.3])
    expected = np.transpose([(theirs(q + h) - theirs(q - h)) / 2e-3 for h in 1e-3 * np.eye(3)])
    np.testing.assert_allclose(jax.jit(differentiate(ours))(q), expected, atol=1e-4)


def test_a_gradient_through_a_batch_with_a_dead_row():
    t, y = with_gaps()

    def total(y):
        options = dict(in_axes=(None, 0, 0), nan_policy="omit", covariance=True)
        fits = lj.least_squares_batch(misfit, START, (t, y), **options)
        return jnp.sum(jnp.where(fits.success, fits.x[:, 2], 0))

    slopes = np.asarray(jax.grad(total)(y))
    np.testing.assert_array_equal(slopes[np.isnan(y)], 0)
    np.testing.assert_allclose(slopes.sum(axis=1), [1, 1, 0, 1, 1, 1], atol=1e-6)


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_custom_rules(mode):
    exp = {"forward": jax.custom_jvp, "reverse": jax.custom_vjp}[mode](
        lambda x: jax.lax.stop_gradient(jnp.exp(x))
    )
    if mode == "forward":
        exp.defjvp(lambda x, dot: (jnp.exp(*x), jnp.exp(*x) * dot[0]))
    else:
        exp.defvjp(lambda x: (jnp.exp(x),) * 2, lambda value, cotangent: (value * cotangent,))
    fit = lj.least_squares(lambda p: p[0] * exp(-T / p[1]) + p[2] - Y[0], START, covariance=True)
    x, covariance = scipy.optimize.curve_fit(lambda t, *p: on_host(t, 0)(p), T, Y[0], START)
    np.testing.assert_allclose(fit.x, x, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)


def test_too_large_for_a_jacobian():
    signal = _rng.normal(size=20000)
    fit = lj.least_squares(lambda x: (x - signal, jnp.diff(x)), np.zeros_like(signal))
    bands = np.stack([-np.ones(20000), np.r_[2, np.full(19998, 3), 2]])
    assert fit.success
    np.testing.assert_allclose(fit.x, scipy.linalg.solveh_banded(bands, signal), atol=1e-6)
    with pytest.raises(ValueError, match="`covariance`.*memory"):
        lj.least_squares(lambda x: x - signal, np.zeros_like(signal), covariance=True)


def test_the_drivers_options():
    expected = by_scipy(on_host(T, Y[0])).x
    values, solve = [], lambda **options: lj.least_squares(misfit, START, (T, Y[0]), **options)
    fit = solve(
        history=10, callback=lambda now: values.append(now.fun), covariance=True, x_scale=[2, 1, 1]
    )
    np.testing.assert_allclose(fit.x, expected, rtol=1e-7)
    np.testing.assert_array_equal(fit.history.value[: fit.nit], values)
    assert np.isfinite(fit.stderr).all()
    assert (solve(max_evaluations=3).status, solve(max_evaluations=3).nfev) == (
        Status.MAX_EVALUATIONS,
        3,
    )
    assert 1e-9 < solve(gtol=1e-2).optimality <= 1e-2 and solve(gtol=1e-12).optimality <= 1e-12
    assert solve(gtol=0.0).status == Status.PRECISION_LIMIT


@pytest.mark.usefixtures("as_on_an_accelerator")
def test_vmap_on_an_accelerator():
    options = dict(bounds=(0, 1.9), nan_policy="omit", covariance=True)
    t, y = with_gaps()
    fits = jax.jit(jax.vmap(lambda *args: lj.least_squares(misfit, START, args, **options)))(t, y)
    assert fits.success.sum() == 5 and fits.stderr[3, 0] == 0
    np.testing.assert_allclose(
        fits.x[3], by_scipy(on_host(T[:25], y[3, :25]), bounds=(0, 1.9)).x, 1e-6
    )


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ({"residuals": lambda p: p[:0]}, "residuals"),
        ({"residuals": lambda p: None}, "residuals"),
        ({"residuals": lambda p: p > 0}, "residuals"),
        ({"residuals": lambda p: "text"}, "residuals"),
        ({"residuals": 3}, "residuals"),
        ({"has_aux": True}, "has_aux"),
        ({"loss": "l2"}, "loss"),
        ({"nan_policy": "drop"}, "nan_policy"),
        ({"covariance": "relative"}, "covariance"),
        ({"value_and_grad": True}, "value_and_grad"),
        ({"fscale": 1}, "fscale"),
        *(
            ({"f_scale": bad}, "f_scale")
            for bad in (0, -1.0, np.nan, np.inf, "a", True, np.ones(2))
        ),
    ],
)
def test_bad_input_is_named(given, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}"):
        lj.least_squares(**{"residuals": lambda p: p - 1, "x0": START, **given})


def test_memory_follows_the_lanes_and_the_lanes_the_jacobian():
    t = np.linspace(0, 5, 10**5)
    solve = lambda x0: lj.least_squares_batch(lambda p: decay(p, t) - t, x0, covariance=True)
    program = jax.jit(solve).lower(np.ones((1000, 3))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 10 * 3 * t.nbytes
