"""The logistic function, in a form that is quick when compiled.

Counterfactual means of a logit model spend most of their time here. In float64 on a CPU, this form
takes about half as long as XLA's own: it writes the exponential as a quotient, which then shares
the logistic function's one division.
"""

import math

import jax
import jax.numpy as jnp

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.interpreter import is_tracing_for_numpy
from lsmjax.engine.operations import expit

# The leading bits of log(2), few enough for its whole multiples to be exact.
_LOG_TWO_HIGH = 0.6931471803691238
# The remainder of log(2).
_LOG_TWO_LOW = 1.9082149292705877e-10
# Adding this to a whole number leaves that number in the low bits of a float64.
_INTEGER_TO_LOW_BITS = 1.5 * 2**52
# A float64 stores its exponent plus this,
_EXPONENT_BIAS = 1023
# above this many bits of fraction.
_FRACTION_BITS = 52


def logistic(x: Array) -> Array:
    """Return 1 / (1 + exp(-x)), to a relative error of about 1e-15 in both tails."""
    runs_in_xla_float64 = (
        namespace(x) is jnp and x.dtype == jnp.float64 and not is_tracing_for_numpy()
    )
    if runs_in_xla_float64:
        return _pade_logistic(x)
    return expit(x)


@jax.custom_jvp
def _pade_logistic(x: Array) -> Array:
    """Return the logistic function of a float64 array, with one division.

    Write exp(-x) = 2^n exp(r), for a whole n and a small r. Padé's [5/5] approximant gives
    exp(r) = (even + odd) / (even - odd), where these are even and odd polynomials in r.
    """
    # The bounds keep n within a float64's exponents. At the upper one, 2^n is infinite.
    minus_x = jnp.clip(-x, -708.0, 709.9)
    n = jnp.floor(minus_x / math.log(2) + 0.5)
    r = minus_x - n * _LOG_TWO_HIGH - n * _LOG_TWO_LOW
    r_squared = r * r
    even = 1 + r_squared * (1 / 9 + r_squared * (1 / 1008))
    odd = r * (1 / 2 + r_squared * (1 / 72 + r_squared * (1 / 30240)))
    # 2^n is made by writing n into the exponent's bits.
    exponent = jax.lax.bitcast_convert_type(n + _INTEGER_TO_LOW_BITS, jnp.int64) + _EXPONENT_BIAS
    two_to_n = jax.lax.bitcast_convert_type(exponent << _FRACTION_BITS, jnp.float64)
    return (even - odd) / (two_to_n * (even + odd) + (even - odd))


@_pade_logistic.defjvp
def _pade_logistic_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jax.jvp(jax.lax.logistic, primals, tangents)
