"""The mathematics of conjugate directions, on quadratics."""

import numpy as np
import pytest
import scipy.linalg

import lbfgs_jax as lj
from tests.support.objectives import random_hessian

SIZE, ROWS = 8, 3


def iterates(hessian, linear, start, A, lower, upper):
    """The start and the accepted points of a run that converges, and its result."""
    constraints = lj.LinearConstraint(A, lower, upper)
    solver = lj.Solver("conjugate_directions", constraints=constraints, gtol=1e-7)
    state, points = solver.init(start), {}
    while not solver.done(state):
        x = np.asarray(solver.ask(state))
        state = solver.tell(state, x @ (hessian @ x / 2 - linear), hessian @ x - linear)
        result = solver.result(state)
        points[int(result.nit)] = np.asarray(result.x)
    assert result.status == lj.Status.CONVERGED
    return np.array(list(points.values())), result


def quadratic_on_a_plane(seed, rank):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(ROWS, rank)) @ rng.normal(size=(rank, SIZE))
    hessian, linear, start = random_hessian(rng, SIZE), *rng.normal(size=(2, SIZE))
    return hessian, linear, start, A, A @ start


@pytest.mark.parametrize("rank", range(ROWS + 1))
def test_it_ends_within_as_many_iterations_as_the_plane_has_dimensions(rank):
    for seed in range(10):
        hessian, linear, start, A, levels = quadratic_on_a_plane(seed, rank)
        _, result = iterates(hessian, linear, start, A, levels, levels)
        Z = scipy.linalg.null_space(A)
        newton = Z @ np.linalg.solve(Z.T @ hessian @ Z, Z.T @ (linear - hessian @ start))
        np.testing.assert_allclose(result.x, start + newton, atol=1e-7)
        assert result.nit <= SIZE - rank, seed
        assert result.nfev <= 2 * result.nit + 1  # Mukai's trial, then the exact step


def test_steps_are_conjugate_and_each_ends_at_the_minimum_of_its_line():
    hessian, linear, start, A, levels = quadratic_on_a_plane(0, ROWS)
    points, _ = iterates(hessian, linear, start, A, levels, levels)
    steps = np.diff(points, axis=0)
    steps /= np.sqrt(np.diag(steps @ hessian @ steps.T))[:, None]
    np.testing.assert_allclose(steps @ hessian @ steps.T, np.eye(SIZE - ROWS), atol=1e-7)
    np.testing.assert_allclose(np.sum(steps * (points[1:] @ hessian - linear), 1), 0, atol=1e-7)


def test_it_restarts_on_a_new_face_and_ends_there():
    for seed in range(10):
        hessian, _, offset, A, _ = quadratic_on_a_plane(seed, ROWS)
        # Plant the solution at 0, on all three upper limits, and start well inside.
        multipliers = np.array([1.0, 2, 3])
        start = offset - np.linalg.pinv(A) @ (A @ offset + 1)
        limits = np.full(ROWS, -np.inf), np.zeros(ROWS)
        points, result = iterates(hessian, multipliers @ A, start, A, *limits)
        np.testing.assert_allclose(result.x, 0, atol=1e-6)
        np.testing.assert_allclose(result.multipliers.rows, multipliers, atol=1e-5)
        # The first sweep of the face may be spoilt by older directions. The second is exact.
        arrival = np.flatnonzero(np.abs(points @ A.T).max(axis=1) > 1e-12)[-1] + 1
        assert 0 <= result.nit - arrival <= 2 * (SIZE - ROWS), seed
