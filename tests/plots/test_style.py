import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib import cbook

import bayes_pjsb as pj
from bayes_pjsb.plots import style

PLOTS = [
    pj.plot_quantile_curves, pj.plot_links, pj.plot_influence, pj.plot_influence_index, pj.plot_qq,
    pj.plot_worm, pj.plot_residuals, pj.plot_profile,
]  # fmt: skip


@pytest.mark.parametrize("text", ["$x_1$", r"$\nonsense{$", r"\$a$", "<script>", "_hidden", "50%"])
def test_text_is_not_mathematics_and_stays_in_a_legend(text):
    ax = style.panel(None)
    ax.plot([0, 1], label=style.plain(text))
    style.legend_below(ax)
    (shown,) = (entry.get_text() for entry in ax.get_legend().get_texts())
    assert not cbook.is_math_text(shown)
    assert style.typed(shown) == text


def test_the_most_groups_that_a_plot_takes_all_look_different():
    looks = {(style.points(j)["color"], style.points(j)["marker"]) for j in range(12)}
    assert len(looks) == 12


@pytest.mark.parametrize("plot", PLOTS)
def test_a_plot_draws_in_the_axes_given_and_changes_nothing_else(plot, towns_fit):
    figure, ax = plt.subplots()
    before = dict(mpl.rcParams)
    assert plot(towns_fit, ax=ax) is ax
    assert ax.lines
    assert plt.get_fignums() == [figure.number]
    assert dict(mpl.rcParams) == before


@pytest.mark.parametrize("plot", PLOTS)
def test_a_plot_of_a_table_says_what_to_pass(plot, towns):
    with pytest.raises(pj.SpecError, match="not a DataFrame"):
        plot(towns)
    assert not plt.get_fignums()


def test_the_wrong_number_of_axes_is_refused(towns_fit):
    with pytest.raises(pj.SpecError, match="has 3 panels"):
        pj.plot_quantile_curves(towns_fit, by="kind", ax=plt.subplots(2)[1])


def test_names_that_are_broken_mathematics_are_drawn_as_typed(towns):
    bad = r"$\oops{$"
    data = towns.rename(columns={"rate": "$y_$", "age": "$x_$", "kind": "$g_$"}).rename(index=lambda i: bad)
    data["$g_$"] = data["$g_$"].map({"a": bad, "b": "_b", "c": "<script>"})
    fit = pj.Model("`$y_$` ~ `$x_$` + `$g_$`", data).fit()
    links = pj.plot_links(fit, by="$g_$", links="logit")
    others = pj.plot_quantile_curves(fit, by="$g_$"), pj.plot_residuals(fit), pj.plot_influence(fit)
    for axes in (links, *others):
        np.ravel(axes)[0].figure.draw_without_rendering()
    assert [style.typed(text.get_text()) for text in links.get_legend().get_texts()] == [
        bad,
        "<script>",
        "_b",
    ]
    assert style.typed(links.get_xlabel()) == "$x_$"
