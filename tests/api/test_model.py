import numpy as np
import pandas as pd
import pytest

import bayes_pjsb as pj
from tests.samples import grouped, simulate, with_limits


@pytest.fixture(scope="module")
def weighted():
    return simulate().assign(w=lambda d: 1 + 3 * (d["x"] > 0))


@pytest.mark.parametrize("as_given", [lambda w: w, np.asarray, list])
def test_weights_follow_their_rows_into_other_data(weighted, as_given):
    model = pj.Model("y ~ x", weighted, weights=as_given(weighted["w"]))
    for data in (weighted.sort_values("y"), weighted[50:], weighted.assign(y=weighted["y"].to_numpy()[::-1])):
        assert model.replace(data=data).fit().llf == pytest.approx(
            pj.Model("y ~ x", data, weights="w").fit().llf
        )
    with pytest.raises(pj.DataError, match="cannot be matched"):
        model.replace(data=weighted.sort_values("y", ignore_index=True))


def test_saving_keeps_the_column_of_weights(weighted, tmp_path):
    fit = pj.Model("y ~ .", weighted, weights="W").fit()
    fit.save(tmp_path / "fit.pjsb")
    loaded = pj.load(tmp_path / "fit.pjsb")
    assert loaded.model.weights == "w"
    pd.testing.assert_frame_equal(loaded.calibration(new=weighted[:99]), fit.calibration(new=weighted[:99]))
    assert loaded.model.replace(data=weighted[:99]).nobs == weighted["w"][:99].sum()


def test_option_values_ignore_letter_case():
    options = {
        "family": "rpgjsb2",
        "kernel": "normal",
        "link": "probit",
        "boundary": "inflate",
        "missing": "error",
        "priors": "flat",
    }

    def tables(spelt):
        model = pj.Model("y ~ x", with_limits(), bounds=(0, 100), **{k: spelt(v) for k, v in options.items()})
        assert {name: getattr(model, name) for name in options} == options
        fit = model.fit(spelt("map"), cov=spelt("robust"))
        mixed = pj.Model("y ~ x + (1 | g)", grouped(10)).fit()
        yield fit.summary().to_frame()
        yield fit.influence(spelt("predictor"))
        yield fit.marginal_effects(of=spelt("mean"))
        yield mixed.predict({"x": [0]}, effects=spelt("marginal"))
        yield mixed.marginal_effects(effects=spelt("fitted"))
        yield mixed.contrast({"x": [0], "g": [3]}, {"x": [1], "g": [3]}, effects=spelt("fitted"))
        yield pj.bootstrap(fit, 100, spelt("cases"), random_seed=0).summary(0.8, spelt("bca")).to_frame()
        yield pj.select(model, kernels=spelt("normal"), links=spelt("logit"), criterion=spelt("bic"))
        yield pj.quantile_path(model, q=[0.3], method=spelt("ml"), cov=spelt("robust"))
        yield pj.cross_validate(model, method=spelt("ml"))

    for upper, lower in zip(tables(str.upper), tables(str.lower), strict=True):
        pd.testing.assert_frame_equal(upper, lower)
