"""Least squares in thousands of variables, beside SciPy with the sparsity or an operator.

    python -m benchmarks.large_fits

All run at default options. "Descent" is ours with the `gtol` that SciPy's answer meets, which
leaves out the test of success. "Quasi-Newton" is what `auto` picks for the same sum in `minimize`.
"""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import lbfgs_jax as lj
from benchmarks import large_fit_problems, timing

PROBLEMS = {
    "sensors": (large_fit_problems.sensors, 3000),
    "deblurring": (large_fit_problems.deblurring, 128),
    "bundle": (large_fit_problems.bundle, 2000),
}


def compare(problem):
    x0, options = problem.x0, {"bounds": problem.bounds}
    ours = functools.partial(lj.least_squares, problem.by_jax, x0, **options)
    peer = lambda: scipy.optimize.least_squares(
        problem.residuals, x0, args=(np,), **problem.for_scipy
    )
    cost = lambda x: jnp.sum(problem.by_jax(x) ** 2) / 2
    runs = {
        "ours": ours,
        "descent": functools.partial(ours, gtol=peer().optimality),
        "quasi-Newton": lambda: lj.minimize(cost, x0, **options),
        "SciPy": lambda: dict(peer()),
    }
    times = timing.measure_all(runs, rounds=2)
    least = times["ours"].output.fun
    for name, (seconds, _, end) in times.items():
        value, *counts = (end["cost"], end["nfev"], 0) if name == "SciPy" else _summary(end)
        figures = f"{seconds:8.2f}{seconds / times['ours'].seconds:11.2f}"
        print(f"  {name:22}{figures}{counts[0]:13}{counts[1]:10}{value / least - 1:13.0e}")


def _summary(result):
    return result.fun, int(result.nfev), int(result.nhev)


def main(argv=None):
    parser = timing.parser(__doc__)
    parser.add_argument("--only", nargs="*", choices=PROBLEMS, default=PROBLEMS)
    arguments = parser.parse_args(argv)
    timing.set_up(arguments)
    for name in arguments.only:
        make, size = PROBLEMS[name]
        problem = make(int(size * arguments.scale), arguments.dtype)
        heads = f"{'s':>8}{'over ours':>11}{'evaluations':>13}{'products':>10}{'value above':>13}"
        print(f"{f'{name}, {problem.x0.size}':24}{heads}", flush=True)
        compare(problem)


if __name__ == "__main__":
    main()
