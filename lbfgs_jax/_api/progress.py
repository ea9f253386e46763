"""The caller's view of a run in progress: the callback and the progress bar."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lbfgs_jax._result import Result, Status
from lbfgs_jax._solver.iterate import Iterate
from lbfgs_jax._solver.rejoin import rejoin
from lbfgs_jax._solver.run import Plan, Problem, compiled


class Bar:
    """A tqdm bar that opens at its first update, so a jitted function shows one on each call."""

    def __init__(self, unit: str, total: int | None = None) -> None:
        self._unit, self._total = unit, total
        self._bar: Any = None
        self._lock = threading.RLock()

    def advance(self, count: Any, **notes: str) -> None:
        from tqdm.auto import tqdm

        with self._lock:
            if self._bar is None:
                self._bar = tqdm(total=self._total, unit=self._unit)
            self._bar.set_postfix(notes, refresh=False)
            self._bar.update(int(count))
            if self._total is not None and self._bar.n >= self._total:
                self.close()

    def close(self) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.close()
            self._bar = None


def make_observer(
    callback: Any, bar: Bar | None, order: Any, present: Callable[[Result], Result]
) -> Callable[..., Any] | None:
    """The function that hears of each iteration, and says whether to stop."""
    if callback is None and bar is None:
        return None
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be callable, got {callback!r}.")

    def observe(result: Result, carried: Any) -> Any:
        result = present(result)
        try:
            stop = callback is not None and bool(callback(rejoin(result, carried, order)))
        except StopIteration:
            stop = True
        if bar is not None:
            value, optimality = float(result.fun), float(result.optimality)
            bar.advance(1, fun=f"{value:.6g}", optimality=f"{optimality:.1e}")
            if stop or int(result.status) != Status.RUNNING:
                bar.close()
        return np.bool_(stop)

    return observe


def solve_observed(plan: Plan, problem: Problem, observe: Callable[..., Any]) -> Result:
    """Solve one problem from a Python loop: a new callback compiles nothing, and may raise."""
    problem, seen, plain = jax.device_put(problem), 0, plan.first_order()
    call = lambda step, *state: compiled(step, plain)(*state, problem)
    at = lambda stage, iterate: compiled(stage, plain)(problem._replace(iterate=iterate))

    def show(iterate: Iterate) -> Iterate:
        nonlocal seen
        is_new, seen = int(iterate.iterations) > seen, int(iterate.iterations)
        return iterate.stopped_if(is_new and observe(at(Plan.report, iterate), problem.carried))

    run = call(Plan.begin)
    iterate = call(Plan.finish, run)
    while run.state.running and iterate.running:
        run = call(Plan.iterate, run)
        iterate = show(call(Plan.finish, run))
    if iterate.running:
        iterate = show(at(Plan.certify, iterate))
    state = at(Plan.begin_rescue, iterate) if iterate.running else None
    while state and (iterate := show(state.iterate)).running:
        state = call(Plan.advance_rescue, state)
    return compiled(Plan.report, plan if plan.annotate else plain)(
        problem._replace(iterate=iterate)
    )
