"""What decides speed on an accelerator, counted on its code path: a wide pool in one program.

Useful evaluations are the share of lane evaluations that some problem asked for. Sequential calls
are calls of the batched objective, each of which waits for the one before.
"""

import jax
import numpy as np

import lbfgs_jax as lj
from benchmarks import peers, timing, workloads
from lbfgs_jax._linalg.platform import assuming

PROBLEMS, PROBLEMS_PER_LANE = 2048, 16


def count_calls(solve_with, workload):
    """Run `solve_with(fun)` under jit. Returns its output and the width of each objective call."""
    widths = []

    def note(x):
        widths.append(x.size // x.shape[-1])
        return np.zeros(x.shape[:-1], x.dtype)

    def fun(x, *args):
        zero = jax.ShapeDtypeStruct((), x.dtype)
        zero = jax.pure_callback(note, zero, jax.lax.stop_gradient(x), vmap_method="expand_dims")
        return workload.fun(x + zero, *args)

    with assuming(is_cpu=False):
        output = jax.jit(solve_with(fun))(workload.x0, *workload.args)
    return jax.block_until_ready(output), widths


def count(workload, gtol):
    size, axes = len(workload.x0), workload.in_axes

    def ours(lanes):
        options = {"in_axes": axes, "gtol": gtol, "lanes": lanes}
        return lambda fun: lambda x0, *args: lj.minimize_batch(fun, x0, args, **options).nfev

    evaluations, narrow = count_calls(ours(size // PROBLEMS_PER_LANE), workload)
    _, wide = count_calls(ours(size), workload)
    needed, peer = count_calls(lambda fun: jax.vmap(peers.optax_counts(fun, gtol), axes), workload)
    return (
        f"{evaluations.sum() / sum(narrow):.1%}",
        len(narrow),
        len(wide),
        f"{needed.sum() / sum(peer):.1%}",
        len(peer),
    )


def main(argv=None):
    arguments = timing.parser(__doc__).parse_args(argv)
    timing.set_up(arguments)
    print(f"{'':18}{'lanes = batch / 16':>24}{'= batch':>12}{'vmapped optax':>24}")
    print(f"{'':18}" + "".join(f"{h:>12}" for h in ("useful", "calls", "calls", "useful", "calls")))
    for name, make in workloads.ALL.items():
        workload = make(int(PROBLEMS * arguments.scale), arguments.dtype)
        cells = count(workload, timing.GTOL[arguments.dtype])
        print(f"{name:18}" + "".join(f"{cell:>12}" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
