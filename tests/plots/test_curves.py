import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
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


@pytest.mark.parametrize(
    ("effects", "meant", "note"),
    [
        ("fitted", "marginal", "For a case in a new subject"),
        ("marginal", "marginal", "For a case in a new subject"),
        ("zero", "zero", "For a typical subject"),
        ("drawn", "drawn", "For a new subject with drawn"),
    ],
)
def test_curves_say_what_stands_for_the_group_effects(visits_fit, drawn, said, effects, meant, note):
    ax = pj.plot_quantile_curves(visits_fit, by="arm", q=0.9, effects=effects)[0]
    (curve,) = drawn(ax, "curve")
    new = pd.DataFrame({"month": curve[:, 0], "arm": "drug", "subject": "another"})
    assert_allclose(curve[:, 1], visits_fit.predict(new, q=0.9, effects=meant)["estimate"])
    assert note in said(ax, "note")[0]


def test_known_groups_on_the_axis_have_their_own_effects_and_their_own_arm(visits, visits_fit, drawn):
    (marks,) = drawn(pj.plot_quantile_curves(visits_fit, x="subject", q=0.5), "curve")
    own = visits[visits["month"] == 1].sort_values("subject")
    assert_allclose(marks[:, 1], visits_fit.predict(own)["estimate"])


@pytest.fixture(scope="module")
def athletes():
    """Most are men, but only women play netball, and all who do are taller than the others."""
    rng = np.random.default_rng(2)
    sport = np.repeat(["netball", "row", "swim"], 40)
    sex = np.where((sport == "netball") | (np.arange(120) % 5 == 0), "f", "m")
    height = rng.uniform(160, 180, 120) + 25 * (sport == "netball")
    fat = pj.rpgjsb2(eta=-1.0 - (sex == "m"), delta=5).rvs(random_state=rng)
    return pd.DataFrame(
        {"fat": fat, "sport": sport, "sex": sex, "height": height, "age": rng.uniform(18, 30, 120)}
    )


@pytest.mark.filterwarnings("ignore::bayes_pjsb.errors.DataWarning")
@pytest.mark.parametrize("terms", ["sex + sport", "sex * sport"])
def test_no_curve_is_for_a_combination_that_the_data_lack(athletes, drawn, said, terms):
    fit = pj.Model(f"fat ~ age + height + {terms}", athletes, family="rpgjsb2").fit()
    netball, rowing, _ = pj.plot_quantile_curves(fit, "age", "sport", q=0.5)
    height = athletes["height"][:40].quantile(0.5, interpolation="lower")
    (curve,) = drawn(netball, "curve")
    women = pd.DataFrame({"age": curve[:, 0], "sport": "netball", "sex": "f", "height": height})
    assert_allclose(curve[:, 1], fit.predict(women)["estimate"])
    assert f"sex = f, height = {height:g}" in said(netball, "note")[0]
    assert "sex = m" in said(rowing, "note")[0]
    assert "netball is at sex = f" in said(pj.plot_quantile_curves(fit, "sport"), "note")[0]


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


def test_curves_in_linked_axes_are_not_cut_off(towns_fit):
    _, (left, right) = plt.subplots(1, 2, sharey=True)
    pj.plot_quantile_curves(towns_fit, "age", ax=left)
    right.plot([0, 2])
    assert left.get_ylim()[1] > 2
