"""An `inputs=` that is written with NumPy or SciPy, so that JAX cannot trace it.

The trace then sees only the arrays that it made. Each column of those becomes a *recipe*, a
function of the data's columns, which calls the user's function again on the rows of a grid. Which
of the data's columns it reads is found by trial, and its slopes are difference quotients.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.host_calls import call_on_host
from lsmjax.formulas.explain.candidates import CandidateColumns
from lsmjax.model.differences import extrapolated_slope
from lsmjax.model.recipes import Recipe, RowReader, index_table
from lsmjax.model.rows import Columns
from lsmjax.tracing.columns import count_rows, numeric_arrays
from lsmjax.tracing.graph import ancestors
from lsmjax.tracing.messages import quote_error
from lsmjax.tracing.sampler.sites import InputsFunction, Sampler
from lsmjax.tracing.sampler.traced import TracedModel

# Whole numbers are moved by these fractions, to see whether the function takes them for amounts.
_FRACTIONS = (0.25, 0.5)


@dataclasses.dataclass(frozen=True, eq=False)
class HostInput:
    """One of the arrays that the user's `inputs=` returns, as a NumPy function of any rows.

    Attributes:
        function: The user's function.
        sampler: The model, which knows the names of its inputs.
        name: The array's name among those.
        first_row: One row of the data, which supplies the columns that the array does not need.
    """

    function: InputsFunction
    sampler: Sampler
    name: str
    first_row: Mapping[str, np.ndarray]

    def __call__(self, columns: Columns) -> np.ndarray:
        """Return the array at some columns' values, as floats of shape (rows, its columns)."""
        row_count = count_rows(columns)
        rows: dict[str, Array] = {
            name: np.repeat(value, row_count) for name, value in self.first_row.items()
        }
        rows |= {name: np.array(values) for name, values in columns.items()}
        try:
            with np.errstate(all="ignore"), jax.core.eval_context():
                array = self.sampler.inputs_by_name(self.function(rows))[self.name]
            return np.asarray(array, dtype=float).reshape(row_count, -1)
        except Exception as error:  # The user's code raises anything.
            raise LsmjaxError(
                f"inputs= cannot make {self.name!r} on the grid ({quote_error(error)}). Choose "
                "values with at= that it accepts."
            ) from error


