"""`fit`."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._checks import check_choice, check_flag, suggest
from lbfgs_jax._curves import data
from lbfgs_jax._curves.assembly import assemble
from lbfgs_jax._curves.data import DataSet
from lbfgs_jax._curves.goal import Model
from lbfgs_jax._curves.guess import guess
from lbfgs_jax._curves.parameters import Parameters
from lbfgs_jax._curves.result import Fit
from lbfgs_jax._problem.carried import split_start
from lbfgs_jax._problem.leaves import read_start
from lbfgs_jax._problem.shards import sharding_of
from lbfgs_jax._problem.snapshot import is_eager
from lbfgs_jax._solver.rejoin import find_absent
from lbfgs_jax._tracing import is_traced, with_standard_promotion

_NOT_JOINT = "constraints", "callback", "progress", "history"


def fit(
    model: Callable[..., Any],
    t: Any,
    y: Any,
    start: Any,
    *,
    sigma: Any = None,
    noise: str = "gaussian",
    where: Any = None,
    shared: str | Iterable[str] = (),
    **options: Any,
) -> Fit:
    """Fit `model(p, t)` to every curve in `y`, with errors. Works under `jit`, `vmap` and `grad`.

    Args:
        model: Returns one curve, from parameters like `start`.
        t: An array or a pytree that all curves share. An array of the shape of `y` gives each
            curve its own.
        y: Real or complex, with the points on its last axis, and the batch on any before. A NaN is
            a missing point. pandas and xarray inputs are matched by their dimensions.
        start: One curve's parameters, or a function `(t, y) -> parameters` that guesses them.
        sigma: The known error of each point, which broadcasts against `y`. Without it, errors are
            scaled by the residual variance.
        noise: "poisson" says that `y` holds counts. Their deviance is minimised, and errors come
            from the Fisher information.
        where: Booleans over the batch axes. A curve that is left out has NaN results.
        shared: The names of parameters that all curves have in common.
        **options: Those of `least_squares_batch`, such as `bounds`, `fixed`, `loss` and `backend`.
            They broadcast against the batch axes.

    Example:
        >>> line = lambda p, t: p["slope"] * t + p["offset"]
        >>> y = np.array([[1.0, 3.1, 4.9, 7.0], [2.0, np.nan, 6.1, 7.9]])
        >>> fits = fit(line, np.arange(4.0), y, {"slope": 1.0, "offset": 0.0}, shared=["slope"])
        >>> print(f"{fits.x['slope']:.2f} ± {fits.stderr['slope']:.2f}")
        1.98 ± 0.03
    """
    if not callable(model):
        raise TypeError(f"`model` must be callable, got {model!r}.")
    inputs, shape, labels = data.read_curves(t, y, sigma)
    curves, is_poisson = DataSet.of(inputs, shape), _read_noise(noise, sigma, options)
    if is_poisson and jnp.iscomplexobj(curves.inputs.y):
        raise TypeError("`y` must hold real counts for `noise='poisson'`.")
    mask = None if where is None else data.read_where(where, shape, labels)
    is_now = is_eager((curves, mask))
    rows = np.flatnonzero(mask) if mask is not None and not is_traced(mask) else range(curves.size)
    names = [shared] if isinstance(shared, str | int) else list(shared or ())
    blocks = list(_cut(curves, rows, is_now and not names))

    is_guessed = callable(start) and jax.tree_util.treedef_is_leaf(jax.tree.structure(start))
    starts = [guess(start, curves.take(block)) if is_guessed else start for block in blocks]
    first = read_start(starts[0], "start")
    is_own = [is_guessed] * len(first.roles)
    split = split_start(first, None, is_own, len(blocks[0]))
    whole = split.carried.whole if split.carried else split.layout

    is_shared = _read_shared(names, first.tree, options)
    if names and any(dtype.kind == "c" for dtype in whole.dtypes):
        raise TypeError("`shared` needs a real `start`: split complex parameters in two.")
    has_aux, errors = options.pop("has_aux", False), options.setdefault("covariance", True)
    check_flag("has_aux", has_aux)
    is_absolute = is_poisson or sigma is not None or isinstance(errors, str)
    known = Model(model, has_aux, is_poisson, is_absolute, is_shared)
    has_limits = options.get("bounds") is not None or options.get("constraints") is not None
    if names:  # bounds are what holds the shared parameters while each curve fits its own
        options |= {
            "covariance": errors or True,
            "bounds": options["bounds"] if has_limits else (None, None),
        }
    if mask is not None and is_now and (sharding := sharding_of(curves.inputs.y)):
        options.setdefault("backend", sharding.mesh)  # which the rows that are picked would leave
    options = data.read_options(options, whole, shape, labels)
    curves = DataSet.of(inputs._replace(options=options), shape)

    solve = lambda block, x0: _solve(known, x0, is_guessed, curves, block, mask)
    parts = list(map(solve, blocks, starts))
    labelled = (
        labels
        if any(axis.name is not None or axis.index is not None for axis in labels.axes)
        else None
    )
    fits = with_standard_promotion(assemble)(parts, rows, mask, shape)
    multipliers = fits.multipliers if has_limits else None
    return dataclasses.replace(fits, multipliers=multipliers, data=curves, labels=labelled)


def _read_noise(noise: str, sigma: Any, options: dict[str, Any]) -> bool:
    """Whether the data are counts."""
    check_choice("noise", noise, ("gaussian", "poisson"))
    if options.pop("nan_policy", "omit") != "omit":
        raise ValueError(
            "`nan_policy` is for `least_squares`: here a NaN is always a missing point."
        )
    if options.get("l1") is not None:
        raise ValueError("`fit` takes no `l1`, which leaves no errors. Use `least_squares_batch`.")
    if noise == "poisson" and sigma is not None:
        raise ValueError("`sigma` cannot go with `noise='poisson'`: counts set their own errors.")
    if noise == "poisson" and options.get("loss", "linear") != "linear":
        raise ValueError("`loss` cannot go with `noise='poisson'`, which minimises the deviance.")
    return noise == "poisson"


def _read_shared(names: list[Any], start: Any, options: dict[str, Any]) -> tuple[bool, ...]:
    """For each leaf. A name stands for all the leaves beneath it."""
    name_of = lambda path: jax.tree_util.keystr(path, simple=True, separator=".")
    paths = [path for path, _ in jax.tree.leaves_with_path(start)]
    lineages = [[name_of(path[: end + 1]) for end in range(len(path))] for path in paths]
    known = list(dict.fromkeys(name for lineage in lineages for name in lineage))
    for name in (name for name in names if str(name) not in known):
        advice = f"Its names are {known}." if known else "Give `start` names, as a dictionary."
        raise ValueError(
            f"`shared` has {name!r}, which `start` lacks.{suggest(name, known)} {advice}"
        )
    for option in _NOT_JOINT if names else ():
        if options.get(option):
            raise ValueError(f"`{option}` cannot go with `shared`.")
    return tuple(any(str(name) in lineage for name in names) for lineage in lineages)


def _cut(curves: DataSet, rows: Any, streams: bool) -> Iterator[Any]:
    """Blocks of rows, so that no copy of host data is large."""
    is_on_host = isinstance(curves.inputs.y, np.ndarray)
    width = data.BLOCK_BYTES // curves.curve_bytes if streams and is_on_host else len(rows)
    for first in range(0, max(len(rows), 1), max(width, 1)):
        yield rows[first : first + max(width, 1)]


def _solve(model: Model, x0: Any, is_guessed: bool, curves: DataSet, rows: Any, mask: Any) -> Fit:
    """With one batch axis, and without the data."""
    shape, curves = curves.shape, curves.take(rows)
    if is_traced(mask):
        curves = curves.without(~mask.ravel())
    data.check_values(curves.inputs, model.is_poisson)
    leaves, structure = jax.tree.flatten(read_start(x0, "start").tree)
    is_own = [is_guessed and not is_shared for is_shared in model.is_shared]
    for place in np.flatnonzero(model.is_shared) if is_guessed else ():
        xp: Any = jnp if is_traced(leaves[place]) else np
        leaves[place] = xp.nanmedian(leaves[place], axis=0)
    if is_guessed:
        x0 = structure.unflatten(leaves)
    result, split = model.solve(x0, is_own, curves, shape)

    fields = {name: value for name, value in vars(result).items() if name != "share"}
    is_absent = find_absent(split.carried) if split.carried else np.zeros(split.layout.size, bool)
    if result.spread is None:
        parameters, fixed = Parameters.of(result.x, result.grad), curves.inputs.options.get("fixed")
        fields["dof"] = result.dof - parameters.layout.size
        if fixed is not None:
            fields["dof"] += parameters.flatten(fixed, curves.size, jnp).sum(axis=1).astype("int32")
    return Fit(**fields, model=model, columns=tuple(np.flatnonzero(~is_absent).tolist()))
