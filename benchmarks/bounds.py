"""Bounded problems: evaluations on 17 CUTEst problems, and time on 4096 peak fits.

    python -m benchmarks.bounds
    python -m benchmarks.bounds --only cutest

Runs are in float64 at memory 10. One counts as solved if the point it returns is within the
bounds and its projected gradient, computed here, is at most 1e-6 after at most 6000 evaluations.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import lbfgs_jax as lj
from benchmarks import cutest, timing, workloads

GTOL = 1e-6
BUDGET = 6000
# Height, centre, log width and offset. These cut into the true ranges, so most fits end on a bound.
PEAK_LOWER, PEAK_UPPER = np.array([0.0, -0.8, -0.6, 0.0]), np.array([2.5, 0.8, 1.0, 1.0])
_CUTEST = """
    TORSION1 TORSION3 TORSIONA OBSTCLAE OBSTCLBL EXPLIN HATFLDA HATFLDB HS1 HS3 HS4 HS25 HS38 HS45
    HS110 NCVXBQP1 CVXBQP1
"""


def is_solved(x: Any, gradient: Any, lower: Any, upper: Any) -> np.ndarray:
    """Whether each point, along the last axis, is feasible and stationary."""
    x, gradient = np.asarray(x), np.asarray(gradient)
    stationary = np.abs(np.clip(gradient, x - upper, x - lower)) <= GTOL
    return np.all(stationary & (lower <= x) & (x <= upper), axis=-1)


def run_scipy(evaluate: Callable[..., Any], start: Any, lower: Any, upper: Any) -> Any:
    # Without `ftol=0` SciPy would stop early, and count as having failed.
    return scipy.optimize.minimize(
        lambda x: tuple(map(np.asarray, evaluate(x))),
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(lower, upper),
        options={"gtol": GTOL, "ftol": 0, "maxfun": BUDGET, "maxiter": BUDGET},
    )


def compare_on_cutest() -> None:
    print("| problem | n | ours | SciPy | our value | SciPy's value |\n|---|---|---|---|---|---|")
    counts, solved = [], []
    for name in _CUTEST.split():
        problem = cutest.load(name)
        evaluate = jax.jit(jax.value_and_grad(problem.objective))
        ours = lj.minimize(
            problem.objective,
            problem.start,
            method="lbfgsb",
            bounds=lj.Bounds(*problem.bounds),
            gtol=GTOL,
            max_evaluations=BUDGET,
        )
        runs = ours, run_scipy(evaluate, problem.start, *problem.bounds)
        counts.append([int(run.nfev) for run in runs])
        solved.append([is_solved(run.x, evaluate(run.x)[1], *problem.bounds) for run in runs])
        cells = [f"{count}" if ok else f"({count})" for count, ok in zip(counts[-1], solved[-1])]
        cells += [f"{float(run.fun):.8g}" for run in runs]
        print(f"| {name} | {problem.start.size} | {' | '.join(cells)} |", flush=True)
    both = np.array(counts)[np.all(solved, axis=1)]
    ratio = np.exp(np.mean(np.log(both[:, 0] / both[:, 1])))
    ours, theirs = np.sum(solved, axis=0)
    print(f"\nSolved: ours {ours}, SciPy {theirs}, of {len(solved)}. Brackets mark a failed run.")
    print(f"Our evaluations over SciPy's, geometric mean where both solve: {ratio:.3f}\n")


def compare_on_peaks(batch: int, sample: int) -> None:
    """Time the batch. SciPy's loop runs on the first `sample` fits, and its time is scaled up."""
    import jaxopt

    fun, starts, (signals,), _ = workloads.peaks(batch)
    limits = PEAK_LOWER, PEAK_UPPER
    starts = np.clip(starts, *limits)
    evaluate = jax.jit(jax.value_and_grad(fun))
    peer = jaxopt.LBFGSB(fun, tol=GTOL, maxiter=500, history_size=10, implicit_diff=False)
    vmapped = jax.jit(jax.vmap(lambda start, signal: peer.run(start, limits, signal).params))

    def ours() -> Any:
        options = {"bounds": lj.Bounds(*limits), "gtol": GTOL}
        return lj.minimize_batch(fun, starts, (signals,), **options).x

    def scipy_loop() -> Any:
        fits = zip(starts[:sample], signals[:sample])
        return [run_scipy(lambda p, y=y: evaluate(p, y), x0, *limits).x for x0, y in fits]

    print("| solver | seconds | first call | over ours | solved | on a bound |")
    print("|---|---|---|---|---|---|")
    our_seconds = None
    solvers = {
        "minimize_batch": ours,
        "vmapped jaxopt.LBFGSB": functools.partial(vmapped, starts, signals),
        "SciPy loop": scipy_loop,
    }
    for name, (seconds, compiling, x) in timing.measure_all(solvers).items():
        x, first = np.asarray(x), seconds + compiling
        seconds *= batch / len(x)
        our_seconds = our_seconds or seconds
        solved = is_solved(x, jax.vmap(evaluate)(x, signals[: len(x)])[1], *limits).mean()
        on_bound = np.any((x == PEAK_LOWER) | (x == PEAK_UPPER), axis=1).mean()
        print(
            f"| {name} | {seconds:.3f} | {first:.1f} | {seconds / our_seconds:.1f} "
            f"| {solved:.1%} | {on_bound:.0%} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", choices=["cutest", "peaks"], help="run one of the two parts")
    parser.add_argument("--batch", type=int, default=4096, help="the number of peak fits")
    parser.add_argument("--sample", type=int, default=256, help="how many of them SciPy runs")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.only != "peaks":
        compare_on_cutest()
    if arguments.only != "cutest":
        compare_on_peaks(arguments.batch, arguments.sample)


if __name__ == "__main__":
    main()
