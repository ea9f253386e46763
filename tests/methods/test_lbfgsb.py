"""Whole runs of L-BFGS-B, judged by the optimality conditions and by SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import lbfgs_jax as lj

METHOD = lj.LBFGSB(memory=5)
WHOLE, COMPACT = 6, 24  # sizes on each side of 2m


def driver(size, dtype):
    """Ask and tell, so that all objectives of one size and dtype share a compilation."""

    def solve(fun, x0, lower, upper, gtol=None):
        """The result. Fails if any evaluation lies outside the bounds."""
        x0, lower, upper = (np.broadcast_to(a, size).astype(dtype) for a in (x0, lower, upper))
        run = lj.Solver(METHOD, bounds=lj.Bounds(lower, upper), gtol=gtol, max_evaluations=2000)
        state = run.init(x0)
        while not run.done(state):
            x = np.asarray(run.ask(state))
            assert x.dtype == dtype and np.all(lower <= x) and np.all(x <= upper)
            with np.errstate(all="ignore"):
                value, grad = fun(x)
            state = run.tell(state, np.asarray(value, dtype), np.asarray(grad, dtype))
        return run.result(state)

    return solve


@pytest.fixture(params=[WHOLE, COMPACT])
def size(request):
    return request.param


@pytest.fixture
def solve(size, dtype):
    return driver(size, dtype)


def convex_program(seed, size):
    """A smooth, strictly convex objective, a start, and a box with every kind of side."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(size, size)) * 10 ** rng.uniform(-1, 0, size)
    shift = 3 * rng.normal(size=size)

    def fun(x):
        margins = rows @ x
        value = np.logaddexp(margins, -margins).sum() + 0.05 * np.sum((x - shift) ** 2)
        return value, np.tanh(margins) @ rows + 0.1 * (x - shift)

    lower = rng.normal(size=size) - 0.5
    upper = lower + rng.exponential(2, size) * (rng.random(size) > 0.1)
    lower[rng.random(size) < 0.2], upper[rng.random(size) < 0.2] = -np.inf, np.inf
    return fun, 2 * rng.normal(size=size), lower, upper


def rosenbrock(x):
    return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)


def test_random_convex_programs_meet_the_optimality_conditions(solve, size, dtype):
    tolerance = {"float32": 1e-4, "float64": 1e-8}[dtype]
    for seed in range(12):
        fun, x0, lower, upper = convex_program(seed, size)
        result = solve(fun, x0, lower, upper)
        x, multipliers = np.asarray(result.x), np.asarray(result.multipliers.bounds)
        assert result.success, seed
        assert np.abs(fun(x)[1] + multipliers).max() <= tolerance
        assert np.all((x - lower)[multipliers < 0] <= tolerance)
        assert np.all((upper - x)[multipliers > 0] <= tolerance)


def test_solutions_and_counts_are_like_scipys(size):
    ours = theirs = 0
    for seed in range(8):
        fun, x0, lower, upper = convex_program(seed, size)
        result = driver(size, "float64")(fun, x0, lower, upper, gtol=1e-6)
        options = {"gtol": 1e-6, "ftol": 0, "maxcor": METHOD.memory}
        peer = scipy.optimize.minimize(
            fun, x0, jac=True, bounds=list(zip(lower, upper)), method="L-BFGS-B", options=options
        )
        np.testing.assert_allclose(result.x, peer.x, atol=1e-4)
        ours, theirs = ours + result.nfev, theirs + peer.nfev
    assert ours <= 1.1 * theirs


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_objective_does_not_move_the_minimiser(solve, size, scale):
    fun, x0, lower, upper = convex_program(0, size)
    expected = solve(fun, x0, lower, upper).x
    scaled = lambda x: tuple(scale * part for part in fun(x))
    result = solve(scaled, x0, lower, upper, gtol=1e-5 * scale if scale < 1 else None)
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=1e-3)


@pytest.mark.parametrize("width", [1.0, 1e4])
def test_a_linear_objective_ends_exactly_in_the_corner(solve, size, width):
    rng = np.random.default_rng(0)
    slopes = rng.choice([-1, 1], size) * 10 ** rng.uniform(-3, 0, size)
    lower, upper = (width * rng.uniform(0.1, 1, (2, size)) * [[-1], [1]]).astype("float32")
    result = solve(lambda x: (slopes @ x, slopes), 0.01, lower, upper)
    assert result.status == lj.Status.CONVERGED and result.nfev <= 30
    np.testing.assert_array_equal(result.x, np.where(slopes > 0, lower, upper))
    np.testing.assert_allclose(result.multipliers.bounds, -slopes, rtol=1e-6)


