"""Launches and waits on a GPU, counted without one, beside vmapped optax.

    pip install ".[gpu-counts]"
    JAX_PLATFORMS=cpu python -m benchmarks.gpu [PART ...] --dtype float32

XLA compiles each program for an H100, and the CPU runs it to count the passes of its loops. A wait
is what the host must hear: a test of a loop's condition, or the choice of a branch that holds a
loop. These are counts, not times.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import lbfgs_jax as lj
from benchmarks import fits, nonlinear_batches, peers, timing, workloads
from benchmarks.gpu import compiler

DEFAULT_GTOL = {"float32": 1e-5, "float64": 1e-8}
BOX = {"bounds": (-1.5, 0.9)}
ROWS = {**BOX, "constraints": lj.LinearConstraint(np.ones(16), -np.inf, 3.0)}
UNCONSTRAINED = "auto lbfgs bfgs ssbroyden corrected projective invariant lsr1 sr1".split()
METHODS = {
    **{name: {"method": name} for name in UNCONSTRAINED},
    "auto, bounded": BOX,
    "lbfgsb": {"method": "lbfgsb", **BOX},
    "sqp": {"method": "sqp", **ROWS},
    "conjugate_directions": {"method": "conjugate_directions", **ROWS},
}


def ours(work, **options):
    return lambda x0, *args: lj.minimize_batch(work.fun, x0, args, in_axes=work.in_axes, **options)


def show(label, counts, ticks=None):
    totals = counts.launches, counts.waits, counts.branches
    cells = [f"{total:10}" for total in totals]
    cells += [f"{total / ticks:8.1f}" if ticks else " " * 8 for total in totals[:2]]
    estimates = counts.flops / 1e6, counts.temporary_bytes / 2**20, counts.compile_seconds
    print(f"{label:36}", *cells, *(f"{figure:10.1f}" for figure in estimates), flush=True)


def show_ours(label, work, **options):
    counts = compiler.count(ours(work, **options), work.x0, *work.args)
    share = counts.outputs.success.mean()
    show(label + f" ({share:.1%} solved)" * bool(share < 1), counts, int(counts.outputs.nfev.max()))
    return counts


def batches(arguments):
    """At the benchmarks' `gtol`; then ours by default, and optax at the `gtol` of that default."""
    usual, default = timing.GTOL[arguments.dtype], DEFAULT_GTOL[arguments.dtype]
    ratios = {"gtol": [], "default": []}
    for name in workloads.ALL:
        work = workloads.build(name, arguments.scale, arguments.dtype)
        for label, gtol in (("gtol", usual), ("default", None)):
            counts = show_ours(f"{name}, {label}: ours", work, gtol=gtol)
            # Where the dtype cannot reach the default, optax would run on for 2000 iterations.
            limit = {} if gtol else {"most_iterations": int(counts.outputs.nit.max())}
            peer = jax.vmap(peers.optax_lbfgs(work.fun, gtol or default, **limit), work.in_axes)
            theirs = compiler.count(peer, work.x0, *work.args)
            show(f"{name}, {label}: optax", theirs)
            ratios[label].append((theirs.launches / counts.launches, theirs.waits / counts.waits))
    for label, rows in ratios.items():
        for kind, column in zip(("launches", "waits"), zip(*rows)):
            mean = timing.geometric_mean(column)
            print(f"optax's {kind} over ours, {label}: mean {mean:.1f}, least {min(column):.1f}")


def ticks(arguments):
    """With a `gtol`, so that only the descent counts."""
    work = workloads.build("rosenbrock", arguments.scale, arguments.dtype)
    for label, options in METHODS.items():
        show_ours(f"rosenbrock: {label}", work, gtol=timing.GTOL[arguments.dtype], **options)


def gradient(arguments):
    """Of a function of the logistic batch's solutions, by each problem's penalty."""
    work = workloads.build("logistic", arguments.scale, arguments.dtype)
    solve = lambda penalties, x0, *args: lj.minimize_batch(work.fun, x0, (*args, penalties)).x
    inputs = jnp.full(len(work.x0), 1e-3, arguments.dtype), work.x0, *work.args
    show("logistic: solve", compiler.count(solve, *inputs))
    differentiate = jax.grad(lambda *inputs: jnp.sum(solve(*inputs) ** 2))
    show("logistic: solve and gradient", compiler.count(differentiate, *inputs))


def curves(arguments):
    work = fits.peaks(int(16384 * arguments.scale), arguments.dtype)
    fit = functools.partial(lj.least_squares_batch, work.residuals)
    descend = functools.partial(lj.minimize_batch, work.cost)
    with_errors = lambda *bounds: functools.partial(fit, bounds=bounds, covariance=True)
    for label, solve in {
        "least squares": fit,
        "errors, loose bounds": with_errors(-1, 5),
        "errors, tight bounds": with_errors(-0.2, 2.5),
        "minimize_batch": descend,
        "minimize_batch, gtol": functools.partial(descend, gtol=timing.GTOL[arguments.dtype]),
    }.items():
        counts = compiler.count(solve, work.x0, work.y)
        show(f"peaks: {label}", counts, int(counts.outputs.nfev.max()))


def nonlinear(arguments):
    for name, build in nonlinear_batches.BATCHES.items():
        solve, *data = build(int(1024 * arguments.scale))[0]
        counts = compiler.count(solve, *(array.astype(arguments.dtype) for array in data))
        label = f"{name} ({counts.outputs.success.mean():.1%} solved)"
        show(label, counts, int(counts.outputs.nfev.max()))


def main(argv=None):
    parts = {part.__name__: part for part in (batches, ticks, gradient, curves, nonlinear)}
    parser = timing.parser(__doc__)
    parser.add_argument("parts", nargs="*", choices=parts)
    arguments = parser.parse_args(argv)
    timing.set_up(arguments)
    print(f"{'':36}{'in all':>33}{'a tick':>18}{'XLA estimates':>22}")
    heads = "launches:10 waits:10 branches:10 launches:8 waits:8 Mflop:10 MiB:10 compile,s:10"
    print(f"{'':36}", *(f"{h.split(':')[0]:>{h.split(':')[1]}}" for h in heads.split()))
    for name in arguments.parts or parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
