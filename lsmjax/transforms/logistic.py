"""The logistic function.

Counterfactual means of a logit model spend most of their time here, and in float64 the compiled
form takes about half as long as XLA's on a CPU: the exponential's quotient shares the one division.
"""

import math

import jax
import jax.numpy as jnp

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.interpreter import is_for_numpy
from lsmjax.engine.operations import expit

# log(2) in two parts, the first short enough for its multiples to be exact.
_LOG_TWO = 0.6931471803691238, 1.9082149292705877e-10
# Adding this leaves a whole number in the low bits of a float64.
_TO_BITS = 1.5 * 2**52


def logistic(x: Array) -> Array:
    """1 / (1 + exp(-x)), to a relative error of about 1e-15 in both tails."""
    compiled = namespace(x) is jnp and x.dtype == jnp.float64 and not is_for_numpy()
    return _tuned(x) if compiled else expit(x)


@jax.custom_jvp
def _tuned(x: Array) -> Array:
    # exp(-x) = 2^n exp(r), and exp(r) = (even + odd) / (even - odd) by Padé's [5/5] approximant.
    y = jnp.clip(-x, -708.0, 709.9)
    n = jnp.floor(y / math.log(2) + 0.5)
    r = y - n * _LOG_TWO[0] - n * _LOG_TWO[1]
    square = r * r
    even = 1 + square * (1 / 9 + square * (1 / 1008))
    odd = r * (1 / 2 + square * (1 / 72 + square * (1 / 30240)))
    exponent = jax.lax.bitcast_convert_type(n + _TO_BITS, jnp.int64) + 1023
    power = jax.lax.bitcast_convert_type(exponent << 52, jnp.float64)
    return (even - odd) / (power * (even + odd) + (even - odd))


@_tuned.defjvp
def _tuned_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jax.jvp(jax.lax.logistic, primals, tangents)
