"""Applying a family of contrasts within each by-group."""

import dataclasses
import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lsmjax.engine.errors import LsmjaxError, listing
from lsmjax.engine.options import check_entries, check_rows
from lsmjax.estimand.estimand import Contrasted, Estimand
from lsmjax.estimand.families import Contrasts, Family, Levels
from lsmjax.estimand.labels import Column, Labels
from lsmjax.estimand.maps import Combinations, Differences, LinearMap
from lsmjax.estimand.remarks import covariate_hint
from lsmjax.grid.keys import expand, firsts, group, members
from lsmjax.grid.reference import unused_name

_OPERATOR = re.compile(r"[-+*/]")


def contrasted(
    estimand: Estimand,
    family: Family,
    by: tuple[str, ...],
    offset: Any = None,
    column: str = "contrast",
    scale: Any = None,
    kept: np.ndarray | None = None,
) -> Estimand:
    """The family's contrasts in each by-group, in a new label column.

    Args:
        kept: A mask of the rows that take part, if not all do.
    """
    labels = estimand.labels
    rows, pattern, built = _in_each_group(estimand, family, by, kept)
    counts = np.array([len(contrasts.names) for contrasts in built])
    if not (most := int(counts.max(initial=0))):
        raise LsmjaxError(
            "There is nothing to contrast: no by-group has two rows to compare. Name a factor in "
            "specs, or pass by=[] to compare across the groups." + _covariate_hint(labels)
            if kept is None
            else "exclude= or include= leaves no by-group two rows to compare."
        )
    check_rows(int(counts[pattern].sum()))
    owner, which = expand(counts[pattern])
    position = (np.cumsum(counts) - counts)[pattern[owner]] + which
    shift = (np.zeros(most) + _for_each("offset", offset, 0, most))[which]
    factors = _for_each("scale", scale, 1, most) * min(c.unit for c in built)
    if factors.ndim:
        stage = _stage(built, rows, pattern, owner, which, position, 0 * shift)
        stages = [stage, _times(factors[which], shift)]
    else:
        # One factor goes first, so that many differences keep their cheap variances.
        stages = [] if factors == 1 else [_times(np.full(labels.count, factors))]
        stages.append(_stage(built, rows, pattern, owner, which, position, shift))
    columns = {unused_name(column, by): _names(built, position)}
    columns |= labels.take(rows[owner, 0], by).columns
    remarks = [contrasts.remark for contrasts in built if contrasts.remark]
    if scale is not None:
        shown = (f"{factor:.6g}" for factor in np.array(scale, dtype=float).flat)
        remarks.append(f"Contrasts are multiplied by {', '.join(shown)}")
    return functools.reduce(Estimand.then, stages[:-1], estimand).then(
        stages[-1],
        labels=Labels(columns, len(owner)),
        by=by,
        scale=estimand.scale.contrasted(all(map(_sums_to_zero, built))),
        weights=None,
        remarks=tuple(dict.fromkeys((*estimand.remarks, *remarks))),
        contrasted=Contrasted(labels, tuple(stages), np.arange(len(owner))),
    )


