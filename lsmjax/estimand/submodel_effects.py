"""Which of a model's effects `submodel=` keeps: by a formula, or by the variables of the table.

An *effect* is a term of the model, or such a term with some of its factors dropped: `a:b:x` brings
`a:x`, `b:x` and `x`. Its numeric *pieces* are its covariates or functions of them, such as
`bs(x, df=4)`, each of which may have several columns.
"""

import dataclasses
import functools
import itertools
import re
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from lsmjax.engine.errors import LsmjaxError, listing, unknown
from lsmjax.formulas.splitting import split_outside_brackets, unquoted
from lsmjax.model.rows import Factor, Rows
from lsmjax.model.terms import Coding, TermPiece, Terms

# The submodels that depend on what a table shows.
NAMED_SUBMODELS = ("minimal", "type2")


@dataclasses.dataclass(frozen=True, eq=False)
class ModelEffect:
    """Some factors, times some numeric pieces. The intercept has neither.

    Attributes:
        factors: The names of the factors.
        pieces: The numeric pieces.
        has_column: Which products of the pieces' columns the model has; an axis for each piece.
    """

    factors: tuple[str, ...]
    pieces: tuple[TermPiece, ...]
    has_column: np.ndarray

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        """Return the text of each numeric piece, as the model's formula has it."""
        return tuple(getattr(piece, "label", piece.variables[0]) for piece in self.pieces)

    @property
    def name(self) -> str:
        """Return the effect as a formula has it, such as "a:np.log(x)"."""
        names = list(self.factors)
        for label, piece in zip(self.labels, self.pieces, strict=True):
            if "(" in label:
                names.append(label)
            else:
                # The label may be a design matrix's own column name, which no formula could use.
                names.extend(piece.variables)
        return ":".join(names)

    @functools.cached_property
    def variables(self) -> frozenset[str]:
        """Return the predictors that the effect depends on."""
        return frozenset(self.factors).union(*(piece.variables for piece in self.pieces))

    def spans(self, smaller: "ModelEffect") -> bool:
        """Say whether `smaller` has the same numeric pieces, and only factors that this one has."""
        return (
            self.labels == smaller.labels
            and np.array_equal(self.has_column, smaller.has_column)
            and set(smaller.factors) <= set(self.factors)
        )

    def indicator_coding(self, rows: Rows) -> tuple[tuple[TermPiece, ...], np.ndarray]:
        """Code each factor with an indicator for every level.

        Returns:
            Those codings followed by the numeric pieces; and a mask, with an axis for each of them,
            of the products of their columns that the effect has.
        """
        codings = []
        level_counts = []
        for name in self.factors:
            factor = rows.predictors[name]
            assert isinstance(factor, Factor)
            codings.append(Coding((name,), np.eye(len(factor.levels))))
            level_counts.append(len(factor.levels))
        has_column = np.broadcast_to(self.has_column, (*level_counts, *self.has_column.shape))
        return (*codings, *self.pieces), has_column


def _all_effects(terms: Terms) -> list[ModelEffect]:
    """Return each effect of the model once, in increasing order and so with the intercept first."""
    effects = [ModelEffect((), (), np.array(True))]
    for term in terms.terms:
        factor_axes = tuple(
            axis for axis, part in enumerate(term.parts) if isinstance(part, Coding)
        )
        factors = dict.fromkeys(term.parts[axis].variables[0] for axis in factor_axes)
        pieces = tuple(part for part in term.parts if not isinstance(part, Coding))
        has_column = np.asarray((term.positions >= 0).any(axis=factor_axes))
        for factor_count in range(len(factors) + 1):
            for subset in itertools.combinations(factors, factor_count):
                effects.append(ModelEffect(subset, pieces, has_column))

    distinct_effects: dict[object, ModelEffect] = {}
    for effect in effects:
        mask = effect.has_column
        key = (frozenset(effect.factors), effect.labels, mask.shape, mask.tobytes())
        distinct_effects.setdefault(key, effect)
    return sorted(
        distinct_effects.values(), key=lambda effect: len(effect.factors) + len(effect.pieces)
    )


def named_effects(
    name: str,
    terms: Terms,
    compared: Collection[str],
    by: Collection[str],
    nesting: Mapping[str, tuple[str, ...]],
) -> list[ModelEffect]:
    """Return the effects of the submodel "minimal" or "type2" for one table.

    "minimal" has the effects that involve only the table's variables. "type2" also has those that
    do not contain all the variables compared.

    Args:
        name: Which of the two submodels it is.
        terms: The full model's terms.
        compared: The variables that the table compares within each by-group.
        by: Its by-variables.
        nesting: The parents of each nested factor, which count as present wherever it is.
    """

    def with_parents(names: Collection[str]) -> set[str]:
        return set(names).union(*(nesting.get(child, ()) for child in names))

    effects = _all_effects(terms)
    table_variables = with_parents([*compared, *by])
    model_variables = frozenset().union(*(effect.variables for effect in effects))
    tested_variables = with_parents(compared) & model_variables

    def is_in_submodel(effect: ModelEffect) -> bool:
        if effect.variables <= table_variables:
            return True
        return name == "type2" and not tested_variables <= with_parents(effect.variables)

    return list(filter(is_in_submodel, effects))


