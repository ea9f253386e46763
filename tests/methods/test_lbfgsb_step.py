"""One step of L-BFGS-B against the same step with a dense matrix."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation.protocol import Point
from lbfgs_jax._matrices import box_models, cauchy
from lbfgs_jax._matrices.pair import Pair
from lbfgs_jax._methods import lbfgsb
from tests.support import dense_lbfgsb

MEMORY = 4
METHOD = lbfgsb.LBFGSB(MEMORY)
# The whole matrix; the compact form a variable at a time; the same in sorted blocks.
SIZES = [6, 30, 600]


@jax.jit
def learn(memory, step, change):
    return METHOD.update(memory, Pair.of(step, change, -change, jnp.ones((), step.dtype)))


@jax.jit
def find_cauchy(memory, grad, below, above):
    model = lbfgsb._model(memory)
    return cauchy.cauchy_point(model, memory.scale * grad, below, above, memory.count == 0)


@jax.jit
def find_step(memory, grad, below, above):
    here = Point(jnp.zeros_like(grad), jnp.zeros((), grad.dtype), grad)
    return METHOD.direction(memory, here, FeasibleSet(below, above))


def random_box(rng, size):
    """A gradient and a box around zero, with every awkward kind of variable."""
    grad = rng.normal(size=size) * (rng.random(size) > 0.05)
    below, above = rng.exponential(10 ** rng.uniform(-2, 0.5), (2, size)) * [[-1], [1]]
    kind = rng.integers(12, size=size)
    below[kind == 0], above[kind == 1] = -np.inf, np.inf
    below[(kind == 2) | (kind == 4)], above[(kind == 3) | (kind == 4)] = 0, 0
    if rng.random() < 0.4:  # many variables share a breakpoint
        grad, below, above = np.round(grad), np.round(below * 8) / 8, np.round(above * 8) / 8
    return grad, below, above


def histories(size, dtype, runs):
    """Yield a memory, its dense matrix and a box, as pairs arrive and the ring wraps."""
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        memory = METHOD.clear(
            METHOD.empty_memory(jnp.zeros(size, dtype), FeasibleSet()), dtype(0.5)
        )
        matrix, pairs = 2 * np.eye(size), []
        spectrum, bends = 10 ** rng.uniform(-1, 1, size), rng.normal(size=(3, size))
        for _ in range(2 * MEMORY + 2):
            box = random_box(rng, size)
            yield memory, matrix, box
            memory, step, _ = find_step(memory, *map(dtype, box))  # this moves the partition
            step = np.asarray(step, float) + 0.01 * rng.normal(size=size)
            change = spectrum * step + bends.T @ (bends @ step) / size**0.5
            change *= rng.uniform(0.9, 1.1, size)  # so that S'Y is not symmetric
            pairs = [*pairs, (step, change)][-MEMORY:]
            memory = learn(memory, dtype(step), dtype(change))
            theta = change @ change / (step @ change)
            matrix = dense_lbfgsb.bfgs_matrix(*map(np.array, zip(*pairs)), theta)


@pytest.mark.parametrize("size", SIZES)
def test_cauchy_point_is_the_first_minimiser_along_the_path(size):
    most_passed = 0
    for memory, matrix, box in histories(size, np.float64, runs=4):
        step, free = find_cauchy(memory, *box)
        expected, expected_free = dense_lbfgsb.cauchy_point(matrix, *box)
        np.testing.assert_allclose(step, expected, rtol=1e-9, atol=1e-13)
        np.testing.assert_array_equal(free, expected_free)
        most_passed = max(most_passed, np.sum(~free & (step != 0)) * (memory.count > 0))
    assert most_passed > size // 3  # several blocks of the sorted search


@pytest.mark.parametrize("size", SIZES)
def test_step_equals_the_dense_step(size, dtype):
    dtype = np.dtype(dtype).type
    for memory, matrix, box in histories(size, dtype, runs=3):
        _, step, longest = find_step(memory, *map(dtype, box))
        expected, _ = dense_lbfgsb.step(matrix, *box)
        assert step.dtype == dtype and longest >= 1
        tolerance = 2e3 * np.finfo(dtype).eps * np.abs(expected).max()
        np.testing.assert_allclose(step, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("size", SIZES[:2])
def test_inverse_hessian_inverts_the_whole_matrix(size):
    apply = jax.jit(METHOD.apply)
    for memory, matrix, (vector, _, _) in histories(size, np.float64, runs=1):
        np.testing.assert_allclose(matrix @ apply(memory, vector), vector, atol=1e-11)


def test_a_projection_that_ascends_gives_way_to_the_truncated_step():
    hessian = np.array([[1.0, -0.99], [-0.99, 1.0]])
    memory = METHOD.empty_memory(jnp.zeros(2), FeasibleSet())
    for step in np.array([[1.0, 1.0], [1.0, -1.0]]):
        memory = learn(memory, step, hessian @ step)
    box = np.array([-1.0, 0.5]), np.full(2, -np.inf), np.array([2.0, np.inf])
    expected, kept_projection = dense_lbfgsb.step(hessian, *box)
    assert not kept_projection
    np.testing.assert_allclose(find_step(memory, *box)[1], expected, rtol=1e-12)


def test_dependent_steps_leave_the_compact_matrix_sound(dtype):
    size = 3 * MEMORY
    memory = METHOD.empty_memory(jnp.zeros(size, dtype), FeasibleSet())
    along, across = np.eye(size, dtype=dtype)[:2]
    flat = np.finfo(dtype).eps ** 1.5
    for step, change in [(along, flat * along)] * (MEMORY - 1) + [(across, across)]:
        memory = learn(memory, step, change)
    model = lbfgsb._model(memory)
    assert isinstance(model, box_models.CompactModel)
    matrix = jax.vmap(model.times)(jnp.eye(size, dtype=dtype))
    np.testing.assert_allclose(matrix, np.diag(1 - along), atol=10 * np.finfo(dtype).eps)


def test_lanes_agree_with_single_problems_in_the_sorted_search():
    cases = [(memory, *box) for memory, _, box in histories(SIZES[-1], np.float64, runs=1)]
    stack = functools.partial(jax.tree.map, lambda *leaves: jnp.stack(leaves))
    together = jax.vmap(find_step)(*stack(*cases))[1]
    np.testing.assert_allclose(together, [find_step(*case)[1] for case in cases], atol=1e-11)
