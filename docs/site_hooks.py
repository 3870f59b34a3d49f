"""MkDocs hooks: lay the site out as the repository is, and give each public name a page.

With one layout, the same relative links work in the site and on a git host.
"""

import re
from pathlib import Path

from mkdocs.structure.files import File, Files

import cplm_py as cp

ROOT = Path(__file__).resolve().parents[1]
SOURCES = (
    "README.md",
    "CHANGELOG.md",
    "LICENSE",
    "data/README.md",
    "docs/*.md",
    "docs/*.png",
    "vignettes/*.md",
    "vignettes/*.py",
    "vignettes/figures/*.png",
)


def api_path(name):
    """Classes have a folder of their own, since some file systems take `GLM` for `glm`."""
    folder = "classes" if isinstance(getattr(cp, name), type) else "functions"
    return f"api/{folder}/{name}.md"


def api_page(name):
    """A fit's page also points to `Fit`, whose docstring alone describes the shared fields."""
    page = f"---\ntitle: {name}\n---\n\n::: cplm_py.{name}\n"
    if cp.Fit in getattr(getattr(cp, name), "__mro__", ())[1:]:
        page += "\nIt also has the attributes of every [`Fit`](Fit.md).\n"
    return page


def on_files(files, config):
    theme = [file for file in files if file.src_dir != config.docs_dir]
    pages = [
        File(str(path.relative_to(ROOT)), str(ROOT), config.site_dir, config.use_directory_urls)
        for pattern in SOURCES
        for path in sorted(ROOT.glob(pattern))
    ]
    api = [File.generated(config, api_path(name), content=api_page(name)) for name in cp.__all__]
    return Files([*theme, *pages, *api])


def on_page_markdown(markdown, page, **_):
    """Link each public name in the index to its page."""
    if page.file.src_uri != "docs/api.md":
        return markdown
    names = "|".join(cp.__all__)
    return re.sub(f"`({names})`", lambda name: f"[{name[0]}](../{api_path(name[1])})", markdown)
