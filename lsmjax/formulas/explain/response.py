"""Which column a fit's observed values came from, and how."""

import dataclasses
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from lsmjax.engine.errors import LsmjaxError
from lsmjax.formulas.explain import curves, tables
from lsmjax.formulas.explain.data import Data, Target
from lsmjax.formulas.explain.search import Search
from lsmjax.model.recipes import Curve, Lookup, Recipe, Sum
from lsmjax.model.rows import Predictor
from lsmjax.transforms.named import make_tran
from lsmjax.transforms.transform import Transform, compose


@dataclasses.dataclass(frozen=True, eq=False)
class Response:
    """The observed values, as a function of one column.

    Attributes:
        columns: All those that say the same as the observed values.
    """

    recipe: Recipe
    columns: frozenset[str]

    @property
    def name(self) -> str:
        """The column."""
        return self.recipe.variables[0]

    @property
    def tran(self) -> Transform | None:
        """The transformation of a numeric column, if it has one that can be undone."""
        constant, slope, curve = 0.0, 1.0, self.recipe
        if isinstance(curve, Sum) and len(curve.terms) == 1:
            constant, ((slope, curve),) = curve.constant, curve.terms
        if not isinstance(curve, Curve):
            return None
        steps = (*curve.form.steps, *[("multiply", slope)] * (slope != 1))
        steps += (("add", constant),) * bool(constant)
        if not steps or curve.form.template.startswith("abs"):
            return None
        for name in ("log", "sqrt", "logit"):
            if make_tran(name).forward == compose(name, *steps).forward:
                return make_tran(name)
        return compose(str(self.recipe), *steps)

    def classes(self, count: int) -> tuple[Hashable, ...] | None:
        """The level that each of the codes 0, 1, ... stands for, as far as rows show it."""
        if not isinstance(self.recipe, Lookup):
            return None
        levels, table = self.recipe.levels[0], self.recipe.table
        shown = np.flatnonzero(~np.isnan(table))
        if len(levels) == count and (table[shown] == shown).all():
            return tuple(levels)
        by_code = {int(table[i]): levels[i] for i in shown.tolist()}
        return tuple(by_code.get(code, f"(code {code})") for code in range(count))


def find_response(
    data: Data, values: np.ndarray, name: str | None, as_labels: bool = False
) -> Response | None:
    """Match observed values to the columns. `name` only breaks a tie."""
    if values.shape != (data.count,) or not np.isfinite(values).all():
        return None
    target, search = Target(data, values, as_labels), Search(data, list(data.columns))
    if target.distinct == 1:
        return None
    names = search.covariates
    smooth = curves.columns(target, names)
    smooth += curves.simple(target, names, (curves.PLAIN, *curves.COMMON, *curves.RARE))
    smooth = sorted(smooth, key=lambda recipe: not isinstance(recipe, Curve))
    smooth += curves.intricate(target, names) if not smooth else []
    keys = [key for key in data.columns if data.is_key(key) or key == name]
    found = (tables.lookup(target, [key]) for key in keys if data.can_label(key))
    codes: list[Recipe] = [
        table
        for table in found
        if table is not None and tables.is_relabelling(table)
        if data.is_key(table.names[0]) or as_labels
    ]
    codes.sort(key=lambda table: data.preference(table.variables[0]))
    recipes = [recipe for recipe in (codes if as_labels else smooth + codes) if recipe.variables]
    if not recipes:
        return None
    exact = [r for r in recipes if as_labels or r == Curve(r.variables[0])]
    best = next((r for r in exact or recipes if r.variables[0] == name), recipes[0])
    return Response(best, frozenset(v for recipe in smooth + codes for v in recipe.variables))


def check_order(
    data: Data, values: np.ndarray, name: str | None, predictors: Mapping[str, Predictor]
) -> None:
    """Refuse rows in another order than the fit's, which a balanced design's codes would not show.

    A column that holds the observed values, or a curve of them, must have them in the same cells.
    """
    if values.shape != (data.count,) or not np.isfinite(values).all():
        return
    levels, ranks = np.unique(values, return_inverse=True)
    names = [n for n in data.columns if data.is_numeric(n) and n not in predictors]
    # Few values are shared by chance.
    names = [n for n in names if len(levels) > 4 or (n == name and len(levels) > 1)]
    if not names:
        return
    ordered = Data(pd.DataFrame({n: np.sort(data.numbers(n)) for n in names}))
    target = Target(ordered, np.sort(values))
    found = curves.simple(
        target, names, (curves.PLAIN, curves.LOG, curves.COMMON[1], curves.RARE[0])
    )
    cells = pd.DataFrame({n: p.values for n, p in predictors.items()}, range(data.count))
    cell = cells.groupby(list(cells)).ngroup().to_numpy() * len(levels) if predictors else 0
    for column in (recipe.variables[0] for recipe in found):
        theirs = np.unique(data.numbers(column), return_inverse=True)[1]
        # Any two equally spaced columns are curves of one another.
        is_telling = column == name or np.ptp(np.diff(levels)) > 1e-6 * np.ptp(levels)
        if is_telling and not np.array_equal(np.sort(cell + ranks), np.sort(cell + theirs)):
            raise LsmjaxError(
                f"The observed values are those of {column!r} in another order, so the rows are "
                "not as they were fitted. Pass the data as the model got them, unsorted."
            )
