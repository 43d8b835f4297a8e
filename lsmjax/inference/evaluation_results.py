"""What `evaluate` returns: named tuples of JAX arrays, which `jit` and `vmap` can pass around."""

import functools
from typing import Any, NamedTuple, TypeVar

import jax

from lsmjax.inference.settings import Settings


class Evaluation(NamedTuple):
    """A table's columns for a batch of fits, each of shape (*batch, rows).

    The columns that `infer` leaves out are None.

    Attributes:
        estimate: The estimates, on the scale shown.
        se: Their standard errors.
        df: Their degrees of freedom.
        lower: The intervals' lower limits.
        upper: Their upper limits.
        statistic: The tests' t or z statistics.
        p_value: Their p-values, with any adjustment for multiplicity.
    """

    estimate: jax.Array
    se: jax.Array
    df: jax.Array
    lower: jax.Array | None = None
    upper: jax.Array | None = None
    statistic: jax.Array | None = None
    p_value: jax.Array | None = None


class PosteriorEvaluation(NamedTuple):
    """A table's columns for a batch of posteriors, each of shape (*batch, rows).

    The columns that were not asked for are None.

    Attributes:
        estimate: The posterior medians or means, on the scale shown.
        se: The posterior standard deviations.
        lower: The intervals' lower limits.
        upper: Their upper limits.
        prob_greater: The posterior probability that each row exceeds its null value.
        prob_within: The posterior probability that it lies in the range that `delta` sets.
    """

    estimate: jax.Array
    se: jax.Array
    lower: jax.Array | None = None
    upper: jax.Array | None = None
    prob_greater: jax.Array | None = None
    prob_within: jax.Array | None = None


AnyEvaluation = TypeVar("AnyEvaluation", bound=Evaluation | PosteriorEvaluation)


def mark_row_order(evaluation: AnyEvaluation, by: tuple[str, ...], scale: str) -> AnyEvaluation:
    """Return the evaluation, marked with the `by=` and `type=` that order and label its rows.

    The mark is held by a subclass, since JAX keeps a named tuple's class through `jit` and `vmap`.
    """
    evaluation_class: Any = type(evaluation)
    return _marked_subclass(evaluation_class, by, scale)(*evaluation)


@functools.cache
def _marked_subclass(evaluation_class: Any, by: tuple[str, ...], scale: str) -> Any:
    """Make the subclass for one mark. It is cached, so that equal marks give equal pytrees."""
    members = {"__slots__": (), "_shown": {"by": by, "type": scale}}
    return type(evaluation_class.__name__, (evaluation_class,), members)


def settings_of_evaluation(evaluation: object) -> Settings:
    """Return the `by=` and `type=` that `mark_row_order` recorded for an evaluation's rows.

    An evaluation without a mark has the labels that its result has on the linear scale.
    """
    return Settings.from_arguments(getattr(evaluation, "_shown", {"type": "link"}))
