"""Inverting an information matrix, whatever its parameters' units, or saying why it is singular.

An inverse is kept as an "inverse root": a matrix R for which R' R is the inverse. Then R g is a
gradient g in standard errors, and the norms of R's columns are the parameters' standard errors.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from lsmjax.engine.eigen import scaled_eigh
from lsmjax.engine.errors import listing

# An information matrix is singular if, scaled to a unit diagonal, it has an eigenvalue this small.
_SINGULAR_EIGENVALUE = 1e-12
# The fixed effects have absorbed a parameter if they leave it only this share of its information.
_ABSORBED_SHARE = 1e-8
# A message names the parameters whose part in a singularity is above this share of the largest.
_INVOLVED_SHARE = 1e-3


class HasInformation(Protocol):
    """A likelihood's derivatives at one point: `AutomaticDerivatives` or `TraceDerivatives`."""

    @property
    def reml(self) -> bool:
        """Whether the model is fitted by the restricted likelihood."""

    def expected_information(self, reml: bool) -> np.ndarray:
        """Return the expected information of the restricted likelihood, or of the full one."""


class InvertedInformation(NamedTuple):
    """The outcome of inverting an information matrix.

    Attributes:
        root: A matrix R whose R' R is the inverse, or None if the matrix is singular.
        why_singular: If it is, a sentence for the user that names the parameters at fault.
    """

    root: np.ndarray | None
    why_singular: str = ""


def inverse_root(matrix: np.ndarray) -> np.ndarray | None:
    """Return an R whose R' R is the inverse of `matrix`; None unless that is positive definite."""
    if not np.isfinite(matrix).all():
        return None
    eigenvalues, eigenvectors, scale = scaled_eigh(matrix)
    if eigenvalues[0] > _SINGULAR_EIGENVALUE:
        return (eigenvectors / np.sqrt(eigenvalues)).T / scale
    return None


def invert_expected_information(
    derivatives: HasInformation, names: Sequence[str]
) -> InvertedInformation:
    """Invert the expected information of the variance parameters, or say why that is impossible.

    There are two causes. If ML's information is singular, different parameters give the data the
    same covariance. If only REML's is, the fixed effects have absorbed what the data say about
    some parameter. Both are refused, whichever likelihood the model is fitted by.

    Args:
        derivatives: The likelihood at the point of interest.
        names: What a message calls each parameter.
    """
    ml_information = derivatives.expected_information(reml=False)
    ml_root = inverse_root(ml_information)
    if ml_root is None:
        eigenvalues, eigenvectors, _ = scaled_eigh(np.nan_to_num(ml_information))
        is_null = eigenvalues <= max(eigenvalues[0], _SINGULAR_EIGENVALUE)
        involved = _involved_names(eigenvectors[:, is_null], names)
        return _singular(
            f"the data cannot determine {involved}, as other values give the same covariance"
        )

    # Each eigenvalue is the share of ML's information that REML keeps along its eigenvector.
    reml_information = derivatives.expected_information(reml=True)
    shares, eigenvectors = np.linalg.eigh(ml_root @ reml_information @ ml_root.T)
    if shares[0] <= _ABSORBED_SHARE:
        absorbed = ml_root.T @ eigenvectors[:, shares <= _ABSORBED_SHARE]
        scale = np.sqrt(np.diag(ml_information))
        involved = _involved_names(scale[:, None] * absorbed, names)
        return _singular(f"the fixed effects leave nothing to estimate {involved} from")
    if derivatives.reml:
        return InvertedInformation((eigenvectors / np.sqrt(shares)).T @ ml_root)
    return InvertedInformation(ml_root)


def _involved_names(null_vectors: np.ndarray, names: Sequence[str]) -> str:
    """List the parameters that take part in null vectors, of shape (parameters, vectors)."""
    weights = np.linalg.norm(null_vectors, axis=1)
    is_involved = weights > _INVOLVED_SHARE * weights.max()
    distinct_names = dict.fromkeys(itertools.compress(names, is_involved))
    return listing(distinct_names)


def _singular(cause: str) -> InvertedInformation:
    message = f"The information matrix of the variance parameters is singular: {cause}."
    return InvertedInformation(root=None, why_singular=message)
