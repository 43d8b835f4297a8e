"""Finding the covariates of a formula that were computed from its other variables.

In `y ~ age + age2`, nothing in the formula says that the column `age2` is the square of `age`. Such
a covariate is called *stored* here. A grid would hold it at its own mean while `age` moves. Its
*recipe*, a small formula in the other variables, can be worked out from the fitted rows. That
search is slow beside a small table, so a quick screen first picks the variables worth searching.
"""

import dataclasses
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from lsmjax.formulas.aliases import switch_terms
from lsmjax.formulas.explain.candidates import CandidateColumns
from lsmjax.formulas.explain.dependencies import find_derived_columns
from lsmjax.model.model import LinearPredictor, Model
from lsmjax.model.recipes import Recipe
from lsmjax.model.rows import Covariate, Factor, Rows

# The screen looks at no more than about this many evenly spaced rows.
_SCREENED_ROWS = 48
# A curve may change direction this often, as a cubic does.
_MAX_TURNS = 2
# It must be seen at this many distinct values, since any fewer lie on a low polynomial.
_MIN_CURVE_POINTS = 4
# The screen's cost grows as the cube of the number of covariates, so more are not screened.
_MAX_SCREENED_COVARIATES = 60
# A factor's dummies are screened for products only if it has no more levels than this.
_MAX_SCREENED_LEVELS = 12
# Two columns may be the same if their fingerprints are this close, which allows for float32.
_FINGERPRINT_TOLERANCE = 1e-5
# Three unrelated weights for each screened row, which make a column's fingerprint.
_FINGERPRINT_WEIGHTS = np.random.default_rng(0).normal(size=(3, 2 * _SCREENED_ROWS))


def find_stored_columns(rows: Rows, preferred_sources: Collection[str]) -> dict[str, Recipe]:
    """Return the recipe of each covariate that is a curve or a product of other predictors.

    A recipe may read a stored column that comes later in the result, but none that comes earlier.

    Args:
        rows: The fitted rows.
        preferred_sources: The variables that the user has named. Of two that determine each other,
            one of these is taken as the source, and failing that the one with the shorter name.
    """
    suspects = _screen(rows)
    if not suspects:
        return {}
    names = sorted(suspects, key=lambda name: (name not in preferred_sources, len(name), name))
    predictors = {name: rows.predictors[name] for name in names}
    columns = {}
    for name, predictor in predictors.items():
        if isinstance(predictor, Factor):
            columns[name] = pd.Categorical.from_codes(
                predictor.values, pd.Index(predictor.levels, dtype=object, tupleize_cols=False)
            )
        else:
            columns[name] = predictor.values
    recipes = find_derived_columns(CandidateColumns(pd.DataFrame(columns)), predictors, ())
    return {
        name: recipe for name, recipe in recipes.items() if isinstance(predictors[name], Covariate)
    }


def with_computed_columns(model: Model, recipes: Mapping[str, Recipe]) -> Model:
    """Return a model whose terms compute its stored columns, which are no longer predictors."""
    assert isinstance(model.predictor, LinearPredictor)
    terms = model.predictor.terms
    for name, recipe in recipes.items():
        terms = switch_terms(terms, name, {name: recipe}, factor_names=())
    predictors = {
        name: predictor for name, predictor in model.rows.predictors.items() if name not in recipes
    }
    notes = [f"{name} follows {recipe}" for name, recipe in recipes.items()]
    return dataclasses.replace(
        model,
        rows=dataclasses.replace(model.rows, predictors=predictors),
        predictor=dataclasses.replace(model.predictor, terms=terms),
        notes=(*model.notes, *notes),
    )


def _screen(rows: Rows) -> set[str]:
    """Return the predictors that, on a few rows, seem to be curves or products of one another."""
    covariate_names = [
        name
        for name, predictor in rows.predictors.items()
        if isinstance(predictor, Covariate) and predictor.steps is None
    ]
    # A product with a factor's dummy, too, needs a second covariate.
    if not 2 <= len(covariate_names) <= _MAX_SCREENED_COVARIATES:
        return set()
    sample = slice(None, None, max(rows.count // _SCREENED_ROWS, 1))
    covariates = np.column_stack([rows.predictors[name].values[sample] for name in covariate_names])
    suspects = {covariate_names[position] for position in _lie_on_curves(covariates)}

    means = np.array([rows.predictors[name].values.mean() for name in covariate_names])
    multiplicands = [covariates, covariates - means]
    owners = covariate_names * 2
    for name, predictor in rows.predictors.items():
        if isinstance(predictor, Factor) and len(predictor.levels) <= _MAX_SCREENED_LEVELS:
            multiplicands.append(predictor.values[sample, None] == np.arange(len(predictor.levels)))
            owners += [name] * len(predictor.levels)
    for product, first, second in _find_products(covariates, np.hstack(multiplicands)):
        if covariate_names[product] not in (owners[first], owners[second]):
            suspects |= {covariate_names[product], owners[first], owners[second]}
    return suspects


def _lie_on_curves(columns: np.ndarray) -> np.ndarray:
    """Return the positions of the columns in any pair of which one seems a curve of the other."""
    # Entry [i, j, k] is the change in column k at step i, when the rows are sorted by column j.
    directions = np.sign(np.diff(columns[np.argsort(columns, axis=0)], axis=0))
    source_moves = directions.diagonal(axis1=1, axis2=2) != 0
    is_function = ~(directions.astype(bool) & ~source_moves[:, :, None]).any(axis=0)
    np.fill_diagonal(is_function, False)
    is_function &= (source_moves.sum(axis=0) + 1 >= _MIN_CURVE_POINTS)[:, None]
    is_function &= (directions[1:] * directions[:-1] < 0).sum(axis=0) <= _MAX_TURNS
    return np.flatnonzero(is_function.any(axis=0) | is_function.any(axis=1))


def _find_products(columns: np.ndarray, multiplicands: np.ndarray) -> np.ndarray:
    """Find the columns that seem to be a product of two multiplicands, up to a shift and a scale.

    A column's fingerprint is two contrasts of its rows over a third, in which those cancel.

    Returns:
        A row for each match, with the column's position and then those of the two multiplicands.
    """
    weights = _FINGERPRINT_WEIGHTS[:, : len(columns)]
    weights = weights - weights.mean(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        contrasts = weights @ columns
        fingerprints = contrasts[1:] / contrasts[0]
        product_contrasts = multiplicands.T * weights[:, None] @ multiplicands
        of_products = product_contrasts[1:] / product_contrasts[0]
        gaps = np.abs(of_products[:, None] / fingerprints[:, :, None, None] - 1)
    # Rare dummies agree by chance on so few rows.
    unusual_counts = (columns != np.sort(columns, axis=0)[len(columns) // 2]).sum(axis=0)
    is_telling = unusual_counts >= _MIN_CURVE_POINTS
    return np.argwhere((gaps <= _FINGERPRINT_TOLERANCE).all(axis=0) & is_telling[:, None, None])
