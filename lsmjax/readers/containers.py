"""Reading posterior draws out of ArviZ and xarray objects, and out of bare arrays.

Each variable comes out with the axes (chain, draw, ...). Both generations of ArviZ are served: the
older one's InferenceData and the newer one's DataTree. Neither library is imported, and draws that
were opened lazily stay on disk.
"""

import re
from typing import Any

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.readers.draw_matrices import Chains


def is_xarray_or_arviz(container: Any) -> bool:
    """Tell whether an object is one of xarray's or ArviZ's."""
    packages = {cls.__module__.partition(".")[0] for cls in type(container).__mro__}
    return bool(packages & {"xarray", "arviz"})


def _is_data_tree(container: Any) -> bool:
    return hasattr(container, "children")


def _is_inference_data(container: Any) -> bool:
    return hasattr(container, "_groups")


def group_of(container: Any, name: str) -> Any:
    """Return one group of an InferenceData or a DataTree as a Dataset, or None if it is absent."""
    if _is_data_tree(container):
        if name in container.children:
            return container[name].to_dataset()
    elif _is_inference_data(container) and name in container.groups():
        return container[name]
    return None


def posterior_of(container: Any) -> Any:
    """Return the posterior draws in any xarray or ArviZ object as a Dataset, and load none."""
    if not is_xarray_or_arviz(container):
        raise LsmjaxError(
            f"The draws must be what the sampler returned (an InferenceData or a DataTree), or its "
            f"posterior Dataset, not a {type(container).__name__}. For a variational fit, pass "
            "approximation.sample()."
        )
    dataset = group_of(container, "posterior")
    if dataset is None:
        dataset = _as_dataset(container)
    if dataset is None or not dataset.data_vars:
        raise LsmjaxError(
            "This object holds no posterior draws. Pass one with a 'posterior' group; open a file "
            "with xarray.open_datatree(path), or xarray.open_dataset(path, group='posterior')."
        )
    return dataset


def _as_dataset(container: Any) -> Any:
    """Return a DataArray, a Dataset or one node of a DataTree as a Dataset, and else None."""
    if hasattr(container, "to_dataset") and not _is_inference_data(container):
        is_unnamed_array = not _is_data_tree(container) and container.name is None
        if is_unnamed_array:
            return container.to_dataset(name="draws")
        return container.to_dataset()
    if hasattr(container, "data_vars"):
        return container
    return None


def variables_of(dataset: Any) -> dict[str, Chains]:
    """Return a Dataset's sampled variables by name, each with the dimensions (chain, draw, ...)."""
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
        if "draw" not in array.dims:
            continue
        if "chain" not in array.dims:
            array = array.expand_dims("chain")
        if array.dims[:2] != ("chain", "draw"):
            array = array.transpose("chain", "draw", ...)
        variables[name] = restore_axis_order(array)
    return variables


def restore_axis_order(array: Chains, names: str = r"_dim_\d+$") -> Chains:
    """Undo any reordering of the axes that ArviZ numbered 0, 1, 2, ... for lack of labels.

    The model indexes such an axis by position, so its entries must be where the sampler put them.

    Args:
        array: A DataArray with the dimensions (chain, draw, ...).
        names: A regular expression that finds the names of such axes.
    """
    for dimension in array.dims[2:]:
        index = array.indexes.get(dimension)
        if not re.search(names, str(dimension)) or index is None or index.dtype.kind not in "iu":
            continue
        if not index.is_monotonic_increasing and set(index) == set(range(len(index))):
            array = array.isel({dimension: np.argsort(index)})
    return array


def as_single_chain(values: Any, what: str) -> np.ndarray:
    """Give bare draws, of shape (draws, ...), the shape (1, draws, ...) of a single chain.

    Args:
        values: The draws.
        what: What an error calls them, as the subject of a sentence.
    """
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiub":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise LsmjaxError(f"{what} must be numbers, with one leading axis of draws.") from error
    if not array.ndim:
        raise LsmjaxError(f"{what} must have a leading axis of draws, but is a single number.")
    return array[None]


def read_sigma_draws(array: Any, count: int) -> np.ndarray:
    """Check and flatten the draws of a residual SD, chain after chain, to the shape (count,)."""
    is_data_array = is_xarray_or_arviz(array) and hasattr(array, "dtype")
    if is_data_array:
        (array,) = variables_of(posterior_of(array)).values()
    if is_xarray_or_arviz(array):
        array = array[:]
    values = as_single_chain(array, "sigma")[0].astype(float)
    if values.size != count or not (np.isfinite(values) & (values > 0)).all():
        raise LsmjaxError(
            f"sigma must be one positive number for each of the {count} draws, but has "
            f"{values.size} values, the least of them {values.min(initial=np.inf):g}."
        )
    return values.ravel()
