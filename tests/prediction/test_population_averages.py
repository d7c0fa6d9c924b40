from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_pjsb as pj
from bayes_pjsb.prediction.effects import Question, marginal_effects
from bayes_pjsb.prediction.predict import quantities
from bayes_pjsb.prediction.uncertainty import INTERVAL, Uncertainty
from tests.samples import grouped

NORMAL = {"family": "rpgjsb2", "kernel": "normal"}
same = pd.testing.assert_frame_equal


@pytest.fixture(scope="module")
def crossed():
    data = grouped(20, 6)
    shift = np.random.default_rng(1).normal(0, 0.5, 7)[data["h"]]
    data["y"] = special.expit(special.logit(data["y"]) + shift)
    return pj.Model("y ~ x + (1 | g) + (1 | h)", data, **NORMAL).fit()


def test_an_average_slope_is_as_uncertain_as_the_mean_of_the_subjects_slopes():
    rng = np.random.default_rng(0)
    t = np.linspace(-1, 1, 6)
    u = rng.normal(0, 0.1, (20, 1)) + rng.normal(0, 0.1, (20, 1)) * t + rng.normal(0, 0.03, (20, 6))
    data = pd.DataFrame({"y": special.expit(u.ravel()), "t": np.tile(t, 20), "g": np.arange(120) // 6})
    fit = pj.Model("y ~ t + (1 + t | g)", data, **NORMAL).fit()
    # Near one half, the slope of the inverse link is a quarter.
    expected = stats.ttest_1samp(u @ t / (t @ t) / 4, 0).confidence_interval()
    average = fit.contrast(data.assign(t=0.5), data.assign(t=-0.5), average=True)
    for table in (fit.marginal_effects(), average):
        np.testing.assert_allclose(table[["lower", "upper"]].iloc[0], expected, atol=0.05 * np.ptp(expected))
    own = fit.marginal_effects(effects="fitted").iloc[0]
    assert own["upper"] - own["lower"] < np.ptp(expected) / 2


def test_only_the_groupings_that_a_question_names_keep_their_effects(crossed):
    data = crossed.model.data
    same(crossed.marginal_effects(), crossed.marginal_effects(effects="marginal"))
    with pytest.warns(pj.DataWarning, match="has not seen"):
        expected = crossed.marginal_effects(by="h", new=data.assign(g=-1), effects="fitted")
    same(crossed.marginal_effects(by="h"), expected)
    same(crossed.marginal_effects(by="h", new=data.drop(columns="g")), expected)
    at = {"g": 1, "h": 2}
    same(crossed.marginal_effects(at=at), crossed.marginal_effects(at=at, effects="fitted"))


def test_a_contrast_between_groups_keeps_their_effects(crossed):
    data = crossed.model.data
    with pytest.warns(pj.DataWarning, match="has not seen"):
        pairs = crossed.contrast(data.assign(h=1, g=-1), data.assign(h=2, g=-1))
    found = crossed.contrast(data.assign(h=1), data.assign(h=2), average=True)
    assert found["estimate"].item() == pytest.approx(pairs["estimate"].mean())
    assert abs(found["estimate"].item()) > 0.001
    sides = (data.assign(x=1), data.assign(x=0))
    same(crossed.contrast(*sides), crossed.contrast(*sides, effects="fitted"))


def test_a_named_group_keeps_the_effect_of_the_one_that_it_is_nested_in():
    data = grouped(12, 8).assign(room=np.arange(96) // 4)
    fit = pj.Model("y ~ x + (1 | g) + (1 | room)", data, **NORMAL).fit()
    same(fit.marginal_effects(by="room"), fit.marginal_effects(by="room", effects="fitted"))


def test_a_true_model_of_pairs_is_calibrated_on_its_own_rows_and_on_held_out_ones():
    data = grouped(300, 4, sd=1.0)
    own = np.arange(len(data)) % 4 < 2
    fit = pj.Model("y ~ x + (1 | g)", data[own]).fit()
    held_out = data[~own]
    for new in (None, held_out, held_out.drop(columns="g")):
        np.testing.assert_allclose(fit.calibration([0.1, 0.9], new=new)["observed"], [0.1, 0.9], atol=0.035)
    assert fit.calibration(0.1, effects="fitted")["upper"].item() < 0.1
    same(fit.calibration(new=held_out), fit.calibration(new=held_out, effects="fitted"))


def test_thinned_draws_and_cases_give_the_answers_of_all():
    fit = pj.Model("y ~ x + (1 | g)", grouped(300, 5), **NORMAL).fit()
    spec = fit.state.spec
    draws = replace(fit.state.source.spread(512), centred=False)
    table = spec.design.frame.assign(high=spec.design.frame["x"] > 1)
    ask = partial(
        marginal_effects,
        spec,
        Uncertainty(draws, 0.95),
        table,
        spec.design.counts,
        quantities(spec, "quantile", None),
    )
    full = ask(Question(by="high", effects="marginal"))[INTERVAL].to_numpy()
    thinned = ask(Question(by="high"))[INTERVAL].to_numpy()
    assert (np.abs(thinned - full) < 0.06 * np.ptp(full, axis=1, keepdims=True)).all()
    assert (thinned != full).any()
