"""Pictures of runs: convergence curves, performance profiles and fits. Needs matplotlib.

Like `pyplot.plot`, each function draws on the current axes unless it is given `ax`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lbfgs_jax._checks import check_choice
from lbfgs_jax._result import History, Result, Status

try:
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator, StrMethodFormatter
    from mpl_toolkits.axes_grid1 import make_axes_locatable
except ImportError as error:
    raise ImportError(
        "`lbfgs_jax.plot` needs matplotlib, which comes with the `plot` extra: "
        "pip install 'lbfgs-jax[plot]'."
    ) from error

__all__ = ["convergence", "fit", "profiles"]

_MOST_CURVES = 100  # more runs of a batch only blur into one another
_CURVE_POINTS = 400
_DASHES = ("-", "--", "-.", ":")  # profiles often coincide, and colour alone would hide one


def convergence(
    result: Result | History,
    quantity: str = "optimality",
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a recorded quantity against the iteration, on a log scale unless it is negative.

    A batch is drawn as its median, in which a finished run keeps its last value, over faint
    curves of up to 100 runs. These are spread evenly from the shortest run to the longest.

    Args:
        result: The result of a run or a batch made with `history=k`, or its `history`.
        quantity: "optimality", "value" or "step_size".
        ax: The axes to draw on, which are also returned.
        **style: Passed to `Axes.plot`, as `label` or `color`.
    """
    check_choice("quantity", quantity, History._fields)
    recorded = np.asarray(getattr(_history_of(result), quantity), dtype=float)
    runs = recorded.reshape(-1, recorded.shape[-1])
    iterations = np.arange(1, runs.shape[1] + 1)
    lengths = np.max(np.where(np.isnan(runs), 0, iterations), axis=1)
    runs, lengths = runs[lengths > 0], lengths[lengths > 0]
    iterations = iterations[: lengths.max(initial=0)]
    held = np.take_along_axis(runs, np.minimum(iterations, lengths[:, None]) - 1, axis=1)

    ax = _axes(ax)
    median = np.median(held, axis=0) if held.size else np.empty(0)
    # Without a marker a run of one iteration would be invisible.
    (line,) = ax.plot(iterations, median, **{"marker": "o" if len(median) == 1 else "", **style})
    if len(runs) > 1:
        ranks = np.linspace(0, len(runs) - 1, min(len(runs), _MOST_CURVES)).round().astype(int)
        curves = [
            np.column_stack([iterations, held[i]])[: lengths[i]] for i in np.argsort(lengths)[ranks]
        ]
        faint = LineCollection(curves, color=line.get_color(), alpha=0.2, linewidth=0.6, zorder=1)
        ax.add_collection(faint)

    drawn = np.concatenate([np.ravel(other.get_ydata()) for other in ax.lines] + [held.ravel()])
    ax.set_yscale("log" if (drawn > 0).any() and not (drawn < 0).any() else "linear")
    ax.autoscale_view()
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel="iteration", ylabel=quantity.replace("_", " "))
    if style.get("label"):
        ax.legend()
    return ax


