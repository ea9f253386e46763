"""With default options the answer does not depend on units. The truth is SciPy's, in plain ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import lbfgs_jax as lj
from benchmarks import ordinary_fits
from tests.support.catalogue import METHODS

COUNT = 50


def fit_in_units(name, limits, dtype):
    fit, solution = ordinary_fits.build(name, limits)
    weights, lengths = ordinary_fits.draw_units(fit, 8 if "200" in name else COUNT, dtype)
    is_right = lambda x: ordinary_fits.is_solved(x, lengths, solution, dtype)
    return ordinary_fits.in_units(fit, weights, lengths, dtype), is_right


@pytest.mark.parametrize(
    ("name", "limits"),
    [
        ("decay from zero", "free"),
        ("decay + 1e4", "free"),
        ("bowl", "free"),
        ("linear 200", "free"),
        ("peak at 1000", "bounds"),
        ("logistic 40", "bounds"),
        ("poisson 8", "rows"),
    ],
)
def test_fits_are_solved_in_any_units(name, limits, dtype):
    call, is_right = fit_in_units(name, limits, dtype)
    result = lj.minimize_batch(**call)
    assert is_right(result.x)[np.asarray(result.success)].all()
    assert np.mean(result.success) >= 0.98


def test_drifting_off_the_rows_by_rounding_is_no_progress(dtype):
    """The centre is too large to take its share of a tiny step, so the value can creep down."""
    call, is_right = fit_in_units("peak at 1000", "rows", dtype)
    result = lj.minimize_batch(**call)
    assert is_right(result.x).all() and np.mean(result.success) >= 0.96
    assert result.nfev.max() < 1000


@pytest.mark.parametrize("method", [*METHODS[1:], "newton"])
def test_no_method_claims_a_false_success(method):
    call, is_right = fit_in_units("decay", "free", "float32")
    result = lj.minimize_batch(**call, method=method)
    assert is_right(result.x)[np.asarray(result.success)].all()
    assert np.mean(result.success) >= 0.8


def test_vmap_with_several_lanes():
    call, is_right = fit_in_units("decay", "free", "float32")
    solve = lambda x0, args: lj.minimize(call["fun"], x0, args)
    for result in (
        jax.jit(jax.vmap(solve))(call["x0"], call["args"]),
        lj.minimize_batch(**call, lanes=8),
    ):
        assert result.success.all() and is_right(result.x).all()


def test_multistart():
    fit, solution = ordinary_fits.build("decay", "free")
    lengths = np.array([1e-5, 1e4, 1e-5])
    call = ordinary_fits.in_units(fit, 1e-8, lengths, "float32")
    starts = np.float32([[1], [0.5], [2]]) * call.pop("x0")
    best = lj.multistart(starts=starts, **call)
    assert best.success and ordinary_fits.is_solved(best.x, lengths, solution, "float32")


@pytest.mark.parametrize("has_gradient", [True, False])
def test_scipy_method(has_gradient):
    fit, solution = ordinary_fits.build("decay", "free")
    weights, lengths = ordinary_fits.draw_units(fit, 10, "float32")
    fun = ordinary_fits.in_units(fit, weights, lengths, "float64")["fun"]
    evaluate = jax.jit(jax.value_and_grad(fun) if has_gradient else fun)
    for units in zip(weights, lengths):
        result = scipy.optimize.minimize(
            evaluate, fit.start * units[1], units, lj.scipy_method, jac=has_gradient
        )
        assert result.success and ordinary_fits.is_solved(result.x, units[1], solution, "float64")


def test_the_factor_of_a_large_objective_changes_nothing(dtype):
    rng = np.random.default_rng(0)
    centre, stiffness = rng.normal(size=2000).astype(dtype), rng.uniform(1, 30, 2000).astype(dtype)
    fun = lambda x, weight: weight * jnp.sum(stiffness * (jnp.cosh(x - centre) - 1))
    weights = np.array([1e-9, 1e-5, 1, 1e9], dtype)
    result = lj.minimize_batch(fun, np.zeros(2000, dtype), weights, in_axes=(None, 0))
    assert result.success.all()
    assert np.abs(result.x - centre).max() < {"float32": 1e-2, "float64": 1e-6}[dtype]


def test_ohms_beside_farads(dtype):
    omega = (2 * np.pi * np.geomspace(1e5, 1e8, 30)).astype(dtype)
    impedance = lambda R, C: R / (1 + 1j * omega * R * C)
    misfit = lambda p: jnp.sum(jnp.abs(impedance(*p) / impedance(1e3, 4.7e-11) - 1) ** 2)
    result = lj.minimize(misfit, np.array([500, 1e-10], dtype))
    assert result.success
    np.testing.assert_allclose(result.x, [1e3, 4.7e-11], rtol=1e-4)


def test_a_bound_nearer_than_the_default_tolerance(dtype):
    result = lj.minimize(lambda c: (c / 4.7e-11 - 1) ** 2, np.array(1e-10, dtype), bounds=(0, None))
    assert result.success and result.multipliers.bounds == 0
    np.testing.assert_allclose(result.x, 4.7e-11, rtol=1e-4)


def test_a_portfolio_of_small_variances():
    variances = np.float32([0.005, 0.006, 0.008, 0.01]) ** 2
    simplex = dict(bounds=(0, None), constraints=lj.LinearConstraint(np.ones((1, 4)), 1, 1))
    result = lj.minimize(lambda w: variances @ w**2 / 2, np.full(4, 0.25, "float32"), **simplex)
    multiplier = 1 / np.sum(1 / variances)
    assert result.success
    np.testing.assert_allclose(result.x, multiplier / variances, atol=1e-3)
    np.testing.assert_allclose(result.multipliers.rows, -multiplier, rtol=1e-2)


def test_a_solver_does_not_trust_the_gradient_of_a_small_objective():
    solver, fun = lj.Solver(), lambda x: 1e-9 * jnp.sum(jnp.cosh(x - 1))
    state = solver.init(np.float32([0, 3]))
    while not solver.done(state):
        state = solver.step(fun, state)
    assert solver.result(state).success
    np.testing.assert_allclose(solver.result(state).x, 1, atol=1e-2)
