"""Which subject and which visit each row belongs to."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from lsmjax.engine.errors import LsmjaxError, listing, warn
from lsmjax.likelihood.cross_products import places
from lsmjax.model.days import as_times, in_days
from lsmjax.model.rows import Table, is_numeric


class Visits(NamedTuple):
    """The rows' places in the study.

    Attributes:
        subject: Each row's subject, from 0.
        visit: Each row's position in `labels`.
        labels: The visits that some row has, in order.
        times: The visits as numbers: their values if they are numeric, else 0, 1, 2 and so on.
        coordinates: Each visit's position, one a row, if a covariance of distance needs it.
        group: Each row's position in `groups`.
        groups: The groups of subjects that have their own covariance, if there are any.
        enrolled: How many subjects the data name, with those that have no complete row.
    """

    subject: np.ndarray
    visit: np.ndarray
    labels: pd.Index
    times: np.ndarray
    coordinates: np.ndarray | None = None
    group: np.ndarray | None = None
    groups: pd.Index | None = None
    enrolled: int | None = None


def read_visits(
    table: Table,
    used: np.ndarray,
    groups: str,
    time: Sequence[str],
    ordered: bool,
    spatial: bool,
) -> Visits:
    """Read the columns. Without `time`, a subject's rows are numbered as they come."""
    subject, subjects = pd.factorize(_complete(table, groups, used, "groups"))
    columns = [_complete(table, name, used, "time") for name in time]
    positions = np.column_stack([_as_coordinate(column) for column in columns]) if spatial else None
    if len(columns) > 1:
        visit, labels = pd.MultiIndex.from_arrays(columns).factorize(sort=True)
        labels = labels.set_names(time)
    else:
        visit, labels = _in_order(columns[0] if columns else _places(subject), ordered)
    repeated = pd.Index(subject * len(labels) + visit).duplicated()
    if repeated.any():
        row = repeated.argmax()
        raise LsmjaxError(
            f"{groups} {listing([subjects[subject[row]]])} has more than one row at "
            f"{', '.join(time)} {listing(labels[visit[row : row + 1]].tolist())}. A subject may "
            "have each visit once: remove or average the repeats or, if subjects at different "
            "sites share a label, give each its own."
        )
    times = labels if labels.dtype.kind in "iuf" else range(len(labels))
    coordinates = None if positions is None else positions[np.unique(visit, return_index=True)[1]]
    enrolled = table.column(groups).nunique()
    return Visits(subject, visit, labels, np.array(times, float), coordinates, enrolled=enrolled)


def numbered(visits: Visits) -> Visits:
    """With each subject's rows numbered as they come, in place of their times or coordinates."""
    visit, labels = _in_order(_places(visits.subject), ordered=False)
    return visits._replace(
        visit=visit, labels=labels, times=labels.to_numpy(float), coordinates=None
    )


def _places(subject: np.ndarray) -> pd.Series:
    return pd.Series(places(subject)[1] + 1)


def with_groups(visits: Visits, table: Table, used: np.ndarray, name: str, groups: str) -> Visits:
    """Apply `covariance_by=`."""
    group, found = pd.factorize(_complete(table, name, used, "covariance_by"), sort=True)
    first = np.unique(visits.subject, return_index=True)[1]
    if (changes := group != group[first][visits.subject]).any():
        subject = table.column(groups, used).iloc[[changes.argmax()]].tolist()
        raise LsmjaxError(
            f"covariance_by= gives groups of subjects their own covariance, but {name!r} changes "
            f"within {groups} {listing(subject)}. Name a column that is constant in each subject."
        )
    return visits._replace(group=group, groups=pd.Index(found.tolist(), name=name))


def _as_coordinate(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    if (times := as_times(column)) is not None:
        return in_days(times)
    if not is_numeric(column) or not np.isfinite(values := column.to_numpy(dtype=float)).all():
        raise LsmjaxError(
            f"A spatial covariance needs distances, so {column.name!r} must hold finite numbers or "
            "dates. Give time= the visits' numeric times."
        )
    return np.asarray(values)


def _complete(table: Table, name: object, used: np.ndarray, keyword: str) -> pd.Series:
    if not isinstance(name, str):
        raise LsmjaxError(f"{keyword}= must be the name of a column, not a {type(name).__name__}.")
    column = table.column(name, used)
    if missing := int(column.isna().sum()):
        raise LsmjaxError(
            f"{name!r} is missing in {missing} rows that are otherwise complete. Fill it in, or "
            "drop those rows."
        )
    return column


def _in_order(column: pd.Series, ordered: bool) -> tuple[np.ndarray, pd.Index]:
    codes, found = pd.factorize(column, sort=True)
    labels = pd.Index(found.tolist(), name=column.name)
    if len(labels) < 3 or not all(isinstance(label, str) for label in labels):
        return codes, labels
    order = _numbered_order(labels)
    if isinstance(column.dtype, pd.CategoricalDtype):
        by_alphabet = labels.is_monotonic_increasing and not column.dtype.ordered
        if ordered and by_alphabet and order is not None and (np.diff(order) < 0).any():
            warn(
                f"The visits are taken in the order of the categories of {column.name!r}, which "
                f"is alphabetical: {listing(labels)}. Put the categories in order of time."
            )
        return codes, labels
    if order is not None:
        return order.argsort()[codes], labels[order]
    if ordered:
        raise LsmjaxError(
            f"This covariance depends on the order of the visits, but {column.name!r} is text: "
            f"{listing(labels)}. Make it a number, or a Categorical in order of time."
        )
    return codes, labels


def _numbered_order(labels: pd.Index) -> np.ndarray | None:
    """The order of labels that differ in one number alone, such as "Week 2" and "Week 10"."""
    found = [re.fullmatch(r"([^\d.-]*)(\d+(?:\.\d+)?)(\D*)", label) for label in labels]
    matches = [match for match in found if match]
    if len(matches) < len(labels) or len({match.group(1, 3) for match in matches}) > 1:
        return None
    return np.argsort([float(match[2]) for match in matches])


def unseen_pairs(visits: Visits) -> str | None:
    """A sentence on the entries of an unstructured covariance that have no data, if any do."""
    shape = len(visits.labels), visits.subject.max() + 1
    for code, label in enumerate([None] if visits.groups is None else visits.groups):
        own = np.ones(len(visits.visit)) if visits.group is None else 1.0 * (visits.group == code)
        seen = scipy.sparse.csr_array((own, (visits.visit, visits.subject)), shape)
        together = (seen @ seen.T).toarray()
        has = together.diagonal() > 0
        apart = np.argwhere(np.triu((together == 0) & np.outer(has, has), 1))
        if len(apart):
            one, other = (listing([visits.labels[i]]) for i in apart[0])
            more = f" (nor {len(apart) - 1} other pairs)" if len(apart) > 1 else ""
            where = (
                "" if visits.groups is None else f" with {visits.groups.name} {listing([label])}"
            )
            return f"No subject{where} has both of the visits {one} and {other}{more}"
    return None