def profiles(costs: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """Draw the share of problems that each method solves within a factor of the least cost.

    Source: Dolan and Moré, "Benchmarking optimization software with performance profiles" (2002).

    Args:
        costs: For each method's name, its positive cost on each problem, with infinity or NaN for
            a failure. The `Result` of a batch stands for its evaluations, where it succeeded.
        ax: The axes to draw on, which are also returned.
    """
    table = _cost_table(costs)
    least = table.min(axis=0)
    ratios = table / np.where(np.isfinite(least), least, 1)
    end = 1.2 * ratios[np.isfinite(ratios)].max(initial=2)

    ax = _axes(ax)
    for index, (name, own) in enumerate(zip(costs, np.sort(ratios))):
        factors = np.unique([1, *own[np.isfinite(own)], end])
        shares = np.searchsorted(own, factors, side="right") / own.size
        dashes = _DASHES[index % len(_DASHES)]
        ax.step(factors, shares, where="post", linestyle=dashes, label=str(name))
    ax.set_xscale("log", base=2)
    if end < 8:  # powers of two alone would leave the axis nearly bare
        ax.set_xticks([1, 1.25, 1.5, 2, 3, 4, 6])
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.set(xlim=(1, end), ylim=(0, 1.02), xlabel="cost / least cost", ylabel="share of problems")
    ax.legend(loc="lower right")
    return ax


def fit(
    result: Result,
    model: Callable[[Any, Any], Any],
    t: Any,
    y: Any,
    *,
    sigma: Any = None,
    ax: Axes | None = None,
) -> tuple[Axes, Axes]:
    """Draw the data with the fitted curve, and their differences beneath.

    Args:
        result: The result of one fit. Pick one from a batch with `result.take(index)`.
        model: `model(result.x, t)` is the curve.
        t: The abscissae of the data.
        y: The data. NaN is left out.
        sigma: Their errors, which are drawn as bars and divide the residuals.
        ax: The axes to draw on. They are returned, with those of the residuals.
    """
    if not isinstance(result, Result) or np.ndim(result.status):
        raise ValueError("`result` must be that of one fit. Pick it with `result.take(index)`.")
    t, y = np.asarray(t, float), np.asarray(y)
    if t.ndim != 1 or y.shape != t.shape or np.iscomplexobj(y):
        raise ValueError(f"`t` and `y` must be real vectors of one size, got {t.shape}, {y.shape}.")
    errors = None if sigma is None else np.broadcast_to(np.asarray(sigma, float), t.shape)
    residuals = (y - np.asarray(model(result.x, t))) / (1 if errors is None else errors)
    fine = np.union1d(np.linspace(np.nanmin(t), np.nanmax(t), _CURVE_POINTS), t[np.isfinite(t)])

    ax = _axes(ax)
    points = ax.errorbar(t, y, errors, fmt="o", markersize=3, linewidth=0.8, label="data")
    label = "fit" if result.success else f"failed fit: {Status(int(result.status)).name}"
    ax.plot(fine, np.asarray(model(result.x, fine)), label=label, zorder=3)
    ax.legend()
    ax.tick_params(labelbottom=False)
    below = make_axes_locatable(ax).append_axes("bottom", size="35%", pad=0.08, sharex=ax)
    below.axhline(0, color="gray", linewidth=0.8)
    below.plot(t, residuals, "o", markersize=3, color=points[0].get_color())
    below.set(ylabel="data - fit" if errors is None else "(data - fit) / σ")
    return ax, below


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # Imported late: a caller with a figure of its own needs no global state.
    from matplotlib import pyplot

    return pyplot.gca()


def _history_of(result: Any) -> History:
    history = result.history if isinstance(result, Result) else result
    if history is None:
        raise ValueError("`result` has no history. Solve with `history=k` to record k iterations.")
    if not isinstance(history, History):
        raise TypeError(f"`result` must be a `Result` or its history, got {type(result).__name__}.")
    return history


def _cost_table(costs: Any) -> np.ndarray:
    """A row for each method and a column for each problem, with infinity for a failure."""
    if not isinstance(costs, Mapping):
        raise TypeError(f"`costs` must map names to costs, got {type(costs).__name__}.")
    rows = [
        np.where(own.success, own.nfev, np.inf) if isinstance(own, Result) else own
        for own in costs.values()
    ]
    sizes = {name: np.size(row) for name, row in zip(costs, rows)}
    if len(set(sizes.values())) != 1 or 0 in sizes.values():
        raise ValueError(f"`costs` needs the same problems for each method, got counts {sizes}.")
    table = np.array([np.ravel(row) for row in rows], dtype=float)
    if (table <= 0).any():
        raise ValueError("`costs` must be positive. Mark a failure with infinity or NaN.")
    return np.where(np.isnan(table), np.inf, table)
