"""Population means of a Bambi model: each group-specific column times the draws of its SD."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsmjax.extend import (
    Draws,
    LinearPredictor,
    LsmjaxError,
    Model,
    Rows,
    Terms,
    check_entries,
    intercept_terms,
)
from lsmjax.population.interface import Population
from lsmjax.population.new_groups import Widened, chosen_terms, group_names
from lsmjax.population.quadrature import (
    RESIDUAL_LEFT,
    RESIDUAL_TAKEN,
    population_note,
    residual_draws,
)
from lsmjax.readers.containers import Chains, joined, side_by_side
from lsmjax_adapters.bambi.blocks import merged_rows, read_design, spread_block
from lsmjax_adapters.bambi.families import MEDIANS

AT_ZERO = "Group-specific effects are set to zero"


@dataclasses.dataclass(frozen=True, eq=False)
class Spread:
    """One group-specific term.

    Attributes:
        variable: The name of its effects' draws.
        groups: The variables that define its groups.
        codes: Each row's group.
        design: The columns that its effects multiply, with the draws of the SD of each (for each
            class, if there are classes); or the reason why those cannot be had.
        channel: The first of the linear predictors, before any mode, that it adds to.
    """

    variable: str
    groups: frozenset[str]
    codes: np.ndarray
    design: tuple[Terms, Rows, Draws] | str
    channel: int = 0


def read_spreads(
    parameter: Any, posterior: Mapping[str, Chains], classes: Mapping[str, Sequence[Hashable]]
) -> tuple[Spread, ...]:
    """The group-specific terms of a parameter that has a formula."""
    spreads = []
    for term in parameter.group_specific_terms.values():
        design: tuple[Terms, Rows, Draws] | str
        try:
            design = _design(term, parameter.design.data, posterior, classes)
        except LsmjaxError as error:  # Means without integrate= do not need it.
            design = str(error)
        groups, codes = frozenset(term.term.factor.var_names), np.array(term.group_index)
        spreads.append(Spread(term.alias or term.name, groups, codes, design))
    return tuple(spreads)


def _design(
    term: Any,
    data: pd.DataFrame,
    posterior: Mapping[str, Chains],
    classes: Mapping[str, Sequence[Hashable]],
) -> tuple[Terms, Rows, Draws]:
    mean, scale = (
        term.prior.args.get(name, default) for name, default in (("mu", 0), ("sigma", 1))
    )
    if (
        term.prior.name != "Normal"
        or hasattr(mean, "args")
        or np.any(mean)
        or "tau" in term.prior.args
    ):
        raise LsmjaxError(
            f"The effects {term.name!r} have the prior {term.prior}. For a Bambi model, lsmjax "
            "integrates over normal effects with mean 0 and an SD called sigma."
        )
    block = spread_block(term, data)
    if hasattr(scale, "args"):
        scales = block.draws(posterior, classes)
    else:
        shape = [len(labels) for labels in (*block.labels, *classes.values())]
        scales = np.broadcast_to(scale, (*next(iter(posterior.values())).shape[:2], *shape))
    return *read_design([block], data, term.name), side_by_side({block.variable: scales})


@dataclasses.dataclass(frozen=True, eq=False)
class NewGroups(Population):
    """What makes a Bambi model's population means.

    Attributes:
        enters: The multiple of each channel in each of the model's linear predictors.
    """

    spreads: tuple[Spread, ...]
    enters: np.ndarray

    def integrate(self, model: Model, groups: Sequence[str]) -> Model:
        chosen = chosen_terms(self.spreads, groups)
        spreads, residual = chosen, RESIDUAL_LEFT * (model.tran is not None)
        if (sd := residual_draws(model)) is not None:
            spreads, residual = [*chosen, _residual(sd, model.rows.count)], RESIDUAL_TAKEN
        found = _with_spreads(model, spreads).integrated(model, self.enters)
        others = len(chosen) < len(self.spreads)
        reworded = {
            AT_ZERO: "The other group-specific effects are set to zero" if others else "",
            MEDIANS: "",
        }
        own = (reworded.get(note, note) for note in model.notes)
        notes = (population_note(group_names(chosen)), residual, *found.notes, *own)
        return dataclasses.replace(found, notes=tuple(filter(None, notes)))


def _residual(sd: np.ndarray, count: int) -> Spread:
    """The residual is an intercept of each row's own."""
    intercept = intercept_terms("sigma")
    design = intercept, Rows({}, count), side_by_side({"sigma": sd})
    return Spread("sigma", frozenset(), np.arange(count), design)


def _with_spreads(model: Model, spreads: Sequence[Spread]) -> Widened:
    """The model with a further linear predictor for each SD."""
    predictor, rows, names = _without(model, spreads), model.rows, list(model.parameters.names)
    assert predictor.loadings is not None and isinstance(model.uncertainty, Draws)
    terms, draws, places = predictor.terms, [model.uncertainty], []
    for spread in spreads:
        if isinstance(spread.design, str):
            raise LsmjaxError(spread.design)
        own, own_rows, scales = spread.design
        classes = scales.width // len(own.names)
        for column, channel in np.ndindex(len(own.names), classes):
            places.append((len(terms.names) + column, spread.channel + channel))
            names.append(own.names[column] + f"[{channel}]" * (classes > 1))
        terms, rows = terms.beside(own), merged_rows(rows, own_rows)
        draws.append(scales)
    (count, old, width), (columns, channels) = predictor.loadings.shape, np.array(places).T
    added, wider = np.arange(len(places)), (0, len(places))
    check_entries((count + len(places)) * len(terms.names) * len(names), "The loadings")
    loadings = np.pad(predictor.loadings, [wider, (0, len(terms.names) - old), wider])
    loadings[count + added, columns, width + added] = 1
    return Widened(terms, rows, loadings, channels, tuple(names), joined(draws))


def _without(model: Model, spreads: Sequence[Spread]) -> LinearPredictor:
    """The predictor with loadings, and without the fitted effects of some terms."""
    predictor = model.predictor
    assert isinstance(predictor, LinearPredictor)
    prefixes, names = tuple(f"{spread.variable}[" for spread in spreads), predictor.terms.names
    kept = [place for place, name in enumerate(names) if not name.startswith(prefixes)]
    numbered = Terms(predictor.terms.terms, tuple(map(str, range(len(names)))))
    terms = Terms(numbered.select([str(p) for p in kept]).terms, tuple(names[p] for p in kept))
    own = 1.0 * (np.array(kept)[:, None] == np.arange(len(names)))[None]
    loadings = own if predictor.loadings is None else predictor.loadings[:, kept]
    return dataclasses.replace(predictor, terms=terms, loadings=loadings)
