import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_pjsb as pj
from tests.samples import with_state


def by_position(ax, drawn):
    points = np.vstack(drawn(ax, "data") + drawn(ax, "flagged"))
    return points[points[:, 0].argsort(), 1]


@pytest.mark.parametrize("weights", [None, "copies"])
def test_a_fit_marks_the_flagged_cases(towns_fit, drawn, weights):
    fit = towns_fit.model.replace(weights=weights).fit()
    ax, table = pj.plot_influence(fit), fit.influence()
    assert_allclose(by_position(ax, drawn), table["theta"])
    assert_allclose(drawn(ax, "flagged")[0][:, 0], np.flatnonzero(table["flagged"]))


def test_positions_are_those_of_the_users_table(towns, drawn):
    with pytest.warns(pj.DataWarning):
        fit = pj.Model("rate ~ age", towns.assign(age=towns["age"].mask(np.arange(150) < 3))).fit()
    (flagged,) = drawn(pj.plot_influence(fit), "flagged")
    assert flagged[flagged[:, 1].argmax(), 0] == 7


@pytest.mark.parametrize("block", ["theta", "beta", "nu"])
def test_each_scheme_has_its_curvature_and_d_max(percent_fit, drawn, said, block):
    upper, lower = pj.plot_influence_index(percent_fit, block).reshape(2, 3)
    for scheme, curvature, d_max in zip(["weights", "response", "predictor"], upper, lower, strict=True):
        table = percent_fit.influence(scheme)
        assert_allclose(by_position(curvature, drawn), table[block])
        assert_allclose(drawn(curvature, "limit")[0][:, 1], 2 * table[block].mean())
        assert_allclose(by_position(d_max, drawn), table["d_max"])
    assert "Undefined for 30 rows" in said(upper[1], "note")[0]


def test_a_posterior_shows_curvature_against_loo(engel_posterior, drawn):
    comparison, index = pj.plot_influence(engel_posterior)
    table = engel_posterior.influence()
    assert_allclose(drawn(comparison, "data")[0], table[["p_loo", "theta"]])
    assert_allclose(by_position(index, drawn), table["theta"])


def test_a_high_pareto_k_is_marked_and_named_first(engel_posterior, drawn, said):
    loo = engel_posterior.state.pointwise_loo | {"pareto_k": np.where(np.arange(235) == 3, 0.9, 0.1)}
    posterior = with_state(engel_posterior, saved_loo=loo)
    comparison, _ = pj.plot_influence(posterior)
    assert_allclose(drawn(comparison, "high k")[0], posterior.influence()[["p_loo", "theta"]].iloc[[3]])
    assert said(comparison, "case")[0] == "3"


def test_group_effects_have_loo_only(grouped_posterior, drawn, said):
    axes = pj.plot_influence(grouped_posterior)
    for ax, column in zip(axes, ["p_loo", "pareto_k"], strict=True):
        assert_allclose(by_position(ax, drawn), grouped_posterior.state.pointwise_loo[column])
    assert "No curvature" in said(axes[0], "note")[0]
    with pytest.raises(pj.SpecError, match="needs independent rows"):
        pj.plot_influence_index(grouped_posterior)


@pytest.mark.parametrize("plot", [pj.plot_influence, pj.plot_influence_index])
def test_a_failed_fit_gets_the_cause(failed_fit, plot):
    with pytest.raises(pj.SpecError, match="α runs to 0"):
        plot(failed_fit)


@pytest.mark.parametrize("options", [{"block": "alpha"}, {"schemes": ["weights", "alpha"]}])
def test_a_bad_choice_is_named(towns_fit, options):
    with pytest.raises(pj.SpecError, match=r"Unknown \w+ 'alpha'"):
        pj.plot_influence_index(towns_fit, **options)


def test_large_data_keep_the_highest_cases_and_few_labels(large_fit, drawn, said):
    ax = pj.plot_influence(large_fit)
    shown = by_position(ax, drawn)
    assert len(shown) < 50_000
    assert set(large_fit.influence()["theta"].nlargest(20)) <= set(shown)
    assert len(said(ax, "case")) == 8


def test_a_grouped_fit_shows_its_groups(visits_fit, drawn, said):
    table, ax = visits_fit.influence(by="subject"), pj.plot_influence(visits_fit, labels=1)
    assert np.allclose(drawn(ax, "flagged")[0][:, 1], table.loc[table["flagged"], "theta"])
    assert said(ax, "case") == [table["theta"].idxmax()]


def test_cases_from_a_file_are_called_by_their_line(towns, tmp_path, said):
    towns.assign(age=towns["age"].mask(towns.index == "town 2")).to_csv(tmp_path / "t.csv", index=False)
    with pytest.warns(pj.DataWarning):
        fit = pj.Model(
            "rate ~ kind + log(size) + age", pj.read_table(tmp_path / "t.csv"), missing="drop"
        ).fit()
    for plot in (pj.plot_influence, pj.plot_qq, pj.plot_residuals):
        assert said(np.ravel(plot(fit, labels=1))[0], "case") == ["line 9"]


def test_a_scheme_that_is_undefined_for_every_row_gets_no_panel(visits_fit):
    axes = pj.plot_influence_index(visits_fit.model.replace(formula="score ~ month").fit())
    assert [ax.get_title("left") for ax in axes[:2]] == [
        "Curvature, weights perturbed",
        "Curvature, predictor perturbed",
    ]
