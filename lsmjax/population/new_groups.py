"""Population means of a linear predictor with normal group effects, from a fit or a posterior.

A new group's effects add up to one normal number for each parameter or class, its channel. Its
variance is a sum of squares of further linear predictors, such as a column times its SD.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import unknown
from lsmjax.model.model import LinearPredictor, Model
from lsmjax.model.parameters import Parameters
from lsmjax.model.rows import Rows
from lsmjax.model.terms import Terms
from lsmjax.population.quadrature import Rule, choose_rule, refines, spread_out
from lsmjax.uncertainty.draws import Draws
from lsmjax.uncertainty.wald import Wald


class Grouped(Protocol):
    """A term with effects by group."""

    @property
    def groups(self) -> frozenset[str]:
        """The variables that define its groups."""

    @property
    def codes(self) -> np.ndarray:
        """Each row's group."""


G = TypeVar("G", bound=Grouped)


def chosen_terms(terms: Sequence[G], groups: Sequence[str]) -> list[G]:
    """The terms of these groups, and of any subgroups of theirs; all, if none is named."""
    known = sorted({name for term in terms for name in term.groups})
    for name in (name for name in groups if name not in known):
        raise unknown("grouping variable", name, known)
    outer = [term.codes for term in terms if term.groups <= set(groups)]
    return [
        term
        for term in terms
        if not groups or term.groups & set(groups) or any(refines(term.codes, c) for c in outer)
    ]


def group_names(terms: Sequence[Grouped]) -> list[str]:
    """What notes call the groups of some terms."""
    return sorted({" by ".join(sorted(term.groups)) for term in terms})


@dataclasses.dataclass(frozen=True, eq=False)
class OverGroups:
    """A head that integrates another, whose own linear predictors come first.

    Attributes:
        channels: For each later one, a 1 under the normal number whose variance it adds to.
        enters: The multiple of each normal number in the model's own linear predictors.
    """

    head: Callable[[Array], Array] | None
    channels: np.ndarray
    enters: np.ndarray
    rule: Rule | None = None

    def given(self, linear: Array) -> Callable[[Array], Array]:
        """The predictions as a function of standard normal numbers."""
        own, parts = jnp.split(linear, [self.enters.shape[1]], axis=1)
        variance = parts**2 @ self.channels.astype(parts.dtype)
        # The root has no derivative at 0, where the mean is stationary.
        spread = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
        head = self.head or jnp.asarray
        return lambda z: head(own + (spread * z) @ self.enters.astype(parts.dtype))

    def __call__(self, linear: Array) -> Array:
        assert self.rule is not None
        return self.rule.mean(self.given(linear), len(linear))


@dataclasses.dataclass(frozen=True, eq=False)
class Widened:
    """A model's design and parameters, followed by those that make the variances.

    Attributes:
        loadings: Those of its own linear predictors, and then of the further ones.
        channels: The channel of each further one.
    """

    terms: Terms
    rows: Rows
    loadings: np.ndarray
    channels: np.ndarray
    names: tuple[str, ...]
    uncertainty: Wald | Draws

    def integrated(self, model: Model, enters: np.ndarray) -> Model:
        """The model of the mean response. Its only notes are on the error of the integral.

        Args:
            model: That which was widened.
            enters: The multiple of each channel in each of its linear predictors.
        """
        own, rows, present = model.predictor, self.rows, np.unique(self.channels)
        assert isinstance(own, LinearPredictor)
        constants, multiples = (
            np.pad(np.broadcast_to(given, enters.shape[1]), (0, len(self.channels)))
            for given in (
                0.0 if own.constants is None else own.constants,
                1.0 if own.offset_weights is None else own.offset_weights,
            )
        )
        head = OverGroups(own.head, 1.0 * (self.channels[:, None] == present), enters[present])
        probed = spread_out(rows.count)
        design = self.terms.matrix({n: c[probed] for n, c in rows.columns.items()}, len(probed))
        shift = constants + (0 if rows.offset is None else rows.offset[probed, None] * multiples)
        rule, notes = choose_rule(
            lambda theta: head.given(design @ (self.loadings @ theta).T + shift),
            self.uncertainty,
            (len(probed), len(present)),
            (model.link, model.tran),
        )
        used = set().union(*(term.variables for term in self.terms.terms))
        predictors = {name: p for name, p in rows.predictors.items() if name in used}
        head = dataclasses.replace(head, rule=rule)
        return Model(
            dataclasses.replace(rows, predictors=predictors),
            LinearPredictor(self.terms, self.loadings, constants, multiples, head),
            Parameters(self.names),
            self.uncertainty,
            null_space=model.null_space,
            outcomes=model.outcomes,
            notes=notes,
            constant_sum=model.constant_sum and model.link is None,
        )
