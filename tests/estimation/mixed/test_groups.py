"""Group effects by marginal likelihood."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.regression.mixed_linear_model import MixedLM
from statsmodels.tools.numdiff import approx_fprime

import bayes_pjsb as pj
from tests.samples import FAMILY_KERNELS, grouped, objective_at, scipy_logpdf

LINEAR = {"family": "rpgjsb2", "kernel": "normal"}


@pytest.fixture(scope="module")
def fit():
    return pj.Model("y ~ x + (1 | g)", grouped()).fit()


def test_reproduces_glmmtmb_and_integration_on_a_grid(shared_data, reference):
    peers = [peer for peer in reference("extended_fits") if "sd" in peer]
    assert len(peers) == 4
    for peer in peers:
        fit, k = (
            pj.Model(peer["formula"], shared_data / peer["data"], **peer["options"]).fit(),
            len(peer["params"]),
        )
        np.testing.assert_allclose((fit.params[:k] - peer["params"]) / fit.bse[:k], 0, atol=0.02)
        np.testing.assert_allclose(fit.bse[:k], peer["bse"], rtol=0.02)
        np.testing.assert_allclose(fit.params.filter(like="sd_"), peer["sd"], rtol=0.02)
        assert fit.llf == pytest.approx(peer["llf"], abs=0.02)


@pytest.mark.parametrize(("family", "kernel"), FAMILY_KERNELS)
def test_the_likelihood_of_pairs_is_the_integral_on_a_grid(family, kernel):
    data = grouped(150, 2, kernel=kernel)
    fit = pj.Model("y ~ x + (1 | g)", data, family=family, kernel=kernel).fit()
    v = np.linspace(-7, 7, 701)[:, None]

    def loglik(t):
        alpha = np.exp(t[3]) if family == "rpgjsb1" else 1.0
        cases = scipy_logpdf(
            data["y"].to_numpy(),
            t[0] + t[1] * data["x"].to_numpy() + t[-1] * v,
            t[2],
            alpha,
            0.5,
            kernel,
            "logit",
        )
        return special.logsumexp(
            cases.reshape(701, 150, 2).sum(axis=2) + stats.norm.logpdf(v), b=0.02, axis=0
        ).sum()

    # A Cauchy kernel gives a pair's effect two modes, which the nodes follow less well.
    assert fit.llf == pytest.approx(loglik(fit.theta), abs=0.2 if kernel == "cauchy" else 0.01)
    step = fit.cov_params() @ approx_fprime(fit.theta, loglik, centered=True)
    np.testing.assert_allclose(step / fit.bse, 0, atol=0.1 if kernel == "cauchy" else 0.02)
    assert "quadrature" in fit.summary().facts["Method"]


@pytest.mark.parametrize(
    ("formula", "nodes"),
    [
        ("y ~ x + (1 + x | g) | z + (1 | g) | 1", 9),
        ("y ~ x + (1 + x | g) | z + (1 | h) | (1 | h)", 1),
        ("y ~ x + (1 | h/g) | z | 1", 1),
    ],
)
def test_scores_and_information_are_derivatives_away_from_the_optimum(formula, nodes):
    data = grouped(20, 8).assign(w=lambda d: 1 + d.index % 2, y=lambda d: np.where(d.index % 9, d["y"], 1))
    model = pj.Model(formula, data, weights="w", boundary="inflate", q=0.4)
    theta = np.resize([0.3, 0.25, 0.4, -0.1, 0.2], model.spec.layout.size)
    _, score, information = objective_at(model, theta, nodes)
    np.testing.assert_allclose(
        score,
        approx_fprime(theta, lambda t: objective_at(model, t, nodes)[0], 1e-4, centered=True),
        rtol=1e-4,
        atol=1e-3,
    )
    direction = np.cos(np.arange(len(theta)))
    ahead, behind = (objective_at(model, theta + h * direction, nodes)[1] for h in (1e-4, -1e-4))
    np.testing.assert_allclose(
        information @ direction, (behind - ahead) / 2e-4, atol=1e-3 * np.abs(information).max()
    )


def test_the_normal_kernel_is_a_linear_mixed_model():
    data = grouped(slope_sd=0.3, kernel="normal")
    fit = pj.Model("y ~ x + (1 + x | g)", data, **LINEAR).fit()
    X = np.column_stack([np.ones(300), data["x"]])
    peer = MixedLM(special.logit(data["y"].to_numpy()), X, data["g"], X).fit(reml=False, gtol=1e-9)
    sd = np.sqrt(np.diag(peer.cov_re))
    assert list(fit.params.index[3:]) == ["sd_beta_g[Intercept]", "sd_beta_g[x]", "corr_beta_g[Intercept, x]"]
    np.testing.assert_allclose(
        fit.params, [*peer.fe_params, -np.log(peer.scale) / 2, *sd, peer.cov_re[0, 1] / sd.prod()], atol=1e-4
    )
    effects = fit.group_effects().loc["beta_g"].loc["7"]
    np.testing.assert_allclose(effects["estimate"], peer.random_effects[7], atol=1e-4)
    # Ours allow for the uncertainty of the parameters too, so they are a little wider.
    ratio = (effects["upper"] - effects["estimate"]) / 1.96 / np.sqrt(np.diag(peer.random_effects_cov[7]))
    assert ratio.between(1, 1.25).all()


@pytest.mark.parametrize("terms", [("g", "h"), ("a", "g"), ("a", "g", "h")])
def test_crossed_and_nested_groups_have_the_likelihood_and_variances_of_a_multivariate_normal(terms):
    data = grouped(24, 6, kernel="normal").assign(a=lambda d: d["g"] // 4)
    data["y"] = special.expit(special.logit(data["y"]) + np.cos(data["h"]) / 2 + np.sin(2 * data["a"]))
    fit = pj.Model("y ~ x + " + " + ".join(f"(1 | {term})" for term in terms), data, **LINEAR).fit()
    u, X = special.logit(data["y"].to_numpy()), np.column_stack([np.ones(144), data["x"]])
    Z = np.hstack(
        [pd.get_dummies(data[term]).to_numpy() * fit.params[f"sd_beta_{term}[Intercept]"] for term in terms]
    )
    noise = np.exp(-2 * fit.params["nu[Intercept]"])
    expected = stats.multivariate_normal(X @ fit.params[:2], Z @ Z.T + noise * np.eye(144)).logpdf(u)
    assert fit.llf == pytest.approx(expected - stats.logistic.logpdf(u).sum(), abs=1e-6)
    assert "Laplace" in fit.summary().facts["Method"] and "groups are small" in str(fit.summary())

    # Henderson's equations give the prediction and its variance when the SDs are known.
    both = np.hstack([X, Z])
    covariance = np.linalg.inv(both.T @ both / noise + np.diag(np.arange(both.shape[1]) >= 2))
    found = special.logit(fit.predict())
    np.testing.assert_allclose(found["estimate"], both @ covariance @ both.T @ u / noise, atol=1e-5)
    ratio = (found["upper"] - found["estimate"]) / 1.96 / np.sqrt(np.diag(both @ covariance @ both.T))
    assert ratio.between(0.999, 1.1).all()


def test_an_sd_at_zero_is_a_result_and_its_test_allows_for_the_edge(fit):
    data = grouped(sd=0).assign(g=np.arange(300) % 2)
    data["y"] = data["y"][::2].repeat(2).to_numpy()
    data["x"] = data["x"][::2].repeat(2).to_numpy()
    plain, mixed = (pj.Model(formula, data).fit() for formula in ("y ~ x", "y ~ x + (1 | g)"))
    assert (mixed.params.iloc[-1], mixed.conf_int().iloc[-1, 0], mixed.llf) == (
        0,
        0,
        pytest.approx(plain.llf),
    )
    assert 0 < mixed.conf_int().iloc[-1, 1] < 1 and "estimated at zero" in str(mixed.summary())
    assert pj.lr_test(plain, mixed).pvalue == pytest.approx(1)

    one = pj.lr_test(fit.model.replace(formula="y ~ x").fit(), fit)
    assert (one.df, one.pvalue) == (1, pytest.approx(stats.chi2.sf(one.statistic, 1) / 2))
    two = pj.lr_test(fit, fit.model.replace(formula="y ~ x + (1 + x | g)").fit())
    assert (two.df, two.pvalue) == (2, pytest.approx(stats.chi2.sf(two.statistic, [1, 2]).mean()))
    # h has no effect, so the two differ by no more than noise once both use Laplace's approximation.
    assert pj.lr_test(fit, fit.model.replace(formula="y ~ x + (1 | g) + (1 | h)").fit()).pvalue > 0.01
    with pytest.raises(pj.SpecError, match="lacks a group term"):
        pj.lr_test(fit, fit.model.replace(formula="y ~ x + z + (1 | h)").fit())


def test_effects_in_every_part_are_recovered_beside_a_smooth_and_a_rounded_response():
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(120), 25), rng.uniform(-2, 2, 3000)
    b = rng.normal(size=(3, 120))[:, g] * np.array([[0.4], [0.3], [0.8]])
    y = pj.rpgjsb2(eta=np.sin(2 * x) + b[0], delta=np.exp(1.2 + b[1])).rvs(random_state=rng)
    data = {
        "y": np.where(rng.uniform(size=3000) < special.expit(b[2] - 1), 1, y),
        "x": x,
        "g": g,
        "score": (20 * y).round(),
    }
    inflated = pj.Model("y ~ x + sin(2 * x) + (1 | g) | (1 | g) | (1 | g)", data, family="rpgjsb2").fit()
    np.testing.assert_allclose((inflated.params[-3:] - [0.4, 0.3, 0.8]) / inflated.bse[-3:], 0, atol=3)
    rounded = pj.Model(
        "score ~ s(x) + (1 | g) | (1 | g)", data, family="rpgjsb2", bounds=(0, 20), resolution=1
    ).fit("map")
    np.testing.assert_allclose((rounded.params[-2:] - [0.4, 0.3]) / rounded.bse[-2:], 0, atol=3)
    curve = rounded.predict({"x": x[:50]}, effects="zero")["estimate"]
    np.testing.assert_allclose(special.logit(curve / 20), np.sin(2 * x[:50]), atol=0.2)


def test_weights_are_copies_within_a_group_and_order_and_units_do_not_matter():
    data = grouped(slope_sd=0.3).assign(w=lambda d: d.index % 3)
    weighted = pj.Model("y ~ x + (1 + x | g)", data, weights="w").fit("map")
    other = (
        data.loc[data.index.repeat(data["w"])]
        .sample(frac=1, random_state=0)
        .assign(x=lambda d: 2010 + 50 * d["x"])
    )
    repeated = pj.Model("y ~ x + (1 + x | g)", other).fit("map")
    assert weighted.llf == pytest.approx(repeated.llf, abs=1e-4)
    assert weighted.params["sd_beta_g[x]"] == pytest.approx(50 * repeated.params["sd_beta_g[x]"], rel=1e-4)


@pytest.mark.parametrize("formula", ["y ~ x + (1 | g)", "y ~ x + (1 | g) + (1 | h)", "y ~ x"])
def test_a_groups_curvature_is_that_of_real_refits_without_it(formula):
    data = grouped(100, 4)
    data["y"] = special.expit(special.logit(data["y"]) + np.cos(data["h"]) / 3)
    fit = pj.Model(formula, data, family="rpgjsb2").fit()
    table, precision = fit.influence(by="g"), np.linalg.inv(fit.cov_params())
    assert table.index.tolist() == list(range(100))
    chosen = table["theta"].sort_values().index[[30, 60, 90, 99]]
    moves = [fit.model.replace(data=data[data["g"] != g]).fit().params - fit.params for g in chosen]
    np.testing.assert_allclose(
        table.loc[chosen, "theta"] / 2, [move @ precision @ move for move in moves], rtol=0.25
    )
    np.testing.assert_allclose(
        fit.drop_cases(data.index[data["g"] == chosen[-1]])["estimate"], fit.params + moves[-1], atol=1e-4
    )


def test_clusters_must_hold_whole_groups(fit):
    # Under a true model the sandwich tends to the inverse information.
    large = fit.model.replace(data=grouped(3000))
    np.testing.assert_allclose(large.fit(cov="cluster", groups="g").bse, large.fit().bse, rtol=0.08)
    for options in ({"cov": "robust"}, {"cov": "cluster", "groups": np.arange(300) % 20}):
        with pytest.raises(pj.SpecError, match="hold whole groups"):
            fit.model.fit(**options)


def test_studies_take_a_grouped_model(fit):
    boot = pj.bootstrap(fit.model.replace(family="rpgjsb2").fit(), 60, random_seed=0)
    np.testing.assert_allclose(boot.bse, boot.fit.bse, rtol=0.3)
    path = pj.quantile_path(fit.model, [0.25, 0.5])
    np.testing.assert_allclose(path.query("q == 0.5")["estimate"], fit.params, atol=1e-4)
    assert pj.select(fit.model, kernels="logistic", links="logit").set_index("family").loc[
        "rpgjsb1", "aic"
    ] == pytest.approx(fit.aic)
    ends = fit.conf_int(method="profile")
    np.testing.assert_allclose(ends.iloc[1], fit.conf_int().iloc[1], atol=0.1 * fit.bse.iloc[1])
    # The residuals rest on one draw of the effects, and so leave the band together or not at all.
    band = pd.concat([fit.residual_envelope(39, random_seed=seed) for seed in range(4)])
    assert band["residual"].between(band["lower"], band["upper"]).mean() > 0.8


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.influence(),
        lambda fit: fit.scores,
        lambda fit: fit.case_deletion(),
        lambda fit: pj.bootstrap(fit, 5, "cases"),
        lambda fit: pj.vuong_test(fit, fit),
        lambda fit: fit.model.replace(priors={"sd_beta_g": pj.Prior("Exponential", lam=1)}).fit("map"),
    ],
)
def test_what_a_grouped_fit_cannot_do_names_what_to_use(fit, call):
    with pytest.raises(pj.SpecError, match="Use "):
        call(fit)


def test_saving_and_pickling(fit, tmp_path):
    fit.save(tmp_path / "fit.pjsb")
    for copy in (pj.load(tmp_path / "fit.pjsb"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary())
        pd.testing.assert_frame_equal(copy.group_effects(), fit.group_effects())
        pd.testing.assert_frame_equal(copy.influence(by="g"), fit.influence(by="g"))


@pytest.mark.parametrize("terms", ["(1 | g)", "(1 | g) + (1 | h)"])
def test_tested_residuals_are_standard_normal_though_fitted_ones_are_too_small(terms):
    alpha = 0.2 if terms == "(1 | g)" else 1.0
    fit = pj.Model(f"y ~ x + {terms}", grouped(1500, 2, sd=1.0, alpha=alpha).query("y > 1e-6")).fit("map")
    tested = fit.residual_envelope(samples=0)["residual"]
    assert fit.residuals().std() < 0.9
    assert tested.std() == pytest.approx(1, abs=0.04)
    assert stats.kstest(tested, "norm").statistic < 0.03


def test_a_correlation_at_its_limit_has_no_standard_error():
    fit = pj.Model("y ~ x + (1 + x | g)", grouped(40, 6)).fit(small_sample=False)
    name = "corr_beta_g[Intercept, x]"
    assert abs(fit.params[name]) == pytest.approx(1)
    assert np.isnan(fit.bse[name]) and fit.bse.drop(name).notna().all()
    assert fit.conf_int().loc[name].tolist() == [-1, 1]


def test_a_shape_too_extreme_to_integrate_over_is_named():
    data = grouped(80, 3)
    # Exponential errors are the limit of α → 0.
    effects = np.random.default_rng(1).normal(size=80)[data["g"]]
    data["y"] = special.expit(effects - np.random.default_rng(2).exponential(size=240))
    with pytest.warns(pj.ConvergenceWarning, match="α"):
        assert not pj.Model("y ~ x + (1 | g)", data).fit("ml").converged
