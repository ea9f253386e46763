"""Linear constraints: evaluations beside SLSQP and the thesis, and the time for a batch.

    python -m benchmarks.linear [cutest] [thesis] [alpha] [portfolios]

Everything is in float64. A run is judged here, at the point that it returns: it has solved its
problem if that point is feasible and meets the KKT conditions to 1e-6.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import lbfgs_jax as lj
from benchmarks import linear_problems, timing
from benchmarks.cutest import Problem, Rows
from examples import portfolios

GTOL = 1e-6
BUDGET = 6000
_ACTIVE = 1e-8  # a constraint this near its limit may take a multiplier; this far beyond, it fails
# SLSQP has no test of the gradient. Its `ftol` must be this small for it to come near GTOL.
_SLSQP_OPTIONS = {"ftol": 1e-14, "maxiter": BUDGET}
_DIGITS = 1e-4
_SHAPE = 17, 16  # the most rows and the most variables of any problem


class Run(NamedTuple):
    x: np.ndarray
    nfev: int
    values: np.ndarray  # at the iterate, after each evaluation


def kkt_error(problem: Problem, x: np.ndarray, gradient: np.ndarray) -> float:
    """The largest entry of the gradient that the active constraints cannot balance."""
    unlimited = np.full(x.size, np.inf)
    blocks = [Rows(np.eye(x.size), *(problem.bounds or (-unlimited, unlimited))), problem.rows]
    matrix, lower, upper = map(np.concatenate, zip(*filter(None, blocks)))
    slacks = np.concatenate([matrix @ x - lower, upper - matrix @ x])
    if not slacks.min() >= -_ACTIVE:
        return np.inf
    inward = np.vstack([np.vstack([matrix, -matrix])[slacks <= _ACTIVE], np.zeros(x.size)]).T
    weights = scipy.optimize.lsq_linear(inward, gradient, (0, np.inf), "bvls", tol=1e-15).x
    return float(np.abs(inward @ weights - gradient).max())


def _pad(array: np.ndarray, shape: tuple[int, ...], fill: float = 0.0) -> np.ndarray:
    padding = [(0, want - have) for want, have in zip(shape, array.shape)]
    return np.pad(array, padding, constant_values=fill)


def run_ours(problem: Problem, evaluate: Callable[..., Any], method: Any, **options: Any) -> Run:
    """Solve by ask and tell, in a common shape so that the problems share their compilations.

    The added variables are ignored and the added rows are zero, which changes only the rounding.
    """
    size, (height, width) = problem.start.size, _SHAPE
    limits = lambda lower, upper, n: (_pad(lower, (n,), -np.inf), _pad(upper, (n,), np.inf))
    bounds = lj.Bounds(*limits(*(problem.bounds or np.zeros((2, 0))), width))
    rows = problem.rows
    constraints = rows and lj.LinearConstraint(
        _pad(rows.matrix, _SHAPE), *limits(*rows[1:], height)
    )
    solver = lj.Solver(
        method, bounds=bounds, constraints=constraints, max_evaluations=BUDGET, **options
    )
    state, values = solver.init(_pad(problem.start, (width,))), []
    while not solver.done(state):
        value, gradient = evaluate(np.asarray(solver.ask(state))[:size])
        state = solver.tell(state, value, _pad(np.asarray(gradient), (width,)))
        values.append(float(solver.result(state).fun))
    return Run(np.asarray(solver.result(state).x)[:size], len(values), np.array(values))


def run_slsqp(problem: Problem, evaluate: Callable[..., Any], **options: Any) -> Any:
    """SciPy's result, with the rows in SLSQP's own form, which is its fastest."""
    matrix, lower, upper = problem.rows
    is_equality = lower == upper
    below, above = ~is_equality & np.isfinite(lower), ~is_equality & np.isfinite(upper)
    kinds = {
        "eq": (matrix[is_equality], lower[is_equality]),
        "ineq": (np.vstack([matrix[below], -matrix[above]]), np.r_[lower[below], -upper[above]]),
    }
    constraints = [
        {"type": kind, "fun": lambda x, A=A, b=b: A @ x - b, "jac": lambda x, A=A: A}
        for kind, (A, b) in kinds.items()
        if len(b)
    ]
    return scipy.optimize.minimize(
        lambda x: tuple(map(np.array, evaluate(x))),
        problem.start,
        jac=True,
        method="SLSQP",
        bounds=problem.bounds and scipy.optimize.Bounds(*problem.bounds),
        constraints=constraints,
        options={**_SLSQP_OPTIONS, **options},
    )


def run_slsqp_to_gtol(problem: Problem, evaluate: Callable[..., Any]) -> Run:
    """SLSQP at its best: cut off at the first point evaluated that meets the KKT conditions."""
    points, values = [], []

    def record(x: np.ndarray) -> Any:
        value, gradient = evaluate(x)
        points.append((x.copy(), np.array(gradient)))
        values.append(float(value))
        return value, gradient

    result = run_slsqp(problem, record)
    for count, (x, gradient) in enumerate(points, 1):
        if kkt_error(problem, x, gradient) <= GTOL:
            return Run(x, count, np.array(values[:count]))
    return Run(result.x, result.nfev, np.array(values))


def compare_on_cutest() -> None:
    runners = {
        "auto": functools.partial(run_ours, method="auto", gtol=GTOL),
        "conjugate_directions": functools.partial(
            run_ours, method="conjugate_directions", gtol=GTOL
        ),
        "SLSQP": run_slsqp,
        "SLSQP, cut off": run_slsqp_to_gtol,
        "SLSQP, default ftol": functools.partial(run_slsqp, ftol=1e-6),
    }
    print("Evaluations (KKT error); * marks a problem that is not solved")
    print(f"{'':8}" + "".join(f"{label:>22}" for label in runners))
    solved, evaluations = [], []
    for name in linear_problems.CUTEST:
        problem = linear_problems.load(name)
        evaluate = jax.jit(jax.value_and_grad(problem.objective))
        results = [run(problem, evaluate) for run in runners.values()]
        errors = [kkt_error(problem, np.array(r.x), np.array(evaluate(r.x)[1])) for r in results]
        solved.append([error <= GTOL for error in errors])
        evaluations.append([int(result.nfev) for result in results])
        cells = (f"{n} ({e:.0e}){' *'[e > GTOL]}" for n, e in zip(evaluations[-1], errors))
        print(f"{name:8}" + "".join(f"{cell:>22}" for cell in cells), flush=True)
    for label, table in [("solved", solved), ("in all", evaluations)]:
        print(f"{label:8}" + "".join(f"{total:>22}" for total in np.sum(table, axis=0)))
    for column, label in list(enumerate(runners))[1:]:
        both = np.array(solved)[:, [0, column]].all(axis=1)
        ours, theirs = np.array(evaluations)[both][:, [0, column]].T
        ratio = timing.geometric_mean(ours / theirs)
        print(f"auto over {label}, geometric mean where both solve: {ratio:.2f}")


def as_printed(problem: Problem, optimum: float, alpha: float) -> lj.ConjugateDirections:
    """With Mukai's step from within 10% of the optimum, or of the way to it if that is zero."""
    distance = abs(optimum) or abs(float(problem.objective(problem.start)))
    return lj.ConjugateDirections(alpha=alpha, mukai=optimum + 0.1 * distance)


