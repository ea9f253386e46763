"""`scipy.optimize.minimize(..., method=lj.scipy_method)` on plain NumPy objectives."""

import pickle

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der

import lbfgs_jax as lj
from lbfgs_jax._interop.differences import Differences

START = [-1.2, 1.0]


@pytest.fixture(autouse=True)
def default_precision():
    """JAX as a SciPy user has it."""
    with jax.enable_x64(False):
        yield


def minimize(fun=rosen, x0=START, **given):
    return scipy.optimize.minimize(fun, x0, method=lj.scipy_method, **given)


class Recorded:
    def __init__(self, fun):
        self.fun, self.points = fun, []

    def __call__(self, x):
        assert type(x) is np.ndarray and x.dtype == np.float64 and not jax.config.jax_enable_x64
        self.points.append(x.copy())
        value = self.fun(x)
        x[:] = np.nan  # the caller may use its argument as scratch space
        return value


@pytest.mark.parametrize("method", ["lbfgs", "lsr1", "conjugate_directions"])
def test_each_kind_of_method_reaches_float64_accuracy(method):
    fun, jac = lambda x, c: np.cosh(x - c).sum(), lambda x, c: np.sinh(x - c)
    result = minimize(fun, args=0.1, jac=jac, tol=1e-11, options={"method": method})
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert result.success is True and result.status == 0 and result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, 0.1, rtol=0, atol=1e-11)
    assert ("hess_inv" in result) == (method != "conjugate_directions")
    assert not jax.config.jax_enable_x64


def test_each_form_of_jac():
    apart = minimize(fun := Recorded(rosen), jac=rosen_der)
    assert apart.nfev == apart.njev == len(fun.points)
    together = minimize(fun := Recorded(lambda x: (rosen(x), rosen_der(x))), jac=True)
    assert together.nfev == apart.nfev == len(fun.points)
    direct = lj.scipy_method(lambda x: (rosen(x), rosen_der(x)), START, jac=True)
    absent = minimize(fun := Recorded(rosen))
    assert 5 * absent.njev <= absent.nfev == len(fun.points)
    for result in (apart, together, direct, absent):
        assert result.success
        np.testing.assert_allclose(result.x, 1, atol=1e-4)
        np.testing.assert_allclose(result.jac, rosen_der(result.x), atol=1e-7)


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (0, 2)],
        [[-np.inf, 0.5], [0, 2]],
        np.array([[-np.inf, 0.5], [0, 2]]),
        scipy.optimize.Bounds([-np.inf, 0], [0.5, 2]),
    ],
)
def test_bounds_hold_for_differences_too(bounds):
    result = minimize(fun := Recorded(rosen), [3.0, -1.0], bounds=bounds)
    assert result.success and np.all(np.clip(fun.points, [-np.inf, 0], [0.5, 2]) == fun.points)
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-6)
    np.testing.assert_allclose(result.multipliers.bounds, [1, 0], atol=1e-4)


def test_differences_in_the_open_on_bounds_and_in_thin_boxes():
    x = np.ones(6)
    lower = np.array([-np.inf, 1, 0, 1 - 1e-7, 1, 1])
    upper = np.array([np.inf, 2, 1, 1 + 3e-7, 1, np.nextafter(1, 2)])
    fun = Recorded(lambda x: np.exp(x).sum())
    grad = Differences(lower, upper, None, None)(fun, x, fun(x.copy()), spare=100)
    assert np.all((lower <= fun.points) & (fun.points <= upper))
    np.testing.assert_allclose(grad[:5], [np.e] * 4 + [0], rtol=1e-7)
    assert np.isfinite(grad[5])


def test_the_step_of_differences_can_be_set():
    for options, step in [({"eps": 1e-3}, 1e-3), ({"finite_diff_rel_step": 1e-3}, 1.2e-3)]:
        minimize(fun := Recorded(rosen), options={"maxiter": 0, **options})
        np.testing.assert_allclose(fun.points[1] - START, [step, 0])


def test_a_float32_objective_with_differences():
    result = minimize(lambda x: np.cosh(x.astype("float32") - 3).sum())
    assert result.success
    np.testing.assert_allclose(result.x, 3, atol=2e-3)


