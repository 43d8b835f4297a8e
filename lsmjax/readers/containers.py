"""Reading draws out of ArviZ and xarray containers, and laying them side by side."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.uncertainty.draws import Draws

# Draws of one variable, shaped (chain, draw, ...): a NumPy array, or a DataArray that may be lazy.
Chains = Any


def is_labelled(given: Any) -> bool:
    """Whether this is an xarray or ArviZ object. Neither library is imported to find out."""
    packages = {cls.__module__.partition(".")[0] for cls in type(given).__mro__}
    return bool(packages & {"xarray", "arviz"})


def group_of(given: Any, name: str) -> Any:
    """One group of an InferenceData or a DataTree as a Dataset, or None if it has no such group."""
    if hasattr(given, "children"):
        return given[name].to_dataset() if name in given.children else None
    return given[name] if hasattr(given, "_groups") and name in given.groups() else None


def posterior_of(given: Any) -> Any:
    """The Dataset that holds the posterior of an xarray or ArviZ object. Nothing is loaded."""
    if not is_labelled(given):
        raise LsmjaxError(
            f"The draws must be what the sampler returned (an InferenceData or a DataTree), or its "
            f"posterior Dataset, not a {type(given).__name__}. For a variational fit, pass "
            "approximation.sample()."
        )
    found = group_of(given, "posterior")
    if found is None and hasattr(given, "to_dataset") and not hasattr(given, "_groups"):
        unnamed = not hasattr(given, "children") and given.name is None
        found = given.to_dataset(name="draws") if unnamed else given.to_dataset()
    elif found is None and hasattr(given, "data_vars"):
        found = given
    if found is None or not found.data_vars:
        raise LsmjaxError(
            "This object holds no posterior draws. Pass one with a 'posterior' group; open a file "
            "with xarray.open_datatree(path), or xarray.open_dataset(path, group='posterior')."
        )
    return found


def variables_of(dataset: Any) -> dict[str, Chains]:
    """A Dataset's sampled variables, each with the dimensions (chain, draw, ...)."""
    if "draw" not in dataset.dims and "sample" in dataset.dims:
        # Stacked or subsampled draws no longer form chains.
        stacked = [name for name in ("sample", "chain", "draw") if name in dataset.coords]
        dataset = dataset.drop_vars(stacked).rename_dims(sample="draw")
    if "draw" not in dataset.dims:
        raise LsmjaxError(
            f"The draws have the dimensions {tuple(dataset.dims)}. Name them 'chain' and 'draw', "
            "as ArviZ does."
        )
    variables = {}
    for name, array in dataset.data_vars.items():
        if "draw" in array.dims:
            chained = array if "chain" in array.dims else array.expand_dims("chain")
            ordered = chained.dims[:2] == ("chain", "draw")
            chained = chained if ordered else chained.transpose("chain", "draw", ...)
            variables[name] = by_position(chained)
    return variables


def by_position(array: Chains, names: str = r"_dim_\d+$") -> Chains:
    """Put back in order the axes, with such `names`, that were numbered for lack of labels."""
    for dim in (d for d in array.dims[2:] if re.search(names, str(d))):
        index = array.indexes.get(dim)
        numbered = index is not None and index.dtype.kind in "iu" and len(index)
        if numbered and not index.is_monotonic_increasing and set(index) == set(range(len(index))):
            array = array.isel({dim: np.argsort(index)})
    return array


def one_chain(values: Any, what: str) -> np.ndarray:
    """Bare draws with one leading axis, as a single chain."""
    try:
        array = np.asarray(values)
        array = array if array.dtype.kind in "fiub" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise LsmjaxError(f"{what} must be numbers, with one leading axis of draws.") from error
    if not array.ndim:
        raise LsmjaxError(f"{what} must have a leading axis of draws, but is a single number.")
    return array[None]


@dataclasses.dataclass(frozen=True, eq=False)
class _SideBySide:
    """A `DrawSource` that reads only the draws asked for. `order` picks and orders the columns."""

    arrays: tuple[Chains, ...]
    order: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return math.prod(self.arrays[0].shape[:2]), len(self.order)

    def __getitem__(self, draws: slice) -> np.ndarray:
        start, stop, _ = draws.indices(self.shape[0])
        length = self.arrays[0].shape[1]
        block = np.empty((stop - start, len(self.order)))
        while start < stop:
            chain, first = divmod(start, length)
            count = min(stop - start, length - first)
            parts = (np.asarray(array[chain, first : first + count]) for array in self.arrays)
            flat = np.concatenate([part.reshape(count, -1) for part in parts], axis=1)
            done = len(block) - (stop - start)
            block[done : done + count] = flat[:, self.order]
            start += count
        return block


def side_by_side(variables: Mapping[str, Chains], order: Sequence[int] | None = None) -> Draws:
    """The variables, flattened and joined: copied if they are in memory, else read on demand."""
    counts = {name: tuple(array.shape[:2]) for name, array in variables.items()}
    if len(set(counts.values())) > 1:
        sizes = ", ".join(f"{name}: {math.prod(count)}" for name, count in counts.items())
        raise LsmjaxError(
            f"The variables have different numbers of draws ({sizes}). Each needs the same "
            "leading axis of draws."
        )
    arrays = tuple(array if _is_lazy(array) else np.asarray(array) for array in variables.values())
    width = sum(math.prod(array.shape[2:]) for array in arrays)
    columns = np.arange(width) if order is None else np.asarray(order)
    chains = arrays[0].shape[0]
    if not any(map(_is_lazy, arrays)):
        return Draws(_SideBySide(arrays, columns)[:], chains)
    own = tuple(array if _is_lazy(array) else array.copy() for array in arrays)
    return Draws(_SideBySide(own, columns), chains)


@dataclasses.dataclass(frozen=True, eq=False)
class _Joined:
    """A `DrawSource` with the parameters of several."""

    parts: tuple[Draws, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].count, sum(part.width for part in self.parts)

    def __getitem__(self, draws: slice) -> np.ndarray:
        return np.hstack([part.source[draws] for part in self.parts])


def joined(parts: Sequence[Draws]) -> Draws:
    """The draws of several sets of parameters, as those of one."""
    source = _Joined(tuple(parts))
    in_memory = all(isinstance(part.source, np.ndarray) for part in parts)
    return Draws(source[:] if in_memory else source, parts[0].chains)


def _is_lazy(array: Chains) -> bool:
    return not getattr(array, "_in_memory", True)


def scale_draws(array: Any, count: int) -> np.ndarray:
    """The `count` draws of a residual SD, chain after chain."""
    if is_labelled(array) and hasattr(array, "dtype"):
        (array,) = variables_of(posterior_of(array)).values()
    values = one_chain(array[:] if is_labelled(array) else array, "sigma")[0].astype(float)
    if values.size != count or not (np.isfinite(values) & (values > 0)).all():
        raise LsmjaxError(
            f"sigma must be one positive number for each of the {count} draws, but has "
            f"{values.size} values, the least of them {values.min(initial=np.inf):g}."
        )
    return values.ravel()


def copied(array: Chains) -> Chains:
    """Draws that the user cannot change; lazy ones stay where they are."""
    return array if _is_lazy(array) else np.array(array)