def compare_with_thesis() -> None:
    print("Evaluations until the value is as near the true optimum as the thesis's own final one,")
    print("or within 1e-4 of it; else the value reached")
    labels = "thesis: values", "gradients", "as printed", "default", "sqp"
    print(f"{'':14}" + "".join(f"{label:>16}" for label in labels))
    for number, entry in linear_problems.THESIS.items():
        problem = linear_problems.load_from_thesis(number)
        evaluate = jax.jit(jax.value_and_grad(problem.objective))
        allowed = max(abs(entry.final - entry.optimum), _DIGITS * max(1, abs(entry.optimum)))
        cells = [entry.evaluations, entry.iterations]
        # The level at which Mukai's step begins is an option. Shifted to zero, it compiles once.
        level = as_printed(problem, entry.optimum, entry.alpha).mukai
        printed = lj.ConjugateDirections(alpha=entry.alpha, mukai=0.0)
        shifted = lambda x, evaluate=evaluate, level=level: (evaluate(x)[0] - level, evaluate(x)[1])
        runs = [run_ours(problem, shifted, printed).values + level]
        runs += [run_ours(problem, evaluate, m).values for m in ("conjugate_directions", "sqp")]
        for values in runs:
            is_near = np.abs(values - entry.optimum) <= allowed
            cells.append(is_near.argmax() + 1 if is_near[-1] else f"f = {values[-1]:.6g}")
        print(f"{number:<3}{entry.name:11}" + "".join(f"{cell:>16}" for cell in cells), flush=True)


