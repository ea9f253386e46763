"""Saddles, flat directions, plateaus and edges, through every way in to the test of success.

The objectives sit behind one switch, so that each way compiles once for all of them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import lbfgs_jax as lj
from lbfgs_jax import Status
from tests.support.catalogue import METHODS

# The objective, the start, and the least value that can be reached from there; None if none can.
CASES = {
    "valley": (lambda x, y: (x + y - 2) ** 2 + 1e-4 * (x - y - 6) ** 2, [0, 0], 0),
    "saddle": (lambda x, y: (x * y - 1) ** 2 + (x - y) ** 2, [0, 0], 0),
    "saddle ahead": (lambda x, y: (x - 1) ** 2 + (y**2 - 1) ** 2, [3, 0], 0),
    "maximum": (lambda x, y: jnp.cos(x) + jnp.cos(y), [0, 0], -2),
    "inflection": (lambda x, y: x**3 * (3 * x - 4) + y**2, [0, 0], -1),
    "flat maximum": (lambda x, y: 1 + x**6 / 3 - x**4 / 2 + y**2, [0, 1], 5 / 6),
    "Peano": (lambda x, y: (y - x**2) * (y - 3 * x**2) + x**6, [0, 0], -4 / 27),
    "quartic": (lambda x, y: x**4 + (y - 1) ** 4, [1, 3], 0),
    "at a quartic's": (lambda x, y: 1 + x**4 + y**2, [0, 0], 1),
    "ignored": (lambda x, y: 1 + (x - 2) ** 2, [0, 7], 1),
    "ring": (lambda x, y: 1 + (x**2 + y**2 - 1) ** 2, [2, 1], 1),
    "hinge": (lambda x, y: jnp.maximum(1 - x, 0) ** 2 + (y - 1) ** 2, [-2.5, 0], 0),
    "well in a plateau": (lambda x, y: (jnp.tanh(x) - 0.5) ** 2 + y**2, [12, 1], 0),
    "trough": (lambda x, y: x + y + (x - y) ** 2, [0, 1], None),
    "tail": (lambda x, y: 1 + jnp.exp(-x) + (y - 1) ** 2, [0, 0], None),
    "slow tail": (lambda x, y: 1 + 1 / (1 + x**2) + y**2, [1, 1], None),
    "on a plateau": (lambda x, y: jnp.exp(-x) + (y - 1) ** 2 + 1, [40, 0], None),
}


def switched(z, which):
    return jax.lax.switch(which, [lambda z, f=case[0]: f(*z) for case in CASES.values()], z)


def opaque(z, which):
    value, gradient = jax.value_and_grad(switched)(z, which)
    return value, jax.lax.stop_gradient(gradient)


def inputs(dtype):
    return np.array([case[1] for case in CASES.values()], dtype), np.arange(len(CASES))


def check(successes, values, dtype, may_fail=None):
    for (name, (*_, least)), success, value in zip(CASES.items(), successes, values):
        assert success == (least is not None) or name == may_fail, name
        if success:
            assert value == pytest.approx(least, abs=1e-5 if dtype == "float32" else 1e-10), name


@pytest.mark.parametrize("method", [*METHODS, "newton"])
def test_each_kind_of_point(method, dtype):
    results = lj.minimize_batch(switched, *inputs(dtype), method=method)
    check(results.success, results.fun, dtype)
    has_none = np.array([case[2] is None for case in CASES.values()])
    assert (results.status[has_none] == Status.DIVERGED).all()
    assert "run away" in results.message and results.x[list(CASES).index("ignored"), 1] == 7


def test_a_tail_that_only_the_slopes_show():
    starts = np.float32([[1, 1], [1e3, 0], [1e6, 1], [-1e9, 0]])
    results = lj.minimize_batch(lambda z: 1 + (1 / z[0]) ** 2 + z[1] ** 2, starts)
    assert (results.status == Status.DIVERGED).all()


def test_with_first_derivatives_only(dtype):
    results = lj.minimize_batch(opaque, *inputs(dtype), value_and_grad=True)
    check(results.success, results.fun, dtype)


def test_under_jit_and_vmap_in_the_forms_of_an_accelerator(as_on_an_accelerator):
    results = jax.jit(jax.vmap(lambda *args: lj.minimize(switched, *args)))(*inputs("float32"))
    check(results.success, results.fun, "float32")


@pytest.mark.parametrize("has_gradient", [True, False])
def test_through_scipy(has_gradient):
    evaluate = jax.jit(jax.value_and_grad(switched) if has_gradient else switched)
    solve = lambda x0, which: scipy.optimize.minimize(
        evaluate, x0, (which,), lj.scipy_method, jac=has_gradient
    )
    results = list(map(solve, *inputs("float64")))
    may_fail = None if has_gradient else "hinge"  # differences across its edge are no gradient
    check([r.success for r in results], [r.fun for r in results], "float32", may_fail)


@pytest.mark.parametrize("limits", ["bounds", "rows", "nonlinear"])
def test_beside_a_variable_that_a_constraint_holds(limits):
    options = {
        "bounds": {"bounds": lj.Bounds([-np.inf, -np.inf, 1])},
        "rows": {"constraints": lj.LinearConstraint([0, 0, 2], 2)},
        "nonlinear": {"constraints": lj.NonlinearConstraint(lambda z, _: jnp.exp(z[2]), np.e)},
    }[limits]
    x0, which = inputs("float64")
    fun = lambda z, which: switched(z[:2], which) + (1 - z[2] ** 2 / 8) * (z[2] - 1)
    results = lj.minimize_batch(fun, np.c_[x0, np.ones(len(x0))], which, **options)
    check(results.success, results.fun, "float64")


@pytest.mark.parametrize("size", [100, 3000])
def test_among_many_variables(size):
    stiffness, (x0, which) = np.linspace(1, 10, size), inputs("float64")
    fun = lambda z, which: switched(z[:2], which) + stiffness @ (z[2:] - 1) ** 2
    results = lj.minimize_batch(fun, np.c_[x0, np.zeros((len(x0), size))], which)
    check(results.success, results.fun, "float64")
    assert np.median(results.nhev) < 1500


def test_a_bound_without_a_multiplier_holds_nothing():
    fun = lambda z, sign: sign * z[0] * z[1] + z[0] ** 4 + z[1] ** 4
    results = lj.minimize_batch(fun, np.zeros((2, 2)), np.array([1.0, -1]), bounds=(0, None))
    assert results.success.all()
    np.testing.assert_allclose(results.x, [[0, 0], [0.5, 0.5]], atol=1e-8)


def test_budgets_bound_all_three_stages():
    budgets, which = np.arange(1, 70), list(CASES).index("saddle ahead")
    starts, cases = np.tile([3.0, 0], (budgets.size, 1)), np.full(budgets.size, which)
    results = lj.minimize_batch(switched, starts, cases, max_evaluations=budgets)
    assert (results.nfev <= budgets).all() and results.success[-1]
    assert (results.fun[results.success] < 1e-15).all()
    assert (results.status[~results.success] == Status.MAX_EVALUATIONS).all()
    results = lj.minimize_batch(switched, starts, cases, max_iterations=budgets - 1)
    assert (results.nit < budgets).all() and (results.nhev <= 3 * budgets + 6).all()
    assert (results.fun[results.success] < 1e-15).all() and results.success[-1]
    assert (results.status[~results.success] == Status.MAX_ITERATIONS).all()
    # Each product by differences takes two evaluations.
    results = lj.minimize_batch(opaque, starts, cases, value_and_grad=True, max_evaluations=budgets)
    assert (results.nfev + 2 * results.nhev <= budgets).all()


def test_a_callback_and_the_history_see_the_rescue():
    values, which = [], np.int32(list(CASES).index("saddle ahead"))
    note = lambda result: values.append(float(result.fun))
    result = lj.minimize(switched, [3.0, 0], which, callback=note, history=50)
    assert result.success and result.fun < 1e-15 and result.nhev > 3
    np.testing.assert_array_equal(result.history.value[: result.nit], values)
    stopped = lj.minimize(switched, [3.0, 0], which, callback=lambda result: result.fun < 0.9)
    assert stopped.status == Status.STOPPED and 1e-15 < stopped.fun < 0.9


def test_the_rescue_is_compiled_only_for_a_problem_that_needs_it(compilations):
    fun = lambda x, depth: jnp.sum(x**4 + depth * x**2)
    assert lj.minimize_batch(fun, np.zeros((4, 2)), np.ones(4)).success.all()
    compilations.clear()
    results = lj.minimize_batch(fun, np.zeros((4, 2)), np.array([1, 1, -2.0, 1]))
    assert len(compilations) == 1
    np.testing.assert_allclose(results.fun, [0, 0, -2, 0])


def test_a_way_down_along_a_constraint_that_bends(dtype):
    """On the circle the objective is 1 - x0^4, and its Lagrangian has no curvature at the start."""
    circle = lj.NonlinearConstraint(lambda x: x @ x, 1, 1)
    result = lj.minimize(lambda x: x @ x - x[0] ** 4, np.array([0, 1], dtype), constraints=circle)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), [1, 0], atol=1e-3)


def test_a_constraint_that_is_a_level_set_of_the_objective():
    fun = lambda x: jnp.sum(jnp.exp(x) + x * x)
    result = lj.minimize(fun, [1.0, 2.0, 0.5], constraints=lj.NonlinearConstraint(fun, 5, np.inf))
    assert result.success and result.nfev < 150
    np.testing.assert_allclose(result.fun, 5, rtol=1e-12)


def test_a_fit_in_a_valley_too_narrow_for_float32_is_no_false_success():
    """The model, the range and the starts of NIST's Bennett5."""
    t, rng = np.linspace(7.4, 12.3, 154), np.random.default_rng(0)
    residuals = lambda b, t, y: b[0] * (b[1] + t) ** (-1 / b[2]) - y
    y = residuals([-2523.5, 46.74, 0.9322], t, 0) + 2e-3 * rng.normal(size=(16, t.size))
    start, axes = np.array([-2000, 50, 0.8]), (None, None, 0)
    least = lj.least_squares_batch(residuals, start, (t, y), in_axes=axes)
    start, t, y = (part.astype("float32") for part in (start, t, y))
    fits = lj.least_squares_batch(residuals, start, (t, y), in_axes=axes)
    values = np.sum(residuals(np.float64(fits.x).T[..., None], np.float64(t), y) ** 2, axis=1) / 2
    assert least.success.all()
    np.testing.assert_array_less(np.where(fits.success, values / least.fun, 0), 1.015)


