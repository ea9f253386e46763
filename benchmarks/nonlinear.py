"""Hock and Schittkowski's problems with nonlinear constraints, beside SLSQP, in float64.

    python -m benchmarks.nonlinear [NAME ...]

A run is judged here, at the point that it returns. It has solved its problem if that point is
feasible to 1e-6, and meets the KKT conditions to 1e-6 of the gradient's size or of 1.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import lbfgs_jax as lj
from benchmarks import cutest, timing

NUMBERS = [6, 7, 8, *range(10, 21), 22, 23, 26, 27, *range(29, 35), 39, 40, 42, 43, 46, 47, 56, 57]
NUMBERS += [60, 61, *range(63, 67), 68, 69, 71, 72, 73, *range(77, 82), 83, 87, 93, *range(95, 99)]
NUMBERS += [*range(100, 105), 106, 107, 108, 111, 113, 114, 116, 117]
TOLERANCE = 1e-6
CUSPS = {"HS13": 1.0}  # a minimiser without multipliers is judged by its published value


def kkt_error(x, gradient, bounds, values, jacobian, upper):
    """For `0 <= values <= upper`: the worse of the violation and the unbalanced gradient."""
    normals = np.vstack([np.eye(x.size), -np.eye(x.size), jacobian, -jacobian])
    slacks = np.concatenate([x - bounds[0], bounds[1] - x, values, upper - values])
    if not (np.isfinite(normals).all() and np.isfinite(gradient).all() and slacks.min() > -np.inf):
        return np.inf
    inward = np.vstack([normals[slacks <= TOLERANCE], np.zeros(x.size)]).T
    inward = inward / np.maximum(np.abs(inward).max(axis=0), 1e-300)
    weights = scipy.optimize.nnls(inward, gradient, maxiter=1000)[0]
    left = np.abs(inward @ weights - gradient).max() / max(np.abs(gradient).max(), 1)
    return max(left, -slacks.min())


def load(name):
    """The problem, with `curves` as one vector between 0 and `upper`; and all its derivatives."""
    problem = cutest.load(name, is_linear=False)
    counts = [part.size for part in jax.eval_shape(problem.curves, problem.start)]
    upper, curves = np.repeat([0, np.inf], counts), lambda x: jnp.concatenate(problem.curves(x))
    open_side = np.full(problem.start.size, np.inf)

    @jax.jit
    def evaluate(x):
        return *jax.value_and_grad(problem.objective)(x), curves(x), jax.jacfwd(curves)(x)

    complete = problem._replace(curves=curves, bounds=problem.bounds or (-open_side, open_side))
    return complete, upper, lambda x: [np.array(part) for part in evaluate(x)]


def run_slsqp(start, bounds, upper, evaluate, ftol=1e-12, maxiter=1000):
    last = {}

    def part(place, rows=Ellipsis):
        def read(x):
            if last.get("x") != x.tobytes():
                last.update(x=x.tobytes(), parts=evaluate(x))
            return last["parts"][place][rows]

        return read

    kinds = {"eq": upper == 0, "ineq": upper > 0}
    constraints = [
        {"type": kind, "fun": part(2, rows), "jac": part(3, rows)}
        for kind, rows in kinds.items()
        if rows.any()
    ]
    options = dict(
        bounds=scipy.optimize.Bounds(*bounds), options={"ftol": ftol, "maxiter": maxiter}
    )
    return scipy.optimize.minimize(
        part(0), start, jac=part(1), method="SLSQP", constraints=constraints, **options
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[f"HS{number}" for number in NUMBERS])
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name in parser.parse_args().names:
        problem, upper, evaluate = load(name)
        limits = dict(bounds=lj.Bounds(*problem.bounds))
        limits["constraints"] = lj.NonlinearConstraint(problem.curves, 0, upper)
        ours = lj.minimize(problem.objective, problem.start, **limits)
        line, row = f"{name:9}", []
        for result in (ours, run_slsqp(problem.start, problem.bounds, upper, evaluate)):
            x = np.array(result.x)
            value, gradient, *curves = evaluate(x)
            error = kkt_error(x, gradient, problem.bounds, *curves, upper)
            if name in CUSPS:
                error = min(error, max(abs(value - CUSPS[name]), -curves[0].min()))
            row.append((error <= TOLERANCE, bool(result.success), int(result.nfev)))
            line += f"{value:18.9g}{error:9.0e}{int(result.nfev):6}{' +'[row[-1][1]]:>2}"
        print(line, flush=True)
        rows.append(row)
        jax.clear_caches()
    solved, claimed, counts = np.array(rows).T
    both = solved.all(axis=0)
    for side, label in enumerate(("sqp", "SLSQP")):
        print(
            f"{label}: {solved[side].sum()} of {len(rows)} solved, "
            f"{np.sum(claimed[side] > solved[side])} false successes, "
            f"{timing.geometric_mean(counts[side][both]):.1f} evaluations where both solve"
        )


if __name__ == "__main__":
    main()
