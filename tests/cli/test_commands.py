"""The commands that print a table give the numbers of the library."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

import bayes_pjsb as pj
from tests.samples import grouped, simulate

INTERVAL = ["estimate", "lower", "upper"]


@pytest.fixture
def table(run):
    def printed(*args):
        status, out, err = run(*args)
        assert (status, err) == (0, "")
        return pd.read_csv(io.StringIO(out))

    return printed


@pytest.fixture
def fit(run):
    fit = pj.Model("y ~ x * g", simulate()).fit()
    fit.save("r.pjsb")
    return fit


@pytest.mark.parametrize("effects", ["marginal", "zero"])
def test_predictions_for_a_new_or_a_typical_group_need_no_label(table, effects):
    fit, new = pj.Model("y ~ x + (1 | g)", grouped(20)).fit(), pd.DataFrame({"x": [-1.0, 2.0]})
    fit.save("r.pjsb")
    new.to_csv("new.csv", index=False)
    found = table("predict", "r.pjsb", "new.csv", "--q", 0.9, "--effects", effects)
    np.testing.assert_allclose(found[INTERVAL], fit.predict(new, 0.9, effects=effects)[INTERVAL])


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--q 0.1 0.9 --level 0.8", {"q": [0.1, 0.9], "level": 0.8}),
        (
            "--of mean --variables x --by g --versus b",
            {"of": "mean", "variables": "x", "by": "g", "versus": "b"},
        ),
        (
            "--variables g --at x=-1 --at x=1 --versus 1",
            {"variables": "g", "at": {"x": [-1, 1]}, "versus": 1},
        ),
        ("--variables x --at g=c", {"variables": "x", "at": {"g": "c"}}),
    ],
)
def test_effects(table, fit, flags, options):
    found = table("effects", "r.pjsb", *flags.split())
    np.testing.assert_allclose(found[INTERVAL], fit.marginal_effects(**options)[INTERVAL], rtol=1e-6)


def test_effects_name_their_reference_and_take_subgroups_from_another_table(table, fit):
    data = simulate().assign(half=lambda frame: np.where(frame["z"] > 0, "upper", "lower"))
    data.to_csv("d.csv", index=False)
    found = table("effects", "r.pjsb", "--by", "half", "--new", "d.csv").set_index(["level", "half"])
    upper = data[data["z"] > 0]
    after, before = (fit.predict(upper.assign(g=level))["estimate"].mean() for level in "ba")
    assert found.loc[("b", "upper"), ["variable", "reference", "estimate"]].tolist() == [
        "g", "a", pytest.approx(after - before)
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--at x", "such as --at age=40"),
        ("--at x=1,2", "Repeat --at"),
        ("--at g=d", "Choose from"),
        ("--by z", "Pass the table as --new"),
        ("--versus a", "Pass --by"),
        ("--of mean --q 0.5", "--of quantile"),
    ],
)
def test_bad_questions_are_refused(run, fit, flags, message):
    status, out, err = run("effects", "r.pjsb", *flags.split())
    assert (status, out) == (2, "")
    assert message in err


def test_select(table):
    flags = "--q 0.25 0.75 --kernel logistic --link logit --link probit --criterion bic --resolution 0.01"
    simulate().round(2).to_csv("d.csv", index=False)
    found = table("select", "d.csv", "--formula", "y ~ x", *flags.split())
    assert found["rank"].tolist() == [1, 2, 3, 4] * 2
    assert found.groupby("q")["bic"].is_monotonic_increasing.all()
    last = found.iloc[-1]
    model = pj.Model("y ~ x", "d.csv", resolution=0.01, **last[["q", "family", "link"]])
    assert last["bic"] == pytest.approx(model.fit().bic)


@pytest.mark.filterwarnings("always")
def test_a_workers_advice_is_spelt_as_flags_and_a_terminal_gets_it_under_the_table(run, monkeypatch):
    pj.datasets.load_food().to_csv("d.csv", index=False)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    flags = "--family rpgjsb1 --kernel normal --link logit --method ml --workers 1"
    status, out, _ = run("select", "d.csv", "--formula", "share ~ income + persons | persons", *flags.split())
    cells, cause = out.split("\n\n")
    assert status == 3
    assert cells.splitlines()[1].split()[:5] == ["rpgjsb1", "normal", "logit", "0.5", "-"]
    assert "--method map" in cause


def test_cross_validation_ranks_each_combination_and_writes_every_rows_scores(table):
    grouped(20).to_csv("d.csv", index=False)
    formulas = ["--formula", "y ~ 1", "--formula", "y ~ x"]
    flags = "--link logit --link probit --folds 3 --groups g --seed 4 --pinball 0.2 --criterion pinball --out s.csv"
    found = table("cross-validate", "d.csv", *formulas, *flags.split()).set_index("model")
    expected = pj.cross_validate(pj.Model("y ~ x", "d.csv", link="probit"), 3, "g", q=0.2, random_seed=4)
    assert set(found.index[:2]) == {"y ~ x; logit", "y ~ x; probit"}
    assert found.loc["y ~ x; probit", "pinball"] == pytest.approx(expected["pinball"].mean())
    written = pd.read_csv("s.csv").set_index(["model", "row"])
    np.testing.assert_allclose(written.loc["y ~ x; probit", "log_score"], expected["log_score"])
