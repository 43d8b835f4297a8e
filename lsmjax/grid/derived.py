"""Setting a covariate to its prediction from other variables, as `cov_reduce="ewt ~ herd"` asks.

If a covariate depends on a factor, holding it at one mean for all levels compares cells that never
occur. Instead it is regressed on that factor, and each cell of the grid gets its fitted value.
"""

import dataclasses
import itertools
import math

import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, unknown
from lsmjax.engine.options import check_entries, current_options
from lsmjax.formulas.expression import Expression
from lsmjax.formulas.splitting import split_outside_brackets, unquoted
from lsmjax.model.nullspace import NullSpace, null_space
from lsmjax.model.rows import Columns, Covariate, Factor, Rows
from lsmjax.model.terms import Basis, Coding, Plain, Term, TermPiece, Terms

# A product of k variables has 2^k terms.
_MOST_CROSSED = 8


@dataclasses.dataclass(frozen=True, eq=False)
class DerivedCovariate:
    """The least-squares regression of one covariate on other predictors.

    Attributes:
        name: The covariate.
        formula: The user's formula, for notes.
        terms: The regression's design.
        coef: Its coefficients.
        null_space: What that design leaves undetermined.
    """

    name: str
    formula: str
    terms: Terms
    coef: np.ndarray
    null_space: NullSpace

    @property
    def inputs(self) -> frozenset[str]:
        """The variables from which the covariate is predicted."""
        return frozenset().union(*(term.variables for term in self.terms.terms))

    def predict(self, columns: Columns, count: int) -> tuple[Array, np.ndarray]:
        """Predict the covariate in `count` cells, from the other variables' columns.

        Returns:
            The predictions, and a mask of the cells where the data cannot make one. While JAX is
            tracing the columns, no cell is marked.
        """
        design = self.terms.matrix({name: columns[name] for name in self.inputs}, count)
        is_not_estimable = np.zeros(count, dtype=bool)
        if isinstance(design, np.ndarray):
            null_components, row_lengths = self.null_space.components(design)
            tolerance = self.null_space.tolerance(current_options().estimability_tol)
            is_not_estimable = np.linalg.norm(null_components, axis=1) > tolerance * row_lengths
        return design @ self.coef, is_not_estimable


def fit_derived_covariate(formula: str, rows: Rows) -> DerivedCovariate:
    """Regress a covariate on other predictors in the fitted rows, by least squares.

    The formula may hold predictors, `+`, `*`, `:` and NumPy functions. It is parsed, never run.
    """
    sides = split_outside_brackets(formula, "~")
    if len(sides) != 2:
        raise LsmjaxError(
            f"cov_reduce={formula!r} is not a formula. Write the covariate, a ~ and its "
            "predictors, as in 'ewt ~ herd', or pass a function such as np.median."
        )
    left_side, right_side = sides
    name = unquoted(left_side)
    covariates = [key for key, p in rows.predictors.items() if isinstance(p, Covariate)]
    if name not in covariates:
        raise unknown("covariate", name, covariates)
    terms = _read_terms(right_side, rows)
    if any(name in term.variables for term in terms.terms):
        raise LsmjaxError(f"{formula!r} predicts {name!r} from itself. Remove it on the right.")
    check_entries(rows.count * len(terms.names), f"The design of {formula!r}", "Use fewer terms")

    root_weights = np.ones(rows.count) if rows.frequency is None else np.sqrt(rows.frequency)
    design = terms.matrix(rows.columns, rows.count) * root_weights[:, None]
    response = rows.predictors[name].values * root_weights
    space = null_space(design).with_stand_ins(lambda: terms.full_lengths(rows.columns, rows.count))
    # With columns of length 1, least squares sees the same rank as the null space did.
    lengths = np.where(space.lengths == 0, 1, space.lengths)
    scaled_coef, *_ = np.linalg.lstsq(design / lengths, response, rcond=0.1 / space.condition)
    return DerivedCovariate(name, formula.strip(), terms, scaled_coef / lengths, space)


def _read_terms(right_side: str, rows: Rows) -> Terms:
    """Build the design of a formula's right side.

    Each factor gets a column for every level, since the predictions do not depend on the coding.
    """
    terms = []
    column_count = 0
    for product in _expand_products(right_side):
        pieces = tuple(_read_piece(code, rows) for code in sorted(product))
        shape = [len(piece.matrix) if isinstance(piece, Coding) else 1 for piece in pieces]
        width = math.prod(shape)
        check_entries(rows.count * width, f"The design of {right_side!r}", "Use fewer terms")
        terms.append(Term(pieces, column_count + np.arange(width).reshape(shape)))
        column_count += width
    return Terms(tuple(terms), ("",) * column_count)


def _expand_products(right_side: str) -> list[frozenset[str]]:
    """Expand "a * b + x" into its distinct terms: the intercept, {a}, {b}, {a, b} and {x}."""
    products: list[frozenset[str]] = [frozenset()]
    for summand in split_outside_brackets(right_side, "+"):
        crossed = [
            split_outside_brackets(factor, ":") for factor in split_outside_brackets(summand, "*")
        ]
        if len(crossed) > _MOST_CROSSED:
            raise LsmjaxError(f"cov_reduce crosses more than {_MOST_CROSSED} variables; use fewer.")
        for size in range(1, len(crossed) + 1):
            for combination in itertools.combinations(crossed, size):
                products.append(frozenset(itertools.chain(*combination)) - {"1"})
    return list(dict.fromkeys(products))


def _read_piece(code: str, rows: Rows) -> TermPiece:
    """Read one operand of a product: a factor, a covariate, or a function of covariates."""
    name = unquoted(code)
    predictor = rows.predictors.get(name)
    if isinstance(predictor, Factor):
        return Coding((name,), np.eye(len(predictor.levels)))
    if predictor is not None and not code.startswith("C("):
        return Plain((name,))
    return covariate_function(code, rows)


def covariate_function(code: str, rows: Rows) -> Basis:
    """Read a function of covariates, such as `np.log(x)`, as one column of a design."""
    expression = Expression(code)
    names = expression.names
    if not names:
        raise LsmjaxError(f"{code!r} names no covariate. Write one, or a function of one.")
    for name in names:
        if name not in rows.predictors:
            raise unknown("variable", name, rows.predictors)
        if isinstance(rows.predictors[name], Factor):
            raise LsmjaxError(f"{code!r} computes with the factor {name!r}; use a covariate.")

    def column(columns: Columns) -> Array:
        # A comparison gives Booleans, and a design needs floats.
        return expression(columns)[:, None] * 1.0

    return Basis(tuple(names), code, column, column)
