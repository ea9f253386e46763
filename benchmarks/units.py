"""Ordinary fits in random units, with default options, beside SciPy.

    python -m benchmarks.units

A fit is solved if each variable is within 1e-2 (float32) or 1e-4 (float64) of the solution, in its
natural unit. A success anywhere else is false. SciPy runs L-BFGS-B, or SLSQP with rows, in float64
on the same values and gradients.
"""

import argparse
import itertools
import warnings

import jax
import numpy as np
import scipy.optimize

import lbfgs_jax as lj
from benchmarks import ordinary_fits


def by_us(fit, weights, lengths, dtype):
    result = lj.minimize_batch(**ordinary_fits.in_units(fit, weights, lengths, dtype))
    return np.asarray(result.x), np.asarray(result.success), np.asarray(result.nfev)


def by_scipy(fit, weights, lengths, dtype):
    calls = [ordinary_fits.in_units(fit, *units, dtype) for units in zip(weights, lengths)]
    evaluate = jax.jit(jax.value_and_grad(calls[0]["fun"]))

    def solve(call):
        settings = {"method": "L-BFGS-B"}
        if box := call.get("bounds"):
            settings["bounds"] = scipy.optimize.Bounds(box.lower, box.upper)
        if rows := call.get("constraints"):
            limits = scipy.optimize.LinearConstraint(rows.A, rows.lower, rows.upper)
            settings |= {"method": "SLSQP", "constraints": limits}
        fun = lambda x: [np.array(a, float) for a in evaluate(x.astype(dtype), *call["args"])]
        with warnings.catch_warnings(action="ignore"):
            result = scipy.optimize.minimize(fun, call["x0"].astype(float), jac=True, **settings)
        return result.x, result.success, result.nfev

    return map(np.array, zip(*map(solve, calls)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="random units for each fit")
    parser.add_argument("--scipy-count", type=int, default=5, help="of these, for SciPy")
    arguments = parser.parse_args()
    counts = arguments.count, arguments.scipy_count
    jax.config.update("jax_enable_x64", True)
    print(f"{'':28}{'fits':>6}{'solved':>8}{'false successes':>17}{'median evaluations':>20}")
    for limits, dtype in itertools.product(ordinary_fits.LIMITS, ordinary_fits.DECADES):
        outcomes = {"lbfgs_jax": [], "SciPy": []}
        for seed, name in enumerate(ordinary_fits.FITS):
            fit, solution = ordinary_fits.build(name, limits)
            units = ordinary_fits.draw_units(fit, max(counts), dtype, seed)
            for rows, solve, count in zip(outcomes.values(), (by_us, by_scipy), counts):
                weights, lengths = (drawn[-count:] for drawn in units)
                x, success, evaluations = solve(fit, weights, lengths, dtype)
                is_right = ordinary_fits.is_solved(x, lengths, solution, dtype)
                rows += zip(success & is_right, success & ~is_right, evaluations)
        for solver, rows in outcomes.items():
            solved, false, evaluations = np.array(rows).T
            figures = f"{solved.sum():8}{false.sum():17}{np.median(evaluations):20.0f}"
            print(f"{limits:8}{dtype:9}{solver:11}{len(rows):6}{figures}", flush=True)


if __name__ == "__main__":
    main()
