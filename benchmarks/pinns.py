"""Physics-informed networks in an optax loop, at equal evaluations and at equal time.

python -m benchmarks.pinns [--dtype float32] [--seeds 3] [--evaluations 4000]
"""

import argparse
import time

import jax
import numpy as np
import optax

import lbfgs_jax as lj
from benchmarks.pinn_problems import PINNS, initial_layers

OPTIMISERS = {
    "ssbroyden": lambda budget: lj.as_optax("ssbroyden"),
    "ssbfgs": lambda budget: lj.as_optax(lj.SSBroyden("bfgs")),
    "optax.lbfgs": lambda budget: optax.lbfgs(),
    "adam": lambda budget: optax.adam(optax.exponential_decay(1e-2, budget, 0.03)),
}


def make_trainer(optimiser, loss):
    """A function that trains until a count of evaluations is reached."""
    optimiser = optax.with_extra_args_support(optimiser)

    def step(carry, points):
        layers, state, count = carry
        searches = optax.tree.get(state, "num_linesearch_steps") is not None
        fun = lambda layers: loss(layers, points)
        if searches:
            value, grad = optax.value_and_grad_from_state(fun)(layers, state=state)
        else:
            value, grad = jax.value_and_grad(fun)(layers)
        updates, state = optimiser.update(grad, state, layers, value=value, grad=grad, value_fn=fun)
        spent = optax.tree.get(state, "num_linesearch_steps", 1)
        return optax.apply_updates(layers, updates), state, count + jax.numpy.maximum(spent, 1)

    def train(carry, points, until):
        return jax.lax.while_loop(lambda c: c[2] < until, lambda c: step(c, points), carry)

    return jax.jit(train)


def run(pinn, optimiser, train, seed, dtype, evaluations, seconds):
    """The loss and the error after these evaluations and after these seconds; and the time."""
    rng = np.random.default_rng(seed)
    layers, points = initial_layers(pinn.widths, rng, dtype), pinn.draw(rng).astype(dtype)
    carry = layers, optimiser.init(layers), np.int64(0)
    carry = jax.block_until_ready(train(train(carry, points, 0), points, 0))  # compiles
    by_count = by_time = None
    start = time.perf_counter()
    while by_count is None or by_time is None:
        carry = jax.block_until_ready(train(carry, points, int(carry[2]) + 50))
        elapsed = time.perf_counter() - start
        if by_count is None and carry[2] >= evaluations:
            by_count, seconds = carry[0], seconds or elapsed
        if by_time is None and seconds and elapsed >= seconds:
            by_time = carry[0]
    judge = lambda layers: (float(pinn.loss(layers, points)), pinn.error(layers))
    return [*judge(by_count), *judge(by_time)], seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PINNS))
    parser.add_argument("--optimisers", nargs="+", default=list(OPTIMISERS))
    parser.add_argument("--dtype", default="float64")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--evaluations", type=int, default=4000)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("problem, optimiser | loss | error | and in the first one's time: loss | error")
    for name in arguments.problems:
        pinn, seconds = PINNS[name], [None] * arguments.seeds
        for label in arguments.optimisers:
            optimiser, rows = OPTIMISERS[label](arguments.evaluations), []
            train = make_trainer(optimiser, pinn.loss)
            for seed in range(arguments.seeds):
                budgets = arguments.evaluations, seconds[seed]
                row, seconds[seed] = run(pinn, optimiser, train, seed, arguments.dtype, *budgets)
                rows.append(row)
            cells = (f"{np.median(c):.1e} ({min(c):.0e} to {max(c):.0e})" for c in zip(*rows))
            print(f"{name}, {label}", *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
