"""A thousand noisy decays, each fitted with its errors. It writes the README's decays.png."""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import lbfgs_jax as lj

rng = np.random.default_rng(0)
t = np.linspace(0, 10, 50)
lifetimes = rng.uniform(1, 4, 1000)
curves = 5 * np.exp(-t / lifetimes[:, None]) + rng.normal(0, 0.2, (1000, 50))


def decay(p, t):
    return p["height"] * jnp.exp(-t / p["lifetime"])


fits = lj.fit(decay, t, curves, start={"height": 1.0, "lifetime": 1.0})
print(fits)

figure = Figure(figsize=(9, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
for index in range(3):
    left.plot(t, curves[index], ".", color=f"C{index}")
    left.plot(t, decay(fits.take(index).x, t), color=f"C{index}")
right.errorbar(lifetimes, fits.x["lifetime"], fits.stderr["lifetime"], fmt=".", ms=2, lw=0.3)
left.set(xlabel="time", ylabel="signal", title="Three of the fits")
right.set(xlabel="true lifetime", ylabel="fitted lifetime", title="All 1000, with their errors")
figure.savefig("decays.png", dpi=110)
