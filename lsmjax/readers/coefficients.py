"""`from_coefs`, which makes a model from any library's coefficients and their covariance."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.errors import LsmjaxError, suggests_keywords, warn
from lsmjax.formulas.apply_formula import design
from lsmjax.formulas.design import Design, FormulaLike
from lsmjax.model.data_frames import TableLike
from lsmjax.model.model import Model
from lsmjax.model.nullspace import null_space
from lsmjax.model.parameters import Parameters
from lsmjax.readers.coefficient_names import match_names
from lsmjax.transforms.named import Transformation
from lsmjax.uncertainty.df import FixedDf
from lsmjax.uncertainty.sigma import Sigma
from lsmjax.uncertainty.wald import Wald, check_df


@suggests_keywords
def from_coefs(
    coef: ArrayLike | Mapping[str, float],
    vcov: ArrayLike,
    formula: FormulaLike,
    data: TableLike | None = None,
    *,
    df: float | Literal["asymptotic"] | None = None,
    link: Transformation | None = None,
    sigma: float | Sigma | None = None,
    offset: str | ArrayLike | None = None,
) -> Model:
    """Make a model from the coefficients of any library, and the formula that they belong to.

    Args:
        coef: The estimates. A Series or a dict is matched to the design's columns by name, as
            patsy or formulaic spells them; a bare array follows the columns of
            `design(formula, data).matrix`. NaN may mark an aliased coefficient, as in R.
        vcov: Their covariance. A DataFrame is matched by name; an array is in the order of `coef`.
        formula: The model's formula, or anything else that `design` takes. A transformation on
            its left side is detected.
        data: The rows that the model was fitted to. A `Design` needs none.
        df: The degrees of freedom. By default, inference is asymptotic.
        link: A name such as `"log"`, a `make_tran` result or a pair of JAX functions.
        sigma: The residual SD, for effect sizes and prediction; it has `df` degrees of freedom.
        offset: A number, a column's name, or a value for each row.

    Returns:
        A model to pass to `lsmeans` or `ref_grid`.

    Examples:
        >>> import numpy as np
        >>> import lsmjax as lsm
        >>> data = {"dose": ["high", "low", "high", "low"]}
        >>> coef = {"Intercept": 5.0, "dose[T.low]": -2.0}
        >>> model = lsm.from_coefs(coef, np.diag([0.1, 0.2]), "~ dose", data, df=2)
        >>> lsm.lsmeans(model, "dose").predict().tolist()
        [5.0, 3.0]
    """
    formula_design = design(formula, data)
    if isinstance(formula, str) and re.search(r"(?<![\w.])scale\(", formula):
        warn(
            "scale() here divides by the SD with n - 1, as in R and formulaic, but patsy's uses n. "
            "For a patsy fit write standardize(), or pass the fit's own design as the formula."
        )
    estimate, covariance = _in_design_order(coef, vcov, formula_design.terms.names)
    _set_aliased_to_zero(formula_design, estimate, covariance)
    is_asymptotic = df is None or (isinstance(df, str) and df == "asymptotic")
    residual_df = np.inf if is_asymptotic else check_df(df)
    wald = Wald(estimate, covariance, FixedDf(residual_df))
    model = formula_design.model(wald, link=link, sigma=sigma, offset=offset)
    if model.sigma is None or isinstance(sigma, Sigma):
        return model
    if np.ndim(model.sigma.value):
        raise LsmjaxError("sigma must be one number, the residual SD.")
    return dataclasses.replace(model, sigma=Sigma(model.sigma.value, residual_df))


def _in_design_order(coef: Any, vcov: Any, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return copies of a user's coefficients and covariance, in the order of the named columns."""
    parameters = Parameters(names)
    if isinstance(coef, Mapping):
        coef = pd.Series(dict(coef))
    if isinstance(coef, pd.Series):
        coef = coef.set_axis(match_names(coef.index, names))
    if isinstance(vcov, pd.DataFrame):
        vcov = vcov.set_axis(match_names(vcov.index, names))
        vcov = vcov.set_axis(match_names(vcov.columns, names), axis=1)
    estimate = np.array(parameters.flatten(coef), dtype=float)
    covariance = np.array(parameters.square(vcov), dtype=float)
    if estimate.ndim != 1 or covariance.ndim != 2:
        raise LsmjaxError(
            "from_coefs takes one fit. Pass draws to lsm.from_draws, and many fits to the "
            "evaluate method of a result of lsm.design."
        )
    if _has_labels(coef) and not _has_labels(vcov):
        # A bare covariance is in the order in which the coefficients were given.
        order = parameters.order(coef.index, "The coefficients")
        covariance = covariance[np.ix_(order, order)]
    elif _has_labels(vcov) and not _has_labels(coef) and tuple(vcov.index) != names:
        raise LsmjaxError(
            "The covariance's labels are not in the order of the design's columns, so the order "
            "of the bare coefficients is in doubt. Label them too, as a Series."
        )
    return estimate, covariance


def _has_labels(values: object) -> bool:
    """Tell whether values are a Series or a DataFrame whose index is not just 0, 1, 2, ..."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        return False
    return list(values.index) != list(range(len(values)))


def _set_aliased_to_zero(design: Design, estimate: np.ndarray, covariance: np.ndarray) -> None:
    """Set to 0, in place, the NaN coefficients that a fit left out as redundant, as R's do.

    They are redundant only if the other columns have the rank of the whole design. Any other NaN
    is left, to be refused later.
    """
    is_nan = np.isnan(estimate)
    if not 0 < is_nan.sum() <= design.null_space.nullity:
        return
    other_columns = design.matrix.to_numpy()[:, ~is_nan]
    rank_of_others = other_columns.shape[1] - null_space(other_columns).nullity
    if rank_of_others == design.rank:
        estimate[is_nan] = 0.0
        covariance[is_nan] = 0.0
        covariance[:, is_nan] = 0.0
