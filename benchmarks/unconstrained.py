"""Evaluations needed on 40 CUTEst problems and 12 small badly scaled ones.

    python -m benchmarks.unconstrained
    python -m benchmarks.unconstrained --methods scipy lsr1:memory=5 --problems small

A method is `scipy` (L-BFGS-B), `optax` or one of ours, with options after a colon:
`projective:memory=5,variant=bfgs`. A run is in float64 and counts as solved if the
largest entry of the gradient, computed here at the point it returns, is at most 1e-6
after at most 6000 evaluations.
"""

import argparse
import ast
import contextlib
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import scipy.optimize

import lbfgs_jax as lj
from benchmarks import cutest, small_problems

GTOL = 1e-6
BUDGET = 6000
_CUTEST = """
    ARWHEAD BDQRTIC BROYDN7D CHAINWOO COSINE CRAGGLVY DIXMAANB DIXMAANE1 DIXMAANF
    DIXMAANG DIXMAANH DIXMAANI1 DIXMAANJ DIXMAANK DIXMAANL DIXMAANM1 DIXMAANN DIXMAANO
    DIXMAANP DQDRTIC DQRTIC EDENSCH EG2 ENGVAL1 ERRINROS CHNROSNB FLETCBV2 FLETCHCR
    FMINSRF2 FMINSURF FREUROTH GENROSE LIARWHD MSQRTALS NONCVXU2 NONDQUAR POWER SROSENBR
    TOINTGSS WOODS
"""
SETS = {"cutest": tuple(_CUTEST.split()), "small": small_problems.NAMES}
METHODS = (
    "scipy",
    "scipy:memory=5",
    "optax",
    "auto",
    "lbfgs",
    "lbfgs:memory=5",
    "corrected",
    "corrected:memory=5",
    "projective",
    "invariant",
    "lsr1",
    "bfgs",
    "ssbroyden",
    "sr1",
)
# Dense methods hold n x n numbers, so they run on the small set only.
_DENSE = ("bfgs", "ssbroyden", "sr1")
_CLASSES = {public.lower(): getattr(lj, public) for public in lj.__all__}


class Run(NamedTuple):
    """What one method did on one problem."""

    solved: bool
    evaluations: int
    iterations: int
    value: float


Runs = dict[str, dict[str, Run]]  # by method, then by problem
Outcome = tuple[Any, int, int]  # point, evaluations, iterations


def run(method: str, problem_name: str) -> Run:
    """Solve one problem, and judge the point returned."""
    problem, evaluate = _load(problem_name)
    name, options = _parse(method)
    if name == "scipy":
        x, evaluations, iterations = _run_scipy(problem, evaluate, **options)
    elif name == "optax":
        x, evaluations, iterations = _run_optax(problem, evaluate, **options)
    else:
        x, evaluations, iterations = _run_ours(problem, evaluate, method)
    value, gradient = evaluate(x)
    solved = np.max(np.abs(gradient)) <= GTOL and evaluations <= BUDGET
    return Run(bool(solved), evaluations, iterations, float(value))


@functools.cache
def _load(name: str) -> tuple[cutest.Problem, Callable[..., Any]]:
    problem = (small_problems if name in SETS["small"] else cutest).load(name)
    return problem, jax.jit(jax.value_and_grad(problem.objective))


def _parse(method: str) -> tuple[str, dict[str, Any]]:
    name, _, settings = method.partition(":")
    options = dict(setting.split("=") for setting in settings.split(",") if setting)
    for key, text in options.items():
        with contextlib.suppress(ValueError):  # a bare word stays a string
            options[key] = ast.literal_eval(text)
    return name, options


