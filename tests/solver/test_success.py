"""A success is earned: at plateaus, saddles and limits, and with inexact gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import lbfgs_jax as lj
from benchmarks import ordinary_fits
from lbfgs_jax import Status
from tests.support.convex_programs import make_program
from tests.support.objectives import rosenbrock


def test_a_saturated_sigmoid_is_no_minimiser(dtype):
    samples = np.random.default_rng(0).normal(150, 6, (40, 500)).astype(dtype)

    def likelihood(p, y):
        spread = 50 * jax.nn.sigmoid(p[1])
        return jnp.sum(jnp.log(spread) + ((y - p[0]) / spread) ** 2 / 2)

    result = lj.minimize_batch(likelihood, np.zeros(2, dtype), samples, in_axes=(None, 0))
    assert result.success.all()
    np.testing.assert_allclose(result.x[:, 0], samples.mean(axis=1), rtol=1e-3)
    np.testing.assert_allclose(50 * jax.nn.sigmoid(result.x[:, 1]), samples.std(axis=1), rtol=1e-2)


@pytest.mark.parametrize(
    ("fun", "least"),
    [
        (lambda x: (x[0] * x[1] - 2) ** 2, 0),
        (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, 0),
        (lambda x: jnp.sum(jnp.cos(x)), -2),
    ],
    ids=["product", "saddle", "maximum"],
)
def test_a_start_without_slope_need_not_be_a_minimiser(fun, least):
    result = lj.minimize(fun, np.zeros(2, "float32"))
    assert result.success and result.fun < least + 1e-5


def test_a_flat_valley_of_minimisers(dtype):
    result = lj.minimize(lambda x: (x[0] + 2 * x[1] - 3) ** 2 + 1, np.array([5, 7], dtype))
    assert result.success and abs(result.x[0] + 2 * result.x[1] - 3) < 1e-4


def test_an_objective_with_first_derivatives_only():
    @jax.custom_vjp
    def opaque(x):
        return jax.pure_callback(np.square, jax.typeof(x), x)

    slope = lambda x, cotangent: (cotangent * jax.pure_callback(np.add, jax.typeof(x), x, x),)
    opaque.defvjp(lambda x: (opaque(x), x), slope)
    lengths = np.array([1e-7, 1e5])
    result = lj.minimize(lambda x: 1e-9 * jnp.sum(opaque(x / lengths - 1)), 2 * lengths)
    assert result.success
    np.testing.assert_allclose(result.x, lengths, rtol=1e-5)


def test_the_callers_gtol_is_absolute():
    result = lj.minimize(lambda x: 1e-9 * rosenbrock(x), [-1.2, 1], gtol=1e-5)
    assert (result.status, result.nit, result.nfev) == (Status.CONVERGED, 0, 1)


def test_the_default_is_never_looser_than_its_gtol():
    weights = 10.0 ** np.arange(-6, 7)
    fun = lambda x, weight: weight * (rosenbrock(x) + 1)
    result = lj.minimize_batch(fun, np.array([-1.2, 1]), weights, in_axes=(None, 0))
    assert result.success.all()
    assert (result.optimality[result.status == Status.CONVERGED] <= 1e-8).all()
    assert (result.status[weights <= 1] == Status.CONVERGED).all()


@pytest.mark.parametrize("limits", ["free", "bounds"])
def test_budgets_hold_while_the_units_are_measured(limits):
    fit, solution = ordinary_fits.build("decay", limits)
    lengths = np.array([1e-6, 1e5, 1])
    call = ordinary_fits.in_units(fit, 1e-7, lengths, "float64")
    budgets = np.arange(1, 150)
    result = jax.vmap(lambda budget: lj.minimize(**call, max_evaluations=budget))(budgets)
    success = np.asarray(result.success)
    assert (result.nfev <= budgets).all() and success[-1]
    assert (result.status[~success] == Status.MAX_EVALUATIONS).all()
    assert ordinary_fits.is_solved(result.x[success], lengths, solution, "float64").all()
    values = jax.vmap(lambda x: call["fun"](x, *call["args"]))(result.x)
    np.testing.assert_allclose(result.fun, values, rtol=1e-9)


def test_a_start_that_is_projected_onto_an_infinite_slope(dtype):
    faces = np.arange(1.0, 7)
    moments = lj.LinearConstraint(np.stack([np.ones(6), faces]), [1, 5.5], [1, 5.5])
    entropy = lambda p: jnp.sum(p * jnp.log(p))
    result = lj.minimize(entropy, np.full(6, 1 / 6, dtype), bounds=(0, 1), constraints=moments)
    gibbs = lambda beta: scipy.special.softmax(beta * faces)
    beta = scipy.optimize.brentq(lambda beta: gibbs(beta) @ faces - 5.5, 0, 5)
    assert result.success
    np.testing.assert_allclose(result.x, gibbs(beta), atol=5e-4)


def test_a_gradient_of_half_the_size_does_not_crawl():
    fun, jac = lambda x: (x[0] - 1) ** 2, lambda x: x - 1
    result = scipy.optimize.minimize(fun, [-1.0], jac=jac, method=lj.scipy_method)
    assert result.nit <= 4 and result.x == pytest.approx(1)


def test_values_deny_the_root_of_a_biased_gradient():
    """The start is so near it that only the certificate's own step can show the bias."""
    fun = lambda x: (jnp.sum((x - 1) ** 2), 2 * (x - 1.1))
    result = lj.minimize(fun, np.full(2, 1.1 + 1e-7), value_and_grad=True)
    assert result.status == Status.SEARCH_FAILED


