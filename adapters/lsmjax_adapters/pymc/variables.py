"""Finding the variables of a `pm.Model`, and what they depend on."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors
from pytensor.tensor import TensorConstant
from pytensor.tensor.random.type import RandomType

# A node of a PyTensor graph, whose classes differ between the generations that we support.
Variable: TypeAlias = Any


def short_name(model: Any, variable: Variable) -> str:
    """Return a variable's name without that of its model."""
    return variable.name.removeprefix(f"{model.name}::")


def data_variables(model: Any) -> dict[str, Variable]:
    """Return a model's `pm.Data` variables, by their short names."""
    return {
        short_name(model, variable): variable
        for variable in model.data_vars
        if isinstance(variable, SharedVariable)
    }


def observed_variables(model: Any) -> list[Variable]:
    """Return each observed variable once. PyMC 5 lists them again after sampling predictions."""
    return list(dict.fromkeys(model.observed_RVs))


def dimension_lengths(model: Any, data: Mapping[str, Any]) -> dict[Variable, int]:
    """Return the lengths that the model's dimensions would have, if its `pm.Data` had these values.

    Each key is the shared variable that holds the length of a dimension.
    """
    lengths = {}
    for name, variable in data_variables(model).items():
        dims = model.named_vars_to_dims.get(variable.name, ())
        for dim, length in zip(dims, np.shape(data[name]), strict=False):
            if isinstance(model.dim_lengths.get(dim), SharedVariable):
                lengths[model.dim_lengths[dim]] = length
    return lengths


def direct_parents(model: Any, variable: Variable, among: Iterable[Variable]) -> list[Variable]:
    """Return those of some variables that one depends on, other than through a random variable."""
    if variable.owner is None:
        return []
    reached = set(ancestors(variable.owner.inputs, blockers=list(model.basic_RVs)))
    return [candidate for candidate in among if candidate in reached]


def data_shapes(model: Any, variable: Variable) -> set[tuple[int, ...]]:
    """Return the shapes of the data that a variable reads, other than through a random variable."""
    random_variables = list(model.basic_RVs)
    shapes = set()
    for ancestor in ancestors([variable], blockers=random_variables):
        if isinstance(ancestor, TensorConstant):
            shapes.add(ancestor.data.shape)
        elif ancestor in model.data_vars and isinstance(ancestor, SharedVariable):
            shapes.add(ancestor.get_value(borrow=True).shape)
    return shapes


def random_ancestors(variable: Variable) -> list[Variable]:
    """Return the random variables that a variable depends on, itself included."""
    return [ancestor for ancestor in ancestors([variable]) if _is_random(ancestor)]


def _is_random(variable: Variable) -> bool:
    """Return whether a variable is drawn with a random generator, and is not such a generator."""
    if variable.owner is None or isinstance(variable.type, RandomType):
        return False
    return any(isinstance(operand.type, RandomType) for operand in variable.owner.inputs)
