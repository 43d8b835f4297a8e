"""The design of a fit that had no formula, worked out from its matrix and the data."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.design import Design
from lsmjax.formulas.explain.dropped import complete_rows
from lsmjax.formulas.explain.explanation import Explanation, Input, explain
from lsmjax.formulas.explained import RecipeForm, Unshown
from lsmjax.model.nullspace import null_space
from lsmjax.model.recipes import Recipe, Sum
from lsmjax.model.rows import Factor, Table, TableLike
from lsmjax.model.terms import Basis, Coding, Term, Terms

_ADVICE = "Or refit with a formula."
_MOST_TRIED = 8


def read_matrix(
    matrix: ArrayLike,
    data: TableLike,
    names: Sequence[object],
    *,
    labels: pd.Index | None = None,
    keep: np.ndarray | None = None,
    response: ArrayLike | None = None,
    response_name: str | None = None,
) -> Design:
    """The design whose columns the data's own made, as dummies, curves, products and so on.

    Args:
        matrix: The fit's design matrix.
        data: The frame that it was made from. Rows that the fit dropped may remain.
        names: The names of its columns. They only break ties.
        labels: The row labels of the matrix, if it had any.
        keep: A mask of its rows that count.
        response: The values that were fitted, in which a transformation is looked for.
        response_name: Their name.
    """
    table, values = Table(data), np.asarray(matrix, dtype=float)
    frame, columns = table.frame(table.names), [str(name) for name in names]
    rows = slice(None) if keep is None else keep
    # A dummy stands for its factor, even if the data hold a column of its name.
    inputs = [
        Input(name, column[rows], None if np.isin(column, (0, 1)).all() else name)
        for name, column in zip(columns, values.T, strict=True)
    ]
    observed = None if response is None else np.array(response, dtype=float)[rows]
    given = None if observed is None else Input("response", observed, response_name)
    errors = []
    for used in itertools.islice(_candidates(frame, table.index, labels, len(values)), _MOST_TRIED):
        try:
            found = explain(inputs, frame.iloc[used[rows]], given, _ADVICE)
        except LsmjaxError as error:
            errors.append(error)
            continue
        tran = None if found.response is None else found.response.tran
        terms, space = _terms(found, columns), null_space(values[rows])
        origins = found.origins
        return Design(
            terms,
            found.rows,
            space,
            used[rows],
            table.index,
            observed,
            tran,
            {},
            origins,
        )
    if errors:
        raise errors[0]
    raise LsmjaxError(
        f"The fit used {len(values)} rows, which cannot be found among the data's "
        f"{len(frame)}. Pass as data= the rows that it was fitted to, in the same order."
    )


def _candidates(
    frame: pd.DataFrame, index: pd.Index, labels: pd.Index | None, count: int
) -> Iterator[np.ndarray]:
    """The rows that the matrix may have come from, the likeliest first."""
    # Labels that only count the rows may be new ones, so they come second.
    by_label = []
    if labels is not None and len(labels) == count and index.is_unique and not index.equals(labels):
        by_label = [rows for rows in [index.get_indexer(labels)] if (rows >= 0).all()]
    counting = labels is not None and labels.equals(pd.RangeIndex(count))
    yield from () if counting else by_label
    yield from [np.arange(count)] if len(frame) == count else complete_rows(frame, count)
    yield from by_label if counting else ()


def _terms(found: Explanation, names: Sequence[str]) -> Terms:
    """A term for each set of variables, with all the columns that read just those."""
    variables, recipes = found.variables, [own[0] for own in found.recipes]

    def roots(read: Iterable[str]) -> Iterator[str]:
        for name in read:
            follows = variables.follows.get(name)
            yield from [name] if follows is None else roots(follows.variables)

    groups: dict[tuple[str, ...], list[int]] = {}
    terms = []
    for position, recipe in enumerate(recipes):
        read = set(roots(recipe.variables))
        if read:
            groups.setdefault(tuple(n for n in variables.predictors if n in read), []).append(
                position
            )
        elif _constant(recipe, names[position]):
            terms.append(Term((), np.array(position)))
    # Columns do not show that a factor is nested, as `a + a:b` does, so each gets a main effect.
    for name, predictor in variables.predictors.items():
        if isinstance(predictor, Factor) and (name,) not in groups:
            empty = Coding((name,), np.zeros((len(predictor.levels), 1)))
            terms.append(Term((empty,), np.array([-1])))
    for own, positions in groups.items():
        chosen = tuple(recipes[position] for position in positions)
        form = RecipeForm(chosen, variables.follows, variables.level_numbers, {})
        label = ", ".join(names[position] for position in positions)
        terms.append(Term((Basis(own, label, form, form, {}, Unshown(form)),), np.array(positions)))
    return Terms(tuple(terms), tuple(names))


def _constant(recipe: Recipe, name: str) -> float:
    assert isinstance(recipe, Sum)
    if recipe.constant not in (0, 1):
        raise LsmjaxError(
            f"The column {name} of the design is {recipe.constant:g} in every row. Leave it out, "
            "or make it 1 if it is the intercept, and refit."
        )
    return recipe.constant