def test_a_biased_gradient_ends_early_and_is_named():
    fun, jac = scipy.optimize.rosen, lambda x: scipy.optimize.rosen_der(x) + 0.3
    result = scipy.optimize.minimize(fun, [-1.2, 1, 0.5], jac=jac, method=lj.scipy_method)
    assert not result.success and result.nfev < 600 and "gradient is exact" in result.message


def test_noisy_values_are_named():
    noise = lambda x: 1e-3 * jax.lax.stop_gradient(jnp.sin(1e9 * jnp.sum(x)))
    result = lj.minimize(lambda x: rosenbrock(x) + noise(x), [-1.2, 1])
    assert result.status == Status.SEARCH_FAILED and "noisy" in result.message


def test_differences_that_round_to_zero():
    fun = lambda x: float(np.float32(1e4 + np.sum((x - 3) ** 2)))
    result = scipy.optimize.minimize(fun, [1.0, 1.0], method=lj.scipy_method)
    assert result.success
    np.testing.assert_allclose(result.x, 3, atol=0.05)


@pytest.mark.parametrize("dtype, seeds", [("float32", (0, 43, 88)), ("float64", (75, 84))])
def test_probes_at_a_degenerate_vertex_stay_feasible(dtype, seeds):
    def fun(x, program):
        d = x - program.solution
        return 100 + d @ program.hessian @ d / 2 + program.quartic @ d**4 + program.slope @ d

    for seed in seeds:
        program = jax.tree.map(lambda a: a.astype(dtype), make_program(seed, "vertex"))
        box = lj.Bounds(program.lower[:6], program.upper[:6])
        rows = lj.LinearConstraint(program.normals[6:], program.lower[6:], program.upper[6:])
        result = lj.minimize(fun, np.full(6, 0.25, dtype), (program,), bounds=box, constraints=rows)
        assert result.success
        np.testing.assert_allclose(result.x, program.solution, atol=100 * np.finfo(dtype).eps)


def test_a_fit_that_slides_to_infinity_fails_and_a_distant_one_does_not():
    t = np.linspace(0.1, 8, 30)
    misfit = lambda p, y: jnp.sum((p[0] * t / (p[1] + t) - y) ** 2)
    # Negative parameters have true minima, between and beyond the poles at `-t`.
    solve = lambda x0, y: lj.minimize(misfit, x0, y, bounds=(0, np.inf))
    # No saturation curve bends upward, so the best one is the straight line at infinity.
    assert not solve([10.0, 10.0], t + 0.01 * t**2).success
    distant = solve([1.0, 1.0], 3e6 * t / (2 + t))
    assert distant.success
    np.testing.assert_allclose(distant.x, [3e6, 2], rtol=1e-6)
