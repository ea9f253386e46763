"""The inexact step, against SciPy's exact bounded least squares."""

import jax
import numpy as np
import pytest
import scipy.optimize

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._matrices import inexact_step


@jax.jit
def solve(matrix, slopes, box, forcing):
    return inexact_step.solve(lambda vector: matrix @ vector, slopes, box, forcing, 2000)


@pytest.mark.parametrize("width", [None, 0.1])
def test_it_reaches_the_least_in_the_box(width):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        design, y = rng.normal(size=(60, 40)).cumsum(axis=1), rng.normal(size=60)
        ends = width and (-width * rng.integers(0, 2, 40), np.full(40, width))
        problem = design.T @ design, -design.T @ y, FeasibleSet(*ends or ())
        exact = scipy.optimize.lsq_linear(design, y, ends or (-np.inf, np.inf), "bvls", 1e-14).x
        tight, loose = solve(*problem, 1e-10), solve(*problem, 0.1)
        np.testing.assert_allclose(tight.step, exact, atol=1e-7)
        np.testing.assert_allclose(loose.slopes, design.T @ (design @ loose.step - y), atol=1e-9)
        assert loose.products < tight.products / 2
