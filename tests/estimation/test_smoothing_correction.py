import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, special, stats

import bayes_pjsb as pj

LINEAR = {"family": "rpgjsb2", "kernel": "normal"}


def wave(n, height):
    x = np.linspace(0, 1, n)
    noise = np.random.default_rng(0).normal(0, 0.5, n)
    return pd.DataFrame({"x": x, "y": special.expit(height * np.sin(6 * x) + noise)})


@pytest.mark.parametrize(
    ("n", "height", "edf", "edf2"),
    [(100, 0.2, 4.171, 4.661), (100, 0.3, 4.835, 5.444), (400, 0.12, 5.005, 5.640), (400, 1, 7.830, 7.999)],
)
def test_the_degrees_of_freedom_of_aic_are_close_to_those_of_mgcv(n, height, edf, edf2):
    """The values are 1 + the sums of edf and edf2 in mgcv 1.9.4's gam(qlogis(y) ~ s(x, bs="ps"), method="REML")."""
    model = pj.Model("y ~ s(x, k=10)", wave(n, height), **LINEAR)
    fit = model.fit()
    unadjusted = model.fit(small_sample=False)
    assert fit.aic == pytest.approx(-2 * fit.llf + 2 * edf2, abs=0.2)
    assert fit.bic == pytest.approx(-2 * fit.llf + np.log(n) * fit.edf)
    assert unadjusted.edf == pytest.approx(edf, abs=0.1)
    pd.testing.assert_frame_equal(
        fit.smooths.drop(columns="pvalue"), unadjusted.smooths.drop(columns="pvalue")
    )


def test_the_test_is_that_of_a_p_spline_whose_smoothness_is_uncertain():
    data = wave(400, 0.12)
    fit = pj.Model("y ~ s(x, k=10)", data, **LINEAR).fit()
    u = special.logit(data["y"].to_numpy())
    B = interpolate.BSpline.design_matrix(data["x"], (np.arange(14) - 3) / 7, 3).toarray()
    D = np.diff(np.eye(10), 2, axis=0)
    centred = B - B.mean(axis=0)

    def inverse(rho):
        return np.linalg.inv(B.T @ B + np.exp(rho) * D.T @ D)

    def curve(rho):
        return centred @ inverse(rho) @ B.T @ u

    grid = np.linspace(-5, 10, 1501)
    edfs = np.array([np.trace(inverse(rho) @ B.T @ B) - 1 for rho in grid])
    rho = grid[np.abs(edfs - fit.smooths["edf"].item()).argmin()]
    F = inverse(rho) @ B.T @ B
    df = 400 - np.trace(F)
    variance = np.sum((u - B @ inverse(rho) @ B.T @ u) ** 2) / df

    def kept_from_straight(rho):
        """The log marginal likelihood of ρ, with a prior that is the square root of the smooth's SD."""
        explained = u @ B @ inverse(rho) @ B.T @ u / variance
        return (explained + np.linalg.slogdet(inverse(rho))[1] + 8 * rho) / 2 - rho / 4

    looser = max(grid, key=kept_from_straight)
    covariance = variance * centred @ inverse(looser) @ centred.T
    # The two directions that have no penalty say nothing of ρ.
    information = (np.trace(F @ F) - 2) / 2
    J = (curve(rho + 1e-4) - curve(rho - 1e-4)) / 2e-4
    rank = int(np.ceil(np.trace(2 * F - F @ F) - 1))
    leading = np.linalg.eigh(covariance)[1][:, -rank:].T
    values = leading @ curve(looser)
    corrected = leading @ (covariance + np.outer(J, J) / information) @ leading.T
    statistic = values @ np.linalg.solve(corrected, values)
    ours = fit.wald_test_terms().iloc[1]
    assert ours["statistic"] == pytest.approx(statistic, rel=0.01)
    assert fit.smooths["pvalue"].item() == pytest.approx(stats.f.sf(statistic / rank, rank, df), rel=0.1)


def test_a_given_smoothness_costs_nothing():
    model = pj.Model("y ~ s(x, smoothness=5)", wave(100, 0.3), **LINEAR)
    assert model.fit().aic == model.fit(small_sample=False).aic


@pytest.mark.slow
def test_aic_seldom_prefers_a_needless_curve_and_a_straight_one_ties():
    rng = np.random.default_rng(0)
    gaps = []
    for _ in range(200):
        x = rng.uniform(size=50)
        data = pd.DataFrame({"x": x, "y": special.expit(rng.normal(x, 0.5))})
        smooth = pj.Model("y ~ s(x)", data, **LINEAR).fit()
        gaps.append(smooth.aic - pj.Model("y ~ x", data, **LINEAR).fit().aic)
        if smooth.smooths["edf"].item() < 1.002:
            assert abs(gaps[-1]) < 0.01
    # One needless parameter is preferred in 16% of samples.
    assert np.sum(np.array(gaps) < 0) <= stats.binom.ppf(0.99, 200, 0.16)


@pytest.mark.slow
def test_three_idle_smooths_in_fifty_rows_are_rejected_at_about_the_level():
    rng = np.random.default_rng(0)
    pvalues = []
    for _ in range(250):
        data = pd.DataFrame(rng.uniform(size=(50, 3)), columns=["a", "b", "c"])
        data["y"] = special.expit(rng.normal(0, 0.5, 50))
        pvalues.extend(pj.Model("y ~ s(a) + s(b) + s(c)", data, **LINEAR).fit().smooths["pvalue"])
    assert 0.03 < np.mean(np.array(pvalues) < 0.05) < 0.09


@pytest.mark.slow
def test_an_idle_smooth_between_clusters_is_rejected_at_about_the_level():
    rng = np.random.default_rng(0)
    pvalues = []
    for _ in range(150):
        g = np.arange(25).repeat(rng.integers(3, 25, 25))
        effect, idle = rng.normal(size=(2, 25))[:, g]
        data = pd.DataFrame({"y": special.expit(rng.normal(0.3 * effect, 0.5)), "idle": idle, "g": g})
        fit = pj.Model("y ~ s(idle)", data, **LINEAR).fit(cov="cluster", groups="g")
        pvalues.append(fit.smooths["pvalue"].item())
    assert np.sum(np.array(pvalues) < 0.05) <= stats.binom.ppf(0.99, 150, 0.09)


def test_on_few_rows_the_smoothness_is_that_of_reml():
    data = wave(25, 1)
    u = special.logit(data["y"].to_numpy())
    B = interpolate.BSpline.design_matrix(data["x"], (np.arange(14) - 3) / 7, 3).toarray()
    D = np.diff(np.eye(10), 2, axis=0)

    def restricted(rho):
        precision = B.T @ B + np.exp(rho) * D.T @ D
        left = u @ u - u @ B @ np.linalg.solve(precision, B.T @ u)
        return 8 * rho - np.linalg.slogdet(precision)[1] - 23 * np.log(left)

    rho = max(np.linspace(-5, 10, 3001), key=restricted)
    edf = np.trace(np.linalg.solve(B.T @ B + np.exp(rho) * D.T @ D, B.T @ B))
    fit = pj.Model("y ~ s(x, k=10)", data, **LINEAR).fit()
    assert 1 + fit.smooths["edf"].item() == pytest.approx(edf, abs=0.03)
