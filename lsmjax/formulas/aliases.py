"""Putting a model in terms of the columns that a user names, where several say the same.

A model without a formula may read `log_dose` while the data also have `dose`. Then `dose` is an
*alias*: a user who names it gets `dose` in the grid, and `log_dose` is computed from it by a
*recipe*, which is a small formula in the data's columns.
"""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, Generic, TypeVar

from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.explain.variables import GridRows
from lsmjax.formulas.inferred_pieces import RecipeEvaluator
from lsmjax.model.model import FunctionPredictor, LinearPredictor, Model
from lsmjax.model.recipes import Recipe
from lsmjax.model.rows import Factor, Predictor
from lsmjax.model.terms import Basis, Term, TermPiece, Terms

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class _WithComputedColumns(Generic[T]):
    """A function of a grid's columns, some of which are first computed from the others.

    Attributes:
        function: The function, whose last argument is the columns.
        recipes: The recipe of each column that is computed, by name.
        factor_names: Those of them that are factors, whose recipes give codes.
    """

    function: Callable[..., T]
    recipes: Mapping[str, Recipe]
    factor_names: Collection[str]

    def __call__(self, *arguments: Any) -> T:
        *leading_arguments, columns = arguments
        rows = GridRows(columns, self.recipes)
        all_columns = dict(columns)
        for name in self.recipes:
            if name in self.factor_names:
                all_columns[name] = rows.codes(name)
            else:
                all_columns[name] = rows.numbers(name)
        return self.function(*leading_arguments, all_columns)


def express_in_columns(model: Model, names: Collection[str], settled: Collection[str]) -> Model:
    """Return a model with the named columns as its variables, in place of any that say the same.

    Args:
        model: Any model. A name that it has already, or knows nothing of, is passed over.
        names: The columns that a user has named.
        settled: The variables that cannot be replaced, as their values are already chosen.
    """
    fixed_names = {*names, *settled}
    for name in names:
        origins = model.origins
        if origins is None or name in model.rows.predictors or name in model.outcomes:
            continue
        if name in origins.outcomes and fixed_names.isdisjoint(model.outcomes):
            model = dataclasses.replace(model, outcomes={name: origins.outcomes[name]})
        elif name in origins.aliases:
            model = _switch_to_alias(model, name, fixed_names)
        else:
            # It may be one of the original predictors, which an alias has replaced already.
            for predictor_name in model.rows.predictors:
                if name in origins.replaced_by(predictor_name):
                    raise _same_variable_error(name, predictor_name)
    return model


def _switch_to_alias(model: Model, name: str, fixed_names: Collection[str]) -> Model:
    """Make an alias a variable of a model, in place of the predictors that it determines.

    Args:
        model: The model.
        name: One of its aliases.
        fixed_names: The variables that must stay.
    """
    assert model.origins is not None
    aliases = model.origins.aliases
    alias = aliases[name]
    for replaced_name in alias.replaced_predictors:
        # A predictor that follows its group must come into the grid before it can be replaced.
        follows_group = replaced_name in aliases and not aliases[replaced_name].replaced_predictors
        if follows_group and replaced_name not in model.rows.predictors:
            model = _switch_to_alias(model, replaced_name, fixed_names)
    assert model.origins is not None
    old_predictors = model.rows.predictors
    recipes = alias.replaced_predictors
    clashes = [old for old in recipes if old in fixed_names or old not in old_predictors]
    if clashes:
        if not alias.is_read_by_model:
            raise _same_variable_error(name, clashes[0])
        recipes = {}  # The model reads this column itself, so it can stand beside the others.

    # The alias takes the place of what it replaces, to keep the order of the predictors.
    predictors: dict[str, Predictor] = {}
    for old_name, predictor in old_predictors.items():
        if old_name in recipes:
            predictors |= alias.predictors
        else:
            predictors[old_name] = predictor
    predictors |= alias.predictors

    factor_names = [old for old in recipes if isinstance(old_predictors[old], Factor)]
    new_predictor: FunctionPredictor | LinearPredictor
    if isinstance(model.predictor, FunctionPredictor):
        new_predictor = FunctionPredictor(
            _WithComputedColumns(model.predictor.function, recipes, factor_names),
            _wrap_if_present(model.predictor.support, recipes, factor_names),
        )
    else:
        terms = switch_terms(model.predictor.terms, name, recipes, factor_names)
        new_predictor = dataclasses.replace(model.predictor, terms=terms)

    outdated = tuple(f"{column} follows " for column in alias.predictors)
    lines = [line for line in model.origins.lines if not line.startswith(outdated)]
    lines += [f"{old_name} follows {recipe}" for old_name, recipe in recipes.items()]
    return dataclasses.replace(
        model,
        rows=dataclasses.replace(model.rows, predictors=predictors),
        predictor=new_predictor,
        origins=dataclasses.replace(model.origins, lines=tuple(lines)),
    )


def switch_terms(
    terms: Terms, alias_name: str, recipes: Mapping[str, Recipe], factor_names: Collection[str]
) -> Terms:
    """Rewrite a design's terms so that they compute some predictors from other columns.

    Args:
        terms: The terms.
        alias_name: The column that is now a variable of the grid, or else one that is computed.
        recipes: The predictors that are replaced, each with the recipe that computes it.
        factor_names: Those of them that are factors.
    """

    def switch_piece(piece: TermPiece) -> TermPiece:
        computes_alias = isinstance(piece, Basis) and _recipes_read(piece, alias_name)
        if recipes.keys().isdisjoint(piece.variables) and not computes_alias:
            return piece
        if not isinstance(piece, Basis):
            piece = Basis(piece.variables, alias_name, piece.values, piece.values)
        piece_recipes = {name: recipes[name] for name in piece.variables if name in recipes}
        variables = [name for name in piece.variables if name not in piece_recipes]
        variables += [name for recipe in piece_recipes.values() for name in recipe.variables]
        if computes_alias and alias_name not in recipes:
            variables.append(alias_name)
        return Basis(
            tuple(dict.fromkeys(variables)),
            piece.label,
            _WithComputedColumns(piece.evaluate, piece_recipes, factor_names),
            _wrap_if_present(piece.traceable, piece_recipes, factor_names),
            doubts=_wrap_if_present(piece.doubts, piece_recipes, factor_names),
        )

    new_terms = []
    for term in terms.terms:
        # A term without columns only marks a factor's main effect, so it goes with that factor.
        has_columns = (term.positions >= 0).any()
        if has_columns or term.variables.isdisjoint(recipes):
            new_terms.append(Term(tuple(map(switch_piece, term.parts)), term.positions))
    return Terms(tuple(new_terms), terms.names)


def _recipes_read(piece: Basis, name: str) -> bool:
    """Tell whether a piece is made of recipes that read a column, which so far they computed."""
    evaluator = piece.evaluate
    while isinstance(evaluator, _WithComputedColumns):
        evaluator = evaluator.function
    return isinstance(evaluator, RecipeEvaluator) and evaluator.reads(name)


def _wrap_if_present(
    function: Callable[..., T] | None, recipes: Mapping[str, Recipe], factor_names: Collection[str]
) -> _WithComputedColumns[T] | None:
    if function is None:
        return None
    return _WithComputedColumns(function, recipes, factor_names)


def _same_variable_error(name: str, other_name: str) -> LsmjaxError:
    return LsmjaxError(
        f"{name!r} and {other_name!r} are one variable in these data, and the grid is already in "
        "terms of one of them. Use one name throughout, in at= and cov_reduce= too."
    )
