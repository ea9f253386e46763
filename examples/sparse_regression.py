"""A lasso's path as one batch, and its penalty tuned by the gradient of a cross-validation loss.

The data is the diabetes set of Efron, Hastie, Johnstone and Tibshirani, as scikit-learn ships it,
with forty columns of noise added.
"""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale

import lbfgs_jax as lj

FOLDS = 5
measured, progress = load_diabetes(return_X_y=True)
noise = np.random.default_rng(0).normal(size=(len(measured), 40))
rows, y = scale(np.hstack([measured, noise])), scale(progress)
in_fold = (np.arange(len(y)) % FOLDS == np.arange(FOLDS)[:, None]).astype(float)


def loss(slopes, weights):
    return weights @ (rows @ slopes - y) ** 2 / (2 * jnp.sum(weights))


def fit(weights, penalties):
    return lj.minimize_batch(loss, np.zeros((FOLDS, rows.shape[1])), weights, l1=penalties)


def validation_loss(log_penalty):
    fits = fit(1 - in_fold, jnp.full((FOLDS, 1), jnp.exp(log_penalty)))
    return jnp.mean(jax.vmap(loss)(fits.x, in_fold))


# The loss has a kink wherever a slope leaves zero, so plain steps suit it better than a solver.
log_penalty = np.log(0.3)
for length in 0.6 * 0.85 ** np.arange(16):
    log_penalty -= length * np.sign(jax.grad(validation_loss)(log_penalty))
tuned = np.exp(log_penalty)
print(f"tuned penalty {tuned:.3f}, validation loss {validation_loss(log_penalty):.4f}")

penalties = tuned * np.geomspace(9, 1 / 9, FOLDS)
path = fit(np.ones_like(in_fold), penalties[:, None])
for penalty, slopes in zip(penalties, np.asarray(path.x)):
    real, spurious = np.count_nonzero(slopes[:10]), np.count_nonzero(slopes[10:])
    print(f"penalty {penalty:.3f} keeps {real} measured columns, and {spurious} of noise")
