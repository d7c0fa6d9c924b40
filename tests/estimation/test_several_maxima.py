"""The same cases give the same maximum, a larger model fits no worse, and every search ends."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import bayes_pjsb as pj
from bayes_pjsb.estimation.mixed.laplace import Laplace
from bayes_pjsb.estimation.problem import Evaluation
from bayes_pjsb.estimation.search.newton import Rules, newton
from bayes_pjsb.estimation.search.optimum import ONLY
from bayes_pjsb.estimation.search.starts import starts
from tests.samples import scipy_logpdf, simulate


def fit_with_rivals(model, method="ml"):
    with pytest.warns(pj.ConvergenceWarning, match="starts disagree"):
        return model.fit(method)


def test_weights_and_repeated_rows_reach_the_same_of_two_maxima(shared_data):
    data = pd.read_csv(shared_data / "faults" / "two_maxima_weights.csv")
    formula = "interval(lo, hi) ~ x + f + b + s(z, by=x, k=5) + (1 | g)"
    options = {"link": "cloglog", "q": 0.25, "alpha_formula": "x"}
    weighted = fit_with_rivals(pj.Model(formula, data, weights="w", **options))
    repeated = fit_with_rivals(pj.Model(formula, data.loc[data.index.repeat(data["w"])], **options))
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-3)


@pytest.mark.slow
def test_the_unit_of_the_response_does_not_choose_the_maximum(shared_data):
    data = pd.read_csv(shared_data / "faults" / "two_maxima_bounds.csv")
    formula = "y ~ x + f + b + s(z) + (1 | h/f) | x"
    options = {"family": "rpgjsb2", "kernel": "cauchy", "link": "probit", "q": 0.8}
    percent = fit_with_rivals(pj.Model(formula, data, bounds=(0, 100), **options), "map")
    unit = fit_with_rivals(pj.Model(formula, data.assign(y=data["y"] / 100), **options), "map")
    np.testing.assert_allclose(percent.params, unit.params, atol=1e-3)


def test_a_cauchy_fit_with_groups_is_not_below_the_one_without(shared_data):
    plain = pj.Model("y ~ x + z + f", shared_data / "faults" / "lower_maximum.csv", kernel="cauchy")
    larger = fit_with_rivals(plain.replace(formula="y ~ x + z + f + (1 | g)"))
    assert larger.llf > plain.fit().llf - 1e-6


@pytest.mark.slow
def test_a_search_up_a_spike_of_laplaces_approximation_ends(shared_data, monkeypatch):
    evaluate = Laplace.__call__
    points = []

    def counted(self, theta, replicates):
        points.append(theta)
        assert len(points) < 400
        return evaluate(self, theta, replicates)

    monkeypatch.setattr(Laplace, "__call__", counted)
    path = shared_data / "faults" / "endless_search.csv"
    model = pj.Model("y ~ x + z + (1 | g) + (1 | h)", path, family="rpgjsb2", kernel="cauchy", q=0.8)
    with pytest.warns(pj.ConvergenceWarning, match="several modes.* another kernel"):
        assert not model.fit("map").converged
    points.clear()
    assert model.replace(kernel="logistic").fit("map").converged


@pytest.mark.parametrize("rises_within", [0.0, 1e-6])
def test_a_search_that_only_creeps_keeps_to_its_evaluations(rises_within):
    points = [0.0]
    reached = [0.0]

    def objective(theta, _):
        points.append(theta.item())
        rose = theta.item() - reached[-1] <= rises_within
        if rose:
            reached.append(theta.item())
        return Evaluation(
            np.where(rose, 1e200 * theta[0], np.nan), np.full((1, 1), 1e200), np.ones((1, 1, 1))
        )

    found = newton(objective, np.zeros((1, 1)), ONLY, Rules(1.0, np.ones(1), evaluations=50))
    assert not found.converged[0]
    assert len(points) < 310


def test_weights_and_repeated_rows_have_the_same_starts():
    data = simulate(900).assign(w=1 + np.arange(900) % 4)
    weighted = pj.Model("y ~ s(x, k=6) | z", data, weights="w").spec.problem
    repeated = pj.Model("y ~ s(x, k=6) | z", data.loc[data.index.repeat(data["w"])]).spec.problem
    np.testing.assert_allclose(
        starts(weighted) @ weighted.basis.T, starts(repeated) @ repeated.basis.T, atol=1e-6
    )


def test_groups_do_not_lower_a_normal_likelihood_that_has_two_maxima():
    # Lone cases ask for a large SD, and large groups with equal means for none.
    rng = np.random.default_rng(0)
    within = rng.normal(size=(10, 200))
    u = np.r_[(within - within.mean(axis=1, keepdims=True)).ravel(), np.resize([-2.0, 2.0], 20)]
    data = {"y": special.expit(u), "g": np.r_[np.repeat(np.arange(10), 200), np.arange(10, 30)]}
    plain = pj.Model("y ~ 1", data, family="rpgjsb2", kernel="normal")
    larger = fit_with_rivals(plain.replace(formula="y ~ 1 + (1 | g)"))
    assert larger.llf == pytest.approx(plain.fit().llf, abs=1e-6)


def test_a_slope_of_the_shape_gets_the_higher_of_its_maxima():
    # About one such sample in 80 has two.
    data = simulate(40, 75)
    fit = fit_with_rivals(pj.Model("y ~ x", data, alpha_formula="x"))
    x, y = data[["x", "y"]].to_numpy().T

    def loss(t):
        alpha = np.exp(t[3] + t[4] * x)
        return -scipy_logpdf(y, t[0] + t[1] * x, t[2], alpha, 0.5, "logistic", "logit").sum()

    origins = [[-0.3, 0.4, 2, 2 * abs(slope), slope] for slope in (-2, 0, 2)]
    ends = [
        -optimize.minimize(loss, start, method="Nelder-Mead", options={"maxfev": 4000}).fun
        for start in origins
    ]
    assert np.ptp(ends) > 0.01
    assert fit.llf == pytest.approx(max(ends), abs=1e-4)
