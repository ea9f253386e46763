"""A printed result shows every key."""

import numpy as np
import pytest

import lbfgs_jax as lj


@pytest.mark.parametrize("has_errors", [False, True])
@pytest.mark.parametrize("count", [2, 70])
def test_every_key_is_shown(has_errors, count):
    x = {"a": np.full((6, 10), np.pi), **{f"key{i}_": np.float64(i) for i in range(count)}}
    one, stderr = np.array(1), x if has_errors else None
    text = str(lj.Result(x, one, x, None, one, one, one, one, one, None, None, stderr=stderr))
    assert all(key in text for key in x) and len(text.splitlines()) < count + 30
