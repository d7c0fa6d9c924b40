import itertools
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayes_pjsb as pj
from tests.samples import KERNEL_LINKS, SCIPY_LINKS, simulate, with_limits


@pytest.fixture(scope="module")
def inflated():
    return pj.Model("y ~ x + offset(z / 9) | z | x", with_limits(), bounds=(0, 100), q=0.3).fit(
        small_sample=False
    )


def area(function, frozen, link, low=0.0, high=1.0):
    """SciPy's integral over (low, high), cut wherever either the distribution or the link moves."""
    levels = special.expit(np.arange(-30, 31, 3))
    cuts = np.unique(np.clip(np.r_[0, levels, frozen.ppf(levels), 1], low, high))
    return integrate.tanhsinh(function, cuts[:-1], cuts[1:], atol=1e-11).integral[np.diff(cuts) > 1e-14].sum()


@pytest.mark.parametrize(("kernel", "link"), KERNEL_LINKS)
def test_means_sds_and_crps_are_accurate_for_any_spread_and_shape(kernel, link):
    options = {"kernel": kernel, "link": link}
    model = pj.Model(
        "y ~ 1 + offset(a) | offset(b)",
        simulate().assign(a=0, b=0, c=0),
        alpha_formula="offset(c)",
        **options,
    )
    fit = model.fit("map", small_sample=False)
    wanted = np.array(
        list(itertools.product(SCIPY_LINKS[link].ppf([0.01, 0.7]), np.log([0.15, 2, 200]), np.log([0.2, 6])))
    )
    found = fit.distribution(pd.DataFrame(wanted - fit.theta, columns=list("abc")))
    means, sds, crps = found.mean(), found.std(), found.crps(0.4)
    for j, (eta, log_delta, log_alpha) in enumerate(wanted):
        frozen = pj.rpgjsb1(eta=eta, delta=np.exp(log_delta), alpha=np.exp(log_alpha), **options)
        mean = area(frozen.sf, frozen, link)
        assert means[j] == pytest.approx(mean, abs=1e-6)
        variance = 2 * area(lambda y, f=frozen: y * f.sf(y), frozen, link) - mean**2
        assert sds[j] ** 2 == pytest.approx(variance, abs=1e-6)
        below, above = (
            area(lambda y, f=frozen: f.cdf(y) ** 2, frozen, link, 0, 0.4),
            area(lambda y, f=frozen: f.sf(y) ** 2, frozen, link, 0.4),
        )
        assert crps[j] == pytest.approx(below + above, abs=1e-6)


def test_the_log_densities_of_its_own_rows_sum_to_llf(inflated):
    assert inflated.distribution().logpdf(inflated.model.data["y"]).sum() == pytest.approx(inflated.llf)


def test_it_is_the_mixture_that_its_parameters_state(inflated):
    new = pd.DataFrame({"x": [-1, np.nan, 2], "z": [0.5, 0, -1]}, index=list("abc"))
    found = inflated.distribution(new)
    p = found.parameters
    assert (list(p), list(p.index)) == (["psi", "delta", "alpha", "p_zero", "p_one"], list("abc"))
    assert p.loc["b"].isna().all() and np.isnan([found.mean()[1], found.cdf(3)[1], found.rvs()[1]]).all()
    p, known = p.dropna(), [0, 2]
    inner, share = (
        pj.rpgjsb1(p["psi"] / 100, p["delta"], p["alpha"], q=0.3),
        (1 - p["p_zero"] - p["p_one"]).to_numpy(),
    )
    y = np.array([[-1], [0], [40], [100], [101]])
    np.testing.assert_allclose(
        found.pdf(y)[:, known], [[0, 0], p["p_zero"], share * inner.pdf(0.4) / 100, p["p_one"], [0, 0]]
    )
    np.testing.assert_allclose(
        found.cdf(y)[:, known], [[0, 0], p["p_zero"], p["p_zero"] + share * inner.cdf(0.4), [1, 1], [1, 1]]
    )
    np.testing.assert_allclose(found.sf(y), 1 - found.cdf(y), atol=1e-14)
    np.testing.assert_allclose(found.ppf(0.4), inflated.predict(new, q=0.4)["estimate"])
    np.testing.assert_allclose(found.mean()[known], 100 * (share * inner.mean() + p["p_one"]))
    np.testing.assert_allclose(found.mean(), inflated.predict_mean(new)["estimate"])
    assert np.array(found.interval(0.99))[:, known].tolist() == [[0, 0], [100, 100]]

    draws = found.rvs(40_000, random_state=0)[:, known]
    np.testing.assert_allclose(
        [draws.mean(axis=0), draws.std(axis=0)], [found.mean()[known], found.std()[known]], atol=0.6
    )
    crps = np.abs(draws - 30).mean(axis=0) - np.abs(draws - draws[::-1]).mean(axis=0) / 2
    np.testing.assert_allclose(found.crps(30)[known], crps, atol=0.5)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(inflated)).distribution(new).cdf(40), found.cdf(40)
    )


def test_a_posterior_is_the_average_over_its_draws(engel_posterior):
    a, b, nu, log_alpha = engel_posterior.draws.to_numpy().T
    frozen = pj.rpgjsb1(eta=a + b * np.log(4000), delta=np.exp(nu), alpha=np.exp(log_alpha))
    new = {"income": [4000], "share": [0.6]}
    found = engel_posterior.distribution(new)
    assert found.pdf(0.6).item() == pytest.approx(frozen.pdf(0.6).mean())
    assert frozen.cdf(found.ppf([[0.001], [0.9]])).mean(axis=1) == pytest.approx([0.001, 0.9], rel=1e-9)
    assert found.mean().item() == pytest.approx(frozen.mean().mean())
    assert found.var().item() == pytest.approx(frozen.var().mean() + frozen.mean().var())
    assert engel_posterior.residuals(new=new).item() == pytest.approx(stats.norm.ppf(frozen.cdf(0.6).mean()))
    np.testing.assert_allclose(
        engel_posterior.predict_mean(new).iloc[0], np.quantile(frozen.mean(), [0.5, 0.025, 0.975])
    )
    assert stats.kstest(found.cdf(found.rvs(300, random_state=0)).ravel(), "uniform").pvalue > 0.01


def test_memory_does_not_grow_with_draws_times_rows(engel_posterior):
    tracemalloc.start()
    engel_posterior.distribution({"income": np.linspace(400, 4000, 5000)}).cdf(0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 5000 * 8 / 3


def test_z_scores_of_new_cases(inflated):
    new = pd.DataFrame({"x": [0, 1, np.nan, 1], "z": 0.0, "y": [30, np.nan, 50, 60]})
    expected = stats.norm.ppf(inflated.distribution(new).cdf(new["y"]))
    np.testing.assert_allclose(inflated.residuals(new=new), expected)
    with pytest.raises(pj.DataError, match="must lie between 0 and 100"):
        inflated.residuals(new=new.assign(y=120))
    with pytest.raises(pj.DataError, match="exactly 1"):
        pj.Model("y ~ x", simulate()).fit().residuals(new={"x": [0], "y": [1]})
    with pytest.raises(pj.SpecError, match="one for each of the 4 rows"):
        inflated.distribution(new).cdf([1, 2, 3])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": -1}, "size must be a whole number"),
        ({"size": 2.5}, "size must be a whole number"),
        ({"size": 10**7}, "random values may be at most"),
        ({"random_state": "seed"}, "random_state must be"),
    ],
)
def test_rvs_refuses_a_bad_size_or_seed(inflated, arguments, message):
    with pytest.raises(pj.SpecError, match=message):
        inflated.distribution().rvs(**arguments)
