"""Regressions whose fixed effects were absorbed, so that the fit has no estimates of them.

To absorb an effect, such as that of each firm in a panel, is to subtract each of its levels' means
before fitting. Least-squares means need an intercept, so the model gets one more parameter: the
absorbed effects' average over the rows. All that the effects leave undetermined, from a dropped
column to a difference between their own levels, is put in the model's null space.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsmr

from lsmjax.engine.options import check_entries
from lsmjax.formulas.design import Design
from lsmjax.model.model import Model
from lsmjax.model.nullspace import null_space
from lsmjax.model.rows import Factor, Rows
from lsmjax.model.terms import Coding, Plain, Term, Terms, intercept_terms
from lsmjax.uncertainty.df import FixedDf
from lsmjax.uncertainty.gaps import Gaps, sandwich_gaps
from lsmjax.uncertainty.sigma import Sigma
from lsmjax.uncertainty.wald import Wald

# The column of ones whose coefficient is the absorbed effects' average. It always comes last.
_AVERAGE_EFFECT = intercept_terms("(absorbed)")
# In columns of length 1, a smaller multiple than this is rounding error.
_NEGLIGIBLE_MULTIPLE = 1e-8
# The share of the predictions' variance that is the least unit for judging a sandwich.
_MIN_VARIANCE_SHARE = 1e-8
_WHOLE_DESIGN = "The design with its absorbed factors"


@dataclasses.dataclass(frozen=True, eq=False)
class AbsorbingFit:
    """What a library reports of a regression that may have absorbed some effects.

    Attributes:
        names: The design's columns that have coefficients.
        coef: Those coefficients.
        vcov: Their covariance.
        df: The degrees of freedom for tests, which may be infinite.
        effects: For each absorbed effect, by name, the code of its level in each row used.
        weights: The prior weights, if there are any.
        residual_variance: The variance of an error of weight 1 as the covariance has it, if that is
            the classical one. Only then does the effects' average have a variance, and are means
            estimable.
        obstacle_to_means: Otherwise, what a note calls the covariance or the model, such as
            "the HC1 covariance".
        clusters: For a sandwich, each row's cluster in one column or two, or the row's own number.
        sum_of_squares: For a linear model, the weighted sum of its squared residuals.
    """

    names: Sequence[str]
    coef: np.ndarray
    vcov: np.ndarray
    df: float
    effects: Mapping[str, np.ndarray]
    weights: np.ndarray | None
    residual_variance: float | None
    obstacle_to_means: str
    clusters: np.ndarray | None = None
    sum_of_squares: float | None = None


class _ReportedCoefficients(NamedTuple):
    """The fit's estimates that the model keeps.

    Attributes:
        columns: The position of each one's column in the model's design.
        coef: The estimates.
        vcov: Their covariance.
    """

    columns: list[int]
    coef: np.ndarray
    vcov: np.ndarray


def remove_effects(
    effects: Mapping[str, np.ndarray], columns: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """Return the residuals of each column from its regression on the effects' dummies.

    Args:
        effects: For each absorbed effect, the code of its level in each row.
        columns: Of shape (rows, columns).
        weights: A positive weight for each row, if the regression is weighted.
    """
    if not effects:
        return columns
    if weights is None:
        weights = np.ones(len(columns))
    scaled_dummies = []
    for levels in effects.values():
        _, codes = np.unique(levels, return_inverse=True)
        entries = np.bincount(codes, weights)[codes] ** -0.5
        scaled_dummies.append(scipy.sparse.csr_array((entries, (np.arange(len(codes)), codes))))
    dummies = scipy.sparse.hstack(scaled_dummies).tocsr()
    root_weights = np.sqrt(weights)
    unit_dummies = scipy.sparse.diags_array(root_weights) @ dummies
    fitted_columns = []
    for column in columns.T:
        weighted_column = root_weights * column
        solution, *_ = lsmr(unit_dummies, weighted_column, atol=1e-15, btol=1e-15, maxiter=10_000)
        fitted_columns.append(dummies @ solution)
    return columns - np.column_stack(fitted_columns)


def build_absorbing_model(
    design: Design, fit: AbsorbingFit, link: str | None = None, offset: np.ndarray | None = None
) -> Model:
    """Return the model of a fit that may have absorbed effects, and dropped some columns.

    Such a fit sweeps out the effects of a factor, as in `y ~ x | firm`, and reports no intercept. A
    mean needs one, so the design gets a column for the average absorbed effect, which the mean
    response determines. Whatever depends on the individual effects goes into the null space, and so
    is not estimable.

    Args:
        design: The design of all the formula's columns, including any that the fit dropped.
        fit: What the library reports.
        link: The name of the link, if there is one.
        offset: The offset in each row, if there is one.
    """
    weights = np.ones(design.rows.count) if fit.weights is None else fit.weights
    terms = design.terms
    if fit.effects:
        terms = terms.beside(_terms_within_effects(design.rows, fit.effects))
        terms = terms.beside(_AVERAGE_EFFECT)
    check_entries(design.rows.count * len(terms.names), _WHOLE_DESIGN)
    matrix = np.array(terms.matrix(design.rows.columns, design.rows.count))
    column_means = weights @ matrix / weights.sum()
    reported = _reported_coefficients(design, fit, terms)
    coef, vcov = _estimate_parameters(design, fit, reported, column_means, weights)

    estimable_rows = _estimable_rows(matrix, reported.columns, len(design.terms.names), fit.effects)
    if fit.effects and fit.residual_variance is not None:
        # The mean over the rows is estimable too, and it gives every row its level.
        estimable_rows += column_means - weights @ estimable_rows / weights.sum()
    whole_design = dataclasses.replace(design, terms=terms, null_space=null_space(estimable_rows))
    return whole_design.model(
        Wald(coef, vcov, FixedDf(fit.df), gaps=_find_sandwich_gaps(fit, reported, matrix)),
        link=link,
        sigma=_residual_sd(design.rows, fit, len(reported.columns)),
        offset=offset,
        weights=fit.weights,
        notes=_notes(design, fit),
    )


def _residual_sd(rows: Rows, fit: AbsorbingFit, coefficient_count: int) -> Sigma | None:
    """Return the residual SD of the same regression with a dummy for each absorbed level.

    It owes nothing to the fit's covariance, or to the small-sample factors that scale that. It is
    None unless the model is linear, and has residual degrees of freedom.
    """
    observation_count = rows.count if rows.frequency is None else rows.frequency.sum()
    residual_df = float(observation_count - coefficient_count - _rank_of_effects(fit.effects))
    if fit.sum_of_squares is None or residual_df <= 0:
        return None
    return Sigma(math.sqrt(fit.sum_of_squares / residual_df), residual_df)


def _rank_of_effects(effects: Mapping[str, np.ndarray]) -> int:
    """Count the effects' free parameters: exactly for two effects, and at most that for more.

    Join two effects' levels whenever they share a row. Each connected set of levels then has one
    redundant parameter. Each effect gives up as many as it does beside any earlier one.
    """
    all_codes = [np.unique(levels, return_inverse=True)[1] for levels in effects.values()]
    rank = 0
    for position, codes in enumerate(all_codes):
        level_count = int(codes.max()) + 1
        redundant_count = 0
        for earlier_codes in all_codes[:position]:
            size = level_count + int(earlier_codes.max()) + 1
            links = (np.ones(len(codes)), (codes, level_count + earlier_codes))
            graph = scipy.sparse.csr_array(links, shape=(size, size))
            set_count, _ = connected_components(graph, directed=False)
            redundant_count = max(redundant_count, set_count)
        rank += level_count - redundant_count
    return rank


def _reported_coefficients(
    design: Design, fit: AbsorbingFit, terms: Terms
) -> _ReportedCoefficients:
    """Select the fit's coefficients, and find their columns among `terms`.

    An intercept beside absorbed effects is only their average, which is computed afresh. So it is
    left out.
    """
    redundant_names = _intercept_names(design) if fit.effects else []
    positions = [i for i, name in enumerate(fit.names) if name not in redundant_names]
    columns = [terms.names.index(fit.names[position]) for position in positions]
    vcov = fit.vcov[np.ix_(positions, positions)]
    return _ReportedCoefficients(columns, fit.coef[positions], vcov)


def _estimate_parameters(
    design: Design,
    fit: AbsorbingFit,
    reported: _ReportedCoefficients,
    column_means: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Extend the fit's coefficients b to all the model's parameters.

    The absorbed effects' average, which comes last, is mean(y) - mean(x)'b. Under the classical
    covariance, mean(y) is independent of b, and has the variance sigma^2 / sum(weights). Every
    other added parameter is 0.

    Args:
        design: The formula's design, with the response y.
        fit: What the library reports.
        reported: Its coefficients b.
        column_means: The weighted mean of each of the model's columns.
        weights: Each row's prior weight.

    Returns:
        The parameters' estimate, and its covariance.
    """
    jacobian = np.eye(len(column_means))[:, reported.columns]
    coef = jacobian @ reported.coef
    if not fit.effects or fit.residual_variance is None:
        return coef, jacobian @ reported.vcov @ jacobian.T
    assert design.response is not None
    mean_response = weights @ design.response / weights.sum()
    coef[-1] = mean_response - column_means[reported.columns] @ reported.coef
    jacobian[-1] = -column_means[reported.columns]
    vcov = jacobian @ reported.vcov @ jacobian.T
    vcov[-1, -1] += fit.residual_variance / weights.sum()
    return coef, vcov


