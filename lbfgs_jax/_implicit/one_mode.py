"""Derivatives in either mode, of a function that JAX can differentiate in only one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from lbfgs_jax._problem.program import Program


def moves(tangent: Any) -> bool:
    is_zero = tangent is None or isinstance(tangent, SymbolicZero)
    return not is_zero and jax.typeof(tangent).dtype != jax.float0  # it may be a Python number


def zero_tangent(leaf: Any) -> Any:
    return SymbolicZero(jax.typeof(leaf).to_tangent_aval())


def in_either_mode(function: Any, program: Program, is_forward_only: bool) -> Callable[..., Any]:
    """`function`, which runs `program`."""
    if is_forward_only:
        return _by_jacobian(function, jax.jacfwd)
    return _by_jacobian(function, jax.jacrev) if program.has_reverse_rule else function


def _by_jacobian(function: Callable[..., Any], differentiate: Any) -> Callable[..., Any]:
    """`function`, whose tangents come from its whole Jacobian."""

    @jax.custom_jvp
    def call(*inputs: Any) -> Any:
        return function(*inputs)

    @functools.partial(call.defjvp, symbolic_zeros=True)
    def call_with_tangent(inputs: Any, tangents: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(inputs)
        dots = {i: dot for i, dot in enumerate(structure.flatten_up_to(tangents)) if moves(dot)}

        def tangent_of(place: int, part: Callable[[Array], Array]) -> Any:
            def jacobian(leaves: list[Any]) -> dict[int, Array]:
                def of_moving(moving: dict[int, Any]) -> Array:
                    moved = structure.unflatten(moving.get(*item) for item in enumerate(leaves))
                    return part(jax.tree.leaves(function(*moved))[place])

                return differentiate(of_moving)({i: leaves[i] for i in dots})

            blocks = _by_jacobian(jacobian, differentiate)(leaves)  # for higher orders
            return sum(_contract(blocks[i], dot) for i, dot in dots.items())

        # A Jacobian for each output, so that the compiler drops those that nobody uses.
        def tangent(place: int, output: Array) -> Any:
            if not dots or not jnp.issubdtype(output.dtype, jnp.inexact):
                return zero_tangent(output)
            imaginary = 1j * tangent_of(place, jnp.imag) if jnp.iscomplexobj(output) else 0
            return (tangent_of(place, jnp.real) + imaginary).astype(output.dtype)

        outputs, tree = jax.tree.flatten(call(*inputs))
        return tree.unflatten(outputs), tree.unflatten(map(tangent, range(len(outputs)), outputs))

    return call


def _contract(block: Array, tangent: Any) -> Array:
    return jnp.tensordot(block, jnp.asarray(tangent), jnp.ndim(tangent), precision="highest").real
