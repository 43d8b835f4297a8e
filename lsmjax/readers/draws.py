"""`from_draws`, which makes a model from any sampler's draws of a formula's coefficients.

Draws come in many containers and under many names. They are read as variables of shape
(chain, draw, ...), those that hold the coefficients are picked out, and their entries are matched
to the columns of the design.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.errors import LsmjaxError, listing, suggests_keywords, unknown
from lsmjax.formulas.apply_formula import design
from lsmjax.formulas.design import FormulaLike
from lsmjax.model.data_frames import TableLike
from lsmjax.model.model import Model
from lsmjax.model.parameters import Parameters
from lsmjax.readers.coefficient_names import match_names
from lsmjax.readers.containers import (
    as_single_chain,
    is_xarray_or_arviz,
    posterior_of,
    read_sigma_draws,
    variables_of,
)
from lsmjax.readers.draw_matrices import Chains, side_by_side
from lsmjax.readers.sampler_notes import convergence_notes
from lsmjax.transforms.named import Transformation
from lsmjax.uncertainty.sigma import Sigma

# An xarray or ArviZ object, or a sampler that has been run.
_Sampled: TypeAlias = Any
# What ArviZ, R's posterior package and Stan call the column that numbers the chains.
_CHAIN_COLUMNS = ("chain", ".chain", "chain__")


@suggests_keywords
def from_draws(
    draws: ArrayLike | Mapping[str, ArrayLike] | _Sampled,
    formula: FormulaLike,
    data: TableLike | None = None,
    *,
    coef: str | Sequence[str] | None = None,
    link: Transformation | None = None,
    sigma: str | ArrayLike | Sigma | None = None,
    offset: str | ArrayLike | None = None,
) -> Model:
    """Make a model from posterior draws of a formula's coefficients.

    Coefficients that carry the names of the design's columns (as variables, columns or labels)
    are matched by name. Others follow the columns of `design(formula, data).matrix`.

    Args:
        draws: An array of shape (draws, p) or (chains, draws, p); a dict of arrays with one or
            two such leading axes; a DataFrame, whose `chain` column is heeded; or an xarray or
            ArviZ object. One that was opened lazily is read in blocks, as it is needed.
        formula: The model's formula, or anything else that `design` takes. A transformation on
            its left side is detected.
        data: The rows that the model was fitted to. A `Design` needs none.
        coef: The variable that holds the coefficients, or several to join in order. It is not
            needed if there is one variable, or one named after each column of the design.
        link: A name such as `"log"`, a `make_tran` result or a pair of JAX functions.
        sigma: The residual SD: a variable's name, its draws, or a number.
        offset: A number, a column's name, or a value for each row.

    Returns:
        A model to pass to `lsmeans`, `lstrends` or `ref_grid`.

    Examples:
        >>> import numpy as np, lsmjax as lsm
        >>> draws = {"beta": np.array([[5.0, -2.0], [5.5, -1.0], [6.0, -2.5]])}
        >>> model = lsm.from_draws(draws, "~ dose", {"dose": ["high", "low"]}, coef="beta")
        >>> lsm.lsmeans(model, "dose").summary()["estimate"].tolist()
        [5.5, 3.5]
    """
    formula_design = design(formula, data)
    column_names = formula_design.terms.names
    variables = _read_variables(draws)
    if coef is None:
        coefficient_variables = _find_coefficient_variables(variables, sigma, column_names)
    else:
        coefficient_variables = _look_up_coefficient_variables(variables, coef)
    arrays = {name: variables[name] for name in coefficient_variables}
    has_known_chains = isinstance(draws, pd.DataFrame | pd.Series) or is_xarray_or_arviz(draws)
    if not has_known_chains:
        arrays = _recognise_chain_axis(arrays, len(column_names))
    uncertainty = side_by_side(arrays, _positions_of_columns(arrays, column_names))

    if isinstance(sigma, str):
        if sigma not in variables:
            raise unknown("variable for sigma", sigma, variables)
        sigma = variables[sigma]
    if sigma is not None and not isinstance(sigma, Sigma) and np.ndim(sigma):
        sigma = Sigma(read_sigma_draws(sigma, uncertainty.count))
    notes = convergence_notes(draws, arrays)
    return formula_design.model(uncertainty, link=link, sigma=sigma, offset=offset, notes=notes)


def _read_variables(draws: _Sampled) -> dict[Any, Chains]:
    """Return each variable in any container of draws, with the axes (chain, draw, ...).

    A bare array starts as a single chain, even if its own first axis is of chains. A lone array is
    given the name 0.
    """
    if is_xarray_or_arviz(draws):
        return variables_of(posterior_of(draws))
    if isinstance(draws, pd.Series):
        draws = draws.to_frame()
    if isinstance(draws, pd.DataFrame):
        return _read_table(draws)
    is_numpyro_sampler = hasattr(draws, "get_samples")
    if is_numpyro_sampler:
        draws = draws.get_samples(group_by_chain=True)
    if isinstance(draws, Mapping):
        return {
            name: as_single_chain(array, f"The draws of {name!r}") for name, array in draws.items()
        }
    is_polars_frame = hasattr(draws, "get_column")
    if is_polars_frame:
        return _read_table(pd.DataFrame(draws.to_dict(as_series=False)))
    return {0: as_single_chain(draws, "The draws")}


def _read_table(table: pd.DataFrame) -> dict[Any, Chains]:
    """Return each numeric column of a table with one draw a row, in the shape (chain, draw)."""
    if not table.columns.is_unique:
        raise LsmjaxError("The draws have two columns of one name. Name each coefficient once.")
    chain_column = next((name for name in _CHAIN_COLUMNS if name in table.columns), None)
    if chain_column is not None:
        chain_labels = table[chain_column].to_numpy()
    elif "chain" in table.index.names:
        chain_labels = table.index.get_level_values("chain").to_numpy()
    else:
        chain_labels = np.zeros(len(table))
    chain_codes, _ = pd.factorize(chain_labels, use_na_sentinel=False)
    chain_lengths = np.bincount(chain_codes)
    # Chains of unequal length are pooled.
    chain_count = len(chain_lengths) if len(set(chain_lengths)) == 1 else 1
    by_chain = np.argsort(chain_codes, kind="stable")
    return {
        name: column.to_numpy(dtype=float, na_value=np.nan)[by_chain].reshape(chain_count, -1)
        for name, column in table.select_dtypes("number").items()
        if name != chain_column
    }


def _look_up_coefficient_variables(
    variables: Mapping[Any, Chains], coef: str | Sequence[str]
) -> list[Any]:
    """Return the names of the variables that `coef=` asks for, in its order."""
    is_one_name = isinstance(coef, str) or not np.iterable(coef)
    requested_names = [coef] if is_one_name else list(coef)
    variable_names = list(variables)
    selected_names = []
    for name in requested_names:
        if name in variable_names:
            selected_names.append(name)
            continue
        # A table spreads a vector over the columns beta[0], beta[1] and so on.
        entries = [column for column in variable_names if str(column).startswith(f"{name}[")]
        if not entries:
            raise unknown("variable", name, variables)
        selected_names += sorted(entries, key=_subscript)
    if not selected_names or len(set(selected_names)) != len(selected_names):
        raise LsmjaxError(f"coef= must name each variable once. Choices: {listing(variables)}.")
    return selected_names


def _subscript(name: str) -> int:
    """Return the 3 in "beta[3]", or 0 if the subscript is not a number."""
    subscript = name[name.index("[") + 1 : -1]
    return int(subscript) if subscript.isdigit() else 0


def _find_coefficient_variables(
    variables: Mapping[Any, Chains], sigma: object, column_names: Sequence[str]
) -> list[Any]:
    """Return the names of the variables that hold the coefficients, when `coef=` does not say.

    They are those named after the design's columns, or the only variable, or unnamed columns.

    Args:
        variables: The draws of every variable.
        sigma: The user's `sigma=`. If it names a variable, that one holds no coefficients.
        column_names: The names of the design's columns.
    """
    candidates = [name for name in variables if not (isinstance(sigma, str) and name == sigma)]
    respelt = dict(zip(candidates, match_names(candidates, column_names), strict=True))
    missing_columns = [name for name in column_names if name not in respelt.values()]
    if not missing_columns:
        selected_names = [name for name in candidates if respelt[name] in column_names]
        _check_no_coefficient_left(set(candidates) - set(selected_names), column_names)
        return selected_names
    are_numbered = bool(candidates) and candidates == list(range(len(candidates)))
    if len(candidates) == 1 or are_numbered:
        return candidates
    raise LsmjaxError(
        f"The draws hold {listing(variables)}, but none is named {listing(missing_columns)}. Name "
        "them after the design's columns, or list in coef= those that hold the coefficients, in "
        f"the order {listing(column_names)}."
    )


def _check_no_coefficient_left(unused_names: set[Hashable], column_names: Sequence[str]) -> None:
    """Refuse unused variables that are named like the coefficients of a larger formula."""
    coefficients = sorted(name for name in map(str, unused_names) if "[T." in name or ":" in name)
    if coefficients:
        raise LsmjaxError(
            f"The draws have coefficients that the formula lacks: {listing(coefficients)}. Give "
            f"the formula that was fitted; this one has the columns {listing(column_names)}."
        )


def _recognise_chain_axis(arrays: dict[Any, Chains], column_count: int) -> dict[Any, Chains]:
    """Decide whether a user's bare arrays had an axis of chains before their axis of draws.

    They did if that reading, and not the other, leaves as many coefficients as the design has.

    Args:
        arrays: The user's arrays, each with an added first axis of length 1, as a single chain.
        column_count: The number of the design's columns.

    Returns:
        The arrays with the axes (chain, draw, ...).
    """
    count_without_chains = sum(math.prod(array.shape[2:]) for array in arrays.values())
    count_with_chains = sum(math.prod(array.shape[3:]) for array in arrays.values())
    have_two_axes = all(array.ndim > 2 for array in arrays.values())
    share_two_axes = len({array.shape[1:3] for array in arrays.values()}) == 1
    if count_without_chains == column_count or not (have_two_axes and share_two_axes):
        return arrays
    # If neither reading fits, a third axis still shows chains, and the error will count rightly.
    if count_with_chains == column_count or count_with_chains > len(arrays):
        return {name: array[0] for name, array in arrays.items()}
    return arrays


def _entry_labels(name: Hashable, array: Chains, column_names: Sequence[str]) -> list[Hashable]:
    """Return the label of each of a variable's entries as the design spells it, or else None.

    A scalar variable goes by its own name, and a vector by its coordinates. A variable that has no
    coordinates, or only numbers that name no column, gets None for each entry, and is then matched
    by position. Text that names no column is an error.
    """
    is_scalar = array.ndim == 2
    if is_scalar:
        return match_names([name], column_names)
    no_labels: list[Hashable] = [None] * math.prod(array.shape[2:])
    dimension = getattr(array, "dims", (None,))[-1]
    if array.ndim > 3 or dimension is None or dimension not in array.coords:
        return no_labels
    coordinates = array[dimension].to_numpy().tolist()
    # A coordinate may be a whole column's name, or a level of the factor that names the variable.
    for template in ("{label}", "{name}[T.{label}]", "{name}[{label}]"):
        labels = [template.format(name=name, label=label) for label in coordinates]
        respelt = match_names(labels, column_names)
        if set(respelt) <= set(column_names):
            return respelt
    if all(isinstance(label, str) for label in coordinates):
        respelt = match_names(coordinates, column_names)
        stray_label = next(label for label in respelt if label not in column_names)
        raise LsmjaxError(
            f"{unknown('coefficient', stray_label, column_names)} Label {name!r} with these; or "
            "drop its labels, if it is in this order."
        )
    return no_labels


def _positions_of_columns(arrays: Mapping[Any, Chains], column_names: Sequence[str]) -> list[int]:
    """Return the position of each of the design's columns among all the variables' entries.

    The entries are matched by name if all have one, and else are taken in order.
    """
    labels = []
    for name, array in arrays.items():
        labels += _entry_labels(name, array, column_names)
    if len(labels) != len(column_names):
        shapes = ", ".join(str(_shape_as_given(array)) for array in arrays.values())
        raise LsmjaxError(
            f"The draws, of shape {shapes}, hold {len(labels)} coefficients, but the design has "
            f"{len(column_names)} columns: {listing(column_names)}. Give one draw a row, and the "
            "formula that was fitted; sample with lsm.design(formula, data).matrix to be sure."
        )
    if all(label in column_names for label in labels):
        return Parameters(tuple(column_names)).order(labels, "The draws")
    for label, column_name in zip(labels, column_names, strict=True):
        if label in column_names and label != column_name:
            raise LsmjaxError(
                f"The draws have {label!r} where the design has {column_name!r}. List the "
                f"variables in the order {listing(column_names)}, or name every coefficient."
            )
    return list(range(len(column_names)))


def _shape_as_given(array: Chains) -> tuple[int, ...]:
    """Return a variable's shape without the axis of a single chain, which the user may not have."""
    if array.shape[0] == 1:
        return tuple(array.shape[1:])
    return tuple(array.shape)
