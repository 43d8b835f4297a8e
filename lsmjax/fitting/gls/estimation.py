"""Fitting a model of repeated measures, for any covariance function of the visits."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.precision import float64
from lsmjax.fitting.gls.subjects import Layout, arrange
from lsmjax.likelihood.covariance_structures import (
    BuiltIn,
    Named,
    Spatial,
    Structure,
    triangle_position,
)
from lsmjax.likelihood.data_reduction import Standardized, standardize
from lsmjax.likelihood.information import expected_root
from lsmjax.likelihood.optimiser import Optimizer, Point
from lsmjax.likelihood.reml import Likelihood
from lsmjax.likelihood.structure_derivatives import ToPsi
from lsmjax.likelihood.variance_parameters import RemlVariance
from lsmjax.uncertainty.satterthwaite import SatterthwaiteDf
from lsmjax.uncertainty.sigma import Sigma

# A spatial covariance whose nearest rows correlate less than this has a range of zero.
_UNCORRELATED = 1e-6
# The condition of the weighted design above which it is made orthonormal again, and how often.
_SKEWED, _MOST_REBASINGS = 100, 3


class NoFitError(LsmjaxError):
    """These data cannot support this structure, though they may support another."""

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(f"{cause} {advice}".rstrip())
        self.cause = cause


class RepeatedFit(NamedTuple):
    """A converged fit.

    Attributes:
        coef: The GLS estimate; 0 for an aliased column.
        variance: The variance parameters.
        covariance: The covariance of the visits, with those of any groups one below another.
            It is empty for a spatial structure.
        log_likelihood: The REML or ML log-likelihood.
        sigma: The SD of an observation, if the structure gives all visits the same.
        rank: The rank of the design.
    """

    coef: np.ndarray
    variance: RemlVariance
    covariance: np.ndarray
    log_likelihood: float
    sigma: Sigma | None
    rank: int


def repeated_fit(
    design: np.ndarray,
    response: np.ndarray,
    subject: np.ndarray,
    visit: np.ndarray,
    structure: Structure,
) -> RepeatedFit:
    """Maximize the REML likelihood of independent subjects, each seen at some of the visits.

    Args:
        design: The design matrix; it may be rank-deficient.
        response: The response.
        subject: Each row's subject, as an integer from 0.
        visit: Each row's visit, as an integer from 0; no subject has one twice.
        structure: The covariance of all the visits.
    """
    data, layout = standardize(design, response), arrange(subject, visit)
    return maximize(data, layout, structure, structure.names, reml=True)


def maximize(
    data: Standardized,
    layout: Layout,
    structure: Structure | BuiltIn,
    names: Sequence[str],
    reml: bool,
) -> RepeatedFit:
    """Fit one structure. `names` are those of the parameters of all the layout's groups."""
    to_psi, unknown = _without_idle(data, layout, structure)
    names = [names[place] for place in to_psi.free]
    with float64(), np.errstate(all="ignore"):
        data, likelihood, point, root = _optimum(data, layout, to_psi, names, reml)
    phi, psi, directions, _, expansion, observed_root = point
    assert observed_root is not None
    phi_vcov = observed_root.T @ observed_root
    rule = SatterthwaiteDf(expansion.vcov, expansion.slopes, phi_vcov)
    visits = np.arange(1 if isinstance(structure, Spatial) else layout.visit.max() + 1)
    places = np.arange(len(psi)).reshape(to_psi.copies, -1)
    places = places[:, triangle_position(visits[:, None], visits)]
    diagonal = places[:, visits, visits].ravel()
    covariance = np.where(unknown, np.nan, psi)[places.reshape(-1, len(visits))] * data.variance
    return RepeatedFit(
        data.ols + expansion.shift,
        RemlVariance(likelihood, to_psi, phi, phi_vcov, psi, directions, rule, root, reml),
        covariance[:0, :0] if isinstance(structure, Spatial) else covariance,
        data.log_likelihood(expansion.loss, reml),
        _sigma(psi[diagonal] * data.variance, directions[:, diagonal] / psi[diagonal], phi_vcov),
        data.to_coef.shape[1],
    )


def _without_idle(
    data: Standardized, layout: Layout, structure: Structure | BuiltIn
) -> tuple[ToPsi, np.ndarray]:
    """Hold the parameters that move only visits which their group lacks; and mark those entries."""
    to_psi = ToPsi(data.variance, structure, int(layout.group.max()) + 1)
    if not isinstance(structure, Named):
        return to_psi, np.array(False)
    seen = np.zeros((to_psi.copies, structure.size), bool)
    seen[layout.group, layout.visit] = True
    if seen.all():
        return to_psi, np.array(False)
    start, (rows, columns) = (
        next(_starts(structure, _variances(data, layout))),
        np.tril_indices(structure.size),
    )
    moves = np.asarray(to_psi.directions(start)) != 0
    idle = np.flatnonzero(~moves[:, (seen[:, rows] & seen[:, columns]).ravel()].any(axis=1))
    held = tuple(zip(idle.tolist(), start[idle].tolist(), strict=True))
    return dataclasses.replace(to_psi, held=held), moves[idle].any(axis=0)


