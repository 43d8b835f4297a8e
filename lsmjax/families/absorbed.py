"""Regressions whose fixed effects were absorbed, so that the fit has no estimates of them.

The model gets one more parameter, their average over the rows. All that the effects leave
undetermined, from a dropped column to a difference between their own levels, is in its null space.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse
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

_AVERAGE = intercept_terms("(absorbed)")
# In columns of length 1, a smaller multiple than this is rounding error.
_NEGLIGIBLE = 1e-8


@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    """What a library reports.

    Attributes:
        names: The design's columns that have coefficients.
        effects: Each absorbed effect's level codes, in the rows used.
        weights: The prior weights, if there are any.
        variance: That of an error of weight 1, if the covariance is the classical one.
        why_not: Otherwise, what the covariance or the model is.
        clusters: For a sandwich, each row's cluster in one column or two, or the row's own number.
    """

    names: Sequence[str]
    coef: np.ndarray
    vcov: np.ndarray
    df: float
    effects: Mapping[str, np.ndarray]
    weights: np.ndarray | None
    variance: float | None
    why_not: str
    clusters: np.ndarray | None = None


def within(effects: Mapping[str, np.ndarray], columns: np.ndarray) -> np.ndarray:
    """What is left of each column when the effects are taken out."""
    if not effects:
        return columns
    blocks = []
    for codes in (np.unique(own, return_inverse=True)[1] for own in effects.values()):
        scaled = np.bincount(codes)[codes] ** -0.5
        blocks.append(scipy.sparse.csr_array((scaled, (np.arange(len(codes)), codes))))
    dummies = scipy.sparse.hstack(blocks).tocsr()
    fits = (lsmr(dummies, x, atol=1e-15, btol=1e-15, maxiter=10_000)[0] for x in columns.T)
    return columns - np.column_stack([dummies @ fit for fit in fits])


def regression_model(
    design: Design, fit: Regression, link: str | None = None, offset: np.ndarray | None = None
) -> Model:
    """The model of a fit that may have absorbed effects, and dropped some columns."""
    weights = np.ones(design.rows.count) if fit.weights is None else fit.weights
    terms = design.terms
    if fit.effects:
        terms = terms.beside(_absorbed_terms(design.rows, fit.effects)).beside(_AVERAGE)
    check_entries(design.rows.count * len(terms.names), "The design with its absorbed factors")
    matrix = np.array(terms.matrix(design.rows.columns, design.rows.count))
    centre = weights @ matrix / weights.sum()
    # An intercept beside absorbed effects is only their average, which is computed below.
    own = [
        i for i, name in enumerate(fit.names) if not (fit.effects and name in _constants(design))
    ]
    kept = [terms.names.index(fit.names[i]) for i in own]
    spread = np.eye(len(terms.names))[:, kept]
    coef, notes, has_means = spread @ fit.coef[own], [], fit.variance is not None
    listed = ", ".join(fit.effects)
    if fit.effects and has_means:
        assert design.response is not None
        spread[-1] = -centre[kept]
        coef[-1] = weights @ design.response / weights.sum() - centre[kept] @ fit.coef[own]
        notes.append(f"The absorbed effects ({listed}) are held at their average over the rows")
    elif fit.effects:
        notes.append(
            f"Means are not estimable: the effects of {listed} are absorbed, and {fit.why_not} "
            "gives their average no variance. Contrasts and trends are exact"
        )
    vcov = spread @ fit.vcov[np.ix_(own, own)] @ spread.T
    if fit.effects and fit.variance is not None:
        vcov[-1, -1] += fit.variance / weights.sum()
    determined = _determined(matrix, kept, len(design.terms.names), fit.effects)
    if fit.effects and has_means:
        determined += centre - weights @ determined / weights.sum()
    if dropped := [n for n in design.terms.names if n not in (*fit.names, *_constants(design))]:
        notes.append(f"The fit dropped these columns as collinear: {', '.join(dropped)}")
    known = fit.variance is not None and fit.weights is None
    return dataclasses.replace(design, terms=terms, null_space=null_space(determined)).model(
        Wald(coef, vcov, FixedDf(fit.df), gaps=_gaps(design, fit, matrix, kept)),
        link=link,
        sigma=Sigma(math.sqrt(fit.variance or 0), fit.df) if known else None,
        offset=offset,
        weights=fit.weights,
        notes=notes,
    )


def _gaps(design: Design, fit: Regression, matrix: np.ndarray, kept: list[int]) -> Gaps | None:
    """Where a sandwich is blind, as to a treatment that a single cluster gets."""
    if fit.clusters is None:
        return None
    left = np.zeros_like(matrix)
    left[:, kept] = matrix[:, kept]
    # The covariance's own size serves as the unit, unless it is all rounding.
    own = [i for i, name in enumerate(fit.names) if design.terms.names.index(name) in kept]
    noise = 1e-8 * np.var(left[:, kept] @ fit.coef[own])
    size = np.zeros((matrix.shape[1],) * 2)
    size[np.ix_(kept, kept)] = np.abs(np.diag(fit.vcov.diagonal()[own])) + np.diag(
        noise / np.square(left[:, kept]).sum(axis=0)
    )
    by_row = np.ndim(fit.clusters) == 1 and len(np.unique(fit.clusters)) == len(matrix)
    return sandwich_gaps(left, None if by_row else fit.clusters, size, baseline=bool(fit.effects))


def _constants(design: Design) -> list[str]:
    return [design.terms.names[term.positions] for term in design.terms.terms if not term.parts]


def _absorbed_terms(rows: Rows, effects: Mapping[str, np.ndarray]) -> Terms:
    """The terms within the effects: those of predictors that are constant in each level."""
    terms = Terms((), ())
    for effect, codes in effects.items():
        _, first, level = np.unique(codes, return_index=True, return_inverse=True)
        constant = {
            name: predictor
            for name, predictor in rows.predictors.items()
            if np.array_equal(predictor.values[first][level], predictor.values)
        }
        factors = {n: len(p.levels) for n, p in constant.items() if isinstance(p, Factor)}
        found = [Term((Plain((n,)),), np.arange(1)) for n in constant if n not in factors]
        if factors:
            size = math.prod(factors.values())
            check_entries(rows.count * size, "The design with its absorbed factors")
            cells = tuple(Coding((name,), np.eye(count)) for name, count in factors.items())
            found.append(Term(cells, np.arange(size).reshape(list(factors.values()))))
        for term in found:
            stem = f"({effect}: {':'.join(sorted(term.variables))})"
            names = tuple(f"{stem}[{i}]" for i in range(term.positions.size))
            terms = terms.beside(Terms((term,), names))
    return terms


def _determined(
    matrix: np.ndarray, kept: list[int], width: int, effects: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The matrix, with each other column as the sum of kept ones that it is but for effects."""
    determined = np.zeros_like(matrix)
    determined[:, kept] = matrix[:, kept]
    others = [j for j in range(width) if j not in kept and np.ptp(matrix[:, j]) + (not effects)]
    if others and kept:
        left = within(effects, matrix[:, kept + others])
        lengths = np.linalg.norm(left[:, : len(kept)], axis=0)
        shares = np.linalg.lstsq(left[:, : len(kept)] / lengths, left[:, len(kept) :])[0]
        shares[np.abs(shares) <= _NEGLIGIBLE * np.linalg.norm(matrix[:, others], axis=0)] = 0
        determined[:, others] = matrix[:, kept] / lengths @ shares
    return determined
