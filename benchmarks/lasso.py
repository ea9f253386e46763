"""A lasso's whole path as one batch, beside scikit-learn and JAXopt's proximal gradient.

    python -m benchmarks.lasso

A problem is solved if no coefficient is off by more than a share of the path's largest: 1e-6 in
float64 and 1e-3 in float32. Each peer gets the loosest tolerance at which it solves as many.
"""

import functools
import warnings

import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import lasso_path

import lbfgs_jax as lj
from benchmarks import peers, timing

SHAPES = (200, 20), (400, 100), (60, 200)  # rows and variables
ACCURACY = {"float64": 1e-6, "float32": 1e-3}
TOLERANCES = 10.0 ** -np.arange(2, 14)


def simulate(rows, size, penalties):
    """Neighbouring columns have a correlation of 0.7."""
    rng, places = np.random.default_rng(0), np.arange(size)
    design = rng.multivariate_normal(np.zeros(size), 0.7 ** abs(places - places[:, None]), rows)
    y = design @ (rng.normal(size=size) * (rng.random(size) < 8 / size)) + rng.normal(size=rows)
    return design, y, np.max(abs(design.T @ y)) / rows * np.geomspace(1, 1e-2, penalties)


def loss(w, design, y):
    return jnp.mean((design @ w - y) ** 2) / 2


def by_jaxopt(drive, tolerance, design, y, weights):
    import jaxopt

    solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, tol=tolerance, maxiter=20000)
    solve = lambda weight, *data: solver.run(jnp.zeros(design.shape[1]), weight, *data).params
    return functools.partial(drive(solve, (0, None, None)), weights, design, y)


def by_scikit_learn(tolerance, design, y, weights):
    return lambda: lasso_path(design, y, alphas=weights, tol=tolerance, max_iter=10**6)[1].T


def compare(shape, penalties, dtype):
    design, y, weights = simulate(*shape, penalties)
    exact = by_scikit_learn(1e-15, design, y, weights)()
    solved = lambda x: np.mean(np.max(abs(x - exact), axis=1) <= ACCURACY[dtype] * abs(exact).max())
    data = [jnp.asarray(array, dtype) for array in (design, y, weights)]
    starts = np.zeros((penalties, shape[1]), dtype)
    options = dict(in_axes=(0, None, None), l1=weights[:, None])
    runs = {"ours": lambda: lj.minimize_batch(loss, starts, tuple(data[:2]), **options).x}
    makers = {"scikit-learn": lambda tolerance: by_scikit_learn(tolerance, design, y, weights)}
    for name in "vmap", "map":
        makers[f"JAXopt, {name}"] = lambda tol, name=name: by_jaxopt(
            peers.DRIVERS[name], tol, *data
        )
    ours, loosest = solved(runs["ours"]()), TOLERANCES
    for name, make in makers.items():
        for tolerance in loosest:
            if solved((run := make(tolerance))()) >= ours:
                break
        runs[f"{name}, {tolerance:g}"] = run
        loosest = TOLERANCES[tolerance >= TOLERANCES] if "JAXopt" in name else TOLERANCES
    times = timing.measure_all(runs, rounds=3)
    print(f"{'{} x {}'.format(*shape):28}{'ms':>8}{'over ours':>11}{'solved':>9}")
    for name, (seconds, _, x) in times.items():
        ratio = seconds / times["ours"].seconds
        print(f"  {name:26}{1e3 * seconds:8.1f}{ratio:11.2f}{solved(x):9.1%}", flush=True)


def main(argv=None):
    arguments = timing.parser(__doc__).parse_args(argv)
    timing.set_up(arguments)
    warnings.filterwarnings("ignore", module="sklearn|jaxopt")
    for shape in SHAPES:
        compare(shape, max(int(100 * arguments.scale), 2), arguments.dtype)


if __name__ == "__main__":
    main()
