"""Plots of many fits against the quantile's level."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator

from bayes_pjsb.checks import check_choice, check_choices, check_count
from bayes_pjsb.errors import SpecError, count
from bayes_pjsb.plots import style
from bayes_pjsb.studies.selection import CRITERIA

_LEVEL_LABEL = "Quantile level q"
_MODEL = ["family", "kernel", "link"]


def _check_table(table: Any, columns: Collection[str], maker: str) -> None:
    if not isinstance(table, pd.DataFrame) or table.empty or not set(columns) <= set(table.columns):
        raise SpecError(
            f"This plot needs the table that {maker} returns, with all its columns and some rows."
        )


def _mark_levels(ax: Axes, levels: Any, marker: str, label: str) -> None:
    """Mark levels of q on the horizontal axis, where a mark claims no value."""
    if len(levels):
        ax.plot(
            levels,
            np.zeros(len(levels)),
            marker,
            color=style.ALERT,
            label=label,
            clip_on=False,
            zorder=4,
            transform=ax.get_xaxis_transform(),
        )


def _draw_coefficient(ax: Axes, rows: pd.DataFrame, interval: str) -> None:
    values = rows[["estimate", "lower", "upper"]].where(rows["converged"], axis=0)
    q = rows["q"].to_numpy()
    estimate, lower, upper = values.to_numpy().T
    ax.plot(q, estimate, **style.line(0), marker="o", markersize=3.5, label="estimate")
    ax.fill_between(q, lower, upper, color=style.BLUE, label=interval, **style.BAND)
    # A band needs a neighbour, so a level on its own gets a bar.
    known = np.pad(np.isfinite(estimate), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    if alone.any():
        ax.vlines(q[alone], lower[alone], upper[alone], color=style.BLUE, alpha=0.3, linewidth=5)
    if (lower < 0).any() and (upper > 0).any():
        ax.axhline(0, **style.GUIDE)
    _mark_levels(ax, q[~rows["converged"]], "x", "did not converge")
    _mark_levels(ax, q[rows["crossings"].fillna(0) > 0], "^", "crosses a lower quantile")
    ax.set(xlim=(0, 1), xlabel=_LEVEL_LABEL, ylabel="Estimate")


def plot_quantile_path(path: pd.DataFrame, parameters: Any = None, ax: Any = None) -> Any:
    """Each coefficient against q, with its pointwise band. Failed fits and crossings are marked on the axis.

    Parameters
    ----------
    path
        The table of `quantile_path`.
    parameters
        A name or several; by default all.
    ax
        Axes for each panel, or one Axes for the first.

    Returns
    -------
    Axes or an array of them

    Examples
    --------
    >>> import bayes_pjsb as pj
    >>> path = pj.quantile_path(pj.Model("share ~ log(income)", pj.datasets.load_engel()))
    >>> len(pj.plot_quantile_path(path))
    4
    """
    columns = ("q", "parameter", "estimate", "lower", "upper", "converged", "crossings")
    _check_table(path, columns, "quantile_path")
    names = style.fitting_in(ax, check_choices("parameter", parameters, list(path["parameter"].unique())))
    interval = f"{100 * path.attrs['level']:g}% interval" if "level" in path.attrs else "interval"
    axes = style.panels(ax, len(names), size=(4.0, 3.0))
    for panel, name in zip(axes, names, strict=True):
        _draw_coefficient(panel, path[path["parameter"] == name].sort_values("q"), interval)
        style.heading(panel, name)
    style.legend(axes[0])
    return style.one_or_all(axes)


def plot_selection(table: pd.DataFrame, top: int = 6, ax: Any = None) -> Axes:
    """How far each leading model is behind the best one, against q. With one q, a row for each model.

    Parameters
    ----------
    table
        The table of `select`, whose criterion is used.
    top
        How many models to show: those that win at some q, then those with the least median difference.
    ax
        Matplotlib Axes; by default those of a new figure.

    Examples
    --------
    >>> import bayes_pjsb as pj
    >>> model = pj.Model("share ~ log(income)", pj.datasets.load_engel())
    >>> table = pj.select(model, q=[0.25, 0.5, 0.75], kernels="logistic", links=["logit", "cloglog"])
    >>> pj.plot_selection(table).get_ylabel()
    'AIC above the best model'
    """
    _check_table(table, (*_MODEL, "q", "difference", "converged"), "select")
    if not table["converged"].any():
        raise SpecError("No fit converged, so there is nothing to plot. The column 'failure' says why.")
    criterion = check_choice("criterion", table.attrs.get("criterion", "aic"), CRITERIA).upper()
    gaps = table.pivot(index="q", columns=_MODEL, values="difference")
    standing = pd.DataFrame({"loses": gaps.min() > 0, "median": gaps.median()}).dropna()
    leaders = standing.sort_values(["loses", "median"]).index[: check_count("top", top)]
    labels = [f"{family.upper()}, {kernel}, {link}" for family, kernel, link in leaders]

    axes = style.panel(ax, (8.2, 4.4))
    measure = f"{criterion} above the best model"
    if len(gaps) == 1:
        axes.plot(gaps[leaders].iloc[0].to_numpy(), labels, "o", color=style.BLUE, markersize=7)
        axes.set(xlabel=measure, ylim=(len(labels) - 0.5, -0.5))
        title = f"Models at q = {gaps.index[0]:g}"
    else:
        for position, (model, label) in enumerate(zip(leaders, labels, strict=True)):
            axes.plot(gaps.index, gaps[model], **style.points(position) | style.line(position), label=label)
        axes.set(xlim=(0, 1), xlabel=_LEVEL_LABEL, ylabel=measure)
        if gaps[leaders].max(axis=None) > 10:
            # A model that is far behind at one q would flatten the differences that matter.
            axes.set_yscale("symlog", linthresh=2)
            axes.yaxis.set_major_locator(FixedLocator([0, *np.outer(10 ** np.arange(9), [1, 2, 5]).flat]))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.set_ylim(-0.15, 1.3 * gaps[leaders].max(axis=None))
        style.legend(axes, "Family, kernel, link", loc="upper left", bbox_to_anchor=(1, 1), handlelength=3.5)
        title = "Models at each quantile"
    note = f"{len(leaders)} of {count(gaps.shape[1], 'model')} shown; lower is better."
    failed = int((~table["converged"]).sum())
    if failed:
        note += f" Left out: {count(failed, 'fit')} that did not converge."
    style.heading(axes, title, note)
    return axes
