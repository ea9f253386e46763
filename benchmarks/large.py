"""One problem of a million variables beside optax, for the same number of evaluations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import lbfgs_jax as lj
from benchmarks import peers, timing
from benchmarks.workloads import chained_rosenbrock

ITERATIONS = 40


def numbers_per_variable(executable, x0):
    """All the memory of a compiled solve, its input and outputs included."""
    usage = executable.memory_analysis()
    total = usage.temp_size_in_bytes + usage.argument_size_in_bytes + usage.output_size_in_bytes
    return total / x0.nbytes


def main(argv=None):
    arguments = timing.parser(__doc__).parse_args(argv)
    timing.set_up(arguments)
    size = int(10**6 * arguments.scale)
    x0 = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, size), arguments.dtype)

    peer = peers.optax_lbfgs(chained_rosenbrock, 0.0, ITERATIONS)
    budget = int(jax.jit(peers.optax_counts(chained_rosenbrock, 0.0, ITERATIONS))(x0).sum())
    solvers = {"optax": peer}
    for method in ("lbfgs", "auto"):
        solvers[method] = lambda x0, method=method: (
            lj.minimize(chained_rosenbrock, x0, method=method, gtol=0.0, max_evaluations=budget).x
        )

    print(f"Chained Rosenbrock in {size} variables, {budget} evaluations, memory {peers.MEMORY}")
    print(f"{'':8}{'seconds':>9}{'optax / it':>12}{'numbers / n':>13}{'value':>14}")
    executables = {name: jax.jit(solve).lower(x0).compile() for name, solve in solvers.items()}
    runs = {name: functools.partial(run, x0) for name, run in executables.items()}
    timings = timing.measure_all(runs, rounds=3, budget=20)
    of_peer = timings["optax"].seconds if "optax" in timings else np.nan
    for name, (seconds, _, x) in timings.items():
        print(
            f"{name:8}{seconds:9.2f}{of_peer / seconds:12.2f}"
            f"{numbers_per_variable(executables[name], x0):13.1f}{chained_rosenbrock(x):14.6g}"
        )


if __name__ == "__main__":
    main()
