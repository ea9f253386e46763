"""`jax.export`'s files, and the flags of JAX's coming internals."""

import functools
import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj
from tests.support.saved_states import make_cases

UNDER_FLAGS = """
import jax, jax.numpy as jnp, numpy as np, lbfgs_jax as lj

def make_square(factor):
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (x**2, x), lambda x, bar: (factor * x * bar,))
    return jax.checkpoint(square)

square, data = make_square(2), jnp.array([1.0, 4.0])
fit = lambda data: lj.least_squares(lambda x: square(x) - data, np.ones(2), gtol=1e-5, **errors)
errors = {"covariance": "absolute"}
np.testing.assert_allclose([fit(data).x, fit(data).stderr], [[1, 2], [0.5, 0.25]], rtol=1e-4)
errors = {}
np.testing.assert_allclose(jax.grad(lambda data: fit(data).x.sum())(data), [0.5, 0.25], rtol=1e-4)
for factor in 2, 3:  # a rule that has changed is not taken for the last
    result = lj.minimize(lambda x: make_square(factor)(x), 1.0, gtol=1e9)
    assert result.grad == factor
"""


def through_a_file(function, *inputs):
    return jax.export.deserialize(jax.export.export(jax.jit(function))(*inputs).serialize())


@pytest.mark.parametrize("name", make_cases())
def test_every_kind_of_state_can_be_serialised(name):
    state = jax.eval_shape(make_cases()[name].init)
    state = state[1][0] if name == "scale_by" else state  # optax's own states are not registered
    loaded = through_a_file(lambda state: state, state)
    assert loaded.out_tree == jax.tree.structure(state)


def test_a_serialised_step_steps():
    solver = lj.Solver(fixed={"w": np.array([False, True, False])})
    state = solver.init({"w": np.zeros(3), "on": np.array([True]), "name": "a"})
    step = functools.partial(solver.step, lambda p: jnp.sum(jnp.cosh(p["w"] - 1)))
    chex.assert_trees_all_close(through_a_file(step, state).call(state), step(state))
    with pytest.raises(TypeError, match="`x0` holds"):
        through_a_file(lambda state: state, solver.init({"w": np.zeros(3), "f": jnp.sin}))


def test_the_flags_for_custom_vjp3_and_remat3():
    flags = {"JAX_CUSTOM_VJP3": "1", "JAX_REMAT3": "1"}
    subprocess.run([sys.executable, "-c", UNDER_FLAGS], env=os.environ | flags, check=True)
