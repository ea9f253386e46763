"""Batch speed beside optax and Optimistix, each under `vmap`, `lax.map` and `lax.map` by 64."""

import functools
import json
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import lbfgs_jax as lj
from benchmarks import peers, timing, workloads

SAMPLE = 64  # problems given to the solvers that are shown only for context


def share_solved(workload, x, gtol):
    """Checked outside the solver, with a little room for another order of summation."""
    gradients = jax.vmap(jax.grad(workload.fun), workload.in_axes)(x, *workload.args)
    return float(np.mean(np.abs(gradients).max(axis=1) <= 1.01 * gtol))


def contenders(workload, gtol):
    """We run at default options, with the test of success. The peers stop at `gtol`."""
    fun, x0, args, axes = workload.fun, workload.x0, workload.args, workload.in_axes
    for method in ("auto", "lbfgs"):
        yield (
            method,
            lambda m=method: lj.minimize_batch(fun, x0, args, in_axes=axes, method=m).x,
        )
    ours = peers.by_vmap(lambda x0, *args: lj.minimize(fun, x0, args).x, axes)
    yield "jit(vmap)", lambda: ours(x0, *args)
    for name, make in (("optax", peers.optax_lbfgs), ("optimistix", peers.optimistix_lbfgs)):
        for way, drive in peers.DRIVERS.items():
            solve = drive(make(fun, gtol), axes)
            yield f"{name} {way}", lambda solve=solve: solve(x0, *args)


def context(workload, gtol):
    """A SciPy loop and JAXopt, on a sample."""
    sample = workload.head(SAMPLE)
    evaluate = jax.jit(jax.value_and_grad(workload.fun))

    def scipy_loop():
        solutions = []
        for index, x0 in enumerate(np.asarray(sample.x0)):
            args = [
                a if axis is None else a[index] for a, axis in zip(sample.args, sample.arg_axes)
            ]
            fun = lambda x, args=args: jax.tree.map(np.float64, evaluate(x, *args))
            options = {"gtol": gtol, "ftol": 0, "maxcor": peers.MEMORY}
            solutions.append(
                optimize.minimize(fun, x0, jac=True, method="L-BFGS-B", options=options).x
            )
        return np.stack(solutions)

    jaxopt = peers.by_vmap(peers.jaxopt_lbfgs(workload.fun, gtol), workload.in_axes)
    runs = {"scipy loop": scipy_loop, "jaxopt vmap": lambda: jaxopt(sample.x0, *sample.args)}
    for name, timed in timing.measure_all(runs, rounds=2).items():
        whole = timed.seconds * len(workload.x0) / len(sample.x0)
        yield (
            f"{name}, sampled",
            timed._replace(seconds=whole),
            share_solved(sample, timed.output, gtol),
        )


def floor_seconds(workload, evaluations):
    """The time of as many bare evaluations on one device, by the fastest of the three drivers."""
    repeats = 16

    def evaluate(x0, *args):
        def step(_, carry):
            value, grad = jax.value_and_grad(workload.fun)(carry[0], *args)
            return carry[0] - 1e-9 * grad, carry[1] + value  # chained, so none is optimised away

        return jax.lax.fori_loop(0, repeats, step, (x0, jnp.zeros((), x0.dtype)))

    runs = {
        way: functools.partial(drive(evaluate, workload.in_axes), workload.x0, *workload.args)
        for way, drive in peers.DRIVERS.items()
    }
    runs = timing.measure_all(runs, rounds=2).values()
    return min(run.seconds for run in runs) * evaluations / repeats


def run_workload(name, arguments):
    workload = workloads.build(name, arguments.scale, arguments.dtype)
    gtol = timing.GTOL[arguments.dtype]
    print(f"\n{name}: {workload.x0.shape[0]} problems of {workload.x0.shape[1]} variables")
    print(f"{'':22}{'seconds':>10}{'compile':>9}{'solved':>9}")
    rows = {}

    def report(label, timed, solved):
        rows[label] = {"seconds": timed.seconds, "compile": timed.compile_seconds, "solved": solved}
        print(
            f"{label:22}{timed.seconds:10.4f}{timed.compile_seconds:9.2f}{solved:9.2%}", flush=True
        )

    jax.clear_caches()
    for label, timed in timing.measure_all(dict(contenders(workload, gtol))).items():
        report(label, timed, share_solved(workload, timed.output, gtol))
    if arguments.context:
        for row in context(workload, gtol):
            report(*row)
    result = lj.minimize_batch(*workload[:3], in_axes=workload.in_axes)
    floor = floor_seconds(workload, float(np.mean(result.nfev)))
    print(
        f"{'floor':22}{floor:10.4f}   evaluations: "
        f"mean {result.nfev.mean():.1f}, most {result.nfev.max()}"
    )
    return {**rows, "floor": {"seconds": floor}}


def ratios(rows):
    seconds = {label: row["seconds"] for label, row in rows.items()}
    of_peers = {label: time for label, time in seconds.items() if label.startswith("opt")}
    best = min(of_peers.values(), default=np.nan)
    vmapped = min(
        (of_peers[label] for label in of_peers if label.endswith(" vmap")), default=np.nan
    )
    optax_compile = rows.get("optax vmap", {"compile": np.nan})["compile"]
    return {
        "best peer / auto": best / seconds["auto"],
        "vmapped peer / auto": vmapped / seconds["auto"],
        "vmapped peer / jit(vmap)": vmapped / seconds["jit(vmap)"],
        "best peer / lbfgs": best / seconds["lbfgs"],
        "compile: optax vmap / auto": optax_compile / rows["auto"]["compile"],
        "auto / floor": seconds["auto"] / seconds["floor"],
    }


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(results))
    for shift, peer in ((-0.2, "best peer"), (0.2, "vmapped peer")):
        heights = [ratios(rows)[f"{peer} / auto"] for rows in results.values()]
        axes.bar_label(
            axes.bar(places + shift, heights, 0.4, label=f"against the {peer}"), fmt="%.1f"
        )
    axes.set_xticks(places, [name.replace("_", "\n") for name in results])
    axes.set(yscale="log", ylabel="times faster", title=f"minimize_batch, JAX {jax.__version__}")
    axes.set_ylim(0.5, 2 * axes.get_ylim()[1])
    axes.legend(ncols=2)
    figure.savefig(path, dpi=110)


def main(argv=None):
    options = timing.parser(__doc__)
    options.add_argument(
        "workloads",
        nargs="*",
        default=list(workloads.STANDARD),
        help=f"'all', or some of: {', '.join(workloads.ALL)}",
    )
    options.add_argument("--context", action="store_true", help="add a SciPy loop and JAXopt")
    options.add_argument("--chart", type=pathlib.Path, help="save a chart here")
    options.add_argument("--json", type=pathlib.Path, help="save the timings here")
    arguments = options.parse_args(argv)
    timing.set_up(arguments)
    names = list(workloads.ALL) if arguments.workloads == ["all"] else arguments.workloads
    results = {name: run_workload(name, arguments) for name in names}

    for group in (workloads.STANDARD, workloads.OTHERS):
        table = {name: ratios(rows) for name, rows in results.items() if name in group}
        if table:
            print(f"\n{'':28}" + "".join(f"{name:>18}" for name in (*table, "geometric mean")))
        for label in next(iter(table.values()), ()):
            values = [column[label] for column in table.values()]
            print(
                f"{label:28}"
                + "".join(f"{v:18.2f}" for v in (*values, timing.geometric_mean(values)))
            )
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=1))
    if arguments.chart:
        draw(results, arguments.chart)


if __name__ == "__main__":
    main()
