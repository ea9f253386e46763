"""What `fit` returns."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lbfgs_jax._curves import report
from lbfgs_jax._curves.data import off_mesh, take_rows
from lbfgs_jax._curves.goal import Model
from lbfgs_jax._curves.intervals import find_intervals
from lbfgs_jax._curves.predict import predict
from lbfgs_jax._problem.arrays import is_array
from lbfgs_jax._problem.leaves import map_arrays
from lbfgs_jax._result import Result, is_readable
from lbfgs_jax._tracing import is_traced, with_standard_promotion


def _static(default: Any = None) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """The `Result` of `fit`, as a pytree. Its fields lead with the batch axes of `y`.

    A shared parameter has no batch axes in `x`, `stderr`, `grad` and `multipliers`. `covariance` is
    that of each curve's parameters, the shared ones among them.

    Attributes:
        dof: The points that were kept, less the parameters that they determine. A complex point
            counts twice. In a joint fit, the sum over the curves that succeeded is the total.
    """

    dof: Any = None
    # The rest serves the methods, and is no part of the interface.
    spread: Any = None
    data: Any = None
    model: Any = _static()
    columns: tuple[int, ...] = _static(())  # the solver's, among the variables
    labels: Any = _static()
    is_whole: bool = _static(True)  # no curve has been taken from it

    @property
    def chi_square(self) -> Array:
        """The sum of squared residuals, after `sigma` and `loss`; for counts, the deviance."""
        return 2 * self.fun

    def predict(self, t: Any) -> tuple[Array, Array]:
        """The fitted curves at `t`, and their standard errors, without the noise of new points.

        Args:
            t: As in `fit`. If each curve had its own, it may again.
        """
        if self._is_mapped:
            return jax.vmap(lambda fit: fit.predict(t))(self)
        shape, has_own = self.data.shape, any(jax.tree.leaves(self.data.varies.t))
        inputs = self.model, self._as_rows(), self.columns, t, shape if has_own else None
        values, errors = predict(*inputs)
        return values.reshape(shape + values.shape[1:]), errors.reshape(shape + errors.shape[1:])

    def intervals(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper confidence limits, each like `x`, from the profile likelihood.

        A side that the data leave open is infinite, or its bound. A limit is NaN if the fit failed,
        or if its profile could not be followed.

        Args:
            level: The confidence, such as 0.6827 for one standard error.
        """
        if (
            isinstance(level, bool)
            or not isinstance(level, numbers.Real)
            or not 0 < float(level) < 1
        ):
            raise ValueError(f"`level` must be a number between 0 and 1, got {level!r}.")
        if self.stderr is None:
            raise ValueError("`intervals` start from the errors: fit without `covariance=False`.")
        if any(self.model.is_shared) and not self.is_whole:
            raise ValueError(
                "`intervals` of a joint fit need all its curves: call it before `take`."
            )
        if self._is_mapped:
            return jax.vmap(lambda fit: fit.intervals(level))(self)
        curves, rows = self.data.take(range(self.data.size)), self._as_rows()
        limits = with_standard_promotion(find_intervals)(self.model, rows, curves, float(level))
        shape, first = self.data.shape, lambda rows: rows[0]
        spread = lambda rows: rows.reshape(shape + rows.shape[1:])
        lower, upper = (map_shared(self.model, self.x, first, spread, side) for side in limits)
        return jax.tree.map(jnp.asarray, (lower, upper))

    def take(self, index: Any) -> "Fit":
        """Some curves, by any `index` of the batch axes, such as `(3, 7)` or a mask."""
        if self._is_mapped:
            first, *rest = index if isinstance(index, tuple) else (index,)
            taken: Any = super().take(first)
            return taken.take(tuple(rest)) if rest and np.ndim(first) == 0 else taken
        shape = self.data.shape
        if not shape:
            raise ValueError("`take` picks from a batch, and this is the fit of one curve.")
        numbers = np.arange(self.data.size).reshape(shape)
        try:
            rows = (
                jnp.asarray(numbers)[index] if is_traced(index) else numbers[jax.device_get(index)]
            )
        except IndexError as error:
            raise IndexError(f"`index` does not fit the batch: {error}") from None
        rows = rows if is_traced(rows) else np.asarray(rows)
        taken = map_fields(self, lambda a: a, lambda array: take_rows(array, shape, rows))
        labels = None if is_traced(rows) or not self.labels else self.labels.take(shape, rows)
        return dataclasses.replace(taken, data=self.data.take(rows), labels=labels, is_whole=False)

    def to_pandas(self) -> Any:
        """A `DataFrame` with a row for each curve, and columns for the parameters and errors."""
        return report.to_pandas(self)

    def to_xarray(self) -> Any:
        """A `Dataset` over the dimensions of the batch, with each parameter and its error."""
        return report.to_xarray(self)

    def __repr__(self) -> str:
        if not all(map(is_readable, jax.tree.leaves((self.status, self.fun, self.grad)))):
            return f"Fit(x={self.x!r}, status={self.status!r}, ...)"
        return "\n  ".join(report.describe(self))

    @property
    def _is_mapped(self) -> bool:
        """Whether it has come out of a `vmap`, which adds an axis to every leaf."""
        return np.ndim(self.status) > len(self.data.shape)

    def _as_rows(self) -> "Fit":
        """With one batch axis, which the shared parameters have too."""
        size = self.data.size
        repeat = lambda array: jnp.broadcast_to(off_mesh(array), (size, *array.shape))
        flatten = lambda array: take_rows(off_mesh(array), self.data.shape, range(size))
        return map_fields(self, repeat, flatten)


def map_shared(model: Model, x: Any, shared: Any, own: Callable[[Any], Any], tree: Any) -> Any:
    """Map the arrays of a tree like `x`, which may have None for some of its leaves."""
    structure = jax.tree.structure(x)
    pairs = zip(structure.flatten_up_to(tree), model.is_shared)
    flags = iter([is_shared for leaf, is_shared in pairs if is_array(leaf)])
    return map_arrays(lambda arrays: [(shared if next(flags) else own)(a) for a in arrays], tree)


def map_fields(fit: Fit, shared: Any, own: Callable[[Any], Any], summed: Any = None) -> Fit:
    """Map every array but the data. `summed` is `shared` for the slopes and multipliers."""
    like_x = lambda function, tree: (
        tree if tree is None else map_shared(fit.model, fit.x, function, own, tree)
    )
    on_bounds = fit.multipliers and fit.multipliers.bounds
    others: dict[str, Any] = dict(x=None, stderr=None, grad=None, data=None)
    others["multipliers"] = fit.multipliers and fit.multipliers._replace(bounds=None)
    rest = jax.tree.map(own, dataclasses.replace(fit, **others))
    multipliers = rest.multipliers and rest.multipliers._replace(
        bounds=like_x(summed or shared, on_bounds)
    )
    return dataclasses.replace(
        rest,
        x=like_x(shared, fit.x),
        stderr=like_x(shared, fit.stderr),
        grad=like_x(summed or shared, fit.grad),
        multipliers=multipliers,
        data=fit.data,
    )
