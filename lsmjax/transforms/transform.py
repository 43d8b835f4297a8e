"""A link or response transformation, as one forward function and one inverse.

Built-in transformations are composed of *steps*: invertible elementary functions, each a pair of a
name and a parameter, such as ("add", 5.0).
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike

from lsmjax.engine.arrays import Array
from lsmjax.engine.precision import float64
from lsmjax.transforms.steps import LOG, Composition, Step, is_affine


@dataclasses.dataclass(frozen=True)
class Transform:
    """A link or a response transformation. Calling it transforms data, as in a formula.

    Attributes:
        name: What a table's notes call the transformed scale.
        forward: The elementwise function from the response to the linear scale.
        inverse: The elementwise JAX function from the linear scale to the response.
        ratio: The transformation whose inverse turns a difference on this scale into a ratio, or
            into an odds ratio. It is None if differences have no such meaning.
        caveat: A note for every table that is back-transformed by it.
    """

    name: str
    forward: Callable[[Array], Array] = dataclasses.field(repr=False)
    inverse: Callable[[Array], Array] = dataclasses.field(repr=False)
    ratio: "Transform | None" = dataclasses.field(default=None, repr=False)
    caveat: str | None = dataclasses.field(default=None, repr=False)

    def __call__(self, values: ArrayLike) -> Array:
        """Transform values. A JAX array stays one, and anything else gives a NumPy array."""
        if isinstance(values, jax.Array):
            return self.forward(values)
        with float64():
            return np.asarray(self.forward(np.asarray(values, dtype=float)))

    def then(self, outer: "Transform") -> "Transform":
        """Return the transformation that applies this one and then `outer`.

        Its forward function is outer(self(y)), and its inverse undoes `outer` first.
        """
        name = f"{outer.name} of {self.name}"
        if isinstance(self.forward, Composition) and isinstance(outer.forward, Composition):
            return compose(name, *self.forward.steps, *outer.forward.steps)
        return Transform(
            name,
            forward=_ChainedFunctions(self.forward, outer.forward),
            inverse=_ChainedFunctions(outer.inverse, self.inverse),
        )


@dataclasses.dataclass(frozen=True)
class _ChainedFunctions:
    """Two functions applied in turn. Unlike a closure, this compares by value and pickles.

    Attributes:
        first: The function that takes the values.
        second: The function that takes its result.
    """

    first: Callable[[Array], Array]
    second: Callable[[Array], Array]

    def __call__(self, values: Array) -> Array:
        return self.second(self.first(values))


def compose(name: str, *steps: Step) -> Transform:
    """Return the transformation, called `name`, that applies the steps in order."""
    return Transform(
        name,
        forward=Composition(steps),
        inverse=Composition(steps, inverted=True),
        ratio=_ratio_transform(name, steps),
    )


def _ratio_transform(name: str, steps: tuple[Step, ...]) -> Transform | None:
    """Return the transformation that takes a ratio to a difference on the steps' scale, if any.

    There is one when a log or a logit is the only nonlinear step. For c log(y) + d it is c log,
    since the difference of two values is c log(y1 / y2). A logit gives ratios of odds in that way.
    """
    nonlinear_positions = [index for index, step in enumerate(steps) if not is_affine([step])]
    if len(nonlinear_positions) != 1:
        return None
    position = nonlinear_positions[0]
    nonlinear_name, _ = steps[position]
    is_shifted = any(step_name == "add" for step_name, _ in steps[:position])

    if nonlinear_name == "log":
        ratio_name = name
    elif nonlinear_name == "logit" and not is_shifted:
        ratio_name = "log odds ratio"
    else:
        return None

    caveat = None
    if is_shifted:
        caveat = f"Ratios are of the shifted response inside {name}; for its own, use regrid='log'"
    later_scalings = [step for step in steps[position:] if step[0] == "multiply"]
    ratio_steps = (LOG, *later_scalings)
    return Transform(
        ratio_name,
        forward=Composition(ratio_steps),
        inverse=Composition(ratio_steps, inverted=True),
        caveat=caveat,
    )
