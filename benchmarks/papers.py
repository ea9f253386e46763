"""Each paper's method as printed, on the paper's kind of problem, beside L-BFGS.

    python -m benchmarks.papers [corrected] [projective] [invariant] [lsr1]

Both sides have the same memory and, where both search a line, the weak Wolfe conditions. As in the
papers, a figure is a ratio of totals, here over the problems that both solve.
"""

import functools
import sys

import jax
import numpy as np

import lbfgs_jax as lj
from benchmarks import cutest, timing
from benchmarks.unconstrained import SETS

WEAK = {"wolfe": "weak"}
BUDGET = 20_000
# Lukšan's sparse least squares: the field that sets the size, and the variables for each of it.
LUKSAN = {11: ("S", 1), 12: ("S", 3), 13: ("s", 3), 14: ("s", 3), 15: ("s", 2), 16: ("s", 2)}
LUKSAN |= {17: ("s", 2), 21: ("n", 1), 22: ("N", 1)}


@functools.cache
def load(kind):
    """`kind` is "cutest", or the size of Lukšan's problems."""
    if kind == "cutest":
        problems = map(cutest.load, SETS["cutest"])
    else:
        sizes = {k: {field: kind // each - (each > 1)} for k, (field, each) in LUKSAN.items()}
        problems = (cutest.load(f"LUKSAN{k}LS", **size) for k, size in sizes.items())
    return [(p.start, jax.jit(jax.value_and_grad(p.objective))) for p in problems]


@functools.cache
def count(method, kind):
    """For each problem: whether it is solved, the evaluations and the iterations."""
    gtol, budget = (1e-6, 6000) if kind == "cutest" else (1e-5, BUDGET)
    solver, rows = lj.Solver(method, gtol=gtol, max_evaluations=budget), []

    @jax.jit
    def tick(state, value, gradient):
        state = solver.tell(state, value, gradient)
        return state, solver.ask(state), solver.done(state)

    for start, evaluate in load(kind):
        state, x, done = solver.init(start), start, False
        while not done:
            state, x, done = tick(state, *evaluate(x))
        rows.append((np.abs(evaluate(x)[1]).max() <= gtol, state.evaluations, state.iterations))
    return np.array(rows).T


def compare(label, method, kind):
    ours, control = count(method, kind), count(lj.LBFGS(method.memory, **WEAK), kind)
    both = (ours[0] & control[0]) > 0
    evaluations, iterations = ours[1:, both].sum(axis=1) / control[1:, both].sum(axis=1)
    mean = timing.geometric_mean(ours[1, both] / control[1, both])
    print(
        f"{label}, {kind}: solves {ours[0].sum()} to {control[0].sum()}; evaluations "
        f"{evaluations:.2f}, by geometric mean {mean:.2f}; iterations {iterations:.2f}",
        flush=True,
    )


def main():
    jax.config.update("jax_enable_x64", True)
    projective = functools.partial(lj.Projective, projection_mix=None, drop_redundant=False, **WEAK)
    invariant = lj.Invariant(broyden=0.7, least_scale=0, **WEAK)
    runs = {
        "corrected": [("as printed", lj.Corrected(5), "cutest")],
        "projective": [
            ("as printed", projective(), 1000),
            ("as printed", projective(), "cutest"),
            ("with 3 columns in R", projective(removed_memory=3), 1000),
            ("by default", lj.Projective(), 1000),
        ],
        "invariant": [
            ("as printed", invariant, 500),
            ("as printed", invariant, 1000),
            ("by default", lj.Invariant(), 1000),
        ],
        "lsr1": [
            ("as printed", lj.LSR1(radius_rule="printed"), "cutest"),
            ("by default", lj.LSR1(), "cutest"),
        ],
    }
    for name in sys.argv[1:] or runs:
        for label, method, kind in runs[name]:
            compare(f"{name} {label}", method, kind)


if __name__ == "__main__":
    main()
