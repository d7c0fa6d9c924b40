import bambi
import numpy as np
import pytest

import bayes_pjsb as pj
from bayes_pjsb.bayes.tensor_ops import interpreted
from bayes_pjsb.family.links import LINKS
from tests.samples import simulate


@pytest.mark.parametrize(
    "link", [link if link == "loglog" else pytest.param(link, marks=pytest.mark.slow) for link in LINKS]
)
def test_bambi_fits_and_predicts(link):
    options = {
        "q": 0.8,
        "kernel": "normal",
        "link": link,
        "family": "rpgjsb1" if link == "logit" else "rpgjsb2",
    }
    data = simulate(400, link=link, kernel="normal")
    fit = pj.Model("y ~ x | z", data, **options).fit()
    model = bambi.Model(bambi.Formula("y ~ x", "delta ~ z"), data, family=pj.bambi_family(**options))
    idata = model.fit(500, 500, chains=2, inference_method="nutpie", random_seed=1, progressbar=False)
    for theirs, ours in {"x": "beta[x]", "delta_z": "nu[z]"}.items():
        assert float(idata.posterior[theirs].mean()) == pytest.approx(
            fit.params[ours], abs=0.3 * fit.bse[ours]
        )
    model.predict(idata, kind="response", data=data.head(5), random_seed=1)
    expected = fit.predict(data.head(5))["estimate"].to_numpy()
    np.testing.assert_allclose(idata.posterior["psi"].median(("chain", "draw")), expected, atol=0.003)
    np.testing.assert_allclose((idata.posterior_predictive["y"] < expected).mean(), 0.8, atol=0.03)


def test_the_likelihood_keeps_its_digits_where_psi_rounds_to_one():
    data = simulate(20)
    model = bambi.Model("y ~ 1", data, family=pj.bambi_family(family="rpgjsb2", link="cloglog"))
    model.build()
    graph = model.backend.model
    with interpreted(), np.errstate(all="ignore"):
        found = graph.compile_logp(vars=graph.observed_RVs)({"Intercept": 6.0, "delta_log__": 0.0})
    assert found == pytest.approx(pj.rpgjsb2(eta=6, delta=1, link="cloglog").logpdf(data["y"]).sum())


@pytest.mark.parametrize("family", ["rpgjsb1", "rpgjsb2"])
@pytest.mark.parametrize("intercept", [-0.3, 6.0])
def test_weights_multiply_the_log_likelihood(family, intercept):
    data = simulate(20).assign(w=np.arange(20) % 3 + 1)
    options = {"q": 0.8, "link": "cloglog"}
    model = bambi.Model("weighted(y, w) ~ 1", data, family=pj.bambi_family(family=family, **options))
    model.build()
    graph = model.backend.model
    shapes = {"delta": 2.0, "alpha": 0.7} if family == "rpgjsb1" else {"delta": 2.0}
    point = {"Intercept": intercept} | {f"{name}_log__": np.log(value) for name, value in shapes.items()}
    with interpreted(), np.errstate(all="ignore"):
        found = graph.compile_logp(vars=graph.observed_RVs)(point)
    assert found == pytest.approx(
        data["w"] @ getattr(pj, family)(eta=intercept, **shapes, **options).logpdf(data["y"])
    )


@pytest.mark.slow
def test_a_weighted_model_fits_and_predicts():
    data = simulate(100).assign(w=np.arange(100) % 5 + 1)
    fit = pj.Model("y ~ x", data, family="rpgjsb2", weights="w").fit()
    model = bambi.Model("weighted(y, w) ~ x", data, family=pj.bambi_family(family="rpgjsb2"))
    idata = model.fit(500, 500, chains=2, inference_method="nutpie", random_seed=1, progressbar=False)
    assert float(idata.posterior["x"].mean()) == pytest.approx(
        fit.params["beta[x]"], abs=0.3 * fit.bse["beta[x]"]
    )
    assert float(idata.posterior["x"].std()) == pytest.approx(fit.bse["beta[x]"], rel=0.15)
    model.predict(idata, kind="response", random_seed=1)
    (draws,) = idata.posterior_predictive.data_vars.values()
    assert (draws.values < fit.predict()["estimate"].to_numpy()).mean() == pytest.approx(0.5, abs=0.02)
