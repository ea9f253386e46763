"""Fit a decay to every pixel of an image stack, and save maps of the parameters and their errors.

The stack is simulated: photon counts over 32 frames, in raw units. Some pixels are dead, and the
detector loses readings at random. Both are NaN in the data.
"""

import argparse

import jax.numpy as jnp
import numpy as np

import lbfgs_jax as lj

SECONDS = np.linspace(0, 12e-9, 32)
GUESS = {"amplitude": 500.0, "lifetime": 2e-9, "background": 10.0}
BOUNDS = lj.Bounds(
    lower={"amplitude": 0, "lifetime": 0.2e-9, "background": 0},
    upper={"amplitude": None, "lifetime": 10e-9, "background": None},
)


def decay(pixel, seconds):
    return pixel["amplitude"] * jnp.exp(-seconds / pixel["lifetime"]) + pixel["background"]


def simulate(side, rng):
    """A cell with a short-lived nucleus: the true parameters, and the counts of each pixel."""
    across, down = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    truth = {
        "amplitude": 150 + 1500 * np.exp(-((across / 0.8) ** 2) - (down / 0.55) ** 2),
        "lifetime": np.where(np.hypot(across - 0.2, down) < 0.3, 1.4e-9, 2.6e-9 + 0.4e-9 * down),
        "background": 12 * (across + 1),
    }
    means = decay({name: image[..., None] for name, image in truth.items()}, SECONDS)
    counts = rng.poisson(means).astype("float32")
    counts[rng.random(counts.shape) < 0.05] = np.nan
    counts[rng.random((side, side)) < 0.01] = np.nan
    return truth, counts


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fit 16 x 16 pixels")
    parser.add_argument("--output", default="lifetime_maps.png")
    options = parser.parse_args(arguments)
    side = 16 if options.quick else 192
    truth, counts = simulate(side, np.random.default_rng(0))

    fits = lj.fit(decay, SECONDS, counts, GUESS, noise="poisson", bounds=BOUNDS)

    print(fits)
    print("The centre:", fits.take((side // 2, side // 2)))
    misses = ((fits.x["lifetime"] - truth["lifetime"]) / fits.stderr["lifetime"])[fits.success]
    print(f"{np.mean(np.abs(misses) < 1):.0%} of the lifetimes are within their error.")
    lj.plot.maps(fits)[0, 0].figure.savefig(options.output, dpi=80)


if __name__ == "__main__":
    main()
