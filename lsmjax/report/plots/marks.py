"""The marks that several figures draw: bars, arrowheads and observations, and their colours.

A mark has a value, on the axis that measures estimates, and a position, on the other axis. In a
horizontal figure the values run along x.
"""

from typing import Literal, TypeAlias, TypeVar

import numpy as np
from matplotlib import markers
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.transforms import Transform

T = TypeVar("T")

# Okabe and Ito's colour-blind-safe palette, without the yellow that fades on white.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
REFERENCE_LINE = {
    "color": "0.4",
    "linewidth": 0.8,
    "linestyle": "--",
    "zorder": 1,
    "gid": "reference",
}
End: TypeAlias = Literal["lower", "upper"]
ENDS: tuple[End, End] = ("lower", "upper")

_HORIZONTAL_ARROWHEADS = {"lower": markers.CARETLEFT, "upper": markers.CARETRIGHT}
_VERTICAL_ARROWHEADS = {"lower": markers.CARETDOWN, "upper": markers.CARETUP}
_INVERSE_GOLDEN_RATIO = (5**0.5 - 1) / 2
# Observations fade and shrink once a panel has more than the first count. Above the second they are
# drawn as an image, which keeps a PDF small.
_MAX_UNCROWDED_POINTS = 300
_MAX_VECTOR_POINTS = 2000


def as_xy(values: T, positions: T, horizontal: bool) -> tuple[T, T]:
    """Return as (x, y) what belongs to the axis of values, and what belongs to the other axis."""
    return (values, positions) if horizontal else (positions, values)


def across_panel(ax: Axes, horizontal: bool) -> Transform:
    """Return the coordinates in which a value runs from 0 to 1 across the panel."""
    return ax.get_yaxis_transform() if horizontal else ax.get_xaxis_transform()


def draw_arrowheads(
    ax: Axes,
    tips: np.ndarray,
    positions: np.ndarray,
    end: End,
    horizontal: bool,
    **style: object,
) -> None:
    """Draw arrowheads with their tips at some values, pointing to one `end` of the axis."""
    if not len(tips):
        return
    arrowheads = _HORIZONTAL_ARROWHEADS if horizontal else _VERTICAL_ARROWHEADS
    x, y = as_xy(tips, positions, horizontal)
    ax.plot(x, y, linestyle="none", marker=arrowheads[end], markeredgewidth=0, **style)


def draw_bars(
    ax: Axes, limits: np.ndarray, positions: np.ndarray, horizontal: bool, **style: object
) -> None:
    """Draw a line between the limits at each position.

    Args:
        ax: The panel.
        limits: The lower and upper limits, of shape (2, positions). A bar with a NaN is left out,
            and an infinite one runs off the panel under an arrowhead.
        positions: Where each bar lies.
        horizontal: Whether the values run along x.
        **style: The properties of a `LineCollection`, with its `color`.
    """
    is_known = ~np.isnan(limits).any(axis=0)
    limits = limits[:, is_known]
    positions = positions[is_known]

    def vertices(ends: np.ndarray) -> np.ndarray:
        """Return (x, y) of both ends of each bar, of shape (2, bars, 2)."""
        return np.stack(as_xy(ends, np.array([positions, positions]), horizontal), axis=-1)

    # matplotlib leaves infinite limits out of the view, which their stand-ins would stretch.
    ax.update_datalim(vertices(limits).reshape(-1, 2))
    segments = vertices(clip_infinities(limits)).swapaxes(0, 1)
    ax.add_collection(LineCollection(segments, capstyle="butt", **style), autolim=False)

    head_style = {"color": style["color"], "markersize": 10}
    head_style["transform"] = across_panel(ax, horizontal)
    for panel_edge, end in enumerate(ENDS):
        is_infinite = np.isinf(limits[panel_edge])
        tips = np.full(is_infinite.sum(), panel_edge)
        draw_arrowheads(ax, tips, positions[is_infinite], end, horizontal, **head_style)


def clip_infinities(values: np.ndarray) -> np.ndarray:
    """Replace infinities, which matplotlib skips, by values far outside the view."""
    largest_finite = np.abs(values[np.isfinite(values)]).max(initial=0)
    far_away = 1e3 * (largest_finite or 1)
    return np.clip(values, -far_away, far_away)


def jitter(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return sideways offsets between -1 and 1, which spread the points that share a position.

    They are not random. Each point steps on from the next smaller one by the golden ratio of the
    strip's width, so that points of similar value lie far apart.
    """
    order = np.lexsort((values, positions))
    sorted_positions = positions[order]
    rank = np.empty(len(values))
    rank[order] = np.arange(len(values)) - np.searchsorted(sorted_positions, sorted_positions)
    return 2 * ((0.5 + rank * _INVERSE_GOLDEN_RATIO) % 1) - 1


def draw_observations(
    ax: Axes, x: np.ndarray, y: np.ndarray, color: object, count_in_panel: int
) -> None:
    """Draw observations behind all else: the more the panel has, the smaller and fainter."""
    crowding = max(count_in_panel / _MAX_UNCROWDED_POINTS, 1)
    ax.plot(
        x,
        y,
        "o",
        color=color,
        markersize=max(4 / crowding**0.25, 1.5),
        markeredgewidth=0,
        alpha=max(0.5 / crowding**0.4, 0.1),
        zorder=1.5,
        rasterized=count_in_panel > _MAX_VECTOR_POINTS,
        gid="observed",
    )
