"""A traced model as the pipeline's function of flat parameters and columns."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, listing
from lsmjax.formulas.explain.explanation import Explanation, Input, explain
from lsmjax.model.parameters import Parameters
from lsmjax.model.rows import Columns
from lsmjax.tracing.graph import Node, ancestors, evaluate, typed
from lsmjax.tracing.sampler.fitted_slicer import FittedSlicer, Renewal
from lsmjax.tracing.sampler.run import Run
from lsmjax.tracing.sampler.sites import ABSENT, lacking
from lsmjax.tracing.sampler.slicing import Given, MixedRowsError, Need, Program, execute
from lsmjax.tracing.uses import Use, are_labels, follow_uses
from lsmjax.transforms.transform import Transform


@dataclasses.dataclass(frozen=True, eq=False)
class Sliced:
    """The part of a model's graph that makes one row of its value, as a program.

    Attributes:
        axis: That of the rows, in its value.
        draw: One value of each latent.
        columns: The names of the data's columns.
        renewal: The effects that belong to new groups.
    """

    run: Run
    axis: int
    draw: Mapping[str, np.ndarray]
    columns: Sequence[str]
    renewal: Renewal

    def __post_init__(self) -> None:
        if ABSENT in self.run.sites.value.latents or ABSENT in self.latents:
            raise lacking(self.run.sites.absent, self.run.shapes)

    @property
    def slicer(self) -> FittedSlicer:
        """What made the program, and knows its leaves."""
        return self._walk[0]

    @property
    def program(self) -> Program:
        """Its steps, in order."""
        return self._walk[2]

    @property
    def output(self) -> Need:
        """The value's rows."""
        return self._walk[1]

    @functools.cached_property
    def _walk(self) -> tuple[FittedSlicer, Need, Program]:
        sites = self.run.sites
        slicer = FittedSlicer(self.draw, sites.priors, self.columns, self.renewal)
        output = Need(
            sites.value, self.axis, slicer.positions(np.arange(sites.value.shape[self.axis]))
        )
        try:
            with jax.core.eval_context():
                return slicer, output, slicer.program([output])
        except MixedRowsError as error:
            raise LsmjaxError(
                f"{self.subject} lets rows influence one another, or rearranges them, in the "
                f"operation {error}, so it has no value on a grid. Recursions and cumulative sums "
                "do this. Record a deterministic that depends on each row alone, and name that."
            ) from error

    @functools.cached_property
    def latents(self) -> list[str]:
        """Those that the program reads."""
        return sorted({name for need in self.program for name in _read_by(need)})

    def renewed(self, renewal: Renewal) -> "Sliced":
        """The same model, for new groups."""
        return dataclasses.replace(self, renewal=renewal)

    @property
    def subject(self) -> str:
        """What messages call the value."""
        sites = self.run.sites
        return f"The {'mean of' if sites.is_mean else 'quantity'} {sites.name!r}"

    @functools.cached_property
    def uses(self) -> dict[Need, Use]:
        """What the program does with each need."""
        operands = {need: step.inputs for need, step in self.program.items()}
        indices = {step.inputs[1]: Use.INDEX for step in self.program.values() if step.looks_up}
        return follow_uses(operands, lambda need: need.node, indices | {self.output: Use.NUMBER})

    def inputs(self) -> list[Input]:
        """The data that the program needs row by row, as they were in the fit."""
        leaves, inputs = self.slicer.leaves, []
        for leaf, value in zip(leaves, evaluate([leaf.node for leaf in leaves]), strict=True):
            values, uses = leaf.fitted(value), self.uses[leaf]
            is_label = are_labels(uses) or values.dtype.kind == "b"
            is_label = is_label and (values.dtype.kind != "f" or not (values % 1).any())
            inputs.append(Input(_label(leaf.node, is_label), values, leaf.node.name, is_label))
        return inputs


def _read_by(need: Need) -> frozenset[str]:
    return need.node.latents if need.node.operation is None and need.axis is None else frozenset()


