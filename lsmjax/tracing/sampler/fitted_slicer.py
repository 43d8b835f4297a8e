"""Slicing a fitted model: look-ups, new groups, and operations known only by their values."""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError
from lsmjax.population.quadrature import refines
from lsmjax.tracing.graph import Draw, Node, ancestors, evaluate, run
from lsmjax.tracing.sampler import rules
from lsmjax.tracing.sampler.effects import EFFECTS
from lsmjax.tracing.sampler.sites import Prior
from lsmjax.tracing.sampler.slicing import Given, MixedRowsError, Need, Slicer, Step, needs_of

_PARTS = ("slice", "dynamic_slice")


@dataclasses.dataclass(frozen=True, eq=False)
class Renewal:
    """Which effects belong to a new group.

    Attributes:
        groups: Each row's code, for each grouping variable that was named.
        pooled: The latents whose distribution is estimated. Without `groups`, they are all new.
        only_looks: Whether the effects keep their draws, and are only found.
    """

    groups: tuple[np.ndarray, ...] = ()
    pooled: frozenset[str] = frozenset()
    only_looks: bool = False

    def takes(self, latents: frozenset[str], index: np.ndarray) -> bool:
        """Whether entries at this index are new. A new group has new pooled subgroups too."""
        pooled = bool(latents & self.pooled)
        if not (self.groups and latents):
            return pooled
        return any(refines(index, c) and (pooled or refines(c, index)) for c in self.groups)


def _is_distinct(index: np.ndarray) -> bool:
    return bool(index.min() >= 0 and np.bincount(index).max() == 1)