def _in_each_group(
    estimand: Estimand, family: Family, by: tuple[str, ...], kept: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, list[Contrasts]]:
    """Each group's rows, those kept first; its set of contrasts, by number; and those sets."""
    labels = estimand.labels
    everyone, totals = members(labels.groups(by))
    rows, sizes, masks = everyone, totals, None
    if kept is not None:
        masks = kept[everyone] & (np.arange(everyone.shape[1]) < totals[:, None])
        rows = np.take_along_axis(everyone, np.argsort(~masks, axis=1, kind="stable"), axis=1)
        sizes = masks.sum(axis=1)
    if family.name in ("pairwise", "revpairwise"):
        check_rows(int((sizes * (sizes - 1) // 2).sum()))
    # Groups with the same levels share one set of contrasts; usually all do.
    within = varying(labels, [name for name in labels.columns if name not in by])
    level, frequency = labels.groups(within), None
    traits = [level[everyone], *([] if masks is None else [masks])]
    if family.weighting is not None:
        frequency = _frequencies(estimand, level, family.weighting)
        traits.append(frequency[everyone])
    pattern = np.zeros(len(rows), dtype=int)
    if totals.min() < totals.max() or any((trait != trait[0]).any() for trait in traits):
        pattern = group([totals, *(place for trait in traits for place in trait.T)], len(rows))
    as_ratios = estimand.scale.contrasted(True).gives_ratios
    ratios = as_ratios("response") or as_ratios("unlink")

    def build(g: int) -> Contrasts:
        if len(own := rows[g, : sizes[g]]) < family.smallest_group:
            return Contrasts([])
        levels = _levels(labels.take(own, within), ratios)
        if masks is not None:
            levels = dataclasses.replace(levels, kept=masks[g, : totals[g]])
        if frequency is not None:
            levels = dataclasses.replace(levels, frequencies=frequency[own])
        return family.build(levels)

    return rows, pattern, list(map(build, firsts(pattern)))


def interacted(
    estimand: Estimand,
    families: Mapping[str, Family],
    by: tuple[str, ...],
    offset: Any = None,
    scale: Any = None,
    kept: np.ndarray | None = None,
) -> Estimand:
    """Contrasts of contrasts, with one family for each variable named."""
    result = estimand
    maps: list[LinearMap] = []
    # The last contrast taken varies fastest, so the first variable goes last.
    for step, (name, family) in enumerate(reversed(list(families.items()))):
        others = [other for other in result.labels.columns if other != name]
        shift, times = (offset, scale) if step == len(families) - 1 else (None, None)
        column = f"{name}_{family.name}"
        result = contrasted(result, family, tuple(others), shift, column, times, kept)
        kept = None
        maps += result.contrasted.maps if result.contrasted else ()
    origin = Contrasted(estimand.labels, tuple(maps), np.arange(result.labels.count))
    return result.changed(contrasted=origin).grouped_by(by)[0]


def varying(labels: Labels, names: list[str]) -> list[str]:
    """A column with one value throughout would only lengthen the contrasts' names."""
    if len(names) < 2:
        return names
    return [name for name in names if np.ptp(labels.columns[name].codes)] or names


def _levels(labels: Labels, ratios: bool) -> Levels:
    def enclosed(texts: list[str]) -> list[str]:
        return [f"({text})" if _OPERATOR.search(text) else text for text in texts]

    texts = labels.texts()
    columns = list(labels.columns.values())
    values = [columns[0].values[code] for code in columns[0].codes] if len(columns) == 1 else texts
    ratio_names = enclosed(labels.texts(ratios=True)) if ratios else []
    variable, every = " * ".join(labels.columns), columns[0].values if len(columns) == 1 else texts
    return Levels(variable, values, enclosed(texts), ratio_names, control_row(labels), every)


def _frequencies(estimand: Estimand, level: np.ndarray, weighting: str) -> np.ndarray:
    if not estimand.has_counts:
        raise LsmjaxError(
            f"weights={weighting!r} needs the data behind each row, which are known only for the "
            "means of a model. Give a number for each level."
        )
    own = estimand.row_weights
    return own if weighting == "cells" else np.bincount(level, own)[level]


def control_row(labels: Labels) -> int:
    """The row at each factor's declared reference, or else at its first level."""
    columns = labels.columns.values()
    if all(column.control is None for column in columns):
        return 0
    found = (c.codes == (c.control if c.control in c.codes else c.codes[0]) for c in columns)
    return int(np.logical_and.reduce(list(found)).argmax())


def _covariate_hint(labels: Labels) -> str:
    held = (name for name, c in labels.columns.items() if c.numeric and len(c.values) == 1)
    return "".join(f" {covariate_hint(name)}." for name in held)


def _sums_to_zero(contrasts: Contrasts) -> bool:
    coefs = contrasts.coefs
    return coefs is None or bool((abs(coefs.sum(axis=1)) <= 1e-8 * abs(coefs).sum(axis=1)).all())


def _names(built: Sequence[Contrasts], position: np.ndarray) -> Column:
    names = [name for contrasts in built for name in contrasts.names]
    ratios = None
    if any(contrasts.ratio_names for contrasts in built):
        ratios = [name for contrasts in built for name in contrasts.ratio_names or contrasts.names]
    if len(set(names)) == len(names):
        return Column(names, position, as_ratios=ratios)
    column = Column.of(names)
    ratios = ratios and [ratios[i] for i in firsts(column.codes)]
    return Column(column.values, column.codes[position], as_ratios=ratios)


def _for_each(name: str, given: Any, default: float, count: int) -> np.ndarray:
    if given is None:
        return np.array(default, dtype=float)
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in ((), (count,)) or not np.isfinite(values).all():
        raise LsmjaxError(
            f"{name} must be a number, or one for each of a group's {count} contrasts; got "
            f"{listing([given])}."
        )
    return values


def _times(factors: np.ndarray, shift: np.ndarray | None = None) -> Combinations:
    """Each row times its factor."""
    each = np.arange(len(factors), dtype=np.int32)
    shift = np.zeros(len(each)) if shift is None else shift
    return Combinations(each[:, None], factors[:, None, None], each, 0 * each, shift)


def _stage(
    built: Sequence[Contrasts],
    rows: np.ndarray,
    pattern: np.ndarray,
    owner: np.ndarray,
    which: np.ndarray,
    position: np.ndarray,
    shift: np.ndarray,
) -> LinearMap:
    rows, owner = rows.astype(np.int32), owner.astype(np.int32)
    if all(contrasts.coefs is None for contrasts in built):
        ends = np.concatenate([c.pairs for c in built if c.pairs is not None], axis=1)
        first, second = ends.astype(np.int32)[:, position]
        return Differences(rows, owner, first, second, shift)
    shape = int(which.max()) + 1, rows.shape[1]
    check_entries((len(rows) if len(built) > 1 else 1) * shape[0] * shape[1], "The coefficients")
    coefs = np.zeros((len(built), *shape))
    for table, contrasts in zip(coefs, built, strict=True):
        if contrasts.coefs is not None:
            table[: len(contrasts.names), : contrasts.coefs.shape[1]] = contrasts.coefs
    shared = coefs if len(built) == 1 else coefs[pattern]
    return Combinations(rows, shared, owner, which.astype(np.int32), shift)
