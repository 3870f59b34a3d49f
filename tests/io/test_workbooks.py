"""Worksheets with merged cells, stray cells and dates."""

import datetime
import tracemalloc
import zipfile

import openpyxl
import pandas as pd
import pytest
import python_calamine

import cplm_py as cp


@pytest.fixture
def read(tmp_path):
    def saved_and_read(rows, merged=(), cells=None, **options):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for span in merged:
            book.active.merge_cells(span)
        for place, value in (cells or {}).items():
            book.active[place] = value
        book.save(tmp_path / "d.xlsx")
        return cp.read_data(tmp_path / "d.xlsx", **options)

    return saved_and_read


def test_a_merged_label_goes_to_each_of_its_rows(read):
    rows = [["Claims"], ["region", "y", "z"], ["N", 1, 0], [None, 2, 0], ["S", 3, 0], [None, 4, 0]]
    table = read(rows, ["A1:C1", "A3:A4", "A5:A7"])
    assert table.to_dict("list") == {"region": list("NNSS"), "y": [1, 2, 3, 4], "z": [0] * 4}


def test_a_record_that_is_two_rows_high_is_one_row(read):
    table = read([["a", "y"], ["u", 1], [], ["v", 2]], ["A2:A3", "B2:B3", "A4:A5", "B4:B5"])
    assert table.to_dict("list") == {"a": ["u", "v"], "y": [1, 2]}


def test_a_header_of_two_rows(read):
    rows = [["region", "Claims"], [None, "count", "paid"], ["N", 1, 2], ["S", 3, 4]]
    assert list(read(rows, ["A1:A2", "B1:C1"])) == ["region", "count", "paid"]


def test_merged_numbers_and_wide_cells_are_warned_of(read):
    rows = [["a", "y", "z"], ["u", 10, 1], ["v", None, 2], ["w", 5]]
    with pytest.warns(cp.CplmWarning, match="numbers in merged cells, in y"):
        assert read(rows, ["B2:B3"]).y.tolist() == [10, 10, 5]
    with pytest.warns(cp.CplmWarning, match="merged across columns.* in z"):
        assert pd.isna(read(rows, ["B4:C4"]).z[2])


def test_merged_cells_in_open_document(tmp_path):
    def cell(text, more=""):
        return f'<table:table-cell office:value-type="string" {more}><text:p>{text}</text:p></table:table-cell>'  # noqa: E501

    rows = [
        cell("region") + cell("y"),
        cell("N", 'table:number-rows-spanned="2"') + cell(1),
        "<table:covered-table-cell/>" + cell(2),
    ]
    spaces = " ".join(
        f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"'
        for x in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "d.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="S">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    assert cp.read_data(tmp_path / "d.ods").to_dict("list") == {"region": ["N", "N"], "y": [1, 2]}


@pytest.mark.parametrize("place", ["Z1048576", "A1048576", "XFD2", "XFD1048576"])
def test_a_stray_space_costs_nothing(read, place, monkeypatch):
    opened = []

    class Watched:
        """calamine's own memory is not traced, so see what it is given."""

        @staticmethod
        def from_filelike(file, opener=python_calamine.CalamineWorkbook.from_filelike):
            extent = openpyxl.load_workbook(file, read_only=True).active
            assert extent.max_row * extent.max_column < 2000
            file.seek(0)
            opened.append(file)
            return opener(file)

    monkeypatch.setattr(python_calamine, "CalamineWorkbook", Watched)
    rows = [["a", "y"], ["u", 1], [None, 2]]
    read(rows)
    tracemalloc.start()
    try:
        table = read(rows, ["A2:A3"], {place: " "})
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()
    assert len(opened) == 2
    assert table.to_dict("list") == {"a": ["u", "u"], "y": [1, 2]}


def test_far_cells_keep_their_values_and_skip_its_meaning(read):
    cells = {"C500": "a", "ZZ500": "y", "C501": "u", "ZZ501": 1, "C900000": "v", "ZZ900000": 2}
    table = read([["note", "note"]], (), cells, skip=499)
    assert table.to_dict("list") == {"a": ["u", "v"], "y": [1, 2]}


@pytest.mark.parametrize(
    ("gap", "options"),
    [("open", {"na_values": ["open"]}), (-999, {"na_values": [-999]}), (" ", {}), ("N/A", {})],
)
def test_dates_stay_dates_beside_what_means_missing(read, gap, options):
    days = [datetime.datetime(2024, 1, 31), gap, datetime.datetime(9999, 12, 31)]
    table = read([["day", "y"], *([day, 1] for day in days)], **options)
    assert table.day.dtype.kind == "M"
    assert [str(x)[:10] for x in table.day] == ["2024-01-31", "NaT", "9999-12-31"]
