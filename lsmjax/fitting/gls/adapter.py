"""From a repeated-measures fit to a `Model`, with the covariance and df that were asked for."""

from typing import cast

import numpy as np

from lsmjax.engine.errors import choose
from lsmjax.engine.options import DfMethod, current
from lsmjax.fitting.gls.df_methods import RepeatedVariance
from lsmjax.fitting.gls.estimation import RepeatedFit
from lsmjax.fitting.gls.subjects import arrange
from lsmjax.fitting.gls.visits import Visits
from lsmjax.formulas.design import Design
from lsmjax.likelihood.covariance_structures import Spatial, Unstructured
from lsmjax.likelihood.structure_derivatives import ToPsi
from lsmjax.model.model import Model
from lsmjax.uncertainty.between_within import BetweenWithinDf
from lsmjax.uncertainty.gaps import sandwich_gaps
from lsmjax.uncertainty.wald import Wald


def as_model(
    design: Design,
    fitted: RepeatedFit,
    visits: Visits,
    df: float | DfMethod | None,
    vcov: str | None,
    notes: list[str],
) -> Model:
    """The model. A number as `df` is left for `Wald.with_df`, with the unadjusted covariance."""
    variance, matrix = fitted.variance, design.matrix.to_numpy()
    structure = cast(ToPsi, variance.to_psi).structure
    to_coef = np.asarray(variance.likelihood.to_coef)
    strata = BetweenWithinDf.of(
        matrix, to_coef, visits.subject, isinstance(structure, Unstructured)
    )
    default, sandwich, gaps = current().df, None, None
    if vcov is not None:
        choose("covariance", vcov, ["empirical"])
        if df is None and default.startswith("kenward-roger"):
            notes = [*notes, f"The option df={default!r} does not hold for an empirical covariance"]
        default = default if default == "asymptotic" else "between-within"
        sandwich = _empirical(design, matrix, fitted, visits, isinstance(structure, Spatial))
        gaps = sandwich_gaps(matrix, visits.subject, np.asarray(variance.rule.vcov))
        notes = [
            *notes,
            f"Covariance: the empirical sandwich over {visits.subject.max() + 1} subjects",
        ]
    name = default if df is None else df if isinstance(df, str) else "asymptotic"
    mixed = RepeatedVariance(variance, strata, sandwich, name)
    covariance, rule = mixed.method(name)
    wald = Wald(fitted.coef, np.asarray(covariance), rule, mixed, gaps=gaps)
    return design.model(wald, sigma=fitted.sigma, notes=notes)


def _empirical(
    design: Design, matrix: np.ndarray, fitted: RepeatedFit, visits: Visits, spatial: bool
) -> np.ndarray:
    """The sum over subjects of the square of each one's influence, vcov X_i' V_i^-1 r_i."""
    variance = fitted.variance
    influence = matrix @ variance.rule.vcov / cast(ToPsi, variance.to_psi).unit
    columns = np.column_stack([influence, design.response - matrix @ fitted.coef])
    if design.rows.weights is not None:
        columns *= np.sqrt(design.rows.weights)[:, None]
    coordinates = visits.coordinates if spatial else None
    total = np.zeros(variance.rule.vcov.shape)
    for block in arrange(visits.subject, visits.visit, visits.group, coordinates).blocks:
        own = block.patterns(columns, reduced=False)
        weighted = np.linalg.inv(own.covariances(variance.psi))[own.pattern] @ own.rows[..., -1:]
        each = (own.rows[..., :-1] * weighted).sum(axis=1)
        total += each.T @ each
    return total
