"""A value that names a choice means the same in any letter case."""

from pathlib import Path

import pytest

import bayes_pjsb as pj

MODEL = ["d.csv", "--formula", "y ~ x"]


def assert_same_in_upper_case(run, command, choices):
    """Run with the choices as written, and with their values in capitals."""
    lower = [word for flag, value in choices.items() for word in (flag, *value.split())]
    upper = [word if word.startswith("--") else word.upper() for word in lower]
    expected = run(*command, *lower)
    assert expected[0] == 0, expected
    assert run(*command, *upper) == expected


@pytest.mark.parametrize(
    "choices",
    [
        {"--method": "ml", "--priors": "flat", "--cov": "robust", "--censor": "none 0.9"},
        {"--method": "map", "--family": "rpgjsb2", "--kernel": "normal", "--link": "probit"},
        {"--boundary": "squeeze", "--missing": "error"},
    ],
)
def test_fit(run, choices):
    assert_same_in_upper_case(run, ["fit", *MODEL], choices)


def test_choosing_a_model(run):
    choices = {"--family": "rpgjsb2", "--kernel": "normal", "--link": "logit"}
    assert_same_in_upper_case(run, ["select", *MODEL], choices | {"--criterion": "bic"})
    command = ["cross-validate", *MODEL, "--folds", "2", "--kernel", "normal", "--kernel", "logistic"]
    assert_same_in_upper_case(run, command, choices | {"--method": "ml", "--criterion": "crps"})


def test_questions_to_a_saved_result(run):
    pj.Model("y ~ x", pj.read_table("d.csv")).fit().save("fit.pjsb")
    assert_same_in_upper_case(run, ["effects", "fit.pjsb"], {"--of": "mean", "--effects": "zero"})
    assert_same_in_upper_case(run, ["predict", "fit.pjsb", "d.csv"], {"--effects": "marginal"})


def test_simulate(run):
    command = ["simulate", "--replicates", "2", "--n", "100", "--q", "0.5"]
    lower = run(*command, "--method", "ml", "--kernel", "normal", "--link", "logit", "--fit-link", "probit")
    upper = run(*command, "--method", "ML", "--kernel", "Normal", "--link", "LOGIT", "--fit-link", "Probit")
    assert upper[:2] == (0, lower[1])


@pytest.mark.parametrize("command", ["fit", "cross-validate"])
def test_a_method_in_capitals_still_refuses_what_it_would_ignore(run, command):
    status, _, errors = run(command, *MODEL, "--method", "ML", "--priors", '{nu = "flat"}')
    assert status == 2
    assert "has no effect with the method ml" in errors


def test_toml(run):
    text = 'dataset = "{}"\nformula = "share ~ income"\nmethod = "{}"\nlink = "{}"\ncensor = ["{}", 0.8]\n'
    text += 'priors = {{nu = "{}", beta_slopes = {{dist = "{}", sigma = 1}}}}'
    Path("plain.toml").write_text(text.format("engel", "map", "probit", "none", "flat", "Normal"))
    Path("other.toml").write_text(text.format("Engel", "MAP", "Probit", "NONE", "Flat", "normal"))
    expected = run("run", "plain.toml")
    assert expected[0] == 0
    assert run("run", "other.toml") == expected
