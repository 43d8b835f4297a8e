"""`from_function`, and the reading of its estimate or its draws."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array
from lsmjax.engine.backend import check_backend_is_usable
from lsmjax.engine.errors import LsmjaxError, listing, suggests_keywords
from lsmjax.model.model import Model
from lsmjax.model.parameters import Parameters
from lsmjax.readers.containers import (
    as_single_chain,
    is_xarray_or_arviz,
    posterior_of,
    variables_of,
)
from lsmjax.readers.sampler_notes import convergence_notes
from lsmjax.tracing.columns import read_frame
from lsmjax.tracing.function.binding import leaves_by_path, model_with_draws, model_with_estimate
from lsmjax.transforms.named import as_transform
from lsmjax.uncertainty.df import FixedDf
from lsmjax.uncertainty.wald import Wald, check_df


@suggests_keywords
def from_function(
    f: Callable[[Any, Mapping[str, Array]], Array],
    data: Any,
    coef: Any = None,
    vcov: Any = None,
    df: float | None = None,
    link: Any = None,
    draws: Any = None,
) -> Model:
    """Make a model from its prediction function, with an estimate or with posterior draws.

    The predictors are the columns that the function's value depends on. A column of whole numbers
    is a factor if the function makes an index from it, as in `effect[k % 2]`, or only tests it for
    equality. A comparison with a threshold, as in `k > 2`, leaves it a covariate.

    Args:
        f: A JAX function `f(params, rows)`, where `rows` maps each column's name to an array,
            factors as integer codes. It returns shape (rows,), or (rows, k) for a factor
            `outcome` of k levels. No row may influence another.
        data: The rows that the model was fitted to.
        coef: The estimate: any pytree. A Series becomes a dict.
        vcov: Its covariance: a DataFrame labelled with the parameters' names (such as `b[0]`), or
            a matrix in the order of `jax.flatten_util.ravel_pytree(coef)`.
        df: The degrees of freedom of the estimate; asymptotic by default.
        link: The scale that `f` returns, if it is not the response's: a name such as `"log"`.
        draws: In place of `coef`, `vcov` and `df`: the pytree with a leading axis of draws. A
            DataFrame becomes a dict, as does an xarray or ArviZ object, which keeps its chains.

    Returns:
        A model to pass to `lsmeans`, `lstrends` or `ref_grid`.

    Examples:
        >>> import numpy as np, pandas as pd, lsmjax as lsm
        >>> data = pd.DataFrame({"state": ["off", "on"] * 2, "conc": [1.0, 1.0, 3.0, 3.0]})
        >>> def rate(p, rows):
        ...     return p["top"][rows["state"]] * rows["conc"] / (p["half"] + rows["conc"])
        >>> coef = {"half": 2.0, "top": np.array([160.0, 210.0])}
        >>> model = lsm.from_function(rate, data, coef=coef, vcov=np.diag([0.01, 25, 25]), df=20)
        >>> lsm.lsmeans(model, "state").summary()["estimate"].tolist()
        [80.0, 105.0]
    """
    check_backend_is_usable("from_function")
    if not callable(f):
        raise LsmjaxError(f"f must be a function f(params, rows), not a {type(f).__name__}.")
    transform = as_transform(link)
    frame = read_frame(data)
    has_only_draws = draws is not None and coef is None and vcov is None and df is None
    if has_only_draws:
        chains = _read_draws(draws)
        model = model_with_draws(f, frame, chains, transform)
        notes = convergence_notes(draws, leaves_by_path(chains))
        return dataclasses.replace(model, notes=(*model.notes, *notes))
    if draws is not None or coef is None or vcov is None:
        raise LsmjaxError("Pass either coef= and vcov= (and optionally df=), or draws= alone.")
    parameters, wald = _read_estimate(coef, vcov, np.inf if df is None else check_df(df))
    return model_with_estimate(f, frame, parameters, wald, transform)


def _is_list_of_numbers(value: Any) -> bool:
    """Return whether a value is a list, perhaps nested, that means an array and not a pytree."""
    if not isinstance(value, list) or not value:
        return False
    return all(isinstance(item, numbers.Real) or _is_list_of_numbers(item) for item in value)


def _has_default_labels(labels: pd.Index) -> bool:
    """Return whether labels are just the 0, 1, 2, ... that pandas gives by default."""
    return list(labels) == list(range(len(labels)))


def _read_draws(draws: Any) -> Any:
    """Return the user's draws as a pytree of arrays of shape (chain, draw, ...)."""
    if is_xarray_or_arviz(draws):
        variables = variables_of(posterior_of(draws))
        is_one_array = hasattr(draws, "dtype")
        if is_one_array:
            return next(iter(variables.values()))
        return variables
    if isinstance(draws, pd.DataFrame):
        if _has_default_labels(draws.columns):
            draws = draws.to_numpy()
        else:
            draws = dict(draws.select_dtypes(["number", "bool"]).items())
    chains = jax.tree.map(
        lambda leaf: as_single_chain(leaf, "The draws"), draws, is_leaf=_is_list_of_numbers
    )
    if not jax.tree.leaves(chains):
        raise LsmjaxError("draws= is empty. Pass the parameters, each with a leading axis.")
    return chains


def _read_estimate(coef: Any, vcov: Any, df: float) -> tuple[Parameters, Wald]:
    """Flatten the user's estimate, and put its covariance in the same order.

    Returns:
        The layout of the parameters, and their flat estimate with its covariance and df.
    """
    has_labelled_vcov = isinstance(vcov, pd.DataFrame) and not _has_default_labels(vcov.index)
    if isinstance(coef, pd.Series) and not _has_default_labels(coef.index):
        if not has_labelled_vcov and np.shape(vcov) == (len(coef), len(coef)):
            # A bare matrix follows the order of the Series, which the dict below would lose.
            vcov = pd.DataFrame(np.asarray(vcov), index=coef.index, columns=coef.index)
            has_labelled_vcov = True
        coef = dict(coef.items())
    try:
        tree = jax.tree.map(
            lambda leaf: np.array(leaf, dtype=float), coef, is_leaf=_is_list_of_numbers
        )
    except (TypeError, ValueError) as error:
        raise LsmjaxError("coef must be a pytree of numbers or arrays.") from error
    parameters = Parameters.like(tree)
    covariance = np.asarray(parameters.square(vcov))
    if not has_labelled_vcov and _has_unsorted_dict(coef) and not _is_exchangeable(covariance):
        raise LsmjaxError(
            "JAX orders a dict by its sorted keys, but coef was written in another order, so the "
            f"order of vcov is ambiguous. Pass vcov as a DataFrame labelled "
            f"{listing(parameters.names)}, or write both coef and vcov in that order."
        )
    estimate = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])
    return parameters, Wald(estimate, covariance, FixedDf(df))


def _has_unsorted_dict(tree: Any) -> bool:
    """Return whether a pytree holds, at any depth, a dict whose keys JAX would reorder."""
    if type(tree) is dict and list(tree) != sorted(tree):
        return True
    if isinstance(tree, Mapping):
        return any(_has_unsorted_dict(child) for child in tree.values())
    if isinstance(tree, list | tuple):
        return any(_has_unsorted_dict(child) for child in tree)
    return False


def _is_exchangeable(covariance: np.ndarray) -> bool:
    """Return whether a covariance matrix is the same in every order of the parameters."""
    if covariance.ndim != 2:
        return False
    on_diagonal = np.eye(len(covariance), dtype=bool)
    return len(set(covariance[on_diagonal])) <= 1 and len(set(covariance[~on_diagonal])) <= 1
