"""`read_data` on files as people save them."""

import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cplm_py as cp
from cplm_py.io.readers import decoding, delimited

SAMPLES = Path(__file__).parent / "samples"
CLEAN = "zone,code,n,paid\nZürich,007,1,1250.5\nBern Nord,012,2,\nGenève,120,3,0\n"
WANTED = pd.DataFrame(
    {
        "zone": ["Zürich", "Bern Nord", "Genève"],
        "code": ["007", "012", "120"],
        "n": [1, 2, 3],
        "paid": [1250.5, np.nan, 0],
    }
)
SEMICOLONS = CLEAN.replace(",", ";")


@pytest.fixture
def read(tmp_path):
    """Reads some content whole, and checks that chunks give the same."""

    def both(content, name="d.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        whole = cp.read_data(path, **options)
        chunks = list(cp.read_data(path, chunksize=2, **options))
        assert max(map(len, chunks)) <= 2
        pd.testing.assert_frame_equal(pd.concat(chunks), whole, check_dtype=False)
        return whole

    return both


VARIANTS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal comma": SEMICOLONS.replace("1250.5", "1250,5"),
    "points in thousands": SEMICOLONS.replace("1250.5", "1.250,50"),
    "spaces in thousands": SEMICOLONS.replace("1250.5", "1\u202f250,5 €"),
    "apostrophes in thousands": SEMICOLONS.replace("1250.5", "1'250.5"),
    "commas in thousands": CLEAN.replace("1250.5", '"$1,250.50"'),
    "hint": "sep=;\n" + SEMICOLONS,
    "title": "Claims, by zone\n\n" + CLEAN,
    "padded title": "Claims,,,\nExported,2024-01-31,by me,\n,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "spaces": CLEAN.replace(",", " , "),
    "spaces before quotes": CLEAN.replace(",007", ', "007"'),
    "odd spaces and accents": CLEAN.replace(" ", "\xa0").replace("ü", "u\u0308"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator below the header": CLEAN.replace("\n", ",\n").replace("paid,", "paid"),
    **{word: CLEAN.replace("2,\n", f"2,{word}\n") for word in ("NA", "#N/A", "#DIV/0!", ".")},
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it(read, name):
    pd.testing.assert_frame_equal(read(VARIANTS[name]), WANTED)


def test_a_zip_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "d.zip", "w") as archive:
        archive.writestr("d.csv", CLEAN)
    pd.testing.assert_frame_equal(cp.read_data(tmp_path / "d.zip"), WANTED)


@pytest.mark.parametrize(
    ("word", "page"),
    [
        ("Genève", "cp1252"),
        ("Tromsø", "cp1252"),
        ("Białystok", "cp1250"),
        ("Новосибирск", "cp1251"),
    ],
)
def test_a_code_page_is_a_guess_that_is_announced(read, word, page):
    content = f"zone,n\n{word},1\n".encode(page)
    with pytest.warns(cp.CplmWarning, match=f"read as {page}, which gives '{word}'.*encoding="):
        assert read(content).zone[0] == word
    assert read(content, encoding=page).zone[0] == word


def test_what_comes_late_in_a_long_file_counts(read, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_SIZE", 64)
    monkeypatch.setattr(decoding, "_PIECE", 64)
    content = "a;b;c;d\n" + '12;1.250;"two\nlines";1\n' * 30 + "007;3,5;é;\n"
    with pytest.warns(cp.CplmWarning, match="cp1252"):
        table = read(content.encode("cp1252"))
    assert table.iloc[0].tolist() == ["12", 1250.0, "two\nlines", 1.0]
    assert table.iloc[30].tolist()[:3] == ["007", 3.5, "é"]


@pytest.mark.parametrize(
    "content", ['"","x","s"\n"p",1,"a b"\n"q",2,"c"\n', '"x" "s"\n"p" 1 "a b"\n"q"   2 "c"\n']
)
def test_row_names_from_r(read, content):
    wanted = pd.DataFrame({"x": [1, 2], "s": ["a b", "c"]}, ["p", "q"])
    pd.testing.assert_frame_equal(read(content), wanted)


def test_the_header_among_rows_of_text(read):
    assert list(read("Claims, by zone\n\nzone,paid\nu,1\nv,2\n")) == ["zone", "paid"]
    assert list(read(",zone,paid\np,u,NA\nq,v,2\nr,w,3\n")) == ["zone", "paid"]
    assert list(read("zone,paid\n\nu,NA\n\nv,2\n\nw,3\n")) == ["zone", "paid"]


def test_pounds_in_a_code_page(read):
    with pytest.warns(cp.CplmWarning, match="cp1252"):
        assert read('a,b\n"£1,250.50",1\n£3,2\n'.encode("cp1252")).a.tolist() == [1250.5, 3]


def test_types(read):
    table = read(
        "flag,band,id,day,small,word,x,x\n"
        "TRUE,1,9007199254740993,2024-01-31,\u22121.5e-3,None,1,2\n"
        "false,3+,2,2024-02-01,-Inf,N/A,3,4\n"
    )
    assert table.iloc[0].tolist() == [True, "1", 2**53 + 1, "2024-01-31", -0.0015, "None", 1, 2]
    assert table.iloc[1].tolist() == [False, "3+", 2, "2024-02-01", -np.inf, "N/A", 3, 4]
    assert list(table)[-2:] == ["x", "x.1"]


def test_numbers_are_read_to_the_last_bit(read):
    x = np.random.default_rng(0).lognormal(0, 20, 40)
    assert read(pd.DataFrame({"x": x}).to_csv(index=False)).x.tolist() == x.tolist()


@pytest.mark.parametrize(
    ("content", "options", "value"),
    [
        ("a;b\n1.234;x\n", {"decimal": ","}, 1234),
        ("a;b\n1.234;x\n", {"decimal": "."}, 1.234),
        ('a,b\n"1,234",x\n', {"thousands": ","}, 1234),
        ("a\tb\n1,234\tx\n", {"thousands": "."}, 1.234),
    ],
)
def test_an_ambiguous_number(read, content, options, value):
    with pytest.raises(cp.DataError, match=r"a is ambiguous: '1.234' in .*row 1.*decimal="):
        read(content)
    assert read(content, **options).a[0] == value


def test_the_rest_of_the_file_settles_a_number(read):
    assert read("a;b\n1.234;0,5\n", columns="a").a[0] == 1234
    assert read("a;b\n1.234;0.5\n", columns="a").a[0] == 1.234
    assert read("a,b\n1.234,x\n").a[0] == 1.234


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("a;b\n1.5;x\n2,5;y\n", r"both '1.5' in .*row 1 and '2,5' in .*row 2"),
        ("1,u,2.5\n2,v,3.5\n", r"no header.*names=.*skip=0"),
        ("y\n1,5\n2,5\n", "no header"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "row 3, has 3 cell.*quotes"),
        ("a,b\n1,2\n3,4\nSource: me\n", "row 3, has 1 cell.*nrows=2"),
        ('a,b\n1,x\n2,"y\n3,z\n', "row 2, opens a quote"),
        ("a,b\né,ü\n".encode() + b"\xe9,x\n", "line 3, is not valid UTF-8.*encoding="),
        (bytes(range(256)), "zero bytes"),
    ],
)
def test_a_file_that_cannot_be_read(read, content, words):
    with pytest.raises(cp.DataError, match=words):
        read(content)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "rds", "dta", "sas7bdat", "xpt", "feather"])
