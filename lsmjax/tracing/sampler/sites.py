"""What an adapter tells of its library's model."""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, listing, unknown

# An array while the model runs, and a node of its graph afterwards.
T = TypeVar("T")
Inputs: TypeAlias = Callable[[dict[str, Array]], Any]
# The one number in a draw that stands in for every latent that has no draws.
ABSENT = "\0absent"
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prior(Generic[T]):
    """A latent's distribution.

    Attributes:
        parameters: For a family of `EFFECTS`, its parameters, each broadcast to the latent's
            shape. For any other, whatever it depends on.
        bounded: Whether its support is limited, as that of a scale is.
        is_array: Whether it has several entries.
        linked: Whether it ties entries to their neighbours, as a random walk does.
    """

    family: str = dataclasses.field(metadata=_STATIC)
    parameters: tuple[T, ...]
    bounded: bool = dataclasses.field(default=False, metadata=_STATIC)
    is_array: bool = dataclasses.field(default=True, metadata=_STATIC)
    linked: bool = dataclasses.field(default=False, metadata=_STATIC)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Likelihood(Generic[T]):
    """The distribution of the response.

    Attributes:
        family: `normal`, `log-normal`, `binomial`, `Bernoulli`, `categorical`, `discrete` or
            `continuous`.
        location: Its location; for a log-normal, that of the log.
        scale: That of a normal or a log-normal.
    """

    name: str = dataclasses.field(metadata=_STATIC)
    family: str = dataclasses.field(metadata=_STATIC)
    observed: T | None = None
    location: T | None = None
    scale: T | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sites(Generic[T]):
    """One run of a model.

    Attributes:
        name: That of the quantity to predict.
        is_mean: Whether that is the mean of the likelihood, rather than a deterministic.
        absent: The latents that have no draws.
        stored: The deterministics that the draws hold.
        elsewhere: What any other likelihood or potential depends on.
    """

    name: str = dataclasses.field(metadata=_STATIC)
    is_mean: bool = dataclasses.field(metadata=_STATIC)
    absent: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    value: T
    likelihood: Likelihood[T] | None
    priors: dict[str, Prior[T]]
    stored: dict[str, T]
    elsewhere: tuple[T, ...]


class Sampler(Protocol):
    """A library's model, with the data of its fit."""

    @property
    def fitted(self) -> Mapping[str, Any]:
        """Its named inputs, as they were in the fit."""

    @property
    def unfitted(self) -> Collection[str]:
        """Those whose values in the fit are not known, and which take a column of their name."""

    @property
    def is_recorded(self) -> bool:
        """Whether the sampler itself vouches for the fitted values."""

    @property
    def advice(self) -> str:
        """How to give an input with `inputs=`."""

    def surroundings(self) -> Mapping[str, Any]:
        """Other variables that the model may read. They only lend their names to messages."""

    def named(self, given: Any) -> dict[str, Any]:
        """What `inputs` returned, by the name of each input."""

    def run(self, values: Mapping[str, Any], draw: Mapping[str, Array]) -> Sites[Array]:
        """Run the model on these inputs, at one draw."""


def prior_of(
    family: str,
    shape: tuple[int, ...],
    parameters: Sequence[Array] | None,
    parents: Sequence[Array],
    bounded: bool,
    linked: bool,
) -> Prior[Array]:
    """The prior of a latent of this shape. It has `parameters` if it is one of `EFFECTS`."""
    is_array = math.prod(shape) > 1
    if parameters and is_array:
        shapes = [shape, (*shape, shape[-1])] if family == "multivariate normal" else [shape] * 3
        pairs = zip(parameters, shapes, strict=False)
        parents = [jnp.broadcast_to(jnp.asarray(value) * 1.0, to) for value, to in pairs]
    return Prior(family, tuple(parents), bounded, is_array, linked)


def named_inputs(given: Any, names: Collection[str], what: str) -> dict[str, Any]:
    """What `inputs(rows)` returned, if it names only inputs that the model has."""
    if not isinstance(given, Mapping):
        raise LsmjaxError(f"inputs= must return a dict by {what}, not a {type(given).__name__}.")
    for name in given:
        if name not in names:
            raise unknown(what, name, names)
    return dict(given)


def lacking(names: Collection[str], draws: Collection[str]) -> LsmjaxError:
    """The error for latents that have no draws."""
    return LsmjaxError(
        f"The draws lack the latent {listing(names)}; they hold "
        f"{listing(name for name in draws if name != ABSENT)}. Pass this model's own draws of "
        "every latent, and the fitted value of any numpyro.param, repeated for each draw."
    )
