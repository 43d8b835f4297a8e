"""Checks that the data, the draws and the sliced model are those of the fit."""

from collections.abc import Collection, Mapping

import jax
import numpy as np
import pandas as pd

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, listing, warn
from lsmjax.model.rows import Factor
from lsmjax.readers.containers import Chains
from lsmjax.tracing.function.columns import describe_row
from lsmjax.tracing.graph import Node, evaluate, run
from lsmjax.tracing.sampler.prediction import Prediction, Sliced, names_behind
from lsmjax.tracing.sampler.run import Run
from lsmjax.tracing.sampler.sites import ABSENT
from lsmjax.tracing.uses import Use
from lsmjax.uncertainty.draws import Draws

_SINGLE = float(np.finfo(np.float32).eps)
_DRAWS_AT_ONCE = 1000


def draw_at(run: Run, draws: Mapping[str, Chains], names: Collection[str], place: int) -> dict:
    """The first draw of some variables, or for `place` -1 the last."""
    names = [name for name in names if name != ABSENT]
    return {name: np.array(draws[name][place, place], run.shapes[name].dtype) for name in names}


def agrees(ours: Array, theirs: Array, slack: Array | float = 0.0) -> bool:
    """Whether two arrays are equal but for the rounding of a fit in float32."""
    ours, theirs = np.asarray(ours, dtype=float), np.asarray(theirs, dtype=float)
    if ours.size != theirs.size:
        return False
    size = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
    tolerance = 32 * _SINGLE * size + slack
    return bool(np.isclose(ours, theirs.reshape(ours.shape), 0, tolerance, equal_nan=True).all())


def _with_rounding(node: Node, draw: Mapping[str, np.ndarray]) -> tuple[np.ndarray, float]:
    """A node's value, and the error that float32 could give it where large terms cancel."""
    random, (value,) = np.random.default_rng(0), evaluate([node], draw)
    moved = {
        name: x * (1 + _SINGLE * random.normal(size=x.shape)) if x.dtype.kind == "f" else x
        for name, x in draw.items()
    }
    changes = np.abs(evaluate([node], moved)[0] * 1.0 - value)
    return value, 32 * float(np.nan_to_num(changes, posinf=0).max(initial=0))


def made_inputs(run: Run) -> None:
    """What `inputs=` makes from the rows must be what the model was fitted with."""
    fitted = {n: v for n, v in run.sampler.fitted.items() if n not in run.sampler.unfitted}
    names = [name for name, node in run.made.items() if np.ndim(fitted.get(name, 0)) and node.shape]
    for name, ours in zip(names, evaluate([run.made[name] for name in names]), strict=True):
        theirs = np.asarray(fitted[name])
        is_exact = ours.dtype.kind != "f" and theirs.dtype.kind != "f"
        if not (np.array_equal(ours.ravel(), theirs.ravel()) if is_exact else agrees(ours, theirs)):
            raise LsmjaxError(
                f"What inputs= makes is not the same on these data as in the fit. They differ in "
                f"{name!r}. Pass the fitted rows in their order, and repeat exactly what was done "
                f"to the columns; or leave {name!r} out of inputs=, to have that worked out."
            )


def stored_values(run: Run, draws: Mapping[str, Chains], count: int) -> None:
    """The model on these data must give the deterministics that the sampler stored."""
    sites = run.sites
    for name, node in sites.stored.items():
        is_evidence = name == sites.name or (not run.sampler.is_recorded and count in node.shape)
        if not is_evidence or ABSENT in node.latents or draws[name].shape[2:] != node.shape:
            continue
        for place in (0, -1):
            ours, slack = _with_rounding(node, draw_at(run, draws, node.latents, place))
            if not agrees(ours, np.asarray(draws[name][place, place]), slack):
                raise LsmjaxError(
                    f"The model's {name!r} is not the same on these data as in the fit. Pass the "
                    "fitted rows in their order, with each factor's levels in the order of its "
                    "codes, and draws whose entries are in the order in which they were sampled. "
                    f"{run.sampler.advice}"
                )


def stand_ins(sliced: Sliced, names: Collection[str], count: int, fitted: int) -> None:
    """On other rows than the fit's, an input that has no column must not matter."""
    for leaf in sliced.slicer.leaves:
        for name in (name for name in names_behind(leaf.node) if name in names):
            raise other_rows_error(count, fitted, f", so the model's {name!r} cannot be explained")


def other_rows_error(count: int, fitted: int, consequence: str = "") -> LsmjaxError:
    """The error for data that are not the fit's rows."""
    return LsmjaxError(
        f"The data have {count} rows but the model was fitted to {fitted}, and dropping missing "
        f"values does not leave those{consequence}. Pass the rows that were fitted, with any "
        "lag as a column."
    )


