from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import bayes_pjsb as pj
from bayes_pjsb.plots import style
from bayes_pjsb.plots.labels import label_cases


def shown_apart(ax):
    """The labels that are shown, once it is checked that they lie inside the axes and cover no other."""
    labels = [text for text in ax.texts if text.get_gid() == "case" and text.get_visible()]
    boxes = [Text.get_window_extent(label) for label in labels]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(ax.bbox.count_contains(box.corners()) == 4 for box in boxes)
    return [label.get_text() for label in labels]


@pytest.mark.parametrize("spread", [0, 0.02, 0.5])
def test_crowded_labels_stay_apart_when_the_figure_is_resized(spread):
    x, y = 0.7 - spread * np.random.default_rng(0).random((2, 20))
    ax = style.panel(None)
    ax.set(xlim=(0, 1), ylim=(0, 1))
    index = pd.Index([f"a long name {i}" for i in range(20)])
    label_cases(ax, x, y, pd.DataFrame(index=index), np.ones(20, dtype=bool), -np.arange(20), 15)
    for size in [(7, 5), (3, 2.5)]:
        ax.figure.set_size_inches(size)
        ax.figure.draw_without_rendering()
        names = shown_apart(ax)
        assert names[0] == "a long name 0"
        assert 2 <= len(names) <= 15


def test_influential_countries_are_named_apart(covid):
    fit = pj.Model("mort ~ log(surface) + cont | cont", covid, link="cloglog").fit()
    axes = pj.plot_influence_index(fit, labels=8)
    axes[0].figure.draw_without_rendering()
    names = [shown_apart(ax) for ax in axes]
    assert names[0] == list(fit.influence()["theta"].nlargest(8).index)
    assert all(names)


@pytest.mark.parametrize(
    ("index", "name"),
    [
        (pd.MultiIndex.from_product([["north", "south"], range(75)]), "north, 7"),
        (pd.Index(["same"] * 150), "same"),
        (pd.Index([f"{'x' * 50} number {i}" for i in range(150)]), f"{'x' * 15}…number 7"),
    ],
)
def test_any_index_names_its_cases(towns, said, index, name):
    fit = pj.Model("rate ~ log(size) + age", towns.set_axis(index)).fit()
    for ax in (pj.plot_influence(fit, labels=1), pj.plot_qq(fit, samples=0, labels=1)):
        assert said(ax, "case") == [name]


def test_labels_can_be_turned_off_but_not_negative(towns_fit, said):
    assert said(pj.plot_influence(towns_fit, labels=0), "case") == []
    with pytest.raises(pj.SpecError, match="labels must be"):
        pj.plot_influence(towns_fit, labels=-1)
