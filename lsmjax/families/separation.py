"""Finding the rows whose fit improves for ever as some coefficients go to infinity."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from lsmjax.engine.errors import listing
from lsmjax.formulas.design import Design
from lsmjax.model.nullspace import null_space
from lsmjax.model.rows import Factor

_MOST_CELLS = 6
_SAMPLE = 1000


class Bounds(NamedTuple):
    """The likelihood never falls along d if each `side * (matrix @ d)` is at least 0.

    Attributes:
        matrix: Linear functions of the coefficients.
        side: 1 or -1; or 0 for a function that must stay as it is.
        owner: The data row of each function, unless they correspond.
        what: What the responses of a separated cell have in common.
    """

    matrix: np.ndarray
    side: np.ndarray
    owner: np.ndarray | None = None
    what: str = "the responses are all at one extreme"


def separation(design: Design, bounds: Bounds, suspect: np.ndarray) -> str:
    """Words for those of the `suspect` rows that are separated; empty if there are none."""
    owner = np.arange(design.rows.count) if bounds.owner is None else bounds.owner
    strict = _strict(bounds.matrix, bounds.side * suspect[owner])
    if not strict.any():
        return ""
    separated, bound = (np.bincount(owner, m, design.rows.count) > 0 for m in (strict, None))
    factors = {n: p for n, p in design.rows.predictors.items() if isinstance(p, Factor)}
    # The fewest factors that have whole cells of such rows, and account for the most of them.
    best: list[str] = []
    covered = 0
    for size in (1, 2, 3):
        for names in itertools.islice(itertools.combinations(factors, size), 200):
            shape = [len(factors[name].levels) for name in names]
            key = np.ravel_multi_index([factors[name].values for name in names], shape)
            cells = np.setdiff1d(key[separated], key[bound & ~separated])
            if (count := int(np.isin(key[separated], cells).sum())) > covered:
                covered, best = count, [_cell(factors, names, shape, int(cell)) for cell in cells]
    total = int(separated.sum())
    if covered and (total < bound.sum() or len(factors) == len(design.rows.predictors)):
        more = f" and {len(best) - _MOST_CELLS} more cells" if len(best) > _MOST_CELLS else ""
        others = f", and {total - covered} other rows are predicted perfectly" * (covered < total)
        return f"{bounds.what} where {' or '.join(best[:_MOST_CELLS])}{more}{others}"
    labels = listing(design.index[design.used[separated]][:_MOST_CELLS].tolist())
    return (
        f"some combination of {listing(design.rows.predictors)} predicts {total} rows perfectly "
        f"(those labelled {labels}{' and so on' * (total > _MOST_CELLS)})"
    )


def _cell(factors: dict[str, Factor], names: tuple[str, ...], shape: list[int], key: int) -> str:
    codes = zip(names, np.unravel_index(key, shape), strict=True)
    return ", ".join(f"{name} = {factors[name].levels[code]}" for name, code in codes)


def _strict(matrix: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Which inequalities one direction can meet strictly, while it meets them all."""
    strict, free = np.zeros(len(side), dtype=bool), side != 0
    if free.sum() > 2 * _SAMPLE:
        # What cannot be strict among a few cannot among all, and that usually settles the rest.
        few = np.random.default_rng(0).choice(np.flatnonzero(free), _SAMPLE, replace=False)
        free[few] = _strict(matrix[few], side[few])
    if not free.any():
        return strict
    moved = matrix[free] * side[free, None]
    if not free.all():
        space = null_space(matrix[~free])
        if not space.nullity:
            return strict
        moved, size = space.components(moved)
        moved[np.abs(moved) <= space.tolerance(1e-9) * size[:, None]] = 0
    reach = np.abs(moved).max(axis=0)
    moved, back = np.unique(moved / np.where(reach > 0, reach, 1), axis=0, return_inverse=True)
    # Maximize the sum of t, with 0 <= t <= 1 and t <= moved @ d. A strict row then has t = 1.
    count, width = moved.shape
    found = scipy.optimize.linprog(
        np.repeat([0.0, -1.0], [width, count]),
        scipy.sparse.hstack([scipy.sparse.csr_array(-moved), scipy.sparse.identity(count)]),
        np.zeros(count),
        bounds=[(None, None)] * width + [(0, 1)] * count,
    )
    if found.success:
        strict[free] = found.x[width:][back.ravel()] > 0.5
    return strict
