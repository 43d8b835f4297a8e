"""A result's coefficients, covariance and draws, with their labels."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.options import check_entries
from lsmjax.estimand.estimand import Estimand
from lsmjax.grid.reference import unused_name
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.columns import covariance_of_rows, draw_matrix

if TYPE_CHECKING:
    import xarray


def labels_frame(estimand: Estimand) -> pd.DataFrame:
    """The label columns alone."""
    return pd.DataFrame(estimand.labels.arrays(), range(estimand.labels.count))


def linear_functions(analysis: Analysis) -> pd.DataFrame:
    """The matrix L of `L @ coef + offset`."""
    estimand, estimates = analysis.estimand, analysis.estimates
    estimates.check_fixed_rows("A matrix of linear functions")
    if not estimand.chain.is_linear:
        raise LsmjaxError(
            "These rows are not linear in the coefficients, so they have no matrix. Use "
            "function(), and jax.jacobian of it for the gradient."
        )
    matrix = estimates.jacobian(estimand.chain)
    return pd.DataFrame(matrix, estimand.labels.index(), list(estimates.parameters.names))


def expressions(analysis: Analysis) -> pd.Series:
    """Each row as a sum over the coefficients' names."""
    matrix = linear_functions(analysis)
    constants = analysis.estimand.chain(np.zeros(matrix.shape[1])).tolist()
    texts = [
        _sum([*zip(row, matrix.columns, strict=True), (constant, "")])
        for row, constant in zip(matrix.to_numpy(), constants, strict=True)
    ]
    return pd.Series(texts, matrix.index, name="expression")


def _sum(terms: list[tuple[float, str]]) -> str:
    text = ""
    for value, name in terms:
        if value:
            size = f"{abs(value):.6g}"
            product = size if not name else name if size == "1" else f"{size}*{name}"
            text += f" {'-' if value < 0 else '+'} {product}"
    return ("-" if text.startswith(" -") else "") + text[3:] or "0"


def contrast_coefficients(estimand: Estimand) -> pd.DataFrame:
    """The coefficients of the last contrasts taken, on the rows that they combine."""
    origin = estimand.contrasted
    if origin is None:
        raise LsmjaxError(
            "These rows are not contrasts, so they have no contrast coefficients. For their "
            "weights on the model's coefficients, use linfct."
        )
    check_entries(origin.labels.count * origin.maps[-1].size, "The contrast coefficients")
    matrix = np.eye(origin.labels.count)
    for stage in origin.maps:
        matrix = np.asarray(stage.apply(matrix))
    names = estimand.labels.texts(separator=", ")
    return pd.DataFrame(matrix[origin.rows].T, origin.labels.index(), names)


def covariance_frame(analysis: Analysis) -> pd.DataFrame:
    """The covariance of the rows."""
    index = analysis.estimand.labels.index()
    return pd.DataFrame(covariance_of_rows(analysis), index, index)


def draws_dataset(analysis: Analysis) -> "xarray.Dataset":
    """The draws as an xarray Dataset, with unique text labels as ArviZ needs."""
    import xarray

    matrix, chains = draw_matrix(analysis), analysis.estimates.require_draws("draws()").chains
    labels = analysis.estimand.labels
    names: dict[str, None] = {}
    for text in labels.texts(analysis.shows_ratios, ", "):
        names[unused_name(text + " #", names) if text in names else text] = None
    by_chain = matrix.T.reshape(chains, -1, len(matrix))
    # A slash would name a group in a DataTree or a netCDF file.
    dimension = "_".join(labels.columns).replace("/", "_") or "row"
    dimension += "_" * (dimension in ("chain", "draw", "estimate"))
    coords = {
        "chain": np.arange(chains),
        "draw": np.arange(by_chain.shape[1]),
        dimension: list(names),
    }
    return xarray.Dataset({"estimate": (tuple(coords), by_chain)}, coords=coords)
