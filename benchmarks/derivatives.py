"""Value and gradient through the logistic batch, beside the solve alone and beside Optimistix."""

import functools

import jax
import jax.numpy as jnp

import lbfgs_jax as lj
from benchmarks import peers, timing, workloads


def main(argv=None):
    arguments = timing.parser(__doc__).parse_args(argv)
    timing.set_up(arguments)
    gtol = timing.GTOL[arguments.dtype]
    fun, x0, (rows, signs), _ = workloads.logistic(int(1024 * arguments.scale), arguments.dtype)
    penalties = jnp.full(len(x0), 1e-3, arguments.dtype)

    ours = lambda x0, *args: lj.minimize_batch(fun, x0, args, gtol=gtol).x
    theirs = jax.vmap(peers.optimistix_lbfgs(fun, gtol))

    def outer(solve):
        return lambda penalties, x0, rows, signs: jnp.sum(solve(x0, rows, signs, penalties) ** 2)

    runs = {
        "solve": outer(ours),
        "value and gradient": jax.value_and_grad(outer(ours)),
        "jit(solve)": jax.jit(outer(ours)),
        "jit(value and gradient)": jax.jit(jax.value_and_grad(outer(ours))),
        "Optimistix, jit(value and gradient)": jax.jit(jax.value_and_grad(outer(theirs))),
    }
    inputs = penalties, x0, rows, signs
    timed = timing.measure_all(
        {name: functools.partial(run, *inputs) for name, run in runs.items()}
    )
    for label in timed:
        print(f"{label:36}{timed[label].seconds:8.3f} s", flush=True)

    solve, both, jitted_solve, jitted_both, *rivals = timed.values()
    print(f"Over the solve alone: {both.seconds / solve.seconds:.2f}", end="; ")
    print(f"under jit, {jitted_both.seconds / jitted_solve.seconds:.2f}")
    for peer in rivals:  # none, if it hung
        print(f"Optimistix over ours: {peer.seconds / both.seconds:.1f}", end="; ")
        print(f"under jit, {peer.seconds / jitted_both.seconds:.1f}")
        difference = jnp.max(jnp.abs(both.output[1] / peer.output[1] - 1))
        print(f"Largest relative difference between the gradients: {difference:.1e}")


if __name__ == "__main__":
    main()
