"""A formula applied to data, and the step from there to a `Model`."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, unknown
from lsmjax.model.model import LinearPredictor, Model, Uncertainty
from lsmjax.model.nullspace import NullSpace, null_space
from lsmjax.model.origins import Origins
from lsmjax.model.parameters import Parameters
from lsmjax.model.registry import register_adapter
from lsmjax.model.rows import Rows
from lsmjax.model.terms import Terms
from lsmjax.transforms.named import Transformation, as_transform
from lsmjax.transforms.transform import Transform
from lsmjax.uncertainty.sigma import Sigma


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A formula applied to data, with no fit yet.

    Attributes:
        terms: How to build the design matrix on any rows.
        rows: The predictors in the rows used.
        null_space: What the design leaves undetermined.
        used: The positions of the rows used in the input.
        index: The input's row labels, for all of its rows.
        response: The left side's values in the rows used, if it is numeric.
        tran: The transformation on the left side, if there is one.
        numeric: Copies of the input's numeric columns, which an offset may name.
        origins: How the columns made the terms, if that was worked out from their values.
    """

    terms: Terms
    rows: Rows
    null_space: NullSpace
    used: np.ndarray
    index: pd.Index
    response: np.ndarray | None = None
    tran: Transform | None = None
    numeric: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    origins: Origins | None = None

    @property
    def matrix(self) -> pd.DataFrame:
        """The labelled design matrix, with one row for each row used."""
        return pd.DataFrame(self._values(), self.index[self.used], list(self.terms.names))

    @functools.cached_property
    def rank(self) -> int:
        """The rank of the design matrix."""
        return len(self.terms.names) - self.null_space.nullity

    def model(
        self,
        uncertainty: Uncertainty | None,
        *,
        link: Transformation | None = None,
        sigma: ArrayLike | Sigma | None = None,
        offset: str | ArrayLike | None = None,
        weights: str | ArrayLike | None = None,
        frequency: str | ArrayLike | None = None,
        names: Sequence[str] | None = None,
        loadings: np.ndarray | None = None,
        constants: np.ndarray | None = None,
        offset_weights: np.ndarray | None = None,
        head: Callable[[Array], Array] | None = None,
        outcomes: Mapping[str, tuple[Hashable, ...]] | None = None,
        notes: Sequence[str] = (),
    ) -> Model:
        """The model in which this design has the given estimates or draws.

        Args:
            uncertainty: A `Wald` or `Draws` of the parameters.
            link: A name, a `make_tran` result or a pair of JAX functions.
            sigma: The residual SD: a number, one for each draw, or a `Sigma`.
            offset: A number, a column's name, or a value for each row of the input or each row
                used. By default, that of `rows`.
            weights: Prior weights, as in `Rows`, given like `offset`.
            frequency: Frequency weights, as in `Rows`, given like `offset`.
            names: The parameters' names, if they are not the design's columns.
            loadings: As in `LinearPredictor`.
            constants: As in `LinearPredictor`.
            offset_weights: As in `LinearPredictor`.
            head: As in `LinearPredictor`.
            outcomes: As in `Model`.
            notes: As in `Model`.
        """
        given = {"offset": offset, "weights": weights, "frequency": frequency}
        by_row: dict[str, Any] = {k: self.by_row(v, k) for k, v in given.items() if v is not None}
        rows = dataclasses.replace(self.rows, **by_row) if by_row else self.rows
        return Model(
            rows,
            LinearPredictor(self.terms, loadings, constants, offset_weights, head),
            Parameters(self.terms.names if names is None else tuple(names)),
            uncertainty,
            link=as_transform(link),
            tran=self.tran,
            sigma=_with_unit(_as_sigma(sigma), rows),
            null_space=self.null_space
            if loadings is None
            else null_space(self._values(), loadings),
            outcomes=outcomes or {},
            notes=tuple(notes),
            origins=self.origins,
        )

    def by_row(self, given: str | ArrayLike, what: str) -> np.ndarray:
        """A value for each row used, from a number, a column's name or an array."""
        if isinstance(given, str):
            if given not in self.numeric:
                raise unknown(f"numeric column for the {what}", given, self.numeric)
            given = self.numeric[given]
        elif isinstance(given, pd.Series) and given.index.is_unique:
            # A Series with the data's labels in another order would be misread by position.
            positions = given.index.get_indexer(self.index[self.used])
            if (positions >= 0).all() and given.index.isin(self.index).all():
                return given.iloc[positions].to_numpy(dtype=float, na_value=np.nan)
        try:
            values = np.asarray(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise LsmjaxError(f"The {what} must be numbers or the name of a column.") from error
        if values.ndim == 0:
            return np.full(self.rows.count, values)
        return values[self.used] if len(values) == len(self.index) != len(self.used) else values

    def _values(self) -> np.ndarray:
        return np.asarray(self.terms.matrix(self.rows.columns, self.rows.count))

    def __repr__(self) -> str:
        return (
            f"<lsmjax design: {self.rows.count} rows, {len(self.terms.names)} columns; "
            f"predictors: {', '.join(self.rows.predictors) or 'none'}>"
        )


# A spec or a matrix of patsy's or formulaic's. They share no class.
_EngineDesign: TypeAlias = Any
FormulaLike: TypeAlias = str | Design | _EngineDesign


def _as_sigma(sigma: ArrayLike | Sigma | None) -> Sigma | None:
    if sigma is None or isinstance(sigma, Sigma):
        return sigma
    values = np.array(sigma)
    if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values > 0)).all():
        raise LsmjaxError(f"sigma must be a positive number, the residual SD, not {sigma!r}.")
    single = isinstance(sigma, numbers.Real) or values.ndim == 0
    return Sigma(float(values) if single else values.astype(float).ravel())


def _with_unit(sigma: Sigma | None, rows: Rows) -> Sigma | None:
    if sigma is None or rows.weights is None:
        return sigma
    precision = rows.weights if rows.frequency is None else rows.weights / rows.frequency
    unweighted = (precision == 1).all()
    return sigma if unweighted else dataclasses.replace(sigma, mean_weight=rows.mean(precision))


@register_adapter(Design)
def _unfitted(design: Design) -> Model:
    return design.model(None)
