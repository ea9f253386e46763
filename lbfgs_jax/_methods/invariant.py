"""The variable metric method on invariant matrices: H is U U' plus a correction.

U U' transforms like an inverse Hessian under any linear change of variables. It has rank m, so a
correction built on zeta I makes it definite. It stores half as much as L-BFGS and is meant for
ill-conditioned least squares; elsewhere it often needs more evaluations.

Source: Vlček and Lukšan, "Limited-memory variable metric methods based on invariant matrices"
(2008), with rho = 1 and the minus root for sigma. The paper's best is
`Invariant(broyden=0.7, least_scale=0, wolfe="weak")`. Departures:

- The search has the strong Wolfe conditions by default, and the first step has length 1.
- Formula (9) for zeta adds terms of different units, so on an objective with small curvature it
  is too small by any factor. By default we keep it above a share of s.y / y.y.
- The default eta_p is 0.9. The paper's best, 0.7, is 2% better on its least-squares problems, but
  takes twice the evaluations or more on some ill-conditioned CUTEst ones.
- Where z vanishes, as with a memory of 1, the paper skips the update and loses the secant
  condition. We drop the columns in turn.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._checks import check_choice, check_memory, check_share
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation.line_search import EitherWolfeMethod
from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.vectors import dot, safe_divide
from lbfgs_jax._matrices import low_rank
from lbfgs_jax._matrices.pair import Pair

_MOST_BROYDEN = 2.0  # the paper's tables end here, with results getting steadily worse


class Secant(NamedTuple):
    """A pair scaled so that s.y = 1, or zeros, which change no matrix."""

    step: Array
    change: Array


class InvariantFactor(NamedTuple):
    rows: Array  # (m, n): U'
    scale: Array  # zeta
    pivot: Array  # q / q.y, so that V_q = I - pivot y'
    last: Secant
    previous: Secant
    count: Array  # type: ignore[assignment]  # updates since the last clearing


@dataclasses.dataclass(frozen=True)
class Invariant(EitherWolfeMethod):
    """The limited-memory variable metric method on invariant matrices.

    Args:
        memory: The number of columns of U.
        correction: What makes U U' definite. 0 adds zeta I. 1 adds zeta V_q V_q' with q = s,
            which keeps the secant condition. 2 follows that with the BFGS updates of the last
            two steps. "q" is 2 with q set by `correction_broyden`.
        broyden: eta_p in [0, 2], the Broyden parameter of the update of U; 1 is BFGS.
        correction_broyden: eta_q in [0, 2], that of correction "q". None follows formula (10).
        scaling: zeta is "reduced", by formula (9), or "plain", which is s.y / y.y.
        least_scale: The share of s.y / y.y below which zeta does not fall. The paper has 0.
        wolfe: The conditions of the search, "strong" or "weak". The paper has the weak ones.
    """

    name: ClassVar[str] = "invariant"
    memory: int = 10
    correction: int | str = "q"
    broyden: float = 0.9
    correction_broyden: float | None = None
    scaling: str = "reduced"
    least_scale: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        check_memory(self.memory)
        check_choice("correction", self.correction, (0, 1, 2, "q"))
        check_share("broyden", self.broyden, _MOST_BROYDEN)
        check_choice("scaling", self.scaling, ("reduced", "plain"))
        check_share("least_scale", self.least_scale)
        if self.correction_broyden is not None:
            check_share("correction_broyden", self.correction_broyden, _MOST_BROYDEN)
            if self.correction != "q":
                raise ValueError("`correction_broyden` needs `correction='q'`.")

    def empty_memory(self, x: Array, region: FeasibleSet) -> InvariantFactor:
        return self._identity(x, jnp.ones((), x.dtype))

    def clear(self, memory: InvariantFactor, scale: Array) -> InvariantFactor:
        return self._identity(memory.pivot, scale)

    def update(self, memory: InvariantFactor, pair: Pair) -> InvariantFactor:
        s, y, Bs = low_rank.normalised(pair)
        U, Uy = memory.rows, dot(memory.rows, y)
        a, yy = dot(Uy, Uy), dot(y, y)
        z = low_rank.mix_across(dot(U, Bs), Uy, memory.count)
        p = s + (1 - float(self.broyden) ** 0.5) * (dot(safe_divide(Uy, a), U) - s)  # (4)
        # (3). With a = 0 the last term vanishes, whatever p is.
        rows = low_rank.exchange(U, z, s) - (Uy - dot(z, Uy) * z)[:, None] * p

        # (9), as zeta y.y / s.y
        kappa = yy / (yy + 4 * a) if self.scaling == "reduced" else jnp.ones_like(yy)
        kappa = jnp.maximum(kappa, float(self.least_scale))
        zeta = kappa / yy
        pivot = s
        if self.correction == "q":
            eta = self._correction_broyden(memory, kappa, zeta)
            root = jnp.sqrt((1 + kappa) / (1 + eta * kappa))  # Lemma 2.4; q.y = root
            pivot = (s - (1 - root) / yy * y) / root
        return InvariantFactor(rows, zeta, pivot, Secant(s, y), memory.last, memory.count + 1)

    def apply(self, memory: InvariantFactor, vector: Array) -> Array:
        if self.correction == 0:
            return low_rank.square_times(memory.rows, vector) + memory.scale * vector
        # Section 3: the two loops of L-BFGS, around the matrix (8).
        secants = () if self.correction == 1 else (memory.last, memory.previous)
        weights = []
        for s, y in secants:
            weights.append(dot(s, vector))
            vector = vector - weights[-1] * y
        y = memory.last.change
        scaled = memory.scale * (vector - dot(memory.pivot, vector) * y)
        vector = low_rank.square_times(memory.rows, vector) + scaled - dot(y, scaled) * memory.pivot
        for s, y in reversed(secants):
            vector = vector + (weights.pop() - dot(y, vector)) * s
        return vector

    def _identity(self, like: Array, scale: Array) -> InvariantFactor:
        zeros = jnp.zeros_like(like)
        blank = Secant(zeros, zeros)
        rows = ring.empty(self.memory, like)
        return InvariantFactor(rows, scale, zeros, blank, blank, jnp.int32(0))

    def _correction_broyden(self, memory: InvariantFactor, kappa: Array, zeta: Array) -> Array:
        """eta_q. The first update has no earlier zeta, and takes q = s as in Theorem 4.1."""
        if self.correction_broyden is None:
            fall = 1.2 * memory.scale / (memory.scale + zeta) - 1
            eta = jnp.clip(1 + (1 + 1 / kappa) / kappa * fall, 0, 1)  # (10)
        else:
            eta = jnp.full_like(kappa, self.correction_broyden)
        return jnp.where(memory.count == 0, 1, eta)
