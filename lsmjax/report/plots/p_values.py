"""The figure of `pwpp`: a segment between each two rows that are compared, at their p-value."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array

from lsmjax.report.digits import NON_ESTIMABLE, format_values
from lsmjax.report.plots.marks import PALETTE, REFERENCE_LINE
from lsmjax.report.plots.panels import (
    LITERAL_TEXT,
    Panel,
    columns_for_stack,
    columns_within_panels,
    joined_labels,
    joined_names,
    label_extent,
    label_levels,
    number_combinations,
    one_or_array,
    open_axes,
    panels_of,
    title_axes,
)
from lsmjax.report.table import Summary, metadata_of

if TYPE_CHECKING:
    from lsmjax.report.plots import Panels

# The x axis is linear in this power of p, which spreads out the small p-values that matter.
_AXIS_POWER = 0.2
# Below this, in a grey zone, the axis shows only the order of the p-values.
_SMALLEST_P_TO_SCALE = 1e-4
_TICKS = (0.001, 0.01, 0.05, 0.1, 0.2, 0.5, 1)
_TICKS_OF_NARROW_PANEL = (0.01, 0.05, 0.25, 1)


def draw_p_values(
    table: Summary,
    pairs: np.ndarray,
    p_values: np.ndarray,
    p_value_label: str,
    value_label: str,
    *,
    alpha: float,
    sort: bool,
    values: bool,
    ax: "Panels | None",
) -> "Panels":
    """Draw the p-values of pairs of a table's rows, in one panel for each by-group.

    Args:
        table: The rows, with their estimates.
        pairs: The positions of the two rows of each pair, of shape (pairs, 2).
        p_values: Each pair's p-value.
        p_value_label: The title of their axis.
        value_label: What the estimates are.
        alpha: Where to draw a dashed line.
        sort: Whether the largest estimate is at the top, and not the first row.
        values: Whether to write each row's estimate beside it.
        ax: Axes to draw on, one for each panel. By default a figure is opened.
    """
    panels = panels_of(table)
    level_columns = columns_within_panels(table)
    row_labels = joined_labels(table, level_columns)
    level_of_row = number_combinations(table, level_columns).of_row
    estimates = table["estimate"].to_numpy()
    estimate_texts = _estimate_texts(table, values)

    axes = _open_panels(ax, panels, row_labels, values)
    for panel_ax, panel in zip(axes, panels, strict=True):
        rows = panel.rows
        if sort:
            rows = rows[np.argsort(-estimates[rows], kind="stable")]
        colors = _row_colors(level_of_row, rows)
        position_of_row = np.zeros(len(table))
        position_of_row[rows] = np.arange(len(rows))
        in_panel = np.isin(pairs[:, 0], rows)
        panel_pairs = pairs[in_panel]

        _set_up_p_value_axis(panel_ax, alpha)
        x = _spread_tiny_p_values(p_values[in_panel])
        _draw_segments(panel_ax, x, position_of_row[panel_pairs], colors[panel_pairs])
        label_levels(panel_ax, [row_labels[row] for row in rows], on_y_axis=True)
        _draw_row_guides(panel_ax, colors[rows])
        panel_texts = [estimate_texts[row] for row in rows]
        if any(panel_texts):
            _write_on_the_right(panel_ax, panel_texts, value_label if values else "")
    title_axes(axes, p_value_label, joined_names(level_columns), is_our_figure=ax is None)
    return one_or_array(axes)


def _open_panels(
    user_axes: "Panels | None", panels: list[Panel], row_labels: list[str], shows_estimates: bool
) -> list[Axes]:
    """Stack the panels, which grow wider with their rows, since those bring more segments."""
    extent = label_extent(row_labels)
    row_count = max(len(panel.rows) for panel in panels)
    row_height = max(extent.row_height, min(1.8 / row_count, 0.5))
    height = row_count * row_height + 0.6
    width = np.clip(4.6 + row_count / 8, 5, 9) + extent.width
    if shows_estimates:
        width += 0.7
    column_count = columns_for_stack(len(panels), height)
    return open_axes(user_axes, panels, (width, height), (0.4, 0.4), column_count, sharex=True)


def _estimate_texts(table: Summary, shows_estimates: bool) -> list[str]:
    """Return what to write beside each row. One that is non-estimable always says so."""
    texts = [""] * len(table)
    if shows_estimates:
        texts = format_values("estimate", metadata_of(table).numeric_columns(table), None)
    for row in np.flatnonzero(np.isnan(table["estimate"].to_numpy())):
        texts[row] = NON_ESTIMABLE
    return texts


def _row_colors(level_of_row: np.ndarray, panel_rows: np.ndarray) -> np.ndarray:
    """Return RGBA colours, of shape (the table's rows, 4), for use in one panel.

    A level keeps its colour across panels if the palette has enough. Otherwise the panel's rows
    take a gradient, in their order in `panel_rows`.
    """
    if level_of_row.max() < len(PALETTE):
        return to_rgba_array(PALETTE)[level_of_row]
    colors = np.zeros((len(level_of_row), 4))
    colors[panel_rows] = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(panel_rows)))
    return colors


def _to_axis_scale(p: np.ndarray) -> np.ndarray:
    # The axis starts a little below zero, so the sign is kept.
    return np.sign(p) * np.abs(p) ** _AXIS_POWER


def _from_axis_scale(distance: np.ndarray) -> np.ndarray:
    return np.sign(distance) * np.abs(distance) ** (1 / _AXIS_POWER)


def _within_grey_zone(shares: np.ndarray) -> np.ndarray:
    """Return the p-values that lie at some shares, from 0 to 1, of the way across the grey zone."""
    return _from_axis_scale(shares * _to_axis_scale(np.array(_SMALLEST_P_TO_SCALE)))


def _spread_tiny_p_values(p_values: np.ndarray) -> np.ndarray:
    """Space the p-values in the grey zone evenly and in order, lest their segments coincide."""
    is_tiny = p_values < _SMALLEST_P_TO_SCALE
    ranks = np.argsort(np.argsort(p_values[is_tiny], kind="stable")) + 1
    spread = p_values.copy()
    spread[is_tiny] = _within_grey_zone(ranks / (len(ranks) + 1))
    return spread


def _set_up_p_value_axis(ax: Axes, alpha: float) -> None:
    """Give the x axis its scale, its ticks, the grey zone, and a dashed line at `alpha`."""
    ax.set_xscale("function", functions=(_to_axis_scale, _from_axis_scale))
    left_edge, right_edge = _from_axis_scale(np.array([-0.015, 1.015]))
    ax.set_xlim(left_edge, right_edge)
    panel_width = ax.bbox.width / ax.figure.dpi
    ticks = _TICKS if panel_width > 4.2 else _TICKS_OF_NARROW_PANEL
    grey_zone_middle = float(_within_grey_zone(np.array(0.5)))
    tick_labels = [f"<{_SMALLEST_P_TO_SCALE:g}", *(f"{tick:g}" for tick in ticks)]
    ax.set_xticks([grey_zone_middle, *ticks], tick_labels)
    ax.axvspan(left_edge, _SMALLEST_P_TO_SCALE, color="0.95", zorder=0.5, lw=0)
    ax.axvline(alpha, **REFERENCE_LINE)


def _draw_segments(ax: Axes, x: np.ndarray, ends: np.ndarray, colors: np.ndarray) -> None:
    """Draw a vertical segment for each pair. Each half has the colour of the row at its far end.

    Args:
        ax: The panel.
        x: Where each segment lies on the axis of p-values.
        ends: The positions of its two rows, of shape (pairs, 2).
        colors: The colours of those rows, of shape (pairs, 2, 4).
    """
    x_of_half = np.repeat(x, 2)
    outer_ends = np.column_stack([x_of_half, ends.ravel()])
    midpoints = np.column_stack([x_of_half, np.repeat(ends.mean(axis=1), 2)])
    halves = list(np.stack([outer_ends, midpoints], axis=1))
    far_colors = colors[:, ::-1].reshape(-1, 4)
    width = 1.6 if len(x) <= 50 else 0.9
    segments = LineCollection(halves, colors=far_colors, linewidths=width, gid="comparisons")
    ax.add_collection(segments, autolim=False)
    ax.scatter(x_of_half, ends.ravel(), s=12 * width, c=far_colors, linewidths=0, zorder=3)


def _draw_row_guides(ax: Axes, colors: np.ndarray) -> None:
    """Rule a faint line along each row, with a square of its colour that serves as the legend."""
    positions = np.arange(len(colors))
    across_panel = ax.get_yaxis_transform()
    ax.hlines(positions, 0, 1, color="0.9", lw=0.8, zorder=0.8, transform=across_panel)
    ax.scatter(
        np.zeros(len(colors)),
        positions,
        s=36,
        c=colors,
        marker="s",
        linewidths=0,
        transform=across_panel,
        clip_on=False,
        zorder=4,
    )


def _write_on_the_right(ax: Axes, texts: Sequence[str], title: str) -> None:
    """Write a text beside each row, as the tick labels of a second y axis."""
    right_axis = ax.secondary_yaxis("right", functions=(np.positive, np.positive))
    right_axis.set_yticks(range(len(texts)), texts)
    right_axis.tick_params(length=0)
    right_axis.spines[:].set_visible(False)
    right_axis.set_ylabel(title, **LITERAL_TEXT)
