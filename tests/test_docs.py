import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import bayes_pjsb as pj
from bayes_pjsb.data.transforms import LISTED

ROOT = Path(__file__).parents[1]
CODE = {
    path: blocks
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (
        blocks := re.findall(
            r"^```python\n(.*?)^```", path.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
        )
    )
}


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    "path",
    [pytest.param(path, id=path.name, marks=[pytest.mark.slow] * (path.stem == "bayes")) for path in CODE],
)
def test_the_code_of_a_page_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for block in CODE[path]:
        exec(compile(block, str(path), "exec"), scope)
    plt.close("all")
    assert scope["pj"] is pj


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in pj.__all__ if not re.search(rf":: (bayes_pjsb\.)?{name}\b", page)] == []


def test_the_manual_lists_the_functions_that_a_file_may_call():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")))
    assert {name for name in LISTED if "." not in name and name.islower()} <= words