class _Summand(NamedTuple):
    """One term on the right side of a submodel's formula.

    Attributes:
        is_added: Whether it is added, as opposed to taken away.
        operands: The text of each thing that it multiplies. Empty for the intercept, and None for
            `.`, the whole model.
    """

    is_added: bool
    operands: list[str] | None


def formula_effects(formula: str, terms: Terms, rows: Rows) -> list[ModelEffect]:
    """Return the effects that a submodel's formula keeps. It is parsed, and never evaluated.

    `.` is the whole model. A covariate's name stands for all the model's functions of it, unless
    the formula names one of those.

    Args:
        formula: The formula, such as "~ a + b" or "~ . - a:b".
        terms: The full model's terms.
        rows: The rows of the fit.
    """
    effects = _all_effects(terms)
    function_variables = _variables_by_function(effects, rows)

    def read_operand(text: str) -> str:
        """Return the predictor that the text stands for, or the model's function of predictors."""
        if text in rows.predictors:
            return text
        if _normalize_code(text) in function_variables:
            return _normalize_code(text)
        # The name may be wrapped, as in C(a, Sum).
        name = unquoted(split_outside_brackets(unquoted(text), ",")[0])
        if name not in rows.predictors:
            raise unknown("term in submodel", text, _operand_choices(formula, effects, rows))
        return name

    summands = []
    # The covariates of the functions that the formula names, whose pieces must match by their text.
    exact_covariates: set[str] = set()
    for is_added, operands in _parse_summands(formula):
        if operands is not None:
            operands = [read_operand(text) for text in operands]
            for operand in operands:
                exact_covariates.update(function_variables.get(operand, ()))
        summands.append(_Summand(is_added, operands))

    operands_of = {effect: _effect_operands(effect, exact_covariates, rows) for effect in effects}
    intercept = effects[0]
    submodel = {intercept}
    for is_added, operands in summands:
        matches = {
            effect for effect in effects if operands is None or operands_of[effect] == set(operands)
        }
        if not matches:
            raise LsmjaxError(
                f"The model has no term {':'.join(operands or ())}, so {formula!r} is no submodel "
                f"of it. Choose among {listing(effect.name for effect in effects[1:])}."
            )
        if is_added:
            submodel |= matches
        else:
            submodel -= matches
    if not submodel:
        raise LsmjaxError(f"The submodel {formula!r} has no term. For the intercept alone, '~ 1'.")
    return [effect for effect in effects if effect in submodel]


def _variables_by_function(effects: list[ModelEffect], rows: Rows) -> dict[str, tuple[str, ...]]:
    """Return the variables of each function in the model, such as `np.log(x)`, by its text."""
    variables = {}
    for effect in effects:
        for label, piece in zip(effect.labels, effect.pieces, strict=True):
            if label not in rows.predictors:
                variables[_normalize_code(label)] = piece.variables
    return variables


def _operand_choices(formula: str, effects: list[ModelEffect], rows: Rows) -> list[str]:
    """Return what an error suggests in place of an unknown name in the formula."""
    labels = [label for effect in effects for label in effect.labels]
    choices = list(dict.fromkeys([*rows.predictors, *labels]))
    if "~" not in formula:
        choices.extend(NAMED_SUBMODELS)
    return choices


def _effect_operands(effect: ModelEffect, exact_covariates: set[str], rows: Rows) -> set[str]:
    """Return the operands with which a formula names an effect.

    A function goes by its text if it involves one of `exact_covariates`, and else by its variables.
    """
    operands = set(effect.factors)
    for label, piece in zip(effect.labels, effect.pieces, strict=True):
        is_function = label not in rows.predictors
        if is_function and exact_covariates.intersection(piece.variables):
            operands.add(_normalize_code(label))
        else:
            operands.update(piece.variables)
    return operands


def _normalize_code(code: str) -> str:
    """Remove white space and use one kind of quote, so that two spellings of a call match."""
    return re.sub(r"\s", "", code).replace('"', "'")


def _parse_summands(formula: str) -> Iterator[_Summand]:
    """Yield the terms on the right side of a formula, from left to right."""
    right_side = split_outside_brackets(formula, "~")[-1]
    for addend in split_outside_brackets(right_side, "+"):
        for place, text in enumerate(split_outside_brackets(addend, "-")):
            is_added = place == 0
            is_before_leading_minus = is_added and not text and bool(addend)
            if text == ".":
                yield _Summand(is_added, None)
            elif text == "1":
                yield _Summand(is_added, [])
            elif text == "0":
                # To add 0 is to take the intercept away.
                yield _Summand(not is_added, [])
            elif not is_before_leading_minus:
                for operands in _expand_products(text, formula):
                    yield _Summand(is_added, operands)


def _expand_products(text: str, formula: str) -> Iterator[list[str]]:
    """Yield the operands of each term in a part of the `formula`: a, b and a:b for "a * b"."""
    import formulaic

    try:
        terms = list(formulaic.Formula(f"0 + ({text})"))  # type: ignore[call-overload]
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise LsmjaxError(
            f"Cannot read the submodel {formula!r}. Write a formula such as "
            "'~ a + b * c' or '~ . - a:b', or 'minimal'."
        ) from error
    for term in terms:
        yield [factor.expr for factor in term.factors if factor.expr != "1"]
