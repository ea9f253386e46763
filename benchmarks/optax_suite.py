"""optax's own tests of its L-BFGS, as installed, with this library in its place.

python -m benchmarks.optax_suite
"""

import unittest

import optax
from optax._src import alias, lbfgs_test

import lbfgs_jax as lj


def lbfgs(learning_rate=None, memory_size=10, scale_init_precond=True, linesearch="ours"):
    """The whole optimiser where a test leaves the search to it, and else our direction."""
    if linesearch == "ours" and learning_rate is None and scale_init_precond:
        return lj.as_optax(memory_size=memory_size)
    if linesearch == "ours":
        linesearch = optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one")
    return optax.chain(
        lj.scale_by(memory_size=memory_size, scale_init_precond=scale_init_precond),
        optax.scale_by_learning_rate(1.0 if learning_rate is None else learning_rate),
        linesearch or optax.identity(),
    )


if __name__ == "__main__":
    alias.lbfgs = lbfgs
    unittest.TextTestRunner().run(unittest.defaultTestLoader.loadTestsFromModule(lbfgs_test))
