"""Known problems under a random affine change of variables: no false success, and 98% solved."""

import numpy as np
import pytest

import lbfgs_jax as lj
from benchmarks import affine

COUNT = 40


@pytest.mark.as_users
def test_no_false_success_and_few_failures(dtype):
    rights = []
    for seed, name in enumerate(affine.PROBLEMS):
        x0, args = affine.draw(name, COUNT, dtype, seed)
        right, false = affine.judge(name, lj.minimize_batch(affine.mapped, x0, args), args, dtype)
        assert not false.any(), name
        rights.append(right)
    assert np.mean(rights) >= 0.98


@pytest.mark.as_users
def test_an_offset_hides_no_fall_along_a_narrow_valley():
    x0, args = affine.draw("ignored", 200, "float32")
    results = lj.minimize_batch(affine.mapped, x0, args)
    assert affine.judge("ignored", results, args, "float32")[0][5]
