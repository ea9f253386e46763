"""What a run returns: `Result` and `Status`."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from lbfgs_jax._problem.leaves import map_arrays
from lbfgs_jax._tracing import is_traced

_MOST_LISTED = 50  # parameters, in a printed result


class Status(enum.IntEnum):
    """Why a run ended. The numbers are stored in saved states and never change."""

    RUNNING = -1
    CONVERGED = 0
    SMALL_DECREASE = 1
    SMALL_STEP = 2
    PRECISION_LIMIT = 3
    MAX_ITERATIONS = 4
    MAX_EVALUATIONS = 5
    STOPPED = 6
    SEARCH_FAILED = 7
    NONFINITE = 8
    INFEASIBLE = 9
    DIVERGED = 10
    EXCLUDED = 11
    NO_ROOT = 12

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """Lets `Status(result.status)` take the array that a result holds."""
        return cls(value.item()) if getattr(value, "shape", None) == () else None


_MESSAGES = {
    Status.RUNNING: "The run has not ended. Keep stepping until `solver.done(state)`.",
    Status.CONVERGED: "The gradient is within tolerance. A low `gtol` may give more digits.",
    Status.SMALL_DECREASE: "The objective fell by less than `ftol`. Lower `ftol` to go on.",
    Status.SMALL_STEP: "The step was shorter than `xtol`. Lower `xtol` to go on.",
    Status.PRECISION_LIMIT: (
        "This is a minimiser as far as the dtype can tell, though rounding keeps the gradient from "
        "falling further. For more digits use float64."
    ),
    Status.MAX_ITERATIONS: (
        "The iteration budget is spent. Raise `max_iterations`, give `x_scale`, or check "
        "that the objective is bounded below."
    ),
    Status.MAX_EVALUATIONS: (
        "The evaluation budget is spent. Raise `max_evaluations`, give `x_scale`, or "
        "check that the objective is bounded below."
    ),
    Status.STOPPED: "The callback stopped the run. Start again from `x` to go on.",
    Status.SEARCH_FAILED: (
        "No descent was found where the gradient promises some. Check that the gradient is "
        "exact, and that the objective has no kink here and is not unbounded below. For a "
        "penalty on `abs(x)`, use `l1`. If its values are noisy, as an ODE solver's are, tighten "
        "that solver's tolerances or set a loose `gtol`."
    ),
    Status.NONFINITE: (
        "The objective or its gradient is NaN or infinite at the start, or all the way ahead. "
        "Check the data and `x0`; add `bounds` if the objective is unbounded below or has a "
        "limited domain. `fit` needs a curve with some data; `least_squares` leaves out missing "
        "data, and no more, with `nan_policy='omit'`."
    ),
    Status.INFEASIBLE: (
        "No point was found that the constraints admit. Check `bounds` and `constraints`. For "
        "nonlinear ones this verdict is local, so another start may find such a point."
    ),
    Status.DIVERGED: (
        "The variables run away towards infinity, or onto a plateau, where there is no minimiser. "
        "Try a start nearer the solution, `bounds` or a penalty, and check that the objective is "
        "bounded below."
    ),
    Status.EXCLUDED: "The curve was left out by `where`, and its results are NaN.",
    Status.NO_ROOT: (
        "No root was found: the residuals have a minimum here that is not zero, or vanish only at "
        "infinity. If there is a root, try another start, and check that the `bounds` admit it."
    ),
}
_ROOT = "This is a root, to the precision of the dtype."


class History(NamedTuple):
    """Entry `i` describes iteration `i + 1`; entries past the last iteration are NaN."""

    value: Array
    optimality: Array
    step_size: Array  # the Euclidean length of the step


class Multipliers(NamedTuple):
    """Lagrange multipliers, with `grad + bounds + rows @ A = 0` at a solution.

    For a nonlinear constraint, the rows of `A` are those of its Jacobian. Each is positive at an
    upper limit, negative at a lower limit, and zero otherwise.
    """

    bounds: Any  # shaped like x
    rows: Any  # one per row of `constraints`, in the order given; None without any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run, as a pytree. In a batch every leaf has a leading batch axis.

    Attributes:
        x: The last accepted point, with the structure and dtypes of `x0`.
        fun: The objective at `x`.
        grad: Its gradient at `x`, as `jax.grad` gives it. It is zero for a fixed variable, and None
            for a leaf that cannot vary; so are `stderr` and the multipliers of bounds.
        aux: The objective's second output at `x`, with `has_aux`.
        status: A `Status`, as an integer array.
        success: Whether `x` is a solution by the caller's tolerances.
        nit: The number of iterations.
        nfev: The number of evaluations of the objective with its gradient.
        optimality: The largest entry of the gradient; with constraints, of the projected one.
        multipliers: `bounds` and `rows`, or None without constraints.
        history: `value`, `optimality` and `step_size` by iteration, or None.
        covariance: Over the flattened `x`; None unless it was asked for.
        stderr: The standard errors, like `x`: infinite where the data leave a variable open, and
            NaN after a failure.
        violation: How far the worst nonlinear constraint is beyond its limit; None without any.
        nhev: The number of Hessian-vector products, which `nfev` leaves out.
        residuals: What the equations of `root` return at `x`; None for other calls.
    """

    x: Any
    fun: Array
    grad: Any
    aux: Any
    status: Array
    success: Array
    nit: Array
    nfev: Array
    optimality: Array
    multipliers: Multipliers | None
    history: History | None
    covariance: Any = None
    stderr: Any = None
    violation: Any = None
    nhev: Any = None
    residuals: Any = None

    def take(self, index: Any) -> "Result":
        """Some problems of a batch: `index` is an integer, a slice, integers or a mask."""
        if not np.ndim(self.status):
            raise ValueError("`take` picks from a batch, and this is the result of one problem.")
        if not is_traced(index):
            try:  # JAX would clip an index that is out of range
                picked = np.arange(len(self.status))[jax.device_get(index)]
            except IndexError as error:
                raise IndexError(f"`index` does not fit the batch: {error}") from None
            index = picked
        return map_arrays(lambda arrays: [rows[index] for rows in arrays], self)

    @property
    def message(self) -> str:
        """What the status means and what to try next; for a batch, a line per status."""
        if is_traced(self.status):
            return "The status is not known under a JAX transformation."
        codes = np.asarray(self.status)
        messages = _MESSAGES if self.residuals is None else _MESSAGES | {Status.CONVERGED: _ROOT}
        if codes.ndim == 0:
            return messages[Status(int(codes))]
        return "\n".join(
            f"{count} {Status(code).name}: {messages[Status(code)]}"
            for code, count in zip(*np.unique(codes, return_counts=True))
        )

    def __repr__(self) -> str:
        if not all(map(is_readable, (self.status, self.success, self.fun, self.nit))):
            fields = (f"{name}={value!r}" for name, value in vars(self).items())
            return f"Result({', '.join(fields)})"
        lines = self._describe_batch() if self.status.ndim else self._describe_one()
        return "\n  ".join(lines)

    def _describe_one(self) -> list[str]:
        with np.printoptions(precision=6, threshold=8, edgeitems=3):
            x = str(jax.tree.map(lambda a: np.asarray(a) if _is_numeric(a) else a, self.x))
        return [
            f"Result: {Status(int(self.status)).name}, success={bool(self.success)}",
            self.message,
            f"fun={float(self.fun):.8g}, optimality={float(self.optimality):.2g}, "
            f"nit={int(self.nit)}, nfev={int(self.nfev)}"
            + ("" if self.violation is None else f", violation={float(self.violation):.2g}"),
            *(self._list_parameters() or [f"x={x}"]),
        ]

    def _list_parameters(self) -> list[str]:
        """Each with its error, if there are errors."""
        listed, leaves = jax.tree.leaves_with_path(self.stderr), jax.tree.leaves_with_path(self.x)
        if not listed or not all(is_readable(errors) for _, errors in listed):
            return []
        rows, by_path = [], dict(leaves)
        is_long = sum(errors.size for _, errors in listed) > _MOST_LISTED
        most = max(_MOST_LISTED // len(listed), 1) if is_long else _MOST_LISTED  # of each leaf
        for path, errors in listed:
            leaf = by_path[path]
            if isinstance(leaf, jax.Array) and not is_readable(leaf):
                return []
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
            for (place, value), error in zip(np.ndenumerate(leaf), np.ravel(errors)[:most]):
                entry = name + (str(list(place)) if place else "")
                rows.append((entry, f"= {value.item():.6g} ± {error.item():.2g}"))
            rows += [(name, f"... and {errors.size - most} more")] * (errors.size > most)
        width = max(len(name) for name, _ in rows)
        return [f"{name:{width}} {text}" for name, text in rows]

    def _describe_batch(self) -> list[str]:
        success, nfev = np.asarray(self.success), np.asarray(self.nfev)
        lines = [f"Result: {success.sum()} of {success.size} problems solved"]
        if success.size:
            lines += self.message.splitlines()
            lines.append(f"nfev: mean {nfev.mean():.1f}, most {nfev.max()}")
        return lines


def _is_numeric(value: Any) -> bool:
    return is_readable(value) and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_readable(value: Any) -> bool:
    # JAX also builds results of tracers, shapes and axis numbers, and prints them in errors.
    if isinstance(value, jax.Array):
        return not is_traced(value) and value.is_fully_addressable
    return isinstance(value, np.ndarray | np.generic)
