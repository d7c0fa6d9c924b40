"""Rounded, censored and interval responses in PyMC."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import bayes_pjsb as pj
from bayes_pjsb.bayes import compat
from bayes_pjsb.bayes.tensor_ops import PYTENSOR, interpreted
from bayes_pjsb.family.family import Family
from bayes_pjsb.family.kernels import KERNELS
from bayes_pjsb.observation.model import ObservationModel
from bayes_pjsb.observation.response import Response
from tests.bayes.helpers import QUIET, assert_agrees, assert_same, assert_survives_saving, point_of
from tests.samples import grouped, simulate


def coarse_model(way, **options):
    """A score from 0 to 20, with weights and an offset."""
    data = simulate(150).assign(y=lambda d: 20 * d["y"], w=1 + np.arange(150) % 3)
    response = "y"
    if way == "rounded":
        data["y"], options["resolution"] = data["y"].round(), 1
    elif way == "censored":
        data["top"] = np.where(np.arange(150) % 2, 10, 11.5)
        data["y"], options["censor"] = data["y"].clip(7, data["top"]), (7, "top")
    else:
        exact, response = np.arange(150) % 3 == 0, "interval(lo, hi)"
        data["lo"] = data["y"].where(exact, np.floor(data["y"]).where(data["y"] > 7, 0))
        data["hi"] = data["y"].where(exact, np.ceil(data["y"]).where(data["y"] < 11, 20))
    formula = f"{response} ~ x + offset(z / 9) | z"
    return pj.Model(formula, data, q=0.3, bounds=(0, 20), weights="w", **options)


@pytest.mark.parametrize(
    ("way", "kernel"), [("rounded", "normal"), ("censored", "logistic"), ("interval", "cauchy")]
)
def test_find_map_and_the_users_model_have_the_likelihood_of_the_fit(way, kernel):
    model = coarse_model(way, kernel=kernel, priors="flat")
    fit = model.fit()
    assert_same(model.find_MAP(), fit)
    with interpreted():
        graph = pm.model.transform.conditioning.remove_value_transforms(model.to_pymc())
        assert graph.compile_logp()(point_of(fit)) == pytest.approx(fit.llf)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_likelihood_and_its_gradient_hold_far_into_both_tails(kernel):
    kinds = np.repeat(["exact", "closed", "open_below", "open_above"], 24)
    eta, log_alpha = (
        np.tile(each.ravel(), 4) for each in np.meshgrid([-1e4, -500, -38, -9, 9, 38, 500, 1e4], [-2, 0, 4.0])
    )
    masks = {kind: kinds == kind for kind in ("exact", "open_below", "open_above")} | {
        "ranged": kinds != "exact"
    }
    observed = Response(np.full(96, 0.25), np.zeros(96), np.full(96, 0.5), masks)
    observation = ObservationModel((0, 1))
    family, values = (
        Family(kernel=kernel, q=0.3),
        {"beta": eta, "nu": np.full(96, 0.2), "log_alpha": log_alpha},
    )
    inputs = {name: pt.dvector(name) for name in values}
    logp = observation.log_likelihood(family.distribution(inputs, PYTENSOR), observed.map(pt.constant))
    with interpreted(), np.errstate(all="ignore"):
        function = pytensor.function([*inputs.values()], [logp, *pt.grad(logp.sum(), [*inputs.values()])])
        found, expected = (
            function(*values.values()),
            observation.derivatives(family.distribution(values), observed),
        )
    assert np.isfinite(found).all()
    np.testing.assert_allclose(
        found, [expected.value, *map(expected.first.get, values)], rtol=1e-5, atol=1e-6
    )


@pytest.mark.parametrize("way", ["rounded", "censored"])
def test_the_users_model_draws_new_rows_as_they_would_be_recorded(way):
    model = coarse_model(way, priors="flat")
    fit, graph, new = model.fit(), model.to_pymc(), model.data.head(2)
    pm.set_data(**model.pymc_data(new), model=graph)
    with interpreted():
        draws = pm.draw(pm.do(graph, point_of(fit))["y"], 1500, random_seed=0)
    law = fit.distribution(new)
    if way == "rounded":
        assert (draws == draws.round()).all()
        np.testing.assert_allclose((draws <= 8).mean(axis=0), law.cdf(8.5), atol=0.04)
    else:
        assert ((draws >= 7) & (draws <= new["top"].to_numpy())).all()
        np.testing.assert_allclose((draws == 7).mean(axis=0), law.cdf(7), atol=0.04)
        np.testing.assert_allclose((draws == new["top"].values).mean(axis=0), law.sf(new["top"]), atol=0.04)


@pytest.fixture(scope="module")
def scores():
    """Whole scores with a top code, weights, an offset and groups."""
    data = grouped(30, 6).assign(y=lambda d: (10 * d["y"]).round().clip(upper=7), w=1 + np.arange(180) % 2)
    options = {"bounds": (0, 10), "resolution": 1, "censor": (None, 7), "weights": "w", "family": "rpgjsb2"}
    return pj.Model("y ~ x + offset(z / 9) + (1 | g)", data, **options).sample(**QUIET)


def test_nuts_agrees_with_the_fit(scores):
    assert_agrees(scores, scores.model.fit("map"))


def test_loo_scores_the_probability_of_each_recorded_class(scores):
    data, draws = scores.model.data, compat.dataset(scores.idata, "posterior").stack(sample=("chain", "draw"))
    (a, b), y = draws["beta"].values[:, :, None], data["y"].values
    effects = draws["beta_g"].sel(beta_g_level=data["g"].to_numpy(str)).values[:, 0].T
    eta = a + b * data["x"].values + data["z"].values / 9 + effects
    law = stats.logistic(eta, np.exp(-draws["nu"].values.T))
    lower, upper = np.maximum(y - 0.5, 0), np.where(y == 7, 10, y + 0.5)
    chance = law.cdf(special.logit(upper / 10)) - law.cdf(special.logit(lower / 10))
    np.testing.assert_allclose(np.exp(scores.idata.log_likelihood["y"].values).reshape(-1, 180), chance, 1e-6)
    loo = scores.loo(threshold=np.inf)
    light = loo.pareto_k.values < 0.3
    harmonic = -np.log((1 / chance).mean(axis=0))
    assert light.sum() > 90
    np.testing.assert_allclose(compat.pointwise_elpd(loo).values[light], harmonic[light], atol=0.02)


def test_predictive_draws_are_coarsened_as_the_data_were(scores):
    assert set(np.unique(scores.idata.prior_predictive["y"])) == set(range(8))
    drawn = scores.idata.posterior_predictive["y"].values
    assert set(np.unique(drawn)) == set(range(8))
    np.testing.assert_allclose((drawn == 7).mean(axis=(0, 1)), scores.distribution().sf(6.5), atol=0.03)


def test_it_can_be_saved(scores, tmp_path):
    assert_survives_saving(scores, tmp_path)
