"""The released interfaces, which must keep working.

`released.json` holds what c549431 gave, and `released-5b96a28.json` the names and flags of that release. They are
records: never write them again from later code.
"""

import inspect
import json
import pkgutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_pjsb as pj
from bayes_pjsb.cli.analysis_file import read_settings
from bayes_pjsb.cli.main import cli
from bayes_pjsb.cli.settings import ANALYSIS

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text(encoding="utf-8"))
LATER = json.loads(Path(__file__).with_name("released-5b96a28.json").read_text(encoding="utf-8"))


# Defaults that gave misleading answers and are now None; docs/changelog.md has each one's upgrade step.
CORRECTED = {
    "method": ("Model.fit", "quantile_path"),
    "bootstrap": ("normality_tests",),
    "effects": ("calibration", "contrast", "marginal_effects"),
}


def each_release(section):
    """Run a test on each entry of this section of both records."""
    entries = [entry for record in (RELEASED, LATER) for entry in record[section].items()]
    return pytest.mark.parametrize(("name", "released"), entries, ids=[name for name, _ in entries])


def parameters(function):
    """Name, kind and default (None if it has none) of each parameter."""
    return [
        [name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for name, p in inspect.signature(function).parameters.items()
        if name not in ("self", "_design")
    ]


def options(command):
    """Each flag or argument, with its number of values and whether it is required and may be repeated."""
    return {flag: [p.nargs, p.required, p.multiple] for p in cli.commands[command].params for flag in p.opts}


def simulated():
    # The legacy generator, since NumPy promises never to change its stream.
    rng, n = np.random.RandomState(0), 120
    x, z, g = rng.normal(size=n), rng.uniform(-1, 1, n), rng.choice(list("abc"), n)
    y = expit(-0.3 + 0.4 * x + 0.2 * (g == "b") + np.exp(-1 - 0.3 * z) * rng.logistic(size=n))
    chance = rng.uniform(size=n)
    score = np.where(chance < 0.15, 0, np.where(chance > 0.8 - 0.1 * np.tanh(x), 100, 100 * y))
    return pd.DataFrame({"y": y, "score": score, "x": x, "z": z, "g": g, "w": rng.randint(1, 4, n)})


MODELS = {
    "engel": lambda: pj.Model("share ~ log(income)", pj.datasets.load_engel(), q=0.9),
    "simulated": lambda: pj.Model("y ~ x + g | z", simulated(), q=0.25, link="cloglog"),
    "rpgjsb2": lambda: pj.Model(
        "y ~ x | z", simulated(), q=0.75, family="rpgjsb2", kernel="normal", link="probit"
    ),
    "masses": lambda: pj.Model("score ~ x | z | x", simulated(), bounds=(0, 100), boundary="inflate"),
    "weights": lambda: pj.Model("y ~ x | z", simulated(), weights="w"),
    "both": lambda: pj.Model(
        "score ~ x | z | x", simulated(), bounds=(0, 100), boundary="inflate", weights="w"
    ),
}


def tables(name, method):
    fit = MODELS[name]().fit(method, small_sample=False)
    found = {
        "params": pd.DataFrame({"estimate": fit.params, "bse": fit.bse}),
        "fit": pd.DataFrame({"llf": [fit.llf], "aic": fit.aic, "bic": fit.bic, "nobs": fit.nobs}),
    }
    if name in ("engel", "simulated", "rpgjsb2"):
        found |= {
            "predict": fit.predict(q=[0.1, 0.9]).head(4),
            "residuals": fit.residuals().head(4).to_frame(),
            "marginal_effects": fit.marginal_effects(),
        }
        found |= {scheme: fit.influence(scheme).head(4) for scheme in ("weights", "response", "predictor")}
    return found


@each_release("names")
def test_names_remain(name, released):
    found = pkgutil.resolve_name(name)
    if dataclass_fields := getattr(found, "__dataclass_fields__", None):
        known = {*dir(found), *dataclass_fields}
    else:
        known = set(dir(found))
    assert set(released) <= known


@each_release("signatures")
def test_a_released_call_means_the_same(name, released):
    now = parameters(pkgutil.resolve_name(name))
    released = [
        [word, kind, "None" if name.endswith(CORRECTED.get(word, ())) else default]
        for word, kind, default in released
    ]
    known = [parameter[0] for parameter in released]
    assert [parameter for parameter in now if parameter[0] in known] == released
    for added, kind, default in now:
        assert added in known or kind == "VAR_KEYWORD" or (kind == "KEYWORD_ONLY" and default is not None)


@pytest.mark.parametrize("name", RELEASED["bases"])
def test_errors_and_warnings_are_caught_as_before(name):
    assert set(RELEASED["bases"][name]) <= {base.__name__ for base in getattr(pj, name).__mro__}


@each_release("commands")
def test_flags_remain(name, released):
    now = options(name)
    for flag, (values, required, repeated) in released.items():
        assert now[flag][0] == values and now[flag][1] <= required and now[flag][2] >= repeated, flag
    assert not [flag for flag, (_, required, _) in now.items() if required and flag not in released]


@pytest.mark.parametrize("key", RELEASED["toml"])
def test_toml_keys_remain(key, tmp_path):
    settings = {"formula": '"y ~ x"', key: RELEASED["toml"][key]}
    path = tmp_path / "analysis.toml"
    path.write_text("\n".join(f"{name} = {value}" for name, value in settings.items()))
    assert read_settings(path)[key] is not None


def test_later_toml_keys_remain():
    assert set(LATER["toml"]) <= set(ANALYSIS)


@pytest.mark.parametrize("method", ["ml", "map"])
@pytest.mark.parametrize("name", MODELS)
def test_numbers_remain(name, method):
    found = tables(name, method)
    for title, released in RELEASED["numbers"][f"{name} {method}"].items():
        table = found[title][released["columns"]]
        assert table.index.tolist() == released["index"], title
        np.testing.assert_allclose(
            table.to_numpy(float), released["data"], rtol=1e-5, atol=1e-8, err_msg=title
        )
