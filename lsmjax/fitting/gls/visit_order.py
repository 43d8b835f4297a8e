"""Listing text visits, such as "Week 2" and "Week 12", in tables and figures in order of time.

A formula sorts text levels alphabetically, which puts "Week 12" first. The fit's covariance takes
the visits in the order of their numbers, and its means must too, or a profile would zigzag and
`contrast("consec")` would compare the wrong visits.
"""

import dataclasses

import numpy as np
import pandas as pd

from lsmjax.fitting.gls.visits import Visits, order_by_number
from lsmjax.formulas.design import Design
from lsmjax.model.data_frames import Table
from lsmjax.model.rows import Factor
from lsmjax.model.terms import Coding, Term, TermPiece, Terms


def with_visits_in_order(design: Design, visits: Visits, table: Table) -> Design:
    """Put the levels of each factor that names the visits in order of time.

    The design matrix stays as it is, and so do the coefficients and their reference level. A
    Categorical keeps the order that the user gave it.
    """
    for name, predictor in design.rows.predictors.items():
        if not isinstance(predictor, Factor) or name not in table.names:
            continue
        order = _order_in_time(predictor, visits)
        if order is None or isinstance(table.column(name).dtype, pd.CategoricalDtype):
            continue
        if _is_only_coded(design.terms, name):
            design = _with_levels_reordered(design, name, predictor, order)
    return design


def _order_in_time(factor: Factor, visits: Visits) -> np.ndarray | None:
    """Return the argsort of numbered levels that rise with the visits, if they are out of order."""
    if not all(isinstance(level, str) for level in factor.levels):
        return None
    order = order_by_number(pd.Index(factor.levels))
    if order is None or (np.diff(order) > 0).all():
        return None
    rank_of_row = np.argsort(order)[factor.values]
    rows_in_time = np.lexsort((rank_of_row, visits.visit))
    rises_with_visits = (np.diff(rank_of_row[rows_in_time]) >= 0).all()
    return order if rises_with_visits else None


def _is_only_coded(terms: Terms, name: str) -> bool:
    """Say whether a factor enters every term by a coding matrix, whose rows can be reordered."""
    pieces = [piece for term in terms.terms for piece in term.parts if name in piece.variables]
    return all(isinstance(piece, Coding) for piece in pieces)


def _with_levels_reordered(design: Design, name: str, factor: Factor, order: np.ndarray) -> Design:
    """Return the same design, with level `order[i]` of the factor `name` as its level i."""
    new_codes = np.argsort(order).astype(factor.values.dtype)
    reordered = dataclasses.replace(
        factor,
        levels=tuple(factor.levels[code] for code in order),
        values=new_codes[factor.values],
        reference=None if factor.reference is None else int(new_codes[factor.reference]),
    )
    rows = dataclasses.replace(design.rows, predictors={**design.rows.predictors, name: reordered})

    def recode(piece: TermPiece) -> TermPiece:
        if isinstance(piece, Coding) and piece.variables == (name,):
            return Coding(piece.variables, piece.matrix[order])
        return piece

    terms = [Term(tuple(map(recode, term.parts)), term.positions) for term in design.terms.terms]
    return dataclasses.replace(design, rows=rows, terms=Terms(tuple(terms), design.terms.names))
