"""MixedLM. Its own covariance inverts a joint Hessian, so inv(X' V^-1 X) is computed afresh."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from statsmodels.regression.mixed_linear_model import MixedLM

from lsmjax.extend import (
    Design,
    LsmjaxError,
    Model,
    RandomTerm,
    Table,
    TableLike,
    UnsupportedError,
    mixed_fit,
    read_matrix,
    register_adapter,
)
from lsmjax.families.linear_mixed import SINGULAR, constrained, mixed_wald
from lsmjax.population.mixed_models import Component, MixedModelPopulation
from lsmjax_adapters.statsmodels.fitted import frame_of, read_design, results_of, spec_of


@register_adapter(MixedLM, via="model")
def mixed(fit: Any, data: TableLike | None = None, df: float | str | None = None) -> Model:
    """Adapt a MixedLM fit.

    Its `phi` holds the lower triangle of `cov_re`, row by row, then `vcomp`, then `scale`. If
    `free=` splits `cov_re` into independent sets, each set's triangle comes in turn.
    """
    results = results_of(fit, MixedLM)
    if not hasattr(results, "reml"):
        raise UnsupportedError(
            "A MixedLM fit by fit_regularized has no valid covariance. Refit with fit()."
        )
    model = results.model
    design = read_design(model, data)
    members = [model.row_indices[label] for label in model.group_labels]
    order, group = np.concatenate(members), np.empty(len(model.endog), int)
    group[order] = np.arange(len(members)).repeat(list(map(len, members)))
    sets, constraint = _free_sets(results)
    terms = _random_terms(results, sets, order)
    matrix, response = (np.asarray(array, dtype=float) for array in (model.exog, model.endog))
    found = mixed_fit(matrix, response, group, terms, float(results.scale), bool(results.reml))
    found = constrained(found, constraint) if constraint else found
    coef, refit = np.asarray(results.fe_params), _refit(results)
    uncertainty = mixed_wald(found, coef, df, "statsmodels", refit)
    adapted = design.model(uncertainty, sigma=found.sigma, notes=[SINGULAR] * found.boundary)
    table = Table(frame_of(model, data))
    name = _group_name(model, table, design)
    random = [_component(term, name, group) for term in terms]
    if np.isnan(found.sigma.between or 0):
        random = [_explained(component, table, design) for component in random]
    return MixedModelPopulation(tuple(random)).offered(adapted)


def _free_sets(results: Any) -> tuple[list[np.ndarray], str]:
    """The independent sets of effects in `cov_re`, and any constraint that they do not express."""
    count, free = results.k_re, results.freepat
    whole = [np.arange(count)] if count else []
    if results.cov_pen is not None:
        return whole, "cov_pen= penalizes this one"
    if free is None:
        return whole, ""
    linked = np.tril(np.asarray(free.cov_re).reshape(count, count) != 0)
    linked |= linked.T
    if not (linked.diagonal().all() and np.all(free.vcomp)):
        return whole, "free= fixes a variance"
    if np.asarray(results.cov_re)[~linked].any() or ((linked @ linked) != linked).any():
        return whole, "free= does not leave independent sets of effects (only some optimisers do)"
    leaders = linked.argmax(axis=1) if count else np.zeros(0)
    return [np.flatnonzero(leaders == leader) for leader in np.unique(leaders)], ""


def _random_terms(results: Any, sets: list[np.ndarray], order: np.ndarray) -> list[RandomTerm]:
    """The random effects. `order` holds the rows of each group in turn."""
    model, terms = results.model, []
    for effects in sets:
        design = np.asarray(model.exog_re, dtype=float)[:, effects]
        name = " + ".join(str(model.data.exog_re_names[i]) for i in effects)
        terms.append(RandomTerm(name, design, np.asarray(results.cov_re)[np.ix_(effects, effects)]))
    components = zip(model.exog_vc.names, model.exog_vc.mats, results.vcomp, strict=True)
    return terms + [RandomTerm(name, _stacked(mats, order), v) for name, mats, v in components]


def _stacked(matrices: list[Any], order: np.ndarray) -> Any:
    """One sparse matrix from each group's own, which may differ in width."""
    sizes = np.array([matrix.shape[0] for matrix in matrices])
    rows, columns, values = [], [], []
    for start, matrix in zip(sizes.cumsum() - sizes, matrices, strict=True):
        if scipy.sparse.issparse(matrix):
            row, column, value = scipy.sparse.find(matrix)
        else:
            row, column = np.nonzero(matrix)
            value = np.asarray(matrix)[row, column]
        rows.append(row + start)
        columns.append(column)
        values.append(value)
    places = order[np.concatenate(rows)], np.concatenate(columns)
    shape = len(order), max(matrix.shape[1] for matrix in matrices)
    return scipy.sparse.coo_array((np.concatenate(values, dtype=float), places), shape)


def _group_name(model: Any, table: Table, design: Design) -> str:
    """The column that holds the groups. statsmodels keeps its name only in a random intercept's."""
    for name in model.data.exog_re_names[:1]:
        # With missing="drop", the fit's frame lacks that column.
        is_named = spec_of(model) is not None and name not in ("Group", "Group Var", "Intercept")
        if (is_named or name in table.names) and not np.ptp(model.exog_re[:, 0]):
            return str(name)
    frame = table.data if isinstance(table.data, pd.DataFrame) else table.frame(table.names)
    groups = np.asarray(model.groups).tolist()
    for i, (name, first) in enumerate(frame.iloc[design.used[:1]].astype(object).iloc[0].items()):
        if str(first) == str(groups[0]) and frame.iloc[design.used, i].tolist() == groups:
            return str(name)
    return "group"


def _component(term: RandomTerm, name: str, group: np.ndarray) -> Component:
    """A variance component with several effects in a group has groups of its own."""
    codes = group
    if scipy.sparse.issparse(term.design) and (width := term.design.shape[1]) > 1:
        name, codes = term.name, group * width
        codes[term.design.row] = group[term.design.row] * width + term.design.col
    return Component(term.name, frozenset([name]), codes, term.in_new_group(), term.covariance)


def _explained(component: Component, table: Table, design: Design) -> Component:
    """With any terms that the data give its columns, which the fixed effects may not span."""
    if component.columns is None or not np.ptp(component.columns, axis=0).any():
        return component
    varying = component.columns[:, np.ptp(component.columns, axis=0) > 0]
    matrix = np.column_stack([np.ones(len(varying)), varying])
    try:
        own = read_matrix(matrix, table.frame(table.names, design.used), range(matrix.shape[1]))
    except LsmjaxError:  # Only integrate= needs them, and says so.
        return component
    return dataclasses.replace(component, design=(own.terms, own.rows))


def _refit(results: Any) -> str:
    # Powell's method ignores free=, which acts through the gradient.
    how = "method='powell', ftol=1e-12" if results.freepat is None else "free=..., gtol=1e-9"
    return (
        f"Refit with fit({how}, maxiter=5000), after centring and scaling any covariate that has "
        "a random slope."
    )
