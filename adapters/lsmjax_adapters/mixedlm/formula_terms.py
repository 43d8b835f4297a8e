"""The terms of a mixedlm formula, described so that `read_spec` can rebuild them on a grid.

mixedlm has its own formula parser, and its column names do not name levels. So its rules for coding
factors are repeated here. A term is a variable, a power such as `I(x**2)`, or an interaction of
those. Each of them becomes a product of `Use`s, which say how one column of the data enters it.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from mixedlm.formula.terms import InterceptTerm, PowerTerm
from mixedlm.utils.contrasts import get_contrast_matrix

from lsmjax.extend import Design, Factor, Layout, Rows, Table, UnsupportedError, Use, read_spec
from lsmjax.families.column_pieces import use_as_factor, use_as_number, without_reference_levels


class FormulaTermReader:
    """Reads the fixed or a random part of a mixedlm formula, on the fit's own copy of its rows.

    Attributes:
        matrices: mixedlm's record of the fit's data, levels and contrasts.
        table: The rows that the fit used.
    """

    def __init__(self, fit: Any) -> None:
        if fit.matrices.frame is None:
            raise UnsupportedError(
                "This mixedlm fit does not hold its data. Refit with lmer or glmer."
            )
        self.matrices = fit.matrices
        self.table = Table(fit.matrices.frame)

    def read(self, terms: Sequence[Any], *, has_intercept: bool) -> Design:
        """Return the design of some of mixedlm's terms, with its columns named "0", "1", ..."""
        products: list[tuple[Use, ...]] = []
        if has_intercept:
            products.append(())
        # Without an intercept, the first factor on its own keeps all its levels, and no other does.
        lacks_constant = not has_intercept
        for term in without_intercept(terms):
            is_lone_factor = _is_lone_variable(term) and term.name in self.matrices.category_levels
            keeps_all_levels = lacks_constant and is_lone_factor
            if keeps_all_levels:
                lacks_constant = False
            product: list[Use] = []
            for operand in operands_of(term):
                product += self._describe_operand(operand, keeps_all_levels)
            products.append(tuple(product))
        return self._read_products(products)

    def read_with_all_levels(self, term: Any, rows: Rows) -> Design:
        """Return the design of one term if each of its factors had a column for every level.

        Args:
            term: One of mixedlm's terms.
            rows: The predictors of a design that has this term, which show what is a factor.
        """
        product = []
        for operand in operands_of(term):
            name, power = _name_and_power(operand)
            predictor = rows.predictors.get(name)
            if isinstance(predictor, Factor):
                product.append(use_as_factor(name, predictor.levels, np.eye(len(predictor.levels))))
            else:
                product.extend(use_as_number(name) for _ in range(power))
        return self._read_products([tuple(product)])

    def _describe_operand(self, operand: Any, keeps_all_levels: bool) -> list[Use]:
        """Describe a variable or a power of one, as the uses whose product it is."""
        name, power = _name_and_power(operand)
        levels = self.matrices.category_levels.get(name)
        if levels is None:
            self._refuse_times(name)
            return [use_as_number(name) for _ in range(power)]
        if isinstance(operand, PowerTerm):
            coding = np.array(levels, dtype=float)[:, None] ** power
        elif keeps_all_levels or len(levels) < 2:
            coding = np.eye(len(levels))
        else:
            contrasts = self.matrices.contrasts or {}
            coding = get_contrast_matrix(len(levels), contrasts.get(name))
        return [use_as_factor(name, levels, coding)]

    def _refuse_times(self, name: str) -> None:
        if self.table.column(name).dtype.kind in "mM":
            raise UnsupportedError(
                f"mixedlm read the times in {name!r} as counts of their dtype's unit. Refit "
                "with a numeric column, such as days since the start."
            )

    def _read_products(self, products: list[tuple[Use, ...]]) -> Design:
        """Return the design of some products, with its columns numbered in mixedlm's order."""
        # Within a product, a layout varies the first use fastest, and mixedlm the last.
        column_numbers: list[int] = []
        for product in products:
            widths = [1 if use.coding is None else use.coding.shape[1] for use in product]
            numbers = len(column_numbers) + np.arange(math.prod(widths)).reshape(widths)
            column_numbers += np.ravel(numbers, order="F").tolist()
        layout = Layout(products, tuple(str(number) for number in column_numbers), "")
        names = [str(number) for number in range(len(column_numbers))]
        design = read_spec(layout, self.table.data, names=names)
        return dataclasses.replace(design, rows=without_reference_levels(design.rows))


def without_intercept(terms: Sequence[Any]) -> list[Any]:
    """Return mixedlm's terms apart from any written `1`, which `has_intercept` also records."""
    return [term for term in terms if not isinstance(term, InterceptTerm)]


def operands_of(term: Any) -> tuple[Any, ...]:
    """Return what one of mixedlm's terms multiplies: variables' names, and `PowerTerm`s."""
    if _is_lone_variable(term):
        return (term.name,)
    if isinstance(term, PowerTerm):
        return (term,)
    return term.variables


def _is_lone_variable(term: Any) -> bool:
    return not isinstance(term, PowerTerm) and not hasattr(term, "variables")


def _name_and_power(operand: Any) -> tuple[str, int]:
    if isinstance(operand, PowerTerm):
        return operand.name, operand.exponent
    return operand, 1
