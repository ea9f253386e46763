"""A model and its data as residuals, and a batch of them solved."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lbfgs_jax._api.call import solve_many
from lbfgs_jax._api.least_squares import Squares
from lbfgs_jax._batch.job import Job
from lbfgs_jax._curves.data import DataSet, as_floats
from lbfgs_jax._curves.errors import Errors, Solved
from lbfgs_jax._curves.joint.rule import solve_jointly
from lbfgs_jax._curves.joint.share import Elimination
from lbfgs_jax._problem import losses
from lbfgs_jax._problem.carried import Split, split_start
from lbfgs_jax._problem.leaves import read_start
from lbfgs_jax._result import Result
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.options import Options
from lbfgs_jax._solver.run import Plan, Problem


@dataclasses.dataclass(frozen=True)
class Model:
    """What is static in a fit."""

    function: Callable[..., Any]
    has_aux: bool
    is_poisson: bool
    is_absolute: bool  # the errors are not scaled by the residual variance
    is_shared: tuple[bool, ...]  # for each leaf of the parameters

    def curve(self, p: Any, t: Any) -> tuple[Array, Any]:
        """Also its aux."""
        output, aux = self.function(p, t), None
        if self.has_aux:
            if not isinstance(output, tuple | list) or len(output) != 2:
                raise TypeError("With `has_aux=True`, `model` must return a pair (curve, aux).")
            output, aux = output
        if isinstance(output, tuple | list | dict) or output is None:
            raise TypeError(f"`model` must return one array, got {type(output).__name__}.")
        return jnp.asarray(output), aux

    def solve(
        self, x0: Any, is_own: list[bool], curves: DataSet, shape: tuple[int, ...], **changes: Any
    ) -> tuple[Any, Split]:
        """The `curves` have one batch axis, as have the leaves of `x0` that are their own.

        Errors give the `shape` of the caller's batch. `changes` replace some options.
        """
        (t, y, sigma, options), varies, start = (
            curves.inputs,
            curves.varies,
            read_start(x0, "start"),
        )
        options = options | changes
        split = split_start(start, options.get("fixed"), is_own, curves.size)
        is_shared = list(self.is_shared)
        if split.carried is not None:
            is_shared = [
                own for own, part in zip(self.is_shared, split.carried.parts) if part.moves
            ]
        residuals = functools.partial(self._compare, jax.tree.leaves(varies.t), shape)
        terms = options.pop("loss", "linear"), options.pop("f_scale", 1.0), "propagate"
        goal = _Curves(residuals, *terms, self, tuple(is_shared) if curves.size else ())
        t = jax.tree.map(
            lambda a, own: a if not own or a.dtype.isnative else as_floats(a), t, varies.t
        )
        args = t, as_floats(y), None if sigma is None else as_floats(sigma)
        batched, lanes = is_own + jax.tree.leaves(varies[:3]), options.pop("lanes", None)
        options["has_aux"] = True
        return solve_many(goal, start, args, batched, curves.size, lanes, **options), split

    def _compare(
        self, is_own: list[bool], shape: tuple[int, ...], p: Any, t: Any, y: Array, sigma: Any
    ) -> Any:
        """The residuals of one curve, as `trace_residuals` takes them, with zero in each gap."""
        is_kept, (leaves, structure) = y == y, jax.tree.flatten(t)
        for place, leaf in enumerate(leaves):
            if is_own[place] and jnp.issubdtype(leaf.dtype, jnp.floating):
                is_kept &= leaf == leaf
                stand_in = jnp.max(jnp.where(leaf == leaf, leaf, -jnp.inf))
                leaves[place] = jnp.where(leaf == leaf, leaf, jax.lax.stop_gradient(stand_in))
        values, aux = self._call(p, structure.unflatten(leaves), y, shape)
        if sigma is not None:
            sigma = jnp.broadcast_to(sigma, y.shape)
            is_kept &= sigma != jnp.inf
        y, count = jnp.where(is_kept, y, 0), jnp.sum(is_kept, dtype=jnp.int32)
        dtype = jnp.promote_types(*(a.dtype for a in (as_floats(values), y)))
        values, y, gap = values.astype(dtype), y.astype(dtype), jnp.where(count > 0, 0, np.nan)
        if self.is_poisson:
            return (jnp.where(is_kept, values, gap), (aux, count)), y
        residuals = values - y
        if sigma is not None:
            sigma = jnp.where(is_kept, jnp.where(sigma > 0, sigma, np.nan), 1)
            residuals /= sigma.astype(dtype)
        return jnp.where(is_kept, residuals, gap), (aux, count * (1 + jnp.iscomplexobj(y)))

    def _call(self, p: Any, t: Any, y: Array, shape: tuple[int, ...]) -> tuple[Array, Any]:
        try:
            values, aux = self.curve(p, t)
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError("`model` must use `jax.numpy` in place of NumPy.") from error
        if values.shape not in ((), y.shape):
            is_misplaced = values.ndim == 1 and values.size in shape
            raise ValueError(
                f"`model` returns shape {values.shape} for `t` of {jax.tree.map(np.shape, t)}, but "
                f"`y` has shape {shape + y.shape}, so a curve has shape {y.shape}."
                + " The points belong on the last axis of `y`: see `np.moveaxis`."
                * is_misplaced
            )
        if jnp.iscomplexobj(values) and not jnp.iscomplexobj(y):
            raise TypeError("`model` returns complex numbers, but `y` is real.")
        return jnp.broadcast_to(values, y.shape), aux


@dataclasses.dataclass(frozen=True)
class _Curves(Squares):
    model: Model
    is_shared: tuple[bool, ...]  # for each leaf of the solver's variables

    @property
    def kind(self) -> str:
        return losses.POISSON if self.model.is_poisson else self.loss

    def plan(self, machine: Machine, objective: Any, options: Options) -> Plan:
        errors = Errors(self.model.is_absolute) if options.covariance else None
        if any(self.is_shared):
            errors = Elimination(self.model.is_absolute, self.is_shared)
        return dataclasses.replace(super().plan(machine, objective, options), annotate=errors)

    def present(self, result: Result) -> Result:
        """Without errors, `dof` is the number of residuals that are kept."""
        (aux, count), fields = result.aux, vars(result)
        return Solved(**{"dof": count} | fields | {"aux": aux})

    def solve(self, job: Job, problem: Problem) -> Result:
        return solve_jointly(job, problem) if any(self.is_shared) else super().solve(job, problem)
