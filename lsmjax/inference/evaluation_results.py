"""What `evaluate` returns."""

import functools
from typing import Any, NamedTuple, TypeVar

import jax

from lsmjax.inference.settings import Settings


class Evaluation(NamedTuple):
    """A table's columns, of shape (*batch, rows). Those that `infer` leaves out are None."""

    estimate: jax.Array
    se: jax.Array
    df: jax.Array
    lower: jax.Array | None = None
    upper: jax.Array | None = None
    statistic: jax.Array | None = None
    p_value: jax.Array | None = None


class PosteriorEvaluation(NamedTuple):
    """A posterior table's columns, of shape (*batch, rows). Those not asked for are None."""

    estimate: jax.Array
    se: jax.Array
    lower: jax.Array | None = None
    upper: jax.Array | None = None
    prob_greater: jax.Array | None = None
    prob_within: jax.Array | None = None


E = TypeVar("E", bound=Evaluation | PosteriorEvaluation)


@functools.cache
def _variant(kind: Any, by: tuple[str, ...], scale: str) -> Any:
    """A subclass that knows its rows. JAX keeps a named tuple's class through `jit` and `vmap`."""
    members = {"__slots__": (), "_shown": {"by": by, "type": scale}}
    return type(kind.__name__, (kind,), members)


def marked(evaluation: E, by: tuple[str, ...], scale: str) -> E:
    """The evaluation, with the `by` and `type` that set the order and the labels of its rows."""
    kind: Any = type(evaluation)
    return _variant(kind, by, scale)(*evaluation)


def settings_of(evaluation: object) -> Settings:
    """The `by` and `type` with which an evaluation was made."""
    return Settings.read(getattr(evaluation, "_shown", {"type": "link"}))
