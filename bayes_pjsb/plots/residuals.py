"""Quantile residuals, which are standard normal if the model is right."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_pjsb.api.result import Result
from bayes_pjsb.arrays import Array
from bayes_pjsb.estimation.resampling import is_countable
from bayes_pjsb.plots import style
from bayes_pjsb.plots.covariates import Covariate, check_covariate, ranked
from bayes_pjsb.plots.labels import label_cases
from bayes_pjsb.plots.subjects import cautions, check_result, mode_of

# A residual further from zero than this is named.
EXTREME = 3
MOST_COVARIATES = 8
_SAMPLES = 199
_MOST_REFITTED = 5000
_MOST_DRAWN = 4000


def _why_not_simulate(result: Result) -> str:
    design = result._spec.design
    if design.grouped:
        return "group effects"
    if not is_countable(design.weights):
        return "weights that are not small counts; each row is shown once"
    if design.total > _MOST_REFITTED:
        return "large data"
    return "" if mode_of(result, "Refitting").converged else "no maximum to simulate from"


def _envelope(result: Result, samples: int | None, level: float, seed: Any) -> tuple[pd.DataFrame, list[str]]:
    """The rows of `residual_envelope` to draw, and notes that say what its band is."""
    reason = _why_not_simulate(check_result(result)) if samples is None else ""
    samples = (0 if reason else _SAMPLES) if samples is None else samples
    table = result.residual_envelope(samples, level, seed)
    if samples:
        notes = [f"{100 * level:g}% pointwise band from {samples:,} simulated refits."]
    else:
        notes = [f"Exact {100 * level:g}% normal band, without refits{reason and f' ({reason})'}."]
    if (size := len(table)) > _MOST_DRAWN:
        # Sorted points merge into a line in the middle, so only the tails need them all.
        tail = _MOST_DRAWN // 4
        middle = np.linspace(tail, size - tail - 1, 2 * tail).astype(int)
        table = table.iloc[np.r_[:tail, middle, size - tail : size]]
    table.attrs = result._spec.design.frame.attrs
    return table, notes + _residual_notes(result)


def _residual_notes(result: Result) -> list[str]:
    return ["Residuals at a limit are randomised."] * bool(result._spec.design.masses) + cautions(result)


def _draw_sorted(ax: Axes, table: pd.DataFrame, trend: Array | float, labels: int) -> None:
    """The sorted residuals and their band, less a trend."""
    expected, residual = table["expected"].to_numpy(), table["residual"].to_numpy()
    outside = ((table["residual"] < table["lower"]) | (table["residual"] > table["upper"])).to_numpy()
    ax.fill_between(expected, table["lower"] - trend, table["upper"] - trend, color=style.BLUE, **style.BAND)
    ax.plot(expected, expected - trend, **style.GUIDE)
    height = residual - trend
    for series, (name, cases) in enumerate({"data": ~outside, "outside": outside}.items()):
        ax.plot(expected[cases], height[cases], gid=name, **style.points(series, min(len(table), 500)))
    ax.set_xlabel("Normal quantile")
    # Copies of a weighted row are named once.
    repeat = (
        pd.DataFrame({"label": table.index.to_flat_index(), "residual": residual}).duplicated().to_numpy()
    )
    label_cases(ax, expected, height, table, (abs(residual) > EXTREME) & ~repeat, abs(residual), labels)


def plot_qq(
    result: Result,
    samples: int | None = None,
    level: float = 0.95,
    labels: int = 5,
    random_seed: Any = 0,
    ax: Any = None,
) -> Axes:
    """Sorted residuals against normal quantiles, in the band that a right model would give.

    Parameters
    ----------
    result
        A fit or a posterior.
    samples
        How many data sets to simulate and refit for the band; 0 gives the exact band of a normal sample. By
        default 199, but 0 for over 5,000 cases, group effects, fractional weights or a fit that failed.
    level
        Of the band at each point.
    labels
        The most cases to name, of those beyond ±3.
    random_seed
        For the simulations, and the residuals at a limit.

    Examples
    --------
    >>> import bayes_pjsb as pj, matplotlib.pyplot as plt
    >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
    >>> pj.plot_qq(fit).get_ylabel()
    'Quantile residual'
    >>> plt.close()
    """
    table, notes = _envelope(result, samples, level, random_seed)
    _draw_sorted(panel := style.panel(ax), table, 0.0, labels)
    panel.set_ylabel("Quantile residual")
    style.heading(panel, "Normal QQ plot", *notes)
    return panel


def plot_worm(
    result: Result,
    samples: int | None = None,
    level: float = 0.95,
    labels: int = 5,
    random_seed: Any = 0,
    ax: Any = None,
) -> Axes:
    """The QQ plot less its diagonal, which magnifies departures. The arguments are those of `plot_qq`.

    Examples
    --------
    >>> import bayes_pjsb as pj, matplotlib.pyplot as plt
    >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
    >>> pj.plot_worm(fit, samples=0).get_xlabel()
    'Normal quantile'
    >>> plt.close()
    """
    table, notes = _envelope(result, samples, level, random_seed)
    _draw_sorted(panel := style.panel(ax), table, table["expected"].to_numpy(), labels)
    panel.set_ylabel("Residual − normal quantile")
    style.heading(panel, "Worm plot", *notes)
    return panel


def plot_residuals(
    result: Result, x: Any = None, labels: int = 5, random_seed: Any = 0, ax: Any = None
) -> Any:
    """Residuals against the fitted quantile and against covariates. A right model leaves no pattern.

    Parameters
    ----------
    result
        A fit or a posterior.
    x
        A covariate or a list of them, with a panel for each and no other. By default the fitted quantile and
        up to 8 covariates.
    labels
        The most cases to name in a panel, of those beyond ±3.
    random_seed
        For the residuals at a limit.
    ax
        Axes for each panel, or one Axes for the first.

    Returns
    -------
    Axes, or an array of them

    Examples
    --------
    >>> import bayes_pjsb as pj, matplotlib.pyplot as plt
    >>> fit = pj.Model("share ~ log(income)", pj.datasets.load_engel()).fit()
    >>> [ax.get_xlabel() for ax in pj.plot_residuals(fit)]
    ['Fitted 0.5 quantile of share', 'income (log scale)']
    >>> plt.close()
    """
    model = check_result(result).model
    design = model._spec.design
    names: list[str | None] = [None, *ranked(design)[:MOST_COVARIATES]]
    if x is not None:
        names = [check_covariate(design, "x", name) for name in (x if np.ndim(x) and len(x) else [x])]
    names, residuals = style.fitting_in(ax, names), result.residuals(random_seed).to_numpy()

    axes = style.panels(ax, len(names))
    for panel, name in zip(axes, names, strict=True):
        along = Covariate(design, name)
        places = result.predict(level=None)["estimate"].to_numpy() if name is None else along.spread_out
        panel.plot(places, residuals, gid="data", **style.points(0, len(residuals)))
        for height, dashes in ((-2, ":"), (0, "--"), (2, ":")):
            panel.axhline(height, **(style.GUIDE | {"linestyle": dashes}))
        if name is None:
            panel.set_xlabel(style.plain(f"Fitted {model.q:g} quantile of {design.response_name}"))
        else:
            along.label(panel)
        panel.set_ylabel("Quantile residual")
        panel.margins(y=0.08)
        style.heading(panel, f"Residuals against {name or 'fitted values'}", *_residual_notes(result))
        label_cases(panel, places, residuals, design.frame, abs(residuals) > EXTREME, abs(residuals), labels)
    return style.one_or_all(axes)
