from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from statsmodels.base.model import LikelihoodModelResults

import bayes_pjsb as pj
from tests.samples import grouped, simulate

DATA = simulate(300).assign(cluster=np.arange(300) % 20)
COVARIANCES = [{}, {"cov": "robust"}, {"cov": "cluster", "groups": "cluster"}]


def in_statsmodels(fit):
    """Its results class around our estimates and covariance."""
    names = list(fit.params.index)
    described = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names))
    result = LikelihoodModelResults(described, fit.theta, fit.cov_params().to_numpy())
    result.use_t, result.df_resid = fit.cov == "cluster", 19
    return result


def row(fit, **weights):
    return sum(w * (fit.params.index == name) for name, w in weights.items()).astype(float)


@pytest.fixture(scope="module")
def model():
    return pj.Model("y ~ x + g | z + g", DATA)


@pytest.mark.parametrize("options", COVARIANCES, ids=["observed", "robust", "cluster"])
def test_wald_tests_and_combinations_equal_statsmodels(model, options):
    fit = model.fit(**options, small_sample=False)
    theirs, clustered = in_statsmodels(fit), fit.cov == "cluster"
    L = np.array([row(fit, **{"beta[g[T.b]]": 1, "beta[g[T.c]]": -2}), row(fit, **{"nu[z]": 0.5})])

    test = fit.wald_test("beta[g[T.b]] - 2*beta[g[T.c]] = 1e-1, nu[z] / 2 = -0.05")
    expected = theirs.wald_test((L, [0.1, -0.05]), use_f=clustered, scalar=True)
    assert test.df == 2
    assert test.statistic == pytest.approx(expected.statistic * (2 if clustered else 1))
    assert test.pvalue == pytest.approx(expected.pvalue)

    table = fit.lincom(["beta[g[T.b]] - 2 * beta[g[T.c]]", "0.5 * nu[z]"], level=0.9)
    single = theirs.t_test(L)
    columns = [single.effect, single.sd, *single.conf_int(0.1).T, single.pvalue]
    np.testing.assert_allclose(table[["estimate", "bse", "lower", "upper", "pvalue"]].T, columns)

    terms = fit.wald_test_terms()
    assert terms["df"].to_dict() == {
        "beta[Intercept]": 1, "beta[x]": 1, "beta[g]": 2, "nu[Intercept]": 1, "nu[z]": 1, "nu[g]": 2,
    }  # fmt: skip
    both = np.array([row(fit, **{"nu[g[T.b]]": 1}), row(fit, **{"nu[g[T.c]]": 1})])
    assert terms.loc["nu[g]", "pvalue"] == pytest.approx(
        theirs.wald_test(both, use_f=clustered, scalar=True).pvalue
    )
    assert terms.loc["beta[x]", "pvalue"] == pytest.approx(fit.pvalues["beta[x]"])


def test_one_hypothesis_has_one_test_however_it_is_written(model):
    fit, b, c = model.fit(), "beta[g[T.b]]", "beta[g[T.c]]"
    expected = fit.wald_test_terms().loc["beta[g]"]
    for text in (
        f"{b}, {c}",
        [b, c],
        f"{b} = {c} = 0",
        f"{b} == 0, {c} = 0, {b} = {c}",
        f"-({b} + {c}), 1e9*{c}",
    ):
        test = fit.wald_test(text)
        assert (test.statistic, test.df) == (pytest.approx(expected["statistic"]), 2)


def test_a_term_has_one_test_whatever_its_basis():
    data = DATA.assign(w=1000 + DATA["x"])
    raw = pj.Model("y ~ w + I(w**2)", data).fit(cov="robust").wald_test("beta[w], beta[I(w ** 2)]")
    orthogonal = pj.Model("y ~ poly(w, 2)", data).fit(cov="robust").wald_test_terms()
    assert raw.statistic == pytest.approx(orthogonal["statistic"].iloc[1], rel=1e-5)


def test_names_may_hold_the_signs_of_an_equation():
    odd = DATA.assign(g=DATA["g"].map({"a": "a", "b": "b = 1, or [2]", "c": "c - 'd"}))
    plain, fit = (pj.Model("y ~ g", data).fit() for data in (DATA, odd))
    expected = plain.wald_test("beta[g[T.b]] = beta[g[T.c]]")
    assert fit.wald_test("beta[g[T.b = 1, or [2]]] = beta[g[T.c - 'd]]") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("beta[X] = 0", r"Did you mean 'beta\[x\]'"),
        ("x", "not one of the parameters"),
        ("_0", "not one of the parameters"),
        ("beta[x] * nu[z]", "as linear"),
        ("beta[x] / 0", "as linear"),
        ("beta[x] ** 2", "as linear"),
        ("beta[x] > 0", "as linear"),
        ("", "as linear"),
        ("beta[x] = 0, beta[x] = 1", "cannot all hold"),
        ("beta[x] = beta[x]", "always holds"),
        (np.eye(2), "as text"),
    ],
)
def test_what_is_no_linear_hypothesis_is_refused(model, text, message):
    with pytest.raises(pj.SpecError, match=message):
        model.fit().wald_test(text)


def test_lincom_takes_no_equation(model):
    with pytest.raises(pj.SpecError, match="use wald_test"):
        model.fit().lincom("beta[x] = 1")


def test_more_equations_than_the_clusters_can_test(model):
    with pytest.warns(pj.DataWarning, match="cluster"):
        fit = model.fit(cov="cluster", groups=np.arange(300) % 2)
    with pytest.raises(pj.SpecError, match="too few clusters"):
        fit.wald_test("beta[x], nu[z]")
    with pytest.warns(UserWarning, match=r"no test for beta\[g\], nu\[g\]"):
        assert fit.wald_test_terms()["pvalue"].isna().sum() == 2


def test_smooths_and_groups():
    fit = pj.Model("y ~ s(x) + z + (1 | g)", grouped()).fit()
    terms = fit.wald_test_terms()["pvalue"]
    assert list(terms.index) == ["beta[Intercept]", "beta[z]", "beta[s(x)]", "nu[Intercept]"]
    assert terms["beta[s(x)]"] == fit.smooths["pvalue"].item()
    assert terms["beta[z]"] == pytest.approx(fit.pvalues["beta[z]"])
    with pytest.raises(pj.SpecError, match="lr_test"):
        fit.wald_test("sd_beta_g[Intercept]")


def test_a_posteriors_combination_is_that_of_its_draws(engel_posterior):
    values = engel_posterior.draws @ pd.Series([0, 2, 0, -1], engel_posterior.params.index) + 1
    found = engel_posterior.lincom("2 * beta[log(income)] - log_alpha + 1", 0.8).iloc[0]
    expected = [values.mean(), values.std(), *values.quantile([0.1, 0.9]), (values > 0).mean()]
    np.testing.assert_allclose(found[["estimate", "bse", "lower", "upper", "p_positive"]], expected)


def test_results_print_with_labels_and_unpack(model):
    test = pj.lr_test(model.replace(formula="y ~ x + g | z").fit(), model.fit())
    statistic, pvalue, df = test
    assert (
        str(test) == f"Likelihood-ratio test: statistic = {statistic:.3f}, df = {df}, pvalue = {pvalue:.4g}"
    )
    with pytest.raises(pj.SpecError, match="wald_test"):
        pj.lr_test(model.fit(), model.fit(cov="robust"))
