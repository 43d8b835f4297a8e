"""The adapter for AnovaRM, by the multivariate route.

A cell is a combination of the within-subject factors. Each subject's cells are taken as several
responses, whose means are the parameters. Their covariance is unstructured.
"""

import math
from typing import Any

import numpy as np
from statsmodels.stats.anova import AnovaResults, AnovaRM

from lsmjax.extend import (
    Factor,
    FixedDf,
    LinearPredictor,
    LsmjaxError,
    Model,
    Parameters,
    Rows,
    Table,
    UnsupportedError,
    Wald,
    intercept_terms,
    read_predictor,
    register_adapter,
)


@register_adapter(AnovaResults)
def _refuse_anova_table(results: Any, data: object = None) -> Model:
    # It takes `data`, so that a user who gives that hears the true cause.
    raise UnsupportedError(
        "The result of AnovaRM.fit() holds only F tests. Pass the AnovaRM itself, without fit()."
    )


@register_adapter(AnovaRM)
def adapt_repeated_anova(model: Any) -> Model:
    """Return the model of an AnovaRM, whose `data` are already aggregated if it was asked to."""
    table = Table(model.data)
    subject = _read_factor(table, model.subject)
    within = [_read_factor(table, name) for name in model.within]
    responses = _responses_by_cell(table, model.depvar, subject, within)
    subject_count, cell_count = responses.shape
    vcov = np.cov(responses, rowvar=False).reshape(cell_count, cell_count) / subject_count
    note = (
        f"Each subject's {cell_count} cells are taken as several responses, so sphericity is not "
        "assumed"
    )
    # Each cell is an outcome, whose linear predictor is just its own parameter.
    predictor = LinearPredictor(intercept_terms("Intercept"), np.eye(cell_count)[:, None, :])
    return Model(
        Rows({}, subject_count),
        predictor,
        Parameters(_cell_names(within)),
        Wald(responses.mean(axis=0), vcov, FixedDf(subject_count - 1.0)),
        outcomes={name: factor.levels for name, factor in zip(model.within, within, strict=True)},
        notes=(note,),
    )


def _read_factor(table: Table, name: str) -> Factor:
    """Read a column as a factor of the levels that occur, even if they are numbers."""
    factor = read_predictor(table.column(name).astype("category").cat.remove_unused_categories())
    assert isinstance(factor, Factor)
    return factor


def _responses_by_cell(
    table: Table, response: str, subject: Factor, within: list[Factor]
) -> np.ndarray:
    """Return the response with shape (subjects, cells), or refuse data that are not complete.

    Args:
        table: The data, with a row for each subject and cell.
        response: The name of the response's column.
        subject: Each row's subject.
        within: The within-subject factors. The first varies fastest among the cells.
    """
    shape = [len(factor.levels) for factor in within]
    cell = np.ravel_multi_index([factor.values for factor in within], shape, order="F")
    responses = np.full((len(subject.levels), math.prod(shape)), np.nan)
    responses[subject.values, cell] = table.column(response).to_numpy(float, na_value=np.nan)
    is_complete = responses.size == len(cell) and np.isfinite(responses).all()
    if not is_complete or len(responses) < 2:
        raise LsmjaxError(
            f"AnovaRM needs two subjects or more, each with one value of {response!r} in every "
            "cell. For incomplete data, use lsm.fit_gls or a mixed model."
        )
    return responses


def _cell_names(within: list[Factor]) -> tuple[str, ...]:
    """Name each cell by its levels, as in "a1:b2". The first factor varies fastest."""
    shape = [len(factor.levels) for factor in within]
    names = []
    for cell in range(math.prod(shape)):
        codes = np.unravel_index(cell, shape, order="F")
        levels = [factor.levels[code] for factor, code in zip(within, codes, strict=True)]
        names.append(":".join(map(str, levels)))
    return tuple(names)
