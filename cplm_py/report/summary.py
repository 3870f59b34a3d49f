"""A model's summary, which prints as R's does and converts to HTML, Markdown and LaTeX."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cplm_py._arguments import choice
from cplm_py.report.tables import LEGEND, has_stars, plain_text

_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\textquotedbl{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}


def _latex(text: str) -> str:
    return text.translate(str.maketrans(_LATEX))


def _markdown(text: str) -> str:
    inline = re.sub(r"([\\`*_\[\]|~$#])", r"\\\1", html.escape(" ".join(text.split()), quote=False))
    return re.sub(r"^([-+=])(?![\d.])", r"\\\1", inline)


@dataclass(frozen=True, eq=False)
class Section:
    """A paragraph of a summary: some text, then perhaps a table whose cells are already text."""

    text: str = ""
    table: pd.DataFrame | None = None
    index: bool = True  # show the table's row names

    def rows(self) -> list[list[str]]:
        """The table's header, then its rows."""
        assert self.table is not None
        body = [
            [str(name), *map(str, row)]
            for name, row in zip(self.table.index, self.table.to_numpy(), strict=True)
        ]
        return [
            row if self.index else row[1:] for row in [["", *map(str, self.table.columns)], *body]
        ]


def notes_section(notes: Iterable[str]) -> Section:
    """Conventions and warnings, each wrapped to the width of a terminal."""
    wrapped = (
        textwrap.fill(note, 88, break_long_words=False, break_on_hyphens=False) for note in notes
    )
    return Section("\n".join(wrapped))


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What ``summary()`` returns.

    Attributes
    ----------
    coefficients : DataFrame
        A row for each element of ``coef()``: the estimate, its standard error and its test. In a
        model of several parts, ``coefficients["zero"]`` is one part's table.
    """

    coefficients: pd.DataFrame
    _sections: tuple[Section, ...]

    @property
    def coefs(self) -> pd.DataFrame:
        """`coefficients`, under the name that R's summary of `cpglmm` gives them."""
        return self.coefficients

    def __getitem__(self, name: str) -> Any:
        slots = [x for x in dir(self) if not x.startswith(("_", "to_"))]
        return getattr(self, choice("A summary's slot", name, slots))

    __iter__ = None  # indexing by name does not make it a sequence

    def __repr__(self) -> str:
        starred = [s for s in self._sections if s.table is not None and has_stars(s.table)]
        paragraphs = []
        for section in self._sections:
            table = "" if section.table is None else plain_text(section.table, section.index)
            legend = f"---\n{LEGEND}" if starred and section is starred[-1] else ""
            paragraphs.append("\n".join(filter(None, (section.text, table, legend))))
        return "\n\n".join(paragraphs)

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        """The summary as an HTML fragment."""
        pieces = []
        for section in self._sections:
            if section.text:
                pieces.append(f"<pre>{html.escape(section.text)}</pre>")
            if section.table is not None:
                with pd.option_context("display.max_colwidth", None):
                    pieces.append(section.table.to_html(border=0, index=section.index))
        return "<div>\n" + "\n".join(pieces) + "\n</div>"

    def to_markdown(self) -> str:
        """The summary as Markdown."""
        return self._converted("pipe", "  \n")

    def to_latex(self) -> str:
        """The summary as LaTeX, which needs no package."""
        return self._converted("latex_raw", " \\\\\n")

    def _converted(self, layout: str, line_break: str) -> str:
        from tabulate import tabulate

        escape = _markdown if layout == "pipe" else _latex
        pieces = []
        for section in self._sections:
            if section.text:
                pieces.append(
                    line_break.join(
                        escape(line) for line in section.text.splitlines() if line.strip()
                    )
                )
            if section.table is not None:
                header, *body = ([escape(cell) for cell in row] for row in section.rows())
                align = ["left"] if section.index else []
                align += ["right"] * section.table.shape[1]
                pieces.append(
                    tabulate(
                        body,
                        header,
                        layout,
                        disable_numparse=True,
                        colalign=align if body else None,
                    )
                )
        return "\n\n".join(pieces) + "\n"


def summary_of(coefficients: pd.DataFrame, sections: Iterable[Section]) -> Summary:
    """A summary of the sections that are not empty."""
    return Summary(coefficients, tuple(s for s in sections if s.text or s.table is not None))
