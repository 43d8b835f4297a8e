"""Turning a user's `f(params, rows)` into the pipeline's function of flat parameters."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.interpreters import partial_eval

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, listing
from lsmjax.engine.precision import float64
from lsmjax.model.model import FunctionPredictor, Model
from lsmjax.model.parameters import Parameters
from lsmjax.model.rows import Columns, Rows
from lsmjax.readers.containers import Chains, side_by_side
from lsmjax.tracing.function import checks
from lsmjax.tracing.function.columns import arrays_of, is_whole, predictor_of
from lsmjax.tracing.function.wording import Wording, explained, labels_note
from lsmjax.tracing.uses import Use, are_labels, uses_of_arguments
from lsmjax.transforms.transform import Transform
from lsmjax.uncertainty.draws import Draws
from lsmjax.uncertainty.wald import Wald

UserFunction = Callable[[Any, dict[str, Array]], Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """A user's function, called as the pipeline calls it.

    Attributes:
        integers: The type of each leaf of the parameters that is discrete, else None.
        labels: The value of each code, for the numeric columns that are factors.
        spare_parameters: Stand-ins for variables that are read but have no effect on the value.
        spare_columns: The same for columns.
    """

    function: UserFunction
    parameters: Parameters
    integers: tuple[Any, ...]
    labels: Mapping[str, np.ndarray]
    spare_parameters: Mapping[str, jax.ShapeDtypeStruct]
    spare_columns: Mapping[str, np.generic]

    def __call__(self, theta: Array, columns: Columns) -> Array:
        count = len(next(iter(columns.values())))
        rows: dict[str, Array] = {
            name: np.broadcast_to(v, count) for name, v in self.spare_columns.items()
        }
        for name, column in columns.items():
            labelled = name in self.labels
            rows[name] = (
                jnp.asarray(self.labels[name].tolist())[column] if labelled else jnp.asarray(column)
            )
        values = jnp.asarray(self.function(self._tree(jnp.asarray(theta)), rows))
        values = values.astype(jnp.result_type(values, theta))
        # A function that squeezes its result loses the axis of a lone row.
        if count == 1 and not values.ndim:
            values = values[None]
        return values[:, 0] if values.shape[1:] == (1,) else values

    def _tree(self, theta: Array) -> Any:
        pairs = zip(jax.tree.leaves(self.parameters.unflatten(theta)), self.integers, strict=True)
        leaves = [leaf if kind is None else leaf.astype(kind) for leaf, kind in pairs]
        tree = self.parameters.structure.unflatten(leaves)
        if not self.spare_parameters:
            return tree
        return {**jax.tree.map(_ones, dict(self.spare_parameters)), **tree}


def _ones(like: jax.ShapeDtypeStruct) -> Array:
    return jnp.ones(like.shape, _kind(like.dtype) or float)


def _kind(dtype: Any) -> Any:
    return {"i": int, "u": int, "b": bool}.get(np.dtype(dtype).kind)


def shapes_of(draws: Any) -> Any:
    """The shape and type of one draw of each variable. Nothing is read."""
    return jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape[2:], np.dtype(_kind(a.dtype) or float)), draws
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Bound:
    """A checked function with its rows, and its values on them."""

    prediction: Prediction
    rows: Rows
    uncertainty: Wald | Draws
    values: np.ndarray

    def model(self, link: Transform | None, notes: tuple[str, ...] = ()) -> Model:
        """The model. A second axis of the values becomes the factor `outcome`."""
        outcome, prediction = "outcome", self.prediction
        while outcome in self.rows.predictors:
            outcome += "_"
        return Model(
            self.rows,
            FunctionPredictor(prediction),
            prediction.parameters,
            self.uncertainty,
            link,
            outcomes={outcome: tuple(range(self.values.shape[1]))} if self.values.ndim == 2 else {},
            notes=(*labels_note(prediction.labels), *notes),
        )


@dataclasses.dataclass(frozen=True)
class Usage:
    """The inputs that a function's value depends on.

    Attributes:
        parameters: For each leaf of the parameters, whether it is needed.
        columns: The uses of each column that is needed, in the order of the data.
    """

    parameters: list[bool]
    columns: dict[str, Use]

    def used_as(self, uses: Use) -> list[str]:
        """Return the names of the columns that have any of some uses."""
        return [name for name, column_uses in self.columns.items() if column_uses & uses]


def usage(function: UserFunction, parameters: Any, columns: Mapping[str, Any]) -> Usage:
    """Trace `function(parameters, columns)`. Only the arguments' shapes and types matter."""

    def listed(parameters: Any, values: list[Any]) -> Any:
        return function(parameters, dict(zip(columns, values, strict=True)))

    whole = jax.make_jaxpr(listed)(parameters, list(columns.values())).jaxpr
    pruned, needed = partial_eval.dce_jaxpr(whole, [True] * len(whole.outvars))
    count = len(jax.tree.leaves(parameters))
    names = [name for name, is_needed in zip(columns, needed[count:], strict=True) if is_needed]
    uses = uses_of_arguments(pruned, dict.fromkeys(range(len(pruned.outvars)), Use.NUMBER))
    return Usage(needed[:count], dict(zip(names, uses[sum(needed[:count]) :], strict=True)))


