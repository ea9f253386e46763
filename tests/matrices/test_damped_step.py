"""The Levenberg-Marquardt step, against dense formulas and SciPy."""

import jax
import numpy as np
import pytest
import scipy.optimize

from benchmarks.gpu.flow import Replay
from lbfgs_jax._linalg.roots import find_root
from lbfgs_jax._matrices import damped_step

SIZE, LEAST = 12, np.finfo(float).eps ** 0.75


@jax.jit
def solve(jacobian, residuals, weights, radius, box):
    root = find_root(jacobian.T, LEAST)
    return damped_step.solve(root, residuals @ jacobian, weights, radius, box, LEAST)


def draw(seed, kind):
    """Columns of length 1, and a box with 0 on some of its faces."""
    rng = np.random.default_rng(seed)
    jacobian = rng.normal(size=(20, SIZE))
    if kind == "decays":
        jacobian = np.exp(-np.linspace(0, 1, 20)[:, None] / np.geomspace(0.2, 3, SIZE))
    elif kind == "dependent":
        jacobian = jacobian[:, :5] @ rng.normal(size=(5, SIZE))
    jacobian /= np.linalg.norm(jacobian, axis=0)
    residuals = jacobian @ rng.normal(size=SIZE) + 1e-3 * rng.normal(size=20)
    below, above = rng.random((2, SIZE)) * [[-1], [1]]
    below[:4], above[4:6], above[0] = 0, 0, np.inf
    grad = residuals @ jacobian
    free = np.where(grad > 0, below < 0, above > 0)
    return jacobian, residuals, 1 + rng.random(SIZE), (below, above, free)


def dense_step(jacobian, residuals, weights, bounds, damping):
    matrix = np.vstack([jacobian, np.sqrt(damping) * np.diag(weights)])
    target = np.concatenate([-residuals, np.zeros(SIZE)])
    return scipy.optimize.lsq_linear(matrix, target, bounds, "bvls", tol=1e-15, max_iter=500).x


def dense_step_of_length(jacobian, residuals, weights, bounds, length):
    at = lambda log: dense_step(jacobian, residuals, weights, bounds, np.exp(log))
    return at(scipy.optimize.brentq(lambda log: np.linalg.norm(weights * at(log)) - length, -30, 9))


def misfit(jacobian, residuals, step):
    return np.linalg.norm(jacobian @ step + residuals)


def check_undamped(kind, seed):
    jacobian, residuals, weights, box = draw(seed, kind)
    step, is_undamped = solve(jacobian, residuals, weights, 1e3, box)
    best = dense_step(jacobian, residuals, weights, box[:2], 0)
    assert is_undamped and np.all((box[0] <= step) & (step <= box[1]))
    assert misfit(jacobian, residuals, step) <= misfit(jacobian, residuals, best) * (1 + 1e-9)
    if kind == "random":
        np.testing.assert_allclose(step, best, atol=1e-12)


@pytest.mark.parametrize("kind", ["random", "decays", "dependent"])
def test_a_short_step_minimises_the_model_in_the_box(kind):
    for seed in range(40):
        check_undamped(kind, seed)


def test_an_accelerator_finds_the_same_minimum(as_on_an_accelerator):
    for seed in range(10):
        check_undamped("decays", seed)


@pytest.mark.parametrize("kind", ["random", "decays", "dependent"])
@pytest.mark.parametrize("has_box", [True, False])
def test_a_damped_step_is_the_best_of_its_length(kind, has_box):
    for seed in range(10):
        jacobian, residuals, weights, box = draw(seed, kind)
        bounds, radius = box[:2] if has_box else (-np.inf, np.inf), 0.05
        step, is_undamped = solve(jacobian, residuals, weights, radius, box if has_box else None)
        length = np.linalg.norm(weights * step)
        assert not is_undamped and radius / 1.1001 <= length <= 1.1001 * radius
        if has_box or kind != "decays":  # there five dampings may not do, and the step is cut
            best = dense_step_of_length(jacobian, residuals, weights, bounds, length)
            np.testing.assert_allclose(step, best, atol=1e-9)


def test_a_variable_with_equal_bounds_stays():
    jacobian, residuals, weights, (below, above, free) = draw(0, "random")
    below[6:], above[6:], free[6:] = 0, 0, False
    step = solve(jacobian, residuals, weights, 1e3, (below, above, free))[0]
    best = scipy.optimize.lsq_linear(jacobian[:, :6], -residuals, (below[:6], above[:6]), "bvls").x
    np.testing.assert_allclose(step, np.pad(best, (0, 6)), atol=1e-12)


def test_a_gradient_that_is_not_finite_ends_the_search():
    jacobian, residuals, weights, box = draw(0, "decays")
    for bad in (np.nan, np.inf):
        residuals[3] = bad
        step = solve(jacobian, residuals, weights, 1.0, box)[0]
        assert not np.any((step < box[0]) | (step > box[1]))


def test_with_few_variables_an_accelerator_never_waits(as_on_an_accelerator):
    jacobian, residuals, weights, box = draw(0, "random")
    jacobians, radii = np.stack([jacobian[:, :4]] * 2), np.array([1e-2, 1e3])
    step = jax.vmap(solve, (0, None, None, 0, None))
    for limits in (None, tuple(side[:4] for side in box)):
        trips = Replay(step, jacobians, residuals, weights[:4], radii, limits).count()
        assert trips.waits == 0 and trips.outputs[1].tolist() == [False, True]