def test_a_linear_objective_with_an_open_side_is_no_success(solve):
    result = solve(lambda x: (x.sum(), np.ones_like(x)), 0.0, -np.inf, 1.0)
    assert not result.success and result.fun < -1e6


@pytest.mark.parametrize("start", [-2.0, 0.5, 7.0])
def test_a_start_on_or_beyond_a_bound(solve, size, start):
    target = np.linspace(-3, 1, size)
    result = solve(lambda x: (np.cosh(x - target).sum(), np.sinh(x - target)), start, -2.0, 0.5)
    assert result.success
    np.testing.assert_allclose(result.x, np.clip(target, -2, 0.5), atol=1e-4)


def test_equal_limits_fix_every_variable(solve):
    result = solve(rosenbrock, 0.0, 0.25, 0.25)
    assert result.success and result.nfev == 1
    np.testing.assert_array_equal(result.x, 0.25)


def test_a_steep_fixed_variable_does_not_slow_the_others(solve, size):
    weights = np.linspace(1, 10, size - 1)

    def fun(x, coupling):
        value = weights @ (x[1:] - 1) ** 2 + coupling * x[0] * x[1]
        return value, np.append(coupling * x[1], 2 * weights * (x[1:] - 1))

    room = np.append(0, np.full(size - 1, np.inf))
    plain, steep = (solve(functools.partial(fun, coupling=c), 3.0, -room, room) for c in (0, 1e6))
    assert steep.success and steep.nfev <= plain.nfev + 3
    np.testing.assert_allclose(steep.x[1:], 1, atol=1e-4)


@pytest.mark.parametrize("lower", [0.0, 1e-30, 1e-9])
def test_entropy_with_a_bound_near_zero(solve, size, lower):
    costs = np.linspace(-1, 4, size)
    result = solve(lambda x: (x @ (np.log(x) + costs), np.log(x) + 1 + costs), 2.0, lower, np.inf)
    assert result.success
    np.testing.assert_allclose(result.x, np.exp(-1 - costs), atol=1e-4)


@pytest.mark.parametrize("lower", [0.0, 1e-12])
def test_square_roots_that_end_on_the_bound(solve, size, lower):
    # Half of the variables fall to the bound, where the slope is huge or infinite.
    signs = np.resize([1.0, -1.0], size)
    fun = lambda x: (signs @ np.sqrt(x) + x.sum(), signs / (2 * np.sqrt(x)) + 1)
    result = solve(fun, np.linspace(1, 3, size), lower, 10.0)
    assert result.success
    np.testing.assert_allclose(result.x, np.where(signs > 0, lower, 0.25), atol=1e-4)


def test_rosenbrock_against_an_upper_bound(solve, size):
    result = solve(rosenbrock, -1.2, -2.0, 0.8)
    bounds, start = [(-2, 0.8)] * size, np.asarray(result.x, float)
    polished = scipy.optimize.minimize(rosenbrock, start, jac=True, bounds=bounds, tol=1e-14)
    assert result.success and result.x[0] == result.x.dtype.type(0.8)
    np.testing.assert_allclose(result.x, polished.x, atol=1e-4)


def test_a_large_problem_whose_variables_mostly_end_on_bounds():
    rng = np.random.default_rng(0)
    weights, target = 10 ** rng.uniform(0, 1, 100_000), 5 * rng.normal(size=100_000)
    fun = lambda x, weights, target: 1e-3 * jnp.sum(weights * (x - target) ** 2)
    result = lj.minimize(fun, np.zeros(100_000), (weights, target), method=METHOD, bounds=(-1, 1))
    assert result.success and result.nfev < 60
    np.testing.assert_allclose(result.x, np.clip(target, -1, 1), atol=1e-5)


def test_each_problem_of_a_batch_has_its_own_limits():
    upper = np.array([[0.5], [2.0], [-1.0]])
    fun = lambda x: jnp.sum(jnp.cosh(x - 1))
    solve = lambda upper: lj.minimize_batch(fun, jnp.zeros((3, 2)), bounds=lj.Bounds(0.0, upper))
    result = jax.jit(solve)(upper)
    assert result.status.tolist() == [lj.Status.CONVERGED] * 2 + [lj.Status.INFEASIBLE]
    np.testing.assert_allclose(result.x[:2], [[0.5, 0.5], [1, 1]], atol=1e-7)


@pytest.mark.parametrize("memory, error", [(0, ValueError), (2.5, TypeError)])
def test_memory_is_checked(memory, error):
    with pytest.raises(error, match="`memory`"):
        lj.LBFGSB(memory=memory)
