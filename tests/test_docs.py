import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import bayes_pjsb as pj
from bayes_pjsb.formula.transforms import LISTED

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


@pytest.mark.parametrize(
    "path",
    [pytest.param(path, id=path.name, marks=[pytest.mark.slow] * (path.stem == "bayes")) for path in CODE],
)
def test_the_code_of_a_page_does_what_the_page_says(path, tmp_path, monkeypatch, capsys):
    """It prints what a comment quotes after "# ...". A failed fit or a NaN is one that the page speaks of."""
    monkeypatch.chdir(tmp_path)
    scope = {}
    for block in CODE[path]:
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            exec(compile(block, str(path), "exec"), scope)
        plt.close("all")
        printed = capsys.readouterr().out
        assert bool(printed.strip()) >= ("print(" in block)
        assert [quote for quote in re.findall(r"# \.\.\. (.+)", block) if quote not in printed] == []
        if "NaN" not in path.read_text(encoding="utf-8"):
            assert not re.search(r"\bnan\b", printed, re.IGNORECASE), printed
        if ".failure" not in block:
            assert [str(w.message) for w in raised if w.category is pj.ConvergenceWarning] == []


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in pj.__all__ if not re.search(rf":: (bayes_pjsb\.)?{name}\b", page)] == []


def test_the_manual_lists_the_functions_that_a_file_may_call():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")))
    assert {name for name in LISTED if "." not in name and name.islower()} <= words
