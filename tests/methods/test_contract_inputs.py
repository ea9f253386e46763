"""Inputs that break other solvers, for every method and dtype.

The objectives sit behind one switch, so that a method compiles once for all of them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import lbfgs_jax as lj
from lbfgs_jax import Status
from tests.support.catalogue import METHODS
from tests.support.objectives import bowl, rosenbrock

pytestmark = pytest.mark.parametrize("method", [*METHODS, "newton"])

CENTRE = np.float32([0.3, -1.1, 2.2, 0.7])
_rng = np.random.default_rng(0)
ROWS = np.float32(60 * _rng.normal(size=(40, 4)))
LABELS = np.float32(_rng.random(40) < 0.5)


def plain_logistic(x):
    chance = 1 / (1 + jnp.exp(-ROWS @ x))
    return -jnp.mean(LABELS * jnp.log(chance) + (1 - LABELS) * jnp.log(1 - chance))


OBJECTIVES = {
    "logarithm": lambda x: jnp.sum(x - jnp.log(x)),
    "logistic": plain_logistic,
    "exponential": lambda x: jnp.sum(jnp.exp(x) + jnp.exp(-x)),
    "rosenbrock": rosenbrock,
    "quadratic": lambda x: jnp.sum(np.float32([1, 3, 10, 30]) * (x - CENTRE) ** 2),
    "bowl": lambda x: bowl(x / 3, CENTRE),
    "cancelling": lambda x: jnp.sum(jnp.cosh(0.7 * x - CENTRE)) - 4,
    "constant": lambda x: jnp.ones_like(x[0]),
    "ignoring": lambda x: rosenbrock(x[:3]),
    "linear": jnp.sum,
    "trough": lambda x: jnp.sum(x[1:] ** 2) - x[0],
    "dome": lambda x: -jnp.sum(x**2),
    "slow_descent": lambda x: -jnp.sum(jnp.log(x)),
    "kink": lambda x: 1 + jnp.sum(jnp.abs(3 * x - CENTRE - 1e-3)) + jnp.sum(x) / 10,
    "rounded kink": lambda x: jnp.sum(jnp.sqrt((3 * x - CENTRE) ** 2 + 1e-3)),
    "wall": lambda x: jnp.where(x[0] < 2, -jnp.sum(x), jnp.nan),
}


def switched(x, which, scale, gradient_sign):
    value, grad = jax.lax.switch(which, list(map(jax.value_and_grad, OBJECTIVES.values())), x)
    return scale * value, gradient_sign * scale * grad


@pytest.fixture
def solve(method, dtype):
    def solve(name, start, scale=1.0, gradient_sign=1.0, **options):
        args = (np.int32(list(OBJECTIVES).index(name)), *np.array([scale, gradient_sign], dtype))
        x0 = np.broadcast_to(np.asarray(start, dtype), 4)
        result = lj.minimize(switched, x0, args, method=method, value_and_grad=True, **options)
        assert result.x.dtype == result.fun.dtype == dtype
        assert np.isfinite(result.x).all() or not np.isfinite(x0).all()
        return result

    return solve


def assert_solved(result, minimiser):
    assert result.success, result
    tolerance = 2e-3 if result.x.dtype == "float32" else 1e-6
    np.testing.assert_allclose(result.x, np.broadcast_to(minimiser, 4), atol=tolerance)


def test_backs_off_from_nan(solve):
    assert_solved(solve("logarithm", 5), 1)
    assert_solved(solve("logarithm", [5, 50, 0.1, 2]), 1)


def test_backs_off_from_overflow(solve):
    assert_solved(solve("exponential", 20), 0)
    assert_solved(solve("exponential", [20, -15, 3, 8]), 0)


def test_plainly_written_logistic_loss(solve):
    stable = lambda x: np.mean(np.logaddexp(0, ROWS @ x) - LABELS * (ROWS @ x))
    expected = optimize.minimize(stable, np.zeros(4), method="Nelder-Mead", tol=1e-12)
    result = solve("logistic", 0)
    assert result.success
    np.testing.assert_allclose(result.fun, expected.fun, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["float64"])
@pytest.mark.parametrize("start", [1e4, 0.01, [0.01, 1, 100, 1e4], [1e4, 0.01, 30, 1]])
def test_rosenbrock_from_afar(solve, start):
    result = solve("rosenbrock", start, gtol=1e-6)
    assert result.success
    assert np.abs(optimize.rosen_der(np.asarray(result.x))).max() < 1.01e-6


def test_scale_of_the_objective_does_not_matter(solve):
    assert_solved(solve("quadratic", 0, scale=1e12), CENTRE)
    assert_solved(solve("bowl", 0, scale=1e12), 3 * CENTRE)
    for scale in (1e12, 1e-12):
        result = solve("quadratic", 0, scale=scale, gtol=1e-4 * scale)
        assert result.status == Status.CONVERGED
        np.testing.assert_allclose(result.x, CENTRE, atol=1e-4)


def test_start_at_the_minimiser(solve):
    for name in ("quadratic", "constant"):
        result = solve(name, CENTRE)
        assert (result.status, result.nit) == (Status.CONVERGED, 0)
        np.testing.assert_array_equal(result.x, CENTRE)
        assert solve(name, CENTRE, gtol=1e-5).nfev == 1


def test_ignored_variable_is_unchanged(solve):
    result = solve("ignoring", [-1.2, 1, 0.5, 7])
    assert_solved(result, [1, 1, 1, 7])
    assert result.x[3] == 7


@pytest.mark.parametrize(
    ("name", "minimiser"), [("bowl", 3 * CENTRE), ("cancelling", CENTRE / 0.7)]
)
def test_precision_limit_is_success_only_without_gtol(solve, name, minimiser):
    strict = solve(name, 0, gtol=0.0)
    assert strict.status == (Status.PRECISION_LIMIT if strict.optimality else Status.CONVERGED)
    assert strict.success == (strict.optimality == 0)
    assert strict.nfev < 400
    # A warm start there, where the gradient is all rounding.
    assert_solved(solve(name, strict.x, scale=1e12), minimiser)


def test_wrong_gradient_fails_the_search(solve):
    for name, start in [("rosenbrock", 0.5), ("quadratic", 0), ("bowl", 100)]:
        result = solve(name, start, gradient_sign=-1)
        assert result.status == Status.SEARCH_FAILED
        np.testing.assert_allclose(result.x, start, rtol=1e-4, atol=1e-4)


def test_a_kink_is_told_from_a_minimiser(solve):
    result = solve("kink", 0, max_evaluations=3000)
    assert not result.success or np.allclose(3 * result.x, CENTRE + 1e-3, atol=1e-4)
    # It falls from 5.3 to a kink, and the message names the cure.
    assert result.fun < 4 and np.abs(3 * result.x - CENTRE - 1e-3).min() < 1e-3
    assert result.success or (result.status == Status.SEARCH_FAILED and "`l1`" in result.message)
    assert_solved(solve("rounded kink", 0), CENTRE / 3)


@pytest.mark.parametrize("name", ["linear", "trough", "dome", "slow_descent"])
def test_unbounded_objective_is_no_success(solve, name):
    result = solve(name, [1, 2, 3, 4], max_evaluations=3000)
    assert not result.success
    assert "bounded below" in result.message


def test_nan_at_the_start_or_all_the_way_ahead(solve):
    for start in (-1, np.nan):
        result = solve("logarithm", start)
        assert (result.status, result.nit) == (Status.NONFINITE, 0)
    result = solve("wall", 0)
    assert result.status == Status.NONFINITE
    assert 1.9 < result.x[0] < 2


def test_budgets_are_exact(solve):
    for budget in (0, 1, 5):
        result = solve("rosenbrock", -1, max_iterations=budget)
        assert (result.status, result.nit, result.success) == (Status.MAX_ITERATIONS, budget, False)
    for budget in (1, 2, 7):
        result = solve("rosenbrock", -1, max_evaluations=budget)
        assert (result.status, result.nfev) == (Status.MAX_EVALUATIONS, budget)
        np.testing.assert_allclose(result.fun, optimize.rosen(np.asarray(result.x)), rtol=1e-5)


def test_own_tolerances_end_the_run_early(solve):
    full = solve("bowl", 0, gtol=0.0)
    for option, status in [("ftol", Status.SMALL_DECREASE), ("xtol", Status.SMALL_STEP)]:
        result = solve("bowl", 0, gtol=0.0, **{option: 1e-3})
        assert (result.status, result.success) == (status, True)
        assert result.nit < max(full.nit, 4)  # Newton's method leaves no iteration to spare
