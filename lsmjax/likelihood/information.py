"""Inverting an information matrix, whatever its parameters' units, or saying why it is singular."""

import itertools
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from lsmjax.engine.errors import listing

# The least eigenvalue of an information matrix scaled to a unit diagonal.
_SINGULAR = 1e-12
# The least share of the information that the fixed effects may leave.
_ABSORBED = 1e-8


class Informative(Protocol):
    """A likelihood around one point, as `Surface` and `VisitSurface` are."""

    @property
    def reml(self) -> bool:
        """Whether it is the restricted likelihood."""

    def expected(self, reml: bool) -> np.ndarray:
        """The expected information, of the restricted likelihood or the full one."""


def _spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    diagonal = np.diag(matrix)
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return values, vectors, scale


def inverse_root(matrix: np.ndarray) -> np.ndarray | None:
    """A matrix R whose R' R is the inverse of `matrix`; None unless that is positive definite."""
    if not np.isfinite(matrix).all():
        return None
    values, vectors, scale = _spectrum(matrix)
    return (vectors / np.sqrt(values)).T / scale if values[0] > _SINGULAR else None


def expected_root(surface: Informative, names: Sequence[str]) -> tuple[np.ndarray | None, str]:
    """The `inverse_root` of the expected information, or None and the reason why there is none."""
    full = surface.expected(reml=False)
    root = inverse_root(full)
    if root is None:
        values, vectors, _ = _spectrum(np.nan_to_num(full))
        cause = "the data cannot determine {}, as other values give the same covariance"
        return None, _singular(cause, vectors[:, values <= max(values[0], _SINGULAR)], names)
    shares, vectors = np.linalg.eigh(root @ surface.expected(reml=True) @ root.T)
    if shares[0] <= _ABSORBED:
        lost = np.sqrt(np.diag(full))[:, None] * (root.T @ vectors[:, shares <= _ABSORBED])
        return None, _singular("the fixed effects leave nothing to estimate {} from", lost, names)
    return (vectors / np.sqrt(shares)).T @ root if surface.reml else root, ""


def _singular(cause: str, null: np.ndarray, names: Sequence[str]) -> str:
    weight = np.linalg.norm(null, axis=1)
    involved = dict.fromkeys(itertools.compress(names, weight > 1e-3 * weight.max()))
    return (
        "The information matrix of the variance parameters is singular: "
        f"{cause.format(listing(involved))}."
    )
