"""The terms that a table of coefficients does not show: smooths and group effects."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from bayes_pjsb.api.result import Result
from bayes_pjsb.arrays import Array
from bayes_pjsb.checks import check_choices
from bayes_pjsb.design.splines import Axis
from bayes_pjsb.errors import SpecError, count
from bayes_pjsb.plots import style
from bayes_pjsb.plots.labels import label_cases, shortened
from bayes_pjsb.plots.subjects import cautions, check_result

_MOST_NAMED = 40
_MOST_BARS = 400
# Up to so many distinct values, the rug is drawn boldly.
_FEW_VALUES = 20
# A variable whose size varies by more than this factor gets a log scale, if its spline is stretched too.
_WIDE = 30


def _label_axis(ax: Axes, name: str, axis: Axis, values: Array) -> None:
    """Give the horizontal axis of a smooth its name, scale and ticks."""
    largest = max(abs(axis.low), abs(axis.high))
    if axis.scale is not None and axis.origin == axis.low and 0 < _WIDE * axis.low < axis.high:
        ax.set_xscale("log")
        name += " (log scale)"
    elif axis.scale is not None and largest > _WIDE * max(axis.scale, abs(axis.origin)):
        # asinh is like a logarithm far from zero, and has room for zeros and negative values.
        width = max(axis.scale, abs(axis.origin), largest * 1e-8)
        ax.set_xscale("asinh", linear_width=width)
        first_tick = 10 ** np.ceil(np.log10(2 * width))
        ax.xaxis.set_major_locator(ticker.SymmetricalLogLocator(base=10, linthresh=first_tick))
        ax.xaxis.set_minor_locator(ticker.NullLocator())
        name += " (log scale away from 0)"
    elif np.all(values == values.round()):
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlabel(style.plain(name))


def plot_smooths(result: Result, smooths: Any = None, level: float = 0.95, ax: Any = None) -> Any:
    """Each smooth on the scale of its predictor, centred, with its band and a rug of the cases.

    A variable with a long tail away from zero gets a log axis, which is linear near zero if it must show zero.

    Parameters
    ----------
    result
        A fit or a posterior.
    smooths
        A name in the index of ``result.smooths`` or a list of them; by default all.
    level
        Of the pointwise band.
    ax
        Axes for each panel, or one Axes for the first.

    Returns
    -------
    Axes, or an array of them

    Examples
    --------
    >>> import bayes_pjsb as pj, matplotlib.pyplot as plt
    >>> fit = pj.Model("share ~ s(log(income))", pj.datasets.load_engel()).fit()
    >>> pj.plot_smooths(fit).get_xlabel()
    'log(income)'
    >>> plt.close()
    """
    blocks = {block.name: block for block in check_result(result).state.spec.layout.smooths}
    if not blocks:
        raise SpecError("The model has no smooth. Write s(x) in its formula, or use plot_quantile_curves.")
    names = style.fitting_in(ax, check_choices("smooth", smooths, list(blocks)))
    curves = result.smooth_curves(level)
    edf = result.smooths["edf"]
    axes = style.panels(ax, len(names), size=style.PANEL if len(names) > 1 else style.SINGLE)
    for panel, name in zip(axes, names, strict=True):
        term = blocks[name].term
        curve = curves[curves["smooth"] == name]
        panel.fill_between(curve["x"], curve["lower"], curve["upper"], color=style.BLUE, **style.BAND)
        panel.plot(curve["x"].to_numpy(), curve["estimate"].to_numpy(), gid="curve", **style.line(0))
        panel.axhline(0, **style.GUIDE)
        rug = np.unique(term.x[term.multiplier != 0])
        _label_axis(panel, term.written.variable_name, term.basis.axis, rug)
        few = len(rug) <= _FEW_VALUES
        rug = rug[style.ranks(len(rug), 1000)]
        panel.plot(
            rug,
            np.full(len(rug), 0.015),
            "|",
            color=style.GREY,
            alpha=1 if few else 0.4,
            markersize=14 if few else 7,
            gid="rug",
            transform=panel.get_xaxis_transform(),
        )
        panel.margins(y=0.1)
        label = f"Change in the {blocks[name].parameter.part} predictor"
        if term.written.by_name and term.level is None:
            label += f", per unit of {term.written.by_name}"
        panel.set_ylabel(style.plain(label))
        notes = [f"edf {edf[name]:.1f}, where 1 is a straight line."] if np.isfinite(edf[name]) else []
        if curve["lower"].notna().any():
            notes.append(f"{100 * level:g}% pointwise band.")
        style.heading(panel, name, " ".join(notes), *cautions(result))
    return style.one_or_all(axes)


def _draw_groups(ax: Axes, table: pd.DataFrame, labels: int) -> list[str]:
    """Draw sorted effects with their intervals. Returns notes on what is left out."""
    size = len(table)
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    shown = style.ranks(size, _MOST_BARS)
    places = shown + 1
    few = size <= _MOST_NAMED
    ax.hlines(
        places,
        lower[shown],
        upper[shown],
        color=style.BLUE,
        gid="interval",
        alpha=0.7 if few else 0.3,
        linewidth=1.5 if few else 0.7,
    )
    ax.plot(estimate[shown], places, "o", color=style.BLUE, markersize=5 if few else 2, gid="estimate")
    ax.axvline(0, **style.GUIDE)
    if few:
        ax.set_yticks(places, [style.plain(shortened(str(name))) for name in table.index], fontsize=8.5)
        ax.set_ylim(0.4, size + 0.6)
        return []
    ax.set_ylabel("Rank of the group")
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.margins(y=0.08)
    label_cases(ax, estimate, np.arange(size) + 1, table, np.ones(size, bool), abs(estimate), labels)
    return [f"{len(shown)} are drawn, with those at both ends."] if len(shown) < size else []


def plot_group_effects(
    result: Result, effect: Any = None, level: float = 0.95, labels: int = 6, ax: Any = None
) -> Any:
    """The groups' effects in order, with their intervals: a panel for each intercept and slope.

    Parameters
    ----------
    result
        A fit or a posterior.
    effect
        A name in the first level of the index of ``result.group_effects()`` or a list of them; by default all.
    level
        Of the intervals.
    labels
        Up to 40 groups are all named. Of more, so many are, those furthest from zero.
    ax
        Axes for each panel, or one Axes for the first.

    Returns
    -------
    Axes, or an array of them

    Examples
    --------
    >>> import bayes_pjsb as pj, matplotlib.pyplot as plt
    >>> data = pj.datasets.load_engel().assign(town=list("abcde") * 47)
    >>> fit = pj.Model("share ~ log(income) + (1 | town)", data).fit()
    >>> pj.plot_group_effects(fit).get_xlabel()
    'Effect on the quantile predictor'
    >>> plt.close()
    """
    blocks = {block.name: block for block in check_result(result).state.spec.layout.groups}
    if not blocks:
        raise SpecError("The model has no group effects. Write (1 | group) in its formula.")
    chosen = [blocks[name] for name in check_choices("effect", effect, list(blocks))]
    contents = style.fitting_in(ax, [(block, term) for block in chosen for term in block.term.names])
    tables = dict(iter(result.group_effects(level).groupby(level=["effect", "term"])))
    sizes = [len(block.term.levels) for block, _ in contents]
    height = max(1.8 + 0.16 * size if size <= _MOST_NAMED else 4.6 for size in sizes)
    axes = style.panels(ax, len(contents), size=(4.8 if len(contents) > 1 else 6.4, height))
    for panel, (block, term) in zip(axes, contents, strict=True):
        table = tables[block.name, term].droplevel(["effect", "term"]).sort_values("estimate")
        notes = [count(len(table), "group") + ".", *_draw_groups(panel, table, labels)]
        if table["lower"].notna().any():
            apart = ((table["lower"] > 0) | (table["upper"] < 0)).sum()
            notes.insert(1, f"The {100 * level:g}% interval excludes zero for {apart:,}.")
        panel.set_xlabel(f"Effect on the {block.parameter.part} predictor")
        style.heading(panel, f"{term} by {':'.join(block.term.by)}", " ".join(notes), *cautions(result))
    return style.one_or_all(axes)
