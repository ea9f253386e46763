"""What `fit` costs: beside `least_squares_batch`, for counts, and with a shared parameter.

    python -m benchmarks.curves

The joint fit is of decays with one lifetime, and a height and a floor for each curve. SciPy gets
its Jacobian as an exact sparse matrix. lmfit has no sparse form, so it takes only the smaller sets.
"""

import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import lbfgs_jax as lj
from benchmarks import timing

TIMES = np.linspace(0, 5, 40)
START = {"floor": 0.0, "height": 1.0, "lifetime": 1.0}
PIXELS = tuple(axis.ravel() for axis in np.mgrid[-4.0:5, -4.0:5])
JOINT_SIZES, MOST_FOR_LMFIT = (20, 200, 5000, 50_000), 200


def decay(p, t, xp=jnp):
    return p["height"] * xp.exp(-t / p["lifetime"]) + p["floor"]


def spot(p, pixels):
    return p[0] * jnp.exp(-((pixels[0] - p[1]) ** 2 + (pixels[1] - p[2]) ** 2) / p[3]) + p[4]


def simulate(count):
    rng = np.random.default_rng(0)
    heights, floors = rng.uniform(1, 3, (count, 1)), rng.uniform(0, 0.5, (count, 1))
    return heights * np.exp(-TIMES / 1.7) + floors + 0.05 * rng.normal(size=(count, TIMES.size))


def plain_runs(count):
    y, residuals = simulate(count), lambda p, t, y: decay(p, t) - y
    options = dict(in_axes=(None, None, 0), covariance=True)
    return {
        "least_squares_batch": lambda: lj.least_squares_batch(
            residuals, START, (TIMES, y), **options
        ),
        "fit": lambda: lj.fit(decay, TIMES, y, START),
    }


def time_first_call(name, count, dtype):
    """In a fresh process."""
    command = [sys.executable, "-m", "benchmarks.curves", "--dtype", dtype]
    command += ["--first", name, str(count)]
    return float(subprocess.check_output(command, text=True).split()[-1])


def compare_plain(count, dtype):
    print(f"{f'{count} decays with errors':32}{'first call, s':>14}{'warm, ms':>10}")
    for name, (seconds, *_) in timing.measure_all(plain_runs(count)).items():
        first = min(time_first_call(name, count, dtype) for _ in range(2))
        print(f"  {name:30}{first:14.2f}{1e3 * seconds:10.1f}")


def compare_counts(count):
    counts = np.random.default_rng(0).poisson(spot([20, 0.3, -0.2, 3, 1], PIXELS), (count, 81))
    solve = lambda noise: lambda: lj.fit(spot, PIXELS, counts, [15, 0, 0, 2.5, 1.5], noise=noise)
    print(f"{f'{count} spots':32}{'warm, ms':>14}{'nfev':>10}{'µs for each':>13}{'solved':>9}")
    times = timing.measure_all({noise: solve(noise) for noise in ("gaussian", "poisson")})
    for name, (seconds, _, fits) in times.items():
        figures = f"{fits.nfev.mean():10.1f}{1e6 * seconds / fits.nfev.sum():13.2f}"
        print(f"  {name:30}{1e3 * seconds:14.1f}{figures}{fits.success.mean():9.1%}")


def by_scipy(y):
    count, ones = len(y), np.ones_like(TIMES)
    split = lambda v: {"floor": v[:count, None], "height": v[count:-1, None], "lifetime": v[-1]}
    own = lambda column: scipy.sparse.kron(scipy.sparse.eye(count), column[:, None], "csr")

    def jacobian(v):
        shape = np.exp(-TIMES / v[-1])
        by_lifetime = (v[count:-1, None] * shape * TIMES / v[-1] ** 2).reshape(-1, 1)
        return scipy.sparse.hstack([own(ones), own(shape), by_lifetime], "csr")

    start = np.repeat(list(START.values()), [count, count, 1])
    residuals = lambda v: (decay(split(v), TIMES, np) - y).ravel()
    found = scipy.optimize.least_squares(residuals, start, jacobian, x_scale="jac")
    return found.x[-1], found.nfev


def by_lmfit(y):
    import lmfit

    parameters = lmfit.create_params(lifetime=START["lifetime"])
    names = [[f"{name}_{row}" for row in range(len(y))] for name in ("floor", "height")]
    for group, value in zip(names, START.values()):
        parameters.add_many(*((name, value) for name in group))

    def residuals(parameters):
        values = parameters.valuesdict()
        floor, height = (np.array([[values[name]] for name in group]) for group in names)
        return (height * np.exp(-TIMES / values["lifetime"]) + floor - y).ravel()

    found = lmfit.minimize(residuals, parameters)
    return found.params["lifetime"].value, found.nfev


def compare_joint(count):
    y = simulate(count)

    def ours():
        fit = lj.fit(decay, TIMES, y, START, shared="lifetime")
        return fit.x["lifetime"] if fit.success.all() else np.nan, fit.nfev.max()

    runs = {"fit": ours, "SciPy, without errors": lambda: by_scipy(y)}
    runs |= {"lmfit": lambda: by_lmfit(y)} if count <= MOST_FOR_LMFIT else {}
    print(f"{f'{count} decays, one lifetime':32}{'warm, s':>14}{'nfev':>10}{'compiling, s':>13}")
    for name, (seconds, first, (lifetime, nfev)) in timing.measure_all(runs, rounds=2).items():
        print(f"  {name:30}{seconds:14.3f}{int(nfev):10}{first:13.1f}   {float(lifetime):.7f}")


def main(argv=None):
    parser = timing.parser(__doc__)
    parser.add_argument("--first", nargs=2, help="time one first call: its name, and the curves")
    arguments = parser.parse_args(argv)
    timing.set_up(arguments)
    if arguments.first:
        run, began = plain_runs(int(arguments.first[1]))[arguments.first[0]], time.perf_counter()
        jax.block_until_ready(run())
        return print(time.perf_counter() - began)
    compare_plain(int(16384 * arguments.scale), arguments.dtype)
    compare_counts(int(8192 * arguments.scale))
    for count in JOINT_SIZES:
        compare_joint(max(int(count * arguments.scale), 2))


if __name__ == "__main__":
    main()
