"""What bounds add to the time of an evaluation under `auto`, beside `lbfgsb`.

    python -m benchmarks.bounded_cost

Each variable's bounds cut off the lowest and the highest sixth of the batch's unbounded solutions.
Rosenbrock's solutions are all alike, so its box is [-1.5, 0.9].
"""

import functools

import numpy as np

import lbfgs_jax as lj
from benchmarks import timing, workloads


def tight_bounds(name, solutions):
    if name == "rosenbrock":
        return lj.Bounds(-1.5, 0.9)
    return lj.Bounds(*np.quantile(solutions, [1 / 6, 5 / 6], axis=0).astype(solutions.dtype))


def main(argv=None):
    arguments = timing.parser(__doc__).parse_args(argv)
    timing.set_up(arguments)
    ratios = {"auto": [], "lbfgsb": []}
    print(f"{'':18}{'method':>8}{'cost':>8}{'evaluations':>13}{'solved':>9}{'active':>8}")
    for name in workloads.ALL:
        work = workloads.build(name, arguments.scale, arguments.dtype)
        options = {"in_axes": work.in_axes, "gtol": timing.GTOL[arguments.dtype]}
        free = functools.partial(lj.minimize_batch, work.fun, work.x0, work.args, **options)
        bounds = tight_bounds(name, np.asarray(free().x))
        runs = {method: functools.partial(free, bounds=bounds, method=method) for method in ratios}
        times = timing.measure_all({"free": free, **runs}, rounds=3)
        cost = {key: run.seconds / int(run.output.nfev.sum()) for key, run in times.items()}
        for method, own in ratios.items():
            own.append(cost[method] / cost["free"])
            result = times[method].output
            shares = f"{result.success.mean():9.1%}{(result.multipliers.bounds != 0).mean():8.0%}"
            print(
                f"{name:18}{method:>8}{own[-1]:8.1f}{result.nfev.mean():13.1f}{shares}", flush=True
            )
    for method, own in ratios.items():
        print(f"{'geometric mean':18}{method:>8}{timing.geometric_mean(own):8.1f}")


if __name__ == "__main__":
    main()
