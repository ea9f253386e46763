"""Runs on an `x0` whose leaves the releases read differently, and the script that stored them.

    git archive d0faefe lbfgs_jax | tar -x -C ../release
    PYTHONPATH=../release python tests/support/earlier_states.py d0faefe tests/fixtures/d0faefe

It uses only what both releases offered.
"""

import functools
import pathlib
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import lbfgs_jax as lj

try:
    from flax import nnx
except ImportError:  # Flax 0.12.12 reads a private name that JAX 0.12.2 has dropped
    if jax.__version_info__ < (0, 12):
        raise
    nnx = None
Module = nnx.Module if nnx else object
needs_nnx = pytest.mark.skipif(nnx is None, reason="this Flax cannot import NNX on this JAX")

INPUTS = np.linspace(-1, 2, 24).reshape(12, 2) ** [1, 2]
IN_ORBAX = "booleans-lbfgs", "statistics-as_optax", "state-lbfgs"


class Case(NamedTuple):
    init: Callable[[], Any]
    step: Callable[[Any], Any]
    x: Callable[[Any], Any]


def with_booleans(size):
    centre, weights = np.linspace(-3, 3, size), np.geomspace(1, 30, size)
    loss = lambda p: jnp.sum(jnp.where(p["on"][0], weights, 1) * jnp.cosh((p["w"] - centre) / 2))
    return {"on": np.array([True, False, True]), "w": np.zeros(size)}, loss


class Network(Module):
    def __init__(self, has_key=False):
        self.weights = nnx.Param(jnp.array([0.3, -0.2]))
        self.bias = nnx.Param(jnp.zeros(()))
        self.mean = nnx.BatchStat(jnp.array([0.5, 0.25]))
        self.key = nnx.RngKey(jax.random.key(3)) if has_key else None

    def loss(self, uses_statistics=True):
        mean = self.mean[...] if uses_statistics else 0
        outputs = jnp.tanh((INPUTS - mean) @ self.weights[...] + self.bias[...])
        return jnp.sum((outputs - np.sin(INPUTS[:, 0])) ** 2)


def as_state(has_key):
    graph, state = nnx.split(Network(has_key))
    return state, lambda state: nnx.merge(graph, state).loss()


def of_solver(x0, loss, method, **options):
    solver = lj.Solver(method, **options)
    step = functools.partial(solver.step, loss)
    return Case(lambda: solver.init(x0), step, lambda state: solver.result(state).x)


def of_optax(x0, loss, optimiser):
    def step(carry):
        x, state = carry
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    return Case(lambda: (x0, optimiser.init(x0)), jax.jit(step), lambda carry: carry[0])


def make_cases(release):
    scaled = optax.chain(lj.scale_by(), optax.scale(-0.5))
    if release == "b47aaad" and nnx is None:
        return {}
    if release == "b47aaad":
        return {
            "state-lbfgs": of_solver(*as_state(False), "lbfgs"),
            "state_with_key-bfgs": of_solver(*as_state(True), "bfgs"),
            "state-as_optax": of_optax(*as_state(False), lj.as_optax()),
            "state-scale_by": of_optax(*as_state(False), scaled),
            "module_with_key-lbfgs": of_solver(Network(True), Network.loss, "lbfgs"),
        }
    methods = "auto lbfgs bfgs corrected projective invariant lsr1 sr1".split()
    idle = functools.partial(Network.loss, uses_statistics=False)
    plain = {
        **{f"booleans-{method}": of_solver(*with_booleans(6), method) for method in methods},
        # With the booleans, these pass a size at which the method's leaves change.
        "more_booleans-auto": of_solver(*with_booleans(47), "auto"),
        "more_booleans-lbfgsb": of_solver(*with_booleans(19), "lbfgsb", bounds=(-2.0, 2.5)),
    }
    if nnx is None:
        return plain
    return plain | {
        "idle_statistics-lbfgs": of_solver(Network(), idle, "lbfgs"),
        "statistics-lbfgs": of_solver(Network(), Network.loss, "lbfgs"),
        "statistics-as_optax": of_optax(Network(), Network.loss, lj.as_optax()),
        "statistics-scale_by": of_optax(Network(), Network.loss, scaled),
    }


def numbers(leaf):
    is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(leaf) if is_key else leaf


def flatten(x):
    return np.concatenate([np.ravel(numbers(leaf)) for leaf in jax.tree.leaves(x)], dtype=float)


def advance(case, state):
    return functools.reduce(lambda state, _: case.step(state), range(3), state)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = pathlib.Path(sys.argv[2]).absolute()
    folder.mkdir(parents=True)
    for name, case in make_cases(sys.argv[1]).items():
        state = advance(case, case.init())
        ends = {"now": flatten(case.x(state)), "later": flatten(case.x(advance(case, state)))}
        np.savez_compressed(folder / f"{name}.npz", *map(numbers, jax.tree.leaves(state)), **ends)
        if name in IN_ORBAX:
            with ocp.StandardCheckpointer() as checkpointer:
                checkpointer.save(folder / name, state)
            (folder / name / "commit_success.txt").write_text("")  # it names the folder
