"""Pictures of runs: convergence curves, performance profiles, fits and maps. Needs matplotlib.

Like `pyplot.plot`, each function but `maps` draws on the current axes unless it is given `ax`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from lbfgs_jax._checks import check_choice
from lbfgs_jax._curves.report import list_numbers
from lbfgs_jax._curves.result import Fit
from lbfgs_jax._result import History, Result, Status

try:
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator, StrMethodFormatter
    from mpl_toolkits.axes_grid1 import make_axes_locatable
except ImportError as error:
    raise ImportError(
        "`lbfgs_jax.plot` needs matplotlib, which comes with the `plot` extra: "
        "pip install 'lbfgs-jax[plot]'."
    ) from error

__all__ = ["convergence", "fit", "maps", "profiles"]

_MOST_CURVES = 100  # more runs of a batch only blur into one another
_CURVE_POINTS = 400
_BAND = 1.96  # standard errors, for 95%
_MOST_MAPS, _CLIPPED = 8, 1  # side by side; and the percent of outliers beyond each end of a scale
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
    model: Callable[[Any, Any], Any] | None = None,
    t: Any = None,
    y: Any = None,
    *,
    sigma: Any = None,
    ax: Axes | None = None,
) -> tuple[Axes, Axes]:
    """Draw the data with the fitted curve, and their differences beneath.

    A `Fit` knows its model and its data, and its curve gets a band of 1.96 standard errors.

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
    if isinstance(result, Fit):
        pairs = zip((t, y, sigma), result.data.inputs)
        t, y, sigma = (known if given is None else given for given, known in pairs)
        predict: Any = result.predict
    elif model is None or t is None or y is None:
        raise TypeError("`model`, `t` and `y` are needed, unless `result` comes from `fit`.")
    else:
        predict = lambda t: (model(result.x, t), np.nan)
    y = np.asarray(y)
    if isinstance(t, Mapping) or y.ndim != 1 or np.shape(t) != y.shape or np.iscomplexobj(y):
        raise ValueError(
            f"`t` and `y` must be real vectors of one size, got {np.shape(t)}, {y.shape}."
        )
    t = np.asarray(t, float)
    grid, values, spreads = _trace_curve(predict, t)
    means = np.interp(t, grid, values)
    errors = None if sigma is None else np.broadcast_to(np.asarray(sigma, float), t.shape)
    is_poisson = isinstance(result, Fit) and result.model.is_poisson
    scales = np.sqrt(np.where(means > 0, means, np.nan)) if is_poisson else errors

    ax = _axes(ax)
    bars = None if errors is None else np.where(np.isfinite(y + errors), errors, np.nan)
    points = ax.errorbar(t, y, bars, fmt="o", markersize=3, linewidth=0.8, label="data")
    label = "fit" if result.success else f"failed fit: {Status(int(result.status)).name}"
    (line,) = ax.plot(grid, values, label=label, zorder=3)
    if np.isfinite(spreads).any():
        sides = values - _BAND * spreads, values + _BAND * spreads
        ax.fill_between(grid, *sides, color=line.get_color(), alpha=0.25, lw=0, label="95% band")
    ax.legend()
    ax.tick_params(labelbottom=False)
    below = make_axes_locatable(ax).append_axes("bottom", size="35%", pad=0.08, sharex=ax)
    below.axhline(0, color="gray", linewidth=0.8)
    residuals = y - means if scales is None else (y - means) / scales
    below.plot(t, residuals, "o", markersize=3, color=points[0].get_color())
    below.set(ylabel="data - fit" if scales is None else "(data - fit) / σ")
    return ax, below


def maps(
    result: Fit, names: Sequence[str] | None = None, *, figure: Figure | None = None
) -> np.ndarray:
    """Draw each parameter of an image of fits, above its standard error. Returns the axes.

    Of a volume it draws the middle slice across the last axis; pick another with
    `result.take(np.s_[:, :, k])`. A curve that failed is red, and one that was left out is blank.

    Args:
        result: A `Fit` with two or three batch axes.
        names: The parameters to draw, as `print` names them. By default, all that are not shared.
        figure: The figure to draw in. By default a new one.
    """
    if not isinstance(result, Fit) or np.ndim(result.status) not in (2, 3):
        found = np.shape(result.status) if isinstance(result, Result) else type(result).__name__
        raise ValueError(f"`result` must be a `Fit` with two or three batch axes, got {found}.")
    known = {name: pair for name, *pair, is_shared in list_numbers(result) if not is_shared}
    names = list(known) if names is None else [names] if isinstance(names, str) else list(names)
    for name in names:
        check_choice("names", name, known)
    if not 0 < len(names) <= _MOST_MAPS:
        raise ValueError(f"`names` must pick 1 to {_MOST_MAPS} parameters, from {list(known)}.")
    cut = lambda array: array[..., array.shape[2] // 2] if array.ndim == 3 else array
    success, status = cut(np.asarray(result.success)), cut(np.asarray(result.status))
    failures = np.where(~success & (status != Status.EXCLUDED), 1.0, np.nan)

    rows = 1 if result.stderr is None else 2
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(3.2 * len(names), 2.7 * rows), layout="constrained")
    axes = figure.subplots(rows, len(names), squeeze=False)
    for column, name in zip(axes.T, names):
        for ax, array, title in zip(column, known[name], (name, f"error of {name}")):
            image = np.where(success, cut(abs(array) if np.iscomplexobj(array) else array), np.nan)
            shown = image[np.isfinite(image)]
            low, high = np.percentile(shown, [_CLIPPED, 100 - _CLIPPED]) if shown.size else (0, 1)
            image = np.where(np.isinf(image), high, image)
            figure.colorbar(ax.imshow(image, vmin=low, vmax=high, interpolation="nearest"), ax=ax)
            ax.imshow(failures, cmap="autumn", vmin=1, vmax=2, interpolation="nearest")
            ax.set(title=title, xticks=[], yticks=[])
    return axes


def _trace_curve(predict: Any, t: np.ndarray) -> tuple[np.ndarray, ...]:
    """Abscissae in order, with values and errors. They are finer if the model is pointwise."""
    at = lambda grid: [np.broadcast_to(np.asarray(a), grid.shape) for a in predict(grid)]
    known = np.flatnonzero(np.isfinite(t))
    order, coarse = known[np.argsort(t[known])], at(np.where(np.isfinite(t), t, t[known[0]]))
    fine = np.union1d(np.linspace(t[order[0]], t[order[-1]], _CURVE_POINTS), t[known])
    try:
        values, errors = at(fine)
    except (TypeError, ValueError):  # it holds an array as long as the data
        values = errors = np.nan * fine
    tolerance = 1e-4 * np.max(np.abs(coarse[0]))
    if np.allclose(np.interp(t[order], fine, values), coarse[0][order], atol=tolerance):
        return fine, values, errors
    return t[order], coarse[0][order], coarse[1][order]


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
