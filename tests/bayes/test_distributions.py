import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc import testing
from pymc.logprob.utils import ParameterValueError
from scipy import special

import bayes_pjsb as pj
from bayes_pjsb.bayes.tensor_ops import interpreted
from tests.samples import KERNEL_LINKS, SCIPY_KERNELS, SCIPY_LINKS, scipy_logpdf

every_law = pytest.mark.parametrize(("kernel", "link"), KERNEL_LINKS)


def check_reference(rows, kernel, link):
    for family in ("rpgjsb1", "rpgjsb2"):
        chosen = [
            row for row in rows if (row["family"], row["kernel"], row["link"]) == (family, kernel, link)
        ]
        names = [name for name in ("psi", "delta", "alpha", "q") if chosen[0][name] is not None]
        inputs = {name: pt.dvector(name) for name in names}
        law, y = getattr(pj, family.upper()).dist(**inputs, kernel=kernel, link=link), pt.dvector("y")
        values = [pm.logp(law, y), pm.logcdf(law, y)]
        slopes = [g for value in values for g in pytensor.grad(value.sum(), [*inputs.values(), y])]
        found = pytensor.function([*inputs.values(), y], values + slopes)(
            *([row[n] for row in chosen] for n in [*names, "y"])
        )
        for value, name in zip(found, ("logpdf", "logcdf"), strict=False):
            assert value == pytest.approx([row[name] for row in chosen], rel=1e-9, abs=1e-9)
        assert np.isfinite(found[2:]).all()


@every_law
def test_matches_the_values_computed_with_400_digits(reference, kernel, link):
    with interpreted(), np.errstate(all="ignore"):
        check_reference(reference("distribution"), kernel, link)


@pytest.mark.slow
@every_law
def test_still_matches_them_when_optimised_and_compiled(reference, kernel, link):
    check_reference(reference("distribution"), kernel, link)


@every_law
def test_agrees_with_the_frozen_distribution(kernel, link):
    parameters = {
        "eta": np.array([-0.4, 0.1, 0.8]),
        "delta": 3.1,
        "alpha": 0.7,
        "q": 0.3,
        "kernel": kernel,
        "link": link,
    }
    frozen, variable = pj.rpgjsb1(**parameters), pj.RPGJSB1.dist(**parameters)
    y = np.array([[0.0], [0.13], [0.71], [1.0]])
    with interpreted(), np.errstate(all="ignore"):
        for ours, theirs in [
            (pm.logp, frozen.logpdf),
            (pm.logcdf, frozen.logcdf),
            (pm.logccdf, frozen.logsf),
            (pm.icdf, frozen.ppf),
        ]:
            np.testing.assert_allclose(ours(variable, y).eval(), theirs(y), rtol=1e-10)
        np.testing.assert_allclose(
            pm.distributions.distribution.support_point(variable).eval(), frozen.median()
        )
        draws = pm.draw(pj.RPGJSB1.dist(**parameters, shape=(10_000, 3)), random_seed=0)
    assert ((draws > 0) & (draws < 1)).all()
    for p in (0.2, 0.5, 0.8):
        np.testing.assert_allclose((draws < frozen.ppf(p)).mean(axis=0), p, atol=0.02)


def test_parameters_out_of_range_have_zero_density_in_a_model_and_raise_outside_one():
    alpha = pt.dscalar("alpha")
    logp = pm.logp(pj.RPGJSB1.dist(psi=0.5, delta=1, alpha=alpha, kernel="cauchy"), 0.3)
    with interpreted(), np.errstate(all="ignore"):
        for value in (-1.0, 1e-4):
            assert pm.compile([alpha], logp)(value) == -np.inf
            with pytest.raises(ParameterValueError):
                logp.eval({alpha: value})
    with pytest.raises(pj.SpecError, match="delta must be positive"):
        pj.RPGJSB2.dist(psi=0.5, delta=-1)


def test_censored_and_truncated():
    frozen = pj.rpgjsb2(0.4, 2.0, q=0.7, kernel="normal")
    base = pj.RPGJSB2.dist(psi=0.4, delta=2.0, q=0.7, kernel="normal")
    censored, truncated = pm.Censored.dist(base, 0.2, 0.6), pm.Truncated.dist(base, 0.2, 0.6, shape=4000)
    expected = [frozen.logcdf(0.2), frozen.logpdf(0.3), frozen.logsf(0.6)]
    np.testing.assert_allclose(pm.logp(censored, np.array([0.2, 0.3, 0.6])).eval(), expected, rtol=1e-6)
    mass = frozen.cdf(0.6) - frozen.cdf(0.2)
    np.testing.assert_allclose(pm.logp(truncated, 0.3).eval(), frozen.logpdf(0.3) - np.log(mass), rtol=1e-6)
    draws = pm.draw(truncated, random_seed=0)
    assert 0.2 < draws.min() < draws.max() < 0.6
    assert (draws < 0.4).mean() == pytest.approx((0.7 - frozen.cdf(0.2)) / mass, abs=0.03)


