"""Where one problem stands between the three stages: descend, certify and rescue."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.linearised import kkt_error, linearise
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._linalg.vectors import norm
from lbfgs_jax._optimality.oracle import Oracle
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._result import History, Status
from lbfgs_jax._solver.machine import record
from lbfgs_jax._solver.tolerances import Tolerances

_LARGEST_DENSE = 256  # variables, for the Hessian of Newton's method, unless there are rows
_LEAST_PRODUCTS = 36  # of a matrix-free Hessian, for its scaling


class Iterate(NamedTuple):
    """While its status is `RUNNING`, the next stage is to take it up."""

    here: Evaluation
    multipliers: Any  # of the rows, linear and nonlinear; None without any
    status: Array
    iterations: Array
    evaluations: Array
    products: Array
    optimality: Array
    history: History | None

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING

    @property
    def is_dense(self) -> bool:
        return self.here.x.size <= _LARGEST_DENSE or self.multipliers is not None

    def stopped_if(self, asked: Any) -> "Iterate":
        """A callback's request ends a run, unless it has ended for a better reason."""
        return self._replace(status=jnp.where(asked & self.running, Status.STOPPED, self.status))

    def within_budget(self, oracle: Oracle, tolerances: Tolerances) -> "Iterate":
        """A run ends if it cannot afford another Hessian, and an evaluation."""
        products = self.here.x.size + 1 if self.is_dense else _LEAST_PRODUCTS
        is_spent = self.evaluations_left(oracle, tolerances) <= oracle.product_cost * products
        if not self.is_dense:
            is_spent |= self.products_left(oracle, tolerances) <= 0
        status = jnp.where(self.running & is_spent, self.spent_status(tolerances), self.status)
        return self._replace(status=status)

    def spent_status(self, tolerances: Tolerances) -> Array:
        is_iterations = self.iterations >= tolerances.max_iterations
        is_iterations |= tolerances.max_evaluations == jnp.iinfo(jnp.int32).max
        return jnp.where(is_iterations, Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS).astype(
            "int32"
        )

    def evaluations_left(self, oracle: Oracle, tolerances: Tolerances) -> Array:
        """A difference of gradients spends evaluations too, though they count as a product."""
        return tolerances.max_evaluations - self.evaluations - oracle.product_cost * self.products

    def products_left(self, oracle: Oracle, tolerances: Tolerances) -> Array:
        left = tolerances.most_products(self.here.norms is not None) - self.products
        if not oracle.product_cost:
            return left
        return jnp.minimum(left, self.evaluations_left(oracle, tolerances) // oracle.product_cost)

    @jax.jit
    def moved_to(self, point: Evaluation, multipliers: Any, region: FeasibleSet) -> "Iterate":
        """One more iteration, unless `point` is where it already stands."""
        length = norm(point.x - self.here.x)
        optimality = find_optimality(point, multipliers, region)
        entry = History(point.value, optimality, length)
        return self._replace(
            here=point,
            multipliers=multipliers,
            iterations=self.iterations + (length > 0),
            optimality=optimality,
            history=self.history and record(self.history, entry, self.iterations, length > 0),
        )


def find_optimality(point: Evaluation, multipliers: Any, region: FeasibleSet) -> Array:
    tangents = linearise(region, point.x, point.constraints)
    return kkt_error(point.x, point.grad, tangents, multipliers)


def success_status(iterate: Iterate, tolerances: Tolerances) -> Array:
    is_level = iterate.optimality <= tolerances.gtol
    return jnp.where(is_level, Status.CONVERGED, Status.PRECISION_LIMIT).astype(jnp.int32)
