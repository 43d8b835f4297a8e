"""Posterior draws of a formula's coefficients, from any sampler."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.errors import LsmjaxError, listing, suggests_keywords, unknown
from lsmjax.formulas.build import design
from lsmjax.formulas.design import FormulaLike
from lsmjax.model.model import Model
from lsmjax.model.parameters import Parameters
from lsmjax.model.rows import TableLike
from lsmjax.readers.coefficients import match_names
from lsmjax.readers.containers import (
    Chains,
    is_labelled,
    one_chain,
    posterior_of,
    scale_draws,
    side_by_side,
    variables_of,
)
from lsmjax.readers.sampler_notes import convergence_notes
from lsmjax.transforms.named import Transformation
from lsmjax.uncertainty.sigma import Sigma

# An xarray or ArviZ object, or a sampler that has been run.
_Sampled: TypeAlias = Any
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
    """A model from posterior draws of a formula's coefficients.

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
    made = design(formula, data)
    names = made.terms.names
    variables = _variables(draws)
    chosen = _chosen(variables, coef, sigma, names)
    if isinstance(draws, pd.DataFrame | pd.Series) or is_labelled(draws):
        arrays = {name: variables[name] for name in chosen}
    else:
        arrays = _with_chains({name: variables[name] for name in chosen}, len(names))
    uncertainty = side_by_side(arrays, _order(arrays, names))
    if isinstance(sigma, str):
        if sigma not in variables:
            raise unknown("variable for sigma", sigma, variables)
        sigma = variables[sigma]
    if sigma is not None and not isinstance(sigma, Sigma) and np.ndim(sigma):
        sigma = Sigma(scale_draws(sigma, uncertainty.count))
    notes = convergence_notes(draws, arrays)
    return made.model(uncertainty, link=link, sigma=sigma, offset=offset, notes=notes)


def _variables(draws: _Sampled) -> dict[Any, Chains]:
    """Each variable with (chain, draw) axes. Bare arrays start as one chain."""
    if is_labelled(draws):
        return variables_of(posterior_of(draws))
    if isinstance(draws, pd.Series):
        draws = draws.to_frame()
    if isinstance(draws, pd.DataFrame):
        return _columns(draws)
    if hasattr(draws, "get_samples"):
        draws = draws.get_samples(group_by_chain=True)
    if isinstance(draws, Mapping):
        return {name: one_chain(a, f"The draws of {name!r}") for name, a in draws.items()}
    if hasattr(draws, "get_column"):
        return _columns(pd.DataFrame(draws.to_dict(as_series=False)))
    return {0: one_chain(draws, "The draws")}


def _columns(table: pd.DataFrame) -> dict[Any, Chains]:
    if not table.columns.is_unique:
        raise LsmjaxError("The draws have two columns of one name. Name each coefficient once.")
    key = next((name for name in _CHAIN_COLUMNS if name in table.columns), None)
    chain = np.zeros(len(table)) if key is None else table[key].to_numpy()
    if key is None and "chain" in table.index.names:
        chain = table.index.get_level_values("chain").to_numpy()
    codes = pd.factorize(chain, use_na_sentinel=False)[0]
    sizes = np.bincount(codes)
    # Chains of unequal length are pooled.
    chains = len(sizes) if len(set(sizes)) == 1 else 1
    rows = np.argsort(codes, kind="stable")
    return {
        name: column.to_numpy(dtype=float, na_value=np.nan)[rows].reshape(chains, -1)
        for name, column in table.select_dtypes("number").items()
        if name != key
    }


