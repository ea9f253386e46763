"""The parameters of a batch of fits, as rows of a matrix and by name."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._problem.arrays import is_array
from lbfgs_jax._problem.layout import Layout


class Parameters(NamedTuple):
    """The leaves of `x`, each array with one batch axis. Only the variables have columns."""

    leaves: list[Any]
    structure: Any
    places: list[int]  # of the variables among the leaves
    layout: Layout  # of those, for one curve

    @classmethod
    def of(cls, x: Any, grad: Any) -> "Parameters":
        leaves, structure = jax.tree.flatten(x)
        places = [at for at, leaf in enumerate(structure.flatten_up_to(grad)) if leaf is not None]
        one = jax.tree.map(lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), grad)
        return cls(leaves, structure, places, Layout.of(one))

    @property
    def variables(self) -> list[Any]:
        return [self.leaves[place] for place in self.places]

    def flatten(self, tree: Any, count: int, xp: Any) -> Any:
        """A real tree like the variables, whose leaves broadcast against `count` of them."""
        rows = zip(jax.tree.leaves(tree), self.layout.shapes, self.layout.sizes)
        parts = [
            xp.broadcast_to(a, (count, *shape)).reshape(count, size) for a, shape, size in rows
        ]
        return xp.concatenate([part.astype(self.layout.dtype) for part in parts], axis=1)

    def split(self, matrix: Any) -> list[Any]:
        """The variables' leaves, for any leading axes."""
        parts = zip(self.layout.split(matrix), self.layout.shapes, self.layout.dtypes)
        return [a.reshape(a.shape[:-1] + shape).astype(dtype) for a, shape, dtype in parts]

    def join(self, variables: list[Any], pick: Any) -> Any:
        """A tree like `x`, with `pick(rows)` for each array that cannot vary."""
        given = dict(zip(self.places, variables))
        return self.structure.unflatten(
            given[place] if place in given else pick(leaf) if is_array(leaf) else leaf
            for place, leaf in enumerate(self.leaves)
        )


def name_parameter(path: Any) -> str:
    """A parameter without a name of its own is called `p`, as in `model(p, t)`."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return name if name and not name[0].isdigit() else "p" + name


def list_entries(name: str, leaf: Any, rank: int) -> Iterator[tuple[str, Any]]:
    """Each number in a leaf that leads with `rank` batch axes: its name, and its values."""
    shape = leaf.shape[rank:]
    flat = np.asarray(leaf).reshape(*leaf.shape[:rank], math.prod(shape))
    for number, place in enumerate(np.ndindex(shape)):
        yield name + (str(list(place)) if place else ""), flat[..., number]


def unknown_derivative(value: Any, stderr: Any) -> Any:
    """`value`, whose derivative is that of the errors: NaN where it is used. Rows are curves."""
    still = jax.lax.stop_gradient
    zeros = (jnp.where(jnp.isfinite(a), a - still(a), 0).real for a in jax.tree.leaves(stderr))
    zero = sum(jnp.sum(a, axis=range(1, a.ndim)) for a in zeros)
    return still(value) + jnp.expand_dims(zero, range(1, value.ndim)).astype(value.dtype)
