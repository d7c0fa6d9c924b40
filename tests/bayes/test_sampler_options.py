import copy
from dataclasses import replace

import numpy as np
import nutpie
import pymc as pm
import pytest
from scipy.special import logsumexp

import bayes_pjsb as pj
from bayes_pjsb.bayes import compat, sampling
from bayes_pjsb.bayes.compiled import Density

SHORT = {"chains": 2, "random_seed": 1, "progressbar": False}


class Reached(Exception):
    """Stops a run once the sampler has its settings."""


@pytest.fixture(scope="module")
def model(engel):
    return pj.Model("share ~ log(income)", engel, family="rpgjsb2")


@pytest.mark.parametrize(
    "options",
    [
        {"target_accept": 0.7, "max_treedepth": 3},
        {"nuts": {"target_accept": 0.7, "max_treedepth": 3}},
        {"nuts_sampler_kwargs": {"target_accept": 0.7, "maxdepth": 3}},
        {"target_accept": 0.7, "nuts": {"max_treedepth": 3}},
        {"nuts": {"target_accept": 0.7}, "nuts_sampler_kwargs": {"max_treedepth": 3}},
    ],
)
def test_settings_reach_nutpie_wherever_they_are_written(model, monkeypatch, options):
    def sample(compiled, **settings):
        raise Reached(settings)

    monkeypatch.setattr(Density, "compiled", lambda *_, **__: None)
    monkeypatch.setattr(nutpie, "sample", sample)
    before = copy.deepcopy(options)
    with pytest.raises(Reached) as reached:
        model.sample(cores=1, **SHORT, **options)
    assert {"target_accept": 0.7, "maxdepth": 3, "cores": 1}.items() <= reached.value.args[0].items()
    assert options == before


@pytest.mark.parametrize("place", ["nuts", "nuts_sampler_kwargs"])
def test_settings_reach_pymcs_own_sampler(model, monkeypatch, place):
    def init_nuts(**settings):
        raise Reached(settings)

    monkeypatch.setattr(pm.sampling.mcmc, "init_nuts", init_nuts)
    settings = {"max_treedepth": 3}
    with pytest.raises(Reached) as reached:
        model.sample(nuts_sampler="pymc", step_scale=0.1, init="adapt_diag", **SHORT, **{place: settings})
    expected = {"target_accept": 0.9, "max_treedepth": 3, "step_scale": 0.1, "init": "adapt_diag"}
    assert expected.items() <= reached.value.args[0].items()
    assert settings == {"max_treedepth": 3}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_accept": 0.9, "nuts": {"target_accept": 0.8}}, "given twice"),
        ({"max_treedepth": 5, "nuts": {"maxdepth": 6}}, "given twice"),
        ({"max_tree_depth": 5}, "Did you mean 'max_treedepth'"),
        ({"init": "advi"}, "no effect on nutpie"),
        ({"callback": print}, "no effect on nutpie"),
        ({"discard_tuned_samples": False}, "sets discard_tuned_samples itself"),
        ({"nuts": 0.9}, "must be a dict"),
        ({"target_accept": 95}, "target_accept"),
        ({"cores": 0}, "cores"),
        ({"nuts_sampler": "stan"}, "Unknown nuts_sampler"),
    ],
)
def test_what_cannot_take_effect_is_refused(model, options, message):
    with pytest.raises(pj.SpecError, match=message):
        model.sample(**SHORT, **options)


@pytest.mark.parametrize("place", ["nuts", "nuts_sampler_kwargs"])
def test_a_saved_posterior_refits_with_its_settings(engel_posterior, monkeypatch, tmp_path, place):
    def sample(compiled, **settings):
        raise Reached(settings)

    options = {"tune": 77, place: {"target_accept": 0.7, "max_treedepth": 3}}
    replace(engel_posterior, _options=options).save(tmp_path / "posterior.pjsb")
    monkeypatch.setattr(nutpie, "sample", sample)
    with pytest.raises(Reached) as reached:
        pj.load(tmp_path / "posterior.pjsb").exact_elpd(0)
    assert {"tune": 77, "target_accept": 0.7, "maxdepth": 3}.items() <= reached.value.args[0].items()


@pytest.mark.parametrize(("options", "expected"), [({}, [0.9, 0.95]), ({"target_accept": 0.7}, [0.7])])
def test_a_run_that_diverges_is_repeated_with_shorter_steps(engel_posterior, monkeypatch, options, expected):
    real, targets = nutpie.sample, []

    def sample(compiled, **settings):
        targets.append(settings["target_accept"])
        return real(compiled, **settings | {"target_accept": 0.1})

    monkeypatch.setattr(nutpie, "sample", sample)
    with pytest.warns(pj.ConvergenceWarning) as caught:
        engel_posterior.model.sample(100, 100, **SHORT, **options)
    assert "divergence" in str(caught[0].message)
    assert targets == expected


def assert_unsmoothed(posterior):
    """With no tail to fit, LOO is plain importance sampling: the harmonic mean of the likelihood."""
    assert "Pareto k is above" in str(posterior.summary())
    values = posterior.to_idata("log_likelihood").log_likelihood["y"].values
    with pytest.warns(UserWarning, match="Pareto k"):
        loo = posterior.loo()
    rough = np.isinf(loo.pareto_k.values)
    expected = np.log(values[..., 0].size) - logsumexp(-values, axis=(0, 1))
    np.testing.assert_allclose(compat.pointwise_elpd(loo).values[rough], expected[rough])
    assert np.isfinite(compat.pointwise_elpd(loo).values).all()
    return rough


def test_a_very_short_run_obeys_its_tree_depth_and_has_a_summary(model):
    with pytest.warns(pj.ConvergenceWarning):
        posterior = model.sample(4, 20, max_treedepth=1, **SHORT)
    assert posterior.to_idata().sample_stats["depth"].max() == 1
    assert assert_unsmoothed(posterior).all()


@pytest.mark.parametrize("stuck", [1, 4])
def test_stuck_chains_have_a_summary(engel_posterior, stuck):
    draws = {name: values[:, :100].copy() for name, values in engel_posterior._chains.draws.items()}
    draws["beta"][0, 0, 0] += 0.3
    for values in draws.values():
        values[:stuck] = values[0, 0]
    chains = replace(engel_posterior._chains, draws=draws, mixing=sampling._mixing(draws))
    posterior = replace(engel_posterior, _chains=chains)
    assert not posterior.converged
    rough = assert_unsmoothed(posterior)
    assert rough.any() and rough.all() == (stuck == 4)
