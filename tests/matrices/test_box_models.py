"""The factored model's solve, in each platform's form."""

import jax
import numpy as np

from lbfgs_jax._matrices.box_models import FactoredModel


def check_solve():
    rng = np.random.default_rng(0)
    factor, vector = rng.normal(size=(7, 7)), rng.normal(size=7)
    for free in (np.ones(7, bool), np.arange(7) % 3 > 0, np.zeros(7, bool)):
        expected = np.zeros(7)
        expected[free] = np.linalg.solve(factor[free] @ factor[free].T, vector[free])
        found = jax.jit(FactoredModel.solve)(FactoredModel(factor), free, vector)
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_solve_with_the_free_rows_and_columns():
    check_solve()


def test_a_solve_on_an_accelerator(as_on_an_accelerator):
    check_solve()
