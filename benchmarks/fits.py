"""Batches of curve fits: `least_squares_batch` beside `minimize_batch` and Optimistix.

    python -m benchmarks.fits

A fit is solved if each parameter is within a hundredth of its standard error of the solution. We
run with default options. Optimistix gets the loosest tolerance at which it solves as many.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lbfgs_jax as lj
from benchmarks import peers, timing
from benchmarks.bounded_cost import tight_bounds

PEER_TOLERANCES = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8


class Curves(NamedTuple):
    model: Callable
    x0: jax.Array
    y: jax.Array

    def residuals(self, p, y):
        return self.model(p) - y

    def cost(self, p, y):
        return jnp.sum(self.residuals(p, y) ** 2) / 2


def _simulate(model, centre, spread, batch, dtype):
    """The true parameters scatter around `centre`, which is every fit's start."""
    rng, centre = np.random.default_rng(0), np.asarray(centre, dtype)
    truth = centre + np.asarray(spread) * rng.uniform(-1, 1, (batch, centre.size))
    y = np.asarray(jax.vmap(model)(truth.astype(dtype)))
    y = y + 0.05 * rng.normal(size=y.shape)
    return Curves(model, jnp.tile(centre, (batch, 1)), jnp.asarray(y, dtype))


def _bump(p, t):
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)


def decays(batch, dtype):
    t = np.linspace(0, 5, 32).astype(dtype)
    model = lambda p: p[0] * jnp.exp(-t / p[1]) + p[2]
    return _simulate(model, [2, 1.2, 0.3], [1, 0.5, 0.3], batch, dtype)


def peaks(batch, dtype):
    t = np.linspace(-3, 3, 48).astype(dtype)
    return _simulate(
        lambda p: _bump(p, t) + p[3], [2, 0, 0.75, 0], [1, 0.3, 0.25, 0.5], batch, dtype
    )


def spectra(batch, dtype):
    """Three peaks on a parabola."""
    t = np.linspace(-5, 5, 128).astype(dtype)
    model = lambda p: sum(_bump(p[i : i + 3], t) for i in (0, 3, 6)) + jnp.polyval(p[9:], t / 5)
    centre = [2, -2.2, 0.5, 3, 0, 0.6, 1.5, 2, 0.5, 0, 0, 0.5]
    return _simulate(model, centre, [0.6, 0.25, 0.12] * 3 + [0.3] * 3, batch, dtype)


BATCHES = {decays: 16384, peaks: 16384, spectra: 2048}


def by_optimistix(curves, tolerance):
    import optimistix

    solver = optimistix.LevenbergMarquardt(rtol=tolerance, atol=tolerance)
    options = {"max_steps": 200, "throw": False}
    return lambda x0, y: optimistix.least_squares(curves.residuals, solver, x0, y, **options).value


def calibrate(curves, drive):
    """Our fits with errors, a judge of answers, and the tolerance that Optimistix needs."""
    best = lj.least_squares_batch(curves.residuals, curves.x0, curves.y, covariance=True)
    # The reference is ours, polished by another method.
    exact = lj.minimize_batch(curves.cost, best.x, curves.y).x
    solved = lambda x: float(np.mean(np.all(np.abs(x - exact) <= best.stderr / 100, axis=1)))
    for tolerance in PEER_TOLERANCES:
        peer = by_optimistix(curves, tolerance)
        if solved(drive(peer, (0, 0))(curves.x0, curves.y)) >= solved(best.x) - 1e-3:
            break
    return best, solved, tolerance


def compare(curves):
    ours = functools.partial(lj.least_squares_batch, curves.residuals, curves.x0, curves.y)
    best, solved, tolerance = calibrate(curves, peers.by_map)
    peer = by_optimistix(curves, tolerance)
    runs = {
        "least_squares_batch": ours,
        "with errors": functools.partial(ours, covariance=True),
        "with bounds": functools.partial(ours, bounds=tight_bounds("", np.asarray(best.x))),
        "minimize_batch": functools.partial(lj.minimize_batch, curves.cost, curves.x0, curves.y),
    }
    for name, drive in peers.DRIVERS.items():
        label = f"Optimistix, {name}, {tolerance:g}"
        runs[label] = functools.partial(drive(peer, (0, 0)), curves.x0, curves.y)
    times = timing.measure_all(runs, rounds=4)
    for name, (seconds, _, output) in times.items():
        share = (
            output.success.mean() if name == "with bounds" else solved(getattr(output, "x", output))
        )
        count = f"{output.nfev.mean():13.1f}" if isinstance(output, lj.Result) else ""
        ratio = seconds / times["least_squares_batch"].seconds
        print(f"  {name:28}{1e3 * seconds:8.1f}{ratio:11.2f}{share:9.1%}{count}", flush=True)


def main(argv=None):
    arguments = timing.parser(__doc__).parse_args(argv)
    timing.set_up(arguments)
    for make, batch in BATCHES.items():
        curves = make(int(batch * arguments.scale), arguments.dtype)
        title = f"{make.__name__}, {len(curves.y)} x {curves.x0.shape[1]}"
        print(f"{title:30}{'ms':>8}{'over ours':>11}{'solved':>9}{'evaluations':>13}")
        compare(curves)


if __name__ == "__main__":
    main()
