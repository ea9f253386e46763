"""The choice of the column that a factor gives up."""

import jax
import numpy as np
import pytest

from lbfgs_jax._matrices import low_rank

mixes = jax.jit(jax.vmap(low_rank.mix_across, (0, 0, None)))


@pytest.mark.parametrize("size", [1, 2, 10])
def test_parallel_vectors_drop_the_columns_in_turn(size, dtype):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(200, size)).astype(dtype)
    others = vectors * rng.normal(size=(200, 1)).astype(dtype)
    expected = np.tile(np.eye(size)[13 % size], (200, 1))
    np.testing.assert_array_equal(mixes(vectors, others, np.int32(13)), expected)


def test_a_small_angle_still_gives_its_direction(dtype):
    angle = np.finfo(dtype).eps ** 0.5
    vectors, others = np.array([[1, 0, angle]], dtype), np.array([[3, 0, 0]], dtype)
    np.testing.assert_allclose(mixes(vectors, others, np.int32(3)), [[0, 0, 1]], atol=1e-3)
