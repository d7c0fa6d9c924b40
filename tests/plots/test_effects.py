"""Effects are drawn as the result gives them, each in its own unit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_pjsb as pj


def ticks(ax):
    return [tick.get_text() for tick in ax.get_yticklabels()]


def test_differences_share_an_axis_and_slopes_do_not(towns_fit, drawn):
    table = towns_fit.marginal_effects(0.8, 0.9)
    for axes in (pj.plot_effects(towns_fit, 0.8, 0.9), pj.plot_effects(table)):
        assert ticks(axes[0]) == ["kind: b vs a", "kind: c vs a"]
        assert axes[2].get_xlabel() == "Change in the 0.8 quantile of rate per unit of age"
        assert_allclose(np.vstack([drawn(ax, "estimate")[0] for ax in axes])[:, 0], table["estimate"])
        bars = np.vstack([ax.collections[0].get_segments() for ax in axes])
        assert_allclose(bars[:, :, 0], table[["lower", "upper"]])


def test_a_table_that_does_not_say_its_units_shares_no_axis(towns_fit):
    table = towns_fit.marginal_effects(level=None)
    table.attrs = {}
    assert len(pj.plot_effects(table)) == len(table)


def test_subgroups_are_rows_and_quantiles_are_series(visits_fit, drawn, said):
    options = {"q": [0.2, 0.8], "by": "month", "variables": "arm", "versus": 0}
    ax, table = pj.plot_effects(visits_fit, **options), visits_fit.marginal_effects(**options)
    assert ticks(ax) == [f"arm: placebo vs drug, month = {month}" for month in (1, 2, 3)]
    for points, q in zip(drawn(ax, "estimate"), options["q"], strict=True):
        assert_allclose(points[:, 0], table.loc[table["q"] == q, "estimate"])
        assert list(points[:, 1].round()) == [0, 1, 2]
    assert "less that at month = 0" in said(ax, "note")[0]


def test_contrasts_with_one_name_keep_their_own_rows(towns_fit, towns, drawn):
    table = towns_fit.contrast(towns.head(2).set_axis(["$a$", "$a$"]), towns.tail(1), of="mean")
    ax = pj.plot_effects(table)
    assert_allclose(drawn(ax, "estimate")[0], np.column_stack([table["estimate"], [0, 1]]))
    assert (ticks(ax), ax.get_xlabel()) == ([r"\$a\$"] * 2, "Change in the mean of rate")


def test_what_cannot_be_drawn_is_refused(towns_fit):
    with pytest.raises(pj.SpecError, match="drawn as it is"):
        pj.plot_effects(towns_fit.marginal_effects(), q=0.9)
    with pytest.raises(pj.SpecError, match="needs a result"):
        pj.plot_effects(pd.DataFrame({"a": [1]}))
