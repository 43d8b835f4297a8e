"""The sandwich covariances HC0 to HC3, for least squares and GLMs.

Each is the sum over observations of w f f'. Here f is the observation's influence: its score times
the inverse information, or "bread". With h its leverage, n observations and p coefficients,

    HC0: w = 1     HC1: w = n / (n - p)     HC2: w = 1 / (1 - h)     HC3: w = 1 / (1 - h)^2
"""

import numpy as np

# The power of 1 - leverage by which each kind divides.
_LEVERAGE_POWERS = {"HC0": 0, "HC1": 0, "HC2": 1, "HC3": 2}
SANDWICH_KINDS = tuple(_LEVERAGE_POWERS)
# A leverage above this is 1, but for rounding.
UNIT_LEVERAGE = 1 - 1e-8
# An eigenvalue of this share of the largest is 0, once the columns have unit length.
_SINGULAR_EIGENVALUE = 1e-14


def leverage_sandwich(
    kind: str, influence: np.ndarray, leverage: np.ndarray, frequency: np.ndarray | float = 1.0
) -> np.ndarray:
    """Return a sandwich covariance. A row of leverage 1 has no residual, and adds nothing.

    Args:
        kind: "HC0" to "HC3".
        influence: That of one observation of each row, of shape (rows, coefficients).
        leverage: That of one observation of each row.
        frequency: How many observations each row stands for.
    """
    frequency = np.broadcast_to(frequency, len(leverage))
    has_residual = leverage < UNIT_LEVERAGE
    divisor = np.where(has_residual, 1 - leverage, 1) ** _LEVERAGE_POWERS[kind]
    weights = frequency * has_residual / divisor
    if kind == "HC1":
        # The leverages add up to the rank, so this is n / (n - p).
        weights = weights * frequency.sum() / (frequency @ (1 - leverage))
    return np.asarray(influence.T * weights @ influence)


def inverse_information(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a generalized inverse of X' W X, whose rank does not depend on the columns' units."""
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = np.inf
    scaled = matrix / lengths
    inverse = np.linalg.pinv(scaled.T * weights @ scaled, _SINGULAR_EIGENVALUE, hermitian=True)
    return np.asarray(inverse / np.outer(lengths, lengths))


def glm_sandwich(
    kind: str,
    matrix: np.ndarray,
    score: np.ndarray,
    expected_information: np.ndarray,
    bread_information: np.ndarray,
    frequency: np.ndarray,
) -> np.ndarray:
    """Return a sandwich covariance of a GLM's coefficients.

    Args:
        kind: "HC0" to "HC3".
        matrix: The design matrix, of shape (rows, coefficients).
        score: Each row's derivative of the log-likelihood in its linear predictor.
        expected_information: Each row's, in its linear predictor. It gives the leverage.
        bread_information: Each row's information for the bread, expected or observed.
        frequency: How many observations each row stands for. The score and the informations are
            totals over those observations.
    """
    # Row i is inv(X' W X) x_i: how the coefficients move with that row's score.
    sensitivity = matrix @ inverse_information(matrix, expected_information)
    leverage = np.einsum("ij,ij->i", sensitivity, matrix) * expected_information / frequency
    if bread_information is not expected_information:
        sensitivity = matrix @ inverse_information(matrix, bread_information)
    influence = sensitivity * (score / frequency)[:, None]
    return leverage_sandwich(kind, influence, leverage, frequency)
