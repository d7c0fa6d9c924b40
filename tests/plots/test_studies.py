import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayes_pjsb as pj


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model(engel):
    return pj.Model("share ~ log(income)", engel)


@pytest.fixture(scope="module")
def path(model):
    return pj.quantile_path(model, [0.2, 0.4, 0.6, 0.8], level=0.9)


@pytest.fixture(scope="module")
def selection(model):
    return pj.select(model, [0.2, 0.5, 0.8], kernels="logistic", criterion="bic")


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def test_each_panel_shows_a_coefficient_and_its_band(path):
    axes = pj.plot_quantile_path(path)
    for ax, (name, rows) in zip(axes, path.groupby("parameter", sort=False), strict=True):
        assert ax.get_title("left") == name
        np.testing.assert_array_equal(lines(ax)["estimate"].get_xydata(), rows[["q", "estimate"]])
        assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*rows["lower"], *rows["upper"]}
    assert [text.get_text() for text in axes[0].get_legend().texts] == ["estimate", "90% interval"]


def test_failures_and_crossings_are_marked(path):
    marked = path.assign(converged=path["q"] != 0.4, crossings=(path["q"] == 0.8) * 3)
    ax = pj.plot_quantile_path(marked, "log_alpha", ax=plt.subplots()[1])
    assert np.isnan(lines(ax)["estimate"].get_ydata()).tolist() == [False, True, False, False]
    assert lines(ax)["did not converge"].get_xdata().tolist() == [0.4]
    assert lines(ax)["crosses a lower quantile"].get_xdata().tolist() == [0.8]
    assert [bar[0, 0] for bar in ax.collections[1].get_segments()] == [0.2]


def test_a_name_with_dollar_signs_stays_text(path):
    ax = pj.plot_quantile_path(path.replace("log_alpha", r"$\x_1$"), r"$\x_1$")
    ax.figure.canvas.draw()
    assert ax.get_title("left") == r"\$\x_1\$"


def test_the_selection_shows_every_winner(selection):
    ax = pj.plot_selection(selection, top=4)
    assert (len(ax.lines), ax.get_ylabel()) == (4, "BIC above the best model")
    for row in selection.query("rank == 1").itertuples():
        rows = selection.query("family == @row.family and link == @row.link")
        line = lines(ax)[f"{row.family.upper()}, logistic, {row.link}"]
        np.testing.assert_array_equal(line.get_xydata(), rows[["q", "difference"]])


def test_one_level_gets_a_row_for_each_model(selection):
    rows = selection.query("q == 0.5")
    np.testing.assert_array_equal(pj.plot_selection(rows).lines[0].get_xdata(), rows["difference"].head(6))


def test_bad_input(path, selection):
    for message, plot in {
        "table that select returns": lambda: pj.plot_selection(path),
        "table that quantile_path returns": lambda: pj.plot_quantile_path(selection),
        "No fit converged": lambda: pj.plot_selection(selection.assign(converged=False)),
        "Did you mean 'log_alpha'": lambda: pj.plot_quantile_path(path, "logalpha"),
    }.items():
        with pytest.raises(pj.SpecError, match=message):
            plot()


def test_one_axes_shows_the_first_coefficient(path):
    ax = pj.plot_quantile_path(path, ax=plt.subplots()[1])
    assert ax.get_title("left") == "beta[Intercept]"
