"""Batched quasi-Newton solvers on JAX."""

from lbfgs_jax._api.least_squares import least_squares, least_squares_batch
from lbfgs_jax._api.minimize import minimize, minimize_batch, multistart
from lbfgs_jax._api.root import root, root_batch
from lbfgs_jax._constraints.limits import Bounds, LinearConstraint
from lbfgs_jax._constraints.nonlinear import NonlinearConstraint
from lbfgs_jax._curves.fit import fit
from lbfgs_jax._curves.result import Fit
from lbfgs_jax._interop import serialisation as _serialisation
from lbfgs_jax._interop.optax_direction import scale_by
from lbfgs_jax._interop.optax_step import as_optax
from lbfgs_jax._interop.restore import restore
from lbfgs_jax._interop.scipy_method import scipy_method
from lbfgs_jax._methods.bfgs import BFGS
from lbfgs_jax._methods.conjugate_directions import ConjugateDirections
from lbfgs_jax._methods.corrected import Corrected
from lbfgs_jax._methods.invariant import Invariant
from lbfgs_jax._methods.lbfgs import LBFGS
from lbfgs_jax._methods.lbfgsb import LBFGSB
from lbfgs_jax._methods.lsr1 import LSR1
from lbfgs_jax._methods.newton import Newton
from lbfgs_jax._methods.projective import Projective
from lbfgs_jax._methods.sqp import SQP
from lbfgs_jax._methods.sr1 import SR1
from lbfgs_jax._methods.ssbroyden import SSBroyden
from lbfgs_jax._result import Result, Status
from lbfgs_jax._solver.solver import Solver

_serialisation.register()

__version__ = "0.2.0"

__all__ = [
    "BFGS",
    "LBFGS",
    "LBFGSB",
    "LSR1",
    "SQP",
    "SR1",
    "Bounds",
    "ConjugateDirections",
    "Corrected",
    "Fit",
    "Invariant",
    "LinearConstraint",
    "Newton",
    "NonlinearConstraint",
    "Projective",
    "Result",
    "SSBroyden",
    "Solver",
    "Status",
    "as_optax",
    "fit",
    "least_squares",
    "least_squares_batch",
    "minimize",
    "minimize_batch",
    "multistart",
    "restore",
    "root",
    "root_batch",
    "scale_by",
    "scipy_method",
]


def __getattr__(name: str) -> object:
    # Imported on first use, since matplotlib is an extra.
    if name == "plot":
        return __import__("lbfgs_jax.plot").plot
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