def test_works_in_a_users_model_with_dims_and_predictive_sampling():
    y = pj.rpgjsb1(0.3, 2.0, 1.5, q=0.8).rvs(300, random_state=0)
    with pm.Model(coords={"case": range(300)}):
        psi = pj.RPGJSB2("psi", psi=0.5, delta=1.0)
        pj.RPGJSB1("y", psi=psi, delta=2.0, alpha=1.5, q=0.8, observed=y, dims="case")
        prior = pm.sample_prior_predictive(50, random_seed=0)
        idata = pm.sample(300, tune=300, chains=2, random_seed=0, progressbar=False, nuts_sampler="nutpie")
        predictive = pm.sample_posterior_predictive(idata, random_seed=0, progressbar=False)
    assert prior.prior_predictive["y"].dims == ("chain", "draw", "case")
    assert abs(idata.posterior["psi"].mean() - 0.3) < 4 * idata.posterior["psi"].std()
    assert float(predictive.posterior_predictive["y"].quantile(0.8)) == pytest.approx(
        float(idata.posterior["psi"].mean()), abs=0.005
    )


@pytest.mark.parametrize("size", [(), (1,), (2,), (3,), (4, 1), (4, 3), None])
@pytest.mark.parametrize("name", ["psi", "delta", "alpha", "q"])
def test_a_size_is_taken_or_refused_as_for_pymcs_beta(size, name):
    def outcome(build):
        try:
            with interpreted():
                draws = pm.draw(build(), random_seed=0)
        except ValueError:
            return "refused"
        return draws.shape, len(np.unique(draws))

    parameters = {"psi": 0.5, "delta": 1, "alpha": 1, name: np.full(3, 0.5)}
    expected = outcome(lambda: pm.Beta.dist(np.full(3, 0.5), 1, size=size))
    assert outcome(lambda: pj.RPGJSB1.dist(**parameters, size=size)) == expected


def test_missing_values_are_imputed_on_an_unbounded_scale():
    eta, y = np.array([-2.0, 0.0, 3.0, 1.0]), np.array([0.2, np.nan, np.nan, 0.6])
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        pj.RPGJSB2("y", eta=eta, delta=2.0, q=0.7, observed=y)
    frozen = pj.rpgjsb2(eta=eta, delta=2.0, q=0.7)
    filled = np.array([0.2, *special.expit([-1.0, 5.0]), 0.6])
    with interpreted():
        found = model.compile_logp()({"y_unobserved_logodds__": np.array([-1.0, 5.0])})
    assert found == pytest.approx(frozen.logpdf(filled).sum() + np.log(filled * (1 - filled))[1:3].sum())
    idata = pm.sample(
        1000, tune=500, chains=2, model=model, random_seed=0, progressbar=False, nuts_sampler="nutpie"
    )
    assert not idata.sample_stats["diverging"].any()
    below = idata.posterior["y_unobserved"].values < special.expit(eta[1:3])
    np.testing.assert_allclose(below.mean(axis=(0, 1)), 0.7, atol=0.06)


@every_law
@pytest.mark.parametrize("family", ["RPGJSB1", "RPGJSB2"])
def test_pymcs_own_checks(family, kernel, link):
    """They also try values outside (0, 1), and each parameter outside its range."""
    G, Q = SCIPY_KERNELS[kernel], SCIPY_LINKS[link]
    unit, positive = testing.Domain([0, 0.3, 0.7, 1]), testing.Domain([0, 0.6, 1.7, np.inf])
    # check_icdf has an input of its own named q.
    domains = {"psi": unit, "delta": positive, "level": unit} | (
        {"alpha": positive} if family == "RPGJSB1" else {}
    )

    class Renamed:
        @staticmethod
        def dist(level, **others):
            return getattr(pj, family).dist(q=level, kernel=kernel, link=link, **others)

    def power(level, alpha):
        return -np.log2(level) if alpha is None else alpha

    def logp(value, psi, delta, level, alpha=None):
        return scipy_logpdf(value, Q.ppf(psi), np.log(delta), power(level, alpha), level, kernel, link)

    def logcdf(value, psi, delta, level, alpha=None):
        alpha = power(level, alpha)
        return alpha * G.logcdf(delta * (Q.ppf(value) - Q.ppf(psi)) + G.ppf(level ** (1 / alpha)))

    def icdf(q, psi, delta, level, alpha=None):
        alpha = power(level, alpha)
        return Q.cdf(Q.ppf(psi) + (G.ppf(q ** (1 / alpha)) - G.ppf(level ** (1 / alpha))) / delta)

    values = testing.Domain([0, 0.1, 0.85, 1])
    # With every point taken, nothing is left to chance.
    with interpreted(), np.errstate(all="ignore"):
        testing.check_logp(Renamed, values, domains, logp, n_samples=-1)
        testing.check_logcdf(Renamed, values, domains, logcdf, n_samples=-1)
        testing.check_icdf(Renamed, domains, icdf, n_samples=-1)