class FittedSlicer(Slicer):
    """A `Slicer` that can consult the values that the graph had in the fit.

    Attributes:
        columns: The names of the data's columns.
        deviates: The number of standard normal numbers that a row needs.
        renewed: Each latent that belongs to the new groups, its axis, and each row's place on it.
        overrun: A row whose index lies outside its table, with that index and the table's length.
    """

    def __init__(
        self,
        draw: Draw,
        priors: Mapping[str, Prior[Node]],
        columns: Collection[str],
        renewal: Renewal,
    ) -> None:
        super().__init__()
        self.draw, self.priors, self.columns, self.renewal = draw, priors, columns, renewal
        self.deviates = 0
        self.renewed: list[tuple[str, int, np.ndarray]] = []
        self.overrun: tuple[int, int, int] | None = None

    def whole(self, need: Need) -> Step:
        if need.node.operation is not None:
            return super().whole(need)
        return Step(lambda given: given.draw[min(need.node.latents)])

    def by_row(self, need: Need) -> Step:
        node = need.node
        if node.operation is None:
            return self._latent(need) if node.latents else self.leaf(need)
        if node.kind in _PARTS and not node.latents and self._is_part_of_matrix(need):
            return self.leaf(need)
        try:
            special = {"gather": self._look_up, "dot_general": self._by_dummies}.get(node.kind)
            return (special and special(need)) or super().by_row(need)
        except MixedRowsError:
            if step := self._in_blocks(need):
                return step
            if node.latents:
                raise
            return self.leaf(need)

    def _is_part_of_matrix(self, need: Need) -> bool:
        """A matrix may hold labels, numbers and the response side by side."""
        whole = need.node.inputs[0]
        return whole.value is not None and math.prod(whole.shape) > whole.shape[need.axis or 0]

    def _look_up(self, need: Need) -> Step | None:
        """Where the index only picks rows, or picks a new group, follow the rows into the table."""
        node, operation, axis, rows = need.node, need.node.operation, need.axis, need.rows
        assert operation is not None and axis is not None and rows is not None
        source, (table, indices) = rules.source_of(node, axis), node.inputs
        if source is None or source.axes[0] is not None or indices.latents:
            return None
        numbers, batch = operation.params["dimension_numbers"], source.axes[1]
        fitted = Need(indices, batch, rows).fitted(evaluate([indices])[0])
        parts = fitted.reshape(len(fitted), -1, fitted.shape[-1]).astype(np.int64)
        lengths = np.array([table.shape[own] for own in numbers.start_index_map])
        checked = operation.params["mode"] != jax.lax.GatherScatterMode.CLIP
        for row, _, part in np.argwhere((parts < 0) | (parts >= lengths))[: int(checked)]:
            self.overrun = self.overrun or (int(row), int(parts[row, :, part].max()), lengths[part])
        for part in np.argsort(-lengths, kind="stable"):
            index, own = parts[:, 0, part].clip(0, lengths[part] - 1), numbers.start_index_map[part]
            single = (
                parts[:, :, part] == index[:, None]
            ).all() and own in numbers.collapsed_slice_dims
            if single and (
                self.renewal.takes(table.latents, index) or self._picks(node, index, own)
            ):
                return self._through(need, int(part), index)
        if not checked or table.dtype.kind != "f":
            return None
        # JAX would clamp an index that only a grid reaches; NaN is refused instead.
        filled = {"mode": jax.lax.GatherScatterMode.FILL_OR_DROP, "fill_value": math.nan}
        inputs = needs_of(node.inputs, source.axes, rows)
        return Step(lambda given, *operands: operation(*operands, **filled)[0], inputs)

    def _picks(self, node: Node, index: np.ndarray, axis: int) -> bool:
        """Whether an index picks rows, as `mu[observed]` does, rather than naming a level."""
        if not _is_distinct(index):
            return False
        table, indices = node.inputs
        data = (other for other in ancestors([table]) if other.value is not None)
        return any(
            table.shape[axis] in other.shape and other.name in self.columns for other in data
        ) or (not any(other.name in self.columns for other in ancestors([indices])))

    def _through(self, need: Need, part: int, index: np.ndarray) -> Step:
        """The same look-up, in a table that has an entry for each row."""
        node, operation = need.node, need.node.operation
        assert operation is not None and need.axis is not None
        (table, indices), numbers = node.inputs, operation.params["dimension_numbers"]
        batch = need.axis - sum(offset < need.axis for offset in numbers.offset_dims)
        inputs = [Need(table, numbers.start_index_map[part], self.positions(index))]
        pieces = _pieces(indices)
        others = [piece for place, piece in enumerate(pieces) if place != part]
        inputs += [Need(piece, batch, need.rows) for piece in others]
        if len(pieces) != indices.shape[-1]:
            raise MixedRowsError(node.kind)

        def apply(given: Given, table: Array, *others: Array) -> Array:
            shape = rules.replaced((*indices.shape[:-1], 1), batch, given.count)
            columns = [other.astype(np.int32) for other in others]
            columns.insert(part, jax.lax.broadcasted_iota(np.int32, shape, batch))
            return operation(table, jnp.concatenate(columns, axis=-1))[0]

        return Step(apply, inputs)

    def _by_dummies(self, need: Need) -> Step | None:
        """A product with a matrix of dummies is a look-up too."""
        node, operation, axis = need.node, need.node.operation, need.axis
        assert operation is not None and axis is not None
        source, (summed, batched) = (
            rules.source_of(node, axis),
            operation.params["dimension_numbers"],
        )
        assert source is not None
        side = int(source.axes[0] is None)
        dummies, table = node.inputs[side], node.inputs[1 - side]
        renews = self.renewal.groups or self.renewal.pooled
        if not renews or batched[0] or dummies.latents or len(dummies.shape) != 2 or not summed[0]:
            return None
        fitted = Need(dummies, source.axes[side], need.rows).fitted(evaluate([dummies])[0])
        index, own = fitted.argmax(axis=1), summed[1 - side][0]
        one_each = np.isin(fitted, (0, 1)).all() and (fitted.sum(axis=1) == 1).all()
        if not (one_each and self.renewal.takes(table.latents, index)):
            return None
        inputs = [Need(table, own, self.positions(index))]
        return Step(lambda given, entries: jnp.moveaxis(entries, own, axis), inputs)

    def _latent(self, need: Need) -> Step:
        node, axis, rows = need
        assert axis is not None and rows is not None
        name, index = min(node.latents), rows.values
        if self.renewal.takes(node.latents, index):
            self.renewed.append((name, axis, index))
            if not self.renewal.only_looks:
                return self._new(need, name)
        elif _is_distinct(index):
            raise LsmjaxError(
                f"The latent {name!r} has a value for each row, so it has none on a grid. With a "
                "latent for each row, record a deterministic before that latent is added."
            )
        codes = Node((node.shape[axis],), np.dtype(np.int32), value=np.arange(node.shape[axis]))
        inputs = [Need(node), Need(codes, 0, rows)]
        return Step(lambda given, table, at: jnp.take(table, at.astype(int), axis), inputs, True)

    def _new(self, need: Need, name: str) -> Step:
        """A draw from the latent's distribution, as a function of standard normal numbers."""
        node, axis, rows = need
        assert axis is not None and rows is not None
        prior = self.priors.get(name, Prior("not known", ()))
        family = prior.family
        joint = family == "multivariate normal" and axis == len(node.shape) - 1
        if joint or family not in EFFECTS:
            raise LsmjaxError(
                f"The latent {name!r} has no distribution for one new group: "
                + ("its groups are correlated" if joint else f"its prior is {family}")
                + f". lsmjax integrates over independent groups that are {', '.join(EFFECTS)}."
            )
        width, effect = EFFECTS[family]
        rest = (*node.shape[:axis], *node.shape[axis + 1 :], width)
        own = slice(self.deviates, self.deviates + math.prod(rest))
        self.deviates = own.stop

        def apply(given: Given, *values: Array) -> Array:
            assert given.deviates is not None
            z = jnp.moveaxis(given.deviates[:, own].reshape(given.count, *rest), 0, axis)
            return effect(*(z[..., i] for i in range(width)), *values)

        return Step(apply, [Need(parameter, axis, rows) for parameter in prior.parameters])

    def _in_blocks(self, need: Need) -> Step | None:
        """Run an operation at its traced size, if its rows prove to be independent."""
        node, operation, axis, rows = need.node, need.node.operation, need.axis, need.rows
        assert operation is not None and axis is not None and rows is not None
        length = node.shape[axis]
        axes = [n.shape.index(length) if length in n.shape else None for n in node.inputs]
        if all(own is None for own in axes):
            return None

        def on_rows(positions: np.ndarray, *operands: Array) -> Array:
            pairs = zip(operands, axes, strict=True)
            taken = (x if own is None else jnp.take(x, positions, own) for x, own in pairs)
            return operation(*taken)[node.index]

        *operands, fitted = evaluate([*node.inputs, node], self.draw)
        shuffled = np.random.default_rng(0).integers(0, length, length)
        wanted, found = fitted.take(shuffled, axis), run(on_rows, shuffled, *operands)
        if np.array_equal(wanted, fitted) or not np.allclose(
            found, wanted, 1e-9, 0, equal_nan=True
        ):
            return None
        return Step(_blockwise(on_rows, length, axis), needs_of(node.inputs, axes, rows))


def _blockwise(on_rows: Callable[..., Array], length: int, axis: int) -> Callable[..., Array]:
    def apply(given: Given, *operands: Array) -> Array:
        blocks = -(-given.count // length)
        positions = np.minimum(np.arange(blocks * length), given.count - 1).reshape(blocks, -1)
        results = jax.vmap(lambda block: jnp.moveaxis(on_rows(block, *operands), axis, 0))(
            positions
        )
        return jnp.moveaxis(results.reshape(-1, *results.shape[2:])[: given.count], 0, axis)

    return apply


def _pieces(indices: Node) -> tuple[Node, ...]:
    """The index into each axis of a table, if they were joined in the graph."""
    joined = indices.operation is not None and indices.kind == "concatenate"
    return indices.inputs if joined and indices.inputs[0].shape[-1] == 1 else (indices,)