def test_a_damaged_file_of_any_kind(read, suffix):
    with pytest.raises(cp.DataError, match=rf"d\.{suffix} is truncated, damaged"):
        read(b"nothing of the kind", f"d.{suffix}")


def test_arguments(read):
    assert read("1,u\n2,v\n", names=["n", "s"]).s.tolist() == ["u", "v"]
    assert list(read("note\n2019,2020\n1,2\n", skip=1)) == ["2019", "2020"]
    assert read("a,b\n1,2\n3,4\nSource: me\n", nrows=2).b.tolist() == [2, 4]
    table = read("a,b,c\nNA,-999,1\nEU,2,2\n", na_values=[-999], text="c")
    assert (table.a[0], np.isnan(table.b[0]), table.c[0]) == ("NA", True, "1")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"seperator": ";"}, "no argument 'seperator'"),
        ({"sep": "::"}, "one character"),
        ({"decimal": ",", "thousands": ","}, "must differ"),
        ({"encoding": "nonsense"}, "encoding must be"),
        ({"encoding": "ascii"}, "not valid ascii"),
        ({"sheet": 0}, "sheet does not apply"),
        ({"text": "cod"}, "Did you mean 'code'"),
        ({"columns": ["payd"]}, "Did you mean 'paid'"),
        ({"names": ["a"]}, "4 cells, but names has 1"),
    ],
)
def test_bad_arguments(read, options, words):
    with pytest.raises(cp.CplmError, match=words):
        read(CLEAN, **options)