def names_behind(node: Node) -> list[str]:
    """The named arrays that a node is made from."""
    return list(dict.fromkeys(other.name for other in ancestors([node]) if other.name))


def _label(node: Node, is_label: bool) -> str:
    if node.name is not None:
        return node.name
    names, operation = names_behind(node), node.operation
    if len(names) == 1 and operation is not None and node.kind == "slice" and len(node.shape) == 2:
        start = operation.params["start_indices"][1]
        return f"{names[0]}[:, {start}{'' if node.shape[1] == 1 else f':{start + node.shape[1]}'}]"
    kind = "index" if is_label and node.dtype.kind != "b" else "array"
    return f"{kind} made from {listing(names)}" if names else f"unnamed {kind}"


@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """A sliced model, fed by the recipes of its data.

    Attributes:
        link: What puts a likelihood's mean on the scale of the predictions.
    """

    sliced: Sliced
    explanation: Explanation
    parameters: Parameters
    link: Transform | None

    @classmethod
    def of(
        cls, sliced: Sliced, frame: pd.DataFrame, observed: Input | None, link: Transform | None
    ) -> "Prediction":
        """Explain a model's data by the fitted rows."""
        explanation = explain(sliced.inputs(), frame, observed, sliced.run.sampler.advice)
        parameters = Parameters.like({name: sliced.run.shapes[name] for name in sliced.latents})
        made = cls(sliced, explanation, parameters, link if sliced.run.sites.is_mean else None)
        vars(made)["_places"] = range(len(explanation.recipes))
        return made

    @functools.cached_property
    def _places(self) -> Sequence[int]:
        """The recipes of each leaf, once unpickled: another JAX may trace them in another order."""
        explained, places = self.explanation.arrays(self.fitted_columns), []
        for own, given in enumerate(self.sliced.inputs()):
            values = given.values.reshape(len(given.values), -1)
            same = [
                place
                for place, array in enumerate(explained)
                if array.shape == values.shape
                and np.allclose(array, values, 0, 1e-5 * np.abs(array).max())
            ]
            if not same:
                raise LsmjaxError(
                    f"The model's {given.label} is not what it was when it was pickled. Make the "
                    "model again from its draws and its data."
                )
            places.append(own if own in same else same[0])
        return places

    @property
    def fitted_columns(self) -> dict[str, np.ndarray]:
        """The fitted rows. A function learns their number from its columns, so there is one."""
        rows = self.explanation.rows
        return rows.columns or {"": np.zeros(rows.count)}

    def __call__(self, theta: Array, columns: Columns, deviates: Array | None = None) -> Array:
        """The value in each row. By default, new groups have the median of each effect."""
        sliced, count = self.sliced, len(next(iter(columns.values())))
        draw = {
            name: value
            if (dtype := sliced.run.shapes[name].dtype).kind == "f"
            else typed(value, dtype)
            for name, value in self.parameters.unflatten(jnp.asarray(theta)).items()
        }
        arrays = {}
        made, are_smooth = self.explanation.arrays(columns), self.explanation.are_smooth
        for leaf, place in zip(sliced.slicer.leaves, self._places, strict=True):
            shape, axis = leaf.node.shape, leaf.axis or 0
            array = jnp.asarray(made[place]).reshape(count, *shape[:axis], *shape[axis + 1 :])
            is_float = are_smooth[place] or leaf.node.dtype.kind == "f"
            arrays[leaf] = typed(
                jnp.moveaxis(array, 0, axis), float if is_float else leaf.node.dtype
            )
        if deviates is None:
            deviates = np.full((count, sliced.slicer.deviates), 1e-8)
        value = execute(sliced.program, Given(count, draw, arrays, deviates))[sliced.output]
        value = typed(jnp.moveaxis(value, sliced.axis, 0), jnp.result_type(theta))
        value = value[:, 0] if value.shape[1:] == (1,) else value
        return value if self.link is None else self.link.forward(value)
