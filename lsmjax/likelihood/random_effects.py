"""Small-sample inference for a linear mixed model that another library has fitted."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from lsmjax.engine.arrays import Array, pytree
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.lapack import qr_triangle
from lsmjax.likelihood.boundary import Cone
from lsmjax.likelihood.cross_products import Effects
from lsmjax.likelihood.data_reduction import standardize
from lsmjax.likelihood.derivatives import Surface
from lsmjax.likelihood.elimination import likelihood_of
from lsmjax.likelihood.information import expected_root
from lsmjax.likelihood.variance_parameters import RemlVariance
from lsmjax.uncertainty.satterthwaite import SatterthwaiteDf
from lsmjax.uncertainty.sigma import Sigma

# A negligible gain in log-likelihood: one that moves the variance parameters by 0.014 standard
# errors or, in large data, by about a thousandth of their values.
_NEGLIGIBLE, _NEGLIGIBLE_FOR_EACH_ROW = 1e-4, 1e-7


class RandomTerm(NamedTuple):
    """Random effects that each group has its own copy of.

    Attributes:
        name: What messages call the term.
        design: Each row's multiples of its own group's effects, of shape (rows, effects).
        covariance: A matrix, with a dense design, for correlated effects. One number, with a
            dense or SciPy sparse design, for independent effects of equal variance.
        levels: If the term has a grouping factor of its own, each row's level, as an integer
            from 0. Each level in a group then has a copy. Terms may be nested or crossed.
    """

    name: str
    design: Any
    covariance: np.ndarray | float
    levels: np.ndarray | None = None

    def in_new_group(self) -> np.ndarray | None:
        """Dense columns whose effects, with this covariance, give each row the same variance.

        None if a sparse design has no such form.
        """
        if not scipy.sparse.issparse(self.design):
            return np.asarray(self.design)
        # Where a row has one of these independent effects, their sum is its multiple of it.
        own, count = self.design.tocoo(), self.design.shape[0]
        effects, squares = (np.bincount(own.row, own.data**k, count)[:, None] for k in (1, 2))
        if np.ptp(squares) <= 1e-10 * squares.max():
            return np.full_like(squares, np.sqrt(squares.max()))
        return effects if np.allclose(effects**2, squares, atol=0) else None


class MixedFit(NamedTuple):
    """What the likelihood says about a fit.

    Attributes:
        coef: The GLS estimate at the fit's variance parameters.
        variance: `phi` holds each term's lower triangle, row by row, then the residual variance.
        sigma: The residual SD, with Satterthwaite's df, and what the random effects add to it.
        shortfall: The log-likelihood still to be gained; 0 when the fit has converged.
        definite: Whether the observed information is. If not, the expected stands in for it.
        boundary: Whether the covariance of some term is singular.
    """

    coef: np.ndarray
    variance: RemlVariance
    sigma: Sigma
    shortfall: float = 0.0
    definite: bool = True
    boundary: bool = False


@pytree
class _LinearMap:
    matrix: Array

    def __call__(self, phi: Array) -> Array:
        return self.matrix @ phi


def mixed_fit(
    design: np.ndarray,
    response: np.ndarray,
    group: np.ndarray,
    terms: Sequence[RandomTerm],
    residual: float,
    reml: bool,
    *,
    weights: np.ndarray | None = None,
    kept: np.ndarray | None = None,
) -> MixedFit:
    """Differentiate the likelihood of a fitted linear mixed model at its estimate.

    Args:
        design: The fixed effects' design, of full rank in the columns that are `kept`.
        response: The response.
        group: Each row's group, as an integer from 0. Groups are independent.
        terms: The random effects, with their estimated covariances.
        residual: The estimated residual variance.
        reml: Whether the fit is by REML, not ML.
        weights: What divides each row's residual variance.
        kept: The positions of the columns that the fit has. The others' coefficients are 0.
    """
    roots = np.ones(len(design)) if weights is None else np.sqrt(weights)
    to_all = np.eye(design.shape[1])[:, slice(None) if kept is None else kept]
    data = standardize(
        (design if kept is None else design[:, kept]) * roots[:, None], response * roots
    )
    if data.to_coef.shape[1] < len(data.to_coef):
        raise LsmjaxError(
            "The fixed effects of this mixed model are linearly dependent, as happens with an "
            "empty cell or an unused category, so its fit cannot be trusted. Drop the unused "
            "categories or the redundant term, and refit."
        )
    matrices = [np.atleast_2d(c) for c in (*(term.covariance for term in terms), residual)]
    phi = np.concatenate([matrix[np.tri(len(matrix), dtype=bool)] for matrix in matrices])
    if not (np.isfinite(phi).all() and residual > 0):
        raise LsmjaxError(
            "The fit's variances are not finite, or its residual variance is zero: it did not "
            "converge. Refit with another optimiser or fewer random effects."
        )
    effects, owner, maps = _standardized_effects(terms, group, roots)
    to_psi = scipy.linalg.block_diag(*maps, 1) / data.variance
    psi, directions = to_psi @ phi, np.eye(len(phi))
    likelihood = likelihood_of(data.columns, effects, owner, to_all @ data.to_coef)
    surface = Surface(likelihood, psi, directions, reml)
    point = surface.observed()
    names = [term.name for term, block in zip(terms, maps, strict=True) for _ in block]
    root, reason = expected_root(surface, [*names, "residual variance"])

    def assemble(psi_vcov: np.ndarray, root: np.ndarray, obstacle: str = "") -> RemlVariance:
        to_phi = scipy.linalg.block_diag(*map(np.linalg.inv, maps), 1) * data.variance
        rule = SatterthwaiteDf(point.vcov, point.slopes, psi_vcov)
        estimate = _LinearMap(to_psi), phi, to_phi @ psi_vcov @ to_phi.T
        return RemlVariance(likelihood, *estimate, psi, directions, rule, root, reml, obstacle)

    coef, sd = to_all @ data.ols + point.shift, float(np.sqrt(residual))
    between, slopes = _new_subject(design, terms)
    sigma = Sigma(sd, between=between, slopes=slopes)
    if root is None:
        unknown = np.full_like(directions, np.nan)
        obstacle = f"{reason} Drop a redundant term and refit, or pass df='asymptotic'."
        variance = dataclasses.replace(assemble(unknown, unknown, obstacle), obstacle_cause=reason)
        return MixedFit(coef, variance, sigma)

    cone, se = Cone([len(matrix) for matrix in matrices]), np.linalg.norm(root, axis=0)
    observed = cone.covariance(psi, point.gradient, point.hessian, se)
    psi_vcov = root.T @ root if observed is None else observed
    negligible = max(_NEGLIGIBLE, _NEGLIGIBLE_FOR_EACH_ROW * len(response))
    shortfall = cone.shortfall(psi, point.gradient, root, negligible)
    return MixedFit(
        coef,
        assemble(psi_vcov, root),
        dataclasses.replace(sigma, df=float(2 * psi[-1] ** 2 / psi_vcov[-1, -1])),
        shortfall if shortfall >= negligible else 0.0,
        observed is not None,
        shortfall < negligible and cone.touches(psi, point.gradient, se),
    )


def _new_subject(
    design: np.ndarray, terms: Sequence[RandomTerm]
) -> tuple[float, np.ndarray | None]:
    """`between` and `slopes` of `Sigma`. Effects in the design's span move its coefficients."""
    between, slopes = 0.0, []
    for term in terms:
        if (effects := term.in_new_group()) is None:
            return np.nan, None
        covariance = term.covariance * (1 if np.ndim(term.covariance) else np.eye(effects.shape[1]))
        variances = (effects @ covariance * effects).sum(axis=1)
        if np.ptp(variances) <= 1e-10 * variances.max():
            between += float(variances.max())
            continue
        if (change := in_span(design, effects)) is None:
            return np.nan, None
        slopes.append(change @ covariance @ change.T)
    return between, np.sum(slopes, axis=0) if slopes else None


