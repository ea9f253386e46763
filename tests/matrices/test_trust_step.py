"""The trust-region subproblem against an eigendecomposition."""

import jax
import numpy as np
import pytest

from lbfgs_jax._matrices import trust_plane, trust_step
from tests.support import dense_sr1

SIZE, LARGE = 8, 16
SHORTFALLS = [(SIZE, 0.01), (LARGE, 0.19)]
solve = jax.jit(trust_step.solve)
relax = jax.jit(trust_plane.relax)

HARD_KINDS = ["hard", "nearly hard", "doubly hard"]
KINDS = ["definite", "saddle", "indefinite", "negative", "singular", *HARD_KINDS]


def subproblem(rng, kind, dtype="float64", size=SIZE):
    """A matrix, a unit gradient and a radius."""
    values = np.sort(10 ** rng.uniform(-2, 2, size))
    slopes, radius = rng.normal(size=size), 10 ** rng.uniform(-3, 3)
    if kind == "saddle":
        values[rng.integers(size)] *= -1
    elif kind == "indefinite":
        values *= rng.choice([-1, 1], size)
    elif kind == "negative":
        values = -values
    elif kind == "singular":
        values[:2] = 0
    elif kind in HARD_KINDS:
        lowest = 2 if kind == "doubly hard" else 1
        values[:lowest] = -(10 ** rng.uniform(-2, 2))
        slopes[:lowest] = 10 ** rng.uniform(-9, -2) if kind == "nearly hard" else 0
        # No shift that keeps the matrix semidefinite reaches this far.
        reach = np.linalg.norm(slopes[lowest:] / (values[lowest:] - values[0]))
        radius = reach / np.linalg.norm(slopes) * 10 ** rng.uniform(0.01, 2)
    # Without a rotation, no rounding error gives the gradient a share of the lowest eigenvector.
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    basis = rng.permutation(np.eye(size)) if rng.random() < 0.3 else basis
    matrix, gradient = basis * values @ basis.T, basis @ slopes / np.linalg.norm(slopes)
    return tuple(np.asarray(part, dtype) for part in ((matrix + matrix.T) / 2, gradient, radius))


def hints(matrix):
    """The inverse, and how many eigenvalues are not clearly positive."""
    return np.linalg.pinv(matrix), np.sum(np.linalg.eigvalsh(matrix) < 1e-4, dtype="int32")


def best_decrease(*problem):
    matrix, gradient, radius = (np.asarray(part, float) for part in problem)
    return dense_sr1.decrease(matrix, gradient, dense_sr1.exact_step(matrix, gradient, radius))


def assert_nearly_best(step, matrix, gradient, radius, shortfall=0.01):
    rounding = 100 * np.finfo(matrix.dtype).eps
    vector, matrix, gradient, radius = (
        np.asarray(part, float) for part in (step.vector, matrix, gradient, radius)
    )
    best = best_decrease(matrix, gradient, radius)
    gained, length = dense_sr1.decrease(matrix, gradient, vector), np.linalg.norm(vector)
    noise = rounding * (np.abs(matrix).max() * length**2 / 10 + best)
    assert length <= radius * (1 + rounding)
    assert gained >= (1 - shortfall) * best - noise
    assert abs(step.decrease - gained) <= noise


@pytest.mark.parametrize("size, shortfall", SHORTFALLS)
@pytest.mark.parametrize("kind", KINDS)
def test_step_gains_nearly_as_much_as_the_exact_one(kind, size, shortfall, dtype):
    rng = np.random.default_rng(0)
    for _ in range(150):
        matrix, gradient, radius = subproblem(rng, kind, dtype, size)
        step, _ = solve(matrix, *hints(matrix), gradient, radius)
        assert_nearly_best(step, matrix, gradient, radius, shortfall)


@pytest.mark.parametrize("size", [SIZE, LARGE])
@pytest.mark.parametrize("kind", KINDS)
def test_step_tends_to_the_exact_one(kind, size):
    rng = np.random.default_rng(1)
    for _ in range(50):
        matrix, gradient, radius = subproblem(rng, kind, size=size)
        step, _ = solve(matrix, *hints(matrix), gradient, radius, 1e-9)
        assert_nearly_best(step, matrix, gradient, radius, 1e-8)


def test_hard_case_follows_the_eigenvector_that_the_gradient_misses():
    matrix, gradient = np.diag([-1.0, *[1.0] * (SIZE - 1)]), np.eye(SIZE)[1]
    step, _ = solve(matrix, *hints(matrix), gradient, np.asarray(2.0), 1e-9)
    np.testing.assert_allclose(abs(step.vector[0]), np.sqrt(4 - 0.25), atol=1e-4)
    np.testing.assert_allclose(step.vector[1:], -gradient[1:] / 2, atol=1e-4)


@pytest.mark.parametrize("size", [SIZE, LARGE])
def test_newton_step_is_taken_exactly_when_it_fits(size):
    rng = np.random.default_rng(2)
    for _ in range(50):
        matrix, gradient, _ = subproblem(rng, "definite", size=size)
        newton = -np.linalg.solve(matrix, gradient)
        inside, is_stale = solve(matrix, *hints(matrix), gradient, 1.001 * np.linalg.norm(newton))
        cut, _ = solve(matrix, *hints(matrix), gradient, 0.999 * np.linalg.norm(newton))
        np.testing.assert_allclose(inside.vector, newton, atol=1e-9)
        assert inside.is_newton and not cut.is_newton and not is_stale


