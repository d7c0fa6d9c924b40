"""Labels for points, placed so that they do not overlap."""

from collections.abc import Iterator
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.path import Path
from matplotlib.text import Annotation, Text
from matplotlib.transforms import Bbox

from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import check_count
from bayes_pjsb.plots import style
from bayes_pjsb.tables import case_name

_LONGEST = 24
# In points, from a case to its label.
_DISTANCES = (6, 14, 24, 38, 54)
_DIRECTIONS = ((1, 0), (-1, 0), (0, 1), (1, 1), (-1, 1), (1, -1), (-1, -1), (0, -1))


def shortened(text: str) -> str:
    """The text on one line, with its middle left out if it is long: names tend to differ at their ends."""
    text = " ".join(text.split())
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 9]}…{text[-8:]}"


def name_ticks(ax: Axes, ticks: Any, texts: list[str]) -> None:
    """Put names along the horizontal axis, slanted if they would run together."""
    names = [style.plain(shortened(text)) for text in texts]
    widest = max((len(left + right) / 2 + 1 for left, right in pairwise(names)), default=0)
    crowded = widest * len(names) > 11 * ax.bbox.width / ax.figure.dpi
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(ticks, names, **(slant if crowded else {}))


def _leader(anchor: Array, box: Bbox) -> Path:
    """The leader line from a point to its label."""
    return Path([anchor, box.get_points().mean(axis=0)])


class _Placer(Artist):
    """An artist that moves the labels just before they are drawn, when the size and limits of the axes are final."""

    zorder = 0

    def __init__(self, ax: Axes, labels: list[Annotation], cases: Array):
        super().__init__()
        self._ax = ax
        self._labels = labels
        self._cases = cases
        self.set_in_layout(False)

    def _places(self, label: Annotation, renderer: Any) -> Iterator[tuple[Array, Bbox]]:
        """Each offset that a label may take, nearest first, with the room that it needs there."""
        scale = renderer.points_to_pixels(1)
        # An annotation's own extent would include its leader line.
        size = np.array(Text.get_window_extent(label, renderer).size)
        anchor = self._ax.transData.transform(label.xy)
        for distance in _DISTANCES:
            for direction in np.array(_DIRECTIONS):
                shift = direction * (scale * distance / np.hypot(*direction) + size / 2)
                box = Bbox([anchor + shift - size / 2, anchor + shift + size / 2])
                yield shift / scale, box.padded(scale)

    def draw(self, renderer: Any) -> None:
        ax = self._ax
        anchors = ax.transData.transform([label.xy for label in self._labels])
        cases = ax.transData.transform(self._cases)
        radius = renderer.points_to_pixels(3)
        marks = [Bbox([anchor - radius, anchor + radius]) for anchor in anchors]
        boxes: list[Bbox] = []
        leaders: list[Path] = []

        def is_free(anchor: Array, box: Bbox) -> bool:
            leader = _leader(anchor, box)
            return (
                ax.bbox.count_contains(box.corners()) == 4
                and not box.count_overlaps(marks + boxes)
                and not any(leader.intersects_bbox(other, filled=False) for other in boxes)
                and not any(other.intersects_bbox(box, filled=False) for other in leaders)
            )

        for label, anchor in zip(self._labels, anchors, strict=True):
            label.set_visible(True)
            places = self._places(label, renderer)
            free_places = ((offset, box) for offset, box in places if is_free(anchor, box))
            free = list(islice(free_places, 12))
            # A label with no free place is left out. Otherwise it takes the near one over fewest cases.
            label.set_visible(bool(free))
            if free:
                offset, box = min(free, key=lambda place: place[1].padded(radius).count_contains(cases))
                label.xyann = (offset[0], offset[1])
                boxes.append(box)
                leaders.append(_leader(anchor, box))


def label_cases(
    ax: Axes, x: Array, y: Array, table: pd.DataFrame, chosen: Array, rank: Array, most: int
) -> None:
    """Name the `most` cases of highest `rank` among those that the mask `chosen` picks from `table`."""
    candidates = np.flatnonzero(chosen & np.isfinite(x) & np.isfinite(y))
    ranked = candidates[np.argsort(-rank[candidates], kind="stable")]
    rows = ranked[: check_count("labels", most, 0)]
    labels = []
    for row in rows:
        name = style.plain(shortened(case_name(table.index[row], table)))
        label = ax.annotate(
            name,
            (x[row], y[row]),
            xytext=(0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=8,
            gid="case",
            arrowprops={"arrowstyle": "-", "color": style.GREY, "lw": 0.5, "shrinkA": 0, "shrinkB": 3.5},
            bbox={"facecolor": ax.get_facecolor(), "alpha": 0.6, "linewidth": 0, "pad": 0.5},
        )
        label.set_in_layout(False)
        labels.append(label)
    if labels:
        # Among many cases the markers are faint, and a name must point at something.
        ring: dict[str, Any] = {"markerfacecolor": "none", "markeredgewidth": 0.6, "markersize": 6.5}
        ax.plot(x[rows], y[rows], "o", color=style.GREY, gid="named", **ring)
        # A few thousand points show where a crowd is as well as all of them.
        step = len(x) // 2000 + 1
        ax.add_artist(_Placer(ax, labels, np.column_stack([x, y])[::step]))
