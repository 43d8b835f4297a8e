"""Matching the rows of a data frame to a model's observations, where their orders differ.

A model may hold its response as an array of subjects by visits, or split among several sites, while
the frame is long and in any order. The response itself shows which row is which: an *entry* is a
position in the flattened observations, and each row must go to an entry that has its response.

If no two responses are equal, that settles it. Counts and rounded values have ties, so the columns
that name the subjects, the visits or the sites are used too. A subject's *signature* is the sorted
list of their responses, which must be the same in the frame and in the array.
"""

import itertools
import re
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from lsmjax.formulas.explain.candidates import CandidateColumns
from lsmjax.formulas.explain.response import explain_response
from lsmjax.model.rows import Factor


def match_rows(
    frame: pd.DataFrame,
    observed: np.ndarray,
    subscripts: Sequence[np.ndarray],
    sites: np.ndarray,
    name: str | None,
) -> Iterator[np.ndarray]:
    """Yield each way of giving every row an entry that has its response, the likeliest first.

    Args:
        frame: The rows, as many as there are entries.
        observed: The observation of each entry.
        subscripts: Each entry's position along two or more axes, or nothing if it has no such axes.
        sites: The number of each entry's observed site, in increasing order.
        name: The column that the observations are named after, if any.

    Yields:
        The entry of each row.
    """
    data = CandidateColumns(frame)
    for responses in responses_of_rows(data, observed, name):
        if subscripts:
            yield from _match_by_axes(data, responses, observed, subscripts)
        if sites.any():
            yield from _match_by_sites(data, responses, observed, sites)
        yield from _match_by_value(responses, observed)


def responses_of_rows(
    data: CandidateColumns, observed: np.ndarray, namesake: str | None
) -> Iterator[np.ndarray]:
    """Yield the observations in the rows' order, for each column that may hold the response.

    The model may have been given a function of the column, such as its log. A rising or falling
    function maps the sorted column to the sorted observations, and so do most codings of classes.
    """
    ascending = np.sort(observed)
    distinct_count = len(np.unique(ascending))
    names = sorted(filter(data.can_be_factor, data.columns), key=lambda name: name != namesake)
    for name in names:
        column = data.numbers(name) if data.is_numeric(name) else data.codes(name)
        # Rounding to float32 may have merged a few values.
        if not distinct_count <= len(pd.unique(column)) <= 1.05 * distinct_count:
            continue
        pairings = [(column, ascending), (column, ascending[::-1])]
        if not data.is_numeric(name):
            pairings.append((np.bincount(column)[column], _sort_by_frequency(observed)))
        one_column = CandidateColumns(pd.DataFrame({name: data.columns[name].array}))
        for sort_key, sorted_values in pairings:
            responses = np.empty_like(observed)
            responses[np.lexsort([column, sort_key])] = sorted_values
            if explain_response(one_column, responses, name) is not None:
                yield responses


def _sort_by_frequency(values: np.ndarray) -> np.ndarray:
    _, ranks, counts = np.unique(values, return_inverse=True, return_counts=True)
    return values[np.lexsort([values, counts[ranks]])]


