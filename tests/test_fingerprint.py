"""A trace is reused only where nothing that the objective reads can have changed."""

import dataclasses
import functools
import gc
import math
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp

from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.objective import trace_objective

SHIFT = 1.0
X = np.ones(3)


def trace(fun, *args):
    return trace_objective(fun, Layout.of(X), args, has_aux=False, value_and_grad=False)


def traced_value(fun, *args):
    objective, data = trace(fun, *args)
    return float(objective.value_and_aux(jnp.asarray(X), data)[0])


def read_shift():
    return SHIFT


def test_plain_objective_is_traced_once():
    times, weights, settings = np.arange(3.0), jnp.ones(3), {"power": 2, "terms": [1.5]}
    helper = functools.partial(lambda x, scale: scale * logsumexp(x), scale=math.sqrt(2))

    def fun(x, data, kind):
        terms = sum(term * jax.nn.softplus(x[0]) for term in settings["terms"])
        misfit = jnp.sum(weights * (x - times - data["y"]) ** settings["power"])
        return misfit + terms + helper(x) * data["rate"] + np.log(np.pi) + read_shift() + len(kind)

    first = trace(fun, {"y": X, "rate": 1.0}, "a")[0]
    assert trace(fun, {"y": 2 * X, "rate": 3.0}, "a")[0] is first
    arguments = {"y": 3 * X, "rate": 0.5}, "a"
    assert traced_value(fun, *arguments) == pytest.approx(fun(X, *arguments))


def changes():
    """Pairs of an objective and something that changes its value."""
    array, items, table = np.ones(3), [1.0], {"shift": 1.0}
    holder, module = types.SimpleNamespace(shift=1.0), types.ModuleType("settings")
    module.shift = cell = 1.0
    inner, outer = lambda shift=1.0: shift, lambda *, shift=1.0: shift
    bound = functools.partial(outer, shift=1.0)
    inner.shift = 1.0
    mapped = jax.vmap(lambda entry: entry * items[0])

    def rebind():
        nonlocal cell
        cell = 2.0

    def by_import(x):
        from tests.test_fingerprint import SHIFT

        return x[0] * SHIFT

    def recursive(x, depth=2):
        return recursive(x, depth - 1) if depth else x[0] * SHIFT

    set_global = lambda: globals().update(SHIFT=2.0)
    return {
        "global": (lambda x: x[0] * SHIFT, set_global),
        "global of a helper": (lambda x: x[0] * read_shift(), set_global),
        "global of an inner function": (lambda x: sum(SHIFT * entry for entry in x), set_global),
        "global by name": (lambda x: x[0] * globals()["SHIFT"], set_global),
        "global by introspection": (lambda x: x[0] * inner.__globals__["SHIFT"], set_global),
        "import": (by_import, set_global),
        "recursion": (recursive, set_global),
        "cell": (lambda x: x[0] * cell, rebind),
        "cell of an inner function": (lambda x: sum(cell * entry for entry in x), rebind),
        "array": (lambda x: x[0] * array.sum(), lambda: array.fill(2)),
        "list": (lambda x: x[0] * sum(items), lambda: items.append(1.0)),
        "dict": (lambda x: x[0] * table["shift"], lambda: table.update(shift=2.0)),
        "object": (lambda x: x[0] * holder.shift, lambda: setattr(holder, "shift", 2.0)),
        "module": (lambda x: x[0] * module.shift, lambda: setattr(module, "shift", 2.0)),
        "attribute": (lambda x: x[0] * inner.shift, lambda: setattr(inner, "shift", 2.0)),
        "default": (lambda x: x[0] * inner(), lambda: setattr(inner, "__defaults__", (2.0,))),
        "keyword": (lambda x: x[0] * outer(), lambda: outer.__kwdefaults__.update(shift=2.0)),
        "partial": (lambda x: x[0] * bound(), lambda: bound.keywords.update(shift=2.0)),
        "wrapped by JAX": (lambda x: mapped(x)[0], lambda: items.insert(0, 2.0)),
    }


@pytest.mark.parametrize("name", changes())
def test_change_is_seen(name, monkeypatch):
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    fun, change = changes()[name]
    before = traced_value(fun)
    change()
    assert traced_value(fun) == 2 * before


def test_random_numbers_and_files_are_read_anew(tmp_path):
    noisy = lambda x: x[0] * np.random.uniform()  # noqa: NPY002
    assert traced_value(noisy) != traced_value(noisy)
    path = str(tmp_path / "shift.npy")
    loading = lambda x: x[0] * jnp.load(path)
    for shift in (1.0, 2.0):
        np.save(path, shift)
        assert traced_value(loading) == shift


def test_changed_arguments_are_seen(monkeypatch):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Model:
        weight: jax.Array

        def predict(self, x):
            return self.weight * x[0] * SHIFT

    by_model, by_power = lambda x, model: model.predict(x), lambda x, base, n: jnp.sum(base**n)
    for shift in (1, 2):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        assert traced_value(by_model, Model(3.0)) == 3 * shift
        assert traced_value(by_power, 3.0, shift) == 3**shift
    assert traced_value(by_power, np.full(2, 3.0), 2) == 18


def test_changed_jax_setting_is_seen():
    fun = lambda x: jnp.sum(x + jnp.ones((2, 3)))
    assert traced_value(fun) == 12
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        trace(fun)


def test_kept_trace_ends_with_its_function():
    def make(table):
        return lambda x: x @ table

    table = jnp.arange(3.0)
    fun, reference = make(table), weakref.ref(table)
    assert trace(fun)[0] is trace(fun)[0]
    del fun, table
    gc.collect()
    assert reference() is None
