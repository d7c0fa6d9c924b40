"""The small-sample adjustment, against least squares, lmerTest and differences."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import bayes_pjsb as pj
from bayes_pjsb.estimation.inference.cox_reid import CoxReid
from benchmarks.small_samples import measure
from tests.samples import grouped, simulate

# Under these options the logit of the response is normal, with its mean at the median.
NORMAL = {"family": "rpgjsb2", "kernel": "normal"}


def six_centres(sd=0.8):
    # The legacy generator, since NumPy promises never to change its stream.
    rng = np.random.RandomState(0)
    g = np.repeat(np.arange(6), [3, 9, 4, 12, 6, 7])
    x = rng.normal(size=len(g))
    u = 0.4 * x + 0.3 * (g % 2) + sd * rng.normal(size=6)[g] + 0.5 * rng.normal(size=len(g))
    return pd.DataFrame({"y": expit(u), "u": u, "x": x, "b": g % 2, "g": g})


@pytest.fixture(scope="module")
def least_squares():
    data = simulate(20).assign(year=np.arange(2000, 2020), u=lambda table: logit(table["y"]))
    return pj.Model("y ~ x + year + g", data, **NORMAL), smf.ols("u ~ x + year + g", data).fit()


def test_intervals_and_tests_are_those_of_least_squares(least_squares):
    model, ols = least_squares
    fit = model.fit()
    names = [f"beta[{name}]" for name in ols.params.index]
    assert_allclose(fit.conf_int().loc[names], ols.conf_int(), rtol=1e-5)
    assert_allclose(fit.pvalues[names], ols.pvalues, rtol=1e-4)
    joint = fit.wald_test("beta[x] = 0, beta[year] = 0")
    assert_allclose(joint.pvalue, ols.f_test("x = 0, year = 0").pvalue, rtol=1e-4)


def test_the_band_of_the_median_is_that_of_least_squares(least_squares):
    model, ols = least_squares
    band = model.fit().predict()[["lower", "upper"]]
    assert_allclose(logit(band), ols.get_prediction().conf_int(), atol=1e-5)


def test_a_new_case_has_nearly_the_prediction_interval_of_least_squares(least_squares):
    model, ols = least_squares
    lower, upper = logit(model.fit().distribution(model.data).interval(0.9))
    expected = ols.get_prediction().conf_int(obs=True, alpha=0.1)
    assert_allclose(upper - lower, expected[:, 1] - expected[:, 0], rtol=0.05)


def test_estimates_stay_the_papers_and_so_do_unadjusted_intervals():
    model = pj.Model("y ~ x | z", simulate(60))
    adjusted, plain = model.fit("ml"), model.fit("ml", small_sample=False)
    assert adjusted.params.equals(plain.params) and adjusted.bse.equals(plain.bse)
    assert adjusted.llf == plain.llf
    assert adjusted.residuals().equals(plain.residuals())
    assert_allclose(plain.conf_int()["upper"], plain.params + stats.norm.ppf(0.975) * plain.bse)
    assert "adjusted" in str(adjusted.summary()) and "are adjusted" not in str(plain.summary())


def test_intervals_with_groups_are_near_those_of_lmertest():
    # lmerTest 3.2.1: lmer(u ~ x + b + (1 | g)), with t intervals on Satterthwaite's degrees of freedom.
    expected = np.array([[-1.776, 1.4152], [0.1916, 0.4516], [-2.6697, 1.8632]])
    ends = pj.Model("y ~ x + b + (1 | g)", six_centres(), **NORMAL).fit().conf_int().to_numpy()[:3]
    widths = np.diff(expected)
    assert_allclose(np.diff(ends), widths, rtol=0.05)
    assert np.all(np.abs(ends - expected) < 0.025 * widths)


def test_an_sd_at_zero_keeps_an_upper_limit_and_widens_a_difference_between_groups():
    data = six_centres(sd=0)
    data["y"] = expit(data["u"] - data.groupby("g")["u"].transform("mean"))
    fit = pj.Model("y ~ b + (1 | g)", data, **NORMAL).fit()
    without = pj.Model("y ~ b", data, **NORMAL).fit()
    assert fit.params["sd_beta_g[Intercept]"] < 1e-3
    lower, upper = fit.conf_int().loc["sd_beta_g[Intercept]"]
    assert lower == 0 and 0.1 < upper < 2
    assert np.ptp(fit.conf_int().loc["beta[b]"]) > np.ptp(without.conf_int().loc["beta[b]"])


def test_a_fit_can_be_pickled_after_its_adjustment():
    fit = pj.Model("y ~ x + (1 | g)", six_centres(sd=0)).fit()
    ends = fit.conf_int()
    assert pickle.loads(pickle.dumps(fit)).conf_int().equals(ends)


@pytest.mark.parametrize("kernel", ["logistic", "normal"])
@pytest.mark.parametrize("formula", ["y ~ x | z", "y ~ x + (1 + x | g) | z", "y ~ x + (1 | g) + (1 | h)"])
def test_the_score_of_the_adjustment_matches_differences(formula, kernel):
    problem = pj.Model(formula, grouped(8, 6), kernel=kernel).spec.problem
    term = CoxReid(problem, edf=2)
    point = np.random.default_rng(0).uniform(0.2, 0.6, problem.layout.size)
    steps = 1e-5 * np.eye(len(point))
    differences = (term(point + steps).value - term(point - steps).value) / 2e-5
    assert_allclose(term(point[None]).score[0], differences, atol=1e-5)


@pytest.mark.slow
def test_intervals_and_tests_hold_their_level_on_few_rows():
    # Over the eight designs there are 800 samples, so the Monte Carlo error is at most 0.8.
    found = measure("rows", 100).mean()
    assert found["estimate"] > 99
    assert found[["slope", "q = 0.9"]].between(93, 97.5).all(), found
    assert 88 < found["range"] < 93
    assert found[["wald_test", "lr_test"]].between(3, 9).all(), found


def test_equal_leverages_count_a_smooth_by_its_degrees_of_freedom(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=100)
    model = pj.Model("y ~ s(x, k=40)", {"x": x, "y": expit(rng.normal(np.sin(6 * x), 0.5))}, **NORMAL)
    exact = model.fit().conf_int()
    monkeypatch.setattr("bayes_pjsb.estimation.inference.cox_reid._MOST_WORK", 0)
    assert_allclose(model.fit().conf_int().loc["nu[Intercept]"], exact.loc["nu[Intercept]"], atol=0.03)