def _match_by_value(responses: np.ndarray, observed: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the position of each response among the observations, if no two are equal."""
    if len(np.unique(observed)) == len(observed):
        order = np.argsort(observed)
        yield order[np.searchsorted(observed[order], responses)]


def _match_by_axes(
    data: CandidateColumns,
    responses: np.ndarray,
    observed: np.ndarray,
    subscripts: Sequence[np.ndarray],
) -> Iterator[np.ndarray]:
    """Yield each row's position among the observations, from a column for each axis of their array.

    Args:
        data: The frame's columns.
        responses: The observation of each row.
        observed: The observations, flattened.
        subscripts: Each observation's position along each axis.
    """
    shape = [int(positions.max()) + 1 for positions in subscripts]
    observation_at = np.full(shape, -1)
    observation_at[tuple(subscripts)] = np.arange(len(observed))
    factors = [data.factor(name) for name in data.columns if data.can_be_factor(name)]
    options = [
        list(_placements(factors, responses, positions, observed)) for positions in subscripts
    ]
    for placement in _with_refinements(options, factors, responses, subscripts, observed):
        match = observation_at[tuple(placement)]
        is_one_to_one = match.min() >= 0 and len(np.unique(match)) == len(match)
        if is_one_to_one and np.array_equal(observed[match], responses):
            yield match


def _with_refinements(
    options: Sequence[Sequence[np.ndarray]],
    factors: Sequence[Factor],
    responses: np.ndarray,
    subscripts: Sequence[np.ndarray],
    observed: np.ndarray,
) -> Iterator[Sequence[np.ndarray]]:
    """Yield each choice of the rows' positions along all the axes.

    Two subjects may have the same responses at different visits. So where the other axes are
    placed, one more try is made with signatures that hold those positions too.

    Args:
        options: For each axis, the ways of placing the rows along it.
        factors: The frame's columns.
        responses: The observation of each row.
        subscripts: Each observation's position along each axis.
        observed: The observations, flattened.
    """
    yield from itertools.product(*options)
    for axis, positions in enumerate(subscripts):
        other_subscripts = [*subscripts[:axis], *subscripts[axis + 1 :]]
        for others in itertools.product(*options[:axis], *options[axis + 1 :]):
            in_rows = np.column_stack([responses, *others])
            in_array = np.column_stack([observed, *other_subscripts])
            keys = np.unique(np.vstack([in_rows, in_array]), axis=0, return_inverse=True)[1]
            row_keys, array_keys = np.split(keys.ravel(), 2)
            for placed in _placements(factors, row_keys, positions, array_keys):
                yield [*others[:axis], placed, *others[axis:]]


def _match_by_sites(
    data: CandidateColumns, responses: np.ndarray, observed: np.ndarray, sites: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield each row's position among the observations, from the columns that split them in sites.

    A site has its rows in the frame's order, or else they are sorted by their responses.

    Args:
        data: The frame's columns.
        responses: The observation of each row.
        observed: The observations, site after site.
        sites: The site of each observation.
    """
    factors = [data.factor(name) for name in data.columns if data.is_grouping(name)]
    coarser = [factor for factor in factors if len(factor.observed) < len(np.unique(sites))]
    cells = (_cross(first, second) for first, second in itertools.combinations(coarser, 2))
    for site_of_row in _placements([*factors, *cells], responses, sites, observed):
        match = np.argsort(np.argsort(site_of_row, kind="stable"))
        if not np.array_equal(observed[match], responses):
            match[np.lexsort([responses, site_of_row])] = np.lexsort([observed, sites])
        yield match


def _cross(first: Factor, second: Factor) -> Factor:
    cells, codes = np.unique(first.values * len(second.levels) + second.values, return_inverse=True)
    return Factor(tuple(cells.tolist()), codes)


def _placements(
    factors: Sequence[Factor], responses: np.ndarray, positions: np.ndarray, observed: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield each row's position along one axis, for each factor whose levels may be that axis.

    Args:
        factors: The frame's columns.
        responses: The observation of each row.
        positions: Each observation's position along the axis.
        observed: The observations.
    """
    occupied = np.unique(positions)
    wanted = _signatures(positions, observed)
    yielded: list[np.ndarray] = []
    for factor in factors:
        if len(factor.observed) != len(occupied):
            continue
        signatures = dict(zip(factor.observed, _signatures(factor.values, responses), strict=True))
        for codes in _orders_of_levels(factor, signatures, wanted):
            if [signatures[code] for code in codes] != wanted:
                continue
            position_of_level = np.zeros(len(factor.levels), dtype=int)
            position_of_level[codes] = occupied
            placed = position_of_level[factor.values]
            if not any(np.array_equal(placed, earlier) for earlier in yielded):
                yielded.append(placed)
                yield placed


def _signatures(codes: np.ndarray, values: np.ndarray) -> list[bytes]:
    """Return the sorted values at each code that occurs, in increasing order of the codes."""
    order = np.lexsort([values, codes])
    starts = np.flatnonzero(np.diff(codes[order])) + 1
    # Adding 0 turns -0.0 into 0.0.
    return [part.tobytes() for part in np.split(values[order] + 0, starts)]


def _orders_of_levels(
    factor: Factor, signatures: dict[int, bytes], wanted: Sequence[bytes]
) -> Iterator[list[int]]:
    """Yield the orders in which an array may have a factor's levels, as lists of their codes.

    If the signatures all differ, they give the order. Otherwise it must be a usual one: sorted,
    sorted by the numbers in the labels, or as the levels first appear.
    """
    code_of_signature = {signature: code for code, signature in signatures.items()}
    if len(code_of_signature) == len(wanted):
        if code_of_signature.keys() == set(wanted):
            yield [code_of_signature[signature] for signature in wanted]
        return
    yield list(factor.observed)
    yield sorted(factor.observed, key=lambda code: _numbers_in(factor.levels[code]))
    yield pd.unique(factor.values).tolist()


def _numbers_in(level: Hashable) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", str(level))]