def test_a_newton_step_that_a_bound_cuts_short_is_no_certificate():
    """The offset hides what is left to gain, and the slopes are small from the start."""
    hessian, centre = np.array([[2.0, 1.0], [1.0, 2.0]], "float32"), np.ones(2, "float32")
    fun = lambda x: 1e-10 * (1e7 + (1e4 * x - centre) @ hessian @ (1e4 * x - centre))
    result = lj.minimize(fun, np.zeros(2, "float32"), bounds=lj.Bounds(-5e-4, [0.9e-4, 2e-4]))
    assert result.success
    np.testing.assert_allclose(result.x, [0.9e-4, 1.05e-4], rtol=1e-5)


@pytest.mark.parametrize("length", [1e-4, 1.0, 1e3])
@pytest.mark.parametrize("offset, limits", [(1e5, "bounds"), (0, "ball")])
def test_a_start_on_a_saddle_at_zero(length, offset, limits):
    """Nothing shows the variables' size. An offset hides the fall, and a ball lies within reach."""
    length = np.float32(length)
    fun = lambda x, length: offset + 0.05 * jnp.sum(np.float32([1, -1]) * (x / length) ** 2)
    ball = lj.NonlinearConstraint(lambda x, length: jnp.sum((x / length) ** 2), upper=1)
    limits = {"bounds": (-length, length)} if limits == "bounds" else {"constraints": ball}
    result = lj.minimize(fun, np.zeros(2, "float32"), length, **limits)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x) / length, [0, 1], atol=1e-3)


