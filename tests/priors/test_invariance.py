"""No variable's origin or unit changes a prediction."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logit

import bayes_pjsb as pj


def table(n=120):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "t": rng.uniform(-10, 10, n),
            "x": rng.normal(size=n),
            "size": rng.lognormal(0, 1.5, n),
            "b": rng.integers(2, size=n).astype(float),
            "f": rng.choice(["a", "b"], n),
            "g": np.arange(n) % 12,
            "w": rng.integers(1, 4, n),
        }
    )
    eta = 0.02 * data["t"] * np.where(data["f"] == "a", 1, -1) + rng.normal(0, 0.03, 12)[data["g"]]
    y = pj.rpgjsb2(eta=eta, delta=15).rvs(random_state=rng)
    return data.assign(y=y, capped=np.where(rng.uniform(size=n) < 0.2, 1, y))


DATA = table()
FORMULAS = [
    "y ~ t * f",
    "y ~ t * x",
    "y ~ t * b * x",
    "y ~ f / t",
    "y ~ 0 + f + f:t + x",
    "y ~ I(t**2) + t",
    "y ~ f * (t + np.square(t))",
    "y ~ t + x + I(t * x)",
    "y ~ poly(t, 2, raw=True)",
    "y ~ bs(t, df=4) * b",
    "y ~ x | t * f",
    "y ~ s(t, by=f)",
    "y ~ s(size) + t",
    "y ~ s(x) + s(x, by=t)",
    "y ~ t + (1 + t | g)",
    "capped ~ t * f + b",
    "capped ~ 1 | 1 | t * x",
]


@pytest.mark.parametrize("formula", FORMULAS)
@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(
    origins=st.lists(st.floats(-300, 300).filter(lambda v: abs(v) > 3), min_size=4, max_size=4),
    units=st.lists(st.sampled_from([1e-3, 7.0, 1e4]), min_size=4, max_size=4),
    weights=st.sampled_from([None, "w"]),
)
def test_a_map_prediction_is_the_same_for_any_origin_and_unit(formula, origins, units, weights):
    names = ["t", "x", "size", "b"]
    moved = DATA.assign(**{n: (DATA[n] + o) * u for n, o, u in zip(names, origins, units, strict=True)})
    model = pj.Model(formula, DATA, boundary="inflate", weights=weights)
    fits = [model.fit("map"), model.replace(data=moved).fit("map")]
    np.testing.assert_allclose(*(fit.predict_mean() for fit in fits), rtol=2e-5)
    np.testing.assert_allclose(*(fit.predict(q=0.3, level=None) for fit in fits), rtol=2e-5)


def test_a_sparse_design_is_centred_too():
    data = pd.concat([DATA] * 3, ignore_index=True).assign(h=lambda d: d.index % 40)
    model = pj.Model("y ~ t * C(h)", data)
    moved = model.replace(data=data.assign(t=data["t"] + 2010))
    np.testing.assert_allclose(model.fit("map").predict(), moved.fit("map").predict(), rtol=1e-5)


def test_the_priors_keep_an_interaction_with_the_calendar_year():
    data = DATA.assign(t=DATA["t"] + 2010)
    model = pj.Model("y ~ t * f", data)
    new = pd.DataFrame({"t": [2010, 2011] * 2, "f": list("aabb")})
    regressor = pj.RPGJSBRegressor(formula="t * f").fit(data[["t", "f"]], data["y"])
    results = model.fit("map"), model.find_MAP(), model.sample(1000, 500, 2, random_seed=0, progressbar=False)
    for predicted in (regressor.predict(new), *(each.predict(new)["estimate"] for each in results)):
        np.testing.assert_allclose(np.diff(logit(predicted))[::2], [0.02, -0.02], atol=0.005)
