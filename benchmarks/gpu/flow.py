"""Replaying the accelerator's branch of a traced function, with its loops and branches numbered.

The same replay is compiled for a GPU, where the numbers name the operations, and run on the CPU,
where it counts how often each is taken.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lbfgs_jax._problem import jaxprs

_FLOW = "while", "scan", "cond"
_MOST_SITES, _MOST_BRANCHES = 512, 8


class Trips(NamedTuple):
    """By site: for a loop, its passes and its entries; for a branch, how often each side ran."""

    counts: np.ndarray
    kinds: list[str]
    outputs: Any

    @property
    def waits(self):
        """The host hears each test of a `while_loop`, and the choice of a branch that holds a loop.

        XLA cannot put such a branch in a graph. A `scan` has a known length, and waits for nothing.
        """
        pairs = zip(self.counts, self.kinds)
        return sum(int(row.sum()) for row, kind in pairs if kind in ("while", "cond with a loop"))


def _inner(eqn):
    """The jaxprs that a GPU may run for this equation."""
    branches = eqn.params.get("branches", ())
    for names, branch in zip(eqn.params.get("branches_platforms") or (), branches):
        if names is None or "cuda" in names:
            return [branch]
    return [*branches, *filter(jaxprs.is_jaxpr, eqn.params.values())]


def _holds_loop(eqn):
    name, params = eqn.primitive.name, eqn.params
    if name == "while" or (name == "scan" and params["unroll"] not in (0, params["length"])):
        return True
    return any(_holds_loop(other) for inner in _inner(eqn) for other in jaxprs.body(inner).eqns)


class Replay:
    def __init__(self, function, *args):
        self.leaves = jax.tree.leaves(args)
        self._jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        self._structure = jax.tree.structure(shapes)
        self._sites = {}

    def __call__(self, *leaves):
        """The flat outputs. Each loop and branch is in a scope named `site<number>`."""
        return self._run(self._jaxpr, leaves, None, ())[0]

    def count(self):
        zeros = jnp.zeros((_MOST_SITES, _MOST_BRANCHES), jnp.int32)
        run = jax.jit(lambda *leaves: self._run(self._jaxpr, leaves, zeros, ()))
        outputs, counts = run(*self.leaves)
        kinds = [kind for _, kind in self._sites.values()]
        assert len(kinds) <= _MOST_SITES
        return Trips(np.asarray(counts, np.int64), kinds, self._structure.unflatten(outputs))

    def _run(self, jaxpr, arguments, counts, path):
        known = dict(zip(jaxprs.inputs(jaxpr), [*jaxprs.constants(jaxpr), *arguments], strict=True))
        look_up = lambda atoms: [a.val if jaxprs.is_literal(a) else known[a] for a in atoms]
        for place, eqn in enumerate(jaxprs.body(jaxpr).eqns):
            outputs, counts = self._apply(eqn, jaxpr, look_up(eqn.invars), counts, (*path, place))
            known.update(zip(eqn.outvars, outputs))
        return list(map(jnp.asarray, look_up(jaxprs.body(jaxpr).outvars))), counts

    def _apply(self, eqn, parent, operands, counts, path):
        kind, params = eqn.primitive.name, eqn.params
        if params.get("branches_platforms"):
            return self._run(_inner(eqn)[0], operands[1:], counts, path)
        if kind in _FLOW:
            label = "cond with a loop" if kind == "cond" and _holds_loop(eqn) else kind
            site, _ = self._sites.setdefault(path, (len(self._sites), label))
            note = lambda counts, at: None if counts is None else counts.at[site, at].add(1)
            with jax.named_scope(f"site{site}"):
                return getattr(self, f"_{kind}")(eqn, operands, counts, path, note)
        inner = _inner(eqn)
        nested = itertools.chain.from_iterable(map(jaxprs.equations, inner))
        if any(other.primitive.name in _FLOW for other in nested):
            return self._run(inner[0], operands, counts, path)
        return jaxprs.evaluate(jaxprs.isolate(eqn, parent), *operands), counts

    def _cond(self, eqn, operands, counts, path, note):
        def side(number, branch):
            return lambda: self._run(branch, operands[1:], note(counts, number), (*path, number))

        sides = list(itertools.starmap(side, enumerate(eqn.params["branches"])))
        return lax.switch(operands[0], sides)

    def _while(self, eqn, operands, counts, path, note):
        params, first = eqn.params, eqn.params["cond_nconsts"]
        last = first + params["body_nconsts"]
        test = lambda state: self._run(
            params["cond_jaxpr"], [*operands[:first], *state], None, path
        )

        def once(carry):
            old, counts = carry
            arguments = [*operands[first:last], *old]
            new, counts = self._run(params["body_jaxpr"], arguments, note(counts, 0), (*path, 0))
            (goes,), _ = test(old)
            if goes.ndim:  # under `vmap` a lane that has ended keeps its state
                spread = lambda a: lax.broadcast_in_dim(goes, a.shape, range(goes.ndim))
                new = [lax.select(spread(a), a, b) for a, b in zip(new, old)]
            return new, counts

        start = list(map(jnp.asarray, operands[last:])), note(counts, 1)
        return lax.while_loop(lambda carry: jnp.any(test(carry[0])[0][0]), once, start)

    def _scan(self, eqn, operands, counts, path, note):
        params, body = eqn.params, jaxprs.body(eqn.params["jaxpr"])
        # What is scanned over, or stacked, has one axis more outside the body than inside.
        whole = lambda outer, inner: sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner))
        carried, last = whole(eqn.outvars, body.outvars), whole(eqn.invars, body.invars)
        first = last - carried

        def once(carry, row):
            arguments = [*operands[:first], *carry[0], *row]
            new, counts = self._run(params["jaxpr"], arguments, note(carry[1], 0), (*path, 0))
            return (new[:carried], counts), new[carried:]

        start = list(map(jnp.asarray, operands[first:last])), note(counts, 1)
        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        (state, counts), rows = lax.scan(once, start, operands[last:], **options)
        return [*state, *rows], counts
