"""How a user's parameters line up with the one flat vector that lsmjax computes with.

A user may give parameters as an array, as a labelled Series or DataFrame, as a dict, or as a JAX
pytree such as `{"slope": ..., "levels": ...}`. Each is checked and put in the model's order here.
"""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Mapping

import jax
import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array, Tree, namespace
from lsmjax.engine.errors import LsmjaxError, listing, unknown
from lsmjax.model.basis import WorkingBasis


@dataclasses.dataclass(frozen=True)
class Parameters:
    """The names of a model's flat parameters and, for a function model, the pytree that they fill.

    Attributes:
        names: One name for each entry of the flat vector.
        structure: JAX's description of the pytree, or None if the parameters are a plain vector.
        shapes: The shape of each leaf of that pytree. The flat vector holds the leaves end to end.
        basis: If the design is ill-conditioned, the flat vector holds working parameters, and this
            is the change to them from the coefficients that `names` names.
    """

    names: tuple[str, ...]
    structure: Tree = None
    shapes: tuple[tuple[int, ...], ...] = ()
    basis: WorkingBasis | None = dataclasses.field(default=None, kw_only=True)

    @classmethod
    def like(cls, tree: Tree, leading: int = 0) -> "Parameters":
        """Describe the parameters in a pytree of arrays, naming each entry like `levels[0]`.

        Args:
            tree: An example of the parameters.
            leading: How many first axes of each array to leave out, such as those of chains and
                draws.
        """
        leaves, structure = jax.tree.flatten_with_path(tree)
        names = []
        shapes = []
        for path, leaf in leaves:
            leaf_name = jax.tree_util.keystr(path, simple=True, separator=".") or "theta"
            shape = tuple(np.shape(leaf)[leading:])
            shapes.append(shape)
            if shape:
                names += [f"{leaf_name}{list(index)}" for index in np.ndindex(shape)]
            else:
                names.append(leaf_name)
        return cls(tuple(names), structure, tuple(shapes))

    @property
    def full_basis(self) -> WorkingBasis:
        """The `basis` for all the parameters. If there is none, it is the identity."""
        basis = self.basis or WorkingBasis(np.eye(0), np.eye(0))
        return basis.padded(len(self.names))

    def extended(self, *names: str) -> "Parameters":
        """Return these parameters as a plain vector, with further ones at its end."""
        return Parameters((*self.names, *names), basis=self.basis)

    def unflatten(self, theta: Array) -> Tree:
        """Rebuild the pytree from one flat vector. Any entries after the pytree's are ignored."""
        leaves = []
        start = 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(theta[start:stop].reshape(shape))
            start = stop
        return self.structure.unflatten(leaves)

    def flatten(self, given: Tree, what: str = "The coefficients") -> Array:
        """Turn a user's parameters into an array of shape (..., parameters), in any `basis`.

        Args:
            given: The parameters, with any leading axes, such as one of draws. Labelled values are
                matched by name, and bare arrays are taken in order.
            what: What an error calls them, as the subject of a sentence.
        """
        if self.structure is not None and self._is_pytree(given):
            return self._flatten_pytree(given, what)
        flat = _as_float_array(self._in_model_order(given, what), what)
        if flat.shape[-1:] != (len(self.names),):
            raise LsmjaxError(
                f"{what} have shape {flat.shape}, but the last axis must hold the model's "
                f"{len(self.names)} parameters, of shape ({len(self.names)},): "
                f"{listing(self.names)}."
            )
        if self.basis is not None:
            return self.basis.working_parameters(flat)
        return flat

    def square(self, given: object, what: str = "The covariance") -> Array:
        """Turn a user's covariance into an array of shape (..., parameters, parameters).

        Args:
            given: The covariance, with any leading axes. A DataFrame is matched by name.
            what: What an error calls it, as the subject of a sentence.
        """
        covariance = given
        if isinstance(given, pd.DataFrame):
            row_order = self.order(given.index, what)
            column_order = self.order(given.columns, what)
            covariance = _as_float64(given, what)[np.ix_(row_order, column_order)]
        matrix = _as_float_array(covariance, what)
        expected_shape = (len(self.names),) * 2
        if matrix.shape[-2:] != expected_shape:
            raise LsmjaxError(
                f"{what} has shape {matrix.shape}, but its last two axes must be {expected_shape}, "
                f"for the parameters {listing(self.names)}."
            )
        if self.basis is not None:
            return self.basis.working_covariance(matrix)
        return matrix

    def order(self, labels: Iterable[Hashable], what: str) -> list[int]:
        """Return the position of each of the model's parameters among a user's labels.

        Args:
            labels: They must name each parameter once. pandas' default labels 0, 1, 2, ... name
                nothing, and are taken to be in order.
            what: What an error calls the labelled values, as the subject of a sentence.
        """
        labels = list(labels)
        if labels == list(range(len(labels))):
            return labels
        model_names = set(self.names)
        for label in labels:
            if label not in model_names:
                raise unknown("coefficient", label, self.names)
        positions = {label: position for position, label in enumerate(labels)}
        if len(positions) != len(labels) or len(labels) != len(self.names):
            missing = [name for name in self.names if name not in positions]
            raise LsmjaxError(f"{what} must name each parameter once. Missing: {listing(missing)}.")
        return [positions[name] for name in self.names]

    def _in_model_order(self, values: object, what: str) -> object:
        """Put labelled values along a last axis, in the model's order. Others stay as they are."""
        if isinstance(values, pd.Series):
            return _as_float64(values, what)[self.order(values.index, what)]
        if isinstance(values, pd.DataFrame):
            return _as_float64(values, what)[:, self.order(values.columns, what)]
        if isinstance(values, Mapping):
            entries = list(values.values())
            arrays = [_as_float_array(entries[i], what) for i in self.order(list(values), what)]
            xp = namespace(*arrays)
            return xp.stack(xp.broadcast_arrays(*arrays), axis=-1)
        return values

    def _is_pytree(self, values: Tree) -> bool:
        """Tell whether a user's parameters are the model's pytree, rather than its flat vector.

        A bare array stands for the flat vector, unless the model's pytree is itself a bare array.
        """
        is_bare_array = jax.tree_util.treedef_is_leaf(jax.tree.structure(values))
        expects_bare_array = jax.tree_util.treedef_is_leaf(self.structure)
        is_labelled = isinstance(values, pd.Series | pd.DataFrame)
        return is_bare_array == expects_bare_array and not is_labelled

    def _flatten_pytree(self, tree: Tree, what: str) -> Array:
        """Lay a pytree's leaves end to end along a last axis, keeping their common leading axes."""
        expected_shapes = self.structure.unflatten(self.shapes)
        if isinstance(expected_shapes, dict) and isinstance(tree, Mapping):
            # A sampler's output also holds sites that are not parameters.
            tree = {key: tree[key] for key in expected_shapes if key in tree}
        try:
            leaves = [_as_float_array(leaf, what) for leaf in self.structure.flatten_up_to(tree)]
        except (TypeError, ValueError) as error:
            raise LsmjaxError(
                f"{what} must be a pytree with the shapes {expected_shapes}."
            ) from error
        flat_leaves: list[Array] = []
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            leading_shape = leaf.shape[: max(0, leaf.ndim - len(shape))]
            matches_first_leaf = not flat_leaves or flat_leaves[0].shape[:-1] == leading_shape
            if leaf.shape != leading_shape + shape or not matches_first_leaf:
                raise LsmjaxError(
                    f"{what} have shapes {[leaf.shape for leaf in leaves]}. Each must be the "
                    f"same leading axes followed by {expected_shapes}."
                )
            flat_leaves.append(leaf.reshape(*leading_shape, math.prod(shape)))
        return namespace(*flat_leaves).concatenate(flat_leaves, axis=-1)


def _as_float64(labelled: pd.Series | pd.DataFrame, what: str) -> np.ndarray:
    try:
        return np.asarray(labelled, dtype=float)
    except (TypeError, ValueError) as error:
        raise LsmjaxError(f"{what} must be numbers, and some of these values are not.") from error


def _as_float_array(values: object, what: str) -> Array:
    """Convert numbers to floats, leaving JAX's arrays and tracers in JAX and in their precision."""
    if isinstance(values, jax.Array):
        if values.dtype.kind in "iub":
            return values * 1.0
        return values
    xp = namespace(*jax.tree.leaves(values)) if isinstance(values, list | tuple) else np
    try:
        array = xp.asarray(values)
        if array.dtype.kind == "f":
            return array
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise LsmjaxError(f"{what} must be numbers, not a {type(values).__name__}.") from error
