"""First derivatives by JAX's forward mode, which on small NumPy arrays need no compilation.

With NumPy arrays, the function to differentiate must be a pytree, such as an instance of a `pytree`
class or a `jax.tree_util.Partial`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from lsmjax.engine.arrays import Array
from lsmjax.engine.interpreter import jax_function


@jax_function
def value_and_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Evaluate a function and its Jacobian at `x`.

    Returns:
        The values, and the Jacobian, whose shape is that of the values followed by that of `x`.
    """

    def values_twice(point: Array) -> tuple[Array, Array]:
        # The second copy comes back as auxiliary data, which saves another evaluation.
        values = function(point)
        return values, values

    jacobian, values = jax.jacfwd(values_twice, has_aux=True)(x)
    return values, jacobian


@jax_function
def value_and_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Evaluate an elementwise function and its derivative at each entry of `x`.

    Returns:
        The values and the derivatives, each shaped like `x`.
    """
    x = jnp.asarray(x)
    return jax.jvp(function, (x,), (jnp.ones_like(x),))
