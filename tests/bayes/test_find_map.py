import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess3

import bayes_pjsb as pj
from bayes_pjsb.bayes import derivatives
from bayes_pjsb.observation.model import ObservationModel
from tests.bayes.helpers import assert_same
from tests.samples import FAMILY_KERNELS, scipy_cases, simulate, with_limits


@pytest.mark.parametrize(("family", "kernel"), FAMILY_KERNELS)
def test_flat_priors_give_the_ml_fit_with_no_closed_form_derivative(family, kernel, monkeypatch):
    model = pj.Model(
        "y ~ x + g | z",
        simulate(kernel=kernel, link="loglog"),
        q=0.8,
        family=family,
        kernel=kernel,
        link="loglog",
    )
    fit = model.fit()
    monkeypatch.setattr(ObservationModel, "derivatives", lambda *_: pytest.fail("the closed form was used"))
    assert_same(model.find_MAP(priors="flat"), fit)


@pytest.mark.parametrize(("family", "kernel"), FAMILY_KERNELS)
def test_flat_priors_give_the_ml_fit_on_covid(covid_model, family, kernel):
    model = covid_model.replace(family=family, kernel=kernel)
    assert_same(model.find_MAP(priors="flat"), model.fit())


def test_agrees_with_fit_under_priors_with_every_option():
    data = with_limits().assign(year=lambda d: (2010 + d["x"]) * 1e6, w=np.arange(400) % 3, o=0.1)
    model = pj.Model(
        "y ~ year + offset(o * z) | z + offset(o) | x", data, bounds=(0, 100), weights="w", link="probit"
    )
    assert_same(model.find_MAP(cov="robust"), model.fit("map", cov="robust"))


def test_matches_the_reference_map(covid_model, reference):
    expected = reference("covid_posterior")
    fit = covid_model.find_MAP({"beta": "flat", "nu": "flat"})
    np.testing.assert_allclose(fit.params, expected["map"], atol=1e-6)
    np.testing.assert_allclose(fit.bse, expected["map_bse"], rtol=1e-4)
    np.testing.assert_allclose(fit.influence()["theta"], expected["map_influence_weights_theta"], rtol=1e-4)


def test_any_pymc_prior_gives_the_mode_without_a_jacobian():
    covariance = [[1, 0.05], [0.05, 0.01]]
    priors = {
        "beta[Intercept]": pj.Prior("StudentT", nu=3, mu=0, sigma=0.1),
        "beta[x]": pj.Prior("Gamma", alpha=20, beta=30),
        "nu": pj.Prior("MvNormal", mu=[1, 0], cov=covariance),
        "log_alpha": pj.Prior("Uniform", lower=-3, upper=3),
    }
    model = pj.Model("y ~ x | z", simulate(60), priors=priors)

    def loss(t):
        prior = stats.t.logpdf(t[0], 3, 0, 0.1) + stats.gamma.logpdf(t[1], 20, scale=1 / 30)
        return (
            -scipy_cases(model, t).sum()
            - prior
            - stats.multivariate_normal.logpdf(t[2:4], [1, 0], covariance)
        )

    fit = model.fit("map")
    best = optimize.minimize(
        loss,
        [-0.2, 0.4, 2, 0, 0],
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-12, "maxfev": 5000},
    ).x
    np.testing.assert_allclose(fit.params, best, atol=1e-5)
    np.testing.assert_allclose(fit.bse, np.sqrt(np.diag(np.linalg.inv(approx_hess3(best, loss)))), rtol=1e-3)
    without = pj.Model("y ~ x | z", model.data.drop(index=3), priors=priors).find_MAP()
    np.testing.assert_allclose(fit.drop_cases([3])["estimate"], without.params, atol=1e-6)


def test_a_mode_on_the_edge_of_a_prior_is_not_passed_off_as_converged():
    model = pj.Model("y ~ x", simulate().assign(x=lambda d: -d["x"]))
    with pytest.warns(pj.ConvergenceWarning, match="edge"):
        fit = model.find_MAP({"beta[x]": pj.Prior("HalfNormal", sigma=1)})
    assert 0 <= fit.params["beta[x]"] < 1e-3


def test_a_second_call_reuses_the_hessian_and_calls_pymc_once(monkeypatch):
    pj.Model("y ~ x", simulate()).find_MAP()
    built, calls, real = derivatives.likelihood_function.cache_info().misses, [], pm.find_MAP
    monkeypatch.setattr(pm, "find_MAP", lambda **options: calls.append(1) or real(**options))
    other = pj.Model("y ~ x", simulate(90, seed=1), q=0.7)
    assert_same(other.find_MAP(), other.fit("map"))
    assert (derivatives.likelihood_function.cache_info().misses, len(calls)) == (built, 1)
