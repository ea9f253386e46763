"""Whole runs under linear constraints, judged by the KKT conditions and by known solutions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import lbfgs_jax as lj
from lbfgs_jax._constraints.region import FeasibleSet
from tests.constraints.test_projection import KINDS, ROWS, SIZE, assert_kkt, one_sided, polyhedron

inf, ONES = np.inf, np.ones(SIZE)
METHODS = ["sqp", "conjugate_directions"]
CLOSE = {"float32": 5e-4, "float64": 1e-7}


def run(method, dtype, fun, x0, region, gtol=None):
    """The result, by ask and tell so that all objectives share a compilation.

    Fails if any evaluation lies outside the bounds, or outside the rows beyond rounding.
    """
    region = FeasibleSet(*(np.asarray(part, dtype) for part in region))
    solver = lj.Solver(
        method,
        bounds=lj.Bounds(*region[:2]),
        constraints=lj.LinearConstraint(*region[2:]),
        gtol=gtol,
        max_evaluations=2000,
    )
    normals, limits = one_sided(region)
    state = solver.init(np.broadcast_to(x0, SIZE).astype(dtype))
    while not solver.done(state):
        x = np.asarray(solver.ask(state))
        assert x.dtype == dtype and np.all((region.lower <= x) & (x <= region.upper))
        rounding = 200 * np.finfo(dtype).eps * max(float(np.abs(x).max()), 1)
        assert np.all(normals @ x - limits <= rounding)
        with np.errstate(all="ignore"):
            value, grad = (np.asarray(part, dtype) for part in fun(x))
        state = solver.tell(state, value, grad)
    return jax.device_get(solver.result(state))


@pytest.fixture(params=METHODS)
def solve(request, dtype):
    return functools.partial(run, request.param, dtype)


def region_of(lower, upper, *rows):
    """Bounds, and rows given as (normal, lower, upper). Rows of zeros fill the common shape."""
    rows = [*rows, *[(0 * ONES, -inf, inf)] * (ROWS - len(rows))]
    return FeasibleSet(lower * ONES, upper * ONES, *map(np.array, zip(*rows)))


def simplex(lower=0.0):
    return region_of(lower, inf, (ONES, 1, 1))


def distance_to(centre):
    return lambda x: (np.sum((x - centre) ** 2) / 2, x - centre)


def convex_objective(rng):
    mixing, shift = rng.normal(size=(SIZE, SIZE)), 3 * rng.normal(size=SIZE)

    def fun(x):
        margins = mixing @ x
        value = np.logaddexp(margins, -margins).sum() + 0.25 * np.sum((x - shift) ** 2)
        return value, np.tanh(margins) @ mixing + 0.5 * (x - shift)

    return fun


@pytest.mark.parametrize("kind", KINDS)
def test_random_convex_programs_meet_the_kkt_conditions(solve, dtype, kind):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        region, fun = polyhedron(rng, kind, dtype), convex_objective(rng)
        result = solve(fun, 3 * rng.normal(size=SIZE), region)
        assert result.success, seed
        multipliers = np.concatenate(result.multipliers)
        assert_kkt(region, result.x, fun(result.x)[1], multipliers, CLOSE[dtype])


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_objective_does_not_move_the_minimiser(solve, dtype, scale):
    rng = np.random.default_rng(0)
    region, fun = polyhedron(rng, "plain", dtype), convex_objective(rng)
    scaled = lambda x: tuple(scale * part for part in fun(x))
    result = solve(scaled, 0.0, region, gtol=1e-4 * scale if scale < 1 else None)
    assert result.success
    np.testing.assert_allclose(result.x, solve(fun, 0.0, region).x, atol=1e-3)


@pytest.mark.parametrize("width", [1.0, 1e4])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_linear_objective_ends_exactly_in_the_corner(solve, width, start):
    slopes = np.resize([1, -1], SIZE) * np.geomspace(1e-2, 1, SIZE)
    result = solve(lambda x: (slopes @ x, slopes), start * width, region_of(-width, width))
    assert result.status == lj.Status.CONVERGED
    np.testing.assert_array_equal(result.x, -width * np.sign(slopes))
    np.testing.assert_allclose(result.multipliers.bounds, -slopes, rtol=1e-4)


def test_a_linear_objective_on_a_simplex_picks_the_cheapest_vertex(solve):
    costs = np.arange(2.0, 2 + SIZE)
    result = solve(lambda x: (costs @ x, costs), 1 / SIZE, simplex())
    assert result.status == lj.Status.CONVERGED
    np.testing.assert_allclose(result.x, np.eye(SIZE)[0], atol=1e-6)
    np.testing.assert_allclose(result.multipliers.rows[0], -2, rtol=1e-5)
    np.testing.assert_allclose(result.multipliers.bounds, 2 - costs, atol=1e-5)


def test_a_linear_objective_along_an_open_face_is_no_success(solve):
    costs = np.arange(1.0, 1 + SIZE)
    result = solve(lambda x: (costs @ x, costs), 0.0, simplex(-inf))
    assert not result.success and result.fun < -1e3


def test_a_region_of_one_point(solve):
    for region in (region_of(0.125, 0.125), simplex(0.125)):
        result = solve(distance_to(np.arange(SIZE)), 3.0, region)
        assert result.success and result.nfev == 1
        np.testing.assert_allclose(result.x, 0.125, rtol=1e-5)


def test_a_constant_objective_returns_the_nearest_feasible_point(solve):
    result = solve(lambda x: (1.0, 0 * x), np.r_[2, 1.5, np.zeros(SIZE - 2)], simplex())
    assert result.success and result.nfev == 1
    np.testing.assert_allclose(result.x, np.r_[0.75, 0.25, np.zeros(SIZE - 2)], atol=1e-6)


@pytest.mark.parametrize("lower", [0.0, 1e-30, 1e-9])
def test_entropy_on_a_simplex(solve, dtype, lower):
    costs = np.linspace(-1, 4, SIZE)
    fun = lambda x: (x @ (np.log(x) + costs), np.log(x) + 1 + costs)
    result = solve(fun, 1 / SIZE, simplex(lower))
    assert result.success
    np.testing.assert_allclose(result.x, scipy.special.softmax(-costs), atol=CLOSE[dtype])


@pytest.mark.parametrize("lower", [0.0, 1e-12])
def test_square_roots_on_a_simplex(solve, dtype, lower):
    # Where the weight is negative the variable falls to its bound, and its slope to infinity.
    weights = np.resize([1.0, -1.0], SIZE) * np.linspace(1, 3, SIZE)
    fun = lambda x: (-weights @ np.sqrt(x), -weights / (2 * np.sqrt(x)))
    result = solve(fun, 1 / SIZE, simplex(lower))
    shares = np.maximum(weights, 0) ** 2
    assert result.success
    np.testing.assert_allclose(result.x, shares / shares.sum(), atol=CLOSE[dtype])


def test_repeated_rows_share_one_multiplier(solve, dtype):
    half = np.arange(SIZE) < SIZE // 2
    rows = (ONES, 0, 0), (ONES, 0, 0), (-3 * ONES, 0, inf), (half, 0, 0), (~half, 0, 0)
    region, centre = region_of(-inf, inf, *rows, (0 * ONES, 0, 0)), np.arange(SIZE)
    result = solve(distance_to(centre), 1.0, region)
    means = np.where(half, centre[half].mean(), centre[~half].mean())
    assert result.success
    np.testing.assert_allclose(result.x, centre - means, atol=CLOSE[dtype])
    np.testing.assert_allclose(result.multipliers.rows @ region.rows, means, atol=CLOSE[dtype])


def test_a_degenerate_vertex_is_left_and_is_found(solve, dtype):
    # All eight bounds and twelve rows meet at 0.
    normals = np.random.default_rng(0).integers(0, 3, (ROWS, SIZE))
    region = region_of(0, inf, *((normal, 0, inf) for normal in normals))
    for start, centre in [(0, np.linspace(-1, 1, SIZE)), (1, -np.linspace(1, 2, SIZE))]:
        result = solve(distance_to(centre), start, region)
        assert result.success
        np.testing.assert_allclose(result.x, np.maximum(centre, 0), atol=CLOSE[dtype])


@pytest.mark.parametrize(
    "region",
    [
        region_of(-inf, inf, (ONES, 1, 1), (2 * ONES, 3, 3)),
        region_of(-inf, inf, (ONES, 1, inf), (1e-9 * ONES, -inf, 0)),
        region_of(-inf, inf, (0 * ONES, 1, 2)),
        simplex(0.2),
    ],
)
def test_contradictions_are_infeasible_and_evaluate_nothing(solve, region):
    result = solve(distance_to(0), 0.5, region)
    assert result.status == lj.Status.INFEASIBLE and not result.success and result.nfev == 0
    np.testing.assert_array_equal(result.x, 0.5)


def test_a_gradient_of_the_wrong_sign_is_no_success(solve):
    centre = np.linspace(0, 1, SIZE)
    result = solve(lambda x: (np.sum((x - centre) ** 2), centre - x), 1 / SIZE, simplex(-inf))
    assert result.status == lj.Status.SEARCH_FAILED


@pytest.mark.parametrize(
    "method, transform", [("auto", lambda function: function), ("conjugate_directions", jax.jit)]
)
def test_each_problem_of_a_batch_has_its_own_rows_and_status(method, transform):
    rng = np.random.default_rng(0)
    A, levels, centres = rng.normal(size=(7, 2, 4)), rng.normal(size=(7, 2)), rng.random((7, 4))
    A[1, 1] = A[1, 0]  # with another level
    centres[2, 0] = np.nan
    upper, expected = levels.copy(), np.full(7, lj.Status.CONVERGED)
    expected[1:3] = lj.Status.INFEASIBLE, lj.Status.NONFINITE
    if transform is jax.jit:  # these are errors if they are not traced
        upper[3] -= 1
        A[4, 0, 0] = np.nan
        expected[3:5] = lj.Status.INFEASIBLE

    def solve(A, lower, upper):
        fun = lambda x, centre: jnp.sum((x - centre) ** 2) / 2
        options = {"method": method, "constraints": lj.LinearConstraint(A, lower, upper)}
        return lj.minimize_batch(fun, np.zeros((7, 4)), (centres,), lanes=2, **options)

    result = jax.device_get(transform(solve)(A, levels, upper))
    np.testing.assert_array_equal(result.status, expected)
    for i in np.flatnonzero(result.success):
        multipliers = np.linalg.solve(A[i] @ A[i].T, A[i] @ centres[i] - levels[i])
        np.testing.assert_allclose(result.multipliers.rows[i], multipliers, atol=1e-7)
        np.testing.assert_allclose(result.x[i], centres[i] - multipliers @ A[i], atol=1e-7)


def test_two_hundred_variables_and_rows():
    rng = np.random.default_rng(0)
    region, centre = polyhedron(rng, "plain", "float64", 200, 200), rng.normal(size=200)
    result = lj.minimize(
        lambda x: jnp.sum(jnp.cosh(x - centre)),
        np.zeros(200),
        bounds=lj.Bounds(*region[:2]),
        constraints=lj.LinearConstraint(*region[2:]),
    )
    x, multipliers = np.asarray(result.x), np.concatenate(result.multipliers)
    assert result.success
    assert_kkt(region, x, np.sinh(x - centre), multipliers, 1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_a_size_that_would_exhaust_memory_is_refused(method):
    total = lj.LinearConstraint(np.ones((1, 100_000)), 1, 1)
    with pytest.raises(ValueError, match="100000 variables.*GiB"):
        lj.minimize(jnp.sum, np.zeros(100_000), method=method, constraints=total)
