"""A covariate set to its prediction from other variables: `cov_reduce="ewt ~ herd"`."""

import dataclasses
import itertools
import math

import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, unknown
from lsmjax.engine.options import check_entries, current
from lsmjax.formulas.expression import Expression
from lsmjax.grid.text import split_outside, unquoted
from lsmjax.model.nullspace import NullSpace, null_space
from lsmjax.model.rows import Columns, Covariate, Factor, Rows
from lsmjax.model.terms import Basis, Coding, Plain, Term, TermPiece, Terms

_MOST_CROSSED = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Derived:
    """The least-squares regression of one covariate on other predictors."""

    name: str
    formula: str
    terms: Terms
    coef: np.ndarray
    null_space: NullSpace

    @property
    def inputs(self) -> frozenset[str]:
        """The variables that it is predicted from."""
        return frozenset().union(*(term.variables for term in self.terms.terms))

    def predict(self, columns: Columns, count: int) -> tuple[Array, np.ndarray]:
        """The predictions, and where the data cannot make one."""
        design = self.terms.matrix({name: columns[name] for name in self.inputs}, count)
        unsupported = np.zeros(count, dtype=bool)
        if isinstance(design, np.ndarray):
            leak, size = self.null_space.components(design)
            tolerance = self.null_space.tolerance(current().estimability_tol)
            unsupported = np.linalg.norm(leak, axis=1) > tolerance * size
        return design @ self.coef, unsupported


def derive(formula: str, rows: Rows) -> Derived:
    """Fit a formula of predictors, `+`, `*`, `:` and NumPy functions. It is never evaluated."""
    sides = split_outside(formula, "~")
    if len(sides) != 2:
        raise LsmjaxError(
            f"cov_reduce={formula!r} is not a formula. Write the covariate, a ~ and its "
            "predictors, as in 'ewt ~ herd', or pass a function such as np.median."
        )
    name = unquoted(sides[0])
    covariates = [key for key, p in rows.predictors.items() if isinstance(p, Covariate)]
    if name not in covariates:
        raise unknown("covariate", name, covariates)
    terms = _terms(sides[1], rows)
    if any(name in term.variables for term in terms.terms):
        raise LsmjaxError(f"{formula!r} predicts {name!r} from itself. Remove it on the right.")
    check_entries(rows.count * len(terms.names), f"The design of {formula!r}", "Use fewer terms")
    design = terms.matrix(rows.columns, rows.count)
    root = np.ones(rows.count) if rows.frequency is None else np.sqrt(rows.frequency)
    space = null_space(design * root[:, None])
    space = space.with_stand_ins(lambda: terms.full_lengths(rows.columns, rows.count))
    lengths = np.where(space.lengths == 0, 1, space.lengths)
    scaled, target = design * root[:, None] / lengths, rows.predictors[name].values * root
    coef = np.linalg.lstsq(scaled, target, rcond=0.1 / space.condition)[0] / lengths
    return Derived(name, formula.strip(), terms, coef, space)


def _terms(text: str, rows: Rows) -> Terms:
    """Every factor gets one column for each level: the predictions do not depend on coding."""
    products: dict[frozenset[str], None] = {frozenset(): None}
    for summand in split_outside(text, "+"):
        crossed = [split_outside(factor, ":") for factor in split_outside(summand, "*")]
        if len(crossed) > _MOST_CROSSED:
            raise LsmjaxError(f"cov_reduce crosses more than {_MOST_CROSSED} variables; use fewer.")
        for size in range(1, len(crossed) + 1):
            for chosen in itertools.combinations(crossed, size):
                products[frozenset(itertools.chain(*chosen)) - {"1"}] = None
    terms, width = [], 0
    for product in products:
        pieces = tuple(_piece(code, rows) for code in sorted(product))
        shape = [len(piece.matrix) if isinstance(piece, Coding) else 1 for piece in pieces]
        check_entries(rows.count * math.prod(shape), f"The design of {text!r}", "Use fewer terms")
        terms.append(Term(pieces, width + np.arange(math.prod(shape)).reshape(shape)))
        width += math.prod(shape)
    return Terms(tuple(terms), ("",) * width)


def _piece(code: str, rows: Rows) -> TermPiece:
    name = unquoted(code)
    predictor = rows.predictors.get(name)
    if isinstance(predictor, Factor):
        return Coding((name,), np.eye(len(predictor.levels)))
    if predictor is not None and not code.startswith("C("):
        return Plain((name,))
    return covariate_function(code, rows)


def covariate_function(code: str, rows: Rows) -> Basis:
    """Read a function of covariates, such as `np.log(x)`, as a piece with one column."""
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
        return expression(columns)[:, None] * 1.0

    return Basis(tuple(names), code, column, column)
