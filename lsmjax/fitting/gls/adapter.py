"""From a repeated-measures fit to a `Model`, with the covariance and df that were asked for."""

import dataclasses
from typing import cast

import numpy as np

from lsmjax.engine.errors import choose
from lsmjax.engine.options import DfMethod, current_options
from lsmjax.fitting.gls.df_methods import RepeatedVariance
from lsmjax.fitting.gls.estimation import RepeatedFit
from lsmjax.fitting.gls.subjects import arrange_subjects
from lsmjax.fitting.gls.visits import Visits
from lsmjax.formulas.design import Design
from lsmjax.likelihood.covariance_structures import SpatialExponential, Unstructured
from lsmjax.likelihood.structure_derivatives import StructureToPsi
from lsmjax.model.model import Model
from lsmjax.model.rows import Rows
from lsmjax.model.subjects import Subjects
from lsmjax.uncertainty.between_within import BetweenWithinDf
from lsmjax.uncertainty.gaps import sandwich_gaps
from lsmjax.uncertainty.wald import Wald


def build_gls_model(
    design: Design,
    fitted: RepeatedFit,
    visits: Visits,
    df: float | DfMethod | None,
    vcov: str | None,
    notes: list[str],
) -> Model:
    """Return the `Model` of a repeated-measures fit.

    Args:
        design: The formula's terms, and the rows that were fitted.
        fitted: The estimates.
        visits: Each row's subject and visit.
        df: A df method's name, or None for the default. A number gets the unadjusted covariance,
            and is left for `Wald.with_df` to apply.
        vcov: "empirical" for the sandwich covariance, or None for the model's own.
        notes: Notes on the fit, for its tables to print.
    """
    variance = fitted.variance
    matrix = design.working_matrix()
    structure = cast(StructureToPsi, variance.to_psi).structure
    to_coef = np.asarray(variance.likelihood.to_coef)
    is_unstructured = isinstance(structure, Unstructured)
    between_within = BetweenWithinDf.of(matrix, to_coef, visits.subject, is_unstructured)

    empirical_vcov = None
    gaps = None
    if vcov is not None:
        choose("covariance", vcov, ["empirical"])
        empirical_vcov = _empirical_vcov(design, matrix, fitted, visits)
        gaps = sandwich_gaps(matrix, visits.subject, np.asarray(variance.rule.vcov))
        notes = [*notes, *_empirical_notes(df, visits)]

    df_method = _choose_df_method(df, is_empirical=vcov is not None)
    mixed = RepeatedVariance(variance, between_within, empirical_vcov, df_method)
    covariance, rule = mixed.method(df_method)
    wald = Wald(fitted.coef, np.asarray(covariance), rule, mixed, gaps=gaps)
    rows = dataclasses.replace(design.rows, subjects=_read_subjects(design.rows, visits))
    return dataclasses.replace(design, rows=rows).model(wald, sigma=fitted.sigma, notes=notes)


def _read_subjects(rows: Rows, visits: Visits) -> Subjects:
    """Return the fit's subjects, with their visits if some subject has attended every one.

    Times that differ from subject to subject are no schedule, so nobody has missed them.
    """
    subject = visits.subject
    visit = _visit_among_predictors(rows, subject) if visits.are_row_numbers else visits.visit
    if visit is not None and np.bincount(subject).max() <= visit.max():
        visit = None
    return Subjects(subject, visit, int(subject.max()) + 1)


def _visit_among_predictors(rows: Rows, subject: np.ndarray) -> np.ndarray | None:
    """Find each row's visit in a fit without `time=`, or return None if no predictor shows it.

    It is the predictor with the fewest values, among those that no subject has twice at one value.
    Two such predictors that differ, like a crossover's period and treatment, leave it unknown.
    """
    candidates = []
    for values in rows.columns.values():
        codes = np.unique(values, return_inverse=True)[1]
        if len(np.unique(subject * (codes.max() + 1) + codes)) == rows.count:
            candidates.append(codes)
    if not candidates:
        return None
    visit = min(candidates, key=np.max)
    for codes in candidates:
        is_rival = (
            codes.max() == visit.max()
            and len(set(zip(codes, visit, strict=True))) > visit.max() + 1
        )
        if is_rival:
            return None
    return visit


def _choose_df_method(df: float | DfMethod | None, is_empirical: bool) -> str:
    """Name the df method that the keyword `df` asks for, or else the one that the options imply."""
    if isinstance(df, str):
        return df
    if df is not None:
        return "asymptotic"
    default = current_options().df
    if is_empirical and default != "asymptotic":
        # The other methods hold only for the model's own covariance.
        return "between-within"
    return default


def _empirical_notes(df: float | DfMethod | None, visits: Visits) -> list[str]:
    """Say that the sandwich is used, and whether that sets aside the option `df`."""
    notes = []
    default = current_options().df
    if df is None and default.startswith("kenward-roger"):
        notes.append(f"The option df={default!r} does not hold for an empirical covariance")
    notes.append(f"Covariance: the empirical sandwich over {visits.subject.max() + 1} subjects")
    return notes


def _empirical_vcov(
    design: Design, matrix: np.ndarray, fitted: RepeatedFit, visits: Visits
) -> np.ndarray:
    """Return the sandwich covariance of the p coefficients, of shape (p, p).

    It is the sum over subjects of h_i h_i', where h_i = vcov X_i' V_i^-1 r_i is the influence of a
    subject with design X_i, covariance V_i and residuals r_i.

    Args:
        design: The design, for its response and weights.
        matrix: The design matrix X, of shape (rows, p).
        fitted: The estimates.
        visits: Each row's subject and visit.
    """
    variance = fitted.variance
    to_psi = cast(StructureToPsi, variance.to_psi)
    # The likelihood's covariances are V_i / unit, and this division makes up for that.
    design_by_vcov = matrix @ variance.rule.vcov / to_psi.unit
    columns = np.column_stack([design_by_vcov, design.response - matrix @ fitted.coef])
    if design.rows.weights is not None:
        columns *= np.sqrt(design.rows.weights)[:, None]

    coordinates = visits.coordinates if isinstance(to_psi.structure, SpatialExponential) else None
    layout = arrange_subjects(visits.subject, visits.visit, visits.group, coordinates)
    sandwich = np.zeros(variance.rule.vcov.shape)
    for block in layout.blocks:
        subjects = block.patterns(columns, compress=False)
        inverses = np.linalg.inv(subjects.covariances(variance.psi))
        weighted_residuals = inverses[subjects.pattern] @ subjects.rows[..., -1:]
        influences = (subjects.rows[..., :-1] * weighted_residuals).sum(axis=1)
        sandwich += influences.T @ influences
    return sandwich
