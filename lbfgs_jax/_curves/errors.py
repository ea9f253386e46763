"""What a `Fit` needs of the curvature at each solution, beyond the covariance."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._implicit.covariance import Covariance, evaluate_fit, invert_fit
from lbfgs_jax._linalg.roots import Root
from lbfgs_jax._result import Result
from lbfgs_jax._solver.run import Plan, Problem


class Spread(NamedTuple):
    """A root of the covariance, which keeps the digits that a product with the covariance loses."""

    directions: Array  # rows over the solver's variables, each one standard error long
    is_open: Array  # the data set no limit along it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solved(Result):
    """Its `aux` is a pair: the model's, and the number of residuals that are kept."""

    dof: Any = None
    spread: Any = None
    share: Any = None  # in a joint fit


@dataclasses.dataclass(frozen=True)
class Errors(Covariance):
    is_absolute: bool

    def _add(self, plan: Plan, problem: Problem, result: Result) -> Result:
        return self.solved(plan, problem, result, evaluate_fit(plan, problem)[3])

    def solved(self, plan: Plan, problem: Problem, result: Result, root: Root) -> Solved:
        inverse = invert_fit(plan, problem, result, root)
        dof, is_open = result.aux[1] - inverse.rank, inverse.is_dependent
        lengths = jnp.sqrt(inverse.weights)
        if not self.is_absolute:
            lengths *= jnp.sqrt(2 * result.fun / jnp.maximum(dof, 1).astype(lengths.dtype))
            is_open |= (dof <= 0) & (inverse.weights > 0)
        scales = jnp.where(inverse.scales > 0, inverse.scales, 1)
        directions = jnp.where(is_open, 1, lengths)[:, None] * inverse.vectors * scales
        result = inverse.add_to(plan, result, None if self.is_absolute else dof)
        return Solved(**vars(result), dof=dof, spread=Spread(directions, is_open))