def test_linear_constraints_are_taken_and_dictionaries_too():
    row = scipy.optimize.LinearConstraint([[1, 1]], 1, 1)
    result = minimize(lambda x: x @ x, jac=lambda x: 2 * x, constraints=row)
    np.testing.assert_allclose(result.x, 0.5)
    np.testing.assert_allclose(result.multipliers.rows, [-1])
    curve = {
        "type": "eq",
        "fun": lambda x, c: x[0] * x[1] - c,
        "args": [4],
        "jac": lambda x, c: x[::-1],
    }
    result = minimize(lambda x: x @ x, [1, 3], jac=lambda x: 2 * x, constraints=curve)
    np.testing.assert_allclose([*result.x, *result.multipliers.rows], [2, 2, -2])


def test_both_forms_of_callback():
    points, values = [], []
    result = minimize(jac=rosen_der, callback=points.append)
    assert len(points) == result.nit and np.all(points[-1] == result.x)

    def stop_at_three(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    stopped = minimize(jac=rosen_der, callback=stop_at_three)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 3)
    np.testing.assert_allclose(values, [rosen(x) for x in points[:3]])


def test_budgets_and_tolerances():
    run = lambda **options: minimize(jac=rosen_der, options=options)
    short = run(maxiter=4)
    assert (short.nit, short.status, short.success) == (4, 1, False)
    assert run(maxfun=7).nfev == 7 and 20 <= minimize(options={"maxfun": 23}).nfev <= 23
    full, loose, flat = run(), run(gtol=0.1), run(ftol=1e-3)
    assert loose.nit < full.nit and np.abs(loose.jac).max() <= 0.1
    assert flat.nit < full.nit and flat.status == 0 and "SMALL_DECREASE" in flat.message
    assert minimize(jac=rosen_der, tol=0.1).nit == loose.nit


def test_maxcor_sets_the_memory():
    short = minimize(jac=rosen_der, options={"maxcor": 1})
    named = minimize(jac=rosen_der, options={"method": lj.LBFGS(memory=1)})
    assert short.nfev == named.nfev != minimize(jac=rosen_der, options={"method": "lbfgs"}).nfev


def test_hess_inv_meets_the_last_secant_condition():
    points = []
    result = minimize(jac=rosen_der, callback=points.append, options={"maxiter": 8, "maxcor": 1})
    step, change = points[-1] - points[-2], rosen_der(points[-1]) - rosen_der(points[-2])
    np.testing.assert_allclose(result.hess_inv @ change, step, rtol=1e-10)
    np.testing.assert_allclose(result.hess_inv.todense() @ change, step, rtol=1e-10)


def test_failures_are_reported():
    assert minimize(jac=lambda x: -rosen_der(x)).status == 2
    result = minimize(lambda x: np.nan)
    assert not result.success and result.nfev == 1 and "NONFINITE" in result.message


@pytest.mark.parametrize(
    "given, message",
    [
        ({"options": {"max_iter": 3}}, "Did you mean 'maxiter'"),
        ({"options": {"method": "bfgs", "maxcor": 3}}, "`maxcor`"),
        ({"options": {"maxfun": 0}}, "`maxfun`"),
        ({"options": {"eps": -1}}, "`eps`"),
        ({"bounds": [(0, 1)] * 3}, "`bounds`"),
        ({"fun": lambda x: x}, "`fun` must return a real scalar"),
        ({"jac": lambda x: np.ones(3)}, "`jac`"),
    ],
)
def test_mistakes_name_the_argument(given, message):
    with pytest.raises(ValueError, match=message):
        minimize(**given)


def test_unused_arguments_draw_a_warning():
    with pytest.warns(RuntimeWarning, match="`maxls`"):
        assert minimize(jac=rosen_der, options={"maxls": 50}).success


def test_a_result_is_pickled_and_a_budget_may_be_a_float():
    options = {"maxiter": 100.1, "fixed": [False, False, True]}
    result = minimize(rosen, [0, 0, 1], jac=rosen_der, options=options)
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(copy.x, 1, atol=1e-6)
    np.testing.assert_array_equal(copy.hess_inv.todense(), result.hess_inv.todense())
    assert copy.hess_inv.todense()[0, 0] > 0 == copy.hess_inv.todense()[2, 2]


@pytest.mark.parametrize("method", ["L-BFGS-B", "sr1"])
def test_a_rejected_trial_takes_no_differences(method):
    result = minimize(rosen, [-1.2, 1], options={"method": method})
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
    # With a gradient at every point there would be five calls for each, and a few to size steps.
    assert result.nfev >= 5 * result.njev + 4


def test_a_slope_that_differences_cannot_reach_is_nan():
    result = minimize(rosen, [0, 2], bounds=[(0, 3), (2, 2)])
    assert result.success and np.isnan(result.jac).tolist() == [False, True]
