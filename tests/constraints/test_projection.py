"""The projection, judged by its KKT conditions and by SciPy's least squares and simplex solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from lbfgs_jax._constraints.basis import euclidean_basis
from lbfgs_jax._constraints.feasibility import nearest_point
from lbfgs_jax._constraints.projection import project
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._constraints.slacks import Slacks
from tests.support.objectives import random_hessian

SIZE, ROWS = 8, 12
KINDS = ["plain", "duplicate", "dependent", "zero", "degenerate", "scaled"]
TOLERANCE = {"float32": 2e-4, "float64": 1e-10}


def polyhedron(rng, kind, dtype, size=SIZE, count=ROWS):
    """A region with every kind of limit. It is not empty, but for the rounding of its data."""
    rows, inside = rng.normal(size=(count, size)), rng.normal(size=size)
    if kind == "duplicate":
        rows[count // 2 :] = rows[: count // 2] * rng.choice([1, -1, 3], (count // 2, 1))
    elif kind == "dependent":
        rows = rng.normal(size=(count, size // 2)) @ rows[: size // 2]
    elif kind == "zero":
        rows[::3] = 0
    elif kind == "degenerate":
        rows, inside = np.round(rows), np.round(inside)
    elif kind == "scaled":
        rows *= 10 ** rng.uniform(-12, 12, (count, 1))
    normals = np.vstack([np.eye(size), rows])
    gaps = rng.exponential(size=(2, size + count)) * np.abs(normals).max(axis=1)
    gaps[rng.random(gaps.shape) < 0.3] = np.inf
    if kind == "degenerate":  # far more than `size` limits pass through one point
        gaps[rng.integers(2, size=size + count), np.arange(size + count)] = 0
    gaps[:, rng.random(size + count) < (0.3 if kind in ("duplicate", "dependent") else 0.1)] = 0
    low, high = normals @ inside - gaps[0], normals @ inside + gaps[1]
    parts = low[:size], high[:size], rows, low[size:], high[size:]
    return FeasibleSet(*(part.astype(dtype) for part in parts))


def stacked(region):
    """Bounds and rows as normals of largest entry 1, their limits, and their scales."""
    normals = np.vstack([np.eye(region.lower.size), region.rows])
    scales = np.where(normals.any(axis=1), np.abs(normals).max(axis=1), 1)
    low, high = np.r_[region.lower, region.row_lower], np.r_[region.upper, region.row_upper]
    return normals / scales[:, None], low / scales, high / scales, scales


def assert_kkt(region, x, gradient, multipliers, tolerance):
    """Feasibility, stationarity, and multipliers only at the limits that their signs name."""
    normals, low, high, scales = stacked(region)
    values, multipliers = normals @ x, multipliers * scales
    slack = tolerance * max(np.abs(x).max(), 1)
    assert np.all((low - slack <= values) & (values <= high + slack))
    assert np.all((values - low)[multipliers < 0] <= slack)
    assert np.all((high - values)[multipliers > 0] <= slack)
    size = max(np.abs(gradient).max(), np.abs(multipliers).max(), 1)
    assert np.abs(gradient + multipliers @ normals).max() <= tolerance * size


def one_sided(region):
    """The region as `normals @ x <= limits`."""
    normals, low, high, _ = stacked(region)
    normals, limits = np.vstack([normals, -normals]), np.r_[high, -low]
    return normals[np.isfinite(limits)], limits[np.isfinite(limits)]


def least_distance(region, factor, gradient):
    """The projection by Lawson and Hanson's reduction to non-negative least squares."""
    normals, limits = one_sided(region)
    newton = -factor.T @ factor @ gradient
    # The margin gives dependent equalities the common point that rounding took from them.
    system = -np.vstack([factor @ normals.T, limits + 1e-11 - normals @ newton])
    target = np.eye(len(system))[-1]
    residual = system @ scipy.optimize.nnls(system, target, maxiter=10_000)[0] - target
    return newton - factor.T @ residual[:-1] / residual[-1]


@jax.jit
def solve(basis, region, gradient):
    slacks = Slacks.of(region, gradient)
    found = project(basis, slacks, gradient)
    return found, slacks.per_constraint(found.basis, found.multipliers) / slacks.scales


@jax.jit
def nearest(x, region):
    return nearest_point(x, Slacks.of(region, x))


def metric(rng, dtype, size=SIZE):
    """A Hessian, and the basis that stands for it."""
    hessian = random_hessian(rng, size)
    factor = np.linalg.inv(np.linalg.cholesky(hessian)).astype(dtype)
    return hessian, euclidean_basis(jnp.zeros(size, dtype))._replace(factor=factor)


@pytest.mark.parametrize("kind", KINDS)
def test_the_step_and_multipliers_meet_the_kkt_conditions(kind, dtype):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        region, (hessian, basis) = polyhedron(rng, kind, dtype), metric(rng, dtype)
        for _ in range(3):  # later solves start from the constraints that the last one held
            gradient = (30 * rng.normal(size=SIZE)).astype(dtype)
            found, multipliers = jax.device_get(solve(basis, region, gradient))
            assert found.solved, seed
            slope = gradient + hessian @ found.step
            assert_kkt(region, found.step, slope, multipliers, TOLERANCE[dtype])
            basis = found.basis