def _chosen(
    variables: Mapping[Any, Chains],
    coef: str | Sequence[str] | None,
    sigma: object,
    names: Sequence[str],
) -> list[Any]:
    if coef is not None:
        wanted = [coef] if isinstance(coef, str) or not np.iterable(coef) else list(coef)
        chosen = []
        for name in wanted:
            # A table spreads a vector over the columns beta[0], beta[1] and so on.
            spread = [v for v in variables if str(v).startswith(f"{name}[")]
            if name not in list(variables) and not spread:
                raise unknown("variable", name, variables)
            chosen += [name] if name in list(variables) else sorted(spread, key=_by_subscript)
        if not chosen or len(set(chosen)) != len(chosen):
            raise LsmjaxError(f"coef= must name each variable once. Choices: {listing(variables)}.")
        return chosen
    rest = [name for name in variables if not (isinstance(sigma, str) and name == sigma)]
    spelt = dict(zip(rest, match_names(rest, names), strict=True))
    if set(names) <= set(spelt.values()):
        chosen = [name for name in rest if spelt[name] in names]
        _check_no_term_left(set(rest) - set(chosen), names)
        return chosen
    if len(rest) == 1 or (rest and rest == list(range(len(rest)))):
        return rest
    absent = [name for name in names if name not in spelt.values()]
    raise LsmjaxError(
        f"The draws hold {listing(variables)}, but none is named {listing(absent)}. Name them "
        "after the design's columns, or list in coef= those that hold the coefficients, in the "
        f"order {listing(names)}."
    )


def _by_subscript(name: str) -> int:
    inside = name[name.index("[") + 1 : -1]
    return int(inside) if inside.isdigit() else 0


def _check_no_term_left(others: set[Hashable], names: Sequence[str]) -> None:
    """A sampler's other variables may be left over, but not a coefficient of a larger formula."""
    if terms := sorted(name for name in map(str, others) if "[T." in name or ":" in name):
        raise LsmjaxError(
            f"The draws have coefficients that the formula lacks: {listing(terms)}. Give the "
            f"formula that was fitted; this one has the columns {listing(names)}."
        )


def _with_chains(arrays: dict[Any, Chains], width: int) -> dict[Any, Chains]:
    """Bare arrays have two leading axes if that, and not one, leaves `width` coefficients."""

    def left(leading: int) -> int:
        return sum(math.prod(array.shape[leading + 1 :]) for array in arrays.values())

    alike = len({array.shape[1:3] for array in arrays.values()}) == 1
    deep = all(array.ndim > 2 for array in arrays.values())
    if left(1) != width and deep and alike and (left(2) == width or left(2) > len(arrays)):
        return {name: array[0] for name, array in arrays.items()}
    return arrays


def _labels(name: Hashable, array: Chains, names: Sequence[str]) -> list[Hashable]:
    """The name of each of a variable's entries, as the design spells it; None if it has none."""
    count = math.prod(array.shape[2:])
    if array.ndim == 2:
        return match_names([name], names)
    dimension = getattr(array, "dims", (None,))[-1]
    if array.ndim > 3 or dimension is None or dimension not in array.coords:
        return [None] * count
    labels = array[dimension].to_numpy().tolist()
    for spelling in ("{1}", "{0}[T.{1}]", "{0}[{1}]"):
        spelt = match_names([spelling.format(name, label) for label in labels], names)
        if set(spelt) <= set(names):
            return spelt
    if all(isinstance(label, str) for label in labels):
        stranger = next(x for x in match_names(labels, names) if x not in names)
        raise LsmjaxError(
            f"{unknown('coefficient', stranger, names)} Label {name!r} with these; or drop its "
            "labels, if it is in this order."
        )
    return [None] * count


def _order(arrays: Mapping[Any, Chains], names: Sequence[str]) -> list[int]:
    """The position, among the variables' entries, of each column of the design."""
    labels = [label for name, array in arrays.items() for label in _labels(name, array, names)]
    if len(labels) != len(names):
        shapes = ", ".join(str(tuple(a.shape[a.shape[0] == 1 :])) for a in arrays.values())
        raise LsmjaxError(
            f"The draws, of shape {shapes}, hold {len(labels)} coefficients, but the design has "
            f"{len(names)} columns: {listing(names)}. Give one draw a row, and the formula that "
            "was fitted; sample with lsm.design(formula, data).matrix to be sure."
        )
    if all(label in names for label in labels):
        return Parameters(tuple(names)).order(labels, "The draws")
    for label, name in zip(labels, names, strict=True):
        if label in names and label != name:
            raise LsmjaxError(
                f"The draws have {label!r} where the design has {name!r}. List the variables in "
                f"the order {listing(names)}, or name every coefficient."
            )
    return list(range(len(names)))
