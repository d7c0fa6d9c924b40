"""With no method, a fit is by ML where that has an estimate, and by MAP otherwise."""

import json

import numpy as np
import pandas as pd
import pytest

import bayes_pjsb as pj
from tests.samples import simulate

FORMULA = "share ~ income + persons | persons"


@pytest.fixture(scope="module")
def runaway():
    return pj.Model(FORMULA, pj.datasets.load_food(), kernel="normal")


def test_ml_is_kept_where_it_has_an_estimate():
    model = pj.Model("y ~ x", simulate())
    assert model.fit().method == "ml"
    assert model.fit().params.equals(model.fit("ml").params)


def test_map_stands_in_and_says_why_even_after_saving(runaway, tmp_path):
    fit = runaway.fit()
    fit.save(tmp_path / "fit.pjsb")
    for each in (fit, pj.load(tmp_path / "fit.pjsb")):
        assert each.method == "map"
        assert each.params.equals(runaway.fit("map").params)
        assert each.summary().facts["Why MAP"].startswith("α runs to")
    assert "Why MAP" not in runaway.fit("map").summary().facts


@pytest.mark.parametrize(("method", "priors"), [("ml", None), (None, "flat")])
def test_ml_by_name_and_flat_priors_fail(runaway, method, priors):
    with pytest.warns(pj.ConvergenceWarning, match="α runs to"):
        assert runaway.replace(priors=priors).fit(method).method == "ml"


def test_the_advice_works_when_map_fails_too(runaway):
    with pytest.warns(pj.ConvergenceWarning, match="the default priors"):
        fit = runaway.replace(priors={"log_alpha": "flat", "nu": "flat"}).fit()
    assert 'method="map"' not in fit.failure
    assert fit.model.replace(priors=None).fit().converged


def test_too_few_rows_for_ml():
    model = pj.Model("y ~ x | z", simulate(4))
    assert "5 parameters" in model.fit().summary().facts["Why MAP"]
    with pytest.raises(pj.DataError, match="5 parameters"):
        model.replace(priors="flat").fit()


def test_tables_say_which_method_each_row_has(runaway):
    table = pj.select(runaway, kernels="normal", links="logit").set_index("family")
    assert table["method"].to_dict() == {"rpgjsb1": "map", "rpgjsb2": "ml"}
    assert table.loc["rpgjsb1", "aic"] == pytest.approx(runaway.fit().aic)
    assert table["rank"].notna().all()
    path = pj.quantile_path(runaway, [0.5], small_sample=False)
    assert set(path["method"]) == {"map"}
    np.testing.assert_allclose(path[["lower", "upper"]], runaway.fit(small_sample=False).conf_int())


def test_an_unbounded_likelihood_gets_no_rank_and_no_test():
    data = simulate(10).assign(alone=np.arange(10) == 0)
    plain = pj.Model("y ~ x", data).fit()
    collapsed = pj.Model("y ~ x + alone | alone", data).fit()
    assert collapsed.converged
    with pytest.warns(pj.ConvergenceWarning, match="No rank for 'collapsed'"):
        table = pj.compare({"collapsed": collapsed, "plain": plain})
    assert table["rank"].tolist() == [1, pd.NA]
    assert "δ diverges" in table.loc["collapsed", "failure"]
    with pytest.raises(pj.SpecError, match=r"δ diverges.* wald_test"):
        pj.lr_test(plain, collapsed)


def test_a_results_table_names_the_adjusted_intervals(runaway):
    fits = {"new": runaway.fit(), "old": runaway.fit("map", small_sample=False)}
    notes = pj.results_table(fits, level=0.95).notes
    assert "Those of new are adjusted for the size of the sample." in notes
    assert "new is by MAP, since ML has no estimate." in notes
    assert "adjusted" not in " ".join(pj.results_table(fits).notes)


@pytest.mark.parametrize("small_sample", [True, False])
def test_the_command_line_follows(run, tmp_path, small_sample):
    pj.datasets.load_food().to_csv(tmp_path / "food.csv", index=False)
    settings = f'data = "food.csv"\nformula = "{FORMULA}"\nkernel = "normal"\n'
    flags = ["fit", str(tmp_path / "food.csv"), "--formula", FORMULA, "--kernel", "normal"]
    if not small_sample:
        settings += "small_sample = false"
        flags.append("--no-small-sample")
    (tmp_path / "food.toml").write_text(settings)
    for words in (flags, ["run", str(tmp_path / "food.toml")]):
        assert json.loads(run(*words, "--json")[1])["why_map"].startswith("α runs")
        assert ("are adjusted" in run(*words)[1]) == small_sample
