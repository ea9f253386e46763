"""Bad input is refused before any work, by an error that names the argument."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lbfgs_jax as lj
from tests.support.catalogue import METHODS
from tests.support.objectives import bowl, rosenbrock

X0, STARTS = np.zeros(3), np.zeros((4, 3))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (dict(fun=lambda x: x), "`fun` must return a real scalar.*shape"),
        (dict(fun=lambda x: 1j * x[0]), "`fun` must return a real scalar.*complex"),
        (dict(fun=lambda x: None), "`fun` must return a real scalar"),
        (dict(fun=lambda x: (x[0], x)), "`fun`.*has_aux"),
        (dict(fun=3), "`fun` must be callable"),
        (dict(fun=lambda x: np.sum(np.exp(x))), "`fun`.*scipy_method"),
        (dict(has_aux=True), "has_aux"),
        (dict(value_and_grad=True), "value_and_grad"),
        (dict(fun=lambda x: (x[0], x[:2]), value_and_grad=True), "gradient.*shapes of `x0`"),
        (dict(x0=[]), "`x0` is empty"),
        (dict(x0={}), "`x0` is empty"),
        (dict(x0=np.zeros((2, 0))), "`x0` is empty"),
        (dict(x0="text"), "`x0`"),
        (dict(x0=[[1, 2], [3]]), "`x0`"),
        (dict(gtol=-1e-3), "`gtol`"),
        (dict(gtol=np.nan), "`gtol`"),
        (dict(gtol="tight"), "`gtol`"),
        (dict(ftol=-1), "`ftol`"),
        (dict(xtol=-1), "`xtol`"),
        (dict(max_iterations=-1), "`max_iterations`"),
        (dict(max_iterations=2.5), "`max_iterations`"),
        (dict(max_evaluations=0), "`max_evaluations`"),
        (dict(history=-1), "`history`"),
        (dict(history=True), "`history`"),
        (dict(history=10**10), "`history`.*Lower it"),
        (dict(x0=np.zeros(10**6), method=lj.LBFGS(memory=10**4)), "`memory`.*Lower it"),
        (dict(callback=3), "`callback`"),
        (dict(method="lbgfs"), "`method`.*Did you mean 'lbfgs'"),
        (dict(method="L_BFGS_B"), "Did you mean 'lbfgsb'"),
        (dict(method=lj.LBFGS), "`method`"),
        (dict(method="lbfgs", bounds=(0, 1)), "`method`.*`bounds`.*'lbfgsb'"),
        (dict(method="lbfgsb", constraints=lj.LinearConstraint(X0, 0, 1)), "`constraints`.*'sqp'"),
        (dict(backend="tpu"), "`backend`.*'cpu'"),
        (dict(backend=0), "`backend`"),
    ],
)
def test_minimize(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        lj.minimize(**{"fun": rosenbrock, "x0": X0, **changes})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (dict(args=np.zeros((5, 3))), r"`x0` has 4, `args\[0\]` has 5"),
        (dict(args=np.float64(1)), r"`args\[0\]`.*in_axes"),
        (dict(in_axes=(0, 0, 0)), "`in_axes`"),
        (dict(in_axes=None), "`in_axes`"),
        (dict(in_axes=2), "`x0`.*in_axes"),
        (dict(in_axes="first"), "`in_axes`"),
        (dict(lanes=0), "`lanes`"),
        (dict(x0=np.zeros((10**4, 3)), args=np.zeros(10**4), history=10**7), "`history`"),
        (dict(gtoll=1.0), "`gtoll`.*Did you mean 'gtol'"),
    ],
)
def test_minimize_batch(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        lj.minimize_batch(**{"fun": bowl, "x0": STARTS, "args": STARTS, **changes})


def test_multistart():
    for starts in (np.zeros((0, 3)), 1.0):
        with pytest.raises(ValueError, match="`starts`"):
            lj.multistart(rosenbrock, starts)


def test_errors_come_at_trace_time():
    with pytest.raises(ValueError, match="`fun`"):
        jax.eval_shape(lambda x0: lj.minimize(jnp.sin, x0), X0)


def test_method_options():
    classes = [getattr(lj, name) for name in lj.__all__]
    methods = [cls for cls in classes if getattr(cls, "name", None) in METHODS]
    assert len(methods) == len(set(METHODS) - {"auto", "cubic_bfgs", "hybrid_bfgs"})
    for cls in filter(lambda cls: hasattr(cls, "memory"), methods):
        for memory in (0, 2.5, 10**6):
            with pytest.raises((TypeError, ValueError), match="`memory`"):
                cls(memory=memory)
    with pytest.raises(ValueError, match="`form`"):
        lj.LBFGS(form="dense")


def test_solver():
    with pytest.raises(ValueError, match="`gtol`"):
        lj.Solver(gtol=-1)
    solver = lj.Solver()
    state = solver.init(X0)
    with pytest.raises(ValueError, match="`grad`"):
        solver.tell(state, 1.0, np.zeros(2))
    with pytest.raises(ValueError, match="`value`"):
        solver.tell(state, X0, X0)
    with pytest.raises(TypeError, match="`state`"):
        solver.step(rosenbrock, X0)
    with pytest.raises(ValueError, match="`state`.*another method"):
        lj.Solver("lbfgs").tell(state, 1.0, X0)


def test_dense_method_refuses_a_size_that_would_exhaust_memory():
    with pytest.raises(ValueError, match="`method`.*'lbfgs'"):
        lj.minimize(rosenbrock, np.zeros(10**6), method="bfgs")


def test_closed_over_ref():
    centre = jax.new_ref(jnp.ones(3))
    with pytest.raises(TypeError, match="`fun` closes over a `Ref`"):
        lj.minimize(lambda x: bowl(x, centre[...]), X0)
