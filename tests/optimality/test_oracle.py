"""Differences of gradients against the Hessian, and samples of a profile against its formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._optimality.dense import DenseModel
from lbfgs_jax._optimality.model import Terms
from lbfgs_jax._optimality.reduced_hessian import ConjugateBasis
from lbfgs_jax._optimality.sample import Request, take_sample
from tests.support.objectives import rosenbrock
from tests.support.oracles import make_oracle


@pytest.mark.parametrize("is_one_sided", [False, True])
def test_differences_stay_feasible_at_a_corner(is_one_sided):
    x, seen = jnp.array([0.0, 1.0, 0.5]), []
    oracle = make_oracle(rosenbrock, x, FeasibleSet(jnp.zeros(3), jnp.ones(3)), False, False)
    object.__setattr__(oracle, "evaluate", lambda x, own=oracle.evaluate: seen.append(x) or own(x))
    base = oracle.evaluate(x) if is_one_sided else None
    # From that corner the last vector leaves the box either way.
    vectors = np.eye(3) if is_one_sided else np.array([[1.0, 0, 0], [0, 1, 0], [1, 2, -1]])
    images = oracle.map(oracle.hessian(x, None, jnp.full(3, 1e-7), base), vectors)
    np.testing.assert_allclose(images, vectors @ jax.hessian(rosenbrock)(x), atol=1e-3)
    assert np.min(seen) >= 0 and np.max(seen) <= 1


def test_a_sample_finds_the_floor_of_a_valley_that_bends():
    fun = lambda z: 1 + 100 * (z[1] - z[0] ** 2) ** 2 + 1e-3 * z[0] ** 4

    @jax.jit
    def sample_at(length):
        oracle, x = make_oracle(fun, np.zeros(2)), jnp.zeros(2)
        point, hessian = oracle.evaluate(x), oracle.hessian(x, None, None)
        basis = ConjugateBasis.at(point, None, oracle.setting)
        model = DenseModel.form(oracle, hessian, point, basis, Terms(100))
        yes, zero = jnp.asarray(True), 0 * length
        request = Request(
            jnp.array([1.0, 0]), length, x, yes, zero, ~yes, zero + 1, zero, None, 100
        )
        return take_sample(oracle, hessian, model, point, request)

    for length in (0.1, -0.7):
        sample = sample_at(jnp.asarray(length))
        assert sample.is_reached and sample.on_line == pytest.approx(100.001 * length**4)
        assert sample.change == pytest.approx(1e-3 * length**4)
        np.testing.assert_allclose(sample.point.x, [length, length**2])
