import numpy as np
import pandas as pd
import pytest

import bayes_pjsb as pj


@pytest.fixture(scope="module")
def model(engel):
    return pj.Model("share ~ log(income) | log(income)", engel)


@pytest.fixture(scope="module")
def covid_table(covid):
    model = pj.Model("mort ~ log(surface) + cont | cont", covid)
    with pytest.warns(pj.ConvergenceWarning, match="of 570 fits did not converge"):
        return pj.select(model, q=np.arange(1, 20) / 20, method="ml")


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_each_row_is_a_fit_on_its_own_and_the_best_comes_first(model, criterion):
    table = pj.select(model, q=[0.8, 0.3], links=["logit", "cloglog"], criterion=criterion)
    assert list(table)[:8] == ["family", "kernel", "link", "q", "llf", "aic", "bic", "converged"]
    assert table["q"].tolist() == [0.3] * 12 + [0.8] * 12
    for row in table.itertuples():
        fit = model.replace(family=row.family, kernel=row.kernel, link=row.link, q=row.q).fit()
        assert (row.llf, row.aic, row.bic) == pytest.approx((fit.llf, fit.aic, fit.bic), abs=1e-8)
    for _, rows in table.groupby("q"):
        assert rows[criterion].is_monotonic_increasing
        assert rows["rank"].tolist() == list(range(1, 13))
        np.testing.assert_allclose(rows["difference"], rows[criterion] - rows[criterion].iloc[0])


def test_the_level_is_the_models_by_default(model):
    assert pj.select(model.replace(q=0.2), kernels="logistic", links="logit")["q"].tolist() == [0.2, 0.2]


def test_the_papers_choice_is_the_best_rpgjsb1_at_every_q(covid_table):
    best = covid_table.query("family == 'rpgjsb1'").groupby("q").head(1)
    assert best.value_counts(["kernel", "link"]).to_dict() == {("logistic", "cloglog"): 19}


def test_the_reference_likelihoods_are_matched_or_beaten(covid_table, reference):
    fits = pd.DataFrame(reference("covid")["llf_by_model"])
    both = fits.merge(covid_table, on=["family", "kernel", "link", "q"], suffixes=("_reference", ""))
    assert len(both) == len(fits)
    assert (both["llf"] > both["llf_reference"] - 1e-5).all()


def test_failed_fits_come_last_with_their_cause_and_no_rank(covid_table):
    failed = covid_table[~covid_table["converged"]]
    assert failed.index.equals(covid_table.groupby("q").tail(1).index)
    assert failed[["rank", "llf", "aic", "bic", "difference"]].isna().all(axis=None)
    assert failed["failure"].str.startswith("α runs to 0").all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernels": ["logistic", "logit"]}, "Unknown kernel 'logit'"),
        ({"links": []}, "No link"),
        ({"q": 50}, "q=0.5"),
        ({"criterion": "loo"}, "Unknown criterion"),
        ({"executor": 4}, "ProcessPoolExecutor"),
    ],
)
def test_bad_options(model, options, message):
    with pytest.raises(pj.SpecError, match=message):
        pj.select(model, **options)


def test_a_fit_is_no_model(model):
    with pytest.raises(pj.SpecError, match=r"Pass its \.model"):
        pj.select(model.fit())
