"""Shared parameters, against one dense fit of all the curves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import lbfgs_jax as lj
from tests.support.curves import NOISE, START, T, columns, decay, plain_decay, simulate

CURVES = simulate(6, rate=1.3)


def fit_densely(y, sigma=None, lowest=-np.inf, highest=np.inf, **options):
    """Each curve's floor and height, then the rate; their covariance; the degrees of freedom."""
    count, kept = len(y), ~np.isnan(y)
    model = lambda v: plain_decay(T, v[:count, None], v[count:-1, None], v[-1])
    residuals = lambda v: ((model(v) - y) / (sigma or 1))[kept]
    lower, upper = np.full((2, 2 * count + 1), [[-np.inf], [np.inf]])
    lower[:count], upper[-1] = lowest, highest
    tolerances = dict(xtol=1e-15, ftol=1e-15, gtol=1e-15)
    start = np.ones(2 * count + 1)
    found = scipy.optimize.least_squares(
        residuals, start, "3-point", (lower, upper), **tolerances, **options
    )
    free = np.minimum(found.x - lower, upper - found.x) > 1e-7
    covariance, freedom = np.zeros((free.size, free.size)), kept.sum() - free.sum()
    covariance[np.ix_(free, free)] = np.linalg.inv(found.jac[:, free].T @ found.jac[:, free])
    return found.x, covariance * (1 if sigma else 2 * found.cost / freedom), freedom


def in_a_row(tree):
    return np.concatenate([tree["floor"], tree["height"], [tree["rate"]]])


def assert_matches(fit, dense, rtol=1e-6):
    best, covariance, freedom = dense
    assert fit.success.all() and fit.x["rate"].shape == fit.stderr["rate"].shape == ()
    np.testing.assert_allclose(in_a_row(fit.x), best, rtol=rtol)
    np.testing.assert_allclose(in_a_row(fit.stderr), np.diag(covariance) ** 0.5, rtol=10 * rtol)
    own = [1, len(fit.success) + 1, -1]
    np.testing.assert_allclose(fit.covariance[1], covariance[np.ix_(own, own)], rtol=30 * rtol)
    assert fit.dof.sum() == freedom


def test_gaps_and_a_dead_curve():
    y = CURVES.copy()
    y[0, 10:20], y[3] = np.nan, np.nan
    fit = lj.fit(decay, T, y, START, shared=["rate"])
    assert fit.status[3] == lj.Status.NONFINITE and np.isnan(fit.stderr["height"][3])
    assert_matches(fit.take(fit.success), fit_densely(np.delete(y, 3, axis=0)))
    assert "shared" in str(fit) and fit.to_xarray()["rate"].shape == ()


@pytest.mark.parametrize("highest", [1.2, 5.0])
def test_bounds_on_both_kinds(highest):
    bounds = {"floor": (0.35, None), "rate": (None, highest)}
    fit = lj.fit(decay, T, CURVES, START, shared="rate", bounds=bounds)
    assert (fit.x["floor"] == 0.35).any()
    assert_matches(fit, fit_densely(CURVES, lowest=0.35, highest=highest))


def test_a_robust_loss_with_known_errors():
    y = CURVES + (np.arange(30) == 4)
    fit = lj.fit(decay, T, y, START, shared="rate", sigma=NOISE, loss="soft_l1")
    assert_matches(fit, fit_densely(y, NOISE, loss="soft_l1"))


def test_counts_and_a_fixed_parameter_in_a_masked_image():
    counts = np.random.default_rng(0).poisson(plain_decay(T, 0.1, 6, 1.3), (2, 3, 30))
    mask = np.array([True, False, True])
    options = dict(shared="rate", noise="poisson", fixed={"floor": True}, where=mask)
    fit, y = lj.fit(decay, T, counts, START, **options), counts[:, mask].reshape(4, 30)
    means = lambda v: v[:4, None] * jnp.exp(-v[4] * T) + 0.1
    likelihood = jax.value_and_grad(lambda v: jnp.sum(means(v) - y * jnp.log(means(v))))
    best = scipy.optimize.minimize(likelihood, [6, 6, 6, 6, 1.3], jac=True, tol=1e-10).x
    slopes = (jax.jacfwd(means)(best) / means(best)[..., None] ** 0.5).reshape(-1, 5)
    errors = np.diag(np.linalg.inv(slopes.T @ slopes)) ** 0.5
    for found, expected in (fit.x, best), (fit.stderr, errors):
        np.testing.assert_allclose(found["height"][:, mask].ravel(), expected[:4], rtol=1e-6)
        np.testing.assert_allclose(found["rate"], expected[4], rtol=1e-6)


@pytest.mark.as_users
def test_many_curves_take_few_evaluations_in_float32():
    y = simulate(50_000, rate=2.5)
    with jax.enable_x64(False):
        fit = lj.fit(decay, 1e-9 * T, 1e4 * y, START | {"rate": 1e9}, shared="rate")
    assert fit.success.all() and fit.nfev.max() <= 20

    def least_value(rate):
        design = np.stack([np.ones(30), np.exp(-rate * T)], axis=1)
        return np.linalg.lstsq(design, y.T)[1].sum()

    best = scipy.optimize.minimize_scalar(least_value, (2.4, 2.6), tol=1e-9).x
    assert abs(fit.x["rate"] - 1e9 * best) < 0.02 * fit.stderr["rate"]


