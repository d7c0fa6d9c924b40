"""An answer is the same whatever else is asked with it, and whatever the seed."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_pjsb as pj
from tests.samples import grouped, simulate


@pytest.fixture(scope="module")
def crowded():
    """A quarter of level b is at the top, so its 0.75 quantiles lie at the edge of that mass."""
    data = simulate(1500)
    at_top = np.random.default_rng(1).uniform(size=1500) < np.where(data["g"] == "b", 0.25, 0.05)
    return pj.Model("y ~ x + g | 1 | g", data.assign(y=data["y"].mask(at_top, 1))).fit()


def test_a_level_of_q_does_not_move_another(crowded):
    data = crowded.model.data
    for ask in (
        lambda q: crowded.marginal_effects(q=q),
        lambda q: crowded.contrast(data.assign(g="b"), data.assign(g="a"), q=q, average=True),
    ):
        together = ask([0.5, 0.75])
        for q in (0.5, 0.75):
            pd.testing.assert_frame_equal(together[together["q"] == q], ask([q]))


def test_a_variable_or_a_setting_does_not_move_another(crowded):
    both = crowded.marginal_effects(q=0.75, variables="x", at={"g": ["a", "b"]})
    alone = crowded.marginal_effects(q=0.75, variables="x", at={"g": "a"})
    np.testing.assert_allclose(both.drop(columns="g")[:1], alone, rtol=1e-12)
    everything = crowded.marginal_effects(q=0.75)
    np.testing.assert_allclose(
        everything.loc[["x"]], crowded.marginal_effects(q=0.75, variables="x"), rtol=1e-12
    )


def test_a_row_in_a_new_group_does_not_move_one_in_a_known_group():
    fit = pj.Model("y ~ x + (1 | g)", grouped(15)).fit()
    together = fit.predict({"x": [0, 0], "g": [3, 99]}, effects="drawn")
    pd.testing.assert_frame_equal(together[:1], fit.predict({"x": [0], "g": [3]}))


def test_an_end_beside_a_mass_needs_no_seed_and_has_the_right_tail():
    data = simulate(300)
    at_zero = np.random.default_rng(1).uniform(size=300) < expit(data["x"] - 2)
    fit = pj.Model("y ~ x | 1 | x", data.assign(y=data["y"].mask(at_zero, 0))).fit()
    # The lower end is 0 exactly where the mass exceeds q with a probability of 2.5% or more.
    x = np.linspace(0, 0.8, 400)
    first, second = (fit.predict({"x": x}, q=0.25, random_seed=seed) for seed in (1, 2))
    pd.testing.assert_frame_equal(first, second)
    reach = fit.lincom([f"zero[Intercept] + {each:.9f} * zero[x]" for each in x])["upper"].to_numpy()
    assert (first["lower"] == 0).any() and (first["lower"] > 0).any()
    assert np.abs(expit(reach[(first["lower"] == 0).argmax()]) - 0.25) < 0.001
