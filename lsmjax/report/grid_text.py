"""How a reference grid prints."""

import pandas as pd

from lsmjax.estimand.estimand import Estimand
from lsmjax.estimand.marginal_means import Predictions
from lsmjax.grid.levels import levels_as_text
from lsmjax.grid.reference import unused_name
from lsmjax.report.frames import labels_frame

_MOST_PRINTED = 12


def cells_frame(cells: Estimand) -> pd.DataFrame:
    """Each cell's values and weight."""
    table = labels_frame(cells)
    table[unused_name("weight", table.columns)] = cells.row_weights
    return table


def grid_text(predictions: Predictions) -> str:
    """The variables with their values, and the scale."""
    grid, scale = predictions.grid, predictions.scale
    derived = {rule.name: f"predicted by {rule.formula}" for rule in grid.derived}
    lines = ["Reference grid with variables:"]
    for name, axis in grid.axes.items():
        values = levels_as_text(axis.labels[:_MOST_PRINTED])
        values += [f"... ({len(axis.values):,} values)"] * (len(axis.values) > _MOST_PRINTED)
        lines.append(f"    {name} = {derived.get(name, ', '.join(values))}")
    if (origins := predictions.model.origins) is not None and origins.lines:
        lines += ["Inputs of the model:", *(f"    {line}" for line in origins.lines)]
    if grid.linked:
        lines.append(f"One grid for each row of the table of: {', '.join(grid.linked)}")
    if grid.nesting:
        nested = (f"{name} in {' * '.join(parents)}" for name, parents in grid.nesting.items())
        lines.append(f"Nesting: {'; '.join(nested)}")
    if predictions.submodel is not None:
        lines.append(f"Submodel: {predictions.submodel}")
    if scale.link is not None:
        lines.append(f"Link: {scale.link.name}")
    if scale.tran is not None:
        lines.append(f"Transformation: {scale.tran.name}")
    offset = predictions.offset
    if offset is None and grid.rows.offset is not None:
        offset = grid.rows.mean(grid.rows.offset)
    return "\n".join(lines if offset is None else [*lines, f"Offset: {offset:.6g}"])
