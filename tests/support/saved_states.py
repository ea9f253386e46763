"""The runs whose states are stored in `fixtures`, and the script that stores a new format's.

    python -m tests.support.saved_states tests/fixtures/format_2 [CASE ...]

The files of a released format are never written again. A case that is new has a folder of its own.
"""

import functools
import pathlib
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import lbfgs_jax as lj
from tests.support.catalogue import METHODS
from tests.support.objectives import bowl

STEPS_BEFORE, STEPS_AFTER = 4, 3


class Case(NamedTuple):
    init: Callable[[], Any]
    step: Callable[[Any], Any]
    position: Callable[[Any], Any]


def loss(x):
    return bowl(x, np.linspace(-3, 3, x.size))


def of_solver(method, size=6, **options):
    solver = lj.Solver(method, **options)
    step = functools.partial(solver.step, loss)
    return Case(lambda: solver.init(np.zeros(size)), step, lambda state: solver.result(state).x)


def of_optax(optimiser):
    def step(carry):
        x, state = carry
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    x0 = jax.numpy.zeros(6)
    return Case(lambda: (x0, optimiser.init(x0)), jax.jit(step), lambda carry: carry[0])


def make_cases():
    box = {"bounds": (-2.0, 2.5)}
    rows = {**box, "constraints": lj.LinearConstraint(np.ones(6), 1, 1)}
    limits = {"lbfgsb": box, "hybrid_bfgs": box, "sqp": rows, "conjugate_directions": rows}
    return {
        **{method: of_solver(method, **limits.get(method, {})) for method in METHODS},
        "two_loop": of_solver(lj.LBFGS(memory=3, form="two_loop"), history=10),
        "auto_medium": of_solver("auto", size=20),
        "auto_large": of_solver("auto", size=100),
        "lbfgsb_large": of_solver("lbfgsb", size=100, **box),
        "carrying": of_solver("lbfgs", fixed=np.arange(6) == 2),
        "as_optax": of_optax(lj.as_optax()),
        "scale_by": of_optax(optax.chain(lj.scale_by(), optax.scale(-0.5))),
    }


def advance(case, state, steps):
    for _ in range(steps):
        state = case.step(state)
    return state


def load(case, stored):
    """The state in an open `.npz`, as docs/saving.md reads it."""
    structure = jax.tree.structure(jax.eval_shape(case.init))
    count = sum(name.startswith("arr_") for name in stored)
    return structure.unflatten(stored[f"arr_{index}"] for index in range(count))


def name_leaves(case):
    """Orbax stores a leaf under its path."""
    state = jax.eval_shape(case.init)
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(state)]


def store(name, case, folder):
    """Save a state under way, and the point that it goes on to reach."""
    state = advance(case, case.init(), STEPS_BEFORE)
    later = case.position(advance(case, state, STEPS_AFTER))
    np.savez_compressed(folder / f"{name}.npz", *jax.tree.leaves(state), later=later)
    return state


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = pathlib.Path(sys.argv[1])
    folder.mkdir(parents=True)
    cases = make_cases()
    for name in sys.argv[2:] or cases:
        store(name, cases[name], folder)