def vary_alpha() -> None:
    """Table 6-16 of the thesis, on its problem 17."""
    table = {0.1: 31, 0.25: 18, 0.5: 28, 0.75: 29, 1.0: 17, 1.5: 38, 2.0: 19, 2.5: 19}
    problem, optimum = linear_problems.load_from_thesis(17), linear_problems.THESIS[17].optimum
    evaluate = jax.jit(jax.value_and_grad(problem.objective))
    for alpha, printed in table.items():
        values = run_ours(problem, evaluate, as_printed(problem, optimum, alpha)).values
        count = np.argmax(values <= -32.3486) + 1 if values[-1] <= -32.3486 else None
        print(
            f"alpha {alpha}: {count} evaluations to -32.3486; the thesis has {printed}", flush=True
        )


def _loss_in_numpy(returns: np.ndarray, aversion: float) -> Callable[..., Any]:
    """`portfolios.loss` and its gradient by hand, which SciPy calls faster than a jitted one."""

    def evaluate(weights: np.ndarray) -> tuple[float, np.ndarray]:
        terms = np.exp(-aversion * (returns @ weights))
        total = terms.sum()
        return np.log(total / terms.size) / aversion, terms @ returns / -total

    return evaluate


def _timed(function: Callable[[], Any], repeats: int) -> tuple[Any, float, float]:
    """The function's result, and its best wall and CPU times."""
    times = []
    for _ in range(repeats):
        start = np.array([time.perf_counter(), time.process_time()])
        result = function()
        times.append([time.perf_counter(), time.process_time()] - start)
    return result, *np.min(times, axis=0)


def time_portfolios(count: int = 1024) -> None:
    markets, size = portfolios.draw_markets(count), portfolios.ASSETS
    caps = np.full(portfolios.SECTORS, portfolios.SECTOR_CAP)
    matrix = np.vstack([np.ones(size), portfolios.SECTOR_ROWS])
    rows = Rows(matrix, np.r_[1, -np.inf * caps], np.r_[1, caps])
    bounds = np.zeros(size), np.full(size, portfolios.ASSET_CAP)
    problem = Problem("portfolio", portfolios.loss, np.full(size, 1 / size), bounds, rows)
    losses = [_loss_in_numpy(*market) for market in zip(*markets)]

    def ours() -> Any:
        result = jax.device_get(portfolios.choose(*markets, gtol=GTOL))
        return result.x, result.nfev

    def loop(**options: Any) -> Any:
        results = [run_slsqp(problem, loss, **options) for loss in losses]
        return [result.x for result in results], [result.nfev for result in results]

    print(f"{count} portfolios; the first call, with compilation, takes {_timed(ours, 1)[1]:.1f} s")
    print(f"{'':26}{'seconds':>9}{'CPU seconds':>13}{'solved':>8}{'mean evaluations':>18}")
    for label, function, repeats in [
        ("minimize_batch", ours, 7),
        ("SLSQP loop", loop, 2),
        ("SLSQP loop, default ftol", lambda: loop(ftol=1e-6), 2),
    ]:
        (points, evaluations), wall, cpu = _timed(function, repeats)
        solved = sum(kkt_error(problem, x, loss(x)[1]) <= GTOL for x, loss in zip(points, losses))
        print(f"{label:26}{wall:9.3f}{cpu:13.3f}{solved:8}{np.mean(evaluations):18.1f}", flush=True)


def main() -> None:
    parts = {
        "cutest": compare_on_cutest,
        "thesis": compare_with_thesis,
        "alpha": vary_alpha,
        "portfolios": time_portfolios,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    for name in chosen:
        parts[name]()
        print()


if __name__ == "__main__":
    main()