def test_doubtful_columns_and_totals_are_announced(read):
    rows = "".join(f"u,{i}.5\n" for i in range(12))
    with pytest.warns(cp.CplmWarning, match=r"text in 1 row.*'12x' in .*row 13.*na_values="):
        assert read(f"s,x\n{rows}v,12x\n").x[0] == "0.5"
    with pytest.warns(cp.CplmWarning, match=r"both a code, '012' in .*row 13"):
        read(f"s,x\n{rows}v,012\n")
    with pytest.warns(cp.CplmWarning, match="labelled 'Total'.*nrows=12"):
        read(f"s,x\n{rows}Total,72\n", columns="x")


@pytest.mark.parametrize("chunksize", [None, 7])
def test_a_doubt_stops_only_the_fits_that_use_its_column(tmp_path, chunksize):
    (tmp_path / "d.csv").write_text(
        "y;x;z\n" + "".join(f"{i % 7};{i};1.{i}00\n" for i in range(10))
    )
    assert cp.glm("y ~ x", tmp_path / "d.csv", chunksize=chunksize).nobs == 10
    with pytest.raises(cp.DataError, match="z is ambiguous.*decimal="):
        cp.glm("y ~ z", tmp_path / "d.csv", chunksize=chunksize)


def test_a_workbook(tmp_path):
    pytest.importorskip("openpyxl")
    path, days = tmp_path / "d.xlsx", pd.to_datetime(["2024-01-31", None, "2024-02-02"])
    table = WANTED.assign(mixed=[1.234, " 2,5 ", "#N/A"], flag=[True, False, True], day=days)
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["first"]}).to_excel(book, sheet_name="Notes", index=False)
        table.to_excel(book, sheet_name="Claims", index=False, startrow=3, startcol=1)
        book.sheets["Claims"]["A1"] = "Claims of 2024"
    got = cp.read_data(path)
    pd.testing.assert_frame_equal(
        got.iloc[:, :-1], table.iloc[:, :-1].assign(mixed=[1.234, 2.5, None])
    )
    assert got.day.tolist() == days.tolist()
    with pd.ExcelWriter(path, mode="a") as book:
        WANTED.to_excel(book, sheet_name="More", index=False)
    with pytest.raises(cp.DataError, match=r"several sheets \('Claims', 'More'\).*sheet="):
        cp.read_data(path)
    for sheet in ("More", 2):
        pd.testing.assert_frame_equal(cp.read_data(path, sheet=sheet), WANTED)
    with pytest.raises(cp.CplmError, match="Did you mean 'More'"):
        cp.read_data(path, sheet="more")


def test_r_files():
    table = cp.read_data(SAMPLES / "frame.rds")
    assert list(table.index) == ["p", "q", "r"]
    assert table.iloc[2].tolist() == [2, 3, False, "é", "lo", "b", pd.Timestamp("1969-12-31")]
    assert table.iloc[1].isna().tolist() == [False, True, True, True, False, False, True]
    assert list(table.f.cat.categories) == ["lo", "hi", "none"]
    assert table.o.cat.ordered and not table.f.cat.ordered
    with pytest.raises(cp.DataError, match=r"several data frames \('d', 'other'\).*table="):
        cp.read_data(SAMPLES / "two.RData")
    pd.testing.assert_frame_equal(cp.read_data(SAMPLES / "two.RData", table="d"), table)


def test_sas_files():
    with pytest.raises(cp.DataError, match="cannot be made out"):  # pandas would misread haven's
        cp.read_data(SAMPLES / "frame.sas7bdat")
    table = cp.read_data(SAMPLES / "frame.xpt")
    assert table.y.tolist() == [0, 1.5, 2]
    assert table.s.fillna("missing").tolist() == ["a", "missing", "é"]


@pytest.mark.parametrize("kind", ["stata", "parquet", "feather"])
def test_files_that_keep_their_levels(tmp_path, kind):
    table = pd.DataFrame({"y": [0, 1.5], "f": pd.Categorical(["hi", "lo"], ["lo", "hi"])})
    options = {"write_index": False, "version": 118} if kind == "stata" else {}
    getattr(table, f"to_{kind}")(tmp_path / "no suffix", **options)
    pd.testing.assert_frame_equal(cp.read_data(tmp_path / "no suffix"), table)