def bind_draws(function: UserFunction, frame: pd.DataFrame, draws: Any, words: Wording) -> Bound:
    """Bind a pytree of (chain, draw, ...) arrays, dropping a dict's entries that have no effect."""
    shapes, arrays = shapes_of(draws), arrays_of(frame)
    found = _trace(function, shapes, arrays, words)
    spare = {}
    if type(draws) is dict:
        needed = jax.tree.unflatten(jax.tree.structure(shapes), found.parameters)
        spare = {name: shapes[name] for name in shapes if not any(jax.tree.leaves(needed[name]))}
        draws = {name: draws[name] for name in draws if name not in spare}
    uncertainty = side_by_side(named_leaves(draws))
    theta = next(uncertainty.blocks(1))[0]
    prediction = Prediction(
        function,
        Parameters.like(shapes_of(draws)),
        tuple(_kind(leaf.dtype) for leaf in jax.tree.leaves(draws)),
        {},
        spare,
        {},
    )
    return _bind(prediction, frame, arrays, found, uncertainty, theta, words)


def bind_estimate(
    function: UserFunction, frame: pd.DataFrame, parameters: Parameters, wald: Wald, words: Wording
) -> Bound:
    """Bind an estimate and its covariance."""
    arrays = arrays_of(frame)
    found = _trace(function, parameters.unflatten(wald.coef), arrays, words)
    prediction = Prediction(function, parameters, (None,) * len(parameters.shapes), {}, {}, {})
    return _bind(prediction, frame, arrays, found, wald, wald.coef, words)


def named_leaves(tree: Any) -> dict[str, Chains]:
    """A pytree's leaves by path, in the order of the flat parameters."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _trace(function: UserFunction, shapes: Any, arrays: Columns, words: Wording) -> Usage:
    with float64(), explained(words, arrays):
        found = usage(function, shapes, arrays)
    if not found.columns:
        raise LsmjaxError(
            f"{words.subject} depends on no column of the data ({listing(arrays)}), so there is "
            f"nothing to vary: its predictors are baked in. {words.unbake}"
        )
    if not any(found.parameters):
        raise LsmjaxError(
            f"{words.subject} depends on none of the parameters, so it has no uncertainty. Take "
            "them from the draws or the estimate, not from a fixed copy."
        )
    return found


def _bind(
    prediction: Prediction,
    frame: pd.DataFrame,
    arrays: Mapping[str, np.ndarray],
    found: Usage,
    uncertainty: Wald | Draws,
    theta: np.ndarray,
    words: Wording,
) -> Bound:
    whole = [name for name in found.columns if is_whole(frame[name])]
    spare = {name: column[0] for name, column in arrays.items() if name not in found.columns}

    def taking(labelled: set[str]) -> tuple[Prediction, Rows]:
        predictors = {name: predictor_of(frame[name], name in labelled) for name in found.columns}
        labels = {
            name: np.array(predictors[name].levels, dtype=arrays[name].dtype)
            for name in whole
            if name in labelled
        }
        changed = dataclasses.replace(prediction, labels=labels, spare_columns=spare)
        return changed, Rows(predictors, len(frame))

    indices = {name: arrays[name] for name in found.used_as(Use.INDEX) if name in whole}
    checks.codes(found.used_as(Use.INVERTED), indices, words)
    labelled = {name for name in whole if are_labels(found.columns[name])}
    doubtful = labelled.intersection(found.used_as(Use.BITS))
    doubtful -= set(found.used_as(Use.INDEX | Use.CODE))
    labelled -= doubtful
    with float64():
        # JAX computes `2 ** dose` with the bits of an integer, but smoothly for a float.
        labelled |= {
            name
            for name in doubtful
            if not checks.has_slope(*taking(labelled | doubtful - {name}), theta, name)
        }
        bound, rows = taking(labelled)
        checks.shape(bound, theta, rows, [name for name in whole if name not in labelled], words)
        checks.levels(bound, theta, rows, found.used_as(Use.INDEX | Use.CODE | Use.BINNED), words)
        values = checks.independent_rows(bound, theta, rows, words)
    return Bound(bound, rows, uncertainty, values)
