"""The reductions that have a second form for short vectors, against NumPy."""

import numpy as np
import pytest

from lbfgs_jax._linalg.vectors import LIBRARY_SIZE, all_finite, max_abs, max_abs_or_nan

pytestmark = pytest.mark.as_users


@pytest.mark.parametrize("size", [1, 37, LIBRARY_SIZE])
def test_reductions_on_extreme_entries(size, dtype):
    limits, rng = np.finfo(dtype), np.random.default_rng(size)
    huge = np.full(size, limits.max, dtype)
    for entry in (-0.0, limits.tiny, -7, -limits.max, np.inf, -np.inf, np.nan, -np.nan):
        vector = rng.normal(size=size).astype(dtype)
        vector[rng.integers(size)] = entry
        assert all_finite(vector, huge) == all_finite(huge, vector) == np.isfinite(entry)
        np.testing.assert_array_equal(max_abs_or_nan(vector), np.abs(vector).max())
        assert np.isnan(entry) or max_abs(vector) == np.abs(vector).max()