def _notes(design: Design, fit: AbsorbingFit) -> list[str]:
    """Say what became of the absorbed effects, and of any dropped columns."""
    notes = []
    effect_names = ", ".join(fit.effects)
    if fit.effects and fit.residual_variance is not None:
        notes.append(
            f"The absorbed effects ({effect_names}) are held at their average over the rows"
        )
    elif fit.effects:
        notes.append(
            f"Means are not estimable: the effects of {effect_names} are absorbed, and "
            f"{fit.obstacle_to_means} gives their average no variance. Contrasts and trends are "
            "exact"
        )
    accounted_for = {*fit.names, *_intercept_names(design)}
    dropped_names = [name for name in design.terms.names if name not in accounted_for]
    if dropped_names:
        notes.append(f"The fit dropped these columns as collinear: {', '.join(dropped_names)}")
    return notes


def _find_sandwich_gaps(
    fit: AbsorbingFit, reported: _ReportedCoefficients, matrix: np.ndarray
) -> Gaps | None:
    """Find where a sandwich sees no error, as in a treatment that a single cluster gets."""
    if fit.clusters is None:
        return None
    columns = reported.columns
    fitted_part = np.zeros_like(matrix)
    fitted_part[:, columns] = matrix[:, columns]
    # There is no model-based covariance to give the units. The sandwich's own variances serve,
    # with a floor in case they are all rounding error.
    noise = _MIN_VARIANCE_SHARE * np.var(fitted_part[:, columns] @ reported.coef)
    floor = noise / np.square(fitted_part[:, columns]).sum(axis=0)
    unit_vcov = np.zeros((matrix.shape[1], matrix.shape[1]))
    unit_vcov[columns, columns] = np.abs(reported.vcov.diagonal()) + floor
    is_by_row = np.ndim(fit.clusters) == 1 and len(np.unique(fit.clusters)) == len(matrix)
    clusters = None if is_by_row else fit.clusters
    gaps = sandwich_gaps(fitted_part, clusters, unit_vcov, baseline=bool(fit.effects))
    # That covariance only gave the units.
    return dataclasses.replace(gaps, model_based=None)


