"""Three ordinary analyses from start to finish, on real tables."""

import numpy as np
import pandas as pd
import pytest

import bayes_pjsb as pj


def test_a_treatment_effect_by_visit(shared_data):
    trial = pj.read_table(shared_data / "depression.csv")
    model = pj.Model("score ~ pre + treated * C(month) + (1 | subject)", trial, bounds=(0, 63), resolution=1)
    fit = model.fit()
    by_visit = fit.marginal_effects(variables="treated", by="month", effects="marginal")
    change = fit.marginal_effects(variables="treated", by="month", versus=2, effects="marginal")
    interaction = fit.wald_test_terms().loc["beta[treated:C(month)]"]

    arms = [fit.predict(trial.assign(treated=arm), effects="marginal")["estimate"] for arm in (0, 1)]
    expected = (arms[1] - arms[0]).groupby(trial["month"]).mean()
    np.testing.assert_allclose(by_visit["estimate"], expected)
    np.testing.assert_allclose(change["estimate"], expected[1:] - expected[2])
    additive = model.replace(formula="score ~ pre + treated + C(month) + (1 | subject)").fit()
    plain = model.fit(small_sample=False).wald_test_terms().loc["beta[treated:C(month)]"]
    assert plain["statistic"] == pytest.approx(pj.lr_test(additive, fit).statistic, rel=0.15)
    assert plain["pvalue"] < interaction["pvalue"]


def test_a_centile_chart_with_z_scores(shared_data):
    lung = pj.read_table(shared_data / "prediction" / "lung.csv")
    train, test = lung.query("fold > 1"), lung.query("fold <= 1")
    fit = pj.Model("y ~ s(lheight) + s(lage) | s(lheight) | lheight + lage", train, boundary="inflate").fit(
        "map"
    )
    fifth = fit.distribution(test).ppf(0.05)
    z = fit.residuals(new=test)
    check = fit.calibration(q=0.05, by="lheight", new=test, bands=[4, 4.8, 5.1, 6])

    pd.testing.assert_series_equal(z < -1.6448536, test["y"] < fifth, check_names=False)
    assert abs(z.mean()) < 0.1 and abs(z.std() - 1) < 0.1
    below = (test["y"] < fifth).groupby(pd.cut(test["lheight"], [4, 4.8, 5.1, 6]), observed=True).mean()
    np.testing.assert_allclose(check["observed"], below)


def test_a_held_out_comparison_with_point_masses(shared_data):
    plans = pj.read_table(shared_data / "prediction" / "k401k.csv")
    constant = pj.Model("y ~ mrate + ltotemp", plans, boundary="inflate")
    varying = constant.replace(formula="y ~ mrate + ltotemp | 1 | mrate + ltotemp + sole")
    scores = {
        name: pj.cross_validate(m, folds="fold")
        for name, m in {"constant": constant, "varying": varying}.items()
    }
    table = pj.compare(scores)

    gain = scores["varying"]["log_score"] - scores["constant"]["log_score"]
    assert table.index[0] == "varying"
    assert table.loc["constant", "difference"] == pytest.approx(gain.mean())
    assert table.loc["constant", "difference_se"] == pytest.approx(gain.sem(), rel=1e-3)
