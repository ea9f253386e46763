"""Fit a decay to every pixel of an image stack, and save maps of the parameters and their errors.

The stack is simulated: photon counts over 32 frames, in raw units. Some pixels are dead, and the
detector loses readings at random. Both are NaN in the data.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import lbfgs_jax as lj

SECONDS = np.linspace(0, 12e-9, 32)
GUESS = {"amplitude": 500.0, "lifetime": 2e-9, "background": 10.0}
BOUNDS = lj.Bounds(
    lower={"amplitude": 0, "lifetime": 0.2e-9, "background": 0},
    upper={"amplitude": None, "lifetime": 10e-9, "background": None},
)


def decay(pixel, seconds):
    return pixel["amplitude"] * jnp.exp(-seconds / pixel["lifetime"]) + pixel["background"]


def residuals(pixel, counts):
    # The root of a count has a spread of about 1/2, whatever its mean.
    return 2 * (jnp.sqrt(decay(pixel, SECONDS) + 3 / 8) - jnp.sqrt(counts + 3 / 8))


def simulate(side, rng):
    """A cell with a short-lived nucleus: the true parameters, and the counts of each pixel."""
    across, down = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1, 1, side)] * 2))
    truth = {
        "amplitude": 150 + 1500 * np.exp(-((across / 0.8) ** 2) - (down / 0.55) ** 2),
        "lifetime": np.where(np.hypot(across - 0.2, down) < 0.3, 1.4e-9, 2.6e-9 + 0.4e-9 * down),
        "background": 12 * (across + 1),
    }
    counts = rng.poisson(jax.vmap(decay, (0, None))(truth, SECONDS)).astype("float32")
    counts[rng.random(counts.shape) < 0.05] = np.nan
    counts[rng.random(len(counts)) < 0.01] = np.nan
    return truth, counts


def draw(fits, side, path):
    figure, axes = pyplot.subplots(2, 3, figsize=(11, 6), layout="constrained")
    for column, name in zip(axes.T, GUESS):
        unit, factor = ("ns", 1e9) if name == "lifetime" else ("counts", 1)
        for ax, values, title in zip(column, (fits.x, fits.stderr), (name, "standard error")):
            image = np.where(fits.success, factor * values[name], np.nan).reshape(side, side)
            figure.colorbar(ax.imshow(image, interpolation="nearest"), label=unit)
            ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=80)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fit 16 x 16 pixels")
    parser.add_argument("--output", default="lifetime_maps.png")
    options = parser.parse_args(arguments)
    side = 16 if options.quick else 192
    truth, counts = simulate(side, np.random.default_rng(0))

    settings = {"bounds": BOUNDS, "nan_policy": "omit", "covariance": "absolute"}
    fits = lj.least_squares_batch(residuals, GUESS, counts, in_axes=(None, 0), **settings)

    dead = np.isnan(counts).all(axis=1)
    print(f"{fits.success.sum()} of {len(counts)} pixels were fitted, and {dead.sum()} are dead.")
    print("The brightest:", fits.take(np.argmax(np.nansum(counts, axis=1))))
    misses = (fits.x["lifetime"] - truth["lifetime"]) / fits.stderr["lifetime"]
    print(f"{np.mean(np.abs(misses[~dead]) < 1):.0%} of the lifetimes are within their error.")
    draw(fits, side, options.output)


if __name__ == "__main__":
    main()
