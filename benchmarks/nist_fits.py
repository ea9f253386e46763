"""NIST's 27 regressions from both starts by `least_squares`, with default options, beside SciPy.

    python -m benchmarks.nist_fits FOLDER

In random units the residuals and each parameter are multiplied by up to a million, either way. A
success is false if SciPy's `least_squares`, started there in float64, lowers the value by more than
a millionth; in float32, by more than a hundredth and more than the rounding of the data.
"""

import argparse
import collections

import jax
import numpy as np
import scipy.optimize

import lbfgs_jax as lj
from benchmarks import nist, nist_problems, timing

DIGITS, ERROR_DIGITS = 4, 3


def by_us(dataset, dtype, rng):
    """Rows of (label, b, errors, success, evaluations)."""
    factors = 10 ** rng.uniform(-6, 6, (4, 1 + dataset.certified.size))
    factors[:2] = 1
    weights, lengths, starts = factors[:, 0], factors[:, 1:], np.tile(dataset.starts, (2, 1))
    x, y = dataset.x.astype(dtype), dataset.y.astype(dtype)
    residuals = lambda b, weight, lengths: weight * (dataset.model(b / lengths, x) - y)
    x0, *args = (a.astype(dtype) for a in (starts * lengths, weights, lengths))
    fits = jax.device_get(lj.least_squares_batch(residuals, x0, tuple(args), covariance=True))
    labels = [f"lbfgs_jax, {dtype}, {units} units" for units in ("own", "own", "random", "random")]
    return zip(labels, fits.x / args[1], fits.stderr / args[1], fits.success, fits.nfev)


def by_scipy(dataset):
    residuals = jax.jit(lambda b: dataset.model(b, dataset.x) - dataset.y)
    jacobian = jax.jit(jax.jacfwd(residuals))
    for method in ("trf", "lm"):
        for start in dataset.starts:
            fit = scipy.optimize.least_squares(residuals, start, jacobian, method=method)
            variance = 2 * fit.cost / (len(dataset.y) - len(start))
            errors = np.linalg.norm(np.linalg.pinv(fit.jac), axis=1) * variance**0.5
            yield f"SciPy, {method}", fit.x, errors, fit.success, fit.nfev


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="holds NIST's .dat files")
    folder, rng = parser.parse_args().folder, np.random.default_rng(0)
    jax.config.update("jax_enable_x64", True)
    runs = collections.defaultdict(list)
    for name in nist_problems.MODELS:
        dataset = nist_problems.read(folder, name)
        with np.errstate(all="ignore"):
            rows = [
                *by_us(dataset, "float64", rng),
                *by_us(dataset, "float32", rng),
                *by_scipy(dataset),
            ]
            for label, b, errors, success, count in rows:
                slack = (1e-2, 1e-13) if "float32" in label else ()
                is_false = bool(success) and nist.goes_downhill(dataset, b.astype(float), *slack)
                has_errors = np.abs(errors / dataset.deviations - 1).max() <= 10.0**-ERROR_DIGITS
                runs[label].append(
                    (dataset.digits(b) >= DIGITS, has_errors, success, is_false, count)
                )
                if is_false or not success:
                    print(
                        f"{name}: {label}: {'false success' if is_false else 'failed'}", flush=True
                    )
    heads = f"{DIGITS} digits", f"{ERROR_DIGITS} of errors", "successes", "false", "evaluations"
    print(f"\n{'':36}" + "".join(f"{head:>13}" for head in heads))
    for label, rows in runs.items():
        *flags, counts = zip(*rows)
        totals = "".join(f"{sum(column):13}" for column in flags)
        print(f"{label:36}{totals}{timing.geometric_mean(counts):13.1f}")


if __name__ == "__main__":
    main()
