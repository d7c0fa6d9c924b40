import copy
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import arviz_stats
import numpy as np
import nutpie
import pymc as pm
import pytest
from scipy.special import logsumexp

import bayes_pjsb as pj
from bayes_pjsb.bayes import compat
from bayes_pjsb.bayes.sampler import sampling
from bayes_pjsb.bayes.sampler.compiled import Density
from tests.samples import with_state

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
        ({"nuts": {"init_mean": np.ones(3)}}, "nutpie ignores it"),
        ({"nuts": {"num_draws": 10**9}}, "overrule draws"),
        ({"nuts": {"seed": 2}}, "overrule random_seed"),
        ({"nuts": {"blocking": False}}, "finished draws"),
        ({"nuts": {"store_gradient": True}}, "one number for each draw"),
        ({"nuts": {"step_size_adam_learning_rate": 0.1}}, "no effect without"),
        ({"nuts": {"mass_matrix_gamma": 0.1}}, "nutpie failed with the settings"),
        ({"nuts": {"max_energy": 10}}, "nutpie failed with the settings {'max_energy': 10}"),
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
    with_state(engel_posterior, options=options).save(tmp_path / "posterior.pjsb")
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
    assert posterior.to_idata().sample_stats["tree_depth"].max() == 1
    assert assert_unsmoothed(posterior).all()


@pytest.mark.parametrize("stuck", [1, 4])
def test_stuck_chains_have_a_summary(engel_posterior, stuck):
    draws = {name: values[:, :100].copy() for name, values in engel_posterior.state.chains.draws.items()}
    draws["beta"][0, 0, 0] += 0.3
    for values in draws.values():
        values[:stuck] = values[0, 0]
    chains = replace(engel_posterior.state.chains, draws=draws, mixing=sampling._mixing(draws))
    posterior = with_state(engel_posterior, chains=chains)
    assert not posterior.converged
    rough = assert_unsmoothed(posterior)
    assert rough.any() and rough.all() == (stuck == 4)


@pytest.mark.parametrize(
    "size", [{"draws": 10**9}, {"tune": 10**30}, {"chains": 10**4}, {"draws": 2 * 10**6}]
)
def test_a_run_too_long_for_memory_is_refused(model, size):
    with pytest.raises(pj.SpecError, match="may be at most"):
        model.sample(**size)


def test_group_effects_count_towards_the_limit_of_a_run():
    rng = np.random.default_rng(0)
    model = pj.Model("y ~ (1 | g)", {"y": rng.uniform(0.2, 0.8, 3000), "g": np.arange(3000) % 1000})
    with pytest.raises(pj.SpecError, match="parameters and group effects may be at most"):
        model.sample(10**6)


@pytest.mark.parametrize(("rows", "draws"), [(1, 10**9), (2000, 10**5)])
def test_too_many_prior_quantiles_are_refused(model, rows, draws):
    with pytest.raises(pj.SpecError, match="may be at most"):
        model.prior_quantiles({"income": np.full(rows, 500)}, draws=draws)


def test_arviz_sees_draws_that_reached_the_tree_depth(model):
    with pytest.warns(pj.ConvergenceWarning):
        posterior = model.sample(100, 100, max_treedepth=1, **SHORT)
    idata = posterior.to_idata([])
    saturated = posterior.state.chains.stats["maxdepth_reached"].sum()
    assert idata.sample_stats["reached_max_treedepth"].sum() == saturated > 0
    if compat.ARVIZ_1:
        _, found = arviz_stats.diagnose(idata, show_diagnostics=False, return_diagnostics=True)
        assert found["treedepth"]["n_max"] == saturated


@pytest.mark.parametrize("stops_by", ["signal", "exception"])
def test_ctrl_c_raises_though_nutpie_pads_the_unfinished_chains(model, monkeypatch, stops_by):
    real = nutpie.sample

    def sample(compiled, **settings):
        """As nutpie answers an interrupt that comes after the first chain."""
        trace = real(compiled, **settings)
        try:
            if stops_by == "signal":
                signal.raise_signal(signal.SIGINT)
            raise KeyboardInterrupt
        except KeyboardInterrupt:
            trace.posterior["point"].values[1, 50:] = np.nan
        return trace

    monkeypatch.setattr(nutpie, "sample", sample)
    before = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        model.sample(100, 100, **SHORT)
    assert signal.getsignal(signal.SIGINT) is before


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("after", [5, 150])
def test_ctrl_c_stops_all_chains_of_pymcs_own_sampler(model, cores, after):
    draws = []

    def callback(trace, draw):
        draws.append(draw)
        if len(draws) == after:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        model.sample(100, 20, nuts_sampler="pymc", cores=cores, callback=callback, **SHORT)
    assert len(draws) == after


@pytest.mark.parametrize("options", [{}, {"nuts_sampler": "pymc"}])
def test_sampling_in_a_thread_leaves_standard_output_to_the_others(model, monkeypatch, capsys, options):
    started = threading.Event()
    printed = threading.Event()

    def sample(*_, **settings):
        started.set()
        printed.wait(60)
        raise Reached(settings)

    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(nutpie, "sample", sample)
    monkeypatch.setattr(pm, "sample", sample)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(model.sample, **options)
        assert started.wait(300)
        print("a result")
        printed.set()
    assert isinstance(running.exception(), Reached)
    assert capsys.readouterr().out == "a result\n"


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"progressbar": "split"}, {"nuts_sampler": "pymc"}])
def test_progress_stays_out_of_a_scripts_output(options):
    script = f"""
import bayes_pjsb as pj
model = pj.Model("share ~ log(income)", pj.datasets.load_engel(), family="rpgjsb2")
model.sample(50, 50, 1, random_seed=1, **{options})
print("a result")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout == "a result\n"
