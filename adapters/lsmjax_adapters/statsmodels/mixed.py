"""The adapter for MixedLM, the linear mixed model.

MixedLM's own covariance inverts the joint Hessian of the fixed effects and the variances. lme4 and
the df methods use inv(X' V^-1 X), so that is computed afresh from the random terms.

MixedLM has one grouping. Within a group, it has correlated effects, whose covariance is `cov_re`,
and variance components, `vcomp`, each of which is a set of independent effects of one variance.
"""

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
from lsmjax.families.linear_mixed import SINGULAR_FIT_NOTE, mark_as_constrained, mixed_wald
from lsmjax.population.mixed_models import FittedRandomTerm, MixedModelPopulation
from lsmjax_adapters.statsmodels.design import find_data, formula_spec, read_fit_design
from lsmjax_adapters.statsmodels.results import unwrap_results

# What statsmodels calls a random intercept whose groups were not given by name.
_DEFAULT_INTERCEPT_NAMES = ("Group", "Group Var", "Intercept")


@register_adapter(MixedLM, via="model")
def adapt_mixed(fit: Any, data: TableLike | None = None, df: float | str | None = None) -> Model:
    """Return the model of a MixedLM fit.

    Its variance parameters, `phi`, are the lower triangle of `cov_re`, row by row, then `vcomp`,
    then `scale`. If `free=` splits `cov_re` into independent sets, each set's triangle comes in
    turn.

    Args:
        fit: The user's results.
        data: The data, if the fit does not keep them.
        df: The user's `df=`: a method, such as "kenward-roger", or a number.
    """
    results = unwrap_results(fit, MixedLM)
    if not hasattr(results, "reml"):
        raise UnsupportedError(
            "A MixedLM fit by fit_regularized has no valid covariance. Refit with fit()."
        )
    model = results.model
    design = read_fit_design(model, data).well_conditioned()
    group_codes, rows_by_group = _read_groups(model)
    effect_sets, constraint = _independent_effect_sets(results)
    random_terms = _read_random_terms(results, effect_sets, rows_by_group)

    matrix = np.asarray(model.exog, dtype=float)
    coef = np.asarray(results.fe_params)
    if design.basis is not None:
        matrix = design.basis.working_functions(matrix)
        coef = design.basis.working_parameters(coef)
    solution = mixed_fit(
        matrix,
        np.asarray(model.endog, dtype=float),
        group_codes,
        random_terms,
        float(results.scale),
        reml=bool(results.reml),
    )
    if constraint is not None:
        solution = mark_as_constrained(solution, constraint)
    uncertainty = mixed_wald(
        solution,
        coef,
        df,
        "statsmodels",
        _refit_advice(results),
        is_rounded=design.basis is not None,
    )
    notes = [SINGULAR_FIT_NOTE] if solution.boundary else []
    adapted = design.model(uncertainty, sigma=solution.sigma, notes=notes)

    # What follows serves `integrate=`.
    table = Table(find_data(model, data))
    group_name = _find_group_name(model, table, design)
    fitted_terms = [_population_term(term, group_name, group_codes) for term in random_terms]
    # A NaN means that some random slope lies outside the span of the fixed effects.
    if solution.sigma.between is not None and np.isnan(solution.sigma.between):
        fitted_terms = [_attach_slope_design(term, table, design) for term in fitted_terms]
    return MixedModelPopulation(tuple(fitted_terms)).enable_integration(adapted)


