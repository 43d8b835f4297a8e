"""A model in terms of the columns that a user names, where several say the same."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, Generic, TypeVar

from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.explain.variables import GridRows
from lsmjax.formulas.explained import RecipeForm
from lsmjax.model.model import FunctionPredictor, LinearPredictor, Model
from lsmjax.model.recipes import Recipe
from lsmjax.model.rows import Factor, Predictor
from lsmjax.model.terms import Basis, Term, TermPiece, Terms

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class _Translated(Generic[T]):
    """A function whose last argument is the columns, some of which are made from others."""

    function: Callable[..., T]
    recipes: Mapping[str, Recipe]
    factors: Collection[str]

    def __call__(self, *arguments: Any) -> T:
        *leading, columns = arguments
        rows = GridRows(columns, self.recipes)
        made = {n: rows.codes(n) if n in self.factors else rows.numbers(n) for n in self.recipes}
        return self.function(*leading, {**columns, **made})


def in_terms_of(model: Model, names: Collection[str], settled: Collection[str]) -> Model:
    """The model with these columns as its variables, in place of any that say the same.

    Args:
        model: One whose origins have each of the names as an alias, or that has it already.
        names: The columns that a user has named.
        settled: The variables that cannot be replaced, as their values are already chosen.
    """
    for name in names:
        origins = model.origins
        if origins is None or name in model.rows.predictors or name in model.outcomes:
            continue
        if name in origins.outcomes and not {*names, *settled} & model.outcomes.keys():
            model = dataclasses.replace(model, outcomes={name: origins.outcomes[name]})
        elif name in origins.aliases:
            model = _replaced(model, name, {*names, *settled})
        elif others := [n for n in model.rows.predictors if name in origins.replaced_by(n)]:
            raise _one_variable(name, others[0])
    return model


def _replaced(model: Model, name: str, kept: Collection[str]) -> Model:
    assert model.origins is not None
    alias, old = model.origins.aliases[name], model.rows.predictors
    gives = alias.gives
    if clash := [other for other in gives if other in kept or other not in old]:
        if not alias.is_read:
            raise _one_variable(name, clash[0])
        gives = {}
    predictors: dict[str, Predictor] = {}
    for other, predictor in old.items():
        predictors |= alias.predictors if other in gives else {other: predictor}
    factors = [other for other in gives if isinstance(old[other], Factor)]
    translated: FunctionPredictor | LinearPredictor
    if isinstance(model.predictor, FunctionPredictor):
        function, support = model.predictor.function, model.predictor.support
        translated = FunctionPredictor(
            _Translated(function, gives, factors), support and _Translated(support, gives, factors)
        )
    else:
        terms = _translated_terms(model.predictor.terms, name, gives, factors)
        translated = dataclasses.replace(model.predictor, terms=terms)
    lines = [line for line in model.origins.lines if not line.startswith(f"{name} follows ")]
    lines += [f"{other} follows {recipe}" for other, recipe in gives.items()]
    origins = dataclasses.replace(model.origins, lines=tuple(lines))
    rows = dataclasses.replace(model.rows, predictors=predictors | dict(alias.predictors))
    return dataclasses.replace(model, rows=rows, predictor=translated, origins=origins)


def _translated_terms(
    terms: Terms, name: str, gives: Mapping[str, Recipe], factors: Collection[str]
) -> Terms:
    """The terms of an explained matrix, with `name` read directly and `gives` made from others."""

    def translated(piece: TermPiece) -> TermPiece:
        if not isinstance(piece, Basis):
            if gives.keys().isdisjoint(piece.variables):
                return piece
            piece = Basis(piece.variables, name, piece.values, piece.values)
        form = piece.evaluate
        while isinstance(form, _Translated):
            form = form.function
        own = {other: gives[other] for other in piece.variables if other in gives}
        names = [other for other in piece.variables if other not in own]
        names += [other for recipe in own.values() for other in recipe.variables]
        names += [name] if isinstance(form, RecipeForm) and form.reads(name) else []
        evaluate = _Translated(piece.evaluate, own, factors)
        traceable = piece.traceable and _Translated(piece.traceable, own, factors)
        doubts = piece.doubts and _Translated(piece.doubts, own, factors)
        return Basis(tuple(dict.fromkeys(names)), piece.label, evaluate, traceable, {}, doubts)

    # A term without columns only marks a factor's main effect.
    kept = (t for t in terms.terms if (t.positions >= 0).any() or t.variables.isdisjoint(gives))
    return Terms(
        tuple(Term(tuple(map(translated, t.parts)), t.positions) for t in kept), terms.names
    )


def _one_variable(name: str, other: str) -> LsmjaxError:
    return LsmjaxError(
        f"{name!r} and {other!r} are one variable in these data, and the grid is already in terms "
        f"of one of them. Use one name throughout, in at= and cov_reduce= too."
    )