@pytest.mark.parametrize("kind", KINDS)
def test_the_step_equals_that_of_another_solver(kind):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        region, (_, basis) = polyhedron(rng, kind, "float64"), metric(rng, "float64")
        gradient = 30 * rng.normal(size=SIZE)
        expected = least_distance(region, basis.factor, gradient)
        np.testing.assert_allclose(solve(basis, region, gradient)[0].step, expected, atol=1e-6)


def test_a_basis_keeps_its_metric_through_many_regions(dtype):
    rng = np.random.default_rng(0)
    hessian, basis = metric(rng, dtype)
    region = polyhedron(rng, "plain", dtype)
    for _ in range(200):
        shift = rng.normal(size=SIZE)
        shifts = shift, shift, 0, region.rows @ shift, region.rows @ shift
        moved = FeasibleSet(*((part + by).astype(dtype) for part, by in zip(region, shifts)))
        gradient = (30 * rng.normal(size=SIZE)).astype(dtype)
        found, multipliers = jax.device_get(solve(basis, moved, gradient))
        slope, basis = gradient + hessian @ found.step, found.basis
        assert_kkt(moved, found.step, slope, multipliers, TOLERANCE[dtype])
    identity = basis.factor @ hessian @ basis.factor.T
    np.testing.assert_allclose(identity, np.eye(SIZE), atol=TOLERANCE[dtype])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("distance", [3, 1e6])
def test_a_start_lands_in_the_region_to_its_own_rounding(kind, distance, dtype):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        region, start = polyhedron(rng, kind, dtype), distance * rng.normal(size=SIZE)
        x, exists = jax.device_get(nearest(start.astype(dtype), region))
        assert exists, seed
        assert np.all((region.lower <= x) & (x <= region.upper))
        normals, limits = one_sided(region)
        rounding = 50 * np.finfo(dtype).eps * (np.abs(normals) @ np.abs(x) + 1)
        assert np.all(normals @ x - limits <= rounding), seed
        if dtype == "float64" and distance == 3:
            np.testing.assert_allclose(x, least_distance(region, np.eye(SIZE), -start), atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_emptiness_is_judged_as_by_linear_programming(kind, dtype):
    verdicts = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        region = polyhedron(rng, kind, dtype)
        # Move the limits of one row.
        shift = np.eye(ROWS)[seed % ROWS] * stacked(region)[3][SIZE:] * 3 * rng.normal()
        lower, upper = ((side + shift).astype(dtype) for side in region[3:])
        region = region._replace(row_lower=lower, row_upper=upper)
        normals, limits = one_sided(region)
        slackened = np.c_[normals, -np.ones(len(limits))]
        bounds = [(None, None)] * SIZE + [(0, None)]
        gap = scipy.optimize.linprog(np.eye(SIZE + 1)[-1], slackened, limits, bounds=bounds).fun
        if not 0 < gap < 1e-3:
            verdicts.append(bool(nearest(rng.normal(size=SIZE).astype(dtype), region)[1]))
            assert verdicts[-1] == (gap == 0), seed
    assert set(verdicts) == {False, True}


def test_a_huge_slope_against_a_bound_does_not_leak_into_the_step(dtype):
    rng = np.random.default_rng(0)
    rows, levels = np.zeros((ROWS, SIZE)), np.zeros(ROWS)
    rows[0], held = 1, np.arange(SIZE) < 3
    parts = np.where(held, 0, -np.inf), np.full(SIZE, np.inf), rows, levels, levels
    region, (_, basis) = FeasibleSet(*(part.astype(dtype) for part in parts)), metric(rng, dtype)
    slopes, steps = rng.normal(size=SIZE), []
    for steep in (1e2, 1e15):
        found, _ = solve(basis, region, np.where(held, steep, slopes).astype(dtype))
        basis, steps = found.basis, [*steps, found.step]
    np.testing.assert_allclose(*steps, atol=TOLERANCE[dtype])


def test_a_narrow_contradiction_is_found(dtype):
    gap = {"float32": 1e-3, "float64": 1e-9}[dtype]
    rows, lower, upper = np.zeros((ROWS, SIZE)), np.zeros(ROWS), np.zeros(ROWS)
    rows[0] = 1
    for sign in (1, -1):
        lower[0] = upper[0] = SIZE + sign * gap
        parts = np.zeros(SIZE), np.ones(SIZE), rows, lower, upper
        region = FeasibleSet(*(part.astype(dtype) for part in parts))
        assert nearest(np.zeros(SIZE, dtype), region)[1] == (sign < 0)


@pytest.mark.parametrize("kind", ["plain", "dependent", "degenerate", "scaled"])
def test_two_hundred_variables_and_rows(kind, dtype):
    rng = np.random.default_rng(0)
    region, (hessian, basis) = polyhedron(rng, kind, dtype, 200, 200), metric(rng, dtype, 200)
    gradient = (30 * rng.normal(size=200)).astype(dtype)
    found, multipliers = jax.device_get(solve(basis, region, gradient))
    assert found.solved
    slope = gradient + hessian @ found.step
    assert_kkt(region, found.step, slope, multipliers, 10 * TOLERANCE[dtype])
