"""NIST's 27 regressions from both starts, as sums of squares in float64, with default options.

    python -m benchmarks.nist FOLDER

A success is false if SciPy's `least_squares`, started there, lowers the value by over a millionth.
"""

import argparse

import jax
import numpy as np
import scipy.optimize

import lbfgs_jax as lj
from benchmarks import nist_problems, timing

DIGITS = 4


def goes_downhill(dataset, b, share=1e-6, rounding=1e-24):
    residuals = jax.jit(lambda b: dataset.model(b, dataset.x) - dataset.y)
    jacobian = jax.jit(jax.jacfwd(residuals))
    if not np.isfinite(jacobian(b)).all():
        return True
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    finite = lambda b: np.nan_to_num(jacobian(b), posinf=0, neginf=0)  # where it overflows
    fit = scipy.optimize.least_squares(residuals, b, finite, x_scale="jac", **tight)
    value = float(dataset.sum_of_squares(b))
    return value - 2 * fit.cost > share * value + rounding * np.sum(dataset.y**2)


def solvers(dataset):
    evaluate = jax.jit(jax.value_and_grad(dataset.sum_of_squares))
    by_scipy = lambda method: (
        lambda start: scipy.optimize.minimize(evaluate, start, jac=True, method=method)
    )
    return {
        "lbfgs_jax": lambda start: lj.minimize(dataset.sum_of_squares, start),
        "SciPy BFGS": by_scipy("BFGS"),
        "SciPy L-BFGS-B": by_scipy("L-BFGS-B"),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="holds NIST's .dat files")
    folder = parser.parse_args().folder
    jax.config.update("jax_enable_x64", True)
    runs = {}
    for name in nist_problems.MODELS:
        dataset = nist_problems.read(folder, name)
        for number, start in enumerate(dataset.starts, 1):
            cells = []
            for solver, solve in solvers(dataset).items():
                with np.errstate(all="ignore"):
                    result = solve(start)
                    is_false = bool(result.success) and goes_downhill(dataset, np.array(result.x))
                digits, count = dataset.digits(result.x), int(result.nfev)
                runs.setdefault(solver, []).append((digits >= DIGITS, is_false, count))
                verdict = "FALSE" if is_false else "ok" if result.success else "failed"
                cells.append(f"{digits:6.1f} digits {count:5} {verdict:6}")
            print(f"{name:9}{number}", *cells, flush=True)
    print(f"\n{'':16}{f'{DIGITS} digits':>10}{'false successes':>17}{'evaluations':>13}")
    for solver, rows in runs.items():
        solved, false, counts = zip(*rows)
        print(f"{solver:16}{sum(solved):10}{sum(false):17}{timing.geometric_mean(counts):13.0f}")


if __name__ == "__main__":
    main()
