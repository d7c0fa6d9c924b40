import tracemalloc

import numpy as np
import pytest
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import bayes_pjsb as pj
from tests.samples import FAMILY_KERNELS, scipy_cases, simulate, with_limits

SCHEMES = ["weights", "response", "predictor"]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_covid_matches_the_reference(covid_model, reference, scheme):
    table, expected = covid_model.fit().influence(scheme), reference("covid")["influence"][scheme]
    for name in ("theta", "beta", "nu"):
        np.testing.assert_allclose(table[name], expected[name], rtol=1e-4)
    np.testing.assert_allclose(table["d_max"], expected["d_max"], rtol=0, atol=1e-4)
    assert table["flagged"].equals(table["theta"] > 2 * table["theta"].mean())


def test_dropping_yemen_matches_the_reference(covid_model, reference):
    fit, expected = covid_model.fit(), reference("covid")["without_yemen"]
    table = fit.drop_cases(["Yemen"])
    np.testing.assert_allclose(table["estimate"], expected["params"], atol=1e-6)
    np.testing.assert_allclose(table["bse"], expected["bse"], rtol=1e-4)
    np.testing.assert_allclose(
        table["rc"], 100 * abs((fit.params - expected["params"]) / fit.params), rtol=1e-3
    )
    np.testing.assert_allclose(table["rcse"], 100 * abs(fit.bse - expected["bse"]) / fit.bse, atol=1e-3)
    with pytest.raises(pj.DataError, match="Did you mean 'Yemen'"):
        fit.drop_cases("Yemn")


def maximise(function, start):
    """Newton's method on finite differences, from close to the maximum."""
    hessian = approx_hess3(start, function, epsilon=1e-4)
    for _ in range(5):
        start = start - np.linalg.solve(hessian, approx_fprime(start, function, centered=True))
    return start


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("family", "kernel"), FAMILY_KERNELS)
def test_curvature_is_the_second_difference_of_the_displacement(family, kernel, scheme):
    model = pj.Model("y ~ x | z", simulate(150, kernel=kernel, q=0.4), q=0.4, family=family, kernel=kernel)
    fit = model.fit()
    theta, table = fit.params.to_numpy(), fit.influence(scheme)
    case, step = int((table["theta"] * (model.data["y"] < 0.9)).argmax()), 5e-4

    def perturbed(t, w):
        if scheme == "weights":
            return w @ scipy_cases(model, t)
        return scipy_cases(
            model, t, **({"y": model.data["y"].to_numpy() * w} if scheme == "response" else {"scale": w})
        ).sum()

    moved = [maximise(lambda t, h=h: perturbed(t, 1 + h * np.eye(150)[case]), theta) for h in (step, -step)]
    for name, held in {"theta": slice(None), "beta": slice(0, 2), "nu": slice(2, 4)}.items():
        free, displacement = np.delete(np.arange(len(theta)), held), 0
        for point in moved:

            def profile(rest, point=point, free=free):
                t = point.copy()
                t[free] = rest
                return scipy_cases(model, t).sum()

            rest = maximise(profile, point[free]) if free.size else []
            displacement += 2 * (scipy_cases(model, theta).sum() - profile(rest))
        assert table[name].iloc[case] == pytest.approx(displacement / step**2, rel=2e-3, abs=1e-4)


def test_d_max_is_the_leading_eigenvector_for_the_whole_mixture():
    fit = pj.Model("y ~ x | z | x", with_limits(), bounds=(0, 100)).fit()
    curvature = fit.scores @ fit.cov_params() @ fit.scores.T
    np.testing.assert_allclose(
        fit.influence()["d_max"], np.abs(np.linalg.eigh(curvature)[1][:, -1]), atol=1e-8
    )
    np.testing.assert_allclose(fit.influence()["theta"], 2 * np.diag(curvature))
    assert fit.influence("response")["theta"].isna().equals(fit.model.data["y"].isin([0, 100]))


def test_memory_is_linear_in_the_rows():
    fit = pj.Model("y ~ x | z", simulate(50_000)).fit()
    tracemalloc.start()
    fit.influence("predictor")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000 * 8 * 30


@pytest.mark.parametrize("weights", [None, 1 + np.arange(120) % 3])
def test_case_deletion_equals_refits(weights):
    model = pj.Model("y ~ x | z", simulate(120), weights=weights)
    fit = model.fit()
    exact, full = fit.case_deletion(), np.ones(120) if weights is None else weights
    for case in (0, 5, exact["cook"].argmax()):
        theta = model.replace(weights=full - np.eye(120)[case]).fit().params
        move = theta - fit.params
        assert exact["cook"][case] == pytest.approx(move @ np.linalg.inv(fit.cov_params()) @ move, rel=1e-5)
        assert exact["displacement"][case] == pytest.approx(
            2 * (fit.llf - full @ scipy_cases(model, theta.to_numpy())), rel=1e-5
        )
    error = (fit.case_deletion("one-step")["cook"] / exact["cook"] - 1).abs()
    assert error.median() < 0.03


def test_dropping_cases_keeps_the_kind_of_covariance():
    data = simulate().assign(cluster=np.arange(200) // 4)
    options = {"cov": "cluster", "groups": "cluster"}
    table = pj.Model("y ~ x", data).fit(**options).drop_cases(range(6))
    np.testing.assert_allclose(table["bse"], pj.Model("y ~ x", data[6:]).fit(**options).bse, rtol=1e-5)
    with pytest.raises(pj.DataError, match="leaves one cluster"):
        pj.Model("y ~ x", data).fit(**options).drop_cases(range(4, 200))


def test_a_case_without_which_there_is_no_fit_is_reported():
    data = simulate(100)
    data.loc[0, "g"] = "lone"
    fit = pj.Model("y ~ g", data, family="rpgjsb2").fit()
    with pytest.warns(pj.ConvergenceWarning, match="no estimate"):
        assert fit.case_deletion()["cook"].isna().tolist() == [True] + [False] * 99
    with pytest.warns(pj.ConvergenceWarning, match="singular"):
        assert fit.drop_cases(0).isna().all(axis=None)
