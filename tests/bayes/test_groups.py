import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import bayes_pjsb as pj
from bayes_pjsb.bayes.tensor_ops import interpreted
from tests.samples import simulate

TRUTH = {
    "beta[Intercept]": -0.5,
    "beta[x]": 0.4,
    "nu[Intercept]": 1,
    "sd_beta_g[Intercept]": 0.6,
    "sd_beta_g[x]": 0.3,
    "corr_beta_g[Intercept, x]": 0.5,
    "sd_nu_g[Intercept]": 0.3,
}


def test_known_values_are_recovered(grouped_posterior):
    assert list(grouped_posterior.params.index) == list(TRUTH)
    assert ((grouped_posterior.params - pd.Series(TRUTH)) / grouped_posterior.bse).abs().max() < 3
    assert grouped_posterior.bse.max() < 0.25
    assert len(grouped_posterior.group_effects()) == 120


def test_a_known_group_gets_its_own_effect(grouped_posterior):
    draws = grouped_posterior.idata.posterior
    eta = (draws["beta"].values + draws["beta_g"].sel(beta_g_level="g7").values) @ [1, 2]
    found = grouped_posterior.predict({"x": [2], "g": ["g7"]}).iloc[0, 1:]
    np.testing.assert_allclose(found, np.quantile(special.expit(eta), [0.5, 0.025, 0.975]))


def test_a_new_group_has_the_spread_between_groups_and_a_repeatable_answer(grouped_posterior):
    new = pd.DataFrame({"x": [0, 2, 2], "g": ["other", "g7", "new"]})
    table = grouped_posterior.predict(new, effects="drawn")
    pd.testing.assert_frame_equal(grouped_posterior.predict(new.tail(1), effects="drawn"), table.tail(1))
    assert not grouped_posterior.predict(new, effects="drawn", random_seed=1).tail(1).equals(table.tail(1))
    a, b, _, sd_a, sd_b, corr, _ = grouped_posterior.draws.to_numpy().T
    law = stats.norm(a + 2 * b, np.sqrt(sd_a**2 + 4 * sd_b**2 + 4 * corr * sd_a * sd_b))
    levels = [law.cdf(special.logit(end)).mean() for end in table.iloc[2, 1:]]
    np.testing.assert_allclose(levels, [0.5, 0.025, 0.975], atol=0.02)


def test_there_is_no_joint_mode_and_no_curvature_for_a_row(grouped_posterior):
    with pytest.raises(pj.SpecError, match=r"Use fit\(\).*sample\(\)"):
        grouped_posterior.model.find_MAP()
    with pytest.warns(UserWarning, match="no curvature"):
        assert list(grouped_posterior.influence()) == ["pareto_k", "elpd_loo", "p_loo"]


def test_the_graph_and_the_predictions_share_one_likelihood_with_crossed_and_nested_groups():
    data = simulate().assign(h=np.arange(200) % 4, k=np.arange(200) // 20)
    model = pj.Model("y ~ x + (1 | g/h) + (0 + x | g) + (1 | k) | (1 | h)", data, family="rpgjsb2")
    graph = model.to_pymc()
    names = ["beta", "nu", "beta_g", "beta_g:h", "beta_g_2", "beta_k", "nu_h"]
    with interpreted():
        logp, beta, nu, g, gh, slope, k, h = pm.draw(
            [pm.logp(graph["y"], data["y"]), *(graph[n] for n in names)], random_seed=0
        )
    code = data["g"].map({"a": 0, "b": 1, "c": 2})
    eta = (
        beta[0]
        + (beta[1] + slope[code, 0]) * data["x"]
        + g[code, 0]
        + gh[4 * code + data["h"], 0]
        + k[data["k"], 0]
    )
    np.testing.assert_allclose(
        logp, pj.rpgjsb2(eta=eta, delta=np.exp(nu + h[data["h"], 0])).logpdf(data["y"])
    )


def test_correlations_have_the_lkj_prior_and_sds_take_the_users():
    priors = {"sd_beta_g": pj.Prior("Exponential", lam=[1, 2, 4])}
    graph = pj.Model("y ~ (1 + x + z | g)", simulate(), priors=priors).to_pymc()
    with interpreted():
        corr, sd = pm.draw([graph["corr_beta_g"], graph["sd_beta_g"]], 1500, random_seed=0)
    np.testing.assert_allclose(sd.mean(axis=0), [1, 0.5, 0.25], rtol=0.1)
    # Under LKJ(2) in three dimensions, each correlation is Beta(2.5, 2.5) on (-1, 1).
    assert min(stats.kstest((column + 1) / 2, "beta", (2.5, 2.5)).pvalue for column in corr.T) > 0.001
    with pytest.raises(pj.SpecError, match="positive values only"):
        pj.Model("y ~ (1 | g)", simulate(), priors={"sd_beta_g": pj.Prior("Normal")}).to_pymc()


def test_default_group_priors_ignore_a_covariates_units_and_origin():
    data = simulate()
    a, b = (
        pj.Model("y ~ x + (1 + x | g)", table).prior_quantiles(draws=20)
        for table in (data, data.assign(x=2000 + 50 * data["x"]))
    )
    np.testing.assert_allclose(a, b, rtol=1e-6)


@pytest.mark.slow
def test_school_districts():
    model = pj.Model(
        "math4 ~ lrexpp + lunch + year + (1 | distid)",
        pj.datasets.load_mathpnl(),
        bounds=(0, 100),
        boundary="inflate",
    )
    posterior = model.sample(random_seed=1, progressbar=False)
    assert posterior.converged
    assert posterior.conf_int().loc["sd_beta_distid[Intercept]", "lower"] > 0.2


def test_the_log_prior_leaves_out_the_latent_effects(grouped_posterior):
    log_prior = grouped_posterior.to_idata("log_prior").log_prior
    scales = {"scale_beta_g_0", "scale_beta_g_1", "scale_nu_g_0"}
    assert set(log_prior.data_vars) == {"beta", "nu", "partial_beta_g", *scales}
    sd = grouped_posterior.draws["sd_nu_g[Intercept]"]
    np.testing.assert_allclose(log_prior["scale_nu_g_0"].values.ravel(), stats.halfnorm.logpdf(sd, scale=0.5))


def test_weak_priors_show_no_conflict_with_the_data(grouped_posterior):
    psense_summary = pytest.importorskip("arviz_stats").psense_summary
    idata = grouped_posterior.to_idata(["log_prior", "log_likelihood"])
    table = psense_summary(idata, var_names=["beta", "sd_beta_g", "sd_nu_g"])
    assert table.loc[table.index.str.startswith("beta"), "prior"].max() < 0.05
    assert table["prior"].max() < 0.1
