"""The mathematics of conjugate directions."""

import itertools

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


def as_printed(fun, gradient, x, A, b, alpha, sigma, beta, mukai, iterations):
    """The trials of Chapter III, 2.2 with Chapter VI, 2, for `A x <= b`, in dense NumPy."""
    trials, P, delta, epsilon = [x], np.eye(x.size), 1.0, 1e-3

    def project(P):
        """By trying every set of active rows."""
        for active in itertools.product([False, True], repeat=len(b)):
            N, plain = A[list(active)], -alpha * P @ gradient(x)
            u = np.linalg.pinv(N @ P @ N.T, 1e-10) @ (N @ (x + plain) - b[list(active)])
            d = plain - P @ N.T @ u
            is_on = np.allclose(N @ (x + d), b[list(active)], rtol=0, atol=1e-10)
            if is_on and np.all(u >= -1e-10) and np.all(A @ (x + d) <= b + 1e-10):
                return d

    for _ in range(iterations):
        if np.linalg.norm(d := project(P)) <= 1e-4:
            d = project(P := np.eye(x.size))
        step = 1.0
        if mukai:
            trials.append(x + epsilon * d)
            tau = 2 * (fun(trials[-1]) - fun(x) - epsilon * gradient(x) @ d)
            if tau > epsilon**2 * delta * d @ d:
                step = min(-(epsilon**2) * (gradient(x) @ d) / tau, 1)
            else:
                delta /= 2
        trials.append(x + step * d)
        while fun(trials[-1]) - fun(x) > -sigma * step * d @ d / (2 * alpha):
            step *= beta
            trials.append(x + step * d)
        Py, x = P @ (gradient(trials[-1]) - gradient(x)), trials[-1]
        P = P - np.outer(Py, Py) / (Py @ Py)
    return np.array(trials)


@pytest.mark.parametrize("options", [(0.25, 1 / 3, 0.5, True), (1.0, 0.2, 0.3, False)])
def test_a_fixed_alpha_gives_the_trials_of_the_thesis(options):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        hessian, A = random_hessian(rng, 5, 8.0), rng.normal(size=(3, 5))
        linear, b, start = 3 * rng.normal(size=5), np.ones(3), np.zeros(5)
        fun = lambda x, H=hessian, c=linear: x @ (H @ x / 2 - c) + 3 * np.cos(x).sum()  # not convex
        gradient = lambda x, H=hessian, c=linear: H @ x - c - 3 * np.sin(x)
        solver = lj.Solver(
            lj.ConjugateDirections(*options), constraints=lj.LinearConstraint(A, upper=b)
        )
        state = solver.init(start)
        for expected in as_printed(fun, gradient, start, A, b, *options, iterations=7):
            x = np.asarray(solver.ask(state))
            np.testing.assert_allclose(x, expected, atol=1e-6)
            state = solver.tell(state, fun(x), gradient(x))