@pytest.mark.parametrize("size, shortfall", SHORTFALLS)
@pytest.mark.parametrize("negatives", [0, 1])
def test_wrong_hints_are_reported_and_do_not_spoil_the_step(negatives, size, shortfall):
    rng = np.random.default_rng(3)
    for _ in range(50):
        matrix, gradient, radius = subproblem(rng, "definite", size=size)
        step, is_stale = solve(matrix, np.eye(size), np.int32(negatives), gradient, radius)
        assert_nearly_best(step, matrix, gradient, radius, shortfall)
        assert is_stale == (negatives == 0 or step.is_newton)


@pytest.mark.parametrize("size", [SIZE, LARGE])
def test_miscounted_eigenvalue_does_not_hide_a_newton_step_that_fits(size):
    rng = np.random.default_rng(7)
    for _ in range(50):
        matrix, gradient, _ = subproblem(rng, "definite", size=size)
        newton = -np.linalg.solve(matrix, gradient)
        radius = np.linalg.norm(newton) * rng.uniform(1.01, 3)
        step, is_stale = solve(matrix, np.linalg.inv(matrix), np.int32(1), gradient, radius)
        np.testing.assert_allclose(step.vector, newton, atol=1e-9)
        assert step.is_newton and is_stale


@pytest.mark.parametrize("size, shortfall", SHORTFALLS)
@pytest.mark.parametrize("first, others", [(1, 1), (2, 1), (-1, 1), (1, -1), (-1, -1)])
def test_gradient_that_is_an_eigenvector(first, others, size, shortfall, dtype):
    matrix = np.diag(np.array([first, *[others] * (size - 1)], dtype))
    gradient = np.eye(size, dtype=dtype)[0]
    for radius in np.array([1e-3, 0.3, 5], dtype):
        step, _ = solve(matrix, *hints(matrix), gradient, radius)
        assert_nearly_best(step, matrix, gradient, radius, shortfall)


@pytest.mark.parametrize("size, shortfall", SHORTFALLS)
def test_lanes_that_need_different_work_do_not_disturb_each_other(size, shortfall):
    rng = np.random.default_rng(4)
    cases = [subproblem(rng, kind, size=size) for kind in KINDS * 8]
    operands = [(matrix, *hints(matrix), gradient, radius) for matrix, gradient, radius in cases]
    steps, _ = jax.jit(jax.vmap(trust_step.solve))(*map(np.stack, zip(*operands)))
    for case, *step in zip(cases, *map(np.asarray, steps)):
        assert_nearly_best(trust_step.Step(*step), *case, shortfall)


def relaxed(matrix, gradient, radius, miscount=0):
    inverse, negatives = hints(matrix)
    return relax(matrix, inverse, negatives + miscount, gradient, -inverse @ gradient, radius)


@pytest.mark.parametrize("kind", ["definite", "saddle"])
def test_plane_bounds_the_best_decrease_from_both_sides(kind, dtype):
    rng, noise = np.random.default_rng(8), 10 * float(np.finfo(dtype).eps) ** 0.5
    for _ in range(150):
        problem = subproblem(rng, kind, dtype, LARGE)
        plane, best = relaxed(*problem), best_decrease(*problem)
        assert plane.ceiling >= best * (1 - noise)
        assert np.linalg.norm(plane.vector) == pytest.approx(problem[2], rel=1e-5)
        gained = dense_sr1.decrease(*problem[:2], np.asarray(plane.vector, float))
        assert plane.decrease == pytest.approx(gained, rel=noise)


def test_plane_mostly_suffices_if_the_newton_step_is_not_far_outside(dtype):
    rng, proofs = np.random.default_rng(11), 0
    for _ in range(100):
        matrix, gradient, _ = subproblem(rng, "definite", dtype, LARGE)
        radius = rng.uniform(0.5, 1) * np.linalg.norm(np.linalg.solve(matrix, gradient))
        plane = relaxed(matrix, gradient, radius.astype(dtype))
        proofs += plane.decrease >= 0.81 * plane.ceiling
    assert proofs >= 90


def test_plane_shift_leaves_the_matrix_definite_whenever_there_is_a_ceiling():
    rng, checked = np.random.default_rng(9), 0
    for kind in ["saddle", *HARD_KINDS] * 150:
        matrix, gradient, radius = subproblem(rng, kind, size=LARGE)
        plane = relaxed(matrix, gradient, radius)
        if np.isfinite(plane.ceiling):
            assert np.linalg.eigvalsh(matrix)[0] + plane.shift > -1e-9
            checked += 1
    assert checked >= 20


def test_plane_gives_no_ceiling_if_it_may_miss_negative_curvature():
    rng = np.random.default_rng(10)
    for _ in range(50):
        problem = subproblem(rng, "definite", size=LARGE)
        assert np.isfinite(relaxed(*problem).ceiling)
        assert relaxed(*problem, miscount=np.int32(1)).ceiling == np.inf
