"""Results to draw, and ways to read a plot back."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayes_pjsb as pj


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def drawn():
    """The (x, y) points of each line of an Axes that has this gid."""
    return lambda ax, gid: [line.get_xydata() for line in ax.lines if line.get_gid() == gid]


@pytest.fixture(scope="session")
def said():
    """The texts of an Axes that have this gid, each on one line."""
    return lambda ax, gid: [" ".join(text.get_text().split()) for text in ax.texts if text.get_gid() == gid]


@pytest.fixture(scope="session")
def towns():
    rng = np.random.default_rng(3)
    size, age, kind = rng.lognormal(5, 1.5, 150), rng.uniform(20, 60, 150), rng.choice(list("abbc"), 150)
    rate = pj.rpgjsb2(eta=0.3 * np.log(size) - 0.03 * age + (kind == "c"), delta=3).rvs(random_state=rng)
    rate[7] = 0.001
    columns = {"rate": rate, "size": size, "age": age, "kind": kind, "copies": rng.integers(1, 4, 150)}
    return pd.DataFrame(columns, index=[f"town {i}" for i in range(150)])


@pytest.fixture(scope="session")
def towns_fit(towns):
    return pj.Model("rate ~ kind + log(size) + age", towns).fit()


@pytest.fixture(scope="session")
def percent_fit(towns):
    """On (0, 100), with a point mass at 100."""
    data = towns.assign(rate=np.where(np.arange(150) % 5 == 0, 100, 100 * towns["rate"]))
    return pj.Model("rate ~ age", data, bounds=(0, 100), boundary="inflate").fit()


@pytest.fixture(scope="session")
def failed_fit():
    with pytest.warns(pj.ConvergenceWarning):
        return pj.Model("share ~ income + persons | persons", pj.datasets.load_food(), kernel="normal").fit(
            "ml"
        )


@pytest.fixture(scope="session")
def large_fit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100_000)
    return pj.Model("y ~ x", {"y": pj.rpgjsb2(eta=x, delta=2).rvs(random_state=rng), "x": x}).fit()


@pytest.fixture(scope="session")
def visits():
    """Four scores in whole points for each of 50 subjects."""
    rng = np.random.default_rng(1)
    subject, month = np.repeat(np.arange(50), 4), np.tile([0, 1, 2, 3], 50)
    eta = rng.normal(0, 0.8, 50)[subject] - 0.2 * month * (subject % 2)
    score = 20 * pj.rpgjsb2(eta=eta, delta=3).rvs(random_state=rng)
    columns = {"score": score.round(), "month": month, "arm": np.where(subject % 2, "drug", "placebo")}
    return pd.DataFrame(columns | {"subject": [f"s{i}" for i in subject]})


@pytest.fixture(scope="session")
def visits_fit(visits):
    formula = "score ~ arm * month + (1 | subject)"
    return pj.Model(formula, visits, bounds=(0, 20), resolution=1, family="rpgjsb2").fit()
