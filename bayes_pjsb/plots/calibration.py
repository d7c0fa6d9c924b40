"""Observed against nominal centiles."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_pjsb.api.result import Result
from bayes_pjsb.plots import style
from bayes_pjsb.plots.covariates import band_names
from bayes_pjsb.plots.subjects import cautions, check_result, effects_notes
from bayes_pjsb.prediction.calibration import LEVELS, default_effects
from bayes_pjsb.tables import as_frame

_MOST_TICKS = 11


def _draw_shares(ax: Axes, table: pd.DataFrame, series: int, of: int, label: str) -> None:
    """Draw observed less nominal shares, as one of `of` series. One that is alone has its shares written out."""
    gaps = table[["observed", "lower", "upper"]].sub(table["q"], axis=0)
    observed, lower, upper = 100 * gaps.to_numpy().T
    places = np.arange(len(table)) + 0.6 * ((series + 0.5) / of - 0.5)
    look = style.points(series)
    look.update(alpha=1, markersize=6, label=style.plain(label))
    ax.vlines(places, lower, upper, color=look["color"], linewidth=1.5, gid="interval")
    ax.plot(places, observed, gid="estimate", **look)
    if of == 1 and len(table) <= _MOST_TICKS:
        for place, top, share in zip(places, np.fmax(upper, observed), table["observed"], strict=True):
            ax.annotate(
                f"{share:.1%}",
                (place, top),
                xytext=(0, 3),
                textcoords="offset points",
                ha="center",
                fontsize=8,
                gid="share",
            )
    ticks = range(0, len(table), (len(table) - 1) // _MOST_TICKS + 1)
    ax.set_xticks(ticks, [f"{100 * table['q'].iloc[tick]:g}%" for tick in ticks])
    ax.set_xlim(-0.6, len(table) - 0.4)


def _group_notes(result: Result, by: str | None, new: Any, asked: str | None) -> list[str]:
    spec = result.state.spec
    effects = asked or default_effects(spec, by, None if new is None else as_frame(new))
    if isinstance(effects, frozenset):
        return effects_notes(spec.design, "fitted", set(spec.design.covariates) - effects)
    if new is not None and spec.layout.groups and effects == "fitted":
        return ["A known group has its own fitted effects; those of a new one are integrated out."]
    return effects_notes(spec.design, effects)


def plot_calibration(
    result: Result,
    q: Any = LEVELS,
    by: str | None = None,
    new: Any = None,
    *,
    bands: Any = 4,
    level: float = 0.95,
    effects: str | None = None,
    ax: Any = None,
) -> Any:
    """The share of cases below each predicted centile, less its nominal level. A right model stays near zero.

    Parameters
    ----------
    result
        A fit or a posterior.
    q, by, new, bands, level, effects
        As for `calibration`. Each level or band of `by` gets a panel.
    ax
        Axes for each panel, or one Axes to set all bands side by side.

    Returns
    -------
    Axes, or an array of them

    Examples
    --------
    >>> import bayes_pjsb as pj, matplotlib.pyplot as plt
    >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
    >>> [ax.get_title("left") for ax in pj.plot_calibration(fit, by="income", bands=[0, 900, 5000])]
    ['Calibration, income ≤ 900', 'Calibration, 900 < income ≤ 5000']
    >>> plt.close()
    """
    table = check_result(result).calibration(q, by, new, bands=bands, level=level, effects=effects)
    table = table.sort_values("q", kind="stable")
    if by is None:
        tables = {"": table}
    else:
        by_band = [rows for _, rows in table.groupby(by, observed=True)]
        tables = dict(zip(band_names(table[by]), by_band, strict=True))
    notes = _group_notes(result, by, new, effects) + cautions(result)
    whose = "the model's own" if new is None else "new"

    overlaid = isinstance(ax, Axes) and len(tables) > 1
    panels = {"": tables} if overlaid else {name: {name: rows} for name, rows in tables.items()}
    axes = style.panels(ax, len(panels), size=style.SINGLE if by is None else style.PANEL)
    for panel, (title, contents) in zip(axes, panels.items(), strict=True):
        for series, (name, rows) in enumerate(contents.items()):
            _draw_shares(panel, rows, series, len(contents), name)
        panel.axhline(0, **style.GUIDE)
        panel.margins(y=0.12)
        panel.set(xlabel="Nominal centile", ylabel="Observed − nominal, in points")
        cases = sum(rows["cases"].iloc[0] for rows in contents.values())
        note = f"The share below each centile, with {100 * level:g}% intervals: {whose} cases, {cases:,.0f} in all."
        style.heading(panel, f"Calibration, {title}" if title else "Calibration", note, *notes)
    style.share_limits(axes)
    if overlaid:
        style.legend_below(axes[0])
    return style.one_or_all(axes)