def in_span(design: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
    """The combinations of a design's columns that give some others, if there are any."""
    lengths = np.linalg.norm(design, axis=0)
    lengths[lengths == 0] = 1
    both = np.split(qr_triangle(np.hstack([design / lengths, columns])), [len(lengths)], axis=1)
    floor = np.finfo(float).eps * max(design.shape)
    change = np.linalg.lstsq(both[0], both[1], rcond=floor)[0] / lengths[:, None]
    return (
        None if (abs(design @ change - columns) > 1e-6 * abs(columns).max(axis=0)).any() else change
    )


def _standardized_effects(
    terms: Sequence[RandomTerm], group: np.ndarray, roots: np.ndarray
) -> tuple[Effects, np.ndarray, list[np.ndarray]]:
    """The effects in coordinates free of units, their groups, and each term's map to those."""
    entries, labels, pairs, maps = [], [], [], []
    start = count = 0
    for position, term in enumerate(terms):
        width = term.design.shape[1]
        if np.ndim(term.covariance) == 0:
            sparse = scipy.sparse.coo_array(term.design)
            row, slot, value = sparse.row, sparse.col, sparse.data * roots[sparse.row]
            square = float(value @ value) / len(roots) or 1.0
            value, kinds = value / np.sqrt(square), np.full(width, start)
            maps.append(np.array([[square]]))
        else:
            dense, forward = _principal_axes(
                term.design * roots[:, None], np.asarray(term.covariance)
            )
            (row, slot), value = np.indices(dense.shape).reshape(2, -1), dense.ravel()
            rows, columns = np.tri(width).nonzero()
            kinds = start + np.flatnonzero(rows == columns)
            off = np.flatnonzero(rows != columns)
            pairs += [(start + int(i), kinds[columns[i]], rows[i] - columns[i]) for i in off]
            units = np.zeros((len(rows), *forward.shape))
            units[range(len(rows)), rows, columns] = units[range(len(rows)), columns, rows] = 1
            maps.append((forward @ units @ forward.T)[:, rows, columns].T)
        spacing = 1 if term.levels is None else int(term.levels.max()) + 1
        level = group.astype(np.int64) * spacing + (0 if term.levels is None else term.levels)
        keys, effect = np.unique(level[row] * width + slot, return_inverse=True)
        copy = count + np.arange(len(keys)) - (keys % width if np.ndim(term.covariance) else 0)
        entries.append((value, effect + count, row))
        owner = keys // (width * spacing)
        labels.append((kinds[keys % width], np.full(len(keys), position), copy, owner))
        start, count = start + len(maps[-1]), count + len(keys)
    value, effect, row = map(np.concatenate, zip(*entries, strict=True))
    kind, source, copy, owner = map(np.concatenate, zip(*labels, strict=True))
    design = scipy.sparse.csr_array((value, (effect, row)), shape=(count, len(roots)))
    return Effects(design, kind, source, copy, pairs, start + 1), owner, maps


def _principal_axes(design: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal design whose effects are uncorrelated, and the map to those effects."""
    lengths = np.sqrt((design**2).mean(axis=0))
    lengths[lengths == 0] = 1
    scaled = design / lengths
    _, singular, axes = np.linalg.svd(qr_triangle(scaled) / np.sqrt(len(design)))
    real = singular > 1e-10
    singular = np.where(real, singular, 1)
    whiten = singular[:, None] * axes * lengths
    # Largest variance first, so that the factor L of a singular covariance is determined.
    rotation = np.linalg.eigh(whiten @ covariance @ whiten.T).eigenvectors[:, ::-1]
    return scaled @ ((axes.T * real / singular) @ rotation), rotation.T @ whiten
