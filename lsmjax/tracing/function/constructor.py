"""`from_function`."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, listing, suggests_keywords
from lsmjax.model.model import Model
from lsmjax.model.parameters import Parameters
from lsmjax.readers.containers import is_labelled, one_chain, posterior_of, variables_of
from lsmjax.readers.sampler_notes import convergence_notes
from lsmjax.tracing.function.binding import bind_draws, bind_estimate, named_leaves
from lsmjax.tracing.function.columns import read_frame
from lsmjax.tracing.function.wording import Wording
from lsmjax.transforms.named import as_transform
from lsmjax.uncertainty.df import FixedDf
from lsmjax.uncertainty.wald import Wald, check_df

_WORDS = Wording("The function", "Read every predictor from its second argument, as in rows['x'].")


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
    """A model given by its prediction function, with an estimate or with posterior draws.

    The predictors are the columns that the function's value depends on. A column of whole numbers
    that it uses as an index, or only tests for equality, is a factor.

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
    if not callable(f):
        raise LsmjaxError(f"f must be a function f(params, rows), not a {type(f).__name__}.")
    transform, frame = as_transform(link), read_frame(data)
    if draws is not None and coef is None and vcov is None and df is None:
        chains = _chains(draws)
        bound = bind_draws(f, frame, chains, _WORDS)
        return bound.model(transform, convergence_notes(draws, named_leaves(chains)))
    if draws is not None or coef is None or vcov is None:
        raise LsmjaxError("Pass either coef= and vcov= (and optionally df=), or draws= alone.")
    parameters, wald = _estimate(coef, vcov, np.inf if df is None else check_df(df))
    return bind_estimate(f, frame, parameters, wald, _WORDS).model(transform)


def _is_numbers(value: Any) -> bool:
    """A list of numbers means an array, not a pytree."""
    if not isinstance(value, list) or not value:
        return False
    return all(isinstance(item, numbers.Real) or _is_numbers(item) for item in value)


def _chains(draws: Any) -> Any:
    if is_labelled(draws):
        variables = variables_of(posterior_of(draws))
        return next(iter(variables.values())) if hasattr(draws, "dtype") else variables
    if isinstance(draws, pd.DataFrame):
        numeric = draws.select_dtypes(["number", "bool"])
        draws = draws.to_numpy() if _unnamed(draws.columns) else dict(numeric.items())
    chains = jax.tree.map(lambda leaf: one_chain(leaf, "The draws"), draws, is_leaf=_is_numbers)
    if not jax.tree.leaves(chains):
        raise LsmjaxError("draws= is empty. Pass the parameters, each with a leading axis.")
    return chains


def _unnamed(labels: pd.Index) -> bool:
    return list(labels) == list(range(len(labels)))


def _estimate(coef: Any, vcov: Any, df: float) -> tuple[Parameters, Wald]:
    labelled = isinstance(vcov, pd.DataFrame) and not _unnamed(vcov.index)
    if isinstance(coef, pd.Series) and not _unnamed(coef.index):
        if not labelled and np.shape(vcov) == coef.shape * 2:
            vcov, labelled = pd.DataFrame(np.asarray(vcov), coef.index, coef.index), True
        coef = dict(coef.items())
    try:
        tree = jax.tree.map(lambda a: np.array(a, dtype=float), coef, is_leaf=_is_numbers)
    except (TypeError, ValueError) as error:
        raise LsmjaxError("coef must be a pytree of numbers or arrays.") from error
    parameters = Parameters.like(tree)
    matrix = np.asarray(parameters.square(vcov))
    if not labelled and _unsorted(coef) and not _exchangeable(matrix):
        raise LsmjaxError(
            "JAX orders a dict by its sorted keys, but coef was written in another order, so the "
            f"order of vcov is ambiguous. Pass vcov as a DataFrame labelled "
            f"{listing(parameters.names)}, or write both coef and vcov in that order."
        )
    flat = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])
    return parameters, Wald(flat, matrix, FixedDf(df))


def _unsorted(tree: Any) -> bool:
    if type(tree) is dict and list(tree) != sorted(tree):
        return True
    inside = tree.values() if isinstance(tree, Mapping) else tree
    return isinstance(tree, Mapping | list | tuple) and any(map(_unsorted, inside))


def _exchangeable(matrix: np.ndarray) -> bool:
    """Whether a covariance is the same in every order."""
    diagonal = np.eye(len(matrix), dtype=bool)
    return matrix.ndim == 2 and all(len(set(matrix[at])) <= 1 for at in (diagonal, ~diagonal))
