"""A distribution, described without reference to NumPyro or PyMC.

It is either a *named family* with its parameters, such as `Distribution("gamma", (shape, scale))`,
or is built from other distributions, its *parts*. `named_families.py` lists the named families.
These are the other kinds, with X a variate of the only part.

| Kind | Parameters | Meaning |
|---|---|---|
| `affine` | shift, multiplier | shift + multiplier * X |
| `exp`, `sigmoid`, `softplus`, `absolute` | | That function of X |
| `truncated` | lower, upper | X, given that lower <= X <= upper |
| `zero-truncated` | P(X > 0) | A count X, given that it is positive |
| `censored` | lower and upper, or none if only the censored rows are known | X, clipped |
| `zero-inflated` | p | 0 with probability p, and otherwise X |
| `hurdle` | p | The same, for an X that is never 0 |
| `mixture` | weights, with the components last | One part for each component |
| `stacked mixture` | weights, with the components last | One part, with an axis of components |
| `unknown` | | One of which nothing is known, apart from any `mean` that is given |
"""

import dataclasses
from typing import Generic, TypeVar

import jax

Parameter = TypeVar("Parameter")
# Marks a field that JAX does not trace.
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Distribution(Generic[Parameter]):
    """A distribution, as a pytree whose leaves are its parameters and those of its parts.

    Attributes:
        kind: The name of its family, or of the way in which it is built from its parts.
        parameters: Arrays that broadcast against one another, or a library's symbols for them.
        parts: The distributions that it is built from.
        label: What messages call it, which is the library's name for it.
        is_discrete: Whether its values are whole numbers.
        event_ndim: The number of axes of one variate: 0 for a number, and 1 for a vector.
        mean: Its mean, if that is given and is not to be computed from the parameters.
        cause: For the kind `unknown`, a clause that says why its mean is not known.
    """

    kind: str = dataclasses.field(metadata=_STATIC)
    parameters: tuple[Parameter, ...] = ()
    parts: "tuple[Distribution[Parameter], ...]" = ()
    label: str = dataclasses.field(default="", metadata=_STATIC)
    is_discrete: bool = dataclasses.field(default=False, metadata=_STATIC)
    event_ndim: int = dataclasses.field(default=0, metadata=_STATIC)
    mean: Parameter | None = None
    cause: str = dataclasses.field(default="", metadata=_STATIC)

    @property
    def part(self) -> "Distribution[Parameter]":
        """The part of a distribution that has only one."""
        (only_part,) = self.parts
        return only_part


class UnknownMeanError(Exception):
    """A distribution has no mean, or none that is known. The argument is a clause that says why."""