def _variances(data: Standardized, layout: Layout) -> np.ndarray:
    """Those of the OLS residuals, by group and visit."""
    shape = layout.group.max() + 1, layout.visit.max() + 1
    cell, size = layout.group * shape[1] + layout.visit, shape[0] * shape[1]
    counts = np.bincount(cell, None, size).clip(1)
    spread = np.bincount(cell, data.columns[:, -1] ** 2, size) / counts
    return np.where(spread > 1e-12, spread, 1).reshape(shape) * data.variance


def _starts(structure: Structure | BuiltIn, variances: np.ndarray) -> Iterator[np.ndarray]:
    if isinstance(structure, BuiltIn):
        return map(np.concatenate, zip(*map(structure.starts, variances), strict=True))
    return iter([np.concatenate([structure.start(own) for own in variances])])


def _optimum(
    data: Standardized, layout: Layout, to_psi: ToPsi, names: Sequence[str], reml: bool
) -> tuple[Standardized, Likelihood, Point, np.ndarray]:
    """The data as they were last taken, the maximum, and its `expected_root`."""

    def optimizer_of(data: Standardized) -> Optimizer:
        patterns = tuple(block.patterns(data.columns) for block in layout.blocks)
        return Optimizer(Likelihood(patterns, data.to_coef), to_psi, reml)

    optimizer, starts = optimizer_of(data), _starts(to_psi.structure, _variances(data, layout))
    point, converged = optimizer.climb(
        _first_point(optimizer, (s[to_psi.free] for s in starts), names)
    )
    for _ in range(_MOST_REBASINGS):
        # Where the visits' variances differ vastly, OLS's columns leave the optimum to rounding.
        to_columns = np.asarray(point.surface.to_columns)
        if np.linalg.cond(to_columns[:-1, :-1]) < _SKEWED:
            break
        rebased = optimizer_of(again := data.rebased(to_columns))
        if (start := rebased.visit(point.phi)) is None:
            break
        data, optimizer, (point, converged) = again, rebased, rebased.climb(start)
    if isinstance(to_psi.structure, Spatial):
        _check_range(point.psi.reshape(to_psi.copies, -1))
    root = expected_root(point.surface, names)[0] if converged else None
    if root is None:
        raise NoFitError(
            f"The {'REML' if reml else 'ML'} fit did not converge: the likelihood has no maximum "
            "at which the covariance is positive definite and its parameters are determined.",
            "Usually too few subjects have the late visits, or one visit repeats another. Use a "
            "simpler covariance, such as 'ar1' or 'compound-symmetry', or drop the sparse visits.",
        )
    return data, optimizer.likelihood, point, root


def _first_point(optimizer: Optimizer, starts: Iterator[np.ndarray], names: Sequence[str]) -> Point:
    """The best of the starts, if the data determine the parameters there."""
    loss, phi = min(((optimizer.loss(phi), phi) for phi in starts), key=lambda pair: pair[0])
    start = optimizer.visit(phi) if np.isfinite(loss) else None
    if start is None:
        raise NoFitError(
            "At the starting values the covariance is not positive definite, or its derivatives "
            "are not finite.",
            "Pass another start=.",
        )
    root, reason = expected_root(start.surface, names)
    if root is None:
        raise NoFitError(reason, "Use a simpler covariance, or fewer fixed effects.")
    return start


def _check_range(entries: np.ndarray) -> None:
    if (entries[:, 1] < _UNCORRELATED * entries[:, 0]).any():
        raise NoFitError(
            "The range is estimated as zero: a subject's nearest rows are not positively "
            "correlated, which a spatial covariance requires.",
            "Use 'compound-symmetry' or 'ar1', whose correlation may be zero or negative.",
        )


def _sigma(variances: np.ndarray, relative: np.ndarray, phi_vcov: np.ndarray) -> Sigma | None:
    """The SD, if the variances are equal and so are their relative changes in each parameter."""
    if not all(np.allclose(v, v[..., :1], rtol=1e-10, atol=0) for v in (variances, relative)):
        return None
    noise = relative[:, 0] @ phi_vcov @ relative[:, 0]
    return Sigma(float(np.sqrt(variances[0])), float(2 / noise) if noise else np.inf)
