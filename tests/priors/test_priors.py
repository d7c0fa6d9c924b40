import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayes_pjsb as pj
from tests.samples import scipy_cases, simulate, with_limits


def test_map_maximises_the_likelihood_times_the_documented_defaults():
    data = simulate(40)
    model = pj.Model("y ~ x | z", data, q=0.2)
    u = special.logit(data["y"])
    m, s = u.quantile(0.2), u.std()

    def log_posterior(t):
        centred = [t[0] + t[1] * data["x"].mean(), t[1], t[2] + t[3] * data["z"].mean(), t[3], t[4]]
        sd = [2.5 * s, 2.5 * s / data["x"].std(), 2.5, 1 / data["z"].std(), 1.5]
        return scipy_cases(model, t).sum() + stats.norm.logpdf(centred, [m, 0, -np.log(s), 0, 0], sd).sum()

    fit = model.fit("map")
    np.testing.assert_allclose(
        fit.params, optimize.minimize(lambda t: -log_posterior(t), [0, 0, 1, 0, 0]).x, atol=1e-4
    )
    assert fit.llf == pytest.approx(scipy_cases(model, fit.params.to_numpy()).sum())


def test_a_covariates_units_and_origin_change_no_prediction():
    data = with_limits(120)
    moved = data.assign(x=2010 + 1e3 * data["x"], z=1e-4 * data["z"] - 7)
    a, b = (pj.Model("y ~ x + g | z | x", table, bounds=(0, 100)).fit("map") for table in (data, moved))
    pd.testing.assert_frame_equal(a.predict(q=[0.3, 0.6]), b.predict(q=[0.3, 0.6]), rtol=1e-6)


def test_priors_are_in_the_users_units_and_a_name_overrides_its_block():
    data = simulate().assign(x=lambda d: 50 + d["x"])
    priors = {"beta": pj.Prior("Normal", mu=[-20, 9], sigma=1e-6), "beta[x]": "flat", "nu": "flat"}
    model = pj.Model("y ~ x", data, priors=priors)
    fit = model.fit("map")
    assert fit.params["beta[Intercept]"] == pytest.approx(-20, abs=1e-6)
    assert fit.params["beta[x]"] == pytest.approx(0.395, abs=0.01)
    for line in ("beta[Intercept] ~ Normal(mu=-20, sigma=1e-06)\n", "~ flat", "~ Normal(mu=0, sigma=1.5)"):
        assert line in str(model)


def test_without_an_intercept_the_default_is_centred_on_the_data():
    data = simulate(100).assign(y=lambda d: special.expit(special.logit(d["y"]) / 20 - 8))
    model = pj.Model("y ~ 0 + g", data)
    fit = model.fit()
    assert ((model.fit("map").params - fit.params) / fit.bse)[:3].abs().max() < 0.3


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ("weak", "priors must be None"),
        ({"log_alfa": "flat"}, "Did you mean 'log_alpha'"),
        ({"beta": 3}, "The prior of beta must be"),
        ({"beta": pj.Prior("Normal", mu=[0, 1, 2])}, "one value or 2"),
        ({"beta": pj.Prior("Normall")}, "Did you mean 'Normal'"),
        ({"beta": pj.Prior("Normal", sd=1)}, "no parameter 'sd'"),
        ({"beta": pj.Prior("Poisson", mu=1)}, "discrete"),
        ({"beta": pj.Prior("StudentT", nu=-1)}, "not valid"),
    ],
)
def test_bad_priors_are_named(priors, message):
    with pytest.raises(pj.SpecError, match=message):
        pj.Model("y ~ x", simulate(), priors=priors).fit("map")


def test_a_normal_prior_needs_a_positive_sd():
    with pytest.raises(pj.SpecError, match="positive"):
        pj.Prior("Normal", sigma=0)
