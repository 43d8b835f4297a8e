"""`bootstrap`: from a statsmodels fit, and the user's clusters and strata, to its refits."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.errors import LsmjaxError, UnsupportedError, unknown
from lsmjax.model.model import Model
from lsmjax.model.registry import adapt
from lsmjax.model.rows import Table, TableLike
from lsmjax.resampling.modes import attach_source_fit
from lsmjax.resampling.refits import Grouping, bootstrapped
from lsmjax.uncertainty.wald import Wald

# A column of the data, several whose combinations count, or a label for each row.
Labels: TypeAlias = str | Sequence[str] | ArrayLike

_BATCHED = {"OLS", "WLS", "GLM", "Logit", "Probit", "Poisson"}
_UNREFITTABLE = {"GLSAR", "GLMGam", "_BayesMixedGLM"}
_WEIGHTS = ("weights", "freq_weights", "var_weights", "n_trials")


def bootstrap(
    fit: object,
    n: int = 2000,
    *,
    cluster: Labels | None = None,
    strata: Labels | None = None,
    seed: int = 0,
    data: TableLike | None = None,
    **model_options: object,
) -> Model:
    """Refit a statsmodels fit to resamples of its rows.

    A table shows the fit's own estimate, the bootstrap SE and percentile limits; `interval="bca"`
    and `adjust="simultaneous"` give others. Counterfactual means use each resample's own rows.
    Resamples that lose a level, separate or do not converge are counted in a note and left out.
    More than a fifth of them is an error.

    Args:
        fit: Least squares and GLMs are refitted all at once, and other fits one at a time.
        n: The number of resamples.
        cluster: What to resample whole: a column's name, several, or a label for each row. The
            default is the fit's own groups or clusters, if it has any, and else single rows.
        strata: Likewise, the groups within which to resample, each of which keeps its size.
        seed: The same seed gives the same resamples. No global random state is used.
        data: The data, if the fit does not keep them.
        model_options: Other keywords of the fit's adapter, such as `mode`.

    Returns:
        A model that `lsmeans` and the other verbs take as they take a fit.

    Examples:
        >>> import statsmodels.formula.api as smf
        >>> import lsmjax as lsm
        >>> fit = smf.ols("conc ~ source", lsm.datasets.load("pigs")).fit()
        >>> refits = lsm.bootstrap(fit, 1000, strata="source")
        >>> lsm.lsmeans(refits, "source").predict().round(1)
        array([30.4, 38.3, 44.1])
    """
    for name in {"vcov", "df"} & model_options.keys():
        raise UnsupportedError(f"{name}= has no meaning for bootstrap refits. Leave it out.")
    options = {"data": data, **model_options}
    model = adapt(fit, options, ("n", "cluster", "strata", "seed", "data")).model
    results = _refittable(fit)
    from lsmjax_adapters.statsmodels.refitting import Refitter
    from lsmjax_adapters.statsmodels.regression import CONSTRAINED, dependence, is_constrained

    if is_constrained(results):
        raise UnsupportedError(f"bootstrap cannot refit this model, as {CONSTRAINED}.")
    wald, used = model.uncertainty, _rows_that_count(results.model, model.rows.count)
    assert isinstance(wald, Wald)
    own, obstacle = dependence(results)
    if obstacle and cluster is None:
        raise LsmjaxError(
            f"Single rows cannot be resampled, as {obstacle}. Name independent groups of rows "
            "with cluster=, or use lsm.simulate."
        )
    clusters = _grouping(cluster, "cluster", results.model, data, used)
    if clusters is None and own is not None:
        clusters = Grouping(pd.factorize(own[used])[0], "the fit")
    refit = None
    if wald.regression is None or _own_class(results.model) not in _BATCHED:
        refit = Refitter.of(results, wald, used)
        if refit.groups is not None and clusters is not None:
            _check_whole(refit.groups[used], clusters.codes)
        if model.rows.frequency is not None and clusters is None:
            raise UnsupportedError(
                "bootstrap cannot resample this fit's frequency weights. Refit it with one row "
                "for each observation."
            )
    within = _grouping(strata, "strata", results.model, data, used)
    return attach_source_fit(bootstrapped(model, n, seed, clusters, within, refit), fit, options)


def _own_class(model: Any) -> str:
    """The model's class, unless it is a user's subclass, which may fit otherwise."""
    return type(model).__name__ if type(model).__module__.startswith("statsmodels.") else ""


def _refittable(fit: object) -> Any:
    """The statsmodels results, if they can be refitted to resampled rows."""
    results = getattr(fit, "_results", fit)
    model = getattr(results, "model", None)
    classes = {c.__name__ for c in type(model).__mro__ if c.__module__.startswith("statsmodels.")}
    correlated = "GLS" in classes and np.ndim(getattr(model, "sigma", 1)) == 2
    if not classes or classes & _UNREFITTABLE or correlated or not hasattr(results, "params"):
        raise UnsupportedError(
            f"bootstrap cannot refit a {type(model if classes else fit).__name__}. It takes "
            "statsmodels fits whose rows, or groups of rows, are independent, and that have no "
            "penalty or prior. For draws from any other fit, use lsm.simulate."
        )
    return results


def _rows_that_count(model: Any, count: int) -> np.ndarray:
    """The positions of the fit's rows that have weight."""
    counts = np.ones(len(model.endog), dtype=bool)
    for name in _WEIGHTS if count < len(counts) else ():
        counts &= True if (own := getattr(model, name, None)) is None else np.asarray(own) > 0
    return np.flatnonzero(counts)