def richards_misfit(b):
    """NIST's Rat43: the weights of onions, from Ratkowsky (1983). Its least value is 8786.4049."""
    weights = [16.08, 33.83, 65.8, 97.2, 191.55, 326.2, 386.87, 520.53, 590.03, 651.92, 724.93]
    weights = np.array([*weights, 699.56, 689.96, 637.56, 717.41])
    curve = b[0] / (1 + jnp.exp(b[1] - b[2] * np.arange(1, 16))) ** (1 / b[3])
    return jnp.sum((curve - weights) ** 2)


@pytest.mark.parametrize("place", ["the Hessian overflows", "a noisy valley bends"])
def test_no_success_where_values_deny_the_hessian(place):
    rng, count = np.random.default_rng(0), 24
    starts = np.array([673, 690, 80, 220]) * rng.uniform(0.97, 1.03, (count, 4))
    if place == "a noisy valley bends":  # towards Gompertz's curve, which fits worse
        shapes = 10 ** rng.uniform(-6.7, -6, count)
        starts = np.array([[723.1086, 2.50018 + np.log(v), 0.450103, v] for v in shapes])
    results = lj.minimize_batch(richards_misfit, np.r_[starts, [[700, 5, 0.75, 1.3]]])
    assert results.success[-1]
    np.testing.assert_allclose(results.fun[results.success], 8786.4049, rtol=1e-7)


def test_a_peak_that_starts_off_the_data_is_found_or_fails():
    """There it has underflowed, or nearly so, and only a wider peak reaches the data."""
    t, truth = np.linspace(400, 500, 35), np.array([1.5, 4.0, 451.0])
    peak = lambda b: b[0] / b[1] * jnp.exp(-0.5 * ((t - b[2]) / b[1]) ** 2)
    residuals = lambda b: peak(b) - peak(truth)
    starts = np.array([[0.7, 2.9, 1299], [1.1, 1.6, 237], [2.4, 2.4, 1310], [0.8, 5.977, 723.73]])
    fits = lj.least_squares_batch(residuals, starts)
    minima = lj.minimize_batch(lambda b: jnp.sum(residuals(b) ** 2), starts)
    for results in (fits, minima):
        assert results.success.any()
        np.testing.assert_allclose(results.fun[results.success], 0, atol=1e-20)


def test_a_rate_that_is_thrown_onto_a_plateau_is_no_success():
    """Osborne's two exponentials, from starts at which both have all but died out."""
    t, rng = 10.0 * np.arange(33), np.random.default_rng(0)
    model = lambda b: b[0] + b[1] * jnp.exp(-t * b[3]) + b[2] * jnp.exp(-t * b[4])
    misfit = lambda b: jnp.sum((model(b) - model([0.375, 1.94, -1.46, 0.0129, 0.0221])) ** 2)
    starts = np.array([50, 150, -100, 1, 2]) * np.exp(0.6 * rng.normal(size=(200, 5)))
    results = lj.minimize_batch(misfit, starts)
    assert results.success.sum() > 50
    np.testing.assert_allclose(results.fun[results.success], 0, atol=1e-15)
