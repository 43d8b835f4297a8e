"""Fixed quasi-random normal points: a rank-1 lattice under any number of shifts."""

import functools
from typing import NamedTuple

import numpy as np

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.constants import remembered
from lsmjax.engine.operations import central_normal_quantile


class Lattice(NamedTuple):
    """A prime number of points, and a primitive root of it."""

    points: int
    root: int


LARGE, SMALL = Lattice(8191, 17), Lattice(1021, 10)


@remembered
def normal_points(lattice: Lattice, dimension: int, shift: Array) -> Array:
    """(dimension, points) normals like `shift`, each whole value of which gives its own set."""
    xp, count = namespace(shift), lattice.points
    steps = np.round(_generator(lattice, dimension) / count * 2**32).astype(np.uint32)
    offsets = _hash(
        _hash(shift.astype(np.uint32).reshape(1) + 1) + xp.arange(dimension, dtype=np.uint32)
    )
    # Integers wrap round, which takes the fractional part.
    turns = steps[:, None] * xp.arange(count, dtype=np.uint32) + offsets[:, None]
    uniform = ((turns >> 9).astype(shift.dtype) + 0.5) / 2**22
    # Folding makes the integrand periodic, as a lattice needs.
    folded = xp.clip(2 * xp.abs(uniform - 1) - 1, -1 + 2**-23, 1 - 2**-23)
    return central_normal_quantile(folded)


def _hash(bits: Array) -> Array:
    """Scramble 32 bits. Unlike `jax.random`, no global setting changes the result."""
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    return bits ^ (bits >> 16)


@functools.cache
def _generator(lattice: Lattice, dimension: int) -> np.ndarray:
    """Choose each component in turn for the least worst-case error (Nuyens and Cools, 2006).

    Ordered by powers of the primitive root, the errors of all candidates are one correlation.
    """
    (count, root), powers = lattice, np.ones(1, dtype=int)
    while len(powers) < count // 2:
        powers = np.append(powers, powers * pow(root, len(powers), count) % count)[: count // 2]
    x = powers / count
    kernel = 2 * np.pi**2 * (x * x - x + 1 / 6)
    spectrum, product = np.fft.rfft(kernel), np.ones(len(x))
    chosen: list[int] = []
    for index in range(min(dimension, len(powers))):
        errors = np.fft.irfft(spectrum * np.fft.rfft(product).conj(), len(x))
        errors[chosen] = np.inf
        # Mirror-image candidates tie, and rounding must not decide between them.
        chosen.append(int(np.argmax(errors <= errors.min() + 1e-9 * np.abs(product).sum())))
        product *= 1 + np.roll(kernel, -chosen[-1]) * 0.3 / (index + 1)
    # In more dimensions than candidates they repeat, which the shifts leave without bias.
    return np.resize(powers[chosen], dimension)