def _grouping(
    given: Labels | None, keyword: str, model: Any, data: TableLike | None, used: np.ndarray
) -> Grouping | None:
    if given is None:
        return None
    from lsmjax_adapters.statsmodels.fitted import frame_of, rows_used

    frame, count = frame_of(model, data), len(model.endog)
    table, rows = Table(frame), rows_used(model, frame, len(model.data.endog))
    if len(rows) > count:  # A truncated model has dropped some of its data's rows.
        rows = rows[np.asarray(model.data.endog) > model.truncation]
    rows = rows[used]
    names = [given] if isinstance(given, str) else given
    is_list = isinstance(names, list | tuple) and len(names) not in (count, len(table.index))
    if isinstance(given, str) or (is_list and all(isinstance(name, str) for name in names)):  # type: ignore[union-attr]
        columns = {name: _column(table, name, keyword)[rows] for name in names}  # type: ignore[union-attr]
    else:
        name = getattr(given, "name", None) or f"the given {keyword}"
        columns = {name: _aligned(given, keyword, table.index, rows, used, count)}
    codes = np.array([pd.factorize(column)[0] for column in columns.values()])
    if not codes.size or (codes < 0).any():
        raise LsmjaxError(f"{keyword} is missing for some rows that the fit used. Fill it in.")
    combined = np.unique(codes, axis=1, return_inverse=True)[1].ravel()
    return Grouping(combined, " and ".join(map(str, columns)))


def _column(table: Table, name: Any, keyword: str) -> np.ndarray:
    if name not in table.names:
        raise unknown(f"column for {keyword}", name, table.names)
    return np.asarray(table.column(name))


def _aligned(
    given: Any, keyword: str, index: pd.Index, rows: np.ndarray, used: np.ndarray, count: int
) -> np.ndarray:
    """Labels for the rows used, from those for the data's rows or for the fit's."""
    if isinstance(given, pd.Series) and given.index.is_unique and index.is_unique:
        positions = given.index.get_indexer(index[rows])
        if (positions >= 0).all():
            return np.asarray(given)[positions]
    values = np.asarray(given)
    if values.shape not in ((len(index),), (count,)):
        raise LsmjaxError(
            f"{keyword} must name columns of the data, or give a label for each of their "
            f"{len(index)} rows; got shape {values.shape}."
        )
    return values[rows if len(values) == len(index) else used]


def _check_whole(groups: np.ndarray, clusters: np.ndarray) -> None:
    if np.unique([groups, clusters], axis=1).shape[1] > len(np.unique(groups)):
        raise LsmjaxError(
            "cluster= would split the model's own groups, whose rows depend on one another. Leave "
            "it out, or name clusters that hold whole groups."
        )
