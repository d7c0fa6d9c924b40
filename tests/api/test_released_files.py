"""Files that earlier releases saved. Never save them again: they stand for users' files.

The JSON beside each has what it gave under the release that wrote it.
"""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import bayes_pjsb as pj

SAVED = Path(__file__).parent / "saved"


def files_of(version):
    return pytest.mark.parametrize(
        "path", sorted(SAVED.glob(f"v{version}-*.pjsb")), ids=lambda path: path.stem
    )


@pytest.mark.filterwarnings("ignore:There is no curvature")
@files_of(1)
def test_format_1_gives_what_it_gave(path):
    result, expected = pj.load(path), json.loads(path.with_suffix(".json").read_text())
    found = {
        "summary": result.summary().to_frame(),
        "predict": result.predict(q=0.8),
        "residuals": result.residuals().to_frame(),
        "influence": result.influence(),
    }
    # The intervals of the cluster fit have been corrected since.
    columns = {"summary": 3, "predict": 2} if path.stem == "v1-fit" else {}
    for name, table in found.items():
        recorded = np.reshape(expected[name], table[:12].shape)
        kept = slice(columns.get(name))
        np.testing.assert_allclose(
            table[:12].to_numpy(float)[:, kept], recorded[:, kept], rtol=1e-6, atol=1e-12
        )


def test_a_cluster_fit_of_format_1_has_t_intervals():
    fit = pj.load(SAVED / "v1-fit.pjsb")
    clusters = int(re.search(r"in (\d+) groups", fit.summary().facts["Method"])[1])
    reach = stats.t(clusters - 1).ppf(0.975) * fit.bse
    np.testing.assert_allclose(fit.conf_int()["upper"], fit.params + reach)


@files_of(2)
@pytest.mark.parametrize("saved_again", [False, True])
def test_format_2_gives_what_it_gave(path, saved_again, tmp_path):
    result, expected = pj.load(path), json.loads(path.with_suffix(".json").read_text())
    if saved_again:
        result.save(tmp_path / "again.pjsb")
        result = pj.load(tmp_path / "again.pjsb")
    new = json.loads((SAVED / "v2-new-rows.json").read_text())
    assert list(result.params.index) == expected.pop("names")
    effects = {"|".join(key): value for key, value in result.group_effects()["estimate"].items()}
    assert effects == pytest.approx(expected.pop("group_effects"), rel=1e-6, abs=1e-9)
    found = {
        "params": result.params,
        "bse": result.bse,
        "llf": getattr(result, "llf", None),
        "predict": result.predict(new, q=[0.2, 0.8], level=None)["estimate"],
        "mean": result.predict_mean(new, level=None)["estimate"],
        "residuals": result.residuals()[:12],
        "edf": result.smooths["edf"],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-6, atol=1e-9, err_msg=name)
    assert result.summary().to_frame().index.equals(result.params.index)
