"""The likelihood-ratio test in small samples."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import bayes_pjsb as pj
from tests.samples import grouped, scipy_logpdf, simulate

LINEAR = {"family": "rpgjsb2", "kernel": "normal"}


def lr_test(small, large, data, **options):
    return pj.lr_test(pj.Model(small, data, **options).fit(), pj.Model(large, data, **options).fit())


@pytest.mark.parametrize(("small", "large"), [("x", "x + z"), ("x", "x + z + g"), ("I(x + z)", "x + z")])
def test_it_is_the_f_test_of_least_squares(small, large):
    ols = pytest.importorskip("statsmodels.formula.api").ols
    data = simulate(15)
    data["u"] = special.logit(data["y"])
    _, pvalue, df = ols(f"u ~ {large}", data).fit().compare_f_test(ols(f"u ~ {small}", data).fit())
    test = lr_test(f"y ~ {small}", f"y ~ {large}", data, **LINEAR)
    assert (test.pvalue, test.df) == pytest.approx((pvalue, df), rel=1e-4)


def test_a_term_between_balanced_groups_has_the_test_of_their_means():
    data = grouped(6, 5, sd=1.0)
    data["w"] = np.cos(data["g"])
    means = data.assign(u=special.logit(data["y"])).groupby("g")[["w", "u"]].mean()
    test = lr_test("y ~ (1 | g)", "y ~ w + (1 | g)", data, **LINEAR)
    assert test.pvalue == pytest.approx(stats.linregress(means["w"], means["u"]).pvalue, rel=1e-4)


def test_a_term_for_the_spread_has_the_reml_ratio():
    data = simulate(24)
    variances = special.logit(data["y"]).groupby(data["g"]).var()
    df = data.groupby("g").size() - 1
    # Bartlett's statistic before its correction.
    ratio = df.sum() * np.log(np.average(variances, weights=df)) - df @ np.log(variances)
    d = 24 - 5
    test = lr_test("y ~ g", "y ~ g | g", data, **LINEAR)
    assert test.pvalue == pytest.approx(stats.f.sf(np.expm1(ratio / d) * d / 2, 2, d), rel=1e-4)


def test_fits_that_turned_to_map_are_tested_with_the_prior_on_the_shape_alone():
    data = pj.datasets.load_food()
    columns = np.column_stack([np.ones(len(data)), stats.zscore(data[["income", "persons"]])])

    def maximum(size):
        def loss(theta):
            eta = columns[:, :size] @ theta[3:]
            log_delta = columns[:, [0, 2]] @ theta[:2]
            cases = scipy_logpdf(data["share"], eta, log_delta, np.exp(theta[2]), 0.5, "normal", "logit")
            return -cases.sum() - stats.norm.logpdf(theta[2], 0, 1.5)

        return -optimize.minimize(loss, np.zeros(3 + size)).fun

    large = pj.Model("share ~ income + persons | persons", data, kernel="normal").fit()
    test = pj.lr_test(large.model.replace(formula="share ~ income | persons").fit(), large)
    assert large.method == "map"
    assert test.statistic == pytest.approx(2 * (maximum(3) - maximum(2)), abs=1e-4)
