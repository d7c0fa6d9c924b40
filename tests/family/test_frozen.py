import numpy as np
import pytest
from scipy import integrate, stats

import bayes_pjsb as pj
from tests.samples import KERNEL_LINKS, SCIPY_LINKS, scipy_logpdf

every_law = pytest.mark.parametrize(("kernel", "link"), KERNEL_LINKS)
Y = np.array([0.01, 0.2, 0.5, 0.77, 0.99])


def test_matches_the_values_computed_with_400_digits(reference):
    rows = reference("distribution")
    assert len(rows) == 240
    for row in rows:
        given = {k: row[k] for k in ("psi", "delta", "alpha", "q", "kernel", "link") if row[k] is not None}
        law = getattr(pj, row["family"])(**given)
        assert law.logpdf(row["y"]) == pytest.approx(row["logpdf"], rel=1e-9, abs=1e-9)
        assert law.logcdf(row["y"]) == pytest.approx(row["logcdf"], rel=1e-9, abs=1e-9)


@every_law
def test_density_is_the_formula_built_from_scipy(kernel, link):
    expected = scipy_logpdf(Y, SCIPY_LINKS[link].ppf(0.3), np.log(0.7), 1.8, 0.2, kernel, link)
    np.testing.assert_allclose(pj.rpgjsb1(0.3, 0.7, 1.8, 0.2, kernel, link).logpdf(Y), expected, rtol=1e-9)


@every_law
def test_laws_of_a_distribution(kernel, link):
    law = pj.rpgjsb1(0.3, 2.0, 0.8, 0.7, kernel, link)
    assert law.cdf(0.3) == pytest.approx(0.7, rel=1e-12)
    assert integrate.quad(law.pdf, 0.1, 0.6)[0] == pytest.approx(law.cdf(0.6) - law.cdf(0.1), rel=1e-7)
    np.testing.assert_allclose(law.cdf(Y) + law.sf(Y), 1, rtol=1e-12)
    p = np.array([0.1, 0.5, 0.9])
    np.testing.assert_allclose(law.cdf(law.ppf(p)), p, rtol=1e-9)
    np.testing.assert_allclose(law.isf(p), law.ppf(1 - p), rtol=1e-9)
    assert law.mean() == pytest.approx(integrate.quad(law.sf, 0, 1, points=[0.3])[0], rel=1e-6)
    assert law.var() == pytest.approx(
        2 * integrate.quad(lambda y: y * law.sf(y), 0, 1)[0] - law.mean() ** 2, rel=1e-5
    )
    assert (law.pdf([-1, 0, 1, 2]) == 0).all()
    assert law.cdf([-1, 0, 1, 2]).tolist() == [0, 0, 1, 1]


@every_law
def test_draws_follow_the_law_and_stay_inside(kernel, link):
    law = pj.rpgjsb2(0.4, 3.0, 0.3, kernel, link)
    draws = law.rvs(20_000, random_state=0)
    assert ((draws > 0) & (draws < 1)).all()
    p = np.array([0.1, 0.3, 0.6, 0.9])
    np.testing.assert_allclose((draws[:, None] <= law.ppf(p)).mean(axis=0), p, atol=4 * 0.5 / np.sqrt(20_000))


@every_law
def test_rpgjsb2_is_rpgjsb1_with_alpha_fixed(kernel, link):
    np.testing.assert_allclose(
        pj.rpgjsb2(0.6, 1.5, 0.1, kernel, link).logpdf(Y),
        pj.rpgjsb1(0.6, 1.5, -np.log2(0.1), 0.1, kernel, link).logpdf(Y),
        rtol=1e-10,
    )


def test_johnson_sb_is_a_special_case_in_both_tails():
    y = np.array([1e-12, 0.3, 1 - 1e-9])
    ours, theirs = pj.rpgjsb2(eta=0.4, delta=1.5, kernel="normal"), stats.johnsonsb(-0.6, 1.5)
    t = 1.5 * (np.log(y) - np.log1p(-y)) - 0.6
    assert ours.logpdf(0.3) == pytest.approx(theirs.logpdf(0.3))
    np.testing.assert_allclose(ours.logcdf(y), stats.norm.logcdf(t), rtol=1e-10)
    np.testing.assert_allclose(ours.logsf(y), stats.norm.logsf(t), rtol=1e-10, atol=1e-300)


def test_eta_works_where_psi_rounds_to_one():
    expected = stats.logistic.logcdf(np.log(-np.log1p(-0.9)) - 5)
    assert pj.rpgjsb2(eta=5.0, delta=1.0, link="cloglog").logcdf(0.9) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"psi": 1.2}, "psi must be strictly between"),
        ({"delta": 0}, "delta must be positive"),
        ({"q": 50}, "q must be strictly between"),
        ({"eta": 0}, "exactly one of psi"),
        ({"kernel": "logit"}, "Unknown kernel 'logit'"),
        ({"kernel": "cauchy", "alpha": 1e-4}, "overflows"),
    ],
)
def test_bad_parameters_are_named(arguments, message):
    with pytest.raises(pj.SpecError, match=message):
        pj.rpgjsb1(**{"psi": 0.5, "delta": 1, "alpha": 1, **arguments})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": -1}, "size must be a whole number"),
        ({"size": 2.5}, "size must be a whole number"),
        ({"size": (3, "2")}, "size must be a whole number"),
        ({"size": 10**30}, "may be at most"),
        ({"size": (10**5, 10**5, 2)}, "may be at most"),
        ({"size": 3}, "does not fit"),
        ({"size": ()}, "does not fit"),
        ({"random_state": -1}, "random_state must be"),
        ({"random_state": "seed"}, "random_state must be"),
        ({"random_state": 0.5}, "random_state must be"),
    ],
)
def test_rvs_refuses_a_bad_size_or_seed(arguments, message):
    with pytest.raises(pj.SpecError, match=message):
        pj.rpgjsb2([0.2, 0.6], delta=2).rvs(**arguments)


@pytest.mark.parametrize("size", [None, 2, np.int64(2), (0, 2), [3, 2], np.array([3, 2])])
def test_rvs_takes_the_sizes_that_scipy_takes(size):
    assert pj.rpgjsb2([0.2, 0.6], delta=2).rvs(size, 1).shape == stats.norm([0, 1]).rvs(size, 1).shape
