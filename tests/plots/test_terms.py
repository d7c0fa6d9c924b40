"""Smooths and group effects are drawn as the result gives them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import bayes_pjsb as pj


@pytest.fixture(scope="module")
def waves():
    rng = np.random.default_rng(0)
    x, z, kind = rng.uniform(0, 6, 400), rng.uniform(1, 3, 400), rng.choice(["a", "b"], 400)
    y = pj.rpgjsb2(eta=np.sin(x) * np.where(kind == "a", 1, z), delta=4).rvs(random_state=rng)
    return pd.DataFrame({"y": y, "x": x, "z": z, "kind": kind})


@pytest.mark.parametrize("terms", ["s(x)", "kind + s(x, by=kind)", "z + s(x, by=z)"])
def test_a_smooth_is_the_change_in_the_predictor(waves, drawn, said, terms):
    fit = pj.Model(f"y ~ {terms}", waves, family="rpgjsb2").fit()
    name, ax = fit.smooths.index[-1], np.ravel(pj.plot_smooths(fit))[-1]
    curve = fit.smooth_curves().query("smooth == @name")
    own = waves[waves["kind"] == "b"] if "kind" in terms else waves
    assert_allclose(curve["x"].iloc[[0, -1]], [own["x"].min(), own["x"].max()])
    eta = logit(fit.predict(pd.DataFrame({"x": curve["x"], "kind": "b", "z": 1.0}))["estimate"])
    assert_allclose(np.diff(curve["estimate"]), np.diff(eta), atol=1e-9)
    weights = own["z"] ** 2 if "z" in terms else None
    assert abs(np.average(np.interp(own["x"], curve["x"], curve["estimate"]), weights=weights)) < 1e-3
    assert_allclose(drawn(ax, "curve")[0], curve[["x", "estimate"]])
    assert_allclose(drawn(ax, "rug")[0][:, 0], np.sort(own["x"]))
    assert f"edf {fit.smooths['edf'][name]:.1f}" in said(ax, "note")[0]


def test_the_band_of_a_stiff_smooth_is_that_of_a_slope(waves):
    curve = pj.Model("y ~ s(x, smoothness=1e9)", waves, family="rpgjsb2").fit().smooth_curves(0.9)
    low, high = pj.Model("y ~ x", waves, family="rpgjsb2").fit().conf_int(0.9).loc["beta[x]"]
    assert_allclose(
        curve["upper"] - curve["lower"], (high - low) * abs(curve["x"] - waves["x"].mean()), atol=1e-3
    )


def test_group_effects_are_sorted_with_their_intervals(visits_fit, drawn, said):
    table = visits_fit.group_effects(0.8).droplevel(["effect", "term"]).sort_values("estimate")
    ax = pj.plot_group_effects(visits_fit, level=0.8, labels=1)
    assert_allclose(drawn(ax, "estimate")[0][:, 0], table["estimate"])
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], table[["lower", "upper"]])
    assert said(ax, "case") == [table["estimate"].abs().idxmax()]


def test_few_groups_are_all_named(grouped_posterior):
    table = grouped_posterior.group_effects().xs(("nu_g", "Intercept"), level=["effect", "term"])
    axes = pj.plot_group_effects(grouped_posterior)
    assert len(axes) == 3
    assert [tick.get_text() for tick in axes[2].get_yticklabels()] == list(
        table.sort_values("estimate").index
    )


@pytest.mark.parametrize("plot", [pj.plot_smooths, pj.plot_group_effects])
def test_a_model_without_the_term_is_refused(towns_fit, plot):
    with pytest.raises(pj.SpecError, match="The model has no"):
        plot(towns_fit)


def smooth_axes(x):
    y = np.random.default_rng(1).beta(4, 4, len(x))
    ax = pj.plot_smooths(pj.Model("y ~ s(x)", pd.DataFrame({"x": x, "y": y}), family="rpgjsb2").fit())
    ax.figure.canvas.draw()
    return ax


@pytest.mark.parametrize("factors", [[1], [0, 1, 1], [-1, 1]], ids=["positive", "zeros", "signed"])
def test_the_cases_of_a_long_tail_spread_over_a_smooths_axis(factors):
    x = np.random.default_rng(0).lognormal(3, 2, 300) * np.resize(factors, 300)
    ax = smooth_axes(x)
    places = ax.transData.transform(np.column_stack([x, 0 * x]))[:, 0]
    assert np.ptp(np.quantile(places, [0.1, 0.9])) > 0.3 * ax.bbox.width
    assert "log scale" in ax.get_xlabel()


def test_a_smooth_of_waves_has_no_tick_between_them():
    ticks = smooth_axes(np.resize(np.arange(2001, 2006), 200)).get_xticks()
    assert list(ticks[(ticks >= 2001) & (ticks <= 2005)]) == [2001, 2002, 2003, 2004, 2005]
