"""How much each row of the data counts in a resample, as a pure function of the resample's number.

Nothing is stored for a resample. So the refits and the means find the same rows, in blocks of any
length and on any device.
"""

from typing import Self

import numpy as np

from lsmjax.engine.arrays import Array, namespace, pytree, static
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.operations import look_up, remainder, totals
from lsmjax.engine.options import check_entries


@pytree
class Resampling:
    """The data as slots, each of which holds a unit: a row or a cluster. Strata lie end to end.

    Resample 0 is the data, resample -k the data without fold k, and each other one is random.

    Attributes:
        key: Two 32-bit words, from the seed.
        unit: That of each row.
        share: One over the number of slots that hold each row's unit.
        held: The unit in each slot.
        start: The first slot of each slot's stratum.
        size: The number of slots in that stratum.
        fold: That of each slot, counted from 1. A fold lies within a stratum.
        smooth: Whether each slot gets an exponential weight (the Bayesian bootstrap), in place
            of a unit drawn from its stratum.
    """

    key: Array
    unit: Array
    share: Array
    held: Array
    start: Array
    size: Array
    fold: Array
    units: int = static()
    smooth: bool = static()

    @classmethod
    def of(
        cls,
        count: int,
        seed: int,
        *,
        frequency: np.ndarray | None = None,
        clusters: np.ndarray | None = None,
        strata: np.ndarray | None = None,
        folds: int = 1,
        smooth: bool = False,
    ) -> Self:
        """For `count` rows. `clusters` and `strata` are codes from 0, and `folds` is a target."""
        unit = np.arange(count) if clusters is None else clusters
        units = int(unit.max()) + 1
        slots = np.ones(units, int) if clusters is not None else _observations(frequency, count)
        stratum = np.zeros(units, int)
        if strata is not None:
            stratum[unit] = strata
            if (stratum[unit] != strata).any():
                raise LsmjaxError(
                    "Some cluster lies in several strata. Whole clusters are resampled within "
                    "strata, so stratify by a variable that is constant in each cluster."
                )
        rng = np.random.default_rng(seed)
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        held = np.repeat(np.arange(units), slots)
        # The shuffle makes each run of slots, and so each fold, a random part of its stratum.
        held = held if smooth else rng.permutation(held)
        held = held[np.argsort(stratum[held], kind="stable")]
        own, sizes = stratum[held], np.bincount(stratum[held])
        start, size = (np.cumsum(sizes) - sizes)[own], sizes[own]
        parts = np.minimum(sizes, np.maximum(np.ceil(folds * sizes / len(held)).astype(int), 3))
        fold = (np.cumsum(parts) - parts)[own] + (np.arange(len(held)) - start) * parts[own] // size
        of_slots = held.astype(np.int32), start.astype(np.int32), size.astype(np.uint32)
        of_rows = unit.astype(np.int32), 1 / slots[unit]
        return cls(key, *of_rows, *of_slots, fold.astype(np.int32) + 1, units, smooth)

    @property
    def work(self) -> int:
        """About how many floats one resample holds at once."""
        return 4 * len(self.held) + 2 * len(self.unit)

    def __call__(self, numbers: Array) -> Array:
        """The multiple of each row's weight, of shape (resamples, rows), in the numbers' dtype."""
        xp, dtype = namespace(self, numbers), numbers.dtype
        number, slots = (
            numbers.astype(np.int32)[:, None],
            np.arange(len(self.held), dtype=np.uint32),
        )
        bits = _mixed(_mixed(number.astype(np.uint32) + self.key[0]) ^ _mixed(slots + self.key[1]))
        is_random = number > 0

        def kept() -> Array:
            return (self.fold != -number).astype(dtype)

        if self.smooth:
            uniform = ((bits >> 9).astype(dtype) + 0.5) * 2.0**-23
            weights = xp.where(is_random, -xp.log(uniform), kept())
            return (
                weights
                if len(self.held) == len(self.unit)
                else self._counted(self.held, weights, numbers)
            )
        drawn = look_up(self.held, self.start + remainder(bits, self.size).astype(np.int32))
        if xp is np and is_random.all():
            return self._counted(drawn, None, numbers)
        return self._counted(xp.where(is_random, drawn, self.held), kept(), numbers)

    def _counted(self, units: Array, weights: Array | None, numbers: Array) -> Array:
        """Each row's multiple, from the unit in each slot and that slot's weight."""
        count, dtype = len(numbers), numbers.dtype
        index = units + self.units * np.arange(count, dtype=np.int32)[:, None]
        counts = totals(index, weights, count * self.units).reshape(count, -1).astype(dtype)
        return namespace(self, numbers).take(counts, self.unit, axis=1) * self.share.astype(dtype)

    def influence(self, changes: np.ndarray) -> np.ndarray:
        """Each fold's part in some values' errors, from their (values, folds) jackknife changes."""
        _, first, sizes = np.unique(self.fold, return_index=True, return_counts=True)
        stratum, share = (
            np.unique(self.start[first], return_inverse=True)[1],
            sizes / self.size[first],
        )
        parts = np.nan_to_num(-changes * (1 - share))
        whole = np.add.reduceat(parts, np.unique(stratum, return_index=True)[1], axis=1)
        return np.asarray(parts - share * whole[:, stratum])


def _observations(frequency: np.ndarray | None, count: int) -> np.ndarray:
    if frequency is None:
        return np.ones(count, int)
    if (frequency % 1).any():
        raise LsmjaxError(
            "The frequency weights are not whole numbers, so their observations cannot be "
            "resampled. If they are not counts, give them to the fit as var_weights."
        )
    check_entries(8 * int(frequency.sum()), "The observations that the frequency weights count")
    return frequency.astype(int)


def _mixed(bits: Array) -> Array:
    """A bijection of 32-bit words in which each bit moves every other: MurmurHash3's last step.

    JAX's own generator only runs compiled, which a small table is not to wait for.
    """
    bits = bits ^ (bits >> 16)
    for factor, shift in ((0x85EBCA6B, 13), (0xC2B2AE35, 16)):
        bits *= np.uint32(factor)
        bits ^= bits >> shift
    return bits
