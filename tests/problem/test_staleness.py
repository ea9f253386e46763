"""A program is reused only where plain JAX would compute the same."""

import dataclasses
import functools
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core

import lbfgs_jax as lj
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

    def recursive(x, depth=2):
        return recursive(x, depth - 1) if depth else x[0] * SHIFT

    set_global = lambda: globals().update(SHIFT=2.0)
    return {
        "global": (lambda x: x[0] * SHIFT, set_global),
        "global of a helper": (lambda x: x[0] * read_shift(), set_global),
        "global of an inner function": (lambda x: sum(SHIFT * entry for entry in x), set_global),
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


def exponential_by_jvp(rate):
    """`exp(rate() * x)`, whose rule calls the function again."""
    function = jax.custom_jvp(lambda x: jnp.exp(rate() * x))
    function.defjvps(lambda tangent, _, x: rate() * function(x) * tangent)
    return function


def exponential_by_vjp(rate):
    function = jax.custom_vjp(lambda x: jnp.exp(rate() * x))
    function.defvjp(lambda x: (function(x),) * 2, lambda value, back: (rate() * value * back,))
    return function


NESTINGS = {
    "plain": lambda function: function,
    "jit": lambda function: jax.jit(lambda x: function(x)),
    "scan": lambda function: lambda x: jax.lax.map(lambda row: function(row), x[None])[0],
}


def solution(exponential, c):
    """Of `exp(a x) - c x`: it is `log(c / a) / a`, so its derivative is `1 / (a c)`."""
    return lj.minimize(lambda x, c: jnp.sum(exponential(x) - c * x), np.zeros(1), c).x[0]


@pytest.mark.parametrize("nesting", NESTINGS)
@pytest.mark.parametrize("make", [exponential_by_jvp, exponential_by_vjp])
def test_derivative_follows_what_a_rule_closes_over(make, nesting):
    for a in (jnp.array([1.0]), jnp.array([4.0])):
        exponential = NESTINGS[nesting](make(lambda a=a: a))
        assert jax.grad(solution, 1)(exponential, 2.0) == pytest.approx(1 / (2 * a[0]))


def test_second_derivative_follows_a_rule_of_a_rule():
    def make(a):
        third = jax.custom_jvp(jnp.exp)
        third.defjvps(lambda tangent, _, x: a * jnp.exp(x) * tangent)
        second, first = jax.custom_jvp(jnp.exp), jax.custom_jvp(jnp.exp)
        second.defjvps(lambda tangent, _, x: third(x) * tangent)
        first.defjvps(lambda tangent, _, x: second(x) * tangent)
        return first

    # With f' = c, the solution has x'' = -f''' / f''^3, and here f'' = c and f''' = a c.
    for a in (1.0, 3.0):
        assert jax.hessian(solution, 1)(make(a), 2.0) == pytest.approx(-a / 4)


def test_rule_compiles_again_only_for_a_derivative_that_changed(compilations):
    rate = np.array([1.0])
    exponential = exponential_by_jvp(lambda: rate)
    solve = lambda c: lj.minimize(lambda x: jnp.sum(exponential(x) - c * x), np.zeros(1)).x
    slope = jax.grad(functools.partial(solution, exponential))
    solve(3.0), slope(2.0)
    compilations.clear()
    assert float(slope(5.0)) == pytest.approx(1 / 5)
    rate[:] = 4
    np.testing.assert_allclose(solve(3.0), np.log(3 / 4) / 4)
    assert not compilations
    assert slope(2.0) == pytest.approx(1 / 8)


def test_overwritten_constant_of_a_cached_program_is_not_read():
    make = lambda centre: jax.jit(lambda x: jnp.sum((x - centre) ** 2))
    buffer = np.ones(3)
    lj.minimize(make(buffer), np.zeros(3))
    buffer[:] = 7
    np.testing.assert_allclose(lj.minimize_batch(make(np.ones(3)), np.zeros((2, 3))).x, 1)


@pytest.mark.parametrize("is_inside", [False, True])
def test_setting_that_only_the_compiler_reads(is_inside):
    draw = lambda: jax.random.normal(jax.random.key(0), (3,))
    for setting in (True, False):

        def fun(x, setting=setting):
            with jax.threefry_partitionable(setting):
                return jnp.sum((x - draw()) ** 2)

        with jax.threefry_partitionable(setting):
            expected = draw()
        with jax.threefry_partitionable(is_inside or setting):
            np.testing.assert_allclose(lj.minimize(fun, X).x, expected)
            np.testing.assert_allclose(lj.minimize_batch(fun, X[None]).x[0], expected)


def test_precision_of_products_is_part_of_the_program():
    with jax.default_matmul_precision("bfloat16"):
        coarse, again = trace(lambda x: x @ x)[0], trace(lambda x: x @ x)[0]
    with jax.default_matmul_precision("highest"):
        assert trace(lambda x: x @ x)[0] != coarse == again


@pytest.mark.skipif(not hasattr(core.Jaxpr, "jaxpr"), reason="this JAX has no such accessor")
def test_without_the_accessor_that_jax_means_to_remove(monkeypatch):
    def for_jax_alone(jaxpr):
        assert not sys._getframe(1).f_globals["__name__"].startswith("lbfgs_jax")
        return jaxpr

    monkeypatch.setattr(core.Jaxpr, "jaxpr", property(for_jax_alone))
    fun = lambda x, c: jax.nn.relu(x - 9) + (x - c) ** 2
    total = lambda c: lj.minimize_batch(fun, np.zeros(2), c).x.sum()
    np.testing.assert_allclose(jax.grad(total)(jnp.array([1.0, 2.0])), 1)
