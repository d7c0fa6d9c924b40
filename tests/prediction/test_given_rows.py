"""Weights, labels and options in the questions that average over given rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_pjsb as pj

RNG = np.random.default_rng(3)
X = RNG.normal(size=120)
ARM = np.arange(120) % 2
DATA = pd.DataFrame(
    {
        "x": X,
        "arm": ARM,
        "g": np.repeat(list("abcdef"), 20),
        "y": expit(X + ARM + 0.4 * RNG.logistic(size=120)),
        "w": np.digitize(X, [-1.5, 0.5, 1]) ** 2,
    },
    index=RNG.permutation(120),
)
REPEATED = DATA.loc[DATA.index.repeat(DATA["w"])].drop(columns="w")


def averages(fit, rows):
    return [
        fit.marginal_effects(new=rows, by="g"),
        fit.contrast(rows.assign(arm=1), rows.assign(arm=0), average=True),
        fit.contrast({"x": 0, "arm": 0}, rows, average=True),
        fit.calibration(new=rows),
    ]


@pytest.fixture(scope="module")
def fit():
    return pj.Model("y ~ x + arm", DATA, weights="w").fit()


@pytest.mark.parametrize("weights", ["w", DATA["w"], DATA["w"].to_numpy()], ids=["name", "series", "array"])
def test_weights_of_given_rows_equal_repeated_rows(weights, fit):
    weighted = pj.Model("y ~ x + arm", DATA, weights=weights).fit()
    expected = averages(pj.Model("y ~ x + arm", REPEATED).fit(), REPEATED)
    for rows in (DATA, weighted.model.data):
        for found, table in zip(averages(weighted, rows), expected, strict=True):
            pd.testing.assert_frame_equal(found, table, atol=1e-6)
    scores = [pj.cross_validate(each.model, 2, method="ml")["log_score"] for each in (weighted, fit)]
    pd.testing.assert_series_equal(*scores)


def test_other_rows_do_not_take_an_array_of_weights():
    fit = pj.Model("y ~ x + arm", DATA, weights=DATA["w"].to_numpy()).fit()
    others = DATA[::-1].set_axis(DATA.index)
    for rows in (others, others[["x", "arm"]]):
        pairs = fit.contrast(rows.assign(arm=1), rows.assign(arm=0))["estimate"]
        assert fit.marginal_effects(new=rows).loc["arm", "estimate"] == pytest.approx(pairs.mean())


def test_unusable_weights_are_refused(fit):
    with pytest.raises(pj.DataError, match="sides differ in 'w'"):
        fit.contrast(DATA, DATA.assign(w=1), average=True)
    with pytest.raises(pj.DataError, match="weight above zero"):
        fit.marginal_effects(new=DATA.assign(w=0))


@pytest.mark.parametrize("name", ["q", "estimate", "lower", "upper"])
def test_a_label_that_the_result_would_overwrite_is_refused(name):
    fit = pj.Model(f"y ~ x + {name}", DATA.rename(columns={"arm": name})).fit()
    for options in ({"by": name}, {"at": {name: [0, 1]}}):
        with pytest.raises(pj.SpecError, match=f"column '{name}' of its own"):
            fit.marginal_effects(**options)
    assert list(fit.marginal_effects(at={name: 1}).index) == ["x", name]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"x": range(10**12)}}, "limit of 1,000"),
        ({"at": {"x": range(40), "arm": range(40)}}, "limit of 1,000"),
        ({"at": {"x": range(1000)}, "by": "g"}, "limit is 5,000"),
        ({"at": {"arm": [0, 1]}, "by": "arm"}, "cannot label both"),
    ],
)
def test_grids_that_cannot_be_tabled_are_refused(fit, options, message):
    with pytest.raises(pj.SpecError, match=message):
        fit.marginal_effects(**options)
