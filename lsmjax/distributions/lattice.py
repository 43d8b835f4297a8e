"""Fixed quasi-random normal points: a rank-1 lattice, under any number of shifts.

A rank-1 lattice of n points with generating vector z has the points frac(i z / n), for i from 0 to
n - 1. A *shift* adds one pseudo-random vector to them all, modulo 1. Each shift gives an unbiased
estimate of an integral, so the spread over shifts measures the error. Shifts are numbered 0, 1, 2
and so on, and a number always gives the same points.
"""

import functools
from typing import NamedTuple

import numpy as np

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.constants import cache_constants
from lsmjax.engine.operations import central_normal_quantile


class Lattice(NamedTuple):
    """The size of a lattice, with what the search for its generating vector needs.

    Attributes:
        point_count: A prime number.
        primitive_root: A number whose powers give every nonzero remainder modulo that prime.
    """

    point_count: int
    primitive_root: int


LARGE_LATTICE = Lattice(point_count=8191, primitive_root=17)
SMALL_LATTICE = Lattice(point_count=1021, primitive_root=10)


@cache_constants
def normal_points(lattice: Lattice, dimension: int, shift: Array) -> Array:
    """Return a shifted lattice as standard normal points, of shape (dimension, point_count).

    Args:
        lattice: Its size.
        dimension: The number of coordinates of a point.
        shift: The shift's number, as a float scalar. The result has its dtype and its library.
    """
    xp = namespace(shift)
    # Fractions are held as multiples of 2^-32. Those integers wrap round, which works modulo 1.
    generator = _generating_vector(lattice, dimension)
    steps = np.round(generator / lattice.point_count * 2**32).astype(np.uint32)
    seed = _hash(shift.astype(np.uint32).reshape(1) + 1)
    offsets = _hash(seed + xp.arange(dimension, dtype=np.uint32))
    fractions = steps[:, None] * xp.arange(lattice.point_count, dtype=np.uint32) + offsets[:, None]
    # The top 23 bits, which float32 holds exactly, give a uniform number between 0 and 2.
    uniform = ((fractions >> 9).astype(shift.dtype) + 0.5) / 2**22
    # Folding that onto (-1, 1) makes the integrand periodic, as a lattice needs.
    folded = xp.clip(2 * xp.abs(uniform - 1) - 1, -1 + 2**-23, 1 - 2**-23)
    return central_normal_quantile(folded)


def _hash(bits: Array) -> Array:
    """Scramble 32 bits. Unlike `jax.random`, no global setting changes the result."""
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    return bits ^ (bits >> 16)


@functools.cache
def _generating_vector(lattice: Lattice, dimension: int) -> np.ndarray:
    """Choose each component in turn for the least worst-case error (Nuyens and Cools, 2006).

    With the candidates ordered as powers of the primitive root, the errors of them all are one
    circular correlation, which an FFT computes.
    """
    candidates = _powers_of_primitive_root(lattice)
    x = candidates / lattice.point_count
    error_kernel = 2 * np.pi**2 * (x * x - x + 1 / 6)
    kernel_spectrum = np.fft.rfft(error_kernel)

    # For each point, the product of (1 + weight * kernel) over the components so far.
    products = np.ones(len(x))
    picks: list[int] = []
    for component in range(min(dimension, len(candidates))):
        errors = np.fft.irfft(kernel_spectrum * np.fft.rfft(products).conj(), len(x))
        errors[picks] = np.inf
        # Mirror-image candidates tie, and rounding must not decide between them.
        is_best = errors <= errors.min() + 1e-9 * np.abs(products).sum()
        pick = int(np.argmax(is_best))
        picks.append(pick)
        # Later components get less weight.
        products *= 1 + np.roll(error_kernel, -pick) * 0.3 / (component + 1)
    # In more dimensions than candidates they repeat, which the shifts leave without bias.
    return np.resize(candidates[picks], dimension)


def _powers_of_primitive_root(lattice: Lattice) -> np.ndarray:
    """Return the first half of the powers 1, g, g^2, ... of the root g, modulo the point count.

    The second half are their negatives, which give lattices of the same error.
    """
    prime, root = lattice
    powers = np.ones(1, dtype=int)
    while len(powers) < prime // 2:
        next_powers = powers * pow(root, len(powers), prime) % prime
        powers = np.append(powers, next_powers)[: prime // 2]
    return powers
