import ast
import re
import runpy
from pathlib import Path

import pytest
from support import upstream

import cplm_py as cp

ROOT = Path(__file__).resolve().parents[1]
RENDERER = runpy.run_path(str(ROOT / "vignettes" / "render.py"))
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("vignettes/*.md"))]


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


def test_the_api_reference_is_current():
    assert runpy.run_path(str(ROOT / "docs" / "make_api.py"))["reference"]() == (
        ROOT / "docs" / "api.md"
    ).read_text("utf-8")


@pytest.mark.parametrize(
    ("folder", "barred"),
    [
        ("distributions", "pandas formula families engines models inference report io"),
        ("families", "pandas formula engines models inference report io"),
        ("engines", "pandas formula models inference report io"),
        ("formula", "families engines models inference report"),
    ],
)
def test_imports_follow_the_flow_of_data(folder, barred):
    for path in (ROOT / "cplm_py" / folder).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for module in [getattr(node, "module", None) or alias.name for alias in node.names]:
                    assert module.removeprefix("cplm_py.").split(".")[0] not in barred.split(), (
                        path.name
                    )
