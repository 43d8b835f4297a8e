"""`fit_gls`: the mixed model for repeated measures."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lsmjax.engine.errors import LsmjaxError, choose, suggests_keywords, warn
from lsmjax.engine.options import check_entries
from lsmjax.fitting.gls.estimation import NoFitError, RepeatedFit, maximize
from lsmjax.fitting.gls.result import GlsFit
from lsmjax.fitting.gls.subjects import Layout, arrange
from lsmjax.fitting.gls.visits import Visits, numbered, read_visits, unseen_pairs, with_groups
from lsmjax.formulas.build import design
from lsmjax.formulas.design import Design, FormulaLike
from lsmjax.likelihood.covariance_structures import (
    OF_VISITS,
    SPATIAL,
    BuiltIn,
    Spatial,
    Structure,
    StructureName,
)
from lsmjax.likelihood.custom_covariance import CovarianceFunction, custom
from lsmjax.likelihood.data_reduction import Standardized, standardize
from lsmjax.likelihood.structure_derivatives import ToPsi
from lsmjax.model.rows import Table, TableLike

Covariance: TypeAlias = StructureName | CovarianceFunction

_SYMMETRIC = "compound-symmetry"
_IN_SAS: dict[str, StructureName] = {
    "UN": "unstructured",
    "CS": "compound-symmetry",
    "CSH": "compound-symmetry-heterogeneous",
    "AR(1)": "ar1",
    "ARH(1)": "ar1-heterogeneous",
    "TOEP": "toeplitz",
    "TOEPH": "toeplitz-heterogeneous",
    "ANTE(1)": "ante-dependence",
    "SP(EXP)": "spatial-exponential",
    "UN(1)": "diagonal",
}


@suggests_keywords
def fit_gls(
    formula: FormulaLike,
    data: TableLike,
    groups: str | None = None,
    time: str | Sequence[str] | None = None,
    covariance: Covariance | Sequence[Covariance] = "unstructured",
    start: ArrayLike | None = None,
    *,
    weights: str | ArrayLike | None = None,
    covariance_by: str | None = None,
    method: Literal["reml", "ml"] = "reml",
) -> GlsFit:
    """Fit a linear model to repeated measures: the MMRM of clinical trials.

    Subjects are independent and share one covariance of the visits. A subject may miss any
    visits; rows with a missing value in the formula's variables are left out.

    Args:
        formula: A formula with a response, or anything else that `design` takes.
        data: A pandas or polars DataFrame or a dict, with a row for each subject and visit.
        groups: The column that names the subject.
        time: The column that names the visit. Compound symmetry does not need it. For a spatial
            covariance, one or more columns of coordinates, which may differ between subjects.
        covariance: `"unstructured"`, `"ante-dependence"`, `"spatial-exponential"` or
            `"diagonal"`; `"compound-symmetry"`, `"ar1"` or `"toeplitz"`, each of which gets a
            variance for each visit with the ending `-heterogeneous`; or a JAX function
            `f(phi, times)` that returns the covariance of all the visits. `times` is a NumPy
            array of the sorted visits, or of 0, 1, 2 and so on if they are not numbers. Lags
            count the visits that occur in the data. A list is tried in order until one converges.
        start: The starting value of `phi`, for a function.
        weights: A column's name, or a number for each row. A row's variance is divided by it.
        covariance_by: A column, such as the arm, whose levels each get their own parameters.
        method: `"reml"` or `"ml"`.

    Returns:
        A `GlsFit`, which prints its covariance and log-likelihood. Pass it to `lsmeans`, with
        `df="satterthwaite"` (the default), `"kenward-roger"`, `"kenward-roger-sas"`,
        `"kenward-roger-sas-linear"` or `"between-within"`, or with `vcov="empirical"`.

    Examples:
        >>> import lsmjax as lsm
        >>> oats = lsm.datasets.load("oats")
        >>> oats["plot"] = oats.Block.astype(str) + oats.Variety.astype(str)
        >>> fit = lsm.fit_gls(
        ...     "harvest ~ Variety + C(nitro)", oats, groups="plot", time="nitro", covariance="ar1"
        ... )
        >>> fit.phi.round(2).to_dict()
        {'variance': 472.87, 'correlation': 0.63}
    """
    reml = choose("method", str(method).lower(), ("reml", "ml")) == "reml"
    plan = _read_plan(covariance, start)
    made = _read_design(formula, data, weights)
    visits = _read_visits(Table(data), made.used, plan, groups, time, covariance_by)
    # A mistake in a function is reported even if the plan never comes to it.
    steps = [custom(step, visits.times, start) if callable(step) else step for step in plan]
    assert made.response is not None
    root = np.sqrt(made.by_row(1, "weights") if made.rows.weights is None else made.rows.weights)
    standard = standardize(made.matrix.to_numpy() * root[:, None], made.response * root)
    rejected: list[tuple[str, str]] = []
    for step in steps:
        name = step if isinstance(step, str) else "user-defined"
        # Coordinates may be as many as the rows, and compound symmetry has no use for them.
        own = numbered(visits) if step == _SYMMETRIC and SPATIAL in plan else visits
        try:
            fitted, names = _attempt(step, standard, own, reml)
        except NoFitError as error:
            if len(steps) == 1:
                raise
            rejected.append((name, error.cause))
            continue
        _check_definite(fitted.covariance)
        fitted = fitted._replace(log_likelihood=fitted.log_likelihood + float(np.log(root).sum()))
        title = formula if isinstance(formula, str) else None
        return GlsFit(made, fitted, own, names, name, title, tuple(rejected))
    causes = "".join(f"\n- {name}: {cause}" for name, cause in rejected)
    raise LsmjaxError(
        "None of the covariances could be fitted. Add a simpler one, such as 'compound-symmetry', "
        f"or use fewer fixed effects.{causes}"
    )


def _read_plan(
    covariance: Covariance | Sequence[Covariance], start: ArrayLike | None
) -> list[Covariance]:
    plan = _listed(covariance)
    if not plan:
        raise LsmjaxError("covariance= is an empty list. Name at least one structure.")
    for step in plan:
        if isinstance(step, str) and (ours := _IN_SAS.get(step.upper())):
            raise LsmjaxError(f"For SAS's TYPE={step.upper()}, use covariance={ours!r}.")
    if start is not None and not any(map(callable, plan)):
        raise LsmjaxError(f"start= is for a covariance function. Leave it out for {covariance!r}.")
    return [s if callable(s) else choose("covariance", s, _IN_SAS.values()) for s in plan]


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | np.ndarray | pd.Index) else [given]


def _read_design(formula: FormulaLike, data: TableLike, weights: str | ArrayLike | None) -> Design:
    made = design(formula, data)
    if made.response is None or made.response.ndim != 1 or not np.isfinite(made.response).all():
        raise LsmjaxError(
            "The formula needs one numeric response with finite values, as in 'y ~ arm * visit'."
        )
    if isinstance(formula, Design):
        _check_same_numbers(formula, made)
    if weights is None:
        return made
    rows = dataclasses.replace(made.rows, weights=made.by_row(weights, "weights"))
    if bad := int((np.asarray(rows.weights) <= 0).sum()):
        raise LsmjaxError(
            f"A row's variance is divided by its weight, which must be positive; {bad} are not. "
            "Drop those rows, or set their response to NaN."
        )
    return dataclasses.replace(made, rows=rows)


def _check_same_numbers(given: Design, made: Design) -> None:
    """A design keeps its own response, so one replaced in the data would be ignored."""
    for name in given.numeric.keys() & made.numeric.keys():
        old, new = given.numeric[name][given.used], made.numeric[name][made.used]
        if not np.array_equal(old, new, equal_nan=True):
            raise LsmjaxError(
                f"The column {name!r} has changed since the design was made. Pass the formula's "
                "text instead."
            )


def _read_visits(
    table: Table,
    used: np.ndarray,
    plan: list[Covariance],
    groups: str | None,
    time: str | Sequence[str] | None,
    by: str | None,
) -> Visits:
    names = [] if time is None else _listed(time)
    if groups is None or (not names and any(step != _SYMMETRIC for step in plan)):
        raise LsmjaxError(
            "fit_gls needs groups=, the column that names the subject, and time=, the column that "
            "names the visit."
        )
    if len(names) > 1 and (
        SPATIAL not in plan or any(s not in (SPATIAL, _SYMMETRIC) for s in plan)
    ):
        raise LsmjaxError(
            f"Several columns in time= are the coordinates of covariance={SPATIAL!r}. For other "
            "covariances, give the one column that names the visit."
        )
    ordered = any(callable(s) or (s != SPATIAL and OF_VISITS[s].ordered) for s in plan)
    visits = read_visits(table, used, groups, names, ordered, SPATIAL in plan)
    return visits if by is None else with_groups(visits, table, used, by, groups)


def _attempt(
    step: StructureName | Structure, data: Standardized, visits: Visits, reml: bool
) -> tuple[RepeatedFit, list[str]]:
    """The fit of one structure, and the names of its parameters."""
    coordinates = visits.coordinates if step == SPATIAL else None
    layout = arrange(visits.subject, visits.visit, visits.group, coordinates)
    structure = _structure(step, visits, layout)
    prefixes = [""] if visits.groups is None else [f"{label}: " for label in visits.groups]
    names = [prefix + name for prefix in prefixes for name in structure.names]
    what = f"The information of {len(names):,} covariance parameters"
    check_entries(16 * len(names) ** 2, what, "Use a simpler covariance")
    fitted = maximize(data, layout, structure, names, reml)
    return fitted, [names[place] for place in cast(ToPsi, fitted.variance.to_psi).free]


def _structure(
    step: StructureName | Structure, visits: Visits, layout: Layout
) -> Structure | BuiltIn:
    count = len(visits.labels)
    correlated = isinstance(step, str) and step not in ("unstructured", "diagonal")
    if correlated and np.bincount(visits.subject).max() == 1:
        raise NoFitError(
            "No subject has two rows, so no correlation can be estimated.",
            "Check that groups= names the subject.",
        )
    if layout.distances is not None:
        return Spatial(layout.distances)
    check_entries(8 * count**2, f"The covariance of {count:,} visits", "Use fewer distinct visits")
    if not isinstance(step, str):
        return step
    if step == "unstructured" and (unseen := unseen_pairs(visits)):
        raise NoFitError(
            f"{unseen}, so an unstructured covariance cannot be estimated.",
            "Merge or drop a visit, or use covariance='ar1' or 'compound-symmetry'.",
        )
    return OF_VISITS[step](count, tuple(map(str, visits.labels)))


def _check_definite(covariances: np.ndarray) -> None:
    size = covariances.shape[1]
    for covariance in covariances.reshape(-1, size, size) if size else ():
        sd = np.sqrt(np.diag(covariance))
        is_whole = np.isfinite(covariance).all()
        if is_whole and np.linalg.eigvalsh(covariance / np.outer(sd, sd))[0] <= 0:
            return warn(
                "The estimated covariance is positive definite for the visits of each subject, but "
                "not for all the visits, which no subject has. Consider a simpler covariance."
            )
