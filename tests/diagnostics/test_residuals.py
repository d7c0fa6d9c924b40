import numpy as np
import pytest
from scipy import special, stats
from statsmodels.stats.diagnostic import normal_ad

import bayes_pjsb as pj
from tests.samples import simulate, with_limits


def test_covid_matches_the_reference(covid_model, reference):
    fit = covid_model.fit()
    np.testing.assert_allclose(fit.residuals(), reference("covid")["residuals"], atol=1e-6)
    # As computed by R's stats and nortest packages.
    np.testing.assert_allclose(fit.normality_tests(0)["pvalue"], [0.838, 0.755, 0.754, 0.73], atol=1e-3)


def test_residuals_are_exact_far_into_both_tails():
    u = np.r_[np.random.default_rng(0).normal(0, 0.1, 20_000), -20, 20]
    fit = pj.Model("y ~ 1", {"y": special.expit(u)}, family="rpgjsb2", kernel="normal").fit()
    assert fit.residuals().iloc[-1] > 80
    np.testing.assert_allclose(fit.residuals(), stats.zscore(u), atol=1e-6)
    assert np.isfinite(fit.normality_tests(0)).all(axis=None)
    assert (fit.normality_tests()["pvalue"] == 0.005).all()


def test_residuals_at_a_limit_are_randomised_within_the_mass_and_seeded():
    data = with_limits(2000)
    fit = pj.Model("y ~ x + g | z | x", data, bounds=(0, 100)).fit()
    residuals = fit.residuals()
    assert residuals.equals(fit.residuals())
    assert (residuals != fit.residuals(random_seed=1)).equals(data["y"].isin([0, 100]))
    assert (stats.norm.sf(residuals) > fit.exceedance(0)["estimate"])[data["y"] == 0].all()
    assert stats.kstest(residuals, "norm").pvalue > 0.01


def test_statistics_and_pvalues_agree_with_other_libraries():
    fit = pj.Model("y ~ x", simulate(kernel="normal")).fit()
    table, residuals = fit.normality_tests(0), fit.residuals().to_numpy()
    assert table.loc["KS", "statistic"] == pytest.approx(stats.kstest(residuals, "norm").statistic)
    assert table.loc["AD", "statistic"] == pytest.approx(normal_ad(residuals)[0])
    simulated = stats.goodness_of_fit(stats.norm, residuals, statistic="cvm", rng=0)
    assert table.loc["CVM", "statistic"] == pytest.approx(simulated.statistic)
    assert table.loc["CVM", "pvalue"] == pytest.approx(simulated.pvalue, abs=0.03)


def test_bootstrap_pvalues_allow_for_the_fit():
    fit = pj.Model("y ~ 1", simulate(kernel="normal"), family="rpgjsb2", kernel="normal").fit()
    table, residuals = fit.normality_tests(bootstrap=500), fit.residuals().to_numpy()
    # For this model the right KS p-value is Lilliefors's, and the usual SW one is already right.
    lilliefors = stats.goodness_of_fit(stats.norm, residuals, statistic="ks", rng=0).pvalue
    assert table["pvalue"][:2].tolist() == pytest.approx(
        [lilliefors, stats.shapiro(residuals).pvalue], abs=0.08
    )
    assert (table["replicates"] == 500).all()


def test_the_envelope_holds_a_right_model_and_not_a_wrong_one():
    def share_outside(data, samples):
        table = (
            pj.Model("y ~ x + g | z", data, family="rpgjsb2", kernel="normal")
            .fit()
            .residual_envelope(samples)
        )
        return 1 - table["residual"].between(table["lower"], table["upper"]).mean()

    for samples in (0, 199):
        assert share_outside(simulate(kernel="normal"), samples) < 0.2
        assert share_outside(simulate(kernel="cauchy"), samples) > 0.5