@dataclasses.dataclass(frozen=True, eq=False)
class HostRecipe(Recipe):
    """One column of an array that the user's `inputs=` makes with NumPy.

    Attributes:
        array: The array, as a function of the rows.
        column: The column's position in it.
        covariate_spans: The range in the data of each covariate that it reads.
        factor_numbers: For each factor that it reads, the number that it gets at each level.
    """

    array: HostInput
    column: int
    covariate_spans: Mapping[str, float]
    factor_numbers: Mapping[str, np.ndarray]

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(self.covariate_spans)

    @property
    def factors(self) -> tuple[str, ...]:
        return tuple(self.factor_numbers)

    def values(self, rows: RowReader) -> Array:
        """Call the user's function. Under a trace, JAX calls it back for the value and slopes."""
        covariates = [rows.numbers(name) for name in self.covariates]
        codes = [rows.codes(name) for name in self.factors]
        if namespace(*covariates, *codes) is np:
            return self._value(*map(np.asarray, (*covariates, *codes)))

        @jax.custom_jvp
        def function(*columns: Array) -> Array:
            return call_on_host(self._value, columns)

        @function.defjvp
        def rule(columns: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
            change = jnp.zeros_like(columns[0])
            for name, tangent in zip(self.covariates, tangents, strict=False):
                change += call_on_host(functools.partial(self._slope, name), columns) * tangent
            return function(*columns), change

        return function(*(jnp.asarray(column, float) for column in (*covariates, *codes)))

    def undetermined_rows(self, rows: RowReader) -> np.ndarray:
        """Mark no row, but call the function, so that one that fails does so outside a trace."""
        self.values(rows)
        return np.zeros(rows.count, dtype=bool)

    def _value(self, *columns: np.ndarray) -> np.ndarray:
        """Return the value at the covariates and then the factors' codes, of any one shape."""
        return self._at_rows(self._by_name(columns)).reshape(columns[0].shape)

    def _slope(self, covariate: str, *columns: np.ndarray) -> np.ndarray:
        span = self.covariate_spans[covariate]
        slopes = extrapolated_slope(self._at_rows, self._by_name(columns), covariate, span)
        return slopes.reshape(columns[0].shape)

    def _by_name(self, columns: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        names = (*self.covariates, *self.factors)
        rows = {name: np.ravel(column) for name, column in zip(names, columns, strict=True)}
        for name, numbers in self.factor_numbers.items():
            rows[name] = np.asarray(index_table(numbers, rows[name].astype(int)))
        return rows

    def _at_rows(self, columns: Columns) -> np.ndarray:
        return self.array(columns)[:, [self.column]]

    def __str__(self) -> str:
        return f"inputs({', '.join(self.variables)})"


def find_host_recipes(traced: TracedModel, frame: pd.DataFrame) -> list[HostRecipe]:
    """Return a recipe for each column of each array that `inputs=` made without JAX.

    An array gets none if its value in one row depends on the others, as `x - x.mean()` does.
    """
    if traced.inputs_function is None:
        return []
    columns = numeric_arrays(frame)
    if _can_be_traced(traced.inputs_function, columns):
        return []
    first_row = {name: column[:1] for name, column in columns.items()}
    data = CandidateColumns(frame)
    recipes: list[HostRecipe] = []
    for name, node in traced.user_inputs.items():
        is_untraced = any(
            source.value is not None
            and len(frame) in source.shape
            and (source.name == name or source.name not in columns)
            for source in ancestors([node])
        )
        if is_untraced and node.shape[:1] == (len(frame),):
            array = HostInput(traced.inputs_function, traced.sampler, name, first_row)
            # If a trial fails, the array's values may still show how it was made.
            with contextlib.suppress(LsmjaxError):
                recipes += _recipes_of_array(array, columns, data)
    return recipes


def _can_be_traced(function: InputsFunction, columns: Mapping[str, np.ndarray]) -> bool:
    """Tell whether a function runs on JAX's placeholders, which have shapes but no values."""

    def run(rows: dict[str, Array]) -> None:
        function(rows)

    try:
        jax.eval_shape(run, dict(columns))
    except Exception:  # The user's code raises anything.
        return False
    return True


def _recipes_of_array(
    array: HostInput, columns: Mapping[str, np.ndarray], data: CandidateColumns
) -> list[HostRecipe]:
    """Find by trial which of the data's columns each column of an array reads, and how."""
    fitted = array(columns)
    for row in data.shuffled_rows[:3]:
        alone = array({name: column[[row]] for name, column in columns.items()})
        if alone.shape[1:] != fitted.shape[1:] or not np.allclose(alone[0], fitted[row], atol=0):
            return []

    order = np.random.default_rng(0).permutation(data.count)
    is_read = {}
    for name, column in columns.items():
        is_read[name] = (array({**columns, name: column[order]}) != fitted).any(axis=0)
    names_read = [name for name in columns if is_read[name].any()]
    if not data.columns.keys() >= set(names_read):
        return []
    amounts = [name for name in names_read if _is_amount(array, columns, data, name)]

    recipes: list[HostRecipe] = []
    for position in range(fitted.shape[1]):
        spans = {}
        factor_numbers = {}
        for name in names_read:
            if not is_read[name][position]:
                continue
            if name in amounts:
                spans[name] = float(np.ptp(columns[name]))
            else:
                factor_numbers[name] = _number_at_each_level(data, name, columns[name])
        if spans or factor_numbers:
            recipes.append(HostRecipe(array, position, spans, factor_numbers))
    return recipes


def _is_amount(
    array: HostInput, columns: Mapping[str, np.ndarray], data: CandidateColumns, name: str
) -> bool:
    """Tell whether a function takes a column for a covariate, and not for labels.

    Whole numbers are amounts if the function goes on changing between them.
    """
    if data.columns[name].dtype.kind not in "iuf":
        return False
    values = columns[name]
    if (values % 1).any():
        return True
    inwards = np.where(values < values.max(), 1, -1)
    try:
        moved = [array({**columns, name: values + step * inwards}) for step in _FRACTIONS]
    except LsmjaxError:
        return False
    return bool(np.isfinite(moved).all()) and not np.array_equal(moved[0], moved[1])


def _number_at_each_level(data: CandidateColumns, name: str, numbers: np.ndarray) -> np.ndarray:
    """Return the number that stands for each level of a factor, given those in the data's rows."""
    factor = data.factor(name)
    by_level = np.full(len(factor.levels), numbers[0])
    by_level[factor.values] = numbers
    return by_level
