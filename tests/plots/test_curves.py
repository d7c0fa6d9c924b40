import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_pjsb as pj


def test_each_group_has_its_cases_and_its_predictions(towns, towns_fit, drawn, said):
    axes = pj.plot_quantile_curves(towns_fit, by="kind", q=[0.25, 0.9], level=0.8)
    age = towns["age"].quantile(0.5, interpolation="lower")
    for ax, (kind, cases) in zip(axes, towns.groupby("kind"), strict=True):
        assert ax.get_title("left") == f"kind = {kind}"
        assert (ax.get_xlabel(), ax.get_xscale(), ax.get_ylabel()) == ("size (log scale)", "log", "rate")
        assert f"age = {age:g}" in said(ax, "note")[0]
        assert_allclose(drawn(ax, "data")[0], cases[["size", "rate"]])
        for q, curve, band in zip([0.9, 0.25], drawn(ax, "curve"), ax.collections, strict=True):
            new = {"size": curve[:, 0], "age": [age] * len(curve), "kind": [kind] * len(curve)}
            expected = towns_fit.predict(new, q=q, level=0.8)
            assert_allclose(curve[:, 1], expected["estimate"])
            assert_allclose(curve[[0, -1], 0], cases["size"].agg(["min", "max"]))
            assert_allclose(
                np.unique(band.get_paths()[0].vertices[:, 1]), np.unique(expected[["lower", "upper"]])
            )
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in axes}) == 1


def test_one_axes_holds_all_groups(towns_fit, drawn):
    apart = pj.plot_quantile_curves(towns_fit, "age", "kind", q=0.5)
    together = pj.plot_quantile_curves(towns_fit, "age", "kind", q=0.5, ax=plt.subplots()[1])
    assert together.get_xscale() == "linear"
    assert_allclose(drawn(together, "curve"), [drawn(ax, "curve")[0] for ax in apart])


def test_a_posterior_gives_its_medians(engel_posterior, drawn):
    (curve,) = drawn(pj.plot_quantile_curves(engel_posterior, x="income", q=0.95), "curve")
    assert_allclose(curve[:, 1], engel_posterior.predict({"income": curve[:, 0]}, q=0.95)["estimate"])


def test_group_effects_are_those_of_a_new_group(grouped_posterior, drawn, said):
    ax = pj.plot_quantile_curves(grouped_posterior, q=0.5)
    (curve,) = drawn(ax, "curve")
    expected = grouped_posterior.predict({"x": curve[:, 0], "g": ["another"] * len(curve)}, effects="drawn")
    assert_allclose(curve[:, 1], expected["estimate"], atol=0.02)
    assert "For a new g" in said(ax, "note")[0]


@pytest.mark.parametrize(
    ("formula", "ticks"),
    [
        ("rate ~ 1", ["all cases"]),
        ("rate ~ kind", ["a", "b", "c"]),
        ("rate ~ C(copies)", ["1", "2", "3"]),
        ("rate ~ old", ["False", "True"]),
    ],
)
def test_without_a_number_each_level_gets_a_mark(towns, drawn, formula, ticks):
    fit = pj.Model(formula, towns.assign(old=towns["age"] > 40)).fit()
    ax = pj.plot_quantile_curves(fit, q=0.5)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ticks
    marks, cases = drawn(ax, "curve")[0], drawn(ax, "data")[0]
    assert_allclose(marks[cases[:, 0].round().astype(int), 1], fit.predict()["estimate"])


def test_typical_values_count_weights_and_hold_offsets(towns, drawn):
    formula = "rate ~ offset(age / 100) + kind + log(size)"
    weighted = pj.Model(formula, towns, weights="copies").fit()
    repeated = pj.Model(formula, towns.loc[towns.index.repeat(towns["copies"])]).fit()
    assert_allclose(
        *(drawn(pj.plot_quantile_curves(fit), "curve") for fit in (weighted, repeated)), rtol=1e-6
    )


def test_curves_are_on_the_users_scale_and_reach_a_point_mass(percent_fit, drawn):
    top, middle, _ = drawn(pj.plot_quantile_curves(percent_fit), "curve")
    assert (top[:, 1] == 100).all()
    assert ((middle[:, 1] > 30) & (middle[:, 1] < 100)).all()


def test_a_failed_fit_says_so_and_claims_no_interval(failed_fit, said):
    with pytest.warns(pj.ConvergenceWarning):
        (note,) = said(pj.plot_quantile_curves(failed_fit), "note")
    assert "did not converge" in note
    assert "interval" not in note


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "log(size)"}, r"x='log\(size\)' is not a covariate.*'kind', 'size', 'age'"),
        ({"x": "rate"}, "x='rate' is not a covariate"),
        ({"by": "Kind"}, "by='Kind'.*Did you mean 'kind'"),
        ({"by": ["kind"]}, r"by=\['kind'\]"),
        ({"by": "age"}, "by='age' has 150 values"),
        ({"x": "kind", "by": "kind"}, "both 'kind'"),
        ({"q": 90}, "pass q=0.9"),
    ],
)
def test_a_bad_option_is_named_and_leaves_no_figure(towns_fit, options, message):
    with pytest.raises(pj.SpecError, match=message):
        pj.plot_quantile_curves(towns_fit, **options)
    assert not plt.get_fignums()


def test_prior_curves_are_the_prior_quantiles(engel, drawn):
    model = pj.Model("share ~ log(income)", engel)
    curves = np.array(drawn(pj.plot_prior_curves(model, q=0.8, draws=7, random_seed=2), "curve"))
    expected = model.prior_quantiles({"income": curves[0, :, 0]}, q=0.8, draws=7, random_seed=2)
    assert_allclose(curves[:, :, 1].T, expected)
