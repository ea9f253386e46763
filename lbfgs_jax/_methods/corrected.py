"""L-BFGS on pairs that are corrected to be conjugate to the pair before.

On a quadratic, unit steps then do the work of exact line searches. Pick it for long runs on
smooth problems; with `scaling="diagonal"` also when the variables differ in scale.

Source: Algorithm 4.1 of Vlček and Lukšan, "A conjugate directions approach to improve the
limited-memory BFGS method" (2011). `Corrected(memory=5)` is the paper's. Departures:

- The matrix is applied in compact form, which is faster in a batch than the two loops.
- In float32, delta_1 is raised above the rounding error of the corrected curvature.
- The default memory is 10, as in `lbfgs`; the paper tests 5.
- `scaling` and `max_deviation` are ours. Their defaults give the paper's method.
- The first step has length 1, and the search is that of `wolfe`; the paper leaves its own open.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._checks import check_choice, check_memory, check_share
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation.line_search import EitherWolfeMethod
from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.vectors import dot, epsilon, safe_divide
from lbfgs_jax._matrices import diagonal
from lbfgs_jax._matrices.pair import Pair
from lbfgs_jax._matrices.pairs import Pairs

_LEAST_CURVATURE = 1e-6  # delta_1: the share of s.y that a correction must leave
_AMPLE_CURVATURE = 1e-2  # delta_2: with this share left, beta is the mean of Lemma 2.4
_MOST_GROWTH = 100.0  # Delta: a pair that grew more is replaced once it is the oldest


class CorrectedPairs(NamedTuple):
    pairs: Pairs  # with diagonal scaling, its `scale` has an entry for each variable
    overgrown: Array  # (m,): the correction stretched s or y by more than `_MOST_GROWTH`


@dataclasses.dataclass(frozen=True)
class Corrected(EitherWolfeMethod):
    """L-BFGS with conjugacy-corrected pairs.

    Args:
        memory: How many steps are remembered.
        scaling: The initial matrix: "scalar", a multiple of the identity, or "diagonal", which
            learns a scale for each variable.
        max_deviation: How far from a quadratic the last two steps may be for a correction to be
            made, as a share of the paper's bound. At 0 the method is L-BFGS.
        wolfe: The conditions of the search, "strong" or "weak". The paper has the weak ones.
    """

    name: ClassVar[str] = "corrected"
    memory: int = 10
    scaling: str = "scalar"
    max_deviation: float = 1.0
    wolfe: str = dataclasses.field(default="weak", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_memory(self.memory)
        check_choice("scaling", self.scaling, ("scalar", "diagonal"))
        check_share("max_deviation", self.max_deviation)

    def empty_memory(self, x: Array, region: FeasibleSet) -> CorrectedPairs:
        pairs = Pairs.empty(self.memory, x)
        if self.scaling == "diagonal":
            pairs = pairs._replace(scale=jnp.ones_like(x))
        return CorrectedPairs(pairs, jnp.zeros(self.memory, bool))

    def clear(self, memory: CorrectedPairs, scale: Array) -> CorrectedPairs:
        pairs = memory.pairs.clear(jnp.full_like(memory.pairs.scale, scale))
        return CorrectedPairs(pairs, jnp.zeros_like(memory.overgrown))

    def update(self, memory: CorrectedPairs, pair: Pair) -> CorrectedPairs:
        pairs = memory.pairs
        # The branch ends all reading of the rings before they are written, or XLA copies them.
        plain = lambda _, pair: (pair.step, pair.change, pair.curvature)
        step, change, curvature = lax.cond(pairs.count > 0, self._correct, plain, pairs, pair)
        grew = (dot(step, step) > _MOST_GROWTH**2 * dot(pair.step, pair.step)) | (
            dot(change, change) > _MOST_GROWTH**2 * pair.change_squared
        )
        is_new = jnp.arange(self.memory) == ring.slot(pairs.count, self.memory)
        overgrown = jnp.where(is_new, grew, memory.overgrown)

        # The initial matrix is sized by the uncorrected pair, as in (1.8).
        scale = pair.curvature / pair.change_squared
        if self.scaling == "diagonal":
            shape = diagonal.reshape(pairs.scale, step, change)
            sized = shape * (pair.curvature / dot(shape * pair.change, pair.change))
            scale = jnp.where(jnp.isfinite(sized) & (sized > 0), sized, scale)
        pairs = pairs.add(step, change, curvature, scale)

        # Step 4. Until the ring is full this slot is empty, and the oldest pair is uncorrected.
        oldest = ring.slot(pairs.count, self.memory)
        keep = lambda pairs, *_: pairs
        pairs = lax.cond(ring.get(overgrown, oldest), _replace_oldest, keep, pairs, oldest, pair)
        return CorrectedPairs(pairs, overgrown)

    def apply(self, memory: CorrectedPairs, vector: Array) -> Array:
        return memory.pairs.apply(vector)

    def _correct(self, pairs: Pairs, pair: Pair) -> tuple[Array, Array, Array]:
        """Steps 2 and 3: the corrected step, change and curvature."""
        newest = ring.slot(pairs.count + (self.memory - 1), self.memory)
        last_s, last_y = ring.get(pairs.steps, newest), ring.get(pairs.changes, newest)
        last_b = ring.get(pairs.curvatures, newest)
        alpha = safe_divide(dot(pair.step, last_y), last_b)
        beta = safe_divide(dot(last_s, pair.change), last_b)
        ratio = last_b / pair.curvature
        lost = alpha * beta * ratio  # theta / b: the share of s.y that the correction takes
        corrects = (
            (lost > 0)
            & (lost < 1 - max(_LEAST_CURVATURE, epsilon(lost) ** 0.5))
            & (jnp.abs(alpha - beta) < float(self.max_deviation) * ratio)
        )
        takes_mean = (lost < 1 - _AMPLE_CURVATURE) | (beta * beta * ratio > 4)
        beta = jnp.where(takes_mean, beta * jnp.sqrt(alpha / beta), beta)
        step = jnp.where(corrects, pair.step - alpha * last_s, pair.step)
        change = jnp.where(corrects, pair.change - beta * last_y, pair.change)
        # (4.1) gives s.y without another pass over the vectors, and positive despite rounding.
        return step, change, pair.curvature * jnp.where(corrects, 1 - lost, 1)


def _replace_oldest(pairs: Pairs, oldest: Array, pair: Pair) -> Pairs:
    """Put `pair` in the oldest slot, whose row is the only one of the triangle to change."""
    is_oldest = jnp.arange(pairs.curvatures.size) == oldest
    # Reading the ring after writing it lets XLA write in place.
    changes = ring.put(pairs.changes, oldest, pair.change)
    products = jnp.where(is_oldest, 0, dot(changes, pair.step))
    row = jnp.where(is_oldest, 1, -dot(products, pairs.inverse_triangle)) / pair.curvature
    return pairs._replace(
        steps=ring.put(pairs.steps, oldest, pair.step),
        changes=changes,
        curvatures=jnp.where(is_oldest, pair.curvature, pairs.curvatures),
        inverse_triangle=ring.put(pairs.inverse_triangle, oldest, row),
    )
