"""Known problems under a random affine change of variables, with default options.

    python -m benchmarks.affine [NAME ...]

Each draw rotates the variables, stretches them by a condition number of up to 1e3 in float32 and
1e7 in float64, and rotates them again. It gives them random units and offsets, and the objective a
random factor. A run is right if it succeeds with a value, computed here in float64, within 1e-3
(float32) or 1e-8 (float64) of the least; or, where there is no minimiser, if it fails. Any other
success is false.
"""

import argparse
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lbfgs_jax as lj

CONDITIONS = {"float32": 1e3, "float64": 1e7}
TOLERANCES = {"float32": 1e-3, "float64": 1e-8}
ROWS = np.random.default_rng(0).normal(size=(20, 4))


class Known(NamedTuple):
    fun: Callable
    start: list
    least: float | None  # None if there is no minimiser


def _like(array, z):
    return jnp.asarray(array, z.dtype)


def rosenbrock(z):
    return jnp.sum(100 * (z[1::2] - z[::2] ** 2) ** 2 + (1 - z[::2]) ** 2)


def powell(z):
    squares = (z[0] + 10 * z[1]) ** 2 + 5 * (z[2] - z[3]) ** 2
    return squares + (z[1] - 2 * z[2]) ** 4 + 10 * (z[0] - z[3]) ** 4


def two_roots(z):
    """The pairs with a given sum and product. Where the two are alike there is a saddle."""
    return jnp.sum((z[::2] + z[1::2] - 3) ** 2 + (z[::2] * z[1::2] - 2) ** 2)


def springs(z):
    """Two points of a triangle in the plane, which may turn about the third."""
    a, b = z[:2], z[2:]
    return (a @ a - 1) ** 2 + (b @ b - 1) ** 2 + ((a - b) @ (a - b) - 1) ** 2 + 1


def separable(z):
    rows = _like(ROWS, z)
    return jnp.mean(jnp.logaddexp(0, -jnp.sign(rows[:, 0]) * (rows @ z)))


PROBLEMS = {
    "bowl": Known(lambda z: jnp.sum(jnp.cosh(z - 1)), [0, 2, -1, 3], 4),
    "rosenbrock": Known(rosenbrock, [-1.2, 1, -1.2, 1], 0),
    "powell": Known(powell, [3, -1, 0, 1], 0),
    "quartic": Known(lambda z: 1 + jnp.sum(z[:2] ** 4 + z[2:] ** 2), [1, -2, 1, 1], 1),
    "on a saddle": Known(lambda z: jnp.sum((z[:2] ** 2 - 1) ** 2 + z[2:] ** 2), [0, 0, 0, 0], 0),
    "on an inflection": Known(lambda z: z[0] ** 3 * (3 * z[0] - 4) + z[1:] @ z[1:], [0] * 4, -1),
    "on a symmetry": Known(two_roots, [1, 1, 2, 2], 0),
    "ignored": Known(lambda z: 1 + rosenbrock(z[:2]) + z[2] ** 2, [-1.2, 1, 1, 1], 1),
    "product": Known(lambda z: jnp.sum((z[:2] * z[2:] - 2) ** 2), [0, 1, 0, 1], 0),
    "springs": Known(springs, [1, 0, 2, 0], 1),
    "trough": Known(lambda z: z[0] + z[1] + (z[0] - z[1]) ** 2 + z[2:] @ z[2:], [1, 0, 1, 1], None),
    "tail": Known(lambda z: 1 + jnp.exp(-z[0]) + z[1:] @ z[1:], [0, 1, 1, 1], None),
    "separable": Known(separable, [0, 0, 0, 0], None),
}


def mapped(x, which, matrix, centre, weight):
    """One objective for all the problems, so that they share a compilation."""
    functions = [problem.fun for problem in PROBLEMS.values()]
    return weight * jax.lax.switch(which, functions, matrix @ (x - centre))


def draw(name, count, dtype, seed=0):
    """The starts and the arguments of `mapped`."""
    rng, start = np.random.default_rng(seed), np.array(PROBLEMS[name].start, float)
    turn = lambda: np.linalg.qr(rng.normal(size=(count, 4, 4)))[0]
    shares = np.c_[np.zeros(count), rng.uniform(size=(count, 2)), np.ones(count)]
    stretches = CONDITIONS[dtype] ** (shares * rng.uniform(size=(count, 1)) ** 0.5)
    units = 10 ** (rng.uniform(-3, 3, (count, 4)) * rng.integers(2, size=(count, 1)))
    matrix = turn() / stretches[:, None] @ turn() / units[:, None]
    centre = units * rng.normal(size=(count, 4)) * 10 ** rng.uniform(-2, 1, (count, 1))
    x0 = centre + np.linalg.solve(matrix, start[:, None])[..., 0]
    x0, *args = (a.astype(dtype) for a in (x0, matrix, centre, 10 ** rng.uniform(-6, 6, count)))
    return x0, (np.full(count, list(PROBLEMS).index(name), np.int32), *args)


def judge(name, results, args, dtype):
    """Which runs have solved the problem, and which are false successes. It needs float64."""
    problem, success = PROBLEMS[name], np.asarray(results.success)
    if problem.least is None:
        return ~success, success
    z = np.einsum("bij,bj->bi", args[1].astype(float), np.asarray(results.x, float) - args[2])
    is_right = np.asarray(jax.vmap(problem.fun)(z)) <= problem.least + TOLERANCES[dtype]
    return success & is_right, success & ~is_right


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--count", type=int, default=200, help="draws of each problem")
    parser.add_argument("--method", default="auto")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"{'':26}{'right':>6}{'false':>7}{'median evaluations':>20}{'products':>10}")
    for dtype, name in itertools.product(CONDITIONS, arguments.names):
        x0, args = draw(name, arguments.count, dtype)
        results = lj.minimize_batch(mapped, x0, args, method=arguments.method)
        right, false = judge(name, results, args, dtype)
        counts = f"{np.median(results.nfev):20.0f}{np.median(results.nhev):10.0f}"
        print(f"{name:18}{dtype:8}{right.sum():6}{false.sum():7}{counts}", flush=True)


if __name__ == "__main__":
    main()