def _run_scipy(problem: cutest.Problem, evaluate: Callable[..., Any], memory: int = 10) -> Outcome:
    # Without `ftol=0` SciPy would stop early, and count as having failed.
    options = {"gtol": GTOL, "ftol": 0, "maxfun": BUDGET, "maxiter": BUDGET}
    result = scipy.optimize.minimize(
        lambda x: tuple(map(np.asarray, evaluate(x))),
        problem.start,
        jac=True,
        method="L-BFGS-B",
        options={"maxcor": memory, **options},
    )
    return result.x, result.nfev, result.nit


def _run_optax(problem: cutest.Problem, evaluate: Callable[..., Any], memory: int = 10) -> Outcome:
    optimiser, objective = optax.lbfgs(memory_size=memory), problem.objective
    first_grad = evaluate(problem.start)[1]

    def iterate(carry: Any) -> Any:
        x, state, evaluations, iterations = carry
        value, grad = optax.value_and_grad_from_state(objective)(x, state=state)
        updates, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=objective
        )
        evaluations += optax.tree.get(state, "num_linesearch_steps")
        return x + updates, state, evaluations, iterations + 1

    def unfinished(carry: Any) -> Any:
        _, state, evaluations, iterations = carry
        # The state has no gradient before the first iteration, and a start may be a solution.
        grad = jax.numpy.where(iterations == 0, first_grad, optax.tree.get(state, "grad"))
        return (abs(grad).max() > GTOL) & (evaluations < BUDGET)

    x, _, evaluations, iterations = jax.jit(
        lambda x: jax.lax.while_loop(unfinished, iterate, (x, optimiser.init(x), 1, 0))
    )(problem.start)
    return x, int(evaluations), int(iterations)


def _run_ours(problem: cutest.Problem, evaluate: Callable[..., Any], method: str) -> Outcome:
    """Drive the solver by ask and tell: problems of one size share a compilation."""
    solver, tick = _solver(method)
    state = solver.init(problem.start)
    x, done, evaluations = solver.ask(state), False, 0
    while not done:
        state, x, done = tick(state, *evaluate(x))
        evaluations += 1
    result = solver.result(state)
    return result.x, evaluations, int(result.nit)


@functools.cache
def _solver(method: str) -> tuple[lj.Solver, Callable[..., Any]]:
    name, options = _parse(method)
    solver = lj.Solver(
        method=_CLASSES[name](**options) if options else name,
        gtol=GTOL,
        max_iterations=BUDGET,
        max_evaluations=BUDGET,
    )

    def tick(state: Any, value: jax.Array, gradient: jax.Array) -> Any:
        state = solver.tell(state, value, gradient)
        return state, solver.ask(state), solver.done(state)

    return solver, jax.jit(tick)


def ratio(ours: dict[str, Run], theirs: dict[str, Run], field: str) -> float:
    """The geometric mean of ours / theirs, over the problems that both solve."""
    logs = [
        np.log(max(getattr(mine, field), 1) / max(getattr(theirs[name], field), 1))
        for name, mine in ours.items()
        if mine.solved and name in theirs and theirs[name].solved
    ]
    return float(np.exp(np.mean(logs))) if logs else np.nan


def ratio_of_totals(ours: dict[str, Run], theirs: dict[str, Run]) -> float:
    """All our evaluations over all theirs, where both solve: the measure that the papers use."""
    both = [name for name in ours if ours[name].solved and name in theirs and theirs[name].solved]
    mine, other = (sum(runs[name].evaluations for name in both) for runs in (ours, theirs))
    return mine / other if both else np.nan


def summary(runs: Runs) -> str:
    """A row for each method, against SciPy and `lbfgs` at the same memory."""
    by_memory = {(_parse(method)[0], _memory(method)): runs[method] for method in runs}
    rows = [
        [
            "method",
            "solved",
            "/ scipy",
            "/ lbfgs",
            "total / lbfgs",
            "iterations / scipy",
            "unsolved",
        ]
    ]
    for method, own in runs.items():
        peer, plain = (by_memory.get((name, _memory(method)), {}) for name in ("scipy", "lbfgs"))
        unsolved = [name for name in own if not own[name].solved]
        rows.append(
            [
                method,
                f"{len(own) - len(unsolved)} of {len(own)}",
                f"{ratio(own, peer, 'evaluations'):.3f}",
                f"{ratio(own, plain, 'evaluations'):.3f}",
                f"{ratio_of_totals(own, plain):.3f}",
                f"{ratio(own, peer, 'iterations'):.3f}",
                " ".join(unsolved),
            ]
        )
    return _table(rows)


