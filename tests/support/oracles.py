"""An `Oracle` of a plain function, for testing the parts of the test of success."""

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._optimality.oracle import Oracle, Setting
from lbfgs_jax._problem.evaluation import Evaluation

EPS = float(np.finfo(float).eps)


def make_oracle(fun, start, region=None, is_exact=True, is_traced=True):
    setting = Setting(region or FeasibleSet(), jnp.asarray(start, float), 1.0, EPS, EPS)
    evaluate = lambda x: Evaluation(x, *jax.value_and_grad(fun)(x))
    gradient = (lambda x, _: jax.grad(fun)(x)) if is_exact else None
    return Oracle(setting, evaluate, gradient, is_traced)


def quadratic(spectrum, seed=0):
    """A function, its Hessian, which has this spectrum, and its gradient at zero."""
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(len(spectrum),) * 2))[0]
    hessian = turn * np.asarray(spectrum) @ turn.T
    slope = hessian @ rng.normal(size=len(spectrum))
    return lambda x: x @ hessian @ x / 2 + slope @ x, hessian, slope
