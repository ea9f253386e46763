"""A global fit: the two rates of a reaction A → B → C, from its absorbance at many wavelengths.

The spectra are simulated. Each wavelength has its own three absorbances, and alone says little of
the rates. Together they fix both.
"""

import argparse

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import lbfgs_jax as lj

SECONDS = np.linspace(0, 60, 40)
RATES = np.array([0.25, 0.06])  # per second


def absorbance(p, seconds):
    first, second = p["rates"]
    a = jnp.exp(-first * seconds)
    b = first / (second - first) * (a - jnp.exp(-second * seconds))
    return p["species"] @ jnp.stack([a, b, 1 - a - b])


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the intervals")
    parser.add_argument("--output", default="global_kinetics.png")
    options = parser.parse_args(arguments)
    nanometres = np.linspace(380, 700, 41)
    spectra = np.exp(-(((nanometres[:, None] - [450, 530, 620]) / 45) ** 2))
    data = absorbance({"rates": RATES, "species": spectra}, SECONDS)
    data += np.random.default_rng(0).normal(0, 0.04, data.shape)

    start = {"rates": np.array([1.0, 0.01]), "species": np.zeros(3)}
    fits = lj.fit(absorbance, SECONDS, data, start, shared=["rates"])

    print(fits)
    if not options.quick:
        lower, upper = fits.intervals(0.95)
        for rate, low, high in zip(RATES, lower["rates"], upper["rates"]):
            print(f"The true rate is {rate}, and the 95% interval {low:.4f} to {high:.4f}.")
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="tight")
    above, below = lj.plot.fit(fits.take(19), ax=left)
    above.set(title=f"{nanometres[19]:.0f} nm", ylabel="absorbance")
    below.set(xlabel="seconds")
    for name, values, errors in zip("ABC", fits.x["species"].T, fits.stderr["species"].T):
        right.errorbar(nanometres, values, errors, label=name)
    right.set(title="The fitted spectra", xlabel="nm")
    right.legend()
    figure.savefig(options.output, dpi=90)


if __name__ == "__main__":
    main()
