"""Each method's batch time per evaluation, over that of `lbfgs`."""

import functools

import lbfgs_jax as lj
from benchmarks import timing, workloads

METHODS = """
    lbfgs bfgs ssbroyden corrected projective invariant sr1 lsr1 lbfgsb sqp conjugate_directions
""".split()


def main(argv=None):
    options = timing.parser(__doc__)
    options.add_argument("--methods", nargs="+", default=METHODS[1:], choices=METHODS)
    arguments = options.parse_args(argv)
    timing.set_up(arguments)
    methods = ["lbfgs", *arguments.methods]
    print(f"{'':22}{'µs each':>9}{'over lbfgs':>12}{'evaluations':>13}{'solved':>9}")
    for name in workloads.STANDARD:
        workload, costs = workloads.build(name, arguments.scale, arguments.dtype), {}
        print(name)
        solve = functools.partial(
            lj.minimize_batch, *workload[:3], gtol=timing.GTOL[arguments.dtype]
        )
        runs = {method: functools.partial(solve, method=method) for method in methods}
        # A slow method gets one run a round, and a few rounds may all fall in a busy spell.
        for method, timed in timing.measure_all(runs, rounds=10, budget=6.0).items():
            result = timed.output
            costs[method] = timed.seconds / int(result.nfev.sum())
            print(
                f"  {method:20}{costs[method] * 1e6:9.2f}{costs[method] / costs['lbfgs']:12.2f}"
                f"{result.nfev.mean():13.1f}{result.success.mean():9.1%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
