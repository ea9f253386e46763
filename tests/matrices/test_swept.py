"""The swept matrix, against dense formulas and SciPy."""

import jax
import numpy as np
import pytest
import scipy.optimize

from lbfgs_jax._matrices.pair import Pair
from lbfgs_jax._matrices.swept import Swept, minimise_in_box
from lbfgs_jax._methods.box_bfgs import BoxBFGS, BoxDense
from tests.support.objectives import random_hessian

SIZE = 7


def draw(seed):
    rng = np.random.default_rng(seed)
    hessian = random_hessian(rng, SIZE)
    swept = Swept(np.linalg.inv(hessian), np.ones(SIZE, bool))
    for variable in rng.choice(SIZE, 5):
        swept = swept.sweep(np.int32(variable))
    return rng, hessian, swept


@pytest.mark.cpu_only
@pytest.mark.parametrize("seed", range(20))
def test_the_step_minimises_the_model_in_the_box(seed):
    rng, hessian, swept = draw(seed)
    grad, (below, above) = 10 * rng.normal(size=SIZE), rng.random((2, SIZE)) * [[-1], [1]]
    below[0] = above[1] = 0
    above[2] = np.inf
    root = np.linalg.cholesky(hessian)
    best = scipy.optimize.lsq_linear(root.T, -np.linalg.solve(root, grad), (below, above), "bvls").x
    swept, step, _ = jax.jit(minimise_in_box)(swept, grad, below, above, True)
    np.testing.assert_allclose(step, best, atol=1e-10)
    free = np.ix_(swept.free, swept.free)
    np.testing.assert_allclose(swept.matrix[free], np.linalg.inv(hessian[free]), atol=1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_the_update_is_that_of_bfgs_on_the_whole_matrix(seed):
    rng, hessian, swept = draw(seed)
    s = rng.normal(size=SIZE) * (swept.free | (np.arange(SIZE) == seed))
    y = 3 * (hessian + np.diag(rng.random(SIZE))) @ s  # stiffer, so that nothing is scaled up
    image = hessian @ s
    expected = hessian - np.outer(image, image) / (s @ image) + np.outer(y, y) / (s @ y)
    method, one = BoxBFGS(), np.float64(1)
    memory = method.update(BoxDense(swept, one, np.False_), Pair.of(s, y, -image, one))
    np.testing.assert_allclose(method.apply(memory, expected.T[0]), np.eye(SIZE)[0], atol=1e-9)
