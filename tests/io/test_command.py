import csv
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import policies

import cplm_py as cp
from cplm_py.command import main

DATA = policies().assign(id=["=1+1", "-x", "007", *map("p{}".format, range(397))])


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("in.csv", index=False, sep=";", decimal=",")
    cp.cpglm("y ~ x + a", DATA).save("old.cplm")


@pytest.mark.parametrize("reading", [[], ["--chunksize", "150", "--decimal", ","]])
def test_fit_save_and_predict(reading, capsys):
    assert main(["fit", "in.csv", "y ~ x + a", "--weights", "w", "--save", "m.cplm", *reading]) == 0
    want = cp.cpglm("y ~ x + a", DATA, weights="w")
    assert f"Estimated index parameter: {want.p:.4f}" in capsys.readouterr().out
    assert (
        main(["predict", "m.cplm", "in.csv", "-o", "out.csv", "--se-fit", "--keep", "id", *reading])
        == 0
    )
    written = pd.read_csv("out.csv")
    np.testing.assert_allclose(written[["fit", "se"]], want.predict(DATA, se_fit=True), 1e-6)
    assert list(written.id[:3]) == ["'=1+1", "'-x", "007"]


def test_other_fitters_and_formats(capsys):
    assert (
        main(
            [
                "fit",
                "in.csv",
                "w ~ x",
                "--model",
                "glm",
                "--family",
                "poisson",
                "--format",
                "markdown",
                "--save",
                "m",
            ]
        )
        == 0
    )
    assert "| (Intercept) |" in capsys.readouterr().out
    assert main(["predict", "m", "in.csv"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).fit.mean() == pytest.approx(
        DATA.w.mean()
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["fit", "in.csv", "y ~ xx + a"], "Did you mean 'x'? At: xx + a"),
        (["fit", "in.csv", "y ~ x +"], "At: the end"),
        (["fit", "in.csv", "y ~ main(x)"], "no function 'main'"),
        (["fit", "in.csv", "x ~ a"], "negative"),
        (["fit", "gone.csv", "y ~ x"], "gone.csv"),
        (["fit", "in.csv"], "required: formula"),
        (["fit", "in.csv", "y ~ x", "--dist", "negbin"], "no argument 'dist'"),
        (["fit", "in.csv", "y ~ x", "--save", "in.csv"], "would be overwritten"),
        (["predict", "in.csv", "in.csv"], "not a saved cplm_py model"),
        (["predict", "old.cplm", "in.csv", "-o", "no/out.csv"], "Cannot write"),
        (["predict", "old.cplm", "in.csv", "--keep", "idd"], "Did you mean 'id'"),
    ],
)
def test_bad_input_gives_one_line(arguments, words, capsys):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("cplm: error: ") and words in line


def test_a_new_process_predicts_identically():
    command = [sys.executable, "-m", "cplm_py", "predict", "old.cplm", "in.csv"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    written = [float(line) for line in done.stdout.splitlines()[1:]]
    np.testing.assert_array_equal(
        written, cp.cpglm("y ~ x + a", DATA).predict(cp.read_data("in.csv"))
    )


@pytest.mark.parametrize("chunksize", [None, 5])
def test_a_new_file_is_read_with_the_models_types(chunksize, tmp_path, capsys):
    table = DATA.assign(
        a=DATA.a.map({"u": "1.1", "v": "1.10", "w": "x"}), b=DATA.b.map({"hi": "F", "lo": "M"})
    )
    fit = cp.cpglm("y ~ a + b", table)
    fit.save("m")
    (tmp_path / "one.csv").write_text("id,a,b\n-2.50,1.10,F\n")
    want = fit.predict({"a": ["1.10"], "b": ["F"]}).iloc[0]
    found = fit.predict("one.csv", chunksize=chunksize)
    assert (next(iter(found)) if chunksize else found).iloc[0] == want
    assert (
        main(["predict", "m", "one.csv", "--keep", "id", *["--chunksize", "5"] * bool(chunksize)])
        == 0
    )
    assert capsys.readouterr().out == f"id,fit\n-2.50,{want}\n"


@pytest.mark.parametrize("source", ["in", "in/*.csv", "in/**/*.csv", "~/in/a.csv", "link.csv"])
@pytest.mark.parametrize("command", ["predict old.cplm {} -o", "fit {} y~x --save"])
def test_no_input_is_overwritten(command, source, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "in").mkdir()
    target = (tmp_path / "in.csv").rename(tmp_path / "in" / "a.csv")
    (tmp_path / "link.csv").symlink_to(target)
    before = target.read_bytes()
    assert main([*command.format(source).split(), "in/a.csv"]) == 2
    assert "would be overwritten" in capsys.readouterr().err
    assert target.read_bytes() == before


@pytest.mark.parametrize("reading", [[], ["--chunksize", "1"]])
def test_kept_cells_come_back_as_they_were(reading):
    kept = {
        "note": ["a\r=1+1", '\r=1+1 "b"', "c\r\nd\n"],
        "long": pd.array([2**53 + 1, None, 2**53]),
        "short": pd.array([12, None, 100000]),
    }
    DATA.head(3).assign(**kept).to_parquet("in.parquet")
    assert (
        main(["predict", "old.cplm", "in.parquet", "-o", "o.csv", *reading, "--keep", *kept]) == 0
    )
    with open("o.csv", newline="") as file:
        assert [row[:-1] for row in csv.reader(file)] == [
            ["note", "long", "short"],
            ["a\r=1+1", "9007199254740993", "12"],
            ['\'\r=1+1 "b"', "NA", "NA"],
            ["c\r\nd\n", "9007199254740992", "100000"],
        ]


def test_a_warning_is_one_line(capsys):
    assert main(["fit", "in.csv", "y ~ sqrt(x)", "--p", "1.5"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("cplm: warning: sqrt(x) is undefined")
