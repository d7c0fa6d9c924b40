"""Held-out scores against refits by hand, and their paired comparison."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_pjsb as pj
from tests.samples import grouped, simulate, with_limits

SCORES = ["log_score", "crps", "pinball", "pit"]
DATA = simulate(120).assign(part=np.tile(["a", "b", "c"], 40), w=np.tile([1, 2, 3, 1], 30))


def without(model, fold="a"):
    data = model.data
    return model.replace(data=data[data["part"] != fold]).fit(), data[data["part"] == fold]


def test_scores_equal_those_of_a_refit():
    model = pj.Model("y ~ x", DATA, weights="w")
    found = pj.cross_validate(model, "part", method="ml", q=[0.2, 0.7]).query("fold == 'a'")
    fit, held = without(model)
    y = held["y"].to_numpy()
    law = fit.distribution(held)
    assert_allclose(found["log_score"], law.logpdf(y))
    assert_allclose(found["pit"], law.cdf(y))
    assert_allclose(found["crps"], law.crps(y))
    losses = [np.maximum(q * (y - law.ppf(q)), (q - 1) * (y - law.ppf(q))) for q in (0.2, 0.7)]
    assert_allclose(found["pinball"], np.mean(losses, axis=0))
    by_array = pj.cross_validate(
        model.replace(weights=DATA["w"].to_numpy()), "part", method="ml", q=[0.2, 0.7]
    )
    assert_allclose(by_array.query("fold == 'a'")[SCORES], found[SCORES])


@pytest.mark.parametrize(
    "options", [{"resolution": 0.05}, {"censor": (0.35, 0.55)}, {"resolution": 0.05, "censor": (0.35, 0.55)}]
)
def test_a_coarse_response_is_scored_as_it_is_recorded(options):
    data = DATA.assign(y=(DATA["y"] * 20).round() / 20) if "resolution" in options else DATA
    model = pj.Model("y ~ x", data, **options)
    found = pj.cross_validate(model, "part", method="ml", q=0.9).query("fold == 'a'")
    fit, held = without(model)
    law, y, coarse = fit.distribution(held), found["y"].to_numpy(), ~found["density"].to_numpy()
    assert_allclose(found["log_score"][coarse], law.logpmf(y)[coarse])
    ends = law.cdf(found["y_lower"]), law.cdf(found["y_upper"])
    assert ((found["pit"] > ends[0]) & (found["pit"] < ends[1]))[coarse].all()
    # The CRPS is twice the pinball loss, averaged over all levels.
    levels = (np.arange(4000)[:, None] + 0.5) / 4000
    quantiles = law.ppf(levels).clip(*options.get("censor", (0, 1)))
    errors = y - ((quantiles * 20).round() / 20 if "resolution" in options else quantiles)
    losses = errors * (levels - (errors < 0))
    assert_allclose(found["crps"], 2 * losses.mean(axis=0), atol=5e-5)
    assert_allclose(found["pinball"], losses[3600], atol=2e-4)


def test_an_interval_has_only_a_log_score():
    model = pj.Model("interval(lo, hi) ~ x", DATA.assign(lo=DATA["y"] - 0.02, hi=DATA["y"] + 0.03))
    found = pj.cross_validate(model, "part", method="ml")
    fit, held = without(model)
    law = fit.distribution(held)
    assert_allclose(np.exp(found["log_score"][held.index]), law.cdf(held["hi"]) - law.cdf(held["lo"]))
    assert found[["crps", "pinball"]].isna().all(axis=None)
    with pytest.raises(pj.SpecError, match="no recorded value"):
        pj.compare({"a": found, "b": found}, "crps")


def test_held_out_groups_are_new_groups_and_the_units_of_the_comparison():
    data = grouped(24, 4)
    model = pj.Model("y ~ x + (1 | g)", data, family="rpgjsb2")
    found = pj.cross_validate(model, 3, "g", "ml")
    assert found.groupby("group")["fold"].nunique().max() == 1
    fit, held = without(model.replace(data=data.assign(part=found["fold"])), 0)
    assert_allclose(
        found["log_score"][held.index], fit.distribution(held, effects="marginal").logpdf(held["y"])
    )
    plain = pj.cross_validate(model.replace(formula="y ~ 1"), 3, "g", "ml")
    gaps = (found["log_score"] - plain["log_score"]).groupby(data["g"]).mean()
    row = pj.compare({"plain": plain, "mixed": found}).loc["plain"]
    assert_allclose([row["difference"], row["difference_se"]], [gaps.mean(), stats.sem(gaps)])


def test_a_level_or_a_limit_that_the_training_rows_lack_loses_only_its_rows():
    data = DATA.assign(k=np.arange(120) % 2)
    data.loc[0, "g"], data.loc[1, "y"], data.loc[2, "k"] = "rare", 0.0, 7
    with pytest.warns(pj.ConvergenceWarning, match="No scores for 3 rows of 120"):
        found = pj.cross_validate(pj.Model("y ~ x + g + C(k)", data, boundary="inflate"), "part")
    assert found.index[found[SCORES].isna().any(axis=1)].tolist() == [0, 1, 2]
    for row, cause in enumerate(["level of 'g'", "exactly 0", "C(k)"]):
        assert cause in found["failure"][row]


def test_a_fold_without_a_fit_stays_and_is_left_out_of_every_mean():
    data = DATA.assign(only=DATA["z"] * (DATA["part"] == "b"))
    with pytest.warns(pj.ConvergenceWarning, match="40 rows of 120, in 1 fold"):
        broken = pj.cross_validate(pj.Model("y ~ x + only", data), "part")
    assert (broken["log_score"].isna() == (data["part"] == "b")).all()
    whole = pj.cross_validate(pj.Model("y ~ x", data), "part")
    with pytest.warns(pj.ConvergenceWarning, match="80 rows of 120"):
        table = pj.compare({"broken": broken, "whole": whole})
    assert table.loc["broken", "unscored"] == 40
    assert table.loc["whole", "crps"] == pytest.approx(whole["crps"][data["part"] != "b"].mean())


def test_weights_count_as_repeated_rows():
    def compared(data, **options):
        models = {text: pj.Model(text, data, **options) for text in ("y ~ x", "y ~ x | z")}
        return pj.compare(
            {name: pj.cross_validate(m, "part", method="ml") for name, m in models.items()}, "crps"
        )

    pd.testing.assert_frame_equal(
        compared(DATA, weights="w"), compared(DATA.loc[DATA.index.repeat(DATA["w"])])
    )


def test_the_seed_fixes_the_result_with_or_without_an_executor():
    model = pj.Model("y ~ s(x)", with_limits(150), bounds=(0, 100), boundary="inflate")
    with ThreadPoolExecutor(2) as pool:
        found = pj.cross_validate(model, 3, executor=pool)
    pd.testing.assert_frame_equal(found, pj.cross_validate(model, 3))
    assert found["fold"].value_counts().tolist() == [50] * 3
    with pytest.raises(pj.DataError, match="different folds"):
        pj.compare({"a": found, "b": pj.cross_validate(model, 3, random_seed=1)})


def test_only_like_scores_are_compared():
    model = pj.Model("y ~ x", with_limits(150), bounds=(0, 100), boundary="inflate")
    masses, squeezed = (pj.cross_validate(m, 2) for m in (model, model.replace(boundary="squeeze")))
    with pytest.raises(pj.DataError, match="a probability in one and a density"):
        pj.compare({"a": masses, "b": squeezed})
    table = pj.compare({"a": masses, "b": squeezed}, "crps")
    assert "log_score" not in table
    assert table["difference_se"].max() == pytest.approx(stats.sem(masses["crps"] - squeezed["crps"]))
    with pytest.raises(pj.DataError, match="different rows"):
        pj.compare({"a": masses, "b": masses[1:]})
    with pytest.raises(pj.DataError, match="different levels"):
        pj.compare({"a": masses, "b": pj.cross_validate(model, 2, q=0.5)}, "pinball")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 4, "groups": "g"}, "there are 3"),
        ({"folds": "part", "groups": "g"}, "several folds"),
        ({"folds": [1] * 120}, "only one value"),
        ({"folds": [1, 2, None] * 40}, "missing in 40 rows"),
        ({"draws": 100}, 'method="nuts"'),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((pj.SpecError, pj.DataError), match=message):
        pj.cross_validate(pj.Model("y ~ x", DATA), **options)


@pytest.mark.slow
def test_the_posterior_predictive_scores_are_close_to_the_maps(engel):
    model = pj.Model("share ~ log(income)", engel, family="rpgjsb2")
    sampled, mode = pj.cross_validate(model, 2, method="nuts", chains=2), pj.cross_validate(model, 2)
    assert 0 < (sampled["pit"] - mode["pit"]).abs().max() < 0.02