def details(runs: Runs, problems: list[str]) -> str:
    """Evaluations by problem and method; those of a failed run are in brackets."""

    def cell(run: Run | None) -> str:
        if run is None:
            return ""
        return str(run.evaluations) if run.solved else f"({run.evaluations})"

    rows = [[name, *(cell(own.get(name)) for own in runs.values())] for name in problems]
    return _table([["problem", *runs], *rows])


def _memory(method: str) -> int:
    name, options = _parse(method)
    return options.get("memory", getattr(_CLASSES.get(name), "memory", 10))


def _has_default_memory(method: str) -> bool:
    return _memory(method) == _memory(_parse(method)[0])


def _table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def draw_profiles(runs_by_set: dict[str, Runs], path: Path) -> None:
    """Save Dolan-Moré profiles of the methods at their default memory, a panel for each set."""
    from matplotlib.figure import Figure

    from lbfgs_jax import plot

    figure = Figure(figsize=(5.5 * len(runs_by_set), 4.2), layout="constrained")
    panels = figure.subplots(1, len(runs_by_set), squeeze=False)[0]
    for ax, (title, runs) in zip(panels, runs_by_set.items(), strict=True):
        shown = {name: own for name, own in runs.items() if _has_default_memory(name)} or runs
        shared = sorted(set.intersection(*map(set, shown.values())))
        costs = {
            method: [own[p].evaluations if own[p].solved else np.inf for p in shared]
            for method, own in shown.items()
        }
        plot.profiles(costs, ax=ax)
        ax.set(title=f"{title}: {len(shared)} problems", xlabel="evaluations / fewest")
    figure.savefig(path, dpi=110)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--methods", nargs="*", default=METHODS, help="the methods to run")
    add("--problems", nargs="+", default=list(SETS), help="names, `cutest` or `small`")
    add("--results", type=Path, help="keep runs in this JSON file, and repeat none of them")
    add("--details", action="store_true", help="also print a row for each problem")
    add("--profiles", type=Path, help="draw performance profiles into this file")
    return parser.parse_args()


def main() -> None:
    """Run the chosen methods on the chosen problems, and report."""
    arguments = _arguments()
    jax.config.update("jax_enable_x64", True)
    problems = [name for word in arguments.problems for name in SETS.get(word, [word])]
    small = [name for name in problems if name in SETS["small"]]
    large = [name for name in problems if name not in small]

    runs: Runs = {}
    if arguments.results and arguments.results.exists():
        for method, own in json.loads(arguments.results.read_text()).items():
            runs[method] = {name: Run(*fields) for name, fields in own.items()}
    for method in arguments.methods:
        own = runs.setdefault(method, {})
        for name in small if _parse(method)[0] in _DENSE else problems:
            if name not in own:
                own[name] = run(method, name)
        if arguments.results:
            arguments.results.write_text(json.dumps(runs))

    runs_by_set = {}
    for title, names in (("CUTEst", large), ("Small", small)):
        chosen = {
            method: {name: own[name] for name in names if name in own}
            for method, own in runs.items()
            if not own.keys().isdisjoint(names)
        }
        if chosen:
            runs_by_set[title] = chosen
            print(f"\n{title}: geometric means of evaluations, at equal memory\n")
            print(summary(chosen))
            if arguments.details:
                print(f"\n{details(chosen, names)}")
    if arguments.profiles:
        draw_profiles(runs_by_set, arguments.profiles)


if __name__ == "__main__":
    main()