def other_rows(prediction: Prediction, fitted_count: int) -> None:
    """On other rows, columns are taken by name; their levels must at least be the fit's."""
    run, rows = prediction.sliced.run, prediction.explanation.rows
    for name, factor in rows.predictors.items():
        theirs = run.sampler.fitted.get(name, 0)
        if not isinstance(factor, Factor) or np.shape(theirs) != (fitted_count,):
            continue
        seen, passed = np.unique(np.asarray(theirs)), np.asarray(run.given[name])
        if len(new := np.unique(factor.values[~np.isin(passed, seen)])):
            raise LsmjaxError(
                f"The data have levels of {name!r} that the model never saw: "
                f"{listing(factor.levels[code] for code in new)}. Pass the rows that were fitted."
            )
        is_coded = list(factor.levels) != np.unique(passed).tolist()
        if is_coded and len(factor.levels) < len(seen):
            raise LsmjaxError(
                f"The model was fitted to {len(seen)} levels of {name!r}, but the data have "
                f"{len(factor.levels)}, so their codes may differ. Make the column a categorical "
                "with all the fitted levels, in the fitted order."
            )
    warn(
        f"The data have {rows.count} rows but the model was fitted to {fitted_count}, so lsmjax "
        "cannot check that the columns are coded and scaled as they were in the fit."
    )


def codes(prediction: Prediction, frame: pd.DataFrame) -> None:
    """Refuse the uses of codes to which JAX gives a wrong value without a word."""
    sliced, predictors = prediction.sliced, prediction.explanation.rows.predictors
    if sliced.slicer.overrun is not None:
        row, index, length = sliced.slicer.overrun
        factors = {name: p for name, p in predictors.items() if isinstance(p, Factor)}
        raise LsmjaxError(
            f"The data have a level that the model never saw, among {describe_row(factors, row)}: "
            f"it looks up entry {index} of {length}. Pass the rows that were fitted, with each "
            "factor's levels as they were then; codes start at 0."
        )
    for leaf in sliced.slicer.leaves:
        name, uses = leaf.node.name or "", sliced.uses[leaf]
        if Use.INVERTED in uses and name in frame and frame[name].dtype.kind == "b":
            raise LsmjaxError(
                f"{sliced.subject} applies ~ to {name!r}, which arrives as the integer codes 0 and "
                "1. Write `column == 0` instead."
            )
        if uses & (Use.INDEX | Use.CODE) and isinstance(factor := predictors.get(name), Factor):
            _check_no_new_level(name, factor, leaf.fitted(evaluate([leaf.node])[0]))
        is_taken_by_name = name in sliced.run.sampler.unfitted
        if Use.INDEX in uses and is_taken_by_name and evaluate([leaf.node])[0].min() < 0:
            raise LsmjaxError(
                f"{sliced.subject} uses {name!r} as an index, but it holds a negative number, "
                "which would count from the end. Drop the rows where it is missing."
            )


def _check_no_new_level(name: str, factor: Factor, index: np.ndarray) -> None:
    """An index that is a column's own codes, but for a last level with a stray row or two."""
    if index.shape != factor.values.shape or not isinstance(factor.levels[0], str):
        return
    beyond = factor.values > index.max()
    if 0 < beyond.sum() <= 2 and (index == factor.values)[~beyond].all():
        raise LsmjaxError(
            "The data have a level that the model never saw, among "
            f"{describe_row({name: factor}, int(beyond.argmax()))}. Pass the rows as they were "
            "fitted."
        )


def values(prediction: Prediction, draws: Draws, draw: Mapping[str, np.ndarray]) -> None:
    """The sliced model must reproduce the whole one, at the first `draw`, and exist at all."""
    sliced, columns = prediction.sliced, prediction.fitted_columns
    first, missing, varies = next(draws.blocks(1))[0], 0, False
    row, mapped = {name: c[:1] for name, c in columns.items()}, jax.vmap(prediction, (0, None))
    for block in draws.blocks(_DRAWS_AT_ONCE):
        varies = varies or bool((block != first).any())
        if sliced.run.sites.is_mean:
            means = run(mapped, block, row).reshape(len(block), -1)
            missing += int((~np.isfinite(means).all(axis=1)).sum())
    if missing:
        raise LsmjaxError(
            f"{sliced.subject} does not exist at {missing} of the {draws.count} draws, or lies "
            "outside the link's domain. Record the location as a deterministic, and name that."
        )
    ours = run(prediction.__call__, first, columns)
    if not np.isfinite(ours).all():
        bad = int(np.argwhere(~np.isfinite(ours))[0, 0])
        raise LsmjaxError(
            f"{sliced.subject} is NaN or infinite at "
            f"{describe_row(prediction.explanation.rows.predictors, bad)}. Choose a quantity that "
            "exists at every row, and a link whose domain holds it."
        )
    whole, slack = _with_rounding(sliced.output.node, draw)
    ours = ours if prediction.link is None else run(prediction.link.inverse, ours)
    if not agrees(ours, sliced.output.fitted(whole), slack + 1e-4 * np.ptp(whole * 1.0)):
        raise LsmjaxError(
            f"{sliced.subject} changes when its data are rebuilt from the columns, so it would be "
            f"wrong on a grid. {sliced.run.sampler.advice}"
        )
    if not varies:
        warn(
            "All the draws are the same, so every interval has zero width. They come from a point "
            "estimate, such as an AutoDelta guide; use a guide with a spread, or MCMC."
        )
