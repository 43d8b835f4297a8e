"""A square root of a correlation matrix that may be singular, by Cholesky's method with pivoting.

The columns are found a *panel* of several at a time. Once the rank is reached the remaining panels
are skipped, so a large matrix of low rank is cheap even when compiled.
"""

from lsmjax.distributions.elementary import correlation_rounding
from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.control_flow import concrete_count, cond, scan


def pivoted_cholesky(corr: Array, active: Array, panel_width: int) -> tuple[Array, Array]:
    """Factor the active rows' correlations as L L'.

    Args:
        corr: (m, m) correlations, with zeros between active and inactive rows.
        active: (m,) Booleans that mark the rows to factor.
        panel_width: The number of columns of L that are found at a time.

    Returns:
        L, and the rank. In NumPy, L has as many columns as the rank. In JAX it has enough whole
        panels for m columns, and those from the rank on are zero.
    """
    xp = namespace(corr)
    size = len(corr)
    min_pivot = correlation_rounding(corr) ** 0.75

    def next_panel(remainder: Array, _: Array) -> tuple[Array, Array]:
        def factor() -> tuple[Array, Array]:
            panel = _factor_panel(remainder, active, panel_width, min_pivot)
            return -panel.T @ panel + remainder, panel

        def skip() -> tuple[Array, Array]:
            return remainder, xp.zeros((panel_width, size), corr.dtype)

        has_variance_left = (xp.diagonal(remainder) * active).max() > min_pivot
        return cond(xp, has_variance_left, factor, skip)

    panel_count = -(-size // panel_width)
    columns = scan(xp, next_panel, corr, xp.arange(panel_count))[1].reshape(-1, size)
    rank = (columns != 0).any(1).sum()
    column_count = max(1, concrete_count(xp, rank, if_traced=len(columns)))
    return columns[:column_count].T, rank


def _factor_panel(remainder: Array, active: Array, panel_width: int, min_pivot: float) -> Array:
    """Return the next columns of the factor, as the rows of a (panel_width, m) array.

    Args:
        remainder: The (m, m) covariance that the earlier columns leave.
        active: (m,) Booleans that mark the rows that may be pivots.
        panel_width: The number of columns to find.
        min_pivot: A variance this small counts as zero, and gives a column of zeros.
    """
    xp = namespace(remainder)
    size = len(remainder)
    # A slight preference for early rows stops rounding from deciding between equal pivots.
    preference = xp.linspace(1, 0.99, size, dtype=remainder.dtype)

    def add_column(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        panel, variances = state
        pivot = xp.argmax(variances * preference)
        covariances = remainder[pivot] - panel[:, pivot] @ panel
        is_positive = variances[pivot] > min_pivot
        pivot_sd = xp.sqrt(xp.where(is_positive, variances[pivot], 1))
        column = xp.where(is_positive, covariances / pivot_sd, 0)
        panel = xp.where((xp.arange(panel_width) == index)[:, None], column, panel)
        return (panel, variances - column * column), None

    initial_state = (
        xp.zeros((panel_width, size), remainder.dtype),
        xp.diagonal(remainder) * active,
    )
    (panel, _), _ = scan(xp, add_column, initial_state, xp.arange(panel_width))
    return panel
