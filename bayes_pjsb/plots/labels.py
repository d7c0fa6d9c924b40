"""Names beside points, placed so that none covers another."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Annotation, Text
from matplotlib.transforms import Bbox

from bayes_pjsb.arrays import Array
from bayes_pjsb.errors import check_count
from bayes_pjsb.plots import style

_LONGEST = 24
# In points, from a case to its label.
_DISTANCES = (5, 13, 24, 38, 54)
_DIRECTIONS = ((1, 0), (-1, 0), (0, 1), (1, 1), (-1, 1), (1, -1), (-1, -1), (0, -1))


def case_name(label: object) -> str:
    """A label of the data's index as text, with the levels of a MultiIndex joined."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def shortened(text: str) -> str:
    """The text on one line, with its middle left out if it is long: names tend to differ at their ends."""
    text = " ".join(text.split())
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 9]}…{text[-8:]}"


class _Placer(Artist):
    """Moves the labels just before they are drawn, when the size and limits of the axes are final."""

    zorder = 0

    def __init__(self, ax: Axes, labels: list[Annotation], cases: Array):
        super().__init__()
        self._ax, self._labels, self._cases = ax, labels, cases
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
                yield (
                    shift / scale,
                    Bbox([anchor + shift - size / 2, anchor + shift + size / 2]).padded(scale),
                )

    def draw(self, renderer: Any) -> None:
        ax = self._ax
        anchors, cases = (ax.transData.transform(xy) for xy in ([a.xy for a in self._labels], self._cases))
        radius = renderer.points_to_pixels(2.5)
        taken = [Bbox([anchor - radius, anchor + radius]) for anchor in anchors]
        if (legend := ax.get_legend()) is not None:
            taken.append(legend.get_window_extent(renderer))
        for label in self._labels:
            label.set_visible(True)
            free = [
                (offset, box)
                for offset, box in self._places(label, renderer)
                if ax.bbox.count_contains(box.corners()) == 4 and not box.count_overlaps(taken)
            ]
            # A label with no free place is left out.
            label.set_visible(bool(free))
            if free:
                offset, box = min(free[:12], key=lambda place: place[1].padded(radius).count_contains(cases))
                label.xyann = (offset[0], offset[1])
                taken.append(box)


def label_cases(ax: Axes, x: Array, y: Array, index: pd.Index, chosen: Array, rank: Array, most: int) -> None:
    """Name the `most` cases of highest `rank` among those that the mask `chosen` picks."""
    candidates = np.flatnonzero(chosen & np.isfinite(x) & np.isfinite(y))
    rows = candidates[np.argsort(-rank[candidates], kind="stable")][: check_count("labels", most, 0)]
    labels = []
    for row in rows:
        label = ax.annotate(
            style.plain(shortened(case_name(index[row]))), (x[row], y[row]), xytext=(0, 0),
            textcoords="offset points", ha="center", va="center", fontsize=8, gid="case",
            arrowprops={"arrowstyle": "-", "color": style.GREY, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2},
            bbox={"facecolor": ax.get_facecolor(), "alpha": 0.6, "linewidth": 0, "pad": 0.5},
        )  # fmt: skip
        label.set_in_layout(False)
        labels.append(label)
    if labels:
        # A few thousand points show where a crowd is as well as all of them.
        ax.add_artist(_Placer(ax, labels, np.column_stack([x, y])[:: len(x) // 2000 + 1]))
