import subprocess
import sys

import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import bayes_pjsb as pj
from tests.samples import simulate

DATA = simulate(240)
X, Y = DATA[["x", "z", "g"]], DATA["y"]
CANNOT_PASS = {
    "check_sample_weight_equivalence_on_dense_data": "It fits 30 features to 15 rows, which no likelihood allows.",
}


# The checks make up responses without limits. Wide bounds let them run, where they would otherwise be refused.
@pytest.mark.filterwarnings(
    "ignore::bayes_pjsb.errors.DataWarning", "ignore::bayes_pjsb.errors.ConvergenceWarning"
)
@parametrize_with_checks(
    [pj.RPGJSBRegressor(bounds=(-1000, 1000))], expected_failed_checks=lambda _: CANNOT_PASS
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_frame_gives_the_models_own_answers():
    regressor = pj.RPGJSBRegressor(0.9, formula="x + g | z", method="ml").fit(X, Y)
    fit = pj.Model("y ~ x + g | z", DATA, q=0.9).fit()
    assert list(regressor.feature_names_in_) == ["x", "z", "g"]
    np.testing.assert_allclose(regressor.predict(X), fit.predict()["estimate"])
    np.testing.assert_allclose(regressor.predict_distribution(X).logpdf(Y), fit.distribution().logpdf(Y))
    with pytest.raises(ValueError, match="same order"):
        regressor.predict(X[["z", "x", "g"]])


def test_weights_equal_repeated_rows():
    weights = np.arange(len(Y)) % 3
    rows = np.repeat(np.arange(len(Y)), weights)
    weighted, repeated = (
        pj.RPGJSBRegressor().fit(X, Y, weights),
        pj.RPGJSBRegressor().fit(X.iloc[rows], Y.iloc[rows]),
    )
    np.testing.assert_allclose(weighted.predict(X), repeated.predict(X), rtol=1e-6)


def test_features_may_have_any_name():
    named = X.set_axis(["y", "class", "a b:c"], axis=1)
    expected = pj.RPGJSBRegressor().fit(X, Y).predict(X)
    np.testing.assert_allclose(pj.RPGJSBRegressor().fit(named, Y).predict(named), expected)


def test_a_grid_search_over_a_pipeline():
    encoder = make_column_transformer((OneHotEncoder(), ["g"]), remainder=StandardScaler())
    pipeline = make_pipeline(encoder, pj.RPGJSBRegressor(method="ml"))
    search = GridSearchCV(pipeline, {"rpgjsbregressor__formula": ["1", None]}, cv=3, error_score="raise").fit(
        X, Y
    )
    expected = pj.Model("y ~ x + z + g", DATA).fit().predict()["estimate"]
    np.testing.assert_allclose(search.predict(X), expected, rtol=1e-6)


def test_the_score_is_the_share_of_pinball_loss_saved():
    scores = cross_val_score(pj.RPGJSBRegressor(0.8), X, Y, cv=KFold(2))
    test, fit = DATA[:120], pj.Model("y ~ x + z + g", DATA[120:], q=0.8).fit("map")
    loss = mean_pinball_loss(test["y"], fit.predict(test)["estimate"], alpha=0.8)
    constant = mean_pinball_loss(test["y"], np.full(120, test["y"].quantile(0.8)), alpha=0.8)
    assert scores[0] == pytest.approx(1 - loss / constant, abs=1e-3)


def test_the_package_works_without_scikit_learn():
    code = "import sys; sys.modules['sklearn'] = None; import bayes_pjsb as pj; print(dir(pj)); pj.RPGJSBRegressor"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "Model" in done.stdout and "RPGJSBRegressor" not in done.stdout
    assert "bayes-pjsb[sklearn]" in done.stderr


@pytest.mark.parametrize(
    "column",
    [np.nan, None, np.inf, np.where(np.arange(240) < 5, np.nan, 1.0), X["x"].where(X["z"] > 0)],
    ids=["all NaN", "all None", "infinite", "constant with gaps", "a copy with gaps"],
)
def test_a_column_with_missing_values_is_an_error_and_hides_no_other(column):
    with pytest.raises(pj.DataError, match="'gaps' is missing"):
        pj.RPGJSBRegressor().fit(X.assign(gaps=column), Y)


@pytest.mark.parametrize("formula", [None, "."])
def test_a_column_of_thresholds_is_no_feature(formula):
    data = DATA.assign(limit=np.where(np.arange(240) % 2, 0.3, 0.35))
    data["y"] = np.maximum(data["y"], data["limit"])
    regressor = pj.RPGJSBRegressor(formula=formula, censor=("limit", None))
    regressor.fit(data[["x", "z", "limit"]], data["y"])
    expected = pj.Model("y ~ x + z", data, censor=("limit", None)).fit("map")
    assert regressor.result_.params.to_dict() == pytest.approx(expected.params.to_dict())