def _read_groups(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """Read a model's grouping.

    Returns:
        The code of each row's group; and the positions of the rows of each group in turn.
    """
    members = [model.row_indices[label] for label in model.group_labels]
    rows_by_group = np.concatenate(members)
    group_codes = np.empty(len(model.endog), int)
    group_codes[rows_by_group] = np.arange(len(members)).repeat([len(rows) for rows in members])
    return group_codes, rows_by_group


def _independent_effect_sets(results: Any) -> tuple[list[np.ndarray], str | None]:
    """Split the effects of `cov_re` into the sets that `fit(free=)` made independent.

    Returns:
        The positions of each set's effects; and, if the variances are constrained in a way that
        such sets cannot express, a clause of an error that says how.
    """
    effect_count = results.k_re
    free = results.freepat
    one_set = [np.arange(effect_count)] if effect_count else []
    if results.cov_pen is not None:
        return one_set, "cov_pen= penalizes this one"
    if free is None:
        return one_set, None

    is_free = np.tril(np.asarray(free.cov_re).reshape(effect_count, effect_count) != 0)
    is_free |= is_free.T
    if not (is_free.diagonal().all() and np.all(free.vcomp)):
        return one_set, "free= fixes a variance"
    has_fixed_covariance = np.asarray(results.cov_re)[~is_free].any()
    # The pattern is block diagonal if two effects that are linked to a third are linked too.
    is_block_diagonal = ((is_free @ is_free) == is_free).all()
    if has_fixed_covariance or not is_block_diagonal:
        return one_set, "free= does not leave independent sets of effects (only some optimisers do)"
    if not effect_count:
        return [], None
    first_in_set = is_free.argmax(axis=1)
    return [np.flatnonzero(first_in_set == first) for first in np.unique(first_in_set)], None


def _read_random_terms(
    results: Any, effect_sets: list[np.ndarray], rows_by_group: np.ndarray
) -> list[RandomTerm]:
    """Return a random term for each set of correlated effects, and then each variance component.

    Args:
        results: The unwrapped results.
        effect_sets: The positions in `cov_re` of each independent set of effects.
        rows_by_group: The positions of the rows of each group in turn.
    """
    model = results.model
    terms = []
    for effects in effect_sets:
        name = " + ".join(str(model.data.exog_re_names[effect]) for effect in effects)
        matrix = np.asarray(model.exog_re, dtype=float)[:, effects]
        covariance = np.asarray(results.cov_re)[np.ix_(effects, effects)]
        terms.append(RandomTerm(name, matrix, covariance))
    components = zip(model.exog_vc.names, model.exog_vc.mats, results.vcomp, strict=True)
    for name, group_matrices, variance in components:
        terms.append(RandomTerm(name, _stack_groups(group_matrices, rows_by_group), variance))
    return terms


def _stack_groups(group_matrices: list[Any], rows_by_group: np.ndarray) -> Any:
    """Stack a variance component's matrix for each group into one sparse matrix, in row order.

    The groups' matrices may be dense or sparse, and may differ in width. The result has the width
    of the widest.
    """
    rows = []
    columns = []
    values = []
    first_row = 0
    for matrix in group_matrices:
        if scipy.sparse.issparse(matrix):
            entry_rows, entry_columns, entries = scipy.sparse.find(matrix)
        else:
            entry_rows, entry_columns = np.nonzero(matrix)
            entries = np.asarray(matrix)[entry_rows, entry_columns]
        rows.append(entry_rows + first_row)
        columns.append(entry_columns)
        values.append(entries)
        first_row += matrix.shape[0]
    coordinates = (rows_by_group[np.concatenate(rows)], np.concatenate(columns))
    shape = (len(rows_by_group), max(matrix.shape[1] for matrix in group_matrices))
    return scipy.sparse.coo_array((np.concatenate(values, dtype=float), coordinates), shape)


def _refit_advice(results: Any) -> str:
    """Return the sentence that tells how to refit a model that stopped short of its optimum."""
    if results.freepat is None:
        options = "method='powell', ftol=1e-12"
    else:
        # Powell's method ignores free=, which acts through the gradient.
        options = "free=..., gtol=1e-9"
    return (
        f"Refit with fit({options}, maxiter=5000), after centring and scaling any covariate that "
        "has a random slope."
    )


def _find_group_name(model: Any, table: Table, design: Design) -> str:
    """Return the name of the column that holds the groups, or "group" if no column does.

    statsmodels keeps that name only as the name of a random intercept. Failing that, the data are
    searched for the groups' values.
    """
    if len(model.data.exog_re_names):
        first_effect = model.data.exog_re_names[0]
        # With missing="drop", the fit's frame lacks that column, so a formula's name is trusted.
        is_named = formula_spec(model) is not None and first_effect not in _DEFAULT_INTERCEPT_NAMES
        names_a_column = is_named or first_effect in table.names
        if names_a_column and not np.ptp(model.exog_re[:, 0]):  # A constant is an intercept.
            return str(first_effect)

    frame = table.data if isinstance(table.data, pd.DataFrame) else table.frame(table.names)
    groups = np.asarray(model.groups).tolist()
    # The first row rules out most columns, without a pass over each.
    first_row = frame.iloc[design.used[:1]].astype(object).iloc[0]
    for position, (name, value) in enumerate(first_row.items()):
        if str(value) == str(groups[0]) and frame.iloc[design.used, position].tolist() == groups:
            return str(name)
    return "group"


def _population_term(
    term: RandomTerm, group_name: str, group_codes: np.ndarray
) -> FittedRandomTerm:
    """Describe a random term for `integrate=`, with the grouping over which its effects vary.

    A variance component that has several effects in a group is a nested grouping of its own.
    """
    codes = group_codes
    if scipy.sparse.issparse(term.design) and term.design.shape[1] > 1:
        group_name = term.name
        codes = group_codes * term.design.shape[1]
        codes[term.design.row] = codes[term.design.row] + term.design.col
    return FittedRandomTerm(
        term.name, frozenset([group_name]), codes, term.in_new_group(), term.covariance
    )


def _attach_slope_design(term: FittedRandomTerm, table: Table, design: Design) -> FittedRandomTerm:
    """Work out how the data made a term's random slopes, which the fixed effects may not span."""
    if term.columns is None:
        return term
    is_slope = np.ptp(term.columns, axis=0) > 0
    if not is_slope.any():
        return term
    matrix = np.column_stack([np.ones(len(term.columns)), term.columns[:, is_slope]])
    try:
        slopes = read_matrix(matrix, table.frame(table.names, design.used), range(matrix.shape[1]))
    except LsmjaxError:  # Only integrate= needs them, and says so.
        return term
    return dataclasses.replace(term, design=(slopes.terms, slopes.rows))