def test_several_files_are_typed_as_one(tmp_path):
    (tmp_path / "part2.csv").write_text("code,x\n12,1.5\n")
    (tmp_path / "part10.csv").write_text("x;code\n2,5;007\n")
    (tmp_path / "README.md").write_text("Not data")
    wanted = pd.DataFrame({"code": ["12", "007"], "x": [1.5, 2.5]})
    pd.testing.assert_frame_equal(cp.read_data(tmp_path), wanted)
    for name, levels in (("a", ["v"]), ("b", ["u"])):
        pd.DataFrame({"f": pd.Categorical(levels)}).to_parquet(tmp_path / f"{name}.parquet")
    assert list(cp.read_data(tmp_path / "*.parquet").f.cat.categories) == ["u", "v"]
    pd.DataFrame({"f": [1]}).to_parquet(tmp_path / "c.parquet")
    with pytest.raises(cp.DataError, match=r"f changes type.*c\.parquet"):
        cp.read_data(tmp_path / "*.parquet")


def test_a_missing_file(tmp_path):
    (tmp_path / "claims.csv").write_text(CLEAN)
    with pytest.raises(cp.DataError, match="no file .*Did you mean 'claims.csv'"):
        cp.read_data(tmp_path / "claim.csv")
    with pytest.raises(cp.CplmError, match="path must be"):
        cp.read_data(3)


@pytest.mark.parametrize("sep", [" ", ",", "\t"])
@pytest.mark.parametrize("quote", ['\\"', '""'])
def test_quotes_within_cells(read, sep, quote):
    cells = ['pipe 5"', 'the "A", or "B" road', "plain", '"']
    rows = [f'"{i}"{sep}"{x.replace(chr(34), quote)}"{sep}{i}\n' for i, x in enumerate(cells, 1)]
    table = read(f'"s"{sep}"n"\n' + "".join(rows), "d.txt")
    assert table.to_dict("list") == {"s": cells, "n": [1, 2, 3, 4]}


def test_a_backslash_that_ends_a_cell_escapes_nothing(read):
    table = read('a,b\n"C:\\","x"\n"p\\""q","y"\n')
    assert table.to_dict("list") == {"a": ["C:\\", 'p\\"q'], "b": ["x", "y"]}


def test_one_column_with_row_names(read):
    assert read('"","y"\n"1",3\n"2",0\n').to_dict("list") == {"y": [3, 0]}
    assert read('"","g"\n"1","a"\n"2","b"\n').to_dict("list") == {"g": ["a", "b"]}


def test_a_header_that_lacks_a_name_does_not_shift_the_columns(read):
    with pytest.raises(cp.DataError, match="3 cells, but its header"):
        read("loss,age\n1.5,20,9\n3.25,40,8\n")
    assert read("loss,age\n7,20,9\n7.1,40,8\n").to_dict("list") == {"loss": [20, 40], "age": [9, 8]}


def test_long_identifiers_stay_distinct(read):
    table = read("y,id\n1,9007199254740993\n2,\n3,9007199254740992\n")
    assert table["id"].dropna().tolist() == ["9007199254740993", "9007199254740992"]


def test_na_as_a_level_in_r():
    table = cp.read_data(SAMPLES / "na_level.rds")
    assert table["f"].tolist() == ["a", "NA", "b"]
    assert table["g"].isna().tolist() == [True, False, False]


def test_accents_in_a_stata_file_from_r():
    table = cp.read_data(SAMPLES / "from_r.dta")
    assert table.to_dict("list") == {"s": ["Zürich", "Bern"], "f": ["é", "e"]}


@pytest.mark.parametrize("as_days", [False, True])
def test_stored_dates_for_a_model_that_knows_them_as_text(tmp_path, as_days):
    days = ["2020-05-01", "2020-06-01", "2022-01-01", "2023-01-01", None]
    fit = cp.glm("y ~ I(day > '2021-01-01')", {"y": [1, 3, 6, 8, 0], "day": days})
    dates, path = pd.to_datetime(days), tmp_path / "new.parquet"
    pd.DataFrame({"day": dates.date if as_days else dates}).to_parquet(path)
    for found in fit.predict(path), pd.concat(fit.predict(path, chunksize=2)):
        np.testing.assert_allclose(found, [2, 2, 7, 7, np.nan])


def test_matrix_columns_and_calendar_times_in_r():
    table = cp.read_data(SAMPLES / "matrices.rds")
    assert table.pop("t").tolist() == [
        pd.Timestamp("2024-01-31"),
        pd.NaT,
        pd.Timestamp("1969-12-31"),
    ]
    assert table.to_dict("list") == {
        "y": [0, 1, 2],
        "s": [-1, 0, 1],
        "m.a": [1, 2, 3],
        "m.b": [4, 5, 6],
    }
