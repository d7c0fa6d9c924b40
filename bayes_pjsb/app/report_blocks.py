"""The pieces that the report's template lays out."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_pjsb.plots import style

# Sharp on a dense screen at the size that the page shows it.
_DPI = 160


@dataclass(frozen=True)
class Paragraph:
    text: str
    # "plain", "small" or "missing".
    tone: str = "plain"
    kind: ClassVar[str] = "paragraph"


@dataclass(frozen=True)
class Facts:
    facts: dict[str, str]
    kind: ClassVar[str] = "facts"


@dataclass(frozen=True)
class Table:
    """A table whose cells are already text."""

    caption: str
    cells: pd.DataFrame
    kind: ClassVar[str] = "table"


@dataclass(frozen=True)
class Image:
    png: str
    alt: str


@dataclass(frozen=True)
class Picture:
    """Images with a caption on how to read them."""

    images: list[Image]
    caption: str
    kind: ClassVar[str] = "picture"


Block = Paragraph | Facts | Table | Picture


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Block]


def _image(ax: Axes, figure: Figure) -> Image:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    alt = f"{ax.get_title('left')}: {ax.get_ylabel()} against {ax.get_xlabel() or 'one column of all cases'}."
    return Image(base64.b64encode(buffer.getvalue()).decode(), " ".join(style.typed(alt).split()))


def images(plot: Callable[..., Any], panels: int = 1, height: float = 4.0) -> list[Image]:
    """A plot with an image for each panel, so that panels wrap on a narrow screen and stay legible."""
    # Figures made without pyplot need no display, and nothing keeps them alive.
    figures = [Figure((style.PANEL[0], height), layout="constrained") for _ in range(panels)]
    axes = [figure.add_subplot() for figure in figures]
    plot(ax=axes if panels > 1 else axes[0])
    return [_image(ax, figure) for ax, figure in zip(axes, figures, strict=True)]
