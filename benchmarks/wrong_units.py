"""Common models, fitted from a start of ones to data whose units are many decades from 1.

    python -m benchmarks.wrong_units [NAME ...]

Each curve is fitted by `least_squares`, and by `minimize` as a sum of squares. It is solved if the
run succeeds within 1% of the cost of the true parameters, or below. Any other success is another
minimiser if Newton's method in float64 stays there with a definite Hessian. The rest are suspect:
false, unless they are minimisers with a flat direction.
"""

import argparse
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import lbfgs_jax as lj


def _bell(p, t):
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2))


def _decay(p, t):
    return p[0] * jnp.exp(-p[1] * t)


# Each with its parameters, and their dimensions: y, t, r for 1 / t, or 1 for none.
MODELS = {
    "michaelis": (lambda p, t: p[0] * t / (p[1] + t), [2, 0.3], "yt"),
    "langmuir": (lambda p, t: p[0] * p[1] * t / (1 + p[1] * t), [2, 3], "yr"),
    "square": (lambda p, t: p[0] * t * t / (p[1] ** 2 + t * t), [2, 0.3], "yt"),
    "hill": (lambda p, t: p[0] * t ** p[2] / (p[1] ** p[2] + t ** p[2]), [2, 0.3, 2], "yt1"),
    "dose": (lambda p, t: p[3] + p[0] / (1 + (p[1] / t) ** p[2]), [2, 0.3, 2, 0.5], "yt1y"),
    "saturation": (lambda p, t: p[0] * (1 - jnp.exp(-p[1] * t)), [2, 3], "yr"),
    "tanh": (lambda p, t: p[0] * jnp.tanh(t / p[1]), [2, 0.3], "yt"),
    "logarithm": (lambda p, t: p[0] * jnp.log1p(t / p[1]), [2, 0.1], "yt"),
    "logistic": (lambda p, t: p[0] / (1 + jnp.exp(-(t - p[1]) / p[2])), [2, 0.5, 0.1], "ytt"),
    "decay": (_decay, [2, 3], "yr"),
    "decay+offset": (lambda p, t: _decay(p, t) + p[2], [2, 3, 0.5], "yry"),
    "lifetime+offset": (lambda p, t: p[0] * jnp.exp(-t / p[1]) + p[2], [2, 0.3, 0.5], "yty"),
    "two-decays": (lambda p, t: _decay(p, t) + _decay(p[2:], t), [2, 1.5, 2, 12], "yryr"),
    "lorentzian": (lambda p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2), [2, 0.5, 0.2], "ytt"),
    "gaussian": (_bell, [2, 0.5, 0.2], "ytt"),
    "gaussian+offset": (lambda p, t: _bell(p, t) + p[3], [2, 0.5, 0.2, 0.5], "ytty"),
}
DECADES = {  # of t. Those of y are -6, -3, 0 and 3.
    "float32": [-12, -9, -8, -7, -6, -5, -4, -3, 3, 6, 9],
    "float64": [-24, -18, -15, -12, -9, -6, -3, 3, 6, 9, 15],
}


def draw(name, count, dtype, seed):
    """`count` curves for each decade, with 2% noise, and the cost of their true parameters."""
    (model, truth, dimensions), rng = MODELS[name], np.random.default_rng(seed)
    of_t = 10.0 ** np.repeat(DECADES[dtype], count)
    of_t, of_y = of_t * rng.uniform(1, 3, of_t.size), 10.0 ** rng.choice([-6, -3, 0, 3], of_t.size)
    units = {"y": of_y, "t": of_t, "r": 1 / of_t, "1": 1 + 0 * of_t}
    truth = truth * np.stack([units[letter] for letter in dimensions], axis=1)
    t = (np.linspace(0.02, 1, 30) * of_t[:, None]).astype(dtype)
    clean = np.asarray(jax.vmap(model)(truth * rng.uniform(0.7, 1.4, truth.shape), t.astype(float)))
    y = (clean + 0.02 * of_y[:, None] * rng.normal(size=t.shape)).astype(dtype)
    return np.ones(truth.shape, dtype), (t, y), np.sum((clean - y) ** 2, axis=1) / 2


def is_strict_minimiser(cost, x, t, y):
    def step(x, _):
        hessian = jax.hessian(cost)(x, t, y)
        roots = jnp.sqrt(jnp.diag(hessian))
        factor = jnp.linalg.cholesky(hessian / roots / roots[:, None] - 1e-13 * jnp.eye(x.size))
        move = jax.scipy.linalg.cho_solve((factor, True), jax.grad(cost)(x, t, y) / roots) / roots
        return x - move, jnp.max(abs(move / x))

    end, lengths = jax.lax.scan(step, x, length=8)
    return (lengths[-1] < 1e-4) & (abs(cost(end, t, y) / cost(x, t, y) - 1) < 1e-4)


def count_outcomes(name, count, dtype, seed):
    """Runs, solved, at another minimiser, and suspect."""
    x0, args, least = draw(name, count, dtype, seed)
    residuals = lambda p, t, y: MODELS[name][0](p, t) - y
    cost = lambda *inputs: jnp.sum(residuals(*inputs) ** 2) / 2
    is_strict = jax.jit(
        lambda *rows: jax.lax.map(lambda row: is_strict_minimiser(cost, *row), rows)
    )
    counts = np.zeros(4, int)
    for fits in lj.least_squares_batch(residuals, x0, args), lj.minimize_batch(cost, x0, args):
        is_other = np.asarray(fits.success & (fits.fun > 1.01 * least))
        local = np.sum(is_other & is_strict(*(np.asarray(a, float) for a in (fits.x, *args))))
        counts += [len(x0), int(fits.success.sum()) - is_other.sum(), local, is_other.sum() - local]
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    parser.add_argument("--dtypes", nargs="+", default=list(DECADES), choices=list(DECADES))
    parser.add_argument("--count", type=int, default=24, help="curves for each unit of t")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"{'':24}{'runs':>8}{'solved':>8}{'other':>8}{'suspect':>8}")
    for dtype, name in itertools.product(arguments.dtypes, arguments.names):
        counts = count_outcomes(name, arguments.count, dtype, arguments.seed)
        print(f"{name:16}{dtype:8}" + "".join(f"{number:8}" for number in counts), flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