def _intercept_names(design: Design) -> list[str]:
    return [design.terms.names[term.positions] for term in design.terms.terms if not term.parts]


def _terms_within_effects(rows: Rows, effects: Mapping[str, np.ndarray]) -> Terms:
    """Return terms for the predictors that are constant within each level of an absorbed effect.

    A firm's effect holds that of its industry, for example. No coefficient is estimated for these
    terms, so their columns make any comparison of industries non-estimable.
    """
    terms = Terms((), ())
    for effect_name, codes in effects.items():
        for term in _terms_constant_within(rows, codes):
            stem = f"({effect_name}: {':'.join(sorted(term.variables))})"
            names = tuple(f"{stem}[{column}]" for column in range(term.positions.size))
            terms = terms.beside(Terms((term,), names))
    return terms


def _terms_constant_within(rows: Rows, codes: np.ndarray) -> list[Term]:
    """Return a slope for each covariate that `codes` determine, and the cells of such factors."""
    _, first_row_of_level, level_of_row = np.unique(codes, return_index=True, return_inverse=True)
    terms = []
    level_counts = {}
    for name, predictor in rows.predictors.items():
        value_of_level = predictor.values[first_row_of_level]
        if not np.array_equal(value_of_level[level_of_row], predictor.values):
            continue
        if isinstance(predictor, Factor):
            level_counts[name] = len(predictor.levels)
        else:
            terms.append(Term((Plain((name,)),), np.arange(1)))
    if level_counts:
        cell_count = math.prod(level_counts.values())
        check_entries(rows.count * cell_count, _WHOLE_DESIGN)
        codings = tuple(Coding((name,), np.eye(count)) for name, count in level_counts.items())
        terms.append(Term(codings, np.arange(cell_count).reshape(list(level_counts.values()))))
    return terms


def _estimable_rows(
    matrix: np.ndarray,
    fitted_columns: list[int],
    formula_width: int,
    effects: Mapping[str, np.ndarray],
) -> np.ndarray:
    """Return a matrix whose rows span the functions that the fit's coefficients estimate.

    The fitted columns stay as they are. A dropped column becomes the combination of them that it
    equals, once the effects are taken out of both. Every other column becomes 0.

    Args:
        matrix: The model's design, of shape (rows, parameters).
        fitted_columns: The positions of the columns that have a coefficient.
        formula_width: How many leading columns come from the formula.
        effects: For each absorbed effect, the code of its level in each row.
    """
    estimable = np.zeros_like(matrix)
    estimable[:, fitted_columns] = matrix[:, fitted_columns]
    dropped_columns = [column for column in range(formula_width) if column not in fitted_columns]
    if effects:  # They absorb a constant column entirely.
        dropped_columns = [column for column in dropped_columns if np.ptp(matrix[:, column])]
    if not dropped_columns or not fitted_columns:
        return estimable
    residuals = remove_effects(effects, matrix[:, fitted_columns + dropped_columns])
    fitted_residuals, dropped_residuals = np.split(residuals, [len(fitted_columns)], axis=1)
    lengths = np.linalg.norm(fitted_residuals, axis=0)
    multiples, *_ = np.linalg.lstsq(fitted_residuals / lengths, dropped_residuals)
    rounding_error = _NEGLIGIBLE_MULTIPLE * np.linalg.norm(matrix[:, dropped_columns], axis=0)
    multiples[np.abs(multiples) <= rounding_error] = 0
    estimable[:, dropped_columns] = matrix[:, fitted_columns] / lengths @ multiples
    return estimable