def test_two_rates_that_start_alike_part():
    rng, t = np.random.default_rng(1), np.linspace(0, 6, 60)
    model = lambda p, t: p["height"] * jnp.exp(-p["rates"][:, None] * t).sum(axis=0)
    y = rng.uniform(1, 2, (6, 1)) * (np.exp(-0.5 * t) + np.exp(-3 * t))
    fit = lj.fit(model, t, y, {"height": 1.0, "rates": np.ones(2)}, shared="rates")
    assert fit.success.all()
    np.testing.assert_allclose(np.sort(fit.x["rates"]), [0.5, 3], rtol=1e-8)


def test_a_step_into_huge_values_is_rejected_in_float32():
    """The first makes a rate negative, where the rounding of the value exceeds any gain."""

    def reaction(p, t):
        (first, second), a = p["rates"], jnp.exp(-p["rates"][0] * t)
        b = first / (second - first) * (a - jnp.exp(-second * t))
        return p["species"] @ jnp.stack([a, b, 1 - a - b])

    t, rates = np.linspace(0, 60, 40), np.array([0.25, 0.06])
    spectra = np.exp(-(((np.linspace(380, 700, 41)[:, None] - [450, 530, 620]) / 45) ** 2))
    y, start = reaction({"rates": rates, "species": spectra}, t), np.float32([1, 0.01])
    with jax.enable_x64(False):
        fit = lj.fit(
            reaction, t, np.asarray(y), {"rates": start, "species": np.zeros(3)}, shared="rates"
        )
    assert fit.success.all()
    np.testing.assert_allclose(np.sort(fit.x["rates"])[::-1], rates, rtol=1e-4)


def test_a_curve_without_a_minimiser_fails_alone():
    y = CURVES.copy()
    y[2] = -CURVES[2]
    model = lambda p, t: jnp.exp(p["height"] - p["rate"] * t) + p["floor"]
    fit = lj.fit(model, T, y, START, shared="rate")
    np.testing.assert_array_equal(fit.success, np.arange(6) != 2)
    np.testing.assert_allclose(fit.x["rate"], fit_densely(np.delete(y, 2, 0))[0][-1], rtol=1e-6)


def test_a_shared_parameter_without_a_minimiser_is_no_success():
    """Lines are the limit of ever slower and higher decays, and a spike of ever faster ones."""
    for y in (
        np.arange(1.0, 7)[:, None] * (5 - T),
        np.arange(1.0, 7)[:, None] * (T == 0) - (T[1] == T),
    ):
        fits = lj.fit(decay, T, y, START, shared="rate")
        assert not fits.success.any() and abs(np.log(abs(fits.x["rate"]) / START["rate"])) > 2


def test_budgets_hold():
    fit = lj.fit(decay, T, CURVES, START | {"rate": 9.0}, shared="rate", max_evaluations=5)
    assert (fit.status == lj.Status.MAX_EVALUATIONS).all() and fit.nfev.max() == 5


def test_every_parameter_may_be_shared():
    fit = lj.fit(decay, T, CURVES, START, shared=list(START))
    pooled = lj.fit(decay, np.tile(T, 6), CURVES.ravel(), START)
    np.testing.assert_allclose(columns(fit.x), columns(pooled.x), rtol=1e-7)
    np.testing.assert_allclose(columns(fit.stderr), columns(pooled.stderr), rtol=1e-6)


def test_derivatives_under_jit_and_vmap():
    def read(y, highest):
        fit = lj.fit(decay, T, y, START, shared="rate", bounds={"rate": (None, highest)})
        return fit.x["rate"] + fit.x["height"][0] + fit.chi_square[1]

    y, highest = CURVES.copy(), np.array([5.0, 1.2])
    y[3] = np.nan
    by_y, by_bound = jax.jit(jax.vmap(jax.grad(read, (0, 1)), (None, 0)))(y, highest)
    move = np.random.default_rng(2).normal(size=y.shape)
    for row, bound in enumerate(highest):
        difference = (
            read(y + 1e-5 * move, bound + 1e-5) - read(y - 1e-5 * move, bound - 1e-5)
        ) / 2e-5
        np.testing.assert_allclose(np.sum(by_y[row] * move) + by_bound[row], difference, rtol=1e-4)


def test_intervals_and_bands_of_a_linear_model_are_those_of_least_squares():
    line = lambda p, t: p["offset"] + p["slope"] * t
    y = CURVES[:3]
    fit = lj.fit(line, T, y, {"offset": 0.0, "slope": 0.0}, shared="slope")
    design = np.column_stack([np.repeat(np.eye(3), 30, axis=0), np.tile(T, 3)])
    best, (squares,), *_ = np.linalg.lstsq(design, y.ravel())
    covariance = squares / 86 * np.linalg.inv(design.T @ design)
    margins = scipy.stats.t.ppf(0.95, 86) * np.diag(covariance) ** 0.5
    for limits, sign in zip(fit.intervals(0.9), (-1, 1)):
        found = np.append(limits["offset"], limits["slope"])
        np.testing.assert_allclose(found, best + sign * margins, rtol=1e-5)
    bands = np.einsum("pi,ij,pj->p", design, covariance, design) ** 0.5
    np.testing.assert_allclose(fit.predict(T)[1].ravel(), bands, rtol=1e-7)
