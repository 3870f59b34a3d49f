import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from support import upstream

import cplm_py as cp

ROOT = Path(__file__).resolve().parents[1]
RENDERER = runpy.run_path(str(ROOT / "vignettes" / "render.py"))
MANUAL = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [*MANUAL, *sorted(ROOT.glob("vignettes/*.md"))]
#: Their examples need the reader's own files, data that are not shipped, or the package's insides.
NOT_RUN = {
    "architecture",
    "bayesian-models",
    "copula-regression",
    "extending",
    "large-data",
    "reading-data",
    "saved-models",
}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("script", RENDERER["scripts"](), ids=lambda path: path.stem)
def test_a_vignette_runs_and_its_page_is_current(script, tmp_path):
    for name in set(re.findall(r'load_data\("(\w+)"\)', script.read_text("utf-8"))):
        if not cp.list_data().shipped[name]:
            upstream(name)

    def without_output(page):
        return re.sub(r"```text\n.*?```\n\n", "", page.read_text("utf-8"), flags=re.DOTALL)

    page = RENDERER["render"](script, tmp_path)
    assert without_output(page) == without_output(script.with_suffix(".md"))


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_and_names_exist(page):
    text = page.read_text("utf-8")
    prose = re.sub(r"```.*?```|`[^`]*`", "", text, flags=re.DOTALL)
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", prose):
        assert (page.parent / target).exists(), target
    assert set(re.findall(r"\bcp\.(\w+)\(", text)) <= set(cp.__all__)


def test_every_public_name_is_in_the_index():
    index = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert set(cp.__all__) - set(re.findall(r"`(\w+)`", index)) == set()


@pytest.mark.parametrize(
    "page",
    [page for page in MANUAL if page.stem not in NOT_RUN and examples(page)],
    ids=lambda path: path.name,
)
def test_examples_run_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for code in examples(page):
        exec(compile(code, page.name, "exec"), scope)
        plt.close("all")
