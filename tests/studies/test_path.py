import numpy as np
import pandas as pd
import pytest

import bayes_pjsb as pj

COLUMNS = ["estimate", "bse", "lower", "upper"]


@pytest.fixture(scope="module")
def model(engel):
    data = engel.assign(group=np.arange(len(engel)) % 20)
    return pj.Model("share ~ log(income)", data)


def table_of(result, level=0.95):
    return pd.concat([result.params, result.bse, result.conf_int(level)], axis=1).to_numpy()


@pytest.mark.parametrize("kernel", ["logistic", "cauchy"])
@pytest.mark.parametrize("options", [{}, {"method": "map"}, {"cov": "cluster", "groups": "group"}])
def test_each_level_is_a_fit_on_its_own(model, kernel, options):
    model = model.replace(kernel=kernel)
    path = pj.quantile_path(model, q=[0.9, 0.1, 0.5], level=0.8, **options)
    assert path["q"].unique().tolist() == [0.1, 0.5, 0.9]
    for q, rows in path.groupby("q"):
        fit = model.replace(q=q).fit(**options)
        assert rows["parameter"].tolist() == list(fit.params.index)
        np.testing.assert_allclose(rows[COLUMNS], table_of(fit, 0.8), rtol=1e-4)
        np.testing.assert_allclose(rows[["llf", "aic", "bic"]].iloc[0], [fit.llf, fit.aic, fit.bic])


def test_with_constant_dispersion_only_the_intercept_moves(model):
    path = pj.quantile_path(model)
    wide = path.pivot(index="q", columns="parameter", values="estimate")
    np.testing.assert_allclose(wide.index, np.linspace(0.05, 0.95, 19))
    assert wide.pop("beta[Intercept]").is_monotonic_increasing
    assert wide.std().max() < 1e-7
    assert (path["crossings"] == 0).all()


def test_crossings_are_those_of_the_predictions(engel):
    model = pj.Model("share ~ income + I(income**2) | income", engel, family="rpgjsb2", kernel="cauchy")
    levels = [0.6, 0.7, 0.8, 0.9]
    with (
        pytest.warns(pj.ConvergenceWarning, match="At q = 0.9 the starts reached different maxima"),
        pytest.warns(UserWarning, match=r"cross in 1 row \(first: 137\).*predict\(q="),
    ):
        path = pj.quantile_path(model, levels)
    with pytest.warns(pj.ConvergenceWarning, match="starts disagree"):
        fitted = np.array([model.replace(q=q).fit().predict()["estimate"] for q in levels])
    below = (fitted < np.maximum.accumulate(fitted)).sum(axis=1)
    assert below.any()
    assert path.groupby("q")["crossings"].first().tolist() == below.tolist()


def test_a_failed_level_shows_its_cause_and_no_numbers(engel):
    model = pj.Model("share ~ alone | alone", engel.assign(alone=np.arange(len(engel)) == 0))
    with pytest.warns(pj.ConvergenceWarning, match="did not converge at q = 0.25, 0.5"):
        path = pj.quantile_path(model, [0.25, 0.5], method="ml")
    assert path[[*COLUMNS, "llf", "aic", "bic", "crossings"]].isna().all(axis=None)
    assert not path["converged"].any()
    for q, rows in path.groupby("q"):
        with pytest.warns(pj.ConvergenceWarning):
            assert set(rows["failure"]) == {model.replace(q=q).fit("ml").failure}


def test_by_nuts_each_level_is_a_posterior_on_its_own(model, engel_posterior):
    path = pj.quantile_path(model, [0.5], method="nuts", random_seed=1)
    np.testing.assert_allclose(path[COLUMNS], table_of(engel_posterior))
    assert path["converged"].all()
    assert "aic" not in path


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mcmc"}, "Unknown method"),
        ({"draws": 10}, "no option 'draws'"),
        ({"cov": "cluster"}, "go together"),
        ({"cov": "robust", "method": "nuts"}, "posterior has no cov"),
        ({"q": [0, 0.5]}, "strictly between"),
    ],
)
def test_bad_options(model, options, message):
    with pytest.raises(pj.SpecError, match=message):
        pj.quantile_path(model, **options)
